"""Small-sample inference in trials: its coverage, and the time that it takes.

python benchmarks/trials.py [REPLICATES]   coverage of the last visit's difference between arms
python benchmarks/trials.py speed          the table's time with 1,000 subjects and ten visits
"""

import sys
import time

import numpy as np
import pandas as pd
from common import fresh_seeds, machine, on_all_cores, show
from designs import LAST_DIFFERENCE, large_trial, trial

import tlmm

SEED = 1997
METHODS = {
    "Satterthwaite": {"cov_type": "expected"},
    "Kenward-Roger": {"df_method": "kenward-roger"},
    "CR2": {"cov_type": "cr2"},
    "CR3": {"cov_type": "cr3"},
}
SETTINGS = {"normal": (np.inf, tlmm.Normal()), "t(4)": (4.0, tlmm.StudentT())}


def mmrm(data: pd.DataFrame, family: object, covariates: str = "") -> tlmm.Model:
    formula = f"y ~ arm * factor(visit){covariates}"
    structure = tlmm.Unstructured(time="visit")
    return tlmm.Model(formula, data, family, groups="subject", correlation=structure)


def replicate(setting: str, number: int) -> list[dict[str, object]]:
    """A fit that does not converge still counts in the coverage."""
    nu, family = SETTINGS[setting]
    data = trial(np.random.default_rng([SEED, number]), per_arm=12, visits=4, nu=nu)
    model = mmrm(data, family)
    records = []
    fit = None
    for method, options in METHODS.items():
        fit = model.fit(reml=True, start=fit, **options)
        last = fit.pairwise("arm", at={"visit": 3}).loc["active - control"]
        records.append(
            {
                "data and fit": setting,
                "method": method,
                "coverage %": 100.0 * (last["lower"] <= LAST_DIFFERENCE <= last["upper"]),
                "width": last["upper"] - last["lower"],
                "converged %": 100.0 * fit.converged,
            }
        )
    return records


def coverage(replicates: int) -> None:
    tasks = [(setting, number) for setting in SETTINGS for number in fresh_seeds(replicates)]
    records = [record for some in on_all_cores(replicate, tasks) for record in some]
    error = 100 * np.sqrt(0.95 * 0.05 / replicates)
    print(f"{replicates} trials of 12 subjects an arm; Monte Carlo error {error:.1f} points")
    show(pd.DataFrame(records).groupby(["data and fit", "method"], sort=False).mean(), ".2f")


def speed() -> None:
    """Seconds for a fit with its `tidy` and `anova`, less those for a plain fit alone."""
    seconds: dict[str, dict[str, float]] = {}
    for setting, (nu, family) in SETTINGS.items():
        model = mmrm(large_trial(nu), family, " + x0 + x1 + x2 + x3 + x4")
        start = time.perf_counter()
        model.fit(reml=True)
        own = seconds[setting] = {"the fit": time.perf_counter() - start}
        for method, options in METHODS.items():
            start = time.perf_counter()
            fit = model.fit(reml=True, **options)
            fit.tidy()
            fit.anova()
            own[method] = time.perf_counter() - start - own["the fit"]
    show(pd.DataFrame(seconds), ".2f")


if __name__ == "__main__":
    print(machine())
    argument = sys.argv[1] if len(sys.argv) > 1 else "2000"
    if argument == "speed":
        speed()
    else:
        coverage(int(argument))
