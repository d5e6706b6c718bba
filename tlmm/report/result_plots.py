"""The figures of the results."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from tlmm.errors import ModelError
from tlmm.report import drawing, marks
from tlmm.report.drawing import INK, axes_for, finish, plain
from tlmm.report.numbers import percent
from tlmm.report.plot_records import PlotSource


class ResultPlots:
    """The part of `Plots` that draws what the model estimates."""

    _source: PlotSource

    def trajectories(
        self, x: Hashable | None = None, response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Each subject's observations and fitted line against the column `x`, by default its time.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.trajectories("age")
        >>> from matplotlib import pyplot
        >>> pyplot.close()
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

    def smooth(
        self, variable: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """`Results.smooth` with its bands, over the data.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ s(Days) + (1 | Subject)", data, tlmm.Normal())
        >>> ax = fit.plot.smooth("Days")
        >>> from matplotlib import pyplot
        >>> pyplot.close()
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
        >>> from matplotlib import pyplot
        >>> pyplot.close()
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
