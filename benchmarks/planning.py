"""Does `power`'s formula agree with simulation, and does the ICC's interval cover?

Usage: python benchmarks/planning.py power|icc [data sets]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, grid, on_all_cores, show

import tlmm

FAMILIES = {
    "Normal": tlmm.Normal(),
    "StudentT": tlmm.StudentT(),
    "IndependentT": tlmm.IndependentT(),
}
# The formula, the design, its random scales, and the effect of the treatment.
DESIGNS: dict[str, tuple[str, pd.DataFrame, Any, float]] = {
    "parallel, 30 by 4": (
        "y ~ t + trt + (1 | id)",
        grid(id=30, t=4).eval("trt = id % 2"),
        1,
        1.2,
    ),
    "crossover of 12": (
        "y ~ t + trt + (1 | id)",
        grid(id=12, t=2).eval("trt = (id + t) % 2"),
        2,
        1.3,
    ),
    "20 people by 16 items": (
        "y ~ t + trt + (1 | id) + (1 | item)",
        grid(id=20, item=16).eval("trt = item % 2").eval("t = (id + item // 2) % 2"),
        {"id": 1, "item": 0.25},
        0.8,
    ),
}


def power(count: int) -> None:
    lines = {}
    for name, (formula, design, scale, effect) in DESIGNS.items():
        for kind, family in FAMILIES.items():
            if kind == "StudentT" and "item" in design:
                continue
            tails = {} if kind == "Normal" else {"nu": 4}
            planned = tlmm.Model(formula, design, family).evaluate(
                [0, 0, effect], scale, 1, **tails
            )
            found = [
                planned.power("trt", simulations=n, n_jobs=-1)["power"].item() for n in (0, count)
            ]
            lines[name, kind] = dict(zip(["formula", "simulation"], found, strict=True))
            print(name, kind, np.round(found, 3), flush=True)
    show(100 * pd.DataFrame(lines).T, ".1f")


def covers(data_kind: str, fit_kind: str, icc: float, seed: int) -> dict[str, Any]:
    """Twenty groups of five, whose errors have the variance 1."""
    rng, data = np.random.default_rng(seed), grid(id=20, t=5)
    effects = rng.normal(0, np.sqrt(icc / (1 - icc)), 20)[data["id"]]
    errors = (
        rng.standard_t(5, 100) * np.sqrt(0.6) if data_kind == "t(5) rows" else rng.normal(size=100)
    )
    spread = np.sqrt(0.6 / rng.gamma(2.5, 0.4, 20))[data["id"]] if data_kind == "t(5) groups" else 1
    data["y"] = spread * (effects + errors)
    fit = tlmm.fit("y ~ t + (1 | id)", data, FAMILIES.get(fit_kind))
    lower, upper = fit.conf_int(parameters="icc").iloc[0]
    return {"data": data_kind, "fit": fit_kind, "icc": icc, "covers": lower <= icc <= upper}


def icc(count: int) -> None:
    pairs = [
        ("normal", "Normal"),
        ("normal", "plain call"),
        ("t(5) groups", "plain call"),
        ("t(5) rows", "plain call"),
        ("t(5) rows", "IndependentT"),
    ]
    tasks = [(*pair, icc, k) for pair in pairs for icc in (0, 0.2, 0.7) for k in fresh_seeds(count)]
    found = pd.DataFrame(on_all_cores(covers, tasks))
    show(100 * found.pivot_table("covers", ["data", "fit"], "icc", sort=False), ".1f")


if __name__ == "__main__":
    {"power": power, "icc": icc}[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 1000)
