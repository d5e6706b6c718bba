"""The coverage of 95% intervals and the size of the boundary test, on the Orthodont design.

The data are simulated from the normal fit's values, with normal and with t(4) tails. Predictions
are of every child at 16, two years past the last visit.
Usage: python benchmarks/coverage_study.py [replicates]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show
from designs import GROWTH, orthodont_truth

import tlmm

FAMILIES = {"normal": tlmm.Normal(), "t": tlmm.StudentT()}


def covers(limits: pd.DataFrame, values: pd.Series) -> pd.Series:
    return (limits["lower"] <= values) & (values <= limits["upper"])


def trial(nu: float, seed: int) -> list[dict[str, Any]]:
    data, stated = orthodont_truth(nu)
    data = data.assign(distance=stated.simulate(seed=seed))
    past, future, lines, by_ml = data.query("age < 16"), data.query("age == 16"), [], []
    for name, family in FAMILIES.items():
        model = tlmm.Model(GROWTH, past, family)
        by_ml.append(model.fit(reml=False, cov_type="expected", df_method="normal"))
        for method, fit in {
            "REML, Satterthwaite": model.fit(reml=True, cov_type="expected"),
            "ML, z": by_ml[-1],
        }.items():
            predicted = covers(
                fit.predict(future, interval="prediction"), future["distance"]
            ).mean()
            line = {
                "data": f"nu = {nu:g}",
                "fit": name,
                "method": method,
                "unconverged": not fit.converged,
            }
            lines.append(
                line | dict(covers(fit.conf_int(), stated.params)) | {"prediction": predicted}
            )
    test = tlmm.lrt(*by_ml)
    return [
        line | {"mixture": test.pvalue < 0.05, "plain chi-square": test.pvalue_chi2 < 0.05}
        for line in lines
    ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    trials = on_all_cores(trial, [(nu, seed) for nu in (np.inf, 4) for seed in fresh_seeds(count)])
    found, tests = (
        pd.DataFrame([line for lines in trials for line in lines]),
        ["mixture", "plain chi-square"],
    )
    print("Coverage (%)")
    show(
        100 * found.drop(columns=tests).groupby(["data", "fit", "method"], sort=False).mean(), ".1f"
    )
    print("The normal rejected against the t at 5% (%)")
    show(100 * found.groupby("data", sort=False)[tests].mean(), ".1f")
