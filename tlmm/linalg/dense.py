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

    def inverse(self) -> Array:
        if self._is_small:
            return self._inverse_upper @ self._inverse_upper.T
        half, _ = linalg.lapack.dpotri(self._lower, lower=True)
        whole = np.add(half, half.T, order="C")
        whole[np.diag_indices_from(whole)] /= 2
        return whole
