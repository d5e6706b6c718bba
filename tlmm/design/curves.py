"""Puts each smooth's curve together again, from its fixed line and its penalised part."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.formula.blueprint import Curve, Smooth
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference.tests.smooths import CurveMean
from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class WholeCurve:
    """One curve of a smooth.

    Attributes
    ----------
    name, term
        Its label, and its position among the random terms.
    line_terms
        The names of the fixed terms that hold its straight line.
    slope
        That line's slope as a combination of the fixed effects, or NaN if it is aliased. As in a
        test of type 3, other factors are averaged over and other covariates are at zero.
    columns
        The covariate and then the penalised basis, at the curve's rows.
    mean
        For the curve of one level, its mean over all the rows.
    is_departure
        Whether a smooth without `by` holds what the levels share. The slope is then the level's
        less the levels' mean.
    """

    name: str
    term: int
    line_terms: list[str]
    slope: Array
    columns: Array
    mean: CurveMean | None
    is_departure: bool


def _is_line(term: TermColumns, smooth: Smooth, x: Array, levels: Array) -> bool:
    """Whether each of a term's columns is a multiple of x within each level of `by`."""
    most_factors = 1 if smooth.by is None else 2
    if len(term.numeric) != 1 or len(term.factors) > most_factors:
        return False
    squares = np.maximum(np.bincount(levels, x * x), np.finfo(float).tiny)
    for column in term.balanced:
        multiples = np.bincount(levels, column * x) / squares
        if np.abs(column - multiples[levels] * x).max() > 1e-9 * np.abs(column).max():
            return False
    return True


def whole_curves(design: Design) -> list[WholeCurve]:
    if not design.blueprint.smooths:
        return []
    frame = design.frame
    stack = design.blueprint.fixed
    matrix = stack.builders[0]
    assert isinstance(matrix, Matrix)
    terms = matrix.terms(frame)
    fitted = matrix.build(frame)
    if stack.kept is not None:
        fitted = fitted[stack.kept]
    balanced = np.vstack([term.balanced for term in terms])
    balanced = balanced / np.maximum(np.linalg.norm(balanced, axis=1, keepdims=True), 1e-300)
    to_balanced = np.linalg.pinv(balanced.T, 1e-12)
    widths = [len(term.balanced) for term in terms]
    shared = [smooth.x.build(frame) for smooth in design.blueprint.smooths if smooth.by is None]

    curves = []
    for k, label in enumerate(design.terms):
        curve = label.stack.builders[0]
        if not isinstance(curve, Curve):
            continue
        smooth = curve.smooth
        x = smooth.x.build(frame)
        levels = np.zeros(len(x), int)
        rows = np.ones(len(x), bool)
        if smooth.by is not None:
            levels = pd.factorize(smooth.by_values(frame))[0]
            rows = (smooth.by_values(frame) == curve.level).to_numpy()
        is_line = [_is_line(term, smooth, x, levels) for term in terms]
        is_departure = smooth.by is not None and any(np.array_equal(x, one) for one in shared)
        if is_departure:
            is_line = [
                line and len(term.factors) > 1 for line, term in zip(is_line, terms, strict=True)
            ]
        multiples = balanced[:, rows] @ x[rows] / max(x[rows] @ x[rows], 1e-300)
        multiples *= np.repeat(is_line, widths)
        row_weights = multiples @ to_balanced
        slope = fitted @ row_weights
        lost = np.abs(balanced @ row_weights - multiples).max()
        if lost >= 1e-4 * np.abs(multiples).max():
            slope = np.full(len(slope), np.nan)
        names = [term.name for term, is_straight in zip(terms, is_line, strict=True) if is_straight]
        columns = np.vstack([x[rows], curve.basis(x[rows])])
        mean = None
        if smooth.by is not None:
            line = np.nan_to_num(slope) * x.mean()
            mean = CurveMean(k, line, curve.basis(x).mean(axis=1), design.by_value(rows))
        curves.append(WholeCurve(label.name, k, names, slope, columns, mean, is_departure))
    return curves
