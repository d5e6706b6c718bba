"""The marks that the plots share. They thin out as the data grow, so that thousands of subjects stay legible."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from tlmm.linalg.arrays import run_starts

BASE, ACCENT, INK = "#0072b2", "#d55e00", "#555555"
_PANEL = (4.8, 3.6)  # inches


def plain(text: Hashable) -> str:
    """Keeps matplotlib from reading a user's dollar signs as mathematics, or hiding a legend's entry."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    columns = min(columns, count)
    lines = -(-count // columns)
    figure = pyplot.figure(figsize=(_PANEL[0] * columns, _PANEL[1] * lines), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, k + 1) for k in range(count)]


def axes_for(ax: Axes | None) -> Axes:
    return panels(1, 1)[1][0] if ax is None else ax


def finish(ax: Axes, title: Hashable, x: Hashable, y: Hashable) -> Axes:
    ax.set(title=plain(title), xlabel=plain(x), ylabel=plain(y))
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoDateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _faintness(count: int) -> float:
    return float(np.clip(12 / np.sqrt(max(count, 1)), 0.08, 0.8))


def points(ax: Axes, x: Any, y: Any, flagged: Any, color: str = BASE) -> None:
    x, y, flagged = np.asarray(x), np.asarray(y), np.asarray(flagged, bool)
    size, many = float(np.clip(400 / np.sqrt(len(x)), 4, 18)), len(x) > 5000
    ax.scatter(
        x[~flagged],
        y[~flagged],
        size,
        color,
        alpha=max(_faintness(len(x)), 0.2),
        linewidths=0,
        rasterized=many,
    )
    ax.scatter(x[flagged], y[flagged], 1.3 * size, ACCENT, alpha=0.9, linewidths=0, zorder=3)


def lines(ax: Axes, groups: Any, x: Any, y: Any, flagged: Any) -> None:
    """A line for each run of `groups`."""
    starts = run_starts(np.asarray(groups))
    x = ax.convert_xunits(np.asarray(x)) if ax.xaxis.update_units(np.asarray(x)) else x
    paths, marked = (
        np.split(np.column_stack([x, y]), starts[1:]),
        np.logical_or.reduceat(np.asarray(flagged), starts),
    )
    ax.add_collection(
        LineCollection(paths, colors=BASE, linewidths=0.7, alpha=_faintness(30 * len(paths)) + 0.02)
    )
    ax.add_collection(
        LineCollection(
            [paths[k] for k in np.flatnonzero(marked)], colors=ACCENT, linewidths=1.1, zorder=3
        )
    )


def label(ax: Axes, x: Any, y: Any, labels: Any) -> None:
    """Write the labels that are not empty, moving those that would cover each other."""
    labels, placed = np.asarray(labels, object), []  # type: ignore[var-annotated]
    ax.margins(0.08)
    ax.autoscale_view()
    for k in np.flatnonzero(labels != ""):
        at = np.asarray(x)[k], np.asarray(y)[k]
        pixel = ax.transData.transform((ax.convert_xunits(at[0]), at[1]))
        across, up = ax.transAxes.inverted().transform(pixel)
        side, way, rise = -1 if across > 0.7 else 1, -1 if up > 0.6 else 1, 0.0
        while any(abs(across - a) < 0.14 and abs(up + rise - b) < 0.055 for a, b in placed):
            rise += 0.02 * way
        placed.append((across, up + rise))
        ax.annotate(
            plain(labels[k]),
            at,
            xytext=(side * (16 if rise else 5), rise * 200),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            arrowprops={"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0}
            if rise
            else None,
            zorder=4,
        )


def tame(ax: Axes, x: Any, y: Any) -> None:
    """A log-like axis where one huge value would flatten all the others."""
    for values, set_scale, set_limits in (
        (x, ax.set_xscale, ax.set_xlim),
        (y, ax.set_yscale, ax.set_ylim),
    ):
        if (middle := np.median(values)) > 0 and np.max(values) > 40 * middle:
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(middle)), linscale=0.5)
            set_limits(0, 2 * np.max(values))


def quartile_line(ax: Axes, x: Any, y: Any) -> None:
    (x1, x2), (y1, y2), ends = (
        np.quantile(x, [0.25, 0.75]),
        np.quantile(y, [0.25, 0.75]),
        np.array([min(x), max(x)]),
    )
    ax.plot(ends, y1 + (ends - x1) * (y2 - y1) / (x2 - x1), color=INK, linewidth=0.8)


def intervals(
    ax: Axes, middle: Any, low: Any, high: Any, flagged: Any, labels: Any, reference: float
) -> None:
    rank = np.arange(1, len(middle) + 1)
    ax.axhline(reference, color=INK, linewidth=0.8)
    if len(rank) > 200:
        ax.fill_between(rank, low, high, color=BASE, alpha=0.2, linewidth=0, rasterized=True)
    else:
        ax.vlines(rank, low, high, np.where(flagged, ACCENT, BASE).tolist(), linewidth=1, alpha=0.6)
    points(ax, rank, middle, flagged)
    label(ax, rank, middle, labels)
