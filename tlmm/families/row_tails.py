"""A density for each row, and a t for each random effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tlmm.families.coordinates import NearNormal, ShapeCoordinates
from tlmm.families.rows.density import RowDensity, RowLaw
from tlmm.families.rows.skew_rows import skew_rows
from tlmm.families.rows.student_rows import STUDENT_ROWS, StudentRows, student_rows
from tlmm.families.tails import Tails, law_name
from tlmm.linalg.arrays import Array

_NEAR_NORMAL = 0.1  # 1/nu_left + 1/nu_right


@dataclass(frozen=True, eq=False)
class RowTails(Tails):
    """Each row has its own density, and each effect its own t.

    A shape has the parameters of the errors' law, and then the effects' 1/nu.
    """

    law: RowLaw
    weights_subjects = False
    is_joint = False

    @property
    def title(self) -> str:
        return "normal effects and errors" if self.is_normal else self.law.title

    @property
    def has_skewed_errors(self) -> bool:
        return self.law.is_skewed

    @cached_property
    def distributions(self) -> list[Array]:
        return np.split(np.arange(len(self.free)), [len(self.law.parameters)])

    def errors(self, shape: Array) -> RowDensity:
        return self.law.at(shape[: len(self.law.parameters)])

    def effects(self, shape: Array) -> StudentRows:
        return student_rows(shape[len(self.law.parameters)].item())

    def effect_pvalues(self, effects: Array, shape: Array) -> Array:
        return self.effects(shape).pvalues(effects)

    def _density(self, shape: Array, of_effects: bool) -> RowDensity:
        return self.effects(shape) if of_effects else self.errors(shape)

    def _is_normal(self, which: int) -> bool:
        """Whether one of `distributions` is normal, whatever the estimates."""
        return (
            not self.free[self.distributions[which]].any() and self.are_normal(self.values)[which]
        )

    @cached_property
    def weights_rows(self) -> bool:
        return not self._is_normal(0)

    @cached_property
    def has_t_effects(self) -> bool:
        return not self._is_normal(1)

    @cached_property
    def is_normal(self) -> bool:
        return not (self.weights_rows or self.has_t_effects)

    def are_normal(self, shape: Array) -> list[bool]:
        return [self.errors(shape).is_normal, self.effects(shape).is_normal]

    def variance_factors(self, shape: Array) -> Array:
        return np.array([[self.effects(shape).variance], [self.errors(shape).variance]])

    def draw(
        self, rng: np.random.Generator, shape: Array, size: tuple[int, ...], of_effects: bool
    ) -> Array:
        return self._density(shape, of_effects).draw(rng, size)

    def draw_weights(self, rng: np.random.Generator, count: int, shape: Array) -> Array:
        return np.ones(count)

    def reference(self, probability: Array, shape: Array, of_effects: bool) -> tuple[str, Array]:
        law, density = STUDENT_ROWS if of_effects else self.law, self._density(shape, of_effects)
        name = law_name(law, shape[self.distributions[of_effects]], density.is_normal)
        return name, density.quantile(probability)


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

    def notes(self, shape: Array) -> list[str]:
        if self.is_normal_at(shape):
            return super().notes(shape)
        return self._notes_on_skewness(shape, "no heavy tail is needed")
