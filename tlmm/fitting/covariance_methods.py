"""Which standard errors and degrees of freedom a model can have, and the way out if it cannot."""

from itertools import compress

from tlmm.errors import ModelError, check_choice, listing
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.standard_errors import cluster_robust
from tlmm.standard_errors.information import SANDWICHES


def check(problem: Problem, cov_type: str, df_method: str, reml: bool, has_prior: bool) -> None:
    check_choice("df_method", df_method, ("auto", "satterthwaite", "kenward-roger", "normal"))
    check_choice("cov_type", cov_type, ("auto", "robust", "expected", "observed", *SANDWICHES))
    if cov_type == "robust" and has_prior:
        raise ModelError("cov_type='robust' does not apply to a posterior mode. Leave it out.")
    if cov_type not in ("robust", "observed"):
        problem.support.require(Feature.ORTHOGONAL_INFERENCE, option=f"cov_type={cov_type!r}")
    if df_method == "kenward-roger":
        problem.support.require(Feature.ORTHOGONAL_INFERENCE, option=f"df_method={df_method!r}")
        _check_kenward_roger(cov_type, reml, has_prior)
    if cov_type in SANDWICHES:
        _check_sandwich(problem, cov_type, has_prior)


def _check_kenward_roger(cov_type: str, reml: bool, has_prior: bool) -> None:
    option = "df_method='kenward-roger'"
    if has_prior:
        raise ModelError(f"{option} does not apply to a posterior mode. Drop it, or prior=.")
    if not reml:
        raise ModelError(f"{option} is derived for REML estimates. Leave out reml=False.")
    if cov_type != "expected":
        raise ModelError(
            f"{option} has standard errors of its own, so it cannot take "
            f"cov_type={cov_type!r}. Leave out one of the two."
        )


def _check_sandwich(problem: Problem, cov_type: str, has_prior: bool) -> None:
    if problem.n_subjects <= len(problem.X):
        raise ModelError(
            "The sandwich needs more independent subjects than fixed effects, and crossed or "
            "smooth terms, or one spatial field, leave none. Use cov_type='robust'."
        )
    if has_prior:
        raise ModelError(
            "The sandwich does not apply to a posterior mode. Use cov_type='expected'."
        )


def check_lone_effects(estimate: Estimate, fixed_names: list[str]) -> None:
    if not estimate.is_sandwich:
        return
    method = estimate.small_sample
    if isinstance(method, cluster_robust.ClusterRobust) and method.lone_effects.any():
        names = list(compress(fixed_names, method.lone_effects))
        raise ModelError(
            f"cov_type={estimate.cov_type!r} has no standard error for {listing(names)}: a "
            "single subject determines the estimate, and leaves no residual to judge it by. "
            "Merge rare levels, drop the term, or use cov_type='robust'."
        )
