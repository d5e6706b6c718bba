"""The last stages of a design: the fixed columns, the subjects, and the standardised `Problem`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.covariance.error_model import ErrorModel, Occasions
from tlmm.design.grouping import Hierarchy
from tlmm.design.value_order import ValueOrder
from tlmm.errors import listing, warn
from tlmm.families.tails import Tails
from tlmm.formula.blueprint import Stack
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.standardise import independent_columns, standardise, triangle
from tlmm.linalg.arrays import Array, upper_factor
from tlmm.linalg.terms import Grouping, Term


@dataclass(frozen=True, eq=False)
class FixedColumns:
    """The fixed effects' design.

    Attributes
    ----------
    X
        The columns that are not aliased: (columns, values).
    upper
        The triangular factor of X, or None if columns were dropped after it was found.
    aliases
        Each dropped column as a combination of the kept ones, which tells what is estimable.
        None if all were kept.
    """

    X: Array
    upper: Array | None
    aliases: Array | None


def fixed_columns(stack: Stack, frame: pd.DataFrame, layout: ValueOrder) -> FixedColumns:
    X, upper = drop_aliased(stack, stack.build(frame, layout.row, layout.response))
    kept = stack.kept
    if kept is None:
        return FixedColumns(X, upper, aliases=None)
    aliases = np.linalg.lstsq(upper[:, kept], upper[:, ~kept], rcond=1e-15)[0]
    return FixedColumns(X, upper=None, aliases=aliases)


def subjects_of(hierarchy: Hierarchy, layout: ValueOrder, occasions: Occasions) -> Grouping:
    """The independent sets of values: the outermost factor's levels, or the rows, or one of all."""
    if hierarchy.subject is not None:
        return Grouping(layout.by_value(hierarchy.subject.codes), len(hierarchy.subject))
    if hierarchy.nested:
        return Grouping(occasions.row, int(occasions.row[-1]) + 1)
    return Grouping(np.zeros(layout.n_values, int), 1)


def assemble(
    y: Array,
    fixed: FixedColumns,
    terms: Sequence[Term],
    weights: Array | None,
    layout: ValueOrder,
    *,
    nested: bool,
    subjects: Grouping,
    occasions: Occasions,
    errors: ErrorModel,
    tails: Tails,
) -> Problem:
    """Standardise the data and join the parts. The columns of `fixed` and `terms` are overwritten.

    `y` has an entry for each value, less its offset, and `weights` one for each row.
    """
    if weights is not None:
        weights = layout.by_value(weights)
    y, X, terms, multiplier, units = standardise(
        y, fixed.X, fixed.upper, terms, weights, layout.response, layout.n_responses
    )
    return Problem(y, X, terms, nested, subjects, occasions, errors, tails, units, multiplier)


def drop_aliased(stack: Stack, columns: Array, group: str | None = None) -> tuple[Array, Array]:
    """The columns that are kept, and the triangular factor of all. `stack.kept` records which.

    `group` names a random term's factor. There, each bar's columns are judged on their own.
    """
    upper = triangle(columns)
    bars = np.zeros(len(columns)) if group is None else stack.labelled(range(len(stack.pieces)))
    kept = np.ones(len(columns), bool)
    for bar in np.unique(bars):
        of_response = upper if bars.max() == 0 else upper_factor(upper[:, bars == bar])
        kept[bars == bar] = independent_columns(of_response)
    if kept.all():
        return columns, upper

    dropped = [name for name, keep in zip(stack.all_names, kept, strict=True) if not keep]
    position = "" if group is None else f" from the random term on {group!r}"
    warn(
        f"Dropped {listing(dropped, 12)}{position}: aliased, that is, zero or a combination of "
        "earlier columns."
    )
    stack.kept = kept
    return columns[kept], upper
