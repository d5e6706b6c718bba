"""Does the default fit find the maximum on data that are hard on purpose?

Each fit is compared with the best of ten random starts and of two EM algorithms, and the normal
fits that lme4 can make with lme4's.
Usage: python benchmarks/convergence.py [data sets of each kind] [kind ...]
"""

import shutil
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import on_all_cores, run_r, show
from designs import SHARES, VAN_DYK, VAN_DYK_VARIANCES, autoregressive, contaminated, van_dyk

import tlmm

Case = tuple[str, pd.DataFrame, dict[str, Any]]
SLOPES = "y ~ t + x + (t | id)"
FIRST_SEED = 1000  # the search was tuned on lower seeds, which would flatter it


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
    "phi +-0.98": lambda rng: (
        "y ~ t + x + (1 | id)",
        growth(rng, [10] * 20, [[1.5, 0], [0, 0]], phi=rng.choice([-0.98, 0.98])),
        {"correlation": tlmm.AR(1, time="t")},
    ),
    "six effects": six_effects,
    "three responses": three_responses,
}


def case(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), seed]))


def trial(kind: str, seed: int, family: str) -> dict[str, Any]:
    formula, data, options = case(kind, seed)
    model = tlmm.Model(
        formula, data, tlmm.StudentT() if family == "t" else tlmm.Normal(), **options
    )
    fit = model.fit()
    rivals = [model.fit(n_starts=11, seed=seed), model.fit(start=fit, tol=1e-11)]
    rivals += [model.fit(start=model.fit(name, maxiter=15)) for name in ("px-em", "ecme")]
    # EM can only climb. If it does so from the fit, the fit was on a slope.
    climbed = model.fit("ecme", start=fit, maxiter=5).history.max() - fit.llf
    return {
        "kind": kind,
        "seed": seed,
        "family": family,
        "llf": fit.llf,
        "converged": fit.converged,
        "nan": not np.isfinite([fit.llf, *fit.params, *fit.bse]).all(),
        "short": max(rival.llf for rival in [fit, *rivals] if rival.converged or rival is fit)
        - fit.llf,
        "slope": fit.converged and max(climbed, rivals[1].llf - fit.llf) > 1e-4,
        "iterations": fit.n_iter,
    }


def lme4_values(kind: str, seeds: range) -> list[float]:
    formula, _, options = case(kind, 0)
    if options or kind == "three responses" or not shutil.which("Rscript"):
        return [np.nan] * len(seeds)
    data = pd.concat([case(kind, seed)[1].assign(seed=seed) for seed in seeds])
    code = f"""suppressMessages(library(lme4))
    control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
    for (part in split(d, d$seed))
      cat(tryCatch(logLik(lmer({formula}, part, REML = FALSE, control = control)),
                   error = function(e) NA), "\\n")"""
    return [line[0] for line in run_r(code, data)]


def main() -> None:
    count, kinds = int(sys.argv[1]) if sys.argv[1:] else 170, sys.argv[2:] or list(KINDS)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    tasks = [(kind, seed, family) for kind in kinds for seed in seeds for family in ("t", "normal")]
    found = pd.DataFrame(on_all_cores(trial, tasks))
    peers = on_all_cores(lme4_values, [(kind, seeds) for kind in kinds])
    found.loc[found["family"] == "normal", "lme4"] = np.concatenate(peers)
    gap = found["llf"] - found["lme4"]
    counts = found.assign(
        fits=1,
        best=found["short"] <= 1e-4,
        unconverged=~found["converged"],
        with_lme4=gap.notna(),
        above_lme4=gap > 1e-4,
        below_lme4=gap < -1e-4,
    )
    columns = [
        "fits",
        "best",
        "unconverged",
        "nan",
        "slope",
        "with_lme4",
        "above_lme4",
        "below_lme4",
    ]
    table = counts.groupby("kind", sort=False)[columns].sum()
    table.loc["all"] = table.sum()
    show(table)
    print(
        f"{len(found) // 2} data sets; "
        f"{counts['best'].mean():.2%} of the fits are within 1e-4 of the best."
    )
    print(
        f"Iterations: median {found['iterations'].median():g}, most {found['iterations'].max()}.\n"
    )
    show(
        found.assign(gap=gap)[
            ~counts["best"] | counts["unconverged"] | counts["below_lme4"] | counts["slope"]
        ]
    )


if __name__ == "__main__":
    main()
