"""Power, the smallest detectable effect, and the sample size, for a trial like one already run."""

from collections.abc import Callable
from functools import cache

import numpy as np
import polars as pl

from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.region import Point, as_point
from polars_blockfx.analysis.run import Result
from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.base.errors import BlockfxError, check_fraction, check_whole
from polars_blockfx.base.labels import frame_of
from polars_blockfx.design.rehearsal import Rehearsal
from polars_blockfx.estimation.methods import estimate
from polars_blockfx.inference.intervals import combine, t_quantile

DEFAULT_POWER = 0.8
MAX_UNITS = 1e15
# A trial is large from this many degrees of freedom, and this many units in its smallest arm.
LARGE_DF = 30
LARGE_ARM = 12
MOST_REHEARSED = 2000


class Pilot:
    """A new trial's variance falls as 1 / n, and the part due to estimating slopes as 1 / n^2.

    A large trial's degrees of freedom grow as n. A small one is rehearsed.
    """

    def __init__(self, result: Result, terms: Terms, options: Options, alpha: float) -> None:
        check_fraction("alpha", alpha, 0.05)
        estimates, cells, basis = combine(result.arms, terms.weights), result.batch.cells, result.findings.basis
        if not (estimates.std_error > 0).all():
            raise BlockfxError("Power needs a positive standard error, and this fit has none. Use a larger pilot.")
        known, plain = (
            next(estimate(cells, basis, method, options.settings, result.members, known_slopes=True))[1]
            for method in (result.method, "unadj")
        )
        self.names, self.alpha, self.df = terms.names, alpha, estimates.df[0]
        self.units, self.smallest = int(result.units[0]), 2 * cells.count.shape[1]
        self.variance = known.variance(terms.weights)[0][0]
        self.slope_variance = np.maximum(estimates.std_error[0] ** 2 - self.variance, 0)

        count, covariates = cells.count[0], int(basis.rank[0]) * (result.method != "unadj" or options.method == "auto")
        in_arm = count.sum(axis=1)
        spread = np.sqrt(1.0 if basis.blocks.count[0] else known.within.variance(np.eye(in_arm.size))[0][0] * in_arm)
        weights = terms.weights * spread
        weights *= np.sqrt(ratio(self.variance, weights**2 @ (1 / in_arm)))[:, None]
        explained = max(plain.variance(terms.weights)[0].sum() / self.variance.sum() - 1, 0)
        self._rehearse = cache(Rehearsal(count, weights, covariates, explained, options.method, alpha / 2).run)
        large = max(LARGE_DF / self.df.min(), (LARGE_ARM + 3 * covariates) / in_arm.min()) * self.units
        self._large = min(large, MOST_REHEARSED) * options.small_sample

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
            if (self._power(effects, size) < target).any():
                raise BlockfxError(f"With {int(size[0])} units this method has no test. Use more, or fewer covariates.")
        else:
            effects = ones * as_point("effect", effect, self.names)
            if power is not None:
                if (self._power(effects, ones * MAX_UNITS) < target).any():
                    raise BlockfxError("No sample size detects so small an effect. Give the smallest that matters.")
                size = self._units_needed(effects, target)
        columns = {
            "term": self.names,
            "effect": effects,
            "n": size.astype(np.int64),
            "power": self._power(effects, size),
        }
        return frame_of([], columns | {"alpha": ones * self.alpha, "std_error": self._std_error(size)})

    def _units_needed(self, effect: FloatArray, target: float) -> FloatArray:
        """Bisection among whole numbers, for every term at once."""
        low, high = np.full_like(effect, self.smallest - 1), np.full_like(effect, MAX_UNITS)
        while (high - low > 1).any():
            middle = np.minimum(np.maximum(np.floor(np.sqrt(low * high)), low + 1), np.maximum(high - 1, low + 1))
            met = self._power(effect, middle) >= target
            low, high = np.where(met, low, middle), np.where(met, middle, high)
        return high

    def _std_error(self, size: FloatArray) -> FloatArray:
        shrink = self.units / size
        return np.asarray(np.sqrt(self.variance * shrink + self.slope_variance * shrink**2))

    def _power(self, effect: FloatArray, size: FloatArray) -> FloatArray:
        power = self._large_trial_power(effect, size)
        for units in np.unique(size[size < self._large]):
            error, half_width = self._rehearse(int(units))
            rejected = (np.abs(effect + error) > half_width).mean(axis=0) + (np.abs(effect - error) > half_width).mean(
                axis=0
            )
            power = np.where(size == units, rejected / 2, power)
        return power

    def _large_trial_power(self, effect: FloatArray, size: FloatArray) -> FloatArray:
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
