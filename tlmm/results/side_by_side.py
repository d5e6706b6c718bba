"""Sets several fits side by side, for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from tlmm.errors import ModelError, check_alpha, check_choice, check_count, suggestion
from tlmm.report.document import Report, Section, Table
from tlmm.report.numbers import Number, fixed, number
from tlmm.results import Results
from tlmm.results.comparison import named_fits
from tlmm.results.summary import criterion, has_variances, is_scale, scale_note, warnings_of

Cells = dict[str, tuple[str, str]]  # an estimate and what goes beneath it, by the parameter's name


def _cells(fit: Results, show: str, alpha: float, digits: int) -> tuple[Cells, Cells, Cells]:
    """For the fixed effects, the scales and the other parameters."""
    limits = fit.conf_int(alpha, parameters="all") if show == "interval" else None

    def cell(name: str, estimate: float, se: float, status: str = "") -> tuple[str, str]:
        if status:
            return number(estimate, digits), f"({status})"
        if limits is None:
            return number(estimate, digits), Number(f"({number(se, digits)})")
        return number(estimate, digits), Number(
            f"[{', '.join(number(limit, digits) for limit in limits.loc[name])}]"
        )

    scales: Cells = {}
    others: Cells = {}
    for (name, row), scale in zip(fit.variance_components().iterrows(), is_scale(fit), strict=True):
        (scales if scale else others)[name] = cell(name, row["estimate"], row["se"], row["status"])
    return {name: cell(name, fit.params[name], se) for name, se in fit.bse.items()}, scales, others


def _criteria(fit: Results) -> dict[str, str]:
    known = fit._estimate.llf == fit._estimate.llf
    return {
        "Log-likelihood": fixed(fit.llf, 2) if known else "",
        "AIC": fixed(fit.aic, 1) if known else "",
        "BIC": fixed(fit.bic, 1) if known else "",
        "Observations": Number(fit.nobs),
        "Groups": Number(fit.n_groups),
        "Criterion": criterion(fit),
    }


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
        What goes beneath each estimate: its standard error, or its Wald interval at level 1 - `alpha`.
    rename : dict, optional
        New names for rows.
    digits : int
        Decimals. Small values get more, so that they keep this many significant digits.

    Examples
    --------
    >>> data, formula = tlmm.datasets.load("orthodont"), "distance ~ age + (1 | Subject)"
    >>> fits = {"Normal": tlmm.fit(formula, data, family=tlmm.Normal()), "t": tlmm.fit(formula, data)}
    >>> latex = tlmm.table(fits, rename={"age": "Age (years)"}).as_latex()
    """
    check_choice("show", show, ("se", "interval"))
    check_count("digits", digits, least=0)
    check_alpha(alpha)
    named, rename, sections, known = named_fits(fits), dict(rename or {}), [], []
    heavy = [fit for fit in named.values() if not has_variances(fit)]
    titles = ("Fixed effects", "Scales" if heavy else "Variances", "Other parameters")
    columns = [_cells(fit, show, alpha, digits) for fit in named.values()]
    for title, parts in zip(titles, zip(*columns, strict=True), strict=True):
        rows = []
        for name in dict.fromkeys(name for part in parts for name in part):
            upper, lower = zip(*(part.get(name, ("", "")) for part in parts), strict=True)
            rows += [[str(rename.get(name, name)), *upper], ["", *lower]]
            known.append(name)
        sections.append(Section(title, rows))
    criteria = [_criteria(fit) for fit in named.values()]
    sections.append(
        Section(
            "",
            [
                [str(rename.get(name, name)), *(own[name] for own in criteria)]
                for name in criteria[0]
            ],
        )
    )
    for name in rename:
        if name not in (choices := [*known, *criteria[0]]):
            raise ModelError(
                f"The table has no row {name!r} to rename. {suggestion(name, choices)}"
            )
    notes = [
        "Standard errors in parentheses."
        if show == "se"
        else f"{100 * (1 - alpha):g}% Wald intervals in brackets."
    ]
    if heavy:
        notes.append(
            scale_note(heavy) + " For a normal fit they are the same." * (len(heavy) < len(named))
        )
    warnings = [f"{name}: {warning}" for name, fit in named.items() for warning in warnings_of(fit)]
    return Report(warnings=warnings, tables=[Table(["", *map(str, named)], sections)], notes=notes)
