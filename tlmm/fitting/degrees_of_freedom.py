"""Satterthwaite's (1946) degrees of freedom, from the observed information as in lmerTest.

`WithLeastDf` keeps them from collapsing.
In a small sample the likelihood can be nearly flat along a ridge of nu and the scales. The delta
method then finds a variance so uncertain that its degrees of freedom fall to 1 or less, and an
interval is tens or billions of standard errors wide. No family gets fewer than one. Heavy tails get
at least three, unless the normal fit has fewer, since then the design is what holds them down.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from tlmm.likelihood.objective import Objective
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors.information import invert
from tlmm.standard_errors.kenward_roger import restricted_information

if TYPE_CHECKING:
    from tlmm.fitting.estimate import Estimate

_LEAST_SHARE = 1e-10  # of a scale's information, below which there is only rounding
_FEWEST = 1.0
_FEWEST_WITH_HEAVY_TAILS = 3.0


class Satterthwaite:
    """Each line of `contrasts` is a combination of the standardised fixed effects."""

    def __init__(
        self, information: Array, information_slopes: Array, cov_scales: Array, most: float = np.inf
    ) -> None:
        self._cov_fixed = invert_positive(information)
        self._information_slopes, self._cov_scales = information_slopes, cov_scales
        self._most = most

    @classmethod
    def of(cls, estimate: Estimate, most: float = np.inf) -> Satterthwaite:
        objective, observed = estimate.objective, estimate.observed
        estimated = np.flatnonzero(np.diag(observed.inverse.matrix))
        return cls(
            objective.fixed_information(estimate.point),
            objective.information_slopes(observed.chart, estimated),
            observed.inverse.matrix[np.ix_(estimated, estimated)],
            most,
        )

    @classmethod
    def expected(cls, estimate: Estimate) -> Satterthwaite:
        """With no use of the response: from REML's expected information, in the working model.

        A scale of which the fixed effects leave no information gets a huge variance, so that a
        contrast that depends on it has no degrees of freedom.
        """
        problem, point = WorkingModel(estimate.problem).as_normal(estimate.point)
        normal = Objective(problem)
        information = normal.fixed_information(point)
        of_scales, slopes = restricted_information(normal, point)
        relative = invert_positive(information) @ slopes
        units = np.diag(of_scales) + np.einsum("aij,aji->a", relative, relative)
        inverse = invert(of_scales + _LEAST_SHARE * np.diag(units), units > 0)
        along_flat = inverse.flat @ inverse.flat.T / _LEAST_SHARE
        return cls(information, slopes, inverse.matrix + along_flat)

    @cached_property
    def _root_cov_fixed(self) -> Array:
        return np.linalg.cholesky(self._cov_fixed)

    def df(self, contrasts: Array) -> Array:
        """2 v^2 / var(v), where v is a contrast's variance and var(v) is by the delta method."""
        solved = contrasts @ self._cov_fixed
        variance = (solved * contrasts).sum(axis=1)
        slopes = np.empty((len(self._cov_scales), len(contrasts)))
        for row, matrix in zip(slopes, self._information_slopes, strict=True):
            row[:] = np.einsum("ni,ni->n", solved @ matrix, solved)
        its_variance = np.einsum("kn,kn->n", slopes, self._cov_scales @ slopes)
        df = np.full(len(variance), np.inf)
        np.divide(2 * variance**2, its_variance, df, where=its_variance > 0)
        return np.minimum(df, self._most)

    def joint(self, contrasts: Array) -> FReference:
        return FReference(self.joint_df(contrasts))

    def joint_df(self, contrasts: Array) -> float:
        """The denominator's, for a joint test (Fai and Cornelius, 1996).

        It matches the mean of the F to that of a sum of independent squared t's.
        """
        whitened = contrasts @ self._root_cov_fixed
        axes = np.linalg.svd(whitened, full_matrices=False)[0]
        df = self.df(axes.T @ contrasts)
        if df.min() <= 2:
            return float(df.min())
        with np.errstate(divide="ignore"):
            return float(2 + 1 / np.mean(1 / (df - 2)))


class DfMethod(Protocol):
    """Each line of `contrasts` is a combination of the standardised fixed effects."""

    def df(self, contrasts: Array) -> Array: ...

    def joint(self, contrasts: Array) -> FReference: ...


class WithLeastDf:
    """A `DfMethod` that gives those of `method`, unless they are too few."""

    def __init__(self, estimate: Estimate, method: DfMethod) -> None:
        self._estimate = estimate
        self._method = method

    @cached_property
    def _of_normal_fit(self) -> Satterthwaite | None:
        """None if this fit is the normal one, or if that fails."""
        estimate = self._estimate
        if estimate.problem.tails.is_normal_at(estimate.point.shape) or estimate.normal is None:
            return None
        return Satterthwaite.of(estimate.normal)

    def df(self, contrasts: Array) -> Array:
        df = np.maximum(self._method.df(contrasts), _FEWEST)
        few = df < _FEWEST_WITH_HEAVY_TAILS
        if few.any() and self._of_normal_fit is not None:
            least = np.minimum(self._of_normal_fit.df(contrasts[few]), _FEWEST_WITH_HEAVY_TAILS)
            df[few] = np.maximum(df[few], least)
        return df

    def joint(self, contrasts: Array) -> FReference:
        reference = self._method.joint(contrasts)
        if not reference.exists or reference.df >= _FEWEST_WITH_HEAVY_TAILS:
            return reference
        least = _FEWEST
        if self._of_normal_fit is not None:
            of_normal = self._of_normal_fit.joint_df(contrasts)
            least = float(np.clip(of_normal, _FEWEST, _FEWEST_WITH_HEAVY_TAILS))
        return reference if reference.df >= least else FReference(least)
