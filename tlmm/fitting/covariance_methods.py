"""Where the standard errors and degrees of freedom come from: a class for each `cov_type`.

Each line of `contrasts` is a combination of the standardised fixed effects.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from tlmm.errors import ModelError, listing, warn
from tlmm.fitting.degrees_of_freedom import DfMethod, Satterthwaite, WithLeastDf
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import Feature
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors import information, kenward_roger
from tlmm.standard_errors.cluster_robust import ClusterRobust

if TYPE_CHECKING:
    from tlmm.fitting.estimate import Estimate

NameOf = Callable[[Grouping | None], str]


class Expected:
    """The expected information, with Satterthwaite's degrees of freedom. The others vary this."""

    option = "cov_type='expected'"
    source = "the expected information"
    is_sandwich = False
    is_robust = False
    has_own_f_test = False  # which for one contrast need not be the square of its t
    needs_whole_observed = False  # whether the scales' standard errors come from it too

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate

    @classmethod
    def check(cls, problem: Problem, reml: bool, has_prior: bool) -> None:
        """Raises if the model cannot have this method."""
        problem.support.require(Feature.ORTHOGONAL_INFERENCE, option=cls.option)

    def check_fit(self, fixed_names: list[str]) -> None:
        """Raises if it turns out not to apply."""

    def cov_fixed(self) -> Array:
        return self.estimate.cov_fixed_by_expected

    @cached_property
    def _df_method(self) -> DfMethod:
        return WithLeastDf(self.estimate, Satterthwaite.of(self.estimate))

    def df(self, contrasts: Array) -> Array:
        return self._df_method.df(contrasts)

    def joint(self, contrasts: Array) -> FReference:
        """The scale and the denominator's degrees of freedom in an F test of them all."""
        return self._df_method.joint(contrasts)

    def description(self, name_of: NameOf) -> str:
        """The start of a sentence. `name_of` names a clustering."""
        return f"Standard errors from {self.source}"


class Planned(Expected):
    """At given values, where the response may be only a placeholder."""

    @cached_property
    def _df_method(self) -> DfMethod:
        return Satterthwaite.expected(self.estimate)


class Observed(Expected):
    source = "the observed information"
    needs_whole_observed = True

    @classmethod
    def check(cls, problem: Problem, reml: bool, has_prior: bool) -> None:
        """Every model has it."""

    def cov_fixed(self) -> Array:
        with suppress(np.linalg.LinAlgError):
            covariance = self.estimate.observed.cov_fixed
            if (np.diag(covariance) >= 0).all():
                return covariance
        warn(
            "The observed information is not positive definite, so the standard errors are from "
            "the expected. Check them with bootstrap()."
        )
        return super().cov_fixed()


class Robust(Expected):
    """See `standard_errors.robust`. Fixed effects that are tied to the scales share their error."""

    is_robust = True

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        self.needs_whole_observed = not estimate.problem.support.offers(
            Feature.ORTHOGONAL_INFERENCE
        )

    @classmethod
    def check(cls, problem: Problem, reml: bool, has_prior: bool) -> None:
        if has_prior:
            raise ModelError("cov_type='robust' does not apply to a posterior mode. Leave it out.")

    def cov_fixed(self) -> Array:
        if self.needs_whole_observed:
            return self.estimate.robust.cov_fixed + self.estimate.observed.cov_fixed_from_scales
        return self.estimate.robust.cov_fixed

    def df(self, contrasts: Array) -> Array:
        return self.estimate.robust.df(contrasts, super().df(contrasts))

    def joint(self, contrasts: Array) -> FReference:
        return self.estimate.robust.joint(contrasts, super().joint(contrasts))

    def description(self, name_of: NameOf) -> str:
        if not self.estimate.robust.moved:
            return "Robust standard errors, from the information, as the scores agree with it"
        clusters, weights = zip(*self.estimate.robust.moved, strict=True)
        partly = "partly " * (max(weights) < 1)
        names = " and ".join(map(name_of, clusters))
        return f"Robust standard errors, {partly}from the bias-reduced sandwich by {names}"


class Sandwich(Expected):
    option = "cov_type='sandwich'"
    source = "the sandwich, by subject"
    is_sandwich = True

    @classmethod
    def check(cls, problem: Problem, reml: bool, has_prior: bool) -> None:
        super().check(problem, reml, has_prior)
        if problem.n_subjects <= len(problem.X):
            raise ModelError(
                "The sandwich needs more independent subjects than fixed effects, and crossed or "
                "smooth terms, or one spatial field, leave none. Use cov_type='robust'."
            )
        if has_prior:
            raise ModelError(
                "The sandwich does not apply to a posterior mode. Use cov_type='expected'."
            )

    def cov_fixed(self) -> Array:
        return information.sandwich(self.estimate.objective, self.estimate.point)

    @cached_property
    def _df_method(self) -> DfMethod:
        """It is estimated from the subjects alone, however many rows each has."""
        most = self.estimate.problem.n_subjects - 1
        return WithLeastDf(self.estimate, Satterthwaite.of(self.estimate, most))


class CR2(Sandwich):
    """Its degrees of freedom come from the design, and do not collapse."""

    name = "cr2"
    option = "cov_type='cr2'"
    source = "the CR2 sandwich, by subject"
    has_own_f_test = True

    @cached_property
    def _df_method(self) -> ClusterRobust:
        return ClusterRobust(self.estimate.objective, self.estimate.point, self.name)

    def check_fit(self, fixed_names: list[str]) -> None:
        if lone := list(compress(fixed_names, self._df_method.lone_effects)):
            raise ModelError(
                f"{self.option} has no standard error for {listing(lone)}: a single subject "
                "determines the estimate, and leaves no residual to judge it by. Merge rare "
                "levels, drop the term, or use cov_type='robust'."
            )

    def cov_fixed(self) -> Array:
        return self._df_method.cov_fixed


class CR3(CR2):
    name = "cr3"
    option = "cov_type='cr3'"
    source = "the CR3 sandwich, by subject"


class KenwardRoger(Expected):
    option = "df_method='kenward-roger'"
    source = "the expected information, with Kenward and Roger's first-order adjustment"
    has_own_f_test = True

    @classmethod
    def check(cls, problem: Problem, reml: bool, has_prior: bool) -> None:
        super().check(problem, reml, has_prior)
        if has_prior:
            raise ModelError(
                f"{cls.option} does not apply to a posterior mode. Drop it, or prior=."
            )
        if not reml:
            raise ModelError(f"{cls.option} is derived for REML estimates. Leave out reml=False.")

    @cached_property
    def _correction(self) -> kenward_roger.KenwardRoger:
        estimate = self.estimate
        return kenward_roger.KenwardRoger(estimate.objective, estimate.point, estimate.observed)

    def cov_fixed(self) -> Array:
        return super().cov_fixed() + self._correction.adjustment

    @cached_property
    def _df_method(self) -> DfMethod:
        return WithLeastDf(self.estimate, self._correction)


_BY_COV_TYPE: dict[str, type[Expected]] = {
    "robust": Robust,
    "expected": Expected,
    "observed": Observed,
    "sandwich": Sandwich,
    "cr2": CR2,
    "cr3": CR3,
}


def method_for(
    cov_type: str, df_method: str, problem: Problem, reml: bool, has_prior: bool
) -> type[Expected]:
    """The method that the options name, or an error with the way out."""
    method = KenwardRoger if df_method == "kenward-roger" else _BY_COV_TYPE[cov_type]
    method.check(problem, reml, has_prior)
    if method is KenwardRoger and cov_type != "expected":
        raise ModelError(
            f"{method.option} has standard errors of its own, so it cannot take "
            f"cov_type={cov_type!r}. Leave out one of the two."
        )
    return Expected if method is Robust and not len(problem.X) else method
