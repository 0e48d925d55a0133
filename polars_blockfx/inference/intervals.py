"""Linear combinations of arm means, one at a time: estimates, standard errors, intervals and p-values."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.estimation.arm_means import ArmMeans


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


def combine(arms: ArmMeans, weights: FloatArray) -> Estimates:
    """`weights` has shape (combinations, arms). Degrees of freedom are Satterthwaite's."""
    squares = weights**2
    between = ((weights @ arms.between) ** 2).sum(axis=-1)
    variance = _weighted(arms.variances, squares) + ((weights @ arms.loadings) ** 2).sum(axis=-1) + between
    variance[variance <= arms.resolution[:, None] * squares.sum(axis=1)] = 0
    df = np.full_like(variance, np.inf)
    if arms.small_sample:
        unsteady = _weighted(arms.instability, squares**2) + ratio(between**2, arms.between_dof[:, None])
        df = np.minimum(ratio(variance**2, unsteady * (variance > 0), otherwise=np.inf), arms.dof[:, None])
    return Estimates(point_estimates(arms, weights), np.sqrt(variance), df)


def point_estimates(arms: ArmMeans, weights: FloatArray) -> FloatArray:
    total = weights.sum(axis=1)
    # Weights such as thirds add to 1e-16, not 0, and the centre may be 1e9.
    total[np.abs(total) <= 1e-14 * np.abs(weights).sum(axis=1)] = 0
    return np.asarray(arms.offsets @ weights.T + arms.centre[:, None] * total)


def covariance(arms: ArmMeans, weights: FloatArray) -> FloatArray:
    """Shape (batch, combinations, combinations)."""
    unknown = np.isnan(arms.variances)
    own = weights * np.sqrt(np.where(unknown, 0, arms.variances))[:, None]
    factor = np.concatenate([own, weights @ arms.loadings, weights @ arms.between], axis=-1)
    factor[np.vecdot(factor, factor) <= arms.resolution[:, None] * np.vecdot(weights, weights)] = 0
    factor[unknown @ (weights != 0).T] = np.nan
    return np.asarray(factor @ factor.mT)


def _weighted(values: FloatArray, weights: FloatArray) -> FloatArray:
    """values @ weights.T, in which a NaN spoils only the combinations that use its arm."""
    unknown = np.isnan(values)
    if not unknown.any():
        return values @ weights.T
    return np.where(unknown @ (weights != 0).T, np.nan, np.where(unknown, 0, values) @ weights.T)


def t_tail(df: FloatArray, statistic: FloatArray) -> FloatArray:
    """The chance that Student's t (normal where df is infinite) exceeds the statistic."""
    from scipy import special

    return np.asarray(special.ndtr(-statistic) if np.isinf(df).all() else special.stdtr(df, -statistic))


def t_quantile(df: FloatArray, tail: FloatArray | float) -> FloatArray:
    """The value that Student's t exceeds with chance `tail`."""
    from scipy import special

    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
