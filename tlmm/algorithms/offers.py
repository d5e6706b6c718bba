"""Further starts, which are offered where the likelihood is apt to have a second maximum.

benchmarks/convergence.py --offers shows what each gains, and what random starts would instead.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tlmm.algorithms.algorithm import Run, Stalled
from tlmm.algorithms.newton import climbed
from tlmm.algorithms.starts import scattered_start
from tlmm.covariance.structure import rival_starts_of, scan_of
from tlmm.likelihood.guard.bounds import is_heavier_than
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array

_FEW_LEVELS = 12
_FEW_VALUES = 50  # up to which a t on each row can follow half of the rows, at a second maximum
_SEVERAL_ROWS = 4  # of a level, from which a t on each row gives its effect a single mode
_STRONG = 20  # an error's scale over its innovation's, as with an AR(1) of 0.975
_LASTING = 2  # the same, as with an AR(1) of 0.7
_SMALL = 0.03  # an effect's root over the errors'
_WITHIN_REACH = 4.0  # of the best height: what refitting the other parameters might make up


class Search(NamedTuple):
    """How things stand. `given` are starts that the caller found."""

    objective: Objective
    origin: Point
    best: Run
    given: tuple[Point, ...]

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    def climb(self, start: Point, moving: Array, tol: float = 1e-5) -> tuple[Point, float]:
        """Where some coordinates climb to, or `start` if they cannot, and the height there."""
        with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
            start = climbed(self.objective, start, tol, max_steps=40, moving=moving)
        return start, self.objective.value(start)


def given(search: Search) -> list[Point]:
    """Each with the tails and scales that suit its fixed effects, or far-out rows would undo it."""
    tails, layout = search.problem.tails, search.problem.layout
    starts = [one.but(shape=tails.values) for one in search.given]
    if not tails.free.any():
        return starts
    moving = np.arange(layout.size) >= layout.fixed.stop
    return [search.climb(one, moving, 0.1)[0] for one in starts]


def of_form(search: Search) -> list[Point]:
    likelihood, best = search.objective.likelihood, search.best
    return likelihood.rival_starts(search.origin, best.point, best.height, search.climb)


def _is_orthogonal_design(problem: Problem) -> bool:
    """Whether the random terms are balanced intercepts, with each fixed effect in one stratum.

    The normal likelihood then has a single maximum. So, in simulations, has that of a t on each
    row, if each level has several rows.
    """
    tails = problem.tails
    if tails.weights_subjects or tails.has_t_effects:
        return False
    if problem.errors.size > 1 or problem.censored is not None:
        return False
    for term in problem.terms:
        if term.grouping is None or np.ptp(term.Z) > 1e-10 or term.width > 1:
            return False
        sizes = np.bincount(term.grouping.codes)
        if np.ptp(sizes) or (sizes[0] < _SEVERAL_ROWS and not tails.is_normal):
            return False
        sums = term.grouping.sum(problem.X)
        between = sums @ sums.T / (sizes[0] * problem.n_values)
        if np.trace(between) - (between**2).sum() > 1e-8:  # it is not a projection
            return False
    return True


def _has_unequal_subjects(problem: Problem) -> bool:
    return bool(problem.sizes.max() > 3 * np.median(problem.sizes))


def of_terms(search: Search) -> list[Point]:
    """On either side of the maximum: every random effect large, and all but one small.

    Second maxima turn up with few or very unequal subjects, with smooths, and at a zero variance.
    """
    problem, mode = search.problem, search.best.point
    is_at_risk = _has_unequal_subjects(problem) or any(
        term.grouping is None or term.n_levels < _FEW_LEVELS or not scale.roots.all()
        for term, scale in zip(problem.terms, mode.scales, strict=True)
    )
    if not problem.terms or not is_at_risk or _is_orthogonal_design(problem):
        return []
    error_root = problem.errors.smallest_root(mode.errors)
    large, small = [], []
    for basis, roots in mode.scales:
        top = max(roots.max(), error_root)
        kept = (roots == top) & (len(roots) > 1)
        large.append(Scale(basis, np.full(len(roots), 3 * top)))
        small.append(Scale(basis, np.where(kept, top, _SMALL * error_root)))
    return [mode.but(scales=tuple(scales), shape=problem.tails.values) for scales in (large, small)]


def at_random(search: Search) -> list[Point]:
    """Where the effects can follow one subject or another, or one set of rows or another."""
    problem, tails = search.problem, search.problem.tails
    wild_nu = 2 if tails.is_skewed else 1
    has_wild_rows = not tails.is_joint and is_heavier_than(problem, search.best.point, wild_nu)
    is_at_risk = (has_wild_rows or _has_unequal_subjects(problem)) and problem.n_subjects <= 100
    if not problem.terms or not is_at_risk or _is_orthogonal_design(problem):
        return []
    rng = np.random.default_rng(12345)
    return [scattered_start(problem, search.origin, rng) for _ in range(6)]


def _with_serial(point: Point, problem: Problem, serial: Array) -> Point:
    theta = point.errors.copy()
    theta[problem.errors.serial_part] = serial
    return point.but(errors=theta)


def of_structure(search: Search) -> list[Point]:
    problem, errors = search.problem, search.problem.errors
    serials = rival_starts_of(errors.correlation, errors.axis)
    return [_with_serial(search.origin, problem, serial) for serial in serials]


def with_correlation_held(search: Search) -> list[Point]:
    """Strongly correlated errors can stand in for a random intercept, at a false maximum.

    That happens where the intercepts are millions of times as large as the errors.
    """
    problem, layout = search.problem, search.problem.layout
    if not problem.terms or not len(problem.errors.serial_start):
        return []
    if not problem.errors_are_singular(search.best.point.errors, _STRONG):
        return []
    moving = np.ones(layout.size, bool)
    moving[layout.errors][problem.errors.serial_part] = False
    return [search.climb(search.origin, moving, 1e-3)[0]]


def with_effects_held(search: Search) -> list[Point]:
    """The converse, with the effects held small.

    Under a t on each row, the first of a subject's strongly correlated errors acts as a random
    intercept with heavy tails, which may fit better than the normal one.
    """
    problem, layout, mode = search.problem, search.problem.layout, search.best.point
    has_effects = problem.nested and any(scale.roots.any() for scale in mode.scales)
    if problem.tails.is_joint or not has_effects or not len(problem.errors.serial_start):
        return []
    if not problem.errors_are_singular(mode.errors, _LASTING):
        return []
    root = _SMALL * problem.errors.smallest_root(mode.errors)
    small = tuple(Scale(basis, np.full(len(roots), root)) for basis, roots in mode.scales)
    moving = np.ones(layout.size, bool)
    moving[layout.random] = False
    start, height = search.climb(mode.but(scales=small), moving, 0.1)
    return [start] if height > search.best.height - _WITHIN_REACH else []


def of_mixture(search: Search) -> list[Point]:
    """For a law with several parameters, whose likelihood often has several maxima.

    Each starts a quarter as far from the normal as usual, or four times as far, with the errors'
    and the effects' scales those of the maximum or half of them.
    """
    problem, tails, mode = search.problem, search.problem.tails, search.best.point
    movable = tails.free & ~np.isnan(tails.normal)
    if len(tails.law.parameters) < 2 or tails.law.nu_names or not movable.any():
        return []
    halved = mode.but(
        scales=tuple(Scale(basis, roots / np.sqrt(2)) for basis, roots in mode.scales),
        errors=problem.errors.rescaled(mode.errors, 0.5),
    )
    is_first = np.arange(len(movable)) % len(tails.law.parameters) == 0
    starts = []
    for point, first, others in ((mode, 0.25, 4), (halved, 4, 1), (halved, 4, 4)):
        moved = tails.normal + (tails.values - tails.normal) * np.where(is_first, first, others)
        starts.append(point.but(shape=tails.nearest(np.where(movable, moved, tails.values))))
    return starts


def with_heavier_tails(search: Search) -> list[Point]:
    """With smaller errors too, if a second maximum may lie that way."""
    problem, tails, mode = search.problem, search.problem.tails, search.best.point
    is_small = problem.n_values <= _FEW_VALUES
    if not tails.may_have_heavier_mode(mode.shape, is_small):
        return []
    rise, multiplier = (0.6, 0.25) if is_small else (0.25, 0.65)
    shape = tails.nearest(mode.shape + rise * (tails.free & tails.reciprocals))
    start = mode.but(errors=problem.errors.rescaled(mode.errors, multiplier), shape=shape)
    moving = np.arange(problem.layout.size) < problem.layout.shapes.start
    start, height = search.climb(start, moving, 0.1)
    return [start] if height > search.best.height - _WITHIN_REACH / 2 else []


def _log_innovation_scale(problem: Problem, point: Point) -> float:
    return -2 * float(problem.whitening(point.errors).log_diagonal.mean())


def along_scan(search: Search) -> list[Point]:
    """The three highest peaks along the structure's `scan`, with the rest held at the maximum.

    The errors are rescaled to keep their determinant, which rival maxima all but share.
    """
    problem, errors, mode = search.problem, search.problem.errors, search.best.point
    serials = scan_of(errors.correlation, mode.errors[errors.serial_part], errors.axis)
    if not serials:
        return []
    points = [_with_serial(mode, problem, serial) for serial in serials]
    heights, log_scale = np.full(len(points) + 2, -np.inf), _log_innovation_scale(problem, mode)
    for k, point in enumerate(points):
        with suppress(np.linalg.LinAlgError):
            multiplier = np.exp(log_scale - _log_innovation_scale(problem, point))
            points[k] = point.but(errors=errors.rescaled(point.errors, multiplier))
            heights[k + 1] = search.best.objective.value(points[k])
    before, here, after = heights[:-2], heights[1:-1], heights[2:]
    is_peak = (here > before) & (here >= after) & (here > search.best.height - _WITHIN_REACH)
    return [points[k] for k in np.argsort(-here) if is_peak[k]][:3]


OFFERS: list[Callable[[Search], list[Point]]] = [
    given,
    of_form,
    of_terms,
    at_random,
    of_structure,
    with_correlation_held,
    with_effects_held,
    of_mixture,
    with_heavier_tails,
    along_scan,
]
