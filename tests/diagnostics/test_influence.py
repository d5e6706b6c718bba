"""Influence by any factor, against fits of the data frame without each level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import tlmm

CROSSED = "y ~ x + (1 | person) + (1 | item)"
NESTED = "y ~ x + (1 | site/ward)"
AR = {"correlation": tlmm.AR(1, time="visit")}


@pytest.fixture(scope="module")
def data():
    """Shuffled rows. Item 0 is seen by person 0 alone, and site 0 has one ward."""
    rng = np.random.default_rng(3)
    person, visit = np.divmod(np.arange(16 * 6), 6)
    frame = pd.DataFrame({"person": person, "visit": visit, "x": rng.normal(size=96)})
    frame["item"] = np.where((person == 0) & (visit < 2), 0, visit + 1)
    frame["site"] = (person + 2) // 3
    frame["ward"] = (person + 2) % 3
    frame["name"] = [f"p{99 - number}" for number in person]
    effects = (
        1.5 * rng.normal(size=16)[person]
        + rng.normal(size=7)[frame["item"]]
        + 3 * rng.normal(size=6)[frame["site"]]
    )
    frame["y"] = frame["x"] + effects + rng.standard_t(3, 96)
    frame["z"] = frame["y"] + rng.normal(size=16)[person] + rng.normal(size=96)
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("formula", "family", "options", "groups", "level"),
    [
        (CROSSED, tlmm.Normal(), {}, "person", 0),
        (CROSSED, tlmm.Normal(), {"reml": True}, "item", 3),
        (CROSSED, tlmm.Normal(), {}, "site", 2),
        (CROSSED, tlmm.Normal(), {"groups": "person", **AR}, "person", 0),
        (CROSSED, tlmm.Normal(), {"groups": "person", **AR}, "item", 3),
        (NESTED, tlmm.StudentT(4), {}, "site:ward", (0, 2)),
        (NESTED, tlmm.StudentT(4), {"reml": True}, "site:ward", (3, 1)),
        (NESTED, tlmm.Normal(), {}, ["site", "ward"], (3, 1)),
        (NESTED, tlmm.StudentT(4), {}, "ward", 2),
        ("y ~ x + (1 | person)", tlmm.StudentT(), AR, "visit", 2),
        ("y + z ~ x + (1 | person)", tlmm.StudentT(), {}, "site", 4),
    ],
)
def test_against_a_fit_of_the_other_rows(data, formula, family, options, groups, level):
    fit = tlmm.fit(formula, data, family, **options)
    table = fit.influence(groups=groups)
    columns = groups.split(":") if isinstance(groups, str) else groups
    refit = tlmm.fit(
        formula, data[(data[columns].to_numpy() != level).any(axis=1)], family, **options
    )
    assert table.index.names == columns
    assert len(table) == len(data[columns].drop_duplicates())
    line = table.loc[level]
    change = refit.params - fit.params
    assert_allclose(line[change.index], change, atol=2e-4)
    distance = change @ np.linalg.solve(fit.cov_params(), change) / len(change)
    assert line["cooks_distance"] == approx(distance, rel=5e-3, abs=1e-6)
    scales = refit.variance_components()["estimate"] - fit.variance_components()["estimate"]
    scales = scales.drop("nu", errors="ignore")  # it may be fixed, or infinite in both fits
    assert_allclose(line[scales.index], scales, rtol=5e-3, atol=2e-3)


def test_a_smooth_defaults_to_its_only_factor(data):
    """Every person has every visit, so the basis is the same without one of them."""
    formula = "y ~ x + s(visit, k=5) + (1 | person)"
    fit = tlmm.fit(formula, data, tlmm.Normal())
    refit = tlmm.fit(formula, data.query("person != 5"), tlmm.Normal())
    table = fit.influence()
    assert table.index.name == "person"
    assert table.loc[5, "x"] == approx(refit.params["x"] - fit.params["x"], abs=1e-4)


def test_subjects_under_another_name_take_one_step(data):
    fit = tlmm.fit("y ~ x + (1 | person)", data)
    by_name = fit.influence("one-step", groups="name")
    assert_allclose(by_name.iloc[::-1], fit.influence("one-step"))


def test_auto_takes_one_step_only_for_many_subjects():
    rng = np.random.default_rng(0)
    who = np.arange(303) // 3
    y = rng.normal(size=101)[who] + rng.normal(size=303)
    frame = pd.DataFrame({"id": who, "other": np.arange(303) % 101, "y": y})
    fit = tlmm.fit("y ~ 1 + (1 | id)", frame, tlmm.Normal())
    assert fit.influence(groups="id").equals(fit.influence("one-step"))
    refit = tlmm.fit("y ~ 1 + (1 | id)", frame.query("other != 7"), tlmm.Normal())
    change = fit.influence(groups="other").loc[7, "Intercept"]
    assert change == approx(refit.params["Intercept"] - fit.params["Intercept"], abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ first + (1 | person)", tlmm.Normal()),
        ("y ~ x + (1 | person)", tlmm.StudentT(by="first")),
        ("y ~ x + (1 | person) + (1 | first)", tlmm.Normal()),
    ],
)
def test_a_level_that_a_parameter_rests_on_is_nan(data, formula, family):
    fit = tlmm.fit(formula, data.assign(first=data["site"] == 1), family)
    with pytest.warns(tlmm.ConvergenceWarning, match="1 of the levels of 'site'"):
        table = fit.influence(groups="site")
    assert table.index[table["cooks_distance"].isna()].tolist() == [1]


def test_a_visit_that_a_correlation_rests_on_is_nan(data):
    correlation = tlmm.Unstructured(time="visit")
    fit = tlmm.fit("y ~ x", data.query("visit < 3"), groups="person", correlation=correlation)
    with pytest.warns(tlmm.ConvergenceWarning, match="3 of the levels of 'visit'"):
        assert fit.influence(groups="visit").isna().all(axis=None)


def test_refusals(data):
    frame = data.assign(gaps=data["site"].where(data["site"] > 0), same=1)
    fit = tlmm.fit(CROSSED, frame, tlmm.Normal())
    with pytest.raises(tlmm.ModelError, match=r"person.*item.*groups='person'"):
        fit.influence()
    with pytest.raises(tlmm.ModelError, match=r"levels of 'item'.*method='exact'"):
        fit.influence("one-step", groups="item")
    with pytest.raises(tlmm.DataError, match=r"no column 'items'.*'item'"):
        fit.influence(groups="items")
    with pytest.raises(tlmm.DataError, match="'gaps' is missing in 6"):
        fit.influence(groups="gaps")
    with pytest.raises(tlmm.ModelError, match="two levels of 'same'"):
        fit.influence(groups="same")
    with pytest.raises(tlmm.ModelError, match="column's name"):
        fit.influence(groups=frame["site"])
    with pytest.raises(tlmm.ModelError, match="no grouping factor"):
        tlmm.fit("y ~ s(x)", data, tlmm.Normal()).influence()
