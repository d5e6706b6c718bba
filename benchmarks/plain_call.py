"""Is `tlmm.fit(formula, data)`, with nothing added, ever worse than the normal fit by REML?

python benchmarks/plain_call.py [SETS [LAW ...]]

Every treatment effect is zero, and each random intercept has 0.7 times the errors' standard
deviation. The table gives the coverage of the treatments' 95% intervals, how often their F test
rejects at 5%, and the intervals' mean width over the normal fit's.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, grid, on_all_cores, show
from scipy.signal import lfilter

import tlmm


@dataclass(frozen=True)
class Design:
    formula: str
    data: pd.DataFrame
    intercepts: list[str]  # the columns that have random intercepts
    term: str = "C(trt)"
    options: dict[str, Any] = field(default_factory=dict)


def _centres() -> pd.DataFrame:
    centres = pd.DataFrame({"centre": np.repeat(range(7), [4, 6, 9, 12, 20, 30, 60])})
    return centres.assign(trt=centres.index % 2)


VISITS = grid(id=36, t=6).eval("trt = id % 2")
DESIGNS = {
    "3 blocks of 12": Design("y ~ C(trt) + (1 | block)", grid(block=3, trt=12), ["block"]),
    "7 unequal centres": Design("y ~ C(trt) + (1 | centre)", _centres(), ["centre"]),
    "14 subjects, 4 periods": Design(
        "y ~ C(trt) + C(t) + (1 | id)", grid(id=14, t=4).eval("trt = (t + id) % 4"), ["id"]
    ),
    "MMRM of 20, 4 visits": Design(
        "y ~ C(trt) * C(t)",
        grid(id=20, t=4).eval("trt = id % 2"),
        ["id"],
        options={"groups": "id", "correlation": tlmm.Unstructured("t")},
    ),
    "36 by 6, the arms": Design("y ~ C(trt) + t + (1 | id)", VISITS, ["id"]),
    "36 by 6, the slopes": Design("y ~ C(trt) * t + (1 | id)", VISITS, ["id"], "C(trt):t"),
    "20 people by 16 items": Design(
        "y ~ C(trt) + (1 | id) + (1 | item)",
        grid(id=20, item=16).eval("trt = (id + item) % 2"),
        ["id", "item"],
    ),
    "12 by 6, arm by visit": Design(
        "y ~ C(trt) * C(t) + (1 | id)", VISITS.query("id < 12"), ["id"], "C(trt):C(t)"
    ),
}
SMALL = list(DESIGNS)[:5]
BLOCKS, CENTRES, _, _, ARMS, SLOPES, CROSSED, PROFILES = DESIGNS


@dataclass(frozen=True)
class Draw:
    """Normal effects and errors, from which each law makes its response."""

    data: pd.DataFrame
    effects: np.ndarray
    errors: np.ndarray
    rng: np.random.Generator

    def wild(self, stretch: float) -> np.ndarray:
        is_wild = self.rng.random(len(self.errors)) < 0.05
        return self.effects + self.errors * np.where(is_wild, stretch, 1)

    def by_subject(self) -> np.ndarray:
        return self.rng.normal(size=self.data["id"].max() + 1)[self.data["id"]]

    @property
    def spread(self) -> np.ndarray:
        return np.where(self.data["trt"] % 2, 3, 1)

    @property
    def within(self) -> pd.Series:
        """The column that the tested term varies with inside a subject, centred and scaled."""
        column = self.data["t" if "t" in self.data else "trt"]
        return (column - column.mean()) / column.std()

    def serial(self) -> np.ndarray:
        shocks = self.errors.reshape(self.data["id"].nunique(), -1).copy()
        shocks[:, 1:] *= np.sqrt(1 - 0.7**2)
        return self.effects + lfilter([1], [1, -0.7], shocks).ravel()


LAWS: dict[str, tuple[Callable[[Draw], Any], list[str]]] = {
    "normal": (lambda d: d.effects + d.errors, [*SMALL, SLOPES, CROSSED]),
    "wild": (lambda d: d.wild(10), [*SMALL, SLOPES, CROSSED]),
    "gross": (lambda d: d.wild(100), [BLOCKS, CENTRES, ARMS]),
    "skewed": (lambda d: np.exp(0.6 * (d.effects + d.errors)), SMALL),
    "floor": (lambda d: np.maximum(np.round(2 * (d.effects + d.errors)), 0), SMALL),
    "unequal errors": (lambda d: d.effects + d.spread * d.errors, [CENTRES, ARMS, PROFILES]),
    "unequal subjects": (lambda d: d.spread * (d.effects + d.errors), [ARMS, SLOPES]),
    "slope": (lambda d: d.effects + d.errors + 0.7 * d.by_subject() * d.within, [SLOPES, CROSSED]),
    "serial": (Draw.serial, [SLOPES]),
}


def tested(fit: tlmm.Results, term: str) -> list[float]:
    limits = fit.conf_int()
    limits = limits[limits.index.str.replace(r"\[[^]]*\]", "", regex=True) == term]
    covers = ((limits["lower"] < 0) & (limits["upper"] > 0)).mean()
    rejects = fit.anova().loc[term, "pvalue"] < 0.05
    return [100 * covers, 100 * rejects, (limits["upper"] - limits["lower"]).mean()]


def trial(name: str, law: str, number: int) -> list[list[float]]:
    design, rng = DESIGNS[name], np.random.default_rng([2001, list(LAWS).index(law), number])
    codes = [design.data[column].to_numpy() for column in design.intercepts]
    effects = sum(0.7 * rng.normal(size=code.max() + 1)[code] for code in codes)
    draw = Draw(design.data, effects, rng.normal(size=len(design.data)), rng)
    data = design.data.assign(y=LAWS[law][0](draw))
    return [
        tested(tlmm.fit(design.formula, data, family, **design.options), design.term)
        for family in (None, tlmm.Normal())
    ]


def main(sets: int, laws: list[str]) -> None:
    for law in laws:
        lines = {}
        for name in LAWS[law][1]:
            tasks = [(name, law, number) for number in fresh_seeds(sets)]
            covers, rejects, width = np.mean(on_all_cores(trial, tasks), axis=0).T
            lines[name] = [*covers, *rejects, width[0] / width[1]]
        print(law)
        columns = ["covers", "normal", "rejects", "normal ", "width"]
        show(pd.DataFrame(lines, columns).T, ".2f")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000, sys.argv[2:] or list(LAWS))
