"""The README's figure: the t beside the normal, when one recorded value is wrong."""

import pandas as pd
from matplotlib import pyplot
from showing import save

import tlmm

FORMULA = "distance ~ age + (1 | Subject)"

girls = tlmm.datasets.load("orthodont").query("Sex == 'Female'")
slipped = girls.copy()
row = girls.query("Subject == 'F03' and age == 14").index[0]
slipped.loc[row, "distance"] += 30  # 26 mm, typed as 56

t = tlmm.fit(FORMULA, slipped)
fits = {
    "t": t,
    "normal": tlmm.fit(FORMULA, slipped, tlmm.Normal()),
    "normal, without the slip": tlmm.fit(FORMULA, girls, tlmm.Normal()),
}

figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(10, 3.6), width_ratios=(3, 2), layout="constrained"
)
ages = pd.DataFrame({"age": [8, 14]})
left.scatter(slipped["age"], slipped["distance"], 14, "#999999", linewidths=0)
left.scatter(14, slipped.loc[row, "distance"], 30, "#d55e00")
left.text(13.9, slipped.loc[row, "distance"], "26, typed as 56", ha="right", va="center")
styles = [("#0072b2", "-"), ("#009e73", "-"), ("#aa4499", ":")]
for fit, (color, dashes) in zip(fits.values(), styles, strict=True):
    left.plot(ages["age"], fit.predict(ages, level="population"), dashes, color=color, linewidth=2)
left.set(title="One slip among 44 values", xlabel="Age (years)", ylabel="Distance (mm)")
left.spines[["top", "right"]].set_visible(False)

t.plot.coefficients(beside=fits, ax=right)
right.set(title="Growth", xlabel="mm a year (95% CI)", yticks=[])
save(figure, "robust")
