"""Names in a formula are those that the caller's line sees, and a fit keeps their values."""

import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import by_ml

SLEEP, NORMAL = tlmm.datasets.load("sleepstudy"), tlmm.Normal()
CUBIC = "Reaction ~ poly(Days, DEGREE) + (1 | Subject)"
CUBIC_LLF = -896.46715  # lmer(Reaction ~ poly(Days, 3) + (1 | Subject), REML = FALSE)
DEGREE = 1
KNOT = 2


def in_a_comprehension(DEGREE):
    return [[by_ml(CUBIC, SLEEP, NORMAL) for _ in "a"] for _ in "b"][0][0]  # noqa: RUF015


def in_a_generator(DEGREE):
    return next(by_ml(CUBIC, SLEEP, NORMAL) for _ in "a")


def in_a_lambda(DEGREE):
    return SLEEP.pipe(lambda data: by_ml(CUBIC, data, NORMAL))


def in_nested_functions(DEGREE):
    def middle():
        def inner():
            return tlmm.Model(CUBIC, SLEEP, NORMAL).fit(reml=False)

        return inner

    return middle()()


def in_a_thread(DEGREE):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: by_ml(CUBIC, SLEEP, NORMAL)).result()


@pytest.mark.parametrize(
    "way", [in_a_comprehension, in_a_generator, in_a_lambda, in_nested_functions, in_a_thread]
)
def test_an_enclosing_functions_variable_hides_the_global(way):
    assert way(3).llf == pytest.approx(CUBIC_LLF, abs=1e-4)


def test_a_variable_of_whoever_called_the_caller_is_not_seen():
    DEGREE = 3  # noqa: F841
    assert len(straight_line().params) == 2


def straight_line():
    return by_ml(CUBIC, SLEEP, NORMAL)


def fitters(DEGREE):
    return (
        lambda: by_ml(CUBIC, SLEEP, NORMAL),
        lambda DEGREE=DEGREE: by_ml(CUBIC, SLEEP, NORMAL),
    )


def test_a_variable_that_is_gone_is_refused_and_the_advice_works():
    without_advice, with_advice = fitters(3)
    with pytest.raises(tlmm.FormulaError, match="DEGREE=DEGREE"):
        without_advice()
    assert with_advice().llf == pytest.approx(CUBIC_LLF, abs=1e-4)


def global_hinge(values):
    return np.maximum(values - KNOT, 0)


@pytest.mark.parametrize(
    "term",
    [
        "hinge(Days)",
        "global_hinge(Days)",
        "pmax(Days - knots[0], 0)",
        "pmax(Days - settings.knot, 0)",
        "offset(hinge(Days))",
    ],
)
def test_a_fit_keeps_the_values_that_it_read(term, monkeypatch):
    knot, knots, settings = 2, [2], types.SimpleNamespace(knot=2)

    def hinge(values):
        return np.maximum(values - knot, 0)

    fit = tlmm.fit(f"Reaction ~ Days + {term} + (1 | Subject)", SLEEP, NORMAL)
    knot = knots[0] = settings.knot = 7
    monkeypatch.setitem(globals(), "KNOT", 7)
    assert_allclose(fit.predict(SLEEP), fit.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(SLEEP), fit.fittedvalues)


@pytest.mark.parametrize("part", ["hinge(Days) + (1 | Subject)", "(hinge(Days) | Subject)"])
def test_a_change_that_no_copy_escapes_is_refused(part, monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    settings.knot = 2

    def hinge(values):
        return np.maximum(values - settings.knot, 0)

    fit = tlmm.fit(f"Reaction ~ Days + {part}", SLEEP, NORMAL)
    settings.knot = 7
    with pytest.raises(tlmm.ModelError, match=r"'hinge\(Days\)' no longer gives"):
        fit.predict(SLEEP)
    settings.knot = 2
    assert_allclose(fit.predict(SLEEP), fit.fittedvalues)
