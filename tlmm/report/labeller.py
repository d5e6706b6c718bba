"""Labels for readers, from the records of a model's terms and parameters."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tlmm.report.label_record import VARIABLE, Label, Note, Part, read_term

TIMES = " \u00d7 "


def merged(labels: Iterable[Label]) -> dict[Hashable, list[Label]]:
    """The spellings of each label, by its identity, in the order met."""
    spellings: dict[Hashable, list[Label]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(label.identity, []).append(label)
    return spellings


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
    _headings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.rename = {
            tuple(map(str, old)) if isinstance(old, tuple) else str(old): str(new)
            for old, new in self.rename.items()
        }

    def _has(self, name: Any) -> bool:
        self.met.add(name)
        return name in self.rename

    def whole(self, text: str) -> str:
        return self.rename[text] if self._has(text) else text

    def heading(self, text: str) -> str:
        """A table's own word, such as "SE". It stays if a variable or level met has that name."""
        if text in self.met and text not in self._headings:
            return text
        self._headings.add(text)
        return self.whole(text)

    def level(self, variable: str, level: str) -> str:
        general = self.whole(level)
        return self.rename[variable, level] if self._has((variable, level)) else general

    def variable(self, expression: str) -> str:
        part = Part(expression)
        if self._has(expression):
            return self.rename[expression]
        if self.plain and part.variable != expression:
            return self.variable(part.variable)
        if part.is_call:
            return VARIABLE.sub(lambda match: self.whole(match[0]), expression)
        if not self.plain:
            return expression
        words = expression.replace("_", " ")
        return words[0].upper() + words[1:] if words.islower() and words.isascii() else words

    def note(self, text: str) -> str:
        return Note(text).with_names(self.variable)

    def _of_part(self, part: Part) -> str:
        variable = self.variable(part.expression)
        if part.level is None:
            return variable
        level = self.level(part.variable, part.level)
        if self._has(part.text):
            return self.rename[part.text]
        if not self.plain:
            return f"{variable}[{part.coding}{level}]"
        # Any other coding stays in sight: its coefficient is no difference from the reference.
        return f"{variable}: {part.coding.removeprefix('T.')}{level}"

    def _with_brackets(self, head: str, label: Label) -> str:
        inside = ", ".join([*map(self.term, label.effects), *map(self.whole, label.levels)])
        if self._has(label.text):
            return self.rename[label.text]
        if not inside:
            return head
        return f"{head}: {inside}" if self.plain else f"{head}[{inside}]"

    def term(self, label: Label, *other_spellings: Label, with_response: bool = True) -> str:
        """The label of a fixed effect, a term or a scale."""
        text = (TIMES if self.plain else ":").join(map(self._of_part, label.parts))
        bare = Label(label.parts).text
        if self._has(bare):
            text = self.rename[bare]
        if label.response is not None and with_response:
            text = self.variable(label.response) + (": " if self.plain else ":") + text
        text = self._with_brackets(text, label)
        renamed = [self.rename[other.text] for other in other_spellings if self._has(other.text)]
        return renamed[0] if renamed else text

    def parameter(self, label: Label) -> str:
        """The label of a parameter such as `nu[Female]`, whose own name keeps its spelling."""
        return self._with_brackets(self.whole(Label(label.parts).text), label)


def plain(label: str, rename: Mapping[Any, str] | None = None) -> str:
    """A term's label in words: "Arm: Placebo" for `arm[T.Placebo]`."""
    return Labeller(rename or {}, plain=True).term(read_term(label))
