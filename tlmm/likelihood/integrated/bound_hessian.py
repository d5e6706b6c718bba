"""The true Hessian of the variational bound, for a small design with independent errors.

The bound depends on q through the mean m and the variance v of each row's error. With the sites
held it is a normal likelihood, whose Hessian is known, and the parameters move (m, v) by some M.
What the rows add to their sites is flat in (m, v) at the maximum, and has the Hessian R there. So a
change of the parameters tilts the bound by T = R M + F, where F is their direct effect on the rows.
With S the covariance of the errors under q, a tilt moves (m, v) by G = diag(S, 2 S*S) times itself.
The sites follow until they have moved (m, v) by (I - G R)^-1 G T, which adds T' times that.
"""

import numpy as np

from tlmm.likelihood.closed_form.dense_kernel import FEW_EFFECTS, Effects
from tlmm.likelihood.integrated.approximation import Approximation
from tlmm.likelihood.integrated.average_information import RowCurvatures
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.dense import side_by_side

_FEW_VALUES = 300  # beyond which differences of the score cost less


def applies(problem: Problem) -> bool:
    is_small = 0 < problem.n_effects <= FEW_EFFECTS and problem.n_values <= _FEW_VALUES
    return is_small and problem.errors.is_diagonal and not problem.tails.has_t_effects


def _with_sites_held(q: Approximation) -> tuple[Array, Array, Array]:
    """The Hessian in the fixed effects and each Psi, M as (parameters, 2, rows), and S."""
    model, effects = q.model, Effects(q.model.problem)
    C = side_by_side(model.terms)
    pairs = zip(model.roots, model.terms, strict=True)
    roots = np.concatenate([of_term.repeat(term.n_levels) for of_term, term in pairs])
    solved = np.hstack([part.reshape(len(C), -1) for part in q.solver.solve(np.eye(len(C)))])
    left = solved / roots  # what the effects leave of their own design, before it is scaled
    K = (C / roots).T * q.weights @ left  # Z' V^-1 Z
    variates = effects.exchanged(np.concatenate(q.means, None) / roots)

    unexplained = model.X - model.X * q.weights @ C @ solved.T
    in_means = -np.vstack([unexplained, variates @ left.T])
    in_variances = np.vstack([0 * model.X, (effects.exchanged(left.T) * left.T).sum(axis=1)])

    layout = model.problem.layout
    hessian = np.empty((layout.random.stop,) * 2)
    hessian[layout.fixed] = model.X * q.weights @ in_means.T
    hessian[layout.random, layout.fixed] = hessian[layout.fixed, layout.random].T
    exchanged = effects.exchanged(K)
    traces = np.tensordot(exchanged, exchanged, ((1, 2), (2, 1)))
    hessian[layout.random, layout.random] = traces / 2 - variates @ K @ variates.T
    return hessian, np.stack([in_means, in_variances], axis=1), solved @ C.T


def _moves(S: Array, R: Array, T: Array) -> Array:
    """(I - G R)^-1 G T, with m eliminated. A site has its row's curvature, so R is zero in m."""
    (_, between), (_, in_variance) = R
    of_variances, at_first = 2 * S * S, S @ T[:, 0].T
    feedback = between[:, None] * S * between + np.diag(in_variance)
    system = np.eye(len(S)) - of_variances @ feedback
    in_v = np.linalg.solve(system, of_variances @ (T[:, 1].T + between[:, None] * at_first))
    return np.vstack([at_first + S * between @ in_v, in_v])


def bound_hessian(q: Approximation) -> Array:
    """In the order of the layout, with Psi in its entries."""
    problem, rows, twice_spread = q.model.problem, RowCurvatures(q), 2 * q.spread
    of_normal, M, S = _with_sites_held(q)
    between = -rows.value_z / twice_spread
    in_variance = (q.curvature - rows.value_zz) / twice_spread**2
    R = np.array([[q.weights - rows.value, between], [between, in_variance]])

    # The errors' parameters stretch the rows, and the shape changes their density.
    logs, free = q.model.whitening.diagonal_slopes, problem.tails.free[: len(rows.shape)]
    in_means = np.vstack([logs * rows.value_stretch, rows.value_shape[free]])
    in_spreads = np.vstack([logs * rows.value_stretch_z, rows.value_shape_z[free]])
    F = -np.stack([in_means, in_spreads / twice_spread], axis=1)
    mixed, in_shape = logs @ rows.stretch_shape[free].T, rows.shape[free][:, free]
    direct = -np.block([[logs * rows.stretch @ logs.T, mixed], [mixed.T, in_shape]])

    T = np.concatenate([np.einsum("ijn,ajn->ain", R, M), F])
    tilts, held = T.reshape(len(T), -1), slice(0, len(M))
    hessian = np.empty((len(T),) * 2)
    hessian[held] = M.reshape(len(M), -1) @ tilts.T
    hessian[held.stop :, held] = hessian[held, held.stop :].T
    hessian[held, held] += of_normal
    hessian[held.stop :, held.stop :] = direct
    hessian += tilts @ _moves(S, R, T)
    return (hessian + hessian.T) / 2
