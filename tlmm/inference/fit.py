"""The record of a fit with its labels, which every method of inference starts from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.options import Chosen
from tlmm.design.parameter_names import component_names
from tlmm.errors import Caution, ModelError
from tlmm.families.named_families import AnyFamily
from tlmm.fitting.estimate import Estimate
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

_MANY = 0.1  # fixed effects for each value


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
    chosen
        The options that tlmm chose.
    named_reml
        `reml`, as the user gave it.
    cautions
        The reasons to doubt it.
    """

    design: Design
    estimate: Estimate
    df_method: str
    prior: Prior | None
    chosen: Chosen = Chosen()  # noqa: RUF009 - it is immutable
    named_reml: bool | str = False
    cautions: tuple[Caution, ...] = ()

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
        if self.design.no_response:
            return np.nan
        return self.estimate.llf if self.llf_is_restricted else self.estimate.full_llf

    @property
    def aic(self) -> float:
        """2 k - 2 llf, for k parameters (Akaike, 1974)."""
        return 2 * self.problem.layout.size - 2 * self.llf

    def bic(self, sample_size: int) -> float:
        """k log(n) - 2 llf (Schwarz, 1978)."""
        return float(np.log(sample_size) * self.problem.layout.size - 2 * self.llf)

    @property
    def criterion(self) -> str:
        """What the fit maximised."""
        if not self.is_fitted:
            return "stated values"
        if self.prior is not None:
            return "posterior mode"
        if not self.reml:
            return "ML"
        return "REML" if self.problem.tails.is_normal else "Cox-Reid REML"

    @property
    def n_groups(self) -> int:
        if self.problem.nested:
            return self.problem.n_subjects
        sizes = [len(term.factor) for term in self.design.terms if term.factor]
        return max(sizes, default=len(self.design.rows))

    @property
    def singular(self) -> bool:
        return any(self.singular_terms) or self.problem.errors_are_singular(self.point.errors)

    @property
    def has_many_effects(self) -> bool:
        """Whether the fixed effects take so many degrees of freedom that ML is too confident."""
        return self.n_fixed - self.problem.errors.n_responses >= _MANY * self.problem.n_values

    @property
    def warnings(self) -> list[str]:
        """As a summary or a table prints them."""
        texts = [caution.text for caution in self.cautions]
        if trouble := self.estimate.run.trouble:
            texts.insert(0, f"the fit did not converge: {trouble}. Do not trust these estimates.")
        return [f"WARNING: {text}" for text in texts]

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.values.beta, self.design.fixed_names, float, copy=True)

    @property
    def cov_beta(self) -> Array:
        return self.problem.units.cov_beta(self.estimate.cov_fixed)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_beta)), self.design.fixed_names, float)

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom of each combination of the standardised fixed effects."""
        if self.df_method == "normal":
            return np.full(len(contrasts), np.inf)
        return self.estimate.covariance.df(contrasts)

    def f_reference(self, contrasts: Array) -> FReference:
        if self.df_method == "normal":
            return FReference(np.inf)
        return self.estimate.covariance.joint(contrasts)

    @property
    def standard_errors_note(self) -> str:
        return self.estimate.covariance.description(self._name_of)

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
