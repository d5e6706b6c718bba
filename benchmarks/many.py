"""`fit_many` on 12 subjects with four visits: its speed and memory, its size, and its discoveries.

Usage: python benchmarks/many.py speed|memory|size|discoveries [responses]
"""

import resource
import sys
import warnings

import numpy as np
import pandas as pd
from common import fresh_seeds, grid, machine, race, run_r, show

import tlmm

RIGHT = "arm + t + (1 | id)"


def expression(count: int, errors: str, share_true: float = 0) -> tuple[pd.DataFrame, list[str]]:
    """The first `share_true` of the responses rise by 0.6 a visit."""
    rng, design = np.random.default_rng(fresh_seeds(1)[0]), grid(id=12, t=4).eval("arm = id % 2")
    noise = rng.standard_t(4, (48, count)) if errors == "t(4)" else rng.normal(size=(48, count))
    if errors == "wild":
        noise *= np.where(rng.random(noise.shape) < 0.05, 10, 1)
    slopes = 0.6 * (np.arange(count) < share_true * count)
    values = rng.normal(size=(12, count))[design["id"]] + np.outer(design["t"], slopes) + noise
    names = [f"g{k}" for k in range(count)]
    return pd.concat([design, pd.DataFrame(values, columns=names)], axis=1), names


def speed(count: int) -> None:
    data, names = expression(count, "t(4)")
    (own, _), (loop, _) = race(
        lambda: tlmm.fit_many(f". ~ {RIGHT}", data, names, family=tlmm.StudentT()).tidy(),
        lambda: [tlmm.fit(f"{name} ~ {RIGHT}", data, tlmm.StudentT()).tidy() for name in names],
        repeats=1,
    )
    code = f"""suppressMessages(library(lmerTest))
    each <- function(g) suppressMessages(summary(lmer(paste(g, "~ {RIGHT}"), d)))
    cat(system.time(for (g in names(d)[-(1:3)]) each(g))[["elapsed"]], "\\n")"""
    peer = run_r(code, data)[-1][0]
    print(f"{own:.1f} s: {own / loop:.2f} of a loop over fit, and {own / peer:.2f} of lmerTest's.")


def memory(count: int) -> None:
    data, names = expression(count, "t(4)")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tlmm.fit_many(f". ~ {RIGHT}", data, names, family=tlmm.StudentT()).tidy()
    print(f"{(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024:.0f} MB")


def size(count: int) -> None:
    lines = {}
    for errors in ("t(4)", "wild"):
        tests = tlmm.fit_many(f". ~ {RIGHT}", *expression(count, errors), n_jobs=-1).anova()
        for term, of_term in tests.groupby("term")["pvalue"]:
            lines[errors, term] = {level: (of_term < level).mean() for level in (0.05, 0.001)}
    show(100 * pd.DataFrame(lines).T, ".2f")


def discoveries(count: int) -> None:
    lines = {}
    for errors in ("normal", "t(4)", "wild"):
        data, names = expression(count, errors, share_true=0.1)
        for label, family in {"plain call": None, "Normal": tlmm.Normal()}.items():
            fits = tlmm.fit_many(f". ~ {RIGHT}", data, names, n_jobs=-1, family=family)
            found = fits.anova().xs("t", level="term").query("pvalue_adjusted < 0.05").index
            is_true = found.isin(names[: count // 10])
            lines[errors, label] = {"true": is_true.sum(), "false": (~is_true).sum()}
    show(pd.DataFrame(lines).T)


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", tlmm.TlmmWarning)
    parts = {speed: 1000, memory: 20_000, size: 10_000, discoveries: 2000}
    part = {one.__name__: one for one in parts}[sys.argv[1]]
    part(int(sys.argv[2]) if sys.argv[2:] else parts[part])
