"""Runs any algorithm: stopping, the history, restarts, and the check that it ended on a maximum."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from tlmm.algorithms.algorithm import STOPPING_RULES, Algorithm, Run, Stalled
from tlmm.algorithms.newton import Newton, approach, climb, shortfall
from tlmm.algorithms.progress import tracked
from tlmm.algorithms.starts import moment_start, rival_starts, scattered_start
from tlmm.errors import ModelError, check_choice
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.values import parameters
from tlmm.linalg.arrays import Array

_SAME_MODE = (
    1e-3  # objectives this close are one height, and a point this close to the top has converged
)
_SMALL = 3000  # values, up to which further searches cost little
_PILOT = 1000  # the fewest subjects in the pilot fit of a large problem
_COLLAPSED = (
    1e-11  # an error scale's root, in units of the response's spread, that is only rounding
)


@dataclass(frozen=True)
class Settings:
    tol: float | None = None
    maxiter: int | None = None
    n_starts: int = 1
    seed: int | np.random.Generator | None = 0
    progress: bool | str = False


DEFAULTS = Settings()


def _reported(problem: Problem, point: Point) -> Array:
    return parameters(problem, point.but(shape=problem.tails.reported(point.shape)))


def _change(rule: str, problem: Problem, before: Point, after: Point) -> float:
    old, new = _reported(problem, before), _reported(problem, after)
    moved = old != new
    change = np.abs(new[moved] - old[moved]) / (
        np.abs(old[moved]) + 1e-12 if rule == "relative" else 1
    )
    return float(np.nan_to_num(change, nan=np.inf).max(initial=0))


def _on_boundary(objective: Objective, point: Point) -> Point:
    """Set to exactly zero each variance that makes no difference there."""
    floor, small = (
        objective.value(point) - 1e-8,
        objective.problem.errors.smallest_root(point.errors),
    )
    for k, (basis, roots) in enumerate(point.scales):
        for j in np.argsort(roots):
            if 0 < roots[j] < max(0.01 * small, 1e-3 * roots.max()):
                scale = Scale(
                    basis, np.where(np.arange(len(roots)) == j, 0.0, point.scales[k].roots)
                )
                candidate = point.but(scales=(*point.scales[:k], scale, *point.scales[k + 1 :]))
                point = candidate if objective.value(candidate) >= floor else point
    return point


def _check_errors(problem: Problem, point: Point, history: list[float]) -> None:
    """Give up where the likelihood has no maximum with a valid error matrix."""
    if problem.errors.smallest_root(point.errors) < _COLLAPSED:
        raise Stalled("an error scale shrank to nothing, as the model fits some rows exactly")
    if (
        len(history) % 30 == 0
        and history[-1] - history[-6] > 1e-4
        and problem.errors_are_singular(point.errors)
    ):
        raise Stalled(
            "the likelihood keeps rising as the errors become perfectly correlated; use a simpler correlation "
            "structure, or fewer responses or random effects"
        )


def run(
    algorithm: Algorithm, objective: Objective, start: Point, settings: Settings = DEFAULTS
) -> Run:
    """One search from one start."""
    problem, rule = objective.problem, getattr(algorithm, "stop", "likelihood")
    check_choice("stop", rule, (*STOPPING_RULES, None))
    tol = settings.tol or getattr(algorithm, "tol", 1e-9)
    maxiter = settings.maxiter or getattr(algorithm, "maxiter", 20_000)
    point, history, trouble = start, [objective.value(start)], ""
    if not np.isfinite(history[0]):
        return Run(
            start,
            algorithm.name,
            np.array(history),
            "the likelihood cannot be computed at the start",
        )
    try:
        with np.errstate(all="ignore"):
            for reached in tracked(
                algorithm.iterate(objective, start, tol), settings.progress, algorithm.name
            ):
                if len(history) > maxiter:
                    raise Stalled(f"it reached maxiter={maxiter}; raise it")
                if not np.isfinite(value := objective.value(reached)):
                    raise Stalled("a step left the region where the likelihood can be computed")
                before, point = point, reached
                history.append(value)
                _check_errors(problem, point, history)
                if rule == "likelihood" and abs(value - history[-2]) < tol:
                    break
                if (
                    rule in ("parameters", "relative")
                    and _change(rule, problem, before, point) < tol
                ):
                    break
            point = _on_boundary(objective, point)
            trusted = isinstance(algorithm, Newton) and tol <= _SAME_MODE / 10
            if not trusted and (left := shortfall(objective, point)) > _SAME_MODE:
                trouble = (
                    f"it stopped on a slope or a saddle, at least {left:.2g} below the maximum; "
                    "lower tol or use the default algorithm"
                )
    except Stalled as stalled:
        trouble = str(stalled)
    except np.linalg.LinAlgError:
        trouble = "a scale matrix became singular"
    return Run(point, algorithm.name, np.array(history), trouble)


def default_start(objective: Objective) -> Point:
    """Moments, or for many subjects the fit to an even sample of them, which spares full-size steps."""
    problem = objective.problem
    if problem.n_subjects < 4 * _PILOT:
        return moment_start(problem)
    count = max(_PILOT, problem.n_subjects // 30)
    sample = problem.take(
        np.sort(np.random.default_rng(0).choice(problem.n_subjects, count, replace=False))
    )
    start = moment_start(sample)
    with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
        pilot = approach(Objective(sample), start)
        # A sample may miss a rare level, and its estimates for that level then run wild.
        if (
            pilot is not None
            and np.abs(pilot.errors - start.errors).max() < 8
            and np.isfinite(objective.value(pilot))
        ):
            return pilot
    return start


def _rivals(problem: Problem, point: Point) -> list[Point]:
    """Further starts. Second maxima turn up with few or very unequal subjects, smooths, or a zero variance."""
    if not problem.terms or problem.n_values > _SMALL:
        return []
    sizes, rng = problem.sizes, np.random.default_rng(12345)
    unequal, singular = (
        sizes.max() > 3 * np.median(sizes),
        any(not scale.roots.all() for scale in point.scales),
    )
    starts = rival_starts(problem, point) if unequal or singular or len(sizes) < 12 else []
    if unequal and len(sizes) <= 100:
        centre = moment_start(problem)
        starts += [scattered_start(problem, centre, rng) for _ in range(6)]
    return starts


def _correlation_ran_off(problem: Problem, point: Point) -> bool:
    """Errors that are perfectly correlated can stand in for a random intercept, at a false maximum."""
    return bool(problem.terms and len(problem.errors.serial_start)) and problem.errors_are_singular(
        point.errors
    )


def _with_correlation_held(objective: Objective) -> Point:
    layout, point = objective.problem.layout, default_start(objective)
    moving = np.ones(layout.size, bool)
    moving[layout.errors][objective.problem.errors.serial_part] = False
    with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
        return [point, *islice(climb(objective, point, 1e-3, moving), 60)][-1]
    return point


def _best(runs: list[Run]) -> list[Run]:
    return sorted(
        runs, key=lambda found: (found.converged, round(found.history[-1], 6)), reverse=True
    )


def search(
    objective: Objective, settings: Settings = DEFAULTS, algorithm: Algorithm | None = None
) -> list[Run]:
    """Searches from the default start and, where a second maximum is a risk, from others. The best is first."""
    algorithm = algorithm or Newton()
    runs = [run(algorithm, objective, default_start(objective), settings)]
    if isinstance(algorithm, Newton):
        starts = _rivals(objective.problem, runs[0].point)
        if _correlation_ran_off(objective.problem, runs[0].point):
            starts.append(_with_correlation_held(objective))
        runs += [
            run(algorithm, objective, start, replace(settings, progress=False)) for start in starts
        ]
    return _best(runs)


def _distinct_modes(objective: Objective, runs: list[Run]) -> list[tuple[float, int, Point]]:
    """Maxima of one height count as one if the objective does not dip on the way between them."""
    modes: list[tuple[float, int, Point]] = []
    for found in runs:
        if not found.converged:
            continue
        for k, (value, count, point) in enumerate(modes):
            level = abs(value - found.history[-1]) < 2 * _SAME_MODE
            if (
                level
                and objective.value(_midway(objective.problem, point, found.point))
                > value - 10 * _SAME_MODE
            ):
                modes[k] = value, count + 1, point
                break
        else:
            modes.append((found.history[-1], 1, found.point))
    return modes


def _midway(problem: Problem, one: Point, other: Point) -> Point:
    scales = tuple(
        Scale.of(np.hstack([a.factor, b.factor]) / np.sqrt(2), term.blocks)
        for a, b, term in zip(one.scales, other.scales, problem.terms, strict=True)
    )
    return Point(
        (one.beta + other.beta) / 2,
        scales,
        (one.errors + other.errors) / 2,
        (one.shape + other.shape) / 2,
    )


def maximise(
    algorithm: Algorithm, objective: Objective, start: Point | None, settings: Settings
) -> Run:
    """The best of `n_starts` searches. One that converged beats any that did not."""
    if start is not None and not np.isfinite(objective.value(start)):
        raise ModelError(
            "The likelihood cannot be computed at the starting values. Give others with start=."
        )
    runs = (
        search(objective, settings, algorithm)
        if start is None
        else [run(algorithm, objective, start, settings)]
    )
    if settings.n_starts > 1:
        first = start or default_start(objective)
        rng, quiet = np.random.default_rng(settings.seed), replace(settings, progress=False)
        for _ in tracked(
            range(settings.n_starts - 1), settings.progress, "restarts", settings.n_starts - 1
        ):
            runs.append(
                run(algorithm, objective, scattered_start(objective.problem, first, rng), quiet)
            )
    runs = _best(runs)
    return replace(runs[0], modes=_distinct_modes(objective, runs))
