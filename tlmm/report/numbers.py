"""Numbers as they are printed."""

import math


class Number(str):
    """A formatted number, which is typeset as one. Any other text is escaped."""

    __slots__ = ()


def number(value: float, digits: int = 3) -> Number:
    """With `digits` decimals, and more where a small value would otherwise keep fewer significant digits."""
    if math.isnan(value):
        return Number("")
    if math.isinf(value) or value == 0:
        return Number(f"{value + 0.0:g}")
    significant, size = max(digits, 1), abs(value)
    if not 1e-4 <= size < 1e7:
        return Number(f"{value:.{significant - (size < 1)}e}")
    leading = int(f"{size:.{significant - 1}e}".split("e")[1])
    return Number(f"{value:.{max(digits, significant - 1 - leading)}f}")


def fixed(value: float, decimals: int) -> Number:
    return Number("" if math.isnan(value) else f"{value:.{decimals}f}")


def pvalue(value: float) -> Number:
    return Number("<0.0001") if value < 1e-4 else fixed(value, 4)
