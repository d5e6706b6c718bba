"""Does the default fit find the maximum on data that are hard on purpose?

Each fit is compared with the best of ten random starts, a tighter tolerance and, where they apply,
two EM algorithms. The normal fits that lme4 can make are compared with lme4's. A family is left out
of the kinds that it does not take. The families are t (StudentT), normal, rows (IndependentT),
slash, contaminated, skew (SkewT) and skew-rows (IndependentT with skew=True).
Usage: python benchmarks/convergence.py [data sets of each kind] [kind ...] [--families family ...]
"""

import argparse
import shutil
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, run_r, show
from designs import (
    CROSSED,
    CROSSED_SLOPE,
    SCHOOLS,
    SHARES,
    VAN_DYK,
    VAN_DYK_VARIANCES,
    autoregressive,
    contaminated,
    curve,
    people_and_items,
    schools,
    van_dyk,
)

import tlmm
from tlmm.algorithms import offers as search_offers
from tlmm.algorithms.starts import scattered_start

Case = tuple[str, pd.DataFrame, dict[str, Any]]
SLOPES = "y ~ t + x + (t | id)"
FAMILIES = {
    "t": tlmm.StudentT(),
    "normal": tlmm.Normal(),
    "rows": tlmm.IndependentT(),
    "slash": tlmm.Slash(),
    "contaminated": tlmm.ContaminatedNormal(),
    "skew": tlmm.SkewT(),
    "skew-rows": tlmm.IndependentT(skew=True),
}
ROW_NUS = (1.5, 3, 10, np.inf)


def growth(
    rng: np.random.Generator,
    sizes: Any = (6,) * 25,
    factor: Any = ((1.5, 0), (0.2, 0.4)),
    nu: float = 5,
    phi: float = 0,
) -> pd.DataFrame:
    """Random intercepts and slopes whose scale matrix is factor @ factor.T."""
    who, visit = np.nonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
    effects = (rng.normal(size=(len(sizes), 2)) @ np.transpose(factor))[who]
    noise = (
        effects[:, 0]
        + effects[:, 1] * visit
        + autoregressive(rng.normal(size=len(who)), visit, phi)
    )
    spread = rng.gamma(nu / 2, 2 / nu, len(sizes))[who] ** -0.5 if np.isfinite(nu) else 1
    x = rng.normal(size=len(who))
    return pd.DataFrame({"id": who, "t": visit, "x": x, "y": 5 + visit + x + spread * noise})


def one_outlier(rng: np.random.Generator) -> Case:
    data = growth(rng, nu=np.inf)
    data.loc[rng.integers(len(data)), "y"] += 1e6
    return SLOPES, data, {}


def six_effects(rng: np.random.Generator) -> Case:
    who, Z = np.repeat(np.arange(30), 10), rng.normal(size=(300, 5))
    effects = (
        rng.normal(size=(30, 6)) @ (rng.normal(size=(6, 6)) * rng.choice([0, 0.2, 1], (6, 1)))
    )[who]
    noise = effects[:, 0] + (Z * effects[:, 1:]).sum(axis=1) + rng.normal(size=300)
    data = pd.DataFrame(Z, columns=list("abcde")).assign(
        id=who, y=noise * rng.gamma(3, 1 / 3, 30)[who] ** -0.5
    )
    return "y ~ a + (a + b + c + d + e | id)", data, {}


def three_responses(rng: np.random.Generator) -> Case:
    who, t = np.divmod(np.arange(150), 5)
    values = (rng.normal(size=(30, 3)) @ rng.normal(size=(3, 3)))[who] + rng.normal(
        size=(150, 3)
    ) @ rng.normal(size=(3, 3))
    values = np.where(
        rng.random((150, 3)) < 0.4, np.nan, values * rng.gamma(3, 1 / 3, (30, 1))[who] ** -0.5
    )
    return (
        "u + v + w ~ t + (1 | id)",
        pd.DataFrame(values, columns=list("uvw")).assign(id=who, t=t),
        {},
    )


def crossed(rng: np.random.Generator) -> Case:
    """Ten people by eight items with a fifth of the answers missing. A variance may be zero."""
    roots = (rng.choice([0, 1, 3]), rng.choice([0, 0.7]), 0)
    data = people_and_items(rng, 10, 8, rng.choice(ROW_NUS), roots)
    return CROSSED, data[rng.random(len(data)) > 0.2], {}


def crossed_slopes(rng: np.random.Generator) -> Case:
    roots = (1, 0.7, rng.choice([0, 0.3, 1]))
    return CROSSED_SLOPE, people_and_items(rng, 12, 16, rng.choice(ROW_NUS), roots), {}


def nested(rng: np.random.Generator) -> Case:
    roots = (rng.choice([0, 1, 3]), rng.choice([0, 0.7]))
    return SCHOOLS, schools(rng, rng.choice(ROW_NUS), rng.choice([2, 4]), roots), {}


def smooth(rng: np.random.Generator, sizes: Any = (40, 150)) -> Case:
    data = curve(rng, rng.choice(sizes), rng.choice(ROW_NUS), height=rng.choice([0, 1, 5]))
    return "y ~ s(x, k=10)", data, {}


def serial(structure: Any, rng: np.random.Generator, subjects: int = 30) -> Case:
    """Subjects with dropout, whose errors are a random intercept plus AR(1)."""
    phi, factor = rng.choice([-0.5, 0.3, 0.9]), [[rng.choice([0, 1]), 0], [0, 0]]
    data = growth(rng, rng.choice([3, 5, 5, 5], subjects), factor, phi=phi)
    return "y ~ t + x", data, {"groups": "id", "correlation": structure}


def spatial(rng: np.random.Generator, fields: int = 10) -> Case:
    """Fields of twelve places each."""
    places = rng.uniform(0, 10, (fields, 12, 2))
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    scale = 0.8 * np.exp(-distances / rng.choice([1, 4])) + 0.2 * np.eye(12)
    y = np.linalg.cholesky(scale) @ rng.normal(size=(fields, 12, 1))
    data = pd.DataFrame(places.reshape(-1, 2), columns=["east", "north"])
    kind = rng.choice(["exponential", "gaussian", "spherical"])
    structure = tlmm.Spatial(["east", "north"], str(kind), nugget=True)
    data = data.assign(id=np.arange(y.size) // 12, y=y.ravel())
    return "y ~ east", data, {"groups": "id", "correlation": structure}


def growing_scale(rng: np.random.Generator) -> Case:
    data = growth(rng)
    data["y"] += np.exp(rng.choice([0, 0.3, 1]) * data["t"]) * rng.normal(size=len(data))
    return SLOPES, data, {"variance": "t + x"}


def censored(rng: np.random.Generator) -> Case:
    data = growth(rng, factor=[[rng.choice([0, 1, 3]), 0], [0, 0]], nu=rng.choice(ROW_NUS))
    limit = data["y"].quantile(rng.choice([0.1, 0.4, 0.7]))
    data = data.assign(low=data["y"] < limit, y=data["y"].clip(lower=limit))
    return "y ~ t + x + (1 | id)", data, {"censored": tlmm.Censored(below="low")}


def skewed(rng: np.random.Generator, subjects: int = 40) -> Case:
    """The intercepts, the slopes and the errors may each have a long tail on either side."""
    data = growth(rng, [6] * subjects, nu=rng.choice([4, np.inf]))
    intercepts, slopes = rng.exponential(size=(2, subjects))[:, data["id"]]
    parts = np.array([3 * intercepts, slopes * data["t"], 2 * rng.exponential(size=len(data))])
    return SLOPES, data.assign(y=data["y"] + rng.choice([-1, 0, 1], 3) @ parts), {}


def few_large(rng: np.random.Generator) -> Case:
    sizes = rng.integers(20, 60, rng.choice([4, 8]))
    return "y ~ t + x + (1 | id)", growth(rng, sizes, [[1.5, 0], [0, 0]], rng.choice(ROW_NUS)), {}


def ties(rng: np.random.Generator) -> Case:
    """Scores on a coarse scale, which for some subjects never change."""
    data = growth(rng, [4] * 40, [[1.5, 0], [0, 0]])
    scores = np.round((data["y"] - data["t"] - data["x"]) / rng.choice([1, 2]))
    return "y ~ t + (1 | id)", data.assign(y=scores), {}


def far_covariate(rng: np.random.Generator) -> Case:
    data = growth(rng)
    data.loc[rng.choice(len(data), rng.choice([1, 3])), "x"] = rng.choice([20, 999])
    return SLOPES, data, {}


def bounded_kernel(rng: np.random.Generator, fields: int = 10) -> Case:
    formula, data, options = spatial(rng, fields)
    coordinates, kind = [(["east", "north"], "spherical"), ("east", "linear")][rng.integers(2)]
    kernel = tlmm.Spatial(coordinates, kind, nugget=True)
    return formula, data, options | {"correlation": kernel}


def strong_correlation(rng: np.random.Generator, subjects: int = 20) -> Case:
    data = growth(rng, [10] * subjects, [[1.5, 0], [0, 0]], phi=rng.choice([-0.98, 0.98]))
    return "y ~ t + x + (1 | id)", data, {"correlation": tlmm.AR(1, time="t")}


def one_huge_subject(rng: np.random.Generator) -> Case:
    data = growth(rng, sizes=[*rng.choice([1, 1, 2, 3, 8], 22), 4900, 6], factor=[[1.5, 0], [0, 0]])
    return "y ~ x + (x | id)", data.assign(y=data["y"] - data["t"]), {}


def few_levels(rng: np.random.Generator) -> Case:
    roots = (rng.choice([0, 0.1, 1]), rng.choice([0, 0.7]), 0)
    data = people_and_items(rng, 6, 1040, rng.choice(ROW_NUS), roots)
    return CROSSED, data[rng.random(len(data)) > 0.2], {}


STRUCTURES = {
    "ARMA(1, 1)": tlmm.ARMA(1, 1, time="t"),
    "Toeplitz": tlmm.Toeplitz("t"),
    "ante-dependence": tlmm.AnteDependence("t"),
    "damped exponential": tlmm.DampedExponential("t"),
}

# A kind's place here is part of its seeds, so a new kind goes at the end.
KINDS: dict[str, Callable[[np.random.Generator], Case]] = {
    "van Dyk's design": lambda rng: (VAN_DYK, van_dyk(rng, rng.choice(VAN_DYK_VARIANCES)), {}),
    "contamination": lambda rng: (
        "y ~ t + (t | id)",
        contaminated(rng, *rng.choice(SHARES, 2), rng.choice([2, 4])),
        {},
    ),
    "zero variances": lambda rng: (
        SLOPES,
        growth(rng, factor=np.diag(rng.choice([0, 0, 1], 2))),
        {},
    ),
    "correlation +-1": lambda rng: (
        SLOPES,
        growth(rng, factor=[[1.5, 0], [rng.choice([-0.4, 0.4]), 0]]),
        {},
    ),
    "five subjects": lambda rng: (SLOPES, growth(rng, sizes=[6] * 5), {}),
    "unbalanced": lambda rng: (
        SLOPES,
        growth(rng, sizes=[*rng.choice([1, 1, 2, 3, 8], 22), 40, 6]),
        {},
    ),
    "nu 0.7 to infinite": lambda rng: (
        SLOPES,
        growth(rng, nu=rng.choice([0.7, 1, 2, 30, np.inf])),
        {},
    ),
    "outlier of 1e6": one_outlier,
    "subjects 1e6 apart": lambda rng: (
        SLOPES,
        growth(rng, factor=np.diag([1e6, rng.choice([0.4, 1e6])])),
        {},
    ),
    "phi +-0.98": strong_correlation,
    "six effects": six_effects,
    "three responses": three_responses,
    "crossed": crossed,
    "crossed slopes": crossed_slopes,
    "nested": nested,
    "smooth": smooth,
    **{name: partial(serial, structure) for name, structure in STRUCTURES.items()},
    "spatial": spatial,
    "variance formula": growing_scale,
    "censored": censored,
    "skewed": skewed,
    "few large subjects": few_large,
    "ties": ties,
    "outlying covariate": far_covariate,
    "bounded kernel": bounded_kernel,
}
LARGE: dict[str, Callable[[np.random.Generator], Case]] = {
    "5,000 rows, zero variances": lambda rng: (
        SLOPES,
        growth(rng, [6] * 834, np.diag(rng.choice([0, 0, 1], 2))),
        {},
    ),
    "5,000 rows, unbalanced": one_huge_subject,
    "5,000 rows, phi +-0.98": partial(strong_correlation, subjects=500),
    "5,000 rows, crossed": few_levels,
    "5,000 rows, smooth": partial(smooth, sizes=[5000]),
    "5,000 rows, ARMA(1, 1)": partial(serial, STRUCTURES["ARMA(1, 1)"], subjects=1112),
    "5,000 rows, bounded kernel": partial(bounded_kernel, fields=417),
    "5,000 rows, skewed": partial(skewed, subjects=834),
}
KINDS |= LARGE
WITHOUT_SUBJECTS = ("crossed", "crossed slopes", "smooth")
WITHOUT_EFFECTS = (*STRUCTURES, "spatial", "bounded kernel")
WITHOUT_EM = (*WITHOUT_SUBJECTS, *WITHOUT_EFFECTS, "nested", "variance formula", "censored")


def case(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), seed]))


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
    with_em = family in ("t", "normal") and kind not in WITHOUT_EM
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
    if options or kind in ("three responses", "smooth") or not shutil.which("Rscript"):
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
    seeds = fresh_seeds(arguments.count)
    for family in arguments.families:
        kinds = [kind for kind in arguments.kinds if applies(family, kind)]
        if not kinds:
            print(f"{FAMILIES[family]!r} takes none of these kinds.\n")
            continue
        tasks = [(kind, seed, family) for kind in kinds for seed in seeds]
        if arguments.offers:
            lines = chain.from_iterable(on_all_cores(without_each_offer, tasks))
            show(pd.DataFrame(lines).groupby("offer").sum().rename_axis(repr(FAMILIES[family])))
            continue
        fits = pd.DataFrame(on_all_cores(trial, tasks)).assign(gap=np.nan)
        if family == "normal":
            peers = on_all_cores(lme4_values, [(kind, seeds) for kind in kinds])
            fits["gap"] = fits["llf"] - np.concatenate(peers)
        report(family, fits)


if __name__ == "__main__":
    main()
