"""Arm means, their covariance, and how well that covariance is known."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, take_members
from polars_blockfx.estimation import covariance, tails
from polars_blockfx.estimation.adjustment import ZERO_DOF, Adjustment
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariance import Independent, Linked, Loadings, linked
from polars_blockfx.estimation.doubts import Doubts
from polars_blockfx.estimation.means import Settings, Tails
from polars_blockfx.estimation.small_blocks import SmallBlocks, between_loadings, lone_distances
from polars_blockfx.estimation.tails import Shape


@dataclass(frozen=True)
class ArmMeans:
    """Means `centre + offsets`, whose covariance is the sum of three parts."""

    centre: FloatArray  # (B,), apart from the offsets so that contrasts keep their digits near 1e9
    offsets: FloatArray  # (B, Q)
    within: Independent | Linked  # from the variation within cells
    between: Loadings  # from the variation among small blocks
    known: Loadings  # the terms taken to have no error of their own, such as that for the slopes of `cond`
    dof: FloatArray  # (B,), all the residual degrees of freedom
    resolution: FloatArray  # (B,), a variance below this is rounding error
    flat: IntArray  # (B,), as in `Adjustment`
    borrowed: BoolArray  # (B, Q), the arms that took the larger of their own and the pooled variance
    doubts: Doubts
    shape: Shape | None  # only with the small-sample correction
    small_sample: bool

    def take(self, chosen: BoolArray) -> "ArmMeans":
        return take_members(self, chosen)

    def estimate(self, weights: FloatArray) -> FloatArray:
        total = weights.sum(axis=1)
        # Weights such as thirds add to 1e-16, not 0, and the centre may be 1e9.
        total[np.abs(total) <= 1e-14 * np.abs(weights).sum(axis=1)] = 0
        return np.asarray(self.offsets @ weights.T + self.centre[:, None] * total)

    def variance(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        variance, satterthwaite_denominator = np.sum([part.variance(weights) for part in self._parts], axis=0)
        variance[variance <= self.resolution[:, None] * np.vecdot(weights, weights)] = 0
        return variance, satterthwaite_denominator

    def covariance(self, weights: FloatArray) -> FloatArray:
        factor = np.concatenate([part.factor(weights) for part in self._parts], axis=-1)
        factor[np.vecdot(factor, factor) <= self.resolution[:, None] * np.vecdot(weights, weights)] = 0
        return np.asarray(factor @ factor.mT)

    def joint_df(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        rank, error = weights.shape[1], np.sum([part.error(weights) for part in self._parts], axis=0)
        return ratio(rank * (rank + 1), error, otherwise=np.inf), self.dof

    def testable(self, weights: FloatArray) -> FloatArray:
        return weights

    def tails(self, weights: FloatArray, variance: FloatArray) -> Tails | None:
        return None if self.shape is None or self.shape.is_normal else self.shape.tails(weights, variance)

    @property
    def has_score_intervals(self) -> BoolArray:
        """Whether the outcome is yes/no, and few events would get a score interval; shape (B,)."""
        return np.zeros(len(self.offsets), dtype=bool) if self.shape is None else self.shape.yes_no

    def without_variation(self) -> tuple[BoolArray, BoolArray]:
        """The arms whose mean has no variance, shape (B, Q); and whether no difference of arms has any, shape (B,)."""
        if isinstance(self.within, Independent) and (self.within.variances > self.resolution[:, None]).all():
            none = np.zeros(self.offsets.shape, dtype=bool)
            return none, none[:, 0]
        arms = np.eye(self.offsets.shape[1])
        return self.variance(arms)[0] == 0, np.asarray((self.variance(arms[1:] - arms[0])[0] == 0).all(axis=1))

    @property
    def _parts(self) -> list[Independent | Linked | Loadings]:
        return [self.within, *(part for part in (self.known, self.between) if part.loadings.size)]


def arm_means(cells: Cells, blocks: SmallBlocks, adjustment: Adjustment, settings: Settings) -> ArmMeans:
    """The arms' adjusted means, with the paper's covariance V_hat_n / n: the sum of pi_m^2 s2_mq / n_mq (Section 2.3).

    Cells of one unit, the population's effect and the small-sample correction go beyond the paper.
    """
    small_sample = settings.small_sample
    dof = cells.dof - adjustment.leverage if small_sample else cells.dof
    residual = _residual_variances(adjustment.rss, dof)
    none = np.zeros((*cells.count.shape[:2], 0))
    known = [none if adjustment.loadings is None else adjustment.loadings]
    between, between_dof = none, np.zeros_like(cells.size)
    variances = cells.variance_weight * residual
    total_dof = dof.sum(axis=(1, 2)) / cells.arms_in_unit

    if blocks.count.any() or settings.population or cells.sub_plots:
        means = adjustment.means + (cells.block_outcome - cells.block_outcome[..., :1])
        lone = (cells.count == 1) & ~blocks.compared
        distances = lone_distances(cells, means) if lone.any() else np.zeros(lone.shape)
    if blocks.count.any():
        variances = np.where(lone, distances**2, variances * ~blocks.compared)
        between, between_dof = between_loadings(cells, blocks, means), blocks.dof
        if small_sample and adjustment.across_loadings is not None:
            left = 1 - adjustment.across_leverage / (blocks.count - 1)
            between *= np.sqrt(adjustment.across_inflation / left)[:, None, None]
            between, between_dof = np.concatenate([between, adjustment.across_loadings], axis=-1), between_dof * left
        total_dof = (dof * ~blocks.compared + lone).sum(axis=(1, 2)) / cells.arms_in_unit + between_dof

    if settings.population:
        # With sub-plots the cells' errors are shared, and counting them twice is the safe side.
        known.append(covariance.among_blocks(cells, blocks, means, variances * (cells.sub_plots is None)))
        if adjustment.loadings is None:  # Those of cond2 are this term already.
            known.append(covariance.through_slopes(cells, adjustment.slopes))

    added, no_arm = np.zeros(cells.arm_dof.shape), np.zeros(cells.arm_dof.shape, dtype=bool)
    borrowed = tails.exposed(cells) if small_sample and cells.cubes is not None else no_arm
    if small_sample:
        variances += adjustment.slope_variance * residual
        if adjustment.slope_loadings is not None:
            known.append(adjustment.slope_loadings(residual))
        if np.any(adjustment.bias):
            variances *= 1 + np.reshape(adjustment.bias, (-1, 1, 1)) ** 2
        if borrowed.any():
            before = variances.sum(axis=2)
            variances, dof, lacking = tails.borrow(cells, blocks, adjustment, borrowed, variances, dof, between)
            known.append(lacking)
            added = np.nan_to_num(variances.sum(axis=2) - before + (lacking**2).sum(axis=2))
        if (sizes := cells.sizes) is not None:
            variances, dof = variances * sizes.inflation, dof * sizes.dof_share
            # Slopes fit the largest units best, and theirs are the residuals that make most of the variance.
            variances *= 1 + (sizes.concentration - 1) * (adjustment.spent / cells.count.sum(axis=2))[..., None]
            between = between * np.sqrt(sizes.inflation[..., :1])
            between_dof = np.maximum(between_dof * sizes.dof_share.mean(axis=(1, 2)), np.minimum(between_dof, 1))

    has_shape = small_sample and (not settings.covariance_only or cells.sub_plots is not None)
    shape = tails.shape_of(cells, blocks, adjustment, variances, dof, added) if has_shape else None
    # In place: with millions of cells, fresh memory costs more than the arithmetic.
    dof = np.maximum(dof, 1, out=residual)
    within: Independent | Linked
    if cells.sub_plots is None:
        within = Independent(variances.sum(axis=2), np.vecdot(variances, np.divide(variances, dof, out=dof)))
    else:
        within = linked(cells.sub_plots, adjustment.slopes, variances, dof, lone, distances)
        if shape is not None and (lacking := tails.borrow_within_clusters(cells, within, shape)).any():
            known.append(np.sqrt(lacking)[..., None] * np.eye(lacking.shape[1]))
    return ArmMeans(
        centre=np.vecdot(cells.share, cells.block_outcome)[:, 0],
        offsets=np.vecdot(cells.share, adjustment.means),
        within=within,
        between=Loadings(between, between_dof),
        known=Loadings(np.concatenate(known, axis=-1), np.zeros_like(cells.size)),
        dof=total_dof,
        resolution=(4 * np.finfo(np.float64).eps * cells.magnitude[:, 0]) ** 2 / cells.size,
        flat=np.broadcast_to(adjustment.flat, cells.size.shape),
        borrowed=borrowed,
        doubts=Doubts.none(no_arm) if shape is None else Doubts.of(cells, blocks, adjustment, shape),
        small_sample=small_sample,
        shape=shape,
    )


def _residual_variances(rss: FloatArray, dof: FloatArray) -> FloatArray:
    """RSS / dof. A cell that spent everything on a slope of its own (a rare level) borrows the pooled variance."""
    if dof.min() >= ZERO_DOF:
        return rss / dof
    overall = ratio(rss.sum(axis=(1, 2), keepdims=True), dof.sum(axis=(1, 2), keepdims=True))
    arm_dof = dof.sum(axis=2, keepdims=True)
    borrowed = np.where(arm_dof < ZERO_DOF, overall, ratio(rss.sum(axis=2, keepdims=True), arm_dof))
    return np.where(dof < ZERO_DOF, borrowed, ratio(rss, dof))
