"""Does the default fit find the maximum on data that are hard on purpose?

Each fit is compared with the best of ten random starts, a tighter tolerance and, where they apply,
two EM algorithms. The normal fits that lme4 can make are compared with lme4's. A family is left out
of the kinds that it does not take. The families are t (StudentT), normal, rows (IndependentT),
slash, contaminated, skew (SkewT) and skew-rows (IndependentT with skew=True).
The kinds with 5,000 rows get at most ten data sets. --offers judges the further starts instead.
Usage: python benchmarks/convergence.py [data sets of each kind] [kind ...] [--families family ...]
"""

import argparse
import shutil
from collections import Counter
from functools import partial
from itertools import chain
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, run_r, show

import tlmm
from tests.hard_data import (
    KINDS,
    LARGE,
    STRUCTURES,
    case,
)
from tlmm.algorithms import offers as search_offers
from tlmm.algorithms.starts import scattered_start

FAMILIES = {
    "t": tlmm.StudentT(),
    "normal": tlmm.Normal(),
    "rows": tlmm.IndependentT(),
    "slash": tlmm.Slash(),
    "contaminated": tlmm.ContaminatedNormal(),
    "skew": tlmm.SkewT(),
    "skew-rows": tlmm.IndependentT(skew=True),
}
WITHOUT_SUBJECTS = ("crossed", "crossed slopes", "smooth")
WITHOUT_EFFECTS = (*STRUCTURES, "spatial", "bounded kernel")
WITHOUT_EM = (*WITHOUT_SUBJECTS, *WITHOUT_EFFECTS, "nested", "variance formula", "censored")


def applies(family: str, kind: str) -> bool:
    kind = kind.removeprefix("5,000 rows, ")
    if family in ("normal", "rows", "skew-rows"):
        return True
    if family == "skew" and kind in WITHOUT_EFFECTS:
        return False
    return kind not in WITHOUT_SUBJECTS and (family == "t" or kind != "censored")


def against_rivals(model: tlmm.Model, seed: int, with_em: bool) -> dict[str, Any]:
    by_ml = partial(model.fit, reml=False)
    fit = by_ml()
    tighter = by_ml(start=fit, tol=1e-11)
    rivals = [by_ml(n_starts=11, seed=seed), tighter]
    climbed = tighter.llf - fit.llf
    if with_em:
        rivals += [by_ml(start=by_ml(name, maxiter=15)) for name in ("px-em", "ecme")]
        # EM can only climb. If it does so from the fit, the fit was on a slope.
        climbed = max(climbed, by_ml("ecme", start=fit, maxiter=5).history.max() - fit.llf)
    best = max([fit.llf, *(rival.llf for rival in rivals if rival.converged)])
    return {
        "llf": fit.llf,
        "unconverged": not fit.converged,
        "nan": not np.isfinite([fit.llf, *fit.params, *fit.bse]).all(),
        "short": best - fit.llf,
        "slope": fit.converged and climbed > 1e-4,
        "iterations": fit.n_iter,
    }


def trial(kind: str, seed: int, family: str) -> dict[str, Any]:
    """A crash, in the fit or in a rival, is recorded, and the fit does not count as the best."""
    formula, data, options = case(kind, seed)
    with_em = family in ("t", "normal") and kind not in (*WITHOUT_EM, *LARGE)
    line = {"kind": kind, "seed": seed, "family": family, "error": ""}
    try:
        model = tlmm.Model(formula, data, FAMILIES[family], **options)
        return line | against_rivals(model, seed, with_em)
    except Exception as error:
        numbers = dict.fromkeys(["llf", "short", "iterations"], np.nan)
        flags = dict.fromkeys(["unconverged", "nan", "slope"], False)
        return line | numbers | flags | {"error": repr(error)[:100]}


def _fit_with(model: tlmm.Model, offers: list[Any]) -> tlmm.Results:
    with mock.patch.object(search_offers, "OFFERS", offers):
        return model.fit(reml=False)


def _counted(offer: Any, counts: Counter[str], search: search_offers.Search) -> list[Any]:
    starts = offer(search)
    counts[offer.__name__] = max(counts[offer.__name__], len(starts))
    return starts


def _as_many_at_random(offer: Any, search: search_offers.Search) -> list[Any]:
    rng = np.random.default_rng(1)
    return [scattered_start(search.problem, search.origin, rng) for _ in offer(search)]


def without_each_offer(kind: str, seed: int, family: str) -> list[dict[str, Any]]:
    """What the fit loses without each offer of starts, and with as many random ones instead.

    Where all the starts led to one maximum, none mattered.
    """
    formula, data, options = case(kind, seed)
    model = tlmm.Model(formula, data, FAMILIES[family], **options)
    every, counts = search_offers.OFFERS, Counter[str]()
    fit = _fit_with(model, [partial(_counted, offer, counts) for offer in every])
    first = fit.llf if len(fit.modes) == 1 else _fit_with(model, []).llf
    lines = []
    for k, offer in enumerate(every):
        if counts[offer.__name__]:
            left_out = at_random = fit.llf
            if first < fit.llf - 1e-4:
                left_out = at_random = _fit_with(model, [*every[:k], *every[k + 1 :]]).llf
            if left_out < fit.llf - 1e-4:
                instead = partial(_as_many_at_random, offer)
                at_random = _fit_with(model, [*every[:k], instead, *every[k + 1 :]]).llf
            lines.append(
                {
                    "offer": offer.__name__,
                    "offered": 1,
                    "missed without it": left_out < fit.llf - 1e-4,
                    "missed with random starts": at_random < fit.llf - 1e-4,
                }
            )
    return lines


def lme4_values(kind: str, seeds: range) -> list[float]:
    formula, _, options = case(kind, 0)
    if options or kind.endswith(("three responses", "smooth")) or not shutil.which("Rscript"):
        return [np.nan] * len(seeds)
    data = pd.concat([case(kind, seed)[1].assign(seed=seed) for seed in seeds])
    code = f"""suppressMessages(library(lme4))
    control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
    for (part in split(d, d$seed))
      cat(tryCatch(logLik(lmer({formula}, part, REML = FALSE, control = control)),
                   error = function(e) NA), "\\n")"""
    return [line[0] for line in run_r(code, data)]


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=100)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--offers", action="store_true", help="judge each offer of starts")
    arguments = parser.parse_args()
    if not set(arguments.kinds) <= set(KINDS):
        parser.error(f"the kinds are {list(KINDS)}")
    return arguments


def report(family: str, fits: pd.DataFrame) -> None:
    counts = fits.assign(
        fits=1,
        best=fits["short"] <= 1e-4,
        crashed=fits["error"] != "",
        with_lme4=fits["gap"].notna(),
        above_lme4=fits["gap"] > 1e-4,
        below_lme4=fits["gap"] < -1e-4,
    )
    columns = ["fits", "best", "unconverged", "crashed", "nan", "slope"]
    if family == "normal":
        columns += ["with_lme4", "above_lme4", "below_lme4"]
    table = counts.groupby("kind", sort=False)[columns].sum()
    table.loc["all"] = table.sum()
    show(table.rename_axis(repr(FAMILIES[family])))
    print(f"{counts['best'].mean():.2%} of the {len(fits)} fits are within 1e-4 of the best.")
    print(f"{(fits['short'] <= 0.01).sum()} are within 0.01.")
    iterations = fits["iterations"]
    print(f"Iterations: median {iterations.median():g}, most {iterations.max():g}.\n")
    doubtful = ~counts["best"] | counts[["unconverged", "nan", "below_lme4", "slope"]].any(axis=1)
    if doubtful.any():
        show(fits[doubtful])


def main() -> None:
    arguments = read_arguments()
    seeds = {kind: fresh_seeds(arguments.count) for kind in KINDS}
    seeds |= dict.fromkeys(LARGE, fresh_seeds(min(arguments.count, 10)))
    for family in arguments.families:
        kinds = [kind for kind in arguments.kinds if applies(family, kind)]
        if not kinds:
            print(f"{FAMILIES[family]!r} takes none of these kinds.\n")
            continue
        tasks = [(kind, seed, family) for kind in kinds for seed in seeds[kind]]
        if arguments.offers:
            lines = chain.from_iterable(on_all_cores(without_each_offer, tasks))
            show(pd.DataFrame(lines).groupby("offer").sum().rename_axis(repr(FAMILIES[family])))
            continue
        fits = pd.DataFrame(on_all_cores(trial, tasks)).assign(gap=np.nan)
        if family == "normal":
            peers = on_all_cores(lme4_values, [(kind, seeds[kind]) for kind in kinds])
            fits["gap"] = fits["llf"] - np.concatenate(peers)
        report(family, fits)


if __name__ == "__main__":
    main()
