"""`marginal_means`, with the compact letter display."""

import string
import unicodedata
from itertools import chain, count, islice, product
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.newdata import encoding as new
from tlmm.errors import ModelError, check_choice, held_back
from tlmm.inference import response_scale
from tlmm.inference.averages import At, as_list, index_of, map_back, of_factors, tests_of
from tlmm.inference.contrasts import adjustment_words, contrasts, groups_of
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import Note, mentioned

_ACCENTS = "\u0301\u0300\u0302\u0308\u0303\u030c\u0304\u0306"
_END_OF_LATIN_A = 0x180


def _cliques(alike: Array) -> Array:
    """Sets of means that are all alike, and between them hold every such pair: (sets, means)."""
    uncovered, cliques = alike.copy(), []
    while uncovered.any():
        first = uncovered.any(axis=1).argmax()
        last = np.flatnonzero(uncovered[first])[-1]
        members = np.isin(np.arange(len(alike)), [first, last])
        candidates = alike[first] & alike[last] & ~members
        gains = 1 * uncovered[first] + uncovered[last]
        while candidates.any():
            best = np.where(candidates, gains, -1).argmax()
            members[best] = True
            candidates &= alike[best] & ~members
            gains += uncovered[best]
        uncovered[np.ix_(members, members)] = False
        cliques.append(members)
    return np.array(cliques).reshape(-1, len(alike))


def _without_spare(cliques: Array) -> Array:
    covers = cliques.T @ (1.0 * cliques)
    kept = np.ones(len(cliques), bool)
    for k in np.argsort(cliques.sum(axis=1), kind="stable"):
        pairs = np.ix_(cliques[k], cliques[k])
        if covers[pairs].min() > 1:
            covers[pairs] -= 1
            kept[k] = False
    return cliques[kept]


def _alphabet(size: int) -> Array:
    """Each is one character. After a to Z come the accented letters that plain LaTeX has."""
    pairs = product(_ACCENTS, string.ascii_letters)
    composed = (unicodedata.normalize("NFC", letter + accent) for accent, letter in pairs)
    accented = (one for one in composed if len(one) == 1 and ord(one) < _END_OF_LATIN_A)
    others = filter(str.isalpha, map(chr, count(_END_OF_LATIN_A)))
    return np.array(list(islice(chain(string.ascii_letters, accented, others), size)))


def compact_letters(estimates: Array, differ: Array) -> list[str]:
    """The smallest mean has an "a", and one that is NaN has none. `differ` is symmetric."""
    order = np.argsort(estimates, kind="stable")
    is_known = ~np.isnan(estimates[order])
    cliques = _without_spare(_cliques(~differ[np.ix_(order, order)] & is_known & is_known[:, None]))
    cliques = cliques[np.lexsort(~cliques.T[::-1])]
    alphabet = _alphabet(len(cliques))
    return ["".join(alphabet[members]) for members in cliques.T[np.argsort(order)]]


def _plain_means(
    fit: Fit,
    factor: Any,
    by: Any,
    at: At,
    alpha: float,
    weights: str = "equal",
    scale: str = "model",
) -> pd.DataFrame:
    inverses = response_scale.inverses(fit.design, scale)
    means = of_factors(fit.design, as_list(factor), as_list(by), at, weights)
    table = tests_of(fit, means.targets, alpha)
    new.warn_of_inestimable(int(np.isnan(table["estimate"]).sum()))
    map_back(table, means.response, inverses)
    notes = []
    for k, inverse in enumerate(inverses):
        if inverse.is_curved:
            notes.append(
                f"Estimates are {inverse.centre}s of {mentioned(inverse.name)}. Tests and "
                f"intervals are made on the scale of {mentioned(fit.design.responses[k])}."
            )
    frame = pd.DataFrame(table, index_of(means.labels))
    meanings = [inverse.label for inverse in inverses] if notes else []
    return described(frame, fit, "marginal_means", alpha, notes + means.notes, meanings)


def _letters(estimates: Array, groups: list[Array], pvalues: Array, alpha: float) -> Array:
    """`pvalues` are those of all pairs, in one group after another."""
    found = np.empty(len(estimates), object)
    ends = np.cumsum([len(members) * (len(members) - 1) // 2 for members in groups])
    for members, of_pairs in zip(groups, np.split(pvalues, ends[:-1]), strict=True):
        differ = np.zeros((len(members),) * 2, bool)
        differ[np.triu_indices(len(members), 1)] = of_pairs < alpha
        found[members] = compact_letters(estimates[members], differ | differ.T)
    return found


def marginal_means(
    fit: Fit,
    factor: Any,
    by: Any,
    at: At,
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
    frame = _plain_means(fit, factor, by, at, alpha, weights, scale)
    if not (letters or sort):
        return frame
    by_labels = frame.index.to_frame(index=False).iloc[:, : -len(as_list(factor))]
    groups, estimates = groups_of(by_labels), frame["estimate"].to_numpy()
    if letters:
        with held_back():  # the means gave them
            options = by, at, adjust, alpha, None, weights, scale
            pvalues = contrasts(fit, factor, "pairwise", *options)["pvalue"].to_numpy()
        frame["letters"] = _letters(estimates, groups, pvalues, alpha)
        method = "tukey" if adjust == "auto" else adjust or "none"
        frame.attrs["tlmm"]["notes"].insert(
            0,
            Note(
                f"Means that share no letter differ at the {100 * alpha:g}% level, in tests "
                f"{adjustment_words(method, list(by_labels))}. Sharing a letter does not "
                "show that two means are equal."
            ),
        )
    if not sort:
        return frame
    frame.attrs["tlmm"]["sorted"] = True
    order = [members[np.argsort(estimates[members], kind="stable")] for members in groups]
    return frame.iloc[np.concatenate(order)]
