"""Where the small-sample correction may not be enough. `analysis.notes` puts these findings into words.

The constants were chosen on other seeds of benchmarks/populations.py than those that the manual reports, so that a
warning comes on the draws whose intervals miss, and seldom on the rest.
"""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, ratio
from polars_blockfx.estimation.adjustment import ZERO_DOF, Adjustment
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.small_blocks import SmallBlocks, block_by_arm_residuals
from polars_blockfx.estimation.tails import HEAVY_TAIL_SHAPE, OUTWEIGHED, Shape, few_values_dominate, thin_arms

FEW_DOF = 2
# Shared slopes have their error estimated from all arms, which need this many degrees of freedom left between them.
FEW_SHARED_DOF = 3
FEW_VALUES, FEW_BLOCKS = 4, 6
# Slopes rest on those few values if they leave less than this share of the variance.
LEFT_BY_SLOPES = 0.7
# A thin arm is in doubt if its mean may be this skewed. With fewer clusters, t is wide enough to make up for that.
THIN_SKEWNESS, THIN_CLUSTERS = 0.3, 15
# It has plainly caught the tail if its rows are this many times as variable as the fullest arm's could be.
CAUGHT = 2


@dataclass(frozen=True)
class Doubts:
    """What may make one method's intervals too short."""

    few_residual_df: BoolArray  # (B, Q), the arms that have too little left to estimate a variance from
    heavy_tailed: BoolArray  # (B,), whether a handful of values make most of the variance
    slopes_on_extremes: BoolArray  # (B,), and whether the slopes rest on them
    thin: BoolArray  # (B, Q), the arms within clusters that have few rows for so skewed an outcome

    @classmethod
    def of(cls, cells: Cells, blocks: SmallBlocks, adjustment: Adjustment, shape: Shape) -> "Doubts":
        uses_t = ~shape.yes_no  # A score interval needs no variance to be known well.
        return cls(
            _few_residual_df(cells, blocks, adjustment) & uses_t[:, None],
            _heavy_tailed(cells, blocks) & uses_t,
            _slopes_on_extremes(cells, adjustment) & uses_t,
            _thin_sub_plots(cells),
        )

    @classmethod
    def none(cls, no_arm: BoolArray) -> "Doubts":
        return cls(no_arm, no_arm[:, 0], no_arm[:, 0], no_arm)


def _few_residual_df(cells: Cells, blocks: SmallBlocks, adjustment: Adjustment) -> BoolArray:
    """The arms whose variance is too uncertain for any degrees of freedom to make up for it, shape (B, Q)."""
    spent = adjustment.spent
    left = cells.arm_dof - spent
    outweighed = (left < FEW_DOF) & (left.max(axis=1, keepdims=True) > OUTWEIGHED * FEW_DOF)
    shared = adjustment.slopes.shape[1] == 1
    exhausted = left.sum(axis=1, keepdims=True) < FEW_SHARED_DOF if shared else left < 1 + ZERO_DOF
    few_residual_df = ((spent >= 0.5) & exhausted) | outweighed
    if few_residual_df.any():  # Unless most of the variance comes from comparing small blocks.
        few_residual_df &= (cells.share * blocks.compared).sum(axis=2) < 2 / 3
    return np.asarray(few_residual_df)


def _heavy_tailed(cells: Cells, blocks: SmallBlocks) -> BoolArray:
    """Whether a handful of values make most of the variance, within cells or among small blocks; shape (B,)."""
    heavy = few_values_dominate(cells, FEW_VALUES)
    if blocks.pooled.any():
        squares = (block_by_arm_residuals(cells, blocks, slice(1))[:, :, 0] ** 2).sum(axis=1)
        carrying = ratio(squares.sum(axis=1) ** 2, np.vecdot(squares, squares), otherwise=np.inf)
        mostly_small = 2 * (cells.share * blocks.compared).sum(axis=(1, 2)) > 1
        heavy |= mostly_small & (carrying < FEW_BLOCKS) & (blocks.count > HEAVY_TAIL_SHAPE * carrying)
    return heavy


def _slopes_on_extremes(cells: Cells, adjustment: Adjustment) -> BoolArray:
    """Whether the slopes fit a handful of extreme values, which the residuals then no longer show; shape (B,)."""
    if not (few := few_values_dominate(cells, FEW_VALUES)).any():
        return few
    left, whole = ((cells.slope_weight * sums).sum(axis=(1, 2)) for sums in (adjustment.rss, cells.products[:, :, 0]))
    return np.asarray(few & (left < LEFT_BY_SLOPES * whole))


def _thin_sub_plots(cells: Cells) -> BoolArray:
    """The thin arms within clusters whose mean may be very skewed, and that may have missed the tail; shape (B, Q).

    Totals by cluster hide much of the rows' tail, so their skewness is raised by its standard error.
    """
    if not (thin := thin_arms(cells)).any() or cells.cubes is None:
        return np.zeros_like(thin)
    # The factors within clusters are compared in all the clusters, whatever arm those have as a whole.
    in_all, spread = cells.size[:, None] / cells.arms_in_unit, cells.outcome_variance
    skewness = np.abs(ratio(cells.cubes.sum(axis=2), cells.arm_dof * spread**1.5)) + np.sqrt(6 / in_all)
    assert cells.sub_plots is not None and cells.sub_plots.rows is not None
    rows = cells.sub_plots.rows
    by_row = spread[:, np.array(cells.sub_plots.arms)] * rows
    of_fullest = np.take_along_axis(by_row, rows.argmax(axis=2)[..., None], axis=2)
    missed = cells.sub_plots.by_arm(by_row <= CAUGHT * of_fullest)
    return np.asarray(thin & missed & (in_all >= THIN_CLUSTERS) & (skewness > THIN_SKEWNESS * np.sqrt(in_all)))
