"""A table as an Excel workbook, in which text stays text."""

import datetime
import io
import math
from decimal import Decimal
from typing import Any

import polars as pl

from polars_blockfx.base.errors import BlockfxError, missing_extra
from polars_blockfx.base.labels import widened

SHEET_ROWS, SHEET_COLUMNS, CELL_LENGTH = 1_048_576, 16_384, 32_767


def require_writer() -> Any:
    try:
        import xlsxwriter  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise missing_extra("Writing a workbook", "files") from error
    return xlsxwriter


def as_workbook(table: pl.DataFrame) -> bytes:
    """Each cell is written by its type, so that no text becomes a formula, a link or a number."""
    if table.height >= SHEET_ROWS or table.width > SHEET_COLUMNS:
        raise BlockfxError(f"A worksheet cannot hold {table.height:,} rows by {table.width:,}. Use --format parquet.")
    with require_writer().Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        layouts = {datetime.date: "yyyy-mm-dd", datetime.datetime: "yyyy-mm-dd hh:mm:ss", datetime.time: "hh:mm:ss"}
        styles = {kind: book.add_format({"num_format": layout}) for kind, layout in layouts.items()}
        for at, column in enumerate(table):
            if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
                raise BlockfxError(f"A workbook cannot hold column {column.name!r}. Use --format parquet.")
            for row, value in enumerate(map(_cell, [column.name, *widened(column)])):
                if isinstance(value, str) and len(value) > CELL_LENGTH:
                    raise BlockfxError(f"Column {column.name!r} has a text too long for a cell. Use --format csv.")
                if isinstance(value, str) and value.startswith("<r>"):  # The writer would take it for its own XML.
                    sheet.write_rich_string(row, at, value[0], value[1], value[2:])
                elif isinstance(value, str):
                    sheet.write_string(row, at, value)
                elif value is not None:
                    sheet.write(row, at, value, styles.get(type(value)))
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    return buffer.getvalue()


def _cell(value: Any) -> Any:
    """As text, what a cell would change: infinity, more than 15 digits, a time zone, a date before its calendar."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, int | Decimal) and len(Decimal(value).as_tuple().digits) > 15:
        return str(value)
    if isinstance(value, datetime.date) and (value.year <= 1900 or getattr(value, "tzinfo", None)):
        return str(value)
    return value
