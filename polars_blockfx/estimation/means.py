"""What every estimator ends as, and all that a contrast may know of it."""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, take_members


@dataclass(frozen=True)
class Settings:
    """The options that change a covariance."""

    small_sample: bool = True
    population: bool = False
    covariance_only: bool = False  # as for a statistic of each of many draws: no tails, and no doubts are looked for


class Means(Protocol):
    """Estimated parameters, such as arm means, that answer for linear combinations `weights` of shape (K, parameters).

    NaN stands for a number that does not exist.
    """

    @property
    def dof(self) -> FloatArray:
        """All the residual degrees of freedom, shape (B,)."""

    @property
    def small_sample(self) -> bool:
        """Whether to allow for error in the estimated covariance."""

    def take(self, chosen: BoolArray) -> Self:
        """Some members of the batch."""

    def estimate(self, weights: FloatArray) -> FloatArray:
        """Shape (B, K)."""

    def variance(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each combination's estimated variance, and half the variance of that estimate; shapes (B, K)."""

    def covariance(self, weights: FloatArray) -> FloatArray:
        """Shape (B, K, K)."""

    def joint_df(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For weights (B, K, parameters) whose covariance is the identity, how well it is known; shapes (B,).

        They are the degrees of freedom of a Wishart matrix that varies as much, and the most that its size has.
        """

    def testable(self, weights: FloatArray) -> FloatArray:
        """Independent combinations of these contrasts, as many as the design can estimate."""


@dataclass(frozen=True)
class Proportions:
    """Combinations of a yes/no outcome as one weighted proportion less another. Shapes (2, B, K), in that order."""

    weight: FloatArray  # positive, or 0 for a side that the combination lacks
    share: FloatArray  # the proportion
    units: FloatArray  # the effective number behind it
    extra_variance: FloatArray  # (B, K), what the estimate has beyond theirs, as from estimated slopes
    few: BoolArray  # (B, K), where events are so few that the interval is a score interval


@dataclass(frozen=True)
class Tails:
    """How far from normal some combinations' estimates are; shapes (B, K)."""

    skewness: FloatArray  # 0 where it is too slight to matter
    std_error: FloatArray  # the one for the limit on the long side
    df: FloatArray  # the most degrees of freedom that the variance has
    df_cost: FloatArray  # what the tail adds to their reciprocal
    proportions: Proportions | None = None

    @property
    def scored(self) -> BoolArray:
        """The combinations that get a score interval."""
        return np.zeros(self.skewness.shape, dtype=bool) if self.proportions is None else self.proportions.few

    @property
    def skewed(self) -> BoolArray:
        """Those of the rest whose interval is longer on one side."""
        return np.asarray((self.skewness != 0) & ~self.scored)

    @property
    def asymmetric(self) -> BoolArray:
        return self.scored | self.skewed


@runtime_checkable
class SkewedMeans(Protocol):
    """`Means` that know more of their distribution than its covariance."""

    def tails(self, weights: FloatArray, variance: FloatArray) -> Tails | None:
        """For combinations with this estimated variance, (B, K); None where they are taken to be normal."""


@dataclass(frozen=True)
class Statistics:
    """Each has variance 1. They claim no degrees of freedom, so simultaneous intervals assume no correlation."""

    values: FloatArray  # (B, K)
    small_sample: bool = False

    @property
    def dof(self) -> FloatArray:
        return np.zeros(len(self.values))

    def take(self, chosen: BoolArray) -> "Statistics":
        return take_members(self, chosen)

    def estimate(self, weights: FloatArray) -> FloatArray:
        return self.values @ weights.T

    def variance(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        variance = np.tile(np.vecdot(weights, weights), (len(self.values), 1))
        return variance, np.zeros_like(variance)

    def covariance(self, weights: FloatArray) -> FloatArray:
        return np.tile(weights @ weights.T, (len(self.values), 1, 1))

    def joint_df(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.dof, self.dof

    def testable(self, weights: FloatArray) -> FloatArray:
        return weights[:0]
