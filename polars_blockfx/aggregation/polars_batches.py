"""The path for wide data: Polars streams batches, and each cell's part of a batch is one BLAS product."""

import numpy as np
import polars as pl

from polars_blockfx.aggregation.engine import Plan, Sums
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.labels import number_rows, one_row_each

BATCH_VALUES = 4_000_000
# A BLAS call costs about as much as this many products in a group-by.
CALL_COST = 4_000


def is_faster(plan: Plan) -> bool:
    """Whether a cell's share of a batch is enough work to pay for a call."""
    if plan.size is None:
        return False
    cells, rows = plan.size
    # However thin the cells, a group-by of thousands of expressions is slower still.
    return max(min(rows, _batch_rows(plan)) / max(cells, 1), 1) * len(plan.products) >= CALL_COST


def _batch_rows(plan: Plan) -> int:
    return BATCH_VALUES // len(plan.terms)


def sums(plan: Plan, rows: pl.LazyFrame) -> Sums:
    """`rows` is the engine's frame of keys and terms."""
    width = len(plan.terms)
    labels = plan.keys + ([f"p{index}" for index in plan.values] if plan.pivots is None else [])
    seen = pl.DataFrame(schema={name: dtype for name, dtype in rows.collect_schema().items() if name in labels})
    totals = np.zeros((0, width + 1, width + 1))
    for batch in rows.collect_batches(chunk_size=_batch_rows(plan), maintain_order=False, engine="streaming"):
        known = seen.height
        both = pl.concat([seen, batch.select(seen.columns)])
        cell = number_rows(both.select(plan.keys).iter_columns(), np.zeros(both.height, dtype=np.int64))
        if cell.max(initial=-1) >= known:
            seen = both[one_row_each(cell)]
            grown = np.zeros((seen.height, width + 1, width + 1))
            grown[cell[:known]] = totals
            totals = grown
        _add_products(totals, cell[known:], batch, width)
    return Sums(
        seen.select(plan.keys),
        totals[:, width, width].astype(np.int64),
        [totals[:, index, width] for index in range(width)],
        {(i, j): totals[:, i, j] for i, j in plan.products},
        {index: seen[f"p{index}"].to_numpy() for index in plan.values} if plan.pivots is None else {},
    )


def _add_products(totals: FloatArray, cell: IntArray, batch: pl.DataFrame, width: int) -> None:
    # numpy sorts 16-bit integers by radix.
    order = np.argsort(cell.astype(np.min_scalar_type(len(totals))), kind="stable")
    terms = np.empty((width + 1, order.size))
    for index in range(width):
        batch[f"z{index}"].to_numpy().take(order, out=terms[index], mode="clip")
    terms[width] = 1
    counts = np.bincount(cell)
    ends = np.cumsum(counts)
    with np.errstate(invalid="ignore", over="ignore"):  # NaN and infinity are reported from the sums.
        for index in np.flatnonzero(counts).tolist():
            part = terms[:, ends[index] - counts[index] : ends[index]]
            totals[index] += part @ part.T
