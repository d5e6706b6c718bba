"""Results with their labels. The mathematics is in `inference` and `diagnostics`."""

from typing import TYPE_CHECKING

from tlmm.report.document import Report
from tlmm.results.checks import Checks
from tlmm.results.summary import criterion
from tlmm.results.summary import summary as _summary

if TYPE_CHECKING:
    from tlmm.report.plots import Plots

__all__ = ["Results"]


class Results(Checks):
    """A fitted model, from `tlmm.fit`, `Model.fit` or `Model.evaluate`.

    Pickling passes it between processes that run the same version of tlmm. It is not a format for storage.
    """

    def summary(self, alpha: float = 0.05, digits: int = 3) -> Report:
        """A summary to print or to show, with `as_text`, `as_html`, `as_latex` and `as_markdown`.

        Small values get more than `digits` decimals, so that they keep that many significant digits.
        """
        return _summary(self, alpha, digits)

    @property
    def plot(self) -> "Plots":
        """The plots: ``fit.plot()`` draws four, and ``fit.plot.distances()`` and the like one each."""
        from tlmm.report.plots import Plots

        return Plots(self)

    def __repr__(self) -> str:
        state = "" if self.converged or not self.algorithm else ", NOT converged"
        return f"<tlmm.Results {self.model.formula!r}, {self.model.family!r}, {criterion(self)}{state}>"
