"""`compare`: the information criteria of several fits, such as those from `alternatives`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tlmm.errors import (
    ModelError,
    TlmmError,
    held_back,
    warn,
)
from tlmm.families import ContaminatedNormal, Slash
from tlmm.families.named_families import AnyFamily, IndependentT, Normal, SkewT, StudentT
from tlmm.inference.comparable import (
    aligned,
    is_pseudo,
    like_criteria,
    warn_of_pseudo_likelihood,
    warn_unconverged,
)
from tlmm.inference.response_scale import log_jacobian
from tlmm.inference.same_data import check_comparable, is_results
from tlmm.linalg.arrays import Array

if TYPE_CHECKING:
    from tlmm.results import Results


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


def _kind_of_likelihood(fit: Results) -> str:
    if is_pseudo(fit):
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
    alike = like_criteria(list(named.values()))
    for fit in alike:
        check_comparable(alike[0], fit, scale)
    alike, remarks = aligned(alike, [{} for _ in alike], by_ml=not all(fit.reml for fit in alike))
    named = dict(zip(named, alike, strict=True))
    warn_unconverged(named)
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
    has_pseudo = any(map(is_pseudo, named.values()))
    if has_pseudo:
        warn_of_pseudo_likelihood()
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
