"""Errors whose scale matrices are known up to one multiplier."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from tlmm.covariance.structure import TimeAxis
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array, ranges


class Known:
    """Errors whose scale matrix is `error_scale` times a matrix that you give.

    Parameters
    ----------
    matrices : dict, list or array
        A dict of matrices by subject, a list in the sorted order of the subjects, or one matrix for
        all. Rows and columns follow the order of the subject's rows in the data, counting rows that
        are then dropped for missing values.

    Examples
    --------
    >>> correlation = tlmm.Known([[1.0, 0.5], [0.5, 2.0]])
    """

    time: ClassVar[None] = None
    # A row's time is its subject's number * axis.longest + its position.
    clock: ClassVar[str] = "rows"
    if_too_large: ClassVar[str] = "Name independent sets of rows with groups=, or fit fewer rows."

    def __init__(self, matrices: Any) -> None:
        try:
            if isinstance(matrices, Mapping):
                self._matrices: Any = {
                    key: np.array(value, float) for key, value in matrices.items()
                }
            elif hasattr(matrices, "columns") or np.ndim(matrices[0]) < 2:
                self._matrices = np.array(matrices, float)
            else:
                self._matrices = [np.array(value, float) for value in matrices]
        except (TypeError, ValueError, LookupError) as error:
            raise ModelError(
                "Known takes a dict of matrices, a list of them, or one matrix."
            ) from error
        self._packed: dict[TimeAxis, tuple[Array, Array, Array]] = {}

    def __repr__(self) -> str:
        return "Known(...)"

    def _by_subject(self, axis: TimeAxis) -> list[Array]:
        if isinstance(self._matrices, dict):
            absent = [label for label in axis.labels if label not in self._matrices]
            if absent:
                raise ModelError(
                    f"Known has no matrix for the subject {absent[0]!r}. Give one for each."
                )
            return [self._matrices[label] for label in axis.labels]
        if isinstance(self._matrices, list):
            if len(self._matrices) != len(axis.labels):
                raise ModelError(
                    f"Known has {len(self._matrices)} matrices for {len(axis.labels)} subjects. "
                    "Give a dict of matrices by subject."
                )
            return self._matrices
        return [self._matrices] * len(axis.labels)

    def _pack(self, axis: TimeAxis) -> tuple[Array, Array, Array]:
        """Every matrix in one vector, where each begins, and its size."""
        if axis not in self._packed:
            matrices = self._by_subject(axis)
            sizes = np.asarray(axis.sizes)
            for label, matrix, size in zip(axis.labels, matrices, sizes, strict=True):
                if matrix.shape != (size, size):
                    raise ModelError(
                        f"Known: the subject {label!r} has {size} rows, but its matrix has shape "
                        f"{matrix.shape}. Give it a {size} x {size} matrix."
                    )
            flat = np.concatenate(matrices, axis=None)
            offsets = np.cumsum(sizes**2) - sizes**2
            for size in np.unique(sizes):
                members = np.flatnonzero(sizes == size)
                stack = flat[ranges(offsets[members], sizes[members] ** 2)].reshape(-1, size, size)
                symmetric = np.isclose(
                    stack, stack.transpose(0, 2, 1), rtol=1e-8, atol=1e-12 * stack[:, :1, :1]
                )
                positive = np.linalg.eigvalsh(np.nan_to_num(stack))[:, 0] > 0
                valid = symmetric.all(axis=(1, 2)) & positive
                if not valid.all():
                    raise ModelError(
                        "Known: the matrix of the subject "
                        f"{axis.labels[members[valid.argmin()]]!r} must be symmetric and positive "
                        "definite."
                    )
            self._packed[axis] = flat, offsets, sizes
        return self._packed[axis]

    def start(self, axis: TimeAxis) -> Array:
        self._pack(axis)
        return np.empty(0)

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        flat, offsets, sizes = self._pack(axis)
        subject, row = np.divmod(times.astype(int), axis.longest)
        return flat[(offsets[subject] + row * sizes[subject])[:, :, None] + row[:, None, :]]

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        return {}

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        return values
