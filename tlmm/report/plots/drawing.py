"""The marks that the plots share. They thin out as the data grow, to stay legible."""

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib import colormaps, get_backend, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex, to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

from tlmm.linalg.arrays import Array, run_starts
from tlmm.report.formats import escaping
from tlmm.report.plots import point_labels
from tlmm.report.plots.marks import Marks
from tlmm.report.plots.records import Band

BASE = "#0072b2"
ACCENT = "#d55e00"
INK = "#555555"
_PANEL = (4.8, 3.6)  # inches
# Told apart with the common kinds of colour blindness. None is orange, which marks outliers.
_COLORS = (BASE, "#009e73", "#aa4499", "#222222", "#56b4e9", "#999933", "#332288", "#882255")
_ON_DARK = {"#222222": "#dddddd", "#332288": "#9988ee", "#882255": "#dd88aa"}
_LEGEND_WIDTH = 1.2  # inches
_MARKERS = "os^Dv<>p"
_MOST_TICKS = 40
_COLUMN = 0.13  # inches, for a line of upright text
_WIDEST = 40  # inches
_SMALLEST_TYPE = 4  # points
_WIDE = 30  # the largest value over the smallest
_CHARACTERS_ACROSS = 48  # of tick labels that fit side by side in a panel


class _Figure(Figure):
    """A notebook shows a cell's value, and then every open figure. This one closes once shown."""

    def _repr_html_(self) -> str | None:
        if "inline" in get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return super()._repr_html_()


def colors(count: int) -> list[str]:
    is_dark = np.mean(to_rgb(rcParams["text.color"])) > 0.5
    if count <= len(_COLORS):
        return [_ON_DARK.get(color, color) if is_dark else color for color in _COLORS[:count]]
    shades = np.linspace(0.3, 1, count) if is_dark else np.linspace(0, 0.85, count)
    return [to_hex(color) for color in colormaps["viridis"](shades)]


def marker(position: int) -> str:
    """Shapes keep series apart in black and white."""
    return _MARKERS[position % len(_MARKERS)]


def plain(text: Hashable) -> str:
    """Keeps matplotlib or LaTeX from reading text as markup, or hiding a legend's entry."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(text))
    if rcParams["text.usetex"]:
        return "\n".join(map(escaping.latex, text.split("\n")))
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    columns = min(columns, count)
    lines = math.ceil(count / columns)
    size = (_PANEL[0] * columns, _PANEL[1] * lines)
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    return figure, [figure.add_subplot(lines, columns, k + 1) for k in range(count)]


def axes_for(ax: Axes | None) -> Axes:
    return panels(1, 1)[1][0] if ax is None else ax


def finish(ax: Axes, title: Hashable, x: Hashable, y: Hashable) -> Axes:
    ax.set(title=plain(title), xlabel=plain(x), ylabel=plain(y))
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, AutoDateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def make_room(ax: Axes, n_columns: int, n_letters: int) -> None:
    """Enlarges a figure of our own, for columns of upright text with so many letters."""
    figure = ax.figure
    if isinstance(figure, _Figure) and len(figure.axes) == 1:
        width = min(1 + _COLUMN * n_columns, _WIDEST)
        if width > figure.get_figwidth():
            figure.set_size_inches(width, _PANEL[1] + 1 + 0.06 * min(n_letters, 40))


def name_ticks(ax: Axes, positions: Array, names: Sequence[Hashable]) -> None:
    """Names along the x axis, turned and made smaller to fit. Past that, they are thinned out."""
    room = 72 * ax.bbox.width / ax.figure.dpi / len(names)  # in points
    step = math.ceil(_SMALLEST_TYPE / room)
    texts = [plain(name) for name in names[::step]]
    ax.set_xticks(positions[::step], texts)
    if len(texts) > 12:
        ax.tick_params(axis="x", labelrotation=90, labelsize=min(7, step * room))
    elif len(texts) * (max(map(len, texts)) + 1) > _CHARACTERS_ACROSS:
        for text in ax.get_xticklabels():
            text.set(rotation=35, ha="right", rotation_mode="anchor")


def legend(ax: Axes, title: Hashable, handles: Sequence[Line2D] | None = None) -> None:
    """Beside the axes, where it covers no data. A figure of our own is widened to hold it."""
    figure = ax.figure
    if isinstance(figure, _Figure) and len(figure.axes) == 1 and ax.get_legend() is None:
        figure.set_figwidth(figure.get_figwidth() + _LEGEND_WIDTH)
    count = len(ax.get_legend_handles_labels()[0] if handles is None else handles)
    ax.legend(
        handles=handles,
        title=plain(title),
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
        fontsize=9,
        ncols=math.ceil(count / 14),
    )


def color_key(ax: Axes, title: Hashable, names: Sequence[Hashable]) -> None:
    handles = [
        Line2D([], [], color=color, marker="o", markersize=4, label=plain(name))
        for name, color in zip(names, colors(len(names)), strict=True)
    ]
    legend(ax, title, handles)


def _opacity(count: int) -> float:
    return float(np.clip(12 / np.sqrt(max(count, 1)), 0.08, 0.8))


def points(ax: Axes, x: Array, y: Array, flagged: Array, color: str | Array = BASE) -> None:
    """`color` is for all the points, or for each."""
    size = float(np.clip(400 / np.sqrt(len(x)), 4, 18))
    alpha = max(_opacity(len(x)), 0.2)
    many = len(x) > 5000
    usual = ~flagged
    fill = color if isinstance(color, str) else color[usual]
    ax.scatter(x[usual], y[usual], size, fill, alpha=alpha, linewidths=0, rasterized=many)
    ax.scatter(x[flagged], y[flagged], 1.3 * size, ACCENT, alpha=0.9, linewidths=0, zorder=3)


def _censored_points(ax: Axes, x: Array, y: Array, censoring: Array) -> None:
    """An open triangle round each, which points to where its value lies."""
    for side, marker, name in ((1, "v", "Below a limit"), (-1, "^", "Above a limit")):
        on_side = censoring == side
        if on_side.any():
            ax.scatter(
                x[on_side],
                y[on_side],
                45,
                "none",
                marker=marker,
                label=name,
                edgecolors=INK,
                linewidths=0.6,
            )
    ax.legend(loc="best", frameon=False, fontsize="small")


def marked_points(ax: Axes, x: Array, y: Array, marks: Marks, color: str | Array = BASE) -> None:
    points(ax, x, y, marks.flagged, color)
    if marks.censoring is not None:
        _censored_points(ax, x, y, marks.censoring)
    label(ax, x, y, marks.labels)


def lines(ax: Axes, groups: Array, x: Array, y: Array, flagged: Array, color: Array) -> None:
    """A line for each run of `groups`, in the colour of its first point unless it is flagged."""
    if ax.xaxis.update_units(x):
        x = ax.convert_xunits(x)
    starts = run_starts(groups)
    paths = np.split(np.column_stack([x, y]), starts[1:])
    alpha = _opacity(30 * len(paths)) + 0.02
    ax.add_collection(LineCollection(paths, colors=color[starts], linewidths=0.7, alpha=alpha))
    marked = [paths[k] for k in np.flatnonzero(np.logical_or.reduceat(flagged, starts))]
    ax.add_collection(LineCollection(marked, colors=ACCENT, linewidths=1, zorder=3))


def band(ax: Axes, curve: Band, color: str) -> None:
    name = None if curve.label is None else plain(curve.label)
    ax.plot(curve.x, curve.estimate, color=color, label=name, zorder=3)
    ax.fill_between(curve.x, curve.lower, curve.upper, color=color, alpha=0.2, linewidth=0)


def label(ax: Axes, x: Array, y: Array, labels: Array) -> None:
    """Write the labels that are not empty, so that none covers another."""
    ax.margins(0.08)
    named = labels != ""
    point_labels.write(ax, x[named], y[named], [plain(text) for text in labels[named]], INK)


def compress_axes(ax: Axes, x: Array, y: Array) -> None:
    """A log-like axis where one huge value would flatten all the others."""
    for values, set_scale, set_limits in (
        (x, ax.set_xscale, ax.set_xlim),
        (y, ax.set_yscale, ax.set_ylim),
    ):
        median = np.median(values)
        if median > 0 and np.max(values) > 40 * median:
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(median)), linscale=0.5)
            set_limits(0, 2 * np.max(values))


def log_axis_if_wide(ax: Axes, values: Array) -> None:
    """For values that were modelled by their logs, if they span orders of magnitude."""
    values = values[np.isfinite(values)]
    if len(values) and 0 < _WIDE * values.min() < values.max():
        ax.set_yscale("log")
        if values.min() >= 1e-3 and values.max() < 1e6:
            ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))


def quartile_band(ax: Axes, x: Array, y: Array, reference: Band) -> None:
    """The line through the quartiles of x and y, and the limits of `reference` on its scale."""
    x1, x3 = np.quantile(x, [0.25, 0.75])
    y1, y3 = np.quantile(y, [0.25, 0.75])
    slope = (y3 - y1) / (x3 - x1)
    intercept = y1 - slope * x1
    ax.plot(reference.x, intercept + slope * reference.estimate, color=INK, linewidth=0.8)
    # Heavy tails give the ends of the band a reach that would flatten the points.
    data_limits = ax.dataLim.frozen()
    lower = intercept + slope * reference.lower
    upper = intercept + slope * reference.upper
    ax.fill_between(reference.x, lower, upper, color=INK, alpha=0.15, linewidth=0, zorder=0)
    ax.dataLim.set(data_limits)


def ranked_intervals(
    ax: Axes,
    names: Sequence[str],
    values: Array,
    lower: Array,
    upper: Array,
    marks: Marks,
    reference: float,
) -> None:
    """Values with their intervals in order of size, about a horizontal line."""
    order = np.argsort(values)
    rank = np.arange(1, len(values) + 1)
    limits = (lower[order], upper[order])
    ax.axhline(reference, color=INK, linewidth=0.8)
    if len(rank) > 200:
        ax.fill_between(rank, *limits, color=BASE, alpha=0.2, linewidth=0, rasterized=True)
    else:
        color = np.where(marks.flagged[order], ACCENT, BASE).tolist()
        ax.vlines(rank, *limits, color, linewidth=1, alpha=0.6)
    marked_points(ax, rank, values[order], marks.take(order))
    if len(rank) <= _MOST_TICKS:
        name_ticks(ax, rank, [names[k] for k in order])
        ax.margins(x=0.02)
