"""Sheets as text that fits a terminal."""

import io
import re
import textwrap
from dataclasses import replace

from polars_blockfx.report.display import Sheet, printable

GAP = 2
NARROWEST_LABEL = 12
# The interval says the same, so this column is the first to go where room is short.
DISPENSABLE = "std. err."


def as_text(sheet: Sheet, width: int = 80) -> str:
    """Labels wrap to fit. Numbers are never cut: a table that cannot fit is wider than `width`."""
    parts = [_wrapped(sheet.title, width, "")] if sheet.title else []
    indent = max((len(name) + GAP for name, _ in sheet.facts), default=0)
    parts += [_wrapped(text, width, name.ljust(indent)) for name, text in sheet.facts]
    if sheet.headers:
        parts += [""] * bool(parts) + [_table(sheet, width)] + [""] * bool(sheet.notes)
    parts += [_wrapped(note, width, "- ") for note in sheet.notes]
    return "\n\n".join(["\n".join(parts), *(as_text(each, width) for each in sheet.after)])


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
        at = headers.index(DISPENSABLE, sheet.labels)
        headers, *rows = (row[:at] + row[at + 1 :] for row in (headers, *rows))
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
