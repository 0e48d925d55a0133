"""What every user of a DuckDB relation needs: its types in Polars, and its NaN as null."""

import re

import polars as pl
from duckdb import DuckDBPyRelation


def enum_levels(sql_type: str) -> tuple[str, ...] | None:
    """The declared levels, if this is the name of an ENUM type."""
    if not sql_type.startswith("ENUM("):
        return None
    return tuple(level.replace("''", "'") for level in re.findall(r"'((?:[^']|'')*)'", sql_type))


def to_polars(relation: DuckDBPyRelation) -> pl.DataFrame:
    """A relation's rows, with each ENUM as an Enum and each INTERVAL, which Polars cannot import, as a Duration."""
    intervals = [str(sql_type) == "INTERVAL" for sql_type in relation.types]
    if any(intervals):
        columns = (f"CAST(epoch(#{at}) * 1e6 AS BIGINT)" if it else f"#{at}" for at, it in enumerate(intervals, 1))
        plain = to_polars(relation.project(", ".join(f"{column} AS c{at}" for at, column in enumerate(columns))))
        parts = zip(plain.iter_columns(), intervals, relation.columns, strict=True)
        return pl.DataFrame([(own.cast(pl.Duration("us")) if it else own).alias(name) for own, it, name in parts])
    frame = relation.pl()
    orders = [enum_levels(str(sql_type)) for sql_type in relation.types]
    return pl.DataFrame(
        [
            column if order is None else column.cast(pl.String).cast(pl.Enum(order))
            for column, order in zip(frame.iter_columns(), orders, strict=True)
        ]
    )


def without_nan(column: str) -> str:
    # Parquet's statistics leave NaN out, and the optimizer removes nullif and isnan on their word.
    return f"(CASE WHEN isfinite({column}) OR isinf({column}) THEN {column} END)"
