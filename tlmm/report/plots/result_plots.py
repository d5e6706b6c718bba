"""The figures of the results."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation, Transform

from tlmm.errors import ModelError, check_keywords, suggestion
from tlmm.inference import responses
from tlmm.inference.fit import Fit
from tlmm.inference.power import levels_to_repeat, power
from tlmm.linalg.arrays import Array
from tlmm.option_types import Adjust, Scale, Weights
from tlmm.report.label_record import Label, Part
from tlmm.report.labeller import Labeller, merged
from tlmm.report.numbers import percent
from tlmm.report.plots import drawing, marks
from tlmm.report.plots.drawing import BASE, INK, axes_for, finish, plain
from tlmm.report.plots.records import (
    Band,
    Positions,
    check_response,
)
from tlmm.report.plots.result_records import (
    Means,
    Trajectories,
    means_record,
    smooth_record,
    tidy_frames,
    trajectories,
)
from tlmm.report.tables import frame_labels

_MOST_BARS = 15  # a covariate with more values gets a band
_MOST_VISITS = 30  # more distinct times than this are not a schedule that subjects share
_APART = 4 / 72  # inches between the series on a numeric axis


def _dodges(count: int, width: float) -> Array:
    """Shifts that set `count` series side by side, within `width`."""
    return (np.arange(count) - (count - 1) / 2) * width / count


def _color_of_each(by: Positions | None, count: int) -> Array:
    if by is None:
        return np.full(count, BASE)
    return np.array(drawing.colors(len(by.ticks)))[by.values]


def _write_letters(
    ax: Axes, curve: Band, dodge: float, letters: list[str], color: str, transform: Transform
) -> None:
    """Above each interval, and upright where they would run together."""
    is_crowded = len(letters) * max(map(len, letters)) > 40
    style = {"rotation": 90, "fontsize": 7} if is_crowded else {"fontsize": 9}
    for x, upper, text in zip(curve.x, curve.upper, letters, strict=True):
        if text and np.isfinite(upper):
            ax.text(
                x + dodge,
                upper,
                text,
                style,
                color=color,
                ha="center",
                va="bottom",
                transform=transform,
            )
    ax.set_ymargin(0.12 + 0.02 * is_crowded * min(max(map(len, letters)), 20))


def _draw_means(ax: Axes, means: Means) -> None:
    x = means.x.values
    positions = np.unique(x)
    is_curve = not means.x.ticks and len(positions) > _MOST_BARS and not means.letters
    names = [""] if means.by is None else means.by.ticks
    series = np.zeros(len(x), int) if means.by is None else means.by.values
    if means.x.ticks:
        longest = max(map(len, means.letters), default=0)
        drawing.make_room(ax, len(x) if means.letters else len(positions), longest)
    gap = np.diff(positions).min() if len(positions) > 1 else 1
    # Along numbers, a shift in the data's units would change the gap between sloping lines.
    width = gap * (0.3 if means.is_ordered else 0.6) if means.x.ticks else 0
    dodges = _dodges(len(names), width)
    nudges = _dodges(
        len(names),
        0 if means.x.ticks else _APART * min(len(names), 5) * (1 + 2 * bool(means.letters)),
    )
    for k, color in enumerate(drawing.colors(len(names))):
        members = np.flatnonzero(series == k)
        members = members[np.argsort(x[members])]
        curve = Band(
            names[k],
            x[members],
            means.estimate[members],
            means.lower[members],
            means.upper[members],
        )
        if is_curve:
            drawing.band(ax, curve, color)
            continue
        bars = ax.errorbar(
            curve.x + dodges[k],
            curve.estimate,
            [curve.estimate - curve.lower, curve.upper - curve.estimate],
            color=color,
            marker=drawing.marker(k),
            markersize=5,
            linestyle="-" if means.is_ordered else "none",
            linewidth=1.2,
            capsize=2.5,
            label=plain(names[k]),
        )
        nudge = ScaledTranslation(nudges[k], 0, ax.figure.dpi_scale_trans)
        for artist in bars.get_children():
            artist.set_transform(ax.transData + nudge)
        if means.letters:
            above = ScaledTranslation(0, 2 / 72, ax.figure.dpi_scale_trans)
            letters = [means.letters[member] for member in members]
            _write_letters(ax, curve, dodges[k], letters, color, ax.transData + nudge + above)
    if not is_curve:
        drawing.name_ticks(
            ax, positions, means.x.ticks or [f"{position:g}" for position in positions]
        )
        ax.set_xlim(positions[0] - gap / 2, positions[-1] + gap / 2)
    if means.letters and not means.was_logged:  # only the top needs their margin
        ax.set_ylim(bottom=ax.dataLim.y0 - 0.05 * ax.dataLim.height)


def _terms_to_show(known: list[list[Label]], keep: str | Sequence[str] | None) -> list[list[Label]]:
    """Each is a list of its spellings, such as `a:b` and `b:a`."""
    if keep is None:
        return [row for row in known if row[0].parts != (Part("Intercept"),)] or known
    names = [keep] if isinstance(keep, str) else list(keep)
    if not names:
        raise ModelError("keep= is empty. Name a fixed effect, or leave it out.")
    by_name = {label.text: spellings for spellings in known for label in spellings}
    for name in names:
        if name not in by_name:
            raise ModelError(f"There is no fixed effect {name!r}. {suggestion(name, by_name)}")
    return [by_name[name] for name in names]


def _plain_labels(terms: list[list[Label]], rename: Mapping[Any, str] | None) -> list[str]:
    labeller = Labeller(rename or {}, plain=True)
    names = [labeller.term(*spellings) for spellings in terms]
    for old in labeller.rename:
        if old not in labeller.met:
            known = sorted(map(str, labeller.met))
            raise ModelError(f"rename= has {old!r}, which no label holds. {suggestion(old, known)}")
    return names


def _draw_paths(ax: Axes, paths: Trajectories, flagged: Array, color: Array) -> str:
    """Draws the lines, and returns a title that says what they are."""
    rows = paths.observations
    table = pd.DataFrame({"line": paths.line, "color": color, "x": paths.x.values})
    table["flagged"] = flagged & (rows.cases.kind != "Row")  # one row does not mark a subject
    table["y"] = paths.fitted
    title = f"Fitted lines by {paths.factor}" if paths.factor else "Observations and fitted lines"
    if not paths.has_subject_effects and table["x"].nunique() <= _MOST_VISITS:
        for series_color, of_color in table.groupby("color"):
            mean = of_color.groupby("x")["y"].mean()
            ax.plot(mean.index, mean, color=series_color, linewidth=2.5, zorder=3.5)
        table["y"] = rows.observed
        title = "Observations and mean fitted values"
        if table.duplicated(["line", "x"]).any():
            return title
    joined = table.groupby(["line", "color", "x"], as_index=False).mean()
    line = joined.groupby(["line", "color"]).ngroup().to_numpy()
    x, y, share_flagged, color = (
        joined[name].to_numpy() for name in ("x", "y", "flagged", "color")
    )
    drawing.lines(ax, line, x, y, share_flagged > 0, color)
    return title


class ResultPlots:
    """The part of `Plots` that draws what the model estimates."""

    _fit: Fit

    def means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        alpha: float = 0.05,
        weights: Weights = "equal",
        scale: Scale = "model",
        response: str | None = None,
        ax: Axes | None = None,
        *,
        letters: bool = False,
        sort: bool = False,
        adjust: Adjust = "auto",
    ) -> Axes:
        """`Results.marginal_means` with their confidence intervals.

        `factor` runs along the axis, and each level of `by` has its own colour and shape. Lines
        join the means along a number, a time or numbered labels. `response` picks one of several.
        `letters` compares the means of one colour with each other, by Tukey's method or `adjust`.
        `sort` orders the levels by their means. The figure grows to hold many levels.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ C(age)*Sex + (1 | Subject)", data)
        >>> ax = fit.plot.means("age", by="Sex")
        """
        options = by, at, alpha, weights, scale, response, letters, sort, adjust
        means = means_record(self._fit, factor, *options)
        ax = axes_for(ax)
        _draw_means(ax, means)
        if means.was_logged:
            drawing.log_axis_if_wide(ax, np.append(means.lower, means.upper))
        if means.by is not None:
            drawing.legend(ax, means.by.name)
        x_label = str(means.x.name)
        if letters:
            within = "" if means.by is None else f" of one {means.by.name}"
            x_label += f"\nMeans{within} that share no letter differ (p < {alpha:g})"
        return finish(ax, "", x_label, f"{means.quantity} ({percent(1 - alpha)} CI)")

    def coefficients(
        self,
        beside: Any = None,
        keep: str | Sequence[str] | None = None,
        rename: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        response: str | None = None,
    ) -> Axes:
        """The fixed effects with their confidence intervals.

        Parameters
        ----------
        beside : Results, or a list or dict of them, optional
            Other fits to draw with this one. The legend has their families, or the dict's keys.
            Put this fit in the dict to name it too.
        keep : str or list, optional
            The fixed effects to show, in order. By default all but the intercept.
        rename : dict, optional
            New names for variables or levels, in labels such as "Sex: Female".
        response : str, optional
            With several responses, the one whose effects to show.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age*Sex + (1 | Subject)", data)
        >>> normal = tlmm.fit("distance ~ age*Sex + (1 | Subject)", data, tlmm.Normal())
        >>> ax = fit.plot.coefficients(beside=normal)
        """
        tables = tidy_frames(self._fit, beside, alpha)
        of_each = {
            fit: [frame_labels.term_label(table, name) for name in table.index]
            for fit, table in tables.items()
        }
        known = merged(label for labels in of_each.values() for label in labels)
        check_response(self._fit, response)
        of_response = [
            row for row in known.values() if response is None or row[0].response in (None, response)
        ]
        terms = _terms_to_show(of_response, keep)
        names = _plain_labels(terms, rename)
        if ax is None:
            ax = axes_for(None)
            width = 4.4 + 0.08 * max(map(len, names))
            height = 1.2 + len(terms) * (0.2 + 0.1 * len(tables))
            ax.figure.set(size_inches=(width, height))
        positions = np.arange(len(terms))
        dodges = _dodges(len(tables), 0.6)
        colors = drawing.colors(len(tables))
        ax.axvline(0, color=INK, linewidth=0.8)
        for k, (name, table) in enumerate(tables.items()):
            row_of = {label.identity: row for row, label in enumerate(of_each[name])}
            rows = [row_of.get(spellings[0].identity, -1) for spellings in terms]
            shown = table.reset_index(drop=True).reindex(rows)
            estimate = shown["estimate"]
            ax.errorbar(
                estimate,
                positions + dodges[k],
                xerr=np.array([estimate - shown["lower"], shown["upper"] - estimate]),
                fmt=drawing.marker(k),
                color=colors[k],
                markersize=5,
                linewidth=1.2,
                label=plain(name),
            )
        ax.set_yticks(positions, map(plain, names))
        ax.set_ylim(len(terms) - 0.5, -0.5)
        if len(tables) > 1:
            drawing.legend(ax, "")
        return finish(ax, "", f"Estimate ({percent(1 - alpha)} CI)", "")

    def trajectories(
        self,
        x: Hashable | None = None,
        response: str | None = None,
        ax: Axes | None = None,
        by: Hashable | None = None,
        groups: Hashable | None = None,
        scale: Scale = "model",
    ) -> Axes:
        """Each subject's observations and fitted line against the column `x`, by default its time.

        A line has the fixed effects and its own random effects, without those of factors that are
        crossed with it or lie within it. Where it has several rows at one `x`, it takes their mean.
        With no random effects, thin lines join the observations, and bold ones the mean fitted
        values.

        Parameters
        ----------
        by : str, optional
            A column whose levels give the colours.
        groups : str, optional
            The grouping factor whose levels give the lines. By default the innermost of nested
            factors, or the crossed one whose levels have most values of `x`.
        scale : {"model", "response"}
            "response" undoes a log, square root or reciprocal in the formula.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.trajectories("age", by="Sex")
        """
        paths = trajectories(self._fit, x, response, by, groups, scale)
        rows = paths.observations
        marked = marks.of_observations(rows)
        color = _color_of_each(paths.by, len(rows.observed))
        ax = axes_for(ax)
        title = _draw_paths(ax, paths, marked.flagged, color)
        drawing.marked_points(ax, paths.x.values, rows.observed, marked, color)
        if rows.was_logged:
            drawing.log_axis_if_wide(ax, rows.observed)
        if paths.x.ticks:
            drawing.name_ticks(ax, np.arange(len(paths.x.ticks)), paths.x.ticks)
        if paths.by is not None:
            drawing.color_key(ax, paths.by.name, paths.by.ticks)
        return finish(ax, title, paths.x.name, rows.response)

    def smooth(
        self,
        variable: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        scale: Scale = "model",
        *,
        response: str | None = None,
    ) -> Axes:
        """`Results.smooth` with its bands, over the data.

        ``scale="response"`` undoes a log, square root or reciprocal in the formula.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ s(Days) + (1 | Subject)", data, tlmm.Normal())
        >>> ax = fit.plot.smooth("Days")
        """
        check_response(self._fit, response)
        smooth = smooth_record(self._fit, variable, alpha, scale)
        rows = smooth.observations
        ax = axes_for(ax)
        color = _color_of_each(smooth.by, len(rows.observed))
        drawing.marked_points(
            ax, smooth.x.values, rows.observed, marks.of_observations(rows), color
        )
        for band, series_color in zip(smooth.bands, drawing.colors(len(smooth.bands)), strict=True):
            drawing.band(ax, band, series_color)
        if rows.was_logged:
            drawing.log_axis_if_wide(ax, rows.observed)
        if smooth.by is not None:
            drawing.legend(ax, smooth.by.name)
        title = f"Smooth, with {percent(1 - alpha)} bands"
        return finish(ax, title, smooth.x.name, smooth.response)

    def marginal_correlation(
        self,
        time: Hashable | None = None,
        at: Any = None,
        ax: Axes | None = None,
        *,
        response: str | None = None,
    ) -> Axes:
        """`Results.marginal_correlation`, a line for each pair, or each that holds `response`.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> data["other"] = data["distance"].to_numpy()[::-1]  # a made-up second response
        >>> fit = tlmm.fit("distance + other ~ age + (1 | Subject)", data)
        >>> ax = fit.plot.marginal_correlation("age")
        """
        table = responses.marginal_correlation(self._fit, time, at)
        if response is not None:
            check_response(self._fit, response)
            table = table.loc[
                :, [response in pair for pair in combinations(self._fit.design.responses, 2)]
            ]
        if table.index.nlevels > 1:
            raise ModelError("The plot follows one column. Give at= a list of its values.")
        ax = axes_for(ax)
        marker = "o" if len(table) < 15 else None
        colors = drawing.colors(table.shape[1])
        for color, (name, values) in zip(colors, table.items(), strict=True):
            ax.plot(
                table.index, values, color=color, label=plain(name), marker=marker, markersize=3
            )
        ax.legend(frameon=False)
        return finish(ax, "Marginal correlation", table.index.name or "", "Correlation")

    def power(
        self,
        term: str,
        sizes: Sequence[int] | None = None,
        groups: Hashable | None = None,
        alpha: float = 0.05,
        simulations: int = 0,
        ax: Axes | None = None,
        **options: Any,
    ) -> Axes:
        """`Results.power` against the size of the study, with a line at 80%.

        By default the sizes run up to four times the study's own. Simulated powers have 95% bars.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.power("Sex", sizes=[10, 20, 40])
        """
        check_keywords("power", options, ["seed", "n_jobs", "progress"])
        if sizes is None:
            sizes = [len(levels_to_repeat(self._fit.design, groups)) * k for k in range(1, 5)]
        table = power(self._fit, term, sizes, groups, alpha, simulations, **options).sort_index()
        ax = axes_for(ax)
        ax.axhline(0.8, color=INK, linewidth=0.8, linestyle="--")
        bars = 1.96 * table["monte_carlo_error"] if simulations else None
        ax.errorbar(table.index, table["power"], bars, color=BASE, marker="o", markersize=4)
        ax.set_ylim(0, 1.02)
        title = f"Power for {term}, at the {100 * alpha:g}% level"
        return finish(ax, title, f"Levels of {table.index.name}", "Power")
