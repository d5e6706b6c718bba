"""Finds fixed effects that censoring leaves with no finite estimate.

That is a direction in which no observed row's mean changes and every censored row's moves beyond
its limit or stays, so that the likelihood rises for ever.
"""

import numpy as np

from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def endless_direction(problem: Problem) -> Array | None:
    """Such a direction of the standardised fixed effects, if there is one."""
    if problem.censored is None:
        return None
    is_censored = problem.censored != 0
    observed = problem.X[:, ~is_censored]
    values, vectors = np.linalg.eigh(observed @ observed.T)
    unseen = vectors[:, values < 1e-11 * problem.n_values]
    if not unseen.size:
        return None
    from scipy.optimize import linprog

    towards_limit = (unseen.T @ problem.X * problem.censored).T[is_censored]
    towards_limit = np.where(np.abs(towards_limit) < 1e-7, 0, towards_limit)
    slack = np.full(len(towards_limit), 1e-9)
    best = linprog(towards_limit.sum(axis=0), towards_limit, slack, bounds=(-1, 1))
    return unseen @ best.x if best.success and best.fun < -1e-4 else None
