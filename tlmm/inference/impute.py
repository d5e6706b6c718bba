"""Joint draws of missing responses given the observed ones, at the estimates."""

import numpy as np

from tlmm.covariance.errors import Occasions
from tlmm.covariance.whitening import Whitening
from tlmm.covariance.windows import Windows
from tlmm.inference.estimate import ExactEstimate
from tlmm.inference.predict import Targets, conditional_t, predict
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.rowwise import RowKernel
from tlmm.linalg.arrays import Array, run_codes


def _joint_errors(
    estimate: ExactEstimate, targets: Targets, rng: np.random.Generator
) -> tuple[Array, Array]:
    problem = estimate.problem
    old, new = problem.occasions, targets.occasions
    cell, block, time = (
        np.concatenate([getattr(old, name), getattr(new, name)])
        for name in ("cell", "block", "time")
    )
    order = np.lexsort([cell % problem.errors.n_responses, time, block])
    both = Occasions(cell[order], run_codes((block + 1j * time)[order]), block[order], time[order])
    errors = np.empty(len(order))
    whitening = Whitening(problem.errors, Windows(problem.errors, both), estimate.point.errors)
    errors[order] = whitening.undo(rng.standard_normal(len(order)))
    return errors[: problem.n_values], errors[problem.n_values :] / targets.root_weight


def draw(estimate: ExactEstimate, targets: Targets, rng: np.random.Generator) -> Array:
    """Simulate normal data, observed and missing, and keep the part of the missing that the observed leave open."""
    problem, point = estimate.problem, estimate.point
    observed, missing = _joint_errors(estimate, targets, rng)
    observed, missing = observed + point.beta @ problem.X, missing + point.beta @ targets.X
    for old, new, stranger, scale in zip(
        problem.terms, targets.terms, targets.strangers, point.scales, strict=True
    ):
        effects = scale.factor @ rng.standard_normal((old.width, old.n_levels))
        observed, missing = observed + old.expand(effects), missing + new.expand(effects)
        if stranger is not None:
            missing = missing + stranger.expand(
                scale.factor @ rng.standard_normal((old.width, stranger.n_levels))
            )
    simulated = problem.but(y=observed)
    twin = ExactEstimate(Objective(simulated, kernels=[RowKernel(simulated)]), estimate.run)
    open_part = missing - predict(twin, targets, spread=False, replicates=False).mean
    df, multiplier = conditional_t(estimate, targets)
    _, first, owner = np.unique(targets.owner, return_index=True, return_inverse=True)
    df = np.minimum(df[first], 1e12)
    tau = (rng.chisquare(df) / df)[owner] / multiplier
    return predict(estimate, targets, spread=False, replicates=False).mean + open_part / np.sqrt(
        tau
    )
