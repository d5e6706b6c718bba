"""check() names the assumption that is broken, and its advice runs."""

import numpy as np
import pandas as pd
import pytest

import tlmm
from tests.support import by_ml, said

FORMULA = "y ~ t + x + (1 | id)"


def growth(fault="", seed=0):
    rng = np.random.default_rng(seed)
    who, t = np.divmod(np.arange(600), 6)
    x, errors = rng.normal(size=(2, 600))
    effects = 2 * (rng.exponential(size=100) if fault == "skewed effects" else rng.normal(size=100))
    mean = x + effects[who]
    weights = np.sqrt(rng.gamma(2, 0.5, 100))[who]
    noise = {
        "skewed errors": rng.exponential(size=600),
        "heavy tails in rows": rng.standard_t(2.5, 600),
        "heavy tails in subjects": (effects[who] + errors) / weights - effects[who],
        "scale changes with the mean": errors * np.exp(mean / 5),
        "serial correlation": errors + np.roll(errors, 1),
    }
    data = pd.DataFrame({"id": who, "t": 2 * t, "x": x, "y": mean + noise.get(fault, errors)})
    if fault == "outlying covariates":
        data.loc[7, "x"] = 999
    return data.sample(frac=1, random_state=0)


@pytest.mark.parametrize("family", [tlmm.Normal(), tlmm.StudentT(), tlmm.IndependentT()])
def test_a_true_model_passes(family):
    checks = tlmm.fit(FORMULA, growth(), family).check()
    assert checks["passed"].dtype == bool and checks["passed"].all()
    assert len(checks) >= 7 and (checks["advice"] == "").all()


@pytest.mark.parametrize(
    "fault",
    [
        "skewed effects",
        "skewed errors",
        "heavy tails in rows",
        "heavy tails in subjects",
        "scale changes with the mean",
        "serial correlation",
    ],
)
def test_a_fault_is_named_first_and_its_advice_mends_it(fault):
    fit = by_ml(FORMULA, growth(fault, seed=1), tlmm.Normal())
    checks = fit.check()
    assert checks.index[~checks["passed"]][0] == fault
    better = eval(f"fit.{checks.loc[fault, 'advice']}", {"fit": fit, "tlmm": tlmm})
    assert better.llf > fit.llf + 5
    assert better.check()["passed"].get(fault, True)


def test_a_fit_that_weights_rows_is_told_of_wild_subjects():
    checks = tlmm.fit(FORMULA, growth("heavy tails in subjects"), tlmm.IndependentT()).check()
    assert "StudentT" in checks.loc["heavy tails in subjects", "advice"]


def test_it_agrees_with_the_summary_and_the_warnings():
    sleep = tlmm.fit("Reaction ~ Days + (Days | Subject)", tlmm.datasets.load("sleepstudy"))
    assert sleep.check().loc["heavy tails in rows", "advice"] in " ".join(sleep.summary().notes)
    fit, warnings = said(lambda: tlmm.fit(FORMULA, growth("outlying covariates"), tlmm.Normal()))
    assert fit.check().loc["outlying covariates", "finding"] in warnings != ""
    assert not fit.check().loc["outlying covariates", "passed"]


def test_a_singular_fit_is_named():
    data = growth()
    data["y"] -= data.groupby("t")["y"].transform("mean")
    fit = tlmm.fit("y ~ (1 | id) + (1 | t)", data, tlmm.Normal())
    assert "For t, a scale is zero" in fit.check().loc["singular fit", "finding"]


def test_time_is_used_or_asked_for():
    fit = tlmm.fit("y ~ 1 + (1 | id)", growth("serial correlation"))
    assert "check(time=" in repr(fit.check())
    assert "AR(1, time='t', step=2)" in fit.check("t").loc["serial correlation", "advice"]
    with pytest.raises(tlmm.DataError, match="tt"):
        fit.check("tt")
    with pytest.raises(tlmm.ModelError, match="Too few rows"):
        fit.check("id")


def test_one_wild_row_does_not_spoil_the_checks_of_a_crossed_fit():
    data = growth().assign(y=lambda d: d["y"] + np.sin(d["t"]))
    data.loc[5, "y"] = 1e6
    fit, _ = said(lambda: by_ml("y ~ x + (1 | id) + (1 | t)", data))
    assert fit.check()["passed"].all()


def test_censored_values_do_not_count_as_skewness():
    data = growth().assign(low=lambda d: d["y"] < -1, y=lambda d: d["y"].clip(lower=-1))
    fit = tlmm.fit(FORMULA, data, tlmm.Normal(), censored=tlmm.Censored(below="low"))
    assert fit.check()["passed"].all()
    assert not fit.update(censored=None).check()["passed"].all()


def test_it_prints_its_advice_in_full_and_escapes_names():
    data = growth("skewed effects").rename(columns={"id": "a<b"})
    checks = tlmm.fit("y ~ x + (1 | `a<b`)", data).check()
    assert "Try: update(family=tlmm.SkewT())" in repr(checks)
    assert "a&lt;b" in checks._repr_html_()
    assert type(checks[["passed"]]) is pd.DataFrame


def test_a_whole_number_taken_as_a_factor_is_tried_as_the_time():
    data = tlmm.datasets.load("glucose2")
    fit = tlmm.fit("glucose ~ C(Time) + Date + (1 | Subject/Date)", data, tlmm.Normal())
    assert "Time" in fit.check().loc["serial correlation", "finding"]
    with pytest.warns(tlmm.TlmmWarning, match="Only 8% of successive rows"):
        fit.autocorrelation_test(time="Time")


def test_time_is_not_asked_for_where_there_is_no_series():
    assert "time=" not in repr(tlmm.fit("accel ~ s(times)", tlmm.datasets.load("mcycle")).check())


def test_the_skew_normal_is_advised_to_keep_its_skewness(orthodont):
    checks = tlmm.fit("distance ~ age + (1 | Subject)", orthodont, tlmm.SkewT(np.inf)).check()
    assert checks.loc["heavy tails in subjects", "advice"] == "update(family=tlmm.SkewT())"


@pytest.mark.parametrize("options", [{"family": tlmm.SkewT()}, {"cov_type": "cr2"}])
def test_contamination_starts_from_the_fits_own_standard_errors(orthodont, options):
    fit = tlmm.fit("distance ~ age + (1 | Subject)", orthodont, **options)
    unshifted = fit.contamination(row=3, shifts=[0]).iloc[0]
    assert unshifted["se(age)"] == pytest.approx(fit.bse["age"], rel=1e-4)
