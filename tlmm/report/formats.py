"""Writes a report as text, HTML, LaTeX or Markdown."""

import textwrap
from html import escape
from typing import TYPE_CHECKING

from tlmm.report.escaping import latex, markdown
from tlmm.report.tables import Table

if TYPE_CHECKING:
    from tlmm.report.document import Report

_TEXT_WIDTH = 88
_HTML_STYLES = {
    "header": "border-bottom:1px solid",
    "title": "border-top:1px solid;font-style:italic",
    "first": "border-top:1px solid",
    "row": "",
}


def _text_table(table: Table) -> str:
    lines = list(table.lines())
    columns = zip(table.header, *(row for _, row in lines), strict=True)
    widths = [max(map(len, column)) for column in columns]
    rule = "-" * (sum(widths) + 2 * (len(widths) - 1))

    def aligned(row: list[str]) -> str:
        cells = map(str.rjust, row[1:], widths[1:])
        return "  ".join([row[0].ljust(widths[0]), *cells]).rstrip()

    text = [aligned(table.header)]
    for place, (kind, row) in enumerate(lines):
        if place == 0 or kind != "row":
            text.append(rule)
        text.append(aligned(row))
    return "\n".join(text)


def as_text(report: "Report") -> str:
    head = [textwrap.fill(warning, _TEXT_WIDTH) for warning in report.warnings]
    if report.title:
        head.append(report.title)
    indent = max((len(name) + 2 for name, _ in report.facts), default=0)
    head += [f"{name}:".ljust(indent) + value for name, value in report.facts]
    notes = [textwrap.fill(note, _TEXT_WIDTH, subsequent_indent="  ") for note in report.notes]
    parts = ["\n".join(head), *map(_text_table, report.tables), "\n".join(notes)]
    return "\n\n".join(part for part in parts if part)


def _html_row(kind: str, row: list[str]) -> str:
    tag = "th" if kind == "header" else "td"
    cells = []
    for place, cell in enumerate(row):
        side = "left" if place == 0 else "right"
        style = f"text-align:{side};padding:0.15em 0.6em;{_HTML_STYLES[kind]}"
        cells.append(f'<{tag} style="{style}">{escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _html_table(table: Table) -> list[str]:
    return [
        '<table style="border-collapse:collapse;margin-bottom:1em;border-block:2px solid">',
        f"<thead>{_html_row('header', table.header)}</thead><tbody>",
        *(_html_row(kind, row) for kind, row in table.lines()),
        "</tbody></table>",
    ]


def as_html(report: "Report") -> str:
    # The classes stop a notebook from reading text between dollar signs as mathematics.
    parts = ['<div class="tlmm tex2jax_ignore mathjax_ignore">']
    for warning in report.warnings:
        parts.append(f'<p style="color:#c62828"><strong>{escape(warning)}</strong></p>')
    if report.title:
        parts.append(f"<p><strong>{escape(report.title)}</strong></p>")
    if report.facts:
        facts = [f"{escape(name)}: {escape(value)}" for name, value in report.facts]
        parts.append(f"<p>{'<br>'.join(facts)}</p>")
    for table in report.tables:
        parts += _html_table(table)
    parts += [f'<p style="margin:0"><small>{escape(note)}</small></p>' for note in report.notes]
    parts.append("</div>")
    return "\n".join(parts)


def _latex_row(row: list[str]) -> str:
    return " & ".join(map(latex, row)) + r" \\"


def _latex_table(table: Table) -> list[str]:
    alignment = "l" + "r" * (len(table.header) - 1)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", _latex_row(table.header)]
    for place, (kind, row) in enumerate(table.lines()):
        if place == 0 or kind != "row":
            lines.append(r"\midrule")
        if kind == "title":
            lines.append(rf"\multicolumn{{{len(row)}}}{{l}}{{\emph{{{latex(row[0])}}}}} \\")
        else:
            lines.append(_latex_row(row))
    return [*lines, r"\bottomrule", r"\end{tabular}\par"]


def as_latex(report: "Report") -> str:
    bold = [text for text in [*report.warnings, report.title] if text]
    lines = [rf"\noindent\textbf{{{latex(text)}}}\par" for text in bold]
    lines += [rf"\noindent {latex(name)}: {latex(value)}\par" for name, value in report.facts]
    for table in report.tables:
        if lines:
            lines.append(r"\medskip\noindent")
        lines += _latex_table(table)
    if report.notes:
        lines.append(r"\smallskip")
    lines += [rf"\noindent{{\footnotesize {latex(note)}\par}}" for note in report.notes]
    return "\n".join(lines) + "\n"


def _markdown_table(table: Table) -> str:
    alignment = [":--"] + ["--:"] * (len(table.header) - 1)
    rows = [list(map(markdown, table.header)), alignment]
    for kind, row in table.lines():
        cells = list(map(markdown, row))
        if kind == "title":
            cells[0] = f"*{cells[0]}*"
        rows.append(cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def as_markdown(report: "Report") -> str:
    parts = [f"**{markdown(text)}**" for text in [*report.warnings, report.title] if text]
    facts = [f"- {markdown(name)}: {markdown(value)}" for name, value in report.facts]
    parts.append("\n".join(facts))
    parts += map(_markdown_table, report.tables)
    parts += map(markdown, report.notes)
    return "\n\n".join(part for part in parts if part) + "\n"
