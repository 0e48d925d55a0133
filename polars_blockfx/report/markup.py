"""Sheets as HTML, Markdown and LaTeX. Labels stay text in each."""

import re
from collections.abc import Sequence
from html import escape

from polars_blockfx.report.display import Sheet, printable

LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


def html_table(sheet: Sheet) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if index < sheet.labels else "right; white-space: nowrap" for index in range(len(cells)))
        return "".join(
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>' for side, cell in zip(sides, cells, strict=True)
        )

    body = "\n".join(f"<tr>{row('td', cells)}</tr>" for cells in sheet.rows)
    return f"<table>\n<thead><tr>{row('th', sheet.headers)}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def html(sheet: Sheet) -> str:
    facts = "".join(f"<br>{escape(name)}: {escape(text)}" for name, text in sheet.facts)
    notes = "".join(f"<li>{escape(note)}</li>" for note in sheet.notes)
    own = f"<div><p><strong>{escape(sheet.title)}</strong>{facts}</p>\n{html_table(sheet)}\n<ul>{notes}</ul></div>"
    return "\n".join([own, *map(html, sheet.after)])


def markdown(sheet: Sheet) -> str:
    def text(plain: str) -> str:
        return re.sub(r"([\\`*|<>&$~]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(plain))

    rule = [":--" if index < sheet.labels else "--:" for index in range(len(sheet.headers))]
    rows = [
        f"| {' | '.join(cells)} |"
        for cells in (map(text, sheet.headers), rule, *(map(text, row) for row in sheet.rows))
    ]
    facts = [f"- {name}: {text(fact)}" for name, fact in sheet.facts]
    notes = [f"- {text(note)}" for note in sheet.notes]
    own = "\n\n".join("\n".join(lines) for lines in ([f"**{text(sheet.title)}**"], facts, rows, notes) if lines) + "\n"
    return "\n".join([own, *map(markdown, sheet.after)])


def latex(sheet: Sheet) -> str:
    def text(plain: str) -> str:
        return "".join(LATEX.get(character, character) for character in printable(plain))

    def row(cells: Sequence[str]) -> str:
        labels = map(text, cells[: sheet.labels])
        return " & ".join([*labels, *(text(cell).replace("-", "$-$") for cell in cells[sheet.labels :])]) + r" \\"

    caption = " ".join([f"{sheet.title}.", *(f"{name}: {fact}." for name, fact in sheet.facts)])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{text(caption)}}}",
        rf"\begin{{tabular}}{{{'l' * sheet.labels}{'r' * (len(sheet.headers) - sheet.labels)}}}",
        r"\toprule",
        row(sheet.headers),
        r"\midrule",
        *map(row, sheet.rows),
        r"\bottomrule",
        r"\end{tabular}",
        rf"\par\smallskip{{\footnotesize {text(' '.join(sheet.notes))}\par}}",
        r"\end{table}",
    ]
    return "\n".join(["\n".join(lines) + "\n", *map(latex, sheet.after)])
