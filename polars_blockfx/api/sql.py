"""The estimators as a DuckDB table function."""

import uuid
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_blockfx.aggregation.stored import macro_output
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.tables import COLUMNS, effects_table
from polars_blockfx.api.arguments import EffectsArguments
from polars_blockfx.base.declared import declarations
from polars_blockfx.base.errors import BlockfxError, no_rows
from polars_blockfx.base.macros import macros

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

SQL_TYPES = {pl.String: "VARCHAR", pl.Float64: "DOUBLE", pl.Int64: "BIGINT"}
# Callers may rely on the positions of the released options, so new ones follow them.
RELEASED = ("method", "small_sample", "levels", "level_weights", "max_order", "incomplete_blocks", "confidence")
# These would add columns, or need several groups.
NOT_IN_SQL = ("p_adjust", "p_adjust_over", "on_error", "average")
CASTS = {str: "::VARCHAR", bool: "::BOOLEAN", float: "::DOUBLE"}


def _effects_macro(finish: str) -> str:
    declared = declarations(Options)
    names = dict.fromkeys([*RELEASED, *(name for name in declared if name in EffectsArguments.__annotations__)])
    defaults = {name: declared[name].default for name in names if name not in NOT_IN_SQL}
    parameters = (f'"{name}" := {"NULL" if value is None else repr(value)}' for name, value in defaults.items())
    options = (f'"{name}" := "{name}"{CASTS.get(type(value), "")}' for name, value in defaults.items())
    return f"""
        CREATE OR REPLACE TEMP MACRO blockfx_effects(
            source, outcome, factors, blocks := NULL, covariates := NULL, {", ".join(parameters)}
        ) AS TABLE
        WITH _blockfx_result AS MATERIALIZED (
            SELECT {finish}(struct_pack("cells" := list(_blockfx_cell), {", ".join(options)})) AS effects
            FROM blockfx_moments(source, outcome, factors, blocks := blocks, covariates := covariates) AS _blockfx_cell
        )
        SELECT unnest(effects, recursive := true) FROM _blockfx_result
    """


def register(connection: "DuckDBPyConnection") -> None:
    """Add `blockfx_effects`, `blockfx_moments` and `blockfx_unadjusted` to a connection, also a read-only one.

    They last as long as the connection, and nothing is written to its database.
    """
    import duckdb

    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise BlockfxError(f"register takes a connection from duckdb.connect(), not a {type(connection).__name__}.")
    # Functions are shared by every connection to a database, and go when theirs closes; so each has its own.
    name = f"_blockfx_finish_{uuid.uuid4().hex}"
    fields = ", ".join(f'"{column}" {SQL_TYPES[dtype]}' for column, dtype in COLUMNS.items())
    settings: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
    connection.execute(macros())
    connection.create_function(name, _finish, None, connection.sqltype(f"STRUCT({fields})[]"), **settings)
    connection.execute(_effects_macro(name))


def _finish(calls: Any) -> Any:
    """Arrow in, Arrow out: for each call its cell moments and options, and its effects."""
    import pyarrow as pa

    from polars_blockfx.aggregation.engines.arrow import from_database

    tables = []
    for call in calls:
        given = {name: call[name].as_py() for name in call if name != "cells"}
        weights = given["level_weights"] or {}
        given["level_weights"] = {
            name: {level: float(w) for level, w in dict(own).items()} for name, own in weights.items()
        }
        options = Options.of(given)
        if not call["cells"].is_valid:
            raise no_rows()
        cells = pa.Table.from_struct_array(call["cells"].values)
        if any(pa.types.is_interval(field.type) for field in cells.flatten().schema):
            raise BlockfxError("A factor or block is an INTERVAL, which cannot be a label here. Cast it to text.")
        tables.append(effects_table(Layout(macro_output.read(from_database(cells)), options), comparing=False))
    return pl.Series([table.to_struct() for table in tables]).to_arrow()
