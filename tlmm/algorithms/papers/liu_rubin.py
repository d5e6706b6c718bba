"""Liu and Rubin (1995): EM, ECM and multicycle ECM for the t, and the two steps for nu.

Their model has no random effects. The steps that it shares with the mixed models are in `steps`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tlmm.algorithms.papers import steps
from tlmm.families.student import STUDENT
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def _groups(problem: Problem) -> list[tuple[int, Array]]:
    """Each group of subjects whose nu is estimated: its number, and which subjects are in it."""
    codes = problem.tails.codes(problem.n_subjects)
    return [(int(k), codes == k) for k in np.flatnonzero(problem.tails.free)]


def nu_from_q(problem: Problem, distance: Array, shape: Array) -> Array:
    """The M-step for nu: solve log(nu/2) - digamma(nu/2) = mean of E[tau - log tau] - 1.

    Liu and Rubin, (27); Pinheiro, Liu and Wu, CM-step 4.
    """
    weights = steps.expected_weights(problem, distance, shape)
    shape = shape.copy()
    for k, members in _groups(problem):
        if shape[k] == 0:  # at nu = infinity every tau is known to be 1, and EM cannot move
            continue
        tau = weights[members]
        half_df = (1 / shape[k] + problem.sizes[members]) / 2  # of tau's posterior
        target = np.mean(tau - np.log(tau) - 1 + np.log(half_df) - special.digamma(half_df))
        half_nu = 0.5 / target  # below the root, from where Newton's method rises to it
        for _ in range(8):
            excess = np.log(half_nu) - special.digamma(half_nu) - target
            slope = 1 / half_nu - special.zeta(2, half_nu)
            half_nu -= excess / slope
        shape[k] = min(0.5 / half_nu, problem.tails.bounds[1, k])
    return shape


def nu_from_likelihood(problem: Problem, distance: Array, shape: Array) -> Array:
    """ECME's step for nu: maximise the sum of the subjects' t log-densities, at their distances.

    Liu and Rubin, (29) and (30); Pinheiro, Liu and Wu, CML-step 4.
    """
    shape = shape.copy()
    for k, members in _groups(problem):
        largest = problem.tails.bounds[1, k]
        shape[k] = _best_kappa(distance[members], problem.sizes[members], shape[k], largest)
    return shape


def _best_kappa(distance: Array, size: Array, kappa: float, largest: float) -> float:
    """Newton steps in 1/nu, each halved until it raises the likelihood."""

    def log_likelihood(at: float) -> float:
        return STUDENT.log_density(distance, size, at).sum()

    def is_negligible(step: float, at: float) -> bool:
        return abs(step) <= 1e-7 * at + 1e-14

    for _ in range(100):
        value = log_likelihood(kappa)
        slopes = STUDENT.slopes(distance, size, kappa)
        newton_step = slopes.shape.sum() / abs(slopes.shape_hessian.sum())
        step = np.clip(kappa + newton_step, 0, largest) - kappa
        while not is_negligible(step, kappa) and log_likelihood(kappa + step) < value:
            step /= 2
        kappa += step
        if is_negligible(step, kappa):
            break
    return kappa


@dataclass(frozen=True, kw_only=True)
class ECM(steps.StudentStepper):
    """ECM with the effects and weights missing (Liu and Rubin 1995, section 5).

    Parameters
    ----------
    multicycle : bool
        Give the step for nu an E-step of its own, their (28).

    Examples
    --------
    >>> tlmm.algorithms.ECM(multicycle=True).name
    'multicycle-ecm'
    """

    multicycle: bool = False

    @property
    def name(self) -> str:
        return "multicycle-ecm" if self.multicycle else "ecm"

    def step(self, objective: Objective, point: Point) -> Point:
        problem = objective.problem
        expected = steps.expect(objective, point)
        point, columns = steps.scale_steps(expected, steps.fixed_step(expected))
        serial = np.arange(problem.errors.size)[problem.errors.serial_part]
        if len(serial):
            errors = steps.numerical_error_step(problem, point.errors, columns, serial)
            point = point.but(errors=errors)
        distance = steps.distances(objective, point) if self.multicycle else expected.state.distance
        return point.but(shape=nu_from_q(problem, distance, point.shape))


@dataclass(frozen=True, kw_only=True)
class EM(ECM):
    """ECM where it is EM, because no step waits on another's result (sections 4 and 5)."""

    @property
    def name(self) -> str:
        return "em"

    def covers(self, objective: Objective) -> bool:
        problem = objective.problem
        errors = problem.errors
        shared_design = not problem.terms and len(problem.X) % errors.n_responses == 0
        mean_ignores_sigma = errors.n_responses == 1 or shared_design
        only_sigma = errors.size == errors.sigma_part.stop
        return super().covers(objective) and mean_ignores_sigma and only_sigma
