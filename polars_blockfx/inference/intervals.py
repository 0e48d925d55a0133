"""Linear combinations of arm means, one at a time: estimates, standard errors, intervals and p-values."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.estimation.means import Means

ALTERNATIVES = ("two-sided", "greater", "less")


@dataclass(frozen=True)
class Estimates:
    """Each has shape (batch, combinations). NaN stands for a number that does not exist."""

    estimate: FloatArray
    std_error: FloatArray
    df: FloatArray

    @property
    def statistic(self) -> FloatArray:
        return ratio(self.estimate, self.std_error, otherwise=np.nan)

    @property
    def p_value(self) -> FloatArray:
        return Test().p_value(self.statistic, self.df)

    def interval(self, confidence: FloatArray | float, test: "Test | None" = None) -> tuple[FloatArray, FloatArray]:
        test = test or Test()
        half = self.std_error * test.critical(self.df, 1 - confidence)
        endless = np.where(np.isnan(half), np.nan, np.inf)
        below, above = (endless if test.alternative == side else half for side in ("less", "greater"))
        return self.estimate - below, self.estimate + above


@dataclass(frozen=True)
class Test:
    """The last step, from a t statistic to a decision."""

    alternative: str = "two-sided"
    # Under continuous monitoring: the share of the planned units so far, and the level that the boundary is tuned for.
    progress: FloatArray | None = None
    alpha: float = 0.05

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def critical(self, df: FloatArray, alpha: FloatArray | float) -> FloatArray:
        if self.progress is None:
            return t_quantile(df, alpha / self.sides)
        # Waudby-Smith and others' normal mixture, carried over to t at the same tail.
        r = self._information(self.progress)
        odds = np.sqrt(1 + r) / alpha if self.sides == 2 else 1 + np.sqrt(1 + r) / (2 * alpha)
        return t_quantile(df, t_tail(np.array(np.inf), np.sqrt(2 * (1 + 1 / r) * np.log(odds))))

    def p_value(self, statistic: FloatArray, df: FloatArray) -> FloatArray:
        tail = t_tail(df, {"greater": statistic, "less": -statistic}.get(self.alternative, np.abs(statistic)))
        if self.progress is None:
            return self.sides * tail
        r, z = self._information(self.progress), np.maximum(t_quantile(np.array(np.inf), tail), 0)
        with np.errstate(over="ignore", divide="ignore"):
            odds = np.exp(z**2 * r / (2 * (1 + r)))
            return np.asarray(np.minimum(np.sqrt(1 + r) / (odds if self.sides == 2 else 2 * (odds - 1)), 1))

    def _information(self, progress: FloatArray) -> FloatArray:
        twice = -2 * np.log(min(self.alpha * 2 / self.sides, 0.9))
        return np.asarray(progress * (twice + np.log1p(twice)))


def combine(means: Means, weights: FloatArray) -> Estimates:
    """`weights` has shape (combinations, parameters). Degrees of freedom are Satterthwaite's."""
    variance, unsteady = means.variance(weights)
    df = np.full_like(variance, np.inf)
    if means.small_sample:
        df = np.minimum(ratio(variance**2, unsteady * (variance > 0), otherwise=np.inf), means.dof[:, None])
    return Estimates(means.estimate(weights), np.sqrt(variance), df)


def t_tail(df: FloatArray, statistic: FloatArray) -> FloatArray:
    """The chance that Student's t (normal where df is infinite) exceeds the statistic."""
    from scipy import special

    return np.asarray(special.ndtr(-statistic) if np.isinf(df).all() else special.stdtr(df, -statistic))


def t_quantile(df: FloatArray, tail: FloatArray | float) -> FloatArray:
    """The value that Student's t exceeds with chance `tail`."""
    from scipy import special

    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
