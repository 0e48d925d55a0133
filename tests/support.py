"""Seeded, simulated experiments and comparisons that many tests share."""

from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_blockfx as bfx

ROOT = Path(__file__).parents[1]
TRIAL = ROOT / "examples" / "trial.csv"
TRIAL_COLUMNS = {
    "outcome": "pressure",
    "factors": ["drug", "diet"],
    "blocks": "site",
    "covariates": ["baseline", "age", "sex"],
}
POLARS_1 = pl.__version__.startswith("1.")
# Polars 1 wraps an error raised during `collect`.
ERROR_AT_COLLECT = (bfx.BlockfxError, pl.exceptions.ComputeError) if POLARS_1 else bfx.BlockfxError
METHODS = ["unadj", "adj", "cond", "cond2", "inter"]


@dataclass
class Experiment:
    y: np.ndarray
    x: np.ndarray
    block: np.ndarray
    arm: np.ndarray
    factors: int

    @property
    def frame(self):
        levels = {name: self.arm >> (self.factors - 1 - k) & 1 for k, name in enumerate("abcdefghij"[: self.factors])}
        return pl.DataFrame({"y": self.y, "site": self.block, **levels, **{f"x{j}": x for j, x in enumerate(self.x.T)}})

    @property
    def columns(self):
        covariates = [f"x{j}" for j in range(self.x.shape[1])]
        return {
            "outcome": "y",
            "factors": list("abcdefghij"[: self.factors]),
            "blocks": "site",
            "covariates": covariates,
        }

    @property
    def arrays(self):
        return self.y, self.x, self.block, self.arm, self.factors


def experiment(seed=0, factors=2, blocks=3, covariates=2, sizes=(6, 14), counts=None):
    """Unequal cells, slopes that differ by cell, and rows in random order. `counts` is (blocks, arms)."""
    random = np.random.default_rng(seed)
    arms = 2**factors
    counts = random.integers(sizes[0], sizes[1] + 1, (blocks, arms)) if counts is None else np.array(counts)
    cell = random.permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    x = random.normal(size=(cell.size, covariates)) + random.normal(size=(len(counts), covariates))[cell // arms]
    slopes = 1 + 0.5 * random.normal(size=(counts.size, covariates))
    y = random.normal(size=counts.size)[cell] + (x * slopes[cell]).sum(axis=1) + random.normal(size=cell.size)
    return Experiment(y, x, cell // arms, cell % arms, factors)


def assert_same(got, expected, tolerance=1e-9):
    assert_frame_equal(got, expected, rel_tol=tolerance, abs_tol=tolerance)


def assert_same_numbers(got, expected, tolerance=1e-9):
    numbers = ["estimate", "std_error", "df", "n", "method", "p_value"]
    assert_same(got.select(numbers), expected.select(numbers), tolerance)


def assert_within_standard_errors(got, expected, fraction=1e-5):
    assert got["method"].to_list() == expected["method"].to_list()
    for column in ("estimate", "std_error"):
        assert ((got[column] - expected[column]).abs() / expected["std_error"]).max() < fraction


_CONNECTIONS = []


def connect():
    """In DuckDB 1 a relation does not keep its connection open."""
    _CONNECTIONS[:] = [*_CONNECTIONS[-3:], duckdb.connect()]
    return _CONNECTIONS[-1]


def real_data(name):
    """Published experiments, which are not ours to distribute."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the published data set {name} is not beside the checkout")
    return path


def expected_design(case):
    """Each term's estimate, standard error and degrees of freedom by other software; None where not given."""
    rows = pl.read_csv(real_data("expected_designs.csv")).filter(case=case).drop("case").rows()
    assert rows
    return rows


def check_published(case, table, error=1e-7, df=1e-6):
    for term, *values in expected_design(case):
        got = table.filter(term=term)["estimate", "std_error", "df"].row(0)
        for found, value, tolerance in zip(got, values, (1e-7, error, df), strict=True):
            assert value is None or found == pytest.approx(value, rel=tolerance)
