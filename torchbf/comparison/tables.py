"""A table of texts as plain text, Markdown and LaTeX. Its first row is the header."""

import re
from collections.abc import Sequence

Table = Sequence[Sequence[str]]

LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a line, either would be taken for an argument.
    "[": "{[}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def as_markdown(table: Table) -> str:
    def escaped(cell: str) -> str:
        marked = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", " ".join(cell.split()))
        return marked.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    header, *rows = (list(map(escaped, row)) for row in table)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def as_latex(table: Table) -> str:
    """With the rules of the package booktabs."""

    def escaped(cell: str) -> str:
        return "".join(LATEX.get(character, character) for character in " ".join(cell.split()))

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
