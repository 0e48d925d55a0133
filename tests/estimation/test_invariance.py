"""What an answer must not depend on."""

import datetime

import numpy as np
import polars as pl
import pytest

import polars_blockfx as bfx
from tests.support import METHODS, assert_same, assert_same_numbers, assert_within_standard_errors, experiment

LAYOUTS = {
    "large cells": {"sizes": (9, 14)},
    "pairs": {"factors": 1, "blocks": 30, "sizes": (1, 1)},
    "mixed": {"counts": [[9, 8, 10, 9], [8, 12, 9, 9], [1, 2, 1, 3], [2, 1, 1, 1], [1, 1, 2, 2]]},
}


@pytest.fixture(params=[(name, seed) for name in LAYOUTS for seed in (0, 1)], ids=str)
def untidy(request):
    """A rare level leaves most cells, and some arms, rank-deficient; x1 has gaps."""
    name, seed = request.param
    data = experiment(seed, **LAYOUTS[name])
    random = np.random.default_rng(seed)
    kind = random.choice(["p", "q"], data.y.size).astype("U4")
    kind[[0, 1, np.bincount(cell := data.block * 4 + data.arm)[cell].argmin()]] = "rare"
    frame = data.frame.with_columns(kind=kind, x1=pl.when(random.random(kind.size) > 0.1).then("x1"))
    columns = data.columns | {"covariates": ["x0", "x1", "kind"]}
    methods = bfx.compare(frame, **columns)["method"].unique(maintain_order=True).to_list()
    assert name != "large cells" or methods == METHODS
    columns["methods"] = [*methods, "shrink"]
    table = bfx.compare(frame, **columns)
    return frame, columns, table


def test_order_units_and_duplicates_of_covariates_do_not_matter(untidy):
    frame, columns, table = untidy
    changed = frame.with_columns(
        pl.col("x0") * 1e6 + 7, pl.col("x1") / -1e5, copy=pl.col("x0") * 3, again=pl.col("kind")
    )
    assert_same(bfx.compare(changed, **columns | {"covariates": ["kind", "copy", "x1", "again", "x0"]}), table, 1e-8)


def test_the_reference_level_does_not_matter(untidy):
    frame, columns, table = untidy
    renamed = frame.with_columns(pl.col("kind").replace({"p": "z", "rare": "a"}))
    assert_same(bfx.compare(renamed, **columns), table, 1e-8)


@pytest.mark.parametrize("kept", [("p", "q"), ("q", "rare")])
def test_a_categorical_covariate_is_its_indicators(kept):
    data = experiment(sizes=(9, 14))
    kind = np.random.default_rng(0).choice(["p", "q", "rare"], data.y.size, p=[0.5, 0.45, 0.05])
    frame = data.frame.with_columns(kind=kind, **{level: kind == level for level in kept})
    tables = [bfx.compare(frame, **data.columns | {"covariates": ["x0", *more]}) for more in (["kind"], kept)]
    assert_same(*tables)


def test_block_labels_row_order_and_chunks_do_not_matter(untidy):
    frame, columns, table = untidy
    shuffled = frame.with_columns(pl.format("s{}", 99 - pl.col("site")).alias("site")).sample(
        fraction=1, shuffle=True, seed=1
    )
    assert_same(bfx.compare(pl.concat(shuffled.iter_slices(7), rechunk=False), **columns), table)


def test_swapping_levels_only_flips_signs(untidy):
    frame, columns, table = untidy
    swapped = bfx.compare(frame, **columns, levels={"a": [1, 0]})
    sign = pl.when(pl.col("term").str.contains("a")).then(-1).otherwise(1)
    assert_same_numbers(swapped.with_columns(pl.col("estimate") * sign), table, 1e-8)
    assert swapped["contrast"][0] == "0 vs 1"


@pytest.mark.parametrize("column", ["y", "x0", "x1"])
def test_adding_1e9_changes_nothing(untidy, column):
    frame, columns, table = untidy
    assert_within_standard_errors(bfx.compare(frame.with_columns(pl.col(column) + 1e9), **columns), table)


def test_blocks_1e8_apart_change_nothing(untidy):
    frame, columns, table = untidy
    apart = frame.with_columns(pl.col("y", "x0") + 1e8 * pl.col("site"))
    assert_within_standard_errors(bfx.compare(apart, **columns), table)


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt8, pl.Float32, pl.Decimal(10, 2), pl.Boolean, pl.Int64])
def test_every_numeric_type_gives_the_float64_answer(dtype):
    data = experiment()
    values = pl.col("y", "x0") > 0.5 if dtype == pl.Boolean else (pl.col("y", "x0") * 9 + 60).clip(0, 127)
    narrow = data.frame.with_columns(values.cast(dtype))
    wide = narrow.with_columns(pl.col("y", "x0").cast(pl.Float64))
    assert_same(bfx.compare(narrow, **data.columns), bfx.compare(wide, **data.columns))


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ns"), pl.Datetime("ms", "Asia/Tokyo"), pl.Duration("us")])
def test_a_temporal_covariate_is_a_number(dtype):
    data = experiment()
    frame = data.frame.with_columns(x0=(pl.col("x0") * 100).round())
    time = pl.duration(days=pl.col("x0").cast(pl.Int64))
    timed = frame.with_columns(x0=(time if dtype == pl.Duration else datetime.datetime(2024, 1, 1) + time).cast(dtype))
    assert_same(bfx.compare(timed, **data.columns), bfx.compare(frame, **data.columns))
