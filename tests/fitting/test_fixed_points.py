"""A scale that follows the fitted values settles where it should."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm

SKEWED = tlmm.IndependentT(skew=True)


def gamma_responses(seed):
    """The means differ by 1, and the spread is in proportion to the mean."""
    rng = np.random.default_rng(seed)
    subject, x = np.arange(240) // 6, np.arange(240) % 2
    y = (2 + x + rng.uniform(-1, 1, 40)[subject]) * rng.gamma(2, 1 / 2, 240)
    return pd.DataFrame({"id": subject, "x": x, "y": y})


@pytest.mark.parametrize("seed", [0, 4])
def test_with_skewed_errors_the_scale_follows_the_population_mean(seed):
    fit = tlmm.fit("y ~ x + (1 | id)", gamma_responses(seed), SKEWED, variance="fitted()")
    by_arm = fit.update(variance="x")
    assert fit.converged and abs(fit.params["x"] - 1) < fit.bse["x"]
    assert_allclose(fit.params, by_arm.params, rtol=1e-3)
    assert_allclose(fit.simulate(seed=0), by_arm.simulate(seed=0), atol=0.02)
    new = {"id": [0, 1], "x": [0, 1]}
    predictions = [one.predict(new, interval="prediction") for one in (fit, by_arm)]
    assert_allclose(*predictions, atol=0.05)


@pytest.mark.parametrize("kind", ["spherical", "linear"])
def test_bounded_kernels_with_a_power_of_the_mean(kind):
    """Pinheiro and Bates (2000), section 5.3.3: fm6BW.lme and fm7BW.lme."""
    fit = tlmm.fit(
        "weight ~ Time*Diet + (Time | Rat)",
        tlmm.datasets.load("bodyweight"),
        tlmm.Normal(),
        reml=True,
        variance="log(fitted())",
        correlation=tlmm.Spatial("Time", kind),
    )
    assert fit.llf == pytest.approx(-563.394, abs=1e-3)
