"""How the estimates move as one observation is shifted, for heavy tails beside the normal."""

import numpy as np

from tlmm.families.named_families import NORMAL, NORMAL_ROWS, IndependentT, StudentT, tails_of
from tlmm.families.tails import Tails
from tlmm.fitting import estimation
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array


def both_families(problem: Problem) -> dict[str, Tails]:
    """The fit's own family and the normal, by name. A normal fit is set beside the t."""
    heavy = problem.tails
    is_censored = problem.censored is not None
    if heavy.is_normal:
        by_subject = problem.n_subjects > 1 and not is_censored
        heavy = tails_of(StudentT() if by_subject else IndependentT())
    return {heavy.law.name: heavy, "normal": NORMAL_ROWS if is_censored else NORMAL}


def shifted_fit(
    problem: Problem, reml: bool, cov_type: str, values: Array, shift: float
) -> Estimate:
    """With `shift`, in the user's units, added to each of `values`.

    This is the experiment of Pinheiro, Liu and Wu (2001), section 5.1.1.
    """
    change = np.zeros(problem.n_values)
    change[values] = shift * problem.multiplier[values]
    return estimation.fit(problem.but(y=problem.y + change), reml=reml, cov_type=cov_type)
