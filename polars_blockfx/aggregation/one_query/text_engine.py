"""An engine whose frames are the text of DuckDB queries, written before any column's type is known."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

from polars_blockfx.aggregation.engines.engine import Inputs
from polars_blockfx.aggregation.engines.sql_engine import SqlEngine
from polars_blockfx.aggregation.engines.sql_text import Sql
from polars_blockfx.base.relations import without_nan


def with_bytes(keys: Iterable[str]) -> list[str]:
    """Expressions that tell the keys' values apart, whatever their collation."""
    return [each for key in keys for each in (key, f"_blockfx_bytes({key})")]


class TextEngine(SqlEngine[str]):
    def __init__(self, inputs: Inputs, frame: str) -> None:
        self.inputs, self.frame = inputs, frame

    def project(self, frame: str, columns: Sequence[str]) -> str:
        return f"(SELECT {', '.join(columns)} FROM {frame})"

    def aggregate(self, frame: str, keys: Sequence[str], aggregates: Sequence[str]) -> str:
        return f"(SELECT {', '.join([*keys, *aggregates])} FROM {frame} GROUP BY {', '.join(with_bytes(keys))})"

    def filter(self, frame: str, condition: Sql) -> str:
        return f"(FROM {frame} WHERE {condition})"

    def join(self, left: str, right: str, keys: Sequence[str]) -> str:
        ours, theirs = (with_bytes(f"{side}.{key}" for key in keys) for side in ("units", "cells"))
        same = " AND ".join(f"({a} IS NOT DISTINCT FROM {b})" for a, b in zip(ours, theirs, strict=True))
        columns = f"units.*, cells.* EXCLUDE ({', '.join(keys)})"
        return f"(SELECT {columns} FROM {left} AS units LEFT JOIN {right} AS cells ON {same})"

    def observed(self, values: Sql) -> Sql:
        return Sql(without_nan(str(values)))

    def _needs_rows(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("The text of a query has no rows to look at.")

    constants = head = left_join = names = fetch = distinct = text = _needs_rows
