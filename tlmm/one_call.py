"""`tlmm.fit`, which builds a model and fits it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from tlmm.algorithms.algorithm import Algorithm
from tlmm.covariance.structure import Correlation
from tlmm.design.censored import Censored
from tlmm.errors import Seed
from tlmm.families.named_families import AnyFamily
from tlmm.likelihood.priors import Prior
from tlmm.model import Model, check_options
from tlmm.option_types import (
    AutoOrBool,
    CovType,
    DfMethod,
    RandomStructure,
    ResponseStructure,
)
from tlmm.results import Results


def fit(
    formula: str | Sequence[str],
    data: Any,
    family: AnyFamily | None = None,
    *,
    correlation: Correlation | None = None,
    groups: Hashable | Sequence[str] | None = None,
    variance_by: Hashable | None = None,
    variance: str | None = None,
    weights: Hashable | None = None,
    random_structure: RandomStructure = "unstructured",
    response_structure: ResponseStructure = "unstructured",
    prior: Prior | None = None,
    censored: Censored | None = None,
    algorithm: str | Algorithm = "auto",
    reml: AutoOrBool = "auto",
    cov_type: CovType = "auto",
    df_method: DfMethod = "auto",
    start: Results | Mapping[str, Any] | str | None = None,
    n_starts: int = 1,
    tol: float | None = None,
    maxiter: int | None = None,
    seed: Seed = 0,
    progress: AutoOrBool = "auto",
    **unknown: Any,
) -> Results:
    """Fit a linear mixed model: short for ``Model(formula, data, ...).fit(...)``.

    `Model` describes the options up to `censored`, and `Model.fit` the rest. Any other is an error
    that names the nearest.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data)
    >>> round(fit.llf, 2), round(fit.nu, 2)
    (-201.34, 8.74)
    """
    check_options("fit", unknown)
    model = Model(
        formula,
        data,
        family,
        correlation=correlation,
        groups=groups,
        variance_by=variance_by,
        variance=variance,
        weights=weights,
        random_structure=random_structure,
        response_structure=response_structure,
        prior=prior,
        censored=censored,
    )
    return model.fit(
        algorithm, reml, cov_type, df_method, start, n_starts, tol, maxiter, seed, progress
    )
