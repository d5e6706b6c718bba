"""The Cholesky factor of one dense matrix."""

from functools import cached_property

import numpy as np
from scipy import linalg

from tlmm.linalg.arrays import Array

# NumPy and SciPy each bring a pool of BLAS threads, and going from one to the other costs
# milliseconds. Up to this order that is more than SciPy's triangular routines save.
_SMALL = 200


class Cholesky:
    """Of a positive definite matrix, whose upper triangle is read and may be overwritten."""

    def __init__(self, matrix: Array) -> None:
        self._is_small = len(matrix) <= _SMALL
        if self._is_small:
            self._lower = np.linalg.cholesky(matrix.T)
        else:
            self._lower = linalg.cholesky(matrix.T, True, overwrite_a=True, check_finite=False)
        self.logdet = 2 * np.log(np.diag(self._lower)).sum()

    @cached_property
    def _inverse_upper(self) -> Array:
        return np.linalg.inv(self._lower.T)

    def solve(self, right: Array) -> Array:
        if self._is_small:
            return self._inverse_upper @ (self._inverse_upper.T @ right)
        return linalg.cho_solve((self._lower, True), right, check_finite=False)

    @cached_property
    def stored_inverse(self) -> Array:
        """The inverse, of which only the upper triangle may be read."""
        if self._is_small:
            return self._inverse_upper @ self._inverse_upper.T
        return linalg.lapack.dpotri(self._lower, lower=True)[0].T

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        return self.stored_inverse[np.minimum(rows, columns), np.maximum(rows, columns)]

    def inverse(self) -> Array:
        """The whole inverse, made by filling in the stored one."""
        whole = self.stored_inverse
        if not self._is_small:
            np.copyto(whole, whole.T, where=np.tri(len(whole), k=-1, dtype=bool))
        return whole
