"""Each shortcut of the Polars engine gives what the plain route gives."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from threadpoolctl import threadpool_info

import polars_blockfx as bfx
from polars_blockfx.aggregation import batches, planning
from polars_blockfx.aggregation.engines import polars_engine
from polars_blockfx.aggregation.engines.packed_keys import group_packed
from polars_blockfx.base.threads import in_threads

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
        (lambda scan: scan.with_columns(pl.col("y").cum_sum()), False),
        (lambda scan: pl.concat([scan, scan]), False),
    ],
)
def test_a_wide_file_is_read_in_slices_only_where_they_are_its_rows(derive, sliced, tmp_path, monkeypatch):
    y, x = np.random.RandomState(0).standard_normal((2, 400))
    pl.DataFrame({"y": y, "x": x, "a": np.arange(400) % 2}).write_parquet(tmp_path / "t.parquet", row_group_size=90)
    source = derive(pl.scan_parquet(tmp_path / "t.parquet"))
    expected = bfx.effects(source.collect(), "y", factors="a", covariates="x")
    monkeypatch.setattr(planning, "GLANCE_ROWS", 16)
    monkeypatch.setattr(batches, "is_faster", lambda engine, plan: True)
    monkeypatch.setattr(polars_engine, "WIDE_COLUMNS", 0)
    monkeypatch.setattr(polars_engine, "SLICE_ROWS", 64)
    assert polars_engine._reads_slices(source) == sliced
    assert_frame_equal(bfx.effects(source, "y", factors="a", covariates="x").lazy().collect(), expected)


def test_blas_gets_its_threads_back_when_callers_overlap():
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    before, first, second = threads(), in_threads(abs, range(-30, 0)), in_threads(abs, range(30))
    assert (next(first), next(second)) == (30, 0)
    first.close()
    assert 1 in threads() or not before
    assert list(second) == list(range(1, 30))
    assert threads() == before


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
