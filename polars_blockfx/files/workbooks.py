"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import polars as pl

from polars_blockfx.base.errors import BlockfxError, first_line, listed, missing_extra, unknown, warn
from polars_blockfx.files.delimited import HEADER_WITHIN
from polars_blockfx.files.file import ROW, File, Table, filled_cells, find_header, fold, option


def read(path: Path, file: File, wanted: Collection[str]) -> Table:
    """Every cell as text, so that a workbook and its CSV export are read by the same rules."""
    try:
        import fastexcel
    except ImportError as error:
        raise missing_extra("Reading a workbook", "files") from error
    try:
        book = fastexcel.read_excel(path.read_bytes())
        name = _sheet(book, file, wanted)
        text, errors = _cells(book, name, "string")
        floats, _ = _cells(book, name, "float")
        stored, _ = _cells(book, name, "boolean")  # Not null where the cell is a number or a truth value.
    except fastexcel.FastExcelError as error:
        raise BlockfxError(
            f"Cannot read {file} as a workbook: {first_line(error)}. Save it again, or unzip it if it is an archive."
        ) from error
    if text.is_empty():
        raise BlockfxError(f"Sheet {name!r} of {file} is empty. Name another: {option('sheet', 'NAME')}.")
    at, _ = find_header(_top(text), wanted)
    names = [cell.strip() for cell in _top(text)[at]]
    for row, column in errors:
        if row > at and fold(names[column]) in map(fold, wanted):
            warn(f"Column {names[column]!r} has a spreadsheet error in row {row + 1}; such cells were read as missing.")
            break
    if _never_calculated(path):
        warn(f"{file} has formulas that were never calculated, which read as 0. Open it in a spreadsheet and save it.")
    columns = {f"c{index}": _in_full(*pair) for index, pair in enumerate(zip(text, floats, strict=True))}
    numbers = {
        f"n{at}": each.set(flag.is_null() | written.is_in(["true", "false"]).fill_null(False), None)
        for at, (each, flag, written) in enumerate(zip(floats, stored, text, strict=True))
    }
    frame = pl.DataFrame(columns | numbers).with_row_index(ROW, offset=1).slice(at + 1)
    titles = sum(bool(filled_cells(row)) for row in _top(text)[:at])
    return Table(frame.lazy(), names, set(columns), numeric_cells=True, title_rows=titles)


def _never_calculated(path: Path) -> bool:
    """A program that writes formulas stores 0 for each, and asks the spreadsheet to calculate them on opening."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as book:
        parts = book.namelist()
        if "xl/workbook.xml" not in parts or b'fullCalcOnLoad="1"' not in book.read("xl/workbook.xml"):
            return False
        sheets = (book.read(part) for part in parts if part.startswith("xl/worksheets/"))
        return {value for sheet in sheets for value in re.findall(rb"</f><v>([^<]*)", sheet)} == {b"0"}


def _cells(book: Any, sheet: str, dtype: str, rows: int | None = None) -> tuple[pl.DataFrame, list[tuple[int, int]]]:
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)
    if not loaded.height or not loaded.width:
        return pl.DataFrame(), []
    batch, failures = loaded.to_arrow_with_errors()
    errors = [cell.offset_position for cell in (failures.errors if failures else []) if "Error(NA)" not in cell.detail]
    return pl.DataFrame(batch), errors


def _top(cells: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in cells.head(HEADER_WITHIN).iter_rows()]


def _in_full(text: pl.Series, floats: pl.Series) -> pl.Series:
    """The reader writes a number to nine decimals; restore what it cut."""
    cut = (text.cast(pl.Float64, strict=False) != floats).fill_null(False)
    return floats.cast(pl.String).zip_with(cut, text)


def _sheet(book: Any, file: File, wanted: Collection[str]) -> str:
    names: list[str] = book.sheet_names
    if file.sheet is not None:
        found = [name for name in names if fold(name) == fold(str(file.sheet))]
        if not found:
            raise unknown("sheet", file.sheet, names)
        return found[0]
    tops = {name: _top(_cells(book, name, "string", HEADER_WITHIN)[0]) for name in names}
    matches = {name: find_header(top, wanted)[1] for name, top in tops.items() if top}
    best = [name for name, count in matches.items() if count == max(matches.values())] or names[:1]
    if len(best) > 1:
        raise BlockfxError(
            f"{file} has several sheets ({listed(map(repr, best))}). Name one: {option('sheet', best[0])}."
        )
    if rivals := [name for name, count in matches.items() if name != best[0] and 2 * count > len(wanted)]:
        warn(
            f"Read sheet {best[0]!r} of {file}, though {rivals[0]!r} has most of the columns too. To be sure, pass "
            f"{option('sheet', best[0])}."
        )
    return best[0]
