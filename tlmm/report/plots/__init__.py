"""The plots of a fit. Each takes its numbers from the fit, and `drawing` makes the marks."""

from matplotlib.figure import Figure

from tlmm.inference.fit import Fit
from tlmm.report.plots import drawing
from tlmm.report.plots.diagnostic_plots import DiagnosticPlots
from tlmm.report.plots.likelihood_plots import LikelihoodPlots
from tlmm.report.plots.records import check_response
from tlmm.report.plots.result_plots import ResultPlots


class Plots(ResultPlots, DiagnosticPlots, LikelihoodPlots):
    """Each method returns the Axes that it drew on, or the Figure if it has several panels.

    Those that stand out in `Results.diagnostics` are coloured, and the most extreme of them are
    labelled. With several responses, each method takes `response` to pick one.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __call__(self, *, response: str | None = None) -> Figure:
        """Four panels: residuals, their Q-Q plot, the distances, and the weights or Healy's plot.

        Each further response adds its own residuals and Q-Q plot. `response` picks one.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> figure = fit.plot()
        """
        responses = self._fit.design.responses
        if response is not None:
            check_response(self._fit, response)
            responses = [response]
        figure, axes = drawing.panels(2 + 2 * len(responses), columns=2)
        of_residuals = [*axes[:2], *axes[4:]]
        for name, left, right in zip(responses, of_residuals[::2], of_residuals[1::2], strict=True):
            self.residuals(response=name, ax=left)
            self.qq(response=name, ax=right)
        self.distances(ax=axes[2], response=response)
        if not self._fit.scales_are_variances:
            self.weights(axes[3], response=response)
        else:
            self.healy(axes[3], response=response)
        return figure
