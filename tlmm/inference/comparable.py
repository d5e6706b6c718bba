"""Before fits are compared, they are made alike in what tlmm chose for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tlmm.errors import (
    ConvergenceWarning,
    TlmmError,
    held_back,
    warn,
)

if TYPE_CHECKING:
    from tlmm.results import Results

Changes = dict[str, Any]


def is_auto_reml(fit: Results) -> bool:
    return fit.reml and not fit._fit.llf_is_restricted


def as_restricted(fit: Results) -> Results:
    """The same REML fit, with the restricted likelihood for its `llf`."""
    return type(fit)(fit.model, replace(fit._fit, named_reml=True), {**fit._options, "reml": True})


def like_criteria(fits: Sequence[Results]) -> list[Results]:
    """Beside a fit with reml=True, one by the default has its restricted likelihood too."""
    if not any(fit._fit.llf_is_restricted for fit in fits):
        return list(fits)
    return [as_restricted(fit) if is_auto_reml(fit) else fit for fit in fits]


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


def warn_unconverged(fits: Mapping[Any, Results]) -> None:
    for name, fit in fits.items():
        if not fit.converged:
            warn(
                f"{name} did not converge, so its likelihood is too low to compare.",
                ConvergenceWarning,
            )


def is_pseudo(fit: Results) -> bool:
    return fit._fit.problem.fitted_covariates is not None


def warn_of_pseudo_likelihood() -> None:
    warn(
        "With fitted() in variance=, llf is a pseudo-likelihood, so the chi-square and AIC are "
        "rough guides. Prefer Wald tests, or lrt(..., bootstrap=1000)."
    )
