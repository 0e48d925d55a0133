"""Applying `where` in Polars, to the values that a person would see, whatever types hold them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import polars as pl

from polars_blockfx.base.errors import first_line
from polars_blockfx.files.columns import ANSWERS, TRUTHS
from polars_blockfx.files.conditions import check_condition, unusable
from polars_blockfx.files.file import File

# Before an outcome's name, it names a column of that outcome's values as they are written.
WORDS = "\1"
TEXT = r"'(?:[^']|'')*'"
NAME, VALUE = r'"(?:[^"]|"")+"|[^\W\d]\w*', rf"(?:{TEXT}|\b(?:true|false|\d[\d.]*)\b)"
EQUALS = r"(?:\s*(?:==?|<>|!=)\s*|\s+is\s+(?:not\s+)?(?:distinct\s+from\s+)?)"
# A column beside the values that it is compared with. Other names and texts are passed over whole.
COMPARISON = re.compile(
    rf"(?P<left>{NAME})(?:{EQUALS}{VALUE}|\s+(?:not\s+)?in\s*\((?:\s*{VALUE}\s*,?)+\s*\))"
    rf"|{VALUE}{EQUALS}(?P<right>{NAME})|{TEXT}|{NAME}",
    re.IGNORECASE,
)


def columns_in(file: File) -> list[str]:
    if not file.where:
        return []
    with _explained(file):
        return list(dict.fromkeys(pl.sql_expr(file.where).meta.root_names()))


def filtered(file: File, frame: pl.LazyFrame) -> pl.LazyFrame:
    """An outcome is seen as its words, unless the condition makes sense only of its truth or its codes."""
    schema, used = frame.collect_schema(), columns_in(file)
    valued = {_column(it) for it in COMPARISON.finditer(str(file.where)) if _has_truth_or_number(it)}
    worded = [name for name in used if WORDS + name in schema]
    view, where = _view(file, frame, [it for it in worded if it not in valued or schema[WORDS + it].is_numeric()])
    try:
        view.clear().sql(f"SELECT * FROM self WHERE ({where})").collect()
    except pl.exceptions.PolarsError:
        view, where = _view(file, frame, [])
    with _explained(file):
        met = view.sql(f'SELECT *, ({where}) AS "{WORDS}" FROM self')
        check_condition(file, partial(ask, met), used, f'"{WORDS}"')
        kept = view.sql(f"SELECT * FROM self WHERE ({where})")
    return kept.select(pl.nth(at).alias(name) for at, name in enumerate(schema))


def _view(file: File, frame: pl.LazyFrame, worded: Sequence[str]) -> tuple[pl.LazyFrame, str]:
    """The frame, followed by the condition's columns under their names; and the condition as Polars needs it."""
    schema, used = frame.collect_schema(), columns_in(file)
    places = [schema.names().index(WORDS * (name in worded) + name) for name in used]
    types = {name: schema.dtypes()[at] for name, at in zip(used, places, strict=True)}
    shown = (as_written(pl.nth(at), types[name]).alias(name) for name, at in zip(used, places, strict=True))

    def truth(text: re.Match[str]) -> str:
        return str(ANSWERS.get(text[0][1:-1].lower(), text[0])) if text[0].startswith("'") else text[0]

    def plain(found: re.Match[str]) -> str:
        """To Polars, a Boolean equals no text but 'true' or 'false'."""
        return re.sub(f"{TEXT}|{NAME}", truth, found[0]) if types.get(_column(found)) == pl.Boolean else found[0]

    view = frame.select(*(pl.nth(at).alias(f"{WORDS}{at}") for at in range(len(schema))), *shown)
    return view, COMPARISON.sub(plain, str(file.where))


def _column(comparison: re.Match[str]) -> str:
    name = comparison["left"] or comparison["right"] or ""
    return name[1:-1].replace('""', '"') if name.startswith('"') else name


def _has_truth_or_number(comparison: re.Match[str]) -> bool:
    parts = re.findall(rf"{TEXT}|{NAME}|\d", comparison[0])
    return any(each.isdigit() or each.strip("'").lower() in TRUTHS for each in parts)


def as_written(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """In 32 bits 5.7 is less than 5.7, and in 8 bits 100 + 100 is negative."""
    if dtype == pl.Float32:
        return column.cast(pl.String).cast(pl.Float64)
    if dtype.is_integer() and dtype not in (pl.Int64, pl.Int128):
        return column.cast(pl.Int128 if dtype == pl.UInt64 else pl.Int64)
    return column


def ask(frame: pl.LazyFrame, aggregates: Sequence[str]) -> tuple[Any, ...]:
    columns = ", ".join(f"{sql} AS a{at}" for at, sql in enumerate(aggregates))
    return frame.sql(f"SELECT {columns} FROM self").collect(engine="streaming").row(0)


@contextmanager
def _explained(file: File) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise unusable(file, first_line(error)) from error
