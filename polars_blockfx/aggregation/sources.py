"""Choosing the engine for what the caller passed. An engine's library is imported only if the caller already has."""

import sys
from typing import Any

import polars as pl

from polars_blockfx.aggregation.engine import Engine
from polars_blockfx.aggregation.polars_engine import PolarsEngine
from polars_blockfx.aggregation.spec import Request, position
from polars_blockfx.base.errors import BlockfxError, first_line


def engine_for(data: Any, request: Request) -> Engine:
    if _is(data, "duckdb", "DuckDBPyRelation"):
        from polars_blockfx.aggregation.duckdb_engine import DuckDBEngine

        return DuckDBEngine(data, request.by_name())
    if _is(data, "pyspark.sql", "DataFrame"):
        from polars_blockfx.aggregation.spark_engine import SparkEngine

        return SparkEngine(data, request.by_name())
    return PolarsEngine(as_polars(data, request), request)


def as_polars(data: Any, request: Request | None = None) -> pl.LazyFrame:
    """The data in Polars, fetching it if it lives elsewhere. It has at least the columns of the request."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy()
    if _is(data, "duckdb", "DuckDBPyRelation"):
        from polars_blockfx.base.relations import to_polars

        if places := _places(request, data.columns):
            data = data.project(", ".join(f"#{index + 1}" for index in places))
        return to_polars(data).lazy()
    if _is(data, "pyspark.sql", "DataFrame"):
        if places := _places(request, data.columns):
            data = data.select([data[index] for index in places])
        data = data.toArrow()
    elif not hasattr(data, "__arrow_c_stream__"):
        raise BlockfxError(
            f"Cannot read data from a {type(data).__name__}. Pass a Polars, pandas or Spark frame, a DuckDB relation, "
            "an Arrow table or stream, or the path of a file."
        )
    return _from_arrow(data, request).lazy()


def _is(data: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _places(request: Request | None, available: list[str]) -> list[int]:
    """The positions of the columns asked for; none if expressions might need any of them."""
    items = [item for columns in request.roles().values() for item in columns] if request else []
    names = [item for item in items if isinstance(item, str)]
    return sorted({position(name, available) for name in names}) if len(names) == len(items) else []


def _from_arrow(data: Any, request: Request | None) -> pl.DataFrame:
    import pyarrow as pa

    try:
        if _is(data, "pandas", "DataFrame"):
            # Other columns may hold objects that Arrow cannot convert.
            places = _places(request, [str(name) for name in data.columns])
            table = pa.Table.from_pandas(data.iloc[:, places] if places else data, preserve_index=False)
        else:
            table = pa.table(data)
            table = table.select(_places(request, table.column_names) or range(table.num_columns))
    except (pa.ArrowException, TypeError) as error:
        raise BlockfxError(f"The data cannot be converted: {first_line(error)}. Give each column one type.") from error
    columns = []
    for name, column in zip(table.column_names, table.unify_dictionaries().columns, strict=True):
        if not pa.types.is_dictionary(column.type):
            columns.append(pl.Series(name, column))
            continue
        values = pl.Series(name, column.cast(column.type.value_type))
        if column.type.ordered and column.num_chunks:
            order = pl.Series(column.chunk(0).dictionary).cast(pl.String)
            values = values.cast(pl.String).cast(pl.Enum(order))
        columns.append(values)
    return pl.DataFrame(columns)
