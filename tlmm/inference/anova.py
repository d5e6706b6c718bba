"""`anova`: an F test of each fixed term, which does not depend on how the factors were coded.

Each term comes as its columns with every factor coded to sum to zero. X is orthonormal, and each
hypothesis is returned as rows of combinations of its coefficients. contains[j, k] is whether term
j contains term k.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import permutations

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.errors import ModelError, check_choice, warn
from tlmm.fitting.estimate import Estimate
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described, term_labels
from tlmm.inference.smooths import about_curve_means, curve_test, whole_curves
from tlmm.inference.wald import Combinations, WaldTest, joint_test
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import two_sided
from tlmm.report.label_record import mentioned


def _normalised(term: Array) -> Array:
    return term / (np.abs(term).max(initial=0) or 1)


def _basis(columns: Array) -> Array:
    length = np.linalg.norm(columns, axis=1)
    used = length > 1e-13 * length.max(initial=0)
    _, values, vectors = np.linalg.svd(columns[used] / length[used, None], full_matrices=False)
    return vectors[values > 1e-10]


def _beyond(term: Array, others: Sequence[Array]) -> Array:
    """An orthonormal basis of what a term adds to the others."""
    basis = _basis(np.vstack([term[:0], *map(_normalised, others)]))
    columns = _normalised(term)
    _, values, rows = np.linalg.svd(columns - columns @ basis.T @ basis, full_matrices=False)
    return rows[values > 1e-10]


def is_aliased(terms: Sequence[Array]) -> bool:
    columns = np.vstack([_normalised(term) for term in terms])
    return len(_basis(columns)) < len(columns)


def _coefficients(terms: Sequence[Array]) -> list[Array] | None:
    """Each term's own coefficients, or None if columns are aliased."""
    columns = np.vstack([_normalised(term) for term in terms])
    if len(columns) != columns.shape[1]:
        return None
    return np.split(np.linalg.inv(columns).T, np.cumsum([len(term) for term in terms])[:-1])


def type_two(terms: Sequence[Array], contains: Array) -> list[Array]:
    """Each term after those that do not contain it."""
    coefficients = _coefficients(terms)
    hypotheses = []
    for k, term in enumerate(terms):
        if coefficients is not None and not contains[:, k].any():
            hypotheses.append(np.linalg.qr(coefficients[k].T)[0].T)
        else:
            others = [other for j, other in enumerate(terms) if j != k and not contains[j, k]]
            hypotheses.append(_beyond(term, others))
    return hypotheses


def type_three(terms: Sequence[Array], contains: Array) -> list[Array]:
    """Each term's own coefficients.

    With aliased columns, its estimable functions are made orthogonal to those of the terms that
    contain it (Goodnight, 1980).
    """
    coefficients = _coefficients(terms)
    if coefficients is not None:
        return coefficients
    hypotheses = type_two(terms, contains)
    for k in np.flatnonzero(contains.any(axis=0)).tolist():
        higher = np.vstack([term for j, term in enumerate(terms) if contains[j, k]])
        rows = _beyond(higher, [term for j, term in enumerate(terms) if not contains[j, k]])
        overlap = np.linalg.lstsq(higher @ rows.T, higher @ hypotheses[k].T, rcond=None)[0]
        hypotheses[k] = hypotheses[k] - overlap.T @ rows
    return hypotheses


def in_coefficients(rows: Array, columns: Array, sequential: bool) -> Array:
    """The same hypothesis in lmerTest's rows, on which the denominator's df depend.

    Each row has weight 1 on one of the term's fitted `columns`. It has 0 on the others or, if
    `sequential`, on the earlier ones, and the rows are then orthogonal.
    """
    if len(rows) != len(columns) or len(rows) < 2:
        return rows
    basis = np.linalg.qr(rows.T)[0].T
    weights = basis @ columns.T
    if np.linalg.cond(weights / np.linalg.norm(columns, axis=1)) > 1e10:
        return rows
    if not sequential:
        return np.linalg.solve(weights, basis)
    rotation, upper = np.linalg.qr(weights)
    return rotation.T @ basis / np.diag(upper)[:, None]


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
    return any(is_aliased([*margins, columns]) for columns in interactions)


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
    hypotheses = type_three if type == 3 else type_two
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
            rows = in_coefficients(rows, fitted[owner == k], sequential)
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


class Hypotheses:
    """For each term but the intercept and a smooth's line, what its test sets to zero.

    With `joint`, a term has one test over all the responses. They serve every design that has the
    same standardised columns.
    """

    def __init__(self, design: Design, type: int, joint: bool = False) -> None:
        terms, responses = _terms(design)
        contrasts = _contrasts(design, terms, responses, type) if terms else []
        self.curves = whole_curves(design)
        self.line_terms = {name for curve in self.curves for name in curve.line_terms}
        self._intercepts = [np.abs(term.balanced[0]).argmax() for term in terms if not term.factors]
        if joint:
            self._rows = _over_responses(terms, contrasts, _owners(design))
        else:
            each = zip(terms, responses, contrasts, strict=True)
            self._rows = {_row_name(design, t, k): rows for t, k, rows in each if t.factors}

    def at(self, estimate: Estimate) -> dict[str, Combinations]:
        units = estimate.problem.units
        beta = estimate.point.beta - units.standardise_beta(0 * units.origin)
        beta[self._intercepts] = 0  # no test involves one, and its size would cost digits
        means = [curve.mean for curve in self.curves if curve.mean]
        return {
            name: about_curve_means(estimate, Combinations(rows, rows @ beta), means)
            for name, rows in self._rows.items()
            if name not in self.line_terms
        }


def _single_row_tests(fit: Fit, hypotheses: Mapping[str, Combinations]) -> dict[str, WaldTest]:
    """The tests of the hypotheses that have one line, all at once: each F is the square of a t."""
    singles = {
        name: tested
        for name, tested in hypotheses.items()
        if len(tested.values) == 1 and tested.given_fixed is None
    }
    if not singles or fit.estimate.method.has_own_f_test:
        return {}
    together = Combinations(
        np.vstack([tested.contrasts for tested in singles.values()]),
        np.concatenate([tested.values for tested in singles.values()]),
    )
    t = together.values / together.se(fit.estimate)
    df = fit.df(together.contrasts)
    pvalues = two_sided(t, df)
    return {
        name: WaldTest(float(t[k] ** 2), 1, float(df[k]), float(pvalues[k]))
        for k, name in enumerate(singles)
        if df[k] > 0
    }


def tests_of_terms(fit: Fit, of_design: Hypotheses) -> dict[str, list[float]]:
    """Each term's F, its two degrees of freedom, and its p-value."""
    hypotheses = of_design.at(fit.estimate)
    singles = _single_row_tests(fit, hypotheses)
    tests = {
        name: list(astuple(singles.get(name) or joint_test(fit, tested)))
        for name, tested in hypotheses.items()
    }
    for curve in of_design.curves:
        test = curve_test(fit, curve)
        if np.isnan(test.statistic):
            warn(f"The line of {curve.name} is aliased, so it has no test. Remove the other term.")
        tests[curve.name] = [test.statistic, test.df_num, test.df_den, test.pvalue]
    return tests


def anova(fit: Fit, type: int, joint: bool = False) -> pd.DataFrame:
    check_choice("joint", joint, (False, True))
    if joint and len(fit.design.responses) < 2:
        raise ModelError("joint=True needs several responses, as in y1 + y2 ~ x. Leave it out.")
    check_choice("type", type, (2, 3))
    hypotheses = Hypotheses(fit.design, type, joint)
    tests, curves = tests_of_terms(fit, hypotheses), hypotheses.curves
    notes = [f"F tests of type {type}."]
    if joint:
        responses = mentioned(*fit.design.responses, between=" and ")
        notes.append(f"Each term is tested over {responses} together.")
    if curves:
        notes.append("A smooth's test is approximate, and is of its whole curve, line included.")
    if any(curve.is_departure for curve in curves):
        notes.append("Beside a common smooth, a level's curve is its departure from that one.")
    if any(curve.mean for curve in curves):
        notes.append("A factor with a curve for each level is tested on the curves' means.")
    frame = pd.DataFrame.from_dict(tests, "index", columns=["F", "df_num", "df_den", "pvalue"])
    return described(frame, fit, "anova", None, notes, labels=term_labels(fit))
