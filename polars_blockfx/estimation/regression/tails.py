"""The skewness of least-squares estimates, and their proportions where the outcome is yes/no.

An estimate is a weighted sum of rows. Those of positive weight and those of negative weight stand in for the arms of
`estimation.tails`: each side has its own spread, and they share a shape.
"""

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio, sums_by
from polars_blockfx.estimation.means import Tails
from polars_blockfx.estimation.regression.solution import Solution
from polars_blockfx.estimation.tails import (
    MAX_SKEWNESS,
    beyond_chance,
    df_cost,
    is_yes_no,
    notable,
    two_proportions,
    worst_skewness,
)

VALUES_AT_ONCE = 2**20


def tails_of(solution: Solution, weights: FloatArray, variance: FloatArray) -> Tails:
    """For combinations (K, R + 1) of the columns' coefficients and the mean, that have this variance, (1, K)."""
    runs = solution.runs
    rows, clusters = _row_moments(solution), None
    if runs.cluster is not None:
        means = np.bincount(runs.cluster, solution.residual * runs.mass) / np.bincount(runs.cluster, runs.mass)
        clusters = np.array([np.ones_like(means), means**2, means**3])

    by_row, by_cluster, step = [], [], max(VALUES_AT_ONCE // runs.count.size, 1)
    for batch in np.split(weights, np.arange(step, len(weights), step)):
        influence = (batch[:, :-1] @ solution.columns + batch[:, -1:] / np.sqrt(runs.mass.sum())) * runs.weight
        rounding = 1e-9 * np.abs(influence).max(axis=1, keepdims=True)
        by_row.append(_side_sums(influence, rounding, rows))
        if runs.cluster is not None and clusters is not None:
            by_cluster.append(_side_sums(sums_by(runs.cluster, influence * runs.count), rounding, clusters))

    sums = np.concatenate(by_row, axis=2)
    scale, skewness, cancelled, lacking = by_rows = _skewness(sums)
    if by_cluster:  # Whichever of rows and clusters would make more of the variance is taken to make all of it.
        among = _skewness(np.concatenate(by_cluster, axis=2))
        _, skewness, cancelled, lacking = np.where(among[0] > scale, among, by_rows)

    proportions = None
    if is_yes_no(runs.count, runs.mean[0], runs.products[0], runs.cubes):
        weight, total, unit_variance = sums[1, :, None, :, 0], sums[1, :, None, :, 3], sums[2, :, None, :, 0]
        proportions = two_proportions(weight, total, unit_variance, variance, 0.0, True)
    endless, cost = np.full_like(variance, np.inf), df_cost(cancelled) * (variance > 0) * (proportions is None)
    return Tails(notable(skewness * (variance > 0)), np.sqrt(variance + lacking), endless, cost, proportions)


def _row_moments(solution: Solution) -> FloatArray:
    """Each cell's rows, sums of squared and cubed residuals, and sum of the outcome; shape (4, C).

    Within a cell the residuals are given the outcome's skewness, as its cubes alone are kept.
    """
    runs, residual = solution.runs, solution.residual
    squares = solution.within_squares / runs.weight
    cubes = np.nan_to_num(runs.cubes) * ratio(squares, runs.products[0]) ** 1.5
    cubes += residual * (3 * squares + runs.count * residual**2)
    return np.array([runs.count, solution.squares / runs.weight, cubes, runs.count * runs.mean[0]])


def _side_sums(influence: FloatArray, rounding: FloatArray, moments: FloatArray) -> FloatArray:
    """Sums of the `moments` times each power 0 to 3 of the influence's size, on each side; (4, 2, K, moments)."""
    sums = np.empty((4, 2, len(influence), len(moments)))
    for side, signed in enumerate((influence, -influence)):
        power = (signed > rounding).astype(np.float64)
        for degree in range(4):
            sums[degree, side] = power @ moments.T
            power *= signed
    return sums


def _skewness(sums: FloatArray) -> FloatArray:
    """Each estimate's variance and skewness, from `_side_sums`; shape (4, K).

    The other two rows are the squared skewness that has cancelled between its sides, and the variance that it borrows
    for the limit on the long side.
    """
    (units, squares, cubes), second, third = np.moveaxis(sums[0, ..., :3], 2, 0), sums[2, ..., 0], sums[3, ..., 0]
    third = third * np.array([[1], [-1]])
    shape = ratio(ratio(cubes, ratio(squares, units) ** 1.5).sum(axis=0), (units * (squares > 0)).sum(axis=0))
    shape = beyond_chance(shape, units.sum(axis=0))
    spread, pooled = ratio(sums[2, ..., 1], second), ratio(squares.sum(axis=0), units.sum(axis=0))

    of_all = ratio(ratio(cubes.sum(axis=0), units.sum(axis=0)), pooled**1.5)
    pooled_shape = beyond_chance(of_all, units.sum(axis=0))
    exposed = np.abs(pooled_shape * ratio(third.sum(axis=0), second.sum(axis=0) ** 1.5)) > MAX_SKEWNESS
    lacking = np.maximum(pooled - spread, 0) * (exposed & (second == second.max(axis=0)))
    variance = ((spread + lacking) * second).sum(axis=0)
    skewness = shape * ratio(((spread + lacking) ** 1.5 * third).sum(axis=0), variance**1.5)
    of_sides = ratio(squares, units)
    worst = worst_skewness(ratio(ratio(cubes, units), of_sides**1.5).T, units.T, of_sides.T, of_all)
    in_sides = worst**2 * ratio(((spread + lacking) * ratio(third, second) ** 2).sum(axis=0), variance)
    return np.array([variance, skewness, in_sides - skewness**2, (lacking * second).sum(axis=0)])
