"""The default algorithm: safeguarded Newton steps, in fresh coordinates at each point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from tlmm.algorithms.algorithm import Stalled
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array, scaled_eigen

_LONGEST_STEP = 2.5  # in a chart's coordinates, for all but the fixed effects
_UNRESOLVED = 1e-5  # a predicted gain this small may be lost in rounding
_NEAR = 1e-4  # a predicted gain from which one true Newton step should finish
_NOISE = 15  # a predicted gain from which one step comes as near as a sample can tell
_COSTLY = 300  # crossed effects, beyond which the curvature is checked only where it is weak


class Ascent(NamedTuple):
    step: Array
    gain: float  # what the quadratic model predicts at its top
    way_up: Array | None  # a direction that curves upwards, if there is one


def _positive_part(curvature: Array, n_fixed: int) -> tuple[Array, Array, Array]:
    """Axes P, with P' curvature P diagonal, and that diagonal, and the axes' inverse."""
    values, vectors, unit = scaled_eigen(curvature[:n_fixed, :n_fixed])
    root, own = np.sqrt(np.maximum(np.abs(values), 1e-15)), np.sqrt(np.abs(np.diag(curvature)) + 1)
    axes, inverse = np.diag(1 / own), np.diag(own)
    axes[:n_fixed, :n_fixed] = vectors / unit[:, None] / root
    inverse[:n_fixed, :n_fixed] = vectors.T * unit * root[:, None]
    values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
    return axes @ vectors, values, vectors.T @ inverse


def _damped(gradient: Array, axes: Array, values: Array, n_fixed: int) -> Array:
    """The Newton step, shortened as by Levenberg and Marquardt where it would be too long."""
    pull, limited = gradient @ axes, axes[n_fixed:]
    step, damping = axes @ (pull / values), 1e-4 * np.abs(gradient[n_fixed:]).max(initial=0)
    while np.abs(step[n_fixed:]).max(initial=0) > _LONGEST_STEP:
        step = axes @ np.linalg.solve(np.diag(values) + damping * limited.T @ limited, pull)
        damping *= 3
    return step


def ascent(chart: Chart, gradient: Array, hessian: Array, moving: Array) -> Ascent:
    """The step to take. Curvature of the wrong sign is reversed, and a shape stops at its bounds."""
    if not math.isfinite(hessian.sum() + gradient.sum()):
        raise Stalled("the derivatives overflowed")
    pressed = ((chart.lower >= 0) & (gradient <= 0)) | ((chart.upper <= 0) & (gradient >= 0))
    free, step = (moving & ~pressed).nonzero()[0], np.zeros(chart.size)
    n_fixed = int(np.count_nonzero(moving[chart.layout.fixed]))
    curvature, pull = -hessian.take(free, 0).take(free, 1), gradient[free]
    if len(free):  # the usual case needs no safeguard
        _, step[free], failed = lapack.dposv(curvature, pull)
        short = np.abs(step[chart.layout.fixed.stop :]).max() <= _LONGEST_STEP
        if not failed and short and ((chart.lower <= step) & (step <= chart.upper)).all():
            return Ascent(step, float(gradient @ step) / 2, None)
    axes, values, inverse = _positive_part(curvature, n_fixed)
    way_up = None
    if len(free) and values[0] < -1e-9:
        way_up = np.zeros(chart.size)
        way_up[free] = axes[:, 0]
    values = np.maximum(np.abs(values), 1e-10)
    gain = float(((pull @ axes) ** 2 / values).sum() / 2)
    step[free] = _damped(pull, axes, values, n_fixed)
    if (inside := np.clip(step, chart.lower, chart.upper) == step).all():
        return Ascent(step, gain, way_up)
    # Put the shapes that overshot on their bounds, and solve again for the rest.
    step, rest = np.clip(step, chart.lower, chart.upper), inside[free]
    curvature = inverse.T @ (inverse * values[:, None])
    pull = pull[rest] - curvature[np.ix_(rest, ~rest)] @ step[free[~rest]]
    axes, values, _ = _positive_part(curvature[np.ix_(rest, rest)], n_fixed)
    step[free[rest]] = _damped(pull, axes, np.maximum(values, 1e-10), n_fixed)
    return Ascent(np.clip(step, chart.lower, chart.upper), gain, way_up)


def _search(
    objective: Objective, chart: Chart, step: Array, value: float, needed: float
) -> Point | None:
    """The first of ever shorter steps that gains its share of `needed`."""
    for length in (1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6):
        point = chart.move(length * step)
        if objective.value(point) > value + length * needed:
            return point
    return None


def _leave_saddle(
    objective: Objective, chart: Chart, way_up: Array, value: float, tol: float
) -> Point | None:
    first = chart.layout.fixed.stop
    direction = way_up / max(np.abs(way_up[first:]).max(initial=0), 1e-2)
    for length in 4.0 ** -np.arange(7):
        for point in (chart.move(length * direction), chart.move(-length * direction)):
            if objective.value(point) > value + max(10 * tol, 1e-12 * abs(value)):
                return point
    return None


def _true_hessian(
    objective: Objective, chart: Chart, gradient: Array, cheap: Array, moving: Array
) -> Array:
    problem, wanted = objective.problem, moving.copy()
    wanted[problem.layout.fixed] = False
    sizes = sorted(term.width * term.n_levels for term in problem.terms)
    if not problem.nested and sum(sizes[:-1]) > _COSTLY:
        wanted &= -np.diag(cheap) < 100
    return objective.hessian(chart, gradient, cheap, np.flatnonzero(wanted))


def climb(
    objective: Objective, point: Point, tol: float, moving: Array | None = None
) -> Iterator[Point]:
    """Newton steps in the `moving` coordinates, until the predicted gain is below `tol` at a maximum."""
    moving = np.ones(objective.problem.layout.size, bool) if moving is None else moving
    careful, last_gain, slow = objective.exact, np.inf, 0
    while True:
        chart, value = objective.chart(point), objective.value(point)
        gradient, hessian = objective.newton(chart)
        found = ascent(chart, gradient, hessian, moving)
        # The cheap Hessian serves while it converges quickly. The true one always has the last word.
        slow += found.gain > last_gain / 8 and found.gain < 1
        careful = (
            careful
            or slow >= 2
            or found.gain < max(tol, _NEAR if found.gain < 1e-3 * last_gain else 0)
        )
        if careful and not objective.exact:
            found = ascent(
                chart, gradient, _true_hessian(objective, chart, gradient, hessian, moving), moving
            )
        next_gain, last_gain, better = found.gain**2 / max(last_gain, 1e-300), found.gain, None
        if found.gain >= tol:
            better = _search(
                objective, chart, found.step, value, 1e-4 * max(float(gradient @ found.step), 0)
            )
        if careful and found.way_up is not None and (better is None or found.gain < 1e-3):
            reached = value if better is None else objective.value(better)
            better = _leave_saddle(objective, chart, found.way_up, reached, tol) or better
        if better is not None:
            yield (point := better)
            # A step that gains just what was predicted leaves less than the recent rate of shrinking would.
            foreseen = abs(
                objective.value(point) - value - found.gain
            ) < 0.01 * found.gain + 1e-15 * abs(value)
            if (
                careful
                and foreseen
                and found.way_up is None
                and found.gain < _NEAR
                and 0 < next_gain < tol / 100
            ):
                return
        elif not careful:
            careful = True
        elif found.gain > max(tol, _UNRESOLVED):
            raise Stalled("no step raised the objective, although its slope is not zero")
        else:
            # This last step gains nothing that matters, but doubles the correct digits of the estimates.
            if found.gain > 1e-13 and objective.value(
                point := chart.move(found.step)
            ) >= value - 1e-14 * abs(value):
                yield point
            return


def approach(objective: Objective, point: Point) -> Point | None:
    """A point near a maximum, by cheap steps and with no check, or None if they do not get there."""
    moving = np.ones(objective.problem.layout.size, bool)
    for _ in range(20):
        chart, value = objective.chart(point), objective.value(point)
        found = ascent(chart, *objective.newton(chart), moving)
        better = (
            _search(objective, chart, found.step, value, 0)
            if found.gain > _NOISE
            else chart.move(found.step)
        )
        if better is None or found.gain <= _NOISE:
            return better
        point = better
    return None


def shortfall(objective: Objective, point: Point) -> float:
    """How much a few Newton steps raise the objective: nearly nothing at a maximum."""
    value = reached = objective.value(point)
    try:
        for _, better in zip(range(4), climb(objective, point, 1e-6), strict=False):
            reached = objective.value(better)
    except (Stalled, np.linalg.LinAlgError):
        return np.inf
    return reached - value


@dataclass(frozen=True)
class Newton:
    """The default for every exact likelihood. It stops when the predicted gain is below `tol`."""

    name: ClassVar[str] = "newton"
    stop: ClassVar[None] = None
    tol: ClassVar[float] = 1e-8
    maxiter: ClassVar[int] = 300

    def covers(self, objective: Objective) -> bool:
        return not objective.problem.tails.by_row

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterator[Point]:
        return climb(objective, start, tol)
