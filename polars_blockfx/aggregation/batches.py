"""The path for wide data: the engine streams batches, and each cell's part of a batch is one BLAS product."""

import numpy as np
import polars as pl

from polars_blockfx.aggregation.engines.engine import FREQUENCY, Engine
from polars_blockfx.aggregation.plan import Monomial, Plan
from polars_blockfx.aggregation.units import Units
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.labels import number_rows, one_row_each

BATCH_VALUES = 4_000_000


def is_faster(engine: Engine, plan: Plan) -> bool:
    """Whether a cell's share of a batch is enough work to pay for a call."""
    if plan.size is None or engine.call_cost is None:
        return False
    cells, rows = plan.size
    # However thin the cells, a group-by of thousands of expressions is slower still.
    return max(min(rows, _batch_rows(plan)) / max(cells, 1), 1) * len(plan.monomials) >= engine.call_cost


def _batch_rows(plan: Plan) -> int:
    return max(BATCH_VALUES // len(plan.terms), 1)


def sums(engine: Engine, plan: Plan, units: Units, keys: list[str]) -> tuple[pl.DataFrame, dict[Monomial, FloatArray]]:
    """Each cell's keys and tallies, and its sums."""
    # A cube is the product of a term and a column that holds a product already.
    factors = [
        (),
        *((index,) for index in range(len(plan.terms))),
        *{each[:2] for each in plan.monomials if len(each) == 3},
    ]
    tallies = [pl.col(units.added).sum(), pl.col(units.peaks).max()]
    seen = engine.fetch(engine.head(units.frame, 0)).select(*keys, *units.added, *units.peaks)
    totals = np.zeros((0, len(factors), len(factors)))
    for batch in engine.batches(units.frame, _batch_rows(plan)):
        known, both = seen.height, pl.concat([seen, batch.select(seen.columns)], how="vertical_relaxed")
        cell = number_rows(both.select(keys).iter_columns(), np.zeros(both.height, dtype=np.int64))
        seen = both[one_row_each(cell)]
        if seen.width > len(keys):
            seen = seen.with_columns(both.group_by(pl.Series("cell", cell)).agg(tallies).sort("cell").drop("cell"))
        if seen.height > known:
            grown = np.zeros((seen.height, *totals.shape[1:]))
            grown[cell[:known]] = totals
            totals = grown
        _add_products(totals, cell[known:], batch, factors, units.frequency)
    place = {factor: index for index, factor in enumerate(factors)}
    return seen, {each: totals[:, place[each[:-1]], place[each[-1:]]] for each in [(), *plan.monomials]}


def _add_products(
    totals: FloatArray, cell: IntArray, batch: pl.DataFrame, factors: list[Monomial], frequency: bool
) -> None:
    # numpy sorts 16-bit integers by radix.
    order = np.argsort(cell.astype(np.min_scalar_type(len(totals))), kind="stable")
    counts = np.bincount(cell)
    ends = np.cumsum(counts)
    terms = np.empty((len(factors), order.size))
    with np.errstate(invalid="ignore", over="ignore"):  # NaN and infinity are reported from the sums.
        for out, factor in zip(terms, factors, strict=True):
            if len(factor) == 1:
                batch[f"z{factor[0]}"].to_numpy().take(order, out=out, mode="clip")
            else:
                out[:] = terms[factor[0] + 1] * terms[factor[1] + 1] if factor else 1
        weighted = terms * batch[FREQUENCY].to_numpy()[order] if frequency else terms
        for index in np.flatnonzero(counts).tolist():
            part = slice(ends[index] - counts[index], ends[index])
            totals[index] += weighted[:, part] @ terms[:, part].T
