"""The kernel for any random terms with few effects in all, and independent errors of one scale.

All the effects are solved together, by one dense factor. With Z the whole random design in the
point's basis, K = Z' V^-1 Z is then at hand, and gives the exact Hessian: the derivative of V in an
entry a of a Psi is Z E_a Z', where E_a exchanges the effects of two columns. V is linear in Psi and
sigma^2, so its derivative in log sigma^2 is V less those in the variances. See `kernel` for the
notation.
"""

from copy import copy
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from tlmm.likelihood.closed_form.kernel import Adjustment, Derivatives
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.dense import Cholesky, design_matrix
from tlmm.linalg.terms import Grouping

_NEARLY_ZERO = 1e-30  # in place of a root of zero, since scores are divided by it
FEW_EFFECTS = 180
_MOST_EFFECTS = 1000
_COST_OF_A_ROW = 1500  # in the general kernel, over that of an entry of a dense product here
_SMALL_DESIGN = 100_000  # entries


def applies(problem: Problem) -> bool:
    if not problem.terms or problem.errors.size > 1 or problem.errors.correlation is not None:
        return False
    count = problem.n_effects
    row_products = problem.n_values * sum(len(term.flat()) for term in problem.terms) ** 2
    is_cheaper = not problem.nested and count**3 <= _COST_OF_A_ROW * row_products
    return count <= FEW_EFFECTS or (count <= _MOST_EFFECTS and is_cheaper)


class Effects:
    """All the random effects in one vector: term by term, and within a term column by column.

    Attributes
    ----------
    parts
        Each term's effects.
    entries
        For each entry of each Psi, the effects of its two columns.
    """

    def __init__(self, problem: Problem) -> None:
        self.parts: list[slice] = []
        self.entries: list[tuple[slice, slice]] = []
        self.count = 0
        for term, of_psi in zip(problem.terms, problem.layout.terms, strict=True):
            edges = [self.count + j * term.n_levels for j in range(term.width + 1)]
            columns = list(map(slice, edges, edges[1:]))
            pairs = zip(of_psi.rows, of_psi.columns, strict=True)
            self.entries += [(columns[j], columns[k]) for j, k in pairs]
            self.parts.append(slice(edges[0], edges[-1]))
            self.count = edges[-1]

    def exchanged(self, effects: Array) -> Array:
        """E_a times some columns of effects, for each entry a: (entries, effects, columns)."""
        result = np.zeros((len(self.entries), *effects.shape))
        for one, (first, second) in zip(result, self.entries, strict=True):
            one[first], one[second] = effects[second], effects[first]
        return result


class DenseKernel(Effects):
    """`owners` has each effect's subject."""

    exact = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem, self.subjects, self.sizes = problem, slice(None), problem.sizes
        self.Z: Any = design_matrix(problem.terms, self.count * problem.n_values <= _SMALL_DESIGN)
        gram = self.Z.T @ self.Z
        self.gram = gram.toarray() if sparse.issparse(gram) else gram
        self.ZX = self.Z.T @ problem.X.T
        pairs = zip(problem.owners, problem.terms, strict=True)
        codes = np.concatenate([np.tile(owner.codes, term.width) for owner, term in pairs])
        self.owners = Grouping(codes, problem.n_subjects)

    def at(self, point: Point) -> "Dense":
        return Dense(self, point)


class Dense:
    """All the subjects at one point. Columns of data are split into residuals and effects u."""

    def __init__(self, kernel: DenseKernel, point: Point) -> None:
        self.kernel, self._problem, self._scales = kernel, kernel.problem, point.scales
        self._sigma2 = np.exp(point.errors[0])
        pairs = zip(point.scales, self._problem.terms, strict=True)
        roots = np.concatenate([scale.roots.repeat(term.n_levels) for scale, term in pairs])
        self._roots = np.maximum(roots, _NEARLY_ZERO)[:, None]
        self._gram = self._rotated(self._rotated(kernel.gram).T) * (self._roots / self._sigma2).T
        precision = self._roots * self._gram
        precision.ravel()[:: len(roots) + 1] += 1
        self._factor = Cholesky(precision)
        self.logdet = float(self._factor.logdet + self._problem.n_values * point.errors[0])
        self._set_residuals(point.beta, 1.0)

        # From derivatives along each Psi's entries and along V itself, to those in the parameters.
        self._to_parameters = np.eye(len(kernel.entries) + 1)
        self._to_parameters[-1, :-1] = [
            -(roots[j.start] ** 2) * (j == k) for j, k in kernel.entries
        ]

    def _rotated(self, effects: Array, back: bool = False) -> Array:
        """From the problem's columns to the point's bases."""
        result = effects.copy()
        for (basis, _), part in zip(self._scales, self.kernel.parts, strict=True):
            if len(basis) > 1 or basis[0, 0] != 1:
                by_column = effects[part].reshape(len(basis), -1)
                rotation = basis if back else basis.T
                result[part] = (rotation @ by_column).reshape(result[part].shape)
        return result

    def _split(self, columns: Array, sums: Array) -> tuple[Array, Array]:
        """`columns` is (values, columns), and `sums` is Z' times it."""
        effects = self._factor.solve(self._rotated(sums) * (self._roots / self._sigma2))
        fitted = self.kernel.Z @ self._rotated(self._roots * effects, back=True)
        return (columns - fitted) / np.sqrt(self._sigma2), effects

    def with_residuals(self, beta: Array, of_y: float) -> "Dense":
        other = copy(self)
        other._set_residuals(beta, of_y)
        return other

    def _set_residuals(self, beta: Array, of_y: float) -> None:
        marginal = (of_y * self._problem.y - beta @ self._problem.X)[:, None]
        self._response = self._split(marginal, self.kernel.Z.T @ marginal)
        self.distance = self._pair(self._response, self._response)[0]

    @cached_property
    def _fixed(self) -> tuple[Array, Array]:
        return self._split(self._problem.X.T, self.kernel.ZX)

    def _pair(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> Array:
        """Each subject's left' V^-1 right, by column."""
        of_errors = self._problem.subjects.sum((left[0] * right[0]).T)
        return of_errors + self.kernel.owners.sum((left[1] * right[1]).T)

    def _of_effects(self, weights: Array) -> Array:
        return self.kernel.owners.broadcast(weights)[:, None]

    def fixed_information(self, weights: Array) -> Array:
        residuals, effects = self._fixed
        of_errors = residuals.T * self._problem.subjects.broadcast(weights) @ residuals
        return of_errors + effects.T @ (effects * self._of_effects(weights))

    def leverage(self, root: Array) -> Array:
        columns = self._fixed[0] @ root, self._fixed[1] @ root
        return self._pair(columns, columns).sum(axis=0)

    @cached_property
    def _K(self) -> Array:
        return self._gram @ self._factor.inverse() / self._roots.T

    @cached_property
    def _traces(self) -> Array:
        """Each subject's tr(A_a), along each entry and along V."""
        by_effect = np.zeros((len(self.kernel.entries), len(self._K)))
        for vector, (first, second) in zip(by_effect, self.kernel.entries, strict=True):
            vector[first] = vector[second] = self._K[first, second].diagonal()
        return np.vstack([self.kernel.owners.sum(by_effect), self.kernel.sizes])

    def _in_parameters(self, among_entries: Array, along: Array) -> Array:
        """Products of two A's. A is the identity along V, so their last row is `along`."""
        products = np.empty((len(along),) * 2)
        products[:-1, :-1] = among_entries
        products[-1] = products[:, -1] = along
        return self._to_parameters @ products @ self._to_parameters.T

    def _trace_products(self, weights: Array) -> Array:
        layout, terms, parts = self._problem.layout, self._problem.terms, self.kernel.parts
        K = self._K * np.sqrt(self._of_effects(weights))
        products = np.empty((layout.random.stop,) * 2)
        for k, m in combinations_with_replacement(range(len(terms)), 2):
            q, r = terms[k].width, terms[m].width
            block = K[parts[k], parts[m]].reshape(q, terms[k].n_levels, r, terms[m].n_levels)
            by_columns = block.transpose(0, 2, 1, 3).reshape(q * r, -1)
            pairs = (by_columns @ by_columns.T).reshape(q, r, q, r)
            own, other = layout.terms[k], layout.terms[m]
            a, b, c, d = own.rows[:, None], own.columns[:, None], other.rows, other.columns
            block = (pairs[a, c, b, d] + pairs[a, d, b, c]) * (
                own.copies[:, None] * other.copies / 2
            )
            products[own.part, other.part], products[other.part, own.part] = block, block.T
        return self._in_parameters(products[layout.random, layout.random], self._traces @ weights)

    def traces(self, weights: Array) -> tuple[Array, Array]:
        return self._to_parameters @ self._traces, self._trace_products(weights)

    def _quadratics(self, effects: Array, weights: Array, whole: Array) -> tuple[Array, Array]:
        """Summed over some columns c: c' A_a V^-1 c and c' A_a A_b V^-1 c. `whole` is c' V^-1 c."""
        scores = effects / self._roots  # Z' V^-1 c
        exchanged = self.kernel.exchanged(scores)
        flat = (exchanged * self._of_effects(weights)).reshape(len(exchanged), scores.size)
        along = np.append(flat @ scores.ravel(), whole)
        among_entries = flat @ (self._K @ exchanged).reshape(flat.shape).T
        return self._to_parameters @ along, self._in_parameters(among_entries, along)

    def information_slopes(self, weights: Array) -> Array:
        residuals, effects = self._fixed
        scores = effects / self._roots
        of_entries = (scores * self._of_effects(weights)).T @ self.kernel.exchanged(scores)
        of_errors = residuals.T * self._problem.subjects.broadcast(weights) @ residuals
        return -np.concatenate([of_entries, of_errors[None]])

    def information_curvature(self, adjustment: Adjustment) -> Array:
        weights, root = adjustment
        whole = self.leverage(root) @ weights
        first, second = self._quadratics(self._fixed[1] @ root, weights, whole)
        curvature = 2 * second
        curvature[-1, -1] -= first[-1]
        return curvature

    def derivatives(
        self, tau: Array, adjustment: Adjustment | None, second: bool, with_fixed: bool = True
    ) -> Derivatives:
        kernel, layout = self.kernel, self._problem.layout
        fixed, scales = layout.fixed, layout.scales
        residuals, effects = self._response
        scores = effects / self._roots
        exchanged = kernel.exchanged(scores)[:, :, 0]
        slopes = -np.vstack(
            [
                2 * self._pair(self._fixed, self._response),
                kernel.owners.sum(exchanged * scores.T),
                self._problem.subjects.sum(residuals.T**2),
            ]
        )
        gradient = slopes @ tau / -2
        gradient[scales] -= self._to_parameters @ self._traces.sum(axis=1) / 2
        in_log_scale = gradient[-1]
        if adjustment is not None:
            inverse = adjustment.root @ adjustment.root.T
            gradient[scales] -= (
                np.tensordot(self.information_slopes(adjustment.weights), inverse) / 2
            )
        if not second:
            return Derivatives(gradient)

        hessian = np.empty((len(gradient),) * 2)
        hessian[fixed, fixed] = -self.fixed_information(tau)
        along = exchanged @ (self._fixed[1] / self._roots * self._of_effects(tau))
        hessian[scales, fixed] = -self._to_parameters @ np.vstack([along, gradient[fixed]])
        hessian[fixed, scales] = hessian[scales, fixed].T
        hessian[scales, scales] = self._trace_products(np.ones(len(tau))) / 2
        hessian[scales, scales] -= self._quadratics(effects, tau, self.distance @ tau)[1]
        hessian[-1, -1] += in_log_scale
        return Derivatives(gradient, hessian, slopes)
