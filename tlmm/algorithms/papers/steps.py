"""The E-step and the conditional maximisations that the EM algorithms share.

They work with the standardised effects u, for which b = F u and Psi = F F'.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.families.student import KAPPA, STUDENT
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.rowwise import Conditional
from tlmm.linalg.arrays import Array, cholesky, is_constant_within, jacobian
from tlmm.linalg.nested import NestedSolver, cross_products
from tlmm.linalg.terms import Term


class Expectation(NamedTuple):
    """Given the data: each subject's E[tau], E[u] and tau cov(u), the last two empty with no random term."""

    state: Conditional
    tau: Array
    u: Array
    omega: Array

    @property
    def moments(self) -> Array:
        """E[tau u u']."""
        return self.tau * self.u[:, None] * self.u + self.omega

    def whitened_term(self) -> Term:
        return self.state.problem.terms[0].map(self.state.whitening.apply)


def has_simple_subjects(problem: Problem) -> bool:
    """Whether the model is an exact t or normal, with at most one random term, on the subjects."""
    one_term = [term.n_levels for term in problem.terms] in ([], [problem.n_subjects])
    return problem.nested and one_term and problem.tails.is_student and not problem.tails.by_row


def conditional(objective: Objective, point: Point) -> Conditional:
    part = objective.parts(point)[0][1]
    if not isinstance(part, Conditional):
        return Conditional(objective.problem, point)
    if part.point is not point:  # it was made for a point that differs only in its shapes
        part = copy(part)
        part.point = point
    return part


def expected_weights(problem: Problem, distance: Array, shape: Array) -> Array:
    kappa = shape[problem.tails.codes(problem.n_subjects)]
    return (1 + kappa * problem.sizes) / (1 + kappa * distance)


def expect(objective: Objective, point: Point) -> Expectation:
    state, count = conditional(objective, point), objective.problem.n_subjects
    tau = expected_weights(objective.problem, state.distance, point.shape)
    if not state.terms:
        return Expectation(state, tau, np.empty((0, count)), np.empty((0, 0, count)))
    assert isinstance(state.solver, NestedSolver)
    return Expectation(state, tau, state.response.effects[0][0], state.solver.omegas[0])


def block_directions(term: Term) -> Array:
    """A basis of the matrices that mix effects only within their blocks."""
    axes = np.eye(term.width)
    return np.array(
        [np.outer(axes[j], axes[k]) for block in term.blocks for j in block for k in block]
    )


def factor_equations(term: Term, directions: Array, moments: Array) -> Array:
    """The normal equations' matrix for regressing whitened values on Z D u, for each direction D."""
    assert term.grouping is not None
    q = term.width
    pairs = cross_products(term.Z, term.grouping).reshape(q * q, -1) @ moments.reshape(q * q, -1).T
    flat = directions.reshape(len(directions), -1)
    return flat @ pairs.reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, -1) @ flat.T


def block_root(term: Term, moments: Array) -> Array:
    """A factor of the mean of E[tau u u'], without what lies between blocks."""
    mean, root = moments.mean(axis=-1), np.zeros(moments.shape[:2])
    for block in term.blocks:
        root[block[:, None], block] = np.linalg.cholesky(mean[block[:, None], block])
    return root


def error_columns(found: Expectation, residuals: Array, factor: Array | None) -> Array:
    """Columns whose cross-products are E[tau e e'], from the whitened residuals and the effects' factor."""
    problem = found.state.problem
    columns = found.state.whitening.undo(
        residuals * problem.subjects.broadcast(np.sqrt(found.tau))
    )[None]
    if factor is None:
        return columns
    return np.vstack(
        [columns, problem.terms[0].times(factor).expand(cholesky(found.omega).transpose(1, 0, 2))]
    )


def maximise_error_scales(state: Conditional, columns: Array) -> Array:
    """Sigma, and then the scale of each level, from Q. Missing responses count as missing data."""
    problem, errors, theta = state.problem, state.problem.errors, state.point.errors
    cell, white, r = problem.occasions.cell, state.whitening.apply(columns), errors.n_responses
    sigma, multipliers, serial = (
        errors.sigma(theta),
        errors.multipliers(theta),
        theta[errors.serial_part],
    )
    if r > 1:
        # By Fisher's identity the update is Sigma + 2 Sigma G Sigma / rows, with G the gradient of Q in Sigma.
        slopes = jacobian(errors.sigma, theta)[errors.sigma_part].reshape(-1, r * r)
        pull = state.whitening.gradient(1.0, (white, columns))[errors.sigma_part]
        gradient = np.linalg.lstsq(slopes, pull, rcond=None)[0].reshape(r, r)
        sigma = sigma + 2 * sigma @ gradient @ sigma / (problem.occasions.row[-1] + 1)
        theta = errors.pack(sigma, multipliers, serial)
        if errors.n_levels == 1:
            return theta
        white = problem.whitening(theta).apply(columns)
    if errors.n_levels > 1 and not is_constant_within(cell // r, problem.occasions.block):
        return maximise_errors(problem, theta, columns, np.arange(errors.level_part.stop))
    multipliers = (
        multipliers * np.bincount(cell // r, (white**2).sum(axis=0)) / np.bincount(cell // r)
    )
    return errors.pack(sigma * multipliers[0], multipliers / multipliers[0], serial)


def maximise_errors(problem: Problem, theta: Array, columns: Array, moving: Array) -> Array:
    """Maximise Q over the error parameters that have no closed form."""
    from scipy.optimize import minimize

    def placed(values: Array) -> Array:
        result = theta.copy()
        result[moving] = values
        return result

    def loss(values: Array) -> tuple[float, Array]:
        whitening = problem.whitening(placed(values))
        white = whitening.apply(columns)
        q = whitening.log_diagonal.sum() - (white**2).sum() / 2
        return -q / problem.n_values, -whitening.gradient(1.0, (white, columns))[
            moving
        ] / problem.n_values

    bounds = np.column_stack([theta[moving] - 1, theta[moving] + 1])
    options = {"gtol": 1e-10, "ftol": 1e-15}
    return placed(
        minimize(loss, theta[moving], jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _groups(problem: Problem) -> list[tuple[int, Array]]:
    codes = problem.tails.codes(problem.n_subjects)
    return [(int(k), codes == k) for k in np.flatnonzero(problem.tails.free)]


def nu_from_q(problem: Problem, distance: Array, shape: Array) -> Array:
    """The M-step for nu: solve log(nu/2) - digamma(nu/2) = E[tau - log tau] - 1."""
    tau, shape = expected_weights(problem, distance, shape), shape.copy()
    for k, members in _groups(problem):
        if shape[k] > 0:  # at nu = infinity every tau is known to be 1, and EM cannot move
            half = (1 / shape[k] + problem.sizes[members]) / 2
            gap = np.mean(
                tau[members] - np.log(tau[members]) - 1 + np.log(half) - special.digamma(half)
            )
            x = 0.5 / gap  # below the root, from where Newton's method rises to it
            for _ in range(8):
                x -= (np.log(x) - special.digamma(x) - gap) / (1 / x - special.zeta(2, x))
            shape[k] = min(0.5 / x, KAPPA.upper)
    return shape


def nu_from_likelihood(problem: Problem, distance: Array, shape: Array) -> Array:
    """The CML-step for nu: maximise the actual likelihood, by Newton steps that are halved until they gain."""
    shape = shape.copy()
    for k, members in _groups(problem):
        data, kappa = (distance[members], problem.sizes[members]), shape[k]
        value = STUDENT.log_density(*data, kappa).sum()
        for _ in range(100):
            slopes = STUDENT.slopes(*data, kappa)
            step = (
                np.clip(kappa + slopes.shape.sum() / abs(slopes.shape_bend.sum()), 0, KAPPA.upper)
                - kappa
            )
            while (
                abs(step) > 1e-7 * kappa + 1e-14
                and STUDENT.log_density(*data, kappa + step).sum() < value
            ):
                step /= 2
            kappa += step
            if abs(step) <= 1e-7 * kappa + 1e-14:
                break
            value = STUDENT.log_density(*data, kappa).sum()
        shape[k] = kappa
    return shape


def weighted_least_squares(objective: Objective, point: Point, tau: Array) -> Array:
    """The generalised least-squares step for the fixed effects, with a prior's pull if there is one."""
    state = conditional(objective, point)
    information, pull = state.fixed_information(tau), state.fixed_score(tau)
    if objective.prior:
        information, pull = (
            information + objective.prior.fixed_precision(point),
            pull + objective.prior.fixed_pull(point),
        )
    return point.beta + np.linalg.solve(information, pull)
