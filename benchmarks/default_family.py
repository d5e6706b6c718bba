"""Is the default family ever worse than the normal?

python benchmarks/default_family.py rule [SETS]     StudentT over Normal, by the size of the design
python benchmarks/default_family.py harm [SETS]     the default over Normal, in designed experiments
python benchmarks/default_family.py gross [SETS]    coverage with gross errors, by cov_type
python benchmarks/default_family.py advice [SETS]   how often a summary recommends IndependentT

Every treatment effect is zero, and each random intercept has 0.7 times the errors' standard
deviation. "Wild" errors are ten times too large in 5% of the rows, and "gross" ones a hundred
times. Width and error are the mean width of 95% intervals and the root mean squared error, each
over those of `Normal`.
"""

import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show

import tlmm

SEED = 2001
LAWS = ("normal", "wild")
STRETCHES = {"wild": 10, "gross": 100}


@dataclass(frozen=True)
class Design:
    formula: str
    data: pd.DataFrame
    intercepts: list[str]  # the columns that have random intercepts
    options: dict[str, Any] = field(default_factory=dict)

    def draw(self, law: str, number: int) -> pd.DataFrame:
        rng = np.random.default_rng([SEED, number])
        y = rng.normal(size=len(self.data))
        y *= np.where(rng.random(len(y)) < 0.05, STRETCHES.get(law, 1), 1)
        for column in self.intercepts:
            codes = pd.factorize(self.data[column])[0]
            y += 0.7 * rng.normal(size=codes.max() + 1)[codes]
        if law == "t subjects":
            subject = self.data["id"].to_numpy()
            y /= np.sqrt(rng.gamma(2, 0.5, subject.max() + 1))[subject]
        if law == "gross subjects":
            subject = self.data["id"].to_numpy()
            y *= np.where(rng.random(subject.max() + 1) < 0.05, STRETCHES["gross"], 1)[subject]
        return self.data.assign(y=y)


def grid(**sizes: int) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def panel(subjects: int, rows: int, fixed: int) -> Design:
    """Two arms of subjects, and a treatment that changes within them."""
    data = grid(id=subjects, t=rows).eval("arm = id % 2")
    data["trt"] = (data["t"] + data["id"] // 2) % (fixed - 1)
    return Design("y ~ C(arm) + C(trt) + (1 | id)", data, ["id"])


def experiments() -> dict[str, Design]:
    lattice = grid(rep=3, row=4, column=4).eval("trt = 4 * row + column")
    in_rep = np.choose(lattice["rep"], [lattice.row, lattice.column, lattice.eval("row + column")])
    lattice["block"] = 4 * lattice["rep"] + in_rep % 4
    split_plot = grid(plot=12, sub=4).eval("trt = plot % 4")
    centres = pd.DataFrame({"centre": np.repeat(range(7), [4, 6, 9, 12, 20, 30, 60])})
    return {
        "3 blocks of 12": Design(
            "y ~ C(trt) + (1 | block)", grid(block=3, trt=12), intercepts=["block"]
        ),
        "lattice of 16, 3 replicates": Design(
            "y ~ C(trt) + (1 | rep/block)", lattice, intercepts=["rep", "block"]
        ),
        "12 main plots of 4": Design("y ~ C(trt) * C(sub) + (1 | plot)", split_plot, ["plot"]),
        "12 treatments, no blocks": Design("y ~ C(trt)", grid(rep=4, trt=12), intercepts=[]),
        "7 unequal centres": Design(
            "y ~ C(trt) + (1 | centre)", centres.assign(trt=centres.index % 2), ["centre"]
        ),
        "6 series of 20, AR(1)": Design(
            "y ~ C(trt) + (1 | id)",
            grid(id=6, t=20).eval("trt = (t // 5 + id) % 2"),
            intercepts=["id"],
            options={"correlation": tlmm.AR(1, "t")},
        ),
        "14 subjects, 4 periods": Design(
            "y ~ C(trt) + C(t) + (1 | id)", grid(id=14, t=4).eval("trt = (t + id) % 4"), ["id"]
        ),
        "MMRM of 20, 4 visits": Design(
            "y ~ C(trt) * C(t)",
            grid(id=20, t=4).eval("trt = id % 2"),
            intercepts=["id"],
            options={"groups": "id", "correlation": tlmm.Unstructured("t")},
        ),
    }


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
        fits = [model.fit(reml=criterion == "REML") for model in models]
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


def as_advised(design: Design, data: pd.DataFrame, reml: bool) -> tlmm.Results:
    """The default fit, after doing what its summary and its warnings recommend."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tlmm.fit(design.formula, data, reml=reml, **design.options)
        if isinstance(fit.model.family, tlmm.StudentT) and "IndependentT" in str(fit.summary()):
            fit = fit.update(family=tlmm.IndependentT())
    wants_reml = any("reml=True" in str(warning.message) for warning in caught)
    return fit.update(reml=True) if wants_reml else fit


def harm_trial(design: Design, law: str, number: int) -> list[dict[str, Any]]:
    data = design.draw(law, number)
    model = tlmm.Model(design.formula, data, tlmm.Normal(), **design.options)
    by_ml = as_advised(design, data, reml=False)
    by_reml = by_ml if by_ml.reml else as_advised(design, data, reml=True)
    normal = {reml: model.fit(reml=reml) for reml in {by_ml.reml, True}}
    return [
        {"law": law, "criterion": criterion} | against_normal(fit, normal[fit.reml], "trt")
        for criterion, fit in (("ML", by_ml), ("REML", by_reml))
    ]


def harm(sets: int) -> None:
    for name, design in experiments().items():
        tasks = [(design, law, number) for law in LAWS for number in fresh_seeds(sets)]
        lines = [line for some in on_all_cores(harm_trial, tasks) for line in some]
        print(name)
        show(summarise(lines, ["law", "criterion"]), ".2f")


def gross_trial(design: Design, law: str, other: str, number: int) -> dict[str, float]:
    family = tlmm.IndependentT() if law == "gross" else tlmm.StudentT()
    fit = tlmm.fit(design.formula, design.draw(law, number), family, reml=True)
    return {
        "default": intervals(fit, "trt")["covers"],
        other: intervals(fit.update(cov_type=other, start=fit), "trt")["covers"],
        "noted": 100.0 * ("too small" in " ".join(str(fit.summary()).split())),
    }


def gross(sets: int) -> None:
    designs = experiments() | {"100 subjects of 4": panel(100, 4, fixed=3)}
    for name, law, other in (
        ("3 blocks of 12", "gross", "observed"),
        ("7 unequal centres", "gross", "observed"),
        ("100 subjects of 4", "gross", "observed"),
        ("100 subjects of 4", "gross subjects", "cr2"),
    ):
        tasks = [(designs[name], law, other, number) for number in fresh_seeds(sets)]
        print(f"{name}, {law}")
        show(pd.DataFrame(on_all_cores(gross_trial, tasks)).mean().to_frame().T, ".1f")


def is_advised(size: tuple[int, int], term: str, law: str, number: int) -> bool:
    data = panel(*size, fixed=3).draw(law, number)
    fit = tlmm.fit(f"y ~ arm + t + ({term} | id)", data, tlmm.StudentT())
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
    study = {"rule": rule, "harm": harm, "gross": gross, "advice": advice}[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else 500)
