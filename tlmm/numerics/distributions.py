"""Reference distributions of tests: the t, the F, and mixtures of chi-squares."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from tlmm.linalg.arrays import Array


def t_quantile(df: Array | float, probability: Array | float) -> Array:
    """The quantile of Student's t, whose degrees of freedom may be infinite."""
    finite = special.stdtrit(np.minimum(df, 1e12), probability)
    return np.where(np.isinf(df), special.ndtri(probability), finite)


def two_sided(statistic: Array, df: Array) -> Array:
    size = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(size), special.stdtr(np.minimum(df, 1e12), size))


@dataclass(frozen=True)
class FReference:
    """A Wald F times `scale` is referred to the F law with `df` in the denominator."""

    df: float
    scale: float = 1.0

    @property
    def exists(self) -> bool:
        """Matching moments to too few data may give no law at all."""
        return self.df > 0 and 0 < self.scale < np.inf


def mixture_weights(df: int, boundaries: int, joint: bool) -> dict[int, float]:
    """The weight of each chi-square, by its degrees of freedom.

    It is exact for one boundary. Separate boundaries are treated as independent. Where several are
    `joint`, in one scale matrix, the mixture for one boundary bounds the p-value and is used.
    """
    count = min(1 if joint else boundaries, boundaries, df)
    return {df - k: comb(count, k) / 2**count for k in reversed(range(count + 1))}


def mixture_tail(statistic: float, weights: dict[int, float]) -> float:
    if statistic <= 0:
        return 1.0
    return float(
        sum(weight * special.chdtrc(df, statistic) for df, weight in weights.items() if df)
    )
