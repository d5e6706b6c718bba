"""The fast kernel: one response, one grouping factor and independent errors.

Each subject is reduced once by a QR decomposition, Z = Q U. Along Q its data are q numbers with
scale S = sigma^2 I + U Psi U'; across Q they are independent errors. No step subtracts large sums
of squares, so subjects may differ a million times more than their errors do. See `kernel` for the
notation.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tlmm.likelihood.closed_form.kernel import Adjustment, Derivatives
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import (
    Array,
    cholesky_of_sum,
    cross,
    invert_lower,
    log_diagonal,
    product,
    sum_runs,
)
from tlmm.numerics.cache import Cache

_BATCH = 6000  # subjects at a time, so that a batch's arrays stay in the processor's cache
_ONE = np.ones(1)
_FEW_ROWS = 5000
_NEGLIGIBLE = 1e-26  # of a column's squared length: what is left of it is rounding


def applies(problem: Problem) -> bool:
    """The error scale may differ between subjects, but not within one."""
    if not (problem.nested and len(problem.terms) == 1 and problem.errors.is_diagonal):
        return False
    if problem.terms[0].n_levels != problem.n_subjects:
        return False
    if problem.errors.size == 1:
        return True
    design = problem.scale_design
    return np.array_equal(design, problem.subjects.broadcast(design[:, problem.starts]))


def reduced_kernels(problem: Problem) -> list["ReducedKernel"]:
    count = -(-problem.n_subjects // _BATCH)
    edges = np.arange(count + 1) * problem.n_subjects // count
    return [ReducedKernel(problem, slice(edges[k], edges[k + 1])) for k in range(count)]


def triangularise(columns: Array, count: int, starts: Array, owner: Array) -> Array:
    """Within each subject, sweep the first `count` columns out of those after them, in place.

    Returns the first `count` rows of each subject's triangular factor: (count, columns, subjects).
    """
    upper = np.zeros((count, len(columns), len(starts)))
    rows = columns.shape[1]
    many = rows >= _FEW_ROWS
    if many:
        # A sparse product multiplies and sums in one pass, and a single column stays in the cache.
        positions = np.arange(rows, dtype=np.int32), np.append(starts, rows).astype(np.int32)
        across = sparse.csr_array((columns[0], *positions), shape=(len(starts), rows))
    for j, pivot in enumerate(columns[:count]):
        if many:
            across.data = pivot
            sums = np.array([across @ column for column in columns[j:]])
        else:
            sums = sum_runs(columns[j:] * pivot, starts)
        swept = _NEGLIGIBLE * np.einsum("km,km->m", upper[:j, j], upper[:j, j])
        inverse = 1 / np.where(sums[0] > swept, sums[0], np.inf)
        upper[j, j:] = sums * np.sqrt(inverse)
        step = 1 if many else len(columns)
        for k in range(j + 1, len(columns), step):
            fitted = (sums[k - j : k - j + step] * inverse).take(owner, axis=1, mode="wrap")
            fitted *= pivot
            columns[k : k + step] -= fitted
    return upper


class ReducedKernel:
    exact = True

    def __init__(self, problem: Problem, subjects: slice) -> None:
        self.subjects, self.sizes = subjects, problem.sizes[subjects]
        self.layout = problem.layout
        starts = problem.starts[subjects]
        rows = slice(starts[0], starts[-1] + self.sizes[-1])
        self.incidence = problem.scale_design[:, starts]  # of each subject's log scale

        q = problem.terms[0].width
        starts = starts - starts[0]
        X = problem.X[:, rows]
        self.spare = self.sizes - float(q)  # the dimensions across Q
        columns = np.vstack([problem.terms[0].Z[:, rows], X, problem.y[rows]])
        owner = problem.subjects.codes[rows] - subjects.start
        upper = triangularise(columns, q, starts, owner)
        self.U, self.between = upper[:, :q].copy(), upper[:, q:].copy()

        left = np.einsum("jn,jn->j", columns[q:-1], columns[q:-1])
        self.varying = np.flatnonzero(left > _NEGLIGIBLE * np.einsum("jn,jn->j", X, X))
        self.within = columns[np.append(q + self.varying, -1)]
        self.starts: Array | None = starts
        width = len(self.within)
        n_rows = X.shape[1]
        subjects_are_long = n_rows / len(starts) >= 2 * width
        if subjects_are_long and width <= 8 and n_rows >= _FEW_ROWS:
            # A few rows for each subject then stand for all of its own.
            upper = triangularise(self.within, width, starts, owner)
            self.within = upper.transpose(1, 0, 2).copy()
            self.starts = None

    def dot(self, left: Array, right: Array) -> Array:
        """Each subject's sum of products across Q."""
        if self.starts is None:
            return np.einsum("...km,...km->...m", left, right)
        return sum_runs(left * right, self.starts)

    def across(self, coefficients: Array) -> Array:
        """Combinations of the first columns across Q."""
        count, shape = coefficients.shape[-1], self.within.shape[1:]
        flat = self.within[:count].reshape(count, self.within[0].size)
        return (coefficients @ flat).reshape(*coefficients.shape[:-1], *shape)

    @cached_property
    def _unweighted_gram(self) -> Array:
        return self._weighted_gram(np.ones(len(self.sizes)))

    def _weighted_gram(self, weights: Array) -> Array:
        gram = np.zeros((self.layout.fixed.stop,) * 2)
        X = self.within[:-1]
        if len(X):
            weighted = X * (weights if self.starts is None else np.repeat(weights, self.sizes))
            gram[self.varying[:, None], self.varying] = (
                X.reshape(len(X), -1) @ weighted.reshape(len(X), -1).T
            )
        return gram

    def within_gram(self, weights: Array) -> Array:
        """X' W X across Q. Under the normal with one error scale, all the weights are the same."""
        if (weights == weights[0]).all():
            return weights[0] * self._unweighted_gram
        return self._weighted_gram(weights)

    def at(self, point: Point) -> "Reduced":
        return Reduced(self, point)


class Reduced:
    """A batch at one point. For a subject with n rows, log|V| = log|S| + (n - q) log sigma^2.

    Its distance is r' S^-1 r along Q, plus r'r / sigma^2 across Q.
    """

    def __init__(self, kernel: ReducedKernel, point: Point) -> None:
        self.kernel = kernel
        (scale,) = point.scales
        log_sigma2 = point.errors @ kernel.incidence if len(point.errors) > 1 else point.errors[0]
        self.sigma2 = np.exp(log_sigma2)
        self.spare = kernel.spare
        self.U = scale.basis.T @ kernel.U
        lower = cholesky_of_sum(np.sqrt(self.sigma2), self.U * scale.roots[:, None])
        self.logdet = float((2 * log_diagonal(lower) + self.spare * log_sigma2).sum())
        self.inverse = invert_lower(lower)
        self._of_scales: dict[str, Any] = {}  # what copies with other residuals share
        self._within_leverages: Cache[Array] = Cache()
        self._set_residuals(point.beta, 1.0)

    def with_residuals(self, beta: Array, of_y: float) -> "Reduced":
        other = copy(self)
        other._set_residuals(beta, of_y)
        return other

    def _shared(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self._of_scales:
            self._of_scales[name] = compute()
        return self._of_scales[name]

    def _set_residuals(self, beta: Array, of_y: float) -> None:
        kernel = self.kernel
        along = np.concatenate([-beta, [of_y]]) @ kernel.between
        self.between = np.einsum("ijm,jm->im", self.inverse, along)
        self.within = kernel.across(np.concatenate([-beta[kernel.varying], [of_y]]))
        self.within_distance = kernel.dot(self.within, self.within) / self.sigma2
        self.distance = np.einsum("im,im->m", self.between, self.between) + self.within_distance

    @property
    def _X(self) -> Array:
        """The whitened fixed design along Q: (fixed effects, q, subjects)."""
        design = self.kernel.between[:, :-1]
        return self._shared("X", lambda: np.einsum("ijm,jpm->pim", self.inverse, design))

    def fixed_information(self, weights: Array) -> Array:
        return _gram(self._X, weights) + self.kernel.within_gram(weights / self.sigma2)

    def _within_leverage(self, root: Array) -> Array:
        def compute() -> Array:
            columns = self.kernel.across(root[self.kernel.varying].T)
            return self.kernel.dot(columns, columns).sum(axis=0) / self.sigma2

        return self._within_leverages.get(root, compute)

    def leverage(self, root: Array) -> Array:
        between = (np.tensordot(root, self._X, (0, 0)) ** 2).sum(axis=(0, 1))
        return between + self._within_leverage(root)

    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """The whitened U, the errors' whitened share of S, Z' V^-1 Z, and each tr(A_a)."""
        H = product(self.inverse, self.U)
        D = np.einsum("ikm,jkm->ijm", self.inverse, self.inverse) * self.sigma2
        K = cross(H, H)
        entries = self.kernel.layout.terms[0]
        in_errors = (np.einsum("jjm->m", D) + self.spare) * self.kernel.incidence
        in_psi = K[entries.rows, entries.columns] * entries.copies[:, None]
        return H, D, K, np.concatenate([in_psi, in_errors])

    def _products(self, H: Array, D: Array, K: Array, weights: Array) -> Array:
        """sum(weights * tr(A_a A_b)), from `_pieces`."""
        j, k, _, count = self.kernel.layout.terms[0]
        incidence = self.kernel.incidence
        q = len(K)
        n = len(j)
        weighted = incidence * weights
        pairs = (K.reshape(q * q, -1) @ (K * weights).reshape(q * q, -1).T).reshape(q, q, q, q)
        a, b = j[:, None], k[:, None]
        products = np.empty((n + len(incidence),) * 2)
        products[:n, :n] = (pairs[a, j, b, k] + pairs[a, k, b, j]) * (count * count[:, None] / 2)
        mixed = cross(H, product(D, H)).reshape(q * q, -1) @ weighted.T
        products[:n, n:] = mixed[j * q + k] * count[:, None]
        products[n:, :n] = products[:n, n:].T
        products[n:, n:] = weighted @ (incidence * (np.einsum("ijm,ijm->m", D, D) + self.spare)).T
        return products

    def traces(self, weights: Array) -> tuple[Array, Array]:
        H, D, K, traces = self._shared("pieces", self._pieces)
        return traces, self._products(H, D, K, weights)

    def information_slopes(self, weights: Array) -> Array:
        H, D, _, _ = self._shared("pieces", self._pieces)
        j, k, _, count = self.kernel.layout.terms[0]
        scores = np.einsum("ijm,pim->jpm", H, self._X)
        pairs = (scores * weights)[j] @ scores[k].swapaxes(1, 2)
        of_psi = (pairs + pairs.swapaxes(1, 2)) * (count[:, None, None] / 2)
        X, shared = _flat(self._X), np.einsum("ijm,pjm->pim", D, self._X)
        of_errors = [
            X @ _flat(shared * own).T + self.kernel.within_gram(own / self.sigma2)
            for own in self.kernel.incidence * weights
        ]
        return -np.concatenate([of_psi, of_errors])

    def information_curvature(self, adjustment: Adjustment) -> Array:
        """With N_a the whitened V_a, and M the sum of c c' over the whitened columns X root."""
        H, D, _, _ = self._shared("pieces", self._pieces)
        incidence, (j, k, _, count) = self.kernel.incidence, self.kernel.layout.terms[0]
        columns = np.tensordot(adjustment.root, self._X, (0, 0))
        M = np.einsum("pim,pjm->ijm", columns, columns) * adjustment.weights
        halves = np.einsum("iam,jam->aijm", H[:, j], H[:, k]) * (count[:, None, None, None] / 2)
        N = np.concatenate([halves + halves.swapaxes(1, 2), D * incidence[:, None, None]])
        curvature = 2 * _flat(np.einsum("aijm,jkm->aikm", N, M)) @ _flat(N).T
        within = self._within_leverage(adjustment.root) * adjustment.weights
        of_errors = incidence * (within - np.einsum("ijm,ijm->m", D, M)) @ incidence.T
        curvature[len(j) :, len(j) :] += of_errors
        return curvature

    def derivatives(
        self, tau: Array, adjustment: Adjustment | None, second: bool, with_fixed: bool = True
    ) -> Derivatives:
        kernel, layout, incidence = self.kernel, self.kernel.layout, self.kernel.incidence
        (entries,) = layout.terms
        fixed, errors = layout.fixed, layout.errors
        H, D, K, traces = self._shared("pieces", self._pieces)
        score = np.einsum("ijm,im->jm", H, self.between)  # of the effects: Z' V^-1 r

        # The whitened V_a V^-1 r along Q, with X in the place of the fixed effects'.
        variates = np.empty((errors.stop, *self.between.shape))
        variates[fixed] = self._X
        for vector, j, k in zip(variates[entries.part], entries.rows, entries.columns, strict=True):
            vector[:] = H[:, j] * score[k] + H[:, k] * score[j] if j != k else H[:, j] * score[j]
        variates[errors] = np.einsum("ijm,jm->im", D, self.between) * incidence[:, None]
        within = kernel.dot(kernel.within[:-1], self.within) / self.sigma2
        slopes = -np.einsum("aim,im->am", variates, self.between)
        slopes[kernel.varying] -= within
        slopes[fixed] *= 2
        slopes[errors] -= self.within_distance * incidence

        gradient = slopes @ tau / -2
        gradient[layout.scales] -= traces.sum(axis=1) / 2
        if adjustment is not None:
            columns = np.tensordot(adjustment.root, self._X, (0, 0))
            scores = np.einsum("ijm,pim->jpm", H, columns)
            gradient[entries.part] += entries.from_matrix(_gram(scores, adjustment.weights)) / 2
            between = np.einsum("pim,ijm,pjm->m", columns, D, columns)
            shares = between + self._within_leverage(adjustment.root)
            gradient[errors] += incidence @ (shares * adjustment.weights) / 2
        if not second:
            return Derivatives(gradient)

        hessian = -_gram(variates, tau)
        weighted = incidence * tau
        hessian[fixed, fixed] -= kernel.within_gram(tau / self.sigma2)
        hessian[kernel.varying, errors] -= within @ weighted.T
        hessian[errors, fixed] = hessian[fixed, errors].T
        hessian[layout.scales, layout.scales] += (
            self._shared("products", lambda: self._products(H, D, K, _ONE)) / 2
        )
        in_log_scale = -(slopes[errors.start] * tau + traces[len(entries.rows)]) / 2
        hessian[errors, errors] += (
            incidence * in_log_scale - weighted * self.within_distance
        ) @ incidence.T
        return Derivatives(gradient, hessian, slopes)


def _flat(arrays: Array) -> Array:
    return arrays.reshape(len(arrays), math.prod(arrays.shape[1:]))


def _gram(columns: Array, weights: Array) -> Array:
    """Cross-products over the last two axes, with a weight for each subject."""
    return _flat(columns) @ _flat(columns * weights).T
