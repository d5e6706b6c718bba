"""Contrasts, letters and tests of random terms. Reference values are from emmeans and lmerTest."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import said, visits
from tlmm.inference.means import compact_letters

OATS = tlmm.datasets.load("oats")
SPLIT_PLOT = "yield ~ C(nitro)*Variety + (1 | Block/Variety)"


@pytest.fixture(scope="module")
def oats():
    return tlmm.fit(SPLIT_PLOT, OATS, tlmm.Normal(), reml=True)


def test_successive_own_and_interaction_contrasts_are_emmeans(oats):
    successive = oats.contrasts("nitro", "successive")
    assert successive.index[0] == "0.2 - 0.0"
    assert_allclose(successive["pvalue"], [6.6567e-05, 0.00120505, 0.0445607], rtol=1e-3)
    own = oats.contrasts("Variety", {"a": {"Golden Rain": 0.5, "Marvellous": 0.5, "Victory": -1}})
    assert_allclose(own.loc["a", ["estimate", "se", "df"]], [9.520833, 6.130509, 10], rtol=1e-4)
    both = oats.contrasts(["Variety", "nitro"], ["pairwise", "successive"])
    row = both.loc["Marvellous - Victory", "0.4 - 0.2"]
    assert_allclose(row[["estimate", "se"]], [-12.5, 10.86533], rtol=1e-4)


def test_deviations_are_from_the_mean_of_the_means(oats):
    means = oats.marginal_means("Variety", by="nitro")["estimate"]
    expected = means - means.groupby(level=0).transform("mean")
    assert_allclose(oats.contrasts("Variety", "deviation", by="nitro")["estimate"], expected)


def test_polynomials_are_in_the_doses_own_values():
    data = OATS.assign(nitro=OATS["nitro"].map({0: 0, 0.2: 10, 0.4: 30, 0.6: 100}))
    fit = tlmm.fit(SPLIT_PLOT, data, reml=True)
    means = fit.marginal_means("nitro")["estimate"]
    expected = [np.polyfit([0, 10, 30, 100], means, degree)[0] for degree in (1, 2, 3)]
    assert_allclose(fit.contrasts("nitro", "polynomial")["estimate"], expected)
    with pytest.warns(tlmm.TlmmWarning, match="equally spaced in the order 'Golden Rain'"):
        fit.contrasts("Variety", "polynomial")


def test_numbered_labels_follow_their_numbers():
    data = OATS.assign(nitro=OATS["nitro"].map({0: "N0", 0.2: "N50", 0.4: "N100", 0.6: "N150"}))
    found = tlmm.fit(SPLIT_PLOT, data, tlmm.Normal()).contrasts("nitro", "successive")
    assert found.index.tolist() == ["N50 - N0", "N100 - N50", "N150 - N100"]


def test_across_makes_one_family(oats):
    plain = oats.pairwise("Variety", by="nitro", adjust="none")["pvalue"]
    holm = oats.pairwise("Variety", by="nitro", adjust="holm", across=True)["pvalue"]
    assert_allclose(holm.min(), 12 * plain.min())
    within, across = (oats.pairwise("nitro", by="Variety", across=one) for one in (False, True))
    assert_allclose(across["pvalue"], np.minimum(3 * within["pvalue"], 1))
    assert ((across["lower"] > 0) | (across["upper"] < 0)).equals(across["pvalue"] < 0.05)
    within, across = (
        oats.pairwise("nitro", "Variety", reference=0, across=one) for one in (False, True)
    )
    assert (across["pvalue"] > within["pvalue"]).all()
    assert (across["pvalue"] < 3.01 * within["pvalue"]).all()


def test_after_a_log_contrasts_are_ratios(oats):
    fit = oats.update("log(yield) ~ .")
    kinds = ["Variety", "nitro"], ["deviation", "successive"]
    ratios = fit.contrasts(*kinds, scale="response")
    assert_allclose(ratios["estimate"], np.exp(fit.contrasts(*kinds)["estimate"]))
    with pytest.raises(tlmm.ModelError, match="gives ratios"):
        fit.contrasts("nitro", "polynomial", scale="response")


def test_a_contrast_that_needs_an_empty_cell_is_nan():
    data = OATS.query("not (Variety == 'Victory' and nitro == 0)")
    fit, _ = said(lambda: tlmm.fit(SPLIT_PLOT, data, tlmm.Normal()))
    found, warnings = said(lambda: fit.contrasts("nitro", "successive", adjust="dunnett"))
    assert found["estimate"].isna().tolist() == [True, False, False] and warnings
    means, _ = said(lambda: fit.marginal_means("nitro", letters=True))
    assert means["letters"].iloc[0] == "" and means["letters"].iloc[1] == "a"


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("Variety", {"a": {"Victor": 1}}), {}, "Choose from 'Golden Rain', 'Marvellous'"),
        (("Variety", {"a": [1, -1, 0]}), {}, "a coefficient for each level"),
        (("Variety", "helmert"), {}, "'successive'"),
        (("Variety", ["pairwise", "pairwise"]), {}, "one kind of contrast for each"),
        (("nitro", "successive"), {"adjust": "tukey"}, "for all pairs"),
        (("nitro", "successive"), {"reference": 0}, "goes with"),
        (("nitro", "successive"), {"across": True}, "Give both"),
    ],
)
def test_bad_contrasts_are_refused(oats, arguments, options, words):
    with pytest.raises(tlmm.ModelError, match=words):
        oats.contrasts(*arguments, **options)


def test_coefficients_that_do_not_sum_to_zero_are_warned_of(oats):
    with pytest.warns(tlmm.TlmmWarning, match="sum to -0.01"):
        oats.contrasts("nitro", {"any": {0: -1, 0.2: 0.33, 0.4: 0.33, 0.6: 0.33}})


def test_the_letters_of_a_balanced_trial_run_in_order(oats):
    means = oats.marginal_means("nitro", letters=True)
    assert means["letters"].tolist() == ["a", "b", "c", "c"]
    assert "does not show that two means are equal" in tlmm.table(means).as_text().replace(
        "\n ", ""
    )
    by_size = oats.marginal_means("Variety", by="nitro", sort=True)["estimate"]
    assert (by_size.groupby(level=0).diff().dropna() > 0).all()
    assert tlmm.table(by_size.to_frame()).to_frame().index[0][1] == "Victory"


@pytest.mark.parametrize("size", [1, 6, 40])
def test_letters_show_any_pattern_of_differences(size):
    rng = np.random.default_rng(size)
    differ = np.triu(rng.random((size, size)) < 0.5, 1)
    found = compact_letters(rng.normal(size=size), differ | differ.T)
    assert all(found)
    for j, k in combinations(range(size), 2):
        assert set(found[j]).isdisjoint(found[k]) == differ[j, k]


@pytest.mark.parametrize("options", [{}, {"adjust": "none", "alpha": 0.1, "scale": "response"}])
def test_letters_agree_with_pairwise_in_an_unbalanced_trial(options):
    rng = np.random.default_rng(0)
    variety = np.repeat(np.arange(15), rng.choice([2, 3, 12], 15))
    y = 20 + variety / 3 + rng.normal(size=len(variety))
    data = pd.DataFrame({"variety": [f"v{k}" for k in variety], "y": y})
    fit = tlmm.fit("sqrt(y) ~ variety", data, reml=True)
    found = fit.marginal_means("variety", letters=True, **options)["letters"]
    for name, pvalue in fit.pairwise("variety", **options)["pvalue"].items():
        one, other = found[name.split(" - ")]
        assert set(one).isdisjoint(other) == (pvalue < options.get("alpha", 0.05))


@pytest.mark.parametrize(
    "family", [tlmm.Normal(), tlmm.StudentT(), tlmm.SkewT(), tlmm.IndependentT()]
)
def test_a_random_slopes_test_is_the_likelihood_ratio_test(family):
    data = tlmm.datasets.load("sleepstudy")
    fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", data, family, reml=True)
    test = tlmm.lrt(fit.update("Reaction ~ Days + (1 | Subject)"), fit)
    found = fit.anova_random().loc["Subject[Days]", ["df", "statistic", "pvalue"]]
    assert_allclose(found, [test.df, test.statistic, test.pvalue], rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "without"),
    [
        (
            "(1 | id) + (1 | rater)",
            {"id[Intercept]": "(1 | rater)", "rater[Intercept]": "(1 | id)"},
        ),
        ("(t || id)", {"id[Intercept]": "(0 + t | id)", "id[t]": "(1 | id)"}),
        ("(t + side | id)", {"id[t]": "(side | id)", "id[side]": "(t | id)"}),
        ("(1 | id)", {"id[Intercept]": "1"}),
    ],
)
def test_each_random_term_is_dropped_in_turn(terms, without):
    fit = tlmm.fit(f"y ~ t + {terms}", visits(), tlmm.Normal(), reml=True, weights="w")
    expected = {name: fit.update(f"y ~ t + {rest}").llf for name, rest in without.items()}
    assert fit.anova_random()["llf"].to_dict() == pytest.approx(expected, abs=1e-4)


def test_principal_components_rebuild_the_scale_matrix():
    fit = tlmm.fit("y ~ t + (t + side | id)", visits())
    table = fit.principal_components()["id"]
    factor = table.iloc[:, 3:].mul(table["root"], axis=0)
    assert_allclose(factor.T @ factor, fit.random_scale["id"], atol=1e-10)
    assert table["share"].is_monotonic_decreasing and table["cumulative"].iloc[-1] == pytest.approx(
        1
    )


def test_a_singular_fit_points_to_both():
    fit = tlmm.fit("Yield ~ (1 | Batch)", tlmm.datasets.load("dyestuff2"), tlmm.Normal())
    assert "anova_random() and principal_components()" in " ".join(fit.summary().notes)
    assert fit.anova_random()["pvalue"].tolist() == [1]
    assert "Chi-square" in tlmm.table(fit.anova_random()).as_text()


def test_a_joint_test_is_the_wald_test_of_all_the_responses(oats):
    fit = tlmm.fit("y + y2 ~ t + side + (1 | id)", visits(), reml=True)
    joint = fit.anova(joint=True)
    assert joint.index.tolist() == ["t", "side"]
    assert_allclose(joint.loc["t", "F"], fit.wald_test(["y:t = 0", "y2:t = 0"]).statistic)
    rescaled = fit.update(data=visits().assign(y2=lambda d: 1000 * d["y2"]))
    assert_allclose(rescaled.anova(joint=True), joint, rtol=1e-3)
    with pytest.raises(tlmm.ModelError, match="several responses"):
        oats.anova(joint=True)


def test_a_term_with_no_test_for_one_response_has_no_joint_test():
    data = visits()
    data.loc[(data["side"] == "L") & (data["phase"] == "late"), "y2"] = np.nan
    table, warnings = said(
        lambda: tlmm.fit("y + y2 ~ side*phase + (1 | id)", data).anova(joint=True)
    )
    assert "no type 3 test" in warnings and table["F"].isna().tolist() == [True, True, False]
