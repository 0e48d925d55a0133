"""From a source to its table of cell moments, step by step.

The head sample suggests shifts, and says which columns have gaps. The engine then adds up products about the shifts.
An unexpected gap turns a sum to NaN, and a poor shift shows as cancellation. Either leads to another scan; in the
second case of the poor cells alone, if they are few, about their own means.

A cell's moments come from one scan, so a source may differ between scans. Where what an earlier one supplied does
not fit the last (its levels, its cells' means, its number of rows if scanning may use it up), the source is refused.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from polars_blockfx.aggregation import summing
from polars_blockfx.aggregation.centring import centre, imprecise_entries
from polars_blockfx.aggregation.clusters import LACKING
from polars_blockfx.aggregation.invalid_values import invalid_entries
from polars_blockfx.aggregation.plan import SIZE, Plan, Sums
from polars_blockfx.aggregation.planning import allowing_for_gaps, first_plan, outcomes_by_scan
from polars_blockfx.aggregation.pooling import pool
from polars_blockfx.aggregation.row_terms import LINES, ROWS
from polars_blockfx.aggregation.source import Source
from polars_blockfx.aggregation.table import (
    OUTCOME,
    CellTable,
    GroupDiagnostic,
    in_order,
    keyed,
    raise_first_error,
    sorted_in_place,
    stacked,
    tidy_keys,
    with_all_features,
)
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, changed_source
from polars_blockfx.base.numbering import number_rows

# Imprecise cells are picked out by a list of at most so many values of a key, if they are at most this share of all.
MOST_PICKED_VALUES = 2_000
MOST_PICKED_SHARE = 0.25


def tabulate(source: Source, partition: bool = False, keep_errors: bool = False) -> CellTable:
    """The cell moments of outcomes of any kind. Each kind makes its numbers; those that share rows share a scan."""
    spec = source.spec
    spec.check_estimable()
    source = source.ready_for_joins() if any(kind._NEEDS_ALL_ROWS for kind in spec.kinds) else source.ready()
    tables = []
    for positions in _sharing_rows(source):
        prepared = source.with_only(positions) if len(positions) < len(spec.kinds) else source
        for position in positions:
            prepared = spec.kinds[position]._prepare(prepared, position)
        tables.append(aggregate(prepared, partition, keep_errors))
    return _side_by_side(tables)


def _sharing_rows(source: Source) -> list[list[int]]:
    """The positions of the outcomes, in the groups that are prepared on one frame."""
    kinds = dict(enumerate(source.spec.kinds))
    apart = [position for position, kind in kinds.items() if kind._CHANGES_ROWS]
    if not source.engine.holds_groups:
        # A summary that is joined back repeats the query of its rows, so each further one would double the work.
        apart += [position for position, kind in kinds.items() if kind._NEEDS_ALL_ROWS and position not in apart][1:]
    together = [position for position in kinds if position not in apart]
    alone = [[position] for position in apart]
    return [together, *alone] if together or not alone else alone


def _side_by_side(tables: list[CellTable]) -> CellTable:
    """The tables of different outcomes as one. Their rows may have shown different levels and gaps."""
    if len(tables) == 1:
        return tables[0]
    if len({table.split for table in tables}) > 1:
        raise BlockfxError(
            "The outcomes have different arms within their clusters. Analyse each in a call of its own.",
            Code.UNSUPPORTED_COMBINATION,
        )
    features = in_order(tables[0].spec, {feature for table in tables for feature in table.all_features})
    return stacked([with_all_features(table, features) for table in tables])


def aggregate(source: Source, partition: bool = False, keep_errors: bool = False) -> CellTable:
    """The cell moments of a source whose outcomes are numbers.

    Args:
        partition: The rows are only some of an experiment's, so they may rightly have a category each.
        keep_errors: An error of some groups goes into the table's diagnostics, and is not raised.
    """
    keep_errors = keep_errors and not partition
    if not keep_errors:
        raise_first_error(source.spec, source.diagnostics)
    source = source.ready()
    table = stacked(_tables(source, first_plan(source, partition), keep_errors))
    if source.expected_rows and not table.diagnostics:
        rows = np.bincount(table.keys[OUTCOME].to_numpy(), table.rows, len(source.spec.outcomes))
        if any(rows[position] != expected for position, expected in source.expected_rows.items()):
            raise changed_source()
    return replace(table, diagnostics=table.diagnostics + source.diagnostics)


def _tables(source: Source, plan: Plan, keep_errors: bool) -> list[CellTable]:
    """A table for each scan that the plan's outcomes need. An unexpected gap starts them all again."""
    tables = []
    for outcomes in outcomes_by_scan(plan):
        scan = _scan(source, replace(plan, outcomes=outcomes), keep_errors)
        plan = replace(plan, split=scan.sums.plan.split, design_known=True)
        if (revised := allowing_for_gaps(plan, scan.sums, scan.sound)) is not None:
            return _tables(source, revised, keep_errors)
        if (imprecise := scan.imprecise()).any():
            scan = _mended(source, scan, imprecise, keep_errors)
        tables.append(scan.table())
    return tables


def _scan(source: Source, plan: Plan, keep_errors: bool) -> "Scan":
    sums = summing.cell_sums(source, plan)
    _check_unchanged(source, sums)
    limits.check_moment_size(sums.keys.height * len(plan.outcomes), sums.plan.width)
    scan = Scan.of(sums)
    if not keep_errors:
        raise_first_error(source.spec, scan.errors)
    return scan


def _mended(source: Source, scan: "Scan", imprecise: BoolArray, keep_errors: bool) -> "Scan":
    """The scan with its imprecise entries made again about their own means; if they are many, with all its entries."""
    plan, keys = replace(scan.sums.plan, shifts=None), scan.sums.keys
    values = _values_to_pick(plan, keys.filter(imprecise))
    picked = np.flatnonzero(np.all([keys[key].is_in(some).fill_null(False) for key, some in values.items()], axis=0))
    if values and picked.size <= MOST_PICKED_SHARE * keys.height:
        engine = source.engine
        wanted = reduce(operator.and_, (engine.is_in(engine.column(key), some) for key, some in values.items()))
        part = replace(source, frame=engine.filter(source.frame, wanted), promised_rows=None)
        again = _precise_scan(part, replace(plan, size=None), keep_errors)
        if (entries := _same_entries(scan.sums, picked, again.sums)) is not None:
            return replace(scan, mends=(entries, again))
    return _precise_scan(source, plan, keep_errors)


def _values_to_pick(plan: Plan, cells: pl.DataFrame) -> dict[str, list[int | float | str]]:
    """The cells' values of each key that every engine can filter by, and that keeps clusters whole."""
    columns, within = plan.columns, plan.split.factors if plan.split else ()
    values = {}
    for key in columns.named("by", "blocks", "factors"):
        column, holds = cells[key].unique(), columns.types[columns.labels[key]].holds
        is_number = holds == "number" and (column.dtype.is_integer() or column.dtype.is_float())
        is_plain = column.is_finite().all() if is_number else holds == "text"
        if (
            is_plain
            and not column.has_nulls()
            and len(column) <= MOST_PICKED_VALUES
            and columns.labels[key] not in within
        ):
            values[key] = column.to_list()
    return values


def _precise_scan(source: Source, plan: Plan, keep_errors: bool) -> "Scan":
    """A scan about the cells' own means, which only a source that changes can spoil."""
    scan = _scan(source, plan, keep_errors)
    if allowing_for_gaps(plan, scan.sums, scan.sound) is not None or scan.imprecise().any():
        raise changed_source("different values each time that it was read")
    return scan


def _same_entries(first: Sums, picked: IntArray, again: Sums) -> IntArray | None:
    """For each entry of a later scan, its place in the first; None unless they match the picked ones."""
    both = pl.concat([first.keys[picked], again.keys], how="vertical_relaxed")
    before, after = np.split(number_rows(both.iter_columns(), np.zeros(both.height, dtype=np.int64)), [picked.size])
    if not np.array_equal(np.sort(before), np.sort(after)) or np.unique(after).size < after.size:
        return None
    entries = picked[np.argsort(before)][np.argsort(np.argsort(after))]
    return entries if np.array_equal(first.of()[entries], again.of()) else None


@dataclass(frozen=True)
class Scan:
    """The sums of one scan, and which of their entries each outcome can use."""

    sums: Sums
    keys: pl.DataFrame
    has_repeats: bool  # whether several entries may be parts of one cell
    used: Mapping[int, BoolArray]  # the entries that have their block, their arm and the outcome
    sound: Mapping[int, BoolArray]  # those of them that have no invalid value
    errors: tuple[GroupDiagnostic, ...]
    mends: "tuple[IntArray, Scan] | None" = None  # some entries, and a more precise scan of them

    @classmethod
    def of(cls, sums: Sums) -> "Scan":
        plan, spec = sums.plan, sums.plan.columns.spec
        limits.check_total_count(float(sums.carried.get(ROWS, sums.of()).sum()))
        keys, has_nan = tidy_keys(spec, sums.keys)
        keys = keys.hstack([sums.keys[key] for key in plan.columns.extra_keys])
        placed, used, sound, errors = keyed(spec, keys), {}, {}, []
        for outcome in plan.outcomes:
            used[outcome] = placed & ~sums.keys[plan.gaps[outcome]].to_numpy() if outcome in plan.gaps else placed
            sound[outcome] = used[outcome]
            for error, entries in invalid_entries(sums, outcome, used[outcome]):
                sound[outcome] = sound[outcome] & ~entries
                errors.append(GroupDiagnostic.of(error, spec, outcome, keys.filter(entries)))
        return cls(sums, keys, has_nan or bool(plan.gaps), used, sound, tuple(errors))

    def imprecise(self) -> BoolArray:
        return imprecise_entries(self.sums, self.keys, self.sound)

    def centred(self, outcome: int) -> CellTable:
        """One outcome's moments about each entry's means."""
        table = centre(self.sums, self.keys, outcome, self.used[outcome], self.sound[outcome])
        if self.mends is not None:
            entries, again = self.mends
            for name, values in again.centred(outcome).arrays.items():
                table.arrays[name][..., entries] = values
        return table

    def table(self) -> CellTable:
        """The centred moments, with one entry for each outcome and cell."""
        table = replace(stacked(list(map(self.centred, self.used))), diagnostics=self.errors)
        return pool(table) if self.has_repeats else sorted_in_place(table)


def _check_unchanged(source: Source, sums: Sums) -> None:
    """Refuse sums that do not fit what earlier looks at the source found."""
    plan = sums.plan
    if plan.rows_seen and not sums.keys.height:
        raise changed_source("rows once and none when read again")
    if LINES in sums.carried and (rows := int(sums.carried[LINES].sum())) != source.promised_rows:
        raise changed_source(f"{source.promised_rows:,} rows once and {rows:,} when read again")
    size = sums.of(plan.places[SIZE]) if SIZE in plan.places else sums.of()
    for column in plan.texts if plan.split is None else ():
        # Each row has exactly one of a covariate's indicators, unless the plan lacks its level.
        marked = sum(sums.of(index) for index, term in enumerate(plan.terms) if term.source == column)
        if np.any((np.abs(marked - size) > 1e-10 * size) & ~sums.carried.get(LACKING, 0 * size).astype(bool)):
            raise changed_source(f"other values of {plan.columns.covariates[column]!r} when read again")
