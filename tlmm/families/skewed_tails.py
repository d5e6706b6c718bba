"""The tails of the skewed families."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tlmm.families.coordinates import NearNormal, ShapeCoordinates
from tlmm.families.rows.density import RowDensity
from tlmm.families.rows.skew_rows import skew_rows
from tlmm.families.student import STUDENT
from tlmm.families.tails import RowTails, SubjectTails
from tlmm.linalg.arrays import Array

_NEAR_NORMAL = 0.1  # 1/nu_left + 1/nu_right


@dataclass(frozen=True, eq=False)
class SkewSubjectTails(SubjectTails):
    """A shape is 1/nu. The skewness has the effects' units, and is a `Point`'s `skew`."""

    @property
    def is_skewed(self) -> bool:
        return True

    @cached_property
    def symmetric(self) -> SubjectTails:
        """The same tails with no skewness."""
        return SubjectTails(STUDENT, self.parameters, self.labels, self.values, self.free)

    @property
    def title(self) -> str:
        return "skew-normal effects" if self.symmetric.is_normal else self.law.title

    @property
    def weights_subjects(self) -> bool:
        return self.symmetric.weights_subjects

    def is_normal_at(self, shape: Array) -> bool:
        return False

    def reference(self, probability: Array, shape: Array, of_effects: bool) -> tuple[str, Array]:
        """Of the errors, and of any effects that are not skewed."""
        return self.symmetric.reference(probability, shape, of_effects)


@dataclass(frozen=True, eq=False)
class SkewRowTails(RowTails):
    """A shape is 1/nu_left, 1/nu_right and the effects' 1/nu."""

    @cached_property
    def shown(self) -> Array:
        return np.array([True, True, self.has_t_effects])

    def may_have_heavier_mode(self, shape: Array, is_small: bool) -> bool:
        has_one_light_tail = bool(np.count_nonzero(shape[:2]) == 1)
        return has_one_light_tail or super().may_have_heavier_mode(shape, is_small)

    def _is_near_normal(self, shape: Array) -> bool:
        """And clear of the bounds that keep the tails from being too heavy."""
        limit = min(_NEAR_NORMAL, *self.bounds[1, :2])
        return bool(self.free[0] and self.free[1] and shape[0] + shape[1] < limit)

    @cached_property
    def _near_normal(self) -> NearNormal:
        return NearNormal(self.bounds)

    def coordinates(self, shape: Array) -> ShapeCoordinates:
        return self._near_normal if self._is_near_normal(shape) else self._plain_coordinates

    def errors(self, shape: Array) -> RowDensity:
        return skew_rows(shape[0].item(), shape[1].item(), self._is_near_normal(shape))
