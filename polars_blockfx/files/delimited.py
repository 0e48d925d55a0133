"""CSV and TSV. Arrow's reader parses them, because it refuses a row with too many or too few fields."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.base.errors import BlockfxError, first_line, option
from polars_blockfx.files import plain_text
from polars_blockfx.files.conditions import place_of
from polars_blockfx.files.decoding import CHUNK
from polars_blockfx.files.dialect import Dialect, sniff
from polars_blockfx.files.file import ROW, File, Role, Table, fold
from polars_blockfx.files.numbers import marks_in

END_OF_FILE = "\x1a"


def read(path: Path, file: File, wanted: Mapping[str, Role], everything: bool, scratch: Path) -> Table:
    """The wanted columns in a scratch file: memory stays bounded, and the text is parsed once."""
    path, dialect = sniff(path, file, wanted, scratch)
    used = {name: place_of(file, name, role, dialect.header) for name, role in wanted.items()}
    places = list(range(len(dialect.header))) if everything else sorted(set(used.values()))
    marks = marks_in(row[at] for row in dialect.sample for at in used.values() if at < len(row))
    clue = len(marks) == 1 and (marks == {"."} or dialect.delimiter != ",")
    # A column that is not in use may be a list or a version number: it can raise a doubt, but not settle one.
    doubt = dialect.delimiter == ";" or "," in marks_in(cell for row in dialect.sample for cell in row)
    table = Table(
        pl.LazyFrame(),
        [dialect.header[place] for place in places],
        decimal=marks.pop() if clue else None if doubt else ".",
        clue=clue,
        delimiter=";" if dialect.delimiter == ";" else ",",
        title_rows=dialect.title_rows,
    )
    roles: dict[int, Role | None] = dict.fromkeys(places)
    if table.point_is_decimal(file):
        text, uses = {fold(name) for name in file.text}, list(used.values())
        roles |= {at: wanted[name] for name, at in used.items() if fold(name) not in text and uses.count(at) == 1}
    frame = None if everything else plain_text.read(path, file, dialect, roles, scratch / "columns.arrow")
    if frame is None:
        frame = _carefully(path, file, dialect, places, scratch / "columns.parquet")
    types = {column: dtype for column, dtype in frame.collect_schema().items() if column != ROW}
    untyped = [column for column, dtype in types.items() if not dtype.is_numeric()]
    return replace(table, frame=frame, untyped=untyped, parsed=types.keys() - untyped)


def _carefully(path: Path, file: File, dialect: Dialect, places: list[int], spool: Path) -> pl.LazyFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    named = len(dialect.header)
    schema = pa.schema([*((f"c{index}", pa.string()) for index in range(len(places))), (ROW, pa.int64())])
    with pq.ParquetWriter(spool, schema, compression="none", use_dictionary=False, write_statistics=False) as writer:
        for batch, numbers in _batches(path, file, dialect, [*places, *range(named, dialect.width)]):
            for extra in batch.columns[len(places) :]:
                if (stray := pl.Series(extra).str.strip_chars() != "").any():
                    raise _ragged(file, int(numbers[stray.arg_max() or 0]), dialect.width, named)
            writer.write_batch(pa.record_batch([*batch.columns[: len(places)], pa.array(numbers)], schema=schema))
    return pl.scan_parquet(spool, glob=False)


def _batches(path: Path, file: File, dialect: Dialect, places: list[int]) -> Iterator[tuple[Any, np.ndarray]]:
    """Arrow batches of the given fields, with each row's number."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    blank: list[int] = []
    ragged: list[BlockfxError] = []
    # Arrow numbers the lines that it skips, and then rows.
    shift = dialect.header_row - dialect.header_lines

    def on_invalid(row: Any) -> str:
        if row.text.strip(f' \t"{dialect.delimiter}{END_OF_FILE}'):
            ragged.append(_ragged(file, row.number + shift, row.actual_columns, dialect.width))
            return "error"
        blank.append(row.number + shift)
        return "skip"

    if not any(dialect.sample):
        return
    fields = [f"f{index}" for index in range(dialect.width)]
    seen = 0
    try:
        with arrow_csv.open_csv(
            path,
            arrow_csv.ReadOptions(
                use_threads=False, block_size=8 * CHUNK, skip_rows=dialect.header_lines, column_names=fields
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_invalid,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(fields, pa.string()), include_columns=[fields[place] for place in places]
            ),
        ) as reader:
            for batch in reader:
                numbers = dialect.header_row + 1 + seen + np.arange(batch.num_rows)
                yield batch, numbers + np.searchsorted(np.array(blank) - np.arange(len(blank)), numbers, side="right")
                seen += batch.num_rows
    except pa.ArrowInvalid as error:
        _check_quotes(path, file, dialect)
        raise (ragged[0] if ragged else BlockfxError(f"Cannot parse {file}: {first_line(error)}.")) from error
    lines, quotes = _count_lines_and_quotes(path)
    if quotes % 2 or (quotes and lines > dialect.header_lines + seen + len(blank)):
        _check_quotes(path, file, dialect)


def _ragged(file: File, row: int, found: int, expected: int) -> BlockfxError:
    return BlockfxError(
        f"Row {row} of {file} has {found} field{'s' * (found != 1)} where {expected} are expected. Quote values that "
        f"contain the delimiter, remove notes and cut-off rows, or name the delimiter: {option('delimiter', ';')}."
        + " If each row starts with a row name, add a name for that column to the header."
        * (found == expected + 1)
    )


def _count_lines_and_quotes(path: Path) -> tuple[int, int]:
    lines = quotes = 0
    with path.open("rb") as source:
        while chunk := source.read(CHUNK):
            lines, quotes = lines + (chunk.count(b"\n") or chunk.count(b"\r")), quotes + chunk.count(b'"')
    return lines, quotes


def _check_quotes(path: Path, file: File, dialect: Dialect) -> None:
    """An unclosed quotation mark swallows the rows after it, and Arrow does not object."""
    with path.open(encoding="utf-8-sig", newline="") as source:
        closing = re.compile(rf'" +(?=[{re.escape(dialect.delimiter)}\r\n]|$)')
        lines = (closing.sub('"', line) for line in islice(source, dialect.header_lines, None))
        row = dialect.header_row
        try:
            for _ in csv.reader(lines, delimiter=dialect.delimiter, strict=True):
                row += 1
        except csv.Error as error:
            raise BlockfxError(
                f"Row {row + 1} of {file} has a quotation mark that is not closed properly. Close or remove it."
            ) from error
