"""How skewed a least-squares estimate is. Robust errors are then too short just when the estimate is too low."""

import numpy as np

from polars_blockfx.base.arrays import FloatArray, ratio, sums_by
from polars_blockfx.estimation.regression.solution import Solution


def skewness(solution: Solution, weights: FloatArray) -> FloatArray:
    """In size, for combinations (K, R) of the columns' coefficients, if rows' errors, or clusters', are alike.

    Within cells it goes by the outcome, whose cubes alone are kept.
    """
    runs, residual = solution.runs, solution.residual
    count, squares, rows = runs.count, runs.products[0], runs.count.sum()
    pull = weights @ solution.columns * runs.weight
    variance = pull**2 @ count * (squares.sum() + count @ residual**2) / rows
    third = pull**3 @ count * (np.nansum(runs.cubes) + residual @ (3 * squares + count * residual**2)) / rows
    if runs.cluster is not None:
        pull, means = (
            sums_by(runs.cluster, pull * count),
            np.bincount(runs.cluster, residual * count) / np.bincount(runs.cluster, count),
        )
        among = (pull**2).sum(axis=1) * (means**2).mean()
        third = np.where(among > variance, (pull**3).sum(axis=1) * (means**3).mean(), third)
        variance = np.maximum(among, variance)
    return np.abs(ratio(third, variance**1.5 * (variance > solution.resolution * np.vecdot(weights, weights))))
