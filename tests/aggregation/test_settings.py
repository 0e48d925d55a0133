"""No setting of a session, and no collation, changes an answer."""

from contextlib import nullcontext

import duckdb
import polars as pl
import pytest

import polars_blockfx as bfx
from tests.aggregation.test_conformance import as_spark
from tests.sql_calls import effects_in_sql
from tests.support import assert_same, connect, experiment

pytestmark = pytest.mark.filterwarnings("ignore::polars_blockfx.BlockfxWarning")

DATA = experiment()
ROW = pl.int_range(pl.len())
FRAME = DATA.frame.select(
    Y=pl.when(ROW != 7).then(pl.col("y") + 1e4 * pl.col("site")),
    Dose=pl.Series(["Nó", "No"]).gather(1 - DATA.frame["a"]),
    Case=pl.Series(["X", "x"]).gather(DATA.frame["b"]),
    Flag=pl.col("b") == 1,
    When=pl.from_epoch(pl.col("a") * 3600 + 1730611800).dt.replace_time_zone("UTC"),
    Site=pl.Series(["e", "E", "é"]).gather(DATA.frame["site"]),
    Kind=pl.Series(["k", "K", None]).gather(pl.select(pl.int_range(DATA.y.size) % 3).to_series()),
    Seen=pl.from_epoch(ROW * 9973 % 1000 * 3600).dt.replace_time_zone("UTC"),
    x0="x0",
    Id=pl.Series(["u", "U", "ú"]).gather(pl.select(pl.int_range(DATA.y.size) % 3).to_series()),
    Load=1 + ROW % 4 / 3,
)
DESIGNS = [["Dose", "Case"], ["When", "Flag"]]
COVARIATES = ["Kind", "Seen", "x0"]
SETTINGS = [
    "default_order = 'desc'",
    "default_null_order = 'nulls_first'",
    "default_collation = 'nocase'",
    "default_collation = 'nocase.noaccent'",
    "default_collation = 'de'",
    "TimeZone = 'America/New_York'",
    "TimeZone = 'PST'",
    "Calendar = 'japanese'",
    "Calendar = 'hebrew'",
    "integer_division = true",
    "ieee_floating_point_ops = false",
    "preserve_insertion_order = false",
    "preserve_identifier_case = false",
    "arrow_lossless_conversion = true",
    "arrow_large_buffer_size = true",
    "arrow_output_version = '1.5'; SET produce_arrow_string_view = true; SET arrow_output_list_view = true",
    "explain_output = 'all'",
]


def garbles_booleans(setting):
    return duckdb.__version__.startswith("1.") and "lossless" in setting


def session(setting=None, collation=""):
    connection = connect()
    connection.from_arrow(FRAME.to_arrow()).create("plain")
    texts = ", ".join(f'"{name}" {collation} AS "{name}"' for name in ("Dose", "Case", "Site", "Kind", "Id"))
    connection.execute(f"CREATE TABLE t AS SELECT * REPLACE ({texts}) FROM plain")
    if setting:
        connection.execute(f"SET {setting}")
    bfx.register(connection)
    return connection


def check(connection, factors):
    columns = {"outcome": "Y", "factors": factors, "blocks": "Site"}
    adjusted = bfx.effects(FRAME, **columns, covariates=COVARIATES, method="adj")
    relation, arguments = connection.table("t"), f"'t', 'Y', {factors}, blocks := 'Site'"
    assert_same(bfx.effects(relation, **columns, covariates=COVARIATES, method="adj"), adjusted, 1e-7)
    cells = connection.sql(f"FROM blockfx_moments({arguments}, covariates := {COVARIATES})")
    assert_same(bfx.effects(bfx.read_moments(cells), method="adj"), adjusted, 1e-7)
    rows = connection.sql(f"FROM blockfx_unadjusted({arguments})").fetchall()
    unadjusted = bfx.effects(FRAME, **columns, small_sample=False)
    assert_same(pl.DataFrame(rows, unadjusted.schema, orient="row"), unadjusted, 1e-7)
    tests = [bfx.randomization_test(each, **columns, draws=20, seed=0) for each in (relation, FRAME)]
    assert_same(*tests)


def check_registered(connection, factors):
    expected = bfx.effects(FRAME, "Y", factors=factors, blocks="Site", covariates=COVARIATES, method="adj")
    arguments = f"'t', 'Y', {factors}, blocks := 'Site', covariates := {COVARIATES}, method := 'adj'"
    rows = connection.sql(f"FROM blockfx_effects({arguments})").fetchall()
    assert_same(pl.DataFrame(rows, expected.schema, orient="row"), expected, 1e-7)


def check_clusters(connection, factors):
    """Clusters that DuckDB adds up, and a split plot, whose parts it hands over."""
    for more in (
        {"clusters": ["Site", "Id", *factors], "covariates": ["Kind", "Seen"], "average": "clusters"},
        {"clusters": ["Site", factors[0]]},
    ):
        columns = {"outcome": "Y", "factors": factors, "blocks": "Site", "weights": "Load", "method": "adj"} | more
        table = effects_in_sql(connection, **columns)
        assert_same(table, bfx.effects(FRAME, **columns).select(table.columns), 1e-7)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.one_in(4)
def test_no_duckdb_setting_changes_an_answer(setting):
    connection = session(setting)
    check(connection, DESIGNS[0])
    with pytest.raises(bfx.BlockfxError, match="garbles") if garbles_booleans(setting) else nullcontext():
        check(connection, DESIGNS[1])


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.one_in(4)
def test_no_duckdb_setting_changes_the_registered_function(setting):
    connection = session(setting)
    check_registered(connection, DESIGNS[0])
    check_clusters(connection, DESIGNS[0])
    with pytest.raises(duckdb.Error, match="garbles") if garbles_booleans(setting) else nullcontext():
        check_registered(connection, DESIGNS[1])


def test_booleans_and_instants_label_clusters_under_arrows_lossless_types():
    setting = "arrow_lossless_conversion = true; SET TimeZone = 'America/New_York'"
    with pytest.raises(duckdb.Error, match="garbles") if garbles_booleans(setting) else nullcontext():
        check_clusters(session(setting), DESIGNS[1])


@pytest.mark.parametrize("collation", ["NOCASE", "NOACCENT"])
def test_a_collation_does_not_merge_labels(collation):
    connection = session(collation=f"COLLATE {collation}")
    check(connection, DESIGNS[0])
    check_registered(connection, DESIGNS[0])
    check_clusters(connection, DESIGNS[0])


def test_a_seed_assigns_a_table_alike_when_duckdb_need_not_keep_its_order():
    connection = duckdb.connect(config={"threads": 4})
    connection.execute("CREATE TABLE t AS SELECT range AS i FROM range(600000); SET preserve_insertion_order = false")
    expected = bfx.assign(pl.select(i=pl.int_range(600000)), "a", seed=0)
    assert bfx.assign(connection.table("t"), "a", seed=0).equals(expected)


@pytest.mark.parametrize("block", ["site::HUGEINT", "md5(site::VARCHAR)::UUID", "site > 0"])
def test_keys_survive_arrows_lossless_types(block):
    connection = connect()
    rows = connection.from_arrow(DATA.frame.to_arrow()).project(f"y, a, {block} AS g")
    expected = bfx.effects(rows.pl(), "y", factors="a", by="g")
    connection.execute("SET arrow_lossless_conversion = true")
    assert_same(bfx.effects(rows, "y", factors="a", by="g"), expected)


def test_no_spark_setting_or_collation_changes_an_answer(spark):
    from pyspark.sql.functions import collate

    rows = as_spark(spark, FRAME).withColumns({name: collate(name, "UTF8_LCASE") for name in ("Case", "Site", "Kind")})
    columns = {"outcome": "Y", "factors": ["When", "Case"], "blocks": "Site", "covariates": COVARIATES}
    settings = {
        "ansi.enabled": "false",
        "caseSensitive": "true",
        "session.timeZone": "+05:30",
        "retainGroupColumns": "false",
        "timestampType": "TIMESTAMP_NTZ",
    }
    before = {name: spark.conf.get(f"spark.sql.{name}") for name in settings}
    try:
        for name, value in settings.items():
            spark.conf.set(f"spark.sql.{name}", value)
        assert_same(bfx.effects(rows, **columns), bfx.effects(FRAME, **columns), 1e-7)
    finally:
        for name, value in before.items():
            spark.conf.set(f"spark.sql.{name}", value)


def test_spark_names_with_dots_or_alike_but_for_case_are_only_names(spark):
    rows = as_spark(spark, DATA.frame["y", "a", "b"]).toDF("y.1", "a", "A")
    got = bfx.randomization_test(rows, "y.1", factors=["a", "A"], draws=2)
    assert_same(got[["statistic"]], bfx.randomization_test(DATA.frame, "y", factors=["a", "b"], draws=2)[["statistic"]])
    assert bfx.assign(rows, "new").columns == ["y.1", "a", "A", "new"]
