"""Linear combinations of arm means, one at a time: estimates, standard errors, intervals and p-values."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.estimation.means import Means, Proportions, SkewedMeans, Tails

ALTERNATIVES = ("two-sided", "greater", "less")
# Past this normal deviate, a tail of 1e-40, Student's quantile and tail come from their logarithms.
FAR_TAIL = 13.3
# A long tail takes the degrees of freedom no lower than this.
FEWEST_FOR_TAIL = 3

Link = Literal["identity", "log", "logit"]


@dataclass(frozen=True)
class Estimates:
    """Combinations with their standard errors; shapes (batch, combinations). NaN is a number that does not exist.

    `margin` and `statistic_at` are each other's inverse, so a p-value agrees with its interval under every `Test`.
    """

    estimate: FloatArray
    std_error: FloatArray
    df: FloatArray
    tails: Tails | None = None
    link: Link = "identity"  # of the two proportions in `tails`, whose difference on that scale the estimate is

    @property
    def statistic(self) -> FloatArray:
        return self.statistic_at(0.0)

    @property
    def p_value(self) -> FloatArray:
        return Test().p_value(self.statistic, self.df)

    def interval(self, confidence: FloatArray | float, test: "Test | None" = None) -> tuple[FloatArray, FloatArray]:
        """The lower and upper limits of the values that the test, by default two-sided, does not reject."""
        test = test or Test()
        critical = test.critical(self.df, 1 - confidence)
        # A one-sided confidence under a half puts the limit on the other side of the estimate.
        side = np.sign(critical)
        below, above = (side * self.margin(np.abs(critical), direction * side) for direction in (-1, 1))
        endless = np.where(np.isnan(below), np.nan, np.inf)
        return (
            self.estimate - (endless if test.alternative == "less" else below),
            self.estimate + (endless if test.alternative == "greater" else above),
        )

    @np.errstate(over="ignore", invalid="ignore")
    def margin(self, critical: FloatArray, direction: FloatArray) -> FloatArray:
        """How far from the estimate, upwards if `direction` is 1 and downwards if -1, the statistic reaches `critical`.

        On the side of a long tail the margin gains the first term of Cornish and Fisher's expansion of Student's t
        (Johnson, 1978). The other side is left alone, as moving it inwards loses coverage.
        """
        if self.tails is None:
            return np.where(self.std_error == 0, 0, self.std_error * critical)
        skewness, error = self._towards(self.tails, direction)
        margin = np.where(
            error == 0, 0, error * (critical + np.where(skewness > 0, skewness * (2 * critical**2 + 1) / 6, 0))
        )
        if (proportions := self.tails.proportions) is None:
            return margin
        return np.where(proportions.few, score_margin(proportions, self.link, critical, direction), margin)

    def statistic_at(self, null: FloatArray | float) -> FloatArray:
        """The t statistic for this value. With `tails`, it is the critical value at which the interval reaches it."""
        distance = self.estimate - null
        if self.tails is None:
            return ratio(distance, self.std_error, otherwise=np.nan)
        direction = np.where(distance > 0, -1.0, 1.0)
        skewness, error = self._towards(self.tails, direction)
        # The root of the quadratic in `margin`, in a form that holds at no skewness too.
        beyond = np.maximum(ratio(np.abs(distance), error, otherwise=np.nan) - skewness / 6, 0)
        size = 2 * beyond / (1 + np.sqrt(1 + 4 * skewness * beyond / 3))
        if (proportions := self.tails.proportions) is not None and proportions.few.any():
            size = np.where(proportions.few, score_statistic(proportions, self.link, np.abs(distance), direction), size)
        return np.asarray(0.0 - direction * size)

    def _towards(self, tails: Tails, direction: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The skewness towards that side, or 0 if the tail is on the other; and that side's standard error."""
        skewness = np.maximum(tails.skewness * direction, 0)
        return skewness, np.where(skewness > 0, tails.std_error, self.std_error)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def score_margin(proportions: Proportions, link: Link, critical: FloatArray, direction: FloatArray) -> FloatArray:
    """Each side's distance to Wilson's (1927) limit, combined as by Newcombe (1998) and Zou and Donner (2008)."""
    # Each side's room to move: the first goes the way of the combination, and the second against it.
    rising = np.array([direction > 0, direction < 0]) & np.ones(proportions.share.shape, dtype=bool)
    room = np.where(rising, 1 - proportions.share, proportions.share)
    spread = np.minimum(critical, 1e8) ** 2 / proportions.units
    # Wilson's limit leaves this fraction of the room, in a form that keeps its digits.
    left = ratio(room, room + spread / 2 + np.sqrt(spread * (room * (1 - room) + spread / 4)), otherwise=1.0)
    if link == "identity":
        moved = proportions.weight * room * (1 - left)
    else:
        gained, lost = np.log1p(room * (1 - left) / (1 - room)), -np.log(left)
        moved = gained + lost if link == "logit" else np.where(rising, gained, lost)
    extra = np.where(proportions.extra_variance > 0, critical**2 * proportions.extra_variance, 0)
    return np.asarray(np.sqrt((moved**2).sum(axis=0) + extra))


def score_statistic(proportions: Proportions, link: Link, distance: FloatArray, direction: FloatArray) -> FloatArray:
    """The critical value whose `score_margin` is this distance, by bisection of its logarithm."""
    low, step = np.full(distance.shape, -32.0), 48.0
    for _ in range(50):
        step /= 2
        low += step * (score_margin(proportions, link, np.exp(low + step), direction) < distance)
    return np.where(low > -32, np.exp(low), distance * 0)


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
        """The statistic that is just significant at `alpha`."""
        if self.progress is None:
            return t_quantile(df, alpha / self.sides)
        # Waudby-Smith and others' normal mixture, carried over to t at the same tail.
        r = self._information(self.progress)
        odds = np.sqrt(1 + r) / alpha if self.sides == 2 else 1 + np.sqrt(1 + r) / (2 * alpha)
        return _as_t(df, np.sqrt(2 * (1 + 1 / r) * np.log(odds)))

    def p_value(self, statistic: FloatArray, df: FloatArray) -> FloatArray:
        """The alpha whose `critical` value the statistic is."""
        statistic = {"greater": statistic, "less": -statistic}.get(self.alternative, np.abs(statistic))
        if self.progress is None:
            return self.sides * t_tail(df, statistic)
        r, z = self._information(self.progress), _as_normal(df, np.maximum(statistic, 0))
        with np.errstate(over="ignore", divide="ignore"):
            odds = np.exp(z**2 * r / (2 * (1 + r)))
            return np.asarray(np.minimum(np.sqrt(1 + r) / (odds if self.sides == 2 else 2 * (odds - 1)), 1))

    def _information(self, progress: FloatArray) -> FloatArray:
        """n rho^2 of Waudby-Smith and others, with the rho that makes the boundary tightest at the planned size."""
        twice = -2 * np.log(min(self.alpha * 2 / self.sides, 0.9))
        return np.asarray(progress * (twice + np.log1p(twice)))


def combine(means: Means, weights: FloatArray) -> Estimates:
    """The combinations `weights`, shape (K, parameters), with Satterthwaite's degrees of freedom."""
    variance, satterthwaite_denominator = means.variance(weights)
    df = np.full_like(variance, np.inf)
    if means.small_sample:
        df = np.minimum(
            ratio(variance**2, satterthwaite_denominator * (variance > 0), otherwise=np.inf), means.dof[:, None]
        )
    tails = means.tails(weights, variance) if isinstance(means, SkewedMeans) else None
    if tails is not None:
        lowered = np.maximum(ratio(1.0, ratio(1.0, df) + tails.df_cost), FEWEST_FOR_TAIL)
        df = np.minimum(df, np.fmin(np.where(tails.df_cost > 0, lowered, np.inf), tails.df))
        tails = tails if tails.asymmetric.any() else None
    return Estimates(means.estimate(weights), np.sqrt(variance), df, tails)


def t_tail(df: FloatArray, statistic: FloatArray) -> FloatArray:
    """The chance that Student's t (normal where df is infinite) exceeds the statistic."""
    from scipy import special

    return np.asarray(special.ndtr(-statistic) if np.isinf(df).all() else special.stdtr(df, -statistic))


def t_quantile(df: FloatArray, tail: FloatArray | float) -> FloatArray:
    """The value that Student's t exceeds with chance `tail`."""
    from scipy import special

    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def _as_t(df: FloatArray, z: FloatArray) -> FloatArray:
    """The value of Student's t that has the tail of the normal deviate z, which may be too small for a float."""
    from scipy import special

    near = t_quantile(df, special.ndtr(-np.minimum(z, FAR_TAIL)))
    finite = np.where(np.isinf(df), 1, df)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        growth = z**2 / finite
        for _ in range(3):
            growth = growth + 2 * (_log_far_tail(finite, growth) - special.log_ndtr(-z)) / finite
        far = np.sqrt(finite * np.expm1(growth))
    return np.where(np.isinf(df), z, np.where(z > FAR_TAIL, far, near))


def _as_normal(df: FloatArray, statistic: FloatArray) -> FloatArray:
    """The inverse of `_as_t`."""
    from scipy import special

    near, finite = -special.ndtri(t_tail(df, statistic)), np.where(np.isinf(df), 1, df)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        far = -special.ndtri_exp(np.minimum(_log_far_tail(finite, np.log1p(statistic**2 / finite)), 0))
    return np.where(np.isinf(df), statistic, np.where(near > FAR_TAIL, far, near))


def _log_far_tail(df: FloatArray, growth: FloatArray) -> FloatArray:
    """The logarithm of Student's tail at `growth` = log(1 + t^2 / df): the incomplete beta function's leading term."""
    from scipy import special

    return np.asarray(-df * growth / 2 - np.log(df) - special.betaln(df / 2, 0.5) - np.log(-np.expm1(-growth)) / 2)


@dataclass(frozen=True)
class Quotient:
    """The ratio of two estimates, with Fieller's interval. The true denominator is taken to be positive."""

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
        # An early sequential look has an infinite critical value, which leaves an exact denominator exact.
        margin = np.where(self.bottom_variance == 0, 0, np.abs(critical)) * np.sqrt(self.bottom_variance)
        return np.asarray(self.bottom <= margin)

    def limit(self, critical: FloatArray) -> FloatArray:
        """The ratio whose statistic is minus `critical`: the upper limit if that is positive."""
        endless = np.isinf(critical) | self.is_weak(np.where(np.isinf(critical), 0, critical))
        finite, estimate = np.where(endless, 0, critical), np.nan_to_num(self.estimate)
        # About the estimate, where the quadratic loses no digits.
        shift = finite * (estimate * self.bottom_variance - self.covariance)
        curvature = np.where(endless, 1, self.bottom**2 - finite**2 * self.bottom_variance)
        distance = finite * (shift + np.sqrt(shift**2 + curvature * self._spread(estimate) ** 2)) / curvature
        return np.where(endless & ~np.isnan(distance), np.copysign(np.inf, critical), estimate + distance)

    def _spread(self, value: FloatArray | float) -> FloatArray:
        """The standard error of the top less `value` times the bottom."""
        squares = self.top_variance + value**2 * self.bottom_variance
        variance = squares - 2 * value * self.covariance
        return np.asarray(np.sqrt(np.where(variance <= 1e-13 * squares, 0, variance)))
