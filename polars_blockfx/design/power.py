"""What the plan of a new trial takes from a pilot."""

from functools import cache

import numpy as np

from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import ModelResult, Result
from polars_blockfx.base.arrays import ratio
from polars_blockfx.base.errors import BlockfxError, check_fraction
from polars_blockfx.design.rehearsal import Rehearsal
from polars_blockfx.design.solver import Solver, check_errors
from polars_blockfx.design.strata import Strata
from polars_blockfx.estimation.methods import estimate
from polars_blockfx.inference.intervals import combine

# A trial is large from this many degrees of freedom, and this many units in its smallest arm.
LARGE_DF = 30
LARGE_ARM = 12
MOST_REHEARSED = 2000


class Pilot(Solver):
    def __init__(self, result: Result, terms: Terms, options: Options, alpha: float) -> None:
        check_fraction("alpha", alpha, 0.05)
        estimates, cells, basis = combine(result.means, terms.weights), result.batch.cells, result.findings.basis
        check_errors(estimates.std_error)
        known, plain = (
            next(estimate(cells, basis, method, options.settings, result.members, known_slopes=True))[1]
            for method in (result.method, "unadj")
        )
        df, units, variance = estimates.df[0], int(result.units[0]), known.variance(terms.weights)[0][0]
        slope_variance = np.maximum(estimates.std_error[0] ** 2 - variance, 0)

        strata = Strata.of(cells, known)
        arms = strata.arms
        count, covariates = cells.count[0], int(basis.rank[0]) * (result.method != "unadj" or options.method == "auto")
        in_arm, spread = count.sum(axis=1), np.ones(arms.size)
        if not basis.blocks.count[0]:
            # One for each whole arm, so that a sub-plot term's weights still add to zero within a cluster.
            own = known.within.variance(np.eye(arms.size))[0][0] * in_arm
            spread[arms] = np.sqrt(own[arms].mean(axis=1, keepdims=True))
        weights = terms.weights * spread
        weights *= np.sqrt(ratio(variance, strata.variance(weights, in_arm, strata.residual)))[:, None]
        explained = max(plain.variance(terms.weights)[0].sum() - variance.sum(), 0)
        explained = float(ratio(explained, strata.variance(weights, in_arm, strata.covariate).sum()))
        rehearse = cache(
            Rehearsal(count[arms[:, 0]], strata, weights, covariates, explained, options.method, alpha / 2).run
        )
        large = max(LARGE_DF / df.min(), (LARGE_ARM + 3 * covariates) / in_arm.min()) * units
        large = min(large, MOST_REHEARSED) * options.small_sample
        super().__init__(terms.names, variance, slope_variance, df, units, 2 * len(arms), alpha, rehearse, large)


def model_pilot(result: ModelResult, terms: Terms, alpha: float) -> Solver:
    """A new trial repeats the pilot's design, with more or fewer blocks of the same size."""
    estimates, solution = combine(result.means, terms.weights), result.means.solution
    variance, df = estimates.std_error[0] ** 2, estimates.df[0]
    if unknown := [name for name, own in zip(terms.names, variance, strict=True) if np.isnan(own)]:
        raise BlockfxError(f"The pilot has no standard error for {unknown[0]!r}. Choose others with terms.")
    units, fitted = int(result.units[0]), len(solution.columns)
    spent = fitted * np.minimum(df / max(solution.dof, 1), 1) * (solution.dof >= 1)
    smallest = units if solution.dof < 1 else min(units, int(np.ceil(((1 + spent) * units / (df + spent)).max())))
    return Solver(terms.names, variance, 0 * variance, df, units, max(smallest, 2), alpha, spent=spent)
