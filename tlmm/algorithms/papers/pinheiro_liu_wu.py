"""Pinheiro, Liu and Wu (2001): ECME, PX-EM, and ECME with the effects integrated out.

The E-step and CM-steps 1 to 3 are in `steps`, with the notation. Those for nu are in `liu_rubin`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tlmm.algorithms.algorithm import Stepper
from tlmm.algorithms.newton import climbed
from tlmm.algorithms.papers import steps
from tlmm.algorithms.papers.liu_rubin import nu_from_likelihood
from tlmm.families.law import Slopes
from tlmm.families.student import STUDENT
from tlmm.families.subject_tails import SubjectTails
from tlmm.families.tails import EVERYONE
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def _nu_step(objective: Objective, point: Point) -> Point:
    distance = steps.distances(objective, point)
    return point.but(shape=nu_from_likelihood(objective.problem, distance, point.shape))


def likelihood_step(objective: Objective, point: Point) -> Point:
    """CML-step 4: maximise the actual likelihood over nu.

    Correlation parameters move with it, as in Wang and Fan's CM-step 2 for ECME.
    """
    errors = objective.problem.errors
    layout = objective.problem.layout
    if not len(errors.serial_start):
        return _nu_step(objective, point)
    moving = np.arange(layout.size) >= layout.errors.start + errors.serial_part.start
    return climbed(objective, point, 1e-11, max_steps=50, moving=moving)


def expanded_fixed_step(expected: steps.Expectation) -> steps.Regression:
    """CM-step 1.X1: minimise E[tau |y - X beta - Z zeta b|^2] over beta and zeta together.

    The new factor of the effects is zeta F.
    """
    state = expected.state
    if not state.factors:
        return steps.fixed_step(expected)
    factor = state.factors[0]
    term = expected.whitened_term()
    directions = steps.block_directions(term)
    X = state.X
    p = len(X)
    design = np.vstack([X, term.expand(directions @ expected.u)])
    tau = state.problem.subjects.broadcast(expected.tau)
    residuals = state.response.residuals[0]
    information = design @ (design * tau).T
    score = design @ (tau * residuals)

    # The design holds the effects' posterior mean. Their posterior variance adds to the equations.
    from_variance = steps.factor_equations(term, directions, expected.omega)
    information[p:, p:] += from_variance
    score[p:] -= from_variance @ np.tensordot(directions, factor)
    change = np.linalg.solve(information, score)
    return steps.Regression(
        beta=state.point.beta + change[:p],
        factor=factor + np.tensordot(change[p:], directions, 1),
        residuals=residuals - change @ design,
    )


def weights_scale(problem: Problem, expected: steps.Expectation) -> float:
    """gamma = sum nu_i E[tau_i] / sum nu_i, by which CM-steps 2.X1 and 3.X1 divide the scales."""
    kappa = expected.state.point.shape[problem.tails.codes(problem.n_subjects)]
    if not kappa.all():
        return 1.0  # its limit as any nu goes to infinity
    return np.average(expected.tau, weights=1 / kappa)


@dataclass(frozen=True, kw_only=True)
class ECME(steps.StudentStepper):
    """ECM, but with nu and the correlation parameters from the actual likelihood.

    Pinheiro, Liu and Wu (2001), section 4.2.1. With no random effects it is Liu and Rubin's ECME.

    Parameters
    ----------
    stop : {"likelihood", "parameters", "relative"}
        Stop when `tol` exceeds the change in the objective, the largest change in a parameter, or
        the largest relative change in one. Every EM algorithm takes this option.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> model = tlmm.Model("Reaction ~ Days + (1 | Subject)", data)
    >>> model.fit(tlmm.algorithms.ECME(stop="relative"), tol=1e-6).converged
    True
    """

    name: ClassVar[str] = "ecme"

    def step(self, objective: Objective, point: Point) -> Point:
        expected = steps.expect(objective, point)
        point, _ = steps.scale_steps(expected, steps.fixed_step(expected))
        return likelihood_step(objective, point)


@dataclass(frozen=True, kw_only=True)
class PXEM(steps.StudentStepper):
    """ECME with two working parameters: a scale for the weights and a matrix for the effects.

    Pinheiro, Liu and Wu (2001), section 4.2.2.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> model = tlmm.Model("Reaction ~ Days + (1 | Subject)", data)
    >>> model.fit(tlmm.algorithms.PXEM(), start="pinheiro").converged
    True
    """

    name: ClassVar[str] = "px-em"

    def step(self, objective: Objective, point: Point) -> Point:
        problem = objective.problem
        expected = steps.expect(objective, point)
        expanded, _ = steps.scale_steps(expected, expanded_fixed_step(expected))
        reduced = steps.rescaled(problem, expanded, 1 / weights_scale(problem, expected))
        return likelihood_step(objective, reduced)


@dataclass(frozen=True, eq=False, kw_only=True)
class _KnownWeights(SubjectTails):
    """The normal density, up to a constant, of subjects whose precisions are known."""

    tau: Array

    def log_density(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Array:
        return -self.tau[subjects] * distance / 2

    def slopes(
        self, distance: Array, size: Array, shape: Array, subjects: slice = EVERYONE
    ) -> Slopes:
        return self.constant_weights(self.tau[subjects])


@dataclass(frozen=True, kw_only=True)
class ECMEMarginal(Stepper):
    """ECME with only the weights missing: each step is a weighted fit of the normal model.

    Its CM-step minimises sum log|V_i| + E[tau_i] delta_i over beta and every scale parameter.
    Pinheiro, Liu and Wu (2001), section 4.3.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> model = tlmm.Model("Reaction ~ Days + (1 | Subject)", data)
    >>> model.fit(tlmm.algorithms.ECMEMarginal()).converged
    True
    """

    name: ClassVar[str] = "ecme-marginal"
    uses_rows: ClassVar[bool] = False

    def covers(self, objective: Objective) -> bool:
        return steps.has_t_subjects(objective.problem) and not objective.reml

    def step(self, objective: Objective, point: Point) -> Point:
        problem = objective.problem
        tau = steps.expected_weights(problem, steps.distances(objective, point), point.shape)
        normal = problem.tails.holding(EVERYONE, 0.0)
        known = _KnownWeights(
            STUDENT, normal.parameters, normal.labels, normal.values, normal.free, tau=tau
        )
        weighted = objective.with_tails(known)
        point = climbed(weighted, point, 1e-12, max_steps=100)
        return _nu_step(objective, point)
