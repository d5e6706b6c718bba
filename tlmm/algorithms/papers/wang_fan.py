"""Wang and Fan (2011): ECME followed by Fisher scoring, for several responses and AR errors.

Their ECM and ECME extend those of the earlier papers, and share their classes and `steps`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tlmm.algorithms.papers import steps
from tlmm.algorithms.papers.pinheiro_liu_wu import ECME
from tlmm.errors import check_count
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, scaled_eigen

_HALVINGS = 6


def scoring_step(objective: Objective, point: Point) -> Point | None:
    """Equation (4.5): alpha + J^-1 s, with score s and expected information J, for all but beta.

    The step is halved until it is valid and the likelihood does not fall. None if that fails.
    """
    problem = objective.problem
    layout = problem.layout
    tails = problem.tails
    value = objective.value(point)
    score = objective.score(point)
    moving = np.arange(layout.size) >= layout.fixed.stop
    moving[layout.shapes] = (point.shape[tails.free] > 0) | (score[layout.shapes] > 0)
    information = objective.likelihood.expected_information(point)[np.ix_(moving, moving)]
    values, vectors, unit = scaled_eigen(information)
    rotated_score = score[moving] / unit @ vectors
    step = np.zeros(layout.size)
    step[moving] = vectors @ (rotated_score / np.maximum(values, 1e-10)) / unit
    for _ in range(_HALVINGS):
        moved = _moved(problem, point, step)
        if moved is not None and objective.value(moved) >= value:
            return moved
        step /= 2
    return None


def _moved(problem: Problem, point: Point, step: Array) -> Point | None:
    """The point after a step in the entries of each Psi. None unless all stay positive definite."""
    layout = problem.layout
    tails = problem.tails
    scales = []
    for scale, entries, term in zip(point.scales, layout.terms, problem.terms, strict=True):
        psi = np.diag(scale.roots**2) + entries.matrix(step[entries.part])  # in the scale's basis
        values, vectors = np.linalg.eigh(psi)
        if not values[0] > 0:
            return None
        scales.append(Scale.of(scale.basis @ vectors * np.sqrt(values), term.blocks))
    shape = point.shape.copy()
    shape[tails.free] += step[layout.shapes]
    return Point(
        point.beta, tuple(scales), point.errors + step[layout.errors], tails.nearest(shape)
    )


@dataclass(frozen=True, kw_only=True)
class ECMEScoring(ECME):
    """Wang and Fan's (2011) hybrid: ECME, and then Fisher scoring by their (4.4) and (4.5).

    Where no short scoring step stays valid and gains, as next to a zero variance, it takes an ECME
    step.

    Parameters
    ----------
    ecme_steps : int
        How many ECME steps come first.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> model = tlmm.Model("Reaction ~ Days + (1 | Subject)", data)
    >>> model.fit(tlmm.algorithms.ECMEScoring(ecme_steps=3)).converged
    True
    """

    ecme_steps: int = 10
    name: ClassVar[str] = "ecme-scoring"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("ecme_steps", self.ecme_steps, least=0)

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterator[Point]:
        point = start
        for _ in range(self.ecme_steps):
            point = self.step(objective, point)
            yield point
        while True:
            tau = steps.expected_weights(
                objective.problem, steps.distances(objective, point), point.shape
            )
            point = point.but(beta=steps.generalised_least_squares(objective, point, tau))
            point = scoring_step(objective, point) or self.step(objective, point)
            yield point
