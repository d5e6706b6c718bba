"""The terms of the fixed effects that the errors' scale could follow, for `variance=`.

The score is that of a t with four degrees of freedom, e^2 / (4 + e^2) for a studentised residual
e, and so is bounded. It is regressed on the columns, and studentised as by Koenker (1981). The
rows of one level of a grouping factor may share a weight or a wild row. So a term is judged, as in
a split plot, against the variation between those levels too, and the largest p-value counts.

A t that takes a wide arm for outliers follows the rows that happen to agree there, and so hides the
spread from this test. A term that the test leaves in doubt is then judged by a fit that has it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from tlmm.design.covariance.variance_formula import log_scale_slopes
from tlmm.design.design import Design
from tlmm.errors import TlmmError
from tlmm.fitting.estimate import Estimate
from tlmm.formula.matrices import Matrix
from tlmm.likelihood.standardise import independent_columns, triangle
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping

_ROWS_TO_A_LEVEL = 12
_MOST_COLUMNS = 20
_NU = 4
_UPPER_QUARTILE = 1.15  # of the size of a standard normal variable
_LEAST_ROOM = 0.05  # one less the leverage
_SPREAD_LEVEL = 0.02  # for all the terms together
_DOUBTFUL_LEVEL = 0.2
_NOTABLE_RATIO = 1.25  # of the errors' spreads. Less does no harm, however many rows show it
_BEYOND_CHANCE = 2  # standard errors


class SpreadTerm(NamedTuple):
    """`columns` are an orthonormal basis of what it adds to the model's log scale."""

    text: str
    columns: Array


def has_own_scales(design: Design) -> bool:
    """Whether the correlation structure gives each visit a scale, as `Unstructured` does."""
    errors = design.problem.errors
    if errors.correlation is None:
        return False
    return len(log_scale_slopes(design.problem)) > errors.n_responses + errors.variance.size


def _basis(columns: Array) -> tuple[Array, Array]:
    """An orthonormal basis, and which of the columns gave it a direction."""
    upper = triangle(columns)
    is_new = independent_columns(upper)
    if not is_new.all():
        upper = triangle(columns[is_new])
    return np.linalg.inv(upper).T @ columns[is_new], is_new


def _is_constant_somewhere(design: Design, columns: Array) -> bool:
    """At such a level or value, the best scale would be zero."""
    cell = np.unique(np.vstack([columns, design.response]), axis=1, return_inverse=True)[1].ravel()
    y = design.layout.observed(design.y)
    any_of_cell = np.empty(cell.max() + 1)
    any_of_cell[cell] = y
    is_constant = np.bincount(cell, y != any_of_cell[cell]) == 0
    return bool((is_constant & (np.bincount(cell) >= _ROWS_TO_A_LEVEL / 2)).any())


def can_have_a_scale(design: Design, term: SpreadTerm) -> bool:
    return not _is_constant_somewhere(design, term.columns.round(12))


def spread_terms(design: Design) -> Iterator[SpreadTerm]:
    """Each factor and covariate that has enough rows at every level, or at its extremes."""
    problem = design.problem
    of_responses = np.eye(problem.errors.n_responses)[:, design.response]
    held = np.vstack([of_responses, problem.variance_design])
    found: dict[str, Array] = {}
    for matrix in design.blueprint.fixed.builders:
        assert isinstance(matrix, Matrix)
        found |= matrix.expressions(design.frame, _MOST_COLUMNS)
    for text, of_rows in found.items():
        columns = of_rows if design.row is None else of_rows[:, design.row]
        basis, is_new = _basis(np.vstack([held, columns]))
        own = basis[is_new[: len(held)].sum() :]
        leverage = 1 / problem.n_values + (own**2).sum(axis=0).max(initial=0)
        if len(own) and leverage * _ROWS_TO_A_LEVEL <= 1 + 1e-9:
            is_far_from_zero = len(columns) == 1 and not columns.min() <= 0 <= columns.max()
            # The summary gives the error scale where the terms are zero.
            yield SpreadTerm(f"center({text})" if is_far_from_zero else text, own)


class SpreadTest(NamedTuple):
    """`ratio` is about the largest root of the scale over the smallest."""

    pvalue: float
    ratio: float


class SpreadScores:
    def __init__(self, estimate: Estimate) -> None:
        problem = estimate.problem
        residuals = estimate.residuals + estimate.posterior.beyond_limits()
        room = 1 - estimate.linearised.leverages
        sizes = np.abs(estimate.linearised.whitening.apply(residuals))
        sizes /= np.sqrt(np.maximum(room, _LEAST_ROOM))
        says_something = room > _LEAST_ROOM
        self._scores = np.zeros(problem.n_values)
        self._slope = 1.0
        if sizes[says_something].any():
            unit = np.quantile(sizes[says_something], 0.75) / _UPPER_QUARTILE + 1e-12 * sizes.max()
            scores = sizes**2 / (sizes**2 + _NU * unit**2)
            self._slope = float(np.mean(2 * scores * (1 - scores), where=says_something))
            self._scores = (scores - scores[says_something].mean()) * says_something
        self._n_values = int(says_something.sum())
        self._groupings = [term.grouping for term in problem.terms if term.grouping is not None]
        if not self._groupings and 1 < problem.n_subjects < problem.n_values:
            self._groupings.append(problem.subjects)

    def _between(self, grouping: Grouping, columns: Array, left: Array) -> tuple[float, float]:
        """The mean square that suits the columns, and its degrees of freedom (Satterthwaite's)."""
        sizes = np.bincount(grouping.codes)
        n_between = float((grouping.sum(columns) ** 2 / sizes).sum())
        between = float((grouping.sum(left) ** 2 / sizes).sum())
        df = np.array([grouping.count - 1, self._n_values - grouping.count], float)
        df -= [n_between, len(columns) - n_between]
        if df.min() < 1:
            return 0.0, np.inf
        parts = np.array([between, left @ left - between]) / df
        parts *= np.array([n_between, len(columns) - n_between]) / len(columns)
        return parts.sum(), parts.sum() ** 2 / (parts**2 / df).sum()

    def test(self, columns: Array) -> SpreadTest:
        """`columns` are orthonormal, and sum to zero."""
        coefficients = columns @ self._scores
        fitted = coefficients @ columns
        left = self._scores - fitted
        df = self._n_values - 1 - len(columns)
        if df < 1 or not left.any():
            return SpreadTest(1.0, 1.0)
        errors = [(float(left @ left) / df, float(df))]
        errors += [self._between(grouping, columns, left) for grouping in self._groupings]
        mean_square = coefficients @ coefficients / len(columns)
        pvalues = [special.fdtrc(len(columns), df, mean_square / one) for one, df in errors if one]
        return SpreadTest(float(max(pvalues)), float(np.exp(np.ptp(fitted) / self._slope)))


def spread_tests(design: Design, estimate: Estimate) -> list[tuple[SpreadTest, SpreadTerm]]:
    """For each term that the scale could follow, the clearest first. They are adjusted together."""
    terms = [] if has_own_scales(design) else list(spread_terms(design))
    if not terms:
        return []
    scores = SpreadScores(estimate)
    tests = [scores.test(term.columns) for term in terms]
    tests = [test._replace(pvalue=min(test.pvalue * len(terms), 1)) for test in tests]
    return sorted(zip(tests, terms, strict=True), key=lambda pair: pair[0].pvalue)


def is_clear(test: SpreadTest) -> bool:
    return test.pvalue < _SPREAD_LEVEL and test.ratio > _NOTABLE_RATIO


def may_be_hidden(test: SpreadTest, estimate: Estimate) -> bool:
    is_doubtful = test.pvalue < _DOUBTFUL_LEVEL and test.ratio > _NOTABLE_RATIO
    return is_doubtful and estimate.linearised.discounts


def explains_the_outliers(before: Estimate, after: Estimate, n_terms: int) -> bool:
    """Whether the fit with a term has none left, and is clearly better by the likelihood ratio."""
    df = after.problem.errors.size - before.problem.errors.size
    pvalue = special.chdtrc(df, max(2 * (after.llf - before.llf), 0)) * n_terms
    return bool(pvalue < _SPREAD_LEVEL) and not after.linearised.discounts


def with_term(variance: str | None, term: str) -> str:
    return f"{variance} + {term}" if variance else term


def _moves_the_mean(before: Estimate, after: Estimate) -> bool:
    """Whether new weights change the fixed effects by more than chance allows.

    If both fits estimate the same thing, their difference has about the difference of their
    covariances (Hausman, 1978). If the mean is wrong, the weights decide what is estimated.
    """
    change = after.point.beta - before.point.beta
    if not len(change):
        return False
    ratios, axes = linalg.eigh(after.robust.cov_fixed, before.robust.cov_fixed)
    larger = np.maximum(ratios, 1)  # of the two variances along each axis, which is the unit
    by_chance = np.sqrt((np.abs(ratios - 1) / larger).sum())
    return bool(np.linalg.norm(change @ axes / np.sqrt(larger)) > by_chance + _BEYOND_CHANCE)


def with_spread(
    design: Design, estimate: Estimate, term: SpreadTerm, fit: Callable[[Design], Estimate]
) -> tuple[Design, Estimate] | None:
    """The design and its fit with one more term in `variance=`, unless that would do harm."""
    if not can_have_a_scale(design, term):
        return None
    with suppress(TlmmError, np.linalg.LinAlgError):
        wider = design.completed(design.family, with_term(design.options.variance, term.text))
        refit = fit(wider)
        is_sound = refit.run.converged and len(refit.cautions) <= len(estimate.cautions)
        if is_sound and not _moves_the_mean(estimate, refit):
            return wider, refit
    return None
