"""Codes products of numbers and plain factors, for which formulaic takes longer than a small fit.

A term is the names of the columns that it multiplies. The intercept is the empty term.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tlmm.linalg.arrays import Array


def is_plain_factor(values: Any) -> bool:
    """Complete, with two or more levels that are text. Formulaic reserves those that start __."""
    if not isinstance(values, pd.Categorical):
        return False
    levels = values.categories.tolist()
    are_text = all(isinstance(level, str) and not level.startswith("__") for level in levels)
    return are_text and len(levels) > 1 and bool((values.codes >= 0).all())


def has_every_margin(terms: Sequence[Sequence[str]], factors: Mapping[str, Any]) -> bool:
    """Whether each term, less any one of its factors, is an earlier term.

    Every factor then takes contrasts wherever it stands.
    """
    earlier: set[frozenset[str]] = set()
    for term in map(frozenset, terms):
        if any(term - {name} not in earlier for name in term if name in factors):
            return False
        earlier.add(term)
    return True


def _coded(name: str, values: Any) -> list[tuple[str, Array]]:
    if not isinstance(values, pd.Categorical):
        return [(name, np.asarray(values))]
    levels = values.categories.tolist()
    return [(f"{name}[T.{levels[k]}]", values.codes == k) for k in range(1, len(levels))]


def treatment_columns(
    terms: Sequence[Sequence[str]], data: Mapping[str, Any], n_rows: int
) -> tuple[Array, list[str], list[int]]:
    """The columns in treatment contrasts, their labels, and how many each term has.

    Within a term, the levels of the first factor change fastest.
    """
    coded = {name: _coded(name, values) for name, values in data.items()}
    products: list[list[tuple[str, Array]]] = []
    widths = []
    for term in terms:
        of_term: list[list[tuple[str, Array]]] = [[]]
        for name in term:
            of_term = [[*earlier, column] for column in coded[name] for earlier in of_term]
        products += of_term
        widths.append(len(of_term))
    columns = np.ones((len(products), n_rows))
    for line, product in zip(columns, products, strict=True):
        for _, values in product:
            line *= values
    labels = [":".join(label for label, _ in product) for product in products]
    return columns, labels, widths
