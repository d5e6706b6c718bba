"""Means and F tests in awkward designs. Reference values are from emmeans and lmerTest."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import tlmm
from tlmm.numerics.studentized_range import upper_tail

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def fit(fixed, random="(1 | Subject)", **columns):
    data = tlmm.datasets.load("sleepstudy")
    k = pd.factorize(data["Subject"])[0]
    data = data.assign(arm=np.where(k % 2, "B", "A"), load=np.arange(180) * 77 % 90, **columns)
    data["ward"] = data["arm"] + (k // 2 % 3).astype(str)
    data["y"] = data["Reaction"] + 12 * data["Days"] * (k % 2)
    return tlmm.fit(f"{fixed} + {random}", data, tlmm.Normal(), reml=True)


def test_a_factor_made_in_the_formula():
    means = fit("I(Reaction + 40*(load >= 45)) ~ arm + factor(load >= 45)").marginal_means("arm")
    assert means["estimate"].tolist() == approx([310.63893, 326.37685])


def test_nested_factors():
    nested = fit("y ~ arm/ward")
    assert nested.marginal_means("arm")["estimate"].tolist() == approx([290.63893, 360.37685])
    assert len(nested.pairwise("ward", by="arm")) == 6
    assert nested.anova().loc["arm", "F"] == approx(
        nested.pairwise("arm")["statistic"].iloc[0] ** 2
    )


def test_many_binary_covariates():
    columns = {f"x{k}": np.random.default_rng(k).integers(2, size=180) for k in range(25)}
    wide = fit("y ~ arm + " + " + ".join(columns), **columns)
    expected = wide.params["Intercept"] + wide.params[list(columns)].sum() / 2
    assert wide.marginal_means("arm")["estimate"].iloc[0] == approx(expected)


def test_f_tests():
    assert fit("y ~ arm*ns(Days, 3)").anova(2).loc["arm", "F"] == approx(14.6223, rel=1e-4)
    periods = fit(
        "Reaction ~ period", "(Days | Subject)", period=lambda d: (d.Days // 3).astype("category")
    )
    assert periods.anova()["df_den"].iloc[0] == approx(62.6, abs=0.1)


@pytest.mark.parametrize("kind", [2, 3])
def test_an_aliased_column_leaves_the_other_tests(kind):
    table = fit("Reaction ~ Days + again + site", again=lambda d: d.Days, site=1.5).anova(kind)
    assert table.loc["Days", "F"] == approx(169.401, rel=1e-4)


@pytest.mark.parametrize("df", [1.0, 5.0, 60.0, 1e5])
def test_studentized_range(df):
    q = np.array([0.5, 3, 6, 20, 40])
    exact = 2 * stats.t.sf(q / np.sqrt(2), df)
    np.testing.assert_allclose(upper_tail(q, 2, np.full(5, df)), exact, rtol=1e-6)
    expected = stats.studentized_range.sf(q[:3], 100, min(df, 1e4))
    np.testing.assert_allclose(
        upper_tail(q[:3], 100, np.full(3, min(df, 1e4))), expected, rtol=1e-5
    )
