"""Every engine and every path, on the same cases."""

import datetime
import tempfile
from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest

import polars_blockfx as bfx
from polars_blockfx.aggregation import batches, centring
from polars_blockfx.aggregation import source as source_module
from polars_blockfx.aggregation import table as table_module
from tests.reference_totals import schools, split_plot
from tests.sql_calls import effects_in_sql
from tests.support import ERROR_AT_COLLECT, assert_same, assert_within_standard_errors, connect, experiment

ROW = pl.int_range(pl.len())
DATA = experiment(sizes=(20, 30))
NAN = float("nan")


@dataclass
class Case:
    frame: pl.DataFrame
    columns: dict = field(default_factory=lambda: DATA.columns)
    without_offsets: pl.DataFrame | None = None


def gaps(column, every):
    return pl.when(ROW % every == 3).then(None).when(ROW % every == 5).then(NAN).otherwise(column).alias(column)


def with_covariates(*names):
    return DATA.columns | {"covariates": ["x0", "x1", *names]}


def awkward():
    names = {
        "y": "*",
        "a": "^a$",
        "b": 'it\'s "b"; DROP TABLE t; --',
        "site": "k0.n `x`",
        "x0": "select",
        "x1": "n",
        "z": "{v0} \\é",
    }
    frame = DATA.frame.with_columns(
        z=pl.Series(["o'clock", 'say "x"', "\\", "%s{}", "日本"]).gather(np.arange(DATA.y.size) % 5)
    )
    frame = pl.DataFrame([column.alias(names[column.name]) for column in frame])
    return Case(
        frame,
        {
            "outcome": "*",
            "factors": [names["a"], names["b"]],
            "blocks": names["site"],
            "covariates": ["select", "n", names["z"]],
        },
    )


def cases():
    frame = DATA.frame
    kind = pl.when(ROW % 11 > 0).then(pl.when(ROW < 3).then(pl.lit("rare")).otherwise((ROW % 3).cast(pl.String)))
    gappy = frame.with_columns(gaps("x0", 9))
    day = datetime.datetime(2024, 3, 1) + pl.duration(hours=ROW * 37 % 1000)
    tailed = experiment(factors=1, counts=[[90, 6], [70, 5]])
    mixed = experiment(counts=[[9, 8, 10, 9], [8, 12, 9, 9], [1, 2, 1, 3], [2, 1, 1, 1], [1, 1, 2, 2]])
    return {
        "clean": Case(frame),
        "no blocks or covariates": Case(frame, {"outcome": "y", "factors": ["a"]}),
        "nan beside null": Case(frame.with_columns(gaps("y", 13), gaps("x0", 9), gaps("a", 41), gaps("site", 53))),
        "categorical": Case(frame.with_columns(z=kind, w=ROW % 7 == 0), with_covariates("z", "w")),
        "typed factors": Case(
            frame.with_columns(a=pl.col("a") == 1, b=pl.Series(["placebo", "active"]).gather(frame["b"]))
        ),
        "temporal": Case(
            frame.with_columns(
                d=day.dt.date(),
                t=day + pl.duration(days=ROW % 5),
                u=(day + pl.duration(days=ROW % 7)).dt.replace_time_zone("UTC"),
                s=pl.duration(seconds=ROW % 17),
            ),
            with_covariates("d", "t", "u", "s"),
        ),
        "single units": Case(mixed.frame),
        "one unit a cell": Case(experiment(blocks=12, sizes=(1, 1)).frame),
        "integer overflow": Case(
            frame.with_columns(
                (pl.col("y") * 1e17).cast(pl.Int64),
                (pl.col("x0") * 2e8).cast(pl.Int32),
                (pl.col("x1") * 20).cast(pl.Int8),
            )
        ),
        "huge labels": Case(frame.with_columns(pl.col("site") * 2**32, pl.col("a") * 2**16)),
        "decimal": Case(frame.with_columns(pl.col("y").cast(pl.Decimal(12, 3)), pl.col("x0").cast(pl.Float32))),
        "awkward names": awkward(),
        "offset": Case(gappy.with_columns(pl.col("y", "x0", "x1") + 1e9), without_offsets=gappy),
        "blocks apart": Case(gappy.with_columns(pl.col("y", "x1") + 1e8 * pl.col("site")), without_offsets=gappy),
        "small arm, long tail": Case(tailed.frame.with_columns(pl.col("y").exp(), gaps("x0", 9)), tailed.columns),
    }


def cases_of_totals():
    clean, plots = schools(rows=5), split_plot(each=6).with_columns(gaps("x", 9))
    frame = clean.with_columns(gaps("y", 13), gaps("x", 9), gaps("block", 53), kind=pl.when(ROW % 11 > 0).then("kind"))
    columns = {"outcome": "y", "factors": "a", "blocks": "block", "covariates": ["x", "kind"]}
    clustered, split = columns | {"clusters": "school"}, columns | {"factors": ["a", "b"], "clusters": "plot"}
    restarted = frame.with_columns((pl.col("school") % 12).cast(pl.String))
    tailed = clean.filter((pl.col("a") == 0) | (ROW % 12 == 0)).with_columns(pl.col("y").exp())
    return {
        "clusters": Case(frame, clustered),
        "clusters within blocks": Case(restarted, columns | {"clusters": ["block", "school"], "average": "clusters"}),
        "pairs of clusters": Case(schools(blocks=15, each=1, rows=4), clustered | {"weights": "w"}),
        "weights": Case(frame, columns | {"weights": "w"}),
        "frequency": Case(frame, columns | {"frequency": "d"}),
        "ratio": Case(frame.with_columns(gaps("d", 19)), columns | {"outcome": bfx.Ratio("y", "d")}),
        "ratio with a long tail": Case(tailed, {"outcome": bfx.Ratio("y", "w"), "factors": "a"}),
        "ratio of clusters": Case(frame, clustered | {"outcome": bfx.Ratio("y", "w"), "frequency": "d"}),
        "split plot": Case(plots.with_columns(y=pl.when(pl.col("plot") != 3).then("y")), split | {"weights": "w"}),
        "repeated measures": Case(plots, split | {"factors": "b", "outcome": bfx.Ratio("y", "d")}),
        "clusters, offset": Case(frame.with_columns(pl.col("y", "x") + 1e9), clustered, without_offsets=frame),
        "split plot, offset": Case(plots.with_columns(pl.col("y", "x") + 1e9), split, without_offsets=plots),
    }


def by_sql(frame, columns):
    connection = connect()
    bfx.register(connection)
    connection.register("t", frame.to_arrow())
    methods = bfx.compare(frame, **columns)["method"].unique(maintain_order=True)
    return pl.concat(effects_in_sql(connection, **columns, method=method) for method in methods)


def by_parquet_in_duckdb(frame, columns):
    """DuckDB optimizes on the file's statistics, which leave NaN out."""
    with tempfile.TemporaryDirectory() as folder:
        frame.write_parquet(f"{folder}/t.parquet")
        return bfx.compare(connect().read_parquet(f"{folder}/t.parquet"), **columns)


def by_partitions(frame, columns):
    # Sorted, so that partitions see different blocks, arms, levels and gaps.
    ordered = frame[
        np.lexsort([frame.to_series(index).alias("").rank("dense").fill_null(0).to_numpy() for index in (-1, 2, 1)])
    ]
    parts = ordered.iter_slices(31)
    if "clusters" in columns:
        parts = frame.with_columns(part=pl.struct(columns["clusters"]).hash() % 5).partition_by("part")
    return bfx.compare(sum(bfx.moments(part, **columns).with_whole_clusters() for part in [*parts, frame.clear()]))


def stream_of(frame):
    if not hasattr(pl, "scan_arrow_c_stream"):
        pytest.skip("this Polars cannot scan a stream")
    return pl.scan_arrow_c_stream(frame.to_arrow().to_reader(50))


def as_spark(spark, frame):
    """Through a Parquet-like route that keeps NaN and null apart, and naive times naive."""
    from pyspark.sql.pandas.types import from_arrow_schema

    table = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
    return spark.createDataFrame(table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True)).repartition(3)


def halves(frame):
    """The columns in two frames that share an ID, the second in another order of rows."""
    columns, ids = frame.get_columns(), pl.Series("id", np.arange(frame.height))
    return pl.DataFrame([ids, *columns[:2]]), pl.DataFrame([ids, *columns[2:]]).reverse()


def by_duckdb_join(frame, columns):
    connection = connect()
    left, right = (connection.from_arrow(half.to_arrow()) for half in halves(frame))
    return bfx.compare(left.join(right, "id"), **columns)


def by_polars_join(frame, columns):
    left, right = (half.lazy() for half in halves(frame))
    return bfx.compare(left.join(right, "id"), **columns)


ENGINES = {
    "duckdb join": by_duckdb_join,
    "polars join": by_polars_join,
    "polars stream": lambda frame, columns: bfx.compare(stream_of(frame), **columns),
    "polars lazy": lambda frame, columns: frame.lazy().blockfx.compare(**columns).collect(),
    "pyarrow": lambda frame, columns: bfx.compare(frame.to_arrow(), **columns),
    "arrow stream": lambda frame, columns: bfx.compare(frame.to_arrow().to_reader(50), **columns),
    "pandas": lambda frame, columns: bfx.compare(frame.to_pandas(), **columns),
    "duckdb": lambda frame, columns: bfx.compare(connect().from_arrow(frame.to_arrow()), **columns),
    "duckdb on parquet": by_parquet_in_duckdb,
    "registered sql": by_sql,
    "partitions": by_partitions,
}
PATHS = {
    "group-by": [(batches, "is_faster", lambda engine, plan: False)],
    "batches": [(batches, "is_faster", lambda engine, plan: True), (batches, "BATCH_VALUES", 200)],
    "misleading first rows": [(source_module, "HEAD_ROWS", 2)],
    "cells sorted in place": [(table_module, "THREADED_ROWS", 0)],
    "about cell means": [(centring, "MAX_CANCELLATION", 0)],
}
CASES = cases() | cases_of_totals()


def check(case, table):
    if case.without_offsets is None:
        expected = bfx.compare(case.frame, **case.columns)
        assert_same(table, expected.select(table.columns))
    else:
        assert_within_standard_errors(table, bfx.compare(case.without_offsets, **case.columns))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.one_in(3)
def test_engines_agree(engine, case):
    check(CASES[case], ENGINES[engine](CASES[case].frame, CASES[case].columns))


@pytest.mark.parametrize("case", CASES)
def test_spark_agrees(spark, case):
    check(CASES[case], bfx.compare(as_spark(spark, CASES[case].frame), **CASES[case].columns))


@pytest.mark.parametrize("case", CASES)
def test_warehouses_agree(warehouse, case):
    check(CASES[case], bfx.compare(warehouse.table(CASES[case].frame), **CASES[case].columns))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("path", "engine"),
    [
        *((path, "polars lazy") for path in PATHS),
        *((path, name) for path in list(PATHS)[1:] for name in ("duckdb", "duckdb on parquet")),
    ],
)
@pytest.mark.one_in(3)
def test_paths_agree(path, engine, case, monkeypatch):
    with monkeypatch.context() as patch:
        for change in PATHS[path]:
            patch.setattr(*change)
        table = ENGINES[engine](CASES[case].frame, CASES[case].columns)
    check(CASES[case], table)


SEVERAL = Case(
    DATA.frame.with_columns(
        gaps("y", 13), z=pl.col("y") ** 2 + 1e3 * pl.col("site"), g=pl.when(ROW % 2 == 0).then(pl.lit("even"))
    ),
    DATA.columns | {"outcome": ["y", "z"], "by": "g"},
)


@pytest.mark.parametrize("engine", ["polars lazy", "pandas", "duckdb", "partitions"])
def test_engines_agree_on_several_outcomes_and_groups(engine):
    check(SEVERAL, ENGINES[engine](SEVERAL.frame, SEVERAL.columns))


@pytest.mark.parametrize("covariates", [["x0", "x1"], {"y": "x0", "z": "x1"}], ids=["shared", "their own"])
def test_spark_agrees_on_several_outcomes_and_groups(spark, covariates):
    case = Case(SEVERAL.frame, SEVERAL.columns | {"covariates": covariates})
    check(case, bfx.compare(as_spark(spark, case.frame), **case.columns))


@pytest.mark.parametrize("engine", [name for name in ENGINES if name != "registered sql"])
def test_every_engine_names_an_infinite_column(engine):
    frame = DATA.frame.with_columns(x1=pl.when(ROW == 9).then(float("inf")).otherwise("x1"))
    with pytest.raises(ERROR_AT_COLLECT, match="'x1' has an infinite"):
        ENGINES[engine](frame, DATA.columns)


def test_the_group_with_an_infinite_value_is_named():
    frame = DATA.frame.with_columns(g=ROW % 2, y=pl.when(ROW == 9).then(float("inf")).otherwise("y"))
    with pytest.raises(bfx.BlockfxError, match=r"For group g=1: .* infinite"):
        bfx.effects(frame, **DATA.columns, by="g")


def test_a_declared_order_survives_pandas_and_duckdb():
    frame = DATA.frame.with_columns(a=pl.Series(["z's", "a"], dtype=pl.Enum(["z's", "m", "a"])).gather(DATA.frame["a"]))
    connection = connect()
    bfx.register(connection)
    connection.register("plain", frame.with_columns(pl.col("a").cast(pl.String)).to_arrow())
    connection.execute("CREATE TABLE t AS SELECT * REPLACE (a::ENUM('z''s', 'm', 'a') AS a) FROM plain")
    tables = [bfx.effects(data, "y", factors="a") for data in (frame, frame.to_pandas(), connection.table("t"))]
    tables += [connection.sql(f"FROM blockfx_{name}('t', 'y', ['a'])").pl() for name in ("effects", "unadjusted")]
    assert [table["contrast"][0] for table in tables] == ["a vs z's"] * 5
