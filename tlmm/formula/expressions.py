"""Evaluates the code in a formula, and explains its failures."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from tlmm.errors import DataError, FormulaError, TlmmError
from tlmm.formula import formulaic_internals as internals
from tlmm.formula.functions import FUNCTIONS
from tlmm.formula.reading.logic import counting_truths
from tlmm.formula.reading.scope import Scope
from tlmm.linalg.arrays import Array


def namespace(scope: Scope) -> dict[str, Any]:
    """What code in a formula can see, besides the columns."""
    return FUNCTIONS | scope.objects


@contextmanager
def explained(scope: Scope, text: str) -> Iterator[None]:
    """Turn whatever goes wrong in user code or in formulaic into one of tlmm's errors."""
    try:
        with np.errstate(all="ignore"):
            yield
    except TlmmError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        reason = scope.shown(re.sub(r"\x1b\[[\d;]*m", "", str(cause)))
        if re.match(r"Unknown operator '[<>=!]", reason):
            reason = "a comparison needs I() around it, as in I(age > 9)."
        kind = type(cause) if isinstance(cause, TlmmError) else FormulaError
        raise kind(f"Cannot evaluate {text!r}: {reason}") from error


class UndefinedValue(DataError):
    """The column `name` is not finite, and `first` is the first place where."""

    name: str
    first: int


def check_finite(name: str, values: Array) -> None:
    if np.isfinite(values.sum()):
        return
    count = np.count_nonzero(~np.isfinite(values))
    if count:
        rows = "1 row" if count == 1 else f"{count} rows"
        error = UndefinedValue(
            f"{name!r} is infinite or undefined in {rows}, as log(0) or the log of a negative "
            "number would be. Remove those rows, set them to missing, or change the transform."
        )
        error.name = name
        error.first = int(np.isfinite(values).argmin())
        raise error


class Expression:
    """One numeric column, such as a response or an offset.

    Attributes
    ----------
    name, code
        As the user wrote it, and in Python's spelling.
    scope
        What its names stand for.
    variables
        The identifiers of the columns that it uses.
    state
        What its transforms learnt from the first rows that they saw.
    is_stateless
        Whether a row's value is known not to depend on which other rows are present.
    """

    def __init__(self, text: str, scope: Scope) -> None:
        self.scope = scope
        self.code = scope.rewrite(text, code=True).strip()
        self.state: dict[str, Any] = {}
        self.name = text.strip("`") if re.fullmatch(r"`[^`]*`", text) else text
        self.variables = scope.resolve(self.code)
        self.is_stateless = self.code in self.variables

    def value(self, frame: Mapping[str, Any]) -> Any:
        if self.code in self.variables:
            return frame[self.code]
        with explained(self.scope, self.name):
            names = namespace(self.scope) | {name: frame[name] for name in self.variables}
            code = counting_truths(self.code, lambda part: internals.evaluate(part, names, {}))
            return internals.evaluate(code, names, self.state)

    def build(self, frame: pd.DataFrame) -> Array:
        value = self.value(frame)
        with explained(self.scope, self.name):
            values = np.asarray(value, float)
        if values.shape != (len(frame),):
            raise FormulaError(
                f"{self.name!r} must give one number for each row. Name a column of the data."
            )
        check_finite(self.name, values)
        return values
