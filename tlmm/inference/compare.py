"""`lrt` and `compare`. Fits are first made alike in what tlmm chose for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    Seed,
    TlmmError,
    check_count,
    held_back,
    warn,
)
from tlmm.families import ContaminatedNormal, Slash
from tlmm.families.named_families import AnyFamily, IndependentT, Normal, SkewT, StudentT
from tlmm.inference.bootstrap import SAME_STATISTIC, simulated_pvalue
from tlmm.inference.nesting import (
    Nesting,
    check_comparable,
    check_same_data,
    design_effect,
    has_same_mean,
    is_results,
    likelihood_ratio,
    nesting,
)
from tlmm.inference.response_scale import log_jacobian
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import mixture_tail, mixture_weights

if TYPE_CHECKING:
    from tlmm.results import Results

Changes = dict[str, Any]
_NOTABLE_DESIGN_EFFECT = 1.2  # at which a test of 5% rejects 7%


def is_auto_reml(fit: Results) -> bool:
    return fit.reml and not fit._fit.llf_is_restricted


def as_restricted(fit: Results) -> Results:
    """The same REML fit, with the restricted likelihood for its `llf`."""
    return type(fit)(fit.model, replace(fit._fit, named_reml=True), {**fit._options, "reml": True})


def _names_its_spread(fit: Results) -> bool:
    options = fit._fit.design.options
    has_named_terms = options.variance is not None and not fit._fit.chosen.spread
    return has_named_terms or options.variance_by is not None


def _common_spread(fits: Sequence[Results]) -> list[str]:
    """Every term that was chosen for some fit, unless the user is comparing spreads.

    A fit that names those terms and more is a test of the others, and the chosen ones then stay.
    """
    having_chosen = [fit._fit for fit in fits if fit._fit.chosen.spread]
    coefficients = {name for fit in having_chosen for name in fit.design.variance_names}
    for fit in filter(_names_its_spread, fits):
        if not coefficients < set(fit._fit.design.variance_names):
            return []
    return list(dict.fromkeys(term for fit in having_chosen for term in fit.chosen.spread))


def _refitted(fit: Results, changes: Changes) -> Results:
    if not changes:
        return fit
    with held_back():  # the comparison says if it did not converge
        return fit.update(**changes, algorithm="auto", df_method="auto")


def _with_spread(
    fits: Sequence[Results], changes: Sequence[Changes], terms: list[str]
) -> tuple[list[Results], list[str]]:
    variance = " + ".join(terms) or None
    differs = [
        not _names_its_spread(fit) and set(fit._fit.chosen.spread) != set(terms) for fit in fits
    ]
    aligned = [
        _refitted(fit, {**own, "variance": variance} if is_different else own)
        for fit, own, is_different in zip(fits, changes, differs, strict=True)
    ]
    if not any(differs):
        return aligned, []
    if variance is None:
        return aligned, ["the terms of variance= that tlmm chose were left out"]
    return aligned, [f"each model has variance={variance!r}, which tlmm chose"]


def aligned(
    fits: Sequence[Results], changes: Sequence[Changes], by_ml: bool
) -> tuple[list[Results], list[str]]:
    """The fits with one spread and their own further `changes`, and remarks on what was done.

    With `by_ml`, those that are by REML only as the default are refitted by ML.
    """
    needs_ml = [by_ml and is_auto_reml(fit) for fit in fits]
    pairs = zip(changes, needs_ml, strict=True)
    changes = [{**own, "reml": False} if is_needed else own for own, is_needed in pairs]
    terms = _common_spread(fits)
    try:
        refits, remarks = _with_spread(fits, changes, terms)
    except TlmmError:  # some fit lacks the column, or has those scales in its structure
        refits, remarks = _with_spread(fits, changes, [])
    return refits, ["REML fits were refitted by ML"] * any(needs_ml) + remarks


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


def named_fits(fits: Mapping[Any, Results] | Sequence[Results]) -> dict[Any, Results]:
    if is_results(fits):
        fits = [fits]
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = {f"Model {k}": fit for k, fit in enumerate(fits, 1)}
    if not named or not all(map(is_results, named.values())):
        raise ModelError("Give a list of fits, or a dict of fits by name.")
    return named


def _warn_unconverged(fits: Mapping[Any, Results]) -> None:
    for name, fit in fits.items():
        if not fit.converged:
            warn(
                f"{name} did not converge, so its likelihood is too low to compare.",
                ConvergenceWarning,
            )


def _is_pseudo(fit: Results) -> bool:
    return fit._fit.problem.fitted_covariates is not None


def _warn_of_pseudo_likelihood() -> None:
    warn(
        "With fitted() in variance=, llf is a pseudo-likelihood, so the chi-square and AIC are "
        "rough guides. Prefer Wald tests, or lrt(..., bootstrap=1000)."
    )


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


def _like_criteria(fits: Sequence[Results]) -> list[Results]:
    """Beside a fit with reml=True, one by the default has its restricted likelihood too."""
    if not any(fit._fit.llf_is_restricted for fit in fits):
        return list(fits)
    return [as_restricted(fit) if is_auto_reml(fit) else fit for fit in fits]


def _for_a_test(
    smaller: Results, larger: Results, is_of_mean: bool
) -> tuple[Results, Results, list[str]]:
    """The fits with the same choices and the criterion that suits the test, and what was done."""
    fits = _like_criteria([smaller, larger])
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
    _warn_unconverged({"The smaller fit": smaller, "The larger fit": larger})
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
    if _is_pseudo(smaller) or _is_pseudo(larger):
        method += "; from a pseudo-likelihood"
        if not is_simulated:
            _warn_of_pseudo_likelihood()
    return LikelihoodRatioTest(statistic, df, pvalue, mixture_tail(statistic, {df: 1.0}), method)


def _kind_of_likelihood(fit: Results) -> str:
    if _is_pseudo(fit):
        return "pseudo"
    if fit.llf_error:
        return "Monte Carlo"
    return "lower bound" if fit.llf_is_bound else "exact"


def _needs_its_kind_stated(fit: Results) -> bool:
    return _kind_of_likelihood(fit) != "exact" or bool(fit._fit.estimate.accuracy.description)


def _notes(named: Mapping[Any, Results], jacobians: Array, remarks: list[str]) -> list[str]:
    notes = [f"For this comparison, {remark}." for remark in remarks]
    if next(iter(named.values()))._fit.llf_is_restricted:
        notes.append("The likelihoods are restricted (REML).")
    if jacobians.any():
        notes.append("Likelihoods are of the response itself: each transform's Jacobian is added.")
    return notes


def compare(
    fits: Mapping[Any, Results] | Sequence[Results], *, scale: str = "model"
) -> pd.DataFrame:
    """A row for each fit: ``llf, n_params, aic, bic, bic_subjects`` and ``delta_aic``.

    Like `lrt`, it refuses fits whose likelihoods cannot be compared. If any fit is of
    `IndependentT`, the column `likelihood` says whether each `llf` is "exact", a "lower bound" or
    "Monte Carlo", and the last brings a column `llf_error`. It says "pseudo" for a fit with
    fitted() in `variance`.

    Every fit gets the terms of `variance` that tlmm chose for any. Beside a fit by ML, those by
    the default criterion are refitted by ML. A table of the result says what was done.

    Parameters
    ----------
    scale : {"model", "response"}
        "response" adds each transform's Jacobian to its log-likelihood, so that fits of ``y``,
        ``log(y)``, ``sqrt(y)`` and ``1/y`` can be compared.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> formula = "distance ~ age + (1 | Subject)"
    >>> fits = {"Normal": tlmm.fit(formula, data, tlmm.Normal()), "t": tlmm.fit(formula, data)}
    >>> tlmm.compare(fits)["aic"].idxmin()
    't'
    """
    named = named_fits(fits)
    alike = _like_criteria(list(named.values()))
    for fit in alike:
        check_comparable(alike[0], fit, scale)
    alike, remarks = aligned(alike, [{} for _ in alike], by_ml=not all(fit.reml for fit in alike))
    named = dict(zip(named, alike, strict=True))
    _warn_unconverged(named)
    columns = ["llf", "n_params", "aic", "bic", "bic_subjects", "llf_error"]
    table = pd.DataFrame(
        [[getattr(fit, name) for name in columns] for fit in named.values()],
        pd.Index(list(named)),
        columns,
    )
    jacobians = np.array([log_jacobian(fit._fit.design, scale) for fit in named.values()])
    table["llf"] += jacobians
    table[["aic", "bic", "bic_subjects"]] -= 2 * jacobians[:, None]
    table.insert(5, "delta_aic", table["aic"] - table["aic"].min())
    has_pseudo = any(map(_is_pseudo, named.values()))
    if has_pseudo:
        _warn_of_pseudo_likelihood()
    if any(map(_needs_its_kind_stated, named.values())):
        table["likelihood"] = [_kind_of_likelihood(fit) for fit in named.values()]
    if not table["llf_error"].any():
        del table["llf_error"]
    notes = _notes(named, jacobians, remarks)
    table.attrs["tlmm"] = {"kind": "compare", "notes": notes, "warnings": []}
    for name, fit in named.items():
        table.attrs["tlmm"]["warnings"] += [f"{name}: {text}" for text in fit._fit.warnings]
    return table


FAMILIES: dict[str, AnyFamily] = {
    "Normal": Normal(),
    "StudentT": StudentT(),
    "Slash": Slash(),
    "ContaminatedNormal": ContaminatedNormal(),
    "SkewT": SkewT(),
    "IndependentT": IndependentT(),
    "IndependentT(skew=True)": IndependentT(skew=True),
}


def _under_family(results: Results, name: str, family: AnyFamily) -> Results | None:
    try:
        with held_back():  # any new one is given below, by name
            other = results.update(family=family, algorithm="auto", tol=None, maxiter=None)
    except (TlmmError, np.linalg.LinAlgError) as error:
        warn(f"{name} is left out. {error}")
        return None
    if not other.converged:
        warn(f"{name} is left out, as it did not converge: {other._fit.estimate.run.trouble}.")
        return None
    for caution in other._fit.cautions:
        if caution not in results._fit.cautions:
            warn(f"{name}: {caution.text}")
    return other


def alternatives(results: Results) -> dict[str, Results]:
    fit = results._fit
    fit.need_fit("alternatives()")
    if fit.prior is not None:
        raise ModelError("Only the normal family takes a prior. Fit again without prior=.")
    fits = {}
    for name, family in FAMILIES.items():
        if family == fit.family:
            fits[name] = results
        elif (
            fit.design.suits(family) and (other := _under_family(results, name, family)) is not None
        ):
            fits[name] = other
    if not any(other is results for other in fits.values()):
        fits["This fit"] = results
    return fits
