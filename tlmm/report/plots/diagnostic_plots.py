"""The plots that check a model, and show who stands out."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from tlmm.diagnostics.correlogram import correlogram
from tlmm.errors import check_choice, check_count
from tlmm.inference.fit import Fit
from tlmm.report.ordering import reading_order
from tlmm.report.plots import drawing, marks
from tlmm.report.plots.drawing import BASE, INK, axes_for, finish
from tlmm.report.plots.records import (
    Band,
    Reference,
    cases,
    effects_of,
    observations,
    time_column,
    values_of,
)


class DiagnosticPlots:
    """The part of `Plots` that draws residuals, distances, weights and random effects."""

    _fit: Fit

    def _of_response(self, response: str | None) -> str:
        """Words for a title, if there are several responses."""
        responses = self._fit.design.responses
        return f" of {responses[0] if response is None else response}" if len(responses) > 1 else ""

    def _if_picked(self, response: str | None) -> str:
        return "" if response is None else self._of_response(response)

    def residuals(
        self, kind: str = "normalised", response: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Residuals against fitted values.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.residuals("marginal")
        """
        rows = observations(self._fit, response, kind)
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

        The band holds 95% of each quantile of an independent sample from that law, scaled to
        the quartiles.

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
            rows = observations(self._fit, response)
            title = f"Normalised residuals{self._of_response(response)}"
            values = rows.residual
            marked = marks.of_observations(rows)
            reference: Reference = partial(
                self._fit.problem.tails.reference, shape=self._fit.point.shape, of_effects=False
            )
        else:
            effects = effects_of(self._fit, term, None if of == "effects" else of, response)
            title = effects.title
            values = effects.values
            marked = marks.of_effects(effects)
            reference = effects.reference
        probability = (pd.Series(values).rank(method="first").to_numpy() - 0.5) / len(values)
        law, expected = reference(probability)
        ax = axes_for(ax)
        drawing.marked_points(ax, expected, values, marked)
        drawing.quartile_band(ax, expected, values, self._order_band(len(values), reference))
        return finish(ax, f"Q-Q: {title}", f"Quantile of {law}", "Observed")

    @staticmethod
    def _order_band(count: int, reference: Reference) -> Band:
        """The k-th smallest of n values has the probability Beta(k, n + 1 - k)."""
        lower_half = np.geomspace(1, (count + 1) / 2, 50)
        rank = np.concatenate([lower_half, count + 1 - lower_half[::-1]])
        middle, lower, upper = (
            reference(probability)[1]
            for probability in (
                (rank - 0.5) / count,
                special.betaincinv(rank, count + 1 - rank, 0.025),
                special.betaincinv(rank, count + 1 - rank, 0.975),
            )
        )
        return Band(None, middle, middle, lower, upper)

    def distances(
        self,
        part: str | None = None,
        ax: Axes | None = None,
        *,
        level: Hashable | Sequence[str] | None = None,
        response: str | None = None,
    ) -> Axes:
        """The distance in the errors against that in the effects, which add up to the whole.

        With `part` as "total", "random" or "error", that distance for each subject, divided by its
        number of values or of effects as in Pinheiro, Liu and Wu's Figure 5. `level` is as in
        `Results.diagnostics`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.distances()
        """
        check_choice("part", part, (None, "total", "random", "error"))
        units = cases(self._fit, level, response)
        ax = axes_for(ax)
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
            names = marks.texts(units.names)
            order = np.array(reading_order(names))
            y = per_dimension[part][order]
            x = np.arange(1, len(y) + 1)
            marked = marks.of_units(units, per_dimension[part]).take(order)
            drawing.name_ticks(ax, x, [names[k] for k in order])
            titles = (f"Distance: {part}", units.kind, "Distance for each dimension")
        drawing.points(ax, x, y, marked.flagged)
        drawing.compress_axes(ax, x, y)
        drawing.label(ax, x, y, marked.labels)
        return finish(ax, titles[0] + self._if_picked(response), *titles[1:])

    def three_distances(
        self, *, level: Hashable | Sequence[str] | None = None, response: str | None = None
    ) -> Figure:
        """`distances` for each of its three parts, side by side, but for one that is all zeros.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> figure = fit.plot.three_distances()
        """
        parts = ["total", "random", "error"]
        if not cases(self._fit, level, response).distance_random.any():
            parts.remove("random")
        figure, axes = drawing.panels(len(parts), columns=3)
        for part, ax in zip(parts, axes, strict=True):
            self.distances(part, ax, level=level, response=response)
        return figure

    def weights(
        self,
        ax: Axes | None = None,
        *,
        level: Hashable | Sequence[str] | None = None,
        response: str | None = None,
    ) -> Axes:
        """Each weight tau with its 95% interval, in order of size. `level` is as in `distances`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.weights()
        """
        units = cases(self._fit, level, response)
        marked = marks.of_units(units, -units.tau)
        ax = axes_for(ax)
        names = marks.texts(units.names)
        drawing.ranked_intervals(ax, names, units.tau, units.tau_lower, units.tau_upper, marked, 1)
        return finish(
            ax,
            "Weights" + self._if_picked(response),
            f"{units.kind}, by rank",
            "tau, with 95% interval",
        )

    def healy(
        self,
        ax: Axes | None = None,
        *,
        level: Hashable | Sequence[str] | None = None,
        response: str | None = None,
    ) -> Axes:
        """Healy's plot: the distances' probabilities lie on the diagonal if the law is right.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.healy()
        """
        units = cases(self._fit, level, response)
        order = np.argsort(-units.pvalue, kind="stable")
        nominal = (np.arange(len(order)) + 0.5) / len(order)
        ax = axes_for(ax)
        ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8)
        marked = marks.of_units(units).take(order)
        drawing.marked_points(ax, nominal, 1 - units.pvalue[order], marked)
        return finish(
            ax,
            "Healy's plot" + self._if_picked(response),
            "Nominal probability",
            "Probability of the distance",
        )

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
        design, rows = self._fit.design, observations(self._fit, response)
        values, tau = values_of(design, rows.response), rows.cases.tau[rows.unit]
        gram = correlogram(self._fit, values, tau, time_column(design, time), lags, groups)
        half_width = 1.96 * gram.sd
        bottom = gram.expected - half_width
        outside = np.abs(gram.correlation - gram.expected) > half_width
        ax = axes_for(ax)
        ax.axhline(0, color=INK, linewidth=0.8)
        ax.bar(
            gram.lags,
            2 * half_width,
            0.5,
            bottom,
            color=BASE,
            alpha=0.25,
            label=drawing.plain("95% under the fit"),
        )
        drawing.points(ax, gram.lags, gram.correlation, outside)
        ax.use_sticky_edges = False
        ax.legend(frameon=False)
        ax.set_xticks(gram.lags)
        within = f" within {gram.factor}" if gram.factor else ""
        title = f"Residual autocorrelation{self._of_response(response)}{within}"
        return finish(ax, title, gram.lag_name, "Correlation")

    def random_effects(
        self,
        column: str | None = None,
        term: str | None = None,
        ax: Axes | None = None,
        *,
        response: str | None = None,
    ) -> Axes:
        """One random effect of each level, in order of size, with 95% intervals given the data.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> ax = fit.plot.random_effects()
        """
        effects = effects_of(self._fit, term, column, response)
        ax = axes_for(ax)
        names = marks.texts(effects.levels)
        drawing.ranked_intervals(
            ax, names, effects.values, effects.lower, effects.upper, marks.of_effects(effects), 0
        )
        return finish(
            ax,
            f"Random effects: {effects.title}",
            f"{effects.factor}, by rank",
            "Effect, with 95% interval",
        )
