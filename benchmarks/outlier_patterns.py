"""Pinheiro, Liu and Wu's (2001) section 5.2 study: the t and the normal under 32 outlier patterns.

Efficiency is the normal fit's mean squared error over the t's. As in the paper, the t's scales
are multiplied by (nu + 6) / (nu + 4).
Usage: python benchmarks/outlier_patterns.py [replicates]
"""

import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, save_figure, show
from matplotlib.figure import Figure

import tlmm
from tests.hard_data import SHARES, contaminated

TARGETS = pd.Series(
    {"beta0": 17, "beta1": 0.8, "Psi11": 4, "Psi12": 0, "Psi22": 0.0225, "sigma2": 1}
)
PATTERN = ["factor", "effects", "errors"]
REPLICATES = 500


def trial(factor: int, in_effects: float, in_errors: float, seed: int) -> list[dict[str, Any]]:
    data, lines = contaminated(np.random.default_rng(seed), in_effects, in_errors, factor), []
    for name, family in {"normal": tlmm.Normal(), "t": tlmm.StudentT()}.items():
        fit = tlmm.fit("y ~ t + (t | id)", data, family, reml=False)
        scales = np.append(fit.random_scale["id"].to_numpy()[np.triu_indices(2)], fit.error_scale)
        errors = np.append(fit.params, scales * (1 + 2 / (fit.nu + 4))) - TARGETS
        covered = np.mean(np.abs(errors[:2].to_numpy()) < 1.96 * fit.bse.to_numpy())
        line = dict(zip(PATTERN, (factor, in_effects, in_errors), strict=True)) | dict(errors**2)
        lines.append(line | {"family": name, "covered": covered, "unconverged": not fit.converged})
    return lines


def draw(efficiency: pd.DataFrame) -> None:
    figure = Figure(figsize=(14, 5.2), layout="constrained")
    axes = figure.subplots(2, len(TARGETS), sharex=True)
    for (row, factor), (column, name) in product(enumerate((2, 4)), enumerate(TARGETS.index)):
        curves = efficiency.loc[factor, name].unstack("effects")
        curves.plot(
            ax=axes[row, column], title=f"{name}, f = {factor}", marker=".", legend=not row + column
        )
        axes[row, column].set(
            xlabel="Share of outlying errors", ylabel="Efficiency of the t" * (not column)
        )
    save_figure(figure, "outlier-patterns")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else REPLICATES
    trials = on_all_cores(trial, product((2, 4), SHARES, SHARES, fresh_seeds(count)))
    found = pd.DataFrame([line for lines in trials for line in lines])
    means = found.groupby(["family", *PATTERN]).mean()
    efficiency = (means.loc["normal"] / means.loc["t"])[TARGETS.index]
    show(efficiency, ".2f")
    show(
        efficiency.drop([(2, 0, 0), (4, 0, 0)])
        .groupby("factor")
        .agg(["min", "median", "max"])
        .stack(),
        ".2f",
    )
    print(f"Coverage from {means['covered'].min():.1%} to {means['covered'].max():.1%}.")
    print(f"{found['unconverged'].sum()} of {len(found)} fits did not converge.")
    if count == REPLICATES:
        draw(efficiency)
