"""Turns the time column into the numbers that a correlation structure takes, and checks them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tlmm.covariance.structure import Correlation, TimeAxis, clock_of, memory_of
from tlmm.data.columns import Column
from tlmm.data.factors import Factor, factor_of
from tlmm.errors import DataError, ModelError, check_choice, listing, warn
from tlmm.linalg.arrays import Array, run_lengths, run_starts

LONGEST_SPAN = 100_000  # lags within one subject
_UNITS = ("day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond")


def positions(codes: Array) -> Array:
    """Each row's position among the rows of its group."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


@dataclass(eq=False)
class Clock:
    """Reads times, for the fitted rows and then for new ones.

    Attributes
    ----------
    structure
        The correlation structure that the times are for.
    blocks
        The factor within which errors are correlated.
    levels
        The levels of a categorical time, in order.
    origin
        The earliest of dates or durations, from which days are counted.
    firsts
        Each block's first time, from which lags on a grid are counted.
    unit
        What dates and durations count in.
    span
        How many units of a numeric time count as one.
    local
        Whether days are those of the local calendar, which a clock change lengthens or shortens.
    period
        The dtype of a time that is held as periods.
    strata
        The factor of the structure's `by`.
    coordinates
        The fitted rows' places, for a spatial structure: a row for each coordinate.
    """

    structure: Correlation
    blocks: Factor
    levels: pd.Index | None = None
    origin: pd.Timestamp | pd.Timedelta | None = None
    firsts: Array | None = None
    unit: str = "day"
    span: float = 1.0
    local: bool = False
    period: pd.PeriodDtype | None = None
    strata: Factor | None = None
    coordinates: Array | None = None

    @property
    def kind(self) -> str:
        return clock_of(self.structure)

    @property
    def step(self) -> float:
        return getattr(self.structure, "step", None) or 1

    @property
    def description(self) -> str:
        """What one lag is, for the summary."""
        if self.kind not in ("grid", "continuous"):
            return ""
        if self.levels is not None:
            unit = "level"
        elif self.origin is not None:
            unit = self.unit
        elif self.period is not None:
            unit = "period"
        else:
            unit = "unit"
        length = self.step * self.span
        plural = "" if length == 1 else "s"
        return f"one lag is {length:g} {unit}{plural} of {self.structure.time}"

    def _numbers(self, column: Column, blocks: Factor) -> Array:
        if self.levels is not None:
            visits = factor_of({column.name: column}, [column.name])
            codes = self.levels.get_indexer(visits.labels)
            if codes.min() < 0:
                raise DataError(
                    f"{column.name!r} has the times {listing(visits.labels[codes < 0])}, which the "
                    f"fit has not seen. Use {listing(self.levels)}."
                )
            return codes[visits.codes].astype(float)
        if self.period is not None:
            if _period_of(column) != self.period:
                raise DataError(
                    f"{column.name!r} was of type {self.period} in the fitted data. Convert it "
                    "with .dt.to_period."
                )
            periods = column.values.cat.categories
            return (periods.asi8 / periods.freq.n)[column.values.cat.codes]
        if self.origin is not None:
            try:
                elapsed = column.values - self.origin
                if self.local:
                    local = column.values.dt.tz_convert(self.origin.tz).dt.tz_localize(None)
                    elapsed = local - self.origin.tz_localize(None)
                return (elapsed / pd.Timedelta(1, self.unit)).to_numpy(float)
            except TypeError:
                raise DataError(
                    f"{column.name!r} held times such as {self.origin} in the fitted data. Convert "
                    "it to the same kind, with pandas.to_datetime, and with a time zone only if "
                    "those had one."
                ) from None
        if column.kind in ("text", "category"):
            raise DataError(
                f"{column.name!r} holds text or unordered categories, such as "
                f"{column.values.iloc[0]!r} for {blocks.name} {blocks.label(blocks.codes[0])!r}, "
                "so the lags are unknown. Convert it to numbers or, with pandas.to_datetime, to "
                "dates (for AR or CAR1), or to an ordered categorical (for AR)."
            )
        return column.finite("a time").to_numpy() / self.span

    def read(self, column: Column, blocks: Factor, seen: Array) -> Array:
        """The times of rows whose fitted blocks are `seen`, with -1 for a block that is new."""
        times = self._numbers(column, blocks)
        if self.kind != "grid":
            return times
        firsts = pd.Series(times).groupby(blocks.codes).min().to_numpy()
        if self.firsts is None:
            self.firsts = firsts
        first = np.where(seen >= 0, self.firsts[seen], firsts[blocks.codes])
        lags = (times - first) / self.step
        where = partial(_where, column, blocks)
        off_grid = np.abs(lags - np.rint(lags)) > 1e-6
        if off_grid.any():
            raise DataError(
                f"{where(off_grid.argmax())}, which is not a whole number of steps of "
                f"{self.step:g} from its first. Give the spacing of the visits with step=, or use "
                f"CAR1(time={column.name!r}) for irregular times."
            )
        if np.abs(lags).max() > LONGEST_SPAN:
            raise ModelError(
                f"{where(np.abs(lags).argmax())}, which is {np.abs(lags).max():,.0f} lags from its "
                f"first, past the limit of {LONGEST_SPAN:,}. Give a longer step=, or use "
                f"CAR1(time={column.name!r})."
            )
        return np.rint(lags)


def _period_of(column: Column) -> pd.PeriodDtype | None:
    if column.kind != "category":
        return None
    dtype = column.values.cat.categories.dtype
    return dtype if isinstance(dtype, pd.PeriodDtype) else None


def _keeps_local_time(column: Column, blocks: Factor) -> bool:
    """Whether times have a zone, and each block's rows are all at one time of day there."""
    if not isinstance(column.values.dtype, pd.DatetimeTZDtype):
        return False
    local = column.values.dt.tz_localize(None)
    time_of_day = local - local.dt.normalize()
    return bool(time_of_day.groupby(blocks.codes).nunique().max() == 1)


def _unit_of(column: Column, blocks: Factor) -> str:
    """The longest unit that spans at most four typical gaps between a block's rows."""
    times = column.values.sort_values()
    gap = times.groupby(blocks.codes[times.index]).diff().median()
    return next((unit for unit in _UNITS if pd.Timedelta(1, unit) / 4 <= gap), "day")


def _span_of(gap: float) -> float:
    """1, or a power of ten near the gap if a correlation over one unit would be all but 0 or 1."""
    return 1.0 if 0.01 <= gap <= 1e4 else 10.0 ** round(float(np.log10(gap)))


def _where(column: Column, blocks: Factor, row: int | np.integer) -> str:
    label = blocks.label(blocks.codes[row])
    return f"{blocks.name} {label!r} has a row at {column.name} = {column.values.iloc[row]}"


def check_correlation(structure: object) -> None:
    if isinstance(structure, type) or not isinstance(structure, Correlation):
        raise ModelError(
            f"correlation={structure!r} is not valid. Use tlmm.AR(1, time=...), CAR1, "
            "CompoundSymmetry(), Unstructured, ARMA, Toeplitz, AnteDependence, DampedExponential, "
            "Spatial or Known, or an object with time, start, matrix, named and unconstrain."
        )
    clocks = ("grid", "continuous", "levels", "position", "rows", "space")
    check_choice("clock", clock_of(structure), clocks)


def check_sizes(blocks: Factor) -> int:
    """The most rows that a block has, which must be two or more."""
    longest = int(np.bincount(blocks.codes).max())
    if longest < 2:
        raise ModelError(
            f"Every {blocks.name} has one row, so there is nothing to correlate. Name the subject "
            "with groups=, or leave out correlation=."
        )
    return longest


def clock_of_rows(
    structure: Correlation, blocks: Factor, positions: Array, sizes: Array
) -> tuple[Clock, Array, TimeAxis]:
    """As `start_clock`, for a structure whose "time" is a row's block and its place there.

    `positions` and the blocks' `sizes` are those from before any row was dropped.
    """
    longest = int(sizes.max())
    times = (blocks.codes * longest + positions).astype(float)
    return Clock(structure, blocks), times, TimeAxis(1.0, longest, blocks.labels.tolist(), sizes)


def start_clock(
    structure: Correlation, blocks: Factor, column: Column | None
) -> tuple[Clock, Array, TimeAxis]:
    """The clock, the fitted rows' times, and what the structure is told about them."""
    clock = Clock(structure, blocks)
    longest = check_sizes(blocks)
    if column is None:
        return (
            clock,
            positions(blocks.codes).astype(float),
            TimeAxis(1.0, longest, extent=longest - 1),
        )
    if clock.kind == "levels":
        clock.levels = factor_of({column.name: column}, [column.name]).labels
        if getattr(structure, "ordered", False):
            _check_ordered(column, clock.levels)
    elif column.kind == "date":
        clock.origin = column.values.min()
        if clock.kind == "continuous":
            clock.unit = _unit_of(column, blocks)
        elif clock.kind == "grid" and clock.step % 1 == 0:
            clock.local = _keeps_local_time(column, blocks)
    elif _period_of(column) is not None:
        clock.period = _period_of(column)
    elif clock.kind == "grid" and column.kind == "category" and column.values.cat.ordered:
        clock.levels = column.values.cat.categories
        _check_order(column.name, clock.levels)
    times = clock.read(column, blocks, blocks.codes)

    order = np.lexsort([times, blocks.codes])
    same_block = np.diff(blocks.codes[order]) == 0
    gaps = np.diff(times[order])
    repeated = same_block & (gaps == 0)
    if repeated.any():
        structure_advice = "" if clock.kind == "continuous" else " and use CAR1"
        raise DataError(
            f"{_where(column, blocks, order[repeated.argmax()])} more than once. Times must differ "
            "within a subject: remove the duplicate, name a finer grouping with groups=, or "
            f"record exact times{structure_advice}."
        )
    if clock.kind == "grid":
        _check_lags(clock, gaps[same_block].astype(int), times)
    gap = float(np.median(gaps[same_block]))
    if column.kind == "number" and getattr(structure, "per_unit", False):
        clock.span = _span_of(gap)
    firsts = run_starts(blocks.codes[order])
    lasts = firsts + run_lengths(firsts, len(order)) - 1
    extent = float((times[order[lasts]] - times[order[firsts]]).max())
    labels = [] if clock.levels is None else clock.levels.tolist()
    axis = TimeAxis(gap / clock.span, longest, labels, extent=extent / clock.span)
    return clock, times / clock.span, axis


def _check_ordered(column: Column, levels: pd.Index) -> None:
    if column.kind not in ("text", "category") or _period_of(column) is not None:
        return
    if column.kind == "text" or not column.values.cat.ordered:
        raise DataError(
            f"{column.name!r} holds text or unordered categories, {listing(levels)}, so the order "
            "of the visits is unknown. Give it with pandas.Categorical(..., categories=[...], "
            "ordered=True), or use numbers or dates."
        )
    _check_order(column.name, levels)


def _check_order(name: Hashable, levels: pd.Index) -> None:
    """Sorting as text puts "Week 12" before "Week 2"."""
    labels = levels.astype(str)
    parts = labels.str.extract(r"^(\D*)(\d+)\D*$").dropna()
    in_order = (parts[1].astype(float).groupby(parts[0]).diff().dropna() > 0).all()
    if not in_order and list(labels) == sorted(labels):
        warn(
            f"The levels of {name!r} are in alphabetical order, {listing(labels)}, and lags follow "
            "that order. Give the order in time with pandas.Categorical(..., categories=[...], "
            "ordered=True)."
        )


def _check_lags(clock: Clock, gaps: Array, times: Array) -> None:
    time = clock.structure.time
    order = memory_of(clock.structure) or 1
    if times.max() < order:
        raise ModelError(
            f"No subject spans {order} lags of {time!r}, so order {order} cannot be estimated. "
            "Lower it."
        )
    common = np.gcd.reduce(gaps)
    if common > 1:
        warn(
            f"The rows of a subject are always a multiple of {common * clock.step:g} apart in "
            f"{time!r}, but one lag is {clock.step:g}. Pass step={common * clock.step:g} to count "
            "lags in visits."
        )
