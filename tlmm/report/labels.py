"""Labels for readers, from the names that a formula gives its terms and parameters."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

TIMES = " \u00d7 "
_CATEGORICAL = re.compile(r"C\((.*)\)")
_CODING = re.compile(r"[TSHD]\.")
# A variable within an expression: no function, keyword argument or quoted text.
_VARIABLE = re.compile(r"(?<=`)[^`]+(?=`)|(?<![\w.'\"])[^\W\d][\w.]*(?![\w.(='\"])")


def _outermost(text: str) -> Iterator[int]:
    """The places that lie within no brackets. All kinds count alike, for levels such as (0, 5]."""
    depth = 0
    for place, char in enumerate(text):
        if depth == 0:
            yield place
        if char in "([{":
            depth += 1
        elif char in ")]}":
            depth = max(depth - 1, 0)


def _split(text: str, separator: str) -> list[str]:
    cuts = [place for place in _outermost(text) if text.startswith(separator, place)]
    starts = [0, *(cut + len(separator) for cut in cuts)]
    return [text[start:end] for start, end in zip(starts, [*cuts, len(text)], strict=True)]


@dataclass(frozen=True)
class _Factor:
    """`C(visit)[T.6]` has the expression `C(visit)`, the coding `T.` and the level `6`."""

    expression: str
    coding: str = ""
    level: str | None = None

    @property
    def variable(self) -> str:
        categorical = _CATEGORICAL.fullmatch(self.expression)
        return _split(categorical[1], ",")[0].strip("`") if categorical else self.expression

    @property
    def arguments(self) -> list[str]:
        """The variables within a call, such as `dose` in `log(dose)`."""
        return _VARIABLE.findall(self.expression) if _is_call(self.expression) else []


def _is_call(expression: str) -> bool:
    return re.fullmatch(r"[\w.]+\(.*\)", expression) is not None


def _factor(text: str) -> _Factor:
    # After a space a bracket is part of a column's name, as in "dose [mg]".
    opens = [k for k in _outermost(text) if k > 0 and text[k] == "[" and text[k - 1] != " "]
    if not opens or not text.endswith("]"):
        return _Factor(text)
    inside = text[opens[0] + 1 : -1]
    coding = inside[:2] if _CODING.match(inside) else ""
    return _Factor(text[: opens[0]], coding, inside.removeprefix(coding))


def names_in(label: str) -> set[str]:
    """The label, and each term, variable and level that it holds."""
    factors = [_factor(text) for text in _split(label, ":")]
    names = {label, ":".join(factor.variable for factor in factors)}
    names.add(":".join(factor.expression for factor in factors))
    for factor in factors:
        names |= {factor.expression, factor.variable, *factor.arguments}
        if factor.level is not None:
            names.add(factor.level)
        if factor.level is not None and not factor.coding:
            names = names.union(*map(names_in, _split(factor.level, ", ")))
    return names


@dataclass
class Labeller:
    """Renames variables and levels wherever they stand, and remembers which it has met.

    Attributes
    ----------
    rename
        By whole label, variable, level, or pair (variable, level).
    plain
        Whether to write `arm[T.Placebo]` as "Arm: Placebo".
    """

    rename: Mapping[Any, str] = field(default_factory=dict)
    plain: bool = False
    met: set[Any] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.rename = {
            tuple(map(str, old)) if isinstance(old, tuple) else str(old): str(new)
            for old, new in self.rename.items()
        }

    def _has(self, name: Any) -> bool:
        self.met.add(name)
        return name in self.rename

    def whole(self, label: str) -> str:
        return self.rename[label] if self._has(label) else label

    def level(self, variable: str, level: str) -> str:
        general = self.whole(level)
        return self.rename[variable, level] if self._has((variable, level)) else general

    def variable(self, expression: str) -> str:
        variable = _Factor(expression).variable
        if self._has(expression):
            return self.rename[expression]
        if self.plain and variable != expression:
            return self.variable(variable)
        if _is_call(expression):
            return _VARIABLE.sub(lambda match: self.whole(match[0]), expression)
        if not self.plain:
            return expression
        words = expression.replace("_", " ")
        return words[0].upper() + words[1:] if words.islower() and words.isascii() else words

    def _of_factor(self, text: str) -> str:
        factor = _factor(text)
        if factor.level is None:
            return self.variable(text)
        variable = self.variable(factor.expression)
        level = self.level(factor.variable, factor.level)
        if self._has(text):
            return self.rename[text]
        if not self.plain:
            return f"{variable}[{factor.coding}{level}]"
        # Any other coding stays in sight: its coefficient is no difference from the reference.
        coding = factor.coding.removeprefix("T.")
        return f"{variable}: {coding}{level}"

    def term(self, label: str) -> str:
        """The label of a fixed effect or of a term."""
        factors = [self._of_factor(text) for text in _split(label, ":")]
        if self._has(label):
            return self.rename[label]
        return (TIMES if self.plain else ":").join(factors)

    def parameter(self, label: str, is_scale: bool) -> str:
        """The label of another parameter, such as `Subject[Intercept, age]` or `nu[Female]`."""
        factor = _factor(label)
        head = self.term(factor.expression) if is_scale else self.whole(factor.expression)
        if self._has(label):
            return self.rename[label]
        if factor.level is None:
            return head
        parts = _split(factor.coding + factor.level, ", ")
        inside = ", ".join(map(self._within_parameter, parts))
        return f"{head}: {inside}" if self.plain else f"{head}[{inside}]"

    def _within_parameter(self, part: str) -> str:
        """A part may be a term met before, or a level, whose spelling is left alone."""
        is_term = part in self.met or "[" in part
        return self.term(part) if is_term else self.whole(part)


def plain(label: str, rename: Mapping[Any, str] | None = None) -> str:
    """A term's label in words: "Arm: Placebo" for `arm[T.Placebo]`."""
    return Labeller(rename or {}, plain=True).term(label)
