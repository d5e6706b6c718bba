"""How often the score test for autocorrelation rejects at 5%, with 100 subjects and two responses.

Usage: python benchmarks/score_test.py [replicates]
"""

import sys

import numpy as np
import pandas as pd
from common import fresh_seeds, on_all_cores, show

import tlmm
from tests.hard_data import autoregressive


def rejects(nu: float, phi: float, seed: int) -> bool:
    rng, (who, t) = np.random.default_rng(seed), np.divmod(np.arange(600), 6)
    noise = np.column_stack([autoregressive(rng.normal(size=600), t, phi) for _ in range(2)])
    spread = rng.gamma(nu / 2, 2 / nu, (100, 1))[who] ** -0.5 if np.isfinite(nu) else 1
    y = spread * (noise + rng.normal(size=(100, 2))[who]) @ [[1, 0.5], [0, 1]]
    data = pd.DataFrame(y, columns=["u", "v"]).assign(id=who, t=t)
    return (
        tlmm.fit("u + v ~ t + (1 | id)", data, tlmm.StudentT(), reml=False)
        .autocorrelation_test("t")
        .pvalue
        < 0.05
    )


if __name__ == "__main__":
    count, cases = int(sys.argv[1]) if sys.argv[1:] else 2000, [(4, 0), (np.inf, 0), (4, 0.1)]
    rates = [
        100 * np.mean(on_all_cores(rejects, [(*case, seed) for seed in fresh_seeds(count)]))
        for case in cases
    ]
    show(
        pd.DataFrame(
            {"rejected (%)": rates}, pd.MultiIndex.from_tuples(cases, names=["nu", "phi"])
        ),
        ".1f",
    )
