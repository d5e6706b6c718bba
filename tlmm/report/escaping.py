"""Keeps the user's text as text in LaTeX and in Markdown."""

import html
import re
import unicodedata

from tlmm.report.numbers import Number

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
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
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2212": "$-$",
    "\u221e": r"$\infty$",
    "\u2260": r"$\neq$",
}
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")


def _latex_char(char: str) -> str:
    position, _, _ = unicodedata.decomposition(char).partition(" ")
    if position in ("<sub>", "<super>"):
        command = "textsubscript" if position == "<sub>" else "textsuperscript"
        return f"\\{command}{{{''.join(map(_latex_char, unicodedata.normalize('NFKC', char)))}}}"
    match unicodedata.name(char, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", name] if name != "OMICRON":
            return f"$\\{name.lower()}$"
        case ["GREEK", "CAPITAL", "LETTER", name] if name.title() in _GREEK_CAPITALS:
            return f"$\\{name.title()}$"
    return _LATEX.get(char, char)


def latex(text: str) -> str:
    if isinstance(text, Number):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text).replace("inf", r"\infty")
        return f"${text}$" if text else ""
    escaped = "".join(map(_latex_char, unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would make a dash


def markdown(text: str) -> str:
    text = html.escape(re.sub(r"[\r\n]+", " ", text), quote=False)
    return re.sub(r"([\\`*_|\[\]#$~])", r"\\\1", text)
