"""Each shortcut of the Polars engine gives what the plain route gives."""

import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import polars_blockfx as bfx
from polars_blockfx.aggregation import batches
from polars_blockfx.aggregation import source as source_module
from polars_blockfx.aggregation import table as table_module
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.engines import polars_engine
from polars_blockfx.engines.polars_engine import group_packed
from tests.support import ROOT, experiment

TOTAL = {"total": pl.sum("y")}


@pytest.mark.parametrize(
    ("late", "dtype", "packs"),
    [
        (None, pl.Int8, True),
        (127, pl.Int8, True),
        (2**25, pl.UInt64, True),
        (-1, pl.Int64, False),
        (2**40, pl.Int64, False),
        (2**63 - 1, pl.Int64, False),
        (2**64 - 1, pl.UInt64, False),
        (2**64 + 1, pl.Int128, False),
    ],
)
def test_a_key_that_the_first_rows_did_not_show_is_kept_apart_or_not_packed(late, dtype, packs):
    frame = pl.DataFrame(
        {"p": pl.Series([0, 1, 1, late, 0], dtype=dtype), "q": [1, 0, 0, 0, None], "r": [True, None, None, False, True]}
    ).with_columns(y=2 ** pl.int_range(5))
    found = group_packed(frame.lazy(), ["p", "q", "r"], TOTAL, frame.head(2))
    assert (found is not None) == packs
    if packs:
        assert_frame_equal(found, frame.group_by("p", "q", "r").agg(**TOTAL), check_row_order=False)


@pytest.mark.parametrize(
    ("derive", "sliced"),
    [
        (lambda scan: scan, True),
        (lambda scan: scan.slice(7, 333), True),
        (lambda scan: scan.with_columns(pl.col("y") ** 3), True),
        (lambda scan: scan.filter(pl.col("x") > -1), False),
        (lambda scan: scan.sort("x"), False),
        (lambda scan: scan.head(380).unique("x"), False),
        (lambda scan: scan.head(380).group_by("x").agg(pl.all().first()), False),
        (lambda scan: scan.with_columns(pl.col("x").alias("SELECTION JOIN")), True),
        (lambda scan: scan.with_columns(pl.col("y").cum_sum()), False),
        (lambda scan: pl.concat([scan, scan]), False),
    ],
)
def test_a_file_is_read_in_slices_only_where_they_are_its_rows(derive, sliced, tmp_path, monkeypatch):
    y, x = np.random.RandomState(0).standard_normal((2, 400))
    pl.DataFrame({"y": y, "x": x, "a": np.arange(400) % 2}).write_parquet(tmp_path / "t.parquet", row_group_size=90)
    source = derive(pl.scan_parquet(tmp_path / "t.parquet"))
    expected = bfx.effects(source.collect(), "y", factors="a", covariates="x")
    monkeypatch.setattr(source_module, "HEAD_ROWS", 16)
    monkeypatch.setattr(batches, "is_faster", lambda engine, plan: True)
    monkeypatch.setattr(polars_engine, "SLICE_VALUES", 256)
    assert (polars_engine._sliceable_file(source) is not None) == sliced
    assert_frame_equal(bfx.effects(source, "y", factors="a", covariates="x").lazy().collect(), expected)


@pytest.mark.parametrize("covariates", [10, 90])
def test_the_threads_of_blas_are_never_changed(covariates, monkeypatch):
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    seen, multiply = [], np.matmul
    monkeypatch.setattr(np, "matmul", lambda *args, **out: (seen.append(threads()), multiply(*args, **out))[1])
    monkeypatch.setattr(batches, "is_faster", lambda engine, plan: True)
    data = experiment(factors=1, blocks=1, covariates=covariates, sizes=(200, 200))
    with threadpool_limits(2, "blas"):
        before = threads()
        bfx.moments(data.frame, **data.columns)
    assert seen and all(each == before for each in seen)


def test_a_call_from_inside_polars_returns():
    script = """
import numpy as np, polars as pl, polars_blockfx as bfx
names, rows = [f"x{i}" for i in range(8)], np.arange(4 * 20_000)
columns = dict(zip(["y", *names], np.random.default_rng(0).normal(size=(9, rows.size))))
frame = pl.DataFrame({"k": rows // 20_000, "a": np.array(["p", "q"])[rows % 2], **columns})
inside = lambda rows: bfx.effects(rows.struct.unnest(), "y", factors="a", covariates=names)["estimate"]
found = frame.group_by("k").agg(pl.struct("a", "y", *names).map_batches(inside, return_dtype=pl.Float64))
expected = bfx.effects(frame, "y", factors="a", covariates=names, by="k")["estimate"]
assert np.allclose(found.sort("k").to_series(1).explode(), expected)
"""
    threads = {**os.environ, "POLARS_MAX_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=threads, timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("late", "packs"),
    [(None, True), (-0.0, True), (-730.5, True), (np.inf, True), (0.1, False), (1e300, False), (np.nan, False)],
)
def test_a_float_key_is_packed_only_if_it_loses_nothing(late, packs):
    frame = pl.DataFrame({"p": [0.0, 3.0, late, late, 3.0], "q": [1, 0, 1, 1, 0], "y": [1, 2, 4, 8, 16]})
    found = group_packed(frame.lazy(), ["p", "q"], TOTAL, frame.head(2))
    assert (found is not None) == packs
    if packs:
        assert_frame_equal(found, frame.group_by("p", "q").agg(**TOTAL), check_row_order=False, check_exact=True)


@pytest.mark.parametrize(
    ("options", "shared"),
    [({}, True), ({"by": "half"}, True), ({"levels": {"a": [1, 0]}}, False)],
    ids=["plain", "in groups", "levels in another order"],
)
def test_very_many_cells_are_analysed_without_a_copy_and_stay_as_they_were(monkeypatch, options, shared):
    data = experiment(blocks=4, sizes=(8, 12))
    frame = data.frame.with_columns(half=pl.col("site").rank("dense") % 2)
    roles = data.columns | {name: value for name, value in options.items() if name == "by"}
    levels = {name: value for name, value in options.items() if name != "by"}
    expected = bfx.compare(frame, **roles, **levels)
    monkeypatch.setattr(table_module, "THREADED_ROWS", 0)
    stored = bfx.moments(frame, **roles)
    for _ in range(2):
        assert_frame_equal(bfx.compare(stored, **levels), expected)
    (batch,) = Layout.of(stored._table, Options.of(levels)).batches()
    assert np.shares_memory(batch.cells.products, stored._table.products) == shared
