"""Where does a weight for each subject serve, and where one for each row?

python benchmarks/default_family.py rule [SETS]     StudentT over Normal, by the size of the design
python benchmarks/default_family.py advice [SETS]   how often a summary recommends IndependentT

Every treatment effect is zero, and each random intercept has 0.7 times the errors' standard
deviation. "Wild" errors are ten times too large in 5% of the rows. Width and error are the mean
width of 95% intervals and the root mean squared error, each over those of `Normal`.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, grid, on_all_cores, show

import tlmm

SEED = 2001
LAWS = ("normal", "wild")


@dataclass(frozen=True)
class Design:
    formula: str
    data: pd.DataFrame
    intercepts: list[str]  # the columns that have random intercepts

    def draw(self, law: str, number: int) -> pd.DataFrame:
        rng = np.random.default_rng([SEED, number])
        y = rng.normal(size=len(self.data))
        y *= np.where(rng.random(len(y)) < 0.05, 10 if law == "wild" else 1, 1)
        for column in self.intercepts:
            codes = pd.factorize(self.data[column])[0]
            y += 0.7 * rng.normal(size=codes.max() + 1)[codes]
        if law == "t subjects":
            subject = self.data["id"].to_numpy()
            y /= np.sqrt(rng.gamma(2, 0.5, subject.max() + 1))[subject]
        return self.data.assign(y=y)


def panel(subjects: int, rows: int, fixed: int) -> Design:
    """Two arms of subjects, and a treatment that changes within them."""
    data = grid(id=subjects, t=rows).eval("arm = id % 2")
    data["trt"] = (data["t"] + data["id"] // 2) % (fixed - 1)
    return Design("y ~ C(arm) + C(trt) + (1 | id)", data, ["id"])


def intervals(fit: tlmm.Results, factor: str) -> pd.DataFrame:
    table = fit.tidy().filter(regex=rf"^C\({factor}\)[^:]*$", axis=0)
    return pd.DataFrame(
        {
            "covers": 100.0 * (table["lower"] < 0) * (table["upper"] > 0),
            "width": table["upper"] - table["lower"],
            "squared": table["estimate"] ** 2,
        }
    ).mean()


def against_normal(fit: tlmm.Results, normal: tlmm.Results, factor: str) -> dict[str, float]:
    return {**intervals(fit, factor), **intervals(normal, factor).add_prefix("normal ")}


def summarise(lines: list[dict[str, Any]], by: list[str]) -> pd.DataFrame:
    means = pd.DataFrame(lines).groupby(by, sort=False).mean()
    means["width"] /= means.pop("normal width")
    means["error"] = np.sqrt(means.pop("squared") / means.pop("normal squared"))
    return means


def rule_trial(size: tuple[int, int, int], law: str, number: int) -> list[dict[str, Any]]:
    design = panel(*size)
    data = design.draw(law, number)
    models = [tlmm.Model(design.formula, data, own) for own in (tlmm.StudentT(), tlmm.Normal())]
    lines = []
    for criterion in ("ML", "REML"):
        fits = [model.fit(reml=criterion == "REML", cov_type="expected") for model in models]
        for contrast, factor in (("between", "arm"), ("within", "trt")):
            labels = {"size": size, "law": law, "criterion": criterion, "contrast": contrast}
            lines.append(labels | against_normal(*fits, factor))
    return lines


def rule(sets: int) -> None:
    sizes = [(4, 10, 3), (6, 5, 3), (10, 5, 3), (10, 5, 5), (10, 10, 10), (20, 5, 6), (20, 10, 10)]
    sizes += [(20, 20, 20), (16, 2, 3), (12, 10, 3), (12, 20, 3), (12, 40, 3), (30, 80, 3)]
    for size in sizes:
        tasks = [(size, law, number) for law in LAWS for number in fresh_seeds(sets)]
        lines = [line for some in on_all_cores(rule_trial, tasks) for line in some]
        print("{} subjects of {} rows, {} fixed effects".format(*size))
        table = summarise(lines, ["size", "law", "criterion", "contrast"]).droplevel("size")
        show(table.unstack("contrast"), ".2f")


def is_advised(size: tuple[int, int], term: str, law: str, number: int) -> bool:
    data = panel(*size, fixed=3).draw(law, number)
    fit = tlmm.fit(f"y ~ arm + t + ({term} | id)", data, tlmm.StudentT(), reml=False)
    return "IndependentT" in str(fit.summary())


def advice(sets: int) -> None:
    shares = {}
    for size, term in (((27, 4), "t"), ((30, 5), "1"), ((18, 10), "t"), ((100, 6), "t")):
        for law in (*LAWS, "t subjects"):
            tasks = [(size, term, law, number) for number in fresh_seeds(sets)]
            found = on_all_cores(is_advised, tasks)
            shares["{} by {}".format(*size), f"({term} | id)", law] = 100 * np.mean(found)
    show(pd.Series(shares).unstack(), ".1f")


if __name__ == "__main__":
    study = {"rule": rule, "advice": advice}[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else 500)
