"""The schema of each table that a LazyFrame method promises, worked out from its arguments without reading rows.

Mistakes that can be seen in the arguments are raised here, at the call and not at `collect`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.polars_engine import PolarsEngine
from polars_blockfx.aggregation.spec import Request
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.tables import check_no_clash, result_schema
from polars_blockfx.api.design import check_new_columns
from polars_blockfx.base.labels import frame_of
from polars_blockfx.design import balance as balancing
from polars_blockfx.design import randomization, simulation
from polars_blockfx.design.shares import planned_factorial

Arguments = Mapping[str, Any]


def _engine(frame: pl.LazyFrame, given: Arguments, needs_outcome: bool = True) -> PolarsEngine:
    request = Request.of(**given)
    if needs_outcome:
        request.require_outcome_and_factors()
    return PolarsEngine(frame, request)


def _effects(frame: pl.LazyFrame, given: Arguments, comparing: bool) -> Arguments:
    options = Options.of(given)
    engine = _engine(frame, given)
    spec, schema = engine.inputs.spec, result_schema(options, comparing)
    options.check_factors(spec.factors)
    check_no_clash(spec.by, schema)
    return {name: engine.types[name] for name in spec.by} | schema


def effects(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    return _effects(frame, given, comparing=False)


def compare(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    return _effects(frame, given, comparing=True)


def assign(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    factorial, schema = planned_factorial(given["factors"]), frame.collect_schema()
    check_new_columns(factorial, schema.names())
    return dict(schema) | {column.name: column.dtype for column in factorial.columns(np.arange(0), ordered=True)}


def balance(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    engine = _engine(frame, given, needs_outcome=False)
    if given["table"] != "cells":
        return balancing.SCHEMA
    spec = engine.inputs.spec
    keys = [pl.Series(name, dtype=engine.types[name]) for name in spec.blocks + spec.factors]
    return frame_of(keys, pl.DataFrame(schema=balancing.CELL_SCHEMA).to_dict()).schema


def randomization_test(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    _engine(frame, given)
    return randomization.SCHEMA


def simulate(frame: pl.LazyFrame, given: Arguments) -> Arguments:
    table = simulation.Study.of(given).table
    if table == "assignments":
        empty = np.arange(0)
        return frame_of(
            planned_factorial(given["factors"]).columns(empty, ordered=True), {"draw": empty, "row": empty}
        ).schema
    labels = {"method": pl.String, "term": pl.String}
    if table == "draws":
        return {"draw": pl.Int64} | labels | dict.fromkeys(simulation.DRAW_COLUMNS, pl.Float64)
    return labels | dict.fromkeys(simulation.MEASURES + simulation.REGION_MEASURES, pl.Float64)
