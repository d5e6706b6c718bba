"""A cheap approximation to the Hessian of the variational bound.

It lets the mean of q follow the parameters. For what the covariance of q would add, it takes the
average information of Gilmour, Thompson and Cullis (1995), which it is in the normal model.
"""

import numpy as np

from tlmm.likelihood.integrated.approximation import Approximation
from tlmm.linalg.arrays import Array

_NO_VARIANCE = 1e-4


class RowCurvatures:
    """The means under q of minus the second derivatives of each row's log-density.

    They are in the row's error, in the log of a factor that stretches it, and in the shape. Those
    that end in `_z` are also times the error standardised under q.
    """

    def __init__(self, q: Approximation) -> None:
        count = q.model.problem.n_values
        centre, spread, slope = q.centre[:count], q.spread[:count], q.curvature[:count]
        (self.value, self.value_z, self.value_zz), mixed, in_shape = q.curvatures()
        self.value_stretch = q.influence[:count] + centre * self.value + spread * self.value_z
        self.value_stretch_z = centre * self.value_z + spread * (slope + self.value_zz)
        self.stretch = centre * self.value_stretch + spread * self.value_stretch_z
        self.value_shape, self.value_shape_z = mixed[:, 0], mixed[:, 1]
        self.stretch_shape = centre * self.value_shape + spread * self.value_shape_z
        self.shape = in_shape[:, :, 0].sum(axis=-1)


def _psi_shifts(q: Approximation) -> list[Array]:
    """Z dPsi Z' psi for each entry of each Psi: how the effects' fit would move the rows."""
    model = q.model
    influence = q.influence[: model.problem.n_values]
    shifts = []
    for k, entries in enumerate(model.problem.layout.terms):
        term = model.terms[k].times(model.rotations[k].T / model.roots[k])
        sums = term.collect(influence)
        for i, j in zip(entries.rows, entries.columns, strict=True):
            shift = term.column(i, sums[j])
            shifts.append(shift if i == j else shift + term.column(j, sums[i]))
    return shifts


def _lagged_shifts(q: Approximation, mean_weight: float) -> Array:
    """For each error parameter, the part of its shift that comes from a row's neighbours."""
    whitening, count = q.model.whitening, q.model.problem.n_values
    logs = whitening.diagonal_slopes
    if whitening.is_diagonal:
        return np.zeros(logs.shape)
    residuals, scaled = q.centre[:count], q.influence[:count] / mean_weight
    raw = whitening.undo(residuals)
    forward = np.array([whitening.slope(a, raw) for a in range(len(logs))])
    backward = np.array([whitening.slope(a, scaled, True) for a in range(len(logs))])
    return forward + whitening.undo(backward, True) - logs * (residuals + scaled)


def average_information(q: Approximation) -> Array:
    """In the order of the layout, with Psi in its entries."""
    model = q.model
    problem, layout, count = model.problem, model.problem.layout, model.problem.n_values
    rows = RowCurvatures(q)
    with_scale, mixed = rows.value_stretch, rows.value_shape
    variance = q.variance[:count]
    # Where the effects add no variance to a row, its site is idle, and is never brought up to date.
    weights = np.where(variance < _NO_VARIANCE, q.curvature[:count], q.weights)
    mean_weight = max(weights.mean(), 0.01)
    logs, lagged = model.whitening.diagonal_slopes, _lagged_shifts(q, mean_weight)

    # How each parameter would change the rows' influence, were the effects held.
    shifts = -np.vstack([model.X, *_psi_shifts(q)])
    changes = np.vstack([shifts * weights, logs * with_scale + lagged * weights, mixed])
    located, errors = slice(0, len(shifts)), layout.errors
    information = np.zeros((len(changes) + 1,) * 2)
    information[located, :-1] = shifts @ changes.T
    with_lags = logs * with_scale @ lagged.T
    information[errors, errors] = logs * (2 * rows.stretch - 4 * weights * variance) @ logs.T
    information[errors, errors] += with_lags + with_lags.T + mean_weight * lagged @ lagged.T
    density = slice(errors.stop, -1)
    information[errors, density] = logs @ rows.stretch_shape.T + lagged @ mixed.T
    information[density, density] = rows.shape
    if model.has_t_effects:
        information[-1, -1] = q.curvatures(of_effects=True).shape[0, 0, 0].sum()
    information = np.triu(information) + np.triu(information, 1).T

    # What the effects take up by following.
    for term, moves in zip(model.terms, q.solver.solve(changes), strict=True):
        sums = term.collect(changes).reshape(len(changes), -1)
        information[:-1, :-1] -= sums @ moves.reshape(len(changes), -1).T
    information[layout.scales, layout.scales] /= 2
    # A row's W changes with its residual, and q's covariance with it.
    left = q.effects.unexplained
    information[layout.fixed, layout.fixed] -= left * (rows.value_z**2 * variance / 2) @ left.T
    kept = np.append(np.ones(layout.shapes.start, bool), problem.tails.free)
    return information[np.ix_(kept, kept)]
