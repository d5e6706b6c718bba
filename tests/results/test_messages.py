"""Results and messages say what was done."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import tlmm

pytestmark = pytest.mark.filterwarnings("ignore::tlmm.TlmmWarning")

ORTHO = tlmm.datasets.load("orthodont")
SLEEP = tlmm.datasets.load("sleepstudy")
GROWTH = "distance ~ age*Sex + (age | Subject)"


def normal(formula, data, **options):
    return tlmm.fit(formula, data, tlmm.Normal(), **options)


def test_a_subject_bootstrap_never_repeats_an_estimate_that_it_could_not_make():
    """A resample may hold no subject of a nu group. Its nu is then unknown."""
    data = ORTHO.assign(odd=ORTHO["Subject"].isin(["M09", "M13"]))
    fit = tlmm.fit(GROWTH, data, tlmm.StudentT(by="odd"))
    draws = fit.bootstrap(100, "subject", seed=0).samples["nu[True]"]
    assert not np.isclose(draws, fit.nu[True], rtol=1e-9).any()


def test_lrt_sees_that_a_centred_slope_is_the_same_random_term():
    larger = normal("distance ~ age + Sex + (center(age) | Subject)", ORTHO)
    test = tlmm.lrt(normal("distance ~ age + (age | Subject)", ORTHO), larger)
    assert test.pvalue == pytest.approx(test.pvalue_chi2)


def test_groups_with_no_random_term_warns_in_every_family():
    """statsmodels' groups= adds a random intercept. Ours does not."""
    with pytest.warns(tlmm.TlmmWarning, match=r"\(1 \| Subject\)"):
        tlmm.fit("distance ~ Sex", ORTHO, groups="Subject")


def test_autocorrelation_in_a_crossed_design_runs_within_the_factor_named():
    rng = np.random.default_rng(0)
    errors = scipy.signal.lfilter([1], [1, -0.5], rng.normal(size=(12, 40))).ravel()
    words = np.concatenate([rng.permutation(40) for _ in range(12)])
    data = pd.DataFrame(
        {"person": np.repeat(np.arange(12), 40), "trial": np.tile(np.arange(40), 12), "word": words}
    )
    data["y"] = rng.normal(size=12)[data["person"]] + rng.normal(size=40)[words] + errors
    fit = normal("y ~ 1 + (1 | person) + (1 | word)", data)
    assert fit.autocorrelation_test("trial", groups="person").pvalue < 1e-6
    assert "person" in fit.plot.autocorrelation("trial", groups="person").get_title()


def test_a_table_counts_each_grouping_factor_by_name():
    lines = tlmm.table(
        [normal("diameter ~ 1 + (1 | plate) + (1 | sample)", tlmm.datasets.load("penicillin"))]
    ).as_text()
    assert re.search(r"plate\W*\s24\n", lines) and re.search(r"sample\W*\s6\n", lines)


def test_a_covariate_may_be_called_error():
    fit = normal("Reaction ~ error + (1 | Subject)", SLEEP.assign(error=SLEEP["Days"]))
    assert "[8.8" in tlmm.table([fit], show="interval").as_text()


def test_saturating_random_effects_are_called_unidentified():
    with pytest.warns(tlmm.TlmmWarning, match="unidentified.*Unstructured"):
        normal("distance ~ C(age) + (0 + C(age) | Subject)", ORTHO)


def test_the_sandwich_says_what_it_covers():
    assert "fixed effects only" in str(normal(GROWTH, ORTHO, cov_type="sandwich").summary())


def test_habits_from_r_get_the_right_call():
    with pytest.raises(TypeError, match="reml=False for ML"):
        normal(GROWTH, ORTHO, method="REML")
    fit = normal(GROWTH, ORTHO)
    with pytest.raises(tlmm.ModelError, match="one list"):
        tlmm.table(fit, fit)


@pytest.mark.parametrize("name", ["error", "nu"])
def test_no_two_parameters_share_a_label(name):
    sleep = tlmm.datasets.load("sleepstudy").rename(columns={"Days": name})
    fit = tlmm.fit(f"Reaction ~ {name} + (1 | Subject)", sleep)
    intervals = fit.conf_int(parameters="all")
    assert intervals.index.is_unique and f"{name} (parameter)" in intervals.index
    assert fit.bootstrap(2).samples.columns.is_unique
