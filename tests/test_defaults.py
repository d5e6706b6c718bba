"""The plain call: what it chooses, what keeps those choices, and that its intervals cover."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import BLOCKS, GROWTH, blocks, said, two_arms
from tlmm import IndependentT, Normal, StudentT

ARMS = "y ~ arm + t + (1 | id)"


def unequal(seed=0, subjects=60):
    return two_arms(subjects, 5, seed).eval("y = 50 + 2 * t + (b + e) * (1 + 2 * arm)")


def with_slopes(seed):
    data = two_arms(40, 5, seed)
    slopes = np.random.default_rng([seed, 1]).normal(size=40)[data["id"]]
    return data.assign(y=data["b"] + data["e"] + slopes * (data["t"] - 2))


def change(seed):
    data = two_arms(60, 2, seed)
    return data.assign(y=data["e"] * data["t"])


@pytest.mark.filterwarnings("ignore::tlmm.TlmmWarning")
@pytest.mark.parametrize(
    ("formula", "draw", "term"),
    [
        (BLOCKS, blocks, "C(trt)"),
        (ARMS, unequal, "arm"),
        ("y ~ arm*t + (1 | id)", with_slopes, "arm:t"),
        ("y ~ arm*t + (1 | id)", change, "arm:t"),
    ],
    ids=["many treatments", "unequal spread", "a slope left out", "a change from baseline"],
)
def test_a_true_null_is_seldom_rejected(formula, draw, term):
    """A test of 5% rejects 11 or more of 100 about once in a hundred times."""
    pvalues = [tlmm.fit(formula, draw(seed)).anova().loc[term, "pvalue"] for seed in range(100)]
    assert 1 <= np.sum(np.array(pvalues) < 0.05) <= 10


# The criterion


def test_the_estimates_are_remls_and_the_likelihood_is_the_full_one(sleep):
    """lme4 1.1-31 has a REML criterion of 1743.628, and by ML a log-likelihood of -875.970."""
    fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", sleep, Normal())
    restricted = fit.update(reml=True)
    assert fit.reml and -2 * restricted.llf == pytest.approx(1743.628, abs=1e-3)
    assert_allclose(fit.tidy(), restricted.tidy())
    at_estimates = fit.model.evaluate(fit.params, fit.random_scale, fit.error_scale)
    assert fit.llf == pytest.approx(at_estimates.llf) and -876.1 < fit.llf < -875.97
    assert fit.update(". ~ I(Days / 7) + (Days | Subject)").aic == pytest.approx(fit.aic)


def test_an_algorithm_that_has_only_ml_keeps_it(orthodont):
    assert not tlmm.fit(GROWTH, orthodont, algorithm="ecme").reml
    assert tlmm.fit(GROWTH, orthodont, Normal(), algorithm="px-ecme2").reml


def test_ml_with_many_fixed_effects_warns():
    with pytest.warns(tlmm.TlmmWarning, match="20 fixed effects in 80 values.*reml=False"):
        tlmm.fit(BLOCKS, blocks(), reml=False)


# Unequal spread


def test_orthodont_gets_the_spread_of_pinheiro_liu_and_wu(orthodont):
    fit = tlmm.fit(GROWTH, orthodont)
    assert fit.chosen == {"family": StudentT(), "variance": "Sex", "cov_type": "robust"}
    assert "family=tlmm.StudentT(), variance='Sex', cov_type='robust'" in str(fit.summary())
    named = tlmm.fit(GROWTH, orthodont, **fit.chosen)
    assert named.chosen == {} and "Chosen" not in str(named.summary())
    assert_allclose(named.tidy(), fit.tidy())


@pytest.mark.parametrize(
    ("name", "term", "chosen"),
    [
        ("arm", "C(arm)", "C(arm)"),
        ("study arm", "`study arm`", "`study arm`"),
        ("C", "C", "`C`"),
        ("arm", "I(arm > 0)", "I(arm > 0)"),
        ("arm", "log(arm + 5)", "center(log(arm + 5))"),
    ],
)
def test_a_chosen_term_is_spelled_so_that_it_can_be_named(name, term, chosen):
    model = f"y ~ {term} + t + (1 | id)", unequal().rename(columns={"arm": name})
    fit = tlmm.fit(*model)
    assert fit.chosen["variance"] == chosen
    assert tlmm.fit(*model, **fit.chosen).llf == pytest.approx(fit.llf)


def test_two_terms_are_both_found():
    data = two_arms(80, 5).eval("y = t + b + e * (1 + arm) * 1.4**t")
    assert set(tlmm.fit(ARMS, data).chosen["variance"].split(" + ")) == {"arm", "t"}


@pytest.mark.parametrize(
    "options",
    [
        {"family": StudentT()},
        {"variance_by": "t"},
        {"algorithm": "ecme"},
        {"groups": "id", "correlation": tlmm.Unstructured("t")},
    ],
    ids=lambda options: list(options)[-1],
)
def test_no_term_is_chosen_beside_these_options(options):
    formula = "y ~ arm + t" if "groups" in options else ARMS
    fit = tlmm.fit(formula, unequal(), **options)
    assert "variance" not in fit.chosen and fit.variance_params.empty


def test_wild_rows_in_one_arm_are_not_a_wider_spread():
    data = two_arms(60, 5).eval("y = b + e")
    data.loc[[5, 26, 47, 68], "y"] += 200
    assert "variance" not in tlmm.fit(ARMS, data).chosen


@pytest.mark.parametrize(
    "seed", [81, 74, 38, 40], ids=["in doubt", "in doubt too", "means move", "means move too"]
)
def test_a_wide_arm_that_the_first_fit_takes_for_outliers_is_found(seed):
    data = two_arms(12, 6, seed).eval("y = 0.7 * b + e * (1 + 2 * arm)")
    fit = tlmm.fit("y ~ arm*C(t) + (1 | id)", data)
    assert fit.chosen["variance"] == "arm"
    first = said(lambda: fit.update(variance=None))[0]
    assert first.family_params["nu"] < 5 < fit.family_params["nu"]


def test_a_doubtful_term_that_leaves_the_outliers_is_not_kept():
    assert "variance" not in tlmm.fit("y ~ t + (1 | id)", unequal()).chosen


def test_a_level_with_few_rows_gets_no_scale():
    data = two_arms(200, 1).eval("rare = id < 8").eval("y = e * (1 + 9 * rare)")
    assert "variance" not in tlmm.fit("y ~ rare", data).chosen


def test_a_term_that_would_move_a_wrong_mean_is_left_to_the_sandwich():
    data = two_arms(50, 8).eval("y = 1.6**t * (1 + 0.1 * b + 0.15 * e)")
    fit = said(lambda: tlmm.fit("y ~ t + (1 | id)", data))[0]
    assert "variance" not in fit.chosen
    assert said(lambda: fit.update(variance="t"))[0].params["t"] < 0.6 * fit.params["t"]
    assert "mean may be wrong" in fit.check().loc["unequal spread", "finding"]


def test_check_has_the_same_test_and_its_advice_keeps_the_chosen_terms():
    line = tlmm.fit(ARMS, unequal(), StudentT()).check().loc["unequal spread"]
    assert not line["passed"] and line["advice"] == "update(variance='arm')"
    fit = tlmm.fit("y ~ arm + (1 | id)", two_arms(80, 5).eval("y = b + e * (1 + arm) * 1.4**t"))
    line = fit.update(". ~ . + t").check().loc["unequal spread"]
    assert line["advice"] == "update(variance='arm + t')"


# What keeps the choices


@pytest.fixture(scope="module")
def plain():
    return tlmm.fit(ARMS, unequal())


def test_update_keeps_what_was_chosen(plain):
    assert plain.update(". ~ . - arm").chosen == plain.chosen
    assert plain.update(family=Normal()).chosen == {"variance": "arm"}
    assert plain.update(variance=None).chosen == {"family": StudentT(), "cov_type": "robust"}
    assert "variance" not in plain.update(variance_by="arm").chosen
    assert plain.update(". ~ . + (1 | t)").chosen["family"] == IndependentT()
    visits = plain.update(". ~ arm + t", groups="id", correlation=tlmm.Unstructured("t"))
    assert "variance" not in visits.chosen


def test_update_chooses_afresh_for_other_data_or_another_response(plain):
    assert "variance" not in plain.update(data=unequal().eval("y = b + e")).chosen
    assert plain.update("I(b + e * 2**t) ~ .").chosen["variance"] == "t"
    assert plain.update("e ~ .").update("y ~ .").chosen == plain.chosen


def test_the_fitted_model_keeps_it_too(plain):
    assert plain.model.fit().chosen == plain.chosen
    assert plain.model.fit(cov_type="cr2").chosen == {"family": StudentT(), "variance": "arm"}
    assert plain.update(algorithm="ecme").chosen == plain.chosen
    assert plain.update(family=Normal(), algorithm="ecme2").chosen == {}


def test_the_bootstrap_and_influence_keep_it(plain):
    assert "variance[arm]" in plain.bootstrap(3).samples
    assert "variance[arm]" in plain.influence("one-step")


def test_a_test_of_the_mean_gives_both_fits_the_same_spread():
    fits = [tlmm.fit(formula, unequal()) for formula in ("y ~ t + (1 | id)", ARMS)]
    named = [tlmm.fit(f.model.formula, unequal(), variance="arm", reml=False) for f in fits]
    test = tlmm.lrt(*fits)
    assert test.df == 1 and test.statistic == pytest.approx(tlmm.lrt(*named).statistic)
    assert "refitted by ML" in test.method and "variance='arm'" in test.method
    table = tlmm.compare(fits)
    assert table["n_params"].diff().iloc[1] == 1 and "variance='arm'" in str(tlmm.table(table))
    assert "compare() gives both the same" in " ".join(str(tlmm.table(fits)).split())


def test_a_test_of_the_spread_is_left_as_one(plain):
    test = tlmm.lrt(plain, plain.update(variance_by="arm"))
    assert test.df == 1 and test.statistic > 50 and "left out" in test.method
    assert tlmm.lrt(plain, plain.update(variance="arm + t")).df == 1


def test_fits_with_the_same_mean_are_tested_by_reml_however_it_is_coded(orthodont):
    smaller = tlmm.fit("distance ~ I(age * 12) + (1 | Subject)", orthodont, Normal())
    larger = tlmm.fit("distance ~ age + (1 | Subject)", orthodont, StudentT())
    restricted = [larger.update(family=family, reml=True).llf for family in (Normal(), StudentT())]
    test = tlmm.lrt(smaller, larger)
    assert test.statistic == pytest.approx(2 * np.diff(restricted)[0])
    assert "restricted" in test.method


def test_beside_another_criterion_the_default_takes_that_one(orthodont):
    normal, t = (tlmm.fit(GROWTH, orthodont, family) for family in (Normal(), StudentT()))
    for reml in (False, True):
        named = [fit.update(reml=reml) for fit in (normal, t)]
        assert_allclose(tlmm.compare([normal, named[1]])["llf"], [fit.llf for fit in named])
        assert tlmm.lrt(named[0], t).statistic == pytest.approx(tlmm.lrt(*named).statistic)


def test_lrt_points_to_the_f_test_of_many_fixed_effects():
    with pytest.warns(tlmm.TlmmWarning, match="F test of anova"):
        tlmm.lrt(tlmm.fit("y ~ 1 + (1 | block)", blocks()), tlmm.fit(BLOCKS, blocks()))


def test_lrt_follows_the_robust_standard_errors():
    fits = [tlmm.fit(formula, with_slopes(3)) for formula in (ARMS, "y ~ arm*t + (1 | id)")]
    test = tlmm.lrt(*fits)
    assert "design effect" in test.method and test.pvalue > 1.2 * test.pvalue_chi2
    assert test.pvalue == pytest.approx(fits[1].pvalues["arm:t"], abs=0.04)
