"""One slip in a covariate of real data, and false alarms on honestly skewed covariates.

Usage: python benchmarks/covariate_slips.py [TRIALS]

A fit has held if every fixed effect is within two standard errors of the fit without the spoilt
rows, and has told if a warning names the column. It has missed the maximum if a start at that clean
fit ends higher.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show

import tlmm

FAMILIES = {"default": None, "IndependentT": tlmm.IndependentT(), "Normal": tlmm.Normal()}
SLIPS = {"times 10": (10, 0), "times 100": (100, 0), "9999": (0, 9999), "-99": (0, -99)}
STUDIES = [  # data, formula, subject, covariate
    ("orthodont", "distance ~ age*Sex + (age | Subject)", "Subject", "age"),
    ("sleepstudy", "Reaction ~ Days + (1 | Subject)", "Subject", "Days"),
    ("milk", "protein ~ Time + Diet + (1 | Cow)", "Cow", "Time"),
    ("pixel", "pixel ~ day + I(day^2) + (1 | Dog)", "Dog", "day"),
    ("oats", "yield ~ nitro + Variety + (1 | Block)", "Block", "nitro"),
    ("pbcseq", "albumin ~ years + age + (1 | id)", "id", "age"),
    ("pbcseq", "albumin ~ years + bili + (1 | id)", "id", "bili"),
]
SKEWED = {
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal, sigma 1": lambda rng, n: rng.lognormal(sigma=1, size=n),
    "lognormal, sigma 2": lambda rng, n: rng.lognormal(sigma=2, size=n),
    "counts": lambda rng, n: rng.negative_binomial(0.5, 0.1, n),
}


def fit_and_alarm(column: str, *model: Any, **options: Any) -> tuple[tlmm.Results, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tlmm.fit(*model, **options)
    return fit, any(f"{column!r} is" in str(warning.message) for warning in caught)


def slips(study: tuple[str, str, str, str], family: str, number: int) -> list[dict[str, Any]]:
    name, formula, subject, column = study
    data = tlmm.datasets.load(name).astype({column: float})
    row = np.random.default_rng(number).choice(data.index[data[column] >= data[column].median()])
    rows = data[subject] == data.loc[row, subject]
    if data.groupby(subject)[column].nunique().max() > 1:
        rows = data.index == row
    clean, false_alarm = fit_and_alarm(column, formula, data[~rows], FAMILIES[family])
    lines = []
    for slip, (times, code) in SLIPS.items():
        spoilt = data.assign(**{column: data[column].mask(rows, times * data[column] + code)})
        fit, told = fit_and_alarm(column, formula, spoilt, FAMILIES[family])
        held = ((fit.params - clean.params).abs() <= 2 * clean.bse).all()
        outcome = {"held": held, "told": told, "wrecked in silence": not (held or told)}
        outcome["missed"] = fit.update(start=clean).history.iloc[-1] > fit.history.iloc[-1] + 0.01
        lines.append({"family": family, "slip": slip, **outcome, "false alarm": false_alarm})
    return lines


def is_false_alarm(law: str, subjects: int, number: int) -> bool:
    rng = np.random.default_rng(number)
    who = np.arange(4 * subjects) // 4
    x = SKEWED[law](rng, subjects)[who] if number % 2 else SKEWED[law](rng, len(who))
    y = x / x.std() + rng.normal(size=subjects)[who] + rng.standard_t(5, len(who))
    return fit_and_alarm("x", "y ~ x + (1 | id)", {"id": who, "x": x, "y": y}, tlmm.StudentT())[1]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 5
    tasks = [
        (study, family, k) for study in STUDIES for family in FAMILIES for k in fresh_seeds(trials)
    ]
    found = pd.DataFrame([line for lines in on_all_cores(slips, tasks) for line in lines])
    print(f"Of {len(STUDIES) * len(SLIPS) * trials} slips for each family")
    show(found.drop(columns="slip").groupby("family", sort=False).sum())
    show(found.groupby(["slip", "family"], sort=False)["wrecked in silence"].sum().unstack())
    seeds = fresh_seeds(500)
    alarms = {
        (law, subjects): sum(on_all_cores(is_false_alarm, [(law, subjects, k) for k in seeds]))
        for law in SKEWED
        for subjects in (30, 200)
    }
    print("False alarms in 500 honest data sets, by the number of subjects")
    show(pd.Series(alarms).unstack())
