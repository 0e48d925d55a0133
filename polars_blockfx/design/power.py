"""Power, the smallest detectable effect, and the sample size, for a trial like one already run."""

from collections.abc import Callable

import numpy as np
import polars as pl

from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.region import Point, as_point
from polars_blockfx.analysis.run import Result
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError, check_fraction, check_whole
from polars_blockfx.base.labels import frame_of
from polars_blockfx.estimation.methods import estimate
from polars_blockfx.inference.intervals import combine, t_quantile

DEFAULT_POWER = 0.8
MAX_UNITS = 1e15


class Pilot:
    """A new trial's variance falls as 1 / n, the part due to estimating slopes as 1 / n^2, and its df grow as n."""

    def __init__(self, result: Result, terms: Terms, alpha: float) -> None:
        check_fraction("alpha", alpha, 0.05)
        estimates, cells = combine(result.arms, terms.weights), result.batch.cells
        if not (estimates.std_error > 0).all():
            raise BlockfxError("Power needs a positive standard error, and this fit has none. Use a larger pilot.")
        ((_, known),) = estimate(
            cells, result.findings.basis, result.method, result.arms.small_sample, result.members, known_slopes=True
        )
        self.names, self.alpha, self.df = terms.names, alpha, estimates.df[0]
        self.units, self.smallest = int(result.units[0]), 2 * cells.count.shape[1]
        self.variance = combine(known, terms.weights).std_error[0] ** 2
        self.slope_variance = np.maximum(estimates.std_error[0] ** 2 - self.variance, 0)

    def solve(self, effect: Point | None, n: int | None, power: float | None) -> pl.DataFrame:
        if effect is not None and n is not None and power is not None:
            raise BlockfxError("Give at most two of effect, n and power; the one left out is computed.")
        if n is not None:
            check_whole("n", n, self.smallest)
        target = DEFAULT_POWER if power is None else power
        check_fraction("power", target, DEFAULT_POWER)
        if target <= self.alpha:
            raise BlockfxError(f"power must be greater than alpha ({self.alpha}); got {power}.")
        ones = np.ones_like(self.variance)
        size = ones * (self.units if n is None else n)
        if effect is None:
            error = self._std_error(size)
            effects = _smallest(lambda each: self._power(each, size) >= target, 1e-6 * error, 1e12 * error)
        else:
            effects = ones * as_point("effect", effect, self.names)
            if power is not None:
                if (self._power(effects, ones * MAX_UNITS) < target).any():
                    raise BlockfxError("No sample size detects so small an effect. Give the smallest that matters.")
                size = np.ceil(
                    _smallest(lambda each: self._power(effects, each) >= target, ones * self.smallest, ones * MAX_UNITS)
                    - 1e-6
                )
        columns = {
            "term": self.names,
            "effect": effects,
            "n": size.astype(np.int64),
            "power": self._power(effects, size),
        }
        return frame_of([], columns | {"alpha": ones * self.alpha, "std_error": self._std_error(size)})

    def _std_error(self, size: FloatArray) -> FloatArray:
        shrink = self.units / size
        return np.asarray(np.sqrt(self.variance * shrink + self.slope_variance * shrink**2))

    def _power(self, effect: FloatArray, size: FloatArray) -> FloatArray:
        from scipy import special

        df = np.maximum(self.df * size / self.units, np.minimum(self.df, 1))
        shift, critical = np.abs(effect) / self._std_error(size), t_quantile(df, self.alpha / 2)
        normal = special.ndtr(shift - critical) + special.ndtr(-shift - critical)
        # The noncentral t gives NaN far out in a tail, where the chance is 0 to every digit.
        short, wrong_side = (
            np.nan_to_num(special.nctdtr(np.minimum(df, 1e6), np.minimum(shift, 1e4), side * critical))
            for side in (1, -1)
        )
        return np.where(df > 1e6, normal, 1 - short + wrong_side)


def _smallest(enough: Callable[[FloatArray], np.ndarray], low: FloatArray, high: FloatArray) -> FloatArray:
    """Bisection on the log scale, for every term at once."""
    for _ in range(60):
        middle = np.sqrt(low) * np.sqrt(high)
        met = enough(middle)
        low, high = np.where(met, low, middle), np.where(met, middle, high)
    return high
