"""CSV and TSV. Arrow's reader parses them, because it refuses a row with too many or too few fields."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.base.errors import BlockfxError, first_line
from polars_blockfx.files.decoding import CHUNK
from polars_blockfx.files.file import GUARDED, ROW, File, Table, filled_cells, find_column, find_header, option
from polars_blockfx.files.numbers import marks_in

DELIMITERS = ",;\t|"
SAMPLE_LINES = 500
HEADER_WITHIN = 50
END_OF_FILE = "\x1a"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: list[str]
    header_row: int  # counted from 1, as a spreadsheet would
    header_lines: int  # the lines up to the end of the header
    width: int  # the fields in a row, which trailing delimiters may make more than the header's
    sample: list[list[str]]
    title_rows: int


def read(path: Path, file: File, wanted: Collection[str], everything: bool, scratch: Path) -> Table:
    """The wanted columns, as text, in a scratch file: memory stays bounded, and the text is parsed once."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    dialect = _sniff(path, file, wanted)
    named = len(dialect.header)
    places = range(named) if everything else sorted({find_column(name, dialect.header) for name in wanted})
    columns = [f"c{index}" for index in range(len(places))]
    spool = scratch / "columns.parquet"
    schema = pa.schema([*((column, pa.string()) for column in columns), (ROW, pa.int64())])
    with pq.ParquetWriter(spool, schema, compression="none", use_dictionary=False, write_statistics=False) as writer:
        for batch, numbers in _batches(path, file, dialect, [*places, *range(named, dialect.width)]):
            for extra in batch.columns[len(places) :]:
                if (stray := pl.Series(extra).str.strip_chars() != "").any():
                    raise _ragged(file, int(numbers[stray.arg_max() or 0]), dialect.width, named)
            writer.write_batch(pa.record_batch([*batch.columns[: len(places)], pa.array(numbers)], schema=schema))

    used = {find_column(name, dialect.header) for name in wanted}
    marks = marks_in(cell.strip() for row in dialect.sample for at, cell in enumerate(row) if at in used)
    clue = len(marks) == 1 and (marks == {"."} or dialect.delimiter != ",")
    # A column that is not in use may be a list or a version number: it can raise a doubt, but not settle one.
    doubt = dialect.delimiter == ";" or "," in marks_in(cell.strip() for row in dialect.sample for cell in row)
    decimal = marks.pop() if clue else None if doubt else "."
    names = [dialect.header[place] for place in places]
    return Table(
        pl.scan_parquet(spool, glob=False),
        names,
        columns,
        decimal=decimal,
        clue=clue,
        delimiter=";" if dialect.delimiter == ";" else ",",
        title_rows=dialect.title_rows,
    )


def _sniff(path: Path, file: File, wanted: Collection[str]) -> Dialect:
    with path.open(encoding="utf-8-sig", newline="") as source:
        lines = list(islice(source, SAMPLE_LINES))
    if not "".join(lines).strip():
        raise BlockfxError(f"{file} is empty. It needs a header and rows.")
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0])
    best: tuple[tuple[int, int], Dialect] | None = None
    for delimiter in file.delimiter or (declared[1] if declared else DELIMITERS):
        reader = csv.reader((line[: csv.field_size_limit()] for line in lines), delimiter=delimiter)
        try:
            rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
        except csv.Error:
            continue
        at, matches = find_header([[_unpadded(cell) for cell in row] for row in rows[:HEADER_WITHIN]], wanted)
        header, sample = [_unpadded(cell) for cell in rows[at]], list(rows[at + 1 :])
        common = Counter(len(row) for row in sample if "".join(row).strip()).most_common(1)
        width = common[0][0] if common else len(header)
        while len(header) > width and not header[-1]:
            header.pop()
        titles = sum(bool(filled_cells(row)) for row in rows[bool(declared) : at])
        dialect = Dialect(delimiter, header, at + 1, ends[at], max(width, len(header)), sample, titles)
        if best is None or (matches, min(width, len(header))) > best[0]:
            best = (matches, min(width, len(header))), dialect
    if best is None:
        raise BlockfxError(f"{file} has a quotation mark that is never closed. Close or remove it.")
    return best[1]


def _unpadded(header: str) -> str:
    bare = header.strip().strip("\ufeff")
    return re.sub(GUARDED, r"\1", bare[1:-1] if len(bare) > 1 and bare[0] == bare[-1] == '"' else bare)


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
