"""The plots of a fit. Each asks its source for a record, and `drawing` makes the marks."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tlmm.errors import ModelError, check_choice, check_count
from tlmm.report import drawing, marks
from tlmm.report.drawing import ACCENT, BASE, INK, axes_for, finish, plain
from tlmm.report.numbers import percent
from tlmm.report.plot_records import PlotSource

_PROFILE_DROP = 1.92  # half the 95% point of chi-square(1)
_NU_TICKS = (0.5, 1, 2, 3, 5, 10, 30, np.inf)


class Plots:
    """Each method returns the Axes that it drew on, or the Figure if it has several panels.

    Those that stand out in `Results.diagnostics` are coloured, and the most extreme of them are
    labelled.
    """

    def __init__(self, source: PlotSource) -> None:
        self._source = source

    def __call__(self) -> Figure:
        """Four panels: residuals, their Q-Q plot, the distances, and the weights or Healy's plot.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> figure = fit.plot()
        """
        figure, axes = drawing.panels(4, columns=2)
        self.residuals(ax=axes[0])
        self.qq(ax=axes[1])
        self.distances(ax=axes[2])
        if self._source.has_weights:
            self.weights(axes[3])
        else:
            self.healy(axes[3])
        return figure

    def trajectories(
        self, x: Hashable | None = None, response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Each subject's observations and fitted line against the column `x`, by default its time.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.trajectories("age")
        """
        paths = self._source.trajectories(x, response)
        rows = paths.observations
        marked = marks.of_observations(rows)
        keys = pd.DataFrame({"line": paths.line, "x": paths.x.values})
        order = keys.sort_values(["line", "x"]).index.to_numpy()
        across = paths.x.values[order]
        ax = axes_for(ax)
        drawing.lines(ax, paths.line[order], across, rows.fitted[order], marked.flagged[order])
        drawing.points(ax, across, rows.observed[order], marked.flagged[order])
        named = marks.largest_residuals(rows)
        drawing.label(ax, paths.x.values[named], rows.observed[named], marked.labels[named])
        if paths.x.ticks:
            ax.set_xticks(range(len(paths.x.ticks)), map(plain, paths.x.ticks))
        return finish(ax, "Observations and fitted lines", paths.x.name, rows.response)

    def residuals(
        self, kind: str = "normalised", response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Residuals against fitted values.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.residuals("marginal")
        """
        rows = self._source.observations(response, kind)
        ax = axes_for(ax)
        ax.axhline(0, color=INK, linewidth=0.8)
        drawing.marked_points(ax, rows.fitted, rows.residual, marks.of_observations(rows))
        return finish(ax, "Residuals", f"Fitted {rows.response}", f"{kind.capitalize()} residual")

    def qq(
        self,
        of: str = "residuals",
        term: str | None = None,
        response: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Quantiles of the normalised residuals, or of a random effect, against the fitted law.

        Parameters
        ----------
        of : str
            "residuals", "effects" for the first random effect, or a random effect's name.
        term : str, optional
            The grouping factor, if there are several.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.qq("effects")
        """
        if of == "residuals":
            rows = self._source.observations(response)
            title = "Normalised residuals"
            values = rows.residual
            marked = marks.of_observations(rows)
        else:
            effects = self._source.effects(term, None if of == "effects" else of)
            title = effects.title
            values = effects.values
            marked = marks.of_effects(effects)
        probability = (pd.Series(values).rank(method="first").to_numpy() - 0.5) / len(values)
        law, expected = self._source.reference_quantiles(probability, of != "residuals")
        ax = axes_for(ax)
        drawing.quartile_line(ax, expected, values)
        drawing.marked_points(ax, expected, values, marked)
        return finish(ax, f"Q-Q: {title}", f"Quantile of {law}", "Observed")

    def distances(self, part: str | None = None, ax: Axes | None = None) -> Axes:
        """The distance in the errors against that in the effects, which add up to the whole.

        With `part` as "total", "random" or "error", that distance for each subject, divided by its
        number of values or of effects as in Pinheiro, Liu and Wu's Figure 5.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.distances()
        """
        check_choice("part", part, (None, "total", "random", "error"))
        units = self._source.units()
        if part is None and units.distance_random.any():
            x = units.distance_random
            y = units.distance_error
            marked = marks.of_units(units, x, y)
            titles = ("Distances", "In the random effects", "In the errors")
        else:
            part = part or "total"
            per_dimension = {
                "total": units.distance / units.n_values,
                "random": units.distance_random / max(units.n_effects, 1),
                "error": units.distance_error / units.n_values,
            }
            y = per_dimension[part]
            x = np.arange(1, len(y) + 1)
            marked = marks.of_units(units, y)
            titles = (f"Distance: {part}", units.kind, "Distance for each dimension")
        ax = axes_for(ax)
        drawing.points(ax, x, y, marked.flagged)
        drawing.compress_axes(ax, x, y)
        drawing.label(ax, x, y, marked.labels)
        return finish(ax, *titles)

    def three_distances(self) -> Figure:
        """`distances` for each of its three parts, side by side.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> figure = fit.plot.three_distances()
        """
        figure, axes = drawing.panels(3, columns=3)
        for part, ax in zip(("total", "random", "error"), axes, strict=True):
            self.distances(part, ax)
        return figure

    def weights(self, ax: Axes | None = None) -> Axes:
        """Each weight tau with its 95% interval, in order of size.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.weights()
        """
        units = self._source.units()
        marked = marks.of_units(units, -units.tau)
        ax = axes_for(ax)
        drawing.ranked_intervals(ax, units.tau, units.tau_lower, units.tau_upper, marked, 1)
        return finish(ax, "Weights", f"{units.kind}, by rank", "tau, with 95% interval")

    def healy(self, ax: Axes | None = None) -> Axes:
        """Healy's plot: the distances' probabilities lie on the diagonal if the law is right.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.healy()
        """
        units = self._source.units()
        order = np.argsort(-units.pvalue, kind="stable")
        nominal = (np.arange(len(order)) + 0.5) / len(order)
        ax = axes_for(ax)
        ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8)
        marked = marks.of_units(units).take(order)
        drawing.marked_points(ax, nominal, 1 - units.pvalue[order], marked)
        return finish(ax, "Healy's plot", "Nominal probability", "Probability of the distance")

    def autocorrelation(
        self,
        time: Hashable | None = None,
        lags: int = 10,
        response: str | None = None,
        ax: Axes | None = None,
        groups: Hashable | None = None,
    ) -> Axes:
        """The autocorrelation of the weighted, normalised residuals within subjects.

        The band holds 95% of what the fitted model would give. With random effects it lies below
        zero. `groups` names the grouping factor whose rows form a series, and the title shows it.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.autocorrelation("age", lags=2)
        """
        check_count("lags", lags)
        gram = self._source.correlogram(time, lags, response, groups)
        half_width = 1.96 * gram.sd
        bottom = gram.expected - half_width
        outside = np.abs(gram.correlation - gram.expected) > half_width
        ax = axes_for(ax)
        ax.axhline(0, color=INK, linewidth=0.8)
        ax.bar(gram.lags, 2 * half_width, 0.5, bottom, color=BASE, alpha=0.25, label="expected")
        drawing.points(ax, gram.lags, gram.correlation, outside)
        ax.use_sticky_edges = False
        ax.legend(frameon=False)
        ax.set_xticks(gram.lags)
        within = f" within {gram.factor}" if gram.factor else ""
        return finish(ax, f"Residual autocorrelation{within}", gram.lag_name, "Correlation")

    def random_effects(
        self, column: str | None = None, term: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """One random effect of each level, in order of size, with 95% intervals given the data.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.random_effects()
        """
        effects = self._source.effects(term, column)
        lower = effects.values - effects.half_width
        upper = effects.values + effects.half_width
        ax = axes_for(ax)
        drawing.ranked_intervals(ax, effects.values, lower, upper, marks.of_effects(effects), 0)
        return finish(ax, f"Random effects: {effects.title}", "Rank", "Effect, with 95% interval")

    def nu_profile(self, nu: Sequence[float] | None = None, ax: Axes | None = None) -> Axes:
        """`Results.profile_nu`, with the height that bounds a 95% interval.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.nu_profile([2, 5, 30])
        """
        profile = self._source.nu_profile(nu)
        ax = axes_for(ax)
        for name, curve in profile.curves.items():
            ax.plot(1 / np.sqrt(curve.index), curve, marker="o", markersize=3, label=plain(name))
        heights = pd.concat(list(profile.curves.values()))
        cut_off = max(heights.max(), profile.llf) - _PROFILE_DROP
        ax.axhline(cut_off, color=INK, linewidth=0.8, linestyle="--", label="95%")
        ticks = [tick for tick in _NU_TICKS if heights.index.min() <= tick <= heights.index.max()]
        ax.set_xticks([tick**-0.5 for tick in ticks], [f"{tick:g}" for tick in ticks])
        ax.xaxis.set_inverted(True)
        ax.legend(frameon=False)
        return finish(ax, "Profile of nu", "nu", "Log-likelihood")

    def convergence(self, ax: Axes | None = None) -> Axes:
        """How far the objective was below its last value at each iteration.

        For Monte Carlo ECM, its trace.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.convergence()
        """
        history = self._source.history()
        gain = history.objective[-1] - history.objective
        if history.climbs and (gain > 0).any():
            iterations = np.flatnonzero(gain > 0)
            heights = gain[iterations]
            scale = "log"
            axis = "Gain still to come"
        else:
            iterations = np.arange(len(gain))
            heights = history.objective
            scale = "linear"
            axis = "Objective"
        ax = axes_for(ax)
        marker = "o" if len(heights) < 50 else None
        ax.plot(iterations, heights, color=BASE, marker=marker, markersize=3)
        ax.set_yscale(scale)
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return finish(ax, f"Convergence: {history.algorithm}", "Iteration", axis)

    def smooth(
        self, variable: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """`Results.smooth` with its bands, over the data.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ s(Days) + (1 | Subject)", data, tlmm.Normal())
        >>> ax = fit.plot.smooth("Days")
        """
        smooth = self._source.smooth(variable, alpha)
        rows = smooth.observations
        ax = axes_for(ax)
        drawing.marked_points(ax, smooth.x.values, rows.observed, marks.of_observations(rows), INK)
        for band in smooth.bands:
            drawing.band(ax, band)
        if smooth.bands[0].label is not None:
            ax.legend(frameon=False)
        title = f"Smooth, with {percent(1 - alpha)} bands"
        return finish(ax, title, smooth.x.name, smooth.response)

    def marginal_correlation(
        self, time: Hashable | None = None, at: Any = None, ax: Axes | None = None
    ) -> Axes:
        """`Results.marginal_correlation`, a line for each pair of responses.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> data["other"] = data["distance"].to_numpy()[::-1]  # a made-up second response
        >>> fit = tlmm.fit("distance + other ~ age + (1 | Subject)", data)
        >>> ax = fit.plot.marginal_correlation("age")
        """
        table = self._source.marginal_correlation(time, at)
        if table.index.nlevels > 1:
            raise ModelError("The plot follows one column. Give at= a list of its values.")
        ax = axes_for(ax)
        marker = "o" if len(table) < 15 else None
        for name, values in table.items():
            ax.plot(table.index, values, label=plain(name), marker=marker, markersize=3)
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
        """`Results.contamination`: a panel for each fixed effect, or one for `parameter`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.contamination(0, shifts=[0, 20], parameter="age")
        """
        if ax is not None and parameter is None:
            raise ModelError("ax= holds one panel. Name the parameter= to draw on it.")
        estimates = self._source.contamination(row, shifts, response, parameter)
        drawn: Axes | Figure
        if parameter is None:
            drawn, axes = drawing.panels(len(estimates), columns=2)
        else:
            drawn = axes_for(ax)
            axes = [drawn]
        for estimate, panel in zip(estimates, axes, strict=True):
            panel.plot(estimate.normal, color=ACCENT, linestyle="--", label="normal")
            panel.plot(estimate.robust, color=BASE, label=plain(estimate.family))
            finish(panel, estimate.parameter, f"Shift in row {row}", "Estimate")
        axes[0].legend(frameon=False)
        return drawn
