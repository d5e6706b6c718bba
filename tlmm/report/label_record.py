"""A label as a record of its response, variables and levels, which is printed last.

A fit gives its own records. Text is read only for a frame that comes with none.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

_CATEGORICAL = re.compile(r"C\((.*)\)")
_CODING = re.compile(r"[TSHD]\.")
# A variable within an expression: no function, keyword argument or quoted text.
VARIABLE = re.compile(r"(?<=`)[^`]+(?=`)|(?<![\w.'\"])[^\W\d][\w.]*(?![\w.(='\"])")


def _outermost(text: str) -> Iterator[int]:
    """The places that lie within no brackets. All kinds count alike, for levels such as (0, 5]."""
    depth = 0
    for position, char in enumerate(text):
        if depth == 0:
            yield position
        if char in "([{":
            depth += 1
        elif char in ")]}":
            depth = max(depth - 1, 0)


def _split(text: str, separator: str) -> list[str]:
    cuts = [position for position in _outermost(text) if text.startswith(separator, position)]
    starts = [0, *(cut + len(separator) for cut in cuts)]
    return [text[start:end] for start, end in zip(starts, [*cuts, len(text)], strict=True)]


class Part(NamedTuple):
    """`C(visit)[T.6]` has the expression `C(visit)`, the coding `T.` and the level `6`."""

    expression: str
    coding: str = ""
    level: str | None = None

    @property
    def variable(self) -> str:
        categorical = _CATEGORICAL.fullmatch(self.expression)
        return _split(categorical[1], ",")[0].strip("`") if categorical else self.expression

    @property
    def is_call(self) -> bool:
        return re.fullmatch(r"[\w.]+\(.*\)", self.expression) is not None

    @property
    def text(self) -> str:
        if self.level is None:
            return self.expression
        return f"{self.expression}[{self.coding}{self.level}]"

    @property
    def names(self) -> set[str]:
        """Its expression, its level, and its variables, such as `dose` in `log(dose)`."""
        arguments = VARIABLE.findall(self.expression) if self.is_call else []
        levels = [] if self.level is None else [self.level]
        return {self.expression, self.variable, *arguments, *levels}


class Label(NamedTuple):
    """A product of parts.

    Attributes
    ----------
    response
        Given only in a model with several.
    effects, levels
        What a parameter has in brackets: effects or responses, as in `Subject[Intercept, age]`, or
        levels, as in `nu[Female]`.
    """

    parts: tuple[Part, ...]
    response: str | None = None
    effects: tuple["Label", ...] = ()
    levels: tuple[str, ...] = ()

    def _joined(self, texts: Sequence[str]) -> str:
        return ":".join(texts if self.response is None else [self.response, *texts])

    @property
    def text(self) -> str:
        """As the fit names it."""
        head = self._joined([part.text for part in self.parts])
        inside = [*(effect.text for effect in self.effects), *self.levels]
        return f"{head}[{', '.join(inside)}]" if inside else head

    @property
    def identity(self) -> Hashable:
        """The same for `a:b` and `b:a`, and for a covariance whichever effect is named first."""
        effects = frozenset(effect.identity for effect in self.effects)
        return frozenset(self.parts), self.response, effects, self.levels

    @property
    def names(self) -> set[str]:
        """The label, and each term, variable and level that it holds."""
        names = {self.text, *self.levels}
        names.update(*(part.names for part in self.parts))
        names.update(*(effect.names for effect in self.effects))
        for term in zip(*((part.variable, part.expression) for part in self.parts), strict=True):
            names |= {":".join(term), self._joined(term)}
        return names if self.response is None else names | {self.response}

    def as_lists(self) -> list[Any]:
        """A term's label for a frame's `attrs`, which pandas may save as JSON."""
        return [list(map(list, self.parts)), self.response]


def from_lists(lists: Sequence[Any]) -> Label:
    parts, response = lists
    return Label(tuple(Part(*part) for part in parts), response)


def of_variables(*names: Hashable) -> Label:
    return Label(tuple(Part(str(name)) for name in names))


def _read_part(text: str) -> Part:
    # After a space a bracket is part of a column's name, as in "dose [mg]".
    opens = [k for k in _outermost(text) if k > 0 and text[k] == "[" and text[k - 1] != " "]
    if not opens or not text.endswith("]"):
        return Part(text)
    inside = text[opens[0] + 1 : -1]
    coding = inside[:2] if _CODING.match(inside) else ""
    return Part(text[: opens[0]], coding, inside.removeprefix(coding))


def read_term(text: str) -> Label:
    return Label(tuple(map(_read_part, _split(text, ":"))))


def read_parameter(text: str) -> Label:
    """A name that a structure or a family gives, such as `rho[8, 10]`."""
    expression, coding, level = _read_part(text)
    levels = () if level is None else tuple(_split(coding + level, ", "))
    return Label((Part(expression),), levels=levels)


_MARKED = re.compile("\ue000(.*?)\ue001", re.DOTALL)  # characters for private use


def mentioned(*variables: Hashable, between: str = ", ") -> str:
    """Variables' names for the text of a `Note`."""
    return between.join(f"\ue000{name}\ue001" for name in variables)


class Note(str):
    """A sentence that remembers which of its words are `mentioned` variables."""

    marked: str

    def __new__(cls, marked: str) -> "Note":
        note = super().__new__(cls, _MARKED.sub(r"\1", marked))
        note.marked = getattr(marked, "marked", marked)
        return note

    def with_names(self, name_of: Callable[[str], str]) -> str:
        return _MARKED.sub(lambda match: name_of(match[1]), self.marked)
