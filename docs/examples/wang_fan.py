"""Wang and Fan (2011): CD4 and CD8 counts in ACTG 175. Their sample of 30 patients is not public.

Usage: python wang_fan.py [the path of ACTG175.txt or of speff2trial's tarball]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot
from showing import beside, fit_as_published, save, show

import tlmm

print("The paper's 30 patients are not public, so its estimates cannot be refitted.\n")

# (a) Table 2's standard errors depend only on its estimates and on the design.
design, phi = tlmm.datasets.load("actg175_design").assign(cd4=0.0, cd8=0.0), 0.3838
slopes = "cd4 + cd8 ~ treat*t + (t | patient)"
model = tlmm.Model(slopes, design, tlmm.StudentT(), correlation=tlmm.AR(1, time="t"))


def table_2(d44: float) -> tlmm.Results:
    D = np.array([[107, 15, -1, 3], [15, 4, -3, 1], [-1, -3, 195, 0], [3, 1, 0, 1e4 * d44]]) / 1e4
    innovations = np.array([[0.0071, 0.0055], [0.0055, 0.0091]])
    return model.evaluate(
        params=[2.5629, -0.1017, -0.0119, -0.0321, 2.8800, 0.0975, -0.0076, -0.0114],
        random_scale=D,
        error_scale=innovations / (1 - phi**2),
        correlation_params=[phi],
        nu=7.3395,
    )


def standard_errors(fit: tlmm.Results) -> pd.Series:
    others = fit.variance_components()["se"].rename({"patient[cd8:Intercept, cd8:t]": "d43"})
    return pd.concat([fit.bse, others[["d43", "phi1", "nu"]]])


stated = table_2(d44=0.0002)
published = "0.0304 0.0526 0.0055 0.0096 0.0387 0.0670 0.0041 0.0071 0.0006 0.0671 2.4010"
columns = {
    "published": published.split(),
    "d44 = 0.0002": standard_errors(stated),
    "d44 = 0.00011": standard_errors(table_2(d44=0.00011)),
}
show("(a) Standard errors of Table 2, from the design", pd.DataFrame(columns), 5)

# (b) The whole trial, at its three public visits.
try:
    trial = tlmm.datasets.load("actg175", path=sys.argv[1] if sys.argv[1:] else None)
except tlmm.DataError as error:
    print(f"(b) is skipped. {error}\n")
else:
    trial["therapy"] = trial["zdv_only"].map({0: "Other", 1: "Zidovudine"})
    formula = "log10(cd4) + log10(cd8) ~ therapy*C(week) + (1 | pidnum)"
    fit = tlmm.fit(formula, trial.query("week <= 20"), tlmm.StudentT(), cov_type="expected")
    print(f"(b) The public data, with nu = {fit.nu:.1f}")
    print(tlmm.table(fit.anova(joint=True), labels="plain"), end="\n\n")
    medians = fit.marginal_means("therapy", by="week", scale="response", letters=True)
    print(tlmm.table(medians, labels="plain", show="interval"), end="\n\n")
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for response, ax in zip(["log10(cd4)", "log10(cd8)"], axes, strict=True):
        fit.plot.means("week", by="therapy", scale="response", response=response, ax=ax)
    save(figure, "actg175")

# (c) The paper's analysis, on data SIMULATED from Table 2.
data = design.assign(**stated.simulate(seed=1))
effects = {"RI": "cd4 + cd8 ~ treat*t + (1 | patient)", "RIS": slopes}
errors = {"UNC": None} | {f"AR({p})": tlmm.AR(p, time="t") for p in (1, 2, 3)}
fits = {
    (family, kind, name): fit_as_published(formula, data, law, correlation=correlation)
    for family, law in {"N": tlmm.Normal(), "T": tlmm.StudentT()}.items()
    for kind, formula in effects.items()
    for name, correlation in errors.items()
}
best = fits["T", "RIS", "AR(1)"]
beside(
    "(c) SIMULATED data: expect the paper's pattern, not its figures",
    {
        "score test, RI": ("158.40", fits["T", "RI", "UNC"].autocorrelation_test("t").statistic),
        "score test, RIS": ("40.36", fits["T", "RIS", "UNC"].autocorrelation_test("t").statistic),
        "t against normal": ("31.33", tlmm.lrt(fits["N", "RIS", "AR(1)"], best).statistic),
    },
)
table = tlmm.compare(fits)[["llf", "aic", "bic_subjects"]]
published = """383.396 470.794 478.266 480.003 470.338 496.333 498.052 499.177
413.474 484.981 491.353 493.215 494.857 511.999 512.431 513.407"""
table["paper's llf"] = published.split()
show("Table 1, SIMULATED", table, 1)

figure, axes = pyplot.subplots(2, 3, figsize=(13, 6.6), layout="constrained")
figure.suptitle("Simulated from Table 2")
fits["N", "RIS", "AR(3)"].plot.healy(ax=axes[0, 0]).set_title("Healy's plot, normal")
best.plot.healy(ax=axes[0, 1]).set_title("Healy's plot, t")
best.plot.weights(ax=axes[0, 2])
last = data.query("patient == 1 and t == 10").index[0]
curves = best.contamination(last, np.linspace(-2.5, 2.5, 11))
for name, ax in zip(("cd8:t", "phi1"), axes[1], strict=False):
    curves[name].unstack("family").plot(
        ax=ax, title=name, xlabel="Shift in patient 1's last visit", style=["--", "-"]
    )
best.plot.marginal_correlation(ax=axes[1, 2])
save(figure, "wang-fan")
