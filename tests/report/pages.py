"""Reading a report back, as its reader would."""

import re
from html.parser import HTMLParser

import numpy as np
import polars as pl

import polars_blockfx as bfx
from tests.support import TRIAL, TRIAL_COLUMNS

NASTY = "<script>x</script>|_&%$\\\"'[a](b).c"
NASTY_FRAME = (
    pl.read_csv(TRIAL)
    .with_columns(pl.col("drug", "site", "sex").replace({"active": NASTY, "east": NASTY, "F": NASTY}))
    .rename({"diet": NASTY, "pressure": "y" + NASTY})
)
NASTY_COLUMNS = TRIAL_COLUMNS | {"factors": ["drug", NASTY], "outcome": "y" + NASTY}
NUMBER = re.compile(r"-?\d[\d,]*(?<!,)(?:\.(\d+))?")


class Page(HTMLParser):
    """`sections` has the text under each heading, and `tables` the rows of each table with the last title before it."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text, self.code = [], set(), "", ""
        self.sections, self.tables, self._heading, self._title, self._in = {"": ""}, [], "", "", None
        self.feed(html)
        self.sections = {name: " ".join(text.split()) for name, text in self.sections.items()}

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attrs}
        if tag == "wbr":
            return
        self._in = "title" if ("class", "title") in attrs else tag
        if tag == "table":
            self.tables.append((self._title, []))
        elif tag == "tr":
            self.tables[-1][1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][1][-1].append("")

    def handle_endtag(self, tag):
        self._in = None

    def handle_data(self, data):
        self.text += data
        if self._in == "h2":
            self._heading = data
        if self._in in ("h2", "h3", "title"):
            self._title = data
        elif self._in in ("td", "th"):
            self.tables[-1][1][-1][-1] += data
        elif self._in == "pre":
            self.code += data
        self.sections[self._heading] = self.sections.get(self._heading, "") + data

    def table(self, title, which=0):
        """The cells of a table whose title starts so, by the row's label and then by the header."""
        headers, *rows = [rows for name, rows in self.tables if name.startswith(title)][which]
        return {row[0]: dict(zip(headers, row, strict=True)) for row in rows}


def report(data, *outcome, **given):
    return Page(bfx.html_report(data, *outcome, **given))


def assert_shows(text, *values):
    """The numbers in the text are these, to the last digit shown."""
    found = list(NUMBER.finditer(text))
    assert len(found) == len(values), text
    for shown, value in zip(found, values, strict=True):
        assert abs(float(shown[0].replace(",", "")) - value) <= 0.5001 * 10.0 ** -len(shown[1] or ""), (text, values)


def untidy_trial(seed=0, n=480):
    """Simulated: wards of four in four sites, with gaps in the outcomes, a covariate, a block and a factor."""
    random = np.random.default_rng(seed)
    ward = np.arange(n) // 4
    a, b, x = ward % 2, ward // 2 % 2, random.normal(50, 10, n)
    columns = {
        "ward": ward,
        "site": ward // 4 % 4,
        "a": a,
        "b": b,
        "within": np.arange(n) % 2,
        "x": x,
        "kind": random.choice(["p", "q", "r"], n),
        "sex": random.choice(["F", "M"], n),
        "y": 1000 + x / 5 + 3 * a + random.normal(size=n),
        "cured": (random.random(n) < 0.3 + 0.2 * a).astype(float),
        "visits": random.integers(0, 4, n).astype(float),
        "w": random.uniform(0.5, 2, n),
        "f": random.integers(0, 4, n),
    }
    row = pl.int_range(pl.len())
    gaps = {"y": 17, "cured": 23, "x": 11, "kind": 29, "site": 101, "b": 131}
    return pl.DataFrame(columns).with_columns(pl.when(row % step != 5).then(name) for name, step in gaps.items())
