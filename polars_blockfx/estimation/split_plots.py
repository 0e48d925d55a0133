"""Arms that share their clusters: the covariance among a cluster's totals takes the place of a variance."""

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.base.packed import unpack
from polars_blockfx.estimation.cells import SubPlots
from polars_blockfx.estimation.covariance import Linked
from polars_blockfx.estimation.linalg import diagonal, outer, root


def linked(
    plots: SubPlots, slopes: FloatArray, variances: FloatArray, dof: FloatArray, lone: BoolArray, distances: FloatArray
) -> Linked:
    """Give the cells' `variances`, (B, Q, M), the correlations of their residuals.

    Where a cluster is `lone`, its `distances` from the other blocks are its residuals.
    """

    def by_cell(values: np.ndarray) -> np.ndarray:
        """From (B, Q, M, ...) to (B, H, M, S, ...)."""
        return np.moveaxis(values[:, plots.arms], 2, 3)

    slopes = np.broadcast_to(slopes, (*variances.shape, slopes.shape[-1]))
    line = by_cell(np.concatenate([np.ones((*variances.shape, 1)), -slopes], axis=-1))
    products = unpack(plots.products.mT).reshape(*line.shape, *line.shape[-2:])
    residual = np.einsum("...si,...sitj,...tj->...st", line, products, line)
    residual = np.where(by_cell(lone)[..., None], outer(np.nan_to_num(by_cell(distances))), residual)
    scale = ratio(1.0, np.sqrt(np.maximum(diagonal(residual), 0)))
    correlation = residual * outer(scale)
    correlation += np.eye(scale.shape[-1]) * (1 - diagonal(correlation))[..., None]
    return Linked(np.sqrt(by_cell(variances))[..., None] * root(correlation), by_cell(dof).min(axis=-1), plots.arms)
