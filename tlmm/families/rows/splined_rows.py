"""A row's density as a spline, for a family whose influence function alone is simple.

The log-density is the integral of minus the influence function. It is held as a piecewise cubic in
x = asinh(e - origin), in which a power tail is a straight line. The cubic's coefficients are linear
in the influence function, so their derivatives in the parameters give splines of the scores.
"""

import weakref
from abc import abstractmethod
from functools import cached_property

import numpy as np

from tlmm.families.rows.numerical_rows import TabulatedRows
from tlmm.families.rows.row_terms import Curvatures
from tlmm.linalg.arrays import Array

_WIDTH = 1 / 48  # of a piece, in x
_EACH_SIDE = 768  # pieces, which reach 4 million scales from the origin
_X = np.arange(-2 * _EACH_SIDE, 2 * _EACH_SIDE + 1) * (_WIDTH / 2)  # the pieces' ends and middles
SAMPLES, _STRETCH = np.sinh(_X), np.cosh(_X)
_KNOT_WIDTHS = _WIDTH * _STRETCH[::2]


def log_density_spline(influence: Array) -> Array:
    """From the influence function at `SAMPLES` to coefficients: (powers from the lowest, pieces).

    The slope of each piece passes through three samples. The outermost pieces are straight lines.
    """
    slopes = -_WIDTH * influence * _STRETCH
    left, middle, right = slopes[:-1:2], slopes[1::2], slopes[2::2]
    bend = left - 2 * middle + right
    rises = middle + bend / 6
    knots = np.zeros(2 * _EACH_SIDE + 1)  # summed from the centre outwards, to keep their digits
    knots[_EACH_SIDE + 1 :] = np.cumsum(rises[_EACH_SIDE:])
    knots[_EACH_SIDE - 1 :: -1] = -np.cumsum(rises[_EACH_SIDE - 1 :: -1])
    knots -= np.log(np.exp(knots) @ _KNOT_WIDTHS)
    spline = np.array([knots[:-1], left, middle - left - bend / 2, bend * (2 / 3)])
    spline[1, [0, -1]] = rises[[0, -1]]
    spline[2:, [0, -1]] = 0
    return spline


class _Position:
    """Where some values lie on the splines. The arrays are large, so the work is done in place."""

    def __init__(self, values: Array, origin: float, spline: Array) -> None:
        self.from_origin = values - origin
        self.stretch = np.sqrt(np.square(self.from_origin) + 1)  # de / dx
        within = np.log(np.abs(self.from_origin) + self.stretch)
        np.copysign(within, self.from_origin, out=within)
        within *= 1 / _WIDTH
        within += _EACH_SIDE
        piece = np.floor(within)
        np.clip(piece, 0, 2 * _EACH_SIDE - 1, out=piece)
        within -= piece
        with np.errstate(invalid="ignore"):
            self.piece, self.within = piece.astype(np.intp), within
        self.of_log_density = self.gathered(spline)
        self.of_scores: Array | None = None

    def gathered(self, spline: Array) -> Array:
        return spline.take(self.piece, axis=-1, mode="clip")

    def value(self, coefficients: Array) -> Array:
        result = coefficients[-1] * self.within
        for coefficient in coefficients[-2:0:-1]:
            result += coefficient
            result *= self.within
        result += coefficients[0]
        return result

    @cached_property
    def _per_error(self) -> Array:
        """Minus the derivative of `within` in the error."""
        return (-1 / _WIDTH) / self.stretch

    def fall(self, coefficients: Array) -> Array:
        """Minus the derivative in the error."""
        result = coefficients[3] * self.within
        result *= 1.5
        result += coefficients[2]
        result *= self.within
        result *= 2
        result += coefficients[1]
        result *= self._per_error
        return result

    @cached_property
    def influence(self) -> Array:
        return self.fall(self.of_log_density)

    def curvature(self) -> Array:
        """The derivative of `influence`."""
        result = self.of_log_density[3] * self.within
        result *= -6 / _WIDTH**2
        result -= (2 / _WIDTH**2) * self.of_log_density[2]
        result -= self.influence * self.from_origin
        result /= np.square(self.stretch)
        return result


class SplinedRows(TabulatedRows):
    """`influence` is the influence function at `origin + SAMPLES`."""

    def __init__(self, influence: Array, origin: float) -> None:
        self._origin = origin
        self._spline = log_density_spline(influence)
        past_mode = np.argmax(influence > 0) + np.array([-1, 0])
        self.mode = origin + float(np.interp(0, influence[past_mode], SAMPLES[past_mode]))
        self._positions: dict[int, _Position] = {}

    @abstractmethod
    def _spline_derivatives(self) -> tuple[Array, Array]:
        """The gradient and the Hessian of `log_density_spline` in the parameters."""

    @cached_property
    def _in_shape(self) -> tuple[Array, Array]:
        """The scores' splines, and straight pieces for minus their derivatives."""
        gradient, hessian = (np.moveaxis(part, -2, 0) for part in self._spline_derivatives())
        return gradient.copy(), -np.array([hessian[0], hessian[1:].sum(axis=0)])

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        masses = np.exp(self._spline[0]) * _KNOT_WIDTHS[:-1]
        return self._origin + SAMPLES[:-1:2][masses > 1e-30], masses[masses > 1e-30]

    def _at(self, values: Array) -> _Position:
        """A position is many times as large as its values, so it is kept only while they exist."""
        key = id(values)
        if key not in self._positions:
            self._positions[key] = _Position(values, self._origin, self._spline)
            weakref.finalize(values, self._positions.pop, key, None)
        return self._positions[key]

    def _of_scores(self, position: _Position) -> Array:
        if position.of_scores is None:
            position.of_scores = position.gathered(self._in_shape[0])
        return position.of_scores

    def log_density(self, values: Array) -> Array:
        position = self._at(values)
        return position.value(position.of_log_density)

    def influence(self, values: Array) -> Array:
        return self._at(values).influence.copy()

    def shape_scores(self, values: Array, log_density: Array) -> Array:
        position = self._at(values)
        return position.value(self._of_scores(position))

    def curvatures(self, values: Array, shape_scores: Array) -> Curvatures:
        position = self._at(values)
        return Curvatures(
            value=position.curvature(),
            mixed=position.fall(self._of_scores(position)),
            shape=position.value(position.gathered(self._in_shape[1])),
        )
