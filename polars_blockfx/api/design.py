"""The typed twins of the design methods of `df.blockfx`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from polars_blockfx.aggregation.aggregate import aggregate
from polars_blockfx.aggregation.engines.polars_engine import PolarsEngine
from polars_blockfx.aggregation.engines.sources import listed_orders
from polars_blockfx.aggregation.planning import all_features
from polars_blockfx.aggregation.spec import Columns, Request
from polars_blockfx.analysis.combinations import by_label
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.api import inputs
from polars_blockfx.api.analysis import table_for
from polars_blockfx.api.arguments import BalanceArguments, FitArguments, SimulateArguments, UnitColumns, public
from polars_blockfx.api.inputs import Data
from polars_blockfx.api.stored import Moments
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError, check_choice, check_whole, counted, listed
from polars_blockfx.design import assignment, randomization, simulation
from polars_blockfx.design import balance as balancing
from polars_blockfx.design.assignment import Scheme
from polars_blockfx.design.shares import Factors, Shares, planned_factorial
from polars_blockfx.design.simulation import Simulation, Study
from polars_blockfx.design.units import Units

PotentialOutcomes = Sequence[str | pl.Expr] | Mapping[Any, str | pl.Expr]


@public
def assign(
    data: Data,
    factors: Factors,
    *,
    shares: Shares | None = None,
    id: str | None = None,
    rerandomize: float | None = None,
    seed: int | None = None,
    **given: Unpack[UnitColumns],
) -> pl.DataFrame:
    """The data with a new column for each factor, randomized within blocks.

    Args:
        factors: The new columns. A list of names (levels 0 and 1), or a mapping from names to levels.
        shares: The arms' relative sizes. A list in arm order (the last factor changing fastest), a mapping from arms,
            a mapping from factors to their levels' shares, or a mapping from blocks to any of these.
        id: A column that identifies units, so that the result does not depend on the order of the rows.
    """
    factorial = planned_factorial(factors)
    request = Request.of(by=id, **given)
    if request.covariates and rerandomize is None:
        raise BlockfxError(
            "Covariates affect an assignment only by rerandomization. Pass rerandomize=0.01, or leave them out."
        )
    whole = inputs.whole(data, request)
    check_new_columns(factorial, whole.frame.columns)
    scheme = _scheme(whole.wanted.lazy(), request, factorial, shares)
    return whole.frame.hstack(assignment.assign(scheme, seed, rerandomize))


def check_new_columns(factorial: Factorial, columns: Sequence[str]) -> None:
    for name in factorial.factors:
        if name in columns:
            raise BlockfxError(
                f"The data already has a column {name!r}. Give the factor another name, or drop the column."
            )


@public
def balance(
    data: Data,
    outcome: str | pl.Expr | None = None,
    *,
    table: Literal["covariates", "cells"] = "covariates",
    **given: Unpack[BalanceArguments],
) -> pl.DataFrame:
    """How well the covariates, and the units themselves, are spread over the arms.

    Args:
        outcome: With one, covariates are compared among the units that have it; without, among all.
        table: "covariates": each one's factorial effects, standardized, and a last row with their joint test. "cells":
            each block and arm's count, propensity and missing outcomes.
    """
    check_choice("table", table, ("covariates", "cells"))
    checked, request = Options.of(given), Request.of(outcome, **given)
    if request.factors and not request.outcomes and not isinstance(data, Moments):
        cells = inputs.cell_table(data, request)
    else:
        cells = table_for(data, request)
    if len(cells.spec.outcomes) > 1 or cells.spec.by:
        raise BlockfxError(
            "Balance is checked for one outcome and one group at a time. Name one outcome, and filter the rows."
        )
    layout = Layout(cells, checked)
    return balancing.covariate_table(layout) if table == "covariates" else balancing.cell_table(layout)


@public
def randomization_test(
    data: Data,
    outcome: Columns,
    *,
    draws: int = 10_000,
    rerandomize: float | None = None,
    balance_on: Columns | None = None,
    seed: int | None = None,
    **given: Unpack[FitArguments],
) -> pl.DataFrame:
    """Fisher's test of no effect on any unit: |t| for each term, and the Wald statistic in a last, joint row.

    Args:
        draws: The number of assignments to draw. If there are no more than this, all are used and the test is exact.
        rerandomize: The fraction that went to `assign`, if the experiment was rerandomized.
        balance_on: The covariates that it balanced, if they are not those adjusted for.
    """
    checked, request = Options.of(given), Request.of(outcome, **given)
    check_whole("draws", draws, 1)
    request.require_outcome_and_factors()
    if balance_on is not None and rerandomize is None:
        raise BlockfxError("Covariates to balance on belong to a rule. Pass its rerandomize=0.01, or leave them out.")
    rule = request if balance_on is None else replace(request, covariates=Request.of(covariates=balance_on).covariates)
    both = replace(request, covariates=Request.of(covariates=request.covariates + rule.covariates).covariates)
    with inputs.rows(data, both) as frame:
        # Two readings of a lazy source may order its rows differently.
        rows = frame if rule is request else frame.collect().lazy()
        engine = PolarsEngine(rows, request).in_memory()
    listed = listed_orders(data, engine.inputs.spec.factors)
    layout, units = Layout(replace(aggregate(engine), listed=listed), checked), _units(engine)
    balanced = units if rule is request else _units(PolarsEngine(rows, rule))
    drawn = None if rerandomize is None else randomization.Rerandomized(rerandomize, balanced)
    return randomization.randomization_test(layout, units, draws, seed, drawn)


@public
def simulate(
    data: Data,
    potential_outcomes: PotentialOutcomes,
    *,
    factors: Factors,
    shares: Shares | None = None,
    **given: Unpack[SimulateArguments],
) -> pl.DataFrame:
    """Re-randomize as `assign` would, and report each method's bias, spread, coverage and interval length.

    Args:
        potential_outcomes: A column for each arm. A list in arm order (the last factor changing fastest), or a mapping
            from arms.
        factors: A list of names (levels 0 and 1), or a mapping from names to levels.
        shares: The arms' relative sizes, as in `assign`.
    """
    study = Study.of(given)
    return Simulation(_population(data, potential_outcomes, factors, Request.of(**given), shares), study).run()


def exact_covariance(
    data: Data,
    potential_outcomes: PotentialOutcomes,
    *,
    factors: Factors,
    blocks: Columns | None = None,
    shares: Shares | None = None,
    of: Literal["effects", "arms"] = "effects",
) -> FloatArray:
    """The true covariance of the unadjusted effects (the paper's Proposition 1) or arm means (its Theorem 1)."""
    check_choice("covariance", of, ("effects", "arms"))
    return simulation.exact_covariance(
        _population(data, potential_outcomes, factors, Request.of(blocks=blocks), shares), of
    )


def _units(engine: PolarsEngine) -> Units:
    return Units.of(engine, all_features(engine))


def _scheme(frame: pl.LazyFrame, request: Request, factorial: Factorial, shares: Shares | None) -> Scheme:
    engine = PolarsEngine(frame, request).in_memory()
    return Scheme(_units(engine), engine.inputs.spec, factorial, shares)


def _population(
    data: Data, potential: PotentialOutcomes, factors: Factors, request: Request, shares: Shares | None
) -> Scheme:
    factorial, potential = planned_factorial(factors), by_label(potential)
    if isinstance(potential, Mapping):
        by_arm = {factorial.find_arm(arm): column for arm, column in potential.items()}
        potential = [by_arm[arm] for arm in sorted(by_arm)]
    given = Request.of(outcomes=potential).outcomes
    # Arms may share a column, as they do under no effect.
    names = [column if isinstance(column, str) else id(column) for column in given]
    distinct = dict(zip(names, given, strict=True))
    request = replace(request, outcomes=tuple(distinct.values()))
    with inputs.rows(data, request) as frame:
        scheme = _scheme(frame, request, factorial, shares)
    outcomes = scheme.units.outcomes
    if len(distinct) < len(given):
        outcomes = outcomes[[list(distinct).index(name) for name in names]]
    if not given or len(outcomes) != factorial.arms:
        raise BlockfxError(
            f"potential_outcomes needs a column for each of the {factorial.arms} arms "
            f"({listed(map(factorial.describe, range(factorial.arms)), 4, '; ')}); got {len(given)}."
        )
    if (gaps := np.isnan(outcomes).any(axis=0).sum()) > 0:
        raise BlockfxError(
            f"A potential outcome is missing in {counted(int(gaps), 'row')}. Fill it in, or filter them out."
        )
    scheme.units = replace(scheme.units, outcomes=outcomes)
    return scheme
