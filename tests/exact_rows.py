"""The likelihood of a t on each row of Orthodont, by brute force over the intercept."""

import numpy as np
from scipy import optimize, special, stats

import tlmm
from tlmm.numerics.differences import jacobian

GROWTH = tlmm.datasets.load("orthodont").assign(
    t=lambda d: d["age"] - 11, w=lambda d: d["age"] / 10
)
FORMULA = "distance ~ t + (1 | Subject)"
Y, T, W = (GROWTH[name].to_numpy().reshape(27, 4) for name in ("distance", "t", "w"))
GRID = np.linspace(-12, 12, 241)


def joint(theta, nu_random=np.inf, weights=1.0):
    """The log density of each subject's data and intercept on the grid. theta may end with phi."""
    intercept, slope, log_psi, log_sigma, log_nu, phi = [*theta, 0][:6]
    root = np.sqrt(weights / np.exp(log_sigma)) * np.ones((27, 4))
    errors = ((Y - intercept - slope * T)[None] - GRID[:, None, None]) * root
    errors[:, :, 1:] = (errors[:, :, 1:] - phi * errors[:, :, :-1]) / np.sqrt(1 - phi**2)
    rows = (
        stats.t.logpdf(errors, np.exp(log_nu)).sum(axis=2)
        + np.log(root).sum(axis=1)
        - 1.5 * np.log(1 - phi**2)
    )
    return (
        rows
        + stats.t.logpdf(GRID, nu_random, scale=np.exp(log_psi / 2))[:, None]
        + np.log(GRID[1] - GRID[0])
    )


def exact(size=5, **model):
    def llf(theta):
        return special.logsumexp(joint(theta, **model), axis=0).sum()

    best = optimize.minimize(lambda theta: -llf(theta), [24, 0.6, 1, 0, 1.2, 0][:size]).x
    hessian = jacobian(lambda at: jacobian(llf, at, 1e-3), best, 1e-3)
    return best, np.sqrt(np.diag(np.linalg.inv(-hessian))), llf(best)


def theta_of(fit):
    scales = [fit.random_scale["Subject"].iloc[0, 0], fit.error_scale, fit.nu]
    return np.array([*fit.params, *np.log(scales), *fit.correlation_params])
