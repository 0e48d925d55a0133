"""Files as R, survey tools, databases, spreadsheets and statistical packages export them."""

import datetime
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import polars_blockfx as bfx
from polars_blockfx.files.reading import opened

ROWS = [(0, 10.5), (1, 12.5), (0, 9.5), (1, 13.5), (0, 10.0), (1, 13.0)]


def effect(file, **more):
    return pytest.approx(bfx.effects(file, "y", factors="arm", **more)["estimate"].item())


def assigned(file):
    return bfx.assign(file, "z", seed=1).drop("z")


def column(path, name="x", role="covariate"):
    with opened(bfx.File(path), {name: role}) as frame:
        return frame.collect()[name].to_list()


@pytest.mark.parametrize("separator", ["\t", ",", ";", " ", "|"])
@pytest.mark.parametrize("note", ["", '"a b"', None])
def test_r_row_names(tmp_path, separator, note):
    last = [] if note is None else [note]
    lines = [['"arm"', '"y"', *['"note"'] * len(last)]]
    lines += [[f'"{row}"', *map(str, values), *last] for row, values in enumerate(ROWS, 1)]
    (path := tmp_path / "t.txt").write_text("".join(separator.join(line) + "\n" for line in lines))
    assert effect(path) == 3
    assert assigned(path)["arm", "y"].rows() == ROWS


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_row_names_without_quotes_are_read_with_a_warning(tmp_path, separator):
    text = "arm y\n" + "".join(f"{row} {arm} {y}\n" for row, (arm, y) in enumerate(ROWS))
    (path := tmp_path / "t.txt").write_text(text.replace(" ", separator))
    with pytest.warns(bfx.BlockfxWarning, match="one field short"):
        assert effect(path) == 3


@pytest.mark.parametrize("layout", ["{} {}\n", "{:>5}  {:>8} \r\n", "{:<6}{:<6}\n"])
def test_spaces_between_columns(tmp_path, layout):
    (path := tmp_path / "t.txt").write_text("".join(layout.format(*row) for row in [("arm", "y"), *ROWS]))
    assert effect(path) == 3
    assert assigned(path).rows() == ROWS
    path.write_text(path.read_text().replace("9.5", "9.5 7"))
    with pytest.raises(bfx.BlockfxError, match="Row 4"):
        effect(path)


@pytest.mark.parametrize("names", [["Ann Lee", "Bo Chan"], ["Patient 1", "Patient 2"]])
def test_the_words_of_one_column_stay_together(tmp_path, names):
    (path := tmp_path / "t.txt").write_text("\n".join(["Full name", *names]))
    assert assigned(path).to_dict(as_series=False) == {"Full name": names}


def test_rows_under_the_header_are_not_units(blockfx):
    top, body = 'arm,y\nArm,"How satisfied\nare you?"\n', "".join(f"{arm},{y}\n" for arm, y in ROWS)
    Path("q.csv").write_text(top + '"{""ImportId"":""arm""}","{""ImportId"":""QID1""}"\n' + body)
    assert assigned("q.csv").rows() == ROWS
    assert effect("q.csv") == 3
    Path("t.csv").write_text(top + body)
    assert "--skip-rows" in blockfx("assign t.csv --factors z --seed 1").stderr
    assert "--skip-rows" in blockfx("effects t.csv --factors arm --outcome y", code=1).stderr
    assert effect(bfx.File("t.csv", skip_rows=1)) == 3
    Path("t.csv").write_text(top + body + "1,x\n")
    assert "in row 9" in blockfx("effects t.csv --factors arm --outcome y --skip-rows 1", code=1).stderr


@pytest.mark.parametrize(
    "written",
    [
        "25MAR2020:14:30:05",
        "25MAR2020:14:30:05.000",
        "25mar2020 14:30:05",
        "25-MAR-2020 02.30.05.000000000 PM",
        "2020-03-25 14:30:05 UTC",
        "2020-03-25 14:30:05.000000 UTC",
        "2020-03-25 16:30:05+02",
        "2020-03-25 20:00:05+05:30",
        "2020-03-25 06:30:05.000 -0800",
        "2020-03-25 14:30:05.000 Z",
        "2020-03-26 00:30:05.0000000 +10:00",
        "2020-03-25T15:30:05+01:00[Europe/Paris]",
        "2020-03-25 14:30:05 +0000 UTC",
        "2020/03/25 3:30:05 pm GMT+1",
        "3/25/2020, 2:30:05 PM",
        "Mar 25 2020  2:30:05PM",
        "Wed, 25 Mar 2020 14:30:05 GMT",
        "Wed Mar 25 2020 15:30:05 GMT+0100 (Central European Standard Time)",
    ],
)
def test_timestamps(tmp_path, written):
    pl.DataFrame({"id": 1, "x": written}).write_csv(tmp_path / "t.csv")
    assert column(tmp_path / "t.csv") == [datetime.datetime(2020, 3, 25, 14, 30, 5)]


@pytest.mark.parametrize(
    "written",
    ["2020-03-25 14:30:05 CST", "25MAR20:14:30:05", "2020-03-25 25:30", "Wed Mar 25 14:30:05 2020", "20200325T143005Z"],
)
def test_a_timestamp_that_cannot_be_read_for_certain_is_not_a_category(tmp_path, written):
    pl.DataFrame({"id": 1, "x": written}).write_csv(tmp_path / "t.csv")
    with pytest.raises(bfx.BlockfxError, match="date_format="):
        column(tmp_path / "t.csv")


@pytest.mark.parametrize("from_1904", [False, True])
def test_a_workbook_keeps_its_calendar_and_its_times_of_day(blockfx, from_1904):
    with xlsxwriter.Workbook("plain.xlsx", {"date_1904": from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["day", "slot"])
        for row in (1, 2):
            sheet.write(row, 0, datetime.date(2015, 6, row), book.add_format({"num_format": "d mmm yy"}))
            sheet.write(row, 1, (8 + row) / 24, book.add_format({"num_format": "h:mm"}))
    extension = b'<extLst><ext xmlns:x15="urn:x15"><x15:workbookPr chartTrackingRefBase="1"/></ext></extLst></workbook>'
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</workbook>", extension))
    table = pl.read_csv(blockfx("assign t.xlsx --factors z --seed 1").stdout_bytes)
    assert table["day", "slot"].rows() == [("2015-06-01", "09:00:00"), ("2015-06-02", "10:00:00")]
    assert column("t.xlsx", "day")[0] == datetime.datetime(2015, 6, 1)


def test_merged_cells_are_filled_unless_they_are_an_outcome(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx") as book:
        book.add_worksheet("notes").merge_range(3, 3, 9, 3, "about")
        sheet = book.add_worksheet()
        sheet.merge_range(0, 2, 0, 4, "A title")
        sheet.write_blank(5, 0, None, book.add_format({"bold": True}))
        for row, values in enumerate([("arm", "y", "site"), *ROWS, *ROWS], 2):
            sheet.write_row(row, 2, values)
        sheet.merge_range(3, 4, 8, 4, "north")
        sheet.merge_range(9, 4, 14, 4, "south")
    assert column(path, "site", "label") == ["north"] * 6 + ["south"] * 6
    assert effect(path, blocks="site") == 3
    with pytest.raises(bfx.BlockfxError, match="merged cells from row 4"):
        column(path, "site", "outcome")


def test_merged_cells_are_named_where_they_cannot_be_seen(tmp_path):
    pl.DataFrame({"id": range(6), "x": ["north", None, None, "south", None, None]}).write_csv(tmp_path / "t.csv")
    with pytest.warns(bfx.BlockfxWarning, match="blank in 4 rows. If those are merged"), suppress(bfx.BlockfxError):
        bfx.assign(tmp_path / "t.csv", "z", id="id", blocks="x", seed=1)


def test_assign_keeps_declared_missing_codes_and_whole_numbers(blockfx):
    frame = pl.DataFrame({"id": [1.0, 2.0, 3.0], "income": [-98.0, 9.5, None], "town": ["x", "Rye", "Ely"]})
    pyreadstat.write_sav(frame, "t.sav", missing_ranges={"income": [-98], "town": ["x"]})
    result = blockfx("assign t.sav --factors z --id id --seed 1")
    assert [line[:-2] for line in result.stdout.splitlines()[1:]] == ["1,-98.0,x", "2,9.5,Rye", "3,,Ely"]
    assert "--missing" in result.stderr
    pyreadstat.write_dta(pd.DataFrame({"x": [1, "a"]}), "t.dta", missing_user_values={"x": ["a"]})
    assert "(.a)" in blockfx("assign t.dta --factors z --seed 1").stderr


def test_a_stata_strl_is_right_or_refused(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["arm", "y"]).assign(x=list("abcabc"))
    for version in (117, 118):
        frame.to_stata(path := tmp_path / "t.dta", version=version, convert_strl=["x"])
        assert column(path) == list("abcabc")
    frame.to_stata(path, version=119, convert_strl=["x"])
    assert effect(path) == 3
    for read in (column, assigned):
        with pytest.raises(bfx.BlockfxError, match="recast str2045 x"):
            read(path)


@pytest.mark.parametrize(
    ("suffix", "layout", "per_second"), [("sav", "TIME8", 1), ("xpt", "TIME8.", 1), ("dta", "%tcHH:MM:SS", 1000)]
)
def test_a_time_of_a_day_or_more_is_a_duration(blockfx, suffix, layout, per_second):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    frame = pl.DataFrame({"TIME": [3600.5, None, 90_000.0], "x": [3600.0, None, 0.0]}) * per_second
    write(frame, f"t.{suffix}", variable_format={"TIME": layout, "x": layout})
    assert column(f"t.{suffix}", "TIME") == [datetime.timedelta(seconds=3600.5), None, datetime.timedelta(hours=25)]
    assert column(f"t.{suffix}") == [datetime.time(1), None, datetime.time(0)]
    assert "90000.0,00:00:00" in blockfx(f"assign t.{suffix} --factors z --seed 1").stdout


def test_a_portable_file_with_such_a_time_is_refused(tmp_path):
    pyreadstat.write_por(pl.DataFrame({"X": [1.0, 9e4]}), str(tmp_path / "t.por"), variable_format={"X": "TIME8"})
    with pytest.raises(bfx.BlockfxError, match="24 hours"):
        column(tmp_path / "t.por")
