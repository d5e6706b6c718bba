"""Averages over a reference grid, from which means, slopes and contrasts are made.

The mean is additive in sets of variables that share no term, so each set is averaged in turn.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.design.design import Design
from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.reference_grid import crossed, reference_values
from tlmm.design.newdata.targets import Targets
from tlmm.errors import ModelError, check_alpha, check_choice, listing, suggestion, warn
from tlmm.formula.matrices import Matrix
from tlmm.inference import response_scale, wald
from tlmm.inference.fit import Fit
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import mentioned

Values = dict[Hashable, list[Any]]
Columns = dict[Hashable, pd.Series]
At = Mapping[Hashable, Any] | None


@dataclass(frozen=True, eq=False)
class Averages:
    """Each row of `labels` is a mean of the rows of `grid`. `weights` is (rows, means).

    `averaged` names the columns that the means run over.
    """

    labels: pd.DataFrame
    grid: pd.DataFrame
    weights: Any
    averaged: list[Hashable]


def _matrices(design: Design) -> list[Matrix]:
    return [matrix for matrix in design.blueprint.fixed.builders if isinstance(matrix, Matrix)]


def _made_levels(design: Design, given: list[Hashable], names: list[Hashable]) -> Columns:
    """For each number that enters only through factors, the value that stands for a row's level."""
    named = design.blueprint.scope.columns
    numeric = {name for smooth in design.blueprint.smooths for name in smooth.x.variables}
    made: dict[str, list[Array]] = {}
    for matrix in _matrices(design):
        for used, codes in matrix.factor_codes(design.frame):
            if codes is None:
                numeric.update(used)
            elif len(used) == 1:
                made.setdefault(used[0], []).append(codes)
            elif any(named[name] not in given for name in used):
                warn(
                    f"A factor is made from {listing([named[name] for name in used])}, and its "
                    "levels are not weighted equally. Make it a column, or set these with at=."
                )
    columns: Columns = {}
    for variable, factors in made.items():
        column = design.frame[variable]
        if variable in numeric or named[variable] in given:
            continue
        if named[variable] in names and (column.dtype.kind != "f" or column.nunique() <= 50):
            continue
        choice = "min" if column.dtype.kind == "f" else "first"
        columns[named[variable]] = column.groupby(factors).transform(choice)
    return columns


def _nestings(design: Design, values: Values) -> list[pd.DataFrame]:
    """For each nested factor, the pairs (outer level, inner level) that occur."""
    if design.aliases is None:
        return []
    named = design.blueprint.scope.columns
    data = design.frame.rename(columns=named)
    factors = [
        name
        for name, levels in values.items()
        if (data[name].dtype.kind != "f" or data[name].nunique() == 2 or len(levels) > 1)
        and pd.Index(levels).isin(data[name]).all()
    ]
    factors.sort(key=lambda name: data[name].nunique())
    nestings = {}
    for outer, inner in permutations(factors, 2):
        if factors.index(outer) < factors.index(inner) and data[outer].nunique() > 1:
            pairs = data[[outer, inner]].drop_duplicates()
            if pairs[inner].is_unique:
                nestings[inner] = pairs[pairs[inner].isin(values[inner])]  # the closest is last
    return list(nestings.values())


def _linked_sets(design: Design, free: list[Hashable], nestings: list[Any]) -> list[list[Hashable]]:
    """The free variables, in sets that share no term and no nesting."""
    blueprint = design.blueprint
    terms = [used for matrix in _matrices(design) for used in matrix.term_variables]
    terms += [smooth.variables for smooth in blueprint.smooths]
    terms += [term.variables for offsets in blueprint.offsets for term in offsets]
    links = [{blueprint.scope.columns[name] for name in used} for used in terms]
    sets = [[name] for name in free]
    for link in links + [set(pairs) for pairs in nestings]:
        joined = [name for one in sets if link.intersection(one) for name in one]
        if joined:
            sets = [one for one in sets if not link.intersection(one)] + [joined]
    return sets


def _shares(grid: pd.DataFrame, nestings: list[pd.DataFrame]) -> Array:
    """Each row's relative weight. An outer level shares its own among its inner levels."""
    shares = np.ones(len(grid))
    for pairs in nestings:
        outer, inner = pairs.columns
        if outer in grid and inner in grid:
            rows = pd.MultiIndex.from_frame(grid[[outer, inner]])
            counts = grid[outer].map(pairs[outer].value_counts().to_dict()).fillna(1)
            shares *= rows.isin(list(pairs.itertuples(index=False))) / counts.clip(1).to_numpy()
    return shares


def _row_levels(design: Design, values: Values, made: Columns) -> Columns:
    """Each factor's level in the fitted rows, less those at levels that at= leaves out."""
    data = design.frame.rename(columns=design.blueprint.scope.columns)
    defaults = reference_values(design, design.blueprint.population_variables, None)
    factors = {
        name: data[name]
        for name, levels in defaults.items()
        if len(levels) > 1 and pd.Index(values[name]).isin(levels).all()
    }
    factors |= made
    is_kept = np.ones(len(data), bool)
    for name, column in factors.items():
        is_kept &= column.isin(values[name]).to_numpy()
    return {name: column[is_kept] for name, column in factors.items()}


def _frequencies(cells: pd.DataFrame, row_levels: Columns) -> Array:
    """How many fitted rows have each cell's combination of levels."""
    factors = [name for name in cells if name in row_levels]
    if not factors:
        return np.ones(len(cells))
    rows = pd.MultiIndex.from_arrays([row_levels[name].astype(object) for name in factors])
    wanted = pd.MultiIndex.from_frame(cells[factors].astype(object))
    distinct = wanted.unique()
    codes = distinct.get_indexer(rows)
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    return counts[distinct.get_indexer(wanted)].astype(float)


def slope_steps(design: Design, covariate: Hashable, grid: pd.DataFrame) -> Array:
    """For each row of a grid, a change in a covariate that is small beside the data near there."""
    if covariate not in grid:
        raise ModelError(
            f"{covariate!r} is not a column in the fixed part of the model. "
            f"{suggestion(covariate, list(grid))}"
        )
    blueprint = design.blueprint
    numeric = [name for smooth in blueprint.smooths for name in smooth.x.variables]
    numeric += [
        name for offsets in blueprint.offsets for term in offsets for name in term.variables
    ]
    for matrix in _matrices(design):
        for used, codes in matrix.factor_codes(design.frame):
            if codes is None:
                numeric += used
    column = design.frame.rename(columns=blueprint.scope.columns)[covariate]
    is_numeric = covariate in [blueprint.scope.columns[name] for name in numeric]
    if not is_numeric or column.dtype.kind != "f":
        raise ModelError(
            f"{covariate!r} is not a number in this model, so it has no slope. Compare its levels "
            "with pairwise(), or fit it as a number."
        )
    distinct = np.unique(column)
    distinct = distinct[:: 1 + len(distinct) // 40]
    positions, back = np.unique(grid[covariate].to_numpy(float), return_inverse=True)
    gaps = np.sort(np.abs(positions[:, None] - distinct), axis=1)
    reach = gaps[:, 1] if len(distinct) > 1 else np.ones(len(positions))
    if distinct[0] >= 0:  # it may well be under a log or a root
        reach = np.where(positions > 0, np.minimum(reach, positions), reach)
    return 1e-4 * reach[back]


def _with_integers(design: Design, labels: pd.DataFrame) -> pd.DataFrame:
    """The formula reads integers as floats. Their labels are the integers again."""
    integers = [
        name
        for name, column in labels.items()
        if design.rows.columns[name].values.dtype.kind in "iu"
        and column.dtype.kind == "f"
        and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    ]
    return labels.astype(dict.fromkeys(integers, "int64")) if integers else labels


def averages(
    design: Design,
    names: list[Hashable],
    at: Mapping[Hashable, Any] | None,
    weighting: str = "equal",
) -> Averages:
    """The mean for each combination of `names`, over the other factors' levels.

    With "proportional" weighting, each combination counts as often as the fitted rows have it.
    """
    check_choice("weights", weighting, ("equal", "proportional"))
    given = list(at or {})
    values = reference_values(design, design.blueprint.population_variables, at)
    made = _made_levels(design, given, names)
    for name, column in made.items():
        values[name] = column.drop_duplicates().sort_values().tolist()
    data = design.frame.rename(columns=design.blueprint.scope.columns)
    for name in names:
        if name not in values:
            raise ModelError(
                f"{name!r} is not a column in the fixed part of the model. "
                f"{suggestion(name, values)}"
            )
        if name not in given and len(values[name]) == 1 and data[name].nunique() > 1:
            warn(
                f"{name!r} is a covariate, so it is held at its mean. Give its values with "
                f"at={{{name!r}: [...]}}, or fit it as a factor."
            )
    nestings = _nestings(design, values)
    labels = crossed({name: values[name] for name in names})
    labels = labels[_shares(labels, nestings) > 0].reset_index(drop=True)
    free = [name for name in values if name not in names and len(values[name]) > 1]
    sets = _linked_sets(design, free, nestings)

    # A mean is the value at the first levels, plus the change from averaging over each set.
    grids = [labels]
    weights = [sparse.identity(len(labels)) * (1.0 - len(sets))]
    for linked in sets:
        cells = crossed({name: values[name] for name in linked}, copies=len(labels))
        grid = labels.merge(cells, how="cross")
        mean = np.repeat(np.arange(len(labels)), len(cells))
        shares = _shares(grid, nestings)
        if weighting == "proportional":
            frequencies = _frequencies(cells, _row_levels(design, values, made))
            shares = np.where(shares > 0, np.tile(frequencies, len(labels)), 0.0)
        totals = np.bincount(mean, shares)
        if not totals.all():
            raise ModelError(f"at= leaves a mean with no level of {listing(linked)}. Give more.")
        kept = shares > 0
        entries = (shares / totals[mean])[kept]
        grids.append(grid[kept])
        weights.append(sparse.coo_matrix((entries, (np.arange(kept.sum()), mean[kept]))))
    first = pd.DataFrame({name: levels[:1] for name, levels in values.items()})
    grids = [grid.join(first.drop(columns=grid.columns), how="cross") for grid in grids]
    whole_grid = pd.concat(grids, ignore_index=True)
    return Averages(
        _with_integers(design, labels), whole_grid, sparse.vstack(weights).tocsr(), free
    )


@dataclass(frozen=True, eq=False)
class Means:
    """`labels` has a row for each target, and `response` its number. `notes` are for a reader."""

    targets: Targets
    labels: pd.DataFrame
    response: Array
    notes: list[str]


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def unused_name(name: str, labels: pd.DataFrame) -> str:
    """A name for a further column of labels, although the user's data may have taken it."""
    while name in labels:
        name += "_"
    return name


def index_of(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def encode(design: Design, plan: Averages, weights: str) -> Means:
    labels = plan.labels
    n_responses = len(design.responses)
    response = np.repeat(np.arange(n_responses), len(labels))
    rows, _ = new.read_rows(design, plan.grid, new.Needs())
    shares = sparse.kron(plan.weights, sparse.identity(n_responses), format="csr")
    targets = new.encode(design, rows, new.Needs()).averaged(shares)
    if n_responses > 1:
        by_response = np.arange(len(labels) * n_responses).reshape(-1, n_responses).T.ravel()
        targets = targets.take(by_response)
        name = unused_name("response", labels)
        labels = pd.concat([labels] * n_responses, keys=design.responses, names=[name])
        labels = labels.reset_index(level=0)
    notes = []
    if plan.averaged:
        notes.append(f"Averaged over {mentioned(*plan.averaged)}, with {weights} weights.")
    return Means(targets, labels, response, notes)


def of_factors(design: Design, factors: list[Any], by: list[Any], at: At, weights: str) -> Means:
    names = by + factors
    if not factors or len(set(names)) < len(names):
        raise ModelError("Name at least one factor, and name each only once.")
    return encode(design, averages(design, names, at, weights), weights)


def tests_of(fit: Fit, targets: Targets, alpha: float) -> dict[str, Array]:
    check_alpha(alpha)
    means, se = wald.of_targets(fit.estimate, targets)
    unit = targets.unit * new.estimable(targets, quiet=True)
    estimates = targets.base + unit * means.values
    return wald.t_tests(estimates, unit * se, fit.df(means.contrasts), alpha)


def map_back(
    table: dict[str, Array], response: Array, inverses: Sequence[response_scale.Inverse | None]
) -> None:
    """Takes the estimates and their limits through their responses' inverses, in place."""
    for k, inverse in enumerate(inverses):
        if inverse is not None:
            on_model_scale = {name: column[response == k] for name, column in table.items()}
            for name, column in inverse.summaries(on_model_scale).items():
                table[name][response == k] = column
