"""The estimators as a DuckDB table function."""

import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from polars_blockfx.aggregation import macro_output
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import EffectsOptions, Options
from polars_blockfx.analysis.tables import COLUMNS, effects_table
from polars_blockfx.base.errors import BlockfxError, no_rows

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

SQL_TYPES = {pl.String: "VARCHAR", pl.Float64: "DOUBLE", pl.Int64: "BIGINT"}
EFFECTS_MACRO = """
CREATE OR REPLACE TEMP MACRO blockfx_effects(
    source, outcome, factors, blocks := NULL, covariates := NULL, method := 'auto', small_sample := true,
    levels := NULL, level_weights := NULL, max_order := NULL, incomplete_blocks := 'raise', confidence := 0.95
) AS TABLE
WITH _blockfx_result AS MATERIALIZED (
    SELECT {finish}(struct_pack(
        "cells" := list(_blockfx_cell), "method" := method::VARCHAR, "small_sample" := small_sample::BOOLEAN,
        "levels" := levels, "level_weights" := level_weights, "max_order" := max_order,
        "incomplete_blocks" := incomplete_blocks::VARCHAR, "confidence" := confidence::DOUBLE
    )) AS effects
    FROM blockfx_moments(source, outcome, factors, blocks := blocks, covariates := covariates) AS _blockfx_cell
)
SELECT unnest(effects, recursive := true) FROM _blockfx_result
"""


def macros() -> str:
    """The text of the SQL macros. A wheel carries them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    return (folder / "blockfx.sql").read_text(encoding="utf-8")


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
    connection.execute(EFFECTS_MACRO.format(finish=name))


def _finish(calls: Any) -> Any:
    """Arrow in, Arrow out: for each call its cell moments and options, and its effects."""
    import pyarrow as pa

    tables = []
    for call in calls:
        given = {name: call[name].as_py() for name in call if name != "cells"}
        weights = given["level_weights"] or {}
        given["level_weights"] = {
            name: {level: float(w) for level, w in dict(own).items()} for name, own in weights.items()
        }
        options = Options.of(given, EffectsOptions)
        if not call["cells"].is_valid:
            raise no_rows()
        cells = pa.Table.from_struct_array(call["cells"].values)
        if any(pa.types.is_interval(field.type) for field in cells.flatten().schema):
            raise BlockfxError("A factor or block is an INTERVAL, which cannot be a label here. Cast it to text.")
        tables.append(effects_table(Layout(macro_output.read(pl.DataFrame(cells)), options), comparing=False))
    return pl.Series([table.to_struct() for table in tables]).to_arrow()
