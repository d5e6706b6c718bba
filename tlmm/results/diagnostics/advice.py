"""What a fit says about the choice of its family and criterion."""

from tlmm.design.build.family_choice import unsuited_subjects
from tlmm.design.checks import heaps
from tlmm.diagnostics import wild_rows
from tlmm.results.fit import Fit

WEIGHT_ROWS = "update(family=tlmm.IndependentT())"
_MANY = 0.1  # fixed effects for each value


def has_wild_rows(fit: Fit) -> bool:
    return fit.converged and wild_rows.are_clear(fit.estimate)


def notes(fit: Fit) -> list[str]:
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


def cautions(fit: Fit) -> list[str]:
    return _ties(fit) + _unsuited(fit) + _many_effects_by_ml(fit) if fit.is_fitted else []
