"""The null law of the likelihood ratio for skewed effects, which is not quite a chi-square.

At zero skewness the skew-normal has no score, and the ratio is the largest, over all directions of
the effects, of a squared third moment. With q effects, Hotelling's tube formula makes its tail
3^((q - 1) / 2) times that of a chi-square on q degrees of freedom. A finite nu gives a score, and
the 3 falls to 1 as that score's information, m / nu^2 for m subjects, grows. In small samples the
ratio is also too large by a factor, as in Bartlett's correction.

The constants were fitted to simulations with 30 to 500 subjects, one to three effects, and nu of
4, 15 and infinity. benchmarks/skewness.py checks them on other data.
"""

import numpy as np

from tlmm.likelihood.problem import Problem
from tlmm.numerics.distributions import mixture_tail


def pvalue(
    statistic: float, weights: dict[int, float], larger: Problem, inverse_nu: float
) -> float:
    """`weights` are those of the chi-squares that would hold in a regular model."""
    m, q = larger.n_subjects, larger.n_skews
    inflation = 1 + 14 / (m + 50 * (q - 1)) * q / max(weights)
    directions = (1 + 2 / (1 + m * inverse_nu**2 / 2)) ** ((q - 1) / 2)
    regular = mixture_tail(statistic / inflation, weights)
    return 1.0 if regular >= 1 else float(-np.expm1(directions * np.log1p(-regular)))
