"""The row-level t, against quadrature over a random intercept."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special

import tlmm
from tests.exact_rows import FORMULA, GRID, GROWTH, W, exact, joint, theta_of
from tests.models import DATA, NORMAL
from tlmm.algorithms import MonteCarloECM
from tlmm.algorithms.papers.staudenmayer import importance


def monte_carlo(formula, data, family, **options):
    algorithm = "mcecm" if isinstance(family, tlmm.IndependentT) else "auto"
    return tlmm.fit(formula, data, family, algorithm=algorithm, **options)


@cache
def default_fit():
    return monte_carlo(FORMULA, GROWTH, tlmm.IndependentT())


@pytest.mark.parametrize("kind", ["normal effects", "t effects", "weights and AR(1)"])
def test_against_quadrature(kind):
    if kind == "normal effects":
        fit, (best, se, llf) = default_fit(), exact()
    elif kind == "t effects":
        fit, (best, se, llf) = (
            monte_carlo(FORMULA, GROWTH, tlmm.IndependentT(nu_random=3), seed=5),
            exact(nu_random=3),
        )
    else:
        fit = monte_carlo(
            FORMULA,
            GROWTH,
            tlmm.IndependentT(),
            weights="w",
            correlation=tlmm.AR(1, time="age", step=2),
        )
        best, se, llf = exact(6, weights=W)
    assert fit.converged
    assert np.abs((theta_of(fit) - best) / se).max() < 0.1
    assert abs(fit.llf - llf) < 4 * fit.llf_error + 0.01 and 0 < fit.llf_error < 0.05
    table = fit.variance_components()
    found = [*fit.bse, *(table["se"] / table["estimate"]).drop("phi1", errors="ignore").iloc[:3]]
    assert_allclose(found, se[:5], rtol=0.1)
    assert (fit.monte_carlo_error[:2] < 0.05 * fit.bse).all()


def test_effects_and_weights_against_quadrature():
    fit = default_fit()
    posterior = special.softmax(joint(theta_of(fit)), axis=0)
    mean, order = GRID @ posterior, GROWTH["Subject"].unique()
    assert_allclose(fit.random_effects["Subject"].loc[order, "Intercept"], mean, atol=0.05)
    assert_allclose(
        fit.random_effects_se["Subject"].loc[order, "Intercept"],
        np.sqrt(GRID**2 @ posterior - mean**2),
        rtol=0.06,
    )
    errors = fit.residuals("marginal").to_numpy().reshape(27, 4) - GRID[:, None, None]
    tau = (posterior[:, :, None] * (fit.nu + 1) / (fit.nu + errors**2 / fit.error_scale)).sum(
        axis=0
    )
    table = fit.diagnostics()
    assert_allclose(table["tau"], tau.ravel(), atol=0.03)
    assert (
        table.index.equals(GROWTH.index)
        and (table["tau_lower"] < table["tau"]).all()
        and (table["tau"] < table["tau_upper"]).all()
    )
    assert GROWTH["Subject"][table["tau"].idxmin()] in ("M09", "M13")
    assert (fit.random_weights["Subject"] == 1).all(axis=None)


def test_prediction_interval_against_simulation():
    fit, rng = default_fit(), np.random.default_rng(0)
    found = fit.predict({"t": [0]}, "population", "prediction").iloc[0]
    spread = np.sqrt(fit.random_scale["Subject"].iloc[0, 0] + fit.bse["Intercept"] ** 2)
    draws = spread * rng.normal(size=400_000) + np.sqrt(fit.error_scale) * rng.standard_t(
        fit.nu, 400_000
    )
    widening = (found["upper"] - found["estimate"]) / np.quantile(np.abs(draws), 0.95)
    assert 1.01 < widening < 1.08  # for the doubt in the scales


def test_the_same_seed_gives_the_same_fit():
    model, quick = default_fit().model, MonteCarloECM(chains=16)
    first, again, other = (model.fit(quick, seed=seed, tol=0.2) for seed in (1, 1, 2))
    pd.testing.assert_series_equal(first.params, again.params, check_exact=True)
    assert first.llf == again.llf and not first.params.equals(other.params)


def test_the_papers_plain_schedule():
    fit = default_fit().model.fit("mcecm-plain", maxiter=60, tol=1)
    assert fit.n_iter == 60
    assert_allclose(fit.params, default_fit().params, atol=0.3 * fit.bse.max())


def test_too_few_iterations_are_reported():
    with pytest.warns(tlmm.ConvergenceWarning, match="Monte Carlo error"):
        assert not default_fit().model.fit(MonteCarloECM(chains=4), maxiter=12, tol=0.001).converged


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + (t | id) + (1 | id:side)", {"variance_by": "phase"}),
        ("y ~ s(x, k=5) + (1 | unit) + (1 | rater)", {}),
        ("y + y2 ~ t + (1 | id)", {}),
    ],
)
def test_infinite_nu_is_the_normal_fit(formula, options):
    fit, normal = (
        monte_carlo(formula, DATA, family, reml=False, cov_type="observed", **options)
        for family in (tlmm.IndependentT(np.inf), NORMAL)
    )
    assert np.abs((fit.params - normal.params) / normal.bse).max() < 0.05
    assert_allclose(fit.bse, normal.bse, rtol=0.05)
    assert fit.llf == approx(normal.llf, abs=0.02 + 4 * fit.llf_error)
    ours, theirs = fit.cov_effects().to_numpy(), normal.cov_effects().to_numpy()
    unit = np.sqrt(np.diag(theirs) + 1e-12)
    assert np.abs((ours - theirs) / unit / unit[:, None]).max() < 0.15


def test_with_no_random_term_it_is_the_exact_t_regression():
    fit, wanted = (
        monte_carlo("y ~ t", DATA, family, reml=False, cov_type="observed")
        for family in (tlmm.IndependentT(), tlmm.StudentT())
    )
    assert fit.llf == approx(wanted.llf, abs=1e-6) and fit.llf_error == 0
    assert_allclose(fit.bse, wanted.bse, rtol=1e-3)


def test_a_smooth_ignores_planted_outliers():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 90)
    y = np.sin(6 * x) + 0.1 * rng.normal(size=90) + 1e4 * np.isin(np.arange(90), [20, 21, 60])
    fit = monte_carlo("y ~ s(x, k=8)", {"x": x, "y": y}, tlmm.IndependentT())
    curve = fit.smooth("x", x)
    assert np.abs(curve["estimate"] - np.sin(6 * x)).max() < 0.2 and curve["se"].max() < 0.15
    assert set(fit.diagnostics()["tau"].nsmallest(3).index) == {20, 21, 60}


def test_t_effects_down_weight_an_outlying_subject():
    data = GROWTH.assign(distance=GROWTH["distance"] + 40 * (GROWTH["Subject"] == "F02"))
    fit = monte_carlo(FORMULA, data, tlmm.IndependentT(4, nu_random=None))
    assert fit.nu_random < 4 and fit.random_weights["Subject"]["Intercept"].idxmin() == "F02"


def test_profile_of_nu():
    table = default_fit().profile_nu([1.5, default_fit().nu])
    assert table["llf"][0] < table["llf"][1] - 1
    assert table["llf"][1] == approx(default_fit().llf, abs=0.1)


def test_a_likelihood_that_cannot_be_sampled_comes_from_quadrature(monkeypatch):
    monkeypatch.setattr(importance, "_LEAST_EFFECTIVE", 1e9)
    fit = default_fit().model.fit(MonteCarloECM(chains=16), tol=0.2)
    assert "by quadrature" in str(fit.summary()) and fit.llf_error == 0
    assert fit.llf == approx(special.logsumexp(joint(theta_of(fit)), axis=0).sum(), abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ (1 | id) + (1 | rater)"])
def test_the_subject_level_t_needs_subjects(formula):
    with pytest.raises(tlmm.ModelError, match="IndependentT"):
        tlmm.Model(formula, DATA, tlmm.StudentT())


@pytest.mark.parametrize("options", [{"reml": True}, {"cov_type": "sandwich"}, {"n_starts": 2}])
def test_what_monte_carlo_cannot_do_is_refused_with_a_way_out(options):
    with pytest.raises(tlmm.ModelError, match=r"(?i)leave out algorithm="):
        default_fit().model.fit("mcecm", **options)
    assert default_fit().model.fit(**options).converged
