"""A message names the column, response or structure that is the cause."""

import numpy as np
import pandas as pd
import pytest

import tlmm
from tests.support import said, two_arms

NORMAL = tlmm.Normal()


@pytest.mark.parametrize(
    ("terms", "grouping"),
    [
        ("(1 | rep/block) + (1 | gen)", "gen (24) crossed with rep:block (12) within rep (3)"),
        ("(1 | rep) + (1 | gen)", "gen (24) crossed with rep (3)"),
        ("(1 | rep/block) + (1 | rep:row)", "rep:row (18), rep:block (12), crossed within rep (3)"),
    ],
)
def test_nested_factors_are_not_called_crossed(terms, grouping):
    rng = np.random.default_rng(0)
    rep, block, row = np.indices((3, 4, 6)).reshape(3, -1)
    data = pd.DataFrame({"rep": rep, "block": block, "row": row, "y": rng.normal(size=72)})
    data["gen"] = np.concatenate([rng.permutation(24) for _ in range(3)])
    assert grouping in str(tlmm.fit(f"y ~ {terms}", data, NORMAL).summary())


@pytest.mark.parametrize("terms", ["x + Sex", "Sex + x", "x + age*Sex", "I(x > 0.5) + Sex"])
def test_a_wholly_censored_level_is_named_and_not_a_covariate(orthodont, terms):
    data = orthodont.assign(x=np.linspace(0, 1, 108)[::-1] ** 2 * 7 % 1)
    data["low"] = data["Sex"] == "Female"
    data["distance"] = data["distance"].mask(data["low"], 20.0)
    with pytest.raises(tlmm.DataError, match="Every row with Sex = 'Female' is censored"):
        tlmm.fit(f"distance ~ {terms}", data, NORMAL, censored=tlmm.Censored(below="low"))


@pytest.mark.parametrize(
    ("structure", "advice"),
    [
        (tlmm.Spatial(["t", "b"]), "Name independent regions"),
        (tlmm.CompoundSymmetry(), "Use a random intercept"),
        (tlmm.DampedExponential("t"), "Use AR"),
    ],
)
def test_a_structure_that_is_too_large_gets_its_own_advice(structure, advice):
    data = two_arms(2, 501).assign(b=lambda frame: frame["e"].to_numpy()[::-1])
    with pytest.raises(tlmm.ModelError, match=f"numbers. {advice}"):
        tlmm.fit("e + I(b**3) ~ 1", data, NORMAL, groups="id", correlation=structure)


def test_a_missing_type_3_test_names_its_response():
    data = two_arms(40, 3).eval("cd4 = b + e").assign(cd8=two_arms(40, 3, seed=1).eval("b + e"))
    data.loc[data["t"] == 2, "cd8"] = np.nan
    fit, _ = said(lambda: tlmm.fit("cd4 + cd8 ~ arm*C(t) + (1 | id)", data, NORMAL))
    assert "'cd8:arm' has no type 3 test" in said(fit.anova)[1]


@pytest.mark.parametrize("term", ["C(age)", "C(age // 4)", "C(age, levels=[8, 10, 12, 14])"])
def test_a_new_level_of_a_computed_factor_is_named(orthodont, term):
    fit = tlmm.fit(f"distance ~ {term}", orthodont, NORMAL)
    with pytest.raises(tlmm.DataError, match=r"\b(100|25)\b"):
        fit.predict({"age": [100]})


def test_a_level_that_levels_leaves_out_is_named(orthodont):
    with pytest.raises(tlmm.DataError, match="not given or fitted with: 14"):
        tlmm.fit("distance ~ C(age, levels=[8, 10, 12])", orthodont)
