"""The effects and weights of the multivariate t, given data with censored rows.

The mean of a subject's effects is linear in its values. So it is the uncensored model's, with each
censored value at its conditional mean. The law of the weight is taken as the gamma with the right
mean. The effects' scale comes from the quadrature. In their sensitivity to the fixed effects, a
censored row counts by the curvature of its log tail area.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tlmm.families.subject_tails import SubjectTails
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.closed_form.subject_posterior import SubjectPosterior
from tlmm.likelihood.normal_effects import NormalEffects
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.whitened import make_solver
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term


class Mixed(NamedTuple):
    """What the quadrature over the weight tau found, for the subjects with a censored row.

    Attributes
    ----------
    subjects, n_observed, distance
        Those subjects, with the m and d for which E[tau] is (nu + m) / (nu + d).
    beyond_limits, weighted_beyond_limits
        For each value y of the problem with the limit c: E[y - c], and E[tau (y - c)] / E[tau].
    curvatures
        For each censored value, the share of an observed one's information that it holds.
    effect_scales
        For those subjects, the scale matrix of the standardised effects times E[tau].
    """

    subjects: Array
    n_observed: Array
    distance: Array
    beyond_limits: Array
    weighted_beyond_limits: Array
    curvatures: Array
    effect_scales: Array


class CensoredPosterior(SubjectPosterior):
    def __init__(self, problem: Problem, point: Point, tails: SubjectTails, mixed: Mixed) -> None:
        assert problem.censored is not None
        is_censored = problem.censored != 0
        sizes = problem.sizes.copy()
        sizes[mixed.subjects] = mixed.n_observed
        kappa = point.shape[tails.codes(problem.n_subjects)]
        has_no_mean = problem.subjects.broadcast((sizes == 0) & (kappa >= 1))
        self._mean_beyond = np.where(has_no_mean, np.nan, mixed.beyond_limits)
        self._beyond = np.where(has_no_mean, mixed.weighted_beyond_limits, mixed.beyond_limits)
        state = Conditional(problem.but(y=problem.y + self._beyond), point)
        super().__init__(state, tails)

        self.sizes = sizes
        self.distance = state.distance.copy()
        self.distance[mixed.subjects] = mixed.distance
        # E[tau D] / E[tau] for the distance D of all the rows, which implies the same weight.
        whole = self.distance + (problem.sizes - sizes) / self.subject_weights()
        of_effects = np.minimum(state.distance_parts[1], whole)
        self.distance_parts = np.array([whole - of_effects, of_effects])

        weights = np.where(is_censored, np.clip(mixed.curvatures, 0, 1), 1)
        solver = make_solver(problem, state.terms, weights)
        self._normal = NormalEffects(state, solver, weights)
        self._mixed = mixed

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        term = terms[0].times(self.factors[0])
        assert term.grouping is not None
        position = np.full(self.problem.n_subjects, -1)
        position[self._mixed.subjects] = np.arange(len(self._mixed.subjects))
        position = position[term.grouping.codes]
        integrated = np.einsum("jn,njk,kn->n", term.Z, self._mixed.effect_scales[position], term.Z)
        return np.where(position >= 0, integrated, super().effect_scale(terms))

    def joint_scale(self) -> Array:
        subjects, count = self._mixed.subjects, self.problem.n_subjects
        joint = super().joint_scale()
        width = len(joint) // count
        by_subject = joint.reshape(width, count, width, count)
        by_subject[:, subjects, :, subjects] = self._mixed.effect_scales
        return by_subject.reshape(joint.shape)

    def beyond_limits(self, strict: bool = False) -> Array:
        return self._mean_beyond if strict else self._beyond
