"""Long tails and rare events, which a small arm usually misses: then its mean and its variance are both too low.

All of it is part of the small-sample correction, and goes beyond the paper. There are three steps:

1. `borrow` and `borrow_within_clusters` raise such an arm's variance to what it would be if the arms were alike.
   That protects everything that uses the covariance, but not where treatment scales the tail.
2. `Shape` gives each combination's skewness, from the arms' own spreads and one pooled shape, and for a yes/no outcome
   its two proportions. `inference.intervals` turns those into limits.
3. `df_cost` lowers the degrees of freedom where the arms' tails cancel in that skewness.

`doubts` says where that may not be enough.
"""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.estimation.adjustment import Adjustment
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariance import Linked
from polars_blockfx.estimation.linalg import diagonal
from polars_blockfx.estimation.means import Proportions, Tails
from polars_blockfx.estimation.small_blocks import SmallBlocks

# These constants were chosen on other seeds of benchmarks/populations.py than those that the manual reports.
# An estimate's skewness is ignored up to the first, counts in full from twice that, and past the second an arm borrows.
SLIGHT_SKEWNESS = 0.1
MAX_SKEWNESS = 0.25
# The skewness that an outcome is feared to have where its moments cannot show it.
LONG_TAIL = 10
FEW_EVENTS = 10
# A design effect that rests on k events is shrunk towards 1 as if by this many more.
PRIOR_EVENTS = 4
# A tail costs no degrees of freedom while it alone would leave more than this many.
AMPLE_DF = 50
# An arm's variance is too uncertain to set its own degrees of freedom if it has under 6, and another arm 3 times more.
FEW_ARM_DF, OUTWEIGHED = 6, 3
# Within clusters, an arm is thin if another has more than this many times its rows.
THIN = 2
# For a rare event, the squared skewness and the kurtosis are both about one over its chance.
HEAVY_TAIL_SHAPE = 5


def exposed(cells: Cells) -> BoolArray:
    """The arms whose difference from the best measured arm is too skewed, shape (B, Q)."""
    return np.asarray(np.abs(cells.skewness[:, None] * _relative_skewness(cells)) > MAX_SKEWNESS)


def unchecked(cells: Cells) -> BoolArray:
    """Whether the cubes are unknown where a long tail would expose some arm, shape (B,)."""
    if cells.cubes is None or not (unknown := np.isnan(cells.cubes).any(axis=(1, 2))).any():
        return np.zeros(cells.size.shape, dtype=bool)
    return np.asarray(unknown & (LONG_TAIL * np.abs(_relative_skewness(cells)).max(axis=1) > MAX_SKEWNESS))


def _relative_skewness(cells: Cells) -> FloatArray:
    """The skewness of each arm's difference from the best measured, over the outcome's. Equal arms cancel it."""
    second, third = cells.arm_moments
    return np.asarray((third - _of_best(second, third)) / (second + _of_best(second, second)) ** 1.5)


def _of_best(second: FloatArray, values: FloatArray) -> FloatArray:
    """The values of the arm whose mean has the least `second` moment."""
    best = second.argmin(axis=1)
    return np.asarray(values[np.arange(best.size), best][:, None])


def borrow(
    cells: Cells,
    blocks: SmallBlocks,
    adjustment: Adjustment,
    arms: BoolArray,
    variances: FloatArray,
    dof: FloatArray,
    between: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give the `arms` the larger of their own `variances` and the one pooled over each block's arms.

    Returns the cells' variances and degrees of freedom, and loadings for what the small blocks' part falls short by.
    """
    block_dof = dof.sum(axis=1, keepdims=True)
    pooled = (cells.variance_weight + adjustment.slope_variance) * ratio(
        adjustment.rss.sum(axis=1, keepdims=True), block_dof
    )
    larger = (arms & ((pooled * ~blocks.compared).sum(axis=2) > variances.sum(axis=2) * (1 + 1e-9)))[..., None]
    # Small blocks show only the variance of a difference of arms, so each arm is taken against the best measured.
    small, second = (pooled * blocks.compared).sum(axis=2), cells.arm_moments[0]
    lacking = np.maximum(small + _of_best(second, small) - ((between - _of_best(second, between)) ** 2).sum(axis=2), 0)
    loadings = np.sqrt(lacking * arms)[..., None] * np.eye(arms.shape[1], arms.shape[1] * blocks.pooled.any())
    return np.where(larger, pooled * ~blocks.compared, variances), np.where(larger, block_dof, dof), loadings


def borrow_within_clusters(cells: Cells, within: Linked, shape: "Shape") -> FloatArray:
    """What each thin arm's variance falls short of, were its rows as variable as the fullest arm's; shape (B, Q).

    The fullest arm's variance less the two arms' covariance is the noise of its rows, of which a thin arm has more.
    That estimate is lowered by a standard error, since it is mostly error where clusters differ much.
    """
    assert cells.sub_plots is not None
    if (rows := cells.sub_plots.rows) is None or cells.cubes is None:
        return np.zeros(cells.arm_dof.shape)
    arms, fullest = np.array(within.arms), rows.argmax(axis=2)[..., None]
    covariance = np.nan_to_num(within.loadings @ within.loadings.mT).sum(axis=2)
    variance, shared = diagonal(covariance), np.take_along_axis(covariance, fullest[..., None], axis=3)[..., 0]
    of_fullest = np.take_along_axis(variance, fullest, axis=2)
    error = np.sqrt(ratio(of_fullest * np.maximum(variance + of_fullest - 2 * shared, 0), cells.arm_dof[:, arms]))
    times = ratio(rows.max(axis=2, keepdims=True), rows)
    expected = of_fullest + (times - 1) * np.maximum(of_fullest - shared - error, 0)

    skewed = np.abs(ratio(shape.third, shape.second**1.5))[:, arms] > MAX_SKEWNESS
    known = ~np.isnan(cells.cubes).any(axis=(1, 2), keepdims=True)
    lacking = np.maximum(expected - variance, 0) * (known & (times > THIN) & (skewed | (variance < of_fullest)))
    return cells.sub_plots.by_arm(lacking)


@dataclass(frozen=True)
class Shape:
    """What the arms' means have beyond a covariance. Arrays have shape (B, Q) unless stated."""

    second: FloatArray  # each mean's variance from within cells
    third: FloatArray  # and its third cumulant
    worst_skewness: FloatArray  # its skewness, were every arm's outcome as skewed as the most skewed
    block_errors: FloatArray  # (B, Q, M or 0), what each of the small blocks that are compared adds to a mean's error
    borrowed: FloatArray  # the part of its variance that came from other arms
    working: FloatArray  # `second`, but for an arm with few degrees of freedom at least the pooled variance
    working_instability: FloatArray  # for such an arm, the square of that over its degrees of freedom; else 0
    yes_no: BoolArray  # (B,)
    unadjusted: FloatArray  # the means without covariates
    unit_variance: FloatArray  # their variances, were that of a unit 1

    @property
    def is_normal(self) -> bool:
        """Whether Student's intervals stand as they are, for every member and combination."""
        departures = self.third, self.worst_skewness, self.block_errors, self.working_instability, self.yes_no
        return not any(values.any() for values in departures)

    def tails(self, weights: FloatArray, variance: FloatArray) -> Tails:
        """For combinations (K, Q) that have this estimated variance, (B, K)."""
        squares = weights**2
        # Arms that share clusters are correlated, and their cross moments are not kept. Taking them as independent in
        # every moment keeps the ratios of those in range.
        scale = np.maximum(variance, self.second @ squares.T)
        third, fourth = self.third @ (squares * weights).T, np.zeros_like(scale)
        in_arms = ratio((self.worst_skewness**2 * self.second) @ squares.T, scale)
        cancelled = in_arms - ratio(third**2, scale**3)
        if self.block_errors.size:
            errors = weights @ self.block_errors
            error_squares, blocks = errors**2, self.block_errors.any(axis=1).sum(axis=1, keepdims=True)
            spread = ratio(error_squares.sum(axis=2), blocks)
            skewness = ratio(np.vecdot(error_squares, errors), blocks * spread**1.5)
            excess = np.maximum(ratio(np.vecdot(error_squares, error_squares), blocks * spread**2) - 3, 0)
            third += beyond_chance(skewness, blocks) * blocks * spread**1.5
            fourth = beyond_chance(excess, blocks / 4) * blocks * spread**2

        cost = df_cost(cancelled, ratio(fourth, scale**2)) * ~self.yes_no[:, None]
        # Satterthwaite's are too many just when a small arm's variance is low by chance, unlike Bell and McCaffrey's.
        df = ratio((self.working @ squares.T) ** 2, self.working_instability @ (squares**2).T, otherwise=np.inf)

        proportions = None
        if self.yes_no.any():
            sides = np.array([np.maximum(weights, 0), np.maximum(-weights, 0)]).mT
            sums = sides.sum(axis=1, keepdims=True), self.unadjusted @ sides, self.unit_variance @ sides**2
            proportions = two_proportions(*sums, variance, self.borrowed @ squares.T, self.yes_no[:, None])
        return Tails(notable(ratio(third, scale**1.5 * (variance > 0))), np.sqrt(variance), df, cost, proportions)


def shape_of(
    cells: Cells,
    blocks: SmallBlocks,
    adjustment: Adjustment,
    variances: FloatArray,
    dof: FloatArray,
    borrowed: FloatArray,
) -> Shape:
    """From what each cell adds to its arm's variance, on `dof` degrees of freedom, and what each arm `borrowed`.

    Each arm has its own spread, and the skewness that is pooled from all arms' standardized outcomes: a small arm's own
    is too low just when it has missed the tail. Only the outcome's cubes are kept, so it stands in for the residuals.
    """
    second = np.nan_to_num(variances.sum(axis=2))
    cubes = np.zeros_like(cells.count) if cells.cubes is None else cells.cubes
    # An arm that varies only by rounding error, as imputed zeros do, says nothing of the outcome's shape.
    spread = cells.outcome_variance * (
        cells.outcome_variance > 1e-20 * cells.outcome_variance.max(axis=1, keepdims=True)
    )
    evidence = cells.cube_dof * (spread > 0)
    standardized = ratio(np.nan_to_num(cubes.sum(axis=2)), spread**1.5)
    measured = ratio(standardized, evidence)
    units = np.vecdot(cells.dof, cells.count > 2)  # Two values are always symmetric, and so prove no skewness.
    worst = worst_skewness(measured, units, spread, cells.skewness)
    skewness = beyond_chance(ratio(standardized.sum(axis=1), evidence.sum(axis=1)), units.sum(axis=1))[:, None]
    # A thin arm's totals are of fewer rows, and so more skewed than the others'. Few clusters seldom prove a skewness.
    skewness = np.where(thin_arms(cells) & (np.abs(measured) > np.abs(skewness)), measured, skewness)

    weight, (total, cubed), block_errors = cells.variance_weight, cells.arm_moments, np.zeros((*second.shape, 0))
    if blocks.pooled.any():
        weight, share = weight * ~blocks.compared, cells.share * blocks.compared
        means = adjustment.means + (cells.block_outcome - cells.block_outcome[..., :1])
        block_errors = share * (means - ratio(np.vecdot(share, means), share.sum(axis=2))[..., None])
        total, cubed = weight.sum(axis=2), np.vecdot(weight, cells.share / cells.count)
    of_mean = ratio(cubed, total**1.5)  # 1 / sqrt(n) for n equal units

    arm_df = ratio(total**2, np.vecdot(weight, weight / np.maximum(dof, 1)), otherwise=np.inf)
    uncertain = (arm_df < FEW_ARM_DF) & (arm_df.max(axis=1, keepdims=True) > OUTWEIGHED * arm_df)
    pooled = total * ratio(adjustment.rss.sum(axis=(1, 2)), dof.sum(axis=(1, 2)))[:, None]
    working = np.maximum(second, pooled * uncertain)
    return Shape(
        second=second,
        third=skewness * of_mean * second**1.5,
        worst_skewness=worst[:, None] * of_mean,
        block_errors=block_errors,
        borrowed=borrowed,
        working=working,
        working_instability=working**2 / arm_df * uncertain,
        yes_no=_all_yes_no(cells),
        unadjusted=np.vecdot(cells.share, cells.mean[:, :, 0]),
        unit_variance=cells.arm_moments[0],
    )


def beyond_chance(skewness: FloatArray, units: FloatArray, errors: float = 2) -> FloatArray:
    """A sample's skewness: none within so many standard `errors` of a normal sample's, and all of it from one more.

    So normal data nearly always gets Student's interval. An excess kurtosis is as uncertain with four times the units.
    """
    return np.asarray(skewness * np.clip(np.abs(skewness) * np.sqrt(units / 6) - errors, 0, 1))


def worst_skewness(of_arms: FloatArray, units: FloatArray, spread: FloatArray, pooled: FloatArray) -> FloatArray:
    """The outcome's skewness at its worst: the largest absolute value among the arms' own and the `pooled` one.

    Arms are on the last axis. Each counts only beyond chance, which an arm's must pass by a standard error more, since
    the largest of several is often large. The pooled one rests on fewer units where the arms' variances, their
    `spread`, differ.
    """
    in_an_arm = np.abs(beyond_chance(of_arms, units, errors=3)).max(axis=-1)
    total = units.sum(axis=-1)
    relative = ratio(spread, ratio(np.vecdot(units, spread), total)[..., None])
    behind_pooled = ratio(total**2, np.vecdot(units, relative**3))
    return np.asarray(np.maximum(in_an_arm, np.abs(beyond_chance(pooled, behind_pooled))))


def df_cost(cancelled: FloatArray, kurtosis: FloatArray | float = 0.0) -> FloatArray:
    """What a long tail adds to the reciprocal of Satterthwaite's degrees of freedom, which take the outcome as normal.

    The arms' tails offset each other in an estimate's skewness only if their spreads are right, and a tail makes those
    uncertain: its extreme values may have fallen in the arm where they are least. So the squared skewness that has
    `cancelled` counts like an excess `kurtosis` of the estimate, of which it is about the least (Pearson, 1916).
    """
    return np.maximum(np.nan_to_num(cancelled / 3 + kurtosis / 2) - 1 / AMPLE_DF, 0)


def notable(skewness: FloatArray) -> FloatArray:
    """An estimate's skewness as intervals allow for it: none if slight, and at most 1, that of one outlying value."""
    skewness = np.nan_to_num(skewness)
    size = np.minimum(np.abs(skewness), 1)
    return np.asarray(np.sign(skewness) * np.clip(2 * (size - SLIGHT_SKEWNESS), 0, size))


@np.errstate(over="ignore", invalid="ignore")
def is_yes_no(count: FloatArray, mean: FloatArray, squares: FloatArray, cubes: FloatArray | float) -> BoolArray:
    """Whether all cells, on the last axis, have the moments of zeros and ones. Cubes that are NaN prove nothing."""
    events = count * mean
    apart = [events - np.rint(events), squares - events * (1 - mean), np.nan_to_num(cubes - squares * (1 - 2 * mean))]
    within_rounding = (np.abs(apart) <= 1e-9 * np.sqrt(count + 1) + 1e-13 * count).all(axis=(0, -1))
    # An outcome in tiny units is within rounding of zero too.
    return np.asarray(within_rounding & ((events > 0.5).any(axis=-1) | ((mean == 0) & (squares == 0)).all(axis=-1)))


def _all_yes_no(cells: Cells) -> BoolArray:
    """Whether every unit's outcome is 0 or 1, shape (B,). The first blocks rule out most other outcomes cheaply."""
    first = cells.count[..., :8] * cells.mean[:, :, 0, :8]
    yes_no = np.asarray((np.abs(first - np.rint(first)) < 0.01).all(axis=(1, 2)))
    if yes_no.any():
        cubes = np.full_like(cells.count, np.nan) if cells.cubes is None else cells.cubes
        moments = cells.count, cells.mean[:, :, 0], cells.products[:, :, 0], cubes
        yes_no = is_yes_no(*(values.reshape(len(first), -1) for values in moments))
    yes_no = yes_no & cells.may_be_yes_no
    return yes_no if cells.sizes is None else yes_no & ~cells.sizes.is_ratio


def two_proportions(
    weight: FloatArray,
    total: FloatArray,
    unit_variance: FloatArray,
    variance: FloatArray,
    borrowed: FloatArray | float,
    yes_no: BoolArray | bool,
) -> Proportions:
    """Combinations of a yes/no outcome, as their positive side less their negative one.

    The first three have shape (2, B, K): each side's sum of weights, of weighted outcomes, and of squared weights on
    units. So its effective number of units is Kish's (1965). Where blocks or covariates make the estimated `variance`
    less than the binomial one, the units count for more, as in Korn and Graubard (1998).
    """
    share = ratio(total, weight)
    share = np.where(share > 1 - 1e-12, 1, share * (share > 1e-12))
    units = ratio(weight**2, unit_variance, otherwise=np.inf)
    events = ratio(weight**2 * np.minimum(share, 1 - share), unit_variance)
    binomial = (share * (1 - share) * unit_variance).sum(axis=0)
    design_effect = np.minimum(ratio(variance, binomial, otherwise=1.0), 1)
    design_effect = (events.sum(axis=0) * design_effect + PRIOR_EVENTS) / (events.sum(axis=0) + PRIOR_EVENTS)
    few = yes_no & (np.where(weight > 0, events, np.inf).min(axis=0) * design_effect < FEW_EVENTS - 1e-9)
    few &= ~np.isnan(variance)
    extra = np.maximum(variance - borrowed - binomial, 0)
    return Proportions(np.broadcast_to(weight, share.shape), share, units / design_effect, extra, few)


def few_values_dominate(cells: Cells, values: float) -> BoolArray:
    """Whether about so many `values`, or fewer, make most of the variance within cells; shape (B,)."""
    square = cells.skewness**2
    return np.asarray((square > HEAVY_TAIL_SHAPE) & (cells.size < values * square))


def thin_arms(cells: Cells) -> BoolArray:
    """The arms that have few of their clusters' rows, shape (B, Q)."""
    if cells.sub_plots is None or (rows := cells.sub_plots.rows) is None:
        return np.zeros(cells.arm_dof.shape, dtype=bool)
    return cells.sub_plots.by_arm(THIN * rows < rows.max(axis=2, keepdims=True))
