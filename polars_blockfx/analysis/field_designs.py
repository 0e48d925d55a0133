"""Signs that a classical design was given in a way that loses it, each with the call that fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.compatibility import allows_least_squares
from polars_blockfx.analysis.log import AnalysisLog
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.arrays import FloatArray, IntArray, renumber
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import warn
from polars_blockfx.base.numbering import number_rows
from polars_blockfx.base.wording import (
    Text,
    as_column,
    as_columns,
    for_a_file,
    option,
    spelled,
)

CLASSICAL = option("method", "ols") + spelled(", ", command=" ") + option("variance", "pooled")
# A covariate with more values than this is no column of a square, and no period.
MOST_POSITIONS = 64
# At this many degrees of freedom or fewer, a 95% interval is over twice as wide as a normal one.
FEWEST_DF = 2


def warn_of_numbered_positions(table: CellTable, log: AnalysisLog) -> None:
    """Warn of a numeric covariate that numbers the plots of each block, as a Latin square's column or a period does."""
    spec = table.spec
    if not spec.blocks or spec.totals or not table.features or table.count.max() != 1:
        return
    entries = np.flatnonzero(table.count)
    for column, feature in enumerate(table.features, 1):
        values = table.mean[column, entries]
        if feature.kind != "number" or not _are_few_whole_numbers(values[: 10 * MOST_POSITIONS]):
            continue
        analysis, position = log.of_cell[entries], np.unique(values.round(6), return_inverse=True)[1]
        block = number_rows((table.key(name).gather(entries) for name in spec.blocks), analysis)
        for member in _with_each_position_once(analysis, block, position):
            name = log.covariate(member, feature.covariate) or feature.covariate
            text = (
                "Covariate " + as_column(name) + " numbers the units of each block, as a Latin square's column or a "
                "crossover's period does, but as a number it gets only a slope. To give each of its values an effect, "
                "make it text" + for_a_file("text", [name]) + "."
            )
            log.record(member, Code.NUMBERED_POSITIONS, text, name)


def _are_few_whole_numbers(values: FloatArray) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-6 and np.unique(values.round()).size <= MOST_POSITIONS)


def _with_each_position_once(analysis: IntArray, block: IntArray, position: IntArray) -> list[int]:
    """The analyses of several blocks that share three or more positions: none twice in a block, and all in some one."""

    def distinct(values: IntArray) -> IntArray:
        return np.bincount(analysis[np.unique(renumber(values), return_index=True)[1]], minlength=analysis.max() + 1)

    size = position.max() + 1
    positions, largest_block = distinct(analysis * size + position), np.zeros(analysis.max() + 1, dtype=np.int64)
    np.maximum.at(largest_block, analysis, np.bincount(block)[block])
    once = distinct(block * size + position) == np.bincount(analysis)
    return np.flatnonzero(once & (positions == largest_block) & (positions > 2) & (distinct(block) > 2)).tolist()


def warn_of_divided_units(table: CellTable, options: Options) -> None:
    """Warn where `by` divides the units of an error stratum, which the table of effects cannot tell `heterogeneity`."""
    by, entries = table.spec.by, np.flatnonzero(table.count)

    def distinct(names: Sequence[str]) -> int:
        return int(number_rows((table.key(name).gather(entries) for name in names), np.zeros_like(entries)).max()) + 1

    for columns in options.error_strata if by and entries.size else ():
        if distinct([*columns, *by]) > distinct(columns):
            named_in_full = [list(dict.fromkeys([*by, *level])) for level in options.error_strata]
            text = (
                "Some units of "
                + as_columns(columns, ":")
                + " have rows in several groups of "
                + as_columns(by)
                + ", so their effects "
                "are not independent, and a test of heterogeneity does not hold. To compare the groups, make them a "
                "factor. If each group has units of its own, pass " + option("error_strata", named_in_full) + "."
            )
            warn(text, Code.DEPENDENT_GROUPS)
            return


def advice_for_blocks_of_one(spec: Spec, options: Options) -> Text:
    """What to do when every block holds one unit."""
    opening = "Each block holds one unit, so nothing can be compared within it. "
    if len(spec.blocks) < 2 or not allows_least_squares(spec, replace(options, variance="pooled")):
        return opening + "Name as blocks the groups within which units were randomized, or give none."
    first, *others = spec.blocks
    return (
        opening
        + "Several block columns make a block of each combination. For rows and columns, as in a Latin square, pass "
        + option("blocks", first)
        + spelled(", ", command=" ")
        + option("covariates", others)
        + " (as text) and "
        + CLASSICAL
        + "."
    )


def warn_of_few_replicates(
    log: AnalysisLog, options: Options, analyses: IntArray, count: FloatArray, rows: IntArray
) -> None:
    """Point to the pooled variance where the default analysis has hardly any degrees of freedom, and it has more.

    `count` is the units in each cell, (B, Q, M), and `rows` the rows in each arm. If every block has a cell of one, a
    variance comes from comparing the blocks. With no blocks, arms of two units leave a difference two degrees at most.
    """
    arms, blocks = count.shape[1:]
    if arms < 3 or blocks > FEWEST_DF + 1 or not options.small_sample:
        return
    if blocks > 1:
        few = (count.min(axis=1) == 1).all(axis=1)
    else:
        few = (count == 2).all(axis=(1, 2)) & (len(log.spec.factors) == 1)
    if log.spec.clusters:  # The pooled variance then needs balance, which one row in each cell ensures.
        few &= (rows == blocks).all(axis=1) & (not log.spec.covariates)
    if few.any() and allows_least_squares(log.spec, replace(options, variance="pooled")):
        text = (
            "With so few replicates a standard error has one or two degrees of freedom, so intervals are very wide. If "
            "units are equally variable, the classical analysis of variance has more: pass " + CLASSICAL + "."
        )
        for analysis in analyses[few]:
            log.record(analysis, Code.FEW_REPLICATES, text)
