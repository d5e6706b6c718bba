"""A score test that the errors' scale follows some columns, which wild rows cannot trip.

The score is that of a t with four degrees of freedom, e^2 / (4 + e^2) for a studentised residual
e, and so is bounded. It is regressed on the columns, and studentised as by Koenker (1981). The
rows of one level of a grouping factor may share a weight or a wild row. So a term is judged, as in
a split plot, against the variation between those levels too, and the largest p-value counts.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping

_NU = 4
_UPPER_QUARTILE = 1.15  # of the size of a standard normal variable
_LEAST_ROOM = 0.05  # one less the leverage


class SpreadTest(NamedTuple):
    """`ratio` is about the largest root of the scale over the smallest."""

    pvalue: float
    ratio: float


class SpreadScores:
    def __init__(self, estimate: Estimate) -> None:
        problem = estimate.problem
        residuals = estimate.residuals + estimate.posterior.beyond_limits()
        room = 1 - estimate.linearised.leverages
        sizes = np.abs(estimate.linearised.whitening.apply(residuals))
        sizes /= np.sqrt(np.maximum(room, _LEAST_ROOM))
        says_something = room > _LEAST_ROOM
        self._scores = np.zeros(problem.n_values)
        self._slope = 1.0
        if sizes[says_something].any():
            unit = np.quantile(sizes[says_something], 0.75) / _UPPER_QUARTILE + 1e-12 * sizes.max()
            scores = sizes**2 / (sizes**2 + _NU * unit**2)
            self._slope = float(np.mean(2 * scores * (1 - scores), where=says_something))
            self._scores = (scores - scores[says_something].mean()) * says_something
        self._n_values = int(says_something.sum())
        self._groupings = [term.grouping for term in problem.terms if term.grouping is not None]
        if not self._groupings and 1 < problem.n_subjects < problem.n_values:
            self._groupings.append(problem.subjects)

    def _between(self, grouping: Grouping, columns: Array, left: Array) -> tuple[float, float]:
        """The mean square that suits the columns, and its degrees of freedom (Satterthwaite's)."""
        sizes = np.bincount(grouping.codes)
        n_between = float((grouping.sum(columns) ** 2 / sizes).sum())
        between = float((grouping.sum(left) ** 2 / sizes).sum())
        df = np.array([grouping.count - 1, self._n_values - grouping.count], float)
        df -= [n_between, len(columns) - n_between]
        if df.min() < 1:
            return 0.0, np.inf
        parts = np.array([between, left @ left - between]) / df
        parts *= np.array([n_between, len(columns) - n_between]) / len(columns)
        return parts.sum(), parts.sum() ** 2 / (parts**2 / df).sum()

    def test(self, columns: Array) -> SpreadTest:
        """`columns` are orthonormal, and sum to zero."""
        coefficients = columns @ self._scores
        fitted = coefficients @ columns
        left = self._scores - fitted
        df = self._n_values - 1 - len(columns)
        if df < 1 or not left.any():
            return SpreadTest(1.0, 1.0)
        errors = [(float(left @ left) / df, float(df))]
        errors += [self._between(grouping, columns, left) for grouping in self._groupings]
        mean_square = coefficients @ coefficients / len(columns)
        pvalues = [special.fdtrc(len(columns), df, mean_square / one) for one, df in errors if one]
        return SpreadTest(float(max(pvalues)), float(np.exp(np.ptp(fitted) / self._slope)))
