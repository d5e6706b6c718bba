"""Inference with a t on every row."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import tlmm
from tests.exact_rows import FORMULA, GRID, GROWTH, exact, joint, theta_of
from tests.models import DATA, NORMAL
from tests.support import by_ml, said

ROWS = tlmm.IndependentT()
DESIGNS = ["y ~ t + (t | id)", "y ~ t + (1 | id/side)", "y ~ s(x, k=5) + (1 | id) + (1 | rater)"]


@pytest.fixture(scope="module")
def fit():
    return by_ml(FORMULA, GROWTH, ROWS, cov_type="observed")


def test_estimates_and_posterior_against_a_dense_grid(fit):
    best, se, llf = exact()
    assert_allclose(theta_of(fit), best, atol=1e-3)
    assert_allclose([fit.llf, *fit.bse], [llf, *se[:2]], rtol=1e-4)
    table = fit.variance_components()
    assert_allclose(table["se"] / table["estimate"], se[2:], rtol=1e-3)
    posterior, order = special.softmax(joint(best), axis=0), GROWTH["Subject"].unique()
    mean = GRID @ posterior
    assert_allclose(fit.random_effects["Subject"].loc[order].squeeze(), mean, atol=1e-3)
    spread = np.sqrt(GRID**2 @ posterior - mean**2)
    assert_allclose(fit.random_effects_se["Subject"].loc[order].squeeze(), spread, rtol=1e-3)
    errors = fit.residuals("marginal").to_numpy().reshape(27, 4) - GRID[:, None, None]
    tau = (posterior[:, :, None] * (fit.nu + 1) / (fit.nu + errors**2 / fit.error_scale)).sum(0)
    assert_allclose(fit.diagnostics()["tau"], tau.ravel(), atol=1e-3)


def test_the_seed_does_not_matter_and_restarts_agree(fit):
    again = fit.update(seed=5)
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy(), check_exact=True)
    assert fit.model.fit(n_starts=4).modes["n_starts"].tolist() == [4]
    assert fit.model.fit(tol=0.05, maxiter=4000).converged  # settings meant for Monte Carlo ECM
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(GROWTH), fit.fittedvalues)


@pytest.mark.parametrize("formula", DESIGNS)
@pytest.mark.parametrize("reml", [False, True])
def test_it_becomes_the_normal_model_as_nu_grows(formula, reml):
    normal = tlmm.fit(formula, DATA, NORMAL, reml=reml, cov_type="expected")
    rows = normal.update(family=tlmm.IndependentT(1e7))
    assert_allclose(rows.llf, normal.llf, atol=1e-4)
    assert_allclose(
        rows.tidy()[["estimate", "se", "df"]], normal.tidy()[["estimate", "se", "df"]], 2e-2
    )
    assert_allclose(rows.cov_effects(), normal.cov_effects(), atol=1e-3)
    new = DATA[:4].assign(id=[0, 1, 2, 99])
    intervals = (f.predict(new, interval="prediction", new_subjects=True) for f in (rows, normal))
    assert_allclose(*intervals, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("formula", DESIGNS[:2])
def test_the_sandwich_becomes_the_normal_models(formula):
    families = tlmm.IndependentT(1e7), NORMAL
    assert_allclose(*(tlmm.fit(formula, DATA, f, cov_type="sandwich").bse for f in families), 1e-3)


def test_a_profile_ends_where_the_likelihood_has_dropped_enough(fit):
    limits = fit.conf_int(method="profile", parameters="nu").iloc[0]
    assert_allclose(fit.llf - fit.profile_nu(limits)["llf"], 1.9207, atol=2e-3)


def test_one_step_influence_is_near_the_refits(fit):
    quick, refits = (fit.influence(method)["t"] for method in ("one-step", "exact"))
    assert np.corrcoef(quick, refits)[0, 1] > 0.98


@pytest.mark.parametrize("options", [{}, {"correlation": tlmm.AR(1, time="t", step=2)}])
def test_a_prediction_interval_for_a_sum_of_t_variables(options):
    fit = tlmm.fit(FORMULA, GROWTH, tlmm.IndependentT(4, nu_random=3), **options)
    scales = fit.random_scale, fit.error_scale, fit.correlation_params if options else None
    fit = fit.model.evaluate(fit.params, *scales)  # at stated values, which are in no doubt
    found, rng = (
        fit.predict({"t": [0]}, "population", "prediction").iloc[0],
        np.random.default_rng(0),
    )
    roots = np.sqrt([fit.error_scale, fit.random_scale["Subject"].iloc[0, 0]])
    draws = rng.standard_t([4, 3], (400_000, 2)) @ roots + rng.normal(0, fit.bse.iloc[0], 400_000)
    assert_allclose(found["upper"] - found["estimate"], np.quantile(np.abs(draws), 0.95), rtol=0.02)


def test_a_bound_is_called_a_bound(fit):
    normal, rows = (tlmm.fit(DESIGNS[1], DATA, family) for family in (NORMAL, ROWS))
    assert "exact, by quadrature" in str(fit.summary()) and not fit.llf_is_bound
    assert "lower bound" in str(rows.summary()) and "lower bound" in str(tlmm.table([rows]))
    assert tlmm.compare([normal, rows])["likelihood"].tolist() == ["exact", "lower bound"]
    method = tlmm.lrt(normal, rows).method
    assert "boundary of nu" in method and "lower bound" in method


def test_a_poor_bound_is_reported():
    with pytest.warns(tlmm.TlmmWarning, match="'cask:batch|'batch:cask' have so few rows"):
        tlmm.fit("strength ~ (1 | batch/cask)", tlmm.datasets.load("pastes"), tlmm.IndependentT(4))


@pytest.mark.parametrize("formula", ["y ~ (1 | g)", "y ~ (1 | g) + (1 | h)"])
def test_a_zero_scale_and_an_infinite_nu_are_boundaries(formula):
    g, h = np.divmod(np.arange(72), 6)
    y = stats.norm.cdf(np.random.default_rng(0).normal(size=(12, 6))) + np.arange(6) * (
        "h" in formula
    )
    fit = tlmm.fit(formula, {"g": g, "h": h, "y": (y - y.mean(axis=1)[:, None]).ravel()}, ROWS)
    status = fit.variance_components()["status"]
    assert fit.singular and fit.nu == np.inf
    assert status[["g[Intercept]", "nu", "error"]].tolist() == ["boundary", "boundary", ""]


def test_many_fixed_effects_keep_nu_off_the_spike():
    """30 coefficients can match half of 60 rows, so there is no maximum below nu = 1."""
    rng, cell = np.random.default_rng(0), np.arange(60) // 2
    data = {"cell": cell, "y": cell + rng.standard_t(1, 60)}
    fit, text = said(lambda: by_ml("y ~ C(cell)", data, ROWS))
    assert re.search("lower bound of 3.*Fix nu at 6", text)
    assert fit.converged and fit.nu == pytest.approx(3) and fit.error_scale > 0.05
    assert said(lambda: tlmm.fit("y ~ C(cell)", data, tlmm.IndependentT(6)))[0].converged


def test_tied_responses_keep_nu_off_the_spike():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(200) < 0.65, 3, rng.integers(1, 6, 200))
    data = {"g": np.arange(200) // 5, "x": rng.normal(size=200), "y": y}
    fit, text = said(lambda: by_ml("y ~ x + (1 | g)", data, ROWS))
    assert "spike" in text and fit.converged and fit.error_scale > 0.01
    fit, text = said(lambda: by_ml("y ~ x + (1 | g)", data, tlmm.IndependentT(1)))
    assert "fixed at 1" in text and not fit.converged


def test_draws_of_missing_values_follow_their_prediction_intervals():
    """Each new subject shares one drawn effect between its two rows."""
    rng, subject = np.random.default_rng(0), np.arange(6000) // 3
    y = 2 * rng.normal(size=2000)[subject] + rng.standard_t(3, 6000)
    is_gap = np.where(subject < 1000, np.arange(6000) % 3 == 0, True)
    data = pd.DataFrame({"id": subject, "y": np.where(is_gap, np.nan, y)})
    fit = tlmm.fit("y ~ 1 + (1 | id)", data, ROWS)
    drawn = fit.impute("draw", seed=1)
    assert drawn[~is_gap].equals(data["y"][~is_gap]) and drawn.equals(fit.impute("draw", seed=1))
    for alpha in (0.5, 0.05):
        limits = fit.predict(data, interval="prediction", alpha=alpha, new_subjects=True)
        is_inside = drawn.between(limits["lower"], limits["upper"])
        shares = is_inside[is_gap].groupby(subject[is_gap] < 1000).mean()
        assert_allclose(shares, 1 - alpha, atol=3 * np.sqrt(alpha * (1 - alpha) / 1000))
    assert stats.spearmanr(drawn[3000::3], drawn[3001::3]).statistic > 0.5


def test_draws_with_serial_correlation_stay_near_their_neighbours():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.9], rng.standard_t(6, (40, 30))).ravel()
    data = pd.DataFrame({"id": np.arange(1200) // 30, "t": np.arange(1200) % 30, "y": y})
    is_gap = data["t"] % 5 == 2
    data["y"] = data["y"].mask(is_gap)
    fit = tlmm.fit("y ~ 1", data, tlmm.IndependentT(6), groups="id", correlation=tlmm.AR(1, "t"))
    departures = (fit.impute("draw", seed=1) - fit.impute()) / np.sqrt(fit.impute("scale"))
    assert departures[is_gap].std() == pytest.approx(np.sqrt(6 / 4), rel=0.15)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g) + (1 | h)"])
def test_with_no_effects_the_information_is_that_of_t_regression(formula):
    """Each cell of g and h has the same errors, so both of their scales are zero."""
    rng, row = np.random.default_rng(0), np.arange(900)
    x, errors = rng.normal(size=100)[row % 100], rng.standard_t(2, 100)[row % 100]
    data = pd.DataFrame({"x": x, "y": x + errors, "g": row // 300, "h": row // 100 % 3})
    fit = by_ml(formula, data, ROWS, cov_type="observed")
    X, residuals = np.column_stack([np.ones(900), x]), fit.resid.to_numpy()
    spread = fit.nu * fit.error_scale
    curvature = (fit.nu + 1) * (spread - residuals**2) / (spread + residuals**2) ** 2
    observed = fit._fit.estimate.observed
    at_known_scale = observed.cov_fixed - observed.cov_fixed_from_scales
    expected = np.linalg.inv(X.T * curvature @ X)
    assert_allclose(fit._fit.problem.units.cov_beta(at_known_scale), expected, rtol=1e-3)


def test_without_effects_the_sandwich_is_that_of_student_t():
    rows, subjects = (
        tlmm.fit("y ~ x", DATA, family, cov_type="sandwich") for family in (ROWS, tlmm.StudentT())
    )
    assert_allclose(rows.bse, subjects.bse, rtol=1e-4)


def test_standard_errors_with_t_effects_do_not_depend_on_the_start(sleep):
    fit = tlmm.fit("Reaction ~ Days + (1 | Subject)", sleep, tlmm.IndependentT(nu_random=4))
    assert_allclose(fit.update(start=fit).bse, fit.bse, rtol=1e-3)
