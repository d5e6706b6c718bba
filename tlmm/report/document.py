"""A few tables with their notes, written as text, HTML, LaTeX or Markdown."""

from dataclasses import dataclass, field

from tlmm.report import formats
from tlmm.report.tables import Table


@dataclass(frozen=True, repr=False)
class Report:
    """A summary or a table of fits. It prints as text, and shows as HTML in a notebook."""

    title: str = ""
    warnings: list[str] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        """Plain text in aligned columns.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.summary().as_text().splitlines()[0]
        'Linear mixed model with the multivariate t, fitted by ML'
        """
        return formats.as_text(self)

    def as_html(self) -> str:
        """An HTML fragment.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> html = fit.summary().as_html()
        """
        return formats.as_html(self)

    def as_latex(self) -> str:
        """LaTeX for the body of a document or of a table environment. It needs booktabs.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> latex = fit.summary().as_latex()
        """
        return formats.as_latex(self)

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> markdown = fit.summary().as_markdown()
        """
        return formats.as_markdown(self)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
