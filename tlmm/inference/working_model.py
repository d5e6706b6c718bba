"""The normal model that has a fit's information about the fixed effects.

The small-sample methods were derived for the normal. They serve a family with one weight for each
subject through Sigma = V / c, where V is a subject's scale matrix and c the family's efficiency:
(nu + n) / (nu + n + 2) for the t, and 1 for the normal. The sum of X' Sigma^-1 X is then the
expected information (Lange, Little and Taylor, 1989).
"""

from dataclasses import dataclass

from tlmm.errors import ModelError
from tlmm.families.tails import SubjectTails
from tlmm.likelihood.closed_form import ClosedForm
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.rowwise import Conditional
from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A fit, seen as a normal model.

    Attributes
    ----------
    state
        The factorisation of V.
    efficiency, efficiency_slopes
        Each subject's c, and its derivative in each free parameter of the family.
    weights
        Each subject's expected weight, given its data.
    """

    state: Conditional
    efficiency: Array
    efficiency_slopes: Array
    weights: Array


def check_exists(problem: Problem, option: str, instead: str) -> None:
    """Refuse `option` for a family that has no working model."""
    if not isinstance(problem.tails, SubjectTails):
        families = "tlmm.Normal() or tlmm.StudentT()" if problem.nested else "tlmm.Normal()"
        raise ModelError(
            f"{option} is not defined for a t on each row (IndependentT). Use {instead}, or "
            f"family={families}."
        )


def working_model(objective: Objective, point: Point) -> WorkingModel:
    likelihood = objective.likelihood
    if not isinstance(likelihood, ClosedForm):
        raise ModelError(
            "Kenward-Roger, CR2 and CR3 need a likelihood in closed form. Leave out df_method= "
            "and cov_type=."
        )
    tails, sizes = likelihood.tails, objective.problem.sizes
    state = likelihood.conditional(point)
    return WorkingModel(
        state=state,
        efficiency=tails.efficiency(sizes, point.shape),
        efficiency_slopes=tails.efficiency_slopes(sizes, point.shape),
        weights=tails.slopes(state.distance, sizes, point.shape).weight,
    )
