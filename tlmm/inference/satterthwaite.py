"""Satterthwaite's degrees of freedom, from the observed information as in lmerTest."""

import numpy as np

from tlmm.inference.estimate import ExactEstimate
from tlmm.linalg.arrays import Array, invert_positive


class Satterthwaite:
    """Each line of `contrasts` is a combination of the standardised fixed effects."""

    def __init__(self, estimate: ExactEstimate) -> None:
        objective, (chart, inverse) = estimate.objective, estimate.observed
        which = np.flatnonzero(np.diag(inverse.matrix))
        self._covariance = invert_positive(objective.fixed_information(estimate.point))
        self._slopes = chart.differences(
            lambda step: objective.fixed_information(chart.move(step)),
            np.zeros(chart.size),
            which,
            length=3e-4,
        ).reshape(len(which), *self._covariance.shape)
        self._doubt = inverse.matrix[np.ix_(which, which)]
        # A sandwich is estimated from the subjects alone, however many rows each has.
        self._most = estimate.problem.n_subjects - 1 if estimate.cov_type == "sandwich" else np.inf

    def df(self, contrasts: Array) -> Array:
        pulled = contrasts @ self._covariance
        slopes = np.einsum("kni,ni->kn", pulled @ self._slopes, pulled)
        spread, variance = (
            np.einsum("kn,kn->n", slopes, self._doubt @ slopes),
            (pulled * contrasts).sum(axis=1),
        )
        return np.minimum(
            np.divide(2 * variance**2, spread, np.full(len(spread), np.inf), where=spread > 0),
            self._most,
        )

    def joint_df(self, contrasts: Array) -> float:
        """The denominator's, for a joint test: match the mean of a sum of independent squared t's."""
        df = self.df(
            np.linalg.svd(contrasts @ np.linalg.cholesky(self._covariance), full_matrices=False)[
                0
            ].T
            @ contrasts
        )
        if df.min() <= 2:
            return float(df.min())
        with np.errstate(divide="ignore"):
            return float(2 + 1 / np.mean(1 / (df - 2)))
