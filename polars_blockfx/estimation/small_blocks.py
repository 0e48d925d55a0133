"""Variances for blocks that have a cell of one unit, where no within-cell variance exists."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.estimation.cells import Cells


@dataclass(frozen=True)
class SmallBlocks:
    """Which blocks are small, and whether their variance can come from comparing them with each other."""

    small: BoolArray  # (B, 1, M)
    count: FloatArray  # (B,)
    pooled: BoolArray  # (B,)
    equal: BoolArray  # (B,)

    @classmethod
    def of(cls, cells: Cells) -> "SmallBlocks":
        if (cells.smallest > 1).all():
            none = np.zeros(cells.block_size.shape, dtype=bool)
            return cls(none, np.zeros_like(cells.size), none[:, 0, 0], none[:, 0, 0])
        small = np.asarray((cells.count == 1).any(axis=1, keepdims=True))
        sizes = cells.block_size * small
        count = small.sum(axis=(1, 2)).astype(np.float64)
        total, largest = sizes.sum(axis=(1, 2)), sizes.max(axis=(1, 2))
        equal = largest * count == total
        return cls(small, count, (count >= 2) & (equal | (2 * largest < total)), equal)

    @property
    def compared(self) -> BoolArray:
        """The blocks whose variance comes from `between_loadings`, shape (B, 1, M)."""
        return self.small & self.pooled[:, None, None]


def between_loadings(cells: Cells, blocks: SmallBlocks, means: FloatArray) -> FloatArray:
    """G, with G G' the small blocks' part of the covariance (Pashley and Miratrix, 2021); shape (B, Q, at most Q).

    `means` holds the adjusted cell means, shape (B, Q, M).
    """
    sizes = cells.block_size * blocks.compared
    total = sizes.sum(axis=2, keepdims=True)
    count = blocks.count[:, None, None]
    unequal = ratio(sizes**2, total - 2 * sizes)
    weight = np.where(
        blocks.equal[:, None, None],
        ratio(blocks.compared, count * (count - 1)),
        ratio(unequal, total + unequal.sum(axis=2, keepdims=True)),
    )
    centred = means - ratio((sizes * means).sum(axis=2, keepdims=True), total)
    loadings: FloatArray = centred * np.sqrt(weight) * total / cells.size[:, None, None]
    # A factor, never the product: with blocks 1e8 apart, contrasts of G G' would cancel every digit.
    return np.asarray(np.linalg.qr(loadings.mT, mode="r")).mT


def lone_variances(cells: Cells, means: FloatArray) -> FloatArray:
    """What each cell would add to its arm's variance as a lone unit, measured against the other blocks.

    With one block there is nothing to measure against, and the result is NaN.
    """
    overall = (cells.share * means).sum(axis=2, keepdims=True)
    distance = ratio(means - overall, 1 - cells.share, otherwise=np.nan)
    return np.asarray(cells.share**2 * cells.block_size / (cells.block_size - 1) * distance**2)


def block_by_arm_products(cells: Cells, blocks: SmallBlocks) -> FloatArray:
    """Products of the small blocks' cell means after removing block and arm effects, shape (B, W, W)."""
    chosen = blocks.compared[:, :, None]
    residual = (cells.deviation - cells.deviation.mean(axis=1, keepdims=True)) * chosen
    residual -= ratio(residual.sum(axis=3, keepdims=True), blocks.count[:, None, None, None]) * chosen
    return np.asarray((residual @ residual.mT).sum(axis=1))
