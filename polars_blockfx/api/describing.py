"""The report's account of the units: their counts, their baseline and their raw outcomes, from further readings."""

from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcome_kind import OutcomeKind, kind_of
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.description import Clustering, Spread, analysed, in_same_cells, spread
from polars_blockfx.api.arguments import options_for
from polars_blockfx.api.design import balance
from polars_blockfx.api.readings import Readings
from polars_blockfx.api.stored import Moments
from polars_blockfx.base.arrays import BoolArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.wording import option
from polars_blockfx.design.assignment import Shares
from polars_blockfx.design.balance import needs_unclustered
from polars_blockfx.report.page.content import Baseline, Content, Outcome
from polars_blockfx.report.summary import varying_within_clusters

MOST_CLUSTERS = 500_000


def describe(content: Content, source: Readings) -> None:
    """Add the raw outcomes, the clusters' sizes, the baseline and the rows before any filter to the report."""
    _raw_outcomes(content, source)
    spec, first = content.spec, content.outcomes[0]
    if spec.clusters and not varying_within_clusters(first.layout, first.result):
        for outcome in content.outcomes:
            with content.optional(f"table of cluster sizes for {outcome.title}"):
                outcome.clustering = _clustering(outcome, source)
    if source.table.spec.covariates:
        if (everyone := source.of_rows(covariates=source.with_balanced.covariates, regression=True)) is not None:
            content.baseline = Baseline(everyone, everyone.count > 0, everyone=True)
        elif (table := first.layout.with_balanced).split is None:
            content.baseline = Baseline(table, analysed(table, first.result), everyone=False)
    content.read = source.lines
    if (unfiltered := source.unfiltered()) is not None:
        (read,) = first.arms.totals(unfiltered, unfiltered.rows + unfiltered.left_out)
        if source.lines is not None and not spec.counts_units:
            read[-1] = source.lines  # In that reading, a row with no arm may have passed for an empty line.
        if all(outcome.arms == first.arms and (read >= outcome.flow.rows).all() for outcome in content.outcomes):
            content.read = read


def check_counts(content: Content, source: Readings, shares: Shares | None) -> None:
    """Test the arms' counts against the plan, if there is one, and whether the arms lack their outcomes alike.

    With clusters, the covariates' balance is also read again, to standardize it by the spread of the rows.
    """
    if shares is not None:
        content.shares = _balance(content, source, content.outcomes[0], table="shares", shares=shares)
    for outcome in content.outcomes:
        if outcome.balance is not None and source.source is not None and needs_unclustered(content.spec):
            request = source.only(outcome.name)
            outcome.balance = _balance(content, source, outcome, covariates=request.covariates, weights=request.weights)
        if outcome.flow.no_outcome[-1] or outcome.has_imputed:
            with content.optional(f"test of whether {outcome.observed_title} is missing alike in all arms"):
                outcome.missing = _balance(content, source, outcome, table="missing")


def _balance(content: Content, source: Readings, outcome: Outcome, **given: Any) -> pl.DataFrame:
    """Moments are enough, except to say which clusters lack the outcome, what was imputed, or which arms are empty."""
    spec, options, request = content.spec, content.options, source.request
    if options.error_strata:
        raise BlockfxError(
            "With "
            + option("error_strata")
            + " the rows are not the units whose counts can be tested. Call balance with "
            + option("clusters")
            + ".",
            Code.UNSUPPORTED_COMBINATION,
        )
    given |= options_for(balance, options) | {"average": spec.average}
    if source.source is None or not (spec.clusters or spec.weights or spec.counts_units or outcome.has_imputed):
        return balance(Moments(outcome.layout.table), **given)
    given |= {role: getattr(request, role) for role in ("factors", "blocks", "clusters", "frequency")}
    return balance(source.source, source.asked_for(outcome.name), **given)


def _raw_outcomes(content: Content, source: Readings) -> None:
    """Moments of totals, or of a curve's influence values, do not hold those of the rows themselves."""
    spec, request = content.spec, source.request
    # One ratio would make totals of all the outcomes that are read with it.
    ratios = [outcome for outcome in request.outcomes if kind_of(outcome)._IS_RATIO]
    plain = [outcome for outcome in request.outcomes if not isinstance(outcome, OutcomeKind)]
    again = (source.of_rows(*some, blocks=request.blocks) for some in (plain, ratios) if some and spec.totals)
    of_rows = {name: rows.of_outcomes([name]) for rows in again if rows is not None for name in rows.spec.outcomes}
    for outcome in content.outcomes:
        table = outcome.layout.table
        if outcome.survival is not None:
            outcome.events = _among_analysed(outcome, source.events(source.asked_for(outcome.name), request.blocks))
            continue
        kind, rows = spec.kind(outcome.name), of_rows.get(outcome.name)
        if rows is None and (kind._NEEDS_ALL_ROWS or (kind._CHANGES_ROWS and spec.totals)):
            rows = source.of_rows(_as_observed(outcome, source), blocks=request.blocks)
        outcome.raw = _among_analysed(outcome, rows)
        if outcome.raw is None and table.split is None and not kind._NEEDS_ALL_ROWS:
            outcome.raw = spread(outcome.arms, table, analysed(table, outcome.result))
            outcome.raw_as_analysed = table.spec.totals


def _as_observed(outcome: Outcome, source: Readings) -> Any:
    item = source.asked_for(outcome.name)
    return item._as_observed if isinstance(item, OutcomeKind) else item


def _clustering(outcome: Outcome, source: Readings) -> Clustering:
    """The clusters' sizes and their correlation, from a reading in which each cluster is a block."""
    request, spec = source.request, source.table.spec
    if outcome.result.units[0] > MOST_CLUSTERS:
        raise BlockfxError(f"There are more than {MOST_CLUSTERS:,} clusters.", Code.LIMIT_EXCEEDED)
    others = [name for name in request.clusters if not (isinstance(name, str) and name in spec.factors + spec.blocks)]
    item, blocks = _as_observed(outcome, source), (*request.blocks, *others)
    rows = source.of_rows(item, blocks=blocks) if outcome.survival is None else source.events(item, blocks)
    if rows is None or (chosen := _analysed_in(outcome, rows)) is None:
        raise BlockfxError("It needs the rows that were analysed, which could not be read again.", Code.NEEDS_ROWS)
    return Clustering.of(outcome.arms, rows.take(np.flatnonzero(chosen & (rows.rows > 0))))


def _among_analysed(outcome: Outcome, rows: CellTable | None) -> Spread | None:
    """Each arm's mean and SD in another reading of the rows that were analysed, if there is one."""
    if rows is None or (chosen := _analysed_in(outcome, rows)) is None:
        return None
    return spread(outcome.arms, rows, chosen)


def _analysed_in(outcome: Outcome, rows: CellTable) -> BoolArray | None:
    """Which entries of another reading were analysed; None unless they have the very numbers of rows that were.

    Those that lack the outcome count too, if it was imputed.
    """
    table = outcome.layout.table
    chosen = in_same_cells(rows, table, analysed(table, outcome.result))
    counts = outcome.arms.totals(rows, rows.rows * chosen, (rows.rows + rows.left_out) * chosen)
    return chosen if (counts == outcome.flow.analysed).all(axis=1).any() else None
