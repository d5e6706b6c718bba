"""Data and comparisons that several tests share."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tlmm
from tlmm.inference.fit import Fit

GROWTH = "distance ~ age*Sex + (age | Subject)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
BLOCKS = "y ~ C(trt) + (1 | block)"


def said(call):
    """The value of a call, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, " ".join(str(warning.message) for warning in caught)


by_ml = partial(tlmm.fit, reml=False)  # as most reference values are
AS_PUBLISHED = {"reml": False, "cov_type": "expected"}


def results_of(model, estimate):
    return tlmm.Results(model, Fit(model._design, estimate, "normal", prior=None), {})


def two_arms(subjects, rows, seed=0):
    """Subjects alternate between the arms. `b` and `e` are standard normal effects and errors."""
    rng = np.random.default_rng(seed)
    subject, time = np.indices((subjects, rows)).reshape(2, -1)
    effects, errors = rng.normal(size=subjects)[subject], rng.normal(size=len(time))
    return pd.DataFrame({"id": subject, "t": time, "arm": subject % 2, "b": effects, "e": errors})


def blocks(seed=0, treatments=20, n_blocks=4):
    """Complete blocks, with normal effects and errors and no effect of the treatments."""
    rng = np.random.default_rng(seed)
    block, trt = np.divmod(np.arange(n_blocks * treatments), treatments)
    y = 10 + rng.normal(size=n_blocks)[block] + rng.normal(size=len(block))
    return pd.DataFrame({"block": block, "trt": trt, "y": y})


def series(sizes, moving_average=0.3, gaps=0.0):
    """Subjects of these sizes, with random intercepts and slopes and ARMA(1, 1) errors."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(len(sizes)), sizes)
    x, noise = rng.normal(size=(2, len(subject)))
    intercept, slope = rng.normal(size=(2, len(sizes)))[:, subject]
    y = intercept + slope * x + lfilter([1, moving_average], [1, -0.5], noise)
    data = pd.DataFrame({"id": subject, "x": x, "y": y})
    return data.assign(t=data.groupby("id").cumcount())[rng.random(len(data)) >= gaps]


def creatinine_logs():
    data = tlmm.datasets.load("creatinine")
    return np.log(
        pd.DataFrame({"wt": data.WT, "sc": data.SC, "age": 140 - data.Age, "cr": data.CR})
    )


def assert_same_fit(one, other, rtol=1e-5, atol=1e-6):
    assert one.converged and other.converged
    assert_allclose(one.llf, other.llf, atol=atol, rtol=0)
    assert_allclose(one.params, other.params, rtol=rtol)
    assert_allclose(one.bse, other.bse, rtol=rtol)


def visits(seed=0, subjects=14, times=5, gaps=0.2):
    """Shuffled rows with gaps and heavy tails, and a column for every option.

    Each `id` has two `side`s, subjects are nested in `site`, and `rater` is crossed with them.
    """
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(subjects), ["L", "R"], range(times)], names=["id", "side", "t"]
    )
    data = index.to_frame(index=False)
    data = data[rng.random(len(data)) > gaps].reset_index(drop=True)
    n, subject, right = len(data), data["id"].to_numpy(), (data["side"] == "R").to_numpy()
    data = data.assign(
        unit=data["id"].astype(str) + data["side"],
        site=subject % 4,
        arm=np.where(subject % 2, "drug", "placebo"),
        phase=np.where(data["t"] < 2, "early", "late"),
        rater=rng.integers(0, 4, n),
        x=rng.normal(size=n),
        w=rng.uniform(0.5, 2, n),
        when=data["t"] + rng.uniform(-0.3, 0.3, n),
    )
    tau, shared = rng.gamma(2.5, 0.4, subjects)[subject], rng.normal(size=n)
    for name in ("y", "y2"):
        effects = rng.normal(size=(4, subjects))[:, subject]
        noise = (
            1.5 * effects[0]
            + 0.5 * effects[1] * data["t"]
            + np.where(right, effects[2], effects[3])
        )
        noise += 0.6 * shared + 0.8 * rng.standard_t(6, n) + rng.normal(size=4)[data["rater"]] * 0.5
        data[name] = 3 + 0.5 * data["t"] + np.sin(2 * data["x"]) + noise / np.sqrt(tau)
    data.loc[rng.random(n) < gaps, "y2"] = np.nan
    return data.sample(frac=1, random_state=seed)


def run_advice(message, **names):
    """Run the indented lines of a message, and return the names as they leave them."""
    lines = [line.strip() for line in str(message).splitlines() if line.startswith("    ")]
    assert lines
    exec("\n".join(lines), names)
    return names
