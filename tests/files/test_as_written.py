"""Conditions and codes mean the values that a person sees, however the file stores them."""

import duckdb
import numpy as np
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import polars_blockfx as bfx
from tests.support import assert_same_numbers

RANDOM = np.random.default_rng(0)
ROWS = pl.DataFrame(
    {
        "a": [0, 1] * 60,
        "died": RANDOM.random(120) < 0.5,
        "x": RANDOM.choice([5.2, 5.7, 6.0, 6.4, 7.1], 120),
        "pre": RANDOM.integers(20, 99, 120),
        "post": RANDOM.integers(20, 99, 120),
    }
)
WORDS = ROWS.with_columns(pl.col("died").replace_strict({True: "Yes", False: "No"}))
NARROW = ROWS.with_columns(pl.col("x").cast(pl.Float32), pl.col("pre", "post").cast(pl.Int8))


def check(file, rows, outcome="died", **more):
    assert_same_numbers(
        bfx.effects(file, outcome, factors="a", **more), bfx.effects(rows, outcome, factors="a", **more)
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet", "sav"])
@pytest.mark.parametrize(
    "died",
    [
        *("died = 'Yes'", "\"died\" <> 'No'", "'Yes' = died", "died IN ('Yes')", "died::varchar = 'Yes'"),
        *("died = true", "died = 'TRUE'", "died IS NOT FALSE", "died = 1", "died", "('died' <> 'x' AND died)"),
    ],
)
def test_a_condition_sees_an_outcomes_words_or_its_truth(tmp_path, suffix, died):
    path = tmp_path / f"t.{suffix}"
    if suffix == "sav":
        pyreadstat.write_sav(ROWS.cast(pl.Float64), str(path), variable_value_labels={"died": {0: "No", 1: "Yes"}})
    else:
        getattr(WORDS, f"write_{suffix}")(path)
    check(bfx.File(path, where=f"{died} OR pre > 60"), ROWS.filter(pl.col("died") | (pl.col("pre") > 60)))


@pytest.mark.parametrize(
    "where", ["x BETWEEN 5.7 AND 6.4", "x IN (5.7, 6.4)", "pre + post >= 130", "pre * post > 3000"]
)
def test_a_condition_is_not_rounded_and_does_not_overflow(tmp_path, where):
    NARROW.write_parquet(tmp_path / "t.parquet")
    check(bfx.File(tmp_path / "t.parquet", where=where), ROWS.filter(pl.sql_expr(where)))


def test_a_partly_labelled_stata_float_is_compared_as_written(tmp_path):
    NARROW.to_pandas().to_stata(tmp_path / "t.dta", write_index=False, value_labels={"x": {-9: "Not measured"}})
    check(bfx.File(tmp_path / "t.dta", where="x >= 5.7 AND x <= 6.4"), ROWS.filter(pl.col("x").is_between(5.7, 6.4)))


def test_a_short_floats_level_can_be_named(tmp_path):
    NARROW.write_parquet(path := tmp_path / "t.parquet")
    check(bfx.File(path, arm_column="x", derive={"a": ["5.7"]}), ROWS.with_columns(a=pl.col("x") == 5.7))
    check(bfx.File(path, success=5.7), ROWS.with_columns(pl.col("x") == 5.7), outcome="x")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "duckdb"])
def test_a_code_can_be_missing_in_one_column(blockfx, suffix):
    rows = ROWS.with_columns(pre=pl.col("pre") % 12, sex=pl.Series([1, 2, 2, 1, 9, 8] * 20))
    rows.write_csv("t.csv"), rows.write_parquet("t.parquet")
    with duckdb.connect("t.duckdb") as connection:
        connection.sql("CREATE TABLE t AS FROM 't.parquet'")
    command = f"effects t.{suffix} --outcome pre --factors a --covariates sex"
    blockfx(f"{command} --missing SEX=8,9 -o out.parquet")
    clean = rows.with_columns(pl.when(pl.col("sex") < 3).then("sex"))
    assert_same_numbers(pl.read_parquet("out.parquet"), bfx.effects(clean, "pre", factors="a", covariates="sex"))
    assert "--missing sex=9" in blockfx(f"{command} --missing sex=8").stderr


def test_assign_names_the_labels_that_it_writes_for_missing_codes(blockfx):
    frame = pl.DataFrame({"site": [1.0, 2.0, 9.0, 1.0]})
    labels = {"site": {1: "Ely", 2: "Rye", 9: "Unknown"}}
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels=labels, missing_ranges={"site": [9]})
    result = blockfx("assign t.sav --factors z --seed 1")
    assert "Unknown," in result.stdout and "--missing site=Unknown" in result.stderr


def test_a_workbooks_long_times_are_days(blockfx):
    days = ROWS["pre"] - 20.5 + ROWS["a"]
    with xlsxwriter.Workbook("t.xlsx") as book:
        sheet, span = book.add_worksheet(), book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, ["a", "stay", "born"])
        sheet.write_column(1, 0, ROWS["a"])
        sheet.write_column(1, 1, days.abs(), span)
        sheet.write_column(1, 2, range(100, 220), book.add_format({"num_format": "yyyy-mm-dd"}))
    with pytest.warns(bfx.BlockfxWarning, match="read as days"):
        check("t.xlsx", ROWS.with_columns(stay=days.abs()), outcome="stay")
    written = pl.read_csv(blockfx("assign t.xlsx --factors z --seed 1").stdout.encode())
    assert written["stay"].to_list() == days.abs().to_list() and written["born"][0] == "1900-04-09"


def test_moments_remember_which_level_counted_as_one(tmp_path):
    WORDS.write_csv(path := tmp_path / "t.csv")
    yes, no = (bfx.moments(bfx.File(path, success=level), "died", factors="a") for level in ("Yes", "No"))
    (bfx.moments(ROWS, "died", factors="a") + yes).write_parquet(tmp_path / "m.parquet")
    assert "died is Yes" in bfx.fit(tmp_path / "m.parquet").summary()
    with pytest.raises(bfx.BlockfxError, match="counts as 1 at 'Yes' in one and at 'No'"):
        bfx.read_moments(tmp_path / "m.parquet") + no
    with pytest.warns(bfx.BlockfxWarning, match="Only one of these moments counts 'No' as 1"):
        assert "died is" not in (no + bfx.moments(path, "died", factors="a")).fit().summary()


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("True", "False")])
def test_a_filters_true_and_false_can_be_written_as_in_the_file(tmp_path, words):
    rows = ROWS.with_columns(flag=pl.col("post") > 60, label=pl.Series([*words, "unsure"] * 40))
    rows.with_columns(pl.col("flag").replace_strict([True, False], words)).write_csv(path := tmp_path / "t.csv")
    where = f"flag = '{words[0]}' OR label = '{words[1]}'"
    check(bfx.File(path, where=where), rows.filter(pl.col("flag") | (pl.col("label") == words[1])))


def test_an_outcomes_words_can_be_compared_with_another_columns(tmp_path):
    WORDS.with_columns(sure=pl.Series(["Yes", "No", "Maybe"] * 40)).write_csv(path := tmp_path / "t.csv")
    same = pl.col("died") == pl.Series([True, False, None] * 40)
    check(bfx.File(path, where="died = sure OR pre > 60"), ROWS.filter(same | (pl.col("pre") > 60)))


def test_a_workbooks_numbers_and_dates_stay_so_under_success_and_missing(tmp_path):
    rows = ROWS.with_columns(grade=pl.col("pre") % 3, day=pl.date(2020, 1, pl.col("post") % 20 + 1))
    rows.write_excel(path := tmp_path / "t.xlsx")
    clean = rows.filter(pl.col("grade") < 2).with_columns(pl.when(pl.col("day").dt.day() != 10).then("day"))
    check(bfx.File(path, success=1, where="grade < 2", missing=["day=2020-01-10"]), clean, "grade", covariates="day")


def test_a_code_for_a_column_that_is_not_used_is_doubted(tmp_path):
    ROWS.write_csv(path := tmp_path / "t.csv")
    with pytest.warns(bfx.BlockfxWarning, match="'pree', which is no column used here"):
        bfx.effects(bfx.File(path, missing=["pree=20"]), "pre", factors="a")


def test_assign_reads_a_word_for_one_column_as_missing(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,z\nunk,unk\n3,p\n9,q\n4,r\n")
    assert bfx.assign(bfx.File(path, missing=["x=unk"]), "a", seed=1)["x", "z"].row(0) == (None, "unk")


@pytest.mark.skipif(pl.__version__.startswith("1."), reason="Polars 1 has no windows in a condition")
def test_a_condition_may_have_a_window(tmp_path):
    ROWS.write_csv(path := tmp_path / "t.csv")
    check(bfx.File(path, where="pre > avg(pre) OVER ()"), ROWS.filter(pl.col("pre") > pl.col("pre").mean()))
