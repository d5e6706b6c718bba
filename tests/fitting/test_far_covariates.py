"""A slip in a covariate: the fit finds its maximum, and says where the slip is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import GROWTH, SLEEP, by_ml, said
from tlmm.design.checks import far_values

HEAVY = [tlmm.StudentT(), tlmm.IndependentT()]


def spoilt(data, column, rows, value):
    data = data.astype({column: float})
    data.loc[rows, column] = value
    return data


def patients(seed=0, count=40):
    rng, who = np.random.default_rng(seed), np.arange(4 * count) // 4
    data = pd.DataFrame({"id": who, "t": np.tile(range(4), count)})
    data["mass"] = rng.normal(70, 10, count).round()[who]
    data["marker"] = rng.lognormal(sigma=1.5, size=len(who))
    noise = rng.normal(size=count)[who] + rng.normal(size=len(who))
    return data.assign(y=0.1 * data["mass"] + 0.2 * data["marker"] + noise)


@pytest.mark.parametrize(
    ("formula", "family"),
    [(GROWTH, HEAVY[0]), (GROWTH, HEAVY[1]), ("distance ~ age*Sex + (1 | Subject)", HEAVY[1])],
)
def test_an_age_of_9999_moves_neither_the_slope_nor_its_standard_error(orthodont, formula, family):
    fit, text = said(lambda: tlmm.fit(formula, spoilt(orthodont, "age", 5, 9999), family))
    clean = tlmm.fit(formula, orthodont.drop(5), family)
    assert "'age' is 9999 in row 5 (Subject 'M02')" in text and "from 8 to 14" in text
    assert abs(fit.params["age"] - clean.params["age"]) < 1.5 * clean.bse["age"]
    assert_allclose(fit.bse["age"], clean.bse["age"], rtol=0.3)
    assert fit.llf > said(lambda: fit.update(start=clean))[0].llf - 1e-3
    assert fit.diagnostics(level="row")["leverage"].idxmax() == 5
    assert str(fit.summary()).startswith("WARNING: 'age' is 9999")


def test_the_normal_fit_says_how_far_the_slip_moves_it_and_the_advice_mends_it(sleep):
    data = spoilt(sleep, "Days", 7, 70)
    fit, text = said(lambda: tlmm.fit("Reaction ~ Days + (1 | Subject)", data, tlmm.Normal()))
    mended = fit.update(data=spoilt(sleep, "Days", 7, np.nan))
    assert f"'Days' from {mended.params['Days']:.3g} (SE" in text
    assert f"to {fit.params['Days']:.3g}." in text and mended.params["Days"] > 10


@pytest.mark.parametrize("family", [*HEAVY, tlmm.Normal(), tlmm.Slash()], ids=str)
def test_a_slip_in_a_subjects_covariate_names_the_subject(family):
    data = patients()
    data = spoilt(data, "mass", data["id"] == 12, 700)
    _, text = said(lambda: tlmm.fit("y ~ mass + t + (1 | id)", data, family))
    assert "'mass' is 700 for id 12," in text


@pytest.mark.parametrize(
    "terms", ["poly(mass, 2)", "bs(mass, df=4)", "s(mass, k=5)", "scale(mass)"]
)
def test_a_slip_is_found_behind_a_transform(terms):
    data = spoilt(patients(), "mass", 3, 9999)
    _, text = said(lambda: tlmm.fit(f"y ~ {terms} + (1 | id)", data, tlmm.Normal()))
    assert "'mass' is 9999 in row 3" in text


def test_a_code_in_many_rows_and_slips_on_both_sides_are_found():
    data = spoilt(spoilt(patients(), "t", slice(0, 20), -99), "mass", [30, 90], [9999, -999])
    _, text = said(lambda: tlmm.fit("y + marker ~ mass + t + (1 | id)", data))
    assert "'t' is -99 in rows 0, 1" in text and "'mass' is -999, 9999 in rows 30, 90" in text


def test_a_code_in_a_covariate_with_no_effect_is_named_as_it_decides_the_standard_error():
    data = spoilt(patients(), "t", 3, 9999)
    assert "'t' is 9999" in said(lambda: tlmm.fit("y ~ t + (1 | id)", data, tlmm.Normal()))[1]


@pytest.mark.parametrize("value", [-99, -70, 120])
def test_visits_at_growing_intervals_do_not_pass_for_a_long_tail(value):
    data = patients().assign(t=lambda d: np.array([0, 1, 3, 6, 9, 12, 18, 24])[d.index % 8])
    data = spoilt(data.eval("y = y + t / 5"), "t", 5, value)
    _, text = said(lambda: tlmm.fit("y ~ t + (1 | id)", data, tlmm.Normal()))
    assert f"'t' is {value} in row 5" in text


def test_a_gap_is_found_in_data_too_large_to_sort():
    data = spoilt(patients(count=2000), "mass", 4321, 9999)
    (far,) = far_values.find(tlmm.Model("y ~ mass + t + (1 | id)", data)._design)
    assert np.flatnonzero(far.is_far).tolist() == [4321]


@pytest.mark.parametrize("seed", range(20))
def test_an_honestly_skewed_covariate_gets_no_warning(seed):
    assert tlmm.fit("y ~ marker + mass + (1 | id)", patients(seed), tlmm.Normal()).converged


@pytest.mark.parametrize(
    "terms", ["rare", "C(code)", "week", "dose", "poly(mass, 4)", "bs(marker, df=6)"]
)
def test_rare_levels_late_visits_and_curves_get_no_warning(terms):
    data = patients().assign(
        rare=lambda d: 1 * (d.index < 2),
        code=lambda d: np.where(d.index < 2, 99, d["t"]),
        week=lambda d: np.choose(d["t"], [0, 1, 2, 104]),
        dose=lambda d: 4.0 ** (d["id"] // 3),
    )
    assert tlmm.fit(f"y ~ {terms} + (1 | id)", data, tlmm.Normal()).converged


@pytest.mark.parametrize("name", sorted(set(tlmm.datasets.names()) - {"actg175", "insteval"}))
def test_no_column_that_we_ship_has_far_values(name):
    data = tlmm.datasets.load(name)
    for column in data.select_dtypes("number"):
        model = tlmm.Model(f"noise ~ `{column}`", data.assign(noise=np.sin(range(len(data)))))
        assert not far_values.find(model._design), column


def test_a_wild_response_is_not_blamed_on_a_covariate(sleep):
    assert tlmm.fit(SLEEP, spoilt(sleep, "Reaction", 7, 9999)).converged


def test_a_discounted_row_does_not_shrink_the_standard_error(sleep):
    """The expected information would count it in full, and be far too large."""
    formula = "Reaction ~ Days + (1 | Subject)"
    fit, _ = said(lambda: by_ml(formula, spoilt(sleep, "Days", 7, 999), tlmm.StudentT(2)))
    clean = fit.update(data=sleep.drop(7))
    assert_allclose(fit.params, clean.params, rtol=0.15)
    assert (fit.bse / clean.bse).between(0.9, 1.4).all()
    assert fit.bse["Days"] > 5 * said(lambda: fit.update(cov_type="expected"))[0].bse["Days"]
