import numpy as np
import pandas as pd
import pytest

import tlmm

WITHOUT_SUBJECTS = ["y ~ x + (1 | person) + (1 | item)", "y ~ s(x, k=5)"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(48), 6)
    y = rng.normal(size=8)[person] + rng.normal(size=6)[item] + rng.standard_t(4, 48)
    return pd.DataFrame({"person": person, "item": item, "x": rng.normal(size=48), "y": y})


def first_line(fit):
    return str(fit.summary()).splitlines()[0]


@pytest.mark.parametrize("formula", WITHOUT_SUBJECTS)
def test_without_subjects_the_default_is_a_t_on_each_row(data, formula):
    fit = tlmm.fit(formula, data)
    explicit = tlmm.fit(formula, data, tlmm.IndependentT())
    assert fit.model.family == tlmm.IndependentT()
    assert fit.params.equals(explicit.params)
    assert "IndependentT, the default" in first_line(fit)
    assert len(first_line(fit)) <= 100
    assert "default" not in first_line(explicit)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | person)"])
def test_with_subjects_the_default_is_student_t(data, formula):
    assert tlmm.Model(formula, data).family == tlmm.StudentT()
