"""Tables for a paper: fits side by side, or the frames of their results."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import pandas as pd

from tlmm.errors import ModelError, check_alpha, check_choice, check_count
from tlmm.inference import intervals, wald
from tlmm.inference.compare import named_fits
from tlmm.inference.fit import Fit
from tlmm.inference.labels import of_components, of_groups, of_terms
from tlmm.inference.nesting import check_comparable
from tlmm.report.document import Report
from tlmm.report.label_record import Label, of_variables
from tlmm.report.labeller import Labeller
from tlmm.report.records import Column, Entry
from tlmm.report.tables import frames_layout
from tlmm.report.tables.fits_layout import Notes, lay_out
from tlmm.report.tables.style import Style
from tlmm.results import wording
from tlmm.results.results import Results
from tlmm.results.summary import component_records, criteria_record

Tabled: TypeAlias = Results | pd.DataFrame | pd.Series


def _column(heading: str, fit: Fit, alpha: float | None, with_tests: bool) -> Column:
    """With Wald intervals, unless `alpha` is None."""
    of_fixed = {}
    interval_of = {}
    if alpha is not None:
        limits = intervals.conf_int(fit, alpha, "wald", "all")
        # By position, as a covariate may share its name with another parameter.
        intervals_in_order = [(lower, upper) for _, lower, upper in limits.itertuples()]
        labelled = list(zip(fit.names[fit.free], intervals_in_order, strict=True))
        of_fixed = dict(labelled[: fit.n_fixed])
        interval_of = dict(labelled[fit.n_fixed :])
    pvalues = wald.tidy(fit, 0.05)["pvalue"].to_dict() if with_tests else {}
    labels = of_terms(fit.design)
    entries = {
        labels.get(name, of_variables(name)): Entry(
            estimate, se, of_fixed.get(name), status="", pvalue=pvalues.get(name)
        )
        for name, estimate, se in zip(fit.design.fixed_names, fit.params, fit.bse, strict=True)
    }
    scales: dict[Label, Entry] = {}
    others: dict[Label, Entry] = {}
    labels = of_components(fit)
    for component in component_records(fit):
        section = scales if component.is_scale else others
        section[labels[component.name]] = Entry(
            component.estimate, component.se, interval_of.get(component.name), component.status
        )
    factors = of_groups(fit.design)
    return Column(
        heading=heading,
        fixed_effects=entries,
        scales=scales,
        other_parameters=others,
        group_counts={factors[name]: count for name, count in wording.group_counts(fit).items()},
        criteria=criteria_record(fit),
        scales_are_variances=fit.scales_are_variances,
        warnings=fit.warnings,
    )


def _scale_notes(fits: Sequence[Fit]) -> list[str]:
    heavy_tailed = [fit for fit in fits if not fit.scales_are_variances]
    if not heavy_tailed:
        return []
    note = wording.SCALE_NOTE
    if len(heavy_tailed) < len(fits):
        note += " For a normal fit they are the same."
    return [note]


def _incomparable(named: Mapping[str, Results]) -> list[str]:
    """For each fit whose likelihood `compare` would refuse beside the first's, the reason."""
    (first_name, first), *others = named.items()
    notes = []
    for name, other in others:
        try:
            check_comparable(first, other)
        except ModelError as error:
            reason, _, _ = str(error).rpartition(". ")  # its last sentence is advice
            notes.append(
                f"Do not compare the likelihood, AIC or BIC of {first_name} and {name}. {reason}."
            )
        else:
            if set(first._fit.chosen.spread) != set(other._fit.chosen.spread):
                notes.append(
                    f"{first_name} and {name} differ in the terms of the error scale that tlmm "
                    "chose. compare() gives both the same."
                )
    return notes


def _notes(named: Mapping[str, Results]) -> Notes:
    fits = {name: results._fit for name, results in named.items()}
    general = []
    robust = [name for name, fit in fits.items() if fit.estimate.method.is_sandwich]
    if robust:
        general.append(f"{', '.join(robust)}: {wording.SANDWICH_NOTE}")
    for name, fit in fits.items():
        general += [f"{name}: {note}" for note in wording.censoring_notes(fit)]
    likelihoods = []
    bounds = [name for name, fit in fits.items() if fit.estimate.accuracy.is_bound]
    if bounds:
        likelihoods.append(
            f"The log-likelihood is a variational lower bound for {', '.join(bounds)}."
        )
    pseudo = [name for name, fit in fits.items() if fit.problem.fitted_covariates is not None]
    if pseudo:
        likelihoods.append(f"The log-likelihood is a pseudo-likelihood for {', '.join(pseudo)}.")
    return Notes(_scale_notes(list(fits.values())), likelihoods + _incomparable(named), general)


def _of_fits(fits: Any, alpha: float | None, style: Style) -> Report:
    named = named_fits(fits)
    with_tests = bool(style.stars or style.pvalues)
    columns = [_column(str(name), fit._fit, alpha, with_tests) for name, fit in named.items()]
    return lay_out(columns, alpha, _notes({str(name): fit for name, fit in named.items()}), style)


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
        A fit's Wald intervals have level 1 - `alpha`, by default 95%. A frame keeps its own.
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
    elif show == "interval":
        report = _of_fits(fits, alpha or 0.05, style)
    else:
        report = _of_fits(fits, None, style)
    return replace(report, caption=caption, label=label)
