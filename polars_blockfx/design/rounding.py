"""Rounding at random, without bias, so that two nested families of sums are each rounded too.

It goes a binary digit at a time, from the last. The values whose last digit is 1 are paired off within each
family's sums, and one of each pair goes up as the other goes down. Two pairings make only paths and even cycles, so
that can always be done, and a coin decides each path's direction. Integers make it alike on every machine.
"""

from collections.abc import Sequence

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.design.stream import Stream

DIGITS = 36
ONE = 1 << DIGITS


class Family:
    """Nested sets of values. Each key numbers the values' sets, and lies within the next key's."""

    def __init__(self, *keys: IntArray) -> None:
        self._keys = [key.ravel() for key in np.broadcast_arrays(*keys)]
        self._order = np.lexsort(self._keys)

    def pairs(self, chosen: BoolArray) -> IntArray:
        """Shape (2, pairs). No set is left with more than one of the chosen that has no partner within it."""
        left, found = self._order[chosen[self._order]], []
        for key in self._keys:
            same = np.append(key[left[1:]] == key[left[:-1]], False)[: left.size]
            place = np.arange(left.size)
            starts = np.maximum.accumulate(np.where(np.roll(same, 1), 0, place))
            first = np.flatnonzero(same & ((place - starts) % 2 == 0))
            found.append([left[first], left[first + 1]])
            left = np.delete(left, np.append(first, first + 1))
        return np.concatenate(found, axis=1)


def in_digits(values: FloatArray) -> IntArray:
    """Fractions of `ONE`."""
    return np.rint(values * ONE).astype(np.int64)


def steps(stream: Stream, odd: BoolArray, pairings: Sequence[IntArray]) -> IntArray:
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
