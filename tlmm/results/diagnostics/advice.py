"""What a fit says about the choice of its family and criterion."""

from tlmm.design.build.family_choice import unsuited_subjects
from tlmm.diagnostics import wild_rows
from tlmm.inference.parameters import ml_bias
from tlmm.likelihood.support import Feature
from tlmm.results.fit import Fit

WEIGHT_ROWS = "update(family=tlmm.IndependentT())"
_NOTABLE_SHORTFALL = 0.1  # of the standard errors, at which 95% intervals cover 92%


def has_wild_rows(fit: Fit) -> bool:
    return fit.converged and wild_rows.are_clear(fit.estimate)


def _family_notes(fit: Fit) -> list[str]:
    reason = fit.design.default_reason
    if reason:
        return [
            f"The default family weights rows here, and not subjects, as the design has {reason}."
        ]
    if fit.problem.tails.weights_subjects and has_wild_rows(fit):
        return [
            "The outliers are single rows, and not whole subjects, so a weight for each row suits "
            f"these data better: {WEIGHT_ROWS}."
        ]
    return []


def _misfit_notes(fit: Fit) -> list[str]:
    shortfall = 1 - fit.estimate.uncorrected_misfit**-0.5 if fit.converged and fit.n_fixed else 0
    if shortfall < _NOTABLE_SHORTFALL:
        return []
    text = (
        "The outliers lie too far from the rest for this family's tails, so the standard errors "
        f"may be {shortfall:.0%} too small. Look for gross errors in diagnostics()"
    )
    has_sandwich = fit.problem.support.offers(Feature.ORTHOGONAL_INFERENCE)
    has_sandwich &= fit.problem.n_subjects > fit.n_fixed and not fit.estimate.objective.prior
    return [text + ", or use cov_type='cr2'" * has_sandwich + "."]


def notes(fit: Fit) -> list[str]:
    return _family_notes(fit) + _misfit_notes(fit)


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


def cautions(fit: Fit) -> list[str]:
    if not fit.is_fitted:
        return []
    texts = _unsuited(fit)
    could_use_reml = fit.estimate.run.algorithm == "newton"
    if fit.converged and could_use_reml and ml_bias.is_too_bold(fit.estimate):
        texts.append(
            f"With {fit.n_fixed} fixed effects in a sample of this size, ML makes the scales too "
            "small and the tails too heavy, so its intervals are too short. Pass reml=True."
        )
    return texts
