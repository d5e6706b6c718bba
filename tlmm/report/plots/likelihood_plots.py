"""The plots of the search, and of refits."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tlmm.diagnostics.contamination import contamination
from tlmm.errors import ModelError, suggestion
from tlmm.inference.fit import Fit
from tlmm.inference.profile import profile_nu
from tlmm.report.plots import drawing
from tlmm.report.plots.drawing import BASE, INK, axes_for, finish, plain
from tlmm.report.plots.records import (
    check_response,
)

_PROFILE_DROP = 1.92  # half the 95% point of chi-square(1)
_NU_TICKS = (0.5, 1, 2, 3, 5, 10, 30, np.inf)


class LikelihoodPlots:
    """The part of `Plots` that draws the likelihood, and how the estimates move."""

    _fit: Fit

    def nu_profile(
        self,
        nu: Sequence[float] | None = None,
        ax: Axes | None = None,
        *,
        response: str | None = None,
    ) -> Axes:
        """`Results.profile_nu`, with the height that bounds a 95% interval.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.nu_profile([2, 5, 30])
        """
        check_response(self._fit, response)  # all share one likelihood
        table = profile_nu(self._fit, nu).sort_values("nu").set_index("nu")
        heights, curves = table["llf"], table.groupby("parameter", sort=False)["llf"]
        ax = axes_for(ax)
        colors = drawing.colors(len(curves))
        for color, (name, curve) in zip(colors, curves, strict=True):
            ax.plot(
                1 / np.sqrt(curve.index), curve, "o-", color=color, markersize=3, label=plain(name)
            )
        cut_off = max(heights.max(), self._fit.estimate.llf) - _PROFILE_DROP
        ax.axhline(cut_off, color=INK, linewidth=0.8, linestyle="--", label=plain("95% limit"))
        ticks = [tick for tick in _NU_TICKS if heights.index.min() <= tick <= heights.index.max()]
        ax.set_xticks(
            [tick**-0.5 for tick in ticks],
            [plain(f"{tick:g}".replace("inf", "∞")) for tick in ticks],
        )
        ax.xaxis.set_inverted(True)
        ax.legend(frameon=False)
        return finish(ax, "Profile of nu", "nu", "Log-likelihood")

    def convergence(self, ax: Axes | None = None, *, response: str | None = None) -> Axes:
        """How far the objective was below its last value at each iteration.

        For Monte Carlo ECM, its trace.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.convergence()
        """
        check_response(self._fit, response)  # all share one search
        run = self._fit.estimate.run
        gain = run.history[-1] - run.history
        if self._fit.estimate.history_climbs and (gain > 0).any():
            iterations = np.flatnonzero(gain > 0)
            heights = gain[iterations]
            scale = "log"
            axis = "Gain still to come"
        else:
            iterations = np.arange(len(gain))
            heights = run.history
            scale = "linear"
            axis = "Objective"
        ax = axes_for(ax)
        marker = "o" if len(heights) < 50 else None
        ax.plot(iterations, heights, color=BASE, marker=marker, markersize=3)
        ax.set_yscale(scale)
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return finish(ax, f"Convergence: {run.algorithm}", "Iteration", axis)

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
        table = contamination(self._fit, row, shifts, response)
        if parameter is not None and parameter not in table:
            raise ModelError(
                f"There is no parameter {parameter!r}. {suggestion(parameter, table.columns)}"
            )
        names = self._fit.design.fixed_names if parameter is None else [parameter]
        family = table.index[0][0]
        drawn: Axes | Figure
        if parameter is None:
            drawn, axes = drawing.panels(len(names), columns=2)
        else:
            drawn = axes_for(ax)
            axes = [drawn]
        for name, panel in zip(names, axes, strict=True):
            panel.plot(table.loc["normal", name], color=INK, linestyle="--", label="normal")
            panel.plot(table.loc[family, name], color=BASE, label=plain(family))
            finish(panel, name, f"Shift in row {row}", "Estimate")
        axes[0].legend(frameon=False)
        return drawn
