"""Reads the coordinates of a spatial structure, and checks them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from tlmm.covariance.field_whitening import LARGEST_FIELD
from tlmm.covariance.structure import Correlation, TimeAxis, by_of, coordinates_of
from tlmm.covariance.structures.separable import SeparableAR
from tlmm.covariance.windows import LONGEST_WINDOW
from tlmm.data.columns import Column
from tlmm.data.factors import Factor
from tlmm.design.covariance.times import Clock, check_sizes, positions
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, ModelError
from tlmm.linalg.arrays import Array


class Field(Factor):
    """All rows as one block, which no column names."""

    @classmethod
    def of(cls, n_rows: int) -> "Field":
        return cls((), np.zeros(n_rows, int), pd.Index(["all rows"], name="field"))

    @property
    def name(self) -> str:
        return "field"

    def locate(self, columns: Mapping[Hashable, Column]) -> tuple[Array, Factor]:
        field = Field.of(len(next(iter(columns.values())).values))
        return field.codes, field


def read_coordinates(structure: Correlation, rows: Rows) -> Array:
    """A row for each coordinate."""
    names = coordinates_of(structure)
    coordinates = np.array([rows.columns[name].finite("a coordinate") for name in names], float)
    for name, values in zip(names, coordinates, strict=True):
        fractional = values[values % 1 > 0]
        if isinstance(structure, SeparableAR) and len(fractional):
            raise DataError(
                f"SeparableAR counts plots, but {name!r} has the value {fractional[0]:g}. "
                "Number the rows and columns 1, 2, 3, ..., or use Spatial for distances."
            )
    return coordinates


def _in_lines(structure: Correlation, coordinates: Array, blocks: Factor) -> Array:
    """The axis with more plots first, so that the lines across it are short."""
    by_block = pd.DataFrame(coordinates.T).groupby(blocks.codes)
    for name, (_, lags) in zip(coordinates_of(structure), by_block.diff().items(), strict=True):
        step = np.gcd.reduce(lags.dropna().to_numpy(int))
        if step == 0:
            raise DataError(
                f"{name!r} never changes within a {blocks.name}, so its phi cannot be estimated. "
                "Use AR(1) along the other axis."
            )
        if step > 1:
            raise DataError(
                f"The values of {name!r} lie {step} apart, but SeparableAR counts neighbours as 1 "
                "apart. Number them 1, 2, 3, ..."
            )
    return coordinates[np.argsort(-by_block.nunique().max().to_numpy(), kind="stable")]


def clock_of_coordinates(
    structure: Correlation, blocks: Factor, rows: Rows
) -> tuple[Clock, Array, TimeAxis]:
    """As `start_clock`. A row's "time" is its rank in its block, in the order of the places."""
    from scipy.spatial import KDTree

    longest = check_sizes(blocks)
    is_grid = isinstance(structure, SeparableAR)
    limit = LARGEST_FIELD if is_grid and by_of(structure) is None else LONGEST_WINDOW
    if longest > limit:
        raise ModelError(
            f"One {blocks.name} has {longest:,} rows, and a spatial field is limited to "
            f"{limit:,} values. Split it into independent regions with groups=, or "
            "average neighbouring rows."
        )
    coordinates = read_coordinates(structure, rows)
    axes = _in_lines(structure, coordinates, blocks) if is_grid else coordinates
    order = np.lexsort([*axes[::-1], blocks.codes])
    places = np.vstack([blocks.codes, coordinates])[:, order]
    repeated = (np.diff(places) == 0).all(axis=0)
    if repeated.any() and not getattr(structure, "nugget", False):
        pair = order[repeated.argmax() :][:2]
        first, second = rows.index[pair].tolist()
        values = zip(coordinates_of(structure), coordinates[:, pair[0]], strict=True)
        place = ", ".join(f"{name} = {value:g}" for name, value in values)
        raise DataError(
            f"Rows {first!r} and {second!r} are at one place ({place}), so their errors would be "
            "equal. Pass nugget=True, name a finer grouping with groups=, or remove one of them."
        )

    by_block = pd.DataFrame(coordinates.T).groupby(blocks.codes)
    extent = float(np.linalg.norm(by_block.max() - by_block.min(), axis=1).max())
    if extent == 0:
        raise DataError(
            f"All rows of a {blocks.name} are at one place, so there is no range to estimate. "
            "Use coordinates that differ, or CompoundSymmetry()."
        )
    distinct = places[:, np.append(True, ~repeated)].T
    distinct[:, 0] *= 3 * extent  # so that a neighbour in another block is never the nearest
    nearest = KDTree(distinct).query(distinct, k=2)[0][:, 1]
    gap = float(np.median(nearest[nearest < 2 * extent]))
    ranks = np.empty(len(order))
    ranks[order] = positions(blocks.codes[order])
    clock = Clock(structure, blocks, coordinates=coordinates)
    return clock, ranks, TimeAxis(gap, longest, extent=extent, closest=float(nearest.min()))


def fitted_row_at(clock: Clock, coordinates: Array, seen: Array) -> Array:
    """For new rows in the fitted blocks `seen`, the fitted row that each repeats, or -1.

    With a nugget, a row at a fitted place is a further measurement, and repeats none.
    """
    assert clock.coordinates is not None
    if getattr(clock.structure, "nugget", False):
        return np.full(len(seen), -1)
    fitted = pd.MultiIndex.from_arrays([clock.blocks.codes, *clock.coordinates])
    return fitted.get_indexer(pd.MultiIndex.from_arrays([seen, *coordinates]))
