"""The numbers of a frame of results, as they are printed."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd

from tlmm.errors import ModelError
from tlmm.report.formats.escaping import Parameter
from tlmm.report.label_record import Note
from tlmm.report.numbers import Number, fixed, interval, number, percent, pvalue
from tlmm.report.tables.frame_labels import about, capitalised
from tlmm.report.tables.style import Style

_CRITERIA = {
    "llf": "Log-likelihood",
    "n_params": "Parameters",
    "aic": "AIC",
    "bic": "BIC",
    "bic_subjects": "BIC (subjects)",
    "delta_aic": Parameter("Delta AIC"),
    "llf_error": "Monte Carlo SE",
    "likelihood": "Likelihood",
}
_HEADINGS = {
    "se": "SE",
    "pvalue": "p",
    "pvalue_adjusted": "Adjusted p",
    **{
        name: name.capitalize()
        for name in ("letters", "root", "correlation", "status", "passed", "finding", "advice")
    },
    "df_num": "Num. df",
    "df_den": "Den. df",
    **_CRITERIA,
}
_DECIMALS = {"F": 2, "chi2": 2, "statistic": 2, "llf": 2, "n_params": 0, "df": 1, "df_den": 1}
_DECIMALS |= dict.fromkeys(["aic", "bic", "bic_subjects", "delta_aic"], 1)
_LONG_TEXT = 20  # characters


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With one name for each column, and with columns of long text among the labels."""
    if frame.empty:
        raise ModelError("The frame is empty, so it makes no table. Give one with some results.")
    table = pd.DataFrame(frame).copy()
    table.attrs = frame.attrs
    if frame.columns.nlevels > 1:
        table.columns = [": ".join(map(str, names)) for names in frame.columns]
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ModelError(f"The frame has several columns named {twice!r}. Rename all but one.")
    texts = table.select_dtypes(exclude=["number", "bool"]).drop(columns="letters", errors="ignore")
    for name in {"estimate", "se", "lower", "upper", "pvalue"}.intersection(texts):
        raise ModelError(f"The column {name!r} holds no numbers. Convert it, or rename it.")
    long = [name for name, text in texts.items() if text.map(str).map(len).max() > _LONG_TEXT]
    return table.set_index(long, append=True) if 0 < len(long) < table.shape[1] else table


def interval_heading(frame: pd.DataFrame, alpha: float | None) -> str:
    frame_alpha = about(frame).get("alpha")
    if frame_alpha is not None and alpha is not None and frame_alpha != alpha:
        raise ModelError(
            f"The frame's intervals were made with alpha={frame_alpha}. "
            f"Give alpha={alpha} to the method that makes the frame."
        )
    known = frame_alpha or alpha
    kind = "PI" if about(frame).get("kind") == "prediction" else "CI"
    return f"{percent(1 - known)} {kind}" if known else kind


def _cell(name: str, value: float, digits: int) -> Number:
    if str(name).startswith("pvalue"):
        return pvalue(value)
    if isinstance(value, Integral) and name != "estimate":
        return Number(value)
    if name == "df_num":
        return fixed(value, 0 if value % 1 == 0 else 1)
    return fixed(value, _DECIMALS[name]) if name in _DECIMALS else number(value, digits)


def shown_columns(
    frame: pd.DataFrame, show: str | None, alpha: float | None, style: Style
) -> list[str]:
    """With "interval" for the two limits. Beside an estimate, its test is given by p alone."""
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
    hidden.update(name for name, column in frame.items() if column.isin([""]).all())
    if "likelihood" in frame and (frame["likelihood"] == "exact").all():
        hidden.add("likelihood")
    names = [name for name in frame.columns if name not in hidden | {"letters"}]
    names += ["interval"] * (has_interval and show != "se")
    # That a mean differs from zero is seldom of interest.
    is_of_means = "means" in about(frame).get("kind", "")
    if "pvalue" in frame and (not is_of_means if style.pvalues is None else style.pvalues):
        names.append("pvalue")
    return names + ["letters"] * ("letters" in frame)


def heading(frame: pd.DataFrame, name: str, alpha: float | None) -> str:
    if name == "interval":
        return interval_heading(frame, alpha)
    if name == "estimate":  # a frame on the response's scale names its columns for what they are
        is_in_titles = about(frame).get("meanings") and frame.index.nlevels > 1
        meaning = about(frame).get("meaning")
        if not is_in_titles and meaning and meaning == frame.columns.name:
            return Note(capitalised(Note(meaning).marked))
        return capitalised(name if is_in_titles else frame.columns.name or name)
    if about(frame).get("kind") == "anova_random" and name == "statistic":
        return "Chi-square"
    return _HEADINGS.get(name, str(name))


def cell(row: Mapping[Any, Any], name: str, digits: int, style: Style) -> str:
    if name == "interval":
        return interval(row["lower"], row["upper"], digits)
    if isinstance(row[name], bool):
        return "yes" if row[name] else "no"
    if not isinstance(row[name], Real):
        return "" if pd.isna(row[name]) else str(row[name])
    value = _cell("df_num" if name == "df" and "llf" in row else name, row[name], digits)
    if style.stars and name in ("estimate", "F", "chi2", "statistic"):
        return style.starred(value, row["pvalue"])
    return value
