"""`variance=`: its estimates, new rows, refits and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import SLEEP, assert_same_fit, visits

DATA = tlmm.datasets.load("sleepstudy").assign(late=lambda data: data["Days"] > 4)
NORMAL = tlmm.Normal()
POWER = "log(fitted())"
FAMILIES = [NORMAL, tlmm.StudentT(), tlmm.IndependentT(4), tlmm.Slash(), tlmm.ContaminatedNormal()]


def fit(variance, family=NORMAL, data=DATA, **options):
    return tlmm.fit(SLEEP, data, family, variance=variance, **options)


def stated(fitted):
    names = ["params", "random_scale", "error_scale", "variance_params"]
    return {name: getattr(fitted, name) for name in names}


def test_against_nlme():
    """lme(Reaction ~ Days, random = ~ Days | Subject, weights = varExp(form = ~ Days))."""
    fitted = fit("Days", reml=True)
    assert_allclose(fitted.llf, -865.8257208, atol=1e-4)
    assert_allclose(fitted.variance_params["Days"], 0.1700516663, rtol=1e-3)
    assert "variance[Days]" in str(fitted.summary())


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_factor_is_variance_by(family):
    by_formula, by_level = fit("late", family), fit(None, family, variance_by="late")
    assert_same_fit(by_formula, by_level, rtol=1e-3, atol=1e-4)
    scales = by_formula.error_scale * np.exp([0, by_formula.variance_params["late"]])
    assert_allclose(scales, by_level.error_scale, rtol=2e-3)
    assert_allclose(
        by_formula.variance_components().loc["error", "se"],
        by_level.variance_components().loc["error[False]", "se"],
        rtol=1e-2,
    )
    ours, theirs = (one.predict(DATA[:10], interval="prediction") for one in (by_formula, by_level))
    assert_allclose(ours, theirs, rtol=3e-3)  # the widening is by finite differences


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_fitted_is_a_fixed_point(family):
    iterated = fit(POWER, family)
    held = fit("log(mean)", family, DATA.assign(mean=iterated.fittedvalues), start=iterated)
    assert_same_fit(iterated, held, rtol=1e-3, atol=1e-3)
    assert_allclose(iterated.variance_params[POWER], held.variance_params.item(), rtol=1e-3)
    copy = pickle.loads(pickle.dumps(iterated))
    new = DATA[:12].assign(Days=DATA["Days"] + 0.5)
    expected = held.predict(new.assign(mean=held.predict(new)), interval="prediction")
    assert_allclose(copy.predict(new, interval="prediction"), expected, rtol=1e-3)
    assert "pseudo-likelihood" in " ".join(str(iterated.summary()).split())


def test_the_score_test_holds_the_final_fitted_values():
    data = DATA.sample(frac=1, random_state=0)
    iterated = fit(POWER, data=data)
    held = fit("log(mean)", data=data.assign(mean=iterated.fittedvalues))
    ours, theirs = (one.autocorrelation_test(time="Days").statistic for one in (iterated, held))
    assert_allclose(ours, theirs, rtol=1e-3)


def test_units_do_not_matter():
    plain, moved = fit("Days"), fit("I(1e6 * (Days + 10))")
    assert_same_fit(plain, moved)
    slope = plain.variance_params.item()
    assert_allclose(moved.variance_params.item(), slope / 1e6, rtol=1e-6)
    assert_allclose(moved.error_scale, plain.error_scale * np.exp(-10 * slope), rtol=1e-6)
    with pytest.warns(tlmm.TlmmWarning, match="center"):
        fit("I(Days + 2000)")


def test_a_factor_here_is_a_number_in_the_mean():
    fitted = fit("C(Days)")
    assert len(fitted.params) == 2
    assert len(fitted.variance_params) == 9


@pytest.mark.parametrize("variance", ["Days", POWER])
def test_stated_values_and_starts(variance):
    fitted = fit(variance)
    assert_allclose(fitted.model.evaluate(**stated(fitted)).llf, fitted.llf, atol=1e-3)
    for start in (fitted, fit(None), fit("late"), {"variance_params": [0.3]}):
        assert_same_fit(fitted.model.fit(start=start), fitted, rtol=1e-3, atol=1e-3)
    with pytest.raises(tlmm.ModelError, match="variance_params"):
        fitted.model.evaluate(**stated(fitted) | {"variance_params": None})
    with pytest.raises(tlmm.ModelError, match="too large"):
        fitted.model.evaluate(**stated(fitted) | {"variance_params": [1e4]})


@pytest.mark.parametrize("variance", ["Days", POWER])
def test_refits(variance):
    fitted = fit(variance)
    name = f"variance[{variance}]"
    estimate, se = fitted.variance_components().loc[name, ["estimate", "se"]]
    samples = fitted.bootstrap(30).samples[name]
    assert abs(samples.mean() - estimate) < 0.75 * se
    assert 0.6 < samples.std() / se < 1.5
    assert fitted.bootstrap(3, kind="subject").n_failed == 0
    wald, profile = (fitted.conf_int(method=how, parameters=name) for how in ("wald", "profile"))
    assert_allclose(profile, wald, atol=0.6 * se)
    first = DATA["Subject"].iloc[0]
    without = fit(variance, data=DATA[DATA["Subject"] != first])
    change = fitted.influence(method="exact").loc[first, name]
    assert_allclose(abs(change), abs(without.variance_params.item() - estimate), rtol=1e-2)


def test_simulated_scales_follow_the_new_effects():
    data = pd.DataFrame({"id": np.repeat(range(40), 200), "y": np.tile([9.0, 11.0], 4000)})
    data["y"] += data["id"] / 20
    model = tlmm.Model("y ~ 1 + (1 | id)", data, NORMAL, variance="fitted()")
    draws = model.evaluate([10], 1, np.exp(-13), variance_params=[1]).simulate(seed=0)
    subjects = draws.groupby(data["id"])
    assert_allclose(np.polyfit(subjects.mean(), np.log(subjects.var()), 1)[0], 1, atol=0.06)


def test_nesting():
    plain, linear = fit(None), fit("Days")
    assert tlmm.lrt(plain, linear).method.startswith("chi-square(1); from the restricted")
    assert tlmm.lrt(linear, fit(None, variance_by="Days")).df == 8
    with pytest.warns(tlmm.TlmmWarning, match="error scales"):
        tlmm.lrt(fit("late"), fit("poly(Days, 2)"))
    power = fit(POWER)
    with pytest.warns(tlmm.TlmmWarning, match="pseudo"):
        assert "pseudo" in tlmm.lrt(plain, power).method
    with pytest.warns(tlmm.TlmmWarning, match="pseudo"):
        assert tlmm.compare([plain, power])["likelihood"].tolist() == ["exact", "pseudo"]
    assert tlmm.lrt(plain, power, bootstrap=4).pvalue == 0.2


def test_from_arrays():
    X = DATA[["Days"]].assign(one=1.0)
    model = tlmm.Model.from_arrays(
        DATA["Reaction"], X, X, DATA["Subject"], data=DATA, family=NORMAL, variance="late"
    )
    assert_allclose(model.fit().llf, fit("late").llf)


@pytest.mark.parametrize("algorithm", ["ecm", "ecme", "px-em"])
def test_em_reaches_the_same_maximum(algorithm):
    family = tlmm.StudentT(5)
    assert_allclose(
        fit("Days", family, algorithm=algorithm).llf, fit("Days", family, reml=False).llf, atol=1e-2
    )


def test_monte_carlo_ecm():
    family = tlmm.IndependentT(4)
    sampled, exact = fit("Days", family, algorithm="mcecm"), fit("Days", family)
    assert_allclose(sampled.variance_params, exact.variance_params, atol=0.015)
    with pytest.raises(tlmm.ModelError, match="fitted"):
        fit(POWER, family, algorithm="mcecm")


@pytest.mark.parametrize("variance", ["when", "fitted()"])
def test_several_responses_with_gaps(variance):
    data = visits()
    fitted = tlmm.fit(
        "y + y2 ~ t + (1 | unit)", data, variance=variance, correlation=tlmm.AR(1, time="t")
    )
    assert fitted.converged
    for kind in ("mean", "scale", "draw"):
        assert np.isfinite(fitted.impute(kind)).all(axis=None)
    assert (fitted.marginal_correlation("t").abs() < 1).all(axis=None)


def test_the_matrix_over_visits():
    fitted = fit("Days", correlation=tlmm.AR(1, time="Days"))
    scales = fitted.error_scale * np.exp(fitted.variance_params.item() * np.arange(10))
    assert_allclose(np.diag(fitted.error_covariance()), scales)
    with pytest.raises(tlmm.ModelError, match="fitted value"):
        fit(POWER, correlation=tlmm.AR(1, time="Days")).error_covariance()


def test_a_shift_that_leaves_no_scale_is_a_failed_refit():
    with pytest.warns(tlmm.ConvergenceWarning, match="refits"):
        table = fit(POWER).contamination(0, shifts=[-1e5, 0])
    assert table.loc["t"].isna().all(axis=1).tolist() == [True, False]


def test_new_rows_need_the_columns_only_for_errors():
    fitted = fit("late")
    new = DATA[:3].drop(columns="late")
    assert_allclose(fitted.predict(new), fitted.fittedvalues[:3])
    with pytest.raises(tlmm.DataError, match="lack 'late'"):
        fitted.predict(new, interval="prediction")
    with pytest.raises(tlmm.DataError, match="at row 1,"):
        fit("log(Days + 1)").predict(new.assign(Days=[0, -2, 1]), interval="prediction")
    with pytest.raises(tlmm.ModelError, match="other rows"):
        fit("I(Days - Days.mean())").predict(new, interval="prediction")


@pytest.mark.parametrize(
    ("variance", "options", "message"),
    [
        ("log(Days)", {"data": DATA[3:]}, "at row 10,"),
        (POWER, {"data": DATA.assign(Reaction=DATA["Reaction"] - 260)}, "at row 0, fitted at -"),
        ("0 + Days", {}, "intercept"),
        ("1", {}, "no terms"),
        ("Dayz", {}, "Dayz"),
        ("Days + (1 | Subject)", {}, "random term"),
        (["Days"], {}, "terms of a formula"),
        ("late", {"variance_by": "late"}, "told apart"),
        ("Days + I(2 * Days)", {}, "told apart"),
        ("Days", {"prior": tlmm.Prior()}, "one error variance"),
    ],
)
def test_refusals(variance, options, message):
    with pytest.raises(tlmm.TlmmError, match=message):
        fit(variance, **options)


def test_unstructured_has_a_scale_for_each_time_already():
    options = {"groups": "Subject", "correlation": tlmm.Unstructured(time="Days")}
    with pytest.raises(tlmm.ModelError, match="told apart"):
        tlmm.Model("Reaction ~ Days", DATA, variance="Days", **options)
