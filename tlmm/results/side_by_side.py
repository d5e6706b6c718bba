"""Sets several fits side by side, for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from tlmm.errors import ModelError, check_alpha, check_choice, check_count
from tlmm.report.document import Report
from tlmm.report.records import Column, Entry
from tlmm.report.side_by_side import lay_out
from tlmm.results import fixed, intervals, wording
from tlmm.results.comparison import named_fits
from tlmm.results.fit import Fit
from tlmm.results.results import Results
from tlmm.results.summary import component_records, criteria_record


def _column(heading: str, fit: Fit, alpha: float | None) -> Column:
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
    fixed_effects = {
        name: Entry(estimate, se, of_fixed.get(name), status="")
        for name, estimate, se in zip(
            fit.design.fixed_names, fixed.params(fit), fixed.bse(fit), strict=True
        )
    }
    scales: dict[str, Entry] = {}
    others: dict[str, Entry] = {}
    for own in component_records(fit):
        section = scales if own.is_scale else others
        section[own.name] = Entry(own.estimate, own.se, interval_of.get(own.name), own.status)
    return Column(
        heading=heading,
        fixed_effects=fixed_effects,
        scales=scales,
        other_parameters=others,
        group_counts=wording.group_counts(fit),
        criteria=criteria_record(fit),
        scales_are_variances=fit.scales_are_variances,
        warnings=wording.warnings(fit),
    )


def _notes(fits: Sequence[Fit]) -> list[str]:
    heavy_tailed = [fit for fit in fits if not fit.scales_are_variances]
    if not heavy_tailed:
        return []
    note = wording.scale_note(heavy_tailed)
    if len(heavy_tailed) < len(fits):
        note += " For a normal fit they are the same."
    return [note]


def table(
    fits: Mapping[Any, Results] | Sequence[Results],
    show: str = "se",
    rename: Mapping[str, str] | None = None,
    digits: int = 3,
    alpha: float = 0.05,
) -> Report:
    """Fits side by side, with `as_text`, `as_html`, `as_latex` and `as_markdown`.

    Parameters
    ----------
    fits : dict or list
        The keys head the columns.
    show : {"se", "interval"}
        What goes beneath each estimate: its standard error, or its Wald interval at level
        1 - `alpha`.
    rename : dict, optional
        New names for rows.
    digits : int
        Decimals. Small values get more, so that they keep this many significant digits.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> formula = "distance ~ age + (1 | Subject)"
    >>> fits = {"Normal": tlmm.fit(formula, data, tlmm.Normal()), "t": tlmm.fit(formula, data)}
    >>> latex = tlmm.table(fits, rename={"age": "Age (years)"}).as_latex()
    """
    if isinstance(show, Results):
        raise ModelError("Give the fits in one list or dict, as in tlmm.table([a, b]).")
    check_choice("show", show, ("se", "interval"))
    check_count("digits", digits, least=0)
    check_alpha(alpha)
    named = {name: results._fit for name, results in named_fits(fits).items()}
    interval_alpha = alpha if show == "interval" else None
    columns = [_column(str(name), fit, interval_alpha) for name, fit in named.items()]
    notes = _notes(list(named.values()))
    robust = [str(name) for name, fit in named.items() if fit.estimate.is_sandwich]
    if robust:
        notes.append(f"{', '.join(robust)}: {wording.SANDWICH_NOTE}")
    bounds = [str(name) for name, fit in named.items() if fit.estimate.accuracy.is_bound]
    if bounds:
        notes.append(f"The log-likelihood is a variational lower bound for {', '.join(bounds)}.")
    return lay_out(columns, interval_alpha, notes, dict(rename or {}), digits)
