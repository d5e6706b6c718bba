"""A law as one model uses it: what gets a weight, and which parameters are shared or estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tlmm.families.coordinates import ShapeCoordinates
from tlmm.families.family import Shape
from tlmm.families.law import Information, Law, Slopes
from tlmm.families.rows.density import RowDensity, RowLaw
from tlmm.families.rows.student_rows import STUDENT_ROWS, StudentRows, student_rows
from tlmm.families.student import reciprocal
from tlmm.linalg.arrays import Array

EVERYONE = slice(None)


def _law_name(law: Law | RowLaw, shape: Array, is_normal: bool) -> str:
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
    def is_skewed(self) -> bool:
        """Whether the errors or the effects may be skewed."""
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


@dataclass(frozen=True, eq=False)
class SubjectTails(Tails):
    """Each subject has one weight, shared by its effects and its errors."""

    law: Law

    @property
    def title(self) -> str:
        return "normal effects and errors" if self.is_normal else self.law.title

    @property
    def weights_subjects(self) -> bool:
        return not self.is_normal

    is_joint = True

    def _by_group(self, entries: Array) -> Array:
        return entries.reshape(-1, len(self.law.parameters))

    @property
    def distributions(self) -> list[Array]:
        return list(self._by_group(np.arange(len(self.free))))

    def are_normal(self, shape: Array) -> list[bool]:
        return [bool(row.any()) for row in self._by_group(shape == self.normal)]

    def _arguments(self, shape: Array) -> list[Any]:
        """Each group's parameters, as the law takes them."""
        return list(shape if len(self.law.parameters) == 1 else self._by_group(shape))

    def _groups(self, shape: Array, group: Array | None) -> Iterator[tuple[slice, Any, Any]]:
        """For each group with members: its entries of a shape, its members, and its parameters."""
        width = len(self.law.parameters)
        for code, parameters in enumerate(self._arguments(shape)):
            members = EVERYONE if group is None else np.flatnonzero(group == code)
            if isinstance(members, slice) or len(members):
                yield slice(code * width, (code + 1) * width), members, parameters

    def each(
        self, method: Callable[..., Array], shape: Array, group: Array | None, *columns: Array
    ) -> Array:
        """A method of the law, for subjects in these groups, with a column for each argument."""
        if self.group is None:
            return method(*columns, self._arguments(shape)[0])
        result = np.empty(len(columns[0]))
        for _, members, parameters in self._groups(shape, group):
            result[members] = method(*(column[members] for column in columns), parameters)
        return result

    def _of(self, subjects: slice) -> Array | None:
        return None if self.group is None else self.group[subjects]

    def log_density(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Array:
        return self.each(self.law.log_density, shape, self._of(subjects), distance, size)

    def _gathered(
        self, method: Callable[..., Any], shape: Array, subjects: slice, *columns: Array
    ) -> list[Array]:
        """`Slopes` or `Information` of all the groups, in the free entries of the shape.

        Both have two plain fields, then some with a row for each entry, and last one with a
        matrix for each subject, which is summed here.
        """
        count, width = len(columns[0]), len(self.law.parameters)
        plain, vectors = np.empty((2, count)), np.zeros((2, len(shape), count))
        matrix = np.zeros((len(shape), len(shape)))
        for entries, members, parameters in self._groups(shape, self._of(subjects)):
            first, second, *middle, last = method(
                *(column[members] for column in columns), parameters
            )
            plain[0, members], plain[1, members] = first, second
            for k, vector in enumerate(middle):
                vectors[k, entries][:, members] = vector
            matrix[entries, entries] = last.reshape(width, width, -1).sum(axis=-1)
        if not self.free.all():
            vectors, matrix = vectors[:, self.free], matrix[np.ix_(self.free, self.free)]
        return [*plain, *vectors[: len(middle)], matrix]

    def slopes(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Slopes:
        """In the free entries of the shape. `shape_hessian` is summed over the subjects."""
        if self.is_normal:
            return self.constant_weights(np.ones(len(distance)))
        return Slopes(*self._gathered(self.law.slopes, shape, subjects, distance, size))

    def constant_weights(self, weights: Array) -> Slopes:
        """The slopes of normal subjects with known weights."""
        count, entries = len(weights), np.count_nonzero(self.free)
        vectors = np.zeros((entries, count))
        return Slopes(weights, np.zeros(count), vectors, vectors, np.zeros((entries, entries)))

    def information(self, size: Array, shape: Array, subjects: slice = EVERYONE) -> Information:
        """In the free entries of the shape. The field `shape` is summed over the subjects."""
        return Information(*self._gathered(self.law.information, shape, subjects, size))

    def efficiency(self, size: Array, shape: Array, subjects: slice = EVERYONE) -> Array:
        """The multiplier of each subject's X' V^-1 X in the information."""
        if self.is_normal:
            return np.ones(len(size))
        return self.each(self.law.location, shape, self._of(subjects), size)

    def efficiency_slopes(self, size: Array, shape: Array, subjects: slice = EVERYONE) -> Array:
        """The derivatives of `efficiency`: (free entries, subjects)."""
        vectors = np.zeros((len(shape), len(size)))
        for entries, members, parameters in self._groups(shape, self._of(subjects)):
            vectors[entries][:, members] = self.law.location_slope(size[members], parameters)
        return vectors[self.free]

    def variance_factors(self, shape: Array) -> Array:
        return np.tile(
            [self.law.variance_factor(parameters) for parameters in self._arguments(shape)], (2, 1)
        )

    def draw(
        self, rng: np.random.Generator, shape: Array, size: tuple[int, ...], of_effects: bool
    ) -> Array:
        return rng.standard_normal(size)

    def draw_weights(self, rng: np.random.Generator, count: int, shape: Array) -> Array:
        def draw(members: Array, parameters: Any) -> Array:
            return self.law.draw_weights(rng, len(members), parameters)

        return self.each(draw, shape, self.group, np.empty(count))

    def reference(self, probability: Array, shape: Array, of_effects: bool) -> tuple[str, Array]:
        """The parameters are averaged over the subjects where they differ."""
        mean = shape if self.group is None else self._by_group(shape)[self.group].mean(axis=0)
        (parameters,) = self._arguments(mean)
        nothing = np.zeros(len(probability))  # no data: a new subject
        quantiles = self.law.quantile(probability, nothing, nothing, parameters)
        weight = self.law.mean_weight(nothing[:1], nothing[:1], parameters)
        is_normal = (mean == self.normal[: len(mean)]).any()
        return _law_name(self.law, mean, is_normal), quantiles / np.sqrt(weight)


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
    def is_skewed(self) -> bool:
        return self.law.is_skewed

    @cached_property
    def distributions(self) -> list[Array]:
        return np.split(np.arange(len(self.free)), [len(self.law.parameters)])

    def errors(self, shape: Array) -> RowDensity:
        return self.law.at(shape[: len(self.law.parameters)])

    def effects(self, shape: Array) -> StudentRows:
        return student_rows(shape[len(self.law.parameters)].item())

    def _density(self, shape: Array, of_effects: bool) -> RowDensity:
        return self.effects(shape) if of_effects else self.errors(shape)

    def _is_normal(self, which: int) -> bool:
        """Whether one of `distributions` is normal, whatever the estimates."""
        return (
            not self.free[self.distributions[which]].any() and self.are_normal(self.values)[which]
        )

    @cached_property
    def has_normal_errors(self) -> bool:
        return self._is_normal(0)

    @cached_property
    def has_t_effects(self) -> bool:
        return not self._is_normal(1)

    @cached_property
    def is_normal(self) -> bool:
        return self.has_normal_errors and not self.has_t_effects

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
        name = _law_name(law, shape[self.distributions[of_effects]], density.is_normal)
        return name, density.quantile(probability)
