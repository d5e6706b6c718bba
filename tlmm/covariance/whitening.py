"""The banded, lower triangular W with W'W = R^-1, which turns errors into independent innovations.

Arrays of values have the observations on their last axis. With R_a the derivative of R in the error
parameter a, M_a = W R_a W' is that derivative as the innovations see it.
"""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import lapack

from tlmm.covariance.errors import ErrorModel
from tlmm.covariance.windows import Patterns, Windows
from tlmm.linalg.arrays import Array


def _multiply(band: Array, values: Array, transpose: bool = False) -> Array:
    result = band[0] * values
    for depth in range(1, len(band)):
        if transpose:
            result[..., :-depth] += band[depth, :-depth] * values[..., depth:]
        else:
            result[..., depth:] += band[depth, :-depth] * values[..., :-depth]
    return result


def _unpadded(patterns: Patterns) -> Array:
    return patterns.real[:, :, None] & patterns.real[:, None, :]


class Whitening:
    def __init__(self, model: ErrorModel, windows: Windows, theta: Array) -> None:
        self.model, self.windows, self.theta = model, windows, theta
        self._factors = []
        for patterns in windows.patterns:
            scale = model.matrices(theta, patterns.sets)
            scale = np.where(_unpadded(patterns), scale, np.eye(scale.shape[-1]))
            self._factors.append(np.linalg.inv(np.linalg.cholesky(scale)))
        end_to_end = np.concatenate([*self._factors, [0.0]], axis=None)
        self.band = end_to_end.take(windows.entries, mode="wrap")

    @cached_property
    def log_diagonal(self) -> Array:
        return np.log(self.band[0])

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return _multiply(self.band, values, transpose)

    def undo(self, values: Array, transpose: bool = False) -> Array:
        """Solve with W, or with W'."""
        if len(self.band) == 1 or not values.size:
            return values / self.band[0]
        columns = values.reshape(-1, values.shape[-1]).T
        solved, _ = lapack.dtbtrs(self.band, columns, uplo="L", trans="T" if transpose else "N")
        return solved.T.reshape(values.shape)

    @cached_property
    def _halves(self) -> list[Array]:
        """For each batch of patterns, the lower half of each M_a."""
        halves = []
        for patterns, factor in zip(self.windows.patterns, self._factors, strict=True):
            slopes = self.model.derivatives(self.theta, patterns.sets)
            whitened = factor @ (slopes * _unpadded(patterns)) @ factor.transpose(0, 2, 1)
            size = factor.shape[-1]
            halves.append(whitened * (np.tri(size) - np.eye(size) / 2))
        return halves

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of the patterns' factors, in their layout, a line for each parameter."""
        count = self.model.size
        pairs = zip(self._halves, self._factors, strict=True)
        return np.hstack(
            [*(-(half @ factor).reshape(count, -1) for half, factor in pairs), np.zeros((count, 1))]
        )

    def slope(self, parameter: int, values: Array, transpose: bool = False) -> Array:
        """Multiply by the derivative of W."""
        return _multiply(
            self._slopes[parameter].take(self.windows.entries, mode="wrap"), values, transpose
        )

    @cached_property
    def diagonal_slopes(self) -> Array:
        """The derivatives of `log_diagonal`."""
        return self._slopes[:, self.windows.diagonal] / self.band[0]

    def stretch(self, values: Array) -> Array:
        """M_a times whitened values, for each parameter a."""
        raw = self.undo(values)
        parameters = range(self.model.size)
        forward = np.array([self.slope(a, raw) for a in parameters])
        if len(self.band) == 1:
            return -2 * forward
        backward = np.array([self.slope(a, values, transpose=True) for a in parameters])
        return -forward - self.undo(backward, transpose=True)

    def gradient(self, weights: Array | float, *pairs: tuple[Array, Array]) -> Array:
        """The gradient of sum(weights * log_diagonal) - sum(left * (W right)) over the pairs."""
        adjoint = np.zeros_like(self.band)
        count = self.band.shape[1]
        for (left, right), depth in product(pairs, range(len(adjoint))):
            adjoint[depth, : count - depth] -= np.einsum(
                "cn,cn->n", left[:, depth:], right[:, : count - depth]
            )
        adjoint[0] += weights / self.band[0]
        return self._slopes @ np.bincount(
            self.windows.entries.ravel(), adjoint.ravel(), self.windows.size + 1
        )

    def trace_products(self, weights: Array) -> Array:
        """tr(M_a M_b), with each block's share weighted by its observations' common weight."""
        totals = np.bincount(self.windows.diagonal, weights, self.windows.size)
        result = np.zeros((self.model.size,) * 2)
        offset = 0
        for half in self._halves:
            share = totals[offset : offset + half[0].size].reshape(half[0].shape)
            share = np.einsum("pjj->pj", share)[:, :, None] * (2 + 2 * np.eye(half.shape[-1]))
            result += (half * share).reshape(len(half), -1) @ half.reshape(len(half), -1).T
            offset += half[0].size
        return result
