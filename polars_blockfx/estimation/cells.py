"""The moments of complete designs, and the quantities that every estimator takes from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, take_members, trace_weights, unpack


@dataclass(frozen=True)
class Sizes:
    """What units of unequal size, or with unequal denominators, change."""

    mass: FloatArray  # (B, Q, M), what each cell counts for in its block, and each block in the whole
    inflation: FloatArray  # (B, Q, M), the small-sample factor on a cell's variance
    dof_share: FloatArray  # (B, 1, M), and on its degrees of freedom
    effective: FloatArray  # (B, Q), about how many of the arm's units carry its variance
    dominated: BoolArray  # (B, Q), whether that is too few, and for their being unequal
    lacks_largest: BoolArray  # (B, Q), whether the arm's largest units are much smaller than another arm's
    concentration: FloatArray  # (B, Q, 1), how many times more of the variance a slope absorbs than with equal units
    empty: BoolArray  # (B, Q), the arms whose denominator is not positive
    within: BoolArray  # (B,), whether each cell has a ratio of its own, and not each arm
    index: FloatArray  # (B,), the bias index that decided it
    is_ratio: BoolArray  # (B,)
    weight_factors: FloatArray  # (B, Q, M), by which weights that depend on the arm were freed from it
    dependence: IntArray  # (B,), a `totals.Dependence`

    @property
    def largest_unseen(self) -> BoolArray:
        """Whether a few large units dominate an arm while some arm has none so large; shape (B,)."""
        return np.asarray(self.dominated.any(axis=1) & self.lacks_largest.any(axis=1))


@dataclass(frozen=True)
class SubPlots:
    """Each unit holds S arms. The H arms of whole units make the rest of the design.

    In `totals`, every arm's but the first are differences from the first's. Those keep their digits where clusters
    lie far apart, if the products of the outcome's differences were added up as such.
    """

    products: FloatArray  # (B, H, all pairs of S W columns, M), of the linearized columns; centred and packed
    totals: FloatArray  # (B, H, M, S (W + 2), S (W + 2)), the centred products of the totals
    shift: FloatArray  # (B, H, S W, M): a linearized column is (its total - shift denominator) scale
    scale: FloatArray
    arms: tuple[tuple[int, ...], ...]  # (H, S), positions among all the arms
    rows: FloatArray | None = None  # (B, H, S), each arm's, where they are known to differ

    def by_arm(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values for each whole plot's arm and each arm within it, (B, H, S), in the order of all the arms, (B, Q)."""
        return values.reshape(len(values), -1)[:, np.argsort(np.ravel(self.arms))]


@dataclass(frozen=True)
class Cells:
    """The moments of each block and arm, where every cell has a unit.

    Blocks come last, so that sums over a million of them are BLAS calls.
    """

    count: FloatArray  # (B, Q, M)
    mean: FloatArray  # (B, Q, W, M)
    products: FloatArray  # (B, Q, T, M), centred sums of products, for the T = W (W + 1) / 2 pairs of columns
    cubes: FloatArray | None = None  # (B, Q, M), the outcome's centred sums of cubes; NaN where they were not kept
    sizes: Sizes | None = None
    sub_plots: SubPlots | None = None
    denominators: "Cells | None" = None  # for ratios: the same, with the denominator over its arm's mean as the outcome
    may_be_yes_no: BoolArray | bool = True  # (B,); a quantile of 0 in every arm is no proportion

    def take(self, chosen: BoolArray) -> "Cells":
        return take_members(self, chosen)

    @property
    def arms_in_unit(self) -> int:
        """S. Sums over the arms count each unit this many times."""
        return 1 if self.sub_plots is None else len(self.sub_plots.arms[0])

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
        mass = self.block_size if self.sizes is None else self.sizes.mass.sum(axis=1, keepdims=True)
        return np.asarray(mass / mass.sum(axis=2, keepdims=True))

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
    def cube_dof(self) -> FloatArray:
        """The divisor that makes an arm's sum of centred cubes an unbiased third moment; shape (B, Q)."""
        return np.asarray(np.vecdot(self.dof, 1 - 2 / self.count))

    @cached_property
    def outcome_variance(self) -> FloatArray:
        """The outcome's variance within cells, pooled over each arm; shape (B, Q)."""
        return ratio(self.products[:, :, 0].sum(axis=2), self.arm_dof)

    @cached_property
    def smallest(self) -> FloatArray:
        """The fewest units in a cell, shape (B,)."""
        return np.asarray(self.count.min(axis=(1, 2)))

    @cached_property
    def variance_weight(self) -> FloatArray:
        """u_mq = pi_m^2 / n_mq, shape (B, Q, M)."""
        return self.share**2 / self.count

    @cached_property
    def arm_moments(self) -> tuple[FloatArray, FloatArray]:
        """The second and third moments of each arm's mean, were those of a unit 1; shapes (B, Q)."""
        return self.variance_weight.sum(axis=2), np.vecdot(self.variance_weight, self.share / self.count)

    @cached_property
    def slope_weight(self) -> FloatArray:
        """u_mq / (n_mq - 1), and 0 for a cell of one unit; shape (B, Q, M)."""
        return ratio(self.variance_weight, self.dof)

    @cached_property
    def deviation(self) -> FloatArray:
        """Cell means less their block's mean, shape (B, Q, W, M)."""
        # Differences of nearby numbers are exact; a weighted mean of numbers near 1e9 is not.
        apart: FloatArray = self.mean - self.mean[:, :1]
        weights = (
            self.propensity if self.sizes is None else self.sizes.mass / self.sizes.mass.sum(axis=1, keepdims=True)
        )
        apart -= np.einsum("bqm,bqwm->bwm", weights, apart)[:, None]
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

    @cached_property
    def covariate_means(self) -> FloatArray:
        """Shape (B, p). That of an indicator is a share of the units."""
        mass = self.count if self.sizes is None else self.sizes.mass
        return np.asarray((self.mean[:, :, 1:] @ mass[..., None]).sum(axis=1)[..., 0] / mass.sum(axis=(1, 2))[:, None])

    @cached_property
    def skewness(self) -> FloatArray:
        """The outcome's, within cells and pooled; shape (B,). It is 0 where the moments lack the cubes."""
        if self.cubes is None:
            return np.zeros_like(self.size)
        third = ratio(np.nan_to_num(self.cubes.sum(axis=(1, 2))), self.cube_dof.sum(axis=1))
        return ratio(third, ratio(self.products[:, :, 0].sum(axis=(1, 2)), self.arm_dof.sum(axis=1)) ** 1.5)

    def over_blocks(self, values: FloatArray) -> FloatArray:
        """The size-weighted mean of values of shape (B, Q, k, M); shape (B, Q, k)."""
        return (values @ self.share[..., None])[..., 0]

    def pooled(self, weights: FloatArray) -> FloatArray:
        """Each arm's weighted sum of its cells' product matrices, shape (B, Q, W, W)."""
        return unpack((self.products @ weights[..., None])[..., 0])

    def traces(self, matrix: FloatArray) -> FloatArray:
        """trace(matrix @ S_mq) for one matrix an arm, (B, Q or 1, W, W); shape (B, Q, M)."""
        return (trace_weights(matrix)[..., None, :] @ self.products)[..., 0, :]

    def covariate_traces(self, matrix: FloatArray) -> FloatArray:
        """trace(matrix @ Sxx_mq) for one matrix an arm, (B, Q or 1, p, p); shape (B, Q, M)."""
        padded = np.zeros((*matrix.shape[:2], matrix.shape[2] + 1, matrix.shape[2] + 1))
        padded[..., 1:, 1:] = matrix
        return self.traces(padded)

    def block_covariances(self) -> FloatArray:
        """The covariates' covariance among all the units of each block, shape (B, M, p, p)."""
        within = unpack(self.products.sum(axis=1).mT)
        between = np.einsum("bqm,bqim,bqjm->bmij", self.count, self.deviation, self.deviation)
        return ratio((within + between)[..., 1:, 1:], self.block_size[:, 0, :, None, None] - 1)


MAX_INDEX = 0.5
# In simulations, the bias over the standard error was at most about this many times the index.
BIAS_PER_INDEX = 0.7


def bias_weights(cells: Cells) -> FloatArray:
    """What each cell adds to its arm's index when c = 1, shape (B, Q, M)."""
    bias = cells.share * (1 - cells.propensity) / cells.count
    return np.asarray(bias / np.sqrt(cells.arm_moments[0][..., None]))


def bias_index(cells: Cells, c: FloatArray) -> FloatArray:
    """How far the bias of fits within cells adds up over the blocks, in standard errors; shape (B,).

    For slopes c is the root of their number, and for ratios the denominators' coefficient of variation.
    """
    return np.asarray(c * bias_weights(cells).sum(axis=2).max(axis=1))
