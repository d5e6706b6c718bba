"""Splits a formula into its responses, fixed part, offsets, random terms and smooths."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tlmm.errors import FormulaError

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_NAME = re.compile(r"(?:[^\W\d]|\.[^\W\d])[\w.]*|`[^`]+`")
_CALL = re.compile(r"([^\W\d][\w.]*)\s*\(\0*\)")
_MOST_TERMS = 5000
_DEEPEST = 30
_STRUCTURES = {  # mmrm's and glmmTMB's covariance terms, and ours; a final h adds scales by visit
    "us": "Unstructured(time={time!r})",
    "cs": "CompoundSymmetry()",
    "ar1": "AR(1, time={time!r})",
    "toep": "Toeplitz(time={time!r})",
    "ad": "AnteDependence(time={time!r})",
    "sp_exp": "Spatial({coordinates!r}, 'exponential')",
    "ou": "CAR1(time={time!r})",
}


class Bar(NamedTuple):
    """A random term, (effects | groups).

    Attributes
    ----------
    effects
        The text before the bar.
    columns
        The columns whose combinations are the groups.
    independent
        Whether the bar is double.
    """

    effects: str
    columns: tuple[str, ...]
    independent: bool


@dataclass
class Parsed:
    """One formula, in pieces that are still text.

    Attributes
    ----------
    responses
        What stands left of the ~.
    fixed
        The terms that are none of the following.
    offsets
        The argument of each offset().
    bars
        The random terms. g/h gives two.
    smooths
        The s() terms.
    """

    responses: list[str]
    fixed: str = ""
    offsets: list[str] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    smooths: list["Span"] = field(default_factory=list)


@dataclass(frozen=True)
class Span:
    """A stretch of a formula.

    Attributes
    ----------
    formula
        The whole text, so that an error can point into it.
    blanked
        The same, with what lies between quotes hidden.
    depth
        How many brackets are open at each character.
    start, stop
        The ends of the stretch.
    """

    formula: str
    blanked: str
    depth: tuple[int, ...]
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    @property
    def outline(self) -> str:
        """The text with everything inside brackets replaced by NULs."""
        level = min(self.depth[self.start : self.stop], default=0)
        return "".join(
            self.blanked[k] if self.depth[k] == level else "\0"
            for k in range(self.start, self.stop)
        )

    def part(self, start: int, stop: int) -> "Span":
        text = self.text[start:stop]
        start = self.start + start + len(text) - len(text.lstrip())
        return Span(self.formula, self.blanked, self.depth, start, start + len(text.strip()))

    def split(self, pattern: str) -> list[tuple[str, "Span"]]:
        """The parts between top-level matches, each with the match before it."""
        parts = []
        at = 0
        before = ""
        for match in re.finditer(pattern, self.outline):
            parts.append((before, self.part(at, match.start())))
            at = match.end()
            before = match.group()
        return [*parts, (before, self.part(at, len(self.text)))]

    def pieces(self, pattern: str) -> list["Span"]:
        return [part for _, part in self.split(pattern)]

    def bracketed(self) -> "Span | None":
        return self.part(1, len(self.text) - 1) if re.fullmatch(r"\(\0*\)", self.outline) else None

    def call(self, *names: str) -> "Span | None":
        """The arguments, if this is a call of one of the functions."""
        match = _CALL.fullmatch(self.outline)
        called = match and (not names or match.group(1) in names)
        return self.part(self.outline.index("(") + 1, len(self.text) - 1) if called else None

    def error(self, message: str, offset: int = 0) -> FormulaError:
        return _pointing(self.formula, self.start + offset, message)


def _pointing(formula: str, position: int, message: str) -> FormulaError:
    return FormulaError(f"{message}\n    {formula}\n    {' ' * position}^")


def _scan(formula: str) -> Span:
    opened: list[int] = []
    blanked = []
    depth = []
    quote = ""  # the mark that opened the quotation, inside one
    for at, char in enumerate(formula):
        if char == quote:
            quote = ""
            opened.pop()
        elif quote:
            char = "_"
        elif char in "`'\"":
            quote = char
            opened.append(at)
        elif char in ")]}":
            if not opened or _CLOSERS[formula[opened.pop()]] != char:
                raise _pointing(
                    formula, at, f"This {char!r} closes nothing. Remove it, or open it."
                )
        elif not char.isprintable() or char in "#;":
            raise _pointing(
                formula, at, f"A formula cannot hold {char!r}. Put a column's name in backticks."
            )
        blanked.append(char)
        depth.append(len(opened) - bool(quote))
        if char in _CLOSERS:
            opened.append(at)
            if len(opened) > _DEEPEST:
                raise _pointing(
                    formula, at, "The brackets are nested too deeply. Simplify the formula."
                )
    if opened:
        raise _pointing(
            formula,
            opened[-1],
            f"This {formula[opened[-1]]!r} is never closed. Close it, or remove it.",
        )
    return Span(formula, "".join(blanked), tuple(depth), 0, len(formula))


def column_name(span: Span) -> str | None:
    return span.text.strip("`") if _NAME.fullmatch(span.text) else None


def responses_of(left: Span) -> list[str]:
    bound = left.call("cbind")
    parts = bound.pieces(",") if bound else left.pieces(r"\+")
    unclear = r"[-|:,]" if len(parts) == 1 else r"[-|:,*/^]"
    for part in parts:
        if not part.text:
            raise part.error("A response is missing here. Write it before the ~, as in y ~ x.")
        match = re.search(unclear, part.outline[1:])
        if match and not bound:
            raise part.error(
                f"Left of the ~, + separates responses and {match.group()!r} is unclear. "
                "Put arithmetic inside I(), as in I(y1 - y2) ~ x.",
                match.start() + 1,
            )
    return [part.text for part in parts]


def _groupings(span: Span) -> list[tuple[str, ...]]:
    """g/h gives (g,) and (g, h)."""
    inner = span.bracketed() or span.call("factor", "C", "as.factor")
    if inner is not None:
        return _groupings(inner)
    nested = span.pieces("/")
    if len(nested) > 1:
        groupings: list[tuple[str, ...]] = []
        for part in nested:
            outer = groupings[-1] if groupings else ()
            groupings += [tuple(dict.fromkeys(outer + inside)) for inside in _groupings(part)]
        return list(dict.fromkeys(groupings))
    combined = span.pieces(":")
    if len(combined) > 1 and all(len(_groupings(part)) == 1 for part in combined):
        return [tuple(dict.fromkeys(name for part in combined for name in _groupings(part)[0]))]
    name = column_name(span)
    if name is None:
        raise span.error(
            "After the bar must come a grouping column: g, g:h or g/h. For crossed factors write "
            "(1 | g) + (1 | h)."
        )
    return [(name,)]


def _bars(inside: Span) -> list[Bar]:
    (_, effects), (bar, groups), *more = inside.split(r"\|\|?")
    if more:
        at = inside.outline.index("|", inside.outline.index("|") + len(bar))
        raise inside.error(
            "A random term takes one bar. Write (x | g), or (x || g) for independent effects.", at
        )
    if not effects.text:
        raise inside.error("Nothing stands before the bar. Write (1 | g) for a random intercept.")
    _check_plain(effects, is_whole_term=True)
    return [Bar(effects.text, columns, bar == "||") for columns in _groupings(groups)]


def _check_covariance_term(span: Span) -> None:
    arguments = span.call(*_STRUCTURES, "csh", "ar1h", "toeph", "adh", "diag")
    if arguments is None or "|" not in arguments.outline:
        return
    name = span.text.partition("(")[0].strip()
    visit, *_, group = arguments.pieces(r"\|")
    if name == "diag":
        raise span.error(f"For independent random effects write ({visit.text} || {group.text}).")
    time = re.sub(r"^0\s*\+\s*|\s*(\+\s*0|-\s*1)$", "", visit.text).strip("`")
    coordinates = [piece.text.strip("`") for piece in visit.pieces(",")]
    structure = _STRUCTURES[name.removesuffix("h")].format(time=time, coordinates=coordinates)
    if name.endswith("h"):
        structure += f", variance_by={time!r}"
    raise span.error(
        f"The errors' covariance is not a term. Remove {span.text}, and pass "
        f"groups={group.text.strip('`')!r}, correlation=tlmm.{structure}."
    )


def _check_operators(span: Span, is_whole_term: bool) -> None:
    """Refuse the operators that formulaic reads otherwise than R does."""
    _check_covariance_term(span)
    if "%in%" in span.outline:
        raise span.error(
            "In place of a %in% b write a:b, or b/a to have b's main effect too.",
            span.outline.index("%in%"),
        )
    if not is_whole_term and span.text in ("0", "1"):
        raise span.error(
            "0 and 1 stand outside brackets and interactions, as in y ~ 0 + a*(b + c)."
        )
    signed = re.search(r"[*:/]\s*[-+]", span.outline)
    if signed:
        raise span.error(
            "A sign cannot follow this. Subtract a term as in a*b - b.", signed.start()
        )


def _only_adds_one(span: Span) -> bool:
    """Whether a sum can only add the intercept, which means the same inside brackets as outside."""
    return "-" not in span.outline and all(part.text != "0" for part in span.pieces(r"\+"))


def _check_plain(span: Span, is_whole_term: bool = False) -> float:
    """Refuse what formulaic would misread in silence. Returns a bound on the number of terms."""
    if (at := span.outline.find("|")) >= 0:
        raise span.error(
            "A random term needs its own parentheses and is added with +, as in y ~ x + (1 | g).",
            at,
        )
    if match := re.search(r"~|(?<![\w.`)\]}])\[|(?<![\w.`])\.(?![\w.])", span.outline):
        raise span.error(
            f"{match.group()!r} has no meaning here. List the terms, joined by +.", match.start()
        )
    _check_operators(span, is_whole_term)
    count = 1.0
    if (inner := span.bracketed()) is not None:
        count = _check_plain(inner, is_whole_term and _only_adds_one(inner))
    elif span.call("s", "offset") is not None:
        raise span.error(
            "s() and offset() must be added with + on their own. For a smooth by group use s(x, "
            "by=g)."
        )
    elif len(parts := span.pieces(r"[-+]")) > 1:
        count = sum(_check_plain(part, is_whole_term) for part in parts)
    elif len(parts := span.pieces(r"(?<!\*)\*(?!\*)|[:/]")) > 1:
        count = math.prod(_check_plain(part) + ("*" in span.outline) for part in parts)
    elif len(parts := span.pieces(r"\^|\*\*")) > 1:
        if column_name(parts[0]) or parts[0].call() is not None:
            raise span.error(f"In a formula ^ crosses terms. For a power write I({span.text}).")
        if len(parts) > 2 or not re.fullmatch("[1-9]", parts[1].text):
            raise parts[1].error(
                "Terms can be crossed to a power from 1 to 9, as in (a + b + c)^2."
            )
        count = _check_plain(parts[0]) ** int(parts[1].text) / 20
    if count > _MOST_TERMS:
        raise span.error(f"This expands to more than {_MOST_TERMS} terms. Use fewer interactions.")
    return max(count, 1.0)


def is_same_term(one: str, other: str) -> bool:
    """But for white space, and for backticks that a name does not need."""

    def plain(text: str) -> str:
        bare = re.sub(r"`([^\W\d][\w.]*)`", r"\1", text)
        return re.sub(r"(`[^`]*`|'[^']*'|\"[^\"]*\")|\s+", lambda match: match[1] or "", bare)

    return plain(one) == plain(other)


def _add_terms(parsed: Parsed, right: Span) -> None:
    if (at := right.outline.find("|")) >= 0:
        _check_plain(right.part(at, at + 1))
    for sign, term in right.split(r"(?<![\^*:/])[-+]"):
        offset = term.call("offset")
        inside = term.bracketed()
        while inside is not None and inside.bracketed() is not None:
            inside = inside.bracketed()
        is_bar = inside is not None and "|" in inside.outline
        if not (is_bar or offset is not None or term.call("s") is not None):
            _check_plain(term, is_whole_term=sign != "-" or term.text in ("0", "1"))
            parsed.fixed += f" {sign} {term.text}"
        elif sign == "-":
            raise term.error(
                "Random terms, smooths and offsets cannot be subtracted. Add it with +."
            )
        elif inside is not None:
            parsed.bars += _bars(inside)
        elif offset is not None:
            if not any(is_same_term(offset.text, other) for other in parsed.offsets):
                parsed.offsets.append(offset.text)
        else:
            parsed.smooths.append(term)
    if not term.text:
        raise term.error("A term is missing here. For an intercept alone, write y ~ 1.")


def sides_of(formula: str) -> list[Span]:
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, such as 'y ~ x + (1 | g)', not {type(formula).__name__}."
        )
    # White space is a space, but between backticks it is part of a column's name.
    spaced = re.sub(r"(`[^`]*`)|[\t\r\n]", lambda match: match[1] or " ", formula)
    whole = _scan(spaced)
    sides = whole.pieces("~")
    if len(sides) != 2:
        raise sides[-1].error("A formula needs exactly one ~, as in y ~ x + (1 | g).")
    return sides


def response_names(formula: str | Sequence[str]) -> list[str]:
    formulas = [formula] if isinstance(formula, str) else formula
    return [response for text in formulas for response in parse(text).responses]


def parse(formula: str) -> Parsed:
    left, right = sides_of(formula)
    parsed = Parsed(responses_of(left))
    _add_terms(parsed, right)
    parsed.fixed = parsed.fixed.strip() or "1"
    return parsed
