"""A formula with dots, as in R's update(): each dot stands for that side of an earlier formula."""

import re
from collections.abc import Sequence

from tlmm.errors import FormulaError, suggestion
from tlmm.formula.reading.parse import Span, is_same_term, responses_of, sides_of

_DOT = r"(?<![\w.)\]])\.(?![\w.])"


def _is_special(term: Span) -> bool:
    """Random terms, smooths and offsets take no part in the algebra of terms."""
    inside = term.bracketed()
    is_random = inside is not None and "|" in inside.outline
    return is_random or term.call("s", "offset") is not None


def _stands_apart(term: Span) -> bool:
    """Whether a term stays outside the brackets that a dot becomes, as the intercept must."""
    return _is_special(term) or term.text in ("0", "1")


def _without_dot(sign: str, term: Span) -> list[tuple[str, str]]:
    """A product with a dot that stands for the intercept alone: its other factors."""
    if term.pieces(r"\^")[0].text == ".":
        return []
    kept = [(operator, part) for operator, part in term.split(r"[*:/]") if part.text != "."]
    text = "".join(operator + part.text for operator, part in kept).lstrip("*:/")
    return [(sign, _with_dots_as(sides_of(f"~ {text}")[1], "1"))] if text else []


def _signed_terms(side: Span) -> list[tuple[str, Span]]:
    return [(sign or "+", term) for sign, term in side.split(r"[-+]") if term.text]


def _joined(terms: Sequence[tuple[str, str]]) -> str:
    return " ".join(f"{sign} {text}" for sign, text in terms).removeprefix("+ ")


def _with_dots_as(span: Span, text: str) -> str:
    """Dots within quotation marks are left alone."""
    result = span.text
    dots = re.finditer(_DOT, span.blanked[span.start : span.stop])
    for dot in reversed(list(dots)):
        result = result[: dot.start()] + text + result[dot.end() :]
    return result


def _without(terms: list[tuple[str, str]], term: Span) -> list[tuple[str, str]]:
    kept = [old_term for old_term in terms if not is_same_term(old_term[1], term.text)]
    if len(kept) == len(terms):
        hint = suggestion(term.text, [text for _, text in terms])
        raise FormulaError(f"The formula has no term {term.text} to remove. {hint}")
    return kept


def _right_side(old: Span, new: Span) -> str:
    old_terms = _signed_terms(old)
    terms: list[tuple[str, str]] = []
    for sign, term in _signed_terms(new):
        if term.text == "." and sign == "+":
            terms += [(old_sign, old_term.text) for old_sign, old_term in old_terms]
        elif sign == "-" and _is_special(term):
            terms = _without(terms, term)
        elif _with_dots_as(term, "") != term.text:
            apart = [(own, one.text) for own, one in old_terms if _stands_apart(one)]
            plain = [(own, one.text) for own, one in old_terms if not _stands_apart(one)]
            if plain:
                terms.append((sign, _with_dots_as(term, f"({_joined(plain)})")))
            else:
                terms += _without_dot(sign, term)
            terms += [old_term for old_term in apart if old_term not in terms]
        elif not (
            _is_special(term) and any(is_same_term(term.text, old_term) for _, old_term in terms)
        ):
            terms.append((sign, term.text))
    return _joined(terms) or "1"


def _with_dots_as_response(span: Span, response: str) -> str:
    """Arithmetic that stood alone, as in y/100, gets brackets unless it is a whole argument."""
    is_one_piece = re.search(r"[-+*/^]", sides_of(f"{response} ~ 1")[0].outline) is None
    is_whole = re.search(rf"[-+*/^]\s*{_DOT}|{_DOT}\s*[-+*/^]", span.text) is None
    return _with_dots_as(span, response if is_one_piece or is_whole else f"({response})")


def _left_side(old: Span, new: Span) -> str:
    """A part with a dot is repeated for each of the earlier responses."""
    if new.text in ("", "."):
        return old.text
    if _with_dots_as(new, "") == new.text:
        return new.text
    bound = new.call("cbind")
    parts = bound.pieces(",") if bound else new.pieces(r"\+")
    responses = dict.fromkeys(
        _with_dots_as_response(part, response) for part in parts for response in responses_of(old)
    )
    if len(responses) > 1 and (bound or old.call("cbind")):
        return f"cbind({', '.join(responses)})"
    return " + ".join(responses)


def updated(old: str | Sequence[str], new: str | Sequence[str]) -> str | Sequence[str]:
    """Where there is a formula for each response, one with dots applies to each of them."""
    if not isinstance(new, str):
        return new
    left, right = sides_of(new)
    keeps_response = not left.text or _with_dots_as(left, "") != left.text
    if not keeps_response and _with_dots_as(right, "") == right.text:
        return new
    if not isinstance(old, str):
        return [str(updated(formula, new)) for formula in old]
    old_left, old_right = sides_of(old)
    return f"{_left_side(old_left, left)} ~ {_right_side(old_right, right)}"


def with_response(formula: str, column: str) -> tuple[str, str]:
    """The formula with a column for the dot on its left, and the response's name."""
    left, right = sides_of(formula)
    response = _with_dots_as(left, column if column.isidentifier() else f"`{column}`")
    if response == left.text:
        raise FormulaError(
            "The formula needs a dot in the place of each response, as in '. ~ x + (1 | id)' or "
            "'log(.) ~ x'."
        )
    if _with_dots_as(right, column) != right.text:
        raise FormulaError("The dot stands for each response, so name the terms on the right.")
    return f"{response} ~ {right.text}", column if left.text == "." else response
