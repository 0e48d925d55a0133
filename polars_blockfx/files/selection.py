"""From a file's table to the wanted columns: typed, filtered, and under the names that were asked for."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import polars as pl

from polars_blockfx.base.errors import BlockfxError, first_line
from polars_blockfx.files.arms import derived_labels
from polars_blockfx.files.columns import MISSING, TextColumn
from polars_blockfx.files.file import File, Role, Table, find_column, fold, option, warn_of_idle_condition
from polars_blockfx.files.labelled import labelled

TEXT = pl.String | pl.Categorical | pl.Enum


def roles_to_read(file: File, wanted: Mapping[str, Role]) -> dict[str, Role]:
    """The wanted columns that are in the file, and those that its options need."""
    roles: dict[str, Role] = dict.fromkeys(file.text, "filter")
    if file.where:
        with _condition(file):
            roles |= dict.fromkeys(pl.sql_expr(file.where).meta.root_names(), "filter")
    roles = {name: role for name, role in (roles | dict(wanted)).items() if name not in file.derive}
    return roles if file.arm_column is None else roles | {file.arm_column: "label"}


def select(file: File, table: Table, roles: Mapping[str, Role]) -> pl.LazyFrame:
    columns = {}
    taken: dict[str, str] = {}
    for name, role in roles.items():
        column = f"c{find_column(name, table.names)}"
        if role != "filter" and taken.setdefault(column, name) != name:
            raise BlockfxError(f"{taken[column]!r} and {name!r} are the same column. Give each column one role.")
        columns[name] = _typed(file, table, column, name, role)
    frame = table.frame.select(expression.alias(name) for name, expression in columns.items())
    if file.missing or file.where:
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
            failing = frame.sql(f"SELECT * FROM self WHERE NOT coalesce(({file.where}), false)")
            if failing.head(1).collect(engine="streaming").is_empty():
                warn_of_idle_condition(file)
            frame = frame.sql(f"SELECT * FROM self WHERE ({file.where})")
    return frame


def _typed(file: File, table: Table, column: str, name: str, role: Role) -> pl.Expr:
    dtype, as_text = table.frame.collect_schema()[column], fold(name) in map(fold, file.text)
    if column in table.value_labels:
        return labelled(file, table, column, name, "label" if as_text else role)
    if as_text and dtype.is_float():
        # Statistical packages store codes as floats, and 4 is the label that people know.
        return pl.col(column).fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if column in table.untyped or as_text or (role == "outcome" and dtype == pl.String):
        return TextColumn(file, table, column, name).typed(role, as_text)
    if isinstance(dtype, TEXT):
        # A format that has nulls of its own means NA when it says so.
        return TextColumn(replace(file, keep=MISSING), table, column, name).declared(role)
    return pl.col(column)


def _without_missing(file: File, column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """NaN too, which a condition would take for the largest of numbers."""
    codes = file.missing_codes(dtype)
    if dtype.is_float():
        column = column.fill_nan(None)
    if isinstance(dtype, TEXT) and file.missing:
        text = column.cast(pl.String)
        coded = text.cast(pl.Float64, strict=False).is_in(pl.Series(codes, dtype=pl.Float64).implode())
        return pl.when(~(text.is_in(file.missing_words) | coded.fill_null(False))).then(column)
    return pl.when(~column.cast(pl.Float64).is_in(codes)).then(column) if dtype.is_numeric() and codes else column


@contextmanager
def _condition(file: File) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise BlockfxError(
            f"Cannot use the condition {file.where!r}: {first_line(error)}. Write it in SQL, with text in single "
            "quotes, such as: age >= 18 AND site <> 'pilot'. To compare digits as text, pass "
            f"{option('text', ['COLUMN'])}."
        ) from error
