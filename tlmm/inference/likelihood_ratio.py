"""`lrt`: the likelihood-ratio test of nested fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    Seed,
    check_count,
    warn,
)
from tlmm.inference.bootstrap import SAME_STATISTIC, simulated_pvalue
from tlmm.inference.comparable import (
    aligned,
    is_auto_reml,
    is_pseudo,
    like_criteria,
    warn_of_pseudo_likelihood,
    warn_unconverged,
)
from tlmm.inference.nesting import Nesting, nesting
from tlmm.inference.same_data import check_comparable, check_same_data, has_same_mean
from tlmm.inference.spans import design_effect, likelihood_ratio
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import mixture_tail, mixture_weights

if TYPE_CHECKING:
    from tlmm.results import Results

_NOTABLE_DESIGN_EFFECT = 1.2  # at which a test of 5% rejects 7%


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """`method` says where `pvalue` comes from. `pvalue_chi2` is from the plain chi-square."""

    statistic: float
    df: int
    pvalue: float
    pvalue_chi2: float
    method: str

    def __repr__(self) -> str:
        if not self.df:
            return f"Likelihood ratio: {self.statistic:.2f} on 0 df, so there is no test."
        result = f"{self.statistic:.2f} on {self.df} df, p = {self.pvalue:.2g}"
        return f"Likelihood-ratio test: {result}, from {self.method}."


def _mixture_name(weights: Mapping[int, float], relation: Nesting) -> str:
    name = " + ".join(f"{weight:g} chi-square({df})" for df, weight in weights.items())
    name += f", a mixture for the boundary of {', '.join(relation.boundaries)}"
    if relation.lost:
        lost = ", ".join(relation.lost)
        return f"{name} (approximate, as {lost} has no meaning there: prefer bootstrap=1000)"
    if relation.joint:
        return f"{name} (conservative)"
    if len(relation.boundaries) > 1:
        return f"{name} (approximate)"
    return name


def _bound_remark(smaller: Results, larger: Results) -> str:
    if smaller.llf_is_bound and larger.llf_is_bound:
        return "; both log-likelihoods are variational lower bounds"
    if larger.llf_is_bound:
        return "; the larger's log-likelihood is a variational lower bound (conservative)"
    if smaller.llf_is_bound:
        return "; the smaller's log-likelihood is a variational lower bound (anti-conservative)"
    return ""


def _warn_that_larger_is_lower(smaller: Results, larger: Results) -> None:
    if larger.llf_is_bound and not smaller.llf_is_bound:
        warn(
            "The larger fit's log-likelihood is a lower bound, and lies below the smaller's exact "
            "one. What the larger model gains is less than the bound's gap, and is taken as zero."
        )
    else:
        warn(
            "The larger fit is lower, so it missed its maximum. Fit it with start= the smaller.",
            ConvergenceWarning,
        )


def _for_a_test(
    smaller: Results, larger: Results, is_of_mean: bool
) -> tuple[Results, Results, list[str]]:
    """The fits with the same choices and the criterion that suits the test, and what was done."""
    fits = like_criteria([smaller, larger])
    check_comparable(fits[0], fits[1])
    own, family = smaller._fit.chosen.family, larger._fit.chosen.family
    changes, remarks = {}, []
    if own is not None and family is not None and own != family:
        changes["family"] = family
        remarks.append(f"the smaller model was refitted with the larger's {type(family).__name__}")
    by_ml = is_of_mean or not (smaller.reml and larger.reml)
    (smaller, larger), of_choices = aligned(fits, [changes, {}], by_ml)
    remarks += of_choices
    if is_auto_reml(larger):
        remarks.append("from the restricted likelihoods, as the fixed effects agree")
    return smaller, larger, remarks


def _design_effect(smaller: Results, larger: Results, positions: Array) -> float:
    """What Rao and Scott divide a test of fixed effects by, if robust standard errors show it."""
    small, large = smaller._fit, larger._fit
    if large.n_fixed <= small.n_fixed or not (large.converged and large.estimate.method.is_robust):
        return 1.0
    effect = design_effect(small.problem, large.estimate, positions)
    return effect if effect > _NOTABLE_DESIGN_EFFECT else 1.0


def lrt(
    smaller: Results,
    larger: Results,
    bootstrap: int = 0,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> LikelihoodRatioTest:
    """The likelihood-ratio test of a model against one that contains it.

    Where the smaller model puts nu at infinity or a scale at zero, `pvalue` is from a mixture of
    chi-squares. Zero skewness is not a regular point, so the test of `SkewT` against a symmetric
    family is always by the parametric bootstrap. By default it stops after 199 data sets, or as
    soon as ten have a statistic as large (Besag and Clifford, 1991).

    Fits by the default criterion are tested by REML if their fixed effects agree, and are
    otherwise refitted by ML. Both get any family and terms of `variance` that tlmm chose for
    either. A test of fixed effects is divided by their design effect where the robust standard
    errors show one. `method` says what was done.

    Parameters
    ----------
    bootstrap : int
        Take `pvalue` from this many data sets simulated from the smaller fit.
    seed, n_jobs, progress
        For the bootstrap.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> formula = "distance ~ age*Sex + (age | Subject)"
    >>> test = tlmm.lrt(tlmm.fit(formula, data, tlmm.Normal()), tlmm.fit(formula, data))
    >>> round(test.statistic, 2), test.df
    (3.48, 1)
    """
    check_count("bootstrap", bootstrap, least=0)
    positions = check_same_data(smaller, larger)
    is_of_mean = not has_same_mean(smaller, larger, positions)
    is_ml_by_default = is_of_mean and (is_auto_reml(smaller) or is_auto_reml(larger))
    smaller, larger, remarks = _for_a_test(smaller, larger, is_of_mean)
    df = larger.n_params - smaller.n_params
    if df < 0:
        raise ModelError(
            f"The first fit has {smaller.n_params} parameters and the second {larger.n_params}. "
            "Give the smaller first."
        )
    warn_unconverged({"The smaller fit": smaller, "The larger fit": larger})
    statistic = likelihood_ratio(smaller._fit.estimate, larger._fit.estimate)
    relation = nesting(smaller, larger, positions)
    if df == 0:
        warn(
            "The fits have the same number of parameters, so there is no p-value. Use "
            "tlmm.compare() for their AIC."
        )
        return LikelihoodRatioTest(statistic, 0, np.nan, np.nan, "none: zero degrees of freedom")
    if relation.unconfirmed:
        warn(
            f"The fits may not be nested: check their {' and '.join(relation.unconfirmed)}. "
            "The p-value holds only if they are."
        )
    elif statistic < -1e-3 - 8 * np.hypot(smaller.llf_error, larger.llf_error):
        _warn_that_larger_is_lower(smaller, larger)
    if statistic <= SAME_STATISTIC:
        statistic = 0.0

    is_of_skewness = larger._fit.problem.n_skews and not smaller._fit.problem.n_skews
    is_simulated = bootstrap or is_of_skewness
    if is_simulated:
        fits = smaller._fit.estimate, larger._fit.estimate, positions
        pvalue, method = simulated_pvalue(statistic, *fits, bootstrap, seed, n_jobs, progress)
    else:
        weights = mixture_weights(df, len(relation.boundaries), relation.joint)
        effect = _design_effect(smaller, larger, positions)
        pvalue = mixture_tail(statistic / effect, weights)
        method = _mixture_name(weights, relation) if relation.boundaries else f"chi-square({df})"
        if effect > 1:
            method += f", after division by the robust design effect of {effect:.2f}"
    if is_ml_by_default and not is_simulated and larger._fit.has_many_effects:
        warn(
            f"With {larger._fit.n_fixed} fixed effects in {larger.nobs} values, this p-value is "
            "too small. Use the F test of anova() or wald_test()."
        )
    method += "".join(f"; {remark}" for remark in remarks) + _bound_remark(smaller, larger)
    if is_pseudo(smaller) or is_pseudo(larger):
        method += "; from a pseudo-likelihood"
        if not is_simulated:
            warn_of_pseudo_likelihood()
    return LikelihoodRatioTest(statistic, df, pvalue, mixture_tail(statistic, {df: 1.0}), method)
