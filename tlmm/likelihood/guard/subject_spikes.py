"""How heavy the tails of a family that weights subjects may be, as the least nu of a t.

There are M subjects and p fixed effects. Three things go wrong below it.

- If the fixed effects can match some subjects exactly, k values in all, and m subjects are left,
  the likelihood has no upper bound for nu below k / m (Fernandez and Steel, 1999).
- A subject whose response never changes is matched with the help of its random intercept. With
  n - 1 values counted for each, that bound is k / m - 1.
- The subjects hold only about M nu / 2 of information on the log of the overall scale. REML's
  adjustment then makes that scale too large by the factor 1 + p / (M nu), and drives nu down.
"""

from typing import NamedTuple

import numpy as np

from tlmm.families.student import SMALLEST_NU
from tlmm.likelihood.guard.row_spikes import MARGIN
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import ranges, run_codes

_REML_MARGIN = 5  # which keeps the standard errors within a tenth of their right size
_SAMPLE = 1000  # subjects, enough to tell what share of them is tied


class Limit(NamedTuple):
    """Below `critical` a fit cannot be trusted. An estimate is kept at `least` or more."""

    least: float
    critical: float
    cause: str  # "matched", "tied" or "reml"


def _matched(problem: Problem) -> Limit:
    """Subjects are counted as if any could be matched together that can be matched alone."""
    n_fixed, sizes = len(problem.X), problem.sizes
    none = Limit(0, 0, "matched")
    if MARGIN * n_fixed <= SMALLEST_NU * (problem.n_subjects - n_fixed):
        return none
    can_be_matched = np.zeros(problem.n_subjects, bool)
    for size in np.unique(sizes[sizes <= n_fixed]):
        X = problem.X.T[problem.starts[sizes == size, None] + np.arange(size)]
        can_be_matched[sizes == size] = np.linalg.eigvalsh(X @ X.swapaxes(1, 2))[:, 0] > 1e-9
    if not can_be_matched.any():
        return none
    rank = np.linalg.matrix_rank(problem.X[:, problem.subjects.broadcast(can_be_matched)], 1e-6)
    n_matched = np.count_nonzero(np.sort(sizes[can_be_matched]).cumsum() <= rank)
    k = min(rank, n_matched * sizes[can_be_matched].max())
    critical = k / max(problem.n_subjects - n_matched, 1)
    return Limit(MARGIN * critical, critical, "matched")


def _tied(problem: Problem) -> Limit:
    step = problem.n_subjects // _SAMPLE + 1
    sizes = problem.sizes[::step]
    rows = ranges(problem.starts[::step], sizes) if step > 1 else slice(None)
    y = problem.response(rows)
    subject = run_codes(problem.subjects.codes[rows])
    is_change = (np.abs(np.diff(y)) > 1e-13 * np.abs(y).max()) & (np.diff(subject) == 0)
    is_tied = np.bincount(subject[1:], is_change, len(sizes)) == 0
    ratio = (sizes[is_tied] - 1).sum() / max(np.count_nonzero(~is_tied), 1)
    return Limit(MARGIN * ratio - 1, ratio - 1, "tied")


def limit(problem: Problem, reml: bool) -> Limit:
    """The strictest of the three."""
    limits = [_matched(problem)]
    if problem.censored is None and (problem.terms or len(problem.errors.serial_start)):
        limits.append(_tied(problem))
    if reml:
        per_subject = len(problem.X) / problem.n_subjects
        limits.append(Limit(_REML_MARGIN * per_subject, MARGIN * per_subject, "reml"))
    return max(limits)
