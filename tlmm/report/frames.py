"""Lays out the frames of `tidy`, `anova`, the marginal means and slopes, and `pairwise`."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tlmm.errors import ModelError
from tlmm.report.document import Report
from tlmm.report.labels import Labeller, names_in
from tlmm.report.numbers import Number, fixed, number, percent, pvalue
from tlmm.report.style import Style
from tlmm.report.tables import Section, Table

_TEST_COLUMNS = {"df_num", "pvalue"}
_HEADINGS = {"se": "SE", "df_num": "Num. df", "df_den": "Den. df"}
_OPERATOR = re.compile(r"( [-/] )")


def _about(frame: pd.DataFrame) -> Mapping[str, Any]:
    return frame.attrs.get("tlmm", {})


def _capitalised(name: object) -> str:
    text = str(name)
    return text[:1].upper() + text[1:]


def _check(frame: pd.DataFrame) -> None:
    if "estimate" not in frame and not set(frame.columns) >= _TEST_COLUMNS:
        raise ModelError(
            "A table takes the frames from tidy, anova, marginal_means, marginal_slopes and "
            f"pairwise. This one has the columns {list(frame.columns)}."
        )
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            raise ModelError(f"The column {name!r} holds no numbers. Move it to the index.")


def _interval_heading(frame: pd.DataFrame, alpha: float | None) -> str:
    own = _about(frame).get("alpha")
    if own is not None and alpha is not None and own != alpha:
        raise ModelError(
            f"The frame's intervals were made with alpha={own}. "
            f"Give alpha={alpha} to the method that makes the frame."
        )
    known = own or alpha
    return f"{percent(1 - known)} CI" if known else "CI"


def _cell(name: str, value: float, digits: int) -> Number:
    if name == "pvalue":
        return pvalue(value)
    if name in ("df", "df_num", "df_den"):
        return fixed(value, 0 if name == "df_num" and value % 1 == 0 else 1)
    return fixed(value, 2) if name in ("F", "chi2", "statistic") else number(value, digits)


def _columns(
    frame: pd.DataFrame, show: str | None, alpha: float | None, style: Style
) -> dict[str, list[str]]:
    """The cells, by heading. Beside an estimate, its test is given by the p-value alone."""
    needed = {"se": ["se"], "interval": ["lower", "upper"], None: []}[show]
    if style.stars or style.pvalues:
        needed.append("pvalue")
    if alpha is not None:
        needed.append("lower")
    for name in needed:
        if name not in frame:
            raise ModelError(
                f"The frame has no column {name!r}. "
                "Leave out whichever of show=, alpha=, stars= and pvalues= asks for it."
            )
    has_interval = "lower" in frame and "upper" in frame
    hidden = {"pvalue", "lower", "upper"} if has_interval else {"pvalue"}
    if "estimate" in frame:
        hidden |= {"statistic", "df"}
    if show == "interval":
        hidden.add("se")
    # A frame on the response's scale names its columns for what it estimates.
    headings = _HEADINGS | {"estimate": _capitalised(frame.columns.name or "estimate")}
    columns: dict[str, list[str]] = {}
    for name in [name for name in frame.columns if name not in hidden]:
        cells = [_cell(name, value, style.digits) for value in frame[name]]
        if style.stars and name in ("estimate", "F", "chi2"):
            cells = list(map(style.starred, cells, frame["pvalue"]))
        columns[style.labeller.whole(headings.get(name, str(name)))] = list(cells)
    if has_interval and show != "se":
        heading = style.labeller.whole(_interval_heading(frame, alpha))
        columns[heading] = list(map(style.interval, frame["lower"], frame["upper"]))
    # That a mean differs from zero is seldom of interest.
    is_of_means = "means" in _about(frame).get("kind", "")
    if "pvalue" in frame and (not is_of_means if style.pvalues is None else style.pvalues):
        columns[style.labeller.whole("p")] = list(map(pvalue, frame["pvalue"]))
    return columns


def _index_heading(variable: str | None, labeller: Labeller) -> str:
    heading = labeller.variable(variable) if variable else ""
    return _capitalised(heading) if heading in ("contrast", "slope") else heading


def _side(text: str, labeller: Labeller) -> str:
    """One side of a contrast, which may hold a level of each of several factors."""
    by_level = ", ".join(map(labeller.whole, text.split(", ")))
    return labeller.whole(text) if text in labeller.rename else by_level


def _label(variable: str | None, value: str, labeller: Labeller) -> str:
    """An index without a name holds terms. One with a name holds levels, or their contrasts."""
    if variable is None or variable == "slope":
        return labeller.term(value)
    label = labeller.level(variable, value)
    if variable != "contrast" or label != value:
        return label
    parts = _OPERATOR.split(value)
    parts[::2] = [_side(part, labeller) for part in parts[::2]]
    return "".join(parts)


def _names(variable: str | None, value: str) -> set[str]:
    if variable is None:
        return names_in(value)
    if variable != "contrast":
        return {value}
    sides = _OPERATOR.split(value)[::2]
    return {value, *sides, *(level for side in sides for level in side.split(", "))}


def lay_out(
    frames: Mapping[str, pd.DataFrame], show: str | None, alpha: float | None, style: Style
) -> Report:
    """Each frame is a section, titled by its key."""
    labeller = style.labeller
    headers = []
    sections = []
    all_names = []
    notes: list[str] = []
    for title, frame in frames.items():
        _check(frame)
        variables = [None if name is None else str(name) for name in frame.index.names]
        columns = _columns(frame, show, alpha, style)
        headings = [_index_heading(name, labeller) for name in variables]
        headers.append([*headings, *columns])
        rows = []
        keys = frame.index.to_frame().astype(str).itertuples(index=False)
        for key, *cells in zip(keys, *columns.values(), strict=True):
            pairs = list(zip(variables, map(str, key), strict=True))
            labels = [_label(variable, value, labeller) for variable, value in pairs]
            names = set().union(*(_names(*pair) for pair in pairs))
            all_names.append(names)
            if style.shows(names):
                rows.append([*labels, *cells])
        sections.append(Section(title, rows))
        own_notes = _about(frame).get("notes", [])
        notes += [f"{title}: {note}" if title else note for note in own_notes]
    for header in headers:
        if header != headers[0]:
            raise ModelError(
                f"Frames in one table need the same columns, not {headers[0]} and {header}."
            )
    style.check(all_names)
    table = Table(headers[0], sections, n_labels=len(variables))
    return Report(tables=[table], notes=[*notes, *style.star_notes()])
