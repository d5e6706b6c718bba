"""cov_type="robust", against CR2, the information, and the formulas for an M-estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.support import blocks, said, two_arms
from tlmm import IndependentT, Normal, SkewT, StudentT

LINES = "y ~ arm*t + (1 | id)"


def own_slopes(subjects=60, seed=0):
    data = two_arms(subjects, 6, seed)
    slopes = np.random.default_rng([seed, 1]).normal(size=subjects)[data["id"]]
    return data.assign(y=100 + 3 * data["t"] + data["b"] + data["e"] + slopes * (data["t"] - 2.5))


def with_gross_errors(subjects, rows):
    data = two_arms(subjects, rows).assign(within=lambda d: d.index % 2)
    return data.assign(y=2 * data["b"] + data["e"] * np.where(data.index % 19, 1, 1000))


def test_a_balanced_normal_fit_that_holds_keeps_its_exact_tests():
    fit = tlmm.fit("y ~ C(trt) + (1 | block)", blocks(), Normal())
    robust = fit.update(cov_type="robust")
    assert_allclose(robust.tidy(), fit.tidy(), rtol=1e-6)
    assert "as the scores agree with it" in str(robust.summary())


def test_with_a_slope_left_out_it_is_cr2():
    robust = tlmm.fit(LINES, own_slopes(), Normal(), cov_type="robust")
    cr2 = robust.update(cov_type="cr2")
    assert_allclose(robust.cov_params(), cr2.cov_params(), rtol=1e-6)
    assert robust.bse["arm:t"] > 1.8 * robust.update(cov_type="expected").bse["arm:t"]
    assert 25 < robust.tidy().loc["arm:t", "df"] <= cr2.tidy().loc["arm:t", "df"] + 1e-6
    assert "bias-reduced sandwich by id" in " ".join(str(robust.summary()).split())


@pytest.mark.filterwarnings("ignore::tlmm.TlmmWarning")
@pytest.mark.parametrize("is_censored", [False, True])
@pytest.mark.parametrize(
    "family", [StudentT(), IndependentT(), tlmm.Slash(), SkewT(), IndependentT(skew=True)], ids=repr
)
def test_every_family_allows_for_a_slope_left_out(family, is_censored):
    data, options = own_slopes(), {}
    if is_censored:
        data = data.assign(low=data["y"] < 98, y=data["y"].clip(lower=98))
        options["censored"] = tlmm.Censored(below="low")
        family = family if isinstance(family, StudentT | IndependentT) else Normal()
    fit = tlmm.fit(LINES, data, family, cov_type="robust", **options)
    with_slopes = tlmm.fit("y ~ arm*t + (t | id)", data, Normal(), **options)
    assert 0.85 < fit.bse["arm:t"] / with_slopes.bse["arm:t"] < 1.45


@pytest.mark.parametrize("family", [StudentT(), SkewT(), IndependentT(), Normal()], ids=repr)
@pytest.mark.parametrize("is_censored", [False, True])
def test_the_scores_of_the_means_are_the_likelihoods_slopes(family, is_censored):
    data = two_arms(12, 4).eval("y = t + b + e").eval("low = y < 0")
    censored = tlmm.Censored(below="low") if is_censored and family != SkewT() else None
    estimate = said(lambda: tlmm.fit(LINES, data, family, censored=censored))[0]._fit.estimate
    point, likelihood = estimate.point.but(beta=estimate.point.beta + 0.05), estimate.likelihood
    slopes = [
        likelihood.value(point.but(beta=point.beta + step))
        - likelihood.value(point.but(beta=point.beta - step))
        for step in 1e-3 * np.eye(4)
    ]
    scores = estimate.problem.X @ likelihood.mean_scores(point)
    assert_allclose(scores, np.array(slopes) / 2e-3, atol=0.02)


def test_means_contrasts_and_tests_follow_it():
    fit = tlmm.fit(LINES, own_slopes(), StudentT())
    line = fit.tidy().loc["arm:t"]
    assert_allclose(fit.t_test("arm:t = 0").iloc[0], line)
    assert fit.anova().loc["arm:t", "pvalue"] == pytest.approx(line["pvalue"])
    assert fit.wald_test("arm:t = 0").df_den == pytest.approx(line["df"])
    assert fit.marginal_slopes("t", by="arm")["se"].iloc[0] == pytest.approx(fit.bse["t"])
    assert fit.pairwise("arm", at={"t": 0})["se"].iloc[0] == pytest.approx(fit.bse["arm"])
    assert "bias-reduced sandwich by id" in " ".join(str(tlmm.table(fit.anova())).split())


def test_a_joint_test_is_close_to_cr2s():
    data = own_slopes(40).eval("y = y + 1.5 * e")
    robust = tlmm.fit("y ~ arm*C(t) + (1 | id)", data, Normal(), cov_type="robust")
    ours, cr2 = (fit.anova().loc["arm:C(t)"] for fit in (robust, robust.update(cov_type="cr2")))
    assert ours["F"] == pytest.approx(cr2["F"], rel=0.1)
    assert ours["df_den"] == pytest.approx(cr2["df_den"], rel=0.3)


def test_it_does_not_depend_on_the_coding_or_the_order_of_the_rows():
    data = own_slopes(24).assign(g=lambda d: np.array(list("abc"))[d["id"] % 3])
    one = tlmm.fit("y ~ g*t + (1 | id)", data, StudentT())
    other = tlmm.fit("y ~ I(5 - t)*C(g, Sum) + (1 | id)", data[::-1], StudentT())
    assert_allclose(one.pairwise("g", at={"t": 5}), other.pairwise("g", at={"t": 5}), rtol=1e-3)


def test_crossed_factors_each_add_their_slopes():
    rng = np.random.default_rng(0)
    data = two_arms(30, 24).eval("x = (id + t) % 2 - 0.5")
    of_people, of_items = rng.normal(size=30)[data["id"]], rng.normal(size=(2, 24))[:, data["t"]]
    data["y"] = data["b"] + of_items[0] + data["e"] + data["x"] * (of_people + of_items[1])
    fit = tlmm.fit("y ~ x + (1 | id) + (1 | t)", data)
    maximal = tlmm.fit("y ~ x + (x | id) + (x | t)", data, Normal())
    assert fit.bse["x"] == pytest.approx(maximal.bse["x"], rel=0.15)


def test_with_few_centres_the_patients_are_the_clusters():
    data = own_slopes().eval("centre = id // 15")
    fit = tlmm.fit("y ~ arm*t + (1 | centre) + (1 | id)", data, Normal(), cov_type="robust")
    by_patient = tlmm.fit(LINES, data, Normal(), cov_type="cr2")
    assert fit.bse["arm:t"] == pytest.approx(by_patient.bse["arm:t"], rel=0.02)


def test_with_no_subjects_it_is_welchs_standard_error():
    data = two_arms(150, 1).eval("rare = id < 30")
    data["y"] = data["e"] * np.where(data["rare"], 4, 1)
    fit = tlmm.fit("y ~ rare", data, Normal(), cov_type="robust")
    assert fit.bse.iloc[1] ** 2 == pytest.approx((data.groupby("rare")["y"].sem() ** 2).sum())


def unlike_arms(subjects=24, seed=0):
    """One arm's effects and errors are three times the other's."""
    return two_arms(subjects, 6, seed).eval("y = (0.7 * b + e) * (1 + 2 * arm)")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("spread", [{"variance": "arm"}, {"variance_by": "arm"}], ids=str)
def test_arms_that_differ_in_scale_are_compared_by_welchs_test(spread, seed):
    data = unlike_arms(seed=seed)
    fit = tlmm.fit("y ~ arm + (1 | id)", data, Normal(), cov_type="robust", **spread)
    means = data.groupby(["arm", "id"])["y"].mean()
    welch = stats.ttest_ind(means[1], means[0], equal_var=False)
    assert fit.tidy().loc["arm", "statistic"] == pytest.approx(welch.statistic, rel=1e-5)
    assert fit.tidy().loc["arm", "df"] == pytest.approx(welch.df, rel=0.15)


def test_they_are_so_where_the_common_variance_comes_to_zero():
    data = unlike_arms().eval("y = e * (1 + 2 * arm)")
    data["y"] -= 0.5 * data.groupby("id")["y"].transform("mean")
    fit = tlmm.fit("y ~ arm + (1 | id)", data, Normal(), cov_type="robust", variance="arm")
    by_arm = data.groupby(["arm", "id"])["y"].mean().groupby("arm").sem()
    assert fit.random_scale["id"].iloc[0, 0] == pytest.approx(0, abs=1e-8)
    assert fit.bse["arm"] ** 2 == pytest.approx((by_arm**2).sum(), rel=1e-5)


def test_comparisons_within_such_subjects_keep_the_models_tests():
    fit = tlmm.fit(
        LINES, unlike_arms(12).eval("y = e * (1 + 2 * arm) + b"), Normal(), variance="arm"
    )
    robust = fit.update(cov_type="robust")
    assert_allclose(robust.tidy().loc[["t", "arm:t"]], fit.tidy().loc[["t", "arm:t"]], rtol=1e-5)
    assert "partly from the bias-reduced sandwich" in " ".join(str(robust.summary()).split())


def test_a_scale_that_changes_within_subjects_is_no_cause_for_the_sandwich():
    data = two_arms(24, 6, 1).eval("y = b + e * 1.3**t").iloc[lambda d: d.index % 7 > 0]
    fit = tlmm.fit(LINES, data, Normal(), cov_type="robust", variance="t")
    assert "as the scores agree with it" in str(fit.summary())


def test_with_random_slopes_such_subjects_get_cr2_however_the_spread_is_coded():
    data = unlike_arms().iloc[lambda d: d.index % 7 > 0].eval("later = t + arm")
    for variance in ("arm + t", "later + t"):
        fit = tlmm.fit("y ~ arm*t + (t | id)", data, Normal(), cov_type="robust", variance=variance)
        assert "errors, from the bias-reduced sandwich" in str(fit.summary())
        assert_allclose(fit.bse, fit.update(cov_type="cr2").bse, rtol=0.01)


def test_a_regression_with_gross_errors_has_the_variance_of_its_m_estimate():
    data = with_gross_errors(1, 2000)
    fit = tlmm.fit("y ~ 1", data, IndependentT())
    z = (data["y"] - fit.params["Intercept"]) / np.sqrt(fit.error_scale)
    psi = (fit.nu + 1) * z / (fit.nu + z**2)
    slope = (fit.nu + 1) * (fit.nu - z**2) / (fit.nu + z**2) ** 2
    sandwich = np.sqrt(fit.error_scale * (psi**2).sum()) / slope.sum()
    assert fit.bse["Intercept"] == pytest.approx(sandwich, rel=2e-3)
    assert sandwich > 1.2 * fit.update(cov_type="observed").bse["Intercept"]


def test_gross_errors_widen_a_contrast_within_subjects_and_hardly_one_between_them():
    fit = tlmm.fit("y ~ within + arm + (1 | id)", with_gross_errors(8, 150), IndependentT())
    ratios = fit.bse / fit.update(cov_type="observed").bse
    assert 1.15 < ratios["within"] < 1.35
    assert ratios["arm"] == pytest.approx(1, abs=0.02)


def test_the_expected_information_of_a_t_on_rows_is_that_of_its_scales():
    data = two_arms(200, 1).assign(y=lambda d: d["e"] / np.abs(d["b"]) ** 0.3)
    fit = tlmm.fit("y ~ 1", data, IndependentT(), cov_type="expected")
    variance = fit.error_scale * (fit.nu + 3) / (fit.nu + 1) / 200
    assert fit.bse["Intercept"] ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("subjects", [6, 40], ids=["by row", "by subject"])
@pytest.mark.parametrize("rare", ["a", "z"])
@pytest.mark.parametrize("seed", range(3))
def test_a_level_with_a_good_row_and_a_wild_one_is_named_and_covers_both(subjects, rare, seed):
    data = two_arms(subjects, 5, seed)
    data["kind"] = np.where(data.index.isin([2, 11]), rare, "common")
    data["y"] = 50 + data["b"] + data["e"] - 40 * (data.index == 11)
    fit, warned = said(lambda: tlmm.fit("y ~ kind + (1 | id)", data))
    lower, upper = np.sort(np.abs(fit.conf_int().iloc[1]))
    is_between = 10 < abs(fit.params.iloc[1]) < 30  # a t on subjects may have a single maximum
    assert is_between or f"kind = {rare!r} (rows 2, 11)" in warned
    assert fit.pvalues.iloc[1] > 0.01 and upper > 38 and lower < upper


def test_one_wild_row_among_four_is_outvoted_in_silence():
    data = blocks()
    data.loc[7, "y"] += 40
    fit = tlmm.fit("y ~ C(trt) + (1 | block)", data)
    assert abs(fit.params["C(trt)[T.7]"]) < 3 and fit.bse.max() < 2


def test_what_cannot_be_robust_is_refused():
    data = pd.DataFrame(two_arms(12, 3).eval("y = b + e"))
    with pytest.raises(tlmm.ModelError, match="posterior mode"):
        tlmm.fit(LINES, data, Normal(), prior=tlmm.Prior(), cov_type="robust")
    with pytest.raises(tlmm.ModelError, match="does not give cov_type='robust'"):
        tlmm.fit(LINES, data, IndependentT(), algorithm="mcecm", cov_type="robust")
    with pytest.raises(tlmm.ModelError, match="standard errors of its own"):
        tlmm.fit(LINES, data, cov_type="robust", df_method="kenward-roger")


def two_that_disagree(rows):
    """Level "b" has two subjects, one of which is 30 too high."""
    data = two_arms(40, rows)
    data["level"] = np.where(data["id"] < 2, "b", "a")
    return data.assign(y=data["b"] + data["e"] + 30 * (data["id"] == 0))


@pytest.mark.parametrize("family", [StudentT(), tlmm.Slash()], ids=repr)
def test_an_interval_covers_both_of_two_subjects_that_disagree(family):
    fit, warnings = said(lambda: tlmm.fit("y ~ level + (1 | id)", two_that_disagree(4), family))
    assert "the data cannot tell which is the outlier: level = 'b'" in warnings
    lower, upper = fit.conf_int().iloc[1]
    assert lower < 0 and upper > 30


def test_an_interval_covers_both_of_two_rows_that_disagree():
    data = two_arms(40, 4)
    data["level"] = np.where(data.index.isin([0, 4]), "b", "a")
    data["y"] = data["b"] + data["e"] + 30 * (data.index == 0)
    fit, warnings = said(lambda: tlmm.fit("y ~ level + (1 | id)", data, IndependentT(3)))
    assert "the data cannot tell which is the outlier: level = 'b'" in warnings
    lower, upper = fit.conf_int().iloc[1]
    assert lower < 0 and upper > 30


@pytest.mark.parametrize("options", [{}, {"correlation": tlmm.AR(1, time="t")}])
def test_the_most_leverage_is_that_of_the_weighted_model(options):
    fit = tlmm.fit(LINES, with_gross_errors(30, 4), StudentT(4), **options)
    estimate = fit._fit.estimate
    clustered = estimate.linearised.clustered(estimate.problem.subjects)
    leverages = clustered.clusters.sum((clustered.design**2).sum(axis=0))
    at_full_weight = leverages / estimate.posterior.subject_weights()
    assert estimate.likelihood.most_leverage(estimate.point) == pytest.approx(at_full_weight.max())
