"""Seeds, workers and progress bars."""

import io
import sys

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import tlmm

SLEEP, DAYS = tlmm.datasets.load("sleepstudy"), "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit(DAYS, SLEEP)


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stderr", [None, object(), closed_stream()])
def test_a_fit_needs_no_stderr(fit, stderr, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stderr)
    assert tlmm.fit(DAYS, SLEEP, progress=True if stderr is None else "auto").llf == fit.llf


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_every_joblib_backend_gives_the_same_bootstrap(fit, backend):
    with joblib.parallel_config(backend=backend):
        assert_frame_equal(fit.bootstrap(4, n_jobs=2).samples, fit.bootstrap(4).samples)


def test_numpy_booleans_are_booleans(capsys):
    assert tlmm.fit(DAYS, SLEEP, reml=np.True_, progress=np.True_, n_starts=2).reml
    assert "restarts" in capsys.readouterr().err


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_is_a_seed(fit, make):
    assert tlmm.fit(DAYS, SLEEP, n_starts=2, seed=make(1)).llf == pytest.approx(fit.llf)
    rng = make(1)
    first, second = (fit.bootstrap(2, seed=rng).samples for _ in range(2))
    assert_frame_equal(first, fit.bootstrap(2, seed=make(1)).samples)
    assert not first.equals(second)
    assert fit.simulate(seed=make(1)).equals(fit.simulate(seed=make(1)))


def test_a_bad_seed_is_named(fit):
    for draw in (fit.simulate, fit.bootstrap):
        with pytest.raises(tlmm.ModelError, match="seed=-1"):
            draw(2, seed=-1)
