"""Pinheiro, Liu and Wu (2001), section 5.1: the growth of 27 children."""

import numpy as np
from matplotlib import pyplot
from showing import beside, fit_as_published, paired, save

import tlmm
from tlmm.algorithms import ECME, PXEM, ECMEMarginal

T = tlmm.StudentT()
data, formula = tlmm.datasets.load("orthodont"), "distance ~ age*Sex + (age | Subject)"
normal = fit_as_published(formula, data, tlmm.Normal(), variance_by="Sex")
t = fit_as_published(formula, data, tlmm.StudentT(by="Sex"), variance_by="Sex")

beside(
    "Normal model, (5.1)",
    paired("16.34 0.78 1.03 -0.31", normal.params)
    | paired("1.111 0.097 1.335 0.115", normal.bse, "se({})")
    | paired("3.20 -0.11 0.02 2.63 0.45", normal.variance_components()["estimate"]),
)
beside(
    "t model, (5.3)",
    paired("16.83 0.73 0.54 -0.25", t.params)
    | paired("0.995 0.086 1.237 0.106", t.bse, "se({})")
    | paired("4.79 -0.16 0.03 2.43", t.variances(implied=True)["Male"].dropna(), "boys: {}")
    | paired("3.13 -0.11 0.02 0.45", t.variances(implied=True)["Female"].dropna(), "girls: {}")
    | paired("5.78 inf", t.nu, "nu[{}]"),
)

boys_only = tlmm.StudentT({"Male": None, "Female": np.inf}, by="Sex")
test = tlmm.lrt(normal, fit_as_published(formula, data, boys_only, variance_by="Sex"))
apart = [
    fit_as_published("distance ~ age + (age | Subject)", part, tlmm.Normal())
    for _, part in data.groupby("Sex", observed=True)
]
beside(
    "Log-likelihoods",
    {
        "normal": ("-203.02", normal.llf),
        "t, nu by sex": ("-200.40", t.llf),
        "t, one nu": ("-201.24", fit_as_published(formula, data, T, variance_by="Sex").llf),
        "t, diagonal, one scale": (
            "-206.41",
            fit_as_published(formula.replace("|", "||"), data, T).llf,
        ),
        "normal, sexes apart": ("-202.56", sum(fit.llf for fit in apart)),
        "likelihood ratio": ("5.237", test.statistic),
        "p, plain chi-square": ("0.022", test.pvalue_chi2),
        "p, on the boundary": ("0.022", test.pvalue),
    },
)

counts = {"268": ECME, "134": PXEM, "16": ECMEMarginal}
fits = {
    count: t.model.fit(kind(stop="relative"), start="pinheiro", tol=1e-7)
    for count, kind in counts.items()
}
beside("Iterations, Table 1", {fit.algorithm: (count, fit.n_iter) for count, fit in fits.items()})
save(t.plot.three_distances(), "orthodont-distances")

# Section 5.1.1: the girls alone, with F01's last measurement shifted.
girls = data[data["Sex"] == "Female"]
fit = fit_as_published("distance ~ age + (age | Subject)", girls, T)
curves = fit.contamination(
    girls.query("Subject == 'F01' and age == 14").index[0], np.arange(-20, 21, 2)
)
curves = curves.assign(
    **{f"var({name})": curves.pop(f"se({name})") ** 2 for name in fit.params.index}
)
change = 100 * (curves / curves.loc["normal", 0] - 1)
effects = change[fit.params.index]
beside(
    "Change in the fixed effects (%), Figure 6",
    {
        "normal, largest": ("60", effects.loc["normal"].abs().max(axis=None)),
        "t, lowest": ("-10", effects.loc["t"].min(axis=None)),
        "t, highest": ("6", effects.loc["t"].max(axis=None)),
    },
)
figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
for name, ax in zip(change, axes, strict=True):
    change[name].unstack("family").plot(
        ax=ax, title=name, xlabel="Shift (mm)", ylabel="Change (%)", style=["--", "-"]
    )
save(figure, "orthodont-outlier")
