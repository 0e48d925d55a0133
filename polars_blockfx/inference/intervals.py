"""Linear combinations of arm means, one at a time: estimates, standard errors, intervals and p-values."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.estimation.means import Means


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
        return 2 * t_tail(self.df, np.abs(self.statistic))

    def interval(self, confidence: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        half = self.std_error * t_quantile(self.df, (1 - confidence) / 2)
        return self.estimate - half, self.estimate + half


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
