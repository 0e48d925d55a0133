import datetime
import re
import zipfile
from pathlib import Path

import polars as pl
import pytest

import polars_blockfx as bfx
from tests.support import TRIAL

EFFECTS = f"effects {TRIAL} --outcome pressure --factors drug,diet"


def test_results_in_a_workbook(blockfx):
    blockfx(f"{EFFECTS} --no-small-sample -o r.xlsx")
    got, expected = pl.read_excel("r.xlsx"), bfx.effects(TRIAL, "pressure", factors=["drug", "diet"])
    assert got["estimate"].to_list() == pytest.approx(expected["estimate"].to_list(), rel=1e-14)
    assert set(got["df"].cast(pl.String)) == {"inf"}


def test_text_in_a_workbook_stays_text(blockfx):
    texts = ["=1+1", "{=A1}", "http://example.com", "007", "<r><t>x</t></r>", None]
    columns = {"=a": texts, "id": [10**17 + 1] * 6, "day": [datetime.date(2020, 1, 2)] * 6, "x": [1.5, None] * 3}
    pl.DataFrame(columns).write_parquet("u.parquet")
    blockfx("assign u.parquet --factors z --seed 1 -o o.xlsx")
    assert pl.read_excel("o.xlsx").drop("z").to_dict(as_series=False) == columns | {"id": [str(10**17 + 1)] * 6}
    with zipfile.ZipFile("o.xlsx") as book:
        assert not re.search(b"<f[ >]|hyperlink", book.read("xl/worksheets/sheet1.xml"))


@pytest.mark.parametrize(
    "output",
    [
        *("x.xlsx --format csv", "x.parquet --format json", "x.CSV --format table", "x.tsv --format json"),
        *("x.xls", "x.html --format table", "x.csv.gz --format csv", "x.txt --format parquet"),
    ],
)
def test_a_suffix_never_gets_another_format(blockfx, output):
    assert "End it in" in blockfx(f"{EFFECTS} -o {output}", code=1).stderr
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("output", "separator"), [("x.tsv", "\t"), ("x.tsv --format csv", "\t"), ("x.txt --format csv", ",")]
)
def test_the_separator_follows_the_suffix(blockfx, output, separator):
    blockfx(f"{EFFECTS} -o {output}")
    assert pl.read_csv(output.split()[0], separator=separator)["n"].to_list() == [240] * 3


@pytest.mark.parametrize("name", ["o.tsv", "o.xlsx"])
def test_leaving_semicolons_behind_is_flagged_where_a_number_would_change_meaning(blockfx, name):
    Path("u.csv").write_text("id;cost\n1;950\n2;1.200\n")
    assert "--decimal" in blockfx(f"assign u.csv --factors a --seed 1 -o {name}").stderr
