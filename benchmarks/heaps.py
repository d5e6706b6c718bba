"""From what share of tied responses does a t do worse than the normal?

python benchmarks/heaps.py [SETS]

There are 40 subjects in two arms. The response is cut off at a floor, is a change from baseline, or
is rounded to a few values, and the arms' means differ. For each t the table gives its mean estimate
of that difference over the normal fit's, and how often its interval covers the normal fit's mean.
"""

import sys

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show
from scipy import special

import tlmm

FAMILIES = {"Normal": tlmm.Normal(), "StudentT": tlmm.StudentT(), "rows": tlmm.IndependentT()}
CASES = [("floor", share) for share in (0.1, 0.2, 0.3, 0.4, 0.6)]
CASES += [("baseline", share) for share in (1 / 20, 1 / 10, 1 / 5, 1 / 3)]
CASES += [("middle", share) for share in (0.3, 0.45, 0.6, 0.75)]


def draw(kind: str, share: float, number: int) -> pd.DataFrame:
    rng = np.random.default_rng([2002, number])
    subject, time = np.indices((40, round(1 / share) if kind == "baseline" else 5)).reshape(2, -1)
    arm = subject % 2
    y = 0.6 * rng.normal(size=40)[subject] + 0.8 * rng.normal(size=len(time))
    if kind == "baseline":
        y = (y - y[time == 0][subject] + 0.5 * arm) * (time > 0)
    elif kind == "floor":
        y = np.maximum(y + 0.5 * (arm - 0.5), special.ndtri(share))
    else:
        y = np.round((y + 0.5 * (arm - 0.5)) / (2 * special.ndtri(0.5 + share / 2)))
    return pd.DataFrame({"id": subject, "arm": arm, "later": 1 * (time > 0), "y": y})


def trial(kind: str, share: float, number: int) -> list[list[float]]:
    terms, term = ("arm * later", "arm:later") if kind == "baseline" else ("arm", "arm")
    data = draw(kind, share, number)
    fits = [
        tlmm.fit(f"y ~ {terms} + (1 | id)", data, family, cov_type="robust")
        for family in FAMILIES.values()
    ]
    return [fit.tidy().loc[term, ["estimate", "lower", "upper"]].tolist() for fit in fits]


def main(sets: int) -> None:
    lines = {}
    for kind, share in CASES:
        tasks = [(kind, share, number) for number in fresh_seeds(sets)]
        estimate, lower, upper = np.transpose(on_all_cores(trial, tasks))
        truth = estimate[0].mean()
        covers = 100 * ((lower < truth) & (truth < upper)).mean(axis=1)
        lines[kind, f"{share:.0%}"] = [*estimate[1:].mean(axis=1) / truth, *covers]
    columns = [f"{name}, estimate" for name in list(FAMILIES)[1:]]
    columns += [f"{name} covers" for name in FAMILIES]
    show(pd.DataFrame(lines, columns).T, ".2f")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
