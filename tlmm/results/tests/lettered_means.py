"""Marginal means with letters, or in order of size."""

from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import ModelError, check_choice, held_back
from tlmm.inference.tests.letters import letters as letters_of
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import Note
from tlmm.results.fit import Fit
from tlmm.results.tests import contrasts, means


def _letters(estimates: Array, groups: list[Array], pvalues: Array, alpha: float) -> Array:
    """`pvalues` are those of all pairs, in one group after another."""
    found = np.empty(len(estimates), object)
    ends = np.cumsum([len(members) * (len(members) - 1) // 2 for members in groups])
    for members, of_pairs in zip(groups, np.split(pvalues, ends[:-1]), strict=True):
        differ = np.zeros((len(members),) * 2, bool)
        differ[np.triu_indices(len(members), 1)] = of_pairs < alpha
        found[members] = letters_of(estimates[members], differ | differ.T)
    return found


def marginal_means(
    fit: Fit,
    factor: Any,
    by: Any,
    at: means.At,
    alpha: float,
    weights: str,
    scale: str,
    letters: bool,
    sort: bool = False,
    adjust: str | None = "auto",
) -> pd.DataFrame:
    check_choice("letters", letters, (False, True))
    check_choice("sort", sort, (False, True))
    if adjust != "auto" and not letters:
        raise ModelError("adjust= applies to the letters. Add letters=True, or use pairwise().")
    frame = means.marginal_means(fit, factor, by, at, alpha, weights, scale)
    if not (letters or sort):
        return frame
    by_labels = frame.index.to_frame(index=False).iloc[:, : -len(means.as_list(factor))]
    groups, estimates = contrasts.groups_of(by_labels), frame["estimate"].to_numpy()
    if letters:
        with held_back():  # the means gave them
            options = by, at, adjust, alpha, None, weights, scale
            pvalues = contrasts.contrasts(fit, factor, "pairwise", *options)["pvalue"].to_numpy()
        frame["letters"] = _letters(estimates, groups, pvalues, alpha)
        method = "tukey" if adjust == "auto" else adjust or "none"
        frame.attrs["tlmm"]["notes"].insert(
            0,
            Note(
                f"Means that share no letter differ at the {100 * alpha:g}% level, in tests "
                f"{contrasts.adjustment_words(method, list(by_labels))}. Sharing a letter does not "
                "show that two means are equal."
            ),
        )
    if not sort:
        return frame
    frame.attrs["tlmm"]["sorted"] = True
    order = [members[np.argsort(estimates[members], kind="stable")] for members in groups]
    return frame.iloc[np.concatenate(order)]
