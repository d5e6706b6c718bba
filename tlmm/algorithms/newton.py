"""The default algorithm: safeguarded Newton steps, in fresh coordinates at each point.

The *curvature* C is minus the Hessian. With score g, the Newton step is C^-1 g, and its *gain* is
the rise that the quadratic model predicts for it, g' C^-1 g / 2.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from tlmm.algorithms.algorithm import Stalled
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.protocol import Accuracy
from tlmm.linalg.arrays import Array, scaled_eigen

_LONGEST_STEP = 2.5  # in a chart's coordinates, for all but the fixed effects
_UNRESOLVED = 1e-5  # a gain this small may be lost in rounding
_NEAR = 1e-4  # a gain from which one true Newton step should finish
_NOISE = 15  # a gain from which one step comes as near as a sample can tell
_WORTH_REFINING = 10  # a gain below which a numerical integral must be accurate
_ROUGH = 1e-3  # of each value's log-density: what an integral may be off by until it is refined
_FEW_COLUMNS = 2  # of a Hessian by differences, which then costs less than secant steps
_FEW_SHAPES = 3  # beyond their bounds, up to which each is also held on its own
_COSTLY = 300  # crossed effects, beyond which the curvature is checked only where it is weak
_MANY_VALUES = 20_000  # beyond which the same holds, if no mixture of the scales is weak
_STRONG = 100  # a curvature, of which the average information is then within a small part


class Ascent(NamedTuple):
    """A proposed step, its gain, and a direction that curves upwards if there is one."""

    step: Array
    gain: float
    way_up: Array | None


def _principal_axes(curvature: Array, n_fixed: int) -> tuple[Array, Array, Array]:
    """Axes P for which P' C P is diagonal, that diagonal in ascending order, and P^-1.

    The fixed effects are whitened and the rest are scaled first, so that units do not matter.
    """
    values, vectors, unit = scaled_eigen(curvature[:n_fixed, :n_fixed])
    roots = np.sqrt(np.maximum(np.abs(values), 1e-15))
    scaling = np.sqrt(np.abs(np.diag(curvature)) + 1)
    axes = np.diag(1 / scaling)
    axes[:n_fixed, :n_fixed] = vectors / unit[:, None] / roots
    inverse = np.diag(scaling)
    inverse[:n_fixed, :n_fixed] = vectors.T * unit * roots[:, None]
    values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
    return axes @ vectors, values, vectors.T @ inverse


def _damped(score: Array, axes: Array, values: Array, n_fixed: int) -> Array:
    """Levenberg and Marquardt's step (C + d E)^-1 g, with d raised until the step is short enough.

    E is the identity, but with zeros for the fixed effects, whose step has no limit.
    """
    rotated_score = score @ axes
    limited = axes[n_fixed:]
    step = axes @ (rotated_score / values)
    damping = 1e-4 * np.abs(score[n_fixed:]).max(initial=0)
    while np.abs(step[n_fixed:]).max(initial=0) > _LONGEST_STEP:
        damped = np.diag(values) + damping * limited.T @ limited
        step = axes @ np.linalg.solve(damped, rotated_score)
        damping *= 3
    return step


def _free(chart: Chart, score: Array, moving: Array) -> Array:
    """The moving coordinates that the score does not press against a bound."""
    held_below = (chart.lower >= 0) & (score <= 0)
    held_above = (chart.upper <= 0) & (score >= 0)
    return (moving & ~(held_below | held_above)).nonzero()[0]


def ascent(chart: Chart, score: Array, hessian: Array, moving: Array) -> Ascent:
    """The Newton step in the `moving` coordinates, with safeguards only if it needs them."""
    if not math.isfinite(hessian.sum() + score.sum()):
        raise Stalled("the derivatives overflowed")
    free = _free(chart, score, moving)
    curvature = -hessian.take(free, 0).take(free, 1)
    if len(free):
        step = np.zeros(chart.size)
        _, step[free], failed = lapack.dposv(curvature, score[free])
        is_short = np.abs(step[chart.layout.fixed.stop :]).max() <= _LONGEST_STEP
        if not failed and is_short and ((chart.lower <= step) & (step <= chart.upper)).all():
            return Ascent(step, float(score @ step) / 2, None)
    n_fixed = int(np.count_nonzero(moving[chart.layout.fixed]))
    return _safeguarded(chart, score[free], curvature, free, n_fixed)


def _safeguarded(chart: Chart, score: Array, curvature: Array, free: Array, n_fixed: int) -> Ascent:
    """Reverse curvature of the wrong sign, damp a long step, and stop a shape at its bounds.

    `score` and `curvature` are those of the `free` coordinates.
    """
    axes, values, inverse = _principal_axes(curvature, n_fixed)
    way_up = None
    if len(free) and values[0] < -1e-9:
        way_up = np.zeros(chart.size)
        way_up[free] = axes[:, 0]
    values = np.maximum(np.abs(values), 1e-10)
    gain = float(((score @ axes) ** 2 / values).sum() / 2)
    unbounded = np.zeros(chart.size)
    unbounded[free] = _damped(score, axes, values, n_fixed)
    stopped = np.clip(unbounded, chart.lower, chart.upper)
    overshot = np.flatnonzero(stopped != unbounded)
    if not len(overshot):
        return Ascent(unbounded, gain, way_up)
    positive = inverse.T @ (inverse * values[:, None])

    def holding(held: Array) -> Array:
        """With these shapes on their bounds, solve again for the rest."""
        rest, step = ~np.isin(free, held), stopped.copy()
        rest_score = score[rest] - positive[np.ix_(rest, ~rest)] @ step[free[~rest]]
        axes, values, _ = _principal_axes(positive[np.ix_(rest, rest)], n_fixed)
        step[free[rest]] = _damped(rest_score, axes, np.maximum(values, 1e-10), n_fixed)
        return np.clip(step, chart.lower, chart.upper)

    def rise(step: Array) -> float:
        return float(step[free] @ (score - positive @ step[free] / 2))

    # One shape may overshoot only because another does, and holding both can then lead downhill.
    steps = [holding(overshot), unbounded * (stopped[overshot] / unbounded[overshot]).min()]
    if 1 < len(overshot) <= _FEW_SHAPES:
        steps += map(holding, overshot[:, None])
    return Ascent(max(steps, key=rise), gain, way_up)


def _line_search(
    objective: Objective, chart: Chart, step: Array, value: float, least_rise: float
) -> Point | None:
    """Armijo's rule: the first of ever shorter steps that rises by its share of `least_rise`."""
    for length in (1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6):
        point = chart.move(length * step)
        if objective.value(point) > value + length * least_rise:
            return point
    return None


def _leave_saddle(
    objective: Objective, chart: Chart, way_up: Array, value: float, tol: float
) -> Point | None:
    """A point clearly above `value`, on either side along `way_up`."""
    longest = np.abs(way_up[chart.layout.fixed.stop :]).max(initial=0)
    direction = way_up / max(longest, 1e-2)
    target = value + max(10 * tol, 1e-12 * abs(value))
    for length in 4.0 ** -np.arange(7):
        for point in (chart.move(length * direction), chart.move(-length * direction)):
            if objective.value(point) > target:
                return point
    return None


def _is_costly(objective: Objective, cheap: Array) -> bool:
    """Whether differences cost much, and the cheap Hessian will do where it is strong."""
    problem, scales = objective.problem, objective.problem.layout.scales
    sizes = sorted(term.width * term.n_levels for term in problem.terms)
    if not problem.nested and sum(sizes[:-1]) > _COSTLY:
        return True
    if problem.n_values <= _MANY_VALUES or not objective.likelihood.has_expected_information:
        return False
    return bool(np.linalg.eigvalsh(-cheap[scales, scales])[0] > _STRONG)


def _true_hessian(
    objective: Objective, chart: Chart, score: Array, cheap: Array, moving: Array
) -> Array:
    """The cheap Hessian, with the true rows for the free parameters other than beta."""
    wanted = np.zeros(chart.size, bool)
    wanted[_free(chart, score, moving)] = True
    wanted[chart.layout.fixed] = False
    if _is_costly(objective, cheap):
        wanted &= -np.diag(cheap) < _STRONG
    return objective.hessian(chart, score, cheap, wanted)


def _secant_steps(
    objective: Objective, chart: Chart, score: Array, hessian: Array, moving: Array, tol: float
) -> Iterator[Point]:
    """BFGS steps in one chart, which learn from the gradients what the cheap Hessian lacks.

    They stop at the first difficulty, which is left to the true Hessian.
    """
    free, at, here = _free(chart, score, moving), np.zeros(chart.size), chart.centre
    curvature, value = -hessian[np.ix_(free, free)], objective.value(here)
    for _ in range(10 + 2 * (chart.size - chart.layout.fixed.stop)):
        _, step, failed = lapack.dposv(curvature, score[free])
        trial = at.copy()
        trial[free] += step
        is_inside = ((chart.lower <= trial) & (trial <= chart.upper)).all()
        is_short = np.abs(trial[chart.layout.fixed.stop :]).max() <= _LONGEST_STEP
        if failed or step @ score[free] / 2 < tol or not (is_inside and is_short):
            return
        point = chart.move(trial)
        point.hints.update(here.hints)
        try:  # the gradient comes first, since an integral's pass for it gives the value too
            new_score = objective.gradient_at(point, chart, trial)
        except np.linalg.LinAlgError:
            return
        if not math.isfinite(reached := objective.value(point)):
            return
        fall, expected = (score - new_score)[free], curvature @ step
        if not fall @ step > 0:
            return
        curvature += np.outer(fall, fall / (fall @ step))
        curvature -= np.outer(expected, expected / (expected @ step))
        if reached >= value - _rounding(objective, value):
            at, here, score, value = trial, point, new_score, reached
            yield point


def _rounding(objective: Objective, value: float) -> float:
    return 1e-14 * abs(value) + objective.likelihood.noise


class _Progress:
    """How the gains are shrinking. It tells when the true Hessian is due, and when to stop."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.last_gain = np.inf
        self.next_gain = np.inf  # a forecast, were the gains to keep shrinking at their last rate
        self.slow_steps = 0

    def needs_true_hessian(self, gain: float) -> bool:
        """Count one more step by the cheap Hessian. Are such steps slow, or nearly done?"""
        if self.last_gain / 30 < gain < 1:
            self.slow_steps += 1
        is_slow = self.slow_steps >= 2
        is_closing_fast = gain < _NEAR and gain < 1e-3 * self.last_gain
        return is_slow or is_closing_fast or gain < self.tol

    def record(self, gain: float) -> None:
        self.next_gain = gain**2 / max(self.last_gain, 1e-300)
        self.last_gain = gain

    def is_finished(self, before: float, after: float) -> bool:
        """Whether a small step rose just as predicted, so that the forecast bounds what is left."""
        gain = self.last_gain
        as_predicted = abs(after - before - gain) < 0.01 * gain + 1e-15 * abs(before)
        return as_predicted and gain < _NEAR and 0 < self.next_gain < self.tol / 100


def _polished(objective: Objective, chart: Chart, proposal: Ascent, value: float) -> Point | None:
    """A last step, which gains nothing that matters but doubles the estimates' correct digits."""
    if proposal.gain > objective.likelihood.resolution:
        point = chart.move(proposal.step)
        if objective.value(point) >= value - _rounding(objective, value):
            return point
    return None


class Climb:
    """Newton steps in the `moving` coordinates, until the gain is below `tol` at a maximum.

    The cheap Hessian serves while it converges quickly, and secant steps then refine it.
    The true one has the last word.

    Attributes
    ----------
    objective
        That of the latest step. Near the top, any numerical integration is made accurate.
    hessian
        The latest, which shows whether the maximum is flat.
    """

    def __init__(
        self, objective: Objective, start: Point, tol: float, moving: Array | None = None
    ) -> None:
        self.objective = objective
        self.hessian: Array | None = None
        self._point, self._tol = start, max(tol, objective.likelihood.noise)
        self._moving = np.ones(objective.problem.layout.size, bool) if moving is None else moving
        self._progress = _Progress(self._tol)
        self._cheap_is_true = not objective.approximate_hessian.any()
        self._hessian_is_true = self._cheap_is_true
        self._is_close = self._has_ended = False

    def __iter__(self) -> Iterator[Point]:
        while not self._has_ended:
            for point in self._next_points():
                self._point = point
                yield point

    def _refine(self) -> bool:
        """Make any numerical integration accurate here, and say whether it was not yet."""
        rough, self.objective = self.objective, self.objective.refined(self._point)
        return self.objective is not rough

    def _next_points(self) -> Iterator[Point]:
        """Those to which one Hessian leads: by a Newton step, or by several secant steps."""
        if self._is_close:
            self._refine()
        chart, value = self.objective.chart(self._point), self.objective.value(self._point)
        score, hessian = self.objective.newton(chart)
        proposal = ascent(chart, score, hessian, self._moving)
        worth_refining = min(_WORTH_REFINING, _ROUGH * self.objective.problem.n_values)
        self._is_close = proposal.gain < worth_refining
        if self._is_close and self._refine() and self.objective.value(self._point) != value:
            # The rough integral's Hessian can still steer.
            return self._by_secants(chart, self.objective.gradient(chart), hessian)
        if not self._hessian_is_true:
            self._hessian_is_true = self._progress.needs_true_hessian(proposal.gain)
            n_columns = (self.objective.approximate_hessian & self._moving).sum()
            if self._hessian_is_true and n_columns > _FEW_COLUMNS:
                return self._by_secants(chart, score, hessian)
        accuracy = self.objective.likelihood.accuracy(self._point)  # before differences move away
        if self._hessian_is_true and not self._cheap_is_true:
            hessian = _true_hessian(self.objective, chart, score, hessian, self._moving)
            proposal = ascent(chart, score, hessian, self._moving)
        self._progress.record(proposal.gain)
        self.hessian = hessian
        return self._by_newton(chart, score, proposal, value, accuracy)

    def _by_secants(self, chart: Chart, score: Array, hessian: Array) -> Iterator[Point]:
        least = max(min(self._tol, self.objective.likelihood.resolution), self._tol / 1e5) / 2
        return _secant_steps(self.objective, chart, score, hessian, self._moving, least)

    def _higher_point(
        self, chart: Chart, score: Array, proposal: Ascent, value: float, tol: float
    ) -> Point | None:
        """Along the proposed step or, where that gains next to nothing, off a saddle."""
        objective, better = self.objective, None
        if proposal.gain >= tol:
            least_rise = 1e-4 * max(float(score @ proposal.step), 0)
            better = _line_search(objective, chart, proposal.step, value, least_rise)
        is_flat = better is None or proposal.gain < 1e-3
        if self._hessian_is_true and is_flat and proposal.way_up is not None:
            reached = value if better is None else objective.value(better)
            return _leave_saddle(objective, chart, proposal.way_up, reached, tol) or better
        return better

    def _by_newton(
        self, chart: Chart, score: Array, proposal: Ascent, value: float, accuracy: Accuracy
    ) -> Iterator[Point]:
        """If no step rises, the integral and then the Hessian are made exact before it ends."""
        # An integral that is known to be rough has no top to find within its error.
        attainable = max(self._tol, accuracy.unresolved / 2)
        if better := self._higher_point(chart, score, proposal, value, attainable):
            yield better
            if self._hessian_is_true and proposal.way_up is None:
                self._has_ended = self._progress.is_finished(value, self.objective.value(better))
        elif self._refine():
            return
        elif not self._hessian_is_true:
            self._hessian_is_true = True
        elif proposal.gain > max(attainable, accuracy.rounding, _UNRESOLVED):
            yield from self._along_kinks(chart, value)
        else:
            self._has_ended = True
            if last := _polished(self.objective, chart, proposal, value):
                yield last

    def _along_kinks(self, chart: Chart, value: float) -> Iterator[Point]:
        """Hold what peaks at a kink, and climb the rest. If that gains nothing, it is a maximum."""
        held = self._moving & self.objective.peaks_at_kink(chart)
        if not held.any():
            raise Stalled("no step raised the objective, although its slope is not zero")
        yield from Climb(self.objective, self._point, self._tol, self._moving & ~held)
        self._has_ended = self.objective.value(self._point) < value + _UNRESOLVED


def climbed(
    objective: Objective, point: Point, tol: float, max_steps: int, moving: Array | None = None
) -> Point:
    """Where a `Climb` ends, or has got to after `max_steps`."""
    for better in islice(Climb(objective, point, tol, moving), max_steps):
        point = better
    return point


def approach(objective: Objective, point: Point) -> Point | None:
    """A point near a maximum, by cheap steps and with no check. None if they do not get there."""
    moving = np.ones(objective.problem.layout.size, bool)
    for _ in range(20):
        chart = objective.chart(point)
        value = objective.value(point)
        score, hessian = objective.newton(chart)
        proposal = ascent(chart, score, hessian, moving)
        if proposal.gain <= _NOISE:
            return chart.move(proposal.step)
        better = _line_search(objective, chart, proposal.step, value, 0)
        if better is None:
            return None
        point = better
    return None


def shortfall(objective: Objective, point: Point) -> float:
    """How much a few Newton steps raise the objective: nearly nothing at a maximum."""
    value = objective.value(point)
    try:
        return objective.value(climbed(objective, point, 1e-6, max_steps=4)) - value
    except (Stalled, np.linalg.LinAlgError):
        return np.inf


@dataclass(frozen=True)
class Newton:
    """The default for every model. It stops when the predicted gain is below `tol`.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> model = tlmm.Model("Reaction ~ Days + (1 | Subject)", data)
    >>> model.fit(tlmm.algorithms.Newton()).converged
    True
    """

    name: ClassVar[str] = "newton"
    stop: ClassVar[None] = None
    tol: ClassVar[float] = 1e-8
    maxiter: ClassVar[int] = 300

    def covers(self, objective: Objective) -> bool:
        return True

    def iterate(self, objective: Objective, start: Point, tol: float) -> Climb:
        return Climb(objective, start, tol)
