"""Completes a user's family: derivatives by differences, expectations by quadrature."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tlmm.errors import ModelError
from tlmm.families.family import Family, Information, Slopes
from tlmm.linalg.arrays import Array

_STEP = 1e-4
_LOG_GRID = np.sinh(np.linspace(-5.0, 5.0, 4001))  # log(distance / size), finest where the mass is


@dataclass(frozen=True)
class NumericalLaw:
    family: Family

    def log_density(self, distance: Array, size: Array, shape: float) -> Array:
        return np.asarray(self.family.log_density(distance, size, shape), float)

    def slopes(self, distance: Array, size: Array, shape: float) -> Slopes:
        distance = np.maximum(distance, 1e-5)
        step = _STEP * np.maximum(distance, 1e-2)

        def in_distance(at: float) -> Array:
            below, here, above = (
                self.log_density(distance + k * step, size, at) for k in (-1, 0, 1)
            )
            return np.array(
                [here, (above - below) / (2 * step), (above - 2 * here + below) / step**2]
            )

        _, slope, bend = in_distance(shape)
        if (bounds := self.family.shape) is None:
            return Slopes(-2 * slope, bend, *np.zeros((3, *distance.shape)))
        # The differences are centred inside the bounds and carried back to the shape asked for.
        move = 3 * _STEP * max(abs(shape), 0.1)
        centre = min(max(shape, bounds.lower + move), bounds.upper - move)
        below, here, above = (in_distance(centre + k * move) for k in (-1, 0, 1))
        second = (above - 2 * here + below) / move**2
        first = (above - below) / (2 * move) + (shape - centre) * second
        return Slopes(-2 * slope, bend, first[0], first[1], second[0])

    def _grid(self, size: int, shape: float) -> tuple[Array, Array]:
        """Distances, and the probability near each."""
        distance = size * np.exp(_LOG_GRID)
        log = self.log_density(distance, np.full(len(distance), size), shape)
        mass = np.exp(log + size / 2 * np.log(np.pi * distance) - special.gammaln(size / 2))
        mass *= np.gradient(_LOG_GRID)
        if not abs(mass.sum() - 1) < 1e-3:
            raise ModelError(
                f"The density of the family {self.family.name!r} integrates to {mass.sum():.4g} for {size} "
                "values, not to 1. Include every constant in log_density."
            )
        return distance, mass

    def information(self, size: Array, shape: float) -> Information:
        distinct, back = np.unique(size, return_inverse=True)
        rows = []
        for n in distinct:
            distance, mass = self._grid(n, shape)
            distance, mass = distance[mass > 1e-18], mass[mass > 1e-18]
            slopes = self.slopes(distance, np.full(len(distance), n), shape)
            pull = slopes.weight * distance
            moments = [
                slopes.weight * pull / n,
                pull**2 / (n * (n + 2)),
                slopes.shape * pull / (2 * n),
            ]
            rows.append(np.array([*moments, slopes.shape**2]) @ mass)
        return Information(*np.array(rows)[back].T)

    def tail(self, distance: Array, size: Array, shape: float) -> Array:
        chance = np.empty(len(distance))
        for n in np.unique(size):
            grid, mass = self._grid(n, shape)
            chance[size == n] = np.interp(
                distance[size == n], grid, np.cumsum(mass[::-1])[::-1] - mass / 2
            )
        return chance

    def draw_weights(self, rng: np.random.Generator, count: int, shape: float) -> Array:
        draw = getattr(self.family, "draw_weights", None)
        if draw is None:
            raise ModelError(
                f"The family {self.family.name!r} cannot be simulated. "
                "Give it a method draw_weights(rng, count, shape)."
            )
        return np.asarray(draw(rng, count, shape), float)
