"""Array helpers: sums over sorted groups, and algebra on many small matrices at once.

A stack of matrices has shape (rows, columns, count). The long axis is last and contiguous, so a
loop over the few entries runs at the speed of whole-array arithmetic.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Until glibc has freed one large block, it gives every batch's arrays back to the system and asks
# for them again, which can slow a pass by half. This block is never touched, so it is free.
np.empty(4_000_000)


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes begins."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))


def run_codes(codes: Array) -> Array:
    """Number the runs of equal codes 0, 1, 2, ..."""
    return np.concatenate([[0], np.cumsum(codes[1:] != codes[:-1])])


def run_lengths(starts: Array, total: int) -> Array:
    return np.concatenate([starts[1:], [total]]) - starts


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum the last axis over runs."""
    return np.add.reduceat(values, starts, axis=-1)


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of arange(start, start + length) for each pair."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def is_constant_within(values: Array, codes: Array) -> bool:
    """Whether each group has a single value. The codes need not be sorted."""
    sample = np.empty(codes.max() + 1, values.dtype)
    sample[codes] = values
    return bool(np.array_equal(sample[codes], values))


def product(left: Array, right: Array) -> Array:
    """left @ right for each matrix of two stacks."""
    return np.einsum("ij...,jk...->ik...", left, right)


def cross(left: Array, right: Array) -> Array:
    """left' @ right for each matrix of two stacks."""
    return np.einsum("ji...,jk...->ik...", left, right)


def add_identity(stack: Array) -> Array:
    size = len(stack)
    return stack + np.eye(size).reshape(size, size, *[1] * (stack.ndim - 2))


def add_diagonal(stack: Array, diagonal: Array | None) -> Array:
    """Add a diagonal of shape (rows, count) to each matrix. None stands for the identity."""
    if diagonal is None:
        return add_identity(stack)
    total = stack.copy()
    index = np.arange(len(stack))
    total[index, index] += diagonal
    return total


def cholesky(stack: Array) -> Array:
    """The lower Cholesky factor of each matrix. One that is not positive definite gives NaN."""
    lower = np.zeros_like(stack)
    for j in range(len(stack)):
        column = stack[j:, j]
        if j:
            column = column - np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def cholesky_of_sum(root: Array, factor: Array) -> Array:
    """The Cholesky factor of root^2 I + F F', by reflections, which keep a small root's digits."""
    size = len(factor)
    lower = np.zeros(factor.shape)
    rest = factor.copy()
    square = root * root
    for j in range(size):
        # One Householder reflection folds row j of F into the diagonal entry.
        length = np.sqrt(square + np.einsum("km,km->m", rest[j], rest[j]))
        lower[j, j] = length
        if j + 1 < size:
            below = np.einsum("ikm,km->im", rest[j + 1 :], rest[j]) / length
            lower[j + 1 :, j] = below
            rest[j + 1 :] -= (below / (length + root))[:, None] * rest[j]
    return lower


def invert_lower(lower: Array) -> Array:
    inverse = np.zeros(lower.shape)
    for j in range(len(lower)):
        inverse[j, j] = 1 / lower[j, j]
        if j:
            inverse[j, :j] = -inverse[j, j] * np.einsum(
                "k...,ki...->i...", lower[j, :j], inverse[:j, :j]
            )
    return inverse


def log_diagonal(lower: Array) -> Array:
    """The log of the determinant of each triangular matrix in a stack."""
    return np.log(lower.diagonal().T).sum(axis=0)


def upper_factor(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def lower_root(factor: Array) -> Array:
    """The lower triangular L with L L' = F F' and no negative diagonal. F may be singular."""
    lower = upper_factor(factor.T).T
    return lower * np.where(np.diag(lower) < 0, -1.0, 1.0)


def symmetric_root(matrix: Array) -> Array:
    """Some F with F F' equal to a positive semidefinite matrix, whatever its rows' units."""
    unit = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    return unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def scaled_eigen(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of a symmetric matrix at a unit diagonal, and its scale."""
    unit = np.sqrt(np.abs(np.diag(matrix)))
    unit = np.where(unit > 1e-150, unit, 1.0)
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    return values, vectors, unit


def invert_positive(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, whatever its rows' units."""
    if not matrix.size:
        return matrix
    unit = 1 / np.sqrt(np.diag(matrix))
    root = np.linalg.inv(np.linalg.cholesky(matrix * unit * unit[:, None])) * unit
    return root.T @ root
