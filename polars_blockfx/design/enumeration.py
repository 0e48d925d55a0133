"""Every assignment that keeps each block's cell sizes."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from polars_blockfx.base.arrays import FloatArray, IntArray


def count_assignments(count: FloatArray, most: int) -> int | None:
    """Their number for cell sizes of shape (arms, blocks), or None if it is more than `most`."""
    from scipy import special

    logarithm = special.gammaln(count.sum(axis=0) + 1).sum() - special.gammaln(count + 1).sum()
    return round(math.exp(logarithm)) if logarithm < math.log(most + 0.5) else None


def with_sub_plots(count: FloatArray, parts: int) -> FloatArray:
    """Cell sizes (H, blocks), followed by each unit as a block of `parts` sub-plots that each have an arm."""
    if parts == 1:
        return count
    both = count, np.ones((parts, round(count.sum())))
    return np.hstack([np.pad(each, [(0, max(len(count), parts) - len(each)), (0, 0)]) for each in both])


def every_assignment(count: FloatArray, at_once: int) -> Iterator[IntArray]:
    """Batches of shape (assignments, n), for units sorted by block."""
    tables = [_arrangements(sizes) for sizes in count.T.astype(np.int64).tolist()]
    shape = [len(table) for table in tables]
    for start in range(0, math.prod(shape), at_once):
        choices = np.unravel_index(np.arange(start, min(start + at_once, math.prod(shape))), shape)
        yield np.hstack([table[choice] for table, choice in zip(tables, choices, strict=True)]).astype(np.int64)


def _arrangements(sizes: list[int]) -> np.ndarray:
    """Arm by arm: choose the new arm's places, and put each earlier arrangement in the rest."""
    table = np.zeros((1, sizes[0]), dtype=np.int16)
    for arm, size in enumerate(sizes[1:], 1):
        length = table.shape[1] + size
        grown = np.full((math.comb(length, size), len(table), length), arm, dtype=np.int16)
        for out, rest in zip(grown, combinations(range(length), length - size), strict=True):
            out[:, rest] = table
        table = grown.reshape(-1, length)
    return table
