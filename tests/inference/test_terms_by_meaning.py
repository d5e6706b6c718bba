"""A term is known by its columns, however it is spelled or coded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.support import said


def normal(formula, data):
    return tlmm.fit(formula, data, tlmm.Normal(), reml=True)


def conditions(spread):
    """24 subjects with four rows in each of three conditions, whose effects vary by `spread`."""
    rng = np.random.default_rng(2)
    subject, condition, _ = np.indices((24, 3, 4)).reshape(3, -1)
    effects = rng.normal(size=(24, 1)) + rng.normal(size=(24, 3)) * spread
    x = rng.normal(size=288)
    y = 100 + 5 * condition + effects[subject, condition] + rng.normal(size=288)
    y += x * (3 + rng.normal(size=24)[subject])
    return pd.DataFrame({"y": y, "x": x, "cond": np.array(list("abc"))[condition], "id": subject})


@pytest.mark.parametrize(
    ("term", "row", "smaller", "df"),
    [
        ("(cond || id)", "cond", "(1 | id)", 2),
        ("(cond + x || id)", "cond", "(x || id)", 2),
        ("(cond | id)", "cond", "(1 | id)", 5),
        ("(0 + cond | id)", "cond", "(1 | id)", 5),
        ("(0 + cond + x | id)", "cond", "(x | id)", 7),
        ("(1 | id) + (0 + cond:x | id)", "cond:x", "(x || id)", 5),
        ("(poly(x, 2) | id)", "poly(x, 2)", "(1 | id)", 5),
        ("(poly(x, 2) || id)", "poly(x, 2)", "(1 | id)", 2),
    ],
)
def test_anova_random_drops_a_whole_term_and_keeps_its_margin(term, row, smaller, df):
    data = conditions([0, 2, 0])
    full, reduced = (normal(f"y ~ cond + x + {one}", data) for one in (term, smaller))
    test = full.anova_random().loc[f"id[{row}]"]
    assert test["df"] == df
    assert test["statistic"] == pytest.approx(2 * (full.llf - reduced.llf), abs=1e-3)


def test_two_uncorrelated_effects_have_two_boundaries():
    test = normal("y ~ cond + x + (cond || id)", conditions(1)).anova_random().loc["id[cond]"]
    tails = stats.chi2.sf(test["statistic"], [1, 2])
    assert test["statistic"] > 0 and test["pvalue"] == pytest.approx(tails @ [0.5, 0.25])


@pytest.mark.parametrize("spelling", ["odd:Days", "I(odd * Days)"])
def test_coef_adds_an_effect_to_the_fixed_one_with_the_same_column(sleep, spelling):
    data = sleep.assign(odd=sleep["Days"] % 2.0)
    expected, found = (
        normal(f"Reaction ~ Days*odd + ({term} | Subject)", data).coef["Subject"]
        for term in ("Days:odd", spelling)
    )
    pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_coef_keeps_apart_an_effect_that_has_no_fixed_one(sleep):
    fit = normal("Reaction ~ Days + (center(Days) | Subject)", sleep)
    assert list(fit.coef["Subject"]) == ["Intercept", "Days", "center(Days)"]


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y + z", "log(.)", "log(y) + log(z)"),
        ("cbind(y, z)", "log(.)", "cbind(log(y), log(z))"),
        ("y + z", "I(. / 10)", "I(y / 10) + I(z / 10)"),
        ("y", ". + log(z)", "y + log(z)"),
        ("y + z", "y", "y"),
        ("y/10", "I(100 / .)", "I(100 / (y/10))"),
        ("y/10", "log(.)", "log(y/10)"),
    ],
)
def test_a_dot_on_the_left_stands_for_each_response(old, change, new):
    data = conditions(1).assign(z=lambda frame: frame["y"].to_numpy()[::-1])
    fit = normal(f"{old} ~ x + (1 | id)", data).update(f"{change} ~ .")
    assert fit.model.formula == f"{new} ~ x + (1 | id)"


@pytest.fixture(scope="module")
def curves():
    rng = np.random.default_rng(1)
    subject, step = np.indices((30, 9)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "x": step / 8, "g": np.array(list("abc"))[subject % 3]})
    noise = 0.2 * rng.normal(size=30)[subject] + 0.3 * rng.normal(size=270)
    return data.assign(y=50 + 2 * data["x"] + np.sin(3 * data["x"]) + noise)


@pytest.mark.parametrize("terms", ["s(x, k=5) + s(x, by=g, k=5)", "s(x, by=g, k=5) + s(x, k=6)"])
def test_a_smooth_by_level_beside_a_common_one_is_a_departure(curves, terms):
    fit = normal(f"y ~ g + {terms} + (1 | id)", curves)
    pvalues = fit.anova()["pvalue"]
    assert pvalues["s(x)"] < 1e-10 and pvalues.filter(like="s(x):g").min() > 0.02
    steeper = curves.assign(y=curves["y"] + 2 * curves["x"] * (curves["g"] == "b"))
    assert fit.update(data=steeper).anova().loc["s(x):g[b]", "pvalue"] < 1e-6


def test_a_smooth_by_level_alone_is_tested_whole(curves):
    table = normal("y ~ g + s(x, by=g, k=5) + (1 | id)", curves).anova()
    assert table["pvalue"].filter(like="s(x):g").max() < 1e-10


@pytest.mark.parametrize("hinge", ["I((Days > 2) * (Days - 2))", "g:pmax(Days - 2, 0)"])
def test_a_flat_stretch_has_the_slope_zero_and_no_test(sleep, hinge):
    data = sleep.assign(g=np.array(list("abc"))[pd.factorize(sleep["Subject"])[0] % 3])
    fit = normal(f"Reaction ~ g + {hinge} + (1 | Subject)", data)
    table, warned = said(lambda: fit.marginal_slopes("Days", by="Days", at={"Days": [1, 5]}))
    assert_allclose(table["estimate"], [0, fit.params.filter(like="Days").mean()], rtol=1e-6)
    assert np.isnan(table["pvalue"].iloc[0]) and not warned


def test_interaction_contrasts_take_a_reference_for_each_factor():
    data = conditions(0.5).assign(arm=lambda frame: np.where(frame["id"] < 12, "drug", "placebo"))
    fit = normal("y ~ arm*cond + (1 | id)", data)
    cells = data.groupby(["cond", "arm"])["y"].mean().unstack()
    gap = cells["drug"] - cells["placebo"]
    factors = ["arm", "cond"]
    table = fit.contrasts(factors, ["pairwise"] * 2, reference=["placebo", "b"])
    assert_allclose(table["estimate"], gap[["a", "c"]] - gap["b"])
    table = fit.contrasts(factors, ["pairwise", "successive"], reference=["drug", None])
    assert_allclose(table["estimate"], -gap.diff()[1:])
    with pytest.raises(tlmm.ModelError, match="Give None for 'cond'"):
        fit.contrasts(factors, ["pairwise", "successive"], reference=["drug", "a"])
    with pytest.raises(tlmm.ModelError, match="for each of 'arm', 'cond'"):
        fit.contrasts(factors, ["pairwise"] * 2, reference="drug")
