"""The moments of complete designs, and the quantities that every estimator takes from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio, take_members
from polars_blockfx.base.packed import trace_weights, unpack


@dataclass(frozen=True)
class Cells:
    """Every cell has a unit. Blocks come last, so that sums over a million of them are BLAS calls."""

    count: FloatArray  # (B, Q, M)
    mean: FloatArray  # (B, Q, W, M)
    products: FloatArray  # (B, Q, T, M), centred sums of products, packed

    def take(self, chosen: BoolArray) -> "Cells":
        return take_members(self, chosen)

    @cached_property
    def block_size(self) -> FloatArray:
        """n_m, shape (B, 1, M)."""
        return np.asarray(self.count.sum(axis=1, keepdims=True))

    @cached_property
    def size(self) -> FloatArray:
        """n, shape (B,)."""
        return np.asarray(self.block_size.sum(axis=(1, 2)))

    @cached_property
    def share(self) -> FloatArray:
        """pi_m, shape (B, 1, M)."""
        return self.block_size / self.size[:, None, None]

    @cached_property
    def propensity(self) -> FloatArray:
        """e_mq, shape (B, Q, M)."""
        return self.count / self.block_size

    @cached_property
    def dof(self) -> FloatArray:
        """n_mq - 1, shape (B, Q, M)."""
        return self.count - 1

    @cached_property
    def arm_dof(self) -> FloatArray:
        """Each arm's within-cell degrees of freedom, shape (B, Q)."""
        return np.asarray(self.dof.sum(axis=2))

    @cached_property
    def smallest(self) -> FloatArray:
        """The fewest units in a cell, shape (B,)."""
        return np.asarray(self.count.min(axis=(1, 2)))

    @cached_property
    def variance_weight(self) -> FloatArray:
        """u_mq = pi_m^2 / n_mq, shape (B, Q, M)."""
        return self.share**2 / self.count

    @cached_property
    def slope_weight(self) -> FloatArray:
        """u_mq / (n_mq - 1), and 0 for a cell of one unit; shape (B, Q, M)."""
        return ratio(self.variance_weight, self.dof)

    @cached_property
    def deviation(self) -> FloatArray:
        """Cell means less their block's mean, shape (B, Q, W, M)."""
        # Differences of nearby numbers are exact; a weighted mean of numbers near 1e9 is not.
        apart: FloatArray = self.mean - self.mean[:, :1]
        apart -= np.einsum("bqm,bqwm->bwm", self.propensity, apart)[:, None]
        return apart

    @cached_property
    def block_outcome(self) -> FloatArray:
        """Each block's mean outcome, shape (B, 1, M)."""
        return self.mean[:, :1, 0] - self.deviation[:, :1, 0]

    @cached_property
    def imbalance(self) -> FloatArray:
        """d_q, each arm's covariate means less the overall ones; shape (B, Q, p)."""
        return self.over_blocks(self.deviation[:, :, 1:])

    @cached_property
    def magnitude(self) -> FloatArray:
        """The root mean square of each column's cell means, which sets its rounding error; shape (B, W)."""
        squares = np.einsum("bqm,bqwm,bqwm->bw", self.count, self.mean, self.mean)
        return np.asarray(np.sqrt(squares / self.size[:, None]))

    def over_blocks(self, values: FloatArray) -> FloatArray:
        """The size-weighted mean of values of shape (B, Q, k, M); shape (B, Q, k)."""
        return (values @ self.share[..., None])[..., 0]

    def pooled(self, weights: FloatArray) -> FloatArray:
        """Each arm's weighted sum of its cells' product matrices, shape (B, Q, W, W)."""
        return unpack((self.products @ weights[..., None])[..., 0])

    def traces(self, matrix: FloatArray) -> FloatArray:
        """trace(matrix @ S_mq) for one matrix an arm, (B, Q or 1, W, W); shape (B, Q, M)."""
        return (trace_weights(matrix)[..., None, :] @ self.products)[..., 0, :]

    def block_covariances(self) -> FloatArray:
        """The covariates' covariance among all the units of each block, shape (B, M, p, p)."""
        within = unpack(self.products.sum(axis=1).mT)
        between = np.einsum("bqm,bqim,bqjm->bmij", self.count, self.deviation, self.deviation)
        return ratio((within + between)[..., 1:, 1:], self.block_size[:, 0, :, None, None] - 1)
