"""The hypothesis of each fixed term in an analysis of variance."""

import re

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import warn
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference import anova
from tlmm.inference.combinations import Combinations
from tlmm.linalg.arrays import Array


def _terms(design: Design) -> tuple[list[TermColumns], list[int]]:
    """The fixed terms with their columns in the coordinates of X, and the response of each."""
    problem = design.problem
    root_weight = problem.multiplier * problem.units.responses[design.response]
    terms = []
    responses = []
    for response, matrix in design.blueprint.fixed.pieces:
        assert isinstance(matrix, Matrix)
        for term in matrix.terms(design.frame):
            columns = term.balanced[:, design.value_rows] * root_weight
            columns = columns * (design.response == response)
            terms.append(term._replace(balanced=columns @ problem.X.T / problem.n_values))
            responses.append(response)
    return terms, responses


def _fitted_columns(design: Design) -> list[Array]:
    """Each term's columns as they were fitted, without the aliased ones, in X's coordinates."""
    stack = design.blueprint.fixed
    widths = [
        len(names)
        for _, matrix in stack.pieces
        if isinstance(matrix, Matrix)
        for _, _, names in matrix.spec.structure
    ]
    owner = np.repeat(np.arange(len(widths)), widths)
    if stack.kept is not None:
        owner = owner[stack.kept]
    columns = np.linalg.inv(design.problem.units.fixed).T
    return [columns[owner == k] for k in range(len(widths))]


def _contains(terms: list[TermColumns], responses: list[int], type: int) -> Array:
    """[j, k] says whether term j is term k with more factors, for the same response.

    For type 2 a basis counts as a factor, as it does in lmerTest.
    """
    numeric = [term.numeric for term in terms]
    if type == 2:
        basis = re.compile(r"(poly|ns|bs|cr|cs|cc)\(")
        numeric = [frozenset(expr for expr in used if not basis.match(expr)) for used in numeric]
    pairs = [(term.factors, used) for term, used in zip(terms, numeric, strict=True)]
    adds_factors = [[a > b and in_a == in_b for b, in_b in pairs] for a, in_a in pairs]
    return np.array(adds_factors) & np.equal.outer(responses, responses)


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
    fitted = _fitted_columns(design)
    contrasts = [columns[:0] for columns in fitted]
    kept = [k for k, columns in enumerate(fitted) if len(columns)]
    if not kept:
        return contrasts
    contains = _contains(terms, responses, type)
    hypotheses = anova.type_three if type == 3 else anova.type_two
    found = hypotheses([terms[k].balanced for k in kept], contains[np.ix_(kept, kept)])
    sequential = type == 2 or sum(bool(term.factors) for term in terms) == 1
    for k, lines in zip(kept, found, strict=True):
        if type == 3 and design.aliases is not None and terms[k].factors:
            higher = [terms[j] for j in np.flatnonzero(contains[:, k])]
            mains = {name for j in kept if len(terms[j].factors) == 1 for name in terms[j].factors}
            margins = [
                terms[j].balanced
                for j in kept
                if contains[contains[:, k], j].any() and not contains[j, k]
            ]
            if _has_empty_cells(terms[k], higher, mains, margins):
                warn(f"With empty cells, {terms[k].name!r} has no type 3 test. Use anova(type=2).")
                continue
        contrasts[k] = anova.in_coefficients(lines, fitted[k], sequential)
    return contrasts


def term_hypotheses(design: Design, beta: Array, type: int) -> dict[str, Combinations]:
    """For each term but the intercept, what its test of type 2 or 3 sets to zero."""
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

    hypotheses = {}
    for term, response, lines in zip(terms, responses, contrasts, strict=True):
        if term.factors:
            prefix = f"{design.responses[response]}:" if len(design.responses) > 1 else ""
            hypotheses[prefix + term.name] = Combinations(lines, lines @ beta)
    return hypotheses
