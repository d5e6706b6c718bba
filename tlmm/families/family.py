"""What a family must supply, and what the likelihood works out from it.

A subject with n values, scale matrix V and distance d = r' V^-1 r has the log-density
g(d, n, shape) - log|V| / 2. A family is the function g.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class Shape:
    """A family's parameter: its name, where the search starts, and its bounds."""

    name: str
    start: float
    lower: float
    upper: float


@runtime_checkable
class Family(Protocol):
    """An elliptical distribution of your own, for ``family=``.

    Derivatives, information and tail areas are worked out numerically from `log_density`. To support
    ``simulate()``, add a method ``draw_weights(rng, count, shape)`` that draws each subject's precision.
    """

    @property
    def name(self) -> str:
        """What the summary calls it."""

    @property
    def shape(self) -> Shape | None:
        """The parameter to estimate, if there is one."""

    def log_density(self, distance: Array, size: Array, shape: float) -> Array:
        """The log-density of `size` values with an identity scale matrix, at a squared distance."""


class Slopes(NamedTuple):
    """Derivatives of g for each subject, in the distance d and the shape s."""

    weight: Array  # -2 g_d, the expected precision tau
    bend: Array  # g_dd
    shape: Array  # g_s
    cross: Array  # g_ds
    shape_bend: Array  # g_ss


class Information(NamedTuple):
    """Each subject's multipliers in the expected information, with A_a = V^-1 dV/da."""

    location: Array  # of X' V^-1 X
    scale: Array  # b in b tr(A_a A_b) / 2 + (b - 1) tr(A_a) tr(A_b) / 4
    cross: Array  # of tr(A_a), between a and the shape
    shape: Array


class Law(Protocol):
    """A family with everything that fitting and inference need."""

    def log_density(self, distance: Array, size: Array, shape: float) -> Array: ...

    def slopes(self, distance: Array, size: Array, shape: float) -> Slopes: ...

    def information(self, size: Array, shape: float) -> Information: ...

    def tail(self, distance: Array, size: Array, shape: float) -> Array:
        """The chance of a larger distance."""

    def draw_weights(self, rng: np.random.Generator, count: int, shape: float) -> Array: ...
