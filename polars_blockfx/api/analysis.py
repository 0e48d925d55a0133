"""The calls that estimate effects: `effects`, `compare`, `fit`, and `moments` for later use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from polars_blockfx.aggregation.opening import checked_columns, open_source
from polars_blockfx.aggregation.outcome_kind import OutcomeKind
from polars_blockfx.aggregation.source import EngineColumns
from polars_blockfx.aggregation.spec import Columns, Covariates, Outcomes, Request, Spec
from polars_blockfx.aggregation.table import CellTable, warnings_of
from polars_blockfx.analysis.compatibility import check_request
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import (
    Alternative,
    Average,
    ErrorStrata,
    Estimand,
    Family,
    IncompleteBlocks,
    Levels,
    LevelWeights,
    OnError,
    Options,
    PAdjust,
    Reference,
    Variance,
)
from polars_blockfx.analysis.rerandomization import with_balanced_covariates
from polars_blockfx.analysis.tables import effects_of, result_schema
from polars_blockfx.api.arguments import UNITS, Given, Schema, public, stated
from polars_blockfx.api.fit import Fit, fit_table
from polars_blockfx.api.inputs import Data, cell_table, is_stored
from polars_blockfx.api.stored import Moments
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, collecting, issue
from polars_blockfx.base.wording import option
from polars_blockfx.engines.polars_engine import PolarsTable
from polars_blockfx.storage.merge import with_levels


def lazy_columns(frame: pl.LazyFrame, given: Given, needs_outcome: bool = True) -> EngineColumns:
    """A lazy call's columns, whose names and types are checked without reading rows."""
    request = Request.of(**given)
    if needs_outcome:
        request.require_outcome_and_factors()
    return checked_columns(PolarsTable(frame), request)


def group_schema(columns: EngineColumns) -> dict[str, Any]:
    """The `by` columns, with which a table begins."""
    return {name: columns.types[name].native for name in columns.spec.by}


def _lazy_schema(frame: pl.LazyFrame, given: Given, comparing: bool = False) -> Schema:
    options = Options.of(given)
    request = Request.of_effects(**given)
    request.require_outcome_and_factors()
    columns = checked_columns(PolarsTable(frame), request)
    spec = columns.spec
    schema = result_schema(spec, options, comparing)
    check_request(spec, options)
    spec.check_estimable()
    if options.balance_on is not None:  # Check those columns too.
        open_source(frame, with_balanced_covariates(request, options)[0])
    return group_schema(columns) | schema


@public(lazy=_lazy_schema)
def effects(
    data: Data,
    outcome: Outcomes | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Covariates | None = None,
    by: Columns | None = None,
    clusters: Columns | None = None,
    weights: str | pl.Expr | None = None,
    frequency: str | pl.Expr | None = None,
    method: str = "auto",
    variance: Variance = "robust",
    error_strata: ErrorStrata | None = None,
    average: Average = UNITS,
    estimand: Estimand = "sample",
    small_sample: bool = True,
    levels: Levels | None = None,
    reference: Reference | None = None,
    level_weights: LevelWeights | None = None,
    max_order: int | None = None,
    incomplete_blocks: IncompleteBlocks = "raise",
    confidence: float = 0.95,
    alternative: Alternative = "two-sided",
    null: float | None = None,
    sequential: int | None = None,
    p_adjust: PAdjust | None = None,
    simultaneous: bool = False,
    p_adjust_over: Family = "terms",
    on_error: OnError = "raise",
    rerandomize: float | None = None,
    balance_on: Columns | None = None,
) -> pl.DataFrame:
    """Main effects and interactions with conservative intervals: a row for each group, outcome and term.

    A main effect is a level less the reference level, averaged over the other factors. A two-factor interaction is
    half the difference in differences. `data` may also be `Moments` or a moments file, which know their columns.
    """
    given = stated(locals())
    return _effects_table(data, Request.of_effects(outcome, **given), Options.of(given), comparing=False)


@public(lazy=partial(_lazy_schema, comparing=True))
def compare(
    data: Data,
    outcome: Outcomes | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Covariates | None = None,
    by: Columns | None = None,
    clusters: Columns | None = None,
    weights: str | pl.Expr | None = None,
    frequency: str | pl.Expr | None = None,
    methods: str | Sequence[str] | None = None,
    variance: Variance = "robust",
    average: Average = UNITS,
    estimand: Estimand = "sample",
    small_sample: bool = True,
    levels: Levels | None = None,
    reference: Reference | None = None,
    level_weights: LevelWeights | None = None,
    max_order: int | None = None,
    incomplete_blocks: IncompleteBlocks = "raise",
    confidence: float = 0.95,
    alternative: Alternative = "two-sided",
    null: float | None = None,
    sequential: int | None = None,
    p_adjust: PAdjust | None = None,
    simultaneous: bool = False,
    p_adjust_over: Family = "terms",
    on_error: OnError = "raise",
    rerandomize: float | None = None,
    balance_on: Columns | None = None,
) -> pl.DataFrame:
    """The table of `effects` for every method that the data allows, with `variance_reduction` against `unadj`."""
    given = stated(locals())
    return _effects_table(
        data, replace(Request.of_effects(outcome, **given), job="compare"), Options.of(given), comparing=True
    )


@public
def fit(
    data: Data,
    outcome: str | pl.Expr | OutcomeKind | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Covariates | None = None,
    clusters: Columns | None = None,
    weights: str | pl.Expr | None = None,
    frequency: str | pl.Expr | None = None,
    method: str = "auto",
    variance: Variance = "robust",
    error_strata: ErrorStrata | None = None,
    average: Average = UNITS,
    estimand: Estimand = "sample",
    small_sample: bool = True,
    levels: Levels | None = None,
    reference: Reference | None = None,
    level_weights: LevelWeights | None = None,
    max_order: int | None = None,
    incomplete_blocks: IncompleteBlocks = "raise",
    rerandomize: float | None = None,
    balance_on: Columns | None = None,
) -> Fit:
    """Fit one outcome, for contrasts, joint tests, regions, power and plots."""
    given = stated(locals())
    request, options = with_balance_on(data, Request.of_effects(outcome, **given), Options.of(given))
    with collecting(and_issuing=True) as warnings:
        table = table_for(data, request)
    return fit_table(table, options, warnings)


@public
def moments(
    data: Data,
    outcome: Outcomes,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Covariates | None = None,
    by: Columns | None = None,
    clusters: Columns | None = None,
    weights: str | pl.Expr | None = None,
    frequency: str | pl.Expr | None = None,
    average: Average = UNITS,
    levels: Levels | None = None,
) -> Moments:
    """Aggregate the data to cell moments. The design is not checked until they are fitted, so it may be a partition."""
    given = stated(locals())
    options, request = Options.of(given), Request.of_effects(outcome, **given)
    request.require_outcome_and_factors()
    table = table_for(data, replace(request, job="moments"), partition=True)
    check_request(table.spec, options)
    for warning in warnings_of(table):
        issue(warning)
    return Moments(with_levels(table, options.levels))


def _effects_table(data: Data, request: Request, options: Options, comparing: bool) -> pl.DataFrame:
    """The whole of a call: from the data to cell moments, to their layout, to the table of effects."""
    request, options = with_balance_on(data, request, options)
    return effects_of(Layout.of(table_for(data, request, keep_errors=options.on_error == "null"), options), comparing)


def with_balance_on(data: Data, request: Request, options: Options) -> tuple[Request, Options]:
    """Rows are also read for the covariates that rerandomization balanced. Stored moments must have them already."""
    if options.balance_on is None or is_stored(data) or not any(request.roles().values()):
        return request, options
    return with_balanced_covariates(request, options)


def table_for(data: Data, request: Request, partition: bool = False, keep_errors: bool = False) -> CellTable:
    """Aggregate rows; or take stored moments, whose columns must be any that the request names."""
    if any(request.roles().values()) and not is_stored(data):
        request.require_outcome_and_factors()
        return cell_table(data, request, partition, keep_errors)
    table = Moments(data)._table
    if request.outcome_covariates and not request.outcomes:
        request = replace(request, outcomes=table.spec.outcomes)
    wanted = request.by_name()
    table = table.of_outcomes(wanted.outcomes) if wanted.outcomes else table
    if request.average not in ("", table.spec.average):
        raise BlockfxError(
            f"These moments average over {table.spec.average}. Compute them again with "
            + option("average", request.average)
            + ".",
            Code.INCOMPATIBLE_MOMENTS,
        )
    for role in list(wanted.roles())[1:]:
        ours, theirs = (_columns_in(spec, role, table.spec.outcomes) for spec in (table.spec, wanted))
        if getattr(wanted, role) and theirs != ours:
            raise BlockfxError(
                f"These moments were computed with {role} {ours}, not {theirs}. Leave {role} out, or "
                "compute the moments again from the rows.",
                Code.INCOMPATIBLE_MOMENTS,
            )
    return table


def _columns_in(spec: Spec, role: str, outcomes: Sequence[str]) -> list[str] | dict[str, list[str]]:
    """The columns in a role, as a caller would write them."""
    if role == "covariates" and spec.outcome_covariates:
        return {name: sorted(columns) for name, columns in zip(outcomes, spec.outcome_covariates, strict=True)}
    return list(getattr(spec, role))
