"""Staudenmayer, Lake and Wand (2008): robust smoothing.

Their data are not public, and these stand in.
"""

import pandas as pd
from matplotlib import pyplot
from showing import fit_as_published, save, show

import tlmm

uses = {  # the formula, its covariate, and the rows to shift with the size of the shift
    "mcycle": ("accel ~ s(times, k=20)", "times", [52, 56, 60, 64], 200),
    "glucose2": ("glucose ~ s(Time, k=8) + (1 | Subject)", "Time", [9, 37, 65], 12),
}
figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained", sharey="row")
rows = {}
for (name, (formula, x, planted, shift)), pair in zip(uses.items(), axes, strict=True):
    clean, y, before = tlmm.datasets.load(name), formula.split()[0], None
    spoiled = clean.assign(**{y: clean[y] + shift * clean.index.isin(planted)})
    for (label, data), ax in zip(
        {"as recorded": clean, "with outliers": spoiled}.items(), pair, strict=True
    ):
        t, normal = (
            fit_as_published(formula, data, tlmm.IndependentT()),
            fit_as_published(formula, data, tlmm.Normal()),
        )
        curves = pd.DataFrame(
            {"t": t.smooth(x)["estimate"], "normal": normal.smooth(x)["estimate"]}
        )
        before = curves if before is None else before
        moved = (curves - before).abs().max()
        rows[name, label] = {"nu": t.nu, "AIC, t": t.aic, "AIC, normal": normal.aic} | dict(
            moved.add_prefix("moved, ")
        )
        t.plot.smooth(ax=ax).set_title(f"{name}, {label}")
        ax.plot(normal.smooth(x)[x], curves["normal"], "k:", label="normal")
        ax.legend([ax.lines[0], ax.lines[-1]], ["t", "normal"], frameon=False)
show("Fits, and the furthest that the outliers moved each curve", pd.DataFrame(rows).T, 1)
save(figure, "smooths")
