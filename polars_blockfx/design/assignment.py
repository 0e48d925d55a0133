"""Blocked random assignment.

A seed's assignment is a promise to users: the order of units and blocks, and every use of the stream, must stay as is.
"""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.errors import BlockfxError, counted, warn
from polars_blockfx.base.labels import label, named, number_rows, one_row_each, warn_of_similar_labels
from polars_blockfx.design.rerandomization import Rule
from polars_blockfx.design.shares import Shares, block_shares
from polars_blockfx.design.stream import Stream, shuffle_within
from polars_blockfx.design.units import Units


class Scheme:
    """Units in a canonical order (by block, then by ID or else by row), with each block's shares of the arms."""

    def __init__(self, units: Units, spec: Spec, factorial: Factorial, shares: Shares | None) -> None:
        """`spec.by` holds the ID column, if there is one."""
        columns = {name: _plain(units.keys[spec.key(name)]) for name in spec.keys}
        for name, column in columns.items():
            if column.has_nulls():
                raise BlockfxError(
                    f"Column {name!r} is missing in {counted(column.null_count(), 'row')}, and every unit needs its "
                    "block and ID to be assigned. Fill it in, or filter those rows out."
                )
        for name in spec.blocks:
            warn_of_similar_labels(name, columns[name])
        start = np.zeros(units.outcomes.shape[1], dtype=np.int64)
        block = number_rows((_sortable(columns[name]) for name in spec.blocks), start)
        for name in spec.by:
            if (repeated := columns[name].is_duplicated()).any():
                example = label(columns[name].filter(repeated)[0])
                raise BlockfxError(f"ID column {name!r} has {example!r} more than once. Give each unit one row.")
        self.order = np.argsort(number_rows([_sortable(columns[name]) for name in spec.by], block), kind="stable")
        self.blocks = [columns[name].gather(one_row_each(block)).alias(name) for name in spec.blocks]
        self.units, self.factorial, self.block = units, factorial, block[self.order]
        size = np.bincount(block)
        limits.check_assignment_size(size.size, factorial.arms)
        # Rounded, so that a third of 9 is exactly 3.
        self.expected: FloatArray = np.round(size[:, None] * block_shares(shares, factorial, self.blocks, size.size), 9)

    def too_small(self) -> str | None:
        """A sentence on the blocks that may get no unit in some arm, if there are any."""
        small = np.flatnonzero((self.expected < 1).any(axis=1))
        if not small.size:
            return None
        units = counted(round(self.expected[small[0]].sum()), "unit")
        if not self.blocks:
            return f"With {units} and these shares, some arm may get none"
        first = named((column.name for column in self.blocks), (column[int(small[0])] for column in self.blocks))
        others = f" (and {counted(small.size - 1, 'other')})" if small.size > 1 else ""
        return f"Block {first}{others} is too small, at {units}, to be sure of a unit in every arm"

    def draws(
        self, stream: Stream, count: int, at_once: int, rerandomize: float | None, advance: Callable[[int], None]
    ) -> Iterator[IntArray]:
        """Batches of assignments, each of shape (draws, n) in canonical order. Rerandomization fixes the cell sizes."""
        sizes = [min(at_once, count - start) for start in range(0, count, at_once)]
        if rerandomize is None:
            for size in sizes:
                yield self._draw(stream, size)
                advance(size)
            return
        first = self._draw(stream, 1)[0]
        rule = Rule(rerandomize, self.units, self.order, self.block, first, self.factorial.arms)
        for size in sizes:
            yield rule.sample(lambda k: shuffle_within(self.block, first, stream.uniform(k, first.size)), size, advance)

    def _draw(self, stream: Stream, draws: int) -> IntArray:
        """Systematic sampling of the leftovers gives each cell its expected size on average, and its floor or ceiling.

        The arms take their turns in a random order: a fixed one would tie leftovers to the levels of one factor.
        """
        blocks, arms = self.expected.shape
        turns, start, units = np.split(
            stream.uniform(draws, blocks * (arms + 1) + self.block.size), [blocks * arms, blocks * (arms + 1)], axis=1
        )
        whole = np.floor(self.expected)
        turn = np.argsort(turns.reshape(draws, blocks, arms), axis=-1, kind="stable")
        reached = np.take_along_axis((self.expected - whole)[None], turn, axis=-1).cumsum(axis=-1)
        total = np.rint(reached[..., -1:])
        taken = np.minimum(np.floor(reached + start[..., None]), total)
        taken[..., -1:] = total
        counts = np.empty(turn.shape, dtype=np.int64)
        np.put_along_axis(counts, turn, np.diff(taken, axis=-1, prepend=0).astype(np.int64), axis=-1)
        counts += whole.astype(np.int64)
        labels = np.repeat(np.tile(np.arange(arms), draws * blocks), counts.ravel()).reshape(draws, -1)
        return shuffle_within(self.block, labels, units)

    def columns(self, arm: IntArray) -> list[pl.Series]:
        """The factor columns of assignments, shape (draws, n), one after another and in the rows' own order."""
        by_row = np.empty_like(arm)
        by_row[:, self.order] = arm
        return self.factorial.columns(by_row.ravel(), ordered=True)


def _plain(column: pl.Series) -> pl.Series:
    """As text where the order of a type's values is not their own, and with NaN as null."""
    if isinstance(column.dtype, pl.Enum | pl.Categorical):
        return column.cast(pl.String)
    return column.fill_nan(None) if column.dtype.is_float() else column


def _sortable(column: pl.Series) -> pl.Series:
    """Numbers written as text, as numbers: a seed's assignment must not depend on how a reader typed the column."""
    if column.dtype == pl.String:
        for dtype in (pl.Int128, pl.Float64):
            numbers = column.cast(dtype, strict=False)
            if not numbers.has_nulls() and numbers.n_unique() == column.n_unique():
                return numbers
    return column


def assign(scheme: Scheme, seed: int | None, rerandomize: float | None) -> list[pl.Series]:
    if problem := scheme.too_small():
        warn(f"{problem}. A block that lacks an arm cannot be analysed; consider coarser blocks.")
    (arm,) = scheme.draws(Stream(seed), 1, 1, rerandomize, lambda steps: None)
    return scheme.columns(arm)
