"""The hypothesis of each fixed term in an analysis of variance."""

import re
from itertools import permutations

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import warn
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference.combinations import Combinations
from tlmm.inference.tests import anova
from tlmm.linalg.arrays import Array


def _terms(design: Design) -> tuple[list[TermColumns], list[int]]:
    """The fixed terms with their columns in the coordinates of X, and the response of each."""
    problem = design.problem
    root_weight = problem.multiplier * problem.units.responses[design.response]
    terms = []
    responses = []
    for response, matrix in design.blueprint.fixed.pieces:
        assert isinstance(matrix, Matrix)
        of_matrix = matrix.terms(design.frame)
        if not of_matrix:
            continue
        columns = np.vstack([term.balanced for term in of_matrix]).take(design.value_rows, axis=1)
        columns *= root_weight * (design.response == response)
        coordinates = columns @ problem.X.T / problem.n_values
        ends = np.cumsum([len(term.balanced) for term in of_matrix])
        for term, balanced in zip(of_matrix, np.split(coordinates, ends[:-1]), strict=True):
            terms.append(term._replace(balanced=balanced))
            responses.append(response)
    return terms, responses


def _row_name(design: Design, term: TermColumns, response: int) -> str:
    return f"{design.responses[response]}:{term.name}" if len(design.responses) > 1 else term.name


def _owners(design: Design) -> Array:
    """The term of each fitted column. Aliased columns are not fitted."""
    stack = design.blueprint.fixed
    widths = [
        width for _, matrix in stack.pieces if isinstance(matrix, Matrix) for width in matrix.widths
    ]
    owner = np.repeat(np.arange(len(widths)), widths)
    return owner if stack.kept is None else owner[stack.kept]


def _contains(terms: list[TermColumns], responses: list[int], type: int) -> Array:
    """[j, k] says whether term j is term k with more factors, for the same response.

    For type 2 a basis counts as a factor, as it does in lmerTest.
    """
    numeric = [term.numeric for term in terms]
    if type == 2:
        basis = re.compile(r"(poly|ns|bs|cr|cs|cc)\(")
        numeric = [frozenset(expr for expr in used if not basis.match(expr)) for used in numeric]
    alike: dict[tuple[int, frozenset[str]], list[int]] = {}
    for k, key in enumerate(zip(responses, numeric, strict=True)):
        alike.setdefault(key, []).append(k)
    contains = np.zeros((len(terms), len(terms)), bool)
    for members in alike.values():
        for j, k in permutations(members, 2):
            contains[j, k] = terms[j].factors > terms[k].factors
    return contains


def _has_empty_cells(
    term: TermColumns, higher: list[TermColumns], mains: set[str], margins: list[Array]
) -> bool:
    """Whether a term is crossed with a factor, not nested, in cells of which some have no data."""
    interactions = [other.balanced for other in higher if (other.factors - term.factors) & mains]
    return any(anova.is_aliased([*margins, columns]) for columns in interactions)


def _contrasts(
    design: Design, terms: list[TermColumns], responses: list[int], type: int
) -> list[Array]:
    """A term that was dropped whole has no lines, and takes no part in the others' tests."""
    owner = _owners(design)
    contrasts = [np.empty((0, len(owner))) for _ in terms]
    kept = np.unique(owner).tolist()
    if not kept:
        return contrasts
    contains = _contains(terms, responses, type)
    hypotheses = anova.type_three if type == 3 else anova.type_two
    found = hypotheses([terms[k].balanced for k in kept], contains[np.ix_(kept, kept)])
    sequential = type == 2 or sum(bool(term.factors) for term in terms) == 1
    fitted = None  # the fitted columns in X's coordinates, which only a joint test needs
    if any(len(rows) > 1 for rows in found):
        fitted = np.linalg.inv(design.problem.units.fixed).T
    for k, rows in zip(kept, found, strict=True):
        if type == 3 and design.aliases is not None and terms[k].factors:
            higher = [terms[j] for j in np.flatnonzero(contains[:, k])]
            mains = {name for j in kept if len(terms[j].factors) == 1 for name in terms[j].factors}
            margins = [
                terms[j].balanced
                for j in kept
                if contains[contains[:, k], j].any() and not contains[j, k]
            ]
            if _has_empty_cells(terms[k], higher, mains, margins):
                name = _row_name(design, terms[k], responses[k])
                warn(f"With empty cells, {name!r} has no type 3 test. Use anova(type=2).")
                continue
        if fitted is not None:
            rows = anova.in_coefficients(rows, fitted[owner == k], sequential)
        contrasts[k] = rows
    return contrasts


def _over_responses(
    terms: list[TermColumns], contrasts: list[Array], fitted: Array
) -> dict[str, Array]:
    """Each response's rows get one length, so that its unit cannot change the test's df.

    A term that is `fitted` for some response, but has no test there, has no joint test.
    """
    stacked = {}
    for factors in dict.fromkeys(term.factors for term in terms if term.factors):
        own = [k for k, term in enumerate(terms) if term.factors == factors]
        parts = [contrasts[k] / (np.linalg.norm(contrasts[k]) or 1) for k in own]
        is_whole = all(len(contrasts[k]) or k not in fitted for k in own)
        stacked[terms[own[0]].name] = np.vstack(parts) if is_whole else parts[0][:0]
    return stacked


def term_hypotheses(
    design: Design, beta: Array, type: int, joint: bool = False
) -> dict[str, Combinations]:
    """For each term but the intercept, what its test of type 2 or 3 sets to zero.

    With `joint`, a term has one test over all the responses.
    """
    terms, responses = _terms(design)
    if not terms:
        return {}
    contrasts = _contrasts(design, terms, responses, type)

    units = design.problem.units
    beta = beta - units.standardise_beta(0 * units.origin)
    for term in terms:
        if not term.factors:
            # No test involves the intercept, whose size would cost digits.
            beta[np.abs(term.balanced[0]).argmax()] = 0

    if joint:
        stacked = _over_responses(terms, contrasts, _owners(design))
        return {name: Combinations(rows, rows @ beta) for name, rows in stacked.items()}
    hypotheses = {}
    for term, response, rows in zip(terms, responses, contrasts, strict=True):
        if term.factors:
            hypotheses[_row_name(design, term, response)] = Combinations(rows, rows @ beta)
    return hypotheses
