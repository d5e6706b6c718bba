"""The bias-reduced sandwiches CR2 and CR3 by subject, and their degrees of freedom.

The covariance is the sum over the subjects of k k', with k = H^-1 X' Sigma^-1 A r. Sigma is the
covariance in `working_model`, M = (sum of X' Sigma^-1 X)^-1, and D'D = Sigma. A undoes the
shrinking of a subject's residuals r by the fit:

    CR2: A = D' [D (Sigma - X M X') D']^(-1/2) D    (Bell and McCaffrey, 2002)
    CR3: A = (I - X M X' Sigma^-1)^-1               (Mancl and DeRouen, 2001)

H is the observed information about the fixed effects, which for the normal is M^-1. For other
families r is the pseudo-residual for which X' Sigma^-1 r is the subject's score: the residual times
the subject's weight over its efficiency, where a subject has one weight. The tests are those of
Pustejovsky and Tipton (2018), as in clubSandwich.
"""

from collections.abc import Iterator

import numpy as np

from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem, without
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors.cluster_adjustment import BatchCovariance, adjust
from tlmm.standard_errors.information import observed_about_fixed

_BATCH = 2_000_000  # entries of the subjects' matrices at a time


def _batches(problem: Problem) -> Iterator[Array]:
    """The rows of subjects of one size: (subjects, size)."""
    for size in np.unique(problem.sizes):
        starts = problem.starts[problem.sizes == size]
        count = max(_BATCH // size**2, 1)
        for first in range(0, len(starts), count):
            yield starts[first : first + count, None] + np.arange(size)


def _of_batch(state: Conditional, rows: Array) -> Conditional:
    left_out = np.ones(state.problem.n_values, bool)
    left_out[rows] = False
    return Conditional(without(state.problem, left_out), state.point)


def _trace_moments(matrices: Array) -> float:
    """The sum of tr(B B) + tr(B)^2 over a stack of symmetric B."""
    return float((matrices**2).sum() + (np.einsum("mss->m", matrices) ** 2).sum())


class ClusterRobust:
    """Each line of `contrasts` is a combination of the standardised fixed effects.

    Attributes
    ----------
    cov_fixed : array
        It is NaN if there are any `lone_effects`.
    lone_effects : array
        Which of the user's fixed effects could not be estimated without some one subject. That
        subject leaves no residual from which to judge their variance.
    """

    def __init__(self, objective: Objective, point: Point, cov_type: str) -> None:
        problem = objective.problem
        model = WorkingModel(problem)
        state, scores = model.state(point), objective.likelihood.mean_scores(point)
        subjects = problem.subjects
        efficiency = subjects.broadcast(model.efficiency(point))
        residuals = np.zeros(problem.n_values)  # whitened
        # CR2 changes with the scale of single rows, so they are freed of their precision weights.
        response = problem.occasions.cell % problem.errors.n_responses
        root_weights = problem.multiplier * problem.units.responses[response]
        root_information = np.linalg.cholesky(objective.fixed_information(point))
        design = np.linalg.solve(root_information, problem.X)
        to_user = problem.units.fixed @ np.linalg.inv(root_information).T
        to_user /= np.linalg.norm(to_user, axis=1, keepdims=True)

        self.lone_effects = np.zeros(len(design), bool)
        self._subjects = subjects
        self._design = np.zeros(design.shape)  # whitened, and with orthonormal lines
        adjusted = np.zeros(design.shape)
        units = root_weights * np.sqrt(efficiency)
        for rows in _batches(problem):
            sigma = BatchCovariance(_of_batch(state, rows), units[rows].ravel())
            X = design.T[rows] / root_weights[rows, None]
            found = adjust(sigma, X, (scores[rows] * root_weights[rows])[..., None], cov_type)
            self.lone_effects |= (np.abs(found.lone_directions @ to_user.T) > 1e-3).any(axis=0)
            used = rows[:, : found.design.shape[1]]
            residuals[used] = found.residuals[..., 0]
            self._design.T[used] = found.design
            adjusted.T[used] = found.adjusted

        information = observed_about_fixed(objective, point)
        # Times a subject's whitened residuals, these lines give its k.
        self._influence = np.linalg.solve(information, root_information) @ adjusted
        shifts = subjects.sum(self._influence * residuals)
        self.cov_fixed = shifts @ shifts.T
        if self.lone_effects.any():
            self.cov_fixed[:] = np.nan

    def _wishart_df(self, contrasts: Array) -> float:
        """The df of the Wishart with the mean and total variance of the contrasts' covariance.

        In the working model the k of subjects i and j have the covariance B_ij = [i = j] g_i -
        h_i h_j'. With the B_ii scaled to sum to the identity, the total variance is the sum of
        tr(B_ij B_ij) + tr(B_ij)^2. It is found without a matrix of subjects by subjects.
        """
        count, n_fixed = contrasts.shape
        vectors = np.linalg.qr(contrasts.T)[0].T @ self._influence
        g = np.stack([self._subjects.sum(vectors * vector).T for vector in vectors], axis=1)
        h = np.stack([self._subjects.sum(self._design * vector).T for vector in vectors], axis=1)
        whitener = np.linalg.inv(np.linalg.cholesky((g - h @ h.swapaxes(1, 2)).sum(axis=0)))
        g = whitener @ g @ whitener.T
        h = whitener @ h
        outer = h @ h.swapaxes(1, 2)
        total = _trace_moments(g - outer) - _trace_moments(outer)
        for s in range(count):
            products = (h[:, s].T @ h.reshape(len(h), -1)).reshape(n_fixed, count, n_fixed)
            total += (products * (products + products.T)).sum()
        return count * (count + 1) / total

    def df(self, contrasts: Array) -> Array:
        """Satterthwaite's. A contrast of nothing has infinitely many, and one of NaN has NaN."""
        df = np.where(np.isfinite(contrasts).all(axis=1), np.inf, np.nan)
        for k in np.flatnonzero(contrasts.any(axis=1) & np.isinf(df)):
            df[k] = self._wishart_df(contrasts[k, None])
        return df

    def joint(self, contrasts: Array) -> FReference:
        """Hotelling's T-squared on the Wishart's degrees of freedom: clubSandwich's HTZ."""
        wishart_df = self._wishart_df(contrasts)
        df = wishart_df - len(contrasts) + 1
        return FReference(df, df / wishart_df)
