"""The EM algorithms for the t: Liu and Rubin (1995), Pinheiro, Liu and Wu (2001), Wang and Fan (2011)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import numpy as np

from tlmm.algorithms.algorithm import Stepper
from tlmm.algorithms.newton import climb
from tlmm.algorithms.papers import steps
from tlmm.errors import check_count
from tlmm.families.family import Slopes
from tlmm.families.tails import EVERYONE, NORMAL, Tails
from tlmm.likelihood.information import expected_information
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, scaled_eigen


def _closed_form_steps(found: steps.Expectation, expand: bool) -> tuple[Point, Array]:
    """The CM-steps for beta, the error scales and Psi. Also returns the errors' expected cross-products."""
    state, problem = found.state, found.state.problem
    X, residuals = state.whitening.apply(problem.X), state.response.residuals[0]
    factor, tau, p = next(iter(state.factors), None), problem.subjects.broadcast(found.tau), len(X)
    if expand and factor is not None:
        # Regress on Z u too, so that the factor F moves with beta.
        term, directions = found.whitened_term(), steps.block_directions(problem.terms[0])
        design = np.vstack([X, term.expand(directions @ found.u)])
        gram, pull = design @ (design * tau).T, design @ (tau * residuals)
        unseen = steps.factor_equations(term, directions, found.omega)
        gram[p:, p:] += unseen
        pull[p:] -= unseen @ np.tensordot(directions, factor)
        change = np.linalg.solve(gram, pull)
        factor = factor + np.tensordot(change[p:], directions, 1)
    else:
        design, change = X, np.linalg.solve(X @ (X * tau).T, X @ (tau * residuals))
    columns = steps.error_columns(found, residuals - change @ design, factor)
    scales = tuple(
        Scale.of(factor @ steps.block_root(term, found.moments), term.blocks)
        for term in problem.terms
    )
    theta = steps.maximise_error_scales(state, columns)
    return Point(state.point.beta + change[:p], scales, theta, state.point.shape), columns


def _likelihood_step(objective: Objective, point: Point) -> Point:
    """The CML-step: nu, and the correlation parameters if there are any, from the actual likelihood."""
    problem, layout = objective.problem, objective.problem.layout
    if not len(problem.errors.serial_start):
        return point.but(
            shape=steps.nu_from_likelihood(problem, objective.distances(point), point.shape)
        )
    moving = np.arange(layout.size) >= layout.errors.start + problem.errors.serial_part.start
    return [point, *islice(climb(objective, point, 1e-11, moving), 50)][-1]


def rescaled(problem: Problem, point: Point, multiplier: float) -> Point:
    """The point with every scale matrix multiplied."""
    scales = tuple(Scale(basis, roots * np.sqrt(multiplier)) for basis, roots in point.scales)
    return point.but(scales=scales, errors=problem.errors.rescaled(point.errors, multiplier))


@dataclass(frozen=True, kw_only=True)
class _ForTheT(Stepper):
    def covers(self, objective: Objective) -> bool:
        return steps.has_simple_subjects(objective.problem) and not objective.reml


@dataclass(frozen=True, kw_only=True)
class ECM(_ForTheT):
    """ECM with the effects and weights missing. With `multicycle`, nu's step has an E-step of its own."""

    multicycle: bool = False

    @property
    def name(self) -> str:
        return "multicycle-ecm" if self.multicycle else "ecm"

    def step(self, objective: Objective, point: Point) -> Point:
        problem, found = objective.problem, steps.expect(objective, point)
        point, columns = _closed_form_steps(found, expand=False)
        if len(serial := np.arange(problem.errors.size)[problem.errors.serial_part]):
            point = point.but(errors=steps.maximise_errors(problem, point.errors, columns, serial))
        distance = objective.distances(point) if self.multicycle else found.state.distance
        return point.but(shape=steps.nu_from_q(problem, distance, point.shape))


@dataclass(frozen=True, kw_only=True)
class EM(ECM):
    """ECM where it is EM: no step then waits on another's result."""

    @property
    def name(self) -> str:
        return "em"

    def covers(self, objective: Objective) -> bool:
        errors, problem = objective.problem.errors, objective.problem
        one_mean = errors.n_responses == 1 or (
            not problem.terms and len(problem.X) % errors.n_responses == 0
        )
        return super().covers(objective) and one_mean and errors.size == errors.sigma_part.stop


@dataclass(frozen=True, kw_only=True)
class ECME(_ForTheT):
    """ECM, but with nu and the correlation parameters from the actual likelihood.

    Parameters
    ----------
    stop : {"likelihood", "parameters", "relative"}
        Stop when `tol` exceeds the change in the objective, the largest change in a parameter, or the
        largest relative change in one. Every EM algorithm takes this option.
    """

    name: ClassVar[str] = "ecme"

    def step(self, objective: Objective, point: Point) -> Point:
        return _likelihood_step(
            objective, _closed_form_steps(steps.expect(objective, point), expand=False)[0]
        )


@dataclass(frozen=True, kw_only=True)
class PXEM(_ForTheT):
    """ECME with two working parameters: a scale for the weights and a matrix for the effects."""

    name: ClassVar[str] = "px-em"

    def step(self, objective: Objective, point: Point) -> Point:
        problem, found = objective.problem, steps.expect(objective, point)
        kappa = point.shape[problem.tails.codes(problem.n_subjects)]
        gamma = (
            np.average(found.tau, weights=1 / kappa) if kappa.all() else 1.0
        )  # its limit at nu = infinity
        return _likelihood_step(
            objective, rescaled(problem, _closed_form_steps(found, expand=True)[0], 1 / gamma)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _KnownWeights(Tails):
    """The normal density, up to a constant, of subjects whose precisions are known."""

    tau: Array

    def log_density(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Array:
        return -self.tau[subjects] * distance / 2

    def slopes(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Slopes:
        return Slopes(self.tau[subjects], *np.zeros((4, len(distance))))


@dataclass(frozen=True, kw_only=True)
class ECMEMarginal(Stepper):
    """ECME with only the weights missing: each step is a weighted fit of the normal model."""

    name: ClassVar[str] = "ecme-marginal"
    uses_rows: ClassVar[bool] = False

    def covers(self, objective: Objective) -> bool:
        tails = objective.problem.tails
        return (
            objective.problem.nested
            and tails.is_student
            and not tails.by_row
            and not objective.reml
        )

    def step(self, objective: Objective, point: Point) -> Point:
        problem = objective.problem
        tau = steps.expected_weights(problem, objective.distances(point), point.shape)
        known = _KnownWeights(
            NORMAL.law, NORMAL.bounds, 0 * point.shape, np.zeros(len(point.shape), bool), tau=tau
        )
        weighted = objective.but(problem=problem.but(tails=known))
        point = [point, *islice(climb(weighted, point, 1e-12), 100)][-1]
        return point.but(
            shape=steps.nu_from_likelihood(problem, objective.distances(point), point.shape)
        )


@dataclass(frozen=True, kw_only=True)
class ECMEScoring(ECME):
    """Wang and Fan's hybrid: `ecme_steps` of ECME, then Fisher scoring with step halving.

    Where no short scoring step stays valid and gains, as next to a zero variance, it takes an ECME step.
    """

    ecme_steps: int = 10
    name: ClassVar[str] = "ecme-scoring"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("ecme_steps", self.ecme_steps, least=0)

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterator[Point]:
        point = start
        for point in islice(super().iterate(objective, start, tol), self.ecme_steps):
            yield point
        while True:
            tau = steps.expected_weights(objective.problem, objective.distances(point), point.shape)
            point = point.but(beta=steps.weighted_least_squares(objective, point, tau))
            yield (point := _scoring_step(objective, point) or self.step(objective, point))


def _scoring_step(objective: Objective, point: Point) -> Point | None:
    problem, layout, tails = objective.problem, objective.problem.layout, objective.problem.tails
    value, gradient = objective.value(point), objective.derivatives(point, False)[0]
    moving = np.arange(layout.size) >= layout.fixed.stop
    moving[layout.shapes] = (point.shape[tails.free] > 0) | (gradient[layout.shapes] > 0)
    values, vectors, unit = scaled_eigen(
        expected_information(objective, point)[np.ix_(moving, moving)]
    )
    step = np.zeros(layout.size)
    step[moving] = vectors @ (gradient[moving] / unit @ vectors / np.maximum(values, 1e-10)) / unit
    for _ in range(6):
        shape = point.shape.copy()
        shape[tails.free] = np.clip(shape[tails.free] + step[layout.shapes], 0, tails.bounds.upper)
        scales = []
        for (basis, roots), entries, term in zip(
            point.scales, layout.terms, problem.terms, strict=True
        ):
            values, vectors = np.linalg.eigh(np.diag(roots**2) + entries.matrix(step[entries.part]))
            if values[0] > 0:
                scales.append(Scale.of(basis @ vectors * np.sqrt(values), term.blocks))
        moved = Point(point.beta, tuple(scales), point.errors + step[layout.errors], shape)
        if len(scales) == len(point.scales) and objective.value(moved) >= value:
            return moved
        step /= 2
    return None
