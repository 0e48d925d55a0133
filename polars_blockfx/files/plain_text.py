"""The quick way through a delimited file that is plainly regular. On any doubt it gives way to the careful one."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import numpy.typing as npt
import polars as pl

from polars_blockfx.files.columns import MISSING
from polars_blockfx.files.dialect import Dialect
from polars_blockfx.files.file import ROW, File, Role

BLOCK = 1 << 19  # Near the size of the cache.
LINE, RETURN, QUOTE, PLUS, MINUS, ZERO, POINT = b'\n\r"+-0.'
Mask = npt.NDArray[np.bool_]


def read(
    path: Path, file: File, dialect: Dialect, roles: Mapping[int, Role | None], spool: Path
) -> pl.LazyFrame | None:
    """The fields at the keys of `roles`, parsed once into `spool`: as numbers where a role allows, or else as text."""
    if dialect.width != len(dialect.header) or dialect.width < 2 or not dialect.rows:
        return None
    samples = {at: {row[at] for row in dialect.rows} for at in roles}
    words = () if file.keep or file.blank is not None else MISSING
    types = {at: _type(role, samples[at] - {"", *words}) for at, role in roles.items()}
    absent = {at: samples[at] & {*words} for at in roles}
    # Text that repeats is stored once.
    repeating = [at for at in roles if 4 * len(samples[at]) < len(dialect.rows)]
    parse = partial(_parse, path, dialect, spool, absent, repeating)
    with ThreadPoolExecutor(1) as beside:
        checking = beside.submit(_shape, path, dialect)
        parsed = parse(types)
    if (shape := checking.result()) is None:
        return None
    rows, adorned = shape
    # 01 and +1 are labels of their own, and among a covariate's numbers 01 earns a warning.
    coded = {
        at: pl.String()
        for at in adorned & roles.keys()
        if roles[at] == "label" or (roles[at] == "covariate" and "." not in "".join(samples[at]))
    }
    if types | coded != types:
        parsed = parse(types := types | coded)
    if not parsed:
        return None
    numeric = [at for at in roles if types[at] != pl.String]
    frame = pl.scan_ipc(spool, glob=False)
    # A condition compares long IDs exactly, which floats cannot.
    ids = [pl.nth(index).abs().max() for index, at in enumerate(roles) if at in numeric and roles[at] == "filter"]
    height, *largest = frame.select(pl.len(), *ids).collect(engine="streaming").row(0)
    if height < rows or any(size is not None and size >= 1e15 for size in largest):
        return None
    return (frame.head(rows) if height > rows else frame).with_row_index(ROW, offset=dialect.header_row + 1)


def _parse(
    path: Path,
    dialect: Dialect,
    spool: Path,
    absent: Mapping[int, Collection[str]],
    repeating: Collection[int],
    types: Mapping[int, pl.DataType],
) -> bool:
    """Whether the fields could be written to `spool` with these types. `absent` has their words for missing."""
    text = [at for at, dtype in types.items() if dtype == pl.String]
    try:
        fields = pl.scan_csv(
            path,
            has_header=False,
            separator=dialect.delimiter,
            skip_lines=dialect.header_lines,
            schema={f"f{at}": types.get(at, pl.String()) for at in range(dialect.width)},
            null_values={f"f{at}": word for at in types if at not in text for word in absent[at]} or None,
            glob=False,
        ).cast({f"f{at}": pl.Categorical for at in text if at in repeating})
        columns = fields.select(pl.col(f"f{at}").alias(f"c{index}") for index, at in enumerate(types))
        columns.sink_ipc(spool, compression="uncompressed")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return False
    return True


def _type(role: Role | None, cells: set[str]) -> pl.DataType:
    number = r"0|-?[1-9]\d{0,14}" if role == "label" else r"-?\d+(\.\d+)?([eE][-+]?\d+)?"
    if role is None or len(cells) < 2 or not all(re.fullmatch(number, cell) for cell in cells):
        return pl.String()
    return pl.Int64() if role == "label" else pl.Float64()


def _shape(path: Path, dialect: Dialect) -> tuple[int, set[int]] | None:
    """If each line is one whole row: their number, and the fields in which some number starts as in 01, +1 or -0."""
    # Once it has freed an array this large, glibc stops giving each block's memory back, which takes most of the time.
    np.empty(32 * BLOCK, dtype=np.uint8)
    rows, adorned = 0, set[int]()
    for block in _blocks(path, dialect.header_lines):
        if (shape := _shape_of_block(dialect, block)) is None:
            return None
        rows, adorned = rows + shape[0], adorned | shape[1]
    return rows, adorned


def _shape_of_block(dialect: Dialect, block: bytes | None) -> tuple[int, set[int]] | None:
    if block is None:
        return None
    byte = np.frombuffer(block, np.uint8)
    lines = byte == LINE
    ends = lines | (byte == ord(dialect.delimiter))
    starts = ends
    for pad in {" ", "\t"} - {dialect.delimiter}:
        starts = starts | (byte == ord(pad)) if pad.encode() in block else starts
    if b"\r" in block and ((byte[:-1] == RETURN) & ~lines[1:]).any():
        return None
    if b'"' in block:
        quotes = byte == QUOTE
        inside = np.logical_xor.accumulate(quotes)
        edge = ends | quotes | (byte == RETURN)
        opens, closes = (quotes & inside)[1:] & ~edge[:-1], (quotes & ~inside)[:-1] & ~edge[1:]
        if (lines & inside).any() or opens.any() or closes.any():
            return None
        ends, starts = ends & ~inside, starts | quotes
    zero = byte == ZERO
    odd = zero[1:-1] & (byte[2:] - ZERO < 10)
    if b"+" in block or b"-" in block:
        odd |= (byte[1:-1] == PLUS) | ((byte[1:-1] == MINUS) & zero[2:] & np.append(byte[3:] != POINT, True))
    at_lines, at_odd = _ranks(ends, [np.flatnonzero(lines), np.flatnonzero(odd & starts[:-2]) + 1])
    if not np.array_equal(at_lines, np.arange(at_lines.size) * dialect.width):
        return None
    return at_lines.size - 1, set(np.flatnonzero(np.bincount((at_odd - 1) % dialect.width)).tolist())


def _ranks(mask: Mask, places: Sequence[npt.NDArray[np.intp]]) -> list[npt.NDArray[np.int64]]:
    """How many of the mask's entries before each place are true. Counts 64 at a time."""
    words = np.frombuffer(np.packbits(mask, bitorder="little").tobytes() + bytes(8), "<u8", mask.size // 64 + 1)
    through = np.cumsum(np.bitwise_count(words), dtype=np.int64)
    return [through[at >> 6] - np.bitwise_count(words[at >> 6] >> (at & 63).astype(np.uint64)) for at in places]


def _blocks(path: Path, skip: int) -> Iterator[bytes | None]:
    """Whole lines, each block starting and ending with a line end; None where the file cannot be cut so."""
    with path.open("rb") as source:
        for _ in range(skip):
            line = source.readline(BLOCK)
            if not line.endswith(b"\n") or b"\r" in line[:-2]:
                yield None
        while block := source.read(BLOCK) + source.readline(BLOCK):
            if not source.peek(1):
                block = block.rstrip(b"\r\n") + b"\n"
            yield b"\n" + block if block.endswith(b"\n") else None
