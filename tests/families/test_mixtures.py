"""The slash and the contaminated normal, against integrals over their weights."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tlmm
from tests.support import GROWTH, by_ml
from tlmm.families.numerical import NumericalLaw

FAMILIES = {"slash": tlmm.Slash(), "contaminated": tlmm.ContaminatedNormal()}
every_family = pytest.mark.parametrize("name", FAMILIES)


@cache
def growth_fit(name):
    return by_ml(GROWTH, tlmm.datasets.load("orthodont"), FAMILIES[name])


def mean_over_weight(name, values, function):
    if name == "contaminated":
        share, inflation = values
        return (1 - share) * function(1.0) + share * function(1 / inflation)
    (nu,) = values
    return integrate.quad(lambda tau: nu * tau ** (nu - 1) * function(tau), 0, 1, epsabs=0)[0]


def normal_density(tau, distance, size):
    return (tau / 2 / np.pi) ** (size / 2) * np.exp(-tau * distance / 2)


@pytest.mark.parametrize(
    ("name", "values"), [("slash", [0.7]), ("slash", [300]), ("contaminated", [0.1, 9])]
)
@pytest.mark.parametrize(("distance", "size"), [(1e-3, 1), (4.0, 5), (300.0, 12)])
def test_density_tail_and_predictive_quantile(name, values, distance, size):
    law = NumericalLaw(FAMILIES[name])
    data = np.array([distance]), np.array([size]), 1 / values[0] if name == "slash" else values

    def mean(function):
        return mean_over_weight(name, values, function)

    density = mean(lambda tau: normal_density(tau, distance, size))
    assert_allclose(law.log_density(*data), np.log(density), rtol=1e-7)
    assert_allclose(law.tail(*data), mean(lambda tau: stats.chi2.sf(tau * distance, size)), 1e-6)
    limit = (law.quantile(np.array([0.975]), *data) / np.sqrt(law.mean_weight(*data)))[0]
    beyond = mean(lambda tau: normal_density(tau, distance, size) * stats.norm.sf(limit * tau**0.5))
    assert_allclose(beyond / density, 0.025, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "llf", "values"),
    [("slash", -205.533128, [1.52787]), ("contaminated", -203.567656, [0.083994, 9.68016])],
)
def test_orthodont(name, llf, values):
    """From a dense likelihood, maximised directly."""
    fit = growth_fit(name)
    assert_allclose(fit.llf, llf, atol=1e-5)
    assert_allclose(fit.family_params, values, rtol=1e-3)
    assert all(label in str(fit.summary()) for label in fit.family_params.index)
    stated = fit.model.evaluate(
        fit.params, fit.random_scale, fit.error_scale, family_params=fit.family_params
    )
    assert_allclose(stated.llf, fit.llf)
    assert fit.model.fit(reml=False, start=fit).n_iter <= 1
    table = fit.diagnostics()
    assert table["tau"].idxmin() == "M09" and (table["tau_lower"] <= table["tau_upper"]).all()


@every_family
def test_simulated_data_have_the_stated_variance_and_fill_their_intervals(name):
    fit = growth_fit(name)
    draws = fit.simulate(3000, seed=0).to_numpy()
    stated = fit.model.evaluate(
        fit.params, fit.random_scale, fit.error_scale, family_params=fit.family_params
    )
    limits = stated.predict(level="population", interval="prediction")
    inside = (limits[["lower"]].to_numpy() < draws) & (draws < limits[["upper"]].to_numpy())
    assert 0.95 < inside.mean() < 0.96  # the intervals also allow for the fixed effects' error
    at_eight = fit.variances(implied=True)["variance"] @ np.array([1, 16, 64, 1])
    errors = (draws - limits[["estimate"]].to_numpy())[::4]
    assert_allclose(errors.var(), at_eight, rtol=0.1)


@every_family
def test_against_the_normal(name, normal_fit, orthodont):
    test = tlmm.lrt(tlmm.fit(GROWTH, orthodont, tlmm.Normal()), growth_fit(name))
    assert test.df == len(growth_fit(name).family_params) and test.pvalue < test.pvalue_chi2 < 1e-4
    assert ("bootstrap" in test.method) == (name == "contaminated")


@every_family
@pytest.mark.parametrize("reml", [False, True])
def test_light_tails_end_at_the_normal(name, reml):
    rng, subject = np.random.default_rng(0), np.arange(160) // 4
    data = {"g": subject, "y": rng.uniform(size=40)[subject] + rng.uniform(size=160)}
    fit, normal = (
        tlmm.fit("y ~ (1 | g)", data, family, reml=reml)
        for family in (FAMILIES[name], tlmm.Normal())
    )
    assert_allclose(fit.tidy(), normal.tidy(), rtol=1e-3, atol=1e-12)
    assert_allclose(fit.variances(), normal.variances(), rtol=1e-4)
    assert "boundary" in fit.variance_components()["status"].tolist()


def test_fixed_parameters_and_bad_ones(orthodont):
    fit = by_ml(GROWTH, orthodont, tlmm.ContaminatedNormal(inflation=9))
    assert fit.n_params == 9 and fit.family_params["inflation"] == 9
    assert tlmm.lrt(fit, growth_fit("contaminated")).method == "chi-square(1)"
    with pytest.raises(tlmm.ModelError, match=r"family_params\[share\]"):
        fit.model.evaluate(fit.params, fit.random_scale, fit.error_scale)
    for bad in ({"share": 1}, {"inflation": 0.5}, {"share": "a"}):
        with pytest.raises(tlmm.ModelError, match=next(iter(bad))):
            tlmm.ContaminatedNormal(**bad)


def test_a_far_component_of_a_long_subject_has_its_information():
    """With components this far apart each subject's is known, and the information is a mean."""
    data = {"y": np.random.default_rng(0).normal(size=400), "id": np.arange(400) // 100}
    model = tlmm.Model("y ~ 1", data, tlmm.ContaminatedNormal(0.2, 1e12), groups="id")
    assert_allclose(model.evaluate([0], error_scale=1).bse, (400 * 0.8) ** -0.5, rtol=1e-4)
