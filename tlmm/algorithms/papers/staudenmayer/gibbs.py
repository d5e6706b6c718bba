"""Draws the random effects of the row-level t model, for many chains at once.

A sweep draws the weights given the effects, and then each large factor given the others. Smooths and
small factors are drawn jointly with each large one, since they would otherwise hardly move.
"""

from collections.abc import Sequence

import numpy as np

from tlmm.algorithms.papers.staudenmayer.latent import Latent
from tlmm.linalg.arrays import Array, cholesky, cross, invert_lower, product
from tlmm.linalg.crossed import largest_factor, weighted_products
from tlmm.linalg.nested import cross_products, grouping_of
from tlmm.linalg.terms import Term

_SMALL = 32  # effects in a factor that is drawn jointly with the others


def joint_terms(terms: Sequence[Term]) -> list[int]:
    largest = largest_factor(terms)
    return [
        k
        for k, term in enumerate(terms)
        if k != largest and (not term.grouping or term.width * term.n_levels <= _SMALL)
    ]


def _draw_weights(rng: np.random.Generator, values: Array, kappa: float) -> Array:
    if kappa < 1e-10:
        return np.ones_like(values)
    return (
        rng.standard_gamma((1 / kappa + 1) / 2, values.shape)
        * (2 * kappa)
        / (1 + kappa * values**2)
    )


def _draw_normal(rng: np.random.Generator, precision: Array, pull: Array) -> Array:
    """One draw for each chain from the normal with this precision and mean precision^-1 pull."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    return np.linalg.solve(precision, pull[:, :, None] + noise)[:, :, 0]


def sweep(
    latent: Latent, effects: Sequence[Array], residuals: Array, rng: np.random.Generator
) -> tuple[list[Array], Array]:
    """New effects, and the residuals that they leave."""
    terms, effects, chains = latent.terms, list(effects), len(residuals)
    if not terms:
        return effects, residuals
    weights = _draw_weights(rng, residuals, latent.kappa[0])
    priors = [_draw_weights(rng, u, latent.kappa[1]) for u in effects]
    joint = joint_terms(terms)
    if joint:
        design = np.vstack([terms[k].spelled_out().flat() for k in joint])
        shared = np.hstack([effects[k].reshape(chains, -1) for k in joint])
        together = [terms[k] for k in joint]
        if all(term.grouping for term in together):
            precision = weighted_products(together, together, weights)
        else:
            weighted = (design * weights[:, None, :]).reshape(-1, design.shape[1])
            precision = (weighted @ design.T).reshape(chains, len(design), -1)
        np.einsum("cjj->cj", precision)[:] += np.hstack(
            [priors[k].reshape(chains, -1) for k in joint]
        )
        residuals = residuals + shared @ design
        if len(joint) == len(terms):
            shared = _draw_normal(rng, precision, (weights * residuals) @ design.T)

    for k, term in enumerate(terms):
        if k in joint:
            continue
        residuals, grouping = residuals + term.expand(effects[k]), grouping_of(term)
        own = cross_products(term.Z[:, None, :] * np.sqrt(weights), grouping)
        np.einsum("jjcl->jcl", own)[:] += priors[k].transpose(1, 0, 2)
        inverse = invert_lower(cholesky(own))
        pull = product(inverse, term.collect(weights * residuals).transpose(1, 0, 2)[:, None])[:, 0]
        if joint:
            products = weighted_products(together, [term], weights).reshape(
                chains, len(design), term.width, -1
            )
            link = np.einsum("ijcl,cdjl->cdil", inverse, products).reshape(chains, len(design), -1)
            rest = (weights * residuals) @ design.T - (
                link @ pull.transpose(1, 0, 2).reshape(chains, -1, 1)
            )[:, :, 0]
            shared = _draw_normal(rng, precision - link @ link.transpose(0, 2, 1), rest)
            pull -= (shared[:, None, :] @ link).reshape(effects[k].shape).transpose(1, 0, 2)
        effects[k] = cross(inverse, (pull + rng.standard_normal(pull.shape))[:, None])[
            :, 0
        ].transpose(1, 0, 2)
        residuals -= term.expand(effects[k])

    if joint:
        residuals -= shared @ design
        edges = np.cumsum([effects[k][0].size for k in joint])
        for k, part in zip(joint, np.split(shared, edges[:-1], axis=1), strict=True):
            effects[k] = part.reshape(effects[k].shape)
    return effects, residuals
