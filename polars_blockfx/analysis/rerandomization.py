"""Allowing for a rerandomized assignment: which covariates were balanced, and what that does to each result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Request
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.compatibility import RANDOMIZATION_INTERVAL
from polars_blockfx.analysis.layout import Layout, cells_at
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import AnyResult, Result
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic
from polars_blockfx.base.wording import (
    as_column,
    as_method,
    listed,
    option,
    some_of,
)
from polars_blockfx.engines.engine import Column
from polars_blockfx.inference.rerandomization import Gain, Rerandomization, rerandomized


def with_balanced_covariates(request: Request, options: Options) -> tuple[Request, Options]:
    """The request that also reads the covariates that were only balanced, and options that name them."""
    if options.balance_on is None:
        return request, options
    balanced = Request.of(covariates=options.balance_on).covariates
    more = [column for column in balanced if not any(_is_same(column, other) for other in request.covariates)]
    options = replace(options, balance_on=list(map(_name, balanced)), only_balanced=tuple(map(_name, more)))
    return request.with_covariates(more), options


def _is_same(column: Column, other: Column) -> bool:
    if isinstance(column, str) and isinstance(other, str):
        return column == other
    first, second = (pl.col(item) if isinstance(item, str) else item for item in (column, other))
    return first.meta.eq(second)


def _name(column: Column) -> str:
    if isinstance(column, str):
        return column
    if column.meta.has_multiple_outputs() or (name := column.meta.output_name(raise_if_undetermined=False)) is None:
        raise BlockfxError(
            option("balance_on") + " takes names, or expressions of one column each. List the selector's columns.",
            Code.INVALID_ARGUMENT,
        )
    return name


def after_rerandomization(layout: Layout, results: Sequence[AnyResult], fraction: float) -> Iterator[Result]:
    """Each analysis's results, with the covariance that they have under the rule. The log says what was done."""
    table, options = layout.with_balanced, layout.options
    names = _balanced_names(table, options)
    balanced = np.array([feature.covariate in names for feature in table.features])
    adjusted = np.array([feature.covariate not in options.only_balanced for feature in table.features])
    assigned = np.bincount(layout.log.of_cell, table.rows + table.left_out)
    for result in results:
        assert isinstance(result, Result)
        for place, member in enumerate(np.flatnonzero(result.members)):
            analysis, entries = int(result.analyses[place]), result.batch.entries[[member]]
            # As in the rule itself, a gap counts as its block's mean.
            cells = cells_at(table, result.factorial, entries, fill_by_block=True)
            rule = Rerandomization(fraction, balanced, adjusted, result.rows[place] / assigned[analysis])
            usual = result.means.take(result.analyses == analysis)
            means, gain = rerandomized(usual, result.method, cells, rule, options.settings)
            layout.log.add(analysis, _diagnostic(gain, result.method, names, fraction))
            yield replace(result, members=result.batch.analyses == analysis, means=means)


def _balanced_names(table: CellTable, options: Options) -> Sequence[str]:
    """The covariates that the rule balanced. A rule that the table cannot allow for is refused."""
    given = options.balance_on
    names = table.spec.covariates if given is None else list(map(_name, Request.of(covariates=given).covariates))
    if not names:
        raise BlockfxError(
            option("rerandomize")
            + " needs the covariates that were balanced. Name them in "
            + option("balance_on")
            + ".",
            Code.INVALID_ARGUMENT,
        )
    if absent := [name for name in names if name not in table.spec.covariates]:
        raise BlockfxError(
            f"These moments lack the balanced covariates {listed(map(repr, absent))}. Give the rows.", Code.NEEDS_ROWS
        )
    if table.split is not None:
        raise BlockfxError(
            option("rerandomize") + " cannot be combined with a factor that varies within " + option("clusters") + ". "
            "Leave it out, which errs on the wide side, or use " + RANDOMIZATION_INTERVAL + ".",
            Code.UNSUPPORTED_COMBINATION,
        )
    return names


def _diagnostic(gain: Gain, method: str, names: Sequence[str], fraction: float) -> Diagnostic:
    rule = "rerandomization on " + some_of(as_column(name, quote=False) for name in names)
    rule += f", which accepted {100 * fraction:.3g}% of assignments"
    if gain is Gain.ALLOWED_FOR:
        text = "Standard errors allow for " + rule + " (Li, Ding and Rubin, 2018); this is not in the paper."
        return Diagnostic(Code.RERANDOMIZED, text)
    if gain is Gain.ALREADY_ADJUSTED:
        text = "Method " + as_method(method) + " adjusts for every balanced covariate, so it gains nothing more from "
        return Diagnostic(Code.RERANDOMIZED, text + rule + ".", method)
    opening = "Standard errors do not allow for " + rule + ", and so may be too large. "
    if gain is Gain.TOO_FEW_UNITS:
        cause = "There are too few units to tell how much the covariates explain. Use " + RANDOMIZATION_INTERVAL + "."
        return Diagnostic(Code.RERANDOMIZATION_UNUSED, opening + cause)
    return Diagnostic(
        Code.RERANDOMIZATION_UNUSED,
        opening + "Among the analysed units, the covariates do not vary within blocks, or are no better balanced than "
        "by chance. Check that the covariates, blocks, factors and rows are those of the assignment.",
    )
