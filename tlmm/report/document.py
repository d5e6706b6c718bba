"""A few tables with their notes, written as text, HTML, LaTeX or Markdown."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape

from tlmm.report.escaping import latex, markdown


@dataclass(frozen=True)
class Section:
    """The first cell of a row is its label. A section with no title continues the one before."""

    title: str
    rows: list[list[str]]


@dataclass(frozen=True)
class Table:
    header: list[str]
    sections: list[Section]

    def lines(self) -> Iterator[tuple[str, list[str]]]:
        """Each line, and whether it is a "title", the "first" row of an untitled section, or a "row"."""
        for place, section in enumerate(section for section in self.sections if section.rows):
            if section.title:
                yield "title", [section.title] + [""] * (len(self.header) - 1)
            for k, row in enumerate(section.rows):
                yield "first" if place and not k and not section.title else "row", row


@dataclass(frozen=True, repr=False)
class Report:
    """A summary or a table of fits. It prints as text, and shows as HTML in a notebook."""

    title: str = ""
    warnings: list[str] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        """Plain text in aligned columns."""
        indent = max((len(name) + 2 for name, _ in self.facts), default=0)
        head = [
            *(textwrap.fill(warning, 88) for warning in self.warnings),
            *filter(None, [self.title]),
        ]
        parts = ["\n".join(head + [f"{name + ':':{indent}}{value}" for name, value in self.facts])]
        for table in self.tables:
            lines = list(table.lines())
            widths = [
                max(map(len, column))
                for column in zip(table.header, *(row for _, row in lines), strict=True)
            ]
            rule, text = "-" * (sum(widths) + 2 * len(widths) - 2), []
            for place, (kind, row) in enumerate([("row", table.header), *lines]):
                if place == 1 or kind != "row":
                    text.append(rule)
                cells = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)]
                text.append("  ".join([row[0].ljust(widths[0]), *cells]).rstrip())
            parts.append("\n".join(text))
        parts.append(
            "\n".join(textwrap.fill(note, 88, subsequent_indent="  ") for note in self.notes)
        )
        return "\n\n".join(filter(None, parts))

    def as_html(self) -> str:
        """An HTML fragment."""

        def line(row: list[str], tag: str, style: str) -> str:
            sides = ["left"] + ["right"] * (len(row) - 1)
            cells = (
                f'<{tag} style="text-align:{side};padding:0.15em 0.6em;{style}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        parts = [
            f'<p style="color:#c62828"><strong>{escape(warning)}</strong></p>'
            for warning in self.warnings
        ]
        parts += [f"<p><strong>{escape(self.title)}</strong></p>"] if self.title else []
        if self.facts:
            parts.append(
                "<p>"
                + "<br>".join(f"{escape(name)}: {escape(value)}" for name, value in self.facts)
                + "</p>"
            )
        styles = {
            "row": "",
            "first": "border-top:1px solid",
            "title": "border-top:1px solid;font-style:italic",
        }
        for table in self.tables:
            parts.append(
                '<table style="border-collapse:collapse;margin-bottom:1em;border-block:2px solid">'
            )
            parts.append(
                f"<thead>{line(table.header, 'th', 'border-bottom:1px solid')}</thead><tbody>"
            )
            parts += [
                *(line(row, "td", styles[kind]) for kind, row in table.lines()),
                "</tbody></table>",
            ]
        parts += [f'<p style="margin:0"><small>{escape(note)}</small></p>' for note in self.notes]
        # The classes stop a notebook from reading text between dollar signs as mathematics.
        return '<div class="tlmm tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """LaTeX for the body of a document or of a table environment. It needs the booktabs package."""
        parts = [
            rf"\noindent\textbf{{{latex(text)}}}\par"
            for text in [*self.warnings, self.title]
            if text
        ]
        parts += [rf"\noindent {latex(name)}: {latex(value)}\par" for name, value in self.facts]
        for table in self.tables:
            parts += [r"\medskip\noindent"] if parts else []
            parts += [rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}", r"\toprule"]
            parts.append(" & ".join(map(latex, table.header)) + r" \\")
            for place, (kind, row) in enumerate(table.lines()):
                parts += [r"\midrule"] if kind != "row" or not place else []
                title = rf"\multicolumn{{{len(row)}}}{{l}}{{\emph{{{latex(row[0])}}}}}"
                parts.append((title if kind == "title" else " & ".join(map(latex, row))) + r" \\")
            parts += [r"\bottomrule", r"\end{tabular}\par"]
        parts += [r"\smallskip"] if self.notes else []
        return (
            "\n".join(
                parts + [rf"\noindent{{\footnotesize {latex(note)}\par}}" for note in self.notes]
            )
            + "\n"
        )

    def as_markdown(self) -> str:
        """Markdown, with pipe tables."""
        parts = [f"**{markdown(text)}**" for text in [*self.warnings, self.title] if text]
        parts.append(
            "\n".join(f"- {markdown(name)}: {markdown(value)}" for name, value in self.facts)
        )
        for table in self.tables:
            rows = [list(map(markdown, table.header)), [":--"] + ["--:"] * (len(table.header) - 1)]
            for kind, row in table.lines():
                rows.append(
                    [f"*{markdown(row[0])}*", *row[1:]]
                    if kind == "title"
                    else list(map(markdown, row))
                )
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join(filter(None, [*parts, *map(markdown, self.notes)])) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
