"""The functions that a formula may call: formulaic's, and those that users of R expect."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, poly, stateful_transform

from tlmm.errors import DataError, FormulaError, ModelError, listing
from tlmm.formula.formulaic_internals import unwrapped
from tlmm.formula.splines import MOST_KNOTS, ns

MOST_COLUMNS = 1000
MOST_CELLS = 250_000_000


def too_wide(term: str, count: int) -> str:
    return (
        f"{term} would make {count:,} columns, past the limit of {MOST_COLUMNS} columns and "
        f"{MOST_CELLS:,} cells. Is a continuous column being used as a factor? Convert it to "
        "numbers, or make it a random term: (1 | g)."
    )


def check_known(values: Any, levels: Iterable[Any]) -> None:
    """Formulaic would only warn, and give such rows the reference level."""
    unknown = set(pd.Series(values).dropna().unique().tolist()).difference(levels)
    if unknown:
        raise DataError(
            f"it meets levels that it was not given or fitted with: "
            f"{listing(sorted(unknown, key=str))}. Use only the known levels."
        )


def _factor(data: Any, contrasts: Any = None, **options: Any) -> Any:
    count = pd.Series(data).nunique()
    if count > MOST_COLUMNS:
        raise ModelError(too_wide("it", count))
    if options.get("levels") is not None:
        check_known(unwrapped(data), options["levels"])
    return C(data, contrasts, **options)


def _relevel(data: Any, ref: Any) -> Any:
    return _factor(unwrapped(data), TRANSFORMS["Treatment"](ref))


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
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """Formulaic's B-splines with R's arguments too. As in R, the end polynomials continue."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("boundary_knots"))
    if len(arguments) < 7:  # the seventh is extrapolation
        options.setdefault("extrapolation", "extend")
    if np.isscalar(options.get("knots")):
        options["knots"] = [options["knots"]]
    if options.get("knots") is not None:
        options["knots"] = sorted(options["knots"])
    if "lower_bound" in options and "upper_bound" in options and not _state:
        # R places the knots at quantiles of the values between the boundary knots.
        values = np.asarray(x, float)
        inside = (values >= options["lower_bound"]) & (values <= options["upper_bound"])
        TRANSFORMS["bs"](values[inside], *arguments, _state=_state, **options)
    return TRANSFORMS["bs"](x, *arguments, _state=_state, **options)


def _exp10(x: Any) -> Any:
    """Formulaic's is x to the tenth."""
    return np.power(10.0, x)


def _pmin(*values: Any) -> Any:
    """NumPy's would take a third value for its output array."""
    return reduce(np.minimum, values)


def _pmax(*values: Any) -> Any:
    return reduce(np.maximum, values)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    # Bases
    **{name: _limited(TRANSFORMS[name]) for name in ("cr", "cs", "cc")},
    "bs": _limited(_bs),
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
    "pmin": _pmin,
    "pmax": _pmax,
    "exp10": _exp10,
    "ifelse": np.where,
}
del FUNCTIONS["Q"]  # it hides the column's name in a string; backticks do the same job
