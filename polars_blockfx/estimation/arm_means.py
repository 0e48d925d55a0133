"""Arm means, their covariance, and how well that covariance is known."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, take_members
from polars_blockfx.estimation.adjustments import Adjustment
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import wishart_spread
from polars_blockfx.estimation.small_blocks import SmallBlocks, between_loadings, lone_variances

# Degrees of freedom below this are zero but for rounding.
SPENT = 1e-6


@dataclass(frozen=True)
class ArmMeans:
    """Means `centre + offsets`, with covariance `diag(variances) + loadings loadings' + between between'`."""

    centre: FloatArray  # (B,), apart from the offsets so that contrasts keep their digits near 1e9
    offsets: FloatArray  # (B, Q)
    variances: FloatArray  # (B, Q), NaN where none can be estimated
    loadings: FloatArray  # (B, Q, k), treated as known
    between: FloatArray  # (B, Q, k), estimated from the variation among small blocks
    between_dof: FloatArray  # (B,)
    instability: FloatArray  # (B, Q), the sum of v^2 / dof over the cell variances v of each arm
    dof: FloatArray  # (B,), all the residual degrees of freedom
    resolution: FloatArray  # (B,), a variance below this is rounding error
    flat: IntArray  # (B,), as in `Adjustment`
    small_sample: bool

    def take(self, chosen: BoolArray) -> "ArmMeans":
        return take_members(self, chosen)

    def estimate(self, weights: FloatArray) -> FloatArray:
        total = weights.sum(axis=1)
        # Weights such as thirds add to 1e-16, not 0, and the centre may be 1e9.
        total[np.abs(total) <= 1e-14 * np.abs(weights).sum(axis=1)] = 0
        return np.asarray(self.offsets @ weights.T + self.centre[:, None] * total)

    def variance(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        squares = weights**2
        between = ((weights @ self.between) ** 2).sum(axis=-1)
        variance = _weighted(self.variances, squares) + ((weights @ self.loadings) ** 2).sum(axis=-1) + between
        variance[variance <= self.resolution[:, None] * squares.sum(axis=1)] = 0
        return variance, _weighted(self.instability, squares**2) + ratio(between**2, self.between_dof[:, None])

    def covariance(self, weights: FloatArray) -> FloatArray:
        unknown = np.isnan(self.variances)
        own = weights * np.sqrt(np.where(unknown, 0, self.variances))[:, None]
        factor = np.concatenate([own, weights @ self.loadings, weights @ self.between], axis=-1)
        factor[np.vecdot(factor, factor) <= self.resolution[:, None] * np.vecdot(weights, weights)] = 0
        factor[unknown @ (weights != 0).T] = np.nan
        return np.asarray(factor @ factor.mT)

    def covariance_error(self, weights: FloatArray) -> FloatArray:
        within = 2 * np.vecdot(np.nan_to_num(self.instability), (weights**2).sum(axis=1) ** 2)
        factor = weights @ self.between
        return np.asarray(within + ratio(wishart_spread(factor @ factor.mT), self.between_dof))

    def without_variation(self) -> tuple[BoolArray, BoolArray]:
        """The arms whose mean has no variance, shape (B, Q); and whether no difference of arms has any, shape (B,)."""
        if (self.variances > self.resolution[:, None]).all():
            none = np.zeros(self.variances.shape, dtype=bool)
            return none, none[:, 0]
        each = np.eye(self.offsets.shape[1])
        return self.variance(each)[0] == 0, np.asarray((self.variance(each[1:] - each[0])[0] == 0).all(axis=1))


def _weighted(values: FloatArray, weights: FloatArray) -> FloatArray:
    """values @ weights.T, in which a NaN spoils only the combinations that use its arm."""
    unknown = np.isnan(values)
    if not unknown.any():
        return values @ weights.T
    return np.where(unknown @ (weights != 0).T, np.nan, np.where(unknown, 0, values) @ weights.T)


def arm_means(cells: Cells, blocks: SmallBlocks, adjustment: Adjustment, small_sample: bool) -> ArmMeans:
    dof = cells.dof - adjustment.leverage if small_sample else cells.dof
    residual = _residual_variances(adjustment.rss, dof)
    none = np.zeros((*cells.count.shape[:2], 0))
    loadings = [none if adjustment.loadings is None else adjustment.loadings]
    between, between_dof = none, np.zeros_like(cells.size)
    own = cells.variance_weight * residual
    total_dof = dof.sum(axis=(1, 2))

    if blocks.count.any():
        means = adjustment.means + (cells.block_outcome - cells.block_outcome[..., :1])
        lone = (cells.count == 1) & ~blocks.compared
        own = np.where(lone, lone_variances(cells, means), own * ~blocks.compared)
        between, between_dof = between_loadings(cells, blocks, means), blocks.dof
        if small_sample and adjustment.across_loadings is not None:
            left = 1 - adjustment.across_leverage / (blocks.count - 1)
            between = np.concatenate([between / np.sqrt(left)[:, None, None], adjustment.across_loadings], axis=-1)
            between_dof = between_dof * left
        total_dof = (dof * ~blocks.compared + lone).sum(axis=(1, 2)) + between_dof

    if small_sample:
        own += adjustment.slope_weight * residual
        if adjustment.slope_loadings is not None:
            loadings.append(adjustment.slope_loadings(residual))

    # In place: with millions of cells, fresh memory costs more than the arithmetic.
    per_dof = np.maximum(dof, 1, out=residual)
    np.divide(own, per_dof, out=per_dof)
    return ArmMeans(
        centre=np.vecdot(cells.share, cells.block_outcome)[:, 0],
        offsets=np.vecdot(cells.share, adjustment.means),
        variances=own.sum(axis=2),
        loadings=np.concatenate(loadings, axis=-1),
        between=between,
        between_dof=between_dof,
        instability=np.vecdot(own, per_dof),
        dof=total_dof,
        resolution=(4 * np.finfo(np.float64).eps * cells.magnitude[:, 0]) ** 2 / cells.size,
        flat=np.broadcast_to(adjustment.flat, cells.size.shape),
        small_sample=small_sample,
    )


def _residual_variances(rss: FloatArray, dof: FloatArray) -> FloatArray:
    """RSS / dof. A cell that spent everything on a slope of its own (a rare level) borrows the pooled variance."""
    if dof.min() >= SPENT:
        return rss / dof
    overall = ratio(rss.sum(axis=(1, 2), keepdims=True), dof.sum(axis=(1, 2), keepdims=True))
    arm_dof = dof.sum(axis=2, keepdims=True)
    borrowed = np.where(arm_dof < SPENT, overall, ratio(rss.sum(axis=2, keepdims=True), arm_dof))
    return np.where(dof < SPENT, borrowed, ratio(rss, dof))
