"""The lower triangular W with W'W = R^-1, which turns errors into independent innovations.

Arrays of values have the observations on their last axis. With R_a the derivative of R in the error
parameter a, M_a = W R_a W' is that derivative as the innovations see it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import lapack

from tlmm.covariance.error_model import ErrorModel
from tlmm.covariance.windows import Patterns, Windows
from tlmm.linalg.arrays import Array

_FORGOTTEN = 1e-10  # a weight in the last quarter of a context, beside the weight of 1 at lag zero


def _multiply(band: Array, values: Array, transpose: bool = False) -> Array:
    result = band[0] * values
    for depth in range(1, len(band)):
        if transpose:
            result[..., :-depth] += band[depth, :-depth] * values[..., depth:]
        else:
            result[..., depth:] += band[depth, :-depth] * values[..., :-depth]
    return result


def _solve(band: Array, values: Array, transpose: bool = False) -> Array:
    if len(band) == 1 or not values.size:
        return values / band[0]
    columns = values.reshape(-1, values.shape[-1]).T
    solved, _ = lapack.dtbtrs(band, columns, uplo="L", trans="T" if transpose else "N")
    return solved.T.reshape(values.shape)


def _unpadded(patterns: Patterns) -> Array:
    return patterns.real[:, :, None] & patterns.real[:, None, :]


class Whitening(ABC):
    model: ErrorModel
    theta: Array
    diagonal: Array

    @property
    def is_diagonal(self) -> bool:
        return False

    @cached_property
    def log_diagonal(self) -> Array:
        return np.log(self.diagonal)

    @abstractmethod
    def apply(self, values: Array, transpose: bool = False) -> Array: ...

    @abstractmethod
    def undo(self, values: Array, transpose: bool = False) -> Array:
        """Solve with W, or with W'."""

    @abstractmethod
    def slope(self, parameter: int, values: Array, transpose: bool = False) -> Array:
        """Multiply by the derivative of W."""

    @property
    @abstractmethod
    def diagonal_slopes(self) -> Array:
        """The derivatives of `log_diagonal`."""

    def _times_slopes(self, values: Array, transpose: bool, directions: Array | None) -> Array:
        slopes = np.array([self.slope(a, values, transpose) for a in range(self.model.size)])
        return slopes if directions is None else np.tensordot(directions, slopes, 1)

    def stretch(self, values: Array, directions: Array | None = None) -> Array:
        """M_a times whitened values, for each parameter a or along each line of `directions`."""
        forward = self._times_slopes(self.undo(values), False, directions)
        if self.is_diagonal:
            return -2 * forward
        return -forward - self.undo(self._times_slopes(values, True, directions), transpose=True)

    @abstractmethod
    def gradient(self, weights: Array | float, *pairs: tuple[Array, Array]) -> Array:
        """The gradient of sum(weights * log_diagonal) - sum(left * (W right)) over the pairs."""

    @abstractmethod
    def trace_products(self, weights: Array) -> Array:
        """tr(M_a M_b), with each block's share weighted by its observations' common weight."""


class DiagonalWhitening(Whitening):
    """For independent errors of one response, whose log scales are `theta` times `design`."""

    def __init__(self, model: ErrorModel, design: Array, theta: Array) -> None:
        self.model, self.theta, self._design = model, theta, design
        self.log_diagonal = theta / -2 @ design
        if len(theta) > 1:
            self.diagonal = np.exp(self.log_diagonal)
        else:
            self.diagonal = design[0] * np.exp(theta / -2)

    @property
    def is_diagonal(self) -> bool:
        return True

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return values * self.diagonal

    def undo(self, values: Array, transpose: bool = False) -> Array:
        return values / self.diagonal

    def slope(self, parameter: int, values: Array, transpose: bool = False) -> Array:
        return values * (self.diagonal_slopes[parameter] * self.diagonal)

    @cached_property
    def diagonal_slopes(self) -> Array:
        return self._design / -2

    def gradient(self, weights: Array | float, *pairs: tuple[Array, Array]) -> Array:
        products = sum(np.einsum("cn,cn->n", left, right) for left, right in pairs)
        return self._design @ (weights - products * self.diagonal) / -2

    def trace_products(self, weights: Array) -> Array:
        return self._design * weights @ self._design.T


class BandedWhitening(Whitening):
    """Each distinct window is factored once."""

    def __init__(self, model: ErrorModel, windows: Windows, theta: Array) -> None:
        self.model, self.theta = model, theta
        for tried in windows.shortest_first():
            self.windows = tried
            self._factors = [self._factor(patterns) for patterns in self.windows.patterns]
            end_to_end = np.concatenate([*self._factors, [0.0]], axis=None)
            self._bands = self._in_bands(end_to_end)
            if self._has_enough_context():
                break
        is_whole = len(self._bands) == 1
        self.diagonal = self._bands[0][0] if is_whole else end_to_end[self.windows.diagonal]

    def _factor(self, patterns: Patterns) -> Array:
        scale = self.model.matrices(self.theta, patterns.sets)
        scale = np.where(_unpadded(patterns), scale, np.eye(scale.shape[-1]))
        return np.linalg.inv(np.linalg.cholesky(scale))

    def _in_bands(self, end_to_end: Array) -> list[Array]:
        return [end_to_end.take(band.entries, mode="wrap") for band in self.windows.bands]

    def _has_enough_context(self) -> bool:
        context = self.windows.context
        return context is None or all(
            (np.abs(band[3 * context // 4 :]) <= _FORGOTTEN * band[0]).all() for band in self._bands
        )

    def _by_band(
        self,
        operation: Callable[[Array, Array, bool], Array],
        bands: Sequence[Array],
        values: Array,
        transpose: bool,
    ) -> Array:
        if len(bands) == 1:
            return operation(bands[0], values, transpose)
        result = np.empty(values.shape)
        for band, (positions, _) in zip(bands, self.windows.bands, strict=True):
            result[..., positions] = operation(band, values[..., positions], transpose)
        return result

    @property
    def is_diagonal(self) -> bool:
        return self.windows.depth == 1

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return self._by_band(_multiply, self._bands, values, transpose)

    def undo(self, values: Array, transpose: bool = False) -> Array:
        return self._by_band(_solve, self._bands, values, transpose)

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
        """The derivative of the patterns' factors, in their layout, a row for each parameter."""
        count = self.model.size
        pairs = zip(self._halves, self._factors, strict=True)
        return np.hstack(
            [*(-(half @ factor).reshape(count, -1) for half, factor in pairs), np.zeros((count, 1))]
        )

    def slope(self, parameter: int, values: Array, transpose: bool = False) -> Array:
        return self._by_band(_multiply, self._in_bands(self._slopes[parameter]), values, transpose)

    @cached_property
    def diagonal_slopes(self) -> Array:
        return self._slopes[:, self.windows.diagonal] / self.diagonal

    def _times_slopes(self, values: Array, transpose: bool, directions: Array | None) -> Array:
        slopes = self._slopes if directions is None else directions @ self._slopes
        bands = map(self._in_bands, slopes)
        return np.array([self._by_band(_multiply, band, values, transpose) for band in bands])

    def gradient(self, weights: Array | float, *pairs: tuple[Array, Array]) -> Array:
        in_factors = np.zeros(self.windows.size + 1)
        in_diagonal = weights / self.diagonal
        for positions, entries in self.windows.bands:
            adjoint = np.zeros(entries.shape)
            count = entries.shape[1]
            of_pattern = [(left[:, positions], right[:, positions]) for left, right in pairs]
            for (left, right), depth in product(of_pattern, range(len(adjoint))):
                adjoint[depth, : count - depth] -= np.einsum(
                    "cn,cn->n", left[:, depth:], right[:, : count - depth]
                )
            adjoint[0] += in_diagonal[positions]
            in_factors += np.bincount(entries.ravel(), adjoint.ravel(), len(in_factors))
        return self._slopes @ in_factors

    def trace_products(self, weights: Array) -> Array:
        totals = np.bincount(self.windows.diagonal, weights, self.windows.size)
        result = np.zeros((self.model.size,) * 2)
        offset = 0
        for half in self._halves:
            share = totals[offset : offset + half[0].size].reshape(half[0].shape)
            share = np.einsum("pjj->pj", share)[:, :, None] * (2 + 2 * np.eye(half.shape[-1]))
            result += (half * share).reshape(len(half), -1) @ half.reshape(len(half), -1).T
            offset += half[0].size
        return result
