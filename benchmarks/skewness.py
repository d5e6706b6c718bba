"""The skewed families: the coverage of their intervals, the size of `lrt`, and their speed.

Each data set has 100 subjects with five visits, and a random intercept and slope. Those of `edge`
have 30 subjects, whose intercepts are much larger than the errors.
Usage: python benchmarks/skewness.py coverage|size|edge|speed [data sets]
"""

import sys
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, machine, on_all_cores, race, show
from designs import PANEL, panel
from scipy import stats

import tlmm

SEED = 2011
SLOPES, INTERCEPTS = "y ~ t + arm + (t | id)", "y ~ t + arm + (1 | id)"
TRUTH = pd.Series({"Intercept": 10, "t": 0.5, "arm": 1})
PSI = np.array([[4, 0.3], [0.3, 0.25]])
SKEW_ROWS = tlmm.IndependentT(skew=True)

# The family that the data come from, with its parameters.
LAWS: dict[str, tuple[Any, list[float]]] = {
    "normal": (tlmm.Normal(), []),
    "t(4) subjects": (tlmm.StudentT(), [4]),
    "t(15) subjects": (tlmm.StudentT(), [15]),
    "skew t(4) subjects": (tlmm.SkewT(), [4, 1.8, 0.2]),
    "skew-normal effects": (tlmm.SkewT(), [np.inf, 1.9, 0.2]),
    "t(4) rows": (tlmm.IndependentT(), [4]),
    "t(15) rows": (tlmm.IndependentT(), [15]),
    "skew t(12, 4) rows": (SKEW_ROWS, [12, 4]),
}
COVERAGE = [
    (tlmm.SkewT(), ["skew t(4) subjects", "skew-normal effects", "t(4) subjects", "normal"]),
    (SKEW_ROWS, ["skew t(12, 4) rows", "t(4) rows", "normal"]),
]
SIZE = {
    (tlmm.StudentT(), tlmm.SkewT()): ["t(4) subjects", "t(15) subjects", "normal"],
    (tlmm.Normal(), tlmm.SkewT(np.inf)): ["normal"],
    (tlmm.IndependentT(), SKEW_ROWS): ["t(4) rows", "t(15) rows", "normal"],
}


@cache
def truth(law: str, formula: str) -> tuple[pd.DataFrame, tlmm.Results]:
    who, t = np.divmod(np.arange(500), 5)
    data = pd.DataFrame({"id": who, "t": t, "arm": who % 2, "y": np.sin(np.arange(500.0))})
    family, values = LAWS[law]
    width = 2 if formula == SLOPES else 1
    model = tlmm.Model(formula, data, family)
    given = values[: 1 + width] or None
    return data, model.evaluate(TRUTH, PSI[:width, :width], 1, family_params=given)


def draw(law: str, formula: str, number: int) -> pd.DataFrame:
    data, stated = truth(law, formula)
    return data.assign(y=stated.simulate(seed=np.random.default_rng([SEED, number])))


def quiet_fit(*arguments: Any, **options: Any) -> tlmm.Results:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlmm.TlmmWarning)
        return tlmm.fit(*arguments, **options)


def covers(family: Any, law: str, number: int) -> dict[str, Any]:
    """A fit that does not converge still counts."""
    fit = quiet_fit(SLOPES, draw(law, SLOPES, number), family, cov_type="observed")
    limits = fit.conf_int()
    inside = (limits["lower"] <= TRUTH) & (limits["upper"] >= TRUTH)
    return {"fit": repr(family), "data": law, **inside, "converged": fit.converged}


def statistics(families: tuple[Any, Any], law: str, formula: str, number: int) -> list[float]:
    """That of one data set, and that of one bootstrap replicate from its smaller fit."""

    def fits(data: pd.DataFrame) -> list[tlmm.Results]:
        return [quiet_fit(formula, data, family, reml=False) for family in families]

    data = draw(law, formula, number)
    of_data = fits(data)
    of_replicate = fits(data.assign(y=of_data[0].simulate(seed=number)))
    return [2 * (larger.llf - smaller.llf) for smaller, larger in (of_data, of_replicate)]


def rejects(families: tuple[Any, Any], law: str, number: int) -> bool:
    data = draw(law, INTERCEPTS, number)
    fits = (quiet_fit(INTERCEPTS, data, family, reml=False) for family in families)
    return bool(tlmm.lrt(*fits).pvalue < 0.05)


def coverage(count: int) -> None:
    tasks = [
        (family, law, k) for family, laws in COVERAGE for law in laws for k in fresh_seeds(count)
    ]
    print(f"Coverage of 95% intervals by REML, in {count} data sets (%)")
    found = pd.DataFrame(on_all_cores(covers, tasks))
    show(100 * found.groupby(["fit", "data"], sort=False).mean(), ".1f")


def size(count: int) -> None:
    """Under `SkewT`, `lrt` simulates. One replicate of each data set, pooled, gives its size.

    That is the warp-speed method of Giacomini, Politis and White (2013).
    """
    lines = {}
    for families, law in ((pair, law) for pair, laws in SIZE.items() for law in laws):
        if families[1] == SKEW_ROWS:
            rejected = on_all_cores(rejects, [(families, law, k) for k in fresh_seeds(count)])
            lines[repr(families[1]), law, 1] = {"lrt": np.mean(rejected)}
            continue
        for df, formula in enumerate([INTERCEPTS, SLOPES], 1):
            tasks = [(families, law, formula, k) for k in fresh_seeds(count)]
            found, simulated = np.transpose(on_all_cores(statistics, tasks))
            lines[repr(families[1]), law, df] = {
                "lrt": np.mean(found > np.quantile(simulated, 0.95)),
                "plain chi-square": np.mean(found > stats.chi2.ppf(0.95, df)),
            }
    print(f"Symmetry rejected at 5%, in {count} data sets (%)")
    show(100 * pd.DataFrame(lines).T.rename_axis(["fit", "data", "effects"]), ".1f")


def covers_on_edge(effects: str, ratio: float, number: int) -> dict[str, Any]:
    """The effects' standard deviation is `ratio` times the errors'. Both coefficients are zero."""
    rng, who = np.random.default_rng([SEED, number]), np.arange(120) // 4
    intercepts = rng.normal(size=30)
    if effects == "half-normal":
        intercepts = (np.abs(intercepts) - np.sqrt(2 / np.pi)) / np.sqrt(1 - 2 / np.pi)
    data = {"id": who, "arm": who % 2, "y": ratio * intercepts[who] + rng.normal(size=120)}
    fit = quiet_fit("y ~ arm + (1 | id)", data, tlmm.SkewT(), reml=True)
    by_observed = fit.model.fit(reml=True, cov_type="observed", start=fit)
    line: dict[str, Any] = {"effects": effects, "ratio": ratio}
    for cov_type, one in {"robust": fit, "observed": by_observed}.items():
        line |= (one.pvalues > 0.05).add_prefix(f"{cov_type}, ").to_dict()
    return line | {"warned": "sharp edge" in str(fit.summary())}


def edge(count: int) -> None:
    cells = [(effects, ratio) for effects in ("normal", "half-normal") for ratio in (3, 15)]
    tasks = [(*cell, k) for cell in cells for k in fresh_seeds(count)]
    print(f"Coverage by REML with each cov_type, and warnings, in {count} data sets (%)")
    found = pd.DataFrame(on_all_cores(covers_on_edge, tasks))
    show(100 * found.groupby(["effects", "ratio"], sort=False).mean(), ".1f")


def fitted(data: pd.DataFrame, family: Any) -> pd.Series:
    return tlmm.fit(PANEL, data, family, reml=False, cov_type="observed").bse


def speed(repeats: int) -> None:
    """On the panel of 10,000, as it is and with a skewed part in the effects or the errors."""
    data, rng = panel(10_000), np.random.default_rng(SEED)
    pairs = [
        (tlmm.StudentT(), tlmm.SkewT(), rng.exponential(3, 10_000)[data["id"]]),
        (tlmm.IndependentT(), SKEW_ROWS, rng.exponential(2, len(data))),
    ]
    lines = {}
    for symmetric, skewed, skewed_part in pairs:
        for name, one in {
            "symmetric": data,
            "skewed": data.assign(y=data["y"] + skewed_part),
        }.items():
            works = partial(fitted, one, skewed), partial(fitted, one, symmetric)
            (own, _), (peer, _) = race(*works, repeats=repeats)
            lines[repr(skewed), name] = {
                "s": own,
                "symmetric family (s)": peer,
                "ratio": own / peer,
            }
    show(pd.DataFrame(lines).T, ".2f")


if __name__ == "__main__":
    print(machine())
    part = {"coverage": coverage, "size": size, "edge": edge, "speed": speed}[sys.argv[1]]
    part(int(sys.argv[2]) if sys.argv[2:] else 5 if part is speed else 1000)
