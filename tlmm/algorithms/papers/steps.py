"""The E-step and the conditional maximisations that the papers' EM algorithms share.

Subject i has n_i values, a weight tau_i and a squared Mahalanobis distance delta_i. The steps work
with whitened rows, and with the standardised effects u, for which b = F u and Psi = F F'. A t's
shape is kappa = 1/nu. Q is the expected log-likelihood of the complete data.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tlmm.algorithms.algorithm import Stepper
from tlmm.families.student import StudentLaw
from tlmm.families.subject_tails import SubjectTails
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, cholesky, is_constant_within
from tlmm.linalg.nested import NestedSolver, cross_products
from tlmm.linalg.terms import Term
from tlmm.numerics.differences import jacobian


def has_t_subjects(problem: Problem) -> bool:
    """Whether the subjects are independent, and each is multivariate t or normal."""
    tails = problem.tails
    if problem.censored is not None or tails.is_skewed:
        return False
    return problem.nested and isinstance(tails, SubjectTails) and isinstance(tails.law, StudentLaw)


def has_simple_subjects(problem: Problem) -> bool:
    """Whether the model is an exact t or normal, with at most one random term, on the subjects."""
    one_term = [term.n_levels for term in problem.terms] in ([], [problem.n_subjects])
    return one_term and has_t_subjects(problem)


@dataclass(frozen=True, kw_only=True)
class StudentStepper(Stepper):
    """The base of the algorithms for the t whose missing data are the effects and the weights."""

    def covers(self, objective: Objective) -> bool:
        return has_simple_subjects(objective.problem) and not objective.reml


class Expectation(NamedTuple):
    """Each subject's E[tau], E[u] and Omega = tau cov(u), given the data.

    The last two are empty with no random term.
    """

    state: Conditional
    tau: Array
    u: Array
    omega: Array

    @property
    def moments(self) -> Array:
        """E[tau u u'] = E[tau] E[u] E[u]' + Omega."""
        return self.tau * self.u[:, None] * self.u + self.omega

    def whitened_term(self) -> Term:
        return self.state.problem.terms[0].map(self.state.whitening.apply)


class Regression(NamedTuple):
    """What a CM-step for the mean gives: beta, the effects' factor F, and whitened residuals."""

    beta: Array
    factor: Array | None
    residuals: Array


def _closed_form(objective: Objective) -> ClosedForm:
    assert isinstance(objective.likelihood, ClosedForm)
    return objective.likelihood


def conditional(objective: Objective, point: Point) -> Conditional:
    """The effects and errors given the data."""
    return _closed_form(objective).conditional(point)


def distances(objective: Objective, point: Point) -> Array:
    """Each subject's squared Mahalanobis distance."""
    return _closed_form(objective).distances(point)


def expected_weights(problem: Problem, distance: Array, shape: Array) -> Array:
    """E[tau_i] = (nu + n_i) / (nu + delta_i). Liu and Rubin, (18)."""
    kappa = shape[problem.tails.codes(problem.n_subjects)]
    return (1 + kappa * problem.sizes) / (1 + kappa * distance)


def expect(objective: Objective, point: Point) -> Expectation:
    """The E-step: Omega_i = (I + F'Z_i'Z_i F)^-1 and E[u_i] = Omega_i F'Z_i'(y_i - X_i beta).

    Pinheiro, Liu and Wu, section 4.2.1; Wang and Fan, Theorem 3; van Dyk, (3.6).
    """
    state = conditional(objective, point)
    tau = expected_weights(objective.problem, state.distance, point.shape)
    if not state.terms:
        return Expectation(state, tau, np.empty((0, len(tau))), np.empty((0, 0, len(tau))))
    assert isinstance(state.solver, NestedSolver)
    return Expectation(state, tau, state.response.effects[0][0], state.solver.omegas[0])


def fixed_step(expected: Expectation) -> Regression:
    """beta = (sum tau_i X_i'X_i)^-1 sum tau_i X_i'(y_i - Z_i E[b_i]).

    Pinheiro, Liu and Wu, CM-step 1. With no random term it is Liu and Rubin's (23).
    """
    state = expected.state
    X = state.X
    tau = state.problem.subjects.broadcast(expected.tau)
    residuals = state.response.residuals[0]
    change = np.linalg.solve(X @ (X * tau).T, X @ (tau * residuals))
    factor = state.factors[0] if state.factors else None
    return Regression(state.point.beta + change, factor, residuals - change @ X)


def scale_steps(expected: Expectation, regression: Regression) -> tuple[Point, Array]:
    """The point after the CM-steps for Psi and the error scales, and the `error_columns`."""
    state = expected.state
    columns = error_columns(expected, regression)
    scales = tuple(
        Scale.of(regression.factor @ effects_step(term, expected.moments), term.blocks)
        for term in state.problem.terms
    )
    errors = error_scales_step(state, columns)
    return Point(regression.beta, scales, errors, state.point.shape), columns


def effects_step(term: Term, moments: Array) -> Array:
    """A root K of the mean of E[tau u u'] within blocks, so that the new Psi is F K K' F'.

    Pinheiro, Liu and Wu, CM-step 3; Wang and Fan, CM-step 1.
    """
    mean = moments.mean(axis=-1)
    root = np.zeros(mean.shape)
    for block in term.blocks:
        root[block[:, None], block] = np.linalg.cholesky(mean[block[:, None], block])
    return root


def error_columns(expected: Expectation, regression: Regression) -> Array:
    """Columns whose cross-products are E[tau e e'] = E[tau] E[e] E[e]' + Z F Omega F' Z'."""
    problem = expected.state.problem
    weighted = regression.residuals * problem.subjects.broadcast(np.sqrt(expected.tau))
    from_mean = expected.state.whitening.undo(weighted)[None]
    if regression.factor is None:
        return from_mean
    omega_roots = cholesky(expected.omega).transpose(1, 0, 2)
    from_variance = problem.terms[0].times(regression.factor).expand(omega_roots)
    return np.vstack([from_mean, from_variance])


def _sigma_step(state: Conditional, columns: Array, white: Array) -> Array:
    """The responses' Sigma: the mean over rows of E[tau e e'], with missing responses as missing.

    Liu and Rubin, (24); Wang and Fan, CM-step 1. By Fisher's identity it is
    Sigma + 2 Sigma G Sigma / rows, with G the gradient of Q in Sigma.
    """
    errors = state.problem.errors
    theta = state.point.errors
    r = errors.n_responses
    slopes = jacobian(errors.sigma, theta)[errors.sigma_part].reshape(-1, r * r)
    score = state.whitening.gradient(1.0, (white, columns))[errors.sigma_part]
    gradient = np.linalg.lstsq(slopes, score, rcond=None)[0].reshape(r, r)
    sigma = errors.sigma(theta)
    n_rows = state.problem.occasions.row[-1] + 1
    return sigma + 2 * sigma @ gradient @ sigma / n_rows


def error_scales_step(state: Conditional, columns: Array) -> Array:
    """Sigma, and then each level's sigma_j^2: the mean of E[tau e^2] over that level's values.

    Pinheiro, Liu and Wu, CM-step 2, whose divisor should count the rows of variance group j.
    """
    problem = state.problem
    errors = problem.errors
    theta = state.point.errors
    if errors.variance.n_covariates:  # these have no closed form
        return numerical_error_step(problem, theta, columns, np.arange(errors.level_part.stop))
    sigma = errors.sigma(theta)
    multipliers = errors.multipliers(theta)
    serial = theta[errors.serial_part]
    white = state.whitening.apply(columns)
    if errors.n_responses > 1:
        sigma = _sigma_step(state, columns, white)
        theta = errors.pack(sigma, multipliers, serial)
        if errors.n_levels == 1:
            return theta
        white = problem.whitening(theta).apply(columns)
    level = problem.occasions.cell // errors.n_responses
    if errors.n_levels > 1 and not is_constant_within(level, problem.occasions.block):
        return numerical_error_step(problem, theta, columns, np.arange(errors.level_part.stop))
    squares = np.bincount(level, (white**2).sum(axis=0))
    multipliers = multipliers * squares / np.bincount(level)
    return errors.pack(sigma * multipliers[0], multipliers / multipliers[0], serial)


def numerical_error_step(problem: Problem, theta: Array, columns: Array, moving: Array) -> Array:
    """Maximise -log|R| - tr(R^-1 E[tau e e']) over error parameters that have no closed form.

    For the correlation parameters this is Wang and Fan's CM-step 2 for ECM.
    """
    from scipy.optimize import minimize

    def placed(values: Array) -> Array:
        result = theta.copy()
        result[moving] = values
        return result

    def loss(values: Array) -> tuple[float, Array]:
        whitening = problem.whitening(placed(values))
        white = whitening.apply(columns)
        q = whitening.log_diagonal.sum() - (white**2).sum() / 2
        score = whitening.gradient(1.0, (white, columns))[moving]
        return -q / problem.n_values, -score / problem.n_values

    start = theta[moving]
    bounds = np.column_stack([start - 1, start + 1])
    options = {"gtol": 1e-10, "ftol": 1e-15}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return placed(best.x)


def generalised_least_squares(objective: Objective, point: Point, tau: Array) -> Array:
    """beta = (sum tau_i X_i'V_i^-1 X_i)^-1 sum tau_i X_i'V_i^-1 y_i, with a prior's terms if any.

    Wang and Fan, (4.4). With tau = 1 it is the mean in van Dyk's (3.5).
    """
    state = conditional(objective, point)
    information = state.fixed_information(tau)
    score = state.fixed_score(tau)
    if objective.prior:
        information = information + objective.prior.fixed_precision(point)
        score = score + objective.prior.fixed_pull(point)
    return point.beta + np.linalg.solve(information, score)


def block_directions(term: Term) -> Array:
    """A basis of the matrices that mix effects only within their blocks."""
    axes = np.eye(term.width)
    return np.array(
        [np.outer(axes[j], axes[k]) for block in term.blocks for j in block for k in block]
    )


def factor_equations(term: Term, directions: Array, moments: Array) -> Array:
    """The normal equations' matrix for a regression on Z D u, with a column for each direction D.

    Its entry for D and E is sum_i tr(D' Z_i'Z_i E M_i), with M the `moments`. Van Dyk, (3.12).
    """
    assert term.grouping is not None
    q = term.width
    products = cross_products(term.Z, term.grouping).reshape(q * q, -1)
    pairs = products @ moments.reshape(q * q, -1).T
    kronecker = pairs.reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, -1)
    flat = directions.reshape(len(directions), -1)
    return flat @ kronecker @ flat.T


def rescaled(problem: Problem, point: Point, multiplier: float) -> Point:
    """The point with every scale matrix multiplied."""
    scales = tuple(Scale(basis, roots * np.sqrt(multiplier)) for basis, roots in point.scales)
    return point.but(scales=scales, errors=problem.errors.rescaled(point.errors, multiplier))
