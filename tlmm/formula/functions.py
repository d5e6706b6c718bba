"""The functions that a formula may call: formulaic's, and those that users of R expect."""

import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, poly, stateful_transform

from tlmm.errors import FormulaError, ModelError
from tlmm.formula.splines import MOST_KNOTS, ns

MOST_COLUMNS = 1000
MOST_CELLS = 250_000_000


def too_wide(term: str, count: int) -> str:
    return (
        f"{term} would make {count:,} columns, past the limit of {MOST_COLUMNS} columns and "
        f"{MOST_CELLS:,} cells. Is a continuous column being used as a factor? Convert it to "
        "numbers, or make it a random term: (1 | g)."
    )


def _factor(data: Any, contrasts: Any = None, **options: Any) -> Any:
    count = pd.Series(data).nunique()
    if count > MOST_COLUMNS:
        raise ModelError(too_wide("it", count))
    return C(data, contrasts, **options)


def _relevel(data: Any, ref: Any) -> Any:
    return _factor(getattr(data, "__wrapped__", data), TRANSFORMS["Treatment"](ref))


def _limited(transform: Any) -> Any:
    """A spline or polynomial transform that refuses an absurd size before it allocates."""

    def checked(data: Any, *sizes: Any, _state: Any = None, **options: Any) -> Any:
        asked = [*sizes[:1], options.get("df"), options.get("degree")]
        if any(isinstance(size, int | float) and size > MOST_KNOTS for size in asked):
            raise FormulaError(f"A basis is limited to {MOST_KNOTS} functions. Use fewer.")
        return transform(data, *sizes, _state=_state, **options)

    return stateful_transform(checked)


def _log(x: Any, base: float = math.e) -> Any:
    """As in R. NumPy's would take the base for its output array."""
    return np.log(x) / math.log(base)


def _combine(*values: Any) -> list[Any]:
    return list(values)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    # Bases
    **{name: _limited(TRANSFORMS[name]) for name in ("bs", "cr", "cs", "cc")},
    "ns": stateful_transform(ns),
    "poly": _limited(poly),
    # Factors
    "C": _factor,
    "factor": _factor,
    "relevel": _relevel,
    "_truth": _factor,  # what a Matrix wraps round a term that is true or false
    # Arithmetic
    **{
        name: getattr(np, name)
        for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "floor", "pi")
    },
    "log": _log,
    "c": _combine,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
}
del FUNCTIONS["Q"]  # it hides the column's name in a string; backticks do the same job
