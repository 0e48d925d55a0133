"""What a rule for slopes gives, and the least squares within cells that the rules share."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariates import Basis
from polars_blockfx.estimation.linalg import apply, diagonal, inverse_root, outer
from polars_blockfx.estimation.small_blocks import block_by_arm_products

# Degrees of freedom below this are zero but for rounding.
ZERO_DOF = 1e-6


@dataclass(frozen=True)
class Adjustment:
    """Cell means and residuals after a method's slopes, and what estimating those slopes costs.

    Covariance terms that are not diagonal are given as loadings L, shape (B, Q, k), standing for L L'.
    """

    means: FloatArray  # (B, Q, M), adjusted cell means less their block's mean outcome
    rss: FloatArray  # (B, Q, M), residual sums of squares
    slopes: FloatArray  # (B, Q or 1, M or 1, p)
    loadings: FloatArray | None = None  # a term of the paper's own covariance
    flat: IntArray | int = 0  # (B,), how many of the method's fits found no variation in some covariate
    # The rest serves the small-sample correction alone.
    leverage: FloatArray | float = 0.0  # (B, Q, M), degrees of freedom that each cell spends on slopes
    slope_variance: FloatArray | float = 0.0  # (B, Q, M), what error in the slopes adds, per unit of residual variance
    slope_loadings: Callable[[FloatArray], FloatArray] | None = None  # from the cells' residual variances
    across_leverage: FloatArray | float = 0.0  # (B,), degrees of freedom spent by each contrast among small blocks
    across_loadings: FloatArray | None = None
    across_inflation: FloatArray | float = 1.0  # (B,), times their variance: its slope term, without loadings
    bias: FloatArray | float = 0.0  # (B,), a bound on the bias, in standard errors

    @property
    def spent(self) -> FloatArray | float:
        """The degrees of freedom that each arm spends on slopes, shape (B, Q)."""
        return self.leverage.sum(axis=2) if isinstance(self.leverage, np.ndarray) else 0.0

    def with_known_slopes(self) -> "Adjustment":
        """The same without the terms for error in the slopes, which fall faster than the rest as a trial grows."""
        across = None if self.across_loadings is None else self.across_loadings[..., :0]
        return replace(self, slope_variance=0.0, slope_loadings=None, across_loadings=across, across_inflation=1.0)


@dataclass(frozen=True)
class PooledFit:
    """Weighted least squares within cells: one slope an arm, or one shared by all (the arm axis is then 1)."""

    cells: Cells
    basis: Basis
    weights: FloatArray  # (B, Q, M)
    root: FloatArray  # (B, Q, p, p), R R' = A^-1 in whitened coordinates
    white_slopes: FloatArray  # (B, Q, p)
    flat: IntArray  # (B,)

    @classmethod
    def of(cls, cells: Cells, basis: Basis, weights: FloatArray, shared: bool = False) -> "PooledFit":
        """The fit with these weights on the cells' sums of products, shape (B, Q, M)."""
        pooled, scale = cells.pooled(weights), np.vecdot(weights, cells.dof)
        if shared:
            pooled, scale = pooled.sum(axis=1, keepdims=True), scale.sum(axis=1, keepdims=True)
        white = basis.matrix[:, None]
        half, kept = guarded_root(white.mT @ pooled[..., 1:, 1:] @ white, scale, basis)
        slopes = apply(half, apply((white @ half).mT, pooled[..., 0, 1:]))
        return cls(cells, basis, weights, half, slopes, (kept.sum(axis=-1) < basis.rank[:, None]).sum(axis=1))

    @property
    def slopes(self) -> FloatArray:
        return self.white_slopes @ self.basis.matrix.mT

    def leverage(self) -> FloatArray:
        """The degrees of freedom that each cell spends, w_mq trace(A^-1 Sxx_mq); shape (B, Q, M)."""
        half = self.basis.matrix[:, None] @ self.root
        return self._weighted_traces(half @ half.mT)

    def slope_variance(self, white_imbalance: FloatArray) -> FloatArray:
        """The sandwich variance of slopes times imbalance, for each cell's unit of residual variance; (B, Q, M)."""
        direction = apply(self.root, apply(self.root.mT, white_imbalance)) @ self.basis.matrix.mT
        weighted = self._weighted_traces(outer(direction))
        weighted *= self.weights
        return np.maximum(weighted, 0, out=weighted)

    def _weighted_traces(self, matrix: FloatArray) -> FloatArray:
        """w_mq trace(matrix @ Sxx_mq)."""
        traces = self.cells.covariate_traces(matrix)
        traces *= self.weights
        return traces


def guarded_root(white: FloatArray, scale: FloatArray, basis: Basis) -> tuple[FloatArray, BoolArray]:
    """The inverse root of whitened sums of products that would be `scale` times I for typical cells."""
    tolerance = basis.tolerance.reshape(-1, *[1] * (scale.ndim - 1))
    return inverse_root(white, tolerance * np.maximum(scale, diagonal(white).max(axis=-1, initial=0)))


def residuals(cells: Cells, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Adjusted cell means and residual sums of squares for slopes of shape (B, Q or 1, p)."""
    line = np.concatenate([np.ones((*slopes.shape[:2], 1)), -slopes], axis=-1)
    means = (line[:, :, None] @ cells.deviation)[:, :, 0]
    return means, without_rounding(cells.traces(outer(line)), cells)


def without_rounding(rss: FloatArray, cells: Cells) -> FloatArray:
    """The sums of squares, with zero for the rounding error of either sign that an exact fit leaves."""
    rss[rss <= 1e-13 * cells.products[:, :, 0]] = 0
    return rss


def cond_across_blocks(cells: Cells, basis: Basis) -> Adjustment:
    """One slope from the block-by-arm residuals of the small blocks: classical analysis of covariance."""
    products = block_by_arm_products(cells, basis.blocks)
    half = basis.matrix / np.sqrt(basis.dof)[:, None, None]
    explained = apply(half.mT, products[:, 0, 1:])
    rss = products[:, 0, 0] - (explained**2).sum(axis=-1)
    variance = ratio(rss * (rss > 1e-13 * products[:, 0, 0]), basis.dof - basis.rank)
    slopes = apply(half, explained)[:, None]
    return Adjustment(
        *residuals(cells, slopes),
        slopes[:, :, None],
        across_leverage=basis.rank / max(cells.count.shape[1] / cells.arms_in_unit - 1, 1),
        across_loadings=cells.imbalance @ half * np.sqrt(variance * cells.arms_in_unit)[:, None, None],
    )


def of_both_totals(cells: Cells, linearized: Adjustment, denominators: Adjustment) -> Adjustment:
    """A ratio's adjusted numerator over its adjusted denominator, from the adjustments of T - r D and of D."""
    assert cells.sizes is not None and cells.denominators is not None
    moved = np.vecdot(cells.share, denominators.means - cells.denominators.deviation[:, :, 0])[..., None]
    change = np.vecdot(cells.share, linearized.means - cells.deviation[:, :, 0])[..., None]
    # A slope that takes away half of a denominator is noise, and dividing by what is left would be wild.
    scale = np.maximum(1 + moved * cells.sizes.is_ratio[:, None, None], 0.5)
    return replace(linearized, means=linearized.means + change * (1 / scale - 1))
