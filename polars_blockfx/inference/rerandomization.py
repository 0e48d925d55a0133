"""The covariance of arm means after rerandomization, which the paper's discussion leaves open.

Following Li, Ding and Rubin (2018, 2020), an estimator's error is a part that the balanced imbalances explain, plus an
independent normal one. Accepting only small Mahalanobis distances multiplies the first's variance by v < 1:

    V(rerandomized) = v V + (1 - v) V(unexplained)

V(unexplained) is the variance of the paper's `cond2` with known slopes, which conditions on exactly those imbalances.
That of any other adjustment for them is no smaller, so `cond` can stand in where arms are thin or blocks are small.

The explained part is bounded, and has lighter tails than a normal variable. Student's t with this variance is therefore
slightly conservative at the usual levels, and every test and interval follows from the covariance alone.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, pairs, ratio, unpack
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariance import Independent, Loadings
from polars_blockfx.estimation.covariates import ROUNDING, whiten
from polars_blockfx.estimation.linalg import apply, diagonal, standardized_inverse_root
from polars_blockfx.estimation.means import Settings
from polars_blockfx.estimation.methods import CHOICES, METHODS, auto_reasons, estimate


@dataclass(frozen=True)
class Rerandomization:
    """The rule that an assignment was drawn under, for cells whose covariate columns are adjusted for or balanced."""

    fraction: float  # of the assignments, that it accepts
    balanced: BoolArray  # (p,)
    adjusted: BoolArray  # (p,)
    analysed: float = 1.0  # the share of the assigned rows that are in the cells


class Gain(Enum):
    """Whether the rerandomization changed an estimator's covariance, or why not."""

    ALLOWED_FOR = auto()
    ALREADY_ADJUSTED = auto()
    TOO_FEW_UNITS = auto()
    NOT_BALANCED = auto()


def rerandomized(
    means: ArmMeans, method: str, cells: Cells, rule: Rerandomization, settings: Settings
) -> tuple[ArmMeans, Gain]:
    """One analysis's `means`, which `method` gave, with the covariance that they have under the rule."""
    if method != "unadj" and rule.adjusted[rule.balanced].all():
        return means, Gain.ALREADY_ADJUSTED
    residuals = _with_columns(cells, rule.balanced, _slopes(cells, method, rule.adjusted))
    remaining = _remaining_variance(*mahalanobis_distance(residuals), rule)
    if remaining >= 1:
        return means, Gain.NOT_BALANCED
    basis = whiten(residuals)
    choice = CHOICES[auto_reasons(residuals, basis)[0]]
    if choice == "unadj":
        return means, Gain.TOO_FEW_UNITS

    def fitted(name: str) -> ArmMeans:
        return next(estimate(residuals, basis, name, settings, np.ones(1, dtype=bool), known_slopes=True))[1]

    # The residuals do not show what estimating the method's own slopes has cost.
    cost = 1.0 if method == "unadj" else max(float(ratio(_total_variance(means), _total_variance(fitted("unadj")))), 1)
    unexplained = fitted("cond" if choice == "cond" else "cond2")
    return _mixture(means, remaining, unexplained, (1 - remaining) * cost), Gain.ALLOWED_FOR


def _remaining_variance(distance: float, rank: int, rule: Rerandomization) -> float:
    """v, the share of its variance that a balanced imbalance keeps, given the observed distance.

    For the threshold a and k imbalances it is P(chi-squared(k + 2) < a) / P(chi-squared(k) < a) (Morgan and Rubin,
    2012). Units that were left out at random loosen the balance of the rest in proportion.
    """
    from scipy import special

    if not rank:
        return 1.0
    threshold = 2 * special.gammaincinv(rank / 2, rule.fraction)
    remaining = float(1 - rule.analysed * (1 - special.chdtr(rank + 2, threshold) / rule.fraction))
    # Past the threshold, the covariates could not be balanced so closely, or some units are absent. Whatever the
    # cause, imbalances at this distance have the mean square distance / rank.
    return max(remaining, distance / rank) if distance > threshold else remaining


def mahalanobis_distance(cells: Cells) -> tuple[float, int]:
    """That of all the covariates' factorial effects in one analysis, and its degrees of freedom.

    For contrasts, the paper's Theorem 1 makes the arms' imbalances d_q as if independent, with the covariances
    A_q = sum_m pi_m^2 S_m / n_mq. So the distance is their weighted sum of squares about their weighted mean.
    """
    covariances = np.tensordot(cells.variance_weight[0], cells.block_covariances()[0], 1)
    total = covariances.sum(axis=0)
    whitener, kept = standardized_inverse_root(total, diagonal(total) > (ROUNDING * cells.magnitude[0, 1:]) ** 2)
    whitener = whitener[:, kept]
    precision, imbalance = np.linalg.inv(whitener.T @ covariances @ whitener), cells.imbalance[0] @ whitener
    apart = imbalance - np.linalg.solve(precision.sum(axis=0), apply(precision, imbalance).sum(axis=0))
    return float((apart * apply(precision, apart)).sum()), (len(apart) - 1) * int(kept.sum())


def _slopes(cells: Cells, method: str, adjusted: BoolArray) -> FloatArray:
    """The method's slopes in each cell, zero for the columns that it does not adjust for; shape (1, Q, M, p)."""
    slopes = np.zeros((*cells.count.shape, adjusted.size))
    if method != "unadj" and adjusted.any():
        narrowed = _with_columns(cells, adjusted, slopes)
        basis = whiten(narrowed)
        adjust = METHODS[method].across_blocks if basis.across_blocks[0] else METHODS[method].adjust
        assert adjust is not None
        slopes[..., adjusted] = adjust(narrowed, basis).slopes
    return slopes


def _with_columns(cells: Cells, chosen: BoolArray, slopes: FloatArray) -> Cells:
    """The cells of the chosen covariate columns, and of the outcome less `slopes` times the covariates' imbalance."""
    line = np.concatenate([np.ones((*slopes.shape[:3], 1)), -slopes], axis=-1)
    columns, products = np.flatnonzero(np.append(True, chosen)), unpack(cells.products.mT)
    with_outcome = apply(products, line)
    products[..., 0, :] = with_outcome
    products[..., 0, 0] = np.maximum(np.vecdot(with_outcome, line), 0)
    first, second = (columns[side] for side in pairs(columns.size))
    mean = cells.mean[:, :, columns]
    mean[:, :, 0] -= np.vecdot(slopes, cells.deviation[:, :, 1:].mT)
    # The residuals are taken to be as skewed as the outcome.
    shrinkage = ratio(products[..., 0, 0], cells.products[:, :, 0]) ** 1.5
    cubes = None if cells.cubes is None else cells.cubes * shrinkage
    return replace(cells, mean=mean, products=products[..., first, second].mT, cubes=cubes, denominators=None)


def _total_variance(means: ArmMeans) -> float:
    arms = means.offsets.shape[1]
    return float(means.variance(np.eye(arms) - 1 / arms)[0].sum())


def _mixture(means: ArmMeans, weight: float, other: ArmMeans, other_weight: float) -> ArmMeans:
    """The `means` with a weighted sum of two covariances. Both are from the same units, so their errors add."""
    assert isinstance(means.within, Independent) and isinstance(other.within, Independent)

    def summed(first: Loadings, second: Loadings) -> Loadings:
        loadings = [np.sqrt(weight) * first.loadings, np.sqrt(other_weight) * second.loadings]
        return Loadings(np.concatenate(loadings, axis=-1), np.minimum(first.dof, second.dof))

    within = Independent(
        weight * means.within.variances + other_weight * other.within.variances,
        (weight * np.sqrt(means.within.instability) + other_weight * np.sqrt(other.within.instability)) ** 2,
    )
    shape = means.shape
    if shape is not None:  # A tail that the balanced covariates explain is in every arm alike.
        left = np.sqrt(np.minimum(ratio(within.variances, means.within.variances, otherwise=1.0), 1))
        shape = replace(shape, worst_skewness=shape.worst_skewness * left)
    return replace(
        means,
        shape=shape,
        within=within,
        between=summed(means.between, other.between),
        known=summed(means.known, other.known),
        dof=np.minimum(means.dof, other.dof),
    )
