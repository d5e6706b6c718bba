"""One weight for each subject, shared by its effects and its errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tlmm.families.law import Information, Law, Slopes
from tlmm.families.student import STUDENT
from tlmm.families.tails import EVERYONE, Tails, law_name
from tlmm.linalg.arrays import Array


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

    def distance_tail(
        self, distance: Array, size: Array, shape: Array, group: Array | None
    ) -> Array:
        return self.each(self.law.tail, shape, group, distance, size)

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
        return law_name(self.law, mean, is_normal), quantiles / np.sqrt(weight)


@dataclass(frozen=True, eq=False)
class SkewSubjectTails(SubjectTails):
    """A shape is 1/nu. The skewness has the effects' units, and is a `Point`'s `skew`."""

    @property
    def has_skewed_effects(self) -> bool:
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

    def notes(self, shape: Array) -> list[str]:
        return self._notes_on_skewness(shape, "the skew-normal fits best")
