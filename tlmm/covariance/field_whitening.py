"""Whitens a large field of `SeparableAR` errors, one line of plots at a time.

As the correlation is a Kronecker product, each whole line is phi times the line before it, plus an
innovation. A Kalman filter over the lines therefore gives the inverse Cholesky factor, gaps and
nugget included. Its cost is that of the plots times the width of a line.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tlmm.covariance.error_model import ErrorModel, Occasions
from tlmm.covariance.structures.separable import SeparableAR
from tlmm.covariance.whitening import Whitening
from tlmm.linalg.arrays import Array, run_starts
from tlmm.numerics.cache import Cache

SMALL_FIELD = 150  # plots, up to which a dense factor is quicker
LARGEST_FIELD = 10_000
_STEP = 1e-5
_BATCH = 2_000_000  # entries of a derivative of W that are held at once


def is_filtered(model: ErrorModel, occasions: Occasions) -> bool:
    if type(model.correlation) is not SeparableAR or model.n_responses > 1:
        return False
    return bool(np.bincount(occasions.block).max() > SMALL_FIELD)


class Lines:
    """The plots of each field, which are sorted along the axis `major`, in lines across it.

    Attributes
    ----------
    parts
        Each line's values.
    places
        Each value's place in its line.
    steps
        How far each line lies before the next, and -1 for the last of a field.
    lags
        Between the places.
    filters
        The latest, since a model and its working model have the same correlation.
    """

    def __init__(self, occasions: Occasions) -> None:
        assert occasions.coordinates is not None
        self.occasions = occasions
        block, coordinates = occasions.block, occasions.coordinates.astype(int)
        self.major = int((np.diff(coordinates[0])[np.diff(block) == 0] < 0).any())
        along, across = coordinates[self.major], coordinates[1 - self.major]
        edges = np.minimum.reduceat(across, run_starts(block))
        places, self.places = np.unique(across - edges[block], return_inverse=True)
        self.lags = np.abs(places[:, None] - places)
        starts = run_starts(block + 1j * along)
        self.parts = list(map(slice, starts, [*starts[1:], len(block)]))
        self.steps = np.append(np.where(np.diff(block[starts]), -1, np.diff(along[starts])), -1)
        self.filters: Cache[_Filter] = Cache(np.array_equal, size=8)


class _Update(NamedTuple):
    """One line's step of the filter, whose state is the expected smooth part of a whole line."""

    part: slice
    selection: Array  # of its plots from the state
    lower: Array  # the Cholesky factor of its plots' correlation, given the earlier lines
    inverse: Array
    gain: Array  # from its innovations to the state
    phi: float  # with the next line


class _Filter:
    """The inverse Cholesky factor of the correlation matrix. Values are (columns, plots)."""

    def __init__(self, lines: Lines, phi: Array, nugget: float) -> None:
        stationary = (1 - nugget) * phi[1 - lines.major] ** lines.lags
        to_next = np.where(lines.steps < 0, 0, phi[lines.major] ** np.abs(lines.steps))
        self._width, unknown = len(stationary), stationary
        identity = np.eye(self._width)
        self._updates = []
        for part, onward in zip(lines.parts, to_next, strict=True):
            places = lines.places[part]
            with_state = unknown[places]
            lower = np.linalg.cholesky(with_state[:, places] + nugget * np.eye(len(places)))
            inverse = lapack.dtrtri(lower, lower=True)[0]
            gain = inverse @ with_state
            self._updates.append(_Update(part, identity[places], lower, inverse, gain, onward))
            unknown = onward**2 * (unknown - gain.T @ gain) + (1 - onward**2) * stationary
        self.diagonal = np.concatenate([update.inverse.diagonal() for update in self._updates])

    def _forward(self, values: Array, undo: bool) -> Array:
        result, state = np.empty(values.shape), np.zeros((len(values), self._width))
        for part, selection, lower, inverse, gain, phi in self._updates:
            if undo:
                innovations = values[:, part]
                result[:, part] = innovations @ lower.T + state @ selection.T
            else:
                result[:, part] = innovations = (values[:, part] - state @ selection.T) @ inverse.T
            state += innovations @ gain
            state *= phi
        return result

    def _backward(self, values: Array, undo: bool) -> Array:
        """The transpose of each step of `_forward`, from the last to the first."""
        result, state = np.empty(values.shape), np.zeros((len(values), self._width))
        for part, selection, lower, inverse, gain, phi in self._updates[::-1]:
            state *= phi
            if undo:
                result[:, part] = values[:, part] @ lower + state @ gain.T
                state += values[:, part] @ selection
            else:
                result[:, part] = (values[:, part] + state @ gain.T) @ inverse
                state -= result[:, part] @ selection
        return result

    def times(self, values: Array, transpose: bool, undo: bool = False) -> Array:
        columns = values.reshape(-1, values.shape[-1])
        return (self._backward if transpose else self._forward)(columns, undo).reshape(values.shape)


class FieldWhitening(Whitening):
    """W is the filter's matrix, divided on the right by the root of each error's scale."""

    def __init__(self, model: ErrorModel, lines: Lines, theta: Array) -> None:
        self.model, self.theta, self._lines = model, theta, lines
        self._singly = lines.occasions.in_sets(1)
        self._roots = np.sqrt(model.matrices(theta, self._singly)[:, 0, 0])
        self._filter = self._filter_at(theta[model.serial_part])
        self.diagonal = self._filter.diagonal / self._roots

    def _filter_at(self, serial: Array) -> _Filter:
        assert isinstance(self.model.correlation, SeparableAR)
        values = self.model.correlation.values(serial)
        return self._lines.filters.get(serial, lambda: _Filter(self._lines, *values))

    def _times(self, matrix: _Filter, values: Array, transpose: bool) -> Array:
        if transpose:
            return matrix.times(values, True) / self._roots
        return matrix.times(values / self._roots, False)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return self._times(self._filter, values, transpose)

    def undo(self, values: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._filter.times(values * self._roots, True, undo=True)
        return self._filter.times(values, False, undo=True) * self._roots

    @cached_property
    def _of_scales(self) -> Array:
        """The derivatives of -log(root), in the parameters before the correlation's."""
        slopes = self.model.derivatives(self.theta, self._singly)[: self.model.serial_part.start]
        return -slopes[:, :, 0, 0] / (2 * self._roots**2)

    @cached_property
    def _neighbours(self) -> list[tuple[_Filter, _Filter]]:
        """For central differences in the correlation's parameters."""
        serial = self.theta[self.model.serial_part]
        steps = _STEP * np.eye(len(serial))
        return [(self._filter_at(serial + step), self._filter_at(serial - step)) for step in steps]

    def slope(self, parameter: int, values: Array, transpose: bool = False) -> Array:
        if parameter >= len(self._of_scales):
            pair = self._neighbours[parameter - len(self._of_scales)]
            ahead, behind = (self._times(one, values, transpose) for one in pair)
            return (ahead - behind) / (2 * _STEP)
        log_slopes = self._of_scales[parameter]
        return (
            log_slopes * self.apply(values, True) if transpose else self.apply(log_slopes * values)
        )

    @cached_property
    def diagonal_slopes(self) -> Array:
        rises = [np.log(ahead.diagonal / behind.diagonal) for ahead, behind in self._neighbours]
        return np.vstack([self._of_scales, np.array(rises) / (2 * _STEP)])

    def gradient(self, weights: Array | float, *pairs: tuple[Array, Array]) -> Array:
        left, right = (np.vstack(side) for side in zip(*pairs, strict=True))
        of_pairs = [np.vdot(left, self.slope(a, right)) for a in range(self.model.size)]
        return (self.diagonal_slopes * weights).sum(axis=1) - of_pairs

    def trace_products(self, weights: Array) -> Array:
        """M_a is -(D_a + D_a'), where D_a = W_a W^-1 is triangular."""
        count = len(weights)
        products = self.diagonal_slopes * weights @ self.diagonal_slopes.T
        for some in np.array_split(np.arange(count), 1 + count**2 // _BATCH):
            columns = np.sqrt(weights) * (some[:, None] == np.arange(count))
            slopes = self._times_slopes(self.undo(columns), False, None).reshape(len(products), -1)
            products += slopes @ slopes.T
        return 2 * products
