"""A law as one model uses it: what gets a weight, and which parameters are shared or estimated."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from tlmm.families.coordinates import ShapeCoordinates
from tlmm.families.family import Shape
from tlmm.families.law import Law
from tlmm.families.rows.density import RowLaw
from tlmm.families.rows.student_rows import student_rows
from tlmm.families.student import STUDENT, reciprocal
from tlmm.linalg.arrays import Array

EVERYONE = slice(None)


def law_name(law: Law | RowLaw, shape: Array, is_normal: bool) -> str:
    """Such as "t(4.2)"."""
    pairs = zip(law.parameters, shape, strict=True)
    values = [f"{one.working(value):.3g}" for one, value in pairs if one.lower < one.upper]
    if is_normal:
        return "the normal"
    return f"{law.name}({', '.join(values)})" if values else law.name


@dataclass(frozen=True, eq=False)
class Tails(ABC):
    """A "shape" is a vector of working values: those of the law, for one group after another.

    Attributes
    ----------
    law : Law or RowLaw
    parameters : tuple of Shape
        What each entry of a shape is.
    labels : tuple of str
        The name of each entry in the results, such as "nu[Male]".
    values : array
        Each entry's fixed value, or its start where it is free.
    free : array
        Which entries are estimated.
    group : array or None
        Each subject's group, or None if they share their parameters.
    """

    law: Law | RowLaw
    parameters: tuple[Shape, ...]
    labels: tuple[str, ...]
    values: Array
    free: Array
    group: Array | None = None

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper bound of each entry: (2, entries)."""
        return np.array([parameter.working_bounds for parameter in self.parameters], float).T

    @cached_property
    def normal(self) -> Array:
        """The value at which each entry makes its group normal, or NaN if there is none."""
        return np.array(
            [
                np.nan if parameter.normal is None else parameter.working(parameter.normal)
                for parameter in self.parameters
            ]
        )

    @cached_property
    def reciprocals(self) -> Array:
        """Which entries are fitted as reciprocals, as nu is."""
        return np.array([parameter.is_reciprocal for parameter in self.parameters])

    @cached_property
    def shown(self) -> Array:
        """Which entries are worth reporting: all but those that only say "normal"."""
        says_something = (self.values != self.normal) & (self.bounds[0] < self.bounds[1])
        return self.free | says_something | (self.group is not None)

    @property
    @abstractmethod
    def distributions(self) -> list[Array]:
        """The entries that describe each distribution: a group's, the errors' or the effects'."""

    @abstractmethod
    def are_normal(self, shape: Array) -> list[bool]:
        """Which of `distributions` are normal at this shape."""

    def is_normal_at(self, shape: Array) -> bool:
        """Whether everything is normal at this shape, so that the scales are variances."""
        return all(self.are_normal(shape))

    @cached_property
    def is_normal(self) -> bool:
        """Whether everything is normal, whatever the estimates."""
        return self.is_normal_at(np.where(self.free, np.inf, self.values))

    @property
    def has_skewed_errors(self) -> bool:
        return False

    @property
    def has_skewed_effects(self) -> bool:
        return False

    @property
    def is_skewed(self) -> bool:
        return self.has_skewed_errors or self.has_skewed_effects

    @property
    def symmetric(self) -> "Tails":
        """The same tails, with no skewness in the effects."""
        return self

    @property
    def weights_rows(self) -> bool:
        """Whether each error has a weight of its own, which is not always 1."""
        return False

    @property
    def has_t_effects(self) -> bool:
        """Whether each random effect has a weight of its own."""
        return False

    def may_have_heavier_mode(self, shape: Array, is_small: bool) -> bool:
        """Whether the likelihood is apt to have a second maximum, with heavier tails than these.

        Most laws but the t have no slope at the normal, where a search can then come to rest. A t
        on each of a few rows can follow half of them.
        """
        if not (self.free & self.reciprocals).any():
            return False
        return is_small and not self.is_joint if self.law.nu_names else self.is_normal_at(shape)

    def distance_tail(
        self, distance: Array, size: Array, shape: Array, group: Array | None
    ) -> Array:
        """The chance of a larger distance, if its parts share a weight or else are normal."""
        return STUDENT.tail(distance, size, 0.0)

    def effect_pvalues(self, effects: Array, shape: Array) -> Array:
        """Two-sided, of standardised effects apart from any weight that a subject's share."""
        return student_rows(0.0).pvalues(effects)

    def notes(self, shape: Array) -> list[str]:
        """For a summary: what it means that a parameter is estimated at its normal value."""
        subjects = [
            f"An infinite {parameter.name}"
            if parameter.is_reciprocal
            else f"The value {parameter.normal:g} of {parameter.name}"
            for parameter in compress(self.parameters, self.free & (shape == self.normal))
        ]
        return [
            f"{subject} means that the normal distribution fits best there."
            for subject in dict.fromkeys(subjects)
        ]

    def _notes_on_skewness(self, shape: Array, at_infinity: str) -> list[str]:
        texts = ["The fixed effects describe the mean, and not the median."]
        if infinite := " or ".join(compress(self.labels, self.free & (shape == 0))):
            texts.append(f"An infinite {infinite} means that {at_infinity} there.")
        return texts

    @cached_property
    def _plain_coordinates(self) -> ShapeCoordinates:
        return ShapeCoordinates(self.bounds)

    def coordinates(self, shape: Array) -> ShapeCoordinates:
        """Those in which derivatives are taken at this shape."""
        return self._plain_coordinates

    def entries(self, *names: str) -> Array:
        """The entries of some parameters, such as "nu"."""
        return np.flatnonzero([parameter.name in names for parameter in self.parameters])

    def reported(self, shape: Array) -> Array:
        """Shapes as users know them, or the reverse."""
        return np.where(self.reciprocals, reciprocal(shape), shape)

    def reported_slopes(self, shape: Array) -> Array:
        """The size of the derivative of `reported`, which carries a standard error."""
        return np.where(self.reciprocals, reciprocal(shape**2), 1.0)

    def at_extreme(self, shape: Array) -> Array:
        """Which estimates lie on the bound that is furthest from the normal."""
        on_bound = (shape <= self.bounds[0]) | (shape >= self.bounds[1])
        return self.free & on_bound & (shape != self.normal) & ~np.isnan(self.normal)

    def nearest(self, shape: Array) -> Array:
        """The nearest shape that these tails allow."""
        return np.where(self.free, np.clip(shape, *self.bounds), self.values)

    def holding(self, which: Array | int | slice, value: Array | float) -> Self:
        """The same tails with some entries fixed."""
        values, free = self.values.copy(), self.free.copy()
        values[which] = value
        free[which] = False
        return replace(self, values=values, free=free)

    def codes(self, count: int, subjects: slice = EVERYONE) -> Array:
        """The group of each of `count` subjects."""
        return np.zeros(count, int) if self.group is None else self.group[subjects]

    def take(self, subjects: Array) -> Self:
        return self if self.group is None else replace(self, group=self.group[subjects])

    @property
    @abstractmethod
    def title(self) -> str:
        """A phrase to follow "Linear mixed model with"."""

    @property
    @abstractmethod
    def weights_subjects(self) -> bool:
        """Whether a subject's rows and effects share a weight that is not always 1."""

    @property
    @abstractmethod
    def is_joint(self) -> bool:
        """Whether effects and errors have one joint law, so that correlations follow the scales."""

    @abstractmethod
    def variance_factors(self, shape: Array) -> Array:
        """What turns the effects' scales and the errors' into variances: (2, groups)."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, shape: Array, size: tuple[int, ...], of_effects: bool
    ) -> Array:
        """Standardised errors or effects, before the weight that a subject's share."""

    @abstractmethod
    def draw_weights(self, rng: np.random.Generator, count: int, shape: Array) -> Array:
        """The weight of each of `count` subjects."""

    @abstractmethod
    def reference(self, probability: Array, shape: Array, of_effects: bool) -> tuple[str, Array]:
        """For a Q-Q plot: the name and quantiles of a standardised error's or effect's law."""
