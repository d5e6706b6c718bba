"""Other values of the fixed effects that fit about as well, but far outside the Wald interval.

If a level has one good row and one wild, the likelihood has a maximum at each, and the curvature at
one knows nothing of the other. So each discounted row or subject that could outweigh the rest is
tried in turn: the fixed effects move to fit it, and climb from there. The point that they reach is
a rival if it lies within the likelihood interval, or if it only trades one outlier for another.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tlmm.likelihood.point import Point
from tlmm.likelihood.protocol import Likelihood, Posterior
from tlmm.linalg.arrays import Array
from tlmm.standard_errors.linearised import Linearised

_AS_GOOD = 1.92  # a fall in the log-likelihood that stays within its 95% interval
_HOPELESS = 12  # a fall that no trade of outliers explains
_FAR = 4  # standard errors
_STEPS = 4


def _climbed(likelihood: Likelihood, start: Point, root: Array, least: float) -> Point | None:
    """By reweighted least squares, for as long as the log-likelihood may reach `least`."""
    point = start
    for _ in range(_STEPS):
        value = likelihood.value(point)
        score = np.linalg.solve(root, likelihood.problem.X @ likelihood.mean_scores(point))
        if not value + 2 * score @ score > least:
            return None
        if score @ score < 0.1:
            break
        point = point.but(beta=point.beta + np.linalg.solve(root.T, score))
    return point if likelihood.value(point) > least else None


def _discounting(posterior: Posterior) -> float:
    """Minus the sum of the logs of the weights."""
    weights = posterior.row_weights()
    return -float(np.log(posterior.subject_weights() if weights is None else weights).sum())


def rivals(
    likelihood: Likelihood, point: Point, posterior: Posterior, linearised: Linearised
) -> list[Array]:
    """The change in the fixed effects that leads to each."""
    root, (moves, weights) = linearised.root, linearised.moves_to_outliers()
    is_far = np.linalg.norm(moves, axis=0) > _FAR
    if not is_far.any():
        return []
    top, discounting = likelihood.value(point), _discounting(posterior)
    found: list[Array] = []
    for move, weight in zip(moves.T[is_far], weights[is_far], strict=True):
        start = replace(point, beta=point.beta + np.linalg.solve(root.T, move), hints={})
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            reached = _climbed(likelihood, start, root, top - _HOPELESS)
            if reached is None:
                continue
            change = reached.beta - point.beta
            if min(np.linalg.norm(root.T @ (change - known)) for known in (0, *found)) < _FAR:
                continue
            is_trade = (
                _discounting(likelihood.posterior(reached)) < discounting - np.log(weight) / 3
            )
            if is_trade or likelihood.value(reached) > top - _AS_GOOD:
                found.append(change)
    return found
