"""What randomization moves: whole units within blocks, and in a split plot the pieces within each unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_blockfx.base.arrays import IntArray
from polars_blockfx.base.numbering import one_row_each


@dataclass(frozen=True)
class Nesting:
    """A unit is a cluster, or else a row. Only in a split plot is it more than one piece.

    An assignment gives each piece an arm. H of them go to whole units, and each of those has S parts.
    """

    block: IntArray  # (n,), each unit's, sorted
    unit: IntArray  # (pieces,), each piece's, sorted
    arms: IntArray  # (H, S), positions among all the arms

    @property
    def split(self) -> bool:
        return bool(self.arms.shape[1] > 1)

    @cached_property
    def _first(self) -> IntArray:
        return one_row_each(self.unit)

    def whole(self, arm: IntArray) -> IntArray:
        """From assignments (draws, pieces) to the units' rows of `arms`, shape (draws, n)."""
        return places_of(self.arms)[0][arm[:, self._first]] if self.split else arm

    def part(self, arm: IntArray) -> IntArray:
        """The pieces' columns of `arms`, shape (draws, pieces)."""
        return np.asarray(places_of(self.arms)[1][arm])

    def joined(self, whole: IntArray, part: IntArray) -> IntArray:
        return self.arms[whole[:, self.unit], part]


def places_of(arms: IntArray) -> tuple[IntArray, IntArray]:
    """Each arm's row and column in an array of shape (H, S)."""
    return np.divmod(np.argsort(arms.ravel()), arms.shape[1])
