"""Spline bases: R's natural splines, and the penalised part of s()."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tlmm.errors import FormulaError, check_choice, check_count
from tlmm.linalg.arrays import Array

MOST_KNOTS = 200


def _cubic(x: Array, interior: Array, derivative: int = 0) -> Array:
    """Cubic B-splines on [0, 1], continued as straight lines beyond it: (rows, functions)."""
    from scipy.interpolate import BSpline

    knots = np.concatenate([np.zeros(4), interior, np.ones(4)])
    splines = BSpline(knots, np.eye(len(interior) + 4), 3)
    inside = np.clip(x, 0, 1)
    if derivative:
        return splines(inside, derivative)
    return splines(inside) + (x - inside)[:, None] * splines(inside, 1)


def _interior(knots: Any, low: float, high: float) -> Array:
    knots = np.sort(np.atleast_1d(np.asarray(knots, float)))
    if len(knots) > MOST_KNOTS:
        raise FormulaError(f"A spline is limited to {MOST_KNOTS} knots. Use fewer.")
    if not ((knots > low) & (knots < high)).all() or (np.diff(knots) == 0).any():
        raise FormulaError(
            f"The knots must be distinct and lie between {low:g} and {high:g}. Move them, or use "
            "fewer."
        )
    return knots


def _quantiles(x: Array, count: int) -> Array:
    return np.quantile(x, np.linspace(0, 1, min(count, MOST_KNOTS + 1) + 2)[1:-1])


def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, Array]:
    """The natural cubic spline basis of R's splines::ns.

    With B the cubic B-splines and D their second derivatives at the two boundary knots, the basis
    is B N, where the columns of N are an orthonormal basis of the null space of D.
    """
    x = np.asarray(x, float)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else boundary_knots
        if knots is None:
            least_df = 1 + intercept
            if df is None:
                df = least_df
            check_count("df", df, least_df)
            knots = list(_quantiles(x[(x >= low) & (x <= high)], df - least_df))
        elif df is not None:
            raise FormulaError("Give ns() either df or knots, not both.")
        span = high - low
        _state.update(low=low, span=span, knots=(_interior(knots, low, high) - low) / span)
    first = 0 if intercept else 1
    ends = _cubic(np.array([0.0, 1.0]), _state["knots"], 2)[:, first:]
    straight_at_ends = np.linalg.qr(ends.T, mode="complete")[0][:, 2:]
    scaled = (x - _state["low"]) / _state["span"]
    basis = _cubic(scaled, _state["knots"])[:, first:] @ straight_at_ends
    return dict(enumerate(basis.T, 1))


class PenalisedBasis:
    """The part of a smooth that is not a straight line, with coefficients that are independent.

    "truncated" is the lines max(x - knot, 0). "osullivan" is O'Sullivan's penalised spline: with
    B the cubic B-splines and U D U' the integral of B'' B''^T, less its two zero eigenvalues, the
    basis is D^(-1/2) U' B. So the coefficients' sum of squares is the integral of the curve's
    squared second derivative.

    Attributes
    ----------
    low, span
        The least value of x, and its range.
    knots
        The interior knots.
    transform
        D^(-1/2) U', or None for "truncated".
    """

    def __init__(
        self, x: Array, k: int | None = None, basis: str = "osullivan", knots: Any = None
    ) -> None:
        check_choice("basis", basis, ("osullivan", "truncated"))
        distinct = np.unique(x)
        if len(distinct) < 4:
            raise FormulaError(
                f"A smooth needs at least 4 distinct values, not {len(distinct)}. Use a factor."
            )
        if knots is None:
            if k is None:
                k = min(35, max(len(distinct) // 4, 2))
            check_count("k", k)
            knots = _quantiles(distinct, k)
        elif k is not None or not np.size(knots):
            raise FormulaError("Give s() either k or a list of knots.")
        self.low = distinct[0]
        self.span = distinct[-1] - distinct[0]
        self.knots = _interior(knots, distinct[0], distinct[-1])
        self.transform = self._osullivan_transform() if basis == "osullivan" else None

    def _scaled(self, x: Array) -> Array:
        return (x - self.low) / self.span

    def _osullivan_transform(self) -> Array:
        # Second derivatives are linear between knots, so two Gauss points in each interval
        # integrate their products exactly.
        interior = self._scaled(self.knots)
        edges = np.concatenate([[0], interior, [1]])
        widths = np.diff(edges)
        gauss_points = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        nodes = (edges[:-1] + widths * gauss_points).ravel()
        weights = np.tile(widths, 2) / 2
        penalty_root = _cubic(nodes, interior, 2) * np.sqrt(weights)[:, None]
        _, singular_values, vectors = np.linalg.svd(penalty_root)
        rank = len(self.knots) + 2
        return vectors[:rank] / singular_values[:rank, None] * self.span**1.5

    def __call__(self, x: Array) -> Array:
        """(functions, rows)."""
        if self.transform is None:
            return np.maximum(x - self.knots[:, None], 0)
        return self.transform @ _cubic(self._scaled(x), self._scaled(self.knots)).T
