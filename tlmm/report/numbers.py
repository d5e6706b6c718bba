"""Numbers as they are printed."""

import math


class Number(str):
    """A formatted number, which is typeset as one. Any other text is escaped."""

    __slots__ = ()


def number(value: float, digits: int = 3) -> Number:
    """With `digits` decimals, or more if a small value needs them for as many significant."""
    if math.isnan(value):
        return Number("")
    if value == 0:
        return Number("0")
    if math.isinf(value):
        return Number(f"{value:g}")
    significant = max(digits, 1)
    size = abs(value)
    if size < 1e-4:
        return Number(f"{value:.{significant - 1}e}")
    if size >= 1e7:
        return Number(f"{value:.{significant}e}")
    exponent = int(f"{size:.{significant - 1}e}".split("e")[1])
    return fixed(value, max(digits, significant - 1 - exponent))


def fixed(value: float, decimals: int) -> Number:
    return Number("" if math.isnan(value) else f"{value:.{decimals}f}")


def pvalue(value: float) -> Number:
    return Number("<0.0001") if value < 1e-4 else fixed(value, 4)


def percent(share: float) -> str:
    return f"{100 * share:g}%"
