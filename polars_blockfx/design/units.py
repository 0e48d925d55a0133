"""An experiment's units as arrays, for the jobs that must re-randomize them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_blockfx.aggregation.engines.polars_engine import PolarsEngine
from polars_blockfx.aggregation.plan import Plan
from polars_blockfx.aggregation.pooling import group_means
from polars_blockfx.aggregation.table import Feature, gaps
from polars_blockfx.aggregation.units import row_terms
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.errors import infinite, no_rows
from polars_blockfx.base.packed import pairs
from polars_blockfx.estimation.cells import Cells

VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Units:
    """Covariates as the engine expands them for the moments, and the outcomes with NaN where missing."""

    keys: pl.DataFrame
    features: tuple[Feature, ...]
    outcomes: FloatArray  # (outcomes, n)
    covariates: FloatArray  # (p, n)

    @classmethod
    def of(cls, engine: PolarsEngine, features: tuple[Feature, ...]) -> "Units":
        rows = engine.frame.collect()
        if rows.is_empty():
            raise no_rows()
        inputs = engine.inputs
        terms = row_terms(engine, Plan(inputs, features, (0,), frozenset(), {})).frame.collect()
        covariates = np.array([terms[f"z{index}"].to_numpy() for index in range(1, len(features) + 1)])
        outcomes = np.array([rows[column].to_numpy() for column in inputs.outcomes])
        names = [*inputs.outcomes.values(), *(feature.covariate for feature in features)]
        for name, column in zip(names, [*outcomes, *covariates], strict=True):
            if np.isinf(column).any():
                raise infinite(str(name))
        return cls(rows.select(inputs.keys), features, outcomes, covariates.reshape(-1, rows.height))

    def filled(self, rows: IntArray, block: IntArray | None = None) -> FloatArray:
        """The covariates of some units, each gap filled with the mean of those observed, overall or in its block.

        They are in the order of their names, so that listing them differently gives the same rerandomization rule.
        """
        covariates, group = self.covariates[:, rows], np.zeros_like(rows) if block is None else block
        for value, flag in gaps(self.features):
            column, absent = covariates[value - 1], covariates[flag - 1] == 1
            order = np.argsort(column)  # so that the sums round alike in any order of rows
            column[absent] = group_means(group[order], ~absent[order] * 1.0, column[order])[group[absent]]
        return covariates[np.argsort([str(feature) for feature in self.features])]


def cell_index(block: IntArray, arm: IntArray, arms: int) -> tuple[IntArray, tuple[int, int, int]]:
    """Each unit's place in an array of shape (draws, arms, blocks), for assignments of shape (draws, n)."""
    draws, blocks = len(arm), int(block.max()) + 1
    return ((np.arange(draws)[:, None] * arms + arm) * blocks + block).ravel(), (draws, arms, blocks)


def cells_of(block: IntArray, arm: IntArray, arms: int, outcome: FloatArray, covariates: FloatArray) -> Cells:
    """The moments of each of the assignments `arm`, shape (draws, n), by the two-pass method."""
    cell, shape = cell_index(block, arm, arms)

    def total(values: FloatArray | None) -> FloatArray:
        return np.bincount(cell, values, np.prod(shape)).astype(np.float64)

    count = total(None)
    means, centred = [], []
    for column in (outcome, *covariates):
        values = np.broadcast_to(column, arm.shape).ravel()
        rough = total(values) / count
        means.append(rough + total(values - rough[cell]) / count)
        centred.append(values - means[-1][cell])
    products = [total(centred[i] * centred[j]) for i, j in zip(*pairs(len(centred)), strict=True)]
    mean, packed = (np.moveaxis(np.reshape(values, (-1, *shape)), 0, 2) for values in (means, products))
    return Cells(count.reshape(shape), mean, packed, total(centred[0] ** 2 * centred[0]).reshape(shape))


def draws_at_once(units: int, cells: int, covariates: int, arms: int) -> int:
    """How many draws fit in a fixed budget of memory."""
    width = covariates + 1
    return max(VALUES_AT_ONCE // (units * width + cells * width**2 + arms**2), 1)
