"""Whole cell sizes from expected ones: each is the floor or the ceiling, and right on average.

A seed's assignment is a promise to users, so every use of the stream, here and in `rounding`, must stay as is.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, renumber
from polars_blockfx.design.rounding import DIGITS, ONE, Family, in_digits, steps
from polars_blockfx.design.stream import Stream


def independent(expected: FloatArray, turns: FloatArray, start: FloatArray) -> IntArray:
    """Systematic sampling in each block, from uniform `turns`, (draws, blocks, arms), and `start`, (draws, blocks).

    The arms take their turns in a random order: a fixed one would tie leftovers to the levels of one factor.
    """
    whole = np.floor(expected)
    turn = np.argsort(turns, axis=-1, kind="stable")
    reached = np.take_along_axis(expected - whole, turn, axis=-1).cumsum(axis=-1)
    total = np.rint(reached[..., -1:])
    taken = np.minimum(np.floor(reached + start[..., None]), total)
    taken[..., -1:] = total
    counts = np.empty(turn.shape, dtype=np.int64)
    np.put_along_axis(counts, turn, np.diff(taken, axis=-1, prepend=0).astype(np.int64), axis=-1)
    return counts + whole.astype(np.int64)


def balanced(stream: Stream, expected: FloatArray, shape: tuple[int, ...], group: IntArray) -> IntArray:
    """Each arm's total over a `group` of blocks, (draws, blocks), is its floor or ceiling too.

    The factors that have unequal shares are rounded together. Each other factor then divides the cells so far, a level
    at a time, which keeps it even within every block and over them all (as in de Werra's even edge colourings).
    """
    draws, blocks = group.shape
    # In a random order, so that a block's leftovers say nothing of its neighbour's.
    order = (np.argsort(stream.uniform(draws, blocks), kind="stable") + blocks * np.arange(draws)[:, None]).ravel()
    cells = np.broadcast_to(expected, (draws, *expected.shape[1:])).reshape(-1, *shape)[order]
    draw = np.repeat(np.arange(draws), blocks)[:, None]
    group = draw * (group.max() + 1) + group.ravel()[order, None]

    even = [axis for axis in range(1, cells.ndim) if np.allclose(cells, cells.take([0], axis), rtol=1e-12, atol=0)]
    uneven = [axis for axis in range(1, cells.ndim) if axis not in even]
    first = cells[tuple(0 if axis in even else slice(None) for axis in range(cells.ndim))]
    counts = _together(stream, first * math.prod(cells.shape[axis] for axis in even), group, draw)
    for axis in even:
        counts = _divided(stream, counts, cells.shape[axis], group, draw)
    axes = [0, *uneven, *even]
    counts = counts.reshape([cells.shape[axis] for axis in axes]).transpose(np.argsort(axes))
    return counts[np.argsort(order)].reshape(draws, blocks, -1)


def _rounded(digits: IntArray, step: Callable[[BoolArray], IntArray]) -> IntArray:
    """Fractions of `ONE`, as 0 or 1."""
    values = digits.flatten()
    for _ in range(DIGITS):
        if (odd := (values & 1).astype(bool)).any():
            values += step(odd)
        values >>= 1
    return values.reshape(digits.shape)


def _divided(stream: Stream, counts: IntArray, levels: int, group: IntArray, draw: IntArray) -> IntArray:
    """From (blocks, arms) to (blocks, arms * levels)."""
    block, arm = map(np.asarray, np.indices(counts.shape))
    families = Family(block), Family(group * counts.shape[1] + arm, group, draw)
    parts = []
    for left in range(levels, 1, -1):
        whole, rest = np.divmod(counts, left)
        extra = _rounded(in_digits(rest / left), lambda odd: steps(stream, odd, [each.pairs(odd) for each in families]))
        parts.append(whole + extra)
        counts = counts - parts[-1]
    return np.stack([*parts, counts], axis=-1).reshape(len(counts), -1)


def _together(stream: Stream, cells: FloatArray, group: IntArray, draw: IntArray) -> IntArray:
    """From (blocks, *levels) to (blocks, arms)."""
    levels = cells.shape[1:] or (1,)
    cells = cells.reshape(len(cells), -1)
    whole = np.floor(np.round(cells, 9))
    digits = in_digits(np.where(np.round(cells, 9) == whole, 0, cells - whole))
    # A block's size must be met to the last digit.
    sizes = np.rint((cells - whole).sum(axis=1)).astype(np.int64) * ONE
    digits[np.arange(len(cells)), np.abs(digits - ONE // 2).argmin(axis=1)] += sizes - digits.sum(axis=1)

    block, arm = np.indices(cells.shape)
    arms = cells.shape[1]
    first, second = np.unravel_index(arm, (*levels, 1))[:2]
    by_first, by_second = (Family(block * arms + level, block) for level in (first, second))
    by_arm = Family(group * arms + arm, group * arms + second, group, draw)
    step = partial(_mirrored_steps, stream, group[:, 0], by_first, by_second, by_arm)
    return np.asarray(whole.astype(np.int64) + _rounded(digits, step))


def _mirrored_steps(
    stream: Stream, group: IntArray, by_first: Family, by_second: Family, by_arm: Family, odd: BoolArray
) -> IntArray:
    """Two factors' margins and the arms' totals are three families, which cannot always all be kept.

    But two blocks that are odd in the same arms keep the totals by mirroring each other, and so are free to keep both
    margins. The few that have no such twin keep the totals and the first factor.
    """
    pattern, kind = odd.reshape(group.size, -1), group
    for byte in np.packbits(pattern, axis=1).T:
        kind = renumber(kind * 256 + byte)
    leads, mirrors = Family(kind).pairs(np.ones(group.size, dtype=bool))
    role = np.zeros(pattern.shape, dtype=np.int8)
    role[leads], role[mirrors] = 1, 2
    alone, leading = (odd & (role.ravel() == each) for each in (0, 1))
    pairings = [by_first.pairs(alone | leading), by_second.pairs(leading), by_arm.pairs(alone)]
    step = steps(stream, alone | leading, pairings).reshape(pattern.shape)
    step[mirrors] = -step[leads]
    return step.ravel()
