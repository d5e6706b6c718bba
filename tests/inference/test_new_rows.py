"""Predictions for many new rows, and at the level of one factor."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tlmm
from tlmm.design.newdata import encoding

OATS, SLEEP = map(tlmm.datasets.load, ["oats", "sleepstudy"])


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


def test_predictions_in_batches_are_those_made_at_once(monkeypatch):
    fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", SLEEP, correlation=tlmm.CAR1("Days"))
    new = SLEEP.assign(Days=SLEEP["Days"] + 0.5).sample(frac=1, random_state=0)
    at_once = fit.predict(new, interval="prediction")
    monkeypatch.setattr(encoding, "_BATCH", 1)
    assert_frame_equal(fit.predict(new, interval="prediction"), at_once)


def test_intervals_hold_no_design_matrix_of_all_the_new_rows(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) // 6, "f": pd.Categorical(np.arange(600) % 100)})
    fit = tlmm.fit(
        "y ~ f + (1 | g)", data.assign(y=rng.normal(size=600) + data["g"] % 7), tlmm.Normal()
    )
    new = data.sample(20_000, replace=True, random_state=0)
    monkeypatch.setattr(encoding, "_BATCH", 200_000)
    tracemalloc.start()
    fit.predict(new, "population", "confidence")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(new) * 100 * 8
