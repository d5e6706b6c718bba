"""Keeps approximate degrees of freedom from collapsing.

In a small sample the likelihood can be nearly flat along a ridge of nu and the scales. The delta
method then finds a variance so uncertain that its degrees of freedom fall to 1 or less, and an
interval is tens or billions of standard errors wide. No family gets fewer than one. Heavy tails get
at least three, unless the normal fit has fewer, since then the design is what holds them down.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from tlmm.fitting.estimate import Estimate
from tlmm.inference.tests.satterthwaite import Satterthwaite
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import FReference

_FEWEST = 1.0
_FEWEST_WITH_HEAVY_TAILS = 3.0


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
        return Satterthwaite(estimate.normal)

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
