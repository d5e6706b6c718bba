"""What a fit warns of: the reasons to doubt it, whether or not it converged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tlmm.design.checks import heaps, order_dependence
from tlmm.design.checks.degenerate import saturating_terms
from tlmm.design.design import Design
from tlmm.design.family_choice import unsuited_subjects
from tlmm.diagnostics import arbitrary, wild_rows
from tlmm.diagnostics.typical_values import largest_gap
from tlmm.errors import Caution, Concern, listing
from tlmm.inference.fit import Fit
from tlmm.linalg.arrays import Array

WEIGHT_ROWS = "update(family=tlmm.IndependentT())"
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
    if reason is None or any(one.code is Concern.FEW_SUBJECTS for one in fit.estimate.cautions):
        return []
    return [
        f"A weight for each subject does not suit a design with {reason}. Use "
        "family=tlmm.IndependentT(), which weights each row."
    ]


def _many_effects_by_ml(fit: Fit) -> list[str]:
    problem, is_ml_by_name = fit.problem, fit.named_reml != "auto" and not fit.reml
    if not is_ml_by_name or problem.tails.is_normal or not fit.has_many_effects:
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


def _not_a_mean(fit: Fit) -> list[str]:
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


def _disputed(fit: Fit) -> list[str]:
    rivals = fit.estimate.rivals if fit.converged else []
    if not rivals:
        return []
    disputes = "; ".join(_dispute(fit, change) for change in rivals[:_MOST_NAMED])
    if len(rivals) > _MOST_NAMED:
        disputes += f"; and so for {len(rivals) - _MOST_NAMED} more"
    covered = "cover both" if fit.estimate.method.is_robust else "do not allow for that"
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


def _poor_bound(fit: Fit) -> list[str]:
    thin = [fit.design.terms[k].name for k in fit.estimate.accuracy.thin_terms]
    if not thin:
        return []
    way_out = " Check them with algorithm='mcecm'." if fit.problem.censored is None else ""
    return [
        f"The levels of {listing(thin)} have so few rows for each effect that the variational "
        "bound is poor: the scales and nu may be off by half a standard error or more, though the "
        f"fixed effects are hardly affected.{way_out}"
    ]


def with_cautions(fit: Fit, of_far_rows: Sequence[str] = ()) -> Fit:
    def coded(code: Concern, texts: Sequence[str]) -> list[Caution]:
        return [Caution(code, text) for text in texts]

    cautions = coded(Concern.EXACT_FIT, _exact_fit(fit)) + coded(Concern.FAR_ROWS, of_far_rows)
    cautions += fit.estimate.cautions
    if fit.is_fitted:
        cautions += coded(Concern.TIES, _ties(fit))
        cautions += coded(Concern.FEW_SUBJECTS, _unsuited(fit))
        cautions += coded(Concern.MANY_EFFECTS, _many_effects_by_ml(fit))
        cautions += coded(Concern.NOT_A_MEAN, _not_a_mean(fit))
        cautions += coded(Concern.DISPUTED_ROWS, _disputed(fit))
    cautions += coded(Concern.ROW_ORDER, order_dependence.cautions(fit.design))
    cautions += coded(Concern.UNDETERMINED, _unidentified(fit)) or arbitrary.cautions(fit)
    cautions += coded(Concern.POOR_BOUND, _poor_bound(fit))
    return replace(fit, cautions=tuple(cautions))
