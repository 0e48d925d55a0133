"""Test statistics whose correlations are not known, as the `Means` that intervals and tests are made from."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, take_members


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
