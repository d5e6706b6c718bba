"""The likelihood, the information criteria, and the record of the search."""

import numpy as np
import pandas as pd

from tlmm.likelihood.user_scale import parameters
from tlmm.results import labelling
from tlmm.results.fit import Fit


def monte_carlo_error(fit: Fit) -> pd.Series:
    error = fit.estimate.monte_carlo_error.copy()
    of_shapes = error[fit.shapes]
    slopes = fit.problem.tails.reported_slopes(fit.point.shape)
    np.multiply(of_shapes, slopes, of_shapes, where=of_shapes > 0)
    return pd.Series(error, fit.names)[fit.free]


def n_groups(fit: Fit) -> int:
    if fit.problem.nested:
        return fit.problem.n_subjects
    sizes = [len(term.factor) for term in fit.design.terms if term.factor]
    return max(sizes, default=len(fit.design.rows))


def aic(fit: Fit) -> float:
    """2 k - 2 llf, for k parameters (Akaike, 1974)."""
    return 2 * fit.problem.layout.size - 2 * fit.llf


def bic(fit: Fit, sample_size: int) -> float:
    """k log(n) - 2 llf, for k parameters (Schwarz, 1978)."""
    return float(np.log(sample_size) * fit.problem.layout.size - 2 * fit.llf)


def criterion(fit: Fit) -> str:
    """What the fit maximised."""
    if not fit.is_fitted:
        return "stated values"
    if fit.prior is not None:
        return "posterior mode"
    if not fit.reml:
        return "ML"
    return "REML" if fit.problem.tails.is_normal else "Cox-Reid REML"


def singular(fit: Fit) -> bool:
    return any(fit.singular_terms) or fit.problem.errors_are_singular(fit.point.errors)


def history(fit: Fit) -> pd.Series:
    return pd.Series(fit.estimate.run.history, name="objective").rename_axis("iteration")


def modes(fit: Fit) -> pd.DataFrame:
    maxima = fit.estimate.run.modes
    heights = pd.DataFrame([mode[:2] for mode in maxima], columns=["objective", "n_starts"])
    rows = np.array([parameters(fit.problem, point) for _, _, point in maxima])
    return pd.concat(
        [heights, labelling.by_parameter(fit, rows.reshape(-1, len(fit.names)))], axis=1
    )
