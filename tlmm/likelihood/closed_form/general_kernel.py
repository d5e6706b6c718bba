"""The kernel for any model: whiten the errors, then solve for the random effects.

See `kernel` and `whitened` for the notation.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from tlmm.likelihood.closed_form.kernel import Adjustment, Derivatives
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.whitened import Solved, WhitenedModel, make_solver, split
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics.differences import derivative

# Derivatives in Psi divide by s. A zero is replaced by this, which changes no digit of V.
_NEARLY_ZERO = 1e-30
_STEP = 2e-5


def _stacked(parts: Sequence[Array]) -> Array:
    """Arrays that are shaped as the terms' designs, as one: (columns, values)."""
    return np.vstack([part.reshape(-1, part.shape[-1]) for part in parts])


class RowKernel:
    exact = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.subjects, self.sizes = problem, slice(None), problem.sizes

    def at(self, point: Point) -> "Conditional":
        return Conditional(self.problem, point)


class Conditional(WhitenedModel):
    """The effects and errors given the data, were the model normal. F is B diag(s)."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.point = point
        self.roots = [np.maximum(scale.roots, _NEARLY_ZERO) for scale in point.scales]
        pairs = zip(point.scales, self.roots, strict=True)
        factors = [scale.basis * roots for scale, roots in pairs]
        super().__init__(problem, point.beta, point.errors, factors)
        self.solver = make_solver(problem, self.terms)
        self.response = self.split(self.marginal[None])

    def with_residuals(self, beta: Array, of_y: float) -> "Conditional":
        """Only what a `Factored` offers follows the new residuals."""
        other = copy(self)
        other.response = self.split(
            self.whitening.apply(of_y * self.problem.y - beta @ self.problem.X)[None]
        )
        for name in ("distance", "distance_parts"):
            vars(other).pop(name, None)
        return other

    def split(self, columns: Array) -> Solved:
        return split(self.solver, self.terms, columns)

    @cached_property
    def fixed(self) -> Solved:
        return self.split(self.X)

    @cached_property
    def _covariances(self) -> list[Array]:
        """Omega c for each row c of the design, at the effects that the row touches."""
        return self.solver.covariances(self.terms)

    def pair(self, left: Solved, right: Solved) -> tuple[Array, Array]:
        """Each subject's left' V^-1 right, by column: the errors' share and the effects'."""
        errors = self.problem.subjects.sum(left.residuals * right.residuals)
        effects = np.zeros_like(errors)
        for owner, a, b in zip(self.problem.owners, left.effects, right.effects, strict=True):
            effects += owner.sum((a * b).sum(axis=1))
        return errors, effects

    def _gram(self, left: Solved, right: Solved, weights: Array) -> Array:
        gram = left.residuals @ (right.residuals * self.problem.subjects.broadcast(weights)).T
        for owner, a, b in zip(self.problem.owners, left.effects, right.effects, strict=True):
            size = a.shape[1] * a.shape[2]
            gram += a.reshape(-1, size) @ (b * owner.broadcast(weights)).reshape(-1, size).T
        return gram

    @cached_property
    def distance_parts(self) -> Array:
        """Each subject's distance in its errors and in its random effects."""
        return np.concatenate(self.pair(self.response, self.response))

    @cached_property
    def distance(self) -> Array:
        return self.distance_parts.sum(axis=0)

    @cached_property
    def logdet(self) -> float:
        return float(
            sum(part.sum() for part in self.solver.logdets) - 2 * self.whitening.log_diagonal.sum()
        )

    def fixed_information(self, weights: Array) -> Array:
        return self._gram(self.fixed, self.fixed, weights)

    def fixed_score(self, weights: Array) -> Array:
        """sum(weights * X' V^-1 r)."""
        return self._gram(self.fixed, self.response, weights)[:, 0]

    def fixed_scores(self) -> Array:
        """Each subject's X' V^-1 r."""
        return np.sum(self.pair(self.fixed, self.response), axis=0)

    def leverage(self, root: Array) -> Array:
        columns = self.fixed.combined(root)
        return np.sum(self.pair(columns, columns), axis=(0, 1))

    def _gradient(
        self, weights: Array | float | None, quadratics: Sequence[tuple[Solved, Array]] = ()
    ) -> Array:
        """The gradient of -(sum(weights * log|V|) + the quadratics) / 2 in the scales.

        Each quadratic is the sum over some columns c of (a weight for each subject) * c' V^-1 c.
        With no `weights` there are only those. The fixed effects get zeros.
        """
        problem, layout = self.problem, self.problem.layout
        products = [np.zeros((term.width,) * 2) for term in self.terms]
        pairs, each = [], 0.0 if weights is None else weights
        if isinstance(weights, np.ndarray):
            each = problem.subjects.broadcast(weights)
        for k, covariance in enumerate([] if weights is None else self._covariances):
            term, weighted = self.terms[k], covariance if np.isscalar(each) else covariance * each
            products[k] -= term.Z.reshape(term.width, -1) @ weighted.reshape(term.width, -1).T
            pairs.append((weighted.reshape(-1, problem.n_values), self.raw_terms[k].flat()))
        for columns, quadratic in quadratics:
            for of_term, u, owner in zip(products, columns.effects, problem.owners, strict=True):
                of_term += (u @ (u * owner.broadcast(quadratic)).swapaxes(1, 2)).sum(axis=0)
            weighted = columns.residuals * problem.subjects.broadcast(quadratic)
            pairs.append((weighted, self.whitening.undo(columns.residuals)))
        gradient = np.zeros(layout.errors.stop)
        for entries, of_term, roots in zip(layout.terms, products, self.roots, strict=True):
            gradient[entries.part] = entries.from_matrix(of_term / roots / roots[:, None]) / 2
        gradient[layout.errors] = self.whitening.gradient(each, *pairs)
        return gradient

    def adjustment_gradient(self, adjustment: Adjustment) -> Array:
        return self._gradient(None, [(self.fixed.combined(adjustment.root), adjustment.weights)])

    def _logdet_gradient(self, weights: Array | float = 1.0) -> Array:
        """sum(weights * tr(A_a))."""
        return -2 * self._gradient(weights)

    def _variates(self) -> Array:
        """W V_a V^-1 r for each scale parameter a."""
        vectors = []
        for entries, term, u, roots in zip(
            self.problem.layout.terms, self.terms, self.response.effects, self.roots, strict=True
        ):
            for j, k in zip(entries.rows, entries.columns, strict=True):
                vector = term.column(j, u[0, k]) + (term.column(k, u[0, j]) if j != k else 0)
                vectors.append(vector / (roots[j] * roots[k]))
        return np.array([*vectors, *self.whitening.stretch(self.response.residuals[0])])

    def derivatives(
        self, tau: Array, adjustment: Adjustment | None, second: bool, with_fixed: bool = True
    ) -> Derivatives:
        layout = self.problem.layout
        quadratics = [(self.response, tau)]
        if adjustment is not None:
            quadratics.append((self.fixed.combined(adjustment.root), adjustment.weights))
        gradient = self._gradient(1.0, quadratics)
        if with_fixed:
            gradient[layout.fixed] = self.fixed_score(tau)
        if not second:
            return Derivatives(gradient)
        variates = self.fixed.joined(self.split(self._variates()))
        slopes = -np.sum(self.pair(variates, self.response), axis=0)
        slopes[layout.fixed] *= 2
        hessian = -self._gram(variates, variates, tau)
        hessian[layout.scales, layout.scales] /= 2
        return Derivatives(gradient, hessian, slopes)

    def subject_traces(self) -> Array:
        """Each subject's tr(A_a)."""
        vectors = []
        for entries, term, covariance, roots in zip(
            self.problem.layout.terms, self.terms, self._covariances, self.roots, strict=True
        ):
            for j, k, count in zip(entries.rows, entries.columns, entries.copies, strict=True):
                shares = (term.Z[j] * covariance[k]).reshape(-1, self.problem.n_values).sum(axis=0)
                vectors.append(self.problem.subjects.sum(shares) * (count / (roots[j] * roots[k])))
        for a, diagonal in enumerate(self.whitening.diagonal_slopes):
            shares = -diagonal
            for term, covariance in zip(self.raw_terms, self._covariances, strict=True):
                products = self.whitening.slope(a, term.Z) * covariance
                shares = shares + products.reshape(-1, len(shares)).sum(axis=0)
            vectors.append(2 * self.problem.subjects.sum(shares))
        return np.array(vectors)

    def traces(self, weights: Array) -> tuple[Array, Array]:
        layout = self.problem.layout
        traces = self.subject_traces()
        products = np.zeros((layout.errors.stop,) * 2)
        for k, entries in enumerate(layout.terms):
            products[entries.part] = self._products_with_psi(k, weights)
        among_psi = products[layout.random, layout.random]
        products[layout.random, layout.random] = (among_psi + among_psi.T) / 2
        products[layout.errors, layout.random] = products[layout.random, layout.errors].T
        products[layout.errors, layout.errors] = self._products_among_errors(weights)
        return traces, products[layout.scales, layout.scales]

    def _products_with_psi(self, k: int, weights: Array) -> Array:
        """V is linear in Psi, so tr(A_a A_b) is minus the slope of tr(A_a) in Psi's entry b."""
        entries = self.problem.layout.terms[k]
        scale = self.point.scales[k]
        term = self.problem.terms[k]
        here = self._logdet_gradient(weights)
        unit = np.sqrt(term.n_levels / np.diag(entries.to_matrix(self._logdet_gradient())))

        def along(direction: Array) -> Array:
            """By one-sided differences, which keep Psi positive semidefinite."""
            values = []
            for step in (_STEP, 2 * _STEP):
                rotation, roots = Scale.of(
                    np.column_stack([np.diag(scale.roots), direction * step**0.5]), term.blocks
                )
                scales = list(self.point.scales)
                scales[k] = Scale(scale.basis @ rotation, roots)
                moved = Conditional(self.problem, self.point.but(scales=tuple(scales)))
                value = moved._logdet_gradient(weights)
                value[entries.part] = entries.from_matrix(
                    rotation @ entries.to_matrix(value) @ rotation.T
                )
                values.append(value)
            return (3 * here - 4 * values[0] + values[1]) / (2 * _STEP)

        axes = np.diag(unit)
        directions = [along(axis) for axis in axes]
        return np.array(
            [
                (
                    directions[i]
                    if i == j
                    else along(axes[i] + axes[j]) - directions[i] - directions[j]
                )
                / (unit[i] * unit[j])
                for i, j in zip(entries.rows, entries.columns, strict=True)
            ]
        )

    def _products_among_errors(self, weights: Array) -> Array:
        """tr(M_a M_b) - 2 tr(Omega C' M_a M_b C) + tr(Omega C' M_a C Omega C' M_b C)."""
        each = self.problem.subjects.broadcast(weights)
        products = self.whitening.trace_products(each)
        if not self.terms:
            return products
        stretched = [self.whitening.stretch(term.Z) for term in self.terms]
        stretched_design = np.hstack([part.reshape(len(part), -1) for part in stretched])
        for b in range(len(products)):
            moves = [
                term.with_values(part[b]) for term, part in zip(self.terms, stretched, strict=True)
            ]
            direct = self.solver.covariances(moves)
            slopes = derivative(partial(self._covariances_after, moves), _STEP)
            products[b] -= stretched_design @ ((2 * _stacked(direct) + slopes / 2) * each).ravel()
        return (products + products.T) / 2

    def _covariances_after(self, moves: Sequence[Term], step: float) -> Array:
        """`_covariances`, with Omega from the design moved by `step` times `moves`."""
        pairs = zip(self.terms, moves, strict=True)
        moved = [term.with_values(term.Z + step * move.Z) for term, move in pairs]
        return _stacked(make_solver(self.problem, moved).covariances(self.terms))
