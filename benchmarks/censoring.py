"""The bias and the coverage of a slope when the lowest values are censored, and the cost in time.

Each fit is by REML with Satterthwaite's method. `Normal` is given normal errors, `IndependentT`
t(4) errors, and `StudentT` t(4) subjects. A fit that does not converge counts as a miss.
Usage: python benchmarks/censoring.py [coverage [replicates] | speed]
"""

import sys
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, race, show

import tlmm
from tests import hard_data

CENSORED = tlmm.Censored(below="low")
SLOPE = 0.5
FAMILIES = {
    "Normal": tlmm.Normal(),
    "IndependentT": tlmm.IndependentT(),
    "StudentT": tlmm.StudentT(),
}
FORMULAS = {"panel": "y ~ t + (1 | id)", "crossed": "y ~ t + (1 | id) + (1 | item)"}


def simulate(design: str, family: str, rng: np.random.Generator) -> pd.DataFrame:
    """40 subjects with 6 visits each, or 20 people crossed with 12 items."""
    row = np.arange(240)
    each = 6 if design == "panel" else 12
    data = pd.DataFrame({"id": row // each, "item": row % each})
    data["t"] = data["item"] if design == "panel" else rng.uniform(0, 5, len(row))
    effects = rng.normal(size=len(row) // each)[data["id"]]
    if design == "crossed":
        effects += 0.7 * rng.normal(size=each)[data["item"]]
    noise = effects + hard_data.row_errors(rng, 4 if family == "IndependentT" else np.inf, len(row))
    if family == "StudentT":
        noise /= np.sqrt(rng.gamma(2, 1 / 2, len(row) // each))[data["id"]]
    return data.assign(y=SLOPE * data["t"] + noise)


def censor(data: pd.DataFrame, share: float) -> pd.DataFrame:
    limit = data["y"].quantile(share)
    return data.assign(low=data["y"] < limit, y=data["y"].clip(lower=limit))


def trial(design: str, family: str, share: float, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([list(FORMULAS).index(design), list(FAMILIES).index(family), seed])
    data = censor(simulate(design, family, rng), share)
    fit = tlmm.fit(FORMULAS[design], data, FAMILIES[family], censored=CENSORED, cov_type="observed")
    slope = fit.tidy().loc["t"]
    return {
        "design": design,
        "family": family,
        "censored": share,
        "error": slope["estimate"] - SLOPE,
        "se": slope["se"],
        "covered": fit.converged and slope["lower"] <= SLOPE <= slope["upper"],
        "unconverged": not fit.converged,
    }


def coverage(replicates: int = 1000) -> None:
    cells = [(d, f, share) for d in FORMULAS for f in FAMILIES for share in (0.1, 0.4)]
    cells = [cell for cell in cells if cell[:2] != ("crossed", "StudentT")]
    tasks = [(*cell, seed) for cell in cells for seed in fresh_seeds(replicates)]
    by_cell = pd.DataFrame(on_all_cores(trial, tasks)).groupby(["design", "family", "censored"])
    table = {
        "bias / se": by_cell["error"].mean() / by_cell["se"].mean(),
        "coverage (%)": 100 * by_cell["covered"].mean(),
        "unconverged": by_cell["unconverged"].sum(),
    }
    print(f"{replicates:,} data sets in each line")
    show(pd.DataFrame(table), ".3f")


def fitted(data: pd.DataFrame, family: Any, **options: Any) -> pd.Series:
    fit = tlmm.fit(designs.PANEL, data, family, reml=False, cov_type="observed", **options)
    if not fit.converged:
        raise RuntimeError(f"{family} did not converge")
    return fit.bse


def speed() -> None:
    """A panel of 10,000 subjects with a fifth of its rows censored."""
    data = designs.panel(10_000)
    works = {"IndependentT, uncensored": partial(fitted, data, tlmm.IndependentT())}
    for name, family in FAMILIES.items():
        works[name] = partial(fitted, censor(data, 0.2), family, censored=CENSORED)
    seconds = pd.Series([seconds for seconds, _ in race(*works.values(), repeats=1)], list(works))
    show(pd.DataFrame({"seconds": seconds, "ratio": seconds / seconds.iloc[0]}))


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            coverage()
            speed()
        case ["coverage", *replicates]:
            coverage(*map(int, replicates))
        case ["speed"]:
            speed()
        case _:
            sys.exit(__doc__)
