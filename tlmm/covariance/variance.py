"""The variance function: how the errors' scale differs from row to row."""

from dataclasses import dataclass

import numpy as np

from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class VarianceFunction:
    """A multiplier of the error scale for each level: exp(theta[k - 1]), and 1 for level 0.

    This is nlme's varIdent, on the scale of variances. A level is a set of rows that share a
    multiplier, and the log of the multiplier is linear in `theta`.
    """

    n_levels: int = 1

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_levels - 1

    def multipliers(self, theta: Array) -> Array:
        """Each level's multiplier."""
        return np.exp(np.concatenate([[0.0], theta]))

    def unconstrain(self, multipliers: Array) -> Array:
        """The inverse of `multipliers`."""
        return np.log(multipliers[1:])

    def log_slopes(self, levels: Array) -> Array:
        """The derivative in theta of these levels' log multipliers: (parameters, *levels.shape)."""
        return np.equal.outer(np.arange(1, self.n_levels), levels)

    def smallest_log(self, theta: Array) -> float:
        """The log of the smallest multiplier."""
        return min([0.0, *theta.tolist()])
