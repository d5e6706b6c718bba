"""Adjusts p-values and intervals for multiple comparisons."""

import numpy as np

from tlmm.linalg.arrays import Array
from tlmm.numerics import studentized_range
from tlmm.numerics.distributions import t_quantile
from tlmm.numerics.largest_t import LargestT


def holm(pvalues: Array) -> Array:
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.minimum(
        np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1)), 1
    )
    return adjusted


def benjamini_hochberg(pvalues: Array) -> Array:
    """The least false discovery rate at which each is a discovery. NaN is no test."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    scaled = pvalues[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


def _tukey_critical(df: Array, means: int, alpha: float) -> Array:
    """Its ratio to the t quantile is smooth in 1/df, so some nodes serve for many pairs."""
    nodes = np.unique(1 / df[~np.isnan(df)])
    if not len(nodes):
        return df
    if len(nodes) > 100:
        nodes = np.linspace(nodes[0], nodes[-1], 100)
    with np.errstate(divide="ignore"):
        node_df = 1 / nodes
    quantile = studentized_range.upper_quantile(alpha, means, node_df) / np.sqrt(2)
    log_ratio = np.log(quantile / t_quantile(node_df, 1 - alpha / 2))
    return np.exp(np.interp(1 / df, nodes, log_ratio)) * t_quantile(df, 1 - alpha / 2)


def adjust_pairs(
    tests: dict[str, Array], method: str, means: int, alpha: float
) -> dict[str, Array]:
    """Adjust the tests of all pairs among means. Holm's method takes Bonferroni's intervals."""
    count, df = len(tests["pvalue"]), tests["df"]
    if method == "none" or count == 1:
        return tests
    if method == "tukey":
        pvalue = studentized_range.upper_tail(np.sqrt(2) * np.abs(tests["statistic"]), means, df)
        pvalue = np.clip(pvalue, tests["pvalue"], count * tests["pvalue"])
        critical = _tukey_critical(df, means, alpha)
    else:
        pvalue = (
            holm(tests["pvalue"]) if method == "holm" else np.minimum(tests["pvalue"] * count, 1)
        )
        critical = t_quantile(df, 1 - alpha / 2 / count)
    reach = critical * tests["se"]
    return tests | {
        "pvalue": pvalue,
        "lower": tests["estimate"] - reach,
        "upper": tests["estimate"] + reach,
    }


def dunnett(tests: dict[str, Array], correlation: Array, alpha: float) -> dict[str, Array]:
    """Simultaneous p-values and intervals. Each test keeps its own degrees of freedom."""
    known = np.isfinite(tests["statistic"])
    if known.sum() < 2:
        return tests
    se, df = tests["se"][known], tests["df"][known]
    law = LargestT(correlation[np.ix_(known, known)])
    pvalue = np.full(len(known), np.nan)
    pvalue[known] = law.upper_tail(np.abs(tests["statistic"][known]), df)
    reach = np.full(len(known), np.nan)
    reach[known] = law.critical(df, alpha) * se
    estimate = tests["estimate"]
    return tests | {"pvalue": pvalue, "lower": estimate - reach, "upper": estimate + reach}
