"""Liu and Rubin's (1995) Table 3: iterations on their artificial example, from their start.

Usage: python benchmarks/liu_rubin.py
"""

import numpy as np
import pandas as pd
from common import save_figure, show
from matplotlib.figure import Figure

import tlmm
from tlmm.algorithms import ECM, ECME

START = {"params": [0, 0], "error_scale": [[38, 36.9865], [36.9865, 38]], "nu": 1000}
ALGORITHMS = (
    ECM(stop="parameters"),
    ECM(stop="parameters", multicycle=True),
    ECME(stop="parameters"),
)
PUBLISHED = (7061, 7053, 130)
CONSTANT = 10 * np.log(np.pi)  # by which the paper's log-likelihoods exceed the full ones


def draw(fits: list[tlmm.Results]) -> None:
    figure = Figure(figsize=(5.6, 3.4), layout="constrained")
    ax = figure.subplots()
    for fit, style in zip(fits, ("-", ":", "--"), strict=True):
        ax.semilogx(fit.history[1:] + CONSTANT, style, label=fit.algorithm)
    ax.set(xlabel="Iteration", ylabel="Log-likelihood")
    ax.legend()
    save_figure(figure, "liu-rubin-iterations")


if __name__ == "__main__":
    model = tlmm.Model("x1 + x2 ~ 1", tlmm.datasets.load("murray"))
    fits = [model.fit(algorithm, reml=False, start=START, tol=1e-5) for algorithm in ALGORITHMS]
    counts = {"published": PUBLISHED, "tlmm": [fit.n_iter for fit in fits]}
    show(pd.DataFrame(counts, index=[fit.algorithm for fit in fits]))
    draw(fits)
