"""Van Dyk (2000): five ECME algorithms for REML, and posterior modes.

The data are drawn from his design (4.1).
"""

import warnings

import numpy as np
import pandas as pd
from showing import show

import tlmm

warnings.simplefilter("ignore", tlmm.ConvergenceWarning)  # the table says which did not converge


def draw(rng: np.random.Generator, variance: float) -> pd.DataFrame:
    who, Z = np.repeat(np.arange(30), 3), rng.normal(size=(90, 3))
    of_effects = (Z * rng.normal(0, [1, 2, 3], (30, 3))[who]).sum(axis=1)
    y = 1 + of_effects + rng.normal(0, variance**0.5, 90)
    return pd.DataFrame(Z, columns=["z1", "z2", "z3"]).assign(id=who, y=y)


formula, rng, rows = "y ~ 1 + (0 + z1 + z2 + z3 | id)", np.random.default_rng(1), {}
for variance in (0.25, 81):
    data = draw(rng, variance)
    model = tlmm.Model(formula, data, tlmm.Normal())
    for name in ("ecme0", "ecme1", "ecme2", "px-ecme1", "px-ecme2", "auto"):
        fit = model.fit(name, reml=True, start="van-dyk", tol=1e-7, maxiter=1000)
        rows[f"error variance {variance:g}", name] = {
            "iterations": fit.n_iter,
            "llf": fit.llf,
            "converged": fit.converged,
        }
show("REML", pd.DataFrame.from_dict(rows, "index"), 2)

slow, orders = draw(np.random.default_rng([16, 0]), 4), {}
for effects in ("z1 + z2 + z3", "z3 + z2 + z1"):
    model = tlmm.Model(f"y ~ 1 + (0 + {effects} | id)", slow, tlmm.Normal())
    orders[effects] = {
        name: model.fit(name, reml=True, start="van-dyk", tol=1e-7, maxiter=1000).n_iter
        for name in ("px-ecme1", "px-ecme2")
    }
show("Iterations, by the order of the effects", pd.DataFrame(orders).T, 0)

priors = {
    "flat (REML)": (tlmm.Prior(), "px-ecme2"),
    "inverse Wishart": (
        tlmm.Prior(error_df=3, error_scale=50, random=tlmm.InverseWishart(5, 10)),
        "ecme0",
    ),
    "normal on L": (
        tlmm.Prior(error_df=3, error_scale=50, random=tlmm.CholeskyNormal(0, 0.01)),
        "ecme1",
    ),
}
modes = {
    name: {
        label: tlmm.fit(formula, data, tlmm.Normal(), prior=prior, algorithm=algorithm).error_scale
        for label, algorithm in (("by his algorithm", his), ("by the default", "auto"))
    }
    for name, (prior, his) in priors.items()
}
show("The error variance at the posterior mode", pd.DataFrame(modes).T, 2)
