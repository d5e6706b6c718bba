"""The record of a fit with its labels, which every method of inference starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.options import Chosen
from tlmm.design.parameter_io import component_names
from tlmm.errors import ModelError
from tlmm.families.named_families import AnyFamily
from tlmm.fitting.degrees_of_freedom import DfMethod, Satterthwaite, WithLeastDf
from tlmm.fitting.estimate import Estimate
from tlmm.fitting.undetermined import Undetermined, undetermined
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import Prior
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Distances
from tlmm.likelihood.user_scale import (
    Component,
    Values,
    component_kinds,
    rounded_components,
    singular_terms,
    to_values,
)
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors.cluster_robust import ClusterRobust


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate with its labels.

    Attributes
    ----------
    design
        The rows, the terms and their names.
    estimate
        The numbers, in the problem's standardised units.
    df_method
        "satterthwaite", "kenward-roger" or "normal".
    prior
        As the user gave it.
    far_rows
        A warning for each column in which a few rows decide a coefficient.
    chosen
        The options that tlmm chose.
    named_reml
        `reml`, as the user gave it.
    """

    design: Design
    estimate: Estimate
    df_method: str
    prior: Prior | None
    far_rows: Sequence[str] = ()
    chosen: Chosen = Chosen()  # noqa: RUF009 - it is immutable
    named_reml: bool | str = False

    @property
    def formula(self) -> str | Sequence[str]:
        return self.design.formula

    @property
    def family(self) -> AnyFamily:
        return self.design.family

    @property
    def problem(self) -> Problem:
        return self.estimate.problem

    @property
    def point(self) -> Point:
        return self.estimate.point

    @cached_property
    def values(self) -> Values:
        """The parameters in the user's units."""
        return to_values(self.problem, self.point)

    @property
    def n_fixed(self) -> int:
        return len(self.design.fixed_names)

    @cached_property
    def labels(self) -> list[str]:
        """Of the fixed effects and then of every component, reported or not.

        A component whose name a covariate has taken is marked, as in "nu (parameter)".
        """
        fixed = self.design.fixed_names
        components = component_names(self.design)
        return fixed + [
            f"{component} (parameter)" if component in fixed else component
            for component in components
        ]

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.labels)

    @property
    def component_names(self) -> pd.Index:
        return self.names[self.n_fixed :]

    @property
    def shapes(self) -> slice:
        """Where the family's parameters are among `names`, or among the components."""
        return slice(-len(self.point.shape), None)

    def reported(self, rows: Array) -> Array:
        """Rows of parameters or of components, with nu in the place of 1/nu."""
        rows = np.array(rows)
        rows[..., self.shapes] = self.problem.tails.reported(rows[..., self.shapes])
        return rows

    @property
    def scales_are_variances(self) -> bool:
        return self.problem.tails.is_normal_at(self.point.shape)

    @cached_property
    def distances(self) -> Distances:
        return self.estimate.posterior.distances()

    @cached_property
    def free(self) -> Array:
        """Which of `names` are estimated."""
        free = np.ones(len(self.names), bool)
        free[self.shapes] = self.problem.tails.free
        return free

    @cached_property
    def kinds(self) -> list[Component]:
        """What each component is. A component is a parameter other than a fixed effect."""
        return component_kinds(self.problem)

    @cached_property
    def components(self) -> Array:
        """The value of each of `kinds`, with 1/nu for nu."""
        return rounded_components(self.problem, self.point)

    @property
    def component_se(self) -> Array:
        """The standard errors of `components`: zero where there is none."""
        return np.sqrt(np.abs(np.diag(self.estimate.cov_components)))

    @cached_property
    def undetermined(self) -> Undetermined | None:
        return undetermined(self.estimate)

    @property
    def singular_terms(self) -> list[bool]:
        return singular_terms(self.problem, self.point)

    @property
    def is_fitted(self) -> bool:
        """False for results at given values."""
        return bool(self.estimate.run.algorithm)

    @property
    def converged(self) -> bool:
        return self.is_fitted and self.estimate.run.converged

    @property
    def reml(self) -> bool:
        return self.estimate.objective.reml and self.prior is None

    @property
    def llf_is_restricted(self) -> bool:
        """Under reml="auto" the estimates are REML's, but the likelihood is the full one."""
        return self.reml and self.named_reml != "auto"

    @property
    def llf(self) -> float:
        return self.estimate.llf if self.llf_is_restricted else self.estimate.full_llf

    @cached_property
    def _degrees_of_freedom(self) -> DfMethod:
        method = self.estimate.small_sample or Satterthwaite(self.estimate)
        if isinstance(method, ClusterRobust):  # its own come from the design, and do not collapse
            return method
        return WithLeastDf(self.estimate, method)

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom of each combination of the standardised fixed effects."""
        if self.df_method == "normal":
            return np.full(len(contrasts), np.inf)
        df = self._degrees_of_freedom.df(contrasts)
        return self.estimate.robust.df(contrasts, df) if self.estimate.is_robust else df

    def f_reference(self, contrasts: Array) -> FReference:
        """The scale and the denominator's degrees of freedom in an F test of them all."""
        if self.df_method == "normal":
            return FReference(np.inf)
        law = self._degrees_of_freedom.joint(contrasts)
        return self.estimate.robust.joint(contrasts, law) if self.estimate.is_robust else law

    @property
    def standard_errors_note(self) -> str:
        """Where the fixed effects' standard errors come from, as the start of a sentence."""
        estimate = self.estimate
        if not estimate.is_robust:
            return f"Standard errors from {estimate.cov_source}"
        if not estimate.robust.moved:
            return "Robust standard errors, from the information, as the scores agree with it"
        clusters, weights = zip(*estimate.robust.moved, strict=True)
        partly = "partly " * (max(weights) < 1)
        names = " and ".join(map(self._name_of, clusters))
        return f"Robust standard errors, {partly}from the bias-reduced sandwich by {names}"

    def _name_of(self, clusters: Grouping | None) -> str:
        for label, term in zip(self.design.terms, self.problem.terms, strict=True):
            if clusters is not None and term.grouping is clusters:
                return label.name
        subject = self.design.hierarchy.subject
        return "row" if clusters is None or subject is None else subject.name

    def need_fit(self, what: str) -> None:
        if not self.is_fitted:
            raise ModelError(
                f"{what} needs a fit, but these results are at given values. Use Model.fit()."
            )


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
