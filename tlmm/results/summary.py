"""The words and tables of a summary."""

from collections.abc import Sequence

import numpy as np

from tlmm.errors import check_count
from tlmm.inference.estimate import ExactEstimate, MonteCarloEstimate
from tlmm.report.document import Report, Section, Table
from tlmm.report.numbers import fixed, number, pvalue
from tlmm.results.checks import Checks


def criterion(fit: Checks) -> str:
    if not fit.algorithm:
        return "stated values"
    if fit.model.prior is not None:
        return "posterior mode"
    return ("REML" if fit._problem.tails.is_normal else "Cox-Reid REML") if fit.reml else "ML"


def has_variances(fit: Checks) -> bool:
    """Whether the scales are variances."""
    return fit._problem.tails.is_student and not fit._values.shape.any()


def _title(fit: Checks) -> str:
    tails = fit._problem.tails
    if tails.by_row:
        law = "a t on every row"
    elif tails.is_student:
        law = "normal effects and errors" if tails.is_normal else "the multivariate t"
    else:
        law = f"the family {fit.model.family.name}"
    kind = "Linear mixed model" if fit._design.terms else "Linear model"
    return f"{kind} with {law}, {'fitted by' if fit.algorithm else 'at'} {criterion(fit)}"


def _grouping(fit: Checks) -> str:
    design, subject = fit._design, fit._design.hierarchy.subject
    sizes = {term.name: len(term.factor) for term in design.terms if term.factor}
    sizes |= {} if subject is None else {subject.name: len(subject)}
    named = [f"{name} ({count:,})" for name, count in sizes.items()]
    if not fit._problem.nested:
        return (" crossed with " if design.hierarchy.crossed else " within ").join(named) or "none"
    if (
        len(named) > 1
        and not fit._problem.tails.is_normal
        and not fit._problem.tails.by_row
        and subject is not None
    ):
        return f"{' within '.join(named)}; one weight for each {subject.name}"
    return " within ".join(named) or "each row is a subject"


def _errors(fit: Checks) -> str:
    design, options, parts = fit._design, fit._design.options, []
    if design.clock is not None:
        structure = options.correlation
        name = type(structure).__name__ + (f"({structure.p})" if hasattr(structure, "p") else "")  # type: ignore[union-attr]
        parts += [f"{name} within {design.clock.blocks.name}", design.clock.description]
    if options.variance_by is not None:
        parts.append(f"a scale for each {options.variance_by}")
    if options.weights is not None:
        parts.append(f"precision weights from {options.weights}")
    return "; ".join(filter(None, parts))


def _facts(fit: Checks) -> list[tuple[str, str]]:
    formula, llf = fit.model.formula, fit._estimate.llf
    dropped = f"{fit.n_dropped:,} row{'s' * (fit.n_dropped != 1)} dropped for missing values"
    rows = f" values in {len(fit._design.rows):,} rows" if len(fit._design.responses) > 1 else ""
    likelihood = "cannot be estimated well"
    if not np.isnan(llf):
        error = f" (Monte Carlo error {fit.llf_error:.2g})" if fit.llf_error else ""
        likelihood = (
            f"{llf:.3f}{error}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}, {fit.n_params} parameters"
        )
    facts = [
        ("Formula", formula if isinstance(formula, str) else "; ".join(formula)),
        ("Observations", f"{fit.nobs:,}{rows}" + (f" ({dropped})" if fit.n_dropped else "")),
        ("Groups", _grouping(fit)),
        ("Errors", _errors(fit)),
        ("Restricted log-likelihood" if fit.reml else "Log-likelihood", likelihood),
    ]
    return [(name, value) for name, value in facts if value]


def _fixed_table(fit: Checks, alpha: float, digits: int) -> Table:
    with_df, level = fit._df_method != "normal", f"{100 * (1 - alpha):g}%"
    header = [
        "Fixed effects",
        "Estimate",
        "SE",
        *(["df", "t"] if with_df else ["z"]),
        "p",
        f"{level} lower",
        "upper",
    ]
    rows: list[list[str]] = [
        [
            *(
                name,
                number(row["estimate"], digits),
                number(row["se"], digits),
                *[fixed(row["df"], 1)] * with_df,
            ),
            *(
                fixed(row["statistic"], 2),
                pvalue(row["pvalue"]),
                number(row["lower"], digits),
                number(row["upper"], digits),
            ),
        ]
        for name, row in fit.tidy(alpha).iterrows()
    ]
    return Table(header, [Section("", rows)])


def is_scale(fit: Checks) -> list[bool]:
    return [
        kind.kind not in ("serial", "shape")
        for kind, shown in zip(fit._kinds, fit._shown, strict=True)
        if shown
    ]


def _component_tables(fit: Checks, digits: int) -> list[Table]:
    table, scales, others = fit.variance_components(), [], []
    paired = bool(table["correlation"].notna().any())
    for (name, row), scale in zip(table.iterrows(), is_scale(fit), strict=True):
        cells = [name, number(row["estimate"], digits), row["status"] or number(row["se"], digits)]
        if scale:
            scales.append(
                [*cells, number(row["root"], digits), *[fixed(row["correlation"], 3)] * paired]
            )
        else:
            others.append(cells)
    title, root = ("Variances", "SD") if has_variances(fit) else ("Scales", "Root")
    tables = [
        Table([title, "Estimate", "SE", root, *["Correlation"] * paired], [Section("", scales)])
    ]
    return tables + [Table(["Other parameters", "Estimate", "SE"], [Section("", others)])] * bool(
        others
    )


def scale_note(fits: Sequence[Checks]) -> str:
    note, tails = (
        "Scales are in squared units, but are not variances",
        [fit._problem.tails for fit in fits],
    )
    if not all(own.is_student for own in tails):
        return f"{note}."
    note += ": the variance is nu / (nu - 2) times the scale"
    note += (
        ", or infinite for a nu of 2 or less."
        if any((fit._values.shape >= 0.5).any() for fit in fits)
        else "."
    )
    if any(fit._problem.tails.by_row and fit._design.terms for fit in fits):
        note += " With a t on every row, random effects go by nu_random, which is infinite unless it is shown."
    return note


def _notes(fit: Checks) -> list[str]:
    estimate, tails, stack = fit._estimate, fit._problem.tails, fit._design.blueprint.fixed
    if isinstance(estimate, ExactEstimate):
        source = (
            "the sandwich, by subject"
            if estimate.cov_type == "sandwich"
            else f"the {estimate.cov_type} information"
        )
    else:
        source = "the observed information, by Louis's method"
    tests = (
        "z tests"
        if fit._df_method == "normal"
        else "t tests with Satterthwaite's degrees of freedom"
    )
    notes = [f"Standard errors from {source}; {tests}."]
    if fit._design.has_idle_groups:
        notes.append(
            f"The model has no random effects: rows of one {fit._design.options.groups} are uncorrelated."
        )
    if not has_variances(fit):
        notes.append(scale_note([fit]))
    if isinstance(estimate, MonteCarloEstimate) and fit.algorithm:
        notes.append(
            f"The Monte Carlo error of the estimates is at most {estimate.found.relative_error:.2g} standard errors."
        )
    if tails.is_student and (tails.free & (estimate.point.shape == 0)).any() and fit.algorithm:
        notes.append("An infinite nu means that the normal distribution fits best there.")
    if any(fit._singular_terms):
        names = ", ".join(
            term.name
            for term, flat in zip(fit._design.terms, fit._singular_terms, strict=True)
            if flat
        )
        notes.append(
            f"Singular fit: for {names}, a scale is zero or a correlation is 1 or -1. This is a valid answer."
        )
    if fit._problem.errors_are_singular(estimate.point.errors):
        notes.append(
            "Singular fit: some errors are perfectly correlated. A simpler structure would do as well."
        )
    if fit.algorithm and fit._errors_vanish():
        notes.append("An error scale is zero but for rounding: its maximum is on the boundary.")
    if (fit._statuses() == "not determined").any():
        notes.append("The data do not determine some parameters, whose values are then arbitrary.")
    if stack.kept is not None:
        notes.append(
            f"Dropped as aliased: {', '.join(name for name in stack.all_names if name not in stack.names)}."
        )
    if len(estimate.run.modes) > 1:
        notes.append(
            f"The likelihood has at least {len(estimate.run.modes)} maxima, and this is the highest found."
        )
    return notes


def warnings_of(fit: Checks) -> list[str]:
    trouble = fit._estimate.run.trouble
    failed = (
        [f"WARNING: the fit did not converge: {trouble}. Do not trust these estimates."]
        if trouble
        else []
    )
    return failed + ([f"WARNING: {note}"] if (note := fit._nu_bound_note()) else [])


def summary(fit: Checks, alpha: float, digits: int) -> Report:
    check_count("digits", digits, least=0)
    try:
        tables = [_fixed_table(fit, alpha, digits)] * bool(
            fit._design.fixed_names
        ) + _component_tables(fit, digits)
        notes = _notes(fit)
    except np.linalg.LinAlgError:
        if fit.converged:
            raise
        tables, notes = (
            [],
            ["The information matrix is singular here, so there are no standard errors to show."],
        )
    return Report(_title(fit), warnings_of(fit), _facts(fit), tables, notes)
