"""Writes a report as LaTeX that fits the page of a default article."""

import re
from dataclasses import dataclass

from tlmm.report.content import Content
from tlmm.report.formats import page
from tlmm.report.formats.escaping import greek, greek_note, latex, latex_needs
from tlmm.report.formats.page import Measure, Panel
from tlmm.report.numbers import Number


@dataclass(frozen=True)
class _Size:
    """A size of type, with its em and its line spacing in points."""

    command: str
    em: float
    line: float


_SIZES = (_Size("", 10, 12), _Size(r"\small", 9.25, 11), _Size(r"\footnotesize", 8.5, 9.5))
_PAGE_WIDTH = 343
_PAGE_HEIGHT = 540
_HANGING = r"\raggedright\hangindent1em"
_LINE = 28.0  # ems that are sure to fit a line, even in bold


def _breakable(text: str, room: float) -> str:
    """Escaped, with places to break any word that is wider than `room`."""
    words = []
    for word in greek(text).split(" "):
        pieces = [word]
        if page.width(word) > room:
            pieces = re.split(r"(?<=[:_/+*])", word)
        if max(map(page.width, pieces)) > room:
            pieces = list(word)
        words.append(r"\allowbreak{}".join(map(latex, pieces)))
    return " ".join(words)


def _text(text: str, room: float, anchor: str, alignment: str) -> str:
    if page.width(text) <= room + 1e-9:
        return latex(text)
    body = _breakable(text, room - 1 if alignment == _HANGING else room)
    return rf"\parbox[{anchor}]{{{room + 0.01:.2f}em}}{{{alignment}\strut {body}\strut}}"


def _kern(ems: float) -> str:
    return rf"\kern{ems:.2f}em" if ems > 0.01 else ""


def _number(cell: str, measure: Measure) -> str:
    """Padded to the width of the column's other numbers, so that their points line up."""
    sides = page.about_the_point(cell)
    if sides is None:
        return latex(cell)
    before, after = sides
    digits = Number(cell.rstrip("*"))
    stars = cell.removeprefix(digits)
    body = latex(digits) + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")
    return _kern(measure.before - before) + body + _kern(measure.after - after + page.width(stars))


def _row(panel: Panel, row: list[str], anchor: str, is_header: bool = False) -> str:
    """A wrapped label meets the numbers at its top line, "t", or its bottom line, "b"."""
    cells = []
    for k, (cell, measure) in enumerate(zip(row, panel.measures, strict=True)):
        if k < panel.table.n_labels:
            cells.append(
                _text(cell, measure.width, anchor, r"\raggedright" if is_header else _HANGING)
            )
        elif is_header:
            cells.append(_text(cell, measure.width, "b", r"\centering"))
        else:
            cells.append(_number(cell, measure))
    return " & ".join(cells) + r" \\"


def _body(panel: Panel, is_long: bool) -> list[str]:
    """No page ends on a title, or between an estimate and what stands beneath it."""
    rows = list(panel.table.lines())
    lines = []
    for position, (kind, row) in enumerate(rows):
        if position > 0 and kind != "row":
            lines.append(r"\midrule")
        is_continued = position + 1 < len(rows) and not rows[position + 1][1][0]
        if kind == "title":
            title = _text(row[0], max(panel.width, _LINE / 2), "t", r"\raggedright")
            line = rf"\multicolumn{{{len(row)}}}{{@{{}}l@{{}}}}{{\emph{{{title}}}}} \\"
        else:
            line = _row(panel, row, "b" if is_continued else "t")
        lines.append(line + "*" if is_long and (kind == "title" or is_continued) else line)
    return lines


def _panel(panel: Panel, size: _Size, is_long: bool, caption: str) -> list[str]:
    table = panel.table
    columns = "@{}" + "l" * table.n_labels + "c" * (len(table.header) - table.n_labels) + "@{}"
    head = [r"\toprule", _row(panel, table.header, "b", is_header=True), r"\midrule"]
    body = _body(panel, is_long)
    setting = rf"{{{size.command}\setlength{{\tabcolsep}}{{{page.GAP / 2}em}}%"
    if not is_long:
        start = rf"\noindent\begin{{tabular}}{{{columns}}}"
        return [setting, start, *head, *body, r"\bottomrule", r"\end{tabular}\par}"]
    lines = [setting, rf"\begin{{longtable}}{{{columns}}}"]
    if caption:
        lines += [caption + r" \\", *head, r"\endfirsthead"]
    lines += [*head, r"\endhead", r"\bottomrule", r"\endfoot", *body, r"\end{longtable}}"]
    if not caption:
        lines.append(r"\addtocounter{table}{-1}% longtable counts tables that have no caption")
    return lines


def _paragraph(text: str, style: str = "") -> str:
    return rf"{{\raggedright{style}\noindent {_breakable(text, _LINE)}\par}}"


def _caption(report: Content) -> str:
    if not report.caption:
        return ""
    label = rf"\label{{{report.label}}}" if report.label else ""
    return rf"\caption{{{_breakable(report.caption, _LINE)}}}{label}"


def _sized_panels(report: Content, spare: float) -> list[tuple[Panel, _Size]]:
    """A table that is a little higher than `spare` is set small, to keep it on one page."""
    sized = []
    for table in report.tables:
        position, panels = page.fit(table, [_PAGE_WIDTH / size.em for size in _SIZES])
        n_lines = panels[0].n_lines()
        if position == 0 and n_lines * _SIZES[1].line <= spare < n_lines * _SIZES[0].line:
            position = 1
        sized += [(panel, _SIZES[position]) for panel in panels]
    return sized


def as_latex(report: Content, long: bool | None) -> str:
    around = [*report.warnings, report.caption, *report.notes]
    spare = _PAGE_HEIGHT - 10 * sum(page.line_count(text, 40) for text in around if text)
    sized = _sized_panels(report, spare)
    heights = [panel.n_lines() * size.line for panel, size in sized]
    if long is not None:
        are_long = [long] * len(sized)
    elif report.caption:  # a float holds all of its panels on one page
        are_long = [sum(heights) > spare] * len(sized)
    else:
        are_long = [height > spare for height in heights]
    is_float = bool(report.caption) and not any(are_long)

    lines = [_paragraph(text, r"\bfseries") for text in [*report.warnings, report.title] if text]
    lines += [_paragraph(f"{name}: {value}") for name, value in report.facts]
    for position, (panel, size) in enumerate(sized):
        if lines:
            lines.append(r"\medskip")
        lines += _panel(panel, size, are_long[position], _caption(report) if position == 0 else "")
    if report.notes:
        lines.append(r"\smallskip")
    lines += [_paragraph(greek_note(note), r"\footnotesize") for note in report.notes]
    if is_float:
        start = [r"\begin{table}[htbp]", r"\centering", _caption(report), r"\smallskip"]
        lines = [*start, *lines, r"\end{table}"]

    body = "\n".join(lines)
    needs = [r"\usepackage{booktabs}"]
    if any(are_long):
        needs.append(r"\usepackage{longtable} (do not put this in a table environment)")
    return f"% Needs {', '.join(needs + latex_needs(body))}\n{body}\n"
