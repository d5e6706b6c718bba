"""The marks that the plots share. They thin out as the data grow, to stay legible."""

import math
from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from tlmm.linalg.arrays import Array, run_starts
from tlmm.report.marks import Marks
from tlmm.report.plot_records import Band

BASE = "#0072b2"
ACCENT = "#d55e00"
INK = "#555555"
_PANEL = (4.8, 3.6)  # inches


def plain(text: Hashable) -> str:
    """Keeps matplotlib from reading dollar signs as mathematics, or hiding a legend's entry."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    columns = min(columns, count)
    lines = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(_PANEL[0] * columns, _PANEL[1] * lines), layout="constrained")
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


def _opacity(count: int) -> float:
    return float(np.clip(12 / np.sqrt(max(count, 1)), 0.08, 0.8))


def points(ax: Axes, x: Array, y: Array, flagged: Array, color: str = BASE) -> None:
    size = float(np.clip(400 / np.sqrt(len(x)), 4, 18))
    alpha = max(_opacity(len(x)), 0.2)
    many = len(x) > 5000
    ax.scatter(x[~flagged], y[~flagged], size, color, alpha=alpha, linewidths=0, rasterized=many)
    ax.scatter(x[flagged], y[flagged], 1.3 * size, ACCENT, alpha=0.9, linewidths=0, zorder=3)


def marked_points(ax: Axes, x: Array, y: Array, marks: Marks, color: str = BASE) -> None:
    points(ax, x, y, marks.flagged, color)
    label(ax, x, y, marks.labels)


def lines(ax: Axes, groups: Array, x: Array, y: Array, flagged: Array) -> None:
    """A line for each run of `groups`."""
    if ax.xaxis.update_units(x):
        x = ax.convert_xunits(x)
    starts = run_starts(groups)
    paths = np.split(np.column_stack([x, y]), starts[1:])
    alpha = _opacity(30 * len(paths)) + 0.02
    ax.add_collection(LineCollection(paths, colors=BASE, linewidths=0.7, alpha=alpha))
    marked = [paths[k] for k in np.flatnonzero(np.logical_or.reduceat(flagged, starts))]
    ax.add_collection(LineCollection(marked, colors=ACCENT, linewidths=1.1, zorder=3))


def band(ax: Axes, curve: Band) -> None:
    name = None if curve.label is None else plain(curve.label)
    (line,) = ax.plot(curve.x, curve.estimate, label=name)
    color = line.get_color()
    ax.fill_between(curve.x, curve.lower, curve.upper, color=color, alpha=0.2, linewidth=0)


def _clear_rise(across: float, up: float, placed: list[tuple[float, float]]) -> float:
    """How far a label must move up to clear those `placed`. All are in shares of the axes."""
    step = -0.02 if up > 0.6 else 0.02
    rise = 0.0
    while any(abs(across - x) < 0.14 and abs(up + rise - y) < 0.055 for x, y in placed):
        rise += step
    return rise


def label(ax: Axes, x: Array, y: Array, labels: Array) -> None:
    """Write the labels that are not empty, moving those that would cover each other."""
    ax.margins(0.08)
    ax.autoscale_view()
    leader = {"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0}
    placed: list[tuple[float, float]] = []
    for k in np.flatnonzero(labels != ""):
        pixel = ax.transData.transform((ax.convert_xunits(x[k]), y[k]))
        across, up = ax.transAxes.inverted().transform(pixel)
        rise = _clear_rise(across, up, placed)
        placed.append((across, up + rise))
        on_left = across > 0.7
        gap = 16 if rise else 5
        ax.annotate(
            plain(labels[k]),
            (x[k], y[k]),
            xytext=(-gap if on_left else gap, rise * 200),
            textcoords="offset points",
            ha="right" if on_left else "left",
            va="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            arrowprops=leader if rise else None,
            zorder=4,
        )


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


def quartile_line(ax: Axes, x: Array, y: Array) -> None:
    x1, x3 = np.quantile(x, [0.25, 0.75])
    y1, y3 = np.quantile(y, [0.25, 0.75])
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, y1 + (ends - x1) * (y3 - y1) / (x3 - x1), color=INK, linewidth=0.8)


def ranked_intervals(
    ax: Axes, values: Array, lower: Array, upper: Array, marks: Marks, reference: float
) -> None:
    """Values with their intervals in order of size, about a horizontal line."""
    order = np.argsort(values)
    rank = np.arange(1, len(values) + 1)
    limits = (lower[order], upper[order])
    ax.axhline(reference, color=INK, linewidth=0.8)
    if len(rank) > 200:
        ax.fill_between(rank, *limits, color=BASE, alpha=0.2, linewidth=0, rasterized=True)
    else:
        colors = np.where(marks.flagged[order], ACCENT, BASE).tolist()
        ax.vlines(rank, *limits, colors, linewidth=1, alpha=0.6)
    marked_points(ax, rank, values[order], marks.take(order))
