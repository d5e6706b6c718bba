"""Plain columns are coded as formulaic codes them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tlmm
from tlmm.formula import plain
from tlmm.formula.matrices import Matrix

PLAIN = ["a", "x*a", "a*b", "b*a*x", "a*x*b*z", "x + x:a", "0 + x + a:x", "`my f`*x", "o + x:z"]
OTHERS = ["0 + a", "a:x", "a/b", "a + a:b:x + b", "number*x"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 240
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    frame["a"] = rng.choice(["p", "q r", "{s}"], n)
    frame["b"] = pd.Categorical(rng.choice(list("uvw"), n), list("wutv"))
    frame["o"] = pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"], ordered=True)
    frame["my f"] = rng.choice(["é", "T.b"], n)
    frame["number"] = pd.Categorical(rng.integers(3, size=n))
    frame["g"] = np.arange(n) // 6
    frame["y"] += rng.normal(size=n)[frame["g"]]
    return frame


@pytest.mark.parametrize("terms", PLAIN + OTHERS)
def test_a_fit_is_the_same_as_through_formulaic(data, terms, monkeypatch):
    formula = f"y ~ {terms} + (1 | g)"
    materialised = []
    materialise = Matrix._materialise

    def recorded(matrix, frame):
        materialised.append(matrix)
        return materialise(matrix, frame)

    monkeypatch.setattr(Matrix, "_materialise", recorded)
    fast = tlmm.fit(formula, data, tlmm.Normal())
    assert bool(materialised) == (terms in OTHERS)
    new = data.iloc[[5, 2]]
    prediction = fast.predict(new)
    tests = [fast.anova(type) for type in (2, 3)]

    monkeypatch.setattr(Matrix, "build", materialise)
    general = tlmm.fit(formula, data, tlmm.Normal())
    assert list(fast.params.index) == list(general.params.index)
    assert_allclose(fast.params, general.params, rtol=1e-10)
    assert_allclose(prediction, general.predict(new), rtol=1e-10)
    for type, table in zip((2, 3), tests, strict=True):
        pd.testing.assert_frame_equal(table, general.anova(type), rtol=1e-6)


def test_the_first_factor_changes_fastest():
    data = {"a": pd.Categorical(list("pqrqr")), "b": pd.Categorical(list("uvvww"))}
    columns, labels, widths = plain.treatment_columns([[], ["a", "b"]], data, 5)
    assert labels[1:3] == ["a[T.q]:b[T.v]", "a[T.r]:b[T.v]"]
    assert widths == [1, 4]
    assert_array_equal(columns[1:], np.eye(5)[1:])


@pytest.mark.parametrize("family", [tlmm.Normal(), tlmm.StudentT(nu=5)])
def test_terms_tested_together_get_their_own_wald_tests(data, family):
    fit = tlmm.fit("y ~ x + a + z + (1 | g)", data, family)
    table = fit.anova()
    assert list(table.index) == ["x", "a", "z"]
    for name in ("x", "z"):
        test = fit.wald_test(name)
        assert_allclose(table.loc[name], [test.statistic, 1, test.df_den, test.pvalue], rtol=1e-9)
