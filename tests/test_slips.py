"""Habits from other packages, and slips that would otherwise give a wrong number in silence."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tlmm

NORMAL = tlmm.Normal()
LEVELS = "Reaction ~ Days + (1 | Subject)"


@pytest.mark.parametrize("term", ["post", "I(age > 8)"])
@pytest.mark.parametrize("kind", [2, 3])
def test_a_boolean_is_a_factor_in_anova(orthodont, term, kind):
    data = orthodont.assign(post=orthodont["age"] > 8)[3:]
    fits = [
        tlmm.fit(f"distance ~ {name}*Sex + (1 | Subject)", data, NORMAL)
        for name in (term, "C(post)")
    ]
    assert_allclose(*(fit.anova(kind) for fit in fits), rtol=1e-4)


@pytest.mark.parametrize(
    "terms", ["0 + {} + (1 | Subject)", "age:{} + (1 | Subject)", "age + (0 + {} | Subject)"]
)
def test_a_boolean_is_a_factor_in_the_design(orthodont, terms):
    data = orthodont.assign(post=orthodont["age"] > 10)
    fits = [
        tlmm.fit("distance ~ " + terms.format(name), data, NORMAL)
        for name in ("post", "I(age > 10)", "C(post)")
    ]
    assert_allclose([fit.llf for fit in fits], fits[-1].llf)


def test_booleans_and_zeros_and_ones_predict_alike(orthodont):
    data = orthodont.assign(
        girl=orthodont["Sex"] == "Female", code=1 * (orthodont["Sex"] == "Female")
    )
    for term in ("girl", "C(girl)", "C(code)"):
        fit = tlmm.fit(f"distance ~ {term}", data, NORMAL)
        assert_allclose(fit.predict({"girl": [0, 1], "code": [False, True]}), fit.params.cumsum())
    assert tlmm.Model("distance ~ girl*age", data).exog_names == [
        "Intercept",
        "girl",
        "age",
        "girl:age",
    ]
    assert tlmm.Model.from_arrays(data["distance"], pd.get_dummies(data["Sex"])).exog_names == [
        "Male",
        "Female",
    ]


def test_means_average_over_a_covariate_with_two_values(orthodont):
    data = orthodont.assign(girl=1.0 * (orthodont["Sex"] == "Female"))
    fits = [
        tlmm.fit(f"distance ~ age + {name} + (1 | Subject)", data, NORMAL)
        for name in ("girl", "Sex")
    ]
    assert_allclose(*(fit.marginal_means("age", at={"age": 14}) for fit in fits), rtol=1e-4)


def test_a_straight_smooth_keeps_its_degrees_of_freedom(orthodont):
    fits = [
        tlmm.fit(f"distance ~ {age} + Sex + (1 | Subject)", orthodont, NORMAL)
        for age in ("s(age)", "age")
    ]
    assert_allclose(*(fit.marginal_means("Sex")["df"] for fit in fits), rtol=0.05)


def test_groups_is_no_random_intercept(sleep):
    with pytest.warns(tlmm.TlmmWarning, match=r"add \(1 \| Subject\)"):
        tlmm.fit("Reaction ~ Days", sleep, NORMAL, groups="Subject")
    with pytest.warns(tlmm.TlmmWarning, match="rows are uncorrelated"):
        fit = tlmm.fit("Reaction ~ Days", sleep, groups="Subject")
    assert "no random effects" in str(fit.summary())


def test_misspelt_options(sleep, t_fit):
    with pytest.raises(TypeError, match="Did you mean 'reml'"):
        tlmm.fit(LEVELS, sleep, REML=True)
    with pytest.raises(TypeError, match="'alpha'"):
        t_fit.conf_int(level=0.9)
    with pytest.warns(tlmm.TlmmWarning, match="5% intervals"):
        t_fit.conf_int(0.95)


@pytest.mark.parametrize("name", ["dose (mg)", "HbA1c_%", "days slept"])
def test_a_name_that_needs_backticks(sleep, name):
    with pytest.raises(tlmm.FormulaError, match="backticks"):
        tlmm.fit(f"Reaction ~ {name}", sleep.rename(columns={"Days": name}))


def test_dates(sleep):
    data = sleep.assign(
        date=pd.Timestamp("2024-01-01")
        + pd.to_timedelta(2 * sleep["Days"] + sleep.index // 90, "D")
    )
    with pytest.raises(tlmm.DataError, match="to_datetime"):
        tlmm.fit("Reaction ~ date", data.astype({"date": str}))
    fit = tlmm.fit(LEVELS, data, correlation=tlmm.CAR1(time="date"))
    with pytest.raises(tlmm.DataError, match="to_datetime"):
        fit.predict({"Days": [10], "Subject": [308], "date": [20240121]})
    assert fit.plot.trajectories(ax=Figure().add_subplot()).has_data()


def test_visits_in_alphabetical_order(sleep):
    data = sleep.assign(
        visit=pd.Categorical("Week " + (2 * sleep["Days"]).astype(str), ordered=True)
    )
    with pytest.warns(tlmm.TlmmWarning, match="alphabetical"):
        tlmm.Model(LEVELS, data, correlation=tlmm.AR(1, time="visit"))


def test_a_known_subject_written_as_text_is_not_new(sleep):
    with pytest.raises(tlmm.DataError, match="only in its type"):
        tlmm.fit(LEVELS, sleep).predict({"Days": [5], "Subject": ["308"]}, new_subjects=True)
