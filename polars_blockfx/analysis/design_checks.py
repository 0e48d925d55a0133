"""What the user is told about the design: rows left out, doubtful labels, and blocks that lack an arm."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import CellTable, present, warn_of_listed_orders
from polars_blockfx.analysis.compatibility import allows_least_squares, weak_options
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.field_designs import advice_for_blocks_of_one, warn_of_numbered_positions
from polars_blockfx.analysis.log import AnalysisLog
from polars_blockfx.analysis.options import Options
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import Diagnostic, collecting
from polars_blockfx.base.labels import (
    as_levels,
    label,
    likelier_order,
    warn_of_numbers_as_text,
    warn_of_similar_labels,
)
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    counted,
    joined,
    listed,
    option,
    some_of,
)


def check_table(table: CellTable, options: Options, log: AnalysisLog) -> None:
    """Log what can be told before the cells are arranged: what reading the rows found, and doubtful labels."""
    for outcome in table.spec.outcomes:
        for diagnostic in table.spec.kind(outcome)._diagnostics(table.spec):
            log.add_to_all(diagnostic, outcome)
    log.add_to_groups(table.diagnostics)
    for diagnostic in (*weak_options(table.spec, options), *_doubtful_labels(table, options)):
        log.add_to_all(diagnostic)
    _note_left_out(table, options, log)
    warn_of_numbered_positions(table, log)
    _refuse_empty(log)


def _refuse_empty(log: AnalysisLog) -> None:
    for analysis in np.flatnonzero(log.rows == 0).tolist():
        causes = (cause.message for cause in log.with_codes(analysis, Code.MISSING_LABEL, Code.MISSING_OUTCOME))
        message = joined(" ", ["There are no rows to analyse.", *causes, "Check those columns."])
        log.record(analysis, Code.NO_ROWS, message)


def check_factors(
    table: CellTable, options: Options, log: AnalysisLog, factorial: Factorial, analyses: IntArray
) -> None:
    """In the analyses of one design: warn of levels that seem out of order, and refuse a factor like an identifier."""
    for name, levels in zip(factorial.factors, factorial.levels, strict=True):
        given = name in options.ordered_factors or name in table.declared or name in table.listed
        if not given and (order := likelier_order(levels)):
            text = (
                "Factor " + as_column(name) + f" has {levels[0]!r} as its reference, and its levels in the order "
                f"{listed(map(repr, levels))}, which may be backwards. For the likelier order, pass "
                + option("levels", {name: order})
                + "."
            )
            for analysis in analyses:
                log.record(analysis, Code.LEVEL_ORDER, text, name)
        for analysis in analyses[2 * len(levels) > log.rows[analyses]]:
            with log.refusing([analysis]):
                limits.check_not_identifier("Factor", name, len(levels), int(log.rows[analysis]))


def _doubtful_labels(table: CellTable, options: Options) -> list[Diagnostic]:
    """The warnings about the labels of groups, blocks, factors and categorical covariates."""
    features = table.all_features
    with collecting() as warnings:
        warn_of_listed_orders(table, options.ordered_factors)
        for name in table.spec.keys:
            warn_of_similar_labels(name, table.key(name))
        for name in dict.fromkeys(feature.covariate for feature in features if feature.kind == "level"):
            levels = pl.Series([feature.level for feature in features if feature.covariate == name])
            warn_of_similar_labels(name, levels)
            warn_of_numbers_as_text(name, levels)
    return warnings


def _note_left_out(table: CellTable, options: Options, log: AnalysisLog) -> None:
    """Warn of rows left out. Each counts once, under the first that it lacks of factors, blocks and outcome."""
    rows = np.flatnonzero(table.left_out)
    if not rows.size:
        return
    spec, keys = table.spec, table.keys[rows]
    causes = spec.factors + spec.blocks
    cause = np.argmin([*(present(spec, keys, [name]) for name in causes), np.zeros(rows.size, dtype=bool)], axis=0)
    analysis, has_rows = log.of_cell[rows], np.bincount(log.of_cell, table.rows) > 0
    arms = keys.select(spec.key(name) for name in spec.factors)
    entry = number_rows(arms.iter_columns(), analysis * (len(causes) + 1) + cause)
    first = one_row_each(entry)
    counts = np.bincount(entry, table.left_out[rows]).astype(np.int64)

    may_impute = options.sequential is None and not options.only_balanced
    counts_by_cause: dict[tuple[int, int], list[tuple[int, Message]]] = defaultdict(list)
    for row, count, levels in zip(first, counts.tolist(), arms[first].iter_rows(), strict=True):
        counts_by_cause[analysis[row], cause[row]].append((count, as_levels(spec.factors, levels)))
    for (member, why), by_arm in counts_by_cause.items():
        column = (*causes, log.outcomes[member])[why]
        text = f"Left out {counted(sum(count for count, _ in by_arm), 'row')} with no " + as_column(column)
        if why >= len(spec.factors):
            text += ": " + some_of((f"{count:,} with " + arm for count, arm in by_arm), separator="; ")
        code = Code.MISSING_LABEL if why < len(causes) else Code.MISSING_OUTCOME
        way_out = spec.kind(log.outcomes[member])._way_out(code, spec) if has_rows[member] and may_impute else ""
        log.record(member, code, text + "." + way_out, column)


BLOCKS_NAMED = 3
LEAST_SQUARES = (
    option("method", "ols")
    + ", which assumes that effects are alike in all blocks, and that the interactions which it cannot estimate are "
    "zero"
)


class Entries(NamedTuple):
    """One analysis's entries in the table, with each one's arm and block, and whether that block is complete."""

    rows: IntArray
    arm: IntArray
    block: IntArray
    complete: BoolArray


def report_incomplete(
    table: CellTable, log: AnalysisLog, factorial: Factorial, options: Options, entries: Entries
) -> None:
    """Refuse one analysis that has incomplete blocks, or note that they were dropped."""
    rows, arm, block, complete = entries
    analysis = log.of_cell[rows[0]]
    lacking = np.flatnonzero(np.bincount(block[~complete]))
    if table.spec.blocks and lacking.size == table.count[rows].sum() and not complete.any():
        log.record(analysis, Code.INCOMPLETE_BLOCKS, advice_for_blocks_of_one(table.spec, options))
        return
    gaps = []
    for incomplete in lacking[: BLOCKS_NAMED if complete.any() else 1]:
        row = int(rows[block == incomplete][0])
        absent = np.setdiff1d(np.arange(factorial.arms), arm[block == incomplete])
        also = f" (nor in {counted(absent.size - 1, 'other arm')})" if absent.size > 1 else ""
        where = "Block " + log.block(row) if table.spec.blocks else "The experiment"
        gaps.append(where + " has no units with " + factorial.as_arm(absent[0]) + also)
    more = f"; and so on, in {counted(lacking.size, 'block')}" if lacking.size > len(gaps) else ""
    evidence = some_of(gaps, separator="; ") + more
    lost = counted(int(table.rows[rows[~complete]].sum()), "row")
    if not complete.any() and log.with_codes(analysis, Code.MISSING_LABEL, Code.MISSING_OUTCOME):
        evidence += " (after leaving out rows with missing values)"

    evidence += _stray_level(
        factorial, np.bincount(arm, table.rows[rows], factorial.arms), int(np.count_nonzero(np.bincount(block)))
    )

    its = "its" if lacking.size == 1 else "their"
    if complete.any() and options.incomplete_blocks == "drop":
        text = f"Left out {counted(lacking.size, 'incomplete block')} ({lost}), so the effects describe the other"
        log.record(analysis, Code.BLOCKS_DROPPED, f"{text} blocks only. " + evidence + ".")
        return
    refusal: Text
    if complete.any():
        refusal = (
            evidence
            + f", so {its} effects cannot be estimated. Use coarser blocks, or pass "
            + option("incomplete_blocks", "drop")
            + f" to leave out {its} {lost}."
        )
        or_else = " To keep every row, use "
    elif np.unique(arm).size == factorial.arms:
        refusal = (
            "Every block lacks an arm, so the design is incomplete or fractional. "
            + evidence
            + ". If the blocks are not "
            "those of the randomization, use coarser ones."
        )
        or_else = " Otherwise use "
    else:
        refusal = (
            "Some arms have no units, so the design is incomplete or fractional. "
            + evidence
            + ". Pass the arms that exist "
            "as a single factor."
        )
        or_else = " Or use "
    if allows_least_squares(table.spec, options):
        # A comparison always runs unadj too, as its baseline.
        refusal += or_else + ("effects with " if table.spec.job == "compare" else "") + LEAST_SQUARES + "."
    log.record(analysis, Code.INCOMPLETE_BLOCKS, refusal)


def _stray_level(factorial: Factorial, units: np.ndarray, blocks: int) -> Text:
    """A sentence on a level too rare to be in every block, if there is one. The usual reason is a mistyped label."""
    for factor, levels, places in zip(factorial.factors, factorial.levels, factorial.grid, strict=True):
        counts = np.bincount(places, units)
        rarest = f"Level {label(levels[int(counts.argmin())])!r} of " + as_column(factor)
        if not counts.min():
            return ". " + rarest + " has no row with an outcome; if it is not an arm, filter it out"
        if len(levels) > 2 and counts.min() < blocks * factorial.arms / len(levels):
            return ". " + rarest + f" has only {counted(int(counts.min()), 'row')}; check that it is meant"
    return ""
