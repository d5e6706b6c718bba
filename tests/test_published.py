"""Figures from the papers and from other packages."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx

import tlmm
from tests.support import GROWTH, SLEEP, by_ml

load = tlmm.datasets.load
NORMAL = tlmm.Normal()


def test_orthodont_t(t_fit):
    """Pinheiro, Liu and Wu (2001), (5.3)."""
    assert t_fit.llf == approx(-200.40, abs=0.005)
    assert_allclose(t_fit.params, [16.83, 0.73, 0.54, -0.25], atol=0.005)
    assert_allclose(t_fit.bse, [0.995, 0.086, 1.237, 0.106], atol=0.0006)
    assert t_fit.nu["Male"] == approx(5.78, abs=0.005) and t_fit.nu["Female"] == np.inf
    variances = t_fit.variances(implied=True)
    assert_allclose(variances["Male"].dropna(), [4.79, -0.16, 0.03, 2.43], atol=0.005, rtol=0.005)
    assert_allclose(variances["Female"].dropna(), [3.13, -0.11, 0.02, 0.45], atol=0.005, rtol=0.005)
    assert (t_fit.n_params, t_fit.nobs, t_fit.n_groups) == (11, 108, 27)


def test_orthodont_normal(normal_fit):
    """Pinheiro, Liu and Wu (2001), (5.1)."""
    assert normal_fit.llf == approx(-203.02, abs=0.005)
    assert_allclose(normal_fit.params, [16.34, 0.78, 1.03, -0.31], atol=0.006)
    assert_allclose(normal_fit.bse, [1.111, 0.097, 1.335, 0.115], atol=0.0006)
    assert_allclose(normal_fit.error_scale, [2.63, 0.45], atol=0.006)


def test_orthodont_other_models(orthodont):
    """Pinheiro, Liu and Wu (2001), section 5.1."""
    assert by_ml(GROWTH.replace("|", "||"), orthodont, tlmm.StudentT()).llf == approx(
        -206.41, abs=0.005
    )
    assert by_ml(GROWTH, orthodont, variance_by="Sex").llf == approx(-201.24, abs=0.005)


def test_normal_fit_equals_statsmodels(sleep):
    peer = smf.mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days").fit(
        reml=False
    )
    fit = by_ml(SLEEP, sleep, NORMAL)
    assert fit.llf == approx(peer.llf, abs=1e-6)
    assert_allclose([fit.aic, fit.bic], [peer.aic, peer.bic], atol=1e-5)
    assert_allclose(fit.params, peer.fe_params, rtol=1e-7)
    assert_allclose(fit.bse, peer.bse_fe, rtol=1e-3)
    assert_allclose(fit.random_scale["Subject"], peer.cov_re, rtol=2e-3)
    assert_allclose(fit.fittedvalues, peer.fittedvalues, rtol=1e-4)
    assert_allclose(fit.random_effects["Subject"].loc[308], peer.random_effects[308], rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "formula", "options", "llf", "se"),
    [  # lme4 1.1-31, or nlme 3.1-162 where there is a correlation or a spline
        ("sleepstudy", SLEEP, {"reml": True}, -871.814136, 6.824556),
        ("dyestuff2", "Yield ~ 1 + (1 | Batch)", {}, -81.436518, 0.666986),
        (
            "penicillin",
            "diameter ~ 1 + (1 | plate) + (1 | sample)",
            {"reml": True},
            -165.430295,
            0.808573,
        ),
        ("pastes", "strength ~ 1 + (1 | batch/cask)", {"reml": True}, -123.495373, 0.676870),
        (
            "milk",
            "protein ~ Diet + Time + (1 | Cow)",
            {"correlation": tlmm.AR(2, time="Time")},
            -36.226317,
            0.046384,
        ),
        (
            "bodyweight",
            "weight ~ Time*Diet + (Time | Rat)",
            {"correlation": tlmm.CAR1(time="Time")},
            -573.080438,
            11.823136,
        ),
        (
            "mcycle",
            "accel ~ s(times, basis='truncated', knots=np.arange(5, 56, 2.5))",
            {},
            -626.324494,
            25.063779,
        ),
    ],
)
def test_normal_fits_equal_r(name, formula, options, llf, se):
    fit = by_ml(formula, load(name), NORMAL, **options)
    assert fit.llf == approx(llf, abs=1e-5)
    assert fit.bse["Intercept"] == approx(se, rel=1e-3)


def test_zero_variance_is_a_valid_answer():
    fit = tlmm.fit("Yield ~ 1 + (1 | Batch)", load("dyestuff2"), NORMAL)
    assert fit.converged and fit.singular and fit.random_scale["Batch"].iloc[0, 0] == 0
    assert fit.variance_components().loc["Batch[Intercept]", "status"] == "boundary"
    assert "Singular fit" in str(fit.summary())


def test_creatinine(creatinine):
    """Liu and Rubin (1995), section 8 and Tables 5 and 6."""
    fit, normal = (by_ml("wt + sc + age + cr ~ 1", creatinine, family) for family in (None, NORMAL))
    assert fit.nu == approx(6.51, abs=0.005)
    assert tlmm.lrt(normal, fit).statistic == approx(10.0694, abs=1e-4)
    assert_allclose(fit.conditional("cr"), [-2.96, 1.02, -0.82, 0.70], atol=0.005)
    assert_allclose(normal.conditional("cr"), [-3.34, 1.17, -1.08, 0.65], atol=0.005)
    table = fit.diagnostics().iloc[[0, 26, 29, 33]]
    assert_allclose(table["distance"], [2.1531, 86.3933, 15.1689, 4.6031], rtol=2e-4)
    assert_allclose(1 - table["pvalue"], [0.2863, 0.9993, 0.9605, 0.7068], atol=1e-4)
    # Equation (26). The table's own weights are those of nu = 2.47, and disagree with its p-values.
    assert_allclose(table["tau"], (fit.nu + table["n"]) / (fit.nu + table["distance"]))
    assert by_ml("wt + sc + age + cr ~ 1", creatinine.drop(index=26)).nu == np.inf


@pytest.mark.parametrize(
    ("family", "llf", "scale"),
    [(None, -45.5543, [5.6565, 4.3883]), (NORMAL, -47.4185, [38, 36.9865])],
)
def test_artificial_example_leaves_its_saddle(family, llf, scale):
    """Liu and Rubin (1995), Table 2, whose log-likelihoods leave out -10 log(pi)."""
    fit = by_ml("x1 + x2 ~ 1", load("murray"), family, n_starts=8)
    assert fit.model.fit(reml=False).llf + 10 * np.log(np.pi) == approx(llf, abs=1e-4)
    assert_allclose(fit.error_scale.iloc[0].abs(), scale, atol=2e-4)
    assert_allclose(sorted(fit.modes["error[x1, x2]"]), [-scale[1], scale[1]], atol=1e-3)


def test_actg175_standard_errors_from_the_design():
    """Wang and Fan (2011), Table 2, whose Sigma is that of the innovations."""
    data, phi = load("actg175_design").assign(y4=0.0, y8=0.0), 0.3838
    fit = tlmm.Model(
        "y4 + y8 ~ treat*t + (t | patient)", data, correlation=tlmm.AR(1, time="t")
    ).evaluate(
        params=np.zeros(8),
        random_scale=np.array([[107, 15, -1, 3], [15, 4, -3, 1], [-1, -3, 195, 0], [3, 1, 0, 2]])
        / 1e4,
        error_scale=np.array([[0.0071, 0.0055], [0.0055, 0.0091]]) / (1 - phi**2),
        correlation_params=[phi],
        nu=7.3395,
    )
    assert_allclose(fit.bse[:6], [0.0304, 0.0526, 0.0055, 0.0096, 0.0387, 0.0670], atol=2e-4)
    assert_allclose(
        fit.variance_components().loc[["phi1", "nu"], "se"], [0.0671, 2.4010], atol=1e-3
    )
