"""Profile-likelihood intervals.

A point that maximises the objective less a penalty on one function of the parameters lies exactly on that
function's profile. One mechanism so serves for every parameter, whatever the coordinates of the search.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from tlmm._arrays import Array
from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.errors import ConvergenceWarning, warn
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.values import parameters

_SEARCH = driver.Settings(tol=1e-7, maxiter=100)


class _Failed(Exception):
    """A fit along the profile did not converge."""


def with_shape(problem: Problem, which: Array | int, value: float) -> Problem:
    """The problem with some shapes fixed."""
    values, free = problem.tails.values.copy(), problem.tails.free.copy()
    values[which], free[which] = value, False
    return problem.but(tails=replace(problem.tails, values=values, free=free))


def _limit(reach: Callable[[float], tuple[float, float]], first: float, target: float) -> float:
    """Follow a profile outwards until its signed root is `target`, or until the parameter goes no further.

    `reach` takes a distance to aim for, and returns the root and the parameter's value.
    """
    from scipy.optimize import brentq

    inner, outer, before = 0.0, first, np.nan
    for _ in range(14):
        root, value = reach(outer)
        if root >= target:
            return reach(
                brentq(lambda at: reach(at)[0] - target if at else -target, inner, outer, rtol=1e-6, xtol=1e-7 * first)
            )[1]
        if abs(value - before) <= 1e-6 * first:
            return value
        inner, outer, before = outer, outer * float(np.clip(1.1 * target / max(root, 1e-3), 1.3, 4)), value
    return np.inf


def interval(objective: Objective, point: Point, index: int, se: float, alpha: float, name: str) -> list[float]:
    """For entry `index` of `values.parameters`. `se` need only be of the right size."""
    problem, top, target = objective.problem, objective.value(point), float(special.ndtri(1 - alpha / 2))
    everything = parameters(problem, point)
    centre, shape, bounds = (everything[index], index - len(everything) + len(point.shape), problem.tails.bounds)

    def side(sign: int) -> float:
        visited = {0.0: point}

        def reach(distance: float) -> tuple[float, float]:
            aim, start = centre + sign * distance, visited[min(visited, key=lambda at: abs(at - distance))]
            if shape >= 0:
                held = with_shape(problem, shape, float(np.clip(aim, bounds.lower, bounds.upper)))
                start = start.but(shape=np.where(held.tails.free, start.shape, held.tails.values))
                pulled = objective.but(problem=held)
            else:
                pulled = objective.but(penalty=lambda at: 30 * ((parameters(problem, at)[index] - aim) / distance) ** 2)
            found = driver.run(Newton(), pulled, start, _SEARCH)
            if not found.converged:
                raise _Failed(found.trouble)
            if (drop := top - objective.value(found.point)) < -1e-3:
                raise _Failed(f"it found a likelihood higher by {-drop:.3g}, so fit again with n_starts=10")
            visited[distance] = found.point
            return float(np.sqrt(2 * max(drop, 0))), parameters(problem, found.point)[index]

        try:
            limit = _limit(reach, se, target)
        except _Failed as failure:
            warn(f"The profile of {name!r} failed on one side, whose limit is NaN: {failure}.", ConvergenceWarning)
            return np.nan
        return sign * np.inf if np.isinf(limit) else limit

    return [side(-1), side(1)]
