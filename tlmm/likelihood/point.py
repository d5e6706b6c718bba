"""A value of every parameter, and the order in which derivatives list them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from tlmm.linalg.arrays import Array

_NO_SKEW = np.zeros(0)


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the values. NumPy's wrapper takes longer than the work."""
    vectors, values, _, failed = lapack.dgesvd(matrix, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return vectors, values


class Scale(NamedTuple):
    """A random term's scale matrix Psi = B diag(s)^2 B'. Within each block, s descends."""

    basis: Array
    roots: Array

    @property
    def factor(self) -> Array:
        return self.basis * self.roots

    @property
    def matrix(self) -> Array:
        return self.factor @ self.factor.T

    @staticmethod
    def of(factor: Array, blocks: Sequence[Array]) -> "Scale":
        """From any F with F F' = Psi. What it implies between blocks is left out."""
        if len(blocks) == 1:
            return Scale(*_singular(factor))
        basis, roots = np.zeros((len(factor),) * 2), np.zeros(len(factor))
        for block in blocks:
            basis[np.ix_(block, block)], roots[block] = _singular(factor[block])
        return Scale(basis, roots)


@dataclass(frozen=True, eq=False)
class Point:
    """The parameters, in the standardised units of a problem.

    Attributes
    ----------
    beta : array
        The fixed effects.
    scales : tuple
        The scale matrix of each random term.
    errors : array
        The error structure's unconstrained parameters.
    shape : array
        The family's parameters, for one group of subjects after another. nu is held as 1/nu.
    skew : array
        For `SkewT`, the skewness s of the last term's effects. That term's entry of `scales` is
        then the part of its scale matrix besides s s'. Empty for other families.
    hints : dict
        Where a likelihood's inner iterations ended here, so that nearby they end sooner.
        Moves and copies inherit them.
    """

    beta: Array
    scales: tuple[Scale, ...]
    errors: Array
    shape: Array
    skew: Array = field(default_factory=lambda: _NO_SKEW)
    hints: dict[str, Any] = field(default_factory=dict, repr=False)

    def but(self, **changes: Any) -> "Point":
        """A copy with some fields changed."""
        return replace(self, hints=dict(self.hints), **changes)

    def unskewed(self, share: float = 1.0) -> "Point":
        """With no skewness, and this share of s s' added to the scale matrix."""
        if not len(self.skew):
            return self
        factor = np.column_stack([self.scales[-1].factor, np.sqrt(share) * self.skew])
        return self.but(scales=(*self.scales[:-1], Scale(*_singular(factor))), skew=_NO_SKEW)


class Entries(NamedTuple):
    """The free entries of a term's Psi, on or below the diagonal, and their part of the layout."""

    rows: Array
    columns: Array
    part: slice
    copies: Array  # how many times each appears in the matrix

    def matrix(self, values: Array) -> Array:
        size = max(self.rows.tolist()) + 1
        result = np.zeros((size, size))
        result[self.rows, self.columns] = result[self.columns, self.rows] = values
        return result

    def to_matrix(self, gradient: Array) -> Array:
        """The symmetric G with d(objective) = tr(G dPsi), from the gradient in all parameters."""
        return self.matrix(gradient[self.part] / self.copies)

    def from_matrix(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns] * self.copies


class Layout:
    """The order of the parameters: fixed effects, each Psi, errors, skewness and free shapes."""

    def __init__(
        self,
        n_fixed: int,
        blocks: Sequence[Sequence[Array]],
        n_errors: int,
        n_shapes: int,
        n_skews: int = 0,
    ) -> None:
        self.fixed = slice(0, n_fixed)
        self.terms: list[Entries] = []
        at = n_fixed
        for term in blocks:
            rows, columns = np.array(
                [(j, k) for block in term for k in block for j in block if j >= k]
            ).T
            self.terms.append(
                Entries(rows, columns, slice(at, at + len(rows)), 2.0 - (rows == columns))
            )
            at += len(rows)
        self.random = slice(n_fixed, at)
        self.errors = slice(at, at + n_errors)
        self.scales = slice(n_fixed, self.errors.stop)
        self.skew = slice(self.errors.stop, self.errors.stop + n_skews)
        self.size = self.skew.stop + n_shapes
        self.shapes = slice(self.skew.stop, self.size)
