"""How often `check()` passes a true model, and how often it names the one broken assumption.

Each data set has 100 subjects with six visits.
Usage: python benchmarks/checks.py [data sets]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import on_all_cores, show

import tlmm
from tests.hard_data import CROSSED, autoregressive, people_and_items

SEED = 1965
FORMULA = "y ~ t + arm + x + (t | id)"
NORMAL, T, ROWS = tlmm.Normal(), tlmm.StudentT(), tlmm.IndependentT()


def growth(rng: np.random.Generator, *features: str) -> pd.DataFrame:
    """Normal data, but for the features that are named."""
    who, t = np.divmod(np.arange(600), 6)
    x, errors = rng.normal(size=(2, 600))
    intercepts, slopes = rng.normal(size=(2, 100))
    if "skewed effects" in features:
        intercepts = rng.exponential(size=100) - 1
    if "skew-normal effects" in features:
        intercepts = 1.5 * (np.abs(intercepts) - 0.8) + 0.4 * rng.normal(size=100)
    if "heavy tails in effects" in features:
        intercepts = rng.standard_t(2, 100)
    if "skewed errors" in features:
        errors = rng.gamma(2, 0.7, 600) - 1.4
    if "heavy tails in rows" in features:
        errors = rng.standard_t(3, 600)
    if "serial correlation" in features:
        errors = autoregressive(errors, t, 0.6)
    effects = 2 * intercepts[who] + 0.5 * slopes[who] * t
    if "scale changes with the mean" in features:
        errors *= np.exp(0.15 * (0.5 * t + x + effects - 1))
    noise = effects + errors
    if "heavy tails in subjects" in features:
        noise /= np.sqrt(rng.gamma(2, 0.5, 100))[who]
    y = 10 + 0.5 * t + who % 2 + x + noise
    if "outlying covariates" in features:
        x[rng.integers(600)] = 999
    return pd.DataFrame({"id": who, "t": t, "arm": who % 2, "x": x, "y": y})


# The family, what the data have, and further options.
TRUE: dict[str, tuple[Any, tuple[str, ...], dict[str, Any]]] = {
    "Normal": (NORMAL, (), {}),
    "StudentT, normal data": (T, (), {}),
    "StudentT": (T, ("heavy tails in subjects",), {}),
    "StudentT with AR(1)": (
        T,
        ("heavy tails in subjects", "serial correlation"),
        {"correlation": tlmm.AR(1, time="t")},
    ),
    "SkewT": (tlmm.SkewT(), ("skew-normal effects",), {}),
    "IndependentT": (ROWS, ("heavy tails in rows",), {}),
    "IndependentT(skew=True)": (tlmm.IndependentT(skew=True), ("skewed errors",), {}),
    "Normal, censored": (NORMAL, (), {"censored": tlmm.Censored(below="low")}),
    "IndependentT, crossed": (ROWS, (), {}),
}
COMMON = ["skewed effects", "skewed errors", "heavy tails in rows", "serial correlation"]
COMMON += ["scale changes with the mean", "outlying covariates"]
BROKEN = [(family, fault) for family in (NORMAL, T) for fault in COMMON]
BROKEN += [(family, "heavy tails in subjects") for family in (NORMAL, ROWS)]
BROKEN += [(ROWS, "heavy tails in effects")]


def true_model(name: str, number: int) -> dict[str, Any]:
    family, features, options = TRUE[name]
    rng = np.random.default_rng([SEED, number])
    formula, data = FORMULA, growth(rng, *features)
    if "crossed" in name:
        formula, data = CROSSED, people_and_items(rng, 30, 20, nu=4)
    if "censored" in options:
        data = data.assign(low=data["y"] < 9, y=data["y"].clip(lower=9))
    passed = tlmm.fit(formula, data, family, **options).check()["passed"]
    return {"model": name, "all pass": passed.all(), **~passed}


def broken_model(family: Any, fault: str, number: int) -> dict[str, Any]:
    data = growth(np.random.default_rng([SEED + 1, number]), fault)
    checks = tlmm.fit(FORMULA, data, family).check()
    failed = checks.index[~checks["passed"]].tolist()
    setting = {"fit": type(family).__name__, "fault": fault}
    return setting | {"named": fault in failed, "named first": failed[:1] == [fault]}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    found = on_all_cores(true_model, [(name, k) for name in TRUE for k in range(count)])
    print(f"True models, {count} data sets each: all lines pass, and each line fails (%)")
    table = pd.DataFrame(found).set_index("model").astype(float)
    show(100 * table.groupby("model", sort=False).mean().T, ".1f")
    found = on_all_cores(broken_model, [(*case, k) for case in BROKEN for k in range(count)])
    print("One assumption broken (%)")
    show(100 * pd.DataFrame(found).groupby(["fit", "fault"], sort=False).mean(), ".1f")
