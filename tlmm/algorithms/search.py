"""The search for the highest maximum: one start, and then those on offer, within one budget."""

from dataclasses import replace

import numpy as np

from tlmm.algorithms import offers
from tlmm.algorithms.algorithm import Algorithm, Mode, Run
from tlmm.algorithms.driver import DEFAULTS, SAME_MODE, Settings, run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.starts import default_start, scattered_start
from tlmm.errors import ModelError
from tlmm.likelihood.guard.bounds import is_on_spike
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.numerics.parallel import tracked

_BUDGET = 100_000  # values, summed over the further searches
_FEWEST = 4  # further searches, which a problem of any size may have
_SHORT = 100  # correlated values, beyond which each costs as the square of their number


def _n_affordable(problem: Problem) -> int:
    cost = problem.n_values * max(problem.depth / _SHORT, 1) ** 2
    return max(int(_BUDGET / cost), _FEWEST)


def _most_promising(objective: Objective, starts: list[Point], count: int) -> list[Point]:
    """By a rough profile, since the stronger a correlation, the larger the scale that suits it."""

    def height(start: Point) -> float:
        rescaled = [objective.problem.errors.rescaled(start.errors, by) for by in (0.5, 1, 2, 4, 8)]
        return max(objective.value(start.but(errors=errors)) for errors in rescaled)

    if len(starts) > count > 0:
        starts = sorted(starts, key=height, reverse=True)
    return starts[:count]


def _with_run(runs: list[Run], found: Run) -> list[Run]:
    """Best first, unless the new one left a regular maximum for the likelihood's spike.

    A run that converged beats any that did not. Of two that tie, the earlier is first.
    """
    best = runs[0]
    if best.converged and is_on_spike(best.objective.problem, found.point, best.point):
        return runs
    return sorted([*runs, found], key=lambda r: (r.converged, round(r.height, 6)), reverse=True)


def _first_start(objective: Objective) -> Point:
    special = objective.likelihood.special_case()
    if special is None:
        return default_start(objective)
    best = maximise(objective.on(special), settings=Settings(tol=SAME_MODE)).point
    return best.but(skew=np.zeros(objective.problem.n_skews))


def _midway(problem: Problem, one: Point, other: Point) -> Point:
    """The mean of two points, with each Psi the mean of their two."""
    scales = tuple(
        Scale.of(np.hstack([a.factor, b.factor]) / np.sqrt(2), term.blocks)
        for a, b, term in zip(one.scales, other.scales, problem.terms, strict=True)
    )
    return Point(
        (one.beta + other.beta) / 2,
        scales,
        (one.errors + other.errors) / 2,
        (one.shape + other.shape) / 2,
        (one.skew + other.skew) / 2,
    )


def _ended_on(mode: Mode, finished: Run) -> bool:
    """Maxima of one height count as one if the objective does not dip on the way between them.

    The run's own objective judges that, since a quadrature is accurate only near its last point.
    """
    if finished.point is mode.point:
        return True
    if abs(mode.value - finished.height) >= 2 * SAME_MODE:
        return False
    objective = finished.objective
    between = _midway(objective.problem, mode.point, finished.point)
    return objective.value(between) > mode.value - 10 * SAME_MODE


def _distinct_modes(runs: list[Run]) -> list[Mode]:
    modes: list[Mode] = []
    for finished in runs:
        if not finished.converged:
            continue
        for k, mode in enumerate(modes):
            if _ended_on(mode, finished):
                modes[k] = mode._replace(n_starts=mode.n_starts + 1)
                break
        else:
            modes.append(Mode(finished.height, 1, finished.point))
    return modes


def maximise(
    objective: Objective,
    algorithm: Algorithm | None = None,
    start: Point | None = None,
    settings: Settings = DEFAULTS,
) -> Run:
    """The best of the searches, with the distinct maxima that they reached.

    No offer gets more than half of what is left of the budget. With a start or an algorithm of
    the user's, only the form of the likelihood makes one. `n_starts` comes on top.
    """
    algorithm, problem = algorithm or Newton(), objective.problem
    if hasattr(algorithm, "maximise"):
        return algorithm.maximise(objective, start, settings)
    if start is not None and not np.isfinite(objective.value(start)):
        raise ModelError(
            "The likelihood cannot be computed at the starting values. Give others with start=."
        )
    origin = start or _first_start(objective)
    runs = [run(algorithm, objective, origin, settings)]
    quiet, room = replace(settings, progress=False), _n_affordable(problem)
    is_default = start is None and isinstance(algorithm, Newton)
    for offer in offers.OFFERS if is_default else [offers.of_form]:
        offered = offer(offers.Search(objective, origin, runs[0], settings.further_starts))
        for one in _most_promising(objective, offered, (room + 1) // 2):
            known = runs[0] if runs[0].converged else None
            runs, room = _with_run(runs, run(algorithm, objective, one, quiet, known)), room - 1
    rng, restarts = np.random.default_rng(settings.seed), settings.n_starts - 1
    for _ in tracked(range(restarts), restarts > 0 and settings.progress, "restarts", restarts):
        restart = scattered_start(problem, origin, rng)
        runs = _with_run(runs, run(algorithm, objective, restart, quiet))
    return replace(runs[0], modes=_distinct_modes(runs))
