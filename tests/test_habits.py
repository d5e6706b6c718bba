"""What users do by habit: Tab, update(), coef(), a bare name in a notebook, and pickles."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import by_ml
from tlmm import version
from tlmm.formula.reading.updating import updated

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


@pytest.mark.parametrize(
    ("change", "wanted"),
    [
        (". ~ . + z", "y ~ x + (1 | g) + z"),
        ("~ . - x", "y ~ x + (1 | g) - x"),
        ("log(.) ~ .", "log(y) ~ x + (1 | g)"),
        (". ~ . - (1|g) + (x | g)", "y ~ x + (x | g)"),
        (". ~ . * a.b + I(.5 * x)", "y ~ (x) * a.b + (1 | g) + I(.5 * x)"),
        ("w ~ `a . b`", "w ~ `a . b`"),
    ],
)
def test_a_dot_stands_for_what_was_there(change, wanted):
    assert updated("y ~ x + (1 | g)", change) == wanted


def test_update_keeps_all_that_it_is_not_told_to_change(fit):
    options = {"reml": True, "variance_by": "Sex"}
    larger = by_ml(f"{FORMULA} + Sex", GROWTH, tlmm.Normal(), **options)
    assert fit.update(". ~ . + Sex").llf == larger.llf
    fewer = by_ml(FORMULA, GROWTH[8:], tlmm.StudentT(), **options)
    assert fit.update(data=GROWTH[8:], family=tlmm.StudentT()).llf == fewer.llf
    plain = pickle.loads(pickle.dumps(fit)).update(reml=False, variance_by=None)
    assert plain.llf == by_ml(FORMULA, GROWTH, tlmm.Normal()).llf
    with pytest.raises(TypeError, match="'reml'"):
        fit.update(remls=True)
    with pytest.raises(tlmm.FormulaError, match=r"\(age \| Subject\)"):
        fit.update(". ~ . - (1 | Subject)")


def test_update_keeps_old_values_and_reads_new_names():
    knot, other = 10, 12  # noqa: F841
    first = tlmm.fit("distance ~ pmax(age, knot) + (1 | Subject)", GROWTH)
    knot = 9  # noqa: F841
    wanted = tlmm.fit("distance ~ pmax(age, 10) + pmax(age, 12) + (1 | Subject)", GROWTH)
    assert first.update(". ~ . + pmax(age, other)").llf == pytest.approx(wanted.llf)


def test_each_subjects_coefficients_are_lme4s():
    """coef(lmer(Reaction ~ Days + (Days | Subject))) for subject 308."""
    sleep = tlmm.datasets.load("sleepstudy")
    fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", sleep, tlmm.Normal(), reml=True)
    assert_allclose(fit.coef["Subject"].loc[308], [253.6637, 19.6663], atol=2e-3)
    no_slope = fit.update(". ~ . - Days")
    assert no_slope.coef["Subject"]["Days"].equals(no_slope.random_effects["Subject"]["Days"])


def test_prediction_at_a_middle_level():
    fit = tlmm.fit("yield ~ nitro + (1 | Block/Variety)", OATS)
    of_blocks = fit.random_effects["Block"]["Intercept"][OATS["Block"]].to_numpy()
    wanted = fit.predict(level="population") + of_blocks
    assert_allclose(fit.predict(level="Block"), wanted)
    assert_allclose(fit.predict(OATS[["nitro", "Block"]], "Block"), wanted)
    assert_allclose(fit.predict(OATS, "Block:Variety"), fit.fittedvalues)
    se = [fit.predict(OATS[:1], level, "prediction")["se"][0] for level in ("subject", "Block")]
    assert se[0] < se[1]
    with pytest.raises(tlmm.ModelError, match="'Block:Variety'"):
        fit.predict(level="plot")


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
