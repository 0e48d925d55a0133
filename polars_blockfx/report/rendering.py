"""Sheets as HTML, Markdown, LaTeX and text that fits a terminal. Labels stay text in each."""

import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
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
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # The default text font has no straight one, and babel makes it a command.
    # After the \\ that ends a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
LATEX_ROWS = 30
GAP = 2
NARROWEST_LABEL = 12
# The interval says the same, so this column is the first to go where room is short.
DISPENSABLE = "std. err."


def html_table(sheet: Sheet, wrap_intervals: bool = False) -> str:
    """With `wrap_intervals`, an interval that follows its estimate in one cell goes below it where room is short."""

    def text(cell: str) -> str:
        return escape(cell).replace(" [", " <wbr>[") if wrap_intervals else escape(cell)

    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if index < sheet.labels else "right; white-space: nowrap" for index in range(len(cells)))
        return "".join(
            f'<{tag} style="text-align: {side}">{text(cell)}</{tag}>' for side, cell in zip(sides, cells, strict=True)
        )

    body = "\n".join(f"<tr>{row('td', cells)}</tr>" for cells in sheet.rows)
    return f"<table>\n<thead><tr>{row('th', sheet.headers)}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def as_html(sheet: Sheet) -> str:
    facts = "".join(f"<br>{escape(name)}: {escape(text)}" for name, text in sheet.facts)
    notes = "".join(f"<li>{escape(note)}</li>" for note in sheet.notes)
    text = f"<div><p><strong>{escape(sheet.title)}</strong>{facts}</p>\n{html_table(sheet)}\n<ul>{notes}</ul></div>"
    return "\n".join([text, *map(as_html, sheet.after)])


def as_markdown(sheet: Sheet) -> str:
    """The sheet as a pipe table, between a list of its facts and one of its notes."""
    title = [f"**{_markdown_text(sheet.title.strip())}**"] if sheet.title else []
    facts = [_markdown_item(f"{name}: {fact}") for name, fact in sheet.facts]
    rule = [":--" if index < sheet.labels else "--:" for index in range(len(sheet.headers))]
    header, *body = ([_markdown_text(cell) for cell in row] for row in (sheet.headers, *sheet.rows))
    table = [f"| {' | '.join(cells)} |" for cells in (header, rule, *body)] if header else []
    notes = [_markdown_item(note) for note in sheet.notes]
    text = "\n\n".join("\n".join(lines) for lines in (title, facts, table, notes) if lines) + "\n"
    return "\n".join([text, *map(as_markdown, sheet.after)])


def _markdown_text(plain: str) -> str:
    return re.sub(r"([\\`*|<>&$~^@]|\[(?=\^)|\](?=[(\[:{])|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(plain))


def _markdown_item(plain: str) -> str:
    """An item of a list. Its first characters could otherwise open a heading or another list."""
    return "- " + re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+#]))", r"\1\\", _markdown_text(plain.strip()))


def as_latex(sheet: Sheet) -> str:
    """The sheet as a `table` for booktabs. LaTeX cuts off what passes the end of a page, so a long one is several."""
    caption = " ".join([*([f"{sheet.title}."] if sheet.title else []), *(f"{n}: {fact}." for n, fact in sheet.facts)])
    starts = range(0, max(len(sheet.rows), 1), LATEX_ROWS)
    tables = []
    for start in starts:
        lines = [r"\begin{table}", r"\centering"]
        if start:
            lines.append(r"(continued)\par\smallskip")
        elif caption:
            lines.append(rf"\caption{{{_latex_text(caption)}}}")
        if sheet.headers:
            lines += [
                rf"\begin{{tabular}}{{{'l' * sheet.labels}{'r' * (len(sheet.headers) - sheet.labels)}}}",
                r"\toprule",
                _latex_row(sheet.headers, len(sheet.headers)),
                r"\midrule",
                *(_latex_row(row, sheet.labels) for row in sheet.rows[start : start + LATEX_ROWS]),
                r"\bottomrule",
                r"\end{tabular}",
            ]
        if sheet.notes and start == starts[-1]:
            lines.append(rf"\par\smallskip{{\footnotesize {_latex_text(' '.join(sheet.notes))}\par}}")
        tables.append("\n".join([*lines, r"\end{table}", ""]))
    return "\n".join([*tables, *map(as_latex, sheet.after)])


def _latex_text(plain: str) -> str:
    """Text that LaTeX prints as it is: no commands, and no ligature that makes a dash or a quotation mark."""
    escaped = "".join(LATEX.get(character, character) for character in printable(plain))
    return re.sub(r"([-',])(?=\1)", r"\1\\kern0pt", escaped)


def _latex_row(cells: Sequence[str], labels: int) -> str:
    numbers = (_latex_text(cell).replace("-", "$-$") for cell in cells[labels:])
    numbers = (re.sub(r"\binf\b", r"$\\infty$", cell) for cell in numbers)
    return " & ".join([*map(_latex_text, cells[:labels]), *numbers]) + r" \\"


def as_text(sheet: Sheet, width: int = 80) -> str:
    """The sheet for a terminal. Labels wrap to fit. Numbers are never cut, even if they pass `width`."""
    parts = [_wrapped(sheet.title, width, "")] if sheet.title else []
    indent = max((len(name) + GAP for name, _ in sheet.facts), default=0)
    parts += [_wrapped(text, width, name.ljust(indent)) for name, text in sheet.facts]
    if sheet.headers:
        parts += [""] * bool(parts) + [_table(sheet, width)] + [""] * bool(sheet.notes)
    parts += [_wrapped(note, width, "- ") for note in sheet.notes]
    return "\n\n".join(["\n".join(parts), *(as_text(further, width) for further in sheet.after)])


def _wrapped(text: str, width: int, lead: str) -> str:
    return textwrap.fill(
        printable(text), width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _broken(cell: str, width: int) -> str:
    """A long interaction, broken between its factors."""
    lines = [""]
    for piece in re.findall(r"[^:]+:?|:", cell):
        if lines[-1] and len(lines[-1] + piece) > width:
            lines.append(" ")
        lines[-1] += piece
    return "\n".join(lines)


def _table(sheet: Sheet, width: int) -> str:
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    headers, *rows = ([printable(cell) for cell in row] for row in (sheet.headers, *sheet.rows))
    widths = [max(map(cell_len, column)) for column in zip(headers, *rows, strict=True)]
    gaps = GAP * (len(widths) - 1)
    while sum(widths) + gaps > width and max(widths[: sheet.labels], default=0) > NARROWEST_LABEL:
        widths[widths.index(max(widths[: sheet.labels]))] -= 1
    if sum(widths) + gaps > width and DISPENSABLE in headers[sheet.labels :]:
        index = headers.index(DISPENSABLE, sheet.labels)
        headers, *rows = (row[:index] + row[index + 1 :] for row in (headers, *rows))
        return _table(replace(sheet, headers=headers, rows=rows), width)
    rule = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
    table = Table(box=rule, show_edge=False, padding=(0, GAP - 1, 0, 0), pad_edge=False)
    for index, (header, size) in enumerate(zip(headers, widths, strict=True)):
        table.add_column(Text(header), justify="left" if index < sheet.labels else "right", width=size, overflow="fold")
    for row in rows:
        table.add_row(*(Text(_broken(cell, size)) for cell, size in zip(row, widths, strict=True)))
    buffer = io.StringIO()
    Console(file=buffer, width=sum(widths) + gaps + 1, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
