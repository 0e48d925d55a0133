"""One estimate over another: the test of a value of their ratio, and Fieller's interval, which inverts that test."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio


@dataclass(frozen=True)
class Quotient:
    """All have one shape. The true denominator is taken to be positive."""

    top: FloatArray
    bottom: FloatArray
    top_variance: FloatArray
    bottom_variance: FloatArray
    covariance: FloatArray

    @property
    def estimate(self) -> FloatArray:
        return ratio(self.top, self.bottom, np.nan)

    @property
    def std_error(self) -> FloatArray:
        """By the delta method."""
        return ratio(self._spread(self.estimate), np.abs(self.bottom), np.nan)

    def statistic(self, null: float) -> FloatArray:
        return ratio(self.top - null * self.bottom, self._spread(null), np.nan)

    def is_weak(self, critical: FloatArray) -> BoolArray:
        """Whether the denominator cannot be told from zero, so that the interval is unbounded."""
        return np.asarray(self.bottom <= np.abs(critical) * np.sqrt(self.bottom_variance))

    def limit(self, critical: FloatArray) -> FloatArray:
        """The ratio whose statistic is minus `critical`: the upper limit if that is positive."""
        endless = np.isinf(critical) | self.is_weak(np.where(np.isinf(critical), 0, critical))
        finite, estimate = np.where(endless, 0, critical), np.nan_to_num(self.estimate)
        # About the estimate, where the quadratic loses no digits.
        lean = finite * (estimate * self.bottom_variance - self.covariance)
        curvature = np.where(endless, 1, self.bottom**2 - finite**2 * self.bottom_variance)
        reach = finite * (lean + np.sqrt(lean**2 + curvature * self._spread(estimate) ** 2)) / curvature
        return np.where(endless & ~np.isnan(reach), np.copysign(np.inf, critical), estimate + reach)

    def _spread(self, value: FloatArray | float) -> FloatArray:
        """The standard error of the top less `value` times the bottom."""
        squares = self.top_variance + value**2 * self.bottom_variance
        variance = squares - 2 * value * self.covariance
        return np.asarray(np.sqrt(np.where(variance <= 1e-13 * squares, 0, variance)))
