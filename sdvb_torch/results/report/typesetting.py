"""A table of text, whose first line is its head, for the terminal, a notebook or LaTeX."""

import html
import re
import unicodedata
import warnings
from collections.abc import Mapping
from types import MappingProxyType

Table = list[list[str]]

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{letter: f"${letter}$" for letter in "<>|"},
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[*"},  # either would belong to the \\ before it
    "°": r"$^\circ$",
    "\N{MINUS SIGN}": "$-$",
}
_SYMBOLS = "pm times cdot leq geq neq approx infty to mu partial"
_LATEX |= {
    sign: f"$\\{name}$"
    for sign, name in zip("±\N{MULTIPLICATION SIGN}·≤≥≠≈∞→µ∂", _SYMBOLS.split(), strict=True)
}
_LATEX |= {chr(0x2080 + n): f"$_{n}$" for n in range(10)} | {s: f"$^{n}$" for n, s in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
# LaTeX has no commands for the Greek letters that look like Latin ones.
_GREEK = (
    "Alpha=A Beta=B Epsilon=E Zeta=Z Eta=H Iota=I Kappa=K Mu=M Nu=N Omicron=O Rho=P Tau=T Chi=X omicron=o"
)
_AS_LATIN = dict(pair.split("=") for pair in _GREEK.split())


def _latex_letter(letter: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        name = greek[2].replace("LAMDA", "LAMBDA").lower()
        name = name.capitalize() if greek[1] == "CAPITAL" else name
        return _AS_LATIN.get(name, f"$\\{name}$")
    if letter not in _LATEX and ord(letter) > 0x17F and not 0x2013 <= ord(letter) <= 0x201D:
        warnings.warn(f"pdflatex cannot set the character {letter} in this table", stacklevel=2)
    return _LATEX.get(letter, letter)


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in table
    )


def as_html(table: Table) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"


def as_latex(table: Table, titles: Mapping[str, str] = MappingProxyType({})) -> str:
    """A tabular that needs no package. Columns get their `titles`, whose formulas stay as they are."""

    def cell(text: str) -> str:
        text = "".join(map(_latex_letter, text))
        text = re.sub(r"\b(\d\.\d+)e([-+]\d+)\b", lambda m: f"${m[1]} \\cdot 10^{{{int(m[2])}}}$", text)
        return re.sub(r"(?<![\w{])-(?=\d)", "$-$", text)

    def title(name: str) -> str:
        parts = re.split(r"(?<!\\)(\$.*?\$)", titles[name]) if name in titles else [name]
        return "".join(part if place % 2 else cell(part) for place, part in enumerate(parts))

    lines = [map(title, table[0]), *(map(cell, line) for line in table[1:])]
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])
