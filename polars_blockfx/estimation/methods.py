"""Which methods a design supports, which one `auto` picks, and running one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.estimation import adjustments
from polars_blockfx.estimation.arm_means import ArmMeans, arm_means
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.whitening import Basis

UNITS_PER_PARAMETER = 5
PROPENSITY_SPREAD = 0.1


@dataclass(frozen=True)
class Estimator:
    """`supported` says from counts alone, shape (B,), whether the slopes leave a residual degree of freedom."""

    adjust: Callable[[Cells, Basis], adjustments.Adjustment]
    supported: Callable[[Cells, Basis], BoolArray]


def _arms_suffice(cells: Cells, basis: Basis) -> BoolArray:
    return np.asarray((cells.dof.sum(axis=2).min(axis=1) > basis.rank) & ~basis.across_blocks)


def _cells_suffice(cells: Cells, basis: Basis) -> BoolArray:
    return np.asarray(cells.smallest - 1 > basis.rank)


ESTIMATORS = {
    "unadj": Estimator(adjustments.unadj, lambda cells, basis: basis.rank >= 0),
    "adj": Estimator(adjustments.adj, _arms_suffice),
    "cond": Estimator(adjustments.cond, lambda cells, basis: basis.dof > basis.rank),
    "cond2": Estimator(adjustments.cond2, _arms_suffice),
    "inter": Estimator(adjustments.inter, _cells_suffice),
}
METHODS = tuple(ESTIMATORS)


class Reason(IntEnum):
    """The tests of `auto`, in the order in which it tries them."""

    NO_COVARIATES = 0
    TOO_FEW_UNITS = 1
    LARGE_CELLS = 2
    THIN_ARMS = 3
    EQUAL_PROPENSITIES = 4
    UNEQUAL_PROPENSITIES = 5


CHOICES = ("unadj", "unadj", "inter", "cond", "adj", "cond2")


def supported(cells: Cells, basis: Basis, method: str) -> BoolArray:
    """With no covariate to adjust for, every method is `unadj`."""
    return np.asarray(ESTIMATORS[method].supported(cells, basis) | (basis.rank == 0))


def auto_reasons(cells: Cells, basis: Basis) -> IntArray:
    """The first `Reason` that holds, shape (B,); `CHOICES` has the method for each."""
    enough = UNITS_PER_PARAMETER * (basis.rank + 1)
    average = np.vecdot(cells.share, cells.propensity)
    spread = np.sqrt(np.vecdot(cells.share, (cells.propensity - average[..., None]) ** 2))
    tests = [
        basis.rank == 0,
        ~supported(cells, basis, "cond"),
        cells.smallest >= enough,
        cells.dof.sum(axis=2).min(axis=1) < enough,
        (spread <= PROPENSITY_SPREAD * average * (1 + 1e-9)).all(axis=1),
        basis.rank > 0,
    ]
    return np.asarray(np.argmax(tests, axis=0))


def estimate(
    cells: Cells, basis: Basis, method: str, small_sample: bool, chosen: BoolArray, known_slopes: bool = False
) -> Iterator[tuple[BoolArray, ArmMeans]]:
    """Run a method on the `chosen` members of the batch, in parts that share a way of finding slopes."""
    plain = (basis.rank == 0) | (method == "unadj")
    routes = [
        (plain, adjustments.unadj),
        (~plain & basis.across_blocks, adjustments.cond_across_blocks),
        (~plain & ~basis.across_blocks, ESTIMATORS[method].adjust),
    ]
    for route, adjust in routes:
        members = route & chosen
        if members.any():
            part = cells.take(members)
            adjustment = adjust(part, basis.take(members))
            yield members, arm_means(part, adjustment.with_known_slopes() if known_slopes else adjustment, small_sample)
