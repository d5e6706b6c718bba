"""Runs any algorithm: stopping, the history, and the check that it ended on a maximum."""

from dataclasses import dataclass

import numpy as np

from tlmm.algorithms.algorithm import STOPPING_RULES, Algorithm, Run, Stalled
from tlmm.algorithms.newton import Climb, shortfall
from tlmm.errors import check_choice
from tlmm.likelihood.guard.bounds import is_in_spike
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread
from tlmm.numerics.parallel import tracked

SAME_MODE = 1e-3  # objectives this close are one height; a point this near the top has converged
_NO_ERROR_LEFT = "an error scale shrank to nothing, as the model fits some rows exactly"
_NEARLY_SINGULAR = 1e4  # an error's scale over its scale given the errors before it
_COLLAPSED = 1e-11  # an error scale's root that is only rounding, in the response's own spread


@dataclass(frozen=True)
class Settings:
    """The options of `Model.fit` that steer a search. None leaves one to the algorithm."""

    tol: float | None = None
    maxiter: int | None = None
    n_starts: int = 1
    seed: int | None = 0
    progress: bool | str = False
    further_starts: tuple[Point, ...] = ()  # for the default search


DEFAULTS = Settings()


def _reported(problem: Problem, point: Point) -> Array:
    return parameters(problem, point.but(shape=problem.tails.reported(point.shape)))


def _largest_change(problem: Problem, before: Point, after: Point, relative: bool) -> float:
    """The largest change in a parameter as the user sees it, so in nu and not in 1/nu."""
    old = _reported(problem, before)
    new = _reported(problem, after)
    moved = old != new  # a nu that stays infinite has not moved
    change = np.abs(new[moved] - old[moved])
    if relative:
        change /= np.abs(old[moved]) + 1e-12
    return float(np.nan_to_num(change, nan=np.inf).max(initial=0))


def _on_boundary(objective: Objective, point: Point) -> Point:
    """Set to exactly zero each small variance, or 1/nu, that makes no difference there."""
    floor, tails = objective.value(point) - 1e-8, objective.problem.tails
    is_tiny = tails.free & (tails.normal == 0) & (point.shape > 0) & (point.shape < 1e-7)
    if is_tiny.any():
        candidate = point.but(shape=np.where(is_tiny, 0, point.shape))
        point = candidate if objective.value(candidate) >= floor else point
    error_root = objective.problem.errors.smallest_root(point.errors)
    for k, (basis, roots) in enumerate(point.scales):
        small = max(0.01 * error_root, 1e-3 * roots.max())
        for j in np.argsort(roots):
            if not 0 < roots[j] < small:
                continue
            zeroed = point.scales[k].roots.copy()
            zeroed[j] = 0.0
            scales = list(point.scales)
            scales[k] = Scale(basis, zeroed)
            candidate = point.but(scales=tuple(scales))
            if objective.value(candidate) >= floor:
                point = candidate
    return point


def _check_errors(problem: Problem, point: Point, history: list[float]) -> None:
    """Give up where the likelihood has no maximum with a valid error matrix."""
    if problem.errors.smallest_root(point.errors) < _COLLAPSED:
        raise Stalled(_NO_ERROR_LEFT)
    if len(history) % 30:  # the next check is costly
        return
    still_rising = history[-1] - history[-6] > 1e-4
    if still_rising and problem.errors_are_singular(point.errors):
        raise Stalled(
            "the likelihood keeps rising as the errors become perfectly correlated; use a simpler "
            "correlation structure, or fewer responses or random effects"
        )


def _out_of_iterations(problem: Problem, point: Point, maxiter: int) -> str:
    """More iterations do not help a search that is heading for a singular error matrix."""
    if problem.errors_are_singular(point.errors, _NEARLY_SINGULAR):
        return (
            "the errors' matrix is nearly singular, as the data are too few for it; use a simpler "
            "correlation structure, or fewer responses or random effects"
        )
    return f"it reached maxiter={maxiter}; raise it"


def _check_maximum(objective: Objective, point: Point) -> None:
    """A stopping rule shows only that the steps were small. Newton's method shows what is left."""
    left = shortfall(objective, point)
    if left > SAME_MODE:
        raise Stalled(
            f"it stopped on a slope or a saddle, at least {left:.2g} below the maximum; "
            "lower tol or use the default algorithm"
        )


def _down_the_spike(objective: Objective, point: Point) -> Point | None:
    """A rough integral can stop a search on the side of a spike. If it has, a point far down it."""
    if not objective.likelihood.accuracy(point).unresolved:
        return None
    below = point.but(errors=objective.problem.errors.rescaled(point.errors, 1e-8))
    return below if objective.value(below) > objective.value(point) else None


@on_one_thread
def run(
    algorithm: Algorithm,
    objective: Objective,
    start: Point,
    settings: Settings = DEFAULTS,
    known: Run | None = None,
) -> Run:
    """One search from one start. If it comes to just below a `known` maximum, that is returned."""
    problem = objective.problem
    rule = getattr(algorithm, "stop", "likelihood")
    check_choice("stop", rule, (*STOPPING_RULES, None))
    tol = settings.tol or getattr(algorithm, "tol", 1e-9)
    maxiter = settings.maxiter or getattr(algorithm, "maxiter", 20_000)
    point = start
    history = [objective.value(start)]
    trouble = ""
    iterates = algorithm.iterate(objective, start, tol)
    climb = iterates if isinstance(iterates, Climb) else None

    def has_settled(before: Point, after: Point) -> bool:
        if rule is None:
            return False
        if rule == "likelihood":
            return abs(history[-1] - history[-2]) < tol
        return _largest_change(problem, before, after, relative=rule == "relative") < tol

    try:
        if not np.isfinite(history[0]):
            raise Stalled("the likelihood cannot be computed at the start")
        with np.errstate(all="ignore"):
            for reached in tracked(iterates, settings.progress, algorithm.name):
                if len(history) > maxiter:
                    raise Stalled(_out_of_iterations(problem, point, maxiter))
                objective = climb.objective if climb else objective
                value = objective.value(reached)
                if not np.isfinite(value):
                    raise Stalled("a step left the region where the likelihood can be computed")
                if known and value <= known.height and problem.are_near(reached, known.point):
                    return known
                before = point
                point = reached
                history.append(value)
                _check_errors(problem, point, history)
                if has_settled(before, point):
                    break
            if climb:
                objective = climb.objective  # an integral may since have been refined
                history[-1] = objective.value(point)
                if below := _down_the_spike(objective, point):
                    point = below
                    raise Stalled(_NO_ERROR_LEFT)
            if is_in_spike(problem, point, objective.reml):
                raise Stalled(_NO_ERROR_LEFT)
            point = _on_boundary(objective, point)
            checked_itself = climb and tol <= SAME_MODE / 10
            if not checked_itself:
                objective = objective.refined(point)
                _check_maximum(objective, point)
    except Stalled as stalled:
        trouble = str(stalled)
    except np.linalg.LinAlgError:
        errors_vanished = problem.errors.smallest_root(point.errors) < 1e-7
        trouble = _NO_ERROR_LEFT if errors_vanished else "a scale matrix became singular"
    hessian = climb.hessian if climb else None
    return Run(objective, point, algorithm.name, np.array(history), trouble, hessian)
