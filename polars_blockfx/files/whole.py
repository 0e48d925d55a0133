"""Reading every row and column of a file, for assignment to give back with nothing lost."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import polars as pl

from polars_blockfx.base.errors import BlockfxError, counted, listed, warn
from polars_blockfx.files import formats
from polars_blockfx.files.columns import TextColumn
from polars_blockfx.files.file import ROW, File, Role, Table, Whole, find_column, fold
from polars_blockfx.files.labelled import fully_labelled
from polars_blockfx.files.reading import scratch_for, without_blank_rows
from polars_blockfx.files.selection import select


def read_whole(file: File, wanted: Mapping[str, Role], as_written: bool) -> Whole:
    """With `as_written`, text stays as it is, to be written as text again; otherwise numbers and dates get types."""
    if file.where or file.derive:
        raise BlockfxError("Assignment keeps every row and column of its input. Filter the file first.")
    with scratch_for(file) as scratch:
        paths = formats.locate(file, scratch)
        if formats.format_of(paths[0]) == "duckdb":
            from polars_blockfx.base.relations import to_polars
            from polars_blockfx.files import databases

            with databases.opened(paths[0], file, {}) as relation:
                table = Table.of(to_polars(relation).lazy())
        else:
            table = without_blank_rows(file, formats.read(paths, file, wanted, True, scratch))
            _refuse_repeated_header(file, table)
        names = _names(file, table, bool(wanted))
        columns = {f"c{index}": pl.col(f"c{index}") for index in range(len(names))}
        columns |= _labels(table) | ({} if as_written else _typed(file, table))
        kept = table.frame.select(**columns).collect()
        frame = pl.DataFrame([column.alias(name) for column, name in zip(kept, names, strict=True)])
        return Whole(frame, select(file, table, wanted).collect() if wanted else frame, table.delimiter)


def _refuse_repeated_header(file: File, table: Table) -> None:
    if len(table.untyped) == len(table.names) > 1:
        cells = (
            pl.col(f"c{at}").fill_null("").str.strip_chars(' "\ufeff') == name for at, name in enumerate(table.names)
        )
        for row in table.frame.filter(*cells).select(ROW).head(1).collect().to_series():
            raise BlockfxError(f"Row {row} of {file} repeats the header, and would be assigned as a unit. Remove it.")


def _names(file: File, table: Table, sure: bool) -> list[str]:
    """Unless a column was named, the header is a guess, and a wrong one would lose a unit or add one."""
    names = [name or f"column_{index}" for index, name in enumerate(table.names, 1)]
    for name in names:
        find_column(name, names)
    doubts = [f"Left out {counted(table.title_rows, 'row')} above the header of {file}."] * bool(table.title_rows)
    doubts += [f"Some columns of {file} have no name."] * (not sure and not all(table.names))
    if doubts:
        check = f"The header was taken to be {listed(map(repr, names))}; if it is not, name a column with id=."
        warn(" ".join(doubts + [check] * (not sure)))
    return names


def _labels(table: Table) -> dict[str, pl.Expr]:
    """No output format holds value labels, so categories are written as their labels."""
    found = {column: fully_labelled(table, column) for column in table.value_labels}
    if partial := [repr(table.names[int(column[1:])]) for column, labels in found.items() if labels is None]:
        warn(f"Only some values of {listed(partial)} have labels, so the codes were kept and the labels were not.")
    return {column: labels for column, labels in found.items() if labels is not None}


def _typed(file: File, table: Table) -> dict[str, pl.Expr]:
    # A code such as -99 is a value of the column, and is kept.
    file = replace(file, missing=[word for word in file.missing if not replace(file, missing=[word]).missing_codes()])
    text, typed = {fold(name) for name in file.text}, {}
    for column in table.untyped:
        name = table.names[int(column[1:])]
        if fold(name) not in text:
            with suppress(BlockfxError):  # What cannot be read for certain stays text.
                typed[column] = TextColumn(file, table, column, name).plainly_typed()
    return typed
