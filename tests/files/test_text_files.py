"""The example trial as people save it, and the ways in which a text file could be silently misread."""

import csv
import datetime
import gzip
import io
import re

import polars as pl
import pytest

import polars_blockfx as bfx
from tests.support import TRIAL, TRIAL_COLUMNS, assert_same

FRAME = pl.read_csv(TRIAL)
TEXT = TRIAL.read_text()
LINES = TEXT.splitlines()
EXPECTED = bfx.effects(FRAME, **TRIAL_COLUMNS)
ROW = pl.int_range(pl.len())


@pytest.fixture
def analyse(tmp_path):
    def run(content, columns=None, **options):
        if isinstance(content, pl.DataFrame):
            content = content.write_csv()
        (path := tmp_path / "trial.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return bfx.effects(bfx.File(path, **options), **TRIAL_COLUMNS | (columns or {}))

    return run


def at(row, column, value):
    """The trial with one cell replaced; `row` is counted as in a spreadsheet."""
    return FRAME.with_columns(
        pl.when(row - 2 == ROW).then(pl.lit(value)).otherwise(pl.col(column).cast(pl.String)).alias(column)
    )


def quoted():
    csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(csv.reader(LINES))
    return buffer.getvalue()


SAME = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "cp1252": TEXT.replace("east", "Zürich").encode("cp1252"),
    "cp1251": TEXT.replace("east", "Восточная больница").encode("cp1251"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "pipes": TEXT.replace(",", "|"),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "title": 'Trial "A", exported\n,,,,,,,\n\n' + TEXT,
    "empty rows": "\n".join([*LINES[:9], "", ",,,,,,,", "  ", *LINES[9:], "", "\x1a"]),
    "padding": TEXT.replace(",", " , ").replace("\n", "\u00a0\n"),
    "header case": "\n".join([LINES[0].upper(), *LINES[1:]]),
    "quoted": quoted(),
    "spaces before quotes": quoted().replace('","', '", "'),
    "trailing delimiters": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]),
    "multi-line cell": at(5, "patient", "two\nlines"),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_a_resaved_file_gives_the_same_table(analyse, form, recwarn):
    assert_same(analyse(SAME[form]), EXPECTED)
    assert not [each for each in recwarn if "Left out" in str(each.message)]


@pytest.mark.parametrize("word", ["", "NA", "N/A", "NaN", "NULL", ".", "#N/A"])
def test_spellings_of_missing(analyse, word):
    assert_same(analyse(at(2, "pressure", word)), bfx.effects(FRAME[1:], **TRIAL_COLUMNS))


@pytest.mark.parametrize(
    ("grouper", "mark", "delimiter"), [(",", ".", ","), (".", ",", ";"), ("\u202f", ",", ";"), ("'", ".", "\t")]
)
def test_thousands_separators(analyse, grouper, mark, delimiter):
    big = FRAME.with_columns(pl.col("pressure") * 1000 + 0.5, pl.col("baseline") * 10)
    marks = str.maketrans(",.", grouper + mark)
    written = big.with_columns(
        **{name: pl.Series([f"{v:,}".translate(marks) for v in big[name]]) for name in ("pressure", "baseline")}
    )
    assert_same(analyse(written.write_csv(separator=delimiter)), bfx.effects(big, **TRIAL_COLUMNS))


@pytest.mark.parametrize("mark", ",.")
def test_an_ambiguous_mark_is_settled_by_the_option(analyse, mark):
    values = (FRAME["pressure"] * 10).round().cast(pl.Int64)
    text = FRAME.with_columns(pressure=pl.Series([f"{v:,}".replace(",", mark) for v in values])).write_csv(
        separator=";"
    )
    with pytest.raises(bfx.BlockfxError, match=r"row 2 .*decimal mark or a thousands separator.*decimal="):
        analyse(text)
    for decimal in ",.":
        assert_same(
            analyse(text, decimal=decimal),
            bfx.effects(FRAME.with_columns(values / (1000 if decimal == mark else 1)), **TRIAL_COLUMNS),
        )


@pytest.mark.parametrize("words", [("no", "Yes"), ("FALSE", "TRUE"), ("N", "y")])
def test_answers_as_outcomes(analyse, words):
    high = FRAME.with_columns(pl.col("pressure") > 140)
    assert_same(
        analyse(high.with_columns(pl.col("pressure").replace_strict([False, True], words))),
        bfx.effects(high, **TRIAL_COLUMNS),
    )


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ"]
)
def test_dates(analyse, layout):
    dated = FRAME.with_columns(age=datetime.datetime(2020, 1, 1) + pl.duration(days=pl.col("age")))
    assert_same(analyse(dated.with_columns(pl.col("age").dt.strftime(layout))), EXPECTED)


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%d/%m/%y"])
def test_ambiguous_dates_are_settled_by_the_option(analyse, layout):
    dated = FRAME.with_columns(age=pl.date(2020, pl.col("age") % 12 + 1, pl.col("age") % 7 + 1))
    written = dated.with_columns(pl.col("age").dt.strftime(layout))
    with pytest.raises(bfx.BlockfxError, match="date_format="):
        analyse(written)
    assert_same(analyse(written, date_format=layout), bfx.effects(dated, **TRIAL_COLUMNS))


@pytest.mark.parametrize(
    ("column", "word"), [("baseline", "refused"), ("pressure", "high"), ("age", "<40"), ("age", "None")]
)
def test_a_stray_word_is_an_error_with_its_row(analyse, column, word):
    lines = at(100, column, word).write_csv().splitlines()
    text = "\n".join(["Title", *lines[:50], "", " ", *lines[50:]])
    with pytest.raises(bfx.BlockfxError, match=re.escape(f"{column!r} has {word!r} in row 103")):
        analyse(text)
    assert_same(analyse(text, missing=[word]), analyse(at(100, column, "")))


def test_bounds_are_not_taken_for_categories(analyse):
    with pytest.raises(bfx.BlockfxError, match="not a number"):
        analyse(FRAME.with_columns(pl.format("<{}", pl.col("age") // 10).alias("age")))


def test_a_column_may_turn_decimal_after_many_rows(analyse):
    long = pl.concat([FRAME.with_columns(pl.col("pressure").round())] * 50 + [FRAME])
    assert_same(analyse(long.write_csv().replace(".0\n", "\n")), bfx.effects(long, **TRIAL_COLUMNS))


@pytest.mark.parametrize(
    "labels", [["1", "01", "001", "2"], ["1.1", "1.10", "1.2", "2"], ["1e3", "1000", "9" * 20, "9" * 19 + "8"]]
)
def test_block_labels_stay_distinct(analyse, labels):
    assert_same(
        analyse(FRAME.with_columns(pl.col("site").replace(["east", "north", "south", "west"], labels))), EXPECTED
    )


def test_none_is_a_level_and_na_can_be_kept(analyse):
    text = TEXT.replace("placebo", "None").replace("north", "NA")
    with pytest.warns(bfx.BlockfxWarning, match=r"'NA' in 80 rows.*keep="):
        assert analyse(text)["n"][0] == 160
    kept = analyse(text, keep="NA")
    assert kept["contrast"][0] == "active vs None"
    assert_same(kept.drop("contrast"), EXPECTED.drop("contrast"))


@pytest.mark.parametrize("column", ["site", "drug", "sex"])
def test_labels_that_differ_in_case_need_a_decision(analyse, column):
    frame = at(2, column, FRAME[column][0].swapcase())
    with pytest.raises(bfx.BlockfxError, match=r"in row 2 .*label_case="):
        analyse(frame)
    assert_same(analyse(frame, label_case="merge"), EXPECTED)


def test_codes_can_be_declared_text(analyse):
    coded = FRAME.with_columns(pl.col("age") // 10)
    assert_same(
        analyse(coded, text="age"), bfx.effects(coded.with_columns(pl.col("age").cast(pl.String)), **TRIAL_COLUMNS)
    )


def replaced(row, line):
    return "\n".join([*LINES[: row - 1], line, *LINES[row:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (replaced(30, LINES[29].replace(".", ",")), "Row 30 .* has 9 fields where 8"),
        (replaced(30, LINES[29].rsplit(",", 2)[0]), "Row 30 .* has 6 fields"),
        (TEXT.replace(".", ","), "Row 2 .* has 9 fields where 8"),
        (TEXT + "Source: registry\n", "Row 242 .* 1 field "),
        (
            FRAME.with_columns(note=pl.when(ROW == 50).then(pl.lit("@")).otherwise(pl.lit("x")))
            .write_csv()
            .replace("@", '"oops'),
            "Row 52 .* quotation mark",
        ),
        (TEXT.replace("patient", "age"), "2 columns named 'age'"),
        (TEXT.replace("baseline", "base_line"), "Did you mean 'base_line'"),
        (TEXT.replace("east", "Zürich").encode().replace("ü".encode(), b"\xfc", 5), "encoding .* is mixed"),
        (LINES[0], "no rows"),
        ("", "is empty"),
        (bytes(range(256)), "neither text"),
        (gzip.compress(TEXT.encode())[:-30], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_broken_file_is_refused(analyse, content, message):
    with pytest.raises(bfx.BlockfxError, match=message):
        analyse(content)


def test_an_unused_column_does_not_settle_the_decimal_mark(analyse):
    frame = FRAME.with_columns(pressure=pl.Series([f"{v / 100:.3f}" for v in FRAME["pressure"]]), visits=pl.lit("1,2"))
    with pytest.raises(bfx.BlockfxError, match="decimal mark or a thousands separator"):
        analyse(frame.write_csv(separator="\t"))


@pytest.mark.parametrize(
    "written",
    [pl.when(ROW % 5 < 2).then(pl.col("age").cast(pl.String)).otherwise(pl.lit("not done")), pl.format("{} kg", "age")],
)
def test_many_different_numbers_are_not_categories(analyse, written):
    with pytest.raises(bfx.BlockfxError, match="not a number"):
        analyse(FRAME.with_columns(age=written))


def test_a_condition_does_not_miss_labels_in_another_case(analyse):
    frame = FRAME.with_columns(ok=pl.when(ROW < 5).then(pl.lit("yes")).otherwise(pl.lit("Yes")))
    with pytest.raises(bfx.BlockfxError, match="label_case="):
        analyse(frame, where="ok = 'Yes'")
    with pytest.raises(bfx.BlockfxError, match="merged into 'Yes'"):
        analyse(frame, where="ok = 'yes'", label_case="merge")
    assert_same(analyse(frame, where="ok = 'Yes'", label_case="merge"), EXPECTED)
