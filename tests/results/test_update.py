"""`update`, and the dot in its formula."""

import pickle

import pytest

import tlmm
from tests.support import by_ml
from tlmm.formula.reading.updating import updated

GROWTH = tlmm.datasets.load("orthodont")
FORMULA = "distance ~ age + (age | Subject)"


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit(FORMULA, GROWTH, tlmm.Normal(), reml=True, variance_by="Sex")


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
