"""Opening a file for an analysis: the wanted columns, typed, filtered, and under the names that were asked for."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from polars_blockfx.errors import BlockfxError, first_line
from polars_blockfx.files import formats
from polars_blockfx.files.arms import derived_labels
from polars_blockfx.files.columns import TextColumn
from polars_blockfx.files.file import File, Role, Table, find_column, fold
from polars_blockfx.files.labelled import labelled


@contextmanager
def opened(file: File, wanted: Mapping[str, Role]) -> Iterator[Any]:
    """A LazyFrame, or a DuckDB relation, that can be read until the block ends."""
    with scratch_for(file) as scratch:
        paths = formats.locate(file, scratch)
        if formats.format_of(paths[0]) == "duckdb":
            from polars_blockfx.files import databases

            with databases.opened(paths[0], file, wanted) as relation:
                yield relation
        else:
            roles = _roles(file, wanted)
            yield select(file, without_blank_rows(formats.read(paths, file, roles, False, scratch)), roles)


@contextmanager
def scratch_for(file: File) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="blockfx-", ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    except BaseException as error:
        # A reader written in Rust may panic on a damaged file, and each has a PanicException class of its own.
        if not isinstance(error, OSError | pl.exceptions.PolarsError) and type(error).__name__ != "PanicException":
            raise
        cause = getattr(error, "strerror", None) or first_line(error)
        raise BlockfxError(f"Cannot read {file}: {cause}. Check that it is whole and readable.") from error


def _roles(file: File, wanted: Mapping[str, Role]) -> dict[str, Role]:
    roles: dict[str, Role] = dict.fromkeys(file.text, "filter")
    if file.where:
        with _condition(file):
            roles |= dict.fromkeys(pl.sql_expr(file.where).meta.root_names(), "filter")
    roles = {name: role for name, role in (roles | dict(wanted)).items() if name not in file.derive}
    return roles if file.arm_column is None else roles | {file.arm_column: "label"}


@contextmanager
def _condition(file: File) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise BlockfxError(
            f"Cannot use the condition {file.where!r}: {first_line(error)}. Write it in SQL, with text in single "
            "quotes, such as: age >= 18 AND site <> 'pilot'"
        ) from error


def without_blank_rows(table: Table) -> Table:
    if not table.names or len(table.untyped) < len(table.names):
        return table
    if (
        not table.frame.select((pl.col("c0").str.strip_chars().fill_null("") == "").any())
        .collect(engine="streaming")
        .item()
    ):
        return table
    filled = pl.any_horizontal(pl.col(column).str.strip_chars() != "" for column in table.untyped)
    return replace(table, frame=table.frame.filter(filled))


def _without_missing(file: File, column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype.is_numeric() and file.missing_codes:
        return pl.when(~column.cast(pl.Float64).is_in(file.missing_codes)).then(column)
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return pl.when(~column.cast(pl.String).is_in(file.missing_words)).then(column)
    return column


def select(file: File, table: Table, roles: Mapping[str, Role]) -> pl.LazyFrame:
    schema = table.frame.collect_schema()
    text = {fold(name) for name in file.text}
    columns = {}
    taken: dict[str, str] = {}
    for name, role in roles.items():
        column = f"c{find_column(name, table.names)}"
        if role != "filter" and taken.setdefault(column, name) != name:
            raise BlockfxError(f"{taken[column]!r} and {name!r} are the same column. Give each column one role.")
        if column in table.value_labels:
            columns[name] = labelled(file, table, column, name, "label" if fold(name) in text else role)
        elif column in table.untyped or fold(name) in text or (role == "outcome" and schema[column] == pl.String):
            columns[name] = TextColumn(file, table, column, name).typed(role, fold(name) in text)
        else:
            columns[name] = pl.col(column)
    frame = table.frame.select(expression.alias(name) for name, expression in columns.items())
    if file.missing:
        types = frame.collect_schema()
        frame = frame.select(
            _without_missing(file, pl.nth(at), dtype).alias(name) for at, (name, dtype) in enumerate(types.items())
        )
    if file.arm_column is not None:
        arm = pl.nth(list(columns).index(file.arm_column))
        seen = frame.select(arm.unique()).collect(engine="streaming").to_series()
        factors = {
            name: pl.Series(high, dtype=seen.dtype) for name, high in derived_labels(file, seen.to_list()).items()
        }
        frame = frame.with_columns(
            arm.is_in(high.implode()).cast(pl.Int64).alias(name) for name, high in factors.items()
        )
    if file.where:
        with _condition(file):
            frame = frame.sql(f"SELECT * FROM self WHERE ({file.where})")
            frame.head(1).collect()
    return frame
