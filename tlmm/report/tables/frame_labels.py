"""The labels of a frame's rows, and the order in which they are printed."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tlmm.report.label_record import Label, from_lists, read_term
from tlmm.report.labeller import Labeller
from tlmm.report.ordering import reading_order

_OPERATOR = re.compile(r"( [-/] )")


def about(frame: pd.DataFrame) -> Mapping[str, Any]:
    return frame.attrs.get("tlmm", {})


def term_label(frame: pd.DataFrame, name: str) -> Label:
    """A frame carries the records of those labels that cannot be read from their text."""
    lists = about(frame).get("labels", {}).get(name)
    return read_term(name) if lists is None else from_lists(lists)


def capitalised(name: object) -> str:
    text = str(name)
    return text[:1].upper() + text[1:]


def _role(frame: pd.DataFrame, variable: str | None) -> str:
    """Whether a part of the index holds "terms", "contrasts" or "levels"."""
    record = about(frame)
    if "llf" in frame and record.get("kind") != "anova_random":
        return "levels"
    if variable is None or (
        variable == "slope" and record.get("kind") in (None, "marginal_slopes")
    ):
        return "terms"
    is_of_means = record.get("kind", "").startswith("marginal")
    is_contrast = variable in record.get("sides", ["contrast"]) and not is_of_means
    return "contrasts" if is_contrast else "levels"


def _index_heading(frame: pd.DataFrame, variable: str | None, labeller: Labeller) -> str:
    heading = labeller.variable(variable) if variable else ""
    if heading == variable and _role(frame, variable) != "levels":
        return capitalised(heading).rstrip("_")
    return heading


def _sides(known: Mapping[str, Any], contrast: str) -> tuple[str, list[list[list[str]]]]:
    """A contrast's operator, and the pairs (variable, level) on each of its sides."""
    operators = list(_OPERATOR.finditer(contrast))
    for operator in operators:
        sides = contrast[: operator.start()], contrast[operator.end() :]
        if all(side in known for side in sides):
            return operator[1], [known[side] for side in sides]
    operator_text = operators[0][1] if operators else " - "
    texts = contrast.split(operator_text)
    return operator_text, [[["", level] for level in side.split(", ")] for side in texts]


def _contrast(known: Mapping[str, Any], text: str, labeller: Labeller) -> tuple[str, set[str]]:
    operator, sides = _sides(known, text)
    names = {text}
    labels = []
    for side in sides:
        side_text = ", ".join(level for _, level in side)
        names |= {side_text, *(level for _, level in side)}
        by_level = ", ".join(labeller.level(*pair) for pair in side)
        is_renamed_whole = len(side) > 1 and labeller.whole(side_text) != side_text
        labels.append(labeller.whole(side_text) if is_renamed_whole else by_level)
    whole = labeller.level("contrast", text)
    return (operator.join(labels) if whole == text else whole), names


def _label(
    frame: pd.DataFrame, variable: str | None, value: str, labeller: Labeller
) -> tuple[str, set[str]]:
    """An entry of the index as it is printed, and the names by which it is kept or dropped."""
    role = _role(frame, variable)
    if role == "terms":
        label = term_label(frame, value)
        return labeller.term(label, with_response=False), label.names
    if role == "contrasts":
        return _contrast(about(frame).get("sides", {}).get(variable, {}), value, labeller)
    return labeller.level(str(variable), value), {value}


def in_reading_order(frame: pd.DataFrame) -> pd.DataFrame:
    """With "Week 2" before "Week 12", as in the figures, unless someone has sorted the rows."""
    record = about(frame)
    is_by_level = record.get("kind", "").startswith(("marginal", "pairwise", "contrasts"))
    if record.get("sorted") or not is_by_level:
        return frame
    names = frame.index.names
    codes, ranks = [], []
    for position, name in enumerate(names):
        level_codes, levels = pd.factorize(
            frame.index.get_level_values(position), use_na_sentinel=False
        )
        codes.append(level_codes)
        is_level = name is not None and _role(frame, str(name)) == "levels"
        ranks.append(
            np.argsort(reading_order(levels.tolist()))[level_codes]
            if is_level and len(level_codes)
            else level_codes
        )
    is_as_made = (np.lexsort(codes[::-1]) == np.arange(len(frame))).all()
    return frame.iloc[np.lexsort(ranks[::-1])] if is_as_made else frame


class Row(NamedTuple):
    """A row as it is printed, with the names by which it is kept or dropped."""

    response: str | None  # given only in a model with several
    labels: tuple[str, ...]
    names: set[str]


def _variables(frame: pd.DataFrame) -> list[str | None]:
    return [None if name is None else str(name) for name in frame.index.names]


def _response_level(frame: pd.DataFrame) -> int | None:
    """The part of the index that names the response, unless it is the only part."""
    name, variables = about(frame).get("response"), _variables(frame)
    return variables.index(name) if name and name in variables and len(variables) > 1 else None


def index_headings(frame: pd.DataFrame, labeller: Labeller) -> list[str]:
    headings = [_index_heading(frame, name, labeller) for name in _variables(frame)]
    return [text for k, text in enumerate(headings) if k != _response_level(frame)]


def rows_of(frame: pd.DataFrame, labeller: Labeller) -> list[Row]:
    variables, of_response = _variables(frame), _response_level(frame)
    keys = [frame.index.get_level_values(k).astype(str) for k in range(len(variables))]
    rows = []
    for key in zip(*keys, strict=True):
        response, labels, names = None, [], set[str]()
        for k, (variable, value) in enumerate(zip(variables, map(str, key), strict=True)):
            label, own = _label(frame, variable, value, labeller)
            names |= own
            if k == of_response:
                response = value
                continue
            labels.append(label)
            if _role(frame, variable) == "terms":
                response = term_label(frame, value).response or response
        rows.append(Row(response, tuple(labels), names))
    return rows


def has_terms(frame: pd.DataFrame) -> bool:
    """Whether its rows may differ in their units."""
    is_polynomial = "linear" in frame.index.get_level_values(-1)
    return is_polynomial or any(_role(frame, name) == "terms" for name in _variables(frame))
