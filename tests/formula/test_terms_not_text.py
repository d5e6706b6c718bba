"""A term is the same term however it is written, and whatever it is added to."""

import tracemalloc

import numpy as np
import pytest

import tlmm
from tests.support import by_ml
from tlmm.formula.reading.updating import updated

SLEEP, NORMAL = tlmm.datasets.load("sleepstudy"), tlmm.Normal()
DAYS = "Reaction ~ Days + (1 | Subject)"


@pytest.mark.parametrize("again", ["offset(Days)", "offset( `Days` )"])
def test_an_offset_counts_once(again):
    """lm(Reaction ~ Days + offset(Days) + offset(Days), sleepstudy) has the slope 9.467286."""
    fit = tlmm.fit(f"{DAYS} + offset(Days)", SLEEP, NORMAL)
    for twice in (fit.update(f". ~ . + {again}"), fit.update(f"{fit.model.formula} + {again}")):
        assert twice.params["Days"] == pytest.approx(9.467286)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ 1 + a + b + (1 | g)", ". ~ .^2", "y ~ (a + b)^2 + 1 + (1 | g)"),
        ("y ~ 0 + a + b", ". ~ .*c", "y ~ (a + b)*c + 0"),
        ("y ~ a + b - 1", ". ~ .^2", "y ~ (a + b)^2 - 1"),
        ("y ~ 1 + (1 | g)", ". ~ . * c", "y ~ c + 1 + (1 | g)"),
        ("y ~ (1 | g)", ". ~ .^2", "y ~ (1 | g)"),
        ("y ~ s(x) + (1 | g)", ". ~ . + (1|g) + s( x )", "y ~ s(x) + (1 | g)"),
    ],
)
def test_update(old, change, new):
    assert updated(old, change) == new


@pytest.mark.parametrize("option", [{"variance": "log(Reaction)"}, {"weights": "Reaction"}])
def test_the_response_in_the_errors_scale(option):
    with pytest.warns(tlmm.TlmmWarning, match=r"uses the response.*'log\(fitted\(\)\)'"):
        tlmm.fit(DAYS, SLEEP, NORMAL, **option)


def test_the_advice_on_the_response_in_the_scale_gives_nlmes_slope():
    fit = by_ml(DAYS, SLEEP, NORMAL, variance="log(fitted())")
    # nlme 3.1-162: lme(Reaction ~ Days, random = ~ 1 | Subject, weights = varPower(), "ML")
    assert fit.params["Days"] == pytest.approx(8.64957, abs=2e-3)


def test_too_many_variance_coefficients_are_refused_before_they_are_built():
    who, t = np.divmod(np.arange(9000), 900)
    data = {"id": who, "t": t, "y": np.random.default_rng(0).normal(size=9000)}
    tracemalloc.start()
    with pytest.raises(tlmm.ModelError, match="899 coefficients"):
        tlmm.Model("y ~ (1 | id)", data, NORMAL, variance="C(t)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 900 * 9000


def test_the_advice_on_a_missing_weight():
    fit = tlmm.fit(DAYS, SLEEP.assign(w=1.0), NORMAL, weights="w")
    with pytest.raises(tlmm.DataError, match=r"Add the column. For a row .*'w' is 1\.$"):
        fit.predict(SLEEP[:1], interval="prediction")
    plain = tlmm.fit(DAYS, SLEEP, NORMAL).predict(SLEEP[:1], interval="prediction")
    assert np.allclose(fit.predict(SLEEP[:1].assign(w=1), interval="prediction"), plain)
