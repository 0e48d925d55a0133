"""Finding the header among the first rows of a text file or a worksheet, and the first unit under it."""

import re
from collections.abc import Collection, Sequence

from polars_blockfx.base.errors import counted, warn
from polars_blockfx.files.file import File, fold

HEADER_WITHIN = 50


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """The row that is the header, below any title, and how many of the wanted names it has."""
    names = {fold(name) for name in wanted}
    matches = [len(names & {fold(cell) for cell in row}) for row in rows]
    filled = [filled_cells(row) for row in rows]
    if max(matches, default=0):
        best = [index for index, count in enumerate(matches) if count == max(matches)]
        return next((index for index in best if 2 * filled[index] > max(filled)), best[0]), max(matches)
    full = next((index for index, count in enumerate(filled) if 3 * count > 2 * max(filled)), 0)
    # A row with a number in it is data, under a header that lacks some names.
    data = full and any(re.fullmatch(r"[-\d.,]+", cell.strip()) for cell in rows[full])
    short = len(rows[full]) - len(rows[full - 1]) if data else None
    # R leaves no field in the header for its row numbers.
    return full - bool((short == 0 or (short == 1 and rows[full][0] == "1")) and filled[full - 1]), 0


def filled_cells(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def rows_to_skip(file: File, below: Sequence[Sequence[str]]) -> int:
    """How many of the rows below the header belong to it. Qualtrics ends its header with a row of import IDs."""
    if file.skip_rows is not None:
        return file.skip_rows
    for count, row in enumerate(below[:2], 1):
        if row and all(cell.startswith('{"ImportId"') for cell in row[:2]):
            warn(f"Left out {counted(count, 'row')} of Qualtrics labels under the header of {file}.")
            return count
    return 0
