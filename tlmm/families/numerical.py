"""Completes a family from its log-density: derivatives by differences, the rest by quadrature."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from tlmm.errors import ModelError
from tlmm.families.family import Family, FamilyShapes
from tlmm.families.law import Information, Slopes
from tlmm.families.student import STUDENT
from tlmm.linalg.arrays import Array
from tlmm.numerics.cache import Cache
from tlmm.numerics.quadrature import sinh_rule
from tlmm.numerics.roots import bisect

_STEP = 1e-4
_LOG_TWO_PI = float(np.log(2 * np.pi))
_BATCH = 500  # subjects whose predictive laws are tabulated at once


# Values of log(distance / size), and the widths of their cells.
_COARSE, _FINE, _FINEST = (sinh_rule(-5, 5, count) for count in (801, 4001, 20_001))


def _upper_areas(log_density: Array, nodes: Array) -> Array:
    """The log of the area beyond each node but the last, if the log-density is linear between."""
    left, right = log_density[..., :-1], log_density[..., 1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.maximum(left, right) + np.log(special.exprel(-np.abs(right - left)))
    cells = np.nan_to_num(mean + np.log(np.diff(nodes)), nan=-1e300, neginf=-1e300)
    return np.logaddexp.accumulate(cells[..., ::-1], axis=-1)[..., ::-1]


class NumericalLaw:
    """The `Law` of any `Family`. Where the family says that it is normal, it is not evaluated."""

    variance_rule = ""
    nu_names: tuple[str, ...] = ()

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = family.name
        self.title = f"the {family.name} family"
        self._shapes = FamilyShapes(family)
        self.parameters = self._shapes.parameters
        # REML asks for it at every point, and most steps of a difference leave the shape alone.
        self._locations: Cache[Array] = Cache(operator.eq, size=32)

    def log_density(self, distance: Array, size: Array, shape: Any) -> Array:
        if self._shapes.is_normal(shape):
            return STUDENT.log_density(distance, size, 0.0)
        return np.asarray(
            self.family.log_density(distance, size, self._shapes.as_given(shape)), float
        )

    def _in_distance(self, distance: Array, size: Array, shape: Any) -> Array:
        """g, g_d and g_dd."""
        distance = np.maximum(distance, 1e-5)
        step = _STEP * np.maximum(distance, 1e-2)
        below, here, above = (
            self.log_density(distance + k * step, size, shape) for k in (-1, 0, 1)
        )
        return np.array([here, (above - below) / (2 * step), (above - 2 * here + below) / step**2])

    def slopes(self, distance: Array, size: Array, shape: Any) -> Slopes:
        _, slope, curvature = self._in_distance(distance, size, shape)
        first, second = self._shapes.differences(
            lambda at: self._in_distance(distance, size, at), shape, 3 * _STEP
        )
        return Slopes(-2 * slope, curvature, first[:, 0], first[:, 1], second[:, :, 0])

    def _log_distances(self, size: float, shape: Any, logs: Array) -> tuple[Array, Array]:
        """Distances, and the log-density of the log of the distance at each."""
        distance = size * np.exp(logs)
        log = self.log_density(distance, np.full(len(distance), size), shape)
        return distance, log + size / 2 * np.log(np.pi * distance) - special.gammaln(size / 2)

    def _grids(self, sizes: Array, shape: Any) -> Iterator[tuple[Array, Array, Array]]:
        """For each size: the size repeated, distances, and the probability near each."""
        for size in sizes:
            # A mixture's far component is a narrow peak, where the cells are wide.
            for logs, widths in (_COARSE, _FINE, _FINEST) if size < 200 else (_FINE, _FINEST):
                distance, log = self._log_distances(size, shape, logs)
                mass = np.exp(log) * widths
                if abs(mass.sum() - 1) < 1e-5:
                    break
            if not abs(mass.sum() - 1) < 1e-3:
                raise ModelError(
                    f"The density of the family {self.name!r} integrates to {mass.sum():.4g} for "
                    f"{size} values, not to 1. Include every constant in log_density."
                )
            kept = mass > 1e-18
            yield np.full(kept.sum(), size), distance[kept], mass[kept]

    def location(self, size: Array, shape: Any) -> Array:
        """E[tau^2 d] / n, where tau is the expected weight given the data."""
        distinct, back = np.unique(size, return_inverse=True)
        key = distinct.tolist(), np.ravel(shape).tolist()
        return self._locations.get(key, lambda: self._integrate_location(distinct, shape))[back]

    def _integrate_location(self, sizes: Array, shape: Any) -> Array:
        means = [
            4 * self._in_distance(distance, n, shape)[1] ** 2 * distance / n @ mass
            for n, distance, mass in self._grids(sizes, shape)
        ]
        return np.array(means)

    def information(self, size: Array, shape: Any) -> Information:
        distinct, back = np.unique(size, return_inverse=True)
        by_size = []
        for n, distance, mass in self._grids(distinct, shape):
            slopes = self.slopes(distance, n, shape)
            weighted = slopes.weight * distance
            location = slopes.weight * weighted / n @ mass
            scale = weighted**2 / (n * (n + 2)) @ mass
            cross = slopes.shape * weighted / (2 * n) @ mass
            by_size.append((location, scale, cross, slopes.shape * mass @ slopes.shape.T))
        return Information(*(np.stack(part, -1)[..., back] for part in zip(*by_size, strict=True)))

    def location_slope(self, size: Array, shape: Any) -> Array:
        distinct, back = np.unique(size, return_inverse=True)
        slopes, _ = self._shapes.differences(lambda at: self.location(distinct, at), shape, 1e-2)
        return slopes[:, back]

    def tail(self, distance: Array, size: Array, shape: Any) -> Array:
        if self._shapes.is_normal(shape):
            return STUDENT.tail(distance, size, 0.0)
        if hasattr(self.family, "tail"):
            return np.asarray(self.family.tail(distance, size, self._shapes.as_given(shape)), float)
        logs = _FINE[0]
        # Few sizes keep the work small. Fractions come from an approximation in any case.
        size = np.where(size % 1 == 0, size, np.exp(np.log(size).round(3)))
        chance = np.empty(len(distance))
        for n in np.unique(size):
            areas = _upper_areas(self._log_distances(n, shape, logs)[1], logs)
            at = np.log(np.maximum(distance[size == n], 1e-300) / n)
            chance[size == n] = np.exp(np.interp(at, logs[:-1], areas))
        return np.minimum(chance, 1)

    def _given(self, distance: Array, size: Array, shape: Any) -> Array:
        """g, and 0 for a new subject, which has no values."""
        return np.where(size > 0, self.log_density(distance, np.maximum(size, 1), shape), 0)

    def mean_weight(self, distance: Array, size: Array, shape: Any) -> Array:
        """For a scale mixture of normals it is 2 pi exp(g(d, n + 2) - g(d, n))."""
        distance = np.maximum(distance, 1e-300)
        further = self.log_density(distance, size + 2, shape)
        return np.exp(_LOG_TWO_PI + further - self._given(distance, size, shape))

    def weight_quantile(
        self, probability: Array, distance: Array, size: Array, shape: Any
    ) -> Array:
        if self._shapes.is_normal(shape):
            return np.ones(len(distance))
        if not hasattr(self.family, "weight_quantile"):
            return np.full(len(distance), np.nan)
        given = self._shapes.as_given(shape)
        return np.asarray(self.family.weight_quantile(probability, distance, size, given), float)

    def quantile(self, probability: Array, distance: Array, size: Array, shape: Any) -> Array:
        """A new value z has the density exp(g(d + z^2, n + 1) - g(d, n))."""
        subjects, back = np.unique(distance + 1j * size, return_inverse=True)
        logs, quantiles = _FINE[0] / 2, np.empty(len(distance))
        log_tail = np.log(np.minimum(probability, 1 - probability))
        for first in range(0, len(subjects), _BATCH):
            batch = subjects[first : first + _BATCH, None]
            areas = self._predictive_areas(batch.real, batch.imag, shape, logs)
            chosen = np.flatnonzero((back >= first) & (back < first + _BATCH))
            rows = back[chosen] - first
            quantiles[chosen] = np.exp(_inverse(areas, rows, log_tail[chosen], logs))
        return np.sign(probability - 0.5) * quantiles

    def _predictive_areas(self, distance: Array, size: Array, shape: Any, logs: Array) -> Array:
        """For each subject, the log of the chance that a new value exceeds each exp(logs)."""
        weight = self.mean_weight(distance[:, 0], size[:, 0], shape)[:, None]
        whole = distance + np.exp(2 * logs) / weight
        joint = self.log_density(whole.ravel(), np.repeat(size + 1, len(logs)), shape)
        given = self._given(distance[:, 0], size[:, 0], shape)[:, None]
        areas = _upper_areas(joint.reshape(whole.shape) - given + logs - np.log(weight) / 2, logs)
        if not np.allclose(np.exp(areas[:, 0]), 0.5, atol=1e-3):
            raise ModelError(
                f"The density of the family {self.name!r} for n + 1 values does not integrate to "
                "that for n, so a new value has no law. Use a scale mixture of normals."
            )
        return areas

    def variance_factor(self, shape: Any) -> float:
        """The mean distance of one value. Beyond the grid, its density falls as a power."""
        if self._shapes.is_normal(shape):
            return 1.0
        if hasattr(self.family, "variance_factor"):
            return float(self.family.variance_factor(self._shapes.as_given(shape)))
        logs, widths = _FINE
        moments = np.exp(self._log_distances(1, shape, logs)[1] + logs)
        if moments[-1] < 1e-15:
            return float(moments @ widths)
        decay = np.log(moments[-2] / moments[-1]) / (logs[-1] - logs[-2])
        if decay < 1e-6:
            return np.inf
        return float(moments @ widths + moments[-1] * (1 / decay - widths[-1] / 2))

    def draw_weights(self, rng: np.random.Generator, count: int, shape: Any) -> Array:
        if hasattr(self.family, "draw_weights") and not self._shapes.is_normal(shape):
            return np.asarray(
                self.family.draw_weights(rng, count, self._shapes.as_given(shape)), float
            )
        weights = self.weight_quantile(rng.random(count), np.zeros(count), np.zeros(count), shape)
        if np.isnan(weights).any():
            raise ModelError(
                f"The family {self.name!r} cannot be simulated. "
                "Give it a method draw_weights(rng, count, shape)."
            )
        return weights


def _inverse(falling: Array, rows: Array, values: Array, nodes: Array) -> Array:
    """Where each of some `rows` of a falling table takes a value, if it is linear between nodes."""

    def is_above(position: Array) -> Array:
        cell, share = position.astype(int), position % 1
        return (1 - share) * falling[rows, cell] + share * falling[rows, cell + 1] > values

    last = np.full(len(rows), falling.shape[1] - 1.0)
    return np.interp(bisect(is_above, 0 * last, last, 36), np.arange(len(nodes)), nodes)
