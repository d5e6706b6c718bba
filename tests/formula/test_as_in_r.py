import numpy as np
import pytest

import tlmm
from tests.support import by_ml

SLEEP = tlmm.datasets.load("sleepstudy")


def fit(terms, **options):
    return by_ml(f"Reaction ~ {terms} + (1 | Subject)", SLEEP, tlmm.Normal(), **options)


@pytest.mark.parametrize(
    ("terms", "llf"),  # from lme4's lmer, with REML = FALSE
    [
        ("I((Days > 3) + (Days > 6))", -906.1206),
        ("bs(Days, knots=c(4), Boundary.knots=c(0, 12))", -896.12852),
    ],
)
def test_likelihood_is_lme4s_and_forecasts_exist(terms, llf):
    found = fit(terms)
    assert found.llf == pytest.approx(llf, abs=1e-3)
    assert "1.0" not in found.params.index[1]
    assert np.isfinite(found.predict({"Days": [13], "Subject": [308]})).all()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("exp10(Days/9)", "I(10^(Days/9))"),
        ("pmin(Days, 7, 5)", "pmin(Days, 5)"),
        ("I(Days.isin(c(0, 1)))", "I(Days < 2)"),
    ],
)
def test_functions(one, other):
    assert fit(one).llf == pytest.approx(fit(other).llf)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("Days %in% Subject", "a:b"),
        ("(Days - 1)", "outside brackets"),
        ("Q('Days')", "backticks"),
        ("us(Days | Subject)", "Unstructured"),
        ("I(Days > 1 & Days < 4)", "in brackets"),
    ],
)
def test_refusals_give_the_way_out(terms, advice):
    with pytest.raises(tlmm.FormulaError, match=advice):
        fit(terms)


@pytest.mark.parametrize(
    "name", ["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp"]
)
def test_advice_on_a_covariance_term_works(name):
    data = tlmm.datasets.load("orthodont").eval("visit = age / 2")
    with pytest.raises(tlmm.FormulaError) as caught:
        tlmm.fit(f"distance ~ age + {name}(visit | Subject)", data)
    advice = str(caught.value).splitlines()[0].partition("pass ")[2].rstrip(".")
    assert tlmm.fit("distance ~ age", data, tlmm.Normal(), **eval(f"dict({advice})")).converged


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("toep(Days | Subject)", "tlmm.Toeplitz(time='Days')."),
        ("adh(Days | Subject)", "tlmm.AnteDependence(time='Days'), variance_by='Days'."),
        ("sp_exp(a, b | Subject)", "tlmm.Spatial(['a', 'b'], 'exponential')."),
    ],
)
def test_a_covariance_term_is_pointed_to_its_structure(term, advice):
    with pytest.raises(tlmm.FormulaError) as caught:
        fit(f"Days + {term}")
    assert advice in str(caught.value)


def test_scientific_notation_in_a_hypothesis():
    found = fit("Days")
    written = found.t_test("2E+1*Days = 1e-3")["statistic"].iloc[0]
    assert written == pytest.approx(found.t_test("20*Days = 0.001")["statistic"].iloc[0])


def test_a_margin_that_r_omits_is_named_and_adding_it_keeps_the_model():
    data = SLEEP.assign(a=SLEEP["Days"] > 4, b=SLEEP["Days"] % 2 == 0)
    with pytest.warns(tlmm.TlmmWarning, match=r"Add \+ a to"):
        implied = tlmm.fit("Reaction ~ a:Days + a:b", data, tlmm.Normal())
    stated = tlmm.fit("Reaction ~ a:Days + a:b + a", data, tlmm.Normal())
    assert implied.llf == pytest.approx(stated.llf)


def test_a_bracketed_sum_may_name_the_intercept():
    fit = tlmm.fit("Reaction ~ (1 + Days) + (1 | Subject)", tlmm.datasets.load("sleepstudy"))
    assert list(fit.params.index) == ["Intercept", "Days"]
