"""The uncertainty of the predicted random effects, in the user's units."""

import numpy as np
from scipy import linalg

from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.linalg.crossed import weighted_products
from tlmm.linalg.terms import Grouping, Term


def _inverse_weights(estimate: Estimate) -> list[Array]:
    """For each term, 1 / E[tau] of each level's subject."""
    problem = estimate.problem
    if not isinstance(estimate, ExactEstimate):
        return [np.ones(term.n_levels) for term in problem.terms]
    tau = problem.tails.slopes(
        estimate.given_data.distance, problem.sizes, estimate.point.shape
    ).weight
    return [owner.broadcast(1 / tau) for owner in problem.owners]


def _selectors(estimate: Estimate, k: int, column: Array) -> list[Term]:
    """Rows that each pick out, at one level of term k, one combination of its effects."""
    terms = estimate.problem.terms
    count, grouping = terms[k].n_levels, terms[k].grouping
    sample = np.zeros(count, int)
    if grouping is not None:
        sample[grouping.codes] = np.arange(len(grouping.codes))
    rows = [term.take(sample).map(np.zeros_like) for term in terms]
    own = Term(
        np.repeat(column[:, None], count, axis=1),
        Grouping(np.arange(count), count),
        terms[k].blocks,
    )
    rows[k] = own if grouping else own.spelled_out()
    return rows


def roots(estimate: Estimate) -> list[Array]:
    """The root of each effect's scale given the data."""
    return [
        np.sqrt(
            np.maximum(
                [estimate.effect_spread(_selectors(estimate, k, line)) for line in transform], 0
            )
            * inverse
        )
        for k, (transform, inverse) in enumerate(
            zip(estimate.problem.units.random, _inverse_weights(estimate), strict=True)
        )
    ]


def joint_covariance(estimate: Estimate) -> Array:
    """Of (estimated beta, predicted b - b): the effects' own scale, and what doubt about beta adds."""
    problem, p = estimate.problem, len(estimate.point.beta)
    if not problem.terms:
        return problem.units.cov_beta(estimate.cov_fixed)
    if isinstance(estimate, MonteCarloEstimate):
        factors, draws = estimate.factors, estimate.posterior.draws
        own = np.cov(np.hstack([u.reshape(len(u), -1) for u in draws]).T)
    else:
        assert isinstance(estimate, ExactEstimate)
        factors, terms = estimate.given_data.factors, estimate.given_data.terms
        gram = weighted_products(terms, terms, np.ones((1, problem.n_values)))[0]
        inverses = zip(_inverse_weights(estimate), terms, strict=True)
        root = np.sqrt(np.concatenate([np.tile(inverse, term.width) for inverse, term in inverses]))
        own = invert_positive(gram + np.eye(len(gram))) * root * root[:, None]
    units, terms = problem.units.random, list(problem.terms)
    back = linalg.block_diag(
        *(
            np.kron(t @ f, np.eye(term.n_levels))
            for t, f, term in zip(units, factors, terms, strict=True)
        )
    )
    falls = [
        (t @ fall).reshape(p, fall.shape[1] * fall.shape[2])
        for t, fall in zip(units, estimate.sensitivity, strict=True)
    ]
    slopes = np.hstack([problem.units.fixed.T, *(-fall for fall in falls)])
    joint = slopes.T @ estimate.cov_fixed @ slopes
    joint[p:, p:] += back @ np.atleast_2d(own) @ back.T
    return joint
