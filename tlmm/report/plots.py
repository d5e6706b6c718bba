"""The plots of a fit. Each asks the fit for its numbers, and `drawing` does the drawing."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from tlmm.errors import ModelError, check_choice, check_count, suggestion
from tlmm.report import drawing, views
from tlmm.report.drawing import ACCENT, INK, axes_for, finish, plain


class Plots:
    """Each method returns the Axes that it drew on, or the Figure if it has several panels.

    Those that stand out in `Results.diagnostics` are coloured, and the most extreme of them are labelled.
    """

    def __init__(self, fit: Any) -> None:
        self._fit = fit

    def __call__(self) -> Figure:
        """The four most useful: residuals, their Q-Q plot, the distances, and the weights or Healy's plot."""
        figure, axes = drawing.panels(4, columns=2)
        last = self.healy if self._fit._problem.tails.is_normal else self.weights
        for draw, ax in zip((self.residuals, self.qq, self.distances, last), axes, strict=True):
            draw(ax=ax)  # type: ignore[operator]
        return figure

    def trajectories(
        self, x: Hashable | None = None, response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Each subject's observations and fitted line against the column `x`, by default its time."""
        x = views.time_column(self._fit, x)
        rows, ax = views.rows(self._fit, response), axes_for(ax)
        rows["x"], ticks = views.positions(self._fit, x, rows["row"])
        rows = rows.assign(line=views.split_lines(self._fit, rows)).sort_values(["line", "x"])
        drawing.lines(ax, rows["line"], rows["x"], rows["fitted"], rows["flagged"])
        drawing.points(ax, rows["x"], rows["observed"], rows["flagged"])
        worst = rows.loc[rows["residual"].abs().groupby(rows["unit"]).idxmax()]
        drawing.label(ax, worst["x"], worst["observed"], worst["label"])
        if ticks:
            ax.set_xticks(range(len(ticks)), map(plain, ticks))
        return finish(
            ax, "Observations and fitted lines", x, views.response_name(self._fit, response)
        )

    def residuals(
        self, kind: str = "normalised", response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Residuals against fitted values."""
        rows, ax = views.rows(self._fit, response, kind), axes_for(ax)
        ax.axhline(0, color=INK, linewidth=0.8)
        drawing.points(ax, rows["fitted"], rows["residual"], rows["flagged"])
        drawing.label(ax, rows["fitted"], rows["residual"], views.worst_rows(rows))
        name = views.response_name(self._fit, response)
        return finish(ax, "Residuals", f"Fitted {name}", f"{kind.capitalize()} residual")

    def qq(
        self,
        of: str = "residuals",
        term: str | None = None,
        response: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Quantiles of the normalised residuals, or of a random effect, against the fitted t or normal.

        Parameters
        ----------
        of : str
            "residuals", "effects" for the first random effect, or a random effect's name.
        term : str, optional
            The grouping factor, if there are several.
        """
        if of == "residuals":
            table = views.rows(self._fit, response)
            values, labels, title = (
                table["residual"],
                views.worst_rows(table),
                "Normalised residuals",
            )
        else:
            table, title = views.effects(self._fit, term, None if of == "effects" else of)
            values, labels = table["effect"], table["label"]
        kappa, ax = views.common_kappa(self._fit, effects=of != "residuals"), axes_for(ax)
        share = (values.rank(method="first") - 0.5) / len(values)
        expected = special.stdtrit(1 / kappa, share) if kappa else special.ndtri(share)
        drawing.quartile_line(ax, expected, values)
        drawing.points(ax, expected, values, table["flagged"])
        drawing.label(ax, expected, values, labels)
        return finish(
            ax,
            f"Q-Q: {title}",
            f"Quantile of t({1 / kappa:.3g})" if kappa else "Normal quantile",
            "Observed",
        )

    def distances(self, part: str | None = None, ax: Axes | None = None) -> Axes:
        """The distance in the errors against that in the effects, which add up to the whole.

        With `part` as "total", "random" or "error", that distance for each subject, divided by its number of
        values or of effects as in Pinheiro, Liu and Wu's Figure 5.
        """
        check_choice("part", part, (None, "total", "random", "error"))
        table, ax = views.units(self._fit), axes_for(ax)
        if part is None and table["distance_random"].any():
            x, y = table["distance_random"], table["distance_error"]
            labels = ("Distances", "In the random effects", "In the errors")
        else:
            count = (
                max(sum(term.width for term in self._fit._problem.terms), 1)
                if part == "random"
                else table["n"]
            )
            x, y = (
                table.index,
                table["distance" if part in (None, "total") else f"distance_{part}"] / count,
            )
            labels = (
                f"Distance: {part or 'total'}",
                views.unit_name(self._fit),
                "Distance for each dimension",
            )
        drawing.points(ax, x, y, table["flagged"])
        drawing.tame(ax, x, y)
        drawing.label(ax, x, y, views.with_extremes(table, y, x if isinstance(x, pd.Series) else y))
        return finish(ax, *labels)

    def three_distances(self) -> Figure:
        """`distances` for each of its three parts, side by side."""
        figure, axes = drawing.panels(3, columns=3)
        for part, ax in zip(("total", "random", "error"), axes, strict=True):
            self.distances(part, ax)
        return figure

    def weights(self, ax: Axes | None = None) -> Axes:
        """Each weight tau with its 95% interval, in order of size."""
        table, ax = views.units(self._fit).sort_values("tau"), axes_for(ax)
        labels = views.with_extremes(table, -table["tau"])
        drawing.intervals(
            ax, table["tau"], table["tau_lower"], table["tau_upper"], table["flagged"], labels, 1
        )
        return finish(
            ax, "Weights", f"{views.unit_name(self._fit)}, by rank", "tau, with 95% interval"
        )

    def healy(self, ax: Axes | None = None) -> Axes:
        """Healy's plot: the distances' probabilities under the fitted law lie on the diagonal if it is right."""
        table, ax = views.units(self._fit).sort_values("pvalue", ascending=False), axes_for(ax)
        nominal = (np.arange(len(table)) + 0.5) / len(table)
        ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8)
        drawing.points(ax, nominal, 1 - table["pvalue"], table["flagged"])
        drawing.label(ax, nominal, 1 - table["pvalue"], table["label"])
        return finish(ax, "Healy's plot", "Nominal probability", "Probability of the distance")

    def autocorrelation(
        self,
        time: Hashable | None = None,
        lags: int = 10,
        response: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The autocorrelation of the weighted, normalised residuals within subjects.

        The band holds 95% of what the fitted model would give. With random effects it lies below zero.
        """
        check_count("lags", lags)
        table, ax = views.autocorrelations(self._fit, time, lags, response), axes_for(ax)
        ax.axhline(0, color=INK, linewidth=0.8)
        reach = 1.96 * table["spread"]
        ax.bar(
            table.index,
            2 * reach,
            0.5,
            table["expected"] - reach,
            color=drawing.BASE,
            alpha=0.25,
            label="expected",
        )
        drawing.points(
            ax,
            table.index,
            table["correlation"],
            (table["correlation"] - table["expected"]).abs() > reach,
        )
        ax.use_sticky_edges = False
        ax.legend(frameon=False)
        ax.set_xticks(table.index)
        return finish(ax, "Residual autocorrelation", table.index.name, "Correlation")

    def random_effects(
        self, column: str | None = None, term: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """One random effect of each level, in order of size, with 95% intervals given the data."""
        table, title = views.effects(self._fit, term, column)
        table, ax = table.sort_values("effect"), axes_for(ax)
        low, high = table["effect"] - table["reach"], table["effect"] + table["reach"]
        drawing.intervals(ax, table["effect"], low, high, table["flagged"], table["label"], 0)
        return finish(ax, f"Random effects: {title}", "Rank", "Effect, with 95% interval")

    def nu_profile(self, nu: Sequence[float] | None = None, ax: Axes | None = None) -> Axes:
        """`Results.profile_nu`, with the height that bounds a 95% interval."""
        table, ax = self._fit.profile_nu(nu), axes_for(ax)
        for name, curve in table.sort_values("nu").groupby("parameter", sort=False):
            ax.plot(
                1 / np.sqrt(curve["nu"]), curve["llf"], marker="o", markersize=3, label=plain(name)
            )
        ax.axhline(
            max(table["llf"].max(), self._fit.llf) - 1.92,
            color=INK,
            linewidth=0.8,
            linestyle="--",
            label="95%",
        )
        ticks = [
            value
            for value in (0.5, 1, 2, 3, 5, 10, 30, np.inf)
            if table["nu"].min() <= value <= table["nu"].max()
        ]
        ax.set_xticks([value**-0.5 for value in ticks], [f"{value:g}" for value in ticks])
        ax.xaxis.set_inverted(True)
        ax.legend(frameon=False)
        return finish(ax, "Profile of nu", "nu", "Log-likelihood")

    def convergence(self, ax: Axes | None = None) -> Axes:
        """How far the objective was below its last value at each iteration. For `IndependentT`, its trace."""
        history, ax = self._fit.history, axes_for(ax)
        gap = history.iloc[-1] - history
        exact = not self._fit._problem.tails.by_row and (gap > 0).any()
        shown = gap[gap > 0] if exact else history
        ax.plot(
            shown.index,
            shown,
            color=drawing.BASE,
            marker="o" if len(shown) < 50 else None,
            markersize=3,
        )
        ax.set_yscale("log" if exact else "linear")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return finish(
            ax,
            f"Convergence: {self._fit.algorithm}",
            "Iteration",
            "Gain still to come" if exact else "Objective",
        )

    def smooth(
        self, variable: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """`Results.smooth` with its bands, over the data."""
        variable, by = views.smooth_columns(self._fit, variable)
        table, rows, ax = (
            self._fit.smooth(variable, alpha=alpha),
            views.rows(self._fit, None),
            axes_for(ax),
        )
        x = views.positions(self._fit, variable, rows["row"])[0]
        drawing.points(ax, x, rows["observed"], rows["flagged"], color=INK)
        drawing.label(ax, x, rows["observed"], views.worst_rows(rows))
        for level, curve in table.groupby(by, sort=False) if by else [(None, table)]:
            (line,) = ax.plot(curve[variable], curve["estimate"], label=plain(f"{by}: {level}"))
            ax.fill_between(
                curve[variable],
                curve["lower"],
                curve["upper"],
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
            )
        if by:
            ax.legend(frameon=False)
        return finish(
            ax, f"Smooth, with {100 * (1 - alpha):g}% bands", variable, self._fit.model.endog_names
        )

    def marginal_correlation(
        self, time: Hashable | None = None, at: Any = None, ax: Axes | None = None
    ) -> Axes:
        """`Results.marginal_correlation`, a line for each pair of responses."""
        table = self._fit.marginal_correlation(time, at)
        if table.index.nlevels > 1:
            raise ModelError("The plot follows one column. Give at= a list of its values.")
        ax = axes_for(ax)
        for name, values in table.items():
            ax.plot(
                table.index,
                values,
                label=plain(name),
                marker="o" if len(table) < 15 else None,
                markersize=3,
            )
        ax.legend(frameon=False)
        return finish(ax, "Marginal correlation", table.index.name or "", "Correlation")

    def contamination(
        self,
        row: Hashable,
        shifts: Sequence[float] | None = None,
        parameter: str | None = None,
        response: str | None = None,
        ax: Axes | None = None,
    ) -> Axes | Figure:
        """`Results.contamination`: a panel for each fixed effect, or one for the column named by `parameter`."""
        if ax is not None and parameter is None:
            raise ModelError("ax= holds one panel. Name the parameter= to draw on it.")
        table: pd.DataFrame = self._fit.contamination(row, shifts, response)
        if parameter is not None and parameter not in table:
            raise ModelError(
                f"There is no parameter {parameter!r}. {suggestion(parameter, table.columns)}"
            )
        names = self._fit.model.exog_names if parameter is None else [parameter]
        drawn, axes = (
            drawing.panels(len(names), columns=2)
            if parameter is None
            else (ax := axes_for(ax), [ax])
        )
        for name, panel in zip(names, axes, strict=True):
            panel.plot(table.loc["normal", name], color=ACCENT, linestyle="--", label="normal")
            panel.plot(table.loc["t", name], color=drawing.BASE, label="t")
            finish(panel, name, f"Shift in row {row}", "Estimate")
        axes[0].legend(frameon=False)
        return drawn
