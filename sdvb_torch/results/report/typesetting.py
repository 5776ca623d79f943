"""A table of text, whose first line is its head, for the terminal, a notebook or LaTeX."""

import html
import re

Table = list[list[str]]

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
}
_LATEX |= {"λ": r"$\lambda$", "γ": r"$\gamma$", "°": r"$^\circ$", "±": r"$\pm$"}  # noqa: RUF001
_LATEX |= {letter: f"\\{letter}" for letter in "&%$#_{}"}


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


def as_latex(table: Table) -> str:
    """A tabular that needs no package."""

    def cell(text: str) -> str:
        text = "".join(_LATEX.get(letter, letter) for letter in text)
        text = re.sub(r"\b(\d\.\d+)e([-+]\d+)\b", lambda m: f"${m[1]} \\cdot 10^{{{int(m[2])}}}$", text)
        return re.sub(r"(?<![\w{])-(?=\d)", "$-$", text)

    head, *body = (" & ".join(map(cell, line)) + r" \\" for line in table)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])
