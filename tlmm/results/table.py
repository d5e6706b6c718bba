"""Tables for a paper: fits side by side, or the frames of their results."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import pandas as pd

from tlmm.errors import ModelError, check_alpha, check_choice, check_count
from tlmm.report.document import Report
from tlmm.report.labeller import Labeller
from tlmm.report.tables import frames_layout
from tlmm.report.tables.style import Style
from tlmm.results import fits_table
from tlmm.results.results import Results

Tabled: TypeAlias = Results | pd.DataFrame | pd.Series


def _named_frames(given: Any) -> dict[str, pd.DataFrame]:
    """Empty, unless frames were given."""
    if isinstance(given, pd.DataFrame | pd.Series):
        given = [given]
    if isinstance(given, list | tuple):
        given = {f"Model {k}" if len(given) > 1 else "": item for k, item in enumerate(given, 1)}
    if isinstance(given, Mapping) and all(
        isinstance(item, pd.DataFrame | pd.Series) for item in given.values()
    ):
        return {
            str(name): item.to_frame(item.name or "estimate") if item.ndim == 1 else item
            for name, item in given.items()
        }
    return {}


def _star_levels(stars: bool | Sequence[float]) -> tuple[float, ...]:
    if isinstance(stars, bool):
        return (0.05, 0.01, 0.001) if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise ModelError(f"stars must be True, or p-values such as [0.05, 0.01], not {stars!r}.")
    return tuple(sorted(set(levels), reverse=True))


def _as_names(names: Any) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def _check_label(label: str, caption: str) -> None:
    if label and not caption:
        raise ModelError("A label refers to the number of a caption. Give caption= too.")
    if not re.fullmatch(r"[A-Za-z0-9:._/-]*", label):
        raise ModelError(f"The label {label!r} may hold only letters, digits and : . _ / -")


def table(
    fits: Tabled | Mapping[Any, Tabled] | Sequence[Tabled],
    show: Literal["se", "interval"] | None = None,
    rename: Mapping[Any, str] | None = None,
    digits: int | None = None,
    alpha: float | None = None,
    *,
    stars: bool | Sequence[float] = False,
    pvalues: bool | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Literal["formula", "plain"] = "formula",
    caption: str | None = None,
    label: str | None = None,
) -> Report:
    """A table for a paper, with `save`, `to_frame`, `as_latex` and the like.

    Parameters
    ----------
    fits : Results, DataFrame, or a dict or list of them
        Fits, which stand side by side beneath their keys. Or any frame or series that a fit or
        `compare` returns. A dict of estimates or F tests that share their rows stands side by
        side, and other frames are stacked.
    show : {"se", "interval"}, optional
        What goes with each estimate. By default a fit's standard errors, and both for a frame.
    rename : dict, optional
        New names for rows, or for variables and levels wherever they stand. The key
        `("arm", 1)` renames a level of one variable only.
    digits : int, optional
        Decimals. Small values get more, so that they keep this many significant digits. By default
        up to three: enough for four digits of an estimate, and two of its standard error.
    alpha : float, optional
        Shows a fit's Wald intervals at the level 1 - `alpha`, by default 95%. A frame keeps its
        own.
    stars : bool or list of float
        Marks p-values below 0.05, 0.01 and 0.001, or below the levels given. Of a fit's
        parameters only the fixed effects are tested.
    pvalues : bool, optional
        Whether to print p-values. By default only for frames, other than those of means.
    keep, drop : str or list of str, optional
        Rows, or the terms, variables and levels that they hold, or sections such as
        "Fixed effects", by their names before `rename`. The likelihood and the counts stay
        unless they are dropped.
    labels : {"formula", "plain"}
        "plain" writes `arm[T.Placebo]` as "Arm: Placebo".
    caption, label : str, optional
        The caption, and the key for LaTeX's references to it.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> formula = "distance ~ age + (1 | Subject)"
    >>> fits = {"Normal": tlmm.fit(formula, data, tlmm.Normal()), "t": tlmm.fit(formula, data)}
    >>> latex = tlmm.table(fits, rename={"age": "Age (years)"}, stars=True).as_latex()
    """
    if isinstance(show, Results | pd.DataFrame):
        raise ModelError("Give the fits in one list or dict, as in tlmm.table([a, b]).")
    if show is not None:
        check_choice("show", show, ("se", "interval"))
    if alpha is not None:
        check_alpha(alpha)
        if show == "se":
            raise ModelError("alpha sets the intervals, which show='se' hides. Leave one out.")
    if pvalues not in (None, True, False):
        raise ModelError(f"pvalues must be True or False, not {pvalues!r}.")
    check_choice("labels", labels, ("formula", "plain"))
    if digits is not None:
        check_count("digits", digits, least=0)
    caption = str(caption or "")
    label = str(label or "")
    _check_label(label, caption)
    style = Style(
        labeller=Labeller(dict(rename or {}), plain=labels == "plain"),
        digits=digits,
        stars=_star_levels(stars),
        pvalues=pvalues,
        keep=None if keep is None else _as_names(keep),
        drop=[] if drop is None else _as_names(drop),
    )
    named_frames = _named_frames(fits)
    if named_frames:
        report = frames_layout.lay_out(named_frames, show, alpha, style, isinstance(fits, Mapping))
    elif show == "interval" or alpha is not None:
        report = fits_table.lay_out(fits, alpha or 0.05, style)
    else:
        report = fits_table.lay_out(fits, None, style)
    return replace(report, caption=caption, label=label)
