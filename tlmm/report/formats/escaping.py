"""Keeps the user's text as text in LaTeX and in Markdown."""

import html
import re
import unicodedata

from pylatexenc.latexencode import unicode_to_latex

from tlmm.report.numbers import Number

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}
# Greek, subscripts, superscripts and common symbols: what LaTeX can set with no further package.
_SYMBOLS = re.compile(
    "[\u00b2\u00b3\u00b9\u00d7\u0391-\u03a9\u03b1-\u03c9\u03d1\u03d2\u03d5\u03d6\u03f1\u03f5\u2070-\u209c"
    "\u2032\u2206\u2212\u221a\u221e\u2248\u2260\u2264\u2265]"
)
_GREEK_NAMES = {
    "nu": "\u03bd",
    "phi": "\u03c6",
    "rho": "\u03c1",
    "theta": "\u03b8",
    "Delta ": "\u0394",
}
_GREEK_NAME = re.compile(rf"^({'|'.join(_GREEK_NAMES)})(?![a-z])")
_NEEDS_T1 = re.compile("[«»ÐðÞþĄąĘęĐđĮįŲųŊŋ\u201a\u201e\u2039\u203a]")
_BEYOND_PDFLATEX = re.compile(
    "[\u0126\u0127\u0138\u013f\u0140\u0149\u0166\u0167]|[^\x00-\u017e\u0218-\u021b\u2010-\u2015\u2018-\u201a\u201c-\u201e"
    "\u2020-\u2022\u2026\u2030\u2039\u203a\u20ac\u2103\u2190-\u2193]"
)


class Parameter(str):
    """The name of one of the model's own parameters, which may spell a Greek letter."""

    __slots__ = ()


def greek(text: str) -> str:
    """With nu, phi and the like as letters. A user's variable of that name is left alone."""
    if not isinstance(text, Parameter):
        return text
    return _GREEK_NAME.sub(lambda match: _GREEK_NAMES[match[1]], text)


def greek_note(note: str) -> str:
    return re.sub(r"\bnu\b", _GREEK_NAMES["nu"], note)


def latex_needs(body: str) -> list[str]:
    """What the characters that could not be escaped ask of the document."""
    if _BEYOND_PDFLATEX.search(body):
        return ["XeLaTeX or LuaLaTeX with a font that has all its characters"]
    return [r"\usepackage[T1]{fontenc}"] if _NEEDS_T1.search(body) else []


def _latex_char(char: str) -> str:
    if unicodedata.category(char) in ("Cc", "Zs"):
        return " "
    if _SYMBOLS.match(char):
        return unicode_to_latex(char, unknown_char_warning=False)
    return _LATEX.get(char, char)


def latex(text: str) -> str:
    if isinstance(text, Number):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text).replace("inf", r"\infty")
        text = text.replace("<", "{<}")
        return f"${text}$" if text else ""
    escaped = "".join(map(_latex_char, unicodedata.normalize("NFC", greek(text))))
    escaped = re.sub(r"(?<=\w)\\textquotesingle\{\}(?=\w)", "'", escaped)  # an apostrophe
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would make a dash


def markdown(text: str) -> str:
    text = html.escape(re.sub(r"[\r\n]+", " ", text), quote=False)
    return re.sub(r"([\\`*_|\[\]#$~])", r"\\\1", text)


def markdown_paragraph(text: str) -> str:
    """At the start of a line, further marks would begin a list, a rule or a block of code."""
    return re.sub(r"^(\d+(?=[.)])|(?=[+=-]))", r"\1\\", markdown(text).strip())
