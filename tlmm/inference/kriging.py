"""New errors given the observed ones: each is K e plus an innovation of its own."""

import numpy as np
from scipy import sparse

from tlmm.covariance.errors import Occasions
from tlmm.covariance.structure import memory_of
from tlmm.covariance.windows import screening_rows
from tlmm.inference.targets import Targets
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array

_BATCH = 4_000_000  # entries of the joint scale matrices held at once


def _place(occasions: Occasions) -> Array:
    """Complex numbers sort by their real part first: here by block, and then by time."""
    return occasions.block + 1j * occasions.time


def _windows(problem: Problem, new: Occasions) -> tuple[Array, Array]:
    """The range of the observed values that each new error depends on."""
    old = problem.occasions
    low = np.searchsorted(old.block, new.block)
    high = np.searchsorted(old.block, new.block, "right")
    starts, screens = screening_rows(problem.errors, old)
    if not screens.any():
        return low, high
    # In a Markov process, the nearest screening run of rows on each side hides all beyond it.
    last_rows = np.flatnonzero(screens)
    first_rows = last_rows - (memory_of(problem.errors.correlation) or 1) + 1
    rows, here, count = _place(old)[starts], _place(new), problem.n_values
    run_starts = np.append(0, starts[first_rows])
    run_stops = np.append(np.append(starts, count)[last_rows + 1], count)
    low = np.maximum(low, run_starts[np.searchsorted(rows[last_rows], here)])
    high = np.minimum(high, run_stops[np.searchsorted(rows[first_rows], here, "right")])
    return low, high


def kriging(
    problem: Problem, theta: Array, targets: Targets, replicates: bool
) -> tuple[sparse.csr_array, Array]:
    """K = R_new,old R_old^-1, and the innovations' scale.

    With `replicates`, a row at an observed time has a fresh error.
    """
    old, new = problem.occasions, targets.occasions
    low, high = _windows(problem, new)
    if replicates:
        high = np.where(np.isin(_place(new), _place(old)), low, high)
    scale = np.empty(len(low))
    rows, columns, values = [], [], []
    for length in np.unique(high - low):
        alike = np.flatnonzero(high - low == length)
        n_batches = min(len(alike), 1 + len(alike) * length**2 // _BATCH)
        for chosen in np.array_split(alike, n_batches):
            index = low[chosen, None] + np.arange(length)
            sets = old.take(index).joined(new.take(chosen[:, None]))
            joint = problem.errors.matrices(theta, sets)
            weights = np.linalg.solve(joint[:, :-1, :-1], joint[:, :-1, -1:])[:, :, 0]
            scale[chosen] = joint[:, -1, -1] - (weights * joint[:, -1, :-1]).sum(axis=1)
            rows.append(np.repeat(chosen, length))
            columns.append(index.ravel())
            values.append((weights / targets.root_weight[chosen, None]).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sparse.csr_array((np.concatenate(values), places), shape=(len(low), problem.n_values))
    return matrix, np.maximum(scale, 0) / targets.root_weight**2
