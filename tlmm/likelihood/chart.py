"""Coordinates around one point, in which every step is valid and a step of 1 is a large one.

Each Psi is written B L L' B', with B its eigenvectors at the centre and L lower triangular. The largest
direction so always comes first, and a zero variance is an ordinary point whose curvature shows any way up.
L's diagonal moves along a sinh curve: by ratios when it is large beside the errors, and by differences
near zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array

_UNBOUNDED = np.array([[-np.inf], [np.inf]])


class Chart:
    """Unconstrained coordinates around `centre`, but for the shapes, which lie within `lower` and `upper`."""

    def __init__(self, problem: Problem, centre: Point) -> None:
        self.problem, self.centre, self.layout = problem, centre, problem.layout
        self.size = self.layout.size
        self._small = 0.4 * problem.errors.smallest_root(centre.errors)
        tails = problem.tails
        self._shapes = centre.shape[tails.free]
        self._shape_units = np.abs(self._shapes) + problem.n_subjects / problem.n_values
        self.lower, self.upper = limits = np.zeros(self.size) + _UNBOUNDED
        limits[:, self.layout.shapes] = (
            [[tails.bounds.lower], [tails.bounds.upper]] - self._shapes
        ) / self._shape_units

    def _triangle(self, term: int, step: Array) -> tuple[Array, Array]:
        """L, and the derivative of each free entry in its own coordinate."""
        entries, roots = (
            self.layout.terms[term],
            self.centre.scales[term].roots[self.layout.terms[term].rows],
        )
        move, diagonal = step[entries.part], entries.copies == 1
        unit = np.hypot(roots, self._small)
        values = np.where(diagonal, roots * np.cosh(move) + unit * np.sinh(move), unit * move)
        lower = np.zeros(self.centre.scales[term].basis.shape)
        lower[entries.rows, entries.columns] = values
        return lower, np.where(diagonal, np.hypot(values, self._small), unit)

    def move(self, step: Array) -> Point:
        """The point at these coordinates."""
        centre, layout, tails = self.centre, self.layout, self.problem.tails
        scales = list(centre.scales)
        for k, term in enumerate(self.problem.terms):
            if np.count_nonzero(step[layout.terms[k].part]):
                turn, roots = Scale.of(self._triangle(k, step)[0], term.blocks)
                scales[k] = Scale(scales[k].basis @ turn, roots)
        shape = centre.shape
        if len(self._shapes):
            shape, move = shape.copy(), step[layout.shapes]
            inside = self._shapes + move * self._shape_units
            inside = np.where(move >= self.upper[layout.shapes], tails.bounds.upper, inside)
            shape[tails.free] = np.where(
                move <= self.lower[layout.shapes], tails.bounds.lower, inside
            )
        return Point(
            centre.beta + step[layout.fixed],
            tuple(scales),
            centre.errors + step[layout.errors],
            shape,
        )

    def gradient(self, step: Array, point: Point, gradient: Array) -> Array:
        """Carry to these coordinates a gradient taken at `point`, in the entries of Psi in its own basis."""
        result = gradient.copy()
        for k, entries in enumerate(self.layout.terms):
            turn = self.centre.scales[k].basis.T @ point.scales[k].basis
            lower, slopes = self._triangle(k, step)
            pull = 2 * turn @ entries.to_matrix(gradient) @ turn.T @ lower
            result[entries.part] = pull[entries.rows, entries.columns] * slopes
        result[self.layout.shapes] *= self._shape_units
        return result

    def at_centre(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Carry the centre's gradient and Hessian to these coordinates."""
        slopes, bend = np.ones(self.size), np.zeros(hessian.shape)
        slopes[self.layout.shapes] = self._shape_units
        for entries, scale in zip(self.layout.terms, self.centre.scales, strict=True):
            rows, columns, part, count = entries
            unit, roots = np.hypot(scale.roots, self._small)[rows], scale.roots[columns]
            slopes[part] = unit * roots * (2 / count)
            pull = (
                2
                * entries.to_matrix(gradient).take(rows, 0).take(rows, 1)
                * (columns[:, None] == columns)
            )
            bend[part, part] = pull * (unit * unit[:, None] + np.diag((count == 1) * roots**2))
        return gradient * slopes, hessian * slopes * slopes[:, None] + bend

    def interior(self) -> Array:
        """Which coordinates may move both ways."""
        return (self.lower < 0) & (self.upper > 0)

    def differences(
        self,
        function: Callable[[Array], Any],
        at: Array,
        which: Array | None = None,
        length: float = 1e-5,
    ) -> Array:
        """The derivatives of a function of the coordinates, in all or some of them, within the bounds."""
        slopes, at = [], np.clip(at, self.lower, self.upper)
        for k in range(self.size) if which is None else which:
            above, below = at.copy(), at.copy()
            above[k], below[k] = (
                min(at[k] + length, self.upper[k]),
                max(at[k] - length, self.lower[k]),
            )
            slopes.append((function(above) - function(below)) / (above[k] - below[k]))
        return np.array(slopes)
