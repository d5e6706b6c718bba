"""variances(), icc() and r_squared() report what the data bear out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import SLEEP, said, two_arms

MEAN = "y ~ 1 + (1 | id)"


def of_subjects(data, draw):
    return draw(np.random.default_rng(1), data["id"].max() + 1)[data["id"]]


def test_subjects_that_differ_in_their_errors_do_not_inflate_the_effects():
    data = two_arms(600, 4)
    errors = data["e"] * of_subjects(data, lambda rng, size: 0.3 * rng.lognormal(0, 0.75, size))
    fit = tlmm.fit(MEAN, data.assign(y=data["b"] + errors))
    assert_allclose(fit.variances()["variance"], [data["b"].var(), errors.var()], rtol=0.2)
    assert fit.variances(implied=True).iloc[0, 0] > 2
    share = data["b"].var() / (data["b"] + errors).var()
    assert fit.icc()["id"] == pytest.approx(share, abs=0.05)
    assert fit.r_squared()["conditional"] == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("family", [tlmm.StudentT(), tlmm.SkewT(), tlmm.Slash()], ids=repr)
def test_a_true_t_keeps_its_variances(family):
    data = two_arms(1000, 4)
    root = of_subjects(data, lambda rng, size: rng.gamma(3, 1 / 3, size) ** -0.5)
    fit = tlmm.fit(MEAN, data.assign(y=(data["b"] + data["e"]) * root), family)
    drawn = [(data[part] * root).var() for part in "be"]
    assert_allclose(fit.variances()["variance"], drawn, rtol=0.1)


@pytest.mark.parametrize(
    "family", [tlmm.StudentT(), tlmm.IndependentT(), tlmm.IndependentT(nu_random=2)], ids=repr
)
def test_slips_that_take_nu_below_two_leave_the_variances_of_the_rest(family):
    data = two_arms(100, 5).eval("y = 30 + b + e")
    data.loc[::50, "y"] *= 100
    fit = tlmm.fit(MEAN, data, family)
    assert fit.nu < 2 and np.isinf(fit.variances(implied=True).loc["error"]).all()
    assert_allclose(fit.variances()["variance"], [data["b"].var(), 1], rtol=0.25)


def test_the_normals_are_its_scales(sleep):
    fit = tlmm.fit(SLEEP, sleep, tlmm.Normal())
    assert_allclose(fit.variances()["variance"], fit.variance_components()["estimate"])
    nearly = fit.update(family=tlmm.StudentT(nu=1e5))
    assert_allclose(nearly.variances(), fit.variances(), rtol=2e-3)


def test_censored_rows_count():
    data = two_arms(300, 4)
    root = of_subjects(data, lambda rng, size: rng.gamma(3, 1 / 3, size) ** -0.5)
    data["y"] = (data["b"] + data["e"]) * root
    whole = tlmm.fit(MEAN, data)
    data = data.assign(low=data["y"] < -1.2, y=data["y"].clip(lower=-1.2))
    fit = said(lambda: tlmm.fit(MEAN, data, censored=tlmm.Censored(below="low")))[0]
    assert_allclose(fit.variances(), whole.variances(), rtol=0.15)


def test_a_variance_formula_is_averaged_over_each_groups_rows():
    data = two_arms(100, 4).eval("y = b + e * (1 + 3 * arm)")
    fit = tlmm.fit("y ~ arm + (1 | id)", data, tlmm.Normal(), variance="arm")
    by_arm = fit.update(variance=None, variance_by="arm")
    assert fit.variances().loc["error"].item() == pytest.approx(by_arm.error_scale.mean(), rel=1e-4)
    family = tlmm.StudentT(nu=20, by="arm")
    grouped, wanted = (one.update(family=family).variances() for one in (fit, by_arm))
    assert_allclose(grouped.loc["error"], wanted.iloc[1:].max(), rtol=1e-3)
