"""The variance added when the units are a random sample, and the effect wanted is their population's.

The conservative variance already covers the part of the effects that nothing predicts. This adds the rest.
"""

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import compress, root
from polars_blockfx.estimation.small_blocks import SmallBlocks


def among_blocks(cells: Cells, blocks: SmallBlocks, means: FloatArray, variances: FloatArray) -> FloatArray:
    """Loadings for the blocks' random sizes, shape (B, Q, at most Q).

    `means` are the adjusted cell means, and `variances` what each cell adds to its arm's; shapes (B, Q, M).
    """
    # Comparing small blocks already measures how they differ from each other.
    small = cells.share * blocks.compared
    means = np.where(blocks.compared, ratio(np.vecdot(small, means), small.sum(axis=2))[..., None], means)
    apart = means - np.vecdot(cells.share, means)[..., None]
    spread = compress(apart * cells.share / np.sqrt(cells.block_size / cells.arms_in_unit))
    # The cell means' own error would count twice, and with blocks of four it is a quarter of the variance.
    noise = np.nan_to_num(np.vecdot(variances, (1 - cells.share) / cells.block_size))[..., None]
    scale = np.sqrt(np.maximum(noise, 1e-12 * noise.max(axis=1, keepdims=True)))
    vectors, values, _ = np.linalg.svd(ratio(spread, scale), full_matrices=False)
    return np.where(scale > 0, scale * vectors * np.sqrt(np.maximum(values**2 - 1, 0))[:, None], spread)


def through_slopes(cells: Cells, slopes: FloatArray) -> FloatArray:
    """Loadings for the covariates' random means within blocks, from slopes of shape (B, Q or 1, M or 1, p)."""
    covariances = (
        cells.block_covariances() * (cells.share**2 * cells.arms_in_unit / cells.block_size)[:, 0, :, None, None]
    )
    if slopes.shape[2] == 1:
        covariances = covariances.sum(axis=1, keepdims=True)
    scale = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    half = root(ratio(covariances, scale[..., None] * scale[..., None, :]))
    loadings = ((slopes * scale[:, None])[..., None, :] @ half[:, None]).reshape(*slopes.shape[:2], -1)
    return compress(np.broadcast_to(loadings, (*cells.count.shape[:2], loadings.shape[2])))
