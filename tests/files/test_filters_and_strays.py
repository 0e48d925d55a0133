"""Values that a format or a filter could silently take for something else."""

import json
import warnings

import duckdb
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import polars_blockfx as bfx
from tests.support import TRIAL, assert_same

FRAME = pl.read_csv(TRIAL)
COLUMNS = {"outcome": "pressure", "factors": ["drug", "diet"], "blocks": "site"}
SOME = pl.col("patient") % 17 == 0


def some(column, value, frame=FRAME):
    return frame.with_columns(pl.when(SOME).then(pl.lit(value)).otherwise(column).alias(column))


@pytest.fixture
def saved(tmp_path):
    def save(frame, suffix, **options):
        path = tmp_path / f"t.{suffix}"
        path.unlink(missing_ok=True)
        if suffix == "duckdb":
            with duckdb.connect(path) as connection:
                connection.from_arrow(frame.to_arrow()).create("trial")
        elif suffix == "dta":
            frame.to_pandas().to_stata(path, write_index=False)
        elif suffix in ("sav", "xpt"):
            (pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport)(frame.to_pandas(), str(path))
        else:
            getattr(frame, f"write_{'excel' if suffix == 'xlsx' else suffix}")(path)
        return bfx.File(path, **options)

    return save


def assert_reads_as(file, frame, tolerance=1e-9, **more):
    assert_same(bfx.effects(file, **COLUMNS | more), bfx.effects(frame, **COLUMNS | more), tolerance)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "duckdb"])
def test_nan_meets_no_condition(saved, suffix):
    file = saved(some("age", float("nan")), suffix, where="age >= 50")
    assert_reads_as(file, FRAME.filter(~SOME, pl.col("age") >= 50))


@pytest.mark.parametrize("suffix", ["parquet", "dta", "duckdb"])
def test_a_fractional_missing_code_matches_in_single_precision(saved, suffix):
    file = saved(some("pressure", 999.9).cast({"pressure": pl.Float32}), suffix, missing=999.9)
    assert_reads_as(file, FRAME.filter(~SOME), 1e-4)


def test_codes_read_as_text_can_still_be_missing_and_filtered(saved):
    coded = FRAME.with_columns(pl.col("site").rank("dense").cast(pl.Float64))
    for suffix in ("csv", "sav", "parquet"):
        assert_reads_as(saved(some("site", -99.0, coded), suffix, text="site", missing=-99), FRAME.filter(~SOME))
    assert_reads_as(saved(coded, "sav", text="site", where="site <> '4'"), FRAME.filter(pl.col("site") != "west"))


def test_a_region_called_na_is_flagged_in_a_filter_and_kept_beside_missing_numbers(saved):
    region = pl.Series(["NA", "EU", "APAC"]).gather(FRAME["patient"] % 3)
    frame = some("pressure", "NA", FRAME.with_columns(pl.col("pressure").cast(pl.String), region=region))
    with pytest.warns(bfx.BlockfxWarning, match="'region' has 'NA' in 80 rows"):
        bfx.effects(saved(frame, "csv", where="region <> 'APAC'"), **COLUMNS)
    assert_reads_as(saved(frame, "csv", where="region <> 'APAC'", keep="NA"), FRAME.filter(~SOME, region != "APAC"))


@pytest.mark.parametrize("suffix", ["csv", "duckdb"])
def test_a_condition_that_leaves_nothing_out_is_flagged(saved, suffix):
    with pytest.warns(bfx.BlockfxWarning, match="Every row meets"):
        bfx.effects(saved(FRAME, suffix, where="site <> 'West'"), **COLUMNS)
    with warnings.catch_warnings(action="error", category=bfx.BlockfxWarning):
        bfx.effects(saved(FRAME, suffix, where="site <> 'west'"), **COLUMNS)


def test_long_ids_are_compared_exactly(saved):
    file = saved(FRAME.with_columns(pl.col("patient") + 10**17), "csv", where=f"patient <> {10**17 + 7}")
    assert_reads_as(file, FRAME.filter(pl.col("patient") != 7))


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_blank_text_is_missing_in_a_statistical_package(saved, suffix):
    assert_reads_as(saved(some("site", ""), suffix), FRAME.filter(~SOME))


def test_value_labels_of_text_variables_are_used(tmp_path):
    coded = FRAME.with_columns(pl.col("drug").str.head(1)).to_pandas()
    labels = {"drug": {"p": "placebo", "a": "active"}}
    pyreadstat.write_sav(coded, str(tmp_path / "t.sav"), variable_value_labels=labels)
    assert_reads_as(tmp_path / "t.sav", FRAME)


@pytest.mark.parametrize("missing", ["x", "unknown"])
def test_a_labelled_text_code_is_missing_by_its_code_or_its_label(tmp_path, missing):
    labels = {"site": {"x": "unknown"}}
    pyreadstat.write_sav(some("site", "x").to_pandas(), str(tmp_path / "t.sav"), variable_value_labels=labels)
    assert_reads_as(bfx.File(tmp_path / "t.sav", missing=missing), FRAME.filter(~SOME))


def test_options_for_text_reach_declared_text_or_are_refused(saved):
    mixed = FRAME.with_columns(sex=pl.when(SOME).then(pl.col("sex").str.to_lowercase()).otherwise("sex"))
    with pytest.warns(bfx.BlockfxWarning, match="'sex' has labels that differ only in case"):
        bfx.effects(saved(mixed, "parquet", where="sex = 'F'"), **COLUMNS)
    assert_reads_as(saved(mixed, "parquet", where="sex = 'F'", label_case="merge"), FRAME.filter(sex="F"))
    dated = FRAME.with_columns(pl.col("age").cast(pl.Date).dt.strftime("%d/%m/%Y"))
    assert_reads_as(saved(dated, "parquet", date_format="%d/%m/%Y"), FRAME, covariates="age")
    with pytest.raises(bfx.BlockfxError, match="in a view"):
        bfx.effects(saved(mixed, "duckdb", label_case="merge"), **COLUMNS)
    with pytest.raises(bfx.BlockfxError, match="Unknown column 'agee'"):
        bfx.effects(saved(FRAME, "duckdb", text="agee"), **COLUMNS)


def test_a_text_outcome_in_a_database_is_all_numbers_or_all_answers(saved):
    text = FRAME.cast({"pressure": pl.String})
    assert_reads_as(saved(some("pressure", "NA", text), "duckdb"), FRAME.filter(~SOME))
    with pytest.raises(bfx.BlockfxError, match=r"'pressure' .* has 'n'"):
        bfx.effects(saved(some("pressure", "n", text), "duckdb"), **COLUMNS)


def workbook(path, write, sheets=("data",)):
    with xlsxwriter.Workbook(path) as book:
        for name in sheets:
            sheet = book.add_worksheet(name)
            for row, values in enumerate([FRAME.columns, *FRAME.rows()]):
                sheet.write_row(row, 0, values)
        write(sheet)
    return path


def test_false_among_numbers_is_not_zero(tmp_path):
    with pytest.raises(bfx.BlockfxError, match="'false' in row 6"):
        bfx.effects(workbook(tmp_path / "t.xlsx", lambda sheet: sheet.write(5, 7, False)), **COLUMNS)
    rows = FRAME.to_dicts()
    rows[4]["pressure"] = False
    (tmp_path / "t.json").write_text(json.dumps(rows))
    with pytest.raises(bfx.BlockfxError, match="'false'"):
        bfx.effects(tmp_path / "t.json", **COLUMNS)


def test_json_as_python_writes_it(tmp_path):
    rows = some("pressure", float("nan")).to_dicts()
    for text in (json.dumps(rows), "\n".join(map(json.dumps, rows))):
        (tmp_path / "t.json").write_text(text)
        assert_reads_as(tmp_path / "t.json", FRAME.filter(~SOME))


@pytest.mark.parametrize(
    ("write", "sheets", "message"),
    [
        (lambda sheet: sheet.write_formula(5, 7, "=130+1"), ["data"], "never calculated"),
        (lambda sheet: sheet.write(0, 1, "Centre"), ["draft", "final"], "Read sheet 'draft'.*'final'"),
        (lambda sheet: sheet.write_row(242, 0, FRAME.row(0)), ["data"], "from row 243"),
    ],
)
def test_a_workbook_that_may_mislead_gets_a_warning(tmp_path, write, sheets, message):
    with pytest.warns(bfx.BlockfxWarning, match=message):
        bfx.effects(workbook(tmp_path / "t.xlsx", write, sheets), **COLUMNS)


def test_a_calculated_formula_gets_none(tmp_path):
    path = workbook(tmp_path / "t.xlsx", lambda sheet: sheet.write_formula(1, 7, "=136+0.4", value=136.4))
    with warnings.catch_warnings(action="error", category=bfx.BlockfxWarning):
        assert_reads_as(path, FRAME)


def test_folders_that_are_not_one_plain_table_are_refused(tmp_path):
    for part in (1, 2):
        FRAME.write_parquet(tmp_path / f"{part}.parquet")
        duckdb.connect(tmp_path / f"{part}.duckdb").close()
    with pytest.raises(bfx.BlockfxError, match="Only Parquet"):
        bfx.effects(tmp_path / "*.duckdb", **COLUMNS)
    FRAME.cast({"pressure": pl.String}).write_parquet(tmp_path / "3.parquet")
    with pytest.raises(bfx.BlockfxError, match="the same columns and types"):
        bfx.effects(tmp_path / "*.parquet", **COLUMNS)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(bfx.BlockfxError, match="Delta"):
        bfx.effects(tmp_path / "*.parquet", **COLUMNS)


def test_a_repeated_header_is_not_assigned(tmp_path):
    (tmp_path / "t.csv").write_text(TRIAL.read_text() * 2)
    with pytest.raises(bfx.BlockfxError, match=r"Row 242 .* repeats the header"):
        bfx.assign(tmp_path / "t.csv", "visit", seed=1)


def test_a_refusal_mentions_rows_that_lack_their_block():
    merged = FRAME.with_columns(pl.when(pl.col("site").is_first_distinct()).then("site"))
    with pytest.raises(bfx.BlockfxError, match="Left out 236 rows with no 'site'"):
        bfx.effects(merged, **COLUMNS)
