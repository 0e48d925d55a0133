"""Polars reads "*" and "^x$" as patterns, even as the name of a Series. To every call they must be only names."""

import polars as pl
import pytest

import polars_blockfx as bfx
from tests.support import POLARS_1, assert_same, connect, experiment

FRAME = experiment(sizes=(12, 14)).frame.with_columns(
    a=pl.Series(["z", "k"], dtype=pl.Enum(["z", "k"])).gather(experiment(sizes=(12, 14)).frame["a"]),
    site=pl.col("site").cast(pl.String),
    g=(pl.int_range(pl.len()) % 2).cast(pl.Float32),
    id=pl.int_range(pl.len()),
    x1=(pl.col("x1") > 0).cast(pl.String),
)


def columns(n):
    return {"outcome": n("y"), "factors": [n("a"), n("b")], "blocks": n("site"), "covariates": [n("x0"), n("x1")]}


def from_file(frame, n, path):
    frame.write_csv(path / "t.csv")
    # The SQL of Polars 1 cannot filter a frame that has such names.
    return bfx.effects(bfx.File(path / "t.csv", where=None if POLARS_1 else "1 = 1"), **columns(n))


def stored(frame, n, path):
    halves = [bfx.moments(part, **columns(n), by=n("g"), levels={n("b"): [1, 0]}) for part in (frame[:50], frame[50:])]
    sum(halves).write_parquet(path / "m.parquet")
    return bfx.effects(path / "m.parquet")


def design(n):
    return {"factors": [n("new")], "blocks": n("site"), "covariates": n("x0"), "seed": 0, "rerandomize": 0.5}


CALLS = {
    "lazy by": lambda f, n, _: f.lazy().blockfx.effects(**columns(n), by=n("g")).collect(),
    "pandas": lambda f, n, _: bfx.effects(f.to_pandas(), **columns(n)),
    "duckdb": lambda f, n, _: bfx.effects(connect().from_arrow(f.to_arrow()), **columns(n), by=n("g")),
    "arm means": lambda f, n, _: bfx.fit(f, **columns(n)).arm_means(),
    "boundary": lambda f, n, _: bfx.fit(f, **columns(n)).region([n("a"), n("b")]).boundary(5),
    "moments": lambda f, n, _: bfx.moments(f, **columns(n)).to_polars()[:, 3:],
    "cells": lambda f, n, _: f.lazy().blockfx.balance(**columns(n), table="cells").collect(),
    "test": lambda f, n, _: bfx.randomization_test(f, **columns(n), draws=9, seed=0),
    "assign": lambda f, n, _: (
        f.lazy().blockfx.assign(**design(n), id=n("id"), shares={s: [1, 2] for s in "012"}).collect()
    ),
    "simulate": lambda f, n, _: bfx.simulate(f, [n("y"), n("id")], **design(n), draws=3, table="assignments"),
    "file": from_file,
    "stored": stored,
}


def numbers(table):
    return pl.DataFrame([c.alias(str(i)) for i, c in enumerate(table.iter_columns()) if c.dtype.is_numeric()])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "name", [lambda plain: f"^{plain}$", lambda plain: "*" if plain == "site" else plain], ids=["^x$", "*"]
)
def test_patterns_are_only_names(call, name, tmp_path):
    renamed = pl.DataFrame([column.alias(name(column.name)) for column in FRAME])
    assert_same(numbers(CALLS[call](renamed, name, tmp_path)), numbers(CALLS[call](FRAME, str, tmp_path)))


def test_patterns_are_only_names_in_reports_and_commands(blockfx):
    name = "^{}$".format
    renamed = pl.DataFrame([column.alias(name(column.name)) for column in FRAME])
    assert "^site$" in bfx.html_report(renamed, **columns(name))
    renamed.write_parquet("t.parquet")
    for format in ("table", "csv", "json"):
        flags = f"t.parquet --format {format} --blocks ^site$"
        assert "^g$" in blockfx(f"effects {flags} --outcome ^y$ --factors ^a$ --by ^g$").stdout
        assert "^new$" in blockfx(f"assign {flags} --factors ^new$").stdout
