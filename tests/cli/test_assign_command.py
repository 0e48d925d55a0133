import datetime
import shutil
from pathlib import Path

import duckdb
import polars as pl
import pyreadstat
import pytest

import polars_blockfx as bfx
from tests.support import TRIAL, TRIAL_COLUMNS, assert_same

FRAME = pl.read_csv(TRIAL)


@pytest.mark.parametrize("name", ["o.csv", "o.json", "o.parquet"])
def test_the_output_analyses_as_the_input_did(blockfx, name):
    blockfx("assign", TRIAL, "--factors", "t", "--seed", 7, "-o", name)
    assert_same(bfx.effects(name, **TRIAL_COLUMNS), bfx.effects(FRAME, **TRIAL_COLUMNS))


def test_columns_get_a_type_only_where_nothing_is_lost(tmp_path):
    kept = {
        "padded": ["007", "12"],
        "phone": ["+441", "+442"],
        "versions": ["1.1", "1.10"],
        "wells": ["12E3", "1E2"],
        "long": ["1234567890123456789012", "1"],
        "region": ["NA", " EU"],
        "stray": ["1.5", "<0.1"],
        "unsure": ["01/02/2020", "03/04/2020"],
        "zoned": ["2024-03-01T00:30:00+02:00", "2024-03-02T00:30:00+02:00"],
        "answers": ["1,2", "2"],
        "spaced": ["555 123 456", "555 123 457"],
        "lap": ["3:45", "4:10"],
        "signed": ["-007", "5"],
        "declared": ["1", "2"],
    }
    written = {"count": ["NA", "-99"], "size": ["1.50", "2"], "day": ["13/01/2020", ""]}
    typed = {"count": [None, -99], "size": [1.5, 2.0], "day": [datetime.datetime(2020, 1, 13), None]}
    pl.DataFrame(kept | written).write_csv(tmp_path / "u.csv")
    assigned = bfx.assign(bfx.File(tmp_path / "u.csv", text="declared", missing=-99), "t", seed=1)
    assert assigned.drop("t").to_dict(as_series=False) == kept | typed


def test_a_semicolon_file_stays_one_so_that_its_numbers_keep_their_meaning(blockfx):
    Path("u.csv").write_text("id;cost\n1;950\n2;1.200\n3;800\n4;2.500\n")
    lines = blockfx("assign u.csv --factors a --seed 1").stdout.splitlines()
    assert [line.rpartition(";")[0] for line in lines] == Path("u.csv").read_text().splitlines()
    assert bfx.assign(bfx.File("u.csv", decimal=","), "a", seed=1)["cost"].to_list() == [950, 1200, 800, 2500]
    blockfx("assign u.csv --levels dose=0.5,1.5 --seed 1 -o o.csv")
    assert "--decimal" in blockfx("effects o.csv --outcome cost --factors dose").stderr
    assert bfx.assign("u.csv", "a", seed=1)["cost"].to_list() == ["950", "1.200", "800", "2.500"]


@pytest.mark.parametrize(
    ("top", "message"),
    [
        (",patient,age", "no name"),
        ("id,name,", "no name"),
        ("Units,,\n\nid,patient,age", "1 row above the header"),
        ("Roster, March\nid,patient,age", "1 row above the header"),
        ("Roster,March,\nid,patient,age", "1 row above the header"),
    ],
)
def test_no_unit_is_taken_for_the_header(blockfx, top, message):
    Path("u.csv").write_text(top + "".join(f"\n{row},P{row},4{row}" for row in range(8)))
    result = blockfx("assign u.csv --factors t --seed 1")
    assert len(result.stdout.splitlines()) == 9
    assert message in result.stderr
    assert "--id" in result.stderr


def test_value_labels_are_written_so_that_categories_stay_categories(blockfx):
    frame = pl.DataFrame({"region": [1, 2, 3] * 4, "age": [*range(40, 51), 99]})
    labels = {"region": {1: "north", 2: "south", 3: "east"}, "age": {99: "refused"}}
    pyreadstat.write_dta(frame.to_pandas(), "u.dta", variable_value_labels=labels)
    assert "Only some values of 'age'" in blockfx("assign u.dta --factors a --seed 1 -o o.csv").stderr
    assert pl.read_csv("o.csv").drop("a").rows() == list(zip(["north", "south", "east"] * 4, frame["age"], strict=True))


def test_a_label_guarded_against_spreadsheets_reads_back_as_it_was(blockfx):
    FRAME.with_columns(er=pl.col("sex").replace({"M": "+ve", "F": "-ve"})).write_csv("u.csv")
    assert "240 values in column 'er'" in blockfx("assign u.csv --factors t --seed 1 -o o.csv").stderr
    table = bfx.effects(bfx.File("o.csv", where="er <> '+ve'"), "pressure", factors="drug")
    assert table["n"].item() == (FRAME["sex"] == "F").sum()


def test_so_does_a_guarded_header(blockfx):
    FRAME.rename({"age": "+x"}).write_csv("u.csv")
    blockfx("assign u.csv --factors t --seed 1 -o o.csv")
    assert_same(
        bfx.effects("o.csv", "+x", factors="drug").drop("outcome"),
        bfx.effects(FRAME, "age", factors="drug").drop("outcome"),
    )


def test_a_database_keeps_its_types(tmp_path):
    with duckdb.connect(tmp_path / "u.duckdb") as connection:
        connection.execute("CREATE TABLE u AS SELECT to_days(1) AS wait, 'b'::ENUM('b', 'a') AS kind FROM range(4)")
    assigned = bfx.assign(tmp_path / "u.duckdb", "t", seed=1)
    assert assigned["wait"][0] == datetime.timedelta(days=1)
    assert assigned["kind"].dtype == pl.Enum(["b", "a"])


def test_an_allocation_is_not_replaced_by_a_new_random_one(blockfx):
    shutil.copy(TRIAL, "u.csv")
    blockfx("assign u.csv --factors t -o o.csv")
    first = Path("o.csv").read_bytes()
    assert "--seed" in blockfx("assign u.csv --factors t -o o.csv", code=1).stderr
    assert Path("o.csv").read_bytes() == first


def test_shares_by_factor_and_shares_given_twice(blockfx):
    shutil.copy(TRIAL, "u.csv")
    blockfx("assign u.csv --factors a,b --shares a=1,3 --seed 1 -o o.csv")
    assert pl.read_csv("o.csv")["a", "b"].sum().row(0) == (180, 120)
    for shares in ("--shares 2,1 --shares 1,1", "--shares 2,1 --shares east=1,1"):
        assert "twice" in blockfx(f"assign u.csv --factors a --blocks site {shares} --seed 1", code=1).stderr


def test_a_column_that_the_format_cannot_hold_is_refused(blockfx):
    pl.DataFrame({"blob": [b"\xff", b"\xfe"]}).write_parquet("u.parquet")
    for name in ("csv", "json"):
        assert "--format parquet" in blockfx(f"assign u.parquet --factors t --seed 1 --format {name}", code=1).stderr


def test_assign_keeps_the_other_cells_as_written_and_reports_its_seed(blockfx):
    rows = [f"{i:03},{'ns'[i % 2]},-1.50,NA" for i in range(24)]
    Path("u.csv").write_text("\n".join(["id,site,x,note", *rows]))
    line = "assign u.csv --factors a,b --levels a=off,on --blocks site --id id --shares n=1,1,1,1 --shares s=3,1,1,1"
    first = blockfx(line)
    assert [each.rsplit(",", 2)[0] for each in first.stdout.splitlines()[1:]] == rows
    assert pl.read_csv(first.stdout_bytes).filter(a="off", b=0)["site"].sort().to_list() == ["n"] * 3 + ["s"] * 6
    assert blockfx(f"{line} --seed {first.stderr.split()[-1]}").stdout == first.stdout
