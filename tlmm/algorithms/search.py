"""Searches among starts: where a second maximum is a risk, and which run is the best."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tlmm.algorithms.algorithm import Algorithm, Mode, Run, Stalled
from tlmm.algorithms.driver import DEFAULTS, SAME_MODE, Settings, run
from tlmm.algorithms.edges import edge_starts
from tlmm.algorithms.newton import Newton, approach, climbed
from tlmm.algorithms.progress import tracked
from tlmm.algorithms.scan import scanned_starts
from tlmm.algorithms.starts import (
    mixture_starts,
    moment_start,
    rival_starts,
    scattered_start,
    skewed_starts,
)
from tlmm.covariance.structure import rival_starts_of
from tlmm.errors import ModelError
from tlmm.families.skew_t import HALF_NORMAL_VARIANCE
from tlmm.families.skewed_tails import SkewRowTails, SkewSubjectTails
from tlmm.families.tails import RowTails
from tlmm.likelihood.guard.bounds import is_heavier_than, is_on_spike
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import INDEPENDENT_ROWS, SKEWED_ROWS
from tlmm.linalg.arrays import Array

_STRONG = 20  # an error's scale over its innovation's, as with an AR(1) of 0.975
_SMALL = 3000  # values, up to which further searches cost little
_FEW_VALUES = 50  # up to which a t on each row can follow half of the rows, at a second maximum
_SHORT = 300  # values in a window, up to which factoring it costs little
_SEVERAL_ROWS = 4  # of a level, from which a t on each row gives its effect a single mode
_CLEAR = 50  # a gain from skewness, beyond which a large problem needs no further search
_MOST_FAILURES = 2  # of the first starts, after which the model is taken to have no maximum
_REGULAR = 100  # subjects over nu squared, from which the score for skewness leads to its maximum
_WITHIN_REACH = 2  # of a maximum: what freeing the family's parameters might make up
_PILOT = 1000  # the fewest subjects in the pilot fit of a large problem


def default_start(objective: Objective) -> Point:
    """Moments, or for many subjects the fit to a sample of them, which spares full-size steps."""
    problem = objective.problem
    fewest = _PILOT if problem.censored is None else _PILOT // 5  # censored subjects cost more
    if problem.n_subjects < 4 * fewest:
        return moment_start(problem)
    count = max(fewest, problem.n_subjects // 30)
    chosen = np.random.default_rng(0).choice(problem.n_subjects, count, replace=False)
    sample = problem.take(np.sort(chosen))
    start = moment_start(sample)
    with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
        pilot = approach(Objective(sample), start)
        if pilot is None:
            return start
        # A sample may miss a rare level, and its estimates for that level then run wild.
        is_tame = np.abs(pilot.errors - start.errors).max() < 8
        if is_tame and np.isfinite(objective.value(pilot)):
            return pilot
    return start


def _is_orthogonal_design(problem: Problem) -> bool:
    """Whether the random terms are balanced intercepts, with each fixed effect in one stratum.

    The normal likelihood then has a single maximum. So, in simulations, has that of a t on each
    row, if each level has several rows.
    """
    tails = problem.tails
    if tails.weights_subjects or (isinstance(tails, RowTails) and tails.has_t_effects):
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


def _rivals(problem: Problem, point: Point) -> list[Point]:
    """Further starts, where second maxima turn up.

    That is with few or very unequal subjects, with smooths, at a zero variance, and where the
    rows' tails are so heavy that the effects can follow one set of rows or another.
    """
    if not problem.terms or problem.n_values > _SMALL or _is_orthogonal_design(problem):
        return []
    sizes = problem.sizes
    unequal = sizes.max() > 3 * np.median(sizes)
    has_smooth = any(term.grouping is None for term in problem.terms)
    has_few_levels = min(term.n_levels for term in problem.terms) < 12
    singular = any(not scale.roots.all() for scale in point.scales)
    starts = []
    if unequal or singular or has_smooth or has_few_levels or 1 < len(sizes) < 12:
        starts += rival_starts(problem, point)
    wild_nu = 2 if problem.tails.is_skewed else 1
    wild_rows = isinstance(problem.tails, RowTails) and is_heavier_than(problem, point, wild_nu)
    if (unequal or wild_rows) and len(sizes) <= 100:
        rng = np.random.default_rng(12345)
        centre = moment_start(problem)
        starts += [scattered_start(problem, centre, rng) for _ in range(6)]
    return starts


def _structure_rivals(objective: Objective) -> list[Point]:
    """The starts that the structure asks for or, where searches are costly, the best two."""
    problem = objective.problem
    errors = problem.errors
    serials = rival_starts_of(errors.correlation, errors.axis)
    if not serials:
        return []
    centre = moment_start(problem)
    starts = []
    for serial in serials:
        theta = centre.errors.copy()
        theta[errors.serial_part] = serial
        starts.append(centre.but(errors=theta))
    if problem.n_values <= _SMALL and problem.depth <= _SHORT:
        return starts
    heights = np.array([_best_over_scale(objective, start) for start in starts])
    return [starts[k] for k in np.argsort(-heights)[:2]]


def _best_over_scale(objective: Objective, start: Point) -> float:
    """A rough profile: the stronger the correlation, the larger the error scale that suits it."""
    errors = objective.problem.errors
    rescaled = [start.but(errors=errors.rescaled(start.errors, by)) for by in (0.5, 1, 2, 4, 8)]
    return max(objective.value(point) for point in rescaled)


def _correlation_ran_off(problem: Problem, point: Point) -> bool:
    """Strongly correlated errors can stand in for a random intercept, at a false maximum."""
    if not problem.terms or not len(problem.errors.serial_start):
        return False
    if problem.n_values <= _SMALL:
        return problem.errors_are_singular(point.errors, _STRONG)
    return problem.errors_are_singular(point.errors)


def _with_some_held(objective: Objective, start: Point, held: Array, tol: float) -> Point:
    """Where the other parameters climb to, or `start` if they cannot."""
    with suppress(Stalled, np.linalg.LinAlgError), np.errstate(all="ignore"):
        return climbed(objective, start, tol, max_steps=60, moving=~held)
    return start


def _with_correlation_held(objective: Objective) -> Point:
    """A start at which the random effects have had the first chance to explain the data."""
    layout = objective.problem.layout
    held = np.zeros(layout.size, bool)
    held[layout.errors][objective.problem.errors.serial_part] = True
    return _with_some_held(objective, default_start(objective), held, 1e-3)


def _may_have_heavier_mode(problem: Problem, mode: Point) -> bool:
    """Skewed errors with one light tail may, and so may a t on each of a few rows.

    Most laws but the t have no slope at the normal, where a search can then come to rest.
    """
    tails = problem.tails
    if isinstance(tails, SkewRowTails) and np.count_nonzero(mode.shape[:2]) == 1:
        return True
    if not (tails.free & tails.reciprocals).any():
        return False
    if not tails.law.nu_names:
        return tails.is_normal_at(mode.shape)
    return isinstance(tails, RowTails) and problem.n_values <= _FEW_VALUES


def _with_heavier_tails(objective: Objective, mode: Point) -> list[Point]:
    """A start with heavier tails and smaller errors, if a second maximum may lie that way."""
    problem, tails = objective.problem, objective.problem.tails
    if not _may_have_heavier_mode(problem, mode):
        return []
    rise, multiplier = (0.25, 0.65) if problem.n_values > _FEW_VALUES else (0.6, 0.25)
    shape = tails.nearest(mode.shape + rise * (tails.free & tails.reciprocals))
    start = mode.but(errors=problem.errors.rescaled(mode.errors, multiplier), shape=shape)
    held = np.arange(problem.layout.size) >= problem.layout.shapes.start
    rough = objective.unrefined()
    fitted = _with_some_held(rough, start, held, 0.1)
    return [fitted] if rough.value(fitted) > objective.value(mode) - _WITHIN_REACH else []


def _best_first(runs: list[Run]) -> list[Run]:
    """A run that converged beats any that did not. Of two that tie, the earlier is first."""
    return sorted(runs, key=lambda one: (one.converged, round(one.history[-1], 6)), reverse=True)


def _settled(objective: Objective, runs: list[Run]) -> list[Run]:
    """Best first, with the objective made accurate at the best, which may have had its own."""
    runs = _best_first(runs)
    if len(runs) > 1 and runs[0].converged:
        objective.refine(runs[0].point)
    return runs


def _off_the_spike(problem: Problem, first: Run, others: list[Run]) -> list[Run]:
    """The other runs, less those that left a regular maximum for the likelihood's spike."""
    if not first.converged:
        return others
    return [one for one in others if not is_on_spike(problem, one.point, first.point)]


def _rescanned(runs: list[Run], objective: Objective, settings: Settings) -> list[Run]:
    """With runs from the peaks of a scan about the best, for as long as that finds a better."""
    while True:
        best = runs[0]
        known = best if best.converged else None
        starts = scanned_starts(objective, best.point)
        found = [run(Newton(), objective, start, settings, known) for start in starts]
        runs = _best_first([*runs, *(one for one in found if one is not best)])
        if runs[0].history[-1] < best.history[-1] + SAME_MODE:
            return runs


def _skewed_search(
    objective: Objective, settings: Settings, algorithm: Algorithm, symmetric: Point
) -> list[Run]:
    """The likelihood can be stationary at no skewness, and have a maximum on each side of that."""
    symmetric = symmetric.but(skew=np.zeros(objective.problem.n_skews))
    is_small = objective.problem.n_values <= _SMALL
    if not is_small and objective.problem.n_subjects * symmetric.shape[0] ** 2 > _REGULAR:
        found = run(algorithm, objective, symmetric, settings)
        if found.converged and found.point.scales[-1].roots.all():
            return [found]
    height = objective.value(symmetric)
    starts = skewed_starts(objective.problem, symmetric, extreme=False)
    starts.sort(key=objective.value, reverse=True)
    if is_small:
        starts += skewed_starts(objective.problem, symmetric, extreme=True)
    runs: list[Run] = []
    for start in starts:
        known = runs[0] if runs and runs[0].converged else None
        if known and not is_small and known.history[-1] > height + _CLEAR:
            break
        if not known and len(runs) == _MOST_FAILURES:
            break
        found = run(algorithm, objective, start, settings, known)
        if found is not known:
            runs = _best_first([*runs, found])
        elif not is_small:
            break
    if is_small:
        edges = edge_starts(objective, symmetric, runs[0].history[-1])
        runs = _best_first([*runs, *(run(algorithm, objective, one, settings) for one in edges)])
    if not runs[0].converged or runs[0].history[-1] < height:
        runs = _best_first([*runs, run(algorithm, objective, symmetric, settings)])
    return runs


def _first_runs(objective: Objective, settings: Settings, algorithm: Algorithm) -> list[Run]:
    """From the default start or, for skewed effects, from the symmetric fit. Best first."""
    problem = objective.problem
    if not isinstance(problem.tails, SkewSubjectTails):
        return [run(algorithm, objective, default_start(objective), settings)]
    symmetric = objective.on(problem.but(tails=problem.tails.symmetric))
    unskewed = tuple(start.unskewed(HALF_NORMAL_VARIANCE) for start in settings.further_starts)
    best = search(symmetric, Settings(tol=1e-3, further_starts=unskewed))[0]
    return _skewed_search(objective, settings, algorithm, best.point)


def _further_starts(objective: Objective, settings: Settings, first: Point) -> list[Point]:
    problem = objective.problem
    starts = _rivals(problem, first)
    if problem.n_skews:  # the symmetric search has had the rest
        return starts
    starts += _structure_rivals(objective)
    for one in settings.further_starts:
        starts.append(one.but(shape=problem.tails.nearest(one.shape)))
        if not problem.tails.is_normal and problem.tails.is_normal_at(one.shape):
            starts.append(one.but(shape=problem.tails.values))  # or far-out rows draw it back
    if problem.n_values <= _SMALL:
        starts += mixture_starts(problem, first) + _with_heavier_tails(objective, first)
    if _correlation_ran_off(problem, first):
        starts.append(_with_correlation_held(objective))
    return starts


def search(
    objective: Objective, settings: Settings = DEFAULTS, algorithm: Algorithm | None = None
) -> list[Run]:
    """Runs from the default start and, where a second maximum is a risk, others. Best first."""
    algorithm = algorithm or Newton()
    runs = _first_runs(objective, settings, algorithm)
    if not isinstance(algorithm, Newton):
        return runs
    first, quiet = runs[0], replace(settings, progress=False)
    known = first if first.converged else None
    starts = _further_starts(objective, settings, first.point)
    others = [run(algorithm, objective.unrefined(), start, quiet, known) for start in starts]
    runs += _off_the_spike(objective.problem, first, others)
    return _rescanned(_settled(objective, runs), objective, quiet)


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


def _ended_on(mode: Mode, finished: Run, objective: Objective) -> bool:
    """Maxima of one height count as one if the objective does not dip on the way between them."""
    if abs(mode.value - finished.history[-1]) >= 2 * SAME_MODE:
        return False
    between = _midway(objective.problem, mode.point, finished.point)
    return objective.value(between) > mode.value - 10 * SAME_MODE


def _distinct_modes(objective: Objective, runs: list[Run]) -> list[Mode]:
    modes: list[Mode] = []
    for finished in runs:
        if not finished.converged:
            continue
        for k, mode in enumerate(modes):
            if _ended_on(mode, finished, objective):
                modes[k] = mode._replace(n_starts=mode.n_starts + 1)
                break
        else:
            modes.append(Mode(finished.history[-1], 1, finished.point))
    return modes


def maximise(
    algorithm: Algorithm, objective: Objective, start: Point | None, settings: Settings
) -> Run:
    """The best of `n_starts` searches, with the distinct maxima that they reached."""
    if hasattr(algorithm, "maximise"):
        return algorithm.maximise(objective, start, settings)
    if settings.tol and objective.problem.support in (INDEPENDENT_ROWS, SKEWED_ROWS):
        # A looser tol is one that was meant for Monte Carlo ECM, in standard errors.
        settings = replace(settings, tol=min(settings.tol, 1e-4))
    if start is None:
        runs = search(objective, settings, algorithm)
    elif not np.isfinite(objective.value(start)):
        raise ModelError(
            "The likelihood cannot be computed at the starting values. Give others with start=."
        )
    elif len(start.skew) and not start.skew.any():
        runs = _skewed_search(objective, settings, algorithm, start)
    else:
        runs = [run(algorithm, objective, start, settings)]
    restarts = settings.n_starts - 1
    if restarts > 0:
        centre = start or default_start(objective)
        rng = np.random.default_rng(settings.seed)
        quiet = replace(settings, progress=False)
        for _ in tracked(range(restarts), settings.progress, "restarts", restarts):
            restart = scattered_start(objective.problem, centre, rng)
            found = run(algorithm, objective.unrefined(), restart, quiet)
            runs += _off_the_spike(objective.problem, runs[0], [found])
    runs = _settled(objective, runs)
    return replace(runs[0], modes=_distinct_modes(objective, runs))
