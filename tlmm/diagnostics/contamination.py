"""How the estimates move as one observation is shifted, for the t beside the normal."""

import numpy as np

from tlmm.algorithms import driver
from tlmm.algorithms.papers.staudenmayer.latent import LatentModel
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.families.options import IndependentT, StudentT, tails_of
from tlmm.families.tails import NORMAL, Tails
from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def _fit(problem: Problem, reml: bool) -> Estimate:
    if problem.tails.by_row:
        model = LatentModel(problem)
        return MonteCarloEstimate(model, MonteCarloECM().fit(model, None, driver.DEFAULTS), 0)
    objective = Objective(problem, reml)
    return ExactEstimate(objective, driver.search(objective)[0])


def both_families(problem: Problem) -> dict[str, Tails]:
    heavy = problem.tails
    if heavy.is_normal:
        heavy = tails_of(StudentT() if problem.n_subjects > 1 else IndependentT(), [], None)
    return {"t": heavy, "normal": NORMAL}


def curve(problem: Problem, reml: bool, values: Array, shifts: Array) -> list[Estimate]:
    """A fit for each shift, which is added to each of `values` in the user's units."""
    direction = np.zeros(problem.n_values)
    direction[values] = problem.multiplier[values]
    return [_fit(problem.but(y=problem.y + shift * direction), reml) for shift in shifts]
