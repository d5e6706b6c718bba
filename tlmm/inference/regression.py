"""The regression of one response on the others that a multivariate fit implies."""

import numpy as np

from tlmm.linalg.arrays import Array, jacobian


def coefficients(means: Array, sigma: Array, response: int) -> Array:
    """Those of the covariates and then of the other responses, whose are Sigma_oo^-1 Sigma_or.

    `means` is (responses, covariates).
    """
    others = np.arange(len(sigma)) != response
    slopes = np.linalg.solve(sigma[np.ix_(others, others)], sigma[others, response])
    return np.concatenate([means[response] - slopes @ means[others], slopes])


def covariance(
    beta: Array,
    places: Array,
    sigma: Array,
    entries: Array,
    covariances: tuple[Array, Array],
    response: int,
) -> Array:
    """By the delta method, from the `covariances` of beta and of Sigma's free entries.

    `places` puts beta in `means`, and `entries` lists those entries' (row, column).
    """
    shape, (rows, columns) = places.max(axis=1) + 1, entries

    def at(fixed: Array, free: Array) -> Array:
        means, matrix = np.zeros((len(sigma), shape[1])), np.zeros_like(sigma)
        means[places[0], places[1]], matrix[rows, columns], matrix[columns, rows] = (
            fixed,
            free,
            free,
        )
        return coefficients(means, matrix, response)

    free, root = sigma[rows, columns], np.sqrt(np.diag(sigma))
    in_fixed = jacobian(lambda fixed: at(fixed, free), beta, np.sqrt(np.diag(covariances[0])))
    in_sigma = jacobian(lambda values: at(beta, values), free, 1e-6 * root[rows] * root[columns])
    return in_fixed.T @ covariances[0] @ in_fixed + in_sigma.T @ covariances[1] @ in_sigma
