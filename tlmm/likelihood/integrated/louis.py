"""The Hessian of the likelihood by quadrature, for normal effects, by Louis's (1982) identity.

It is the mean of the Hessian given the effects, plus the variance of the score given the effects.
Where subjects differ much more than their errors, those two nearly cancel. So the nodes follow the
parameters as the normal approximation would, which leaves both terms small.

The parameters are the fixed effects, the entries of L in F = B L, the errors' and the density's.
"""

from functools import partial

import numpy as np

from tlmm.likelihood.chart import Chart
from tlmm.likelihood.integrated.nodes import Nodes, Placement
from tlmm.likelihood.integrated.row_model import Moments, RowModel
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import forward_jacobian

_STEP = 1e-6


def _flat_products(left: Array, right: Array) -> Array:
    """The sum of products over all but the first axis, for each pair along that axis."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


class Louis:
    """Gathers the Hessian, one batch of subjects at a time.

    Attributes
    ----------
    errors : array
        The derivatives of e at each node: (parameters, rows, 1 + effects).
    effects : array
        Those of the nodes u themselves: (parameters, subjects, effects, 1 + effects).
    shares : array
        What each subject's Hessian is multiplied by in the sum.
    """

    def __init__(self, placement: Placement, shares: Array) -> None:
        self.placement, self.shares = placement, shares
        self.model = model = placement.model
        problem, layout, term = model.problem, model.problem.layout, placement.term
        self._unscaled = term.Z / model.roots[0][:, None]
        self._design_slopes = np.array(
            [model.whitening.slope(a, model.raw_terms[0].Z) for a in range(problem.errors.size)]
        )
        nodes = problem.subjects.broadcast(placement.effects.transpose(1, 2, 0))
        held = np.zeros((layout.shapes.start, 1 + term.width, problem.n_values))
        held[layout.fixed, 0] = -model.X
        (entries,) = layout.terms
        held[entries.part] = -self._unscaled[entries.rows, None] * nodes[entries.columns]
        held[layout.errors] = -np.einsum("ajn,jkn->akn", self._design_slopes, nodes)
        for a, vector in enumerate(held[layout.errors]):
            vector[0] += model.whitening.slope(a, model.raw_marginal)

        columns = held.reshape(-1, problem.n_values)
        (moves,) = placement.q.solver.solve(columns * placement.q.weights)
        columns -= term.expand(moves)
        self.errors = held.transpose(0, 2, 1).copy()
        self.effects = moves.reshape(*held.shape[:2], term.width, -1).transpose(0, 3, 2, 1).copy()
        n_shapes = len(problem.tails.law.parameters)
        self._inner, self._shapes = slice(0, len(held)), slice(len(held), None)
        self._size = len(held) + n_shapes
        self._row_curvatures = np.empty((problem.n_values, 1 + term.width, 1 + term.width))
        self._mixed = np.empty((n_shapes, problem.n_values, 1 + term.width))

    def of_batch(self, nodes: Nodes) -> Array:
        """The variance of the scores and the shape's curvature. The rows' curvatures are kept."""
        basis, (count, size) = nodes.grid.basis, nodes.rows.shape
        influences = np.concatenate([nodes.split(nodes.influence), nodes.split(nodes.effects)], 1)
        of_rows = self.errors[:, nodes.rows] * nodes.real[..., None]
        slopes = np.concatenate([of_rows, self.effects[:, nodes.subjects]], 2)
        slopes = -slopes.transpose(1, 0, 3, 2)  # subjects, parameters, basis, rows and effects
        # The fixed effects move every node alike. The others' slopes are linear in z.
        first = self.model.problem.layout.fixed.stop
        scores = np.empty((count, self._size, basis.shape[1]))
        scores[:, self._inner] = np.ascontiguousarray(slopes[:, :, 0]) @ influences
        for k in range(1, len(basis)):
            scores[:, first : self._inner.stop] += (
                np.ascontiguousarray(slopes[:, first:, k]) @ influences * basis[k]
            )
        scores[:, self._shapes] = nodes.shape_totals.swapaxes(0, 1)
        weighted = scores * nodes.probabilities[:, None]
        means = weighted.sum(axis=2)
        shares = self.shares[nodes.subjects]
        total = np.tensordot(shares, weighted @ scores.swapaxes(1, 2), 1) - means.T * shares @ means

        curvatures = nodes.density.curvatures(nodes.errors, nodes.shape_scores)
        weighted = nodes.split(curvatures.value) * nodes.probabilities[:, None]
        products = weighted.reshape(count * size, -1) @ nodes.grid.products
        self._row_curvatures[nodes.rows] = products.reshape(count, size, len(basis), -1)
        self._mixed[:, nodes.rows] = nodes.with_basis(curvatures.mixed)
        in_shape = (nodes.mean(curvatures.shape) * nodes.real).sum(axis=3)
        total[self._shapes, self._shapes] -= in_shape @ shares
        return total

    def _design_terms(self, row_moments: Array) -> Array:
        """The change in C times the change in the nodes, weighted by psi."""
        problem, layout = self.model.problem, self.model.problem.layout
        (entries,), by_row = layout.terms, row_moments.T
        sums = np.zeros((layout.shapes.start, *self.effects.shape[1:]))
        in_lower = problem.subjects.sum(self._unscaled[:, None] * by_row).transpose(0, 2, 1)
        for vector, j, k in zip(sums[entries.part], entries.rows, entries.columns, strict=True):
            vector[:, k] = in_lower[j]
        in_errors = problem.subjects.sum(self._design_slopes[:, :, None] * by_row)
        sums[layout.errors] = in_errors.transpose(0, 3, 1, 2)
        half = _flat_products(sums, self.effects)
        return half + half.T

    def hessian(
        self, of_batches: Array | float, row_moments: Array, basis_moments: Array, moments: Moments
    ) -> Array:
        """From the sum of `of_batch`, and the means of psi (1, z) and of (1, z)(1, z)'."""
        hessian, inner = np.array(of_batches), self._inner
        shares = self.shares[:, None, None]
        of_rows = self.model.problem.subjects.broadcast(self.shares)
        curved = np.einsum(
            "anj,njk->ank",
            self.errors,
            self._row_curvatures * of_rows[:, None, None],
            optimize=True,
        )
        hessian[inner, inner] -= _flat_products(curved, self.errors)
        hessian[inner, inner] -= _flat_products(
            self.effects @ (basis_moments * shares), self.effects
        )
        stretch = self.effects[..., 1:] @ np.linalg.inv(self.placement.effects[..., 1:])
        of_log_volume = _flat_products(stretch * shares, stretch.swapaxes(-1, -2))
        hessian[inner, inner] -= of_log_volume
        hessian[inner, inner] += self._design_terms(row_moments * of_rows[:, None])
        moments = moments._replace(
            influence=moments.influence * of_rows, covariances=[moments.covariances[0] * of_rows]
        )
        hessian[inner, inner] += _whitening_terms(self.model, moments)
        mixed = _flat_products(self.errors, self._mixed * of_rows[:, None])
        hessian[inner, self._shapes] -= mixed
        hessian[self._shapes, inner] -= mixed.T
        of_errors = self.model.problem.tails.free[: len(self._mixed)]
        is_free = np.append(np.ones(inner.stop, bool), of_errors)
        return hessian[np.ix_(is_free, is_free)]


def _held_score(model: RowModel, moments: Moments, theta: Array) -> Array:
    """The score in beta, L and theta, at another theta but with the same moments."""
    problem, whitening = model.problem, model.problem.whitening(theta)
    (entries,) = problem.layout.terms
    in_lower = model.effect_products(0, moments, whitening) / model.roots[0][:, None]
    in_fixed = problem.X @ whitening.apply(moments.influence, transpose=True)
    in_errors = model.error_score(moments, whitening)
    return np.concatenate([in_fixed, in_lower[entries.rows, entries.columns], in_errors])


def _whitening_terms(model: RowModel, moments: Moments) -> Array:
    """The second derivatives of e, weighted by psi. Only the whitening is not linear."""
    errors, theta = model.problem.layout.errors, model.point.errors
    here = _held_score(model, moments, theta)
    terms = np.zeros((len(here), len(here)))
    terms[errors] = forward_jacobian(partial(_held_score, model, moments), theta, here, _STEP)
    terms[errors, errors] /= 2
    return terms + terms.T


def in_chart(chart: Chart, gradient: Array, hessian: Array) -> Array:
    """Carry `Louis.hessian` to a chart's coordinates, given the gradient in those."""
    (entries,), slopes = chart.layout.terms, np.ones(chart.size)
    lower, slopes[entries.part] = chart.triangle(0, np.zeros(chart.size))
    slopes[chart.layout.shapes] = chart.shape_units
    along_sinh = np.zeros(chart.size)
    along_sinh[entries.part] = lower[entries.rows, entries.columns] / slopes[entries.part]
    return hessian * slopes * slopes[:, None] + np.diag(along_sinh * gradient)
