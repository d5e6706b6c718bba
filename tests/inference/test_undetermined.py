"""Parameters that the data leave open are named, and so is each result that rests on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import said

FAMILIES = pytest.mark.parametrize("family", [tlmm.Normal(), tlmm.StudentT(), tlmm.IndependentT()])
OATS = tlmm.datasets.load("oats")


def with_status(fit, status):
    table = fit.variance_components()
    return list(table.index[table["status"] == status])


def is_arbitrary(call):
    return "numbers are arbitrary" in said(call)[1]


@FAMILIES
def test_visits_that_nobody_has_together(orthodont, family):
    is_odd = pd.factorize(orthodont["Subject"])[0] % 2 == 1
    data = orthodont[orthodont["age"] != np.where(is_odd, 12, 14)]
    options = {"groups": "Subject", "correlation": tlmm.Unstructured("age")}
    fit, text = said(lambda: tlmm.fit("distance ~ age", data, family, **options))
    assert "do not determine 'rho[12, 14]':" in text and "standard errors" not in text
    assert with_status(fit, "not determined") == ["rho[12, 14]"]
    at_twelve = data[data["age"] == 12]
    assert is_arbitrary(lambda: fit.predict(at_twelve.assign(age=14)))
    assert is_arbitrary(fit.error_covariance)
    assert not is_arbitrary(lambda: fit.predict(at_twelve.assign(age=14), "population"))
    assert not is_arbitrary(fit.tidy) and not is_arbitrary(fit.variances)


@pytest.mark.parametrize("family", [tlmm.Normal(), None])
def test_a_factor_that_is_fixed_and_random(family):
    sound = tlmm.fit("yield ~ nitro + Variety + (1 | Block)", OATS, family, reml=True)
    fit, text = said(lambda: sound.update(". ~ . + (1 | Variety)"))
    assert "do not determine 'Variety[Intercept]'" in text and "Remove a random effect" in text
    for call in (fit.tidy, fit.conf_int, fit.anova, fit.icc, lambda: fit.pairwise("Variety")):
        assert is_arbitrary(call)
    nitro, text = said(lambda: fit.t_test("nitro = 0"))
    assert not text
    assert_allclose(nitro["se"], sound.bse["nitro"], rtol=0.01)


def test_a_factor_is_not_taken_for_a_range_by_its_name():
    data = OATS.rename(columns={"Variety": "orange"})
    formula = "yield ~ orange + (1 | Block) + (1 | orange)"
    _, text = said(lambda: tlmm.fit(formula, data, tlmm.Normal(), reml=True))
    assert "Remove a random effect" in text


@pytest.mark.parametrize("kind", ["spherical", "exponential", "linear"])
def test_a_range_that_runs_off(kind):
    x = np.arange(40.0)
    data = {"x": x, "y": 0.5 * x + np.random.default_rng(0).normal(size=40)}
    options = {"reml": True, "correlation": tlmm.Spatial("x", kind, nugget=True)}
    fit, text = said(lambda: tlmm.fit("y ~ 1", data, tlmm.Normal(), **options))
    assert "'Intercept' are arbitrary" in text and "add it to the fixed effects" in text
    assert "range" in with_status(fit, "not determined")
    assert fit.update("y ~ x").params["x"] == pytest.approx(0.5, abs=0.03)


@FAMILIES
def test_a_random_slope_on_a_column_that_is_constant_within_subjects(orthodont, family):
    fit, text = said(lambda: tlmm.fit("distance ~ age + (Sex | Subject)", orthodont, family))
    assert "do not determine" in text and "Subject[Intercept]'" not in text
    assert not is_arbitrary(fit.tidy)


@FAMILIES
def test_a_correlation_at_zero_is_a_boundary(family):
    rng = np.random.default_rng(0)
    who, t = np.divmod(np.arange(150), 5)
    noise = rng.normal(size=151)
    data = {"id": who, "t": t, "y": t + rng.normal(size=30)[who] + noise[1:] - 0.5 * noise[:-1]}
    plain = tlmm.fit("y ~ t + (1 | id)", data, family, reml=True)
    fit = plain.update(correlation=tlmm.CAR1("t"))
    assert "phi1" in with_status(fit, "boundary") and not with_status(fit, "not determined")
    expected = plain.variance_components()["se"]
    assert_allclose(fit.variance_components()["se"][expected.index], expected, rtol=0.01)
    assert_allclose(fit.tidy()["df"], plain.tidy()["df"], rtol=0.01)
