"""Reference values are from lmerTest 3.1-3 and emmeans 1.8.4, on the same unbalanced rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx

import tlmm
from tests.support import GROWTH, by_ml

NORMAL = tlmm.Normal()


def oats():
    data = tlmm.datasets.load("oats").drop(index=[0, 1, 6, 19, 20, 39, 54])
    return data.assign(N=data["nitro"].astype("category"))


@pytest.fixture(scope="module")
def plots():
    return tlmm.fit("yield ~ Variety*N + (1 | Block/Variety)", oats(), NORMAL, reml=True)


@pytest.fixture(scope="module")
def growth():
    return tlmm.fit(
        GROWTH, tlmm.datasets.load("orthodont").drop(index=[0, 5, 49, 98]), NORMAL, reml=True
    )


def test_satterthwaite(growth):
    assert_allclose(growth.tidy()["df"], [23.839284, 23.526576, 23.149244, 23.037389], rtol=1e-3)
    assert growth.pvalues["age:Sex[T.Female]"] == approx(0.03391442, rel=2e-3)
    assert "Satterthwaite" in str(growth.summary())


def test_z_tests(orthodont):
    fit = tlmm.fit(GROWTH, orthodont, df_method="normal")
    assert_allclose(fit.conf_int()["upper"], fit.params + 1.959964 * fit.bse, rtol=1e-6)
    assert "z tests" in str(fit.summary())


def test_t_test_from_text_and_matrices(growth):
    wanted = [0.47751013, 0.11206027, 22.698668, 4.2611902, 0.00030085596, 0.2455254, 0.70949487]
    for given in ("age + age:Sex[T.Female] = 0", [0, 1, 0, 1], {"age": 1, "age:Sex[T.Female]": 1}):
        assert_allclose(growth.t_test(given).iloc[0], wanted, rtol=4e-3)
    assert_allclose(growth.t_test("2*age = 1"), growth.t_test([0, 2, 0, 0], 1))


def test_wald_test(growth):
    for given in ("Sex[T.Female] = 0, age:Sex[T.Female] = 0", np.eye(4)[2:], np.eye(4)[[2, 3, 3]]):
        test = growth.wald_test(given)
        assert_allclose(
            list(vars(test).values()), [6.4990137, 2, 24.048476, 0.0055403287], rtol=1e-3
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("height = 0", "Cannot read"),
        (np.eye(3), "4 columns"),
        ("age = 0, age = 1", "contradict"),
        ({"aeg": 1}, "'age'"),
    ],
)
def test_bad_hypotheses(growth, given, message):
    with pytest.raises(tlmm.ModelError, match=message):
        growth.wald_test(given)


def test_anova(plots, growth):
    assert_allclose(plots.anova(2)["F"], [1.41484, 29.24855, 0.23974], rtol=1e-4)
    assert_allclose(plots.anova(3)["F"], [1.45505, 29.20020, 0.23974], rtol=1e-4)
    assert_allclose(plots.anova(3)["df_den"], [9.5778, 37.7060, 37.5714], rtol=1e-3)
    assert_allclose(growth.anova(2)["F"], [86.420625, 0.622435, 5.086530], rtol=1e-3)
    assert_allclose(growth.anova(3)["F"], [77.024149, 0.622435, 5.086530], rtol=1e-3)


@pytest.mark.parametrize("fixed", ["C(Variety, Sum)*C(N, Helmert)", "0 + Variety*relevel(N, 0.4)"])
@pytest.mark.parametrize("kind", [2, 3])
def test_anova_ignores_the_coding(plots, fixed, kind):
    other = tlmm.fit(f"yield ~ {fixed} + (1 | Block/Variety)", oats(), NORMAL, reml=True)
    first = int(
        fixed.startswith("0")
    )  # without an intercept, the first factor's test is of its means
    assert_allclose(other.anova(kind)["F"][first:], plots.anova(kind)["F"][first:], rtol=1e-4)


def test_anova_far_from_the_origin(orthodont):
    fit = tlmm.fit(
        GROWTH, orthodont.assign(age=orthodont["age"] + 1e7, distance=orthodont["distance"] + 1e6)
    )
    for kind in (2, 3):
        assert fit.anova(kind)["F"].iloc[-1] == approx(fit.tvalues.iloc[-1] ** 2, rel=1e-5)


def test_marginal_means(plots, growth):
    means = plots.marginal_means("Variety")
    assert list(means) == list(plots.tidy())
    assert_allclose(means["estimate"], [103.0, 109.75, 97.0], atol=0.05)
    assert_allclose(means[["se", "df"]].T, [[7.67, 7.60, 7.67], [9.23, 8.90, 9.23]], atol=0.005)
    means = growth.marginal_means("Sex", by="age", at={"age": [8, 14]})
    assert_allclose(means["se"], [0.542, 0.645, 0.580, 0.701], atol=5e-4)
    assert means.loc[(14, "Female"), "estimate"] == approx(24.1, abs=0.05)


def test_pairwise(plots):
    tukey = plots.pairwise("N", by="Variety").loc["Golden Rain"]
    assert_allclose(tukey["pvalue"][:3], [9.5372925e-02, 3.4748747e-03, 8.7618406e-05], rtol=1e-3)
    assert_allclose(tukey["lower"][:3], [-39.263247, -56.640624, -62.664173], rtol=1e-5)
    plain, bonferroni, holm = (
        plots.pairwise("N", adjust=name)["pvalue"] for name in ("none", "bonferroni", "holm")
    )
    assert_allclose(bonferroni, np.minimum(6 * plain, 1))
    assert holm.min() == bonferroni.min() and holm.max() == plain.max()


def test_means_name_the_way_out(growth):
    with pytest.raises(tlmm.ModelError, match="'Sex'"):
        growth.marginal_means("sex")
    with pytest.raises(tlmm.ModelError, match="at="), pytest.warns(match="at its mean"):
        growth.pairwise("age")
    with pytest.raises(tlmm.DataError, match="Other"):
        growth.marginal_means("Sex", at={"Sex": ["Other"]})


def test_an_empty_cell_has_no_mean():
    data = oats().query("Variety != 'Victory' or nitro > 0")
    with pytest.warns(tlmm.TlmmWarning, match="aliased"):
        fit = tlmm.fit("yield ~ Variety*N + (1 | Block)", data, NORMAL)
    with pytest.warns(tlmm.TlmmWarning, match="NaN"):
        assert fit.marginal_means("Variety")["estimate"].isna().tolist() == [False, False, True]
    with pytest.warns(tlmm.TlmmWarning, match="type=2"):
        assert fit.anova(3)["df_num"].tolist() == [0, 0, 5]
    assert fit.anova(2)["df_num"].tolist() == [2, 3, 5]


def test_sandwich_equals_statsmodels_without_random_effects(orthodont):
    options = {"groups": pd.factorize(orthodont["Subject"])[0], "use_correction": False}
    peer = smf.ols("distance ~ age", orthodont).fit(cov_type="cluster", cov_kwds=options)
    fit = tlmm.fit("distance ~ age", orthodont, NORMAL, groups="Subject", cov_type="sandwich")
    assert_allclose(fit.bse, peer.bse, rtol=1e-8)


def test_observed_information_is_the_curvature(orthodont):
    fit = by_ml("distance ~ age + (1 | Subject)", orthodont, cov_type="observed")
    top = np.array([*fit.params, *fit.variance_components()["estimate"]])
    se = np.array([*fit.bse, *fit.variance_components()["se"]])

    def llf(move):
        at = top + 1e-3 * se * move
        return fit.model.evaluate(at[:2], at[2], at[3], nu=at[4]).llf

    axes = np.eye(5)
    hessian = [
        [(llf(a + b) - llf(a - b) - llf(b - a) + llf(-a - b)) / 4e-6 for a in axes] for b in axes
    ]
    assert_allclose(np.diag(np.linalg.inv(hessian)), -1, rtol=1e-3)
