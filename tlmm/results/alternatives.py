"""The same model under the other families."""

from typing import TYPE_CHECKING

import numpy as np

from tlmm.errors import ModelError, TlmmError, held_back, warn
from tlmm.families import ContaminatedNormal, Slash
from tlmm.families.named_families import AnyFamily, IndependentT, Normal, SkewT, StudentT
from tlmm.results.presentation import wording

if TYPE_CHECKING:
    from tlmm.results.results import Results

FAMILIES: dict[str, AnyFamily] = {
    "Normal": Normal(),
    "StudentT": StudentT(),
    "Slash": Slash(),
    "ContaminatedNormal": ContaminatedNormal(),
    "SkewT": SkewT(),
    "IndependentT": IndependentT(),
    "IndependentT(skew=True)": IndependentT(skew=True),
}


def _refit(results: "Results", name: str, family: AnyFamily) -> "Results | None":
    try:
        with held_back():  # any new one is given below, by name
            other = results.update(family=family, algorithm="auto", tol=None, maxiter=None)
    except (TlmmError, np.linalg.LinAlgError) as error:
        warn(f"{name} is left out. {error}")
        return None
    if not other.converged:
        warn(f"{name} is left out, as it did not converge: {other._fit.estimate.run.trouble}.")
        return None
    known = wording.cautions(results._fit)
    for caution in wording.cautions(other._fit):
        if caution not in known:
            warn(f"{name}: {caution}")
    return other


def alternatives(results: "Results") -> dict[str, "Results"]:
    fit = results._fit
    fit.need_fit("alternatives()")
    if fit.prior is not None:
        raise ModelError("Only the normal family takes a prior. Fit again without prior=.")
    fits = {}
    for name, family in FAMILIES.items():
        if family == fit.family:
            fits[name] = results
        elif fit.design.suits(family) and (other := _refit(results, name, family)) is not None:
            fits[name] = other
    if not any(other is results for other in fits.values()):
        fits["This fit"] = results
    return fits
