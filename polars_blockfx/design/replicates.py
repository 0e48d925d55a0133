"""Running a method on a batch of re-randomizations."""

from collections.abc import Callable

import numpy as np

from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.methods import estimate, supported
from polars_blockfx.estimation.whitening import Basis


def for_each_draw(
    cells: Cells, basis: Basis, method: str, small_sample: bool, measure: Callable[[ArmMeans], FloatArray]
) -> FloatArray | None:
    """What `measure` makes of each draw, NaN for a draw that does not support the method; None if none does."""
    values = None
    for members, arms in estimate(cells, basis, method, small_sample, supported(cells, basis, method)):
        part = measure(arms)
        if values is None:
            values = np.full((members.size, *part.shape[1:]), np.nan)
        values[members] = part
    return values
