"""Which form of the likelihood serves a model. This is the only place that decides it."""

from tlmm.families.subject_tails import SubjectTails
from tlmm.likelihood.censored.censored_subjects import CensoredSubjects
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.integrated import adaptive_quadrature
from tlmm.likelihood.integrated.adaptive_quadrature import Quadrature
from tlmm.likelihood.integrated.variational import Variational
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood
from tlmm.likelihood.skewed.skewed_subjects import SkewedSubjects
from tlmm.linalg.arrays import Array


def likelihood_of(problem: Problem, keep_rows: bool = False) -> Likelihood:
    """`keep_rows` is for the EM algorithms, whose E-step works on the rows."""
    if not isinstance(problem.tails, SubjectTails):
        return (Quadrature if adaptive_quadrature.applies(problem) else Variational)(problem)
    if problem.n_skews:
        return SkewedSubjects(problem)
    if problem.censored is None:
        return ClosedForm(problem, keep_rows)
    return CensoredSubjects(problem, Quadrature if problem.terms else Variational)


def subject_distances(likelihood: Likelihood, point: Point) -> Array:
    """Where each subject has one weight, its squared distance with nothing taken as censored."""
    if not isinstance(likelihood, ClosedForm):
        likelihood = ClosedForm(likelihood.problem.but(censored=None))
    return likelihood.distances(point)
