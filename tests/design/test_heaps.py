"""Responses with many ties."""

import numpy as np
import pytest

import tlmm
from tests.support import said, two_arms
from tlmm import IndependentT, Normal, StudentT

ARMS = "y ~ arm + t + (1 | id)"


def rated(centre, spread=1.0, subjects=50):
    data = two_arms(subjects, 5)
    latent = centre + spread * (0.4 * data["arm"] + 0.6 * data["b"] + 0.8 * data["e"])
    return data.assign(y=latent.round().clip(1, 7))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (rated(1), "at its floor of 1"),
        (rated(6.5), "at its ceiling of 7"),
        (rated(4, spread=0.4), "is 4 in"),
        (two_arms(50, 4).eval("y = 100 + (t > 0) * (b + e)"), "is 100 in 25%"),
        (rated(1, subjects=600), "at its floor of 1"),
    ],
    ids=["floor", "ceiling", "most rows", "baseline", "many rows"],
)
def test_a_heaped_response_gets_the_normal_and_the_summary_says_why(data, reason):
    fit = tlmm.fit(ARMS, data)
    assert fit.chosen["family"] == Normal() and fit.chosen["cov_type"] == "robust"
    text = " ".join(str(fit.summary()).split())
    assert reason in text and "censored=" in text


def test_rounding_and_censoring_keep_the_t():
    assert tlmm.Model(ARMS, rated(4)).family == StudentT()
    data = rated(1).eval("low = y == 1")
    fit = tlmm.fit(ARMS, data).update(censored=tlmm.Censored(below="low"))
    assert fit.chosen["family"] == StudentT()


def test_a_visit_at_which_the_response_is_constant_gets_no_scale():
    fit = tlmm.fit("y ~ arm*C(t) + (1 | id)", two_arms(50, 3).eval("y = (t > 0) * (b + e)"))
    assert "variance" not in fit.chosen and fit.converged


@pytest.mark.parametrize(("centre", "code"), [(1, 99), (1, -99), (6.5, 99), (6.5, -9)])
def test_a_code_among_heaped_ratings_is_named(centre, code):
    data = rated(centre)
    data.loc[17, "y"] = code
    with pytest.warns(tlmm.TlmmWarning, match=f"'y' is {code} in row 17"):
        tlmm.fit(ARMS, data)


@pytest.mark.parametrize(
    "family",
    [StudentT(), IndependentT(), IndependentT(skew=True), tlmm.ContaminatedNormal()],
    ids=repr,
)
@pytest.mark.parametrize("formula", ["y ~ arm + (t | id)", "y ~ arm"])
def test_a_named_family_is_told_of_the_ties_and_stays_off_the_spike(family, formula):
    data = rated(1, subjects=12)
    fit, warned = said(lambda: tlmm.fit(formula, data, family))
    assert "at its floor of 1" in warned and "fewer fixed effects" not in warned
    assert fit.error_scale > 1e-4 or not fit.converged


def test_a_flat_spike_is_not_a_maximum():
    """With half the rows tied, the likelihood of t(1) levels off as the scale vanishes."""
    data = two_arms(10, 2).eval("y = t * e")
    fit, warned = said(lambda: tlmm.fit("y ~ arm*t + (1 | id)", data, IndependentT(nu=1)))
    assert not fit.converged and "tied" in warned and np.isfinite(fit.params).all()


@pytest.mark.parametrize("placeholder", ["0 * e", "arm"])
def test_a_placeholder_response_does_not_choose_the_family_of_a_planned_study(placeholder):
    model = tlmm.Model(ARMS, two_arms(20, 4).eval(f"y = {placeholder}"))
    planned = model.evaluate([0, 1, 1], random_scale=1, error_scale=1, nu=4)
    assert planned.nu == 4 and planned.model.family == StudentT()
