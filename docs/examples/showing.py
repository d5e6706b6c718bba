"""What the replications share: printing figures side by side, and saving plots."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import tlmm

# The papers fit by ML, and take their standard errors from the expected information.
fit_as_published = partial(tlmm.fit, reml=False, cov_type="expected")


def show(title: str, table: pd.DataFrame, decimals: int = 3) -> None:
    text = table.to_string(float_format=lambda value: f"{value:.{decimals}f}", na_rep="")
    print(f"{title}\n{text}\n")


def beside(title: str, figures: Mapping[str, tuple[str, float]]) -> None:
    """Each published figure as printed, and tlmm's with one more decimal."""
    rows = {
        name: (printed, f"{ours:.{len(printed.partition('.')[2]) + ('.' in printed)}f}")
        for name, (printed, ours) in figures.items()
    }
    show(title, pd.DataFrame(rows, ["published", "tlmm"]).T)


def paired(printed: str, ours: pd.Series, label: str = "{}") -> dict[str, tuple[str, float]]:
    return {
        label.format(name): pair
        for name, *pair in zip(ours.index, printed.split(), ours, strict=True)
    }


def save(figure: Figure, name: str) -> None:
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/{name}.png", dpi=80)
