"""How a delimited file is laid out, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

from polars_blockfx.base.errors import BlockfxError, warn
from polars_blockfx.files.file import GUARDED, File
from polars_blockfx.files.headers import HEADER_WITHIN, filled_cells, find_header, rows_to_skip

DELIMITERS = ",;\t|"
SAMPLE_LINES = 500


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: list[str]
    header_row: int  # the last row before the units, counted from 1 as a spreadsheet would
    header_lines: int  # the lines up to the end of that row
    width: int  # the fields in a row, which trailing delimiters may make more than the header's
    sample: list[list[str]]
    title_rows: int
    matches: int  # the wanted names that the header has

    @property
    def fit(self) -> tuple[int, int]:
        return self.matches, min(self.width, len(self.header))

    @cached_property
    def rows(self) -> list[list[str]]:
        return [row for row in self.sample if len(row) == self.width and filled_cells(row)]


def sniff(path: Path, file: File, wanted: Collection[str], scratch: Path) -> tuple[Path, Dialect]:
    """The dialect, and the path that has it: a copy, if columns were lined up with runs of spaces."""
    with path.open(encoding="utf-8-sig", newline="") as source:
        lines = list(islice(source, SAMPLE_LINES + (file.skip_rows or 0)))
    if not "".join(lines).strip():
        raise BlockfxError(f"{file} is empty. It needs a header and rows.")
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0])
    delimiters = file.delimiter or (declared[1] if declared else DELIMITERS)
    found = [it for delimiter in delimiters if (it := _split(lines, delimiter, file, wanted, bool(declared)))]
    if not found:
        raise BlockfxError(f"{file} has a quotation mark that is never closed. Close or remove it.")
    best = max(found, key=lambda dialect: dialect.fit)
    if delimiters == " " or (delimiters == DELIMITERS and best.fit[1] == 1):
        spaced, lined_up = _split(lines, " ", file, wanted), False
        if spaced and not (_is_even(spaced) and all(spaced.header[1:])):
            squeezed = _split(list(map(_squeezed, lines)), " ", file, wanted)
            if squeezed and (_is_even(squeezed) or not all(spaced.header[1:])):
                spaced, lined_up = squeezed, True
        if spaced and (delimiters == " " or spaced.matches > best.matches or (not wanted and _is_table(spaced))):
            best = spaced
            if lined_up:
                with (
                    path.open(encoding="utf-8-sig") as source,
                    (scratch / "spaced").open("w", encoding="utf-8") as copy,
                ):
                    copy.writelines(map(_squeezed, source))
                path = scratch / "spaced"
    skipped = rows_to_skip(file, best.sample)
    reader = csv.reader(_cut(lines[best.header_lines :]), delimiter=best.delimiter)
    list(islice(reader, skipped))
    best = replace(
        best,
        header_row=best.header_row + skipped,
        header_lines=best.header_lines + reader.line_num,
        sample=best.sample[skipped:],
    )
    return path, _with_row_names(best, file, lines[best.header_lines :])


def _cut(lines: Sequence[str]) -> list[str]:
    return [line[: csv.field_size_limit()] for line in lines]


def _split(
    lines: Sequence[str], delimiter: str, file: File, wanted: Collection[str], declared: bool = False
) -> Dialect | None:
    reader = csv.reader(_cut(lines), delimiter=delimiter)
    try:
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    except csv.Error:
        return None
    at, matches = find_header([[_unpadded(cell) for cell in row] for row in rows[:HEADER_WITHIN]], wanted)
    header, sample = [_unpadded(cell) for cell in rows[at]], list(rows[at + 1 :])
    common = Counter(len(row) for row in sample[file.skip_rows :] if filled_cells(row)).most_common(1)
    width = common[0][0] if common else len(header)
    while len(header) > width and not header[-1]:
        header.pop()
    titles = sum(bool(filled_cells(row)) for row in rows[declared:at])
    return Dialect(delimiter, header, at + 1, ends[at], max(width, len(header)), sample, titles, matches)


def _unpadded(header: str) -> str:
    bare = header.strip().strip("\ufeff")
    return re.sub(GUARDED, r"\1", bare[1:-1] if len(bare) > 1 and bare[0] == bare[-1] == '"' else bare).strip()


def _squeezed(line: str) -> str:
    return " ".join(re.findall(r'(?:"[^"]*"|[^ \t\r\n])+', line)) + "\n"


def _is_even(dialect: Dialect) -> bool:
    return dialect.width <= len(dialect.header) + 1 and len(dialect.rows) == sum(map(any, dialect.sample))


def _is_table(dialect: Dialect) -> bool:
    """Whether spaces part columns, and not the words of one column: John Smith, or Patient 12."""
    columns = list(zip(*dialect.rows, strict=True))
    numbers = any(all(re.fullmatch(r"[-+.,\d]+|NA", cell) for cell in column) for column in columns)
    return _is_even(dialect) and dialect.fit[1] > 1 and not dialect.title_rows and numbers and len({*columns[0]}) > 1


def _with_row_names(dialect: Dialect, file: File, lines: Sequence[str]) -> Dialect:
    """R starts each row with a name for which the header has no field. Other programs end each with a delimiter."""
    rows = dialect.rows
    firsts = [row[0] for row in rows]
    if dialect.width != len(dialect.header) + 1 or not all(firsts) or len({*firsts}) < len(rows):
        return dialect
    quoted = lines[0].startswith('"')
    # R quotes row numbers, and no other number.
    from_r = quoted and firsts[0].isdigit() and any(f'"{cell}"' not in lines[0] for cell in rows[0] if cell)
    trailing = not any(row[-1].strip() for row in rows)
    # The extra field could also be the second half of 1,5 or of 1,234.5.
    points = any(re.fullmatch(r"-?\d*\.\d+", cell) for row in rows for cell in row)
    rests = (",".join(row[1:] if quoted or row[0].isdigit() else row) for row in rows)
    split = dialect.delimiter == "," and all(re.search(r"\d,\d{3}\b" if points else r"\d,\d", it) for it in rests)
    if trailing and not from_r:
        warn(
            f"The rows of {file} end in an empty field that the header lacks, which was left out. If instead they "
            "start with a row name, add a name for that column to the header."
        )
    if not from_r and (trailing or split):
        return dialect
    if not from_r or trailing or split:
        warn(
            f"The header of {file} is one field short, so each row's first field was read as its name, as R writes "
            "it. If it is not, name the last column."
        )
    return replace(dialect, header=["", *dialect.header])
