"""Profile likelihoods: intervals, and `profile_nu`.

A point that maximises the objective less a penalty on one function of the parameters lies exactly
on that function's profile. One mechanism so serves for every parameter, whatever the coordinates of
the search. An interval ends where the root of twice the drop from the maximum is a normal quantile.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from tlmm.algorithms import driver
from tlmm.algorithms.newton import Newton
from tlmm.errors import ConvergenceWarning, ModelError, check_positive, warn
from tlmm.families.named_families import check_has_mean
from tlmm.inference.fit import Fit
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array
from tlmm.numerics.parallel import tracked

_SEARCH = driver.Settings(tol=1e-7, maxiter=100)
_FREE_RANGE = 6.0  # how far an unconstrained parameter is followed before it counts as unlimited
Measure = Callable[[Point], float]
_NU_GRID = [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 15, 25, 50, 100, np.inf]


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


def limits(
    objective: Objective,
    point: Point,
    measure: Measure,
    se: float,
    alpha: float,
    name: str,
    shape: int | None = None,
    furthest: float = np.inf,
) -> list[float]:
    """For any function of the parameters. `se` need only be of the right size."""
    target, found = float(special.ndtri(1 - alpha / 2)), []
    for sign in (-1, 1):
        side = _Side(objective, point, measure, shape, sign)
        try:
            found.append(side.centre + sign * side.limit(se, furthest, target))
        except _Failed as failure:
            warn(
                f"The profile of {name!r} failed on one side, whose limit is NaN: {failure}.",
                ConvergenceWarning,
            )
            found.append(np.nan)
    return found


def interval(
    objective: Objective,
    point: Point,
    index: int,
    se: float,
    alpha: float,
    name: str,
    free_form: bool = False,
) -> list[float]:
    """For entry `index` of the parameters, or with `free_form` for the errors' last one."""
    problem = objective.problem

    def measure(at: Point) -> float:
        return at.errors[-1] if free_form else parameters(problem, at)[index]

    shape = index - len(parameters(problem, point)) + len(point.shape)
    first, furthest = (min(se, 1), _FREE_RANGE) if free_form else (se, np.inf)
    return limits(
        objective, point, measure, first, alpha, name, shape if shape >= 0 else None, furthest
    )


def _profiled_nus(fit: Fit) -> dict[str, Array]:
    """The entries of the shape that each profile moves: an estimated nu, or all the fixed ones."""
    tails = fit.problem.tails
    if fit.prior is not None:
        raise ModelError("A posterior mode has no profile likelihood. Fit again without prior=.")
    of_errors = tails.entries("nu", *tails.law.nu_names)
    if not len(of_errors):
        raise ModelError(
            "profile_nu() needs a family with a nu, or the normal. Use conf_int(method='profile')."
        )
    if tails.is_joint and fit.problem.n_subjects == 1:
        raise ModelError(
            "This design has no subjects to weight. Fit it with family=tlmm.IndependentT() first."
        )
    nus = [*of_errors, *tails.entries("nu_random")]
    estimated = {tails.labels[k]: np.array([k]) for k in nus if tails.free[k]}
    return estimated or {"nu": of_errors}


def profile_nu(fit: Fit, nu: Sequence[float] | None, progress: bool | str = "auto") -> pd.DataFrame:
    tails, rows = fit.problem.tails, []
    grid = _NU_GRID[1:] if tails.is_skewed else _NU_GRID
    grid = grid if nu is None else list(np.atleast_1d(nu))
    for value in grid:
        (check_has_mean if tails.is_skewed else check_positive)("nu", value)
    for name, entries in _profiled_nus(fit).items():
        for value in tracked(grid, progress, f"profile of {name}", len(grid)):
            held = tails.holding(entries, tails.parameters[entries[0]].working(value))
            refit = fit.estimate.refit(fit.problem.but(tails=held))
            llf = refit.llf if refit.run.converged else np.nan
            rows.append((name, value, llf, refit.llf_error))
    table = pd.DataFrame(rows, columns=["parameter", "nu", "llf", "error"])
    n_failed = table["llf"].isna().sum()
    if n_failed:
        warn(
            f"At {n_failed} of the values the fit or its likelihood failed, and llf is NaN.",
            ConvergenceWarning,
        )
    return table
