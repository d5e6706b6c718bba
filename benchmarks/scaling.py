"""How time and memory grow with the data, and whether oversized models are refused under a cap.

Memory is the peak that tracemalloc sees beyond the data frame, in a run of its own.
Usage, on Linux: python benchmarks/scaling.py [part ...]
"""

import resource
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import machine, once, race, show
from designs import INSTEVAL, PANEL, long_series, nested, panel

import tlmm

CAP = 2 * 2**30  # bytes of address space


def fitted(formula: str, data: pd.DataFrame, **options: Any) -> pd.Series:
    fit = tlmm.fit(formula, data, **{"reml": False, "cov_type": "expected", **options})
    if not fit.converged:
        raise RuntimeError(f"{formula} did not converge")
    return fit.bse


def peak(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return megabytes


def grow(
    title: str, make: Callable[[int], pd.DataFrame], sizes: list[int], formula: str, **options: Any
) -> None:
    works = [partial(fitted, formula, make(size), **options) for size in sizes]
    table = pd.DataFrame(
        {"s": [seconds for seconds, _ in race(*works, repeats=3)], "MB": map(peak, works)}, sizes
    )
    show(table.join((table / table.shift()).add_suffix(" grew")).rename_axis(title), ".2f")


def subjects() -> None:
    grow("subjects", panel, [10_000, 100_000, 1_000_000], PANEL, family=tlmm.StudentT())


def groups() -> None:
    grow("outer groups", nested, [500, 5000], "y ~ x + (1 | g/h)", family=tlmm.IndependentT())


def rows() -> None:
    grow(
        "rows a subject",
        long_series,
        [500, 5000],
        "y ~ 1 + (1 | id)",
        family=tlmm.IndependentT(),
        correlation=tlmm.AR(2, time="visit"),
    )


def row_level() -> None:
    family = tlmm.IndependentT()
    grow("subjects, IndependentT", panel, [1000, 10_000, 100_000], PANEL, family=family)
    grow("outer groups, IndependentT", nested, [500, 5000], "y ~ x + (1 | g/h)", family=family)


def long_subjects() -> None:
    normal, formula = tlmm.Normal(), "y ~ 1 + (1 | id)"
    structure = tlmm.ARMA(1, 1, time="visit")
    grow(
        "rows a subject, ARMA",
        long_series,
        [100, 1000],
        formula,
        family=normal,
        correlation=structure,
    )
    for cov_type in ("cr2", "cr3"):
        title = f"rows a subject, {cov_type}"
        grow(title, long_series, [500, 5000], formula, family=normal, cov_type=cov_type)
    grow(
        "subjects, Kenward-Roger",
        panel,
        [10_000, 100_000],
        PANEL,
        reml=True,
        df_method="kenward-roger",
    )


def insteval() -> None:
    work = partial(fitted, INSTEVAL, tlmm.datasets.load("insteval"), family=tlmm.IndependentT())
    print(f"InstEval with IndependentT: {peak(work):.0f} MB\n")


def refusal(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> str:
    try:
        tlmm.Model(formula, data, **options)
    except tlmm.TlmmError as error:
        if "limit" not in str(error):
            raise
        return str(error)[:70]
    raise RuntimeError(f"{formula} was not refused")


def limits() -> None:
    data = panel(30_000)
    data = data.assign(
        other=np.random.default_rng(0).integers(20_000, size=len(data)),
        level=np.arange(len(data)) % 900,
        ms=data["visit"] * 10**7,
    )
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "columns": ("y ~ C(x) + (1 | id)", {}),
        "interactions": ("y ~ C(level) * C(visit) + (1 | id)", {}),
        "effects": ("y ~ t + (C(level) | id)", {}),
        "responses": (" + ".join(f"I(y + {k}*x)" for k in range(40)) + " ~ t", {}),
        "times": ("y ~ t", {"groups": "id", "correlation": tlmm.Unstructured(time="t")}),
        "span": ("y ~ t + (1 | id)", {"correlation": tlmm.AR(1, time="ms")}),
        "window": ("y ~ t", {"groups": "g", "correlation": tlmm.CompoundSymmetry()}),
        "scales": ("y ~ t + (1 | id)", {"variance_by": "x"}),
        "crossed": ("y ~ t + (1 | id) + (1 | other)", {"family": tlmm.Normal()}),
        "knots": ("y ~ s(x, k=100000)", {"family": tlmm.Normal()}),
    }
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    found = {
        name: once(partial(refusal, formula, data, options))
        for name, (formula, options) in cases.items()
    }
    show(pd.DataFrame.from_dict(found, "index", columns=["s", "refusal"]))


PARTS = {
    part.__name__: part
    for part in (subjects, groups, rows, row_level, long_subjects, insteval, limits)
}  # the cap stays, so it is last

if __name__ == "__main__":
    print(machine(), end="\n\n")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
