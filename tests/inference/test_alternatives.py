"""The same model under other families and other transforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.support import by_ml, said

GROWTH = "distance ~ age + (1 | Subject)"
ORTHODONT = tlmm.datasets.load("orthodont")


def test_subjects_suit_every_family_and_the_tables_take_them():
    fit = tlmm.fit(GROWTH, ORTHODONT, reml=True)
    fits = fit.alternatives()
    assert len(fits) == 7 and fits["StudentT"] is fit
    assert all(other.reml for other in fits.values())
    assert fits["SkewT"].model.family == tlmm.SkewT()
    assert list(tlmm.table(fits).to_frame()) == list(fits)
    cells = tlmm.table(tlmm.compare(fits)).to_frame()
    assert cells.loc["StudentT", "AIC"] == f"{fit.aic:.1f}"


def test_few_subjects_suit_no_weights_for_subjects():
    fit = tlmm.fit("yield ~ nitro + (1 | Block)", tlmm.datasets.load("oats"), reml=True)
    assert list(fit.alternatives()) == ["Normal", "IndependentT", "IndependentT(skew=True)"]


def test_a_family_that_fails_is_left_out_with_a_warning():
    fit = tlmm.fit(GROWTH, ORTHODONT, tlmm.StudentT(nu=4), cov_type="cr2")
    fits, warnings = said(fit.alternatives)
    assert "SkewT is left out" in warnings and "SkewT" not in fits
    assert fits["This fit"] is fit


def test_a_log_normal_likelihood_is_scipys():
    fits = [by_ml(f"{y} ~ 1", ORTHODONT, tlmm.Normal()) for y in ("distance", "log(distance)")]
    logs = np.log(ORTHODONT["distance"])
    law = stats.lognorm(logs.std(ddof=0), scale=np.exp(logs.mean()))
    table = tlmm.compare(fits, scale="response")
    assert_allclose(table["llf"], [fits[0].llf, law.logpdf(ORTHODONT["distance"]).sum()])
    assert_allclose(table["aic"], 4 - 2 * table["llf"])


def test_linear_changes_make_no_difference_even_with_censoring():
    data = ORTHODONT.assign(low=ORTHODONT["distance"] < 22, y=ORTHODONT["distance"].clip(lower=22))
    fit = tlmm.fit("log(y) ~ age", data, tlmm.Normal(), censored=tlmm.Censored(below="low"))
    other = fit.update("log10(3 * y) ~ .", data=data.sample(frac=1, random_state=0))
    assert_allclose(tlmm.compare([fit, other], scale="response")["delta_aic"], 0, atol=1e-5)


@pytest.mark.parametrize(
    ("response", "options", "scale", "words"),
    [
        ("log(distance)", {}, "model", "scale='response'"),
        ("log(distance)", {"reml": True}, "response", "Leave out reml=True"),
        ("log(distance / age)", {}, "response", "cannot undo"),
        ("sqrt(distance - 16.5)", {}, "response", "no finite slope at 16.5"),
        ("log(age)", {}, "response", "different rows or responses"),
        ("distance", {}, "raw", "not valid"),
    ],
)
def test_what_cannot_be_compared_is_refused(response, options, scale, words):
    fits = [
        by_ml(f"{y} ~ Sex", ORTHODONT, tlmm.Normal(), **options) for y in ("distance", response)
    ]
    with pytest.raises(tlmm.ModelError, match=words):
        tlmm.compare(fits, scale=scale)
