"""Whether the outliers of a family that weights subjects are really single rows.

Under any such family, the direction of a subject's n whitened residuals is uniform on the sphere,
whatever its distance d. If row j had its scale multiplied by s, the direction would instead have
the density s^(-1/2) (1 - B (1 - 1/s))^(-n/2) times as large, where B is that row's squared
studentised residual over d. The evidence is the log of the product of such ratios over the
subjects, with s chosen from d, the row unknown, and even odds that a subject has a wild row at all.
Each ratio has the mean 1 if the family is right, so chance rarely makes the product large.
"""

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.forms import subject_distances
from tlmm.likelihood.whitened import row_variances
from tlmm.linalg.arrays import Array

_MANY = 50  # subjects, from which the evidence must be stronger, as a real fault then gives plenty
_MOST_SUBJECTS = 300  # the furthest out, since a wild row makes its subject one of them
_MOST_VALUES = 20_000


def _log_ratios(state: Conditional, inflation: Array) -> Array:
    problem, subjects = state.problem, state.problem.subjects
    left = np.maximum(1 - row_variances(state.solver, state.terms, problem.n_values), 1e-12)
    share = state.response.residuals[0] ** 2 / left / subjects.broadcast(state.distance + 1e-300)
    shrunk = 1 - np.minimum(share, 1) * subjects.broadcast(1 - 1 / inflation)
    logs = -subjects.broadcast(problem.sizes) / 2 * np.log(np.maximum(shrunk, 1e-300))
    largest = np.maximum.reduceat(logs, problem.starts)
    mean = subjects.sum(np.exp(logs - subjects.broadcast(largest))) / problem.sizes
    return largest + np.log(mean) - np.log(inflation) / 2


def evidence(estimate: Estimate) -> float:
    """Subjects with one value, or with a censored one, have no say."""
    problem, sizes = estimate.problem, estimate.problem.sizes
    can_tell = sizes > 1
    if problem.censored is not None:
        can_tell &= problem.subjects.sum(np.abs(problem.censored)) == 0
    if not can_tell.any():
        return 0.0
    distance = subject_distances(estimate.likelihood, estimate.point)
    # The scale of the quieter subjects, which wild rows leave alone.
    step = problem.n_subjects // _MOST_SUBJECTS + 1
    sample = np.flatnonzero(can_tell)[::step]
    scale = np.quantile(distance[sample] / special.chdtri(sizes[sample], 0.7), 0.3) + 1e-300
    inflation = np.where(can_tell, np.maximum(distance / scale - sizes + 1, 1), 0)
    count = min(int(can_tell.sum()), _MOST_SUBJECTS)
    chosen = np.argpartition(-inflation, count - 1)[:count]
    chosen = np.sort(chosen[sizes[chosen].cumsum() - sizes[chosen] < _MOST_VALUES])
    state = Conditional(problem.take(chosen), estimate.point)
    return float((np.logaddexp(0, _log_ratios(state, inflation[chosen])) - np.log(2)).sum())


def are_clear(estimate: Estimate) -> bool:
    problem = estimate.problem
    odds = 3 if problem.n_subjects < _MANY else 20
    has_subjects = problem.tails.is_joint and problem.n_subjects > 1
    return has_subjects and evidence(estimate.symmetric) > np.log(odds)
