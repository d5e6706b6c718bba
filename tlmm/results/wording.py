"""What a summary says of a fit in words."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from tlmm.data.factors import Factor
from tlmm.design.checks import order_dependence
from tlmm.diagnostics.cautions import family_notes
from tlmm.families.named_families import IndependentT, Normal, StudentT
from tlmm.inference import scales
from tlmm.inference.fit import Fit

_CHOSEN_FAMILIES: dict[type, str] = {
    StudentT: "a weight for each subject",
    IndependentT: "a weight for each row",
    Normal: "no weights",
}
SCALE_NOTE = "Scales are in squared units, but are not variances: variances() gives those."
SANDWICH_NOTE = (
    "The sandwich covers the fixed effects only. The standard errors of the other parameters are "
    "still the model's."
)


def title(fit: Fit) -> str:
    kind = "Linear mixed model" if fit.design.terms else "Linear model"
    how = "fitted by" if fit.is_fitted else "at"
    return f"{kind} with {fit.problem.tails.title}, {how} {fit.criterion}"


def _choices(fit: Fit) -> str:
    """What tlmm chose for the model, and why."""
    chosen, parts = fit.chosen, []
    if chosen.family is not None:
        family = _CHOSEN_FAMILIES[type(chosen.family)]
        parts.append(f"{family}, as {chosen.reason}" if chosen.reason else family)
    if chosen.spread:
        parts.append(f"a spread that follows {' and '.join(chosen.spread)}")
    return "; ".join(parts)


def _choices_by_name(fit: Fit) -> str:
    """The options that give the same fit."""
    return ", ".join(
        f"family=tlmm.{type(value).__name__}()" if name == "family" else f"{name}={value!r}"
        for name, value in fit.chosen.as_options().items()
    )


def one_line(fit: Fit) -> str:
    state = ", NOT converged" if fit.is_fitted and not fit.converged else ""
    return f"<tlmm.Results {fit.formula!r}, {fit.family!r}, {fit.criterion}{state}>"


def group_counts(fit: Fit) -> dict[str, int]:
    """The number of levels of each grouping factor."""
    subject = fit.design.hierarchy.subject
    sizes = {term.name: len(term.factor) for term in fit.design.terms if term.factor}
    if subject is not None:
        sizes[subject.name] = len(subject)
    return sizes


def _nests(factors: Sequence[Factor]) -> list[str]:
    """Each run of factors that lie within one another, from the innermost."""
    runs: list[list[Factor]] = []
    for factor in sorted(factors, key=len, reverse=True):
        inner = next((run for run in runs if run[-1].is_within(factor)), None)
        if inner is None:
            runs.append([factor])
        else:
            inner.append(factor)
    return [" within ".join(f"{one.name} ({len(one):,})" for one in run) for run in runs]


def _grouping(fit: Fit) -> str:
    hierarchy = fit.design.hierarchy
    subject = hierarchy.subject
    factors = [f"{name} ({count:,})" for name, count in group_counts(fit).items()]
    of_terms = [term.factor for term in fit.design.terms if term.factor is not None]
    if not fit.problem.nested:
        if hierarchy.crossed:
            return " crossed with ".join(_nests(of_terms))
        return " within ".join(factors) or "none"
    text = " within ".join(factors) or "each row is a subject"
    if hierarchy.crossed and subject is not None:
        inner = _nests([factor for factor in of_terms if factor.name != subject.name])
        text = f"{', '.join(inner)}, crossed within {subject.name} ({len(subject):,})"
    if len(factors) > 1 and fit.problem.tails.weights_subjects and subject is not None:
        text += f"; one weight for each {subject.name}"
    return text


def _errors(fit: Fit) -> str:
    clock = fit.design.clock
    options = fit.design.options
    parts = []
    if clock is not None:
        name = fit.problem.errors.description
        parts += [f"{name} within {clock.blocks.name}", clock.description]
    if options.variance_by is not None:
        parts.append(f"a scale for each {options.variance_by}")
    if options.variance is not None:
        parts.append(f"log scale linear in {options.variance}")
    if options.weights is not None:
        parts.append(f"precision weights from {options.weights}")
    return "; ".join(part for part in parts if part)


def _censoring(fit: Fit) -> str:
    """How many rows lie on each side that a column of flags was given for."""
    censored, directions = fit.design.options.censored, fit.problem.censored
    if censored is None:
        return ""
    parts = []
    for name, side, word in ((censored.below, 1, "below"), (censored.above, -1, "above")):
        if name is not None:
            count = 0 if directions is None else np.count_nonzero(directions == side)
            parts.append(f"{count:,} {word} a limit")
    return ", ".join(parts)


def censoring_notes(fit: Fit) -> list[str]:
    if fit.problem.censored is None:
        return []
    return [f"Of {fit.problem.n_values:,} values, some are censored: {_censoring(fit)}."]


def _observations(fit: Fit) -> str:
    design, text = fit.design, f"{fit.problem.n_values:,}"
    if len(design.responses) > 1:
        text += f" values in {len(design.rows):,} rows"
    if design.n_dropped:
        rows = "row" if design.n_dropped == 1 else "rows"
        text += f" ({design.n_dropped:,} {rows} dropped for missing values)"
    return text


def _likelihood(fit: Fit) -> str:
    text = f"{fit.llf:.3f}"
    if fit.estimate.llf_error:
        text += f" (Monte Carlo error {fit.estimate.llf_error:.2g})"
    elif fit.estimate.accuracy.description:
        text += f" ({fit.estimate.accuracy.description})"
    criteria = f"AIC {fit.aic:.1f}, BIC {fit.bic(fit.problem.n_values):.1f}"
    return f"{text}, {criteria}, {fit.problem.layout.size} parameters"


def facts(fit: Fit) -> list[tuple[str, str]]:
    likelihood = "Restricted log-likelihood" if fit.llf_is_restricted else "Log-likelihood"
    texts = {
        "Formula": fit.formula if isinstance(fit.formula, str) else "; ".join(fit.formula),
        "Chosen by tlmm": _choices(fit),
        "To fix by name": _choices_by_name(fit),
        "Observations": _observations(fit),
        "Censored": _censoring(fit),
        "Groups": _grouping(fit),
        "Errors": _errors(fit),
        likelihood: _likelihood(fit),
    }
    return [(name, text) for name, text in texts.items() if text]


def _boundary_notes(fit: Fit) -> list[str]:
    texts = []
    if any(fit.singular_terms):
        names = ", ".join(term.name for term in compress(fit.design.terms, fit.singular_terms))
        texts.append(
            f"Singular fit: for {names}, a scale is zero or a correlation is 1 or -1. This is a "
            "valid answer."
        )
        if any(term.factor for term in compress(fit.design.terms, fit.singular_terms)):
            texts[-1] += " anova_random() and principal_components() show what the data support."
    errors = fit.problem.errors
    are_correlated = not errors.is_diagonal
    if are_correlated and fit.problem.errors_are_singular(fit.point.errors):
        texts.append(
            "Singular fit: some errors are perfectly correlated. A simpler structure would do as "
            "well."
        )
    if fit.is_fitted and scales.errors_vanish(fit):
        texts.append("An error scale is zero but for rounding: its maximum is on the boundary.")
    is_warned_of = (
        fit.estimate.undetermined is not None and fit.estimate.undetermined.arbitrary.any()
    )
    if (scales.statuses(fit) == "not determined").any() and not is_warned_of:
        texts.append("The data do not determine some parameters, whose values are then arbitrary.")
    return texts


def notes(fit: Fit) -> list[str]:
    design = fit.design
    estimate = fit.estimate
    if fit.df_method == "normal":
        tests = "z tests"
    elif fit.df_method == "kenward-roger":
        tests = "t tests with Kenward-Roger degrees of freedom"
    else:
        tests = "t tests with Satterthwaite's degrees of freedom"
    texts = [f"{fit.standard_errors_note}; {tests}."]
    if estimate.method.is_sandwich:
        texts.append(SANDWICH_NOTE)
    if fit.chosen.is_for_ties:
        texts.append(
            "With so many ties, a t would take the other values for outliers. If the ties are at "
            "a limit of measurement, model them with censored=."
        )
    if design.has_idle_groups:
        texts.append(
            f"The model has no random effects: rows of one {design.options.groups} are "
            "uncorrelated."
        )
    if design.variance is not None:
        texts.append(
            "The error scale is that where the terms of variance= are zero. Each variance[...] is "
            "a slope of its log."
        )
    if fit.problem.fitted_covariates is not None:
        texts.append(
            "The error scale depends on the fitted values, so the likelihood is a "
            "pseudo-likelihood. It and the standard errors take those values as known."
        )
    if not fit.scales_are_variances:
        texts.append(SCALE_NOTE)
    if fit.is_fitted:
        texts += estimate.notes
    texts += family_notes(fit) + order_dependence.notes(design) + _boundary_notes(fit)
    stack = design.blueprint.fixed
    if stack.kept is not None:
        aliased = [name for name in stack.all_names if name not in stack.names]
        texts.append(f"Dropped as aliased: {', '.join(aliased)}.")
    n_maxima = len(estimate.run.modes)
    if n_maxima > 1:
        texts.append(
            f"The likelihood has at least {n_maxima} maxima, and this is the highest found."
        )
    if design.blueprint.smooths:
        texts.append(
            "A smooth's test is approximate, and is of its whole curve. Its covariate's fixed "
            "effect is only the straight-line part."
        )
    if any(smooth.by for smooth in design.blueprint.smooths):
        texts.append(
            "The coefficients of a smooth's by= factor compare only those straight lines. To "
            "compare the levels, use anova() or pairwise()."
        )
    return texts
