"""Whole cell sizes from expected ones: each is the floor or the ceiling, and right on average.

Blocks are rounded independently by systematic sampling (Madow, 1949), or together by unbiased controlled rounding (Cox,
1987). Here that goes a binary digit at a time, from the last. The values whose last digit is 1 are paired off within
two families of nested sums, and one of each pair goes up as the other goes down. Two pairings make only paths and even
cycles, so that can always be done, and a coin decides each path's direction. Integers make it alike on every machine.

A seed's assignment is a promise to users, so the order in which random numbers are used must stay as it is.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, renumber
from polars_blockfx.design.permutations import RandomStream

DIGITS = 36
ONE = 1 << DIGITS


class NestedSets:
    """Nested sets of values. Each key numbers the values' sets, and lies within the next key's."""

    def __init__(self, *keys: IntArray) -> None:
        self._keys = [key.ravel() for key in np.broadcast_arrays(*keys)]
        self._order = np.lexsort(self._keys)

    def pairs(self, chosen: BoolArray) -> IntArray:
        """The chosen values in pairs, shape (2, pairs), such that no set has two without a partner within it."""
        left, paired = self._order[chosen[self._order]], []
        for key in self._keys:
            same = np.append(key[left[1:]] == key[left[:-1]], False)[: left.size]
            place = np.arange(left.size)
            starts = np.maximum.accumulate(np.where(np.roll(same, 1), 0, place))
            first = np.flatnonzero(same & ((place - starts) % 2 == 0))
            paired.append([left[first], left[first + 1]])
            left = np.delete(left, np.append(first, first + 1))
        return np.concatenate(paired, axis=1)


def systematic_counts(expected: FloatArray, turns: FloatArray, start: FloatArray) -> IntArray:
    """Cell sizes by systematic sampling in each block, shape (draws, blocks, arms).

    `turns`, of that shape, and `start`, (draws, blocks), are uniform. The arms take their turns in a random order: a
    fixed one would tie leftovers to the levels of one factor.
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


def controlled_counts(stream: RandomStream, expected: FloatArray, shape: tuple[int, ...], group: IntArray) -> IntArray:
    """Cell sizes such that each arm's total over a `group` of blocks, (draws, blocks), is its floor or ceiling too.

    The factors that have unequal shares are rounded together. Each other factor then divides the cells so far, a level
    at a time, which keeps it even within every block and over them all (as in de Werra's even edge colourings).
    """
    draws, blocks = group.shape
    # In a random order, so that a block's leftovers say nothing of its neighbour's.
    order = (np.argsort(stream.uniform(draws, blocks), kind="stable") + blocks * np.arange(draws)[:, None]).ravel()
    cells = np.broadcast_to(expected, (draws, *expected.shape[1:])).reshape(-1, *shape)[order]
    draw = np.repeat(np.arange(draws), blocks)[:, None]
    group = draw * (group.max() + 1) + group.ravel()[order, None]

    equal_axes = [
        axis for axis in range(1, cells.ndim) if np.allclose(cells, cells.take([0], axis), rtol=1e-12, atol=0)
    ]
    unequal_axes = [axis for axis in range(1, cells.ndim) if axis not in equal_axes]
    first = cells[tuple(0 if axis in equal_axes else slice(None) for axis in range(cells.ndim))]
    counts = _round_jointly(stream, first * math.prod(cells.shape[axis] for axis in equal_axes), group, draw)
    for axis in equal_axes:
        counts = _split_evenly(stream, counts, cells.shape[axis], group, draw)
    axes = [0, *unequal_axes, *equal_axes]
    counts = counts.reshape([cells.shape[axis] for axis in axes]).transpose(np.argsort(axes))
    return counts[np.argsort(order)].reshape(draws, blocks, -1)


def _round_by_digits(digits: IntArray, step: Callable[[BoolArray], IntArray]) -> IntArray:
    """Fractions of `ONE`, rounded to 0 or 1. At each digit, `step` moves the odd values up or down."""
    values = digits.flatten()
    for _ in range(DIGITS):
        if (odd := (values & 1).astype(bool)).any():
            values += step(odd)
        values >>= 1
    return values.reshape(digits.shape)


def _split_evenly(stream: RandomStream, counts: IntArray, levels: int, group: IntArray, draw: IntArray) -> IntArray:
    """Each count divided among a factor's equally likely levels: from (blocks, arms) to (blocks, arms * levels)."""
    block, arm = map(np.asarray, np.indices(counts.shape))
    families = NestedSets(block), NestedSets(group * counts.shape[1] + arm, group, draw)
    parts = []
    for left in range(levels, 1, -1):
        whole, rest = np.divmod(counts, left)
        extra = _round_by_digits(
            fixed_point(rest / left), lambda odd: paired_steps(stream, odd, [family.pairs(odd) for family in families])
        )
        parts.append(whole + extra)
        counts = counts - parts[-1]
    return np.stack([*parts, counts], axis=-1).reshape(len(counts), -1)


def _round_jointly(stream: RandomStream, cells: FloatArray, group: IntArray, draw: IntArray) -> IntArray:
    """Counts for the factors that have unequal shares: from (blocks, *levels) to (blocks, arms)."""
    levels = cells.shape[1:] or (1,)
    cells = cells.reshape(len(cells), -1)
    whole = np.floor(np.round(cells, 9))
    digits = fixed_point(np.where(np.round(cells, 9) == whole, 0, cells - whole))
    # A block's size must be met to the last digit.
    sizes = np.rint((cells - whole).sum(axis=1)).astype(np.int64) * ONE
    digits[np.arange(len(cells)), np.abs(digits - ONE // 2).argmin(axis=1)] += sizes - digits.sum(axis=1)

    block, arm = np.indices(cells.shape)
    arms = cells.shape[1]
    first, second = np.unravel_index(arm, (*levels, 1))[:2]
    by_first, by_second = (NestedSets(block * arms + level, block) for level in (first, second))
    by_arm = NestedSets(group * arms + arm, group * arms + second, group, draw)
    step = partial(_mirrored_steps, stream, group[:, 0], by_first, by_second, by_arm)
    return np.asarray(whole.astype(np.int64) + _round_by_digits(digits, step))


def _mirrored_steps(
    stream: RandomStream,
    group: IntArray,
    by_first: NestedSets,
    by_second: NestedSets,
    by_arm: NestedSets,
    odd: BoolArray,
) -> IntArray:
    """The steps of one digit that keep the arms' totals and, as far as possible, two factors' margins.

    Those are three families, which cannot always all be kept. But two blocks that are odd in the same arms keep the
    totals by mirroring each other, and so are free to keep both margins. The few that have no such twin keep the totals
    and the first factor.
    """
    pattern, kind = odd.reshape(group.size, -1), group
    for byte in np.packbits(pattern, axis=1).T:
        kind = renumber(kind * 256 + byte)
    leads, mirrors = NestedSets(kind).pairs(np.ones(group.size, dtype=bool))
    role = np.zeros(pattern.shape, dtype=np.int8)
    role[leads], role[mirrors] = 1, 2
    alone, leading = (odd & (role.ravel() == code) for code in (0, 1))
    pairings = [by_first.pairs(alone | leading), by_second.pairs(leading), by_arm.pairs(alone)]
    step = paired_steps(stream, alone | leading, pairings).reshape(pattern.shape)
    step[mirrors] = -step[leads]
    return step.ravel()


def fixed_point(values: FloatArray) -> IntArray:
    """The values as whole multiples of 1 / `ONE`."""
    return np.rint(values * ONE).astype(np.int64)


def paired_steps(stream: RandomStream, odd: BoolArray, pairings: Sequence[IntArray]) -> IntArray:
    """+1 or -1 with equal chances for each `odd` value, opposite within the pairs of two pairings; otherwise 0."""
    from scipy.sparse import coo_array, csgraph

    # Node 2 v stands for value v going up, and 2 v + 1 for its going down.
    one, other = 2 * (np.cumsum(odd) - 1)[np.concatenate(pairings, axis=1)]
    nodes, ends = 2 * int(odd.sum()), (np.append(one, one + 1), np.append(other + 1, other))
    graph = coo_array((np.ones(ends[0].size), ends), shape=(nodes, nodes))
    count, path = csgraph.connected_components(graph, directed=False)
    lowest = np.full(count, nodes)
    np.minimum.at(lowest, path, np.arange(nodes))
    leader, opposite = np.divmod(lowest[path[::2]], 2)
    step = np.zeros(odd.size, dtype=np.int64)
    step[odd] = np.where((stream.uniform(nodes // 2)[leader] < 0.5) != opposite, 1, -1)
    return step
