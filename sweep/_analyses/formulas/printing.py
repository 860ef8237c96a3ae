"""Formulas as lines of text or of LaTeX."""

import re
from collections.abc import Iterable

import sympy
from sympy.printing.latex import greek_letters_set, translate

_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}


def as_text(text: str) -> str:
    """LaTeX that shows the text as typed."""
    return r"\text{" + "".join(_ESCAPES.get(c, c if c.isprintable() else " ") for c in text) + "}"


def latex_names(symbols: Iterable[sympy.Symbol]) -> dict[sympy.Symbol, str]:
    """`beta1` and `s_ne` get subscripts. A name that is not plain, or is ambiguous, stays text."""
    names = {symbol: _latex_name(symbol.name) for symbol in symbols}
    spelt = list(names.values())
    return {
        symbol: name if spelt.count(name) == 1 else as_text(symbol.name) for symbol, name in names.items()
    }


def _latex_name(name: str) -> str:
    if not (parts := re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]+)|\[([0-9,]+)\])?", name)):
        return as_text(name)
    stem, subscript = parts[1], next(filter(None, parts.groups()[1:]), None)
    if len(stem) > 1:
        stem = translate(stem) if stem.lower() in greek_letters_set else rf"\mathrm{{{stem}}}"
    return f"{stem}_{{{subscript}}}" if subscript else stem
