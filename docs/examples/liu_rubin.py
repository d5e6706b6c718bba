"""Liu and Rubin (1995), section 8: the creatinine data, and an example with two modes."""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from showing import beside, fit_as_published, paired, save

import tlmm

raw = tlmm.datasets.load("creatinine").set_index("patient")
data = np.log(
    pd.DataFrame({"wt": raw["WT"], "sc": raw["SC"], "age": 140 - raw["Age"], "cr": raw["CR"]})
)
formula = "wt + sc + age + cr ~ 1"
t = fit_as_published(formula, data, tlmm.StudentT())
normal, without = t.update(family=tlmm.Normal()), t.update(data=data.drop(index=27))
beside(
    "Creatinine",
    {
        "nu": ("6.51", t.nu),
        "G2": ("10.0694", tlmm.lrt(normal, t).statistic),
        "nu without 27": ("inf", without.nu),
    },
)
beside(
    "Regression of cr, Table 6",
    paired("-2.96 1.02 -0.82 0.70", t.conditional("cr"), "t: {}")
    | paired("-3.34 1.17 -1.08 0.65", normal.conditional("cr"), "normal: {}")
    | paired("-3.25 1.07 -0.77 0.71", without.conditional("cr"), "without 27: {}"),
)
some = t.diagnostics().loc[[1, 27, 30, 34]]
beside(
    "Four patients of Table 5",
    paired("2.1531 86.3933 15.1689 4.6031", some["distance"], "distance of {}")
    | paired("0.2863 0.9993 0.9605 0.7068", 1 - some["pvalue"], "lower tail of {}")
    | paired("1.3995 0.0728 0.3101 0.7733", some["tau"], "weight of {}")
    | paired(
        "1.3995 0.0728 0.3101 0.7733",
        (2.47 + some["n"]) / (2.47 + some["distance"]),
        "at nu = 2.47, {}",
    ),
)

model = tlmm.Model("x1 + x2 ~ 1", tlmm.datasets.load("murray"), tlmm.StudentT())
constant = 10 * np.log(np.pi)
modes = model.fit(reml=False, n_starts=8).modes.sort_values("error[x1, x2]")
saddle = model.evaluate([0, 0], error_scale=4.2347 * np.eye(2), nu=1.2527)
beside(
    "Artificial example, Table 2",
    paired("-4.3883 4.3883", modes["error[x1, x2]"].set_axis([1, 2]), "mode {}: Psi12")
    | paired("5.6565 5.6565", modes["error[x1]"].set_axis([1, 2]), "mode {}: Psi11")
    | paired("1.4030 1.4030", modes["nu"].set_axis([1, 2]), "mode {}: nu")
    | {
        "log-likelihood at the saddle": ("-45.7713", saddle.llf + constant),
        "of the default fit": ("-45.5543", model.fit(reml=False).llf + constant),
    },
)

figure, ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
t.plot.weights(ax=ax)
save(figure, "liu-rubin")
