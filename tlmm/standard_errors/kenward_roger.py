"""Kenward and Roger's (1997) covariance of the fixed effects, and their scaled F test.

With Sigma the covariance in `working_model`, and Sigma_a its derivative in the parameter a,

    Phi = (X' Sigma^-1 X)^-1,
    P_a = X' Sigma^-1 Sigma_a Sigma^-1 X,
    Q_ab = X' Sigma^-1 Sigma_a Sigma^-1 Sigma_b Sigma^-1 X,
    Phi_A = Phi + 2 Phi [sum of w_ab (Q_ab - P_a Phi P_b)] Phi.

w is the inverse of the observed REML information. The paper's term in the second derivatives of
Sigma is left out, as by SAS's kr(firstorder), so that no parameterisation changes the result.
The sums here run along axes in which w is the identity, and so have one index.
"""

import numpy as np

from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors.information import Observed


def _stretched_design(state: Conditional, efficiency_log_slopes: Array, axis: Array) -> Array:
    """The whitened Sigma_a Sigma^-1 X, along an axis in the working model's parameters."""
    problem, layout = state.problem, state.problem.layout
    stretched = state.whitening.stretch(state.fixed.residuals, axis[None, layout.errors])[0]
    terms = zip(layout.terms, state.terms, state.fixed.effects, state.roots, strict=True)
    for entries, term, effects, roots in terms:
        change = np.zeros((term.width, term.width))
        change[entries.rows, entries.columns] = axis[entries.part]
        change[entries.columns, entries.rows] = axis[entries.part]
        stretched += term.expand(change / roots / roots[:, None] @ effects)

    log_slope = axis[layout.errors.stop :] @ efficiency_log_slopes
    if log_slope.any():
        stretched -= problem.subjects.broadcast(log_slope) * state.X
    return stretched


def restricted_information(objective: Objective, point: Point) -> tuple[Array, Array]:
    """For a normal model, REML's expected information about the scales, and each P.

    It is that of ML, less tr(Phi Q_ab), plus tr(Phi P_a Phi P_b) / 2.
    """
    layout, state = objective.problem.layout, Conditional(objective.problem, point)
    phi = invert_positive(objective.fixed_information(point))
    axes = np.eye(layout.size)[layout.scales]
    along = np.array([_stretched_design(state, np.zeros(0), axis) for axis in axes])
    P = state.fixed.residuals @ along.swapaxes(1, 2)
    weighted = np.array([phi @ state.split(one).residuals for one in along])
    information = objective.likelihood.expected_information(point)[layout.scales, layout.scales]
    information = information - np.tensordot(weighted, along, ((1, 2), (1, 2)))
    return information + np.einsum("aij,bji->ab", phi @ P, phi @ P) / 2, P


def _root(covariance: Array) -> Array:
    """Lines whose outer products sum to a covariance. Parameters with no variance get none."""
    estimated = np.flatnonzero(np.diag(covariance) > 0)
    unit = np.sqrt(np.diag(covariance)[estimated])
    correlation = covariance[np.ix_(estimated, estimated)] / unit / unit[:, None]
    values, vectors = np.linalg.eigh(correlation)
    axes = np.zeros((len(estimated), len(covariance)))
    axes[:, estimated] = (vectors * np.sqrt(np.maximum(values, 0))).T * unit
    return axes


def _match_moments(a1: float, a2: float, count: int) -> FReference:
    """The scale lambda and the degrees of freedom m, from section 4 of the paper."""
    if a2 < 1e-12:
        return FReference(np.inf)
    if a1 > count * a2 * (1 - 1e-8):
        # One variance scales the whole hypothesis. This is the formulas' limit, which they
        # themselves give as 0 / 0 at two degrees of freedom.
        return FReference(2 * count / a2)
    b = (a1 + 6 * a2) / (2 * count)
    g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
    c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_mean = 1 - a2 / count
        variance = 2 / count * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        rho = variance * inverse_mean**2 / 2
        df = 4 + (count + 2) / (count * rho - 1)
        scale = inverse_mean / (1 - 2 / df)
    return FReference(float(df), float(scale))


class KenwardRoger:
    """Each line of `contrasts` is a combination of the standardised fixed effects.

    Attributes
    ----------
    adjustment : array
        Phi_A - Phi.
    """

    def __init__(self, objective: Objective, point: Point, observed: Observed) -> None:
        model = WorkingModel(objective.problem)
        state = model.state(point)
        efficiency = objective.problem.subjects.broadcast(model.efficiency(point))
        log_slopes = model.efficiency_slopes(point) / model.efficiency(point)
        phi = invert_positive(objective.fixed_information(point))
        first = len(phi)
        jacobian = model.pull_back(point, np.eye(objective.problem.layout.size))
        axes = _root(observed.in_layout().matrix[first:, first:]) @ jacobian[first:]
        weighted_design = state.fixed.residuals * efficiency

        self._phi = phi
        self._phi_slopes = np.empty((len(axes), *phi.shape))  # Phi P Phi along each axis
        excess = np.zeros(phi.shape)
        for axis, phi_slope in zip(axes, self._phi_slopes, strict=True):
            along = _stretched_design(state, log_slopes, axis)
            P = weighted_design @ along.T
            Q = (state.split(along).residuals * efficiency) @ along.T
            excess += Q - P.T @ phi @ P
            phi_slope[:] = phi @ P @ phi
        self.adjustment = phi @ (excess + excess.T) @ phi

    def df(self, contrasts: Array) -> Array:
        """For one contrast lambda is 1, and m is Satterthwaite's 2 v^2 / var(v), v = l' Phi l."""
        variance = (contrasts @ self._phi * contrasts).sum(axis=1)
        its_variance = np.zeros(len(contrasts))
        for phi_slope in self._phi_slopes:
            its_variance += (contrasts @ phi_slope * contrasts).sum(axis=1) ** 2
        df = np.full(len(contrasts), np.inf)
        return np.divide(2 * variance**2, its_variance, df, where=its_variance > 0)

    def joint(self, contrasts: Array) -> FReference:
        """From A1, the sum of tr(T)^2, and A2, that of tr(T T), with T = Theta Phi P Phi.

        Theta is L' (L Phi L')^-1 L, for the contrasts L.
        """
        basis = np.linalg.qr(contrasts.T)[0].T
        whitened = np.linalg.solve(np.linalg.cholesky(basis @ self._phi @ basis.T), basis)
        slopes = whitened @ self._phi_slopes @ whitened.T
        a1 = (np.einsum("aii->a", slopes) ** 2).sum()
        a2 = (slopes**2).sum()
        return _match_moments(float(a1), float(a2), len(contrasts))
