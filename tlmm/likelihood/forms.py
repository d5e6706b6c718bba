"""Which form of the likelihood serves a model. This is the only place that decides it."""

from typing import Any, NoReturn

from tlmm.errors import ModelError
from tlmm.families.tails import SubjectTails
from tlmm.likelihood.closed_form import ClosedForm
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood


class Intractable:
    """The likelihood of a t on every row, which only Monte Carlo ECM can work with."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ModelError(
            "IndependentT has no exact likelihood, which this needs. Use bootstrap(), or StudentT."
        )

    with_tails = value = score = newton = stand_ins = posterior = _refuse
    fixed_information = expected_information = subject_scores = _refuse


def likelihood_of(problem: Problem, keep_rows: bool = False) -> Likelihood:
    """`keep_rows` is for the EM algorithms, whose E-step works on the rows."""
    if isinstance(problem.tails, SubjectTails):
        return ClosedForm(problem, keep_rows)
    return Intractable(problem)
