"""What an algorithm must supply, and the record of a run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from tlmm.errors import check_choice
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array

STOPPING_RULES = ("likelihood", "parameters", "relative")


@runtime_checkable
class Algorithm(Protocol):
    """An algorithm of your own, for ``algorithm=``.

    The driver records the history, stops by the rule in an optional attribute ``stop`` (see
    `ECME`), and checks that the last point is a maximum. Optional ``tol`` and ``maxiter``
    attributes set its defaults. An algorithm that the driver cannot judge, as `MonteCarloECM` is,
    runs its whole search in a method ``maximise``.
    """

    @property
    def name(self) -> str:
        """What the summary calls it."""

    def covers(self, objective: Objective) -> bool:
        """Whether it can fit this model."""

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterable[Point]:
        """Yield one point for each iteration. Ending early claims convergence."""


@dataclass(frozen=True, kw_only=True)
class Stepper:
    """The base of algorithms that repeat one step."""

    stop: str = "likelihood"
    tol: ClassVar[float] = 1e-9
    maxiter: ClassVar[int] = 20_000
    uses_rows: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("stop", self.stop, STOPPING_RULES)

    def step(self, objective: Objective, point: Point) -> Point:
        raise NotImplementedError

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterator[Point]:
        point = start
        while True:
            point = self.step(objective, point)
            yield point


class Stalled(Exception):
    """An algorithm can go no further. Its message says why."""


class Mode(NamedTuple):
    """A maximum: the objective there, how many starts led to it, and where it is."""

    value: float
    n_starts: int
    point: Point


@dataclass(frozen=True, eq=False)
class Run:
    """How a search went.

    Attributes
    ----------
    objective, point
        Where it ended. Any numerical integration is accurate there, if it converged.
    algorithm
        Its name, which is empty for values that were given.
    history
        The objective at the start, and after each iteration.
    trouble
        Why it did not converge, or else empty.
    hessian
        The last that Newton's method used.
    modes
        The distinct maxima that it and the other searches reached.
    """

    objective: Objective
    point: Point
    algorithm: str
    history: Array
    trouble: str = ""
    hessian: Array | None = None
    modes: list[Mode] = field(default_factory=list)

    @staticmethod
    def given(objective: Objective, point: Point) -> "Run":
        objective = objective.refined(point)
        return Run(objective, point, "", np.array([objective.value(point)]))

    @property
    def height(self) -> float:
        return float(self.history[-1])

    @property
    def converged(self) -> bool:
        return not self.trouble
