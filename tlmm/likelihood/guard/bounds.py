"""Keeps estimated tails from being heavier than the design and the data can bear.

`row_spikes` finds the limit for a weight on each row, and `heaviest_tails` for a weight on each
subject. What they miss shows itself when a search falls into the spike.
"""

from collections.abc import Callable

import numpy as np

from tlmm.errors import Caution, Concern
from tlmm.families import least_nu
from tlmm.families.row_tails import RowTails
from tlmm.families.tails import Tails
from tlmm.likelihood.guard import row_spikes, subject_spikes
from tlmm.likelihood.guard.subject_spikes import Limit
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array

_COLLAPSED = 1e-4  # the root of an error scale, as a share of the spread of the residuals
_TINY = 0.1  # the same, as a share of its value at another maximum
_NEARLY = 1.5  # times a limit on nu
_AFTER_COLLAPSE = (1, 3, 9, 27)  # the least nu, each time that a search falls into the spike
_FEW_OFF = 0.25  # of the residual degrees of freedom
_WAY_OUT = "Use family=tlmm.IndependentT(), which weights each row."
_SPIKES = (
    "the likelihood has spikes. Look for gross errors, or rows that the model fits exactly, or fix "
    "{name} in the family."
)
_NO_MEAN = (
    "a tail is so heavy that the mean, which the fixed effects describe, is barely defined. Look "
    "for gross errors, transform the response, or use a symmetric family."
)


def weights_rows(problem: Problem) -> bool:
    """Where each row is a subject, the two kinds of family are one."""
    return isinstance(problem.tails, RowTails) or problem.n_subjects == problem.n_values


def _limit(problem: Problem, reml: bool) -> Limit:
    if not weights_rows(problem):
        return subject_spikes.limit(problem, reml)
    critical, cause = max(
        (row_spikes.critical_nu(problem), "matched"),
        (row_spikes.critical_nu_of_ties(problem), "tied"),
    )
    return Limit(row_spikes.MARGIN * critical, critical, cause)


def _size(problem: Problem) -> int:
    """How many values typically share a weight."""
    return 1 if weights_rows(problem) else round(problem.n_values / problem.n_subjects)


def is_heavier_than(problem: Problem, point: Point, nu: float) -> bool:
    """Whether the tails at a point are heavier than those of t(nu)."""
    return least_nu.are_heavier(problem.tails, point.shape, nu, _size(problem))


def _with_least_nu(problem: Problem, nu: float) -> Problem:
    tails = least_nu.with_least_nu(problem.tails, nu, _size(problem))
    return problem if tails is problem.tails else problem.but(tails=tails)


def guarded(problem: Problem, reml: bool) -> Problem:
    """The problem with the bound that its design calls for, or itself if it needs none."""
    if not problem.tails.free.any():
        return problem
    return _with_least_nu(problem, _limit(problem, reml).least)


def _has_collapsed(problem: Problem, point: Point) -> bool:
    """Whether the tails are heavy and an error scale has all but vanished."""
    if problem.tails.is_normal_at(point.shape):
        return False
    spread = np.quantile(np.abs(problem.y - point.beta @ problem.X), 0.9)
    return problem.errors.smallest_root(point.errors) < max(_COLLAPSED * spread, 1e-10)


def is_on_spike(problem: Problem, point: Point, maximum: Point) -> bool:
    """Whether, beside a regular maximum, the tails are on their bound and the errors are tiny.

    A search can come to rest there, as the integrals over the effects are too rough to lead it on.
    """
    roots = [problem.errors.smallest_root(one.errors) for one in (point, maximum)]
    return bool(problem.tails.at_extreme(point.shape).any()) and roots[0] < _TINY * roots[1]


def is_in_spike(problem: Problem, point: Point, reml: bool) -> bool:
    """Whether the errors have vanished at tails that allow a spike, however flat it is there."""
    if not _has_collapsed(problem, point):
        return False
    return is_heavier_than(problem, point, _NEARLY * _limit(problem, reml).critical)


def off_exact_fit(problem: Problem, point: Point, residuals: Callable[[], Array]) -> Array | None:
    """The few values that are left, where the errors vanish because all the others have none.

    That spike is the robust answer, as the exact fit is for any estimator of high breakdown.
    """
    if not _has_collapsed(problem, point):
        return None
    sizes = np.abs(residuals())
    is_off = sizes > _COLLAPSED * sizes.max()
    n_free = problem.n_values - len(problem.X) - sum(t.width * t.n_levels for t in problem.terms)
    return is_off if 0 < is_off.sum() <= _FEW_OFF * n_free else None


def after_failure(problem: Problem, point: Point) -> Problem:
    """The problem with a tighter bound if the search fell into the spike, and else itself."""
    if not _has_collapsed(problem, point):
        return problem
    for nu in _AFTER_COLLAPSE:
        if is_heavier_than(problem, point, nu / 2):
            tighter = _with_least_nu(problem, nu)
            if tighter is not problem:
                return tighter
    return problem


def _danger(problem: Problem, cause: str) -> tuple[str, str]:
    """What tails beyond a `Limit` would do, and the way out."""
    spike = "heavy tails lead to a spike in the likelihood, at an error scale of zero."
    if cause == "tied":
        ties = "subjects have a response that never changes"
        return (
            f"So many {'responses are tied' if weights_rows(problem) else ties} that {spike}",
            "Use tlmm.Normal(), with censored= if those responses are at a floor or a ceiling.",
        )
    if weights_rows(problem) or cause == "collapse":
        unit = "rows" if weights_rows(problem) else "subjects"
        return (
            f"The model can match so many {unit} exactly that {spike}",
            "Use fewer fixed effects, or tlmm.Normal().",
        )
    counts = f"With {problem.n_subjects} subjects and {len(problem.X)} fixed effects"
    if cause == "reml":
        return f"{counts}, heavy tails make REML's scales and standard errors too large.", _WAY_OUT
    return f"{counts}, the model can match whole subjects exactly, so that {spike}", _WAY_OUT


def _caution(finding: str, danger: str, way_out: str) -> Caution:
    code = Concern.FEW_SUBJECTS if way_out is _WAY_OUT else Concern.SPIKE
    return Caution(code, f"{finding} {danger} {way_out}")


def _held(problem: Problem, point: Point, reml: bool, position: int) -> Caution:
    tails, limit = problem.tails, _limit(problem, reml)
    name, value = tails.labels[position], tails.reported(point.shape)[position]
    side = "lower" if np.isclose(value, tails.parameters[position].lower) else "upper"
    is_by_design = is_heavier_than(problem, point, _NEARLY * limit.least)
    danger, way_out = _danger(problem, limit.cause if is_by_design else "collapse")
    if weights_rows(problem) and name == "nu" and limit.cause != "tied":
        way_out = f"Fix nu at {np.ceil(max(4, 2 * value)):g} or more in the family. {way_out}"
    return _caution(f"{name} is held at its {side} bound of {value:g}.", danger, way_out)


def _unguarded(problem: Problem, point: Point, reml: bool, converged: bool) -> list[Caution]:
    """For tails that the user fixed, or that have no parameter to bound."""
    tails, limit = problem.tails, _limit(problem, reml)
    is_beyond = is_heavier_than(problem, point, limit.critical) or is_in_spike(problem, point, reml)
    if not is_beyond and (converged or not _has_collapsed(problem, point)):
        return []
    danger, way_out = _danger(problem, limit.cause if is_beyond else "collapse")
    fixed = [tails.parameters[k].fixed for k in tails.entries("nu")]
    nu = min((value for value in fixed if value is not None), default=np.inf)
    if np.isinf(nu):
        return [_caution("The family's tails are too heavy for these data.", danger, way_out)]
    if weights_rows(problem):
        enough = np.ceil(max(4, 2 * limit.critical, 2 * nu))
        way_out = f"Fix nu at {enough:g} or more, or leave it to be estimated."
    return [_caution(f"nu is fixed at {nu:g}, which is too low.", danger, way_out)]


def cautions(problem: Problem, point: Point, reml: bool, converged: bool) -> list[Caution]:
    """If an estimate is on the guard's bound, or tails that it cannot bound are too heavy."""
    tails = problem.tails
    if tails.is_normal_at(point.shape):
        return []
    held = np.flatnonzero(tails.at_extreme(point.shape) & least_nu.is_guarded(tails))
    if len(held):
        return [_held(problem, point, reml, int(held[0]))]
    is_bounded = tails.free[tails.shown].all() and not np.isnan(tails.normal).all()
    return [] if is_bounded else _unguarded(problem, point, reml, converged)


def cautions_of_family(tails: Tails, shape: Array) -> list[Caution]:
    """If an estimate is on a bound that the family itself sets."""
    cautions = {}
    for k in np.flatnonzero(tails.at_extreme(shape) & ~least_nu.is_guarded(tails)):
        parameter, value = tails.parameters[k], tails.reported(shape)[k]
        side = "lower" if np.isclose(value, parameter.lower) else "upper"
        danger = _NO_MEAN if tails.is_skewed and parameter.is_reciprocal else _SPIKES
        text = f"{parameter.name} is at its {side} bound of {value:g}, where {danger}"
        cautions[parameter.name] = Caution(Concern.AT_BOUND, text.format(name=parameter.name))
    return list(cautions.values())
