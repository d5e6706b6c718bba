"""Which form of the likelihood serves a model. This is the only place that decides it."""

from tlmm.families.censored_rows import density_of
from tlmm.families.tails import SubjectTails
from tlmm.likelihood.censored_subjects import CensoredSubjects, node_copies
from tlmm.likelihood.closed_form import ClosedForm
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood
from tlmm.likelihood.rows import quadrature, spike
from tlmm.likelihood.rows.variational import Variational


def _row_form(problem: Problem) -> quadrature.Quadrature | Variational:
    form = quadrature.Quadrature if quadrature.applies(problem) else Variational
    return form(problem, density_of(problem.censored))


def likelihood_of(problem: Problem, keep_rows: bool = False) -> Likelihood:
    """`keep_rows` is for the EM algorithms, whose E-step works on the rows."""
    if not isinstance(problem.tails, SubjectTails):
        return _row_form(problem)
    if problem.censored is None:
        return ClosedForm(problem, keep_rows)
    return CensoredSubjects(problem, _row_form(node_copies(problem)))


def off_the_spike(problem: Problem, failed_at: Point | None = None) -> Problem:
    """The problem with the bounds that keep its likelihood finite, or itself if it has them.

    `failed_at` is where a search failed, which may show that they must be tighter.
    """
    if isinstance(problem.tails, SubjectTails):
        return problem
    if failed_at is None:
        return spike.with_least_nu(problem, spike.MARGIN * spike.critical_nu(problem))
    return spike.after_failure(problem, failed_at)


def spike_caution(problem: Problem, point: Point, converged: bool) -> str | None:
    """What to tell a user whose data press towards the spike."""
    if isinstance(problem.tails, SubjectTails):
        return None
    return spike.caution(problem, point, converged)
