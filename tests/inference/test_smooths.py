"""The effective degrees of freedom of smooths, and the tests of their curves."""

import numpy as np
import pytest
from pytest import approx

import tlmm
from tlmm.inference.smooths import curve_test, whole_curves

FORMULA = "glucose ~ s(Time, k=6, by=Date) + (1 | Subject)"


@pytest.fixture(scope="module")
def glucose():
    return tlmm.datasets.load("glucose2").dropna()


def test_curves_agree_with_mgcv(glucose):
    """gam(glucose ~ Date + s(Time, by=Date, bs="bs", k=10, m=c(3, 2)) + s(Subject, bs="re")).

    Its knots are evenly spaced, so the agreement is rough.
    """
    fit = tlmm.fit(FORMULA, glucose, tlmm.Normal(), reml=True)
    edf = [curve_test(fit._fit, curve).edf for curve in whole_curves(fit._fit.design)]
    assert edf == approx([7.56, 7.20], abs=0.2)
    table = fit.anova()
    assert list(table.index) == ["Date", "s(Time):Date[1]", "s(Time):Date[2]"]
    assert table.F.iloc[1:].to_numpy() == approx([30.6, 29.1], rel=0.1)
    assert "Effective df" in str(fit.summary())


def test_the_units_and_the_coding_do_not_matter(glucose):
    table = tlmm.fit(FORMULA, glucose, tlmm.Normal()).anova()
    changed = glucose.assign(Time=1000 * glucose.Time + 1e6, glucose=glucose.glucose / 50)
    changed["Date"] = changed.Date.astype("category").cat.reorder_categories(
        list(glucose.Date.unique())[::-1]
    )
    other = tlmm.fit(FORMULA, changed, tlmm.Normal()).anova().loc[table.index]
    assert other.iloc[1:, :3].to_numpy() == approx(table.iloc[1:, :3].to_numpy(), rel=1e-2)


def test_a_straight_curve_has_the_test_of_its_line():
    data = tlmm.datasets.load("sleepstudy")
    smooth = tlmm.fit("Reaction ~ s(Days, k=8) + (1 | Subject)", data, tlmm.Normal(), reml=True)
    line = tlmm.fit("Reaction ~ Days + (1 | Subject)", data, tlmm.Normal(), reml=True)
    assert smooth.anova().to_numpy() == approx(line.anova().to_numpy(), rel=1e-3)


@pytest.mark.parametrize("family", [tlmm.Normal(), tlmm.IndependentT()])
def test_a_curve_without_a_trend_is_found(family):
    rng = np.random.default_rng(1)
    x = np.linspace(-1, 1, 100)
    data = {"x": x, "w": rng.normal(size=100), "y": x**2 + 0.1 * rng.standard_t(4, 100)}
    table = tlmm.fit("y ~ s(x, k=6) + s(w, k=4)", data, family).anova()
    assert table.pvalue["s(x)"] < 1e-10
    assert table.pvalue["s(w)"] > 0.01


def test_a_factor_beside_its_smooths_is_tested_on_the_curves_means():
    """anova(gam(y ~ h + g + s(x, by=g, k=7) + s(id, bs="re"), method="REML")) in mgcv 1.8."""
    rng = np.random.default_rng(1)
    who, x = np.repeat(np.arange(20), 9), np.tile(np.linspace(0, 1, 9), 20)
    noise = 0.2 * rng.normal(size=20)[who] + 0.3 * rng.normal(size=180)
    data = {
        "id": who,
        "x": x,
        "g": np.array(list("abc"))[who % 3],
        "h": np.where(who < 10, "u", "v"),
    }
    data["y"] = 2 * x + np.sin(3 * x) + 0.2 * (who % 3) + noise
    fit = tlmm.fit("y ~ h + s(x, by=g, k=5) + (1 | id)", data, tlmm.Normal(), reml=True)
    assert fit.anova()["F"][["h", "g"]].tolist() == pytest.approx([3.114758, 26.514295], rel=1e-4)
