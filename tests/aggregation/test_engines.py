"""How often sources are read, where the work happens, and what the engines are assumed to do."""

import math
import subprocess
import sys

import duckdb
import polars as pl
import pytest
from polars.io.plugins import register_io_source

import polars_blockfx as bfx
from polars_blockfx.engines.duckdb_engine import DuckDBEngine
from tests import spark_session
from tests.support import ERROR_AT_COLLECT, ROOT, assert_same, connect, experiment

DATA = experiment()


def counting(frame):
    """A LazyFrame, and a list with the row limit of each scan of it."""
    scans = []

    def source(columns, predicate, rows, batch):
        scans.append(rows)
        yield frame.head(rows or frame.height).select(columns or frame.columns)

    return register_io_source(source, schema=frame.schema), scans


@pytest.mark.parametrize("cell", [10, 2000], ids=["within the head sample", "beyond it"])
def test_a_lazy_result_reads_nothing_until_collected_and_then_aggregates_once(cell):
    lazy, scans = counting(experiment(sizes=(cell, cell)).frame.with_columns(z=pl.col("y") ** 2))
    result = lazy.blockfx.compare(**DATA.columns | {"outcome": ["y", "z"]}).filter(term="a")
    assert result.collect_schema().names()[0] == "outcome"
    assert scans == []
    assert result.collect().height == 10
    assert len(scans) == 1


def test_a_lazy_call_reports_bad_arguments_at_once_and_bad_data_at_collect():
    with pytest.raises(bfx.BlockfxError, match="Unknown column"):
        DATA.frame.lazy().blockfx.effects("why", factors="a")
    result = DATA.frame.lazy().filter(a=0).blockfx.effects("y", factors="a")
    with pytest.raises(ERROR_AT_COLLECT, match="one level"):
        result.collect()


def test_only_moments_leave_duckdb_and_nothing_is_created(monkeypatch):
    fetched, fetch = [], DuckDBEngine.fetch
    monkeypatch.setattr(DuckDBEngine, "fetch", lambda *args: fetched.append(fetch(*args)) or fetched[-1])
    connection = connect()
    connection.from_arrow(DATA.frame.to_arrow()).create("t")
    before = connection.sql("SHOW ALL TABLES").fetchall()
    bfx.compare(connection.table("t"), **DATA.columns)
    counted_first = duckdb.__version__.startswith("1.")
    assert [frame.height for frame in fetched] == [1] * counted_first + [1, 12]
    assert connection.sql("SHOW ALL TABLES").fetchall() == before


def test_a_relation_over_a_stream_is_refused_and_not_half_read():
    stream = experiment(sizes=(4000, 4000)).frame.to_arrow().to_reader(1000)
    with pytest.raises(bfx.BlockfxError, match="table first"):
        bfx.effects(connect().from_arrow(stream), **DATA.columns)


def test_pandas_columns_that_are_not_used_may_hold_anything():
    frame = DATA.frame.to_pandas().assign(junk=[object()] * DATA.y.size)
    assert_same(bfx.effects(frame, **DATA.columns), bfx.effects(DATA.frame, **DATA.columns))


def test_spark_runs_no_python_and_returns_only_cells(spark, monkeypatch):
    from polars_blockfx.engines.spark_engine import SparkEngine

    seen, fetch = [], SparkEngine.fetch

    def watched(self, frame):
        result = fetch(self, frame)
        seen.append((frame._jdf.queryExecution().executedPlan().toString(), result.height))
        return result

    monkeypatch.setattr(SparkEngine, "fetch", watched)
    bfx.compare(spark.createDataFrame(DATA.frame.to_arrow()), **DATA.columns)
    assert [rows for _, rows in seen] == [1, 12]
    assert not any("Python" in plan for plan, _ in seen)


CLUSTER = """
import pathlib, sys, time
import polars_blockfx as bfx
from tests import spark_session, support

spark = spark_session.start("local-cluster[2,1,1024]", pathlib.Path(sys.argv[1]))
try:
    executors = spark.sparkContext._jsc.sc().getExecutorMemoryStatus
    deadline = time.time() + 120
    while executors().size() < 3 and time.time() < deadline:
        time.sleep(0.5)
    assert executors().size() == 3, "the driver and two executors"
    data = support.experiment()
    table = bfx.compare(spark.createDataFrame(data.frame.to_arrow()).repartition(4), **data.columns)
    support.assert_same(table, bfx.compare(data.frame, **data.columns))
finally:
    spark.stop()
"""


@pytest.mark.exhaustive
def test_spark_with_two_executors(tmp_path):
    spark_session.require()
    done = subprocess.run(
        [sys.executable, "-c", CLUSTER, tmp_path], cwd=ROOT, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-3000:]


SQL_ASSUMPTIONS = {
    "NaN equals itself": "nullif(CAST('NaN' AS DOUBLE), CAST('NaN' AS DOUBLE)) IS NULL",
    "NaN spoils a sum": "(SELECT isnan(sum(x)) FROM (VALUES (CAST('NaN' AS DOUBLE)), (1)) t(x))",
    "overflow gives infinity": "CAST(1e200 AS DOUBLE) * CAST(1e200 AS DOUBLE) = CAST('inf' AS DOUBLE)",
    "a double survives its repr": "CAST('0.30000000000000004' AS DOUBLE) = CAST(0.1 AS DOUBLE) + CAST(0.2 AS DOUBLE)",
    "one row has covariance 0": "(SELECT covar_pop(x, x) = 0 FROM (VALUES (CAST(5 AS DOUBLE))) t(x))",
    "null keys join": "CAST(NULL AS DOUBLE) IS NOT DISTINCT FROM CAST(NULL AS DOUBLE)",
    "zero has one sign as a key": "(SELECT count(*) = 1 FROM "
    "(SELECT x FROM (VALUES (CAST('-0.0' AS DOUBLE)), (0)) t(x) GROUP BY x))",
}


@pytest.mark.parametrize("assumption", SQL_ASSUMPTIONS)
def test_what_is_assumed_of_duckdb(assumption):
    assert connect().sql(f"SELECT {SQL_ASSUMPTIONS[assumption]}").fetchall() == [(True,)]


@pytest.mark.parametrize("assumption", SQL_ASSUMPTIONS)
def test_what_is_assumed_of_spark(spark, assumption):
    assert spark.sql(f"SELECT {SQL_ASSUMPTIONS[assumption]}").first()[0] is True


def test_what_is_assumed_of_polars():
    frame = pl.LazyFrame({"k": [0.0, -0.0, math.nan, math.nan, None], "x": [1.0, None, math.nan, 1.0, 1.0]})
    sums = frame.group_by("k").agg(pl.col("x").sum()).sort("k").collect(engine="streaming")
    # Null, zero and NaN are one key each; a sum skips null and keeps NaN.
    assert str(sums["x"].to_list()) == "[1.0, 1.0, nan]"
    assert frame.join(sums.lazy(), on="k", nulls_equal=True).collect(engine="streaming").height == 5
    assert pl.Series(["b", "B", "a", "é"]).rank("dense").to_list() == [3, 1, 2, 4]
    assert pl.Series([2**63 - 1]).cast(pl.Float64)[0] == 2.0**63
