"""The typed twins of the analysis methods of `df.blockfx`."""

from typing import Unpack

import polars as pl

from polars_blockfx.aggregation import storage
from polars_blockfx.aggregation.merge import with_levels
from polars_blockfx.aggregation.spec import Columns, Request
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import CompareOptions, EffectsOptions, FitOptions, Levels, Options
from polars_blockfx.analysis.tables import effects_table
from polars_blockfx.api.fit import Fit, fit_table
from polars_blockfx.api.inputs import Data, as_file, cell_table
from polars_blockfx.api.stored import Moments, stored_table
from polars_blockfx.base.errors import BlockfxError


def effects(
    data: Data,
    outcome: Columns | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Columns | None = None,
    by: Columns | None = None,
    **options: Unpack[EffectsOptions],
) -> pl.DataFrame:
    """Main effects and interactions with conservative intervals: a row for each group, outcome and term.

    `data` is a Polars, pandas or Spark frame, a DuckDB relation, an Arrow table, a path or a `File`; or stored
    moments, which know their columns. A two-factor interaction is half the difference in differences.

    Options: `method`, `small_sample`, `levels`, `level_weights`, `max_order`, `incomplete_blocks`, `confidence`,
    `p_adjust`, `p_adjust_over`, `simultaneous` and `on_error`; docs/api.md describes them.
    """
    checked = Options.of(options, EffectsOptions)
    request = Request.of(outcomes=outcome, factors=factors, blocks=blocks, covariates=covariates, by=by)
    return effects_table(Layout(table_for(data, request), checked), comparing=False)


def compare(
    data: Data,
    outcome: Columns | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Columns | None = None,
    by: Columns | None = None,
    **options: Unpack[CompareOptions],
) -> pl.DataFrame:
    """The table of `effects` for every method that the data allows, with `variance_reduction` against `unadj`."""
    checked = Options.of(options, CompareOptions)
    request = Request.of(outcomes=outcome, factors=factors, blocks=blocks, covariates=covariates, by=by)
    return effects_table(Layout(table_for(data, request), checked), comparing=True)


def fit(
    data: Data,
    outcome: str | pl.Expr | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Columns | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit one outcome, for contrasts, joint tests, regions, power and plots.

    Options: `method`, `small_sample`, `levels`, `level_weights`, `max_order` and `incomplete_blocks`.
    """
    checked = Options.of(options, FitOptions)
    request = Request.of(outcomes=outcome, factors=factors, blocks=blocks, covariates=covariates)
    return fit_table(table_for(data, request), checked)


def moments(
    data: Data,
    outcome: Columns,
    *,
    factors: Columns,
    blocks: Columns | None = None,
    covariates: Columns | None = None,
    by: Columns | None = None,
    levels: Levels | None = None,
) -> Moments:
    """Aggregate the data to cell moments. The design is not checked until they are fitted, so it may be a partition."""
    checked = Options(levels=levels or {})
    request = Request.of(outcomes=outcome, factors=factors, blocks=blocks, covariates=covariates, by=by)
    request.require_outcome_and_factors()
    table = table_for(data, request, partition=True)
    checked.check_factors(table.spec.factors)
    return Moments(with_levels(table, checked.levels))


def table_for(data: Data, request: Request, partition: bool = False) -> CellTable:
    """Aggregate rows; or take stored moments, whose columns must be any that the request names."""
    file = as_file(data)
    named = any(request.roles().values())
    if not (isinstance(data, Moments) or (file is not None and storage.holds_moments(file.path))) and named:
        request.require_outcome_and_factors()
        return cell_table(data, request, partition)
    table = stored_table(data)
    wanted = request.by_name()
    for role in ("factors", "blocks", "covariates", "by"):
        ours, theirs = getattr(table.spec, role), getattr(wanted, role)
        if theirs and theirs != ours:
            raise BlockfxError(
                f"These moments were computed with {role} {list(ours)}, not {list(theirs)}. Leave {role} out, or "
                "compute the moments again from the rows."
            )
    return table.of_outcomes(wanted.outcomes) if wanted.outcomes else table
