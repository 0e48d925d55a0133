import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from tests.support import assert_same

UNITS = pl.DataFrame({"id": range(22), "site": ["north"] * 10 + ["south"] * 12, "x": np.sin(np.arange(22.0))})


def arms(frame):
    return "".join(map(str, frame["a"] * 2 + frame["b"]))


def test_a_seed_keeps_its_assignment_in_every_release():
    """Users rely on these. If this fails, the change is wrong: do not update the expected values."""
    assert arms(bfx.assign(UNITS, ["a", "b"], blocks="site", id="id", seed=2024)) == "2132103032301322100321"
    assert arms(bfx.assign(UNITS, ["a", "b"], shares=[3, 1, 1, 2], seed=1)) == "0122310200130303300033"
    assert (
        arms(bfx.assign(UNITS, ["a", "b"], blocks="site", covariates="x", rerandomize=0.01, seed=1))
        == "0313210322312021032310"
    )


def test_every_unit_has_the_stated_probabilities_and_cells_are_floor_or_ceiling():
    shares, blocks = np.array([0.1, 0.2, 0.3, 0.4]), 40_000
    frame = pl.DataFrame({"block": np.repeat(np.arange(blocks), 7)})
    with pytest.warns(bfx.BlockfxWarning, match="Block block=0 .* too small"):
        assigned = frame.blockfx.assign(["a", "b"], blocks="block", shares=shares.tolist(), seed=0)
    chosen = np.eye(4)[(assigned["a"] * 2 + assigned["b"]).to_numpy().reshape(blocks, 7)]
    for unit in chosen.sum(axis=0):
        assert stats.chisquare(unit, shares * blocks).pvalue > 1e-3
    assert (np.abs(chosen.sum(axis=1) - 7 * shares) < 1).all()


def test_leftovers_are_not_tied_to_one_factor():
    frame = pl.DataFrame({"block": np.repeat(np.arange(6000), 6)}).blockfx.assign(["a", "b"], blocks="block", seed=0)
    counts = np.eye(4)[(frame["a"] * 2 + frame["b"]).to_numpy().reshape(-1, 6)].sum(axis=1)
    patterns = np.unique(counts, axis=0, return_counts=True)[1]
    assert patterns.size == 6
    assert stats.chisquare(patterns).pvalue > 1e-3


@pytest.mark.parametrize("options", [{}, {"covariates": "x", "rerandomize": 0.05}])
def test_with_an_id_row_order_and_block_type_do_not_matter(options):
    other = UNITS.reverse().with_columns(pl.col("site").cast(pl.Enum(["south", "north"])))
    first, second = (bfx.assign(each, ["a", "b"], blocks="site", id="id", seed=3, **options) for each in (UNITS, other))
    assert arms(first) == arms(second.reverse())


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Float64])
def test_the_type_of_numbered_ids_and_blocks_does_not_matter(dtype):
    units = UNITS.with_columns(site=pl.col("id") % 2 + 9)
    other = units.with_columns(pl.col("id", "site").cast(pl.String).cast(dtype))
    first, second = (bfx.assign(each, ["a", "b"], blocks="site", id="id", seed=3) for each in (units, other))
    assert arms(first) == arms(second)


def test_rerandomization_balances_the_observed_values_of_a_covariate_with_gaps():
    stratum = np.repeat([0, 1, 2], 40)
    age = 30 + 20.0 * stratum + np.random.default_rng(0).uniform(0, 10, 120)
    age[[0, 80]] = np.nan
    units = pl.DataFrame({"stratum": stratum, "age": age})

    def spread(**rule):
        drawn = (bfx.assign(units, "a", blocks="stratum", seed=seed, **rule) for seed in range(12))
        return np.std([bfx.effects(each, "age", factors="a", blocks="stratum")["estimate"][0] for each in drawn])

    assert spread(covariates="age", rerandomize=0.05) < 0.3 * spread()


@pytest.mark.parametrize(
    ("shares", "north", "south"),
    [
        ({"low": 1, "high": 1}, 5, 6),
        (pd.DataFrame({"high": [4, 1], "low": [1, 3]}, index=["north", "south"]), 8, 3),
        ({"dose": {"low": 0.5, "high": 0.5}}, 5, 6),
        ({"north": [1, 4], "south": {"high": 1, "low": 3}}, 8, 3),
    ],
)
def test_shares_by_arm_factor_and_block(shares, north, south):
    assigned = bfx.assign(UNITS, {"dose": ["low", "high"]}, blocks="site", shares=shares, seed=0)
    assert assigned.filter(dose="high")["site"].to_list() == ["north"] * north + ["south"] * south
    assert_same(assigned.drop("dose"), UNITS)


def test_a_lazy_assignment_without_a_seed_is_made_once():
    lazy = UNITS.lazy().blockfx.assign(["a", "b"])
    assert_same(lazy.collect(), lazy.collect())


def test_rerandomization_accepts_the_best_fraction():
    random = np.random.default_rng(0)
    units = pl.DataFrame(
        {"site": np.arange(200) % 5, "x": random.normal(size=200), "k": random.choice(["p", "q"], 200)}
    )
    columns = {"blocks": "site", "covariates": ["x", "k"]}
    joint = [
        bfx.balance(
            bfx.assign(units, ["a", "b"], **columns, rerandomize=0.1, seed=seed), factors=["a", "b"], **columns
        )["p_value"][-1]
        for seed in range(40)
    ]
    assert np.mean(joint) == pytest.approx(0.95, abs=0.015)
    assert min(joint) > 0.88


def test_rerandomization_copes_with_a_lone_missing_value_and_the_test_finds_the_same_rule():
    units = UNITS.with_columns(z=pl.when(pl.col("id") > 0).then(pl.col("id") % 5), y=pl.col("x") ** 2)
    for seed in range(15):
        assigned = bfx.assign(
            units, {"a": ["z", "k"]}, shares=[1, 2], blocks="site", covariates=["x", "z"], rerandomize=0.05, seed=seed
        )
        relabelled = assigned.reverse().with_columns(pl.col("a").cast(pl.String), site=pl.col("site") == "north")
        table = bfx.randomization_test(
            relabelled, "y", factors="a", blocks="site", covariates=["z", "x"], rerandomize=0.05, draws=5
        )
        assert table["p_value"][0] > 0


def test_the_first_level_given_stays_the_reference():
    assigned = bfx.assign(UNITS, {"care": ["usual", "intensive"]}, seed=0)
    assert bfx.effects(assigned, "x", factors="care")["contrast"][0] == "intensive vs usual"


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (UNITS, {"factors": ["x"]}, "already has a column 'x'"),
        (UNITS, {"factors": ["a", "a"]}, "different names"),
        (UNITS, {"factors": {"a": ["only"]}}, "two or more"),
        (UNITS, {"factors": {"a": [0, "b"]}}, "one type"),
        (UNITS, {"shares": [1, 2, 3]}, "each of the 2 arms"),
        (UNITS, {"shares": [1, 0]}, "positive"),
        (UNITS, {"shares": {"north": [1, 1]}, "blocks": "site"}, "no entry for block site=south"),
        (UNITS, {"id": "site"}, "more than once"),
        (UNITS, {"seed": -1}, "seed must be"),
        (UNITS, {"rerandomize": 0.1}, "none were given"),
        (UNITS, {"covariates": "x"}, "only by rerandomization"),
        (UNITS, {"covariates": "x", "rerandomize": 1e-9}, "too many draws"),
        (UNITS.with_columns(site=None), {"blocks": "site"}, "'site' is missing in 22 rows"),
        (UNITS.clear(), {}, "no rows"),
    ],
)
def test_a_bad_design_is_refused(frame, options, message):
    with pytest.raises(bfx.BlockfxError, match=message):
        bfx.assign(frame, **{"factors": "a"} | options)
