"""When a cell may have a fit of its own.

A slope or a ratio fitted within a cell has a bias of order 1 / n_mq. It adds up over blocks while the standard error
shrinks, so a rule on cell size alone fails in large data.
"""

import numpy as np

from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.estimation.cells import Cells

MAX_INDEX = 0.5
# In simulations, the bias over the standard error was at most about this many times the index.
BIAS_PER_INDEX = 0.7


def bias_weights(cells: Cells) -> FloatArray:
    """What each cell adds to its arm's index when c = 1, shape (B, Q, M)."""
    own = cells.share * (1 - cells.propensity) / cells.count
    return np.asarray(own / np.sqrt(cells.arm_moments[0][..., None]))


def bias_index(cells: Cells, c: FloatArray) -> FloatArray:
    """For slopes c is the root of their number, and for ratios the denominators' coefficient of variation; (B,)."""
    return np.asarray(c * bias_weights(cells).sum(axis=2).max(axis=1))
