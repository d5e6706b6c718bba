"""The sets of values that `influence` leaves out in turn, and that `diagnostics` judges."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.errors import DataError, ModelError, listing
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, is_constant_within


@dataclass(frozen=True, eq=False)
class Levels:
    """A division of a problem's values.

    Attributes
    ----------
    description
        What messages call the levels.
    codes
        Each value's level.
    labels
        Each level's label.
    """

    description: str
    codes: Array
    labels: pd.Index

    def as_subjects(self, problem: Problem) -> Array | None:
        """The subject that each level is, or None if they are not the independent subjects."""
        if not problem.nested or len(self.labels) != problem.n_subjects:
            return None
        if not is_constant_within(problem.subjects.codes, self.codes):
            return None
        subjects = np.empty(len(self.labels), int)
        subjects[self.codes] = problem.subjects.codes
        return subjects


def _grouping_factors(design: Design) -> dict[str, Factor]:
    """The model's grouping factors by name, with their levels in the labels' order."""
    factors = [term.factor for term in design.terms] + [design.hierarchy.blocks]
    return {
        factor.name: factor_of(design.rows.columns, factor.columns)
        for factor in factors
        if factor is not None and factor.columns
    }


def _only_factor(design: Design) -> Factor:
    factors = _grouping_factors(design)
    if not factors:
        raise ModelError(
            "The model has no grouping factor for influence() to leave out. Name a column of the "
            "data with groups=, or use diagnostics() or contamination() for single rows."
        )
    first, *others = factors
    if others:
        raise ModelError(
            f"The model has no independent subjects, and its grouping factors are "
            f"{listing(list(factors))}. Say whose levels to leave out, as in "
            f"influence(groups={first!r})."
        )
    return factors[first]


def _named_factor(design: Design, groups: Hashable | Sequence[str], option: str) -> Factor:
    factors = _grouping_factors(design)
    if isinstance(groups, str) and groups in factors:
        return factors[groups]
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    if not names or not all(isinstance(name, Hashable) for name in names):
        raise ModelError(
            f"{option} takes the name of a grouping factor or of a column, or a list of columns' "
            "names. Put the values in the data before fitting, and give the column's name."
        )
    columns = {name: design.other_column(name) for name in names}
    for name, column in columns.items():
        if column.missing().any():
            raise DataError(
                f"{name!r} is missing in {column.missing().sum()} of the fitted rows. Give those "
                f"rows a label and fit again, or choose another column for {option}=."
            )
    return factor_of(columns, list(columns))


def _levels_of(design: Design, factor: Factor) -> Levels:
    return Levels(f"levels of {factor.name!r}", design.by_value(factor.codes), factor.labels)


def subject_levels(design: Design) -> Levels:
    return Levels("subjects", design.problem.subjects.codes, design.subject_labels)


def named_levels(design: Design, name: Hashable | Sequence[str], option: str) -> Levels:
    """Of a grouping factor, a column, or the combinations of some columns, given as `option`."""
    return _levels_of(design, _named_factor(design, name, option))


def levels_to_leave_out(design: Design, groups: Hashable | Sequence[str] | None) -> Levels:
    """Those of `groups`. By default the subjects, or else those of the only grouping factor."""
    if groups is not None:
        levels = named_levels(design, groups, "groups")
    elif design.problem.nested:
        levels = subject_levels(design)
    else:
        levels = _levels_of(design, _only_factor(design))
    if len(levels.labels) < 2:
        raise ModelError(
            f"influence() needs at least two {levels.description}, and the fitted rows have one. "
            "Name another column with groups=."
        )
    return levels
