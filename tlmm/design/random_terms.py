"""The random terms of a design: one for each grouping factor, then one for each smooth curve."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor
from tlmm.design.assembly import drop_aliased
from tlmm.design.checks import size_limits
from tlmm.design.grouping import Hierarchy
from tlmm.design.value_order import ValueOrder
from tlmm.errors import ModelError
from tlmm.formula.blueprint import Blueprint, Curve, Stack
from tlmm.formula.matrices import Matrix
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term


@dataclass(frozen=True, eq=False)
class TermLabels:
    """A random term's names.

    Attributes
    ----------
    name
        That of the grouping factor, or of the curve.
    stack
        Builds the term's columns.
    factor
        The grouping factor, coded as in the problem. A smooth has None.
    order
        Puts the levels in their labels' order.
    """

    name: str
    stack: Stack
    factor: Factor | None
    order: Array | slice = field(default_factory=lambda: slice(None))

    @property
    def columns(self) -> list[str]:
        return self.stack.names if self.factor is not None else ["penalised"]


def random_terms(
    blueprint: Blueprint,
    factors: Sequence[Factor],
    hierarchy: Hierarchy,
    frame: pd.DataFrame,
    layout: ValueOrder,
) -> tuple[list[Term], list[TermLabels]]:
    """The terms and their labels, from the factor with the most levels to that with the fewest.

    `factors` has the grouping factor of each of the blueprint's random parts.
    """
    terms = []
    labels = []
    parts = sorted(zip(blueprint.random, factors, strict=True), key=lambda pair: -len(pair[1]))
    for part, original in parts:
        factor = original
        if hierarchy.nested and not hierarchy.crossed and layout.order is not None:
            factor = original.renumbered(layout.order)
        level_order = np.empty(len(original), int)
        level_order[original.codes] = factor.codes
        Z = _effect_columns(part.stack, factor.name, frame, layout)
        grouping = Grouping(layout.by_value(factor.codes), len(factor))
        terms.append(Term(Z, grouping, part.blocks(blueprint.random_structure)))
        labels.append(TermLabels(factor.name, part.stack, factor, level_order))
    if hierarchy.nested:
        return terms, labels

    curves = [curve for smooth in blueprint.smooths for curve in smooth.curves(frame)]
    terms = _crossed(terms, labels, curves, hierarchy.blocks, layout.n_values)
    for curve in curves:
        stack = Stack(blueprint.names, [(0, curve)])
        Z = stack.build(frame, layout.row, layout.response)
        terms.append(Term(Z, None, (np.zeros(1, int),)))
        labels.append(TermLabels(curve.names[0], stack, None))
    return terms, labels


def _effect_columns(stack: Stack, group: str, frame: pd.DataFrame, layout: ValueOrder) -> Array:
    """Z for one grouping factor. Its size is checked before it is built, and again after."""
    matrices = [matrix for _, matrix in stack.pieces if isinstance(matrix, Matrix)]
    size_limits.check_effects(group, sum(matrix.least_width(frame) for matrix in matrices))
    Z, _ = drop_aliased(stack, stack.build(frame, layout.row, layout.response), group)
    size_limits.check_effects(group, len(Z))
    names = stack.names
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ModelError(
            f"{repeated[0]!r} appears in two random terms on {group!r}. Keep it in one: "
            f"write (0 + x | {group}) for a slope without an intercept."
        )
    return Z


def _crossed(
    terms: Sequence[Term],
    labels: Sequence[TermLabels],
    curves: Sequence[Curve],
    blocks: Factor | None,
    n_values: int,
) -> list[Term]:
    """The terms as a design without nesting needs them, once their sizes are checked.

    Whitening mixes the rows of a block, so a factor that changes within one needs a dense column
    for each level.
    """
    is_dense = [
        blocks is not None and label.factor is not None and not blocks.is_within(label.factor)
        for label in labels
    ]
    n_dense = sum(len(curve.basis.knots) + 2 for curve in curves)
    for term, dense in zip(terms, is_dense, strict=True):
        if dense:
            n_dense += term.width * term.n_levels
    size_limits.check_crossed(n_dense, n_values)
    return [
        term.spelled_out() if dense else term for term, dense in zip(terms, is_dense, strict=True)
    ]
