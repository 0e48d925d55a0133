"""The covariates: coordinates in which their order, units and coding no longer matter, and what became of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, take_members, unpack
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import COLLINEAR, apply, diagonal, inverse_root, standardized_inverse_root
from polars_blockfx.estimation.small_blocks import SmallBlocks, block_by_arm_products

# Variation this small, relative to a column's size, is what arithmetic leaves behind on a constant.
ROUNDING = 1e-13
UNITS_PER_PARAMETER = 5
# So that a product of many blocks stays in the processor's cache.
BLOCKS_AT_ONCE = 4096
# In standard errors, how much greater an arm's imbalance may be by its own covariance than by the pooled one.
MAX_EXCESS_IMBALANCE = 0.5


@dataclass(frozen=True)
class Basis:
    """Coordinates for the covariates: `x @ matrix` has unit covariance in the variation that slopes come from."""

    matrix: FloatArray  # (B, p, p), with a zero column for each direction dropped
    rank: IntArray  # (B,), the number of independent covariate columns
    varies: BoolArray  # (B, p)
    scatter: FloatArray  # (B, p, p), the sums of products that were whitened
    dof: FloatArray  # (B,), their degrees of freedom
    tolerance: FloatArray  # (B,), the relative size of rounding error in these coordinates
    free: FloatArray  # (B,), those of them that belong to different units
    across_blocks: BoolArray  # (B,), whether that variation is among small blocks, not within cells
    blocks: SmallBlocks

    def take(self, chosen: BoolArray) -> "Basis":
        return take_members(self, chosen)


def whiten(cells: Cells) -> Basis:
    """Coordinates in which the covariates have unit covariance, within cells or else among small blocks."""
    scatter = unpack(cells.products.sum(axis=(1, 3)))[:, 1:, 1:]
    total = scatter.copy()
    for start in range(0, cells.count.shape[2], BLOCKS_AT_ONCE):
        apart, count = (part[..., start : start + BLOCKS_AT_ONCE] for part in (cells.deviation[:, :, 1:], cells.count))
        total += ((apart * count[:, :, None]) @ apart.mT).sum(axis=1)
    noise = (ROUNDING * cells.magnitude[:, 1:]) ** 2 * cells.size[:, None]
    dof = cells.dof.sum(axis=(1, 2))

    blocks = SmallBlocks.of(cells)
    across = blocks.pooled
    if across.any():
        columns = standardized_inverse_root(total, diagonal(total) > noise)[1].sum(axis=1)
        across_dof = (blocks.count - 1) * (cells.count.shape[1] - 1)
        # A slope on d degrees of freedom adds p / (d - p - 1) to the residual variance: at 2p + 1 it doubles it.
        hopeless = (dof <= 2 * columns + 1) & (across_dof > dof)
        outmatched = (dof < 5 * (columns + 1)) & (across_dof > 4 * dof)
        across = across & (hopeless | outmatched)
        scatter = np.where(across[:, None, None], block_by_arm_products(cells, blocks)[:, 1:, 1:], scatter)
        dof = np.where(across, across_dof, dof)

    varies = diagonal(scatter) > noise + ROUNDING * diagonal(total)
    # Two steps: a direction with no variation in `scatter` may still differ between arms, and the
    # variation within blocks is the one measure of what remains that does not depend on the coding.
    first, _ = standardized_inverse_root(total, varies)
    amplification = (first**2 * diagonal(total)[..., None]).sum(axis=(1, 2))
    tolerance = np.maximum(COLLINEAR, 1e-14 * amplification)
    second, kept = inverse_root(first.mT @ scatter @ first, tolerance)
    matrix = first @ second * np.sqrt(dof)[:, None, None]
    wholes = cells.count.shape[1] / cells.arms_in_unit
    free = np.where(across, (blocks.count - 1) * max(wholes - 1, 1), dof / cells.arms_in_unit)
    return Basis(matrix, kept.sum(axis=1), varies, scatter, dof, tolerance, free, across, blocks)


def enough_for_slopes(basis: Basis) -> IntArray:
    """The units that `auto` wants behind each set of slopes, shape (B,)."""
    return UNITS_PER_PARAMETER * (basis.rank + 1)


def extrapolating_arms(cells: Cells, basis: Basis, however_thin: bool = False) -> BoolArray:
    """The arms whose own slopes would be read far from their data, shape (B, Q). It sees no outcomes.

    Such an arm lacks a covariate's extreme values, or nearly lacks a level, so that its Mahalanobis distance from the
    overall means is much greater by its own covariance. Unless `however_thin`, the arms are not judged if one is too
    thin for `auto` to give it slopes.
    """
    enough = however_thin | (cells.arm_dof.min(axis=1) >= enough_for_slopes(basis))
    judged = enough & ~basis.across_blocks & (basis.rank > 0)
    if not judged.any():
        return np.zeros(cells.arm_dof.shape, dtype=bool)
    white, mass = basis.matrix[:, None], np.vecdot(cells.slope_weight, cells.dof)
    covariance = ratio(white.mT @ cells.pooled(cells.slope_weight)[..., 1:, 1:] @ white, mass[..., None, None])
    imbalance = cells.imbalance @ basis.matrix / np.sqrt(cells.arm_moments[0])[..., None]
    distance = _squared_distances(covariance, imbalance, cells.arm_dof, basis.rank[:, None])
    excess = np.sqrt(distance) - np.linalg.norm(imbalance, axis=-1)
    return np.asarray((excess > MAX_EXCESS_IMBALANCE) & judged[:, None])


def extrapolating_cells(cells: Cells, basis: Basis) -> BoolArray:
    """The arms whose cells' own slopes would be, shape (B, Q): the same test, with each cell set against its block."""
    judged = (cells.smallest >= enough_for_slopes(basis)) & (basis.rank > 0)
    if not judged.any():
        return np.zeros(cells.arm_dof.shape, dtype=bool)
    white, rank = basis.matrix[:, None, None], basis.rank[:, None, None]
    scatter = white.mT @ unpack(cells.products.mT)[..., 1:, 1:] @ white
    imbalance = apply(white.mT, cells.deviation[:, :, 1:].mT) * np.sqrt(cells.count)[..., None]
    block_dof = cells.dof.sum(axis=1, keepdims=True)
    in_cell, in_block = (
        np.vecdot(cells.variance_weight, _squared_distances(ratio(sums, dof[..., None, None]), imbalance, dof, rank))
        for sums, dof in ((scatter, cells.dof), (scatter.sum(axis=1, keepdims=True), block_dof))
    )
    excess = (np.sqrt(in_cell) - np.sqrt(in_block)) / np.sqrt(cells.arm_moments[0])
    return np.asarray((excess > MAX_EXCESS_IMBALANCE) & judged[:, None])


def _squared_distances(covariance: FloatArray, imbalance: FloatArray, dof: FloatArray, rank: IntArray) -> FloatArray:
    """Mahalanobis's, for whitened imbalances in standard errors and covariances on `dof` degrees of freedom."""
    variances, directions = np.linalg.eigh(covariance)
    squares = apply(directions.mT, imbalance) ** 2
    # A level that is lacking counts as if it had one unit, where about as many were due as its squared imbalance.
    lacking = (squares * (variances <= COLLINEAR)).sum(axis=-1)
    distance = ratio(squares, variances * (variances > COLLINEAR)).sum(axis=-1) + lacking * np.maximum(lacking, 1)
    # Inverting a covariance on few degrees of freedom lengthens every distance.
    return np.asarray(distance * np.maximum(1 - ratio(rank + 1, dof, otherwise=1.0), 0))


@dataclass(frozen=True)
class Covariate:
    """The run of covariate columns that one of the user's expands to."""

    name: str
    columns: slice
    categorical: bool
    gappy: bool  # whether the last column is the indicator of being missing

    def levels(self, cells: Cells) -> IntArray:
        return self.levels_in(cells.covariate_means)

    def levels_in(self, means: FloatArray) -> IntArray:
        """How many of its levels occur, from the mean of every covariate column, (B, p); 0 for a number."""
        return np.asarray((means[:, self.columns] > 1e-13).sum(axis=1) * self.categorical)


@dataclass(frozen=True)
class Use:
    """What became of one covariate. Each array has shape (B,)."""

    covariate: Covariate
    levels: IntArray
    gaps: FloatArray  # the share that is missing
    varies: BoolArray
    redundant: BoolArray  # whether it adds less than it should to the covariates before it


def uses(
    covariates: Sequence[Covariate],
    means: FloatArray,
    scatter: FloatArray,
    varies: BoolArray,
    rank: IntArray,
    dof: FloatArray,
) -> tuple[list[Use], BoolArray]:
    """What became of each covariate, and whether together they are collinear, shape (B,).

    The last four arguments are as in `Basis`.
    """
    expected = []
    for covariate in covariates:
        varying = varies[:, covariate.columns].sum(axis=1)
        # A full set of indicators adds to one, so one of them is always redundant.
        expected.append(np.maximum(varying - 1, np.minimum(varying, 1)) if covariate.categorical else varying)
    collinear = (sum(expected) > rank) & (dof > rank)
    covariate_uses, before = [], np.zeros(collinear.sum(), dtype=np.int64)
    for covariate, wanted in zip(covariates, expected, strict=True):
        redundant = np.zeros_like(collinear)
        if collinear.any():
            end = covariate.columns.stop
            kept = standardized_inverse_root(scatter[collinear, :end, :end], varies[collinear, :end])[1]
            redundant[collinear], before = kept.sum(axis=1) - before < wanted[collinear], kept.sum(axis=1)
        gaps = means[:, covariate.columns.stop - 1] * covariate.gappy
        covariate_uses.append(Use(covariate, covariate.levels_in(means), gaps, wanted > 0, redundant))
    return covariate_uses, collinear
