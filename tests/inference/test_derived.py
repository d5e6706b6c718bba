"""The delta method, the ICC's interval and heritability, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tlmm
from tests.support import GROWTH, blocks, two_arms

NORMAL = tlmm.Normal()


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit(GROWTH, tlmm.datasets.load("orthodont"))


def test_a_linear_function_has_its_t_test(fit):
    found = fit.delta_method(lambda p: p["age"] + p["age:Sex[T.Female]"], alpha=0.1)
    wanted = fit.t_test("age + age:Sex[T.Female] = 0", alpha=0.1)
    assert list(found) == list(wanted)
    assert_allclose(found, wanted, rtol=1e-6)


def test_a_ratio_has_the_textbook_variance(fit):
    names = ["Intercept", "age"]
    (a, b), covariance = fit.params[names], fit.cov_params(names)
    slopes = np.array([1 / b, -a / b**2])
    found = fit.delta_method(lambda p: {"ratio": p["Intercept"] / p["age"], "nu": p["nu"]})
    assert found["se"]["ratio"] == pytest.approx(np.sqrt(slopes @ covariance @ slopes))
    assert found["se"]["nu"] == pytest.approx(fit.variance_components()["se"]["nu"])


def test_the_covariance_of_all_parameters_in_a_one_way_layout():
    """Searle, Casella and McCulloch (1992), section 3.7, for ML."""
    data = two_arms(20, 4).eval("y = b + e")
    fit = tlmm.fit("y ~ 1 + (1 | id)", data, NORMAL, reml=False)
    psi, sigma = fit.variance_components()["estimate"]
    of_error, of_between = 2 * sigma**2 / 60, 2 * (sigma + 4 * psi) ** 2 / 20
    wanted = [
        [(psi + sigma / 4) / 20, 0, 0],
        [0, (of_between + of_error) / 16, -of_error / 4],
        [0, -of_error / 4, of_error],
    ]
    assert_allclose(fit.cov_params("all"), wanted, atol=1e-8)
    assert fit.cov_params("all").index.equals(fit.conf_int(parameters="all").index)


@pytest.mark.filterwarnings("ignore:The residuals are skewed")
def test_the_observed_covariance_is_the_inverse_of_the_likelihoods_curvature():
    data = two_arms(30, 3).eval("y = (b + e) * exp(b / 2)")
    fit = tlmm.fit("y ~ 1 + (1 | id)", data, tlmm.StudentT(), reml=False, cov_type="observed")
    at = np.append(fit.params, fit.variance_components()["estimate"])
    steps = 1e-3 * np.diag(at)

    def llf(p):
        return fit.model.evaluate(p[:1], p[1], p[2], nu=p[3]).llf

    curvature = [
        [llf(at + a + b) - llf(at + a - b) - llf(at - a + b) + llf(at - a - b) for a in steps]
        for b in steps
    ]
    hessian = np.array(curvature) / (4e-6 * np.outer(at, at))
    assert_allclose(fit.cov_params("all"), np.linalg.inv(-hessian), rtol=5e-3)


def test_a_parameter_on_its_boundary_is_not_taken_as_known_in_silence():
    fit = tlmm.fit(
        "y ~ t + (1 | id)", two_arms(10, 4).eval("y = e - e.groupby(id).transform('mean')"), NORMAL
    )
    assert fit.cov_params("all")["id[Intercept]"].isna().all()
    assert fit.delta_method(lambda p: p["t"] / p["error"])["se"].item() > 0
    with pytest.warns(tlmm.TlmmWarning, match=r"depends on 'id\[Intercept\]'"):
        fit.delta_method(lambda p: p["id[Intercept]"] + p["error"])
    lower, upper = fit.conf_int(parameters="icc").loc["id"]
    assert lower == 0 < upper < 1


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda p: None, "returned None"),
        (lambda p: "age", "returned 'age'"),
        (lambda p: p["age"] > 0, "returned"),
        (lambda p: p["Age"], "Did you mean 'age'"),
        (lambda p: np.inf * p["age"], "not finite"),
        ("age / Intercept", "Give a function"),
    ],
)
def test_a_function_that_gives_no_number_is_refused(fit, function, words):
    with pytest.raises(tlmm.ModelError, match=words):
        fit.delta_method(function)


def test_the_iccs_interval_is_that_of_the_ratio_of_mean_squares():
    """With the total scale profiled out, REML depends on the data only through F."""
    data = two_arms(20, 4).eval("y = b + e")
    by_id = data.groupby("id")["y"]
    ratio = 4 * by_id.mean().var() / by_id.var().mean()

    def excess(icc):
        f = ratio / (1 + 4 * icc / (1 - icc))
        return 79 * np.log((19 * f + 60) / 79) - 19 * np.log(f) - stats.chi2.isf(0.05, 1)

    fit = tlmm.fit("y ~ 1 + (1 | id)", data, NORMAL)
    wanted = [optimize.brentq(excess, fit.icc().item(), end) for end in (0, 0.999)]
    assert_allclose(fit.conf_int(parameters="icc").loc["id"], wanted, atol=1e-4)
    with pytest.raises(tlmm.ModelError, match="profile"):
        fit.conf_int(parameters="icc", method="wald")


@pytest.mark.parametrize("family", [tlmm.StudentT(), tlmm.IndependentT()])
def test_each_factors_interval_holds_its_icc(family):
    data = tlmm.datasets.load("pixel")
    fit = tlmm.fit("pixel ~ day + I(day^2) + (1 | Dog/Side)", data, family)
    limits = fit.conf_int(parameters="icc")
    assert ((limits["lower"] < fit.icc()) & (fit.icc() < limits["upper"])).all()
    assert limits.min().min() >= 0 and limits.max().max() <= 1


def varieties():
    data = blocks(treatments=15, n_blocks=3)
    return data.assign(y=data["y"] + np.random.default_rng(1).normal(size=15)[data["trt"]])


@pytest.mark.parametrize("terms", ["C(block)", "(1 | block)"])
def test_heritability_in_complete_blocks_is_that_of_the_means(terms):
    fit = tlmm.fit(f"y ~ {terms} + (1 | trt)", varieties(), NORMAL)
    psi = fit.random_scale["trt"].iloc[0, 0]
    assert fit.heritability("trt") == pytest.approx(psi / (psi + fit.error_scale / 3))


def test_heritability_with_gaps_is_from_the_errors_of_all_pairs():
    fit = tlmm.fit(
        "y ~ (1 | block) + (1 | trt)", varieties().drop(index=[0, 3, 15, 22, 40]), NORMAL
    )
    errors = fit.cov_effects().filter(like="trt").filter(like="trt", axis=0).to_numpy()
    of_pairs = (np.diag(errors) + np.diag(errors)[:, None] - 2 * errors)[np.triu_indices(15, 1)]
    wanted = 1 - of_pairs.mean() / (2 * fit.random_scale["trt"].iloc[0, 0])
    assert fit.heritability("trt") == pytest.approx(wanted)
    assert fit.update(family=tlmm.IndependentT(1e6)).heritability("trt") == pytest.approx(
        wanted, 1e-3
    )


def test_heritability_of_several_responses_and_of_none():
    data = varieties().assign(z=lambda d: d["y"] + np.random.default_rng(2).normal(size=45))
    options = {"random_structure": "diagonal", "response_structure": "diagonal"}
    both = tlmm.fit("y + z ~ C(block) + (1 | trt)", data, NORMAL, **options).heritability("trt")
    each = {
        y: tlmm.fit(f"{y} ~ C(block) + (1 | trt)", data, NORMAL).heritability("trt") for y in "yz"
    }
    assert_allclose(both, pd.Series(each), rtol=1e-4)
    flat = data.assign(y=data["y"] - data.groupby("trt")["y"].transform("mean"))
    fit = tlmm.fit("y ~ C(block) + (1 | trt)", flat, NORMAL)
    assert fit.heritability("trt") == 0
    with pytest.raises(tlmm.ModelError, match="Did you mean 'trt'"):
        fit.heritability("Trt")
    with pytest.raises(tlmm.ModelError, match="and a fixed one"):
        tlmm.fit("y ~ 0 + block + (1 | trt)", data, NORMAL).heritability("trt")


def test_an_infinite_nu_does_not_touch_a_function_of_other_parameters():
    fit = tlmm.fit("yield ~ nitro + (1 | Block/Variety)", tlmm.datasets.load("oats"))
    assert fit.nu == np.inf
    assert fit.delta_method(lambda p: p["nitro"])["se"].item() == pytest.approx(fit.bse["nitro"])


def test_the_icc_in_a_list_is_refused_with_the_call_that_gives_it():
    fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
    with pytest.raises(tlmm.ModelError, match=r"conf_int\(parameters='icc'\)"):
        fit.conf_int(parameters=["age", "icc"])
