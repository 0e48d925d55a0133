"""Which method `auto` picks. It sees counts and covariates, never outcomes."""

from enum import IntEnum

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.estimation.bias import MAX_INDEX, bias_index
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.methods import IN_PAPER, supported
from polars_blockfx.estimation.whitening import Basis

UNITS_PER_PARAMETER = 5
PROPENSITY_SPREAD = 0.1


class Reason(IntEnum):
    """The tests of `auto`, in the order in which it tries them."""

    NO_COVARIATES = 0
    TOO_FEW_UNITS = 1
    LARGE_CELLS = 2
    THIN_ARMS = 3
    EQUAL_PROPENSITIES = 4
    UNEQUAL_PROPENSITIES = 5


CHOICES = np.array(["unadj", "unadj", "inter", "cond", "adj", "cond2"])


def enough_for_slopes(basis: Basis) -> IntArray:
    """The units that `auto` wants behind each set of slopes, shape (B,)."""
    return UNITS_PER_PARAMETER * (basis.rank + 1)


def slope_index(cells: Cells, basis: Basis) -> FloatArray:
    """The bias index of `inter`, shape (B,)."""
    return bias_index(cells, np.sqrt(basis.rank))


def chosen_by(reasons: IntArray) -> dict[str, BoolArray]:
    """The members of the batch on which to run each method."""
    return {name: CHOICES[reasons] == name for name in IN_PAPER}


def auto_reasons(cells: Cells, basis: Basis) -> IntArray:
    """The first `Reason` that holds, shape (B,); `CHOICES` has the method for each."""
    enough = enough_for_slopes(basis)
    average = np.vecdot(cells.share, cells.propensity)
    spread = np.sqrt(np.vecdot(cells.share, (cells.propensity - average[..., None]) ** 2))
    tests = [
        basis.rank == 0,
        ~supported(cells, basis, "cond"),
        (cells.smallest >= enough) & (slope_index(cells, basis) <= MAX_INDEX),
        cells.arm_dof.min(axis=1) < enough,
        (spread <= PROPENSITY_SPREAD * average * (1 + 1e-9)).all(axis=1),
        basis.rank > 0,
    ]
    return np.asarray(np.argmax(tests, axis=0))
