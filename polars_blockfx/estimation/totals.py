"""Clusters, weights and ratios: each randomized unit is a vector of totals, and an arm's mean is a ratio of two.

Linearising those ratios gives ordinary `Cells`, to which every method and every rule for small blocks then applies.

Weights that depend on the arm are first freed from it. The blocks already weight each cell by the inverse of its arm's
share, and weights that do so too would count it twice. They are recognised from weights and counts, never outcomes.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, differenced, pairs, positions, ratio
from polars_blockfx.estimation.cells import MAX_INDEX, Cells, Sizes, SubPlots, bias_index

# An arm is dominated if under 10 units carry its variance, and they are under one in 6 of its units.
# With only a few units in all, the degrees of freedom fall so far that intervals are conservative.
FEW_UNITS, DOMINATED = 10, 6
# An arm lacks the largest units if, in another, the average row's unit is this many times as large.
LARGER = 1.5
# Weights that were fixed before treatment pass either test about once in a thousand times, or less often.
LIKELIHOOD_RATIO = 10.0
STANDARD_ERRORS = 4.0
# Inverse probabilities are often rounded: 1.33 for 4/3.
ROUNDED = 1e-3


class Dependence(IntEnum):
    """How the weights depend on the arm, within blocks."""

    NONE = 0
    INVERSE_SHARE = 1  # in proportion to one over the arm's share of the block
    OTHER = 2  # as when they make up for outcomes that are missing


@dataclass(frozen=True)
class Totals:
    """The moments of units' totals. H arms are assigned to whole units, and each unit holds S more, or just S = 1.

    For each of those S, a unit has W + 2 columns: the totals of the outcome and of the covariates, each less its
    `origin` times its denominator; the outcome's denominator D; and the unit's size N, which is the covariates'.
    """

    count: FloatArray  # (B, H, M)
    mean: FloatArray  # (B, H, S (W + 2), M)
    products: FloatArray  # (B, H, all their pairs, M), centred and packed
    cubes: FloatArray  # (B, H, 4 S, M), centred: for each S, of T T T, T T D, T D D and D D D
    origin: FloatArray  # (B, H, S W, M)
    is_ratio: BoolArray  # (B,), whether the treatment can move D; if not, D is N
    arms: IntArray  # (H, S), the position of each among all the arms
    differences: FloatArray | None = None  # (B, H, pairs of S - 1, M), as in `SubPlots`
    rows: FloatArray | None = None  # (B, H, S, M), each cell's; given where weights may depend on the arm
    arm_rows: FloatArray | None = None  # (B, H, S), as `SubPlots.rows`


def linearise(totals: Totals) -> Cells:
    """The cells of the linearized totals, (T - ratio D) / mean D.

    Each cell has a ratio of its own where the bias index allows (Schochet and others, 2022), and otherwise each arm
    has one over all blocks (Wang and Hansen, 2024).
    """
    totals, factors, dependence = _freed_from_arms(totals)
    members, wholes, _ = totals.count.shape
    parts = totals.arms.shape[1]
    width = totals.origin.shape[2] // parts
    first = np.arange(parts)[:, None] * (width + 2)
    tops, bottoms = (first + np.arange(width)).ravel(), (first + width + (np.arange(width) > 0)).ravel()
    top, bottom = totals.mean[:, :, tops], totals.mean[:, :, bottoms]

    units = Cells(totals.count, *_of_size(totals, width + 1))
    variation = np.max(
        [_variation(Cells(totals.count, *_of_size(totals, column))) for column in first[:, 0] + width + 1], axis=0
    )
    index = bias_index(units, variation)
    wanted = (index <= MAX_INDEX) | (dependence == Dependence.OTHER)
    by_cell = ~totals.is_ratio & wanted & (units.smallest > 1) & (bottom > 0).all(axis=(1, 2, 3))
    within = by_cell[:, None, None, None]

    overall = units.over_blocks(bottom)[..., None]
    start = totals.origin[..., :1]
    pooled = ratio(units.over_blocks(top + (totals.origin - start) * bottom)[..., None], overall)
    shift = np.where(within, ratio(top, bottom), pooled + (start - totals.origin))
    scale = ratio(1.0, np.where(within, bottom, overall))
    mean = totals.origin + (shift + (top - shift * bottom) * scale)
    products = _mixed(totals.products, tops, bottoms, shift, scale)

    def by_arm(values: FloatArray) -> FloatArray:
        """From (B, H, S k, M) to (B, Q, k, M)."""
        return values.reshape(members, wholes * parts, -1, values.shape[-1])[:, np.argsort(totals.arms.ravel())]

    rows, columns = pairs(width)
    apart = np.arange(parts)[:, None] * width
    in_arm = positions(parts * width)[apart + rows, apart + columns].ravel()
    count = by_arm(np.repeat(totals.count[:, :, None], parts, axis=2))[:, :, 0]
    ttt, ttd, tdd, ddd = np.moveaxis(by_arm(totals.cubes), 2, 0)
    moved, scaled, size = (by_arm(values)[:, :, 0] for values in (shift, scale, bottom))
    squares = by_arm(totals.products[:, :, np.diagonal(positions(totals.mean.shape[2]))[bottoms[::width]]])[:, :, 0]

    denominators = None
    if totals.is_ratio.any() and width > 1:
        outcome = (np.arange(tops.size) % width == 0)[:, None]
        swapped = _mixed(totals.products, np.where(outcome[:, 0], bottoms, tops), bottoms, shift * ~outcome, scale)
        denominators = Cells(count, by_arm(np.where(outcome, bottom * scale, mean)), by_arm(swapped[:, :, in_arm]))
    mass = np.where(by_cell[:, None, None], count * size, count)
    unequal, concentration = _sizes(count, mass, by_cell, size * scaled, squares * scaled**2, ddd * scaled**3)
    # Slopes follow the units' sizes, not a Ratio's denominators. Their cubes are not kept, so take them as lognormal.
    most = np.where(totals.is_ratio, (1 + variation**2) ** 3, np.inf)[:, None, None]
    sizes = Sizes(
        mass,
        *unequal,
        _lacks_largest(count, size, squares),
        np.minimum(concentration, most),
        empty=by_arm(overall)[:, :, 0, 0] <= 0,
        within=by_cell,
        index=index,
        is_ratio=totals.is_ratio,
        weight_factors=by_arm(factors)[:, :, 0],
        dependence=dependence,
    )
    return Cells(
        count,
        by_arm(mean),
        by_arm(products[:, :, in_arm]),
        (ttt - moved * (3 * ttd - moved * (3 * tdd - moved * ddd))) * scaled**3,
        sizes,
        _sub_plots(totals, products, shift, scale) if parts > 1 else None,
        denominators,
    )


def _freed_from_arms(totals: Totals) -> tuple[Totals, FloatArray, IntArray]:
    """The totals with weights that no longer depend on the arm, and the two results of `arm_factors`."""
    (members, wholes, blocks), parts = totals.count.shape, totals.arms.shape[1]
    if totals.rows is None:
        return totals, np.ones((members, wholes, parts, blocks)), np.full(members, Dependence.NONE)
    columns = totals.mean.shape[2]
    sizes = np.arange(columns).reshape(parts, -1)[:, -1]
    squares = totals.products[:, :, np.diagonal(positions(columns))[sizes]]
    factors, dependence = arm_factors(totals.count, totals.rows, totals.mean[:, :, sizes], squares)
    if not dependence.any():
        return totals, factors, dependence
    by_column, (first, second) = np.repeat(factors, columns // parts, axis=2), pairs(columns)
    rescaled = replace(
        totals,
        mean=totals.mean * by_column,
        products=totals.products * by_column[:, :, first] * by_column[:, :, second],
        cubes=totals.cubes * np.repeat(factors, 4, axis=2) ** 3,
        differences=None,
    )
    return rescaled, factors, dependence


def _sub_plots(totals: Totals, products: FloatArray, shift: FloatArray, scale: FloatArray) -> SubPlots:
    measured = None if totals.differences is None else totals.differences.mT
    of_totals = differenced(totals.products.mT, totals.arms.shape[1], measured)
    return SubPlots(products, of_totals, shift, scale, tuple(map(tuple, totals.arms.tolist())), totals.arm_rows)


def _of_size(totals: Totals, column: int) -> tuple[FloatArray, FloatArray]:
    """One column's means and centred squares, shaped as the outcome of `Cells`."""
    square = positions(totals.mean.shape[2])[column, column]
    return totals.mean[:, :, column, None], totals.products[:, :, square, None]


def _variation(sizes: Cells) -> FloatArray:
    """The coefficient of variation of the units' sizes within blocks, shape (B,)."""
    squares = (sizes.products[:, :, 0] + sizes.count * sizes.deviation[:, :, 0] ** 2).sum(axis=1)
    relative = ratio(squares, sizes.block_outcome[:, 0] ** 2).sum(axis=1)
    return np.sqrt(ratio(relative, (sizes.block_size - 1).sum(axis=(1, 2))))


def _mixed(products: FloatArray, tops: IntArray, bottoms: IntArray, shift: FloatArray, scale: FloatArray) -> FloatArray:
    """The packed products of the columns (top - shift bottom) scale."""
    packed = positions(int(np.sqrt(2 * products.shape[2])))
    i, j = pairs(tops.size)
    parts = (
        products[:, :, packed[tops[i], tops[j]]],
        shift[:, :, i] * products[:, :, packed[bottoms[i], tops[j]]]
        + shift[:, :, j] * products[:, :, packed[tops[i], bottoms[j]]],
        shift[:, :, i] * shift[:, :, j] * products[:, :, packed[bottoms[i], bottoms[j]]],
    )
    mixed = parts[0] - parts[1] + parts[2]
    # A column that is a multiple of its denominator leaves rounding error of either sign.
    constant = mixed[:, :, i == j] <= 1e-13 * (parts[0] + parts[2])[:, :, i == j]
    return np.asarray(mixed * scale[:, :, i] * scale[:, :, j] * ~(constant[:, :, i] | constant[:, :, j]))


def _sizes(
    count: FloatArray, mass: FloatArray, by_cell: BoolArray, mean: FloatArray, squares: FloatArray, cubes: FloatArray
) -> tuple[tuple[FloatArray, FloatArray, FloatArray, BoolArray], FloatArray]:
    """The fields of `Sizes` that follow `mass`, from the centred moments of the denominators over their mean.

    A unit with the weight h in its ratio pulls the ratio towards itself. If units' errors are in proportion to their
    sizes, the squared residuals keep 1 - 2 sum(h^3) / sum(h^2) + sum(h^2) of the variance, much as CR2 has it, and
    the units count as sum(h^2) / sum(h^3) equal ones. A slope absorbs sum(h^4) / sum(h^2)^2 of the variance, and
    the moments give a lower bound for that, sum(h^3)^2 / sum(h^2)^3.
    """
    second, third = squares + count * mean**2, cubes + 3 * mean * squares + count * mean**3
    weight = mass.sum(axis=1, keepdims=True) / mass.sum(axis=(1, 2), keepdims=True) / count
    # Axis 0: as the units are, and as they would be if equal.
    in_cell = np.array([second, count]) / count**2, np.array([third, count]) / count**3
    in_arm = [(sums * (weight * count) ** power).sum(axis=3, keepdims=True) for power, sums in enumerate(in_cell, 2)]
    h2, h3 = (np.where(by_cell[:, None, None], *sums) for sums in zip(in_cell, in_arm, strict=True))
    (kept, even_kept), (units, even) = 1 - 2 * ratio(h3, h2) + h2, np.abs(ratio(h2, h3))
    # An arm that happens to lack the largest units knows least about them, so it has the fewest degrees of freedom too.
    dof_share = np.clip(ratio(units - 1, even - 1, otherwise=1.0), 1e-9, 1).min(axis=1, keepdims=True)

    h2, h3 = (sums[..., 0] for sums in in_arm)
    (units, even), (carrying, even_carrying) = np.abs(ratio(h2, h3)), ratio(h2**3, h3**2)
    dominated = carrying < np.minimum(even / DOMINATED, FEW_UNITS)
    inflation = np.maximum(ratio(even_kept, kept * (kept > 1e-9)), 1)
    concentration = np.maximum(ratio(even_carrying, carrying), 1)[..., None]
    return (inflation, dof_share, np.minimum(units, carrying), dominated), concentration


def _lacks_largest(count: FloatArray, mean: FloatArray, squares: FloatArray) -> BoolArray:
    """The arms whose size-weighted mean size is far below another's, from the moments of the sizes; shape (B, Q)."""
    block = count.sum(axis=1, keepdims=True)
    of_average_row = ratio(np.vecdot(block, squares / count + mean**2), np.abs(np.vecdot(block, mean)))
    return np.asarray(LARGER * of_average_row < of_average_row.max(axis=1, keepdims=True))


def arm_factors(
    count: FloatArray, rows: FloatArray, size: FloatArray, squares: FloatArray
) -> tuple[FloatArray, IntArray]:
    """The factors on each cell's weights that free them from its arm, (B, H, S, M), and the `Dependence`, (B,).

    `count` is of units, (B, H, M). The others have shape (B, H, S, M): the rows in each cell, and the mean and the
    centred squares of its units' total weights.
    """
    count = np.broadcast_to(count[:, :, None], size.shape)
    whole_rows = rows.sum(axis=2, keepdims=True)
    share = count / count.sum(axis=1, keepdims=True) * rows / whole_rows

    def spread(weights: FloatArray) -> FloatArray:
        logs = np.log(np.where(weights > 0, weights, 1))
        return np.asarray((count * (logs - _block_mean(count, logs)) ** 2).sum(axis=(1, 2, 3)))

    row_weight = size * count / whole_rows
    as_given, without_share = spread(row_weight), spread(row_weight * share)
    dof = (count - 1).sum(axis=(1, 2, 3))
    noise = ratio(ratio(squares, size**2).sum(axis=(1, 2, 3)), dof, otherwise=np.inf)
    exactly = without_share < ROUNDED * as_given
    inverse = (as_given > 1e-9) & (exactly | (as_given - without_share > LIKELIHOOD_RATIO * noise + 1e-9))
    factors = np.where(inverse[:, None, None, None], share * share.shape[1] * share.shape[2], 1.0)

    size, squares = size * factors, squares * factors**2
    other = _differ_by_arm(count, size, squares) & ~(inverse & exactly)
    factors *= np.where(other[:, None, None, None], ratio(_block_mean(count, size), size), 1.0)
    return factors, np.where(other, Dependence.OTHER, np.where(inverse, Dependence.INVERSE_SHARE, Dependence.NONE))


def _block_mean(count: FloatArray, values: FloatArray) -> FloatArray:
    return np.asarray((count * values).sum(axis=(1, 2), keepdims=True) / count.sum(axis=(1, 2), keepdims=True))


def _differ_by_arm(count: FloatArray, size: FloatArray, squares: FloatArray) -> np.ndarray:
    """Whether the cells' mean sizes differ within blocks by more than re-randomizing the units would make them.

    In each block, the squares among arms over the units' variance have the mean Q - 1. Their variance is at most
    that of chi-squared plus that of Pearson's statistic for one outlier (Haldane, 1937).
    """
    if size.shape[3] == 1:  # With one block, every arm's mean is over the same one.
        return np.zeros(len(size), dtype=bool)
    mean, arms, units = _block_mean(count, size), size.shape[1] * size.shape[2], count.sum(axis=(1, 2))
    among, within = (count * (size - mean) ** 2).sum(axis=(1, 2)), squares.sum(axis=(1, 2))
    rounding = 1e-12 * units * mean[:, 0, 0] ** 2
    varies = among + within > rounding
    excess = (ratio(among * (units - 1), among + within) - (arms - 1)) * varies
    variance = (2 * (arms - 1) + (units[:, None, None] / count).sum(axis=(1, 2)) - arms**2) * varies
    by_cell_alone = (within <= rounding).all(axis=1) & (((units - arms) * varies).sum(axis=1) >= 3)
    return np.asarray(by_cell_alone | (excess.sum(axis=1) > STANDARD_ERRORS * np.sqrt(variance.sum(axis=1))))
