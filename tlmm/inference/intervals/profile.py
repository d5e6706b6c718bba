"""Profile-likelihood intervals.

A point that maximises the objective less a penalty on one function of the parameters lies exactly
on that function's profile. One mechanism so serves for every parameter, whatever the coordinates of
the search. An interval ends where the root of twice the drop from the maximum is a normal quantile.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.errors import ConvergenceWarning, warn
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.user_scale import parameters

_SEARCH = driver.Settings(tol=1e-7, maxiter=100)
_FREE_RANGE = 6.0  # how far an unconstrained parameter is followed before it counts as unlimited
Measure = Callable[[Point], float]


class _Failed(Exception):
    """A fit along the profile did not converge."""


class _Side:
    """A profile, followed in one direction by aiming at ever greater distances from the estimate.

    `shape` is the place of a family's parameter, which is held rather than penalised, or None.
    """

    def __init__(
        self, objective: Objective, point: Point, measure: Measure, shape: int | None, sign: int
    ) -> None:
        self.objective = objective
        self.measure = measure
        self.shape = shape
        self.sign = sign
        self.top = objective.value(point)
        self.centre = measure(point)
        self.visited = {0.0: point}  # by the distance aimed at
        self.stiffness = 30.0

    def reach(self, distance: float) -> tuple[float, float]:
        """The root of the deviance at the point reached, and how far from the estimate that is."""
        objective, tails = self.objective, self.objective.problem.tails
        aim = self.centre + self.sign * distance
        start = self.visited[min(self.visited, key=lambda at: abs(at - distance))]
        if self.shape is None:
            constrained = objective.but(
                penalty=lambda at: self.stiffness * ((self.measure(at) - aim) / distance) ** 2
            )
        else:
            held = tails.holding(self.shape, np.clip(aim, *tails.bounds[:, self.shape]))
            start = start.but(shape=held.nearest(start.shape))
            constrained = objective.with_tails(held)
        run = driver.run(Newton(), constrained, start, _SEARCH)
        if not run.converged:
            raise _Failed(run.trouble)
        drop = self.top - run.objective.but(penalty=None).value(run.point)
        if drop < -1e-3:
            raise _Failed(
                f"it found a likelihood higher by {-drop:.3g}, so fit again with n_starts=10"
            )
        self.visited[distance] = run.point
        return float(np.sqrt(2 * max(drop, 0))), abs(self.measure(run.point) - self.centre)

    def limit(self, first: float, furthest: float, target: float) -> float:
        """How far the parameter goes before the root is `target`, or before it meets a bound."""
        inner, outer, before = 0.0, min(first, furthest), np.nan
        for _ in range(16):
            root, moved = self.reach(outer)
            if root >= target:
                return self._solve(inner, outer, target)
            if moved > outer / 2:
                if outer == furthest:
                    break
                growth = float(np.clip(1.1 * target / max(root, 1e-3), 1.3, 4))
                inner, outer, before = outer, min(outer * growth, furthest), np.nan
            elif (
                abs(moved - before) <= 1e-3 * moved + 1e-9 * outer
            ):  # a harder pull moved it no further
                return moved
            else:
                self.stiffness, inner, before = 30 * self.stiffness, 0.0, moved
        return np.inf

    def _solve(self, inner: float, outer: float, target: float) -> float:
        from scipy.optimize import brentq

        seen = {0.0: (0.0, 0.0)}
        close_enough = max(1e-6, self.objective.likelihood.resolution**0.5)

        def gap(distance: float) -> float:
            seen[distance] = seen.get(distance) or self.reach(distance)
            return (
                0.0
                if abs(seen[distance][0] - target) < close_enough
                else seen[distance][0] - target
            )

        root, moved = seen[brentq(gap, inner if gap(inner) < 0 else 0.0, outer, xtol=1e-7 * outer)]
        if abs(root - target) > 0.02:
            raise _Failed("it jumps between two maxima")
        return moved


def interval(
    objective: Objective,
    point: Point,
    index: int,
    se: float,
    alpha: float,
    name: str,
    free_form: bool = False,
) -> list[float]:
    """For entry `index` of the parameters, or with `free_form` for the errors' last one.

    `se` need only be of the right size.
    """
    problem = objective.problem
    target = float(special.ndtri(1 - alpha / 2))
    limits = []
    shape = index - len(parameters(problem, point)) + len(point.shape)

    def measure(at: Point) -> float:
        return at.errors[-1] if free_form else parameters(problem, at)[index]

    for sign in (-1, 1):
        side = _Side(objective, point, measure, shape if shape >= 0 else None, sign)
        try:
            first, furthest = (min(se, 1), _FREE_RANGE) if free_form else (se, np.inf)
            limits.append(side.centre + sign * side.limit(first, furthest, target))
        except _Failed as failure:
            warn(
                f"The profile of {name!r} failed on one side, whose limit is NaN: {failure}.",
                ConvergenceWarning,
            )
            limits.append(np.nan)
    return limits
