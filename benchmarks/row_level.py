"""How good is inference with a t on every row?

`coverage` counts how often the 95% intervals of REML and Satterthwaite's method hold each fixed
effect, with normal effects and with normal or t(3) errors. A fit that fails or does not converge
counts as a miss. `smooth` counts how often `anova` rejects a curve that is flat. `accuracy`
measures the variational estimates against long Monte Carlo runs.
Usage: python benchmarks/row_level.py [coverage [replicates] | smooth [replicates] | accuracy]
"""

import sys
from collections.abc import Callable
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show
from designs import GROWTH

import tlmm
from tests import hard_data
from tests.hard_data import CROSSED, CROSSED_SLOPE, SCHOOLS, curve, people_and_items, schools

FAMILY = tlmm.IndependentT()
LONG_RUN = {"algorithm": "mcecm", "tol": 0.01, "maxiter": 50_000}

Simulated = tuple[str, pd.DataFrame, np.ndarray]  # the formula, the data and the true fixed effects


def orthodont(rng: np.random.Generator, nu: float) -> Simulated:
    """Orthodont's design, at the values of its normal fit."""
    data, fit = designs.orthodont_fit()
    child, children = pd.factorize(data["Subject"])
    scale = fit.random_scale["Subject"]
    effects = rng.multivariate_normal([0, 0], scale, len(children), method="cholesky")
    intercept, slope = effects[child].T
    mean = data["distance"] - fit.residuals("marginal")
    errors = np.sqrt(fit.error_scale) * hard_data.row_errors(rng, nu, len(data))
    distance = mean + intercept + slope * data["age"] + errors
    return GROWTH, data.assign(distance=distance), fit.params.to_numpy()


def crossed(rng: np.random.Generator, nu: float) -> Simulated:
    return CROSSED, people_and_items(rng, 10, 8, nu), hard_data.CROSSED_TRUTH


def nested(rng: np.random.Generator, nu: float) -> Simulated:
    return SCHOOLS, schools(rng, nu), hard_data.SCHOOLS_TRUTH


DESIGNS = {"Orthodont": orthodont, "10 people by 8 items": crossed, "nested": nested}


def coverage_trial(design: str, nu: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([list(DESIGNS).index(design), seed])
    formula, data, truth = DESIGNS[design](rng, nu)
    model = tlmm.Model(formula, data, FAMILY)
    lines = pd.DataFrame({"effect": model.exog_names})
    lines = lines.assign(design=design, errors="normal" if np.isinf(nu) else f"t({nu:g})")
    try:
        fit = model.fit(reml=True, df_method="satterthwaite")
        lower, upper = fit.conf_int()[["lower", "upper"]].to_numpy().T
    except Exception as error:
        print(f"{design}, nu {nu:g}, seed {seed}: {error!r}", file=sys.stderr)
        return lines.assign(covered=False, unconverged=False, crashed=True)
    covered = fit.converged & (lower <= truth) & (truth <= upper)
    return lines.assign(covered=covered, unconverged=not fit.converged, crashed=False)


def coverage(replicates: int = 1000) -> None:
    tasks = [
        (design, nu, seed)
        for design in DESIGNS
        for nu in (np.inf, 3)
        for seed in fresh_seeds(replicates)
    ]
    trials = pd.concat(on_all_cores(coverage_trial, tasks))
    by_effect = trials.groupby(["design", "errors", "effect"], sort=False)
    share = by_effect["covered"].mean()
    table = by_effect[["unconverged", "crashed"]].sum()
    table.insert(0, "coverage (%)", 100 * share)
    table.insert(1, "Monte Carlo error", 100 * np.sqrt(share * (1 - share) / replicates))
    print(f"{replicates:,} data sets for each design and kind of error")
    show(table, ".1f")


def smooth_trial(rows: int, nu: float, family: Any, seed: int) -> dict[str, Any]:
    data = curve(np.random.default_rng([rows, seed]), rows, nu, height=0)
    fit = tlmm.fit("y ~ s(x, k=10)", data, family, reml=True)
    rejected = not fit.converged or fit.anova()["pvalue"].iloc[-1] < 0.05
    return {"rows": rows, "nu": nu, "fit": type(family).__name__, "rejected (%)": 100 * rejected}


def smooth(replicates: int = 1000) -> None:
    cells = [(np.inf, tlmm.Normal()), (np.inf, FAMILY), (3, FAMILY)]
    seeds = fresh_seeds(replicates)
    tasks = [(rows, *cell, seed) for rows in (60, 200) for cell in cells for seed in seeds]
    trials = pd.DataFrame(on_all_cores(smooth_trial, tasks))
    show(trials.groupby(["rows", "nu", "fit"], sort=False).mean(), ".1f")


DATA_SETS: dict[str, tuple[str, Callable[[np.random.Generator], pd.DataFrame]]] = {
    "crossed, 10 by 8": (CROSSED, lambda rng: people_and_items(rng, 10, 8, 3)),
    "crossed, 30 by 5": (CROSSED, lambda rng: people_and_items(rng, 30, 5, 3)),
    "crossed, 20 by 24, a slope": (
        CROSSED_SLOPE,
        lambda rng: people_and_items(rng, 20, 24, 3, roots=(1, 0.7, 0.7)),
    ),
    "nested, 8 rows a room": (SCHOOLS, lambda rng: schools(rng, 3, pupils=8)),
    "nested, 4 rows a room": (SCHOOLS, lambda rng: schools(rng, 3, pupils=4)),
    "nested, 2 rows a room": (SCHOOLS, lambda rng: schools(rng, 3, pupils=2)),
    "smooth, 60 rows": ("y ~ s(x, k=10)", lambda rng: curve(rng, 60, 3)),
    "smooth, 200 rows": ("y ~ s(x, k=20)", lambda rng: curve(rng, 200, 3)),
}


def accuracy_trial(name: str) -> dict[str, Any]:
    """The distances between the two fits, in the standard errors of the Monte Carlo fit.

    A parameter with no standard error there, as on a boundary, is counted as "not compared".
    """
    formula, make = DATA_SETS[name]
    model = tlmm.Model(formula, make(np.random.default_rng(list(DATA_SETS).index(name))), FAMILY)
    fit = model.fit(reml=False)
    sampled = model.fit(**LONG_RUN)
    components = sampled.variance_components()
    in_fixed = (fit.params - sampled.params).abs() / sampled.bse
    gaps = fit.variance_components()["estimate"] - components["estimate"]
    in_components = (gaps.abs() / components["se"]).dropna()
    standard_errors = pd.concat([sampled.bse, components["se"]])
    return {
        "worst fixed effect": in_fixed.max(),
        "worst scale or nu": in_components.max(),
        "which": in_components.idxmax() if len(in_components) else "",
        "not compared": len(components) - len(in_components),
        "Monte Carlo error": (sampled.monte_carlo_error / standard_errors).max(),
        "both converged": fit.converged and sampled.converged,
    }


def accuracy() -> None:
    lines = on_all_cores(accuracy_trial, [(name,) for name in DATA_SETS])
    print("Variational estimates less those of a long Monte Carlo run, in standard errors")
    show(pd.DataFrame(lines, list(DATA_SETS)), ".3f")


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            coverage()
            accuracy()
        case ["coverage"]:
            coverage()
        case ["coverage", replicates]:
            coverage(int(replicates))
        case ["smooth", *replicates]:
            smooth(*map(int, replicates))
        case ["accuracy"]:
            accuracy()
        case _:
            sys.exit(__doc__)
