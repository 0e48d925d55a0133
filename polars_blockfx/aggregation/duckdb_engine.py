"""Cell sums inside DuckDB, through its relational API: nothing is created in the database."""

import re
from collections.abc import Sequence

import duckdb
import polars as pl
from duckdb import DuckDBPyRelation

from polars_blockfx.aggregation.engine import Inputs
from polars_blockfx.aggregation.spec import Kind, Spec, position
from polars_blockfx.aggregation.sql_engine import SqlEngine
from polars_blockfx.aggregation.table import OUTCOME
from polars_blockfx.base.errors import BlockfxError, first_line
from polars_blockfx.base.relations import enum_levels, to_polars, without_nan

NUMBER = re.compile(r'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|BOOLEAN|DECIMAL\(.*\)|"NULL"')


def kind_of(sql_type: str) -> Kind:
    if sql_type.endswith("]"):
        return "other"
    if NUMBER.fullmatch(sql_type):
        return "number"
    if sql_type.startswith(("DATE", "TIME", "INTERVAL")):
        return "seconds"
    return "text" if sql_type.startswith(("VARCHAR", "ENUM(", "UUID")) else "other"


class DuckDBEngine(SqlEngine[DuckDBPyRelation]):
    def __init__(self, relation: DuckDBPyRelation, spec: Spec) -> None:
        place = {name: position(name, relation.columns) for name in spec.columns}
        all_types = relation.types
        types = {name: str(all_types[index]) for name, index in place.items()}
        kinds = {name: kind_of(sql_type) for name, sql_type in types.items()}
        spec.check_kinds(kinds, types)
        declared = {name: order for name in spec.factors if (order := enum_levels(types[name])) is not None}
        self.inputs = inputs = Inputs(spec, kinds, declared)

        def measure(name: str | None) -> str:
            if name is None:
                return "CAST(0 AS DOUBLE)"
            column = f"#{place[name] + 1}"
            if kinds[name] == "seconds":
                return f"CASE WHEN {column} IS NOT NULL THEN coalesce(epoch({column}), CAST('inf' AS DOUBLE)) END"
            return f"CAST({column} AS {'VARCHAR' if kinds[name] == 'text' else 'DOUBLE'})"

        columns = [f"#{place[name] + 1} AS {column}" for column, name in inputs.keys.items()]
        columns += [f"{measure(name)} AS {column}" for column, name in (inputs.outcomes | inputs.covariates).items()]
        self.frame = self.select(relation, columns)

    def select(self, frame: DuckDBPyRelation, columns: Sequence[str]) -> DuckDBPyRelation:
        return frame.project(", ".join(columns))

    def group(self, frame: DuckDBPyRelation, keys: Sequence[str], aggregates: Sequence[str]) -> DuckDBPyRelation:
        return frame.aggregate(", ".join([*keys, *aggregates]), ", ".join(keys))

    def head(self, frame: DuckDBPyRelation, rows: int) -> DuckDBPyRelation:
        # DuckDB 1 resumes a half-read Arrow stream without a word. Read to its end, it is noticed as empty.
        if duckdb.__version__.startswith("1.") and "ARROW_SCAN" in frame.explain():
            return frame
        return frame.limit(rows)

    def left_join(self, left: DuckDBPyRelation, right: DuckDBPyRelation, condition: str) -> DuckDBPyRelation:
        return left.set_alias("units").join(right.set_alias("cells"), condition, how="left")

    def fetch(self, frame: DuckDBPyRelation) -> pl.DataFrame:
        try:
            return to_polars(frame)
        except duckdb.Error as error:
            raise BlockfxError(f"DuckDB could not read the relation: {first_line(error)}.") from error

    def stack(self, columns: Sequence[str]) -> str:
        return f"unnest(range({len(columns)})) AS {OUTCOME}, unnest([{', '.join(columns)}]) AS y"

    def distinct(self, column: str, most: int) -> str:
        return f"(list(DISTINCT {column}) FILTER ({column} IS NOT NULL))[:{most}]"

    def text(self, hexadecimal: str) -> str:
        return f"decode(from_hex('{hexadecimal}'))"

    def observed(self, column: str) -> str:
        return without_nan(column)
