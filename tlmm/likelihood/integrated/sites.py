"""Finds the sites of the best normal approximation, by accelerated natural-gradient steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlmm.likelihood.integrated.approximation import Approximation, parts_of
from tlmm.likelihood.integrated.row_model import RowModel
from tlmm.likelihood.whitened import make_solver
from tlmm.linalg.arrays import Array

_REWEIGHTINGS = 3
_SHORTEST = 5e-4  # of a plain step. A subject that no longer one helps is at its top
_OVERHEAD = 1500  # of a step, as the number of rows that cost as much
_MEMORY = 4  # earlier steps that the next one learns from


def first_sites(model: RowModel) -> Array:
    """Positive weights from a few steps of reweighted least squares, which outliers cannot drag."""
    problem, density = model.problem, model.density
    scale = 1 + sum((term.flat() ** 2).sum(axis=0) for term in model.terms)
    weights = density.weights(model.marginal / np.sqrt(scale))
    for _ in range(_REWEIGHTINGS if model.terms and not density.is_normal else 0):
        solver = make_solver(problem, model.terms, weights)
        means = [mean[0] for mean in solver.solve((weights * model.marginal)[None])]
        weights = density.weights(model.residuals(means))
    sites = np.zeros((2, parts_of(model)[-1].positions.stop))
    sites[0] = 1
    sites[0, : problem.n_values] = weights
    return sites


def attempt(model: RowModel, sites: Array, n_nodes: int) -> Approximation | None:
    """None if the sites make no proper law in a design that is solved as a whole."""
    try:
        with np.errstate(invalid="ignore"):
            return Approximation(model, sites, n_nodes)
    except np.linalg.LinAlgError:
        return None


def _bounds(approximation: Approximation | None, count: int) -> Array:
    if approximation is None:
        return np.full(count, -np.inf)
    return np.nan_to_num(approximation.bounds, nan=-np.inf, neginf=-np.inf)


def _better_of(one: Approximation, other: Approximation | None, margin: float = 0) -> Approximation:
    """For each subject the sites with the higher bound. Within `margin`, they are `other`'s."""
    count = len(one.bounds)
    other_wins = _bounds(other, count) + margin >= _bounds(one, count)
    if other is None or not other_wins.any():
        return one
    if other_wins.all():
        return other
    sites = np.where(one.to_variables(other_wins), other.sites, one.sites)
    return Approximation(one.model, sites, one.n_nodes)


def starting_at(model: RowModel, sites: Array | None, n_nodes: int) -> Approximation:
    """From the sites of a nearby point, and afresh for any subject that they do not suit."""
    given = None if sites is None else attempt(model, sites, n_nodes)
    if given is not None and np.isfinite(given.bounds).all():
        return given
    return _better_of(Approximation(model, first_sites(model), n_nodes), given)


class _Record(NamedTuple):
    """What is remembered of an approximation."""

    sites: Array
    step: Array
    mismatch: Array
    bounds: Array

    @staticmethod
    def of(q: Approximation) -> "_Record":
        return _Record(q.sites, q.step, q.mismatch, q.bounds)

    def updated(self, q: Approximation, subjects: Array) -> "_Record":
        """With q's entries for these subjects."""
        if subjects.all():
            return _Record.of(q)
        variables = q.to_variables(subjects)
        chosen = (variables, variables, variables, subjects)
        return _Record(*map(np.where, chosen, _Record.of(q), self))


def _accelerated(q: Approximation, history: Sequence[_Record]) -> Array:
    """Anderson's (1965) step from the last record, for each subject.

    It mixes the sites that these records imply, so that their mixed mismatch is least.
    """
    *earlier, last = history
    if not earlier:
        return last.step
    changes = np.array([last.mismatch - past.mismatch for past in earlier])
    vectors = np.concatenate([changes, last.mismatch[None]])
    products = q.by_subject(np.einsum("ikn,jkn->ijn", changes, vectors)).transpose(2, 0, 1)
    gram, target = products[:, :, :-1], products[:, :, -1:]
    ridge = (1e-8 * np.einsum("mjj->mj", gram) + 1e-200)[:, None] * np.eye(len(earlier))
    shares = q.to_variables(np.linalg.solve(gram + ridge, target)[:, :, 0].T)
    step = last.step.copy()
    for share, past in zip(shares, earlier, strict=True):
        step -= share * (last.sites + last.step - past.sites - past.step)
    return step


def _are_few(q: Approximation, subjects: Array) -> bool:
    """Whether it pays to go on with these subjects alone."""
    problem = q.model.problem
    count = problem.sizes[subjects].sum()
    return not q.model.has_t_effects and 3 * count + _OVERHEAD < problem.n_values


def _improved_alone(
    q: Approximation, sites: Array, subjects: Array, tolerance: float, max_steps: int
) -> Approximation:
    """These subjects are improved as a problem of their own. The others keep their sites."""
    model = RowModel(q.model.problem.take(np.flatnonzero(subjects)), q.model.point)
    rows, sites = q.to_variables(subjects), sites.copy()
    start = Approximation(model, sites[:, rows], q.n_nodes)
    sites[:, rows] = improved(start, tolerance, max_steps).sites
    return Approximation(q.model, sites, q.n_nodes)


def improved(
    start: Approximation, tolerance: float, max_steps: int, reduction: float = 0.0
) -> Approximation:
    """Step until no subject's gain exceeds `tolerance`, or `reduction` times the first.

    A subject whose bound would fall stays where it is, and next tries a shorter plain step.
    """
    history = [_Record.of(start)]
    current: Approximation | None = start  # that of the last record, if it has been made
    lengths = np.ones(len(start.bounds))
    for done in range(max_steps):
        last = history[-1]
        gains = start.by_subject((last.mismatch**2).sum(axis=0)) / 2
        if not done:
            tolerance = max(tolerance, reduction * min(gains.max(), 1e3))
        lengths *= (gains > tolerance / 100) & (lengths > _SHORTEST)
        unfinished = (gains > tolerance) & (lengths > 0)
        if not unfinished.any():
            break
        if _are_few(start, unfinished):
            return _improved_alone(start, last.sites, unfinished, tolerance, max_steps - done)

        each = start.to_variables(lengths)
        step = np.where(each == 1, _accelerated(start, history), each * last.step)
        trial = attempt(start.model, last.sites + step, start.n_nodes)
        held = _bounds(trial, len(gains)) >= last.bounds - 1e-13 * np.abs(last.bounds) - 1e-11
        if trial is not None and held.any():
            history = [*history[-_MEMORY:], last.updated(trial, held)]
            current = trial if held.all() else None
        lengths = np.where(held, lengths > 0, np.where(lengths == 1, 0.6, lengths / 3))
    return current or Approximation(start.model, history[-1].sites, start.n_nodes)


def retried(q: Approximation, tolerance: float, max_steps: int, margin: float = 0) -> Approximation:
    """Sites that came from earlier points may have been led to a lower maximum than fresh ones."""
    fresh = improved(starting_at(q.model, None, q.n_nodes), tolerance, max_steps)
    return _better_of(fresh, q, margin)
