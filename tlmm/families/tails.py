"""A law together with its shape parameters: which subjects share one, and which are estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tlmm.families.family import Information, Law, Shape, Slopes
from tlmm.families.student import STUDENT, StudentLaw, reciprocal
from tlmm.linalg.arrays import Array

EVERYONE = slice(None)


@dataclass(frozen=True, eq=False)
class Tails:
    """`values` holds each shape's fixed value, or its start where `free` is true.

    `group` gives each subject's shape, or is None when they share one. With `by_row`, each row and each
    random effect has its own weight, and the two shapes are those of the errors and of the effects.
    """

    law: Law
    bounds: Shape
    values: Array
    free: Array
    group: Array | None = None
    by_row: bool = False

    @property
    def is_student(self) -> bool:
        return isinstance(self.law, StudentLaw)

    @cached_property
    def is_normal(self) -> bool:
        return self.is_student and not self.free.any() and not self.values.any()

    def reported(self, shape: Array) -> Array:
        """Shapes as users know them, or the reverse: the t is fitted in 1/nu."""
        return reciprocal(shape) if self.is_student else shape

    def codes(self, count: int, subjects: slice = EVERYONE) -> Array:
        return np.zeros(count, int) if self.group is None else self.group[subjects]

    def take(self, subjects: Array) -> "Tails":
        return self if self.group is None else replace(self, group=self.group[subjects])

    def _each(
        self, method: Callable[..., Any], shape: Array, subjects: slice, *columns: Array
    ) -> Any:
        if self.group is None:
            return method(*columns, shape[0])
        group, result = self.group[subjects], np.empty(0)
        for code, value in enumerate(shape):
            if (members := group == code).any():
                part = np.asarray(method(*(column[members] for column in columns), value))
                if not result.size:
                    result = np.empty((*part.shape[:-1], len(group)))
                result[..., members] = part
        return result

    def log_density(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Array:
        return self._each(self.law.log_density, shape, subjects, distance, size)

    def slopes(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Slopes:
        if self.is_normal:
            return Slopes(np.ones(len(distance)), *np.zeros((4, len(distance))))
        return Slopes(*self._each(self.law.slopes, shape, subjects, distance, size))

    def information(self, size: Array, shape: Array, subjects: slice = EVERYONE) -> Information:
        return Information(*self._each(self.law.information, shape, subjects, size))

    def tail(self, distance: Array, size: Array, shape: Array) -> Array:
        return self._each(self.law.tail, shape, EVERYONE, distance, size)

    def draw_weights(self, rng: np.random.Generator, count: int, shape: Array) -> Array:
        def draw(members: Array, value: float) -> Array:
            return self.law.draw_weights(rng, len(members), value)

        return self._each(draw, shape, EVERYONE, np.empty(count))


NORMAL = Tails(STUDENT, Shape("nu", 0.0, 0.0, 0.0), np.zeros(1), np.zeros(1, bool))
