"""The warning that a coefficient is not a difference in means."""

import numpy as np
import pytest

import tlmm
from tests.support import said, two_arms

ARMS = "y ~ arm + (1 | id)"


def lognormal(shift, seed=0):
    data = two_arms(200, 5, seed)
    return data.assign(y=np.exp(0.6 * data["b"] + 0.8 * data["e"] + shift * data["arm"]))


def test_it_gives_both_numbers_and_tables_repeat_it():
    fit, warned = said(lambda: tlmm.fit(ARMS, lognormal(0.8)))
    normal = fit.update(family=tlmm.Normal())
    numbers = f"'arm' is {fit.params['arm']:.3g} here, and {normal.params['arm']:.3g} under Normal"
    assert numbers in warned and "log" in warned
    for shown in (fit.summary(), tlmm.table(fit), tlmm.table(fit.pairwise("arm"))):
        assert numbers in " ".join(str(shown).split())
    assert said(lambda: fit.update("log(.) ~ ."))[1] == ""


def test_skewness_that_is_alike_in_both_arms_is_no_cause():
    data = lognormal(0).eval("y = y + 2 * arm")
    assert tlmm.fit(ARMS, data).params["arm"] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("n_slips", [1, 5, 15])
@pytest.mark.parametrize("family", [tlmm.StudentT(), tlmm.IndependentT()], ids=repr)
def test_slips_in_one_arm_are_no_cause(n_slips, family):
    data = two_arms(60, 5).eval("y = 30 + arm + b + e")
    data.loc[5 + 20 * np.arange(n_slips), "y"] *= 10
    assert tlmm.fit(ARMS, data, family).params["arm"] == pytest.approx(1, abs=0.8)


def test_check_advises_the_scale_before_the_skew_and_fails_a_skewed_fit_that_misses_the_mean():
    data = lognormal(0.8)
    failed = said(lambda: tlmm.fit(ARMS, data, tlmm.StudentT()))[0].check().query("not passed")
    assert failed.index[0] == "scale changes with the mean" and "skewed errors" in failed.index
    skewed, warned = said(lambda: tlmm.fit(ARMS, data, tlmm.IndependentT(skew=True)))
    assert "are not means" in warned
    assert not skewed.check().loc["differences in means", "passed"]
