"""Random numbers that a seed reproduces in every version of numpy."""

import numpy as np

from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.errors import check_whole


class Stream:
    """numpy guarantees PCG64's raw output for a seed, but not what `Generator` makes of it."""

    def __init__(self, seed: int | None) -> None:
        if seed is not None:
            check_whole("seed", seed, 0)
        self._bits = np.random.PCG64(seed)

    def uniform(self, *shape: int) -> FloatArray:
        return np.asarray((self._bits.random_raw(shape) >> np.uint64(11)) * 2.0**-53)

    def normal(self, *shape: int) -> FloatArray:
        from scipy import special

        return np.asarray(special.ndtri(self.uniform(*shape) + 2.0**-55))


def shuffle_within(groups: IntArray, labels: IntArray, uniform: FloatArray) -> IntArray:
    """For each row of `uniform`, the labels in a random order within each run of the sorted `groups`."""
    # The group fills the key's high bits and the random number the rest, so one sort does it.
    bits = min(53, 62 - int(groups.max(initial=0)).bit_length())
    order = np.argsort((groups << bits) | (uniform * 2.0**bits).astype(np.int64), axis=-1, kind="stable")
    return np.take_along_axis(np.broadcast_to(labels, order.shape), order, axis=-1)
