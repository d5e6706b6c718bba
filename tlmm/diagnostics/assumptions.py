"""The assumptions of a fit that its residuals can test, and the call to try if one fails.

Each function gives the tests of one assumption: none, if the model does not make it or the design
cannot tell.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tlmm.design.design import Design
from tlmm.design.family_choice import FEWEST_SUBJECTS
from tlmm.design.series import default_factor, possible_times, successive
from tlmm.diagnostics import residual_statistics as statistics
from tlmm.diagnostics.cautions import WEIGHT_ROWS
from tlmm.diagnostics.residual_tests import Projection, Residuals, Statistic
from tlmm.diagnostics.spread import with_term
from tlmm.errors import ModelError
from tlmm.families.named_families import SkewT, StudentT
from tlmm.inference.fit import Fit
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping

_FEWEST = 10  # values, pairs or levels to judge by
_MOST_TIMES = 3  # covariates that are tried as the time
TRANSFORM = "Transform the response, and compare(fits, scale='response')"


class Test(NamedTuple):
    """What a large statistic means, and a small one if that matters too, with the way out."""

    statistic: Statistic
    if_large: str
    if_small: str | None
    advice: str


def _usable(fit: Fit, projection: Projection, room: float) -> Iterator[tuple[str, Array]]:
    """For each response, words that name it and the values with this much left to the errors."""
    names = fit.design.responses
    for k, name in enumerate(names):
        values = np.flatnonzero((fit.design.response == k) & (projection.room > room))
        if len(values) >= _FEWEST:
            yield f" of {name}" * (len(names) > 1), values


def _units(problem: Problem, values: Array) -> Grouping | None:
    """The subjects if there are enough, and otherwise the values count as independent."""
    if problem.n_subjects < 3 * FEWEST_SUBJECTS:
        return None
    return Grouping(problem.subjects.codes[values], problem.n_subjects)


def _effects(fit: Fit, projection: Projection) -> Iterator[tuple[str, int, int]]:
    """The name, term and column of each effect that has enough levels."""
    for k, (term, roots) in enumerate(zip(fit.design.terms, projection.effect_roots, strict=True)):
        if term.factor is not None and term.factor.columns:
            has_data = roots > 1e-6 * fit.problem.errors.smallest_root(fit.point.errors)
            for column in np.flatnonzero(has_data.sum(axis=1) >= _FEWEST):
                yield term.name, k, int(column)


def changing_scale(fit: Fit, projection: Projection) -> Iterator[Test]:
    problem, variance = fit.problem, fit.design.options.variance
    if problem.fitted_covariates is not None:
        return
    advice = f"update(variance={with_term(variance, 'fitted()')!r})"
    # The problem's response has lost its offset and its least-squares fit.
    removed = fit.design.layout.observed(fit.design.y) - problem.y / problem.multiplier
    means = removed + fit.point.beta @ problem.X / problem.multiplier

    def statistic(values: Array, residuals: Residuals) -> Array:
        fitted = removed[values] + residuals.fitted[:, values] / problem.multiplier[values]
        return statistics.trend_in_scale(
            residuals.errors[:, values], fitted, _units(problem, values)
        )

    for of, values in _usable(fit, projection, 0.1):
        if problem.terms or np.ptp(means[values]) > 1e-9 * np.abs(means[values]).max():
            grows = f"The errors{of} grow with the fitted value, which a log may also mend."
            shrinks = f"The errors{of} shrink as the fitted value grows."
            yield Test(partial(statistic, values), grows, shrinks, advice)


def _tails_on_each_side(subject: str) -> tuple[str, str]:
    return f"{subject} have a long right tail.", f"{subject} have a long left tail."


def skewed_errors(fit: Fit, projection: Projection) -> Iterator[Test]:
    """The residuals of a pair of rows are symmetric whatever the errors, and have half the room."""
    if fit.problem.tails.has_skewed_errors:
        return

    def statistic(values: Array, residuals: Residuals) -> Array:
        return statistics.skewness(residuals.errors[:, values], _units(fit.problem, values))

    advice = "update(family=tlmm.IndependentT(skew=True))"
    for of, values in _usable(fit, projection, 0.52):
        yield Test(partial(statistic, values), *_tails_on_each_side(f"The errors{of}"), advice)


def skewed_effects(fit: Fit, projection: Projection) -> Iterator[Test]:
    def statistic(k: int, column: int, residuals: Residuals) -> Array:
        return statistics.bend_of_quantiles(residuals.standardised_effects(k, column))

    for name, k, column in _effects(fit, projection):
        is_subject = k == len(fit.problem.terms) - 1
        if not (is_subject and fit.problem.n_skews):
            can_skew = is_subject and fit.design.takes(SkewT())
            advice = "update(family=tlmm.SkewT())" if can_skew else TRANSFORM
            words = _tails_on_each_side(f"The effects of {name}")
            yield Test(partial(statistic, k, column), *words, advice)


def _rows_are_subjects(problem: Problem) -> bool:
    return problem.n_subjects == problem.n_values


def _estimates_tails(problem: Problem) -> bool:
    """Of the errors."""
    return bool(problem.tails.free[problem.tails.distributions[0]].any())


def heavy_rows(fit: Fit, projection: Projection) -> Iterator[Test]:
    problem = fit.problem
    is_by_row = not problem.tails.is_joint or _rows_are_subjects(problem)
    if is_by_row and _estimates_tails(problem):
        return
    words = "Single rows lie further out than the family allows."
    if _rows_are_subjects(problem):
        yield Test(
            lambda residuals: statistics.kurtosis(residuals.errors), words, None, WEIGHT_ROWS
        )
    else:
        yield Test(statistics.rows_within_subjects, words, None, WEIGHT_ROWS)


def _could_weight_subjects(problem: Problem, design: Design) -> bool:
    is_enough = problem.n_subjects >= FEWEST_SUBJECTS and not _rows_are_subjects(problem)
    return is_enough and design.takes(StudentT())


def heavy_subjects(fit: Fit, projection: Projection) -> Iterator[Test]:
    problem, tails = fit.problem, fit.problem.tails
    is_modelled = tails.weights_subjects and _estimates_tails(problem)
    if is_modelled or not _could_weight_subjects(problem, fit.design):
        return
    is_by_row = not (tails.is_joint or tails.is_normal)
    statistic = statistics.shared_weights if is_by_row else statistics.spread_of_distances
    words = "Whole subjects lie further out than the family allows."
    family = "SkewT" if problem.n_skews else "StudentT"
    yield Test(statistic, words, None, f"update(family=tlmm.{family}())")


def heavy_effects(fit: Fit, projection: Projection) -> Iterator[Test]:
    problem, tails = fit.problem, fit.problem.tails
    if tails.weights_subjects or tails.has_t_effects:
        return
    advice = "update(family=tlmm.IndependentT(nu_random=None))"
    if tails.has_skewed_errors:
        advice = "update(family=tlmm.IndependentT(nu_random=None, skew=True))"
    elif tails.is_normal and _could_weight_subjects(problem, fit.design):
        advice = "update(family=tlmm.StudentT())"

    def statistic(k: int, column: int, residuals: Residuals) -> Array:
        return statistics.kurtosis(residuals.standardised_effects(k, column))

    for name, k, column in _effects(fit, projection):
        words = f"Some effects of {name} lie further out than the normal allows."
        yield Test(partial(statistic, k, column), words, None, advice)


def _serial_advice(design: Design, time: Hashable, within: str) -> str:
    column = design.other_column(time)
    structure = f"CAR1(time={time!r})"
    if column.kind in ("text", "category"):
        structure = f"Unstructured(time={time!r})"
    elif column.kind != "date" and not (column.numbers("a time") % 1).any():
        step = np.gcd.reduce(np.diff(np.unique(column.numbers("a time"))).astype(int))
        order = "AR(1" if design.options.correlation is None else "ARMA(1, 1"
        structure = f"{order}, time={time!r}{f', step={step}' * int(step > 1)})"
    elif design.options.correlation is not None:
        structure = f"DampedExponential(time={time!r})"
    groups = f", groups={within!r}" * design.hierarchy.crossed
    return f"update(correlation=tlmm.{structure}{groups})"


def serial_correlation(
    fit: Fit, projection: Projection, time: Hashable | None = None
) -> Iterator[Test]:
    """Without `time`, the covariates that put each subject's rows in an order are tried."""
    design, factor = fit.design, default_factor(fit.design)
    if time is not None:
        design.support.require(Feature.AUTOCORRELATION)
    elif not design.support.offers(Feature.AUTOCORRELATION) or design.options.correlation:
        return
    if factor is None:
        if time is not None:
            raise ModelError("time= needs a grouping factor, whose rows form a series. Add one.")
        return

    def statistic(pairs: Array, residuals: Residuals) -> Array:
        return statistics.lag_one(residuals.errors, pairs)

    n_pairs = fit.problem.n_values - len(factor) * len(design.responses)
    for name in possible_times(design)[:_MOST_TIMES] if time is None else [time]:
        pairs = successive(design, factor, name)
        has_no_ties = pairs.shape[1] >= n_pairs
        pairs = pairs[:, (projection.room[pairs] > 0.1).all(axis=0)]
        can_tell = pairs.shape[1] >= _FEWEST and np.median(projection.room[pairs]) > 0.34
        if can_tell and (has_no_ties or time is not None):
            errors = f"The errors of one {factor.name} at successive values of {name}"
            advice = _serial_advice(design, name, factor.name)
            words = f"{errors} are correlated.", f"{errors} are negatively correlated."
            yield Test(partial(statistic, pairs), *words, advice)
        elif time is not None:
            raise ModelError(
                f"Too few rows of one {factor.name} differ in {time!r} to show a serial "
                "correlation beside the random effects. Name another column, or leave out time=."
            )


HEAVY_ROWS, HEAVY_SUBJECTS = "heavy tails in rows", "heavy tails in subjects"
SCALE, SERIAL = "scale changes with the mean", "serial correlation"
# A failure can make those after it fail too.
ASSUMPTIONS: dict[str, Callable[[Fit, Projection], Iterator[Test]]] = {
    SCALE: changing_scale,
    "skewed errors": skewed_errors,
    "skewed effects": skewed_effects,
    SERIAL: serial_correlation,
    HEAVY_ROWS: heavy_rows,
    HEAVY_SUBJECTS: heavy_subjects,
    "heavy tails in effects": heavy_effects,
}
