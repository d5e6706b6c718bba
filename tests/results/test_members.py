"""The members of a fit that a notebook shows, and its pickle."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tlmm import version

GROWTH, OATS = tlmm.datasets.load("orthodont"), tlmm.datasets.load("oats")
FORMULA = "distance ~ age + (age | Subject)"


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit(FORMULA, GROWTH, tlmm.Normal(), reml=True, variance_by="Sex")


def test_fit_lists_every_option_with_its_default():
    own = inspect.signature(tlmm.fit).parameters
    for function in (tlmm.Model.__init__, tlmm.Model.fit):
        for name, option in list(inspect.signature(function).parameters.items())[1:]:
            assert own[name].default == option.default


def test_each_subjects_coefficients_are_lme4s():
    """coef(lmer(Reaction ~ Days + (Days | Subject))) for subject 308."""
    sleep = tlmm.datasets.load("sleepstudy")
    fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", sleep, tlmm.Normal(), reml=True)
    assert_allclose(fit.coef["Subject"].loc[308], [253.6637, 19.6663], atol=2e-3)
    no_slope = fit.update(". ~ . - Days")
    assert no_slope.coef["Subject"]["Days"].equals(no_slope.random_effects["Subject"]["Days"])


def test_row_diagnostics_name_the_rows_groups():
    data = tlmm.datasets.load("penicillin").sample(frac=1, random_state=0)
    table = tlmm.fit("diameter ~ (1 | plate) + (1 | sample)", data, tlmm.Normal()).diagnostics()
    assert np.array_equal(table[["plate", "sample"]], data[["plate", "sample"]])


def test_a_notebook_shows_estimates_and_sentences(fit):
    assert "Intercept" in fit._repr_html_() and "<table" in fit._repr_html_()
    assert repr(fit.wald_test("age = 0")).startswith("Wald test: F(1, ")
    assert repr(fit.autocorrelation_test("age", step=2)).startswith("Score test: chi-square(1) = ")
    assert repr(tlmm.lrt(fit.update(variance_by=None), fit)).endswith("from chi-square(1).")


def test_profiles_and_contamination_show_progress(fit, capsys):
    fit.conf_int(method="profile", parameters="age", progress=True)
    assert "profile" in capsys.readouterr().err
    fit.profile_nu([5], progress=True)
    assert "profile" in capsys.readouterr().err
    fit.contamination(0, [1], progress=True)
    assert "contamination" in capsys.readouterr().err


def test_a_pickle_of_another_version_is_refused_before_it_is_read(fit, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(version, "VERSION", "0.0.9")
        pickles = pickle.dumps(fit), pickle.dumps(fit.model)
    for pickled in pickles:
        with pytest.raises(tlmm.TlmmError, match=r"tlmm 0\.0\.9.*Fit the model again"):
            pickle.loads(pickled.replace(b"tlmm.design.design", b"tlmm.design.gone_x"))
