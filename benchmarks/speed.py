"""Times tlmm beside its peers, from a data frame to estimates and standard errors.

It needs `pip install ".[benchmarks]"`, and R with lme4, nlme and glmmTMB. R must use an
optimised BLAS, such as OpenBLAS: the reference BLAS makes lme4 four times slower on InstEval.
Usage: python benchmarks/speed.py [part ...]
"""

import compileall
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import designs
import mixedlm_rs
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import machine, once, race, run_r, show, time_r
from designs import GROWTH, INSTEVAL, PANEL, panel
from threadpoolctl import threadpool_limits

import tlmm
from tests import hard_data

Line = tuple[
    str, float, str, float, float
]  # work, tlmm's seconds, peer, its seconds, gap in log-likelihood


def ours(formula: str, data: pd.DataFrame, family: Any = None, **options: Any) -> tlmm.Results:
    """As the peers are timed: one model, by ML, with standard errors from the information."""
    options = {"reml": False, "cov_type": "expected", **options}
    fit = tlmm.fit(formula, data, family or tlmm.StudentT(), **options)
    if not (fit.converged and np.isfinite([*fit.params, *fit.bse]).all()):
        raise RuntimeError(f"{formula} did not converge")
    return fit


def theirs(
    mixedlm: Callable[..., Any], fixed: str, slope: str, group: str, data: pd.DataFrame
) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = mixedlm(fixed, data, groups=group, re_formula=f"~{slope}").fit(reml=False)
        fit.params, fit.bse  # noqa: B018
    return fit.llf


def one_factor(
    name: str, data: pd.DataFrame, parts: tuple[str, str, str], repeats: int
) -> Iterator[Line]:
    formula = "{} + ({} | {})".format(*parts)
    (t, _), (normal, fit), (rust, llf) = race(
        partial(ours, formula, data),
        partial(ours, formula, data, tlmm.Normal()),
        partial(theirs, mixedlm_rs.mixedlm, *parts, data),
        repeats=repeats,
    )
    if abs(fit.llf - llf) > 1e-2:
        raise RuntimeError(f"{name}: the normal log-likelihoods differ: {fit.llf} and {llf}")
    yield f"{name}, t", t, "mixedlm-rs", rust, np.nan
    yield f"{name}, normal", normal, "mixedlm-rs", rust, fit.llf - llf
    seconds, llf = time_r(
        "lme4", f"lmer({formula}, d, REML = FALSE)", data, 9 if len(data) < 1000 else 1
    )
    yield f"{name}, normal", normal, "lme4", seconds, fit.llf - llf
    if len(data) < 100_000:
        seconds, llf = once(partial(theirs, smf.mixedlm, *parts, data))
        yield f"{name}, normal", normal, "statsmodels", seconds, fit.llf - llf


def subjects() -> Iterator[Line]:
    yield from one_factor(
        "Orthodont", tlmm.datasets.load("orthodont"), ("distance ~ age*Sex", "age", "Subject"), 41
    )
    for count in (10_000, 100_000):
        yield from one_factor(f"panel of {count:,}", panel(count), ("y ~ g*t + x", "t", "id"), 11)


def plain() -> Iterator[Line]:
    for count in (10_000, 100_000):
        data = panel(count)
        (seconds, _), (peer, _) = race(
            lambda data=data: tlmm.fit(PANEL, data).bse,
            partial(theirs, mixedlm_rs.mixedlm, "y ~ g*t + x", "t", "id", data),
            repeats=5,
        )
        yield f"panel of {count:,}, the plain call", seconds, "mixedlm-rs", peer, np.nan


def serial() -> Iterator[Line]:
    data, correlation = panel(10_000, phi=0.5), tlmm.AR(1, time="visit")
    ((seconds, _),) = race(partial(ours, PANEL, data, correlation=correlation), repeats=7)
    call = """lme(y ~ g*t + x, d, ~ t | id, corAR1(form = ~ visit | id), method = "ML",
                  control = list(returnObject = TRUE))"""
    peer, llf = time_r("nlme", call, data)
    gap = ours(PANEL, data, tlmm.Normal(), correlation=correlation).llf - llf
    yield "panel of 10,000, t AR(1)", seconds, "nlme", peer, gap
    data = tlmm.datasets.load("pbcseq")
    work = partial(
        ours, "log(bili) + albumin ~ years + (years | id)", data, correlation=correlation
    )
    yield "pbcseq, two responses, t AR(1)", race(work, repeats=5)[0][0], "", np.nan, np.nan


def crossed() -> Iterator[Line]:
    data = tlmm.datasets.load("insteval")
    ((seconds, fit),) = race(partial(ours, INSTEVAL, data, tlmm.Normal()), repeats=5)
    peer, llf = time_r("lme4", f"lmer({INSTEVAL}, d, REML = FALSE)", data)
    yield "InstEval, normal", seconds, "lme4", peer, fit.llf - llf


def sparse() -> Iterator[Line]:
    for count in (20_000, 60_000):
        data = designs.pupils_and_teachers(count)
        ((seconds, fit),) = race(partial(ours, designs.PUPILS, data, tlmm.Normal()), repeats=3)
        peer, llf = time_r("lme4", f"lmer({designs.PUPILS}, d, REML = FALSE)", data)
        yield f"{count:,} pupils, normal", seconds, "lme4", peer, fit.llf - llf


def blocked() -> Iterator[Line]:
    data = tlmm.datasets.load("ham")
    for name in ("Product", "Information"):  # so that R too reads them as factors
        data[name] = data[name].cat.rename_categories("level {}".format)
    (normal, fit), (t, _) = race(
        partial(ours, designs.HAM, data, tlmm.Normal()),
        partial(ours, designs.HAM, data),
        repeats=21,
    )
    peer, llf = time_r("lme4", f"lmer({designs.HAM}, d, REML = FALSE)", data, 9)
    yield "ham, normal", normal, "lme4", peer, fit.llf - llf
    yield "ham, t", t, "lme4, normal", peer, np.nan
    data = designs.tasting_panel()
    ((normal, fit),) = race(partial(ours, designs.TASTING, data, tlmm.Normal()), repeats=21)
    peer, llf = time_r("lme4", f"lmer({designs.TASTING}, d, REML = FALSE)", data, 9)
    yield "tasting panel, normal", normal, "lme4", peer, fit.llf - llf


def against_normal_lme4(name: str, formula: str, data: pd.DataFrame, repeats: int) -> Line:
    ((seconds, _),) = race(partial(ours, formula, data, tlmm.IndependentT()), repeats=repeats)
    peer, _ = time_r("lme4", f"lmer({formula}, d, REML = FALSE)", data, repeats)
    return f"{name}, IndependentT", seconds, "lme4, normal", peer, np.nan


def rows() -> Iterator[Line]:
    yield against_normal_lme4("panel of 10,000", PANEL, panel(10_000), 3)
    data = designs.schools_of_rooms(2000)
    yield against_normal_lme4("2,000 schools", "y ~ x + (1 | school/room)", data, 3)
    data = hard_data.people_and_items(np.random.default_rng(1), 20, 80, nu=4, roots=(1, 0.7, 0.5))
    yield against_normal_lme4("20 people by 80 items", hard_data.CROSSED_SLOPE, data, 9)
    yield against_normal_lme4("InstEval", INSTEVAL, tlmm.datasets.load("insteval"), 1)
    data = panel(1000)
    ((seconds, _),) = race(partial(ours, PANEL, data, tlmm.IndependentT()), repeats=3)
    peer, _ = time_r("glmmTMB", f"glmmTMB({PANEL}, d, family = t_family)", data)
    yield "panel of 1,000, IndependentT", seconds, "glmmTMB", peer, np.nan
    work = partial(ours, "y ~ s(x, k=30)", designs.wiggle(), tlmm.IndependentT())
    yield "spline of 200 rows, IndependentT", race(work, repeats=3)[0][0], "", np.nan, np.nan


def field() -> Iterator[Line]:
    correlation = tlmm.SeparableAR(["row", "col"], nugget=True)
    data = designs.field_trial()
    fit = partial(tlmm.fit, "y ~ 1 + (1 | genotype)", data, correlation=correlation)
    (seconds, _), (normal, _) = race(
        lambda: fit().summary(), lambda: fit(tlmm.Normal()).summary(), repeats=1
    )
    yield "field of 1,500 plots, the plain call with summary()", seconds, "Normal", normal, np.nan


def mmrm_table(data: pd.DataFrame, family: Any) -> tlmm.Results:
    correlation = tlmm.Unstructured(time="visit")
    fit = ours(designs.MMRM, data, family, groups="subject", correlation=correlation, reml=True)
    fit.tidy()
    return fit


def time_gls(data: pd.DataFrame, limit: int = 120) -> tuple[float, float]:
    """The seconds and the log-likelihood of nlme's MMRM, or the limit and NaN if it is reached."""
    code = f"""library(nlme); start <- proc.time()[["elapsed"]]; setTimeLimit(elapsed = {limit})
    llf <- tryCatch(
        logLik(gls({designs.MMRM}, d, corSymm(form = ~ I(visit + 1) | subject),
                   varIdent(form = ~ 1 | visit), control = list(apVar = FALSE))),
        error = function(e) if (grepl("time limit", conditionMessage(e))) NA else stop(e))
    setTimeLimit(); cat(proc.time()[["elapsed"]] - start, llf, "\\n")"""
    seconds, llf = run_r(code, data)[-1]
    return seconds, llf


def unstructured() -> Iterator[Line]:
    data = designs.large_trial(np.inf)
    with_gaps = data[np.random.default_rng(0).random(len(data)) > 0.1]
    (normal, fit), (gaps, _), (t, _) = race(
        partial(mmrm_table, data, tlmm.Normal()),
        partial(mmrm_table, with_gaps, tlmm.Normal()),
        partial(mmrm_table, designs.large_trial(4), tlmm.StudentT()),
        repeats=5,
    )
    peer, llf = time_gls(data)
    name = "nlme" if np.isfinite(llf) else "nlme, stopped unfinished"
    yield "MMRM with tidy(), normal", normal, name, peer, fit.llf - llf
    yield "the same with gaps", gaps, "that fit", normal, np.nan
    yield "MMRM with tidy(), t", t, "", np.nan, np.nan
    data = designs.many_responses(14)
    fitting, fit = once(partial(ours, " + ".join(data.columns.drop("x")) + " ~ x", data))
    yield "summary() of 14 responses", once(fit.summary)[0], "its own fit", fitting, np.nan


def bootstrap() -> Iterator[Line]:
    data = tlmm.datasets.load("orthodont")
    with threadpool_limits(1):
        seconds, _ = once(partial(ours(GROWTH, data).bootstrap, 1000, n_jobs=1, progress=False))
    code = f"""suppressMessages(library(lme4)); m <- lmer({GROWTH}, d, REML = FALSE)
    cat(system.time(suppressMessages(bootMer(m, fixef, 300, seed = 1)))[["elapsed"]], "\\n")"""
    yield "Orthodont, 1,000 t refits", seconds, "lme4, 300 refits", run_r(code, data)[-1][0], np.nan


def small() -> Iterator[Line]:
    data = tlmm.datasets.load("orthodont")
    (seconds, _), (peer, _) = race(
        lambda: str(ours(GROWTH, data).summary()),
        partial(theirs, mixedlm_rs.mixedlm, "distance ~ age*Sex", "age", "Subject", data),
        repeats=41,
    )
    yield "Orthodont, t with summary()", seconds, "mixedlm-rs", peer, np.nan

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 900))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + (1 | id)"
    subject = np.arange(len(data)) // 10
    data = data.assign(id=subject, y=rng.normal(size=300)[subject] + rng.normal(size=len(data)))
    for name, family in (("normal", tlmm.Normal()), ("t", tlmm.StudentT())):
        times = []
        for _ in range(3):  # a fit keeps what its anova works out, so each needs a new one
            fitting, fit = once(partial(ours, formula, data, family))
            times.append((once(fit.anova)[0], fitting))
        seconds, fitting = np.median(times, axis=0)
        yield f"anova of 900 covariates, {name}", seconds, "its own fit", fitting, np.nan


def importing() -> Iterator[Line]:
    code = (
        "import time, numpy, scipy.linalg, scipy.sparse, scipy.special, pandas, formulaic;"
        "start = time.perf_counter();"
        "import tlmm; print(time.perf_counter() - start)"
    )
    compileall.compile_dir(tlmm.__path__[0], quiet=1)  # as an installation does
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7)]
    yield "import, beyond its dependencies", float(np.median(times)), "", np.nan, np.nan


PARTS = {
    part.__name__: part
    for part in (
        subjects,
        plain,
        serial,
        crossed,
        sparse,
        blocked,
        rows,
        field,
        unstructured,
        bootstrap,
        small,
        importing,
    )
}

if __name__ == "__main__":
    print(machine(), end="\n\n")
    lines = [line for name in sys.argv[1:] or PARTS for line in PARTS[name]()]
    table = pd.DataFrame(
        lines, columns=["work", "tlmm (s)", "peer", "peer (s)", "normal llf above the peer's"]
    )
    table.insert(4, "ratio", table["tlmm (s)"] / table["peer (s)"])
    show(table.set_index("work"))
