"""Residuals as a series: within which grouping factor, and in the order of which column."""

from collections.abc import Hashable
from itertools import compress

import numpy as np

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.errors import ModelError, suggestion
from tlmm.linalg.arrays import Array


def named_factor(design: Design, groups: Hashable) -> Factor:
    factors = [term.factor for term in design.terms]
    factors += [design.hierarchy.blocks, design.hierarchy.subject]
    by_name = {factor.name: factor for factor in factors if factor is not None}
    if not by_name:
        raise ModelError(f"The model has no grouping factor. Add (1 | {groups}), and fit again.")
    for name, factor in by_name.items():
        if name == groups:
            return factor
    raise ModelError(f"The model has no grouping factor {groups!r}. {suggestion(groups, by_name)}")


def default_factor(design: Design) -> Factor | None:
    """That of the correlation structure, or that of the first random term."""
    factors = [design.hierarchy.blocks, *(term.factor for term in design.terms)]
    return next((factor for factor in factors if factor is not None), design.hierarchy.subject)


def possible_times(design: Design) -> list[Hashable]:
    """The structure's time, and the covariates: first those of random terms and of smooths.

    Last come the numbers that the formula takes as factors.
    """
    blueprint = design.blueprint
    variables = [variable for part in blueprint.random for variable in part.stack.variables]
    variables += [variable for smooth in blueprint.smooths for variable in smooth.x.variables]
    variables += blueprint.variables
    is_covariate = {variable: design.frame[variable].dtype.kind == "f" for variable in variables}
    columns = [blueprint.scope.columns[variable] for variable in is_covariate]
    covariates = list(compress(columns, is_covariate.values()))
    covariates += [name for name in columns if design.rows.columns[name].kind == "number"]
    return [name for name in dict.fromkeys([design.options.time, *covariates]) if name is not None]


def successive(design: Design, factor: Factor, time: Hashable) -> Array:
    """Each value and the next in time of the same response and level: (2, pairs)."""
    column = design.other_column(time)
    if column.missing().any():
        raise ModelError(
            f"{time!r} is missing in some fitted rows. Name another column with time=."
        )
    rank = design.by_value(factor_of({time: column}, [time]).codes)
    series = design.by_value(factor.codes) * len(design.responses) + design.response
    order = np.lexsort([rank, series])
    pairs = np.array([order[:-1], order[1:]])
    return pairs[:, (np.diff(series[order]) == 0) & (np.diff(rank[order]) > 0)]
