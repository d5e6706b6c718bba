"""The errors and warnings that tlmm raises."""

import difflib
import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "ModelError",
    "TlmmError",
    "TlmmWarning",
]

Seed = int | np.random.Generator | np.random.SeedSequence | None

_PACKAGE = str(Path(__file__).parent) + os.sep
_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class TlmmError(ValueError):
    """The base of every error that tlmm raises about its input."""


class FormulaError(TlmmError):
    """The formula cannot be read."""


class DataError(TlmmError):
    """The data cannot be used as they are."""


class ModelError(TlmmError):
    """An option is invalid, or does not apply to this model."""


class TlmmWarning(UserWarning):
    """The base of every warning that tlmm gives."""


class ConvergenceWarning(TlmmWarning):
    """A fit did not reach a maximum."""


class Concern(Enum):
    """Why a fit is in doubt. Each value says it in a few words."""

    EXACT_FIT = "an exact fit"
    FAR_ROWS = "outlying covariates"
    AT_BOUND = "a parameter of the family on its bound"
    SPIKE = "tails held off a spike"
    FEW_SUBJECTS = "too few subjects for their weights"
    SHARP_EDGE = "skewed effects with a sharp edge"
    FAR_ORIGIN = "a variance formula that is not centred"
    ROUGH_INTEGRAL = "a rough integral"
    TIES = "many ties"
    MANY_EFFECTS = "many fixed effects under ML"
    NOT_A_MEAN = "coefficients that are not differences in means"
    DISPUTED_ROWS = "rows that disagree"
    ROW_ORDER = "a dependence on order"
    UNDETERMINED = "undetermined parameters"
    POOR_BOUND = "a poor variational bound"


class Caution(NamedTuple):
    """A reason to doubt a fit: a code for programs, and the sentences for a reader."""

    code: Concern
    text: str


def _is_internal(frame: FrameType) -> bool:
    """Whether this is tlmm's own code, or that of a cached property on the way to it."""
    in_package = frame.f_code.co_filename.startswith(_PACKAGE)
    return in_package or frame.f_globals.get("__name__") == "functools"


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside tlmm, and its stack level as seen by the function that asks."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and _is_internal(frame):
        frame = frame.f_back
        level += 1
    return frame, level


def warn(message: str, category: type[Warning] = TlmmWarning) -> None:
    """Warn at the user's own line."""
    held = _HELD_BACK.get()
    if held is None:
        warnings.warn(message, category, stacklevel=caller()[1])
    else:
        held.append(message)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collects tlmm's warnings in this thread, where `warnings.catch_warnings` acts on them all."""
    messages: list[str] = []
    token = _HELD_BACK.set(messages)
    try:
        yield messages
    finally:
        _HELD_BACK.reset(token)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Values for a message, cut short when there are many."""
    shown = [repr(value) if isinstance(value, str) else str(value) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if near:
        return f"Did you mean {names[near[0]]!r}?"
    return f"The choices are {listing(names.values(), 20)}."


def check_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value is choice or (_is_scalar(value) and value == choice) for choice in choices):
        raise ModelError(f"{option}={value!r} is not valid. Use one of {listing(choices, 20)}.")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | numbers.Number | np.bool_)


def check_count(option: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(
            f"{option}={value!r} is not valid. Give a whole number of at least {least}."
        )


def plain_seed(seed: Seed) -> int | None:
    """A seed as a whole number, which is drawn from it if it is a generator."""
    sources = np.random.Generator | np.random.BitGenerator | np.random.SeedSequence
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if isinstance(seed, sources):
        return int(np.random.default_rng(seed).integers(2**63))
    if seed is None or (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        return seed
    raise ModelError(
        f"seed={seed!r} is not valid. Give a whole number of at least 0, a NumPy Generator or None."
    )


def generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.Generator | np.random.SeedSequence | list | tuple | np.ndarray):
        return np.random.default_rng(seed)
    return np.random.default_rng(plain_seed(seed))


def check_positive(option: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise ModelError(f"{option}={value!r} is not valid. Give a positive number.")


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ModelError(
            f"alpha={alpha!r} is not valid. Give a number between 0 and 1: 0.05 means 95%."
        )
    if float(alpha) > 0.5:
        warn(
            f"alpha={alpha!r} gives {1 - float(alpha):.0%} intervals. For 95% intervals, pass "
            "alpha=0.05."
        )


def refuse_alpha(alpha: float, way_out: str) -> None:
    """For a result with no intervals, on which another level than the default has no effect."""
    if alpha != 0.05:
        raise ModelError(f"alpha={alpha!r} sets the level of intervals. To get them, {way_out}.")


def keywords(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def check_keywords(function: str, given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"{function}() has no option {name!r}. {suggestion(name, known)}")
