"""SkewT, against the density of Lachos, Ghosh and Arellano-Valle (2010) and against simulation."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tlmm
from tests.hard_data import hard_model
from tests.support import by_ml, said, two_arms, visits
from tlmm.numerics.differences import jacobian
from tlmm.standard_errors.information import Observed

FORMULA = "y ~ t + (t | id)"
BETA, SKEW = np.array([1.0, 0.5]), np.array([1.5, -0.4])
G = np.array([[0.5, 0.1], [0.1, 0.2]])


def mean_of_half_t(nu):
    if np.isinf(nu):
        return np.sqrt(2 / np.pi)
    return np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)


def draws(rng, count, nu):
    """Effects and weights, from the model's definition."""
    tau = rng.gamma(nu / 2, 2 / nu, count) if np.isfinite(nu) else np.ones(count)
    half_t = np.abs(rng.normal(size=count)) / np.sqrt(tau) - mean_of_half_t(nu)
    normal = rng.multivariate_normal([0, 0], G, count) / np.sqrt(tau)[:, None]
    return half_t[:, None] * SKEW + normal, tau


def sample(count, nu=6, seed=0, times=4):
    rng = np.random.default_rng(seed)
    effects, tau = draws(rng, count, nu)
    who, t = np.divmod(np.arange(count * times), times)
    own = BETA + effects[who]
    y = own[:, 0] + own[:, 1] * t + rng.normal(size=len(t)) / np.sqrt(tau[who])
    return pd.DataFrame({"id": who, "t": t, "y": y})


def at_truth(data, nu=6, phi=None):
    structure = None if phi is None else tlmm.AR(1, time="t")
    model = tlmm.Model(FORMULA, data, tlmm.SkewT(), correlation=structure)
    serial = None if phi is None else [phi]
    return model.evaluate(BETA, G + np.outer(SKEW, SKEW), 1, serial, family_params=[nu, *SKEW])


@pytest.mark.parametrize("phi", [None, 0.6])
@pytest.mark.parametrize("nu", [1.3, 6, np.inf])
def test_the_likelihood_is_the_papers(nu, phi):
    data, expected = sample(12).drop([1, 6, 7]), 0
    for _, rows in data.groupby("id"):
        t, n = rows["t"].to_numpy(), len(rows)
        Z = np.column_stack([np.ones(n), t])
        a = Z @ SKEW
        V = Z @ G @ Z.T + (phi or 0.0) ** np.abs(t - t[:, None]) + np.outer(a, a)
        r = rows["y"].to_numpy() - Z @ BETA + mean_of_half_t(nu) * a
        slant = a @ np.linalg.solve(V, r) / np.sqrt(1 - a @ np.linalg.solve(V, a))
        if np.isinf(nu):
            expected += stats.multivariate_normal(cov=V).logpdf(r) + stats.norm.logcdf(slant)
        else:
            z = slant * np.sqrt((nu + n) / (nu + r @ np.linalg.solve(V, r)))
            expected += stats.multivariate_t(shape=V, df=nu).logpdf(r) + stats.t.logcdf(z, nu + n)
    assert_allclose(at_truth(data, nu, phi).llf, expected + 12 * np.log(2), rtol=1e-9)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("y ~ t + (1 | id)", {"correlation": tlmm.AR(1, time="t"), "variance": "t"}),
        ("y ~ t + (1 | id/half)", {}),
        ("y + z ~ t + (1 | id)", {}),
    ],
)
def test_the_gradient_is_that_of_the_objective(formula, options, reml):
    data = sample(40).assign(half=lambda d: d["t"] // 2, z=sample(40, seed=1)["y"])
    fit, _ = said(lambda: tlmm.fit(formula, data, tlmm.SkewT(), reml=reml, **options))
    assert fit.converged
    objective = fit._fit.estimate.objective
    chart = objective.chart(fit._fit.point.but(shape=np.array([0.2])))
    chart = objective.chart(chart.move(np.full(chart.size, 0.05)))
    steps = 1e-5 * np.eye(chart.size)
    rises = [objective.value(chart.move(h)) - objective.value(chart.move(-h)) for h in steps]
    assert_allclose(objective.newton(chart)[0], np.array(rises) / 2e-5, rtol=1e-4, atol=1e-4)


def test_standard_errors_are_from_the_curvature_of_the_likelihood():
    fit = by_ml("y ~ t + (1 | id)", sample(150), tlmm.SkewT(), cov_type="observed")
    table = fit.variance_components()
    centre = np.append(fit.params, table["estimate"])
    se = np.append(fit.bse, table["se"])

    def llf(step):
        b0, b1, psi, skew, error, nu = centre + 0.01 * se * step
        return fit.model.evaluate([b0, b1], psi, error, family_params=[nu, skew]).llf

    units = np.eye(6)
    hessian = [[llf(i + j) - llf(i - j) - llf(j - i) + llf(-i - j) for i in units] for j in units]
    assert_allclose(np.diag(np.linalg.inv(-np.array(hessian) / 4e-4)), 1, rtol=0.01)


@pytest.fixture(scope="module")
def given_first_subject():
    """A fit with a gap in subject 0, and weighted draws of its effects, weight and last value."""
    data = sample(15)
    data.loc[1:3, "y"] = [np.nan, np.nan, np.nan]
    rng = np.random.default_rng(1)
    effects, tau = draws(rng, 600_000, 6)
    masses = stats.norm.pdf(data["y"][0], BETA[0] + effects[:, 0], tau**-0.5)
    last = (BETA + effects) @ [1, 3] + rng.normal(size=len(tau)) / np.sqrt(tau)
    return at_truth(data), masses / masses.sum(), effects, tau, last


def quantiles(values, masses, probabilities):
    order = np.argsort(values)
    return np.interp(probabilities, masses[order].cumsum(), values[order])


def test_the_effects_and_the_weight_given_the_data(given_first_subject):
    fit, masses, effects, tau, _ = given_first_subject
    assert_allclose(fit.random_effects["id"].iloc[0], masses @ effects, atol=0.01)
    assert_allclose(fit.diagnostics()["tau"].iloc[0], masses @ tau, rtol=0.01)
    joint = fit.cov_effects()
    assert (np.diag(joint)[2:17] >= fit.random_effects_se["id"]["Intercept"] ** 2).all()


def test_imputations_follow_the_law_given_the_data(given_first_subject):
    fit, masses, _, _, last = given_first_subject
    assert_allclose(fit.impute()[3], masses @ last, atol=0.02)
    assert_allclose(fit.impute("median")[3], quantiles(last, masses, 0.5), atol=0.02)
    drawn = [fit.impute("draw", seed=seed)[3] for seed in range(150)]
    order = np.argsort(last)
    law = stats.kstest(drawn, lambda at: np.interp(at, last[order], masses[order].cumsum()))
    assert law.pvalue > 0.01


def test_intervals_are_asymmetric_and_hold_their_share():
    fit = at_truth(sample(3000))
    new = pd.DataFrame({"id": [-1], "t": [0]})
    rng = np.random.default_rng(2)
    effects, tau = draws(rng, 400_000, 6)
    means = BETA[0] + effects[:, 0]
    values = means + rng.normal(size=len(tau)) / np.sqrt(tau)
    for interval, drawn in {"confidence": means, "prediction": values}.items():
        found = fit.predict(new, interval=interval, new_subjects=True).iloc[0]
        assert_allclose(found[["lower", "upper"]], np.quantile(drawn, [0.025, 0.975]), atol=0.05)
        assert found["upper"] - found["estimate"] > 1.2 * (found["estimate"] - found["lower"])


def test_variances_and_simulations_are_those_of_the_definition():
    fit = at_truth(sample(2000), nu=12)
    covariance = np.cov(draws(np.random.default_rng(3), 400_000, 12)[0].T)
    expected = [covariance[0, 0], covariance[0, 1], covariance[1, 1], 1.2]
    assert_allclose(fit.variances()["variance"], expected, atol=0.015)
    first = fit.simulate(20, seed=1).iloc[::4].to_numpy().ravel()
    assert_allclose([first.mean(), first.var()], [1, covariance[0, 0] + 1.2], rtol=0.04)
    assert stats.skew(first) > 0.3


def test_a_mirrored_response_mirrors_the_fit():
    data = sample(60)
    fit, mirrored = (tlmm.fit(FORMULA, data.assign(y=s * data["y"]), tlmm.SkewT()) for s in (1, -1))
    assert_allclose(mirrored.llf, fit.llf, atol=1e-6)
    assert_allclose(mirrored.family_params, fit.family_params * [1, -1, -1], rtol=1e-3)


def test_the_test_of_skewness_is_simulated_and_finds_it():
    data = sample(150)
    fits = tlmm.fit(FORMULA, data), tlmm.fit(FORMULA, data, tlmm.SkewT())
    test = tlmm.lrt(*fits, bootstrap=9)
    assert test.df == 2 and test.pvalue == 0.1 and test.pvalue_chi2 < 0.02


def test_the_test_of_skewness_stops_early_where_there_is_none():
    data = two_arms(40, 4).eval("y = b + e")
    fits = [tlmm.fit("y ~ t + (1 | id)", data, one(np.inf)) for one in (tlmm.StudentT, tlmm.SkewT)]
    test = tlmm.lrt(*fits)
    count = int(re.search(r"bootstrap: (\d+) replicates", test.method)[1])
    assert count < 199 and 10 / count <= test.pvalue <= 1
    assert test.pvalue == pytest.approx(test.pvalue_chi2, abs=0.3)


def test_diagnostics_by_row_have_uniform_p_values():
    pvalues = at_truth(sample(400)).diagnostics(level="row")["pvalue"].iloc[::4]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_back_transformed_mean_is_not_called_a_median():
    data = sample(40).assign(y=lambda d: np.exp(d["y"]))
    fit = tlmm.fit("log(y) ~ t + (1 | id)", data, tlmm.SkewT())
    assert fit.predict(scale="response").name == "Geometric mean y"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ t", {}, "formula has none"),
        ("y ~ t + (t || id)", {}, "cannot be uncorrelated"),
        ("y ~ t + (1 | id) + (1 | rater)", {}, "no independent subjects"),
        ("y ~ t + (1 | id)", {"cov_type": "sandwich"}, "correlated with the scales"),
    ],
)
def test_what_it_cannot_take_is_refused(formula, options, words):
    with pytest.raises(tlmm.ModelError, match=words):
        tlmm.fit(formula, visits(), tlmm.SkewT(), **options)


def test_a_nu_without_a_mean_is_refused():
    with pytest.raises(tlmm.ModelError, match="above 1"):
        tlmm.SkewT(nu=1)
    with pytest.raises(tlmm.ModelError, match="above 1"):
        tlmm.fit(FORMULA, sample(20), tlmm.SkewT()).profile_nu([1])


def test_a_skewness_far_beyond_the_errors_keeps_the_likelihoods_digits():
    """With no normal part, the likelihood's products are 1e12 times its distances."""
    who, rng = np.arange(40) // 4, np.random.default_rng(0)
    y = 1e6 * np.abs(rng.normal(size=10))[who] + rng.normal(size=40)
    model = tlmm.Model("y ~ 1 + (1 | id)", {"id": who, "y": y}, tlmm.SkewT(np.inf))
    fit = model.evaluate([1e6 * np.sqrt(2 / np.pi)], 1e12 + 1, 1, family_params=[1e6])
    means = y.reshape(10, 4).mean(axis=1)
    within = stats.norm.logpdf(y - means[who]).sum() + 10 * np.log(np.pi / 2) / 2
    assert_allclose(fit.llf, within + stats.halfnorm.logpdf(means, 0, 1e6).sum(), atol=1e-6, rtol=0)


def test_an_information_that_is_not_positive_gives_way_with_a_warning(monkeypatch):
    fit = by_ml(FORMULA, sample(60), tlmm.SkewT(), cov_type="observed")
    monkeypatch.setattr(Observed, "cov_fixed", property(lambda self: -np.eye(2)))
    bse, words = said(lambda: fit.update().bse)
    assert "not positive definite" in words
    monkeypatch.undo()
    assert_allclose(bse, fit.bse, rtol=0.3)


@pytest.mark.parametrize("nu", [np.inf, 8])
def test_effects_that_the_data_determine_find_the_maximum_on_their_edge(nu):
    """With negligible errors, that is the half-t's fit to the subjects' means, from their least."""
    rng, who = np.random.default_rng(3), np.arange(60) // 4
    y = 1e4 * rng.gamma(3, size=15)[who] + rng.normal(size=60)
    fit, _ = said(tlmm.Model("y ~ 1 + (1 | id)", {"id": who, "y": y}, tlmm.SkewT(nu)).fit)
    skew = fit.family_params.iloc[-1]
    assert fit.converged and skew**2 == pytest.approx(fit.random_scale["id"].iloc[0, 0])
    least = y.reshape(15, 4).mean(axis=1).min()
    assert fit.params.iloc[0] - mean_of_half_t(nu) * skew == pytest.approx(least, abs=10)


def test_an_edge_is_found_that_no_start_inside_leads_to():
    fit, _ = said(hard_model("subjects 1e6 apart", 20017, tlmm.SkewT()).fit)
    inside = fit.update(start={"family_params": [6, 5e5, 1e5]})
    assert fit.converged and inside.converged and fit.llf > inside.llf + 1.9


@pytest.mark.parametrize(("spread", "is_sharp"), [(25, True), (1.5, False)])
def test_a_sharp_edge_does_not_shrink_the_standard_errors(spread, is_sharp):
    rng, who = np.random.default_rng(1), np.arange(120) // 4
    y = spread * np.abs(rng.normal(size=30))[who] + rng.normal(size=120)
    model = tlmm.Model("y ~ arm + (1 | id)", {"id": who, "arm": who % 2, "y": y}, tlmm.SkewT())
    fit, words = said(model.fit)
    assert ("sharp edge" in words) == is_sharp
    assert ("as skewed as the family allows" in str(fit.summary())) != is_sharp
    symmetric = fit.update(family=tlmm.StudentT())
    assert_allclose(fit.bse, symmetric.bse, rtol=0.25)
    observed, words = said(lambda: model.fit(cov_type="observed"))
    assert ("sharp edge" in words) == is_sharp
    assert (observed.bse["arm"] < fit.bse["arm"] / 2) == is_sharp


def test_at_a_sharp_edge_the_mean_keeps_the_uncertainty_of_the_skewness():
    """The estimates of 200 data sets simulated from this fit have the spreads below."""
    model = tlmm.Model(
        "log(bili) ~ years + (years | id)", tlmm.datasets.load("pbcseq"), tlmm.SkewT()
    )
    fit = model.fit()
    assert "sharp edge" in str(fit.summary())
    assert (fit.bse > model.fit(cov_type="observed", start=fit).bse).all()
    assert (fit.bse / [0.070, 0.0157]).between(1, 1.3).all()


def test_the_restricted_hessian_is_the_slope_of_the_gradient():
    data = tlmm.datasets.load("pbcseq").query("id <= 60")
    fit = tlmm.fit("platelet ~ years + (years | id)", data, tlmm.SkewT())
    objective = fit._fit.estimate.objective.but(reml=True)
    chart = objective.chart(fit._fit.point)
    hessian = objective.hessian(chart, *objective.newton(chart))
    slopes = jacobian(lambda step: objective.gradient(chart, step), np.zeros(chart.size))
    assert_allclose(hessian, slopes, rtol=1e-3, atol=1e-3)
    assert not np.allclose(objective.newton(chart)[1], slopes, rtol=1e-3, atol=1e-3)
