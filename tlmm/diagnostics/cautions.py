"""What a fit warns of: the reasons to doubt it, whether or not it converged."""

import numpy as np

from tlmm.design.checks import heaps, order_dependence
from tlmm.design.checks.degenerate import saturating_terms
from tlmm.design.design import Design
from tlmm.design.family_choice import unsuited_subjects
from tlmm.diagnostics import arbitrary, wild_rows
from tlmm.diagnostics.typical_values import largest_gap
from tlmm.errors import listing
from tlmm.inference.fit import Fit
from tlmm.linalg.arrays import Array

WEIGHT_ROWS = "update(family=tlmm.IndependentT())"
_MANY = 0.1  # fixed effects for each value
_MOST_NAMED = 3


def has_wild_rows(fit: Fit) -> bool:
    return fit.converged and wild_rows.are_clear(fit.estimate)


def family_notes(fit: Fit) -> list[str]:
    if fit.problem.tails.weights_subjects and has_wild_rows(fit):
        return [
            "The outliers are single rows, and not whole subjects, so a weight for each row would "
            f"be more precise: {WEIGHT_ROWS}."
        ]
    return []


def _unsuited(fit: Fit) -> list[str]:
    """Even an estimate within the guard's bound is then hardly more robust than the normal's."""
    problem = fit.problem
    if not problem.tails.weights_subjects or len(problem.X) < problem.n_subjects:
        return []
    reason = unsuited_subjects(problem.n_subjects, problem.n_values, len(problem.X))
    if reason is None or any("IndependentT" in text for text in fit.estimate.cautions):
        return []
    return [
        f"A weight for each subject does not suit a design with {reason}. Use "
        "family=tlmm.IndependentT(), which weights each row."
    ]


def has_many_effects(fit: Fit) -> bool:
    """Whether the fixed effects take so many degrees of freedom that ML is much too confident."""
    return fit.n_fixed - fit.problem.errors.n_responses >= _MANY * fit.problem.n_values


def _many_effects_by_ml(fit: Fit) -> list[str]:
    problem, is_ml_by_name = fit.problem, fit.named_reml != "auto" and not fit.reml
    if not is_ml_by_name or problem.tails.is_normal or not has_many_effects(fit):
        return []
    return [
        f"With {fit.n_fixed} fixed effects in {problem.n_values} values, ML's intervals are too "
        "short. Leave out reml=False."
    ]


def _ties(fit: Fit) -> list[str]:
    heap = None if fit.problem.tails.is_normal else heaps.find(fit.design)
    if heap is None:
        return []
    return [
        f"{heap}. With so many ties, heavy tails take the other values for outliers, and effects "
        "come out too small and too precise. Use family=tlmm.Normal(), or censored= if the ties "
        "are at a limit of measurement."
    ]


def _of_family_and_criterion(fit: Fit) -> list[str]:
    return _ties(fit) + _unsuited(fit) + _many_effects_by_ml(fit) if fit.is_fitted else []


def not_a_mean(fit: Fit) -> list[str]:
    """An intercept is judged only if it stands alone, or if the family claims the mean."""
    is_slope = np.array([not name.endswith("Intercept") for name in fit.design.fixed_names], bool)
    gap = largest_gap(fit.estimate, is_slope | (fit.problem.tails.is_skewed or not is_slope.any()))
    if gap is None:
        return []
    cause = "The residuals are skewed, so the coefficients compare typical values, and not means"
    if fit.problem.tails.is_skewed:
        cause = "The skewed family does not describe these data, so its coefficients are not means"
    is_transformed = any("(" in response for response in fit.design.responses)
    by_log = "" if is_transformed else " Or model the log of the response."
    return [
        f"{cause}: {fit.design.fixed_names[gap.position]!r} is {gap.estimate:.3g} here, and "
        f"{gap.by_normal:.3g} under Normal. For means, use family=tlmm.Normal().{by_log}"
    ]


def _level(design: Design, rows: Array) -> str:
    """The predictors' values that these rows share, or the one that only they have."""
    shared = {}
    for identifier in dict.fromkeys(design.blueprint.fixed.variables):
        name = design.blueprint.scope.columns[identifier]
        values = design.rows.columns[name].plain()
        if values.iloc[rows].nunique() == 1:
            value = values.iloc[rows[:1]].tolist()[0]
            shared[f"{name} = {value!r}"] = int((values == value).sum())
    alone = [text for text, count in shared.items() if count == len(rows)]
    return " and ".join(alone[:1] or shared)


def _dispute(fit: Fit, change: Array) -> str:
    design, problem = fit.design, fit.problem
    moves = change @ problem.X / problem.multiplier
    largest = moves[np.abs(moves).argmax()]
    rows = np.unique(design.value_rows[np.abs(moves) > abs(largest) / 2])
    level = _level(design, rows)
    place = f"rows {listing(design.rows.index[rows].tolist())}"
    side = "higher" if largest > 0 else "lower"
    return f"{f'{level} ({place})' if level else place} could be {abs(largest):.3g} {side}"


def disputed(fit: Fit) -> list[str]:
    rivals = fit.estimate.rivals if fit.converged else []
    if not rivals:
        return []
    disputes = "; ".join(_dispute(fit, change) for change in rivals[:_MOST_NAMED])
    if len(rivals) > _MOST_NAMED:
        disputes += f"; and so for {len(rivals) - _MOST_NAMED} more"
    covered = "cover both" if fit.estimate.cov_type == "robust" else "do not allow for that"
    return [
        f"Some rows disagree, and the data cannot tell which is the outlier: {disputes}. The "
        f"intervals {covered}. Check those rows."
    ]


def _unidentified(fit: Fit) -> list[str]:
    if fit.prior is not None:
        return []
    return [
        f"The model is unidentified: the random effects of {name!r} leave no room for the errors, "
        "so the split between their scales is arbitrary. Use fewer random effects, or replace the "
        f"term by groups={name!r} and correlation=tlmm.Unstructured(time=...)."
        for name in saturating_terms(fit.design)
    ]


def _exact_fit(fit: Fit) -> list[str]:
    if fit.estimate.off_exact_fit is None:
        return []
    rows = fit.design.rows.index[np.unique(fit.design.value_rows[fit.estimate.off_exact_fit])]
    return [
        f"The model matches the response exactly but for row{'s' * (len(rows) > 1)} "
        f"{listing(rows)}. The estimates are that exact fit, and with no errors they have no "
        "tests. Check those rows, and whether the response was computed from the covariates."
    ]


def cautions(fit: Fit) -> list[str]:
    """Reasons to doubt the fit, whether or not it converged."""
    texts = [
        *_exact_fit(fit),
        *fit.far_rows,
        *fit.estimate.cautions,
        *_of_family_and_criterion(fit),
    ]
    if fit.is_fitted:
        texts += not_a_mean(fit) + disputed(fit)
    texts += order_dependence.cautions(fit.design)
    texts += _unidentified(fit) or arbitrary.cautions(fit)
    thin = [fit.design.terms[k].name for k in fit.estimate.accuracy.thin_terms]
    if not thin:
        return texts
    poor_bound = (
        f"The levels of {listing(thin)} have so few rows for each effect that the variational "
        "bound is poor: the scales and nu may be off by half a standard error or more, though the "
        "fixed effects are hardly affected."
    )
    if fit.problem.censored is None:
        poor_bound += " Check them with algorithm='mcecm'."
    return [*texts, poor_bound]


def warnings(fit: Fit) -> list[str]:
    texts = []
    trouble = fit.estimate.run.trouble
    if trouble:
        texts.append(f"WARNING: the fit did not converge: {trouble}. Do not trust these estimates.")
    return texts + [f"WARNING: {caution}" for caution in cautions(fit)]
