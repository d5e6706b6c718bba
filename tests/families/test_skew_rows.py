"""IndependentT(skew=True), against SciPy's jf_skew_t and against numerical integration."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.support import by_ml, said, visits
from tlmm.families.rows.skew_rows import skew_rows

SKEWED = tlmm.IndependentT(skew=True)


def law(left, right):
    """Jones and Faddy's (2003), with a mean of zero and the scale that is 1 for the t."""
    a, b = left / 2, right / 2
    scale = 4 * a * b / (a + b) ** 2
    return stats.jf_skew_t(a, b, loc=-scale * stats.jf_skew_t(a, b).mean(), scale=scale)


def sample(count=30, size=4, seed=0):
    rng = np.random.default_rng(seed)
    who, x = np.arange(count * size) // size, rng.normal(size=count * size)
    errors = law(20, 4).rvs(len(who), random_state=rng)
    return pd.DataFrame({"id": who, "x": x, "y": 1 + x + rng.normal(size=count)[who] + errors})


@pytest.mark.parametrize("nu", [(20, 4), (1.5, 6), (5, 5)])
@pytest.mark.parametrize("limit", [None, 0.5])
def test_the_likelihood_is_the_integral_of_the_density(nu, limit):
    data, options = sample(10), {}
    data["low"] = data["y"] < (limit or -np.inf)
    if limit:
        data["y"], options = data["y"].clip(lower=limit), {"censored": tlmm.Censored(below="low")}
    effects = np.linspace(-8, 8, 801)
    errors = (data["y"] - 1 - data["x"]).to_numpy()[:, None] - effects
    terms = np.where(data[["low"]], law(*nu).cdf(errors), law(*nu).pdf(errors))
    integrals = terms.reshape(10, 4, -1).prod(axis=1) @ stats.norm.pdf(effects) * 0.02
    model = tlmm.Model("y ~ x + (1 | id)", data, tlmm.IndependentT(nu, skew=True), **options)
    assert_allclose(model.evaluate([1, 1], 1, 1).llf, np.log(integrals).sum(), atol=2e-4)


def test_the_fixed_effects_describe_the_mean():
    data = pd.DataFrame({"y": np.random.default_rng(0).gamma(3, size=4000)})
    skewed = by_ml("y ~ 1", data, SKEWED)
    with pytest.warns(tlmm.TlmmWarning, match="typical values"):
        symmetric = by_ml("y ~ 1", data)
    assert abs(skewed.params.iloc[0] - 3) < 2 * skewed.bse.iloc[0]
    assert symmetric.params.iloc[0] < 2.85
    assert_allclose(skewed.bse, data["y"].sem(), rtol=0.15)


def test_intervals_medians_variances_and_draws_are_the_laws():
    data = sample(1000)
    data.loc[0, "y"] = np.nan
    fit = tlmm.Model("y ~ 1", data, SKEWED).evaluate([0], error_scale=4, family_params=[20, 5])
    errors = law(20, 5)
    limits = fit.predict(data.head(1), interval="prediction")[["lower", "upper"]].iloc[0]
    assert_allclose(limits, 2 * errors.ppf([0.025, 0.975]), rtol=0.01)
    assert_allclose(fit.impute("median")[0], 2 * errors.median(), rtol=0.01)
    assert_allclose(fit.variances().iloc[0, 0], 4 * errors.var(), rtol=1e-4)
    assert stats.kstest(fit.simulate(seed=1) / 2, errors.cdf).pvalue > 0.01


def test_a_response_that_mirrors_another_has_the_mirrored_interval():
    data = sample().assign(z=lambda d: -d["y"] + d["x"])
    sigma = [[1, -0.999], [-0.999, 1]]
    fit = tlmm.Model("y + z ~ 1", data, SKEWED).evaluate([0, 0], None, sigma, family_params=[20, 4])
    limits = fit.predict(data.head(1), interval="prediction").iloc[0]
    assert_allclose(limits["z", "lower"], -limits["y", "upper"], rtol=0.03)


def test_it_takes_crossed_factors_and_is_tested_against_the_t():
    data = sample(20, 12).assign(item=np.arange(240) % 12)
    formula = "y ~ x + (1 | id) + (1 | item)"
    fit = tlmm.fit(formula, data, SKEWED)
    assert fit.converged and fit.family_params["nu_right"] < fit.family_params["nu_left"]
    test = tlmm.lrt(tlmm.fit(formula, data), fit)
    assert test.df == 1 and test.pvalue == test.pvalue_chi2 < 0.01


def test_each_tail_is_profiled():
    fit = tlmm.fit("y ~ x + (1 | id)", sample(), SKEWED)
    profile = fit.profile_nu([4])
    assert profile["parameter"].tolist() == ["nu_left", "nu_right"]
    assert (profile["llf"] <= fit.llf + 1e-6).all()


def test_tails_too_heavy_for_a_mean_are_warned_of():
    data = pd.DataFrame({"y": np.random.default_rng(0).standard_t(0.6, 200)})
    _, warnings = said(lambda: tlmm.fit("y ~ 1", data, SKEWED))
    assert "barely defined" in warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nu": 4, "skew": True}, "not enough"),
        ({"nu": (4, 1), "skew": True}, "nu_right must be above 1"),
        ({"nu": (4, 5)}, "Add skew=True"),
    ],
)
def test_bad_degrees_of_freedom_are_refused(options, words):
    with pytest.raises(tlmm.ModelError, match=words):
        tlmm.IndependentT(**options)


class Gumbel:
    """Moved to have a mean of zero."""

    name = "Gumbel"
    shape = None

    def row_log_density(self, error, shape):
        z = np.maximum(error + np.euler_gamma, -50)
        return -z - np.exp(-z)


class Tilted:
    """A mixture of two normals with a mean of zero, which is normal inside its range."""

    name = "tilted"
    shape = tlmm.families.Shape("tilt", start=0.3, lower=-0.5, upper=0.5, normal=0)

    def row_log_density(self, error, shape):
        parts = [stats.norm.logpdf(error, s * shape, np.exp(s * shape)) for s in (1, -1)]
        return np.logaddexp(*parts) - np.log(2)


def test_a_skewed_density_of_ones_own_has_no_expected_information():
    fit = by_ml("y ~ 1", visits(), Gumbel())
    with pytest.raises(tlmm.ModelError, match="not available with skewness"):
        fit.update(cov_type="expected")
    found = fit.predict(visits().head(1), interval="prediction").iloc[0]
    assert found["upper"] - found["estimate"] > 1.3 * (found["estimate"] - found["lower"])


def test_a_normal_value_inside_its_range_is_no_boundary():
    fits = [by_ml("y ~ x", sample(), family) for family in (tlmm.Normal(), Tilted())]
    assert said(lambda: tlmm.lrt(*fits))[0].method == "chi-square(1)"


def test_a_density_keeps_nothing_of_values_that_are_gone():
    """A search keeps many densities, and each has seen grids of up to a million values."""
    density = skew_rows(0.05, 0.25)
    tracemalloc.start()
    density.influence(np.linspace(-5, 5, 100_000))
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < peak / 100
