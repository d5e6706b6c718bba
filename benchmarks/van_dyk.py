"""Van Dyk's (2000) section 4 study: REML by five ECME algorithms and the default, on 500 data sets.

Each starts from his start and stops when an iteration gains less than 1e-7, or after `CAP`
iterations.
Usage: python benchmarks/van_dyk.py [data sets for each error variance]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, save_figure, show
from matplotlib.figure import Figure

import tlmm
from tests.hard_data import VAN_DYK, VAN_DYK_VARIANCES, van_dyk

ALGORITHMS = ("ecme0", "ecme1", "ecme2", "px-ecme1", "px-ecme2", "newton")
REVERSED = "px-ecme1, reversed"  # with the largest random effect first
CAP = 1000


def fit_by(algorithm: str, data: pd.DataFrame) -> tlmm.Results:
    options = {"reml": True, "start": "van-dyk", "tol": 1e-7, "maxiter": CAP, "progress": False}
    return tlmm.fit(VAN_DYK, data, tlmm.Normal(), algorithm=algorithm, **options)


def trial(variance: float, seed: int) -> list[dict[str, Any]]:
    data = van_dyk(np.random.default_rng([int(4 * variance), seed]), variance)
    fits = {name: fit_by(name, data) for name in ALGORITHMS}
    fits[REVERSED] = fit_by("px-ecme1", data.rename(columns={"z1": "z3", "z3": "z1"}))
    best = max((fits[name] for name in ALGORITHMS), key=lambda fit: fit.llf)
    Z = data[["z1", "z2", "z3"]].to_numpy()
    explained = np.trace(Z.T @ Z @ best.random_scale["id"].to_numpy()) / 30
    delta = explained / (best.error_scale + explained)
    return [
        {
            "Delta*": delta,
            "algorithm": name,
            "iterations": fit.n_iter,
            "at the top": fit.llf > best.llf - 1e-3,
        }
        for name, fit in fits.items()
    ]


def draw(found: pd.DataFrame) -> None:
    figure = Figure(figsize=(9, 5), layout="constrained")
    for ax, name in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, ALGORITHMS, strict=True
    ):
        own = found[found["algorithm"] == name]
        ax.scatter(own["Delta*"], own["iterations"], 6, "#0072b2", alpha=0.5, linewidths=0)
        ax.set(title=name, yscale="log", xlabel="Delta*", ylabel="Iterations")
        ax.label_outer()
    save_figure(figure, "van-dyk")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 50
    trials = on_all_cores(
        trial, [(variance, seed) for variance in VAN_DYK_VARIANCES for seed in fresh_seeds(count)]
    )
    found = pd.DataFrame([line for lines in trials for line in lines])
    bands = pd.cut(found["Delta*"], [0, 0.4, 2 / 3, 0.9, 0.98, 1], include_lowest=True)
    table = found.pivot_table("iterations", bands, "algorithm", "median", observed=True)[
        [*ALGORITHMS, REVERSED]
    ]
    print("Median iterations")
    show(table.assign(data_sets=bands.value_counts() // len(table.columns)), ".0f")
    show(
        found.assign(capped=found["iterations"] >= CAP)
        .groupby("algorithm")[["capped", "at the top"]]
        .sum()
    )
    if count == 50:
        draw(found)
