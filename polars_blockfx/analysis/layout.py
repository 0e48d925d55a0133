"""Arranging the table of cells as complete block-by-arm arrays, in batches of analyses that have the same shape."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import polars as pl

from polars_blockfx.aggregation.pooling import fill_with_group_means
from polars_blockfx.aggregation.table import OUTCOME, CellTable, Split, gaps, keyed, with_features
from polars_blockfx.analysis.compatibility import check_request
from polars_blockfx.analysis.design_checks import Entries, check_factors, check_table, report_incomplete
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.log import AnalysisLog
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.arrays import FloatArray, IntArray, renumber
from polars_blockfx.base.labels import label
from polars_blockfx.base.numbering import number_rows, numbered_values, one_row_each
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariates import Covariate
from polars_blockfx.estimation.totals import Totals, linearise


@dataclass(frozen=True)
class Design:
    """The analyses whose factors have the same levels."""

    factorial: Factorial
    analyses: IntArray
    entries: IntArray  # theirs in the table
    levels: Sequence[IntArray]  # for each factor, the position of its level in each of those

    @cached_property
    def arm(self) -> IntArray:
        """The arm of each entry."""
        arm = self.levels[0]
        for size, positions in zip(self.factorial.shape[1:], self.levels[1:], strict=True):
            arm = arm * size + positions
        return arm


@dataclass(frozen=True)
class Batch:
    """B analyses of one design, each with M complete blocks of Q arms."""

    design: Design
    analyses: IntArray  # (B,)
    entries: IntArray  # (B, Q, M), each cell's entry in the table
    cells: Cells
    in_arm: IntArray  # (B, Q), the rows of data used


@dataclass(frozen=True)
class Layout:
    """A table's analyses, grouped by design. Whatever cannot be arranged is refused in the log, with its reason."""

    table: CellTable
    options: Options
    log: AnalysisLog
    designs: Sequence[Design]
    with_balanced: CellTable  # the same entries, also with the covariates that rerandomization alone needs

    @classmethod
    def of(cls, table: CellTable, options: Options) -> "Layout":
        """Check the request and the table, find each analysis's design, and check that."""
        check_request(table.spec, options)
        with_balanced, table = table, _without_covariates(table, options.only_balanced)
        log = AnalysisLog(table)
        check_table(table, options, log)
        designs = list(_designs(table, options, log))
        for design in designs:
            check_factors(table, options, log, design.factorial, design.analyses)
        return cls(table, options, log, designs, with_balanced)

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The run of features that each covariate has."""
        covariates = []
        for name, run in groupby(enumerate(self.table.features), lambda item: item[1].covariate):
            places, features = zip(*run, strict=True)
            columns = slice(places[0], places[-1] + 1)
            covariates.append(Covariate(name, columns, not features[0].is_value, features[-1].kind == "missing"))
        return covariates

    def batches(self, fill_by_block: bool = False) -> Iterator[Batch]:
        """The complete blocks as arrays, for each set of analyses that have the same arms and number of blocks.

        A covariate's gaps are filled with its mean over the analysis, or else over the block.
        """
        for design in self.designs:
            entries, arm, block = self._complete_blocks(design)
            if not entries.size:
                continue
            arms = design.factorial.arms
            # Blocks are numbered analysis by analysis, so each analysis is a run of this grid's columns.
            grid = np.empty((arms, entries.size // arms), dtype=np.int64)
            grid[arm, block] = entries
            blocks = np.bincount(self.log.of_cell[grid[0]])
            starts = np.cumsum(blocks) - blocks
            for size in np.unique(blocks[blocks > 0]):
                analyses = np.flatnonzero(blocks == size)
                chosen = grid.take(starts[analyses, None] + np.arange(size), axis=1).transpose(1, 0, 2)
                cells = cells_at(self.table, design.factorial, chosen, fill_by_block)
                yield Batch(design, analyses, chosen, cells, self.table.rows[chosen].sum(axis=2))

    def _complete_blocks(self, design: Design) -> tuple[IntArray, IntArray, IntArray]:
        """The entries of the cells to analyse, with their arms and blocks."""
        table, log = self.table, self.log
        entries, arm = design.entries, design.arm
        wanted = (table.has_weight & ~log.refused[log.of_cell])[entries]
        if not wanted.all():
            entries, arm = entries[wanted], arm[wanted]
        analysis = log.of_cell[entries]
        block = number_rows((_gather(table.key(name), entries) for name in table.spec.blocks), renumber(analysis))
        complete = np.bincount(block) == design.factorial.arms
        if complete.all():
            return entries, arm, block
        order = np.argsort(analysis, kind="stable")
        for incomplete in np.unique(analysis[~complete[block]]):
            chosen = order[slice(*np.searchsorted(analysis, [incomplete, incomplete + 1], sorter=order))]
            report_incomplete(
                table,
                log,
                design.factorial,
                self.options,
                Entries(entries[chosen], arm[chosen], block[chosen], complete[block[chosen]]),
            )
        kept = complete[block] & ~log.refused[analysis]
        return entries[kept], arm[kept], renumber(block[kept])


def _without_covariates(table: CellTable, names: Sequence[str]) -> CellTable:
    if not names:
        return table
    spec = replace(table.spec, covariates=tuple(name for name in table.spec.covariates if name not in names))
    return replace(
        with_features(table, [feature for feature in table.features if feature.covariate not in names]), spec=spec
    )


def _designs(table: CellTable, options: Options, log: AnalysisLog) -> Iterator[Design]:
    """A design for each set of levels that occurs. The analyses whose levels make no factorial are refused."""
    factors = table.spec.factors
    # Levels count even where every outcome is missing: dropping one silently would change the effects' meaning.
    entries = np.flatnonzero(keyed(table.spec, table.keys) & ~log.refused[log.of_cell])
    if not entries.size:
        return
    codes, values = zip(*(numbered_values(_gather(table.key(factor), entries)) for factor in factors), strict=True)
    for codes_seen, members, chosen in _by_levels_seen(log.of_cell[entries], codes, log.count):
        seen = {name: [values[index][code] for code in codes_seen[index]] for index, name in enumerate(factors)}
        factorial = None
        with log.refusing(members):
            factorial = Factorial.of(seen, table.declared, options)
        if factorial is None:
            continue
        positions = []
        for index, levels in enumerate(factorial.levels):
            position_of = np.zeros(codes_seen[index][-1] + 1, dtype=np.int64)
            position_of[list(codes_seen[index])] = list(map(levels.index, seen[factors[index]]))
            positions.append(position_of[codes[index][chosen]])
        yield Design(factorial, np.array(members), entries[chosen], positions)


def _gather(column: pl.Series, entries: IntArray) -> pl.Series:
    """The column at these entries. They are increasing, so if they are as many as its values they are all of them."""
    return column if entries.size == column.len() else column.gather(entries)


def _by_levels_seen(
    analysis: IntArray, codes: tuple[IntArray, ...], count: int
) -> Iterator[tuple[tuple[tuple[int, ...], ...], list[int], IntArray | slice]]:
    """For each set of levels that occurs: the codes of each factor, the analyses that have them, and their entries."""
    if count == 1:
        yield tuple(tuple(range(code.max() + 1)) for code in codes), [0], slice(None)
        return
    seen: dict[int, list[list[int]]] = defaultdict(lambda: [[] for _ in codes])
    for factor, code in enumerate(codes):
        first = one_row_each(renumber(analysis * (code.max() + 1) + code))
        for member, level in zip(analysis[first].tolist(), code[first].tolist(), strict=True):
            seen[member][factor].append(level)
    members: dict[tuple[tuple[int, ...], ...], list[int]] = defaultdict(list)
    for member, levels in seen.items():
        members[tuple(map(tuple, levels))].append(member)
    kind = np.zeros(count, dtype=np.int64)
    for number, alike in enumerate(members.values()):
        kind[alike] = number
    entries = np.split(np.argsort(kind[analysis], kind="stable"), np.cumsum(np.bincount(kind[analysis]))[:-1])
    yield from zip(members, members.values(), entries, strict=True)


def cells_at(table: CellTable, factorial: Factorial, entries: IntArray, fill_by_block: bool) -> Cells:
    """The moments of these entries, of shape (B, Q, M), as the estimators take them.

    A covariate's gaps are filled with its mean over the analysis, or over the block.
    """
    arms = nested_arms(factorial, table.split)
    weighted = bool(table.spec.weights) and table.spec.totals and table.spec.average == "units"
    rows = table.rows[entries[:, arms]].astype(np.float64) if weighted else None
    arm_rows = None
    if table.split is not None:
        arm_rows, entries = table.rows[entries[:, arms]].sum(axis=3).astype(np.float64), entries[:, arms[:, 0]]
    wanted = entries.ravel()
    in_order = wanted.size == table.count.size and (wanted[1:] > wanted[:-1]).all()
    part = table if in_order else table.take(wanted, keys=False)
    if any(gaps(table.features)):
        group = np.arange(len(entries) * (entries.shape[2] if fill_by_block else 1)).reshape(len(entries), 1, -1)
        part = fill_with_group_means(part, np.broadcast_to(group, entries.shape).ravel())

    def arranged(values: FloatArray) -> FloatArray:
        view = np.moveaxis(values.reshape(-1, *entries.shape), 0, 2)
        view.flags.writeable = False  # It may be the table's own memory.
        return view

    count = part.count.reshape(entries.shape).astype(np.float64)
    mean, products = arranged(part.mean), arranged(part.products)
    outcome = table.keys[OUTCOME].to_numpy()[entries[:, 0, 0]]
    may_be_yes_no = np.array([*(kind._MAY_BE_YES_NO for kind in table.spec.kinds), False])[outcome]
    if part.origin is None:
        return Cells(count, mean, products, arranged(part.cubes)[:, :, 0], may_be_yes_no=may_be_yes_no)
    is_ratio = np.array([*map(table.spec.is_ratio, table.spec.outcomes), False])[outcome]
    differences = None if part.differences is None else arranged(part.differences)
    cubes, origin = arranged(part.cubes), arranged(part.origin)
    totals = Totals(count, mean, products, cubes, origin, is_ratio, arms, differences, rows, arm_rows)
    return replace(linearise(totals), may_be_yes_no=may_be_yes_no)


def nested_arms(factorial: Factorial, split: Split | None) -> IntArray:
    """The arms, shape (H, S): a row for each that whole clusters get, in the order of those that a cluster holds."""
    if split is None:
        return np.arange(factorial.arms)[:, None]
    inner = [factorial.factors.index(name) for name in split.factors]
    place = {arm: index for index, arm in enumerate(split.arms)}
    parts = [place[tuple(label(factorial.levels[i][arm[i]]) for i in inner)] for arm in factorial.grid.T.tolist()]
    return np.lexsort((parts, *np.delete(factorial.grid, inner, axis=0)[::-1])).reshape(-1, len(place))
