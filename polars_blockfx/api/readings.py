"""A source that is opened once and aggregated in several ways, which stored moments and spent streams cannot be."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.aggregate import tabulate
from polars_blockfx.aggregation.opening import as_polars, open_source
from polars_blockfx.aggregation.outcome_kind import OutcomeKind
from polars_blockfx.aggregation.pooling import pool
from polars_blockfx.aggregation.source import Source
from polars_blockfx.aggregation.spec import Request
from polars_blockfx.aggregation.table import OUTCOME, CellTable
from polars_blockfx.api.analysis import table_for
from polars_blockfx.api.inputs import Data, as_file, cell_table, is_stored, roles_of, source_from
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, collecting, issue
from polars_blockfx.base.wording import listed
from polars_blockfx.files.file import File
from polars_blockfx.outcomes.survival import event_moments


@dataclass(frozen=True)
class Readings:
    """A report's source, with the moments of its first reading. The methods read it again, where it allows."""

    request: Request
    with_balanced: Request  # the same, also with the covariates that rerandomization alone needs
    table: CellTable  # of that
    source: Any = None  # the rows, unless there are only moments
    file: File | None = None
    lines: int | None = None  # of a file that is filtered, before that
    warnings: Sequence[Diagnostic] = ()  # what the first reading warned of

    def again(self, request: Request, read: Callable[[Source], CellTable] = tabulate) -> CellTable | None:
        """The moments of another request; None unless the source gives as many rows as it did at first."""
        if self.source is None:
            return None
        try:
            with collecting():  # The first reading has said it all.
                table = read(open_source(self.source, request))
        except BlockfxError:
            return None
        return table if _rows(table) <= _rows(self.table) else None

    def reopened(self, request: Request) -> Source:
        """The rows for a request of some of the same outcomes, which know what a file's values were recoded from."""
        source = open_source(self.source, request)
        spec = source.spec if self.file is None else source.spec.recoded(self.table.spec.coded)
        return replace(source, columns=replace(source.columns, spec=spec))

    def overall(self) -> CellTable:
        """The moments of the whole experiment, without its subgroups."""
        table, spec, request = self.table, self.table.spec, replace(self.with_balanced, by=())
        if not spec.by:
            for warning in self.warnings:
                issue(warning)
            return table
        needs_all_rows = any(kind._NEEDS_ALL_ROWS for kind in spec.kinds)
        if self.source is not None and needs_all_rows:  # Its own warnings and refusals count.
            whole = tabulate(source_from(self.source, self.file, request))
            if _rows(whole) == _rows(table):
                return whole
        elif (again := self.again(request)) is not None:
            return again
        shared = spec.totals and spec.clusters and not set(spec.by) <= {*spec.clusters, *spec.blocks}
        if shared or needs_all_rows:
            cause = "A cluster may have rows in several" if shared else "The outcome was worked out within the"
            raise BlockfxError(
                f"{cause} groups of {listed(spec.by)}, so the groups' moments do not give those of the whole "
                "experiment. Report on rows that can be read again, or leave out `by`.",
                Code.NEEDS_ROWS,
            )
        plain = replace(spec, by=())
        keys = [table.keys[OUTCOME], *(table.key(name).alias(plain.key(name)) for name in plain.keys)]
        return pool(replace(table, spec=plain, keys=pl.DataFrame(keys)))

    def of_rows(self, *outcomes: Any, **roles: Any) -> CellTable | None:
        """The moments of single rows by arm, whatever their clusters and weights."""
        return self.again(self._by_arm(*outcomes, **roles))

    def events(self, outcome: OutcomeKind, blocks: Sequence[Any]) -> CellTable | None:
        """By block and arm, the moments of whether each row had the event by the horizon."""
        return self.again(self._by_arm(outcome, blocks=tuple(blocks)), event_moments)

    def asked_for(self, name: str) -> Any:
        """The outcome of this name, as the request gave it. A selector's columns are asked for by name."""
        for item in self.request.outcomes if self.source is not None else ():
            names = open_source(self.source, self._by_arm(item)).spec.outcomes
            if list(map(self.table.spec.name_of, names)) == [name]:
                return item
        return name

    def variable_labels(self) -> dict[str, str]:
        """What a file of rows calls the columns that are used, if it has labels for them."""
        from polars_blockfx.files.reading import variable_labels

        return {} if self.file is None else variable_labels(self.file, self.table.spec.columns)

    def only(self, name: str) -> Request:
        """The request for the outcome of this name alone, with its own covariates and without the subgroups."""
        return replace(self.request.only(self.asked_for(name), str(self.table.spec.kind(name))), by=())

    def unfiltered(self) -> CellTable | None:
        """The counts by arm of all the rows of a filtered file, if it can be opened again."""
        from polars_blockfx.files.formats import matching

        file = self.file
        if file is None or not file.where or file.path == "-" or not all(path.is_file() for path in matching(file)):
            return None
        try:
            with collecting():
                return cell_table(replace(file, where=None, success=None, blank=None), self._by_arm(regression=True))
        except BlockfxError:  # The filter may be there to remove what cannot be read.
            return None

    def _by_arm(self, *outcomes: Any, **roles: Any) -> Request:
        return Request(outcomes, self.request.factors, frequency=self.request.frequency, **roles)


def _rows(table: CellTable) -> set[int]:
    """The numbers of rows that its outcomes were read from, which differ only if a row stands for several of one."""
    return set(np.bincount(table.keys[OUTCOME].to_numpy(), table.rows + table.left_out, 1).astype(int).tolist())


@contextmanager
def readings(data: Data, request: Request, with_balanced: Request, wider: Request) -> Iterator[Readings]:
    """`wider` names every column that any reading needs."""
    from polars_blockfx.files.reading import opened

    file = as_file(data)
    if is_stored(data) or not any(request.roles().values()):
        yield Readings(request, request, table_for(data, request))
        return
    request.require_outcome_and_factors()
    lines: list[int] = []
    with ExitStack() as stack:
        source: Any = data
        if file is not None:
            source = stack.enter_context(opened(file, roles_of(wider), lines.append if file.where else None))
        elif hasattr(type(data), "__arrow_c_stream__") and not hasattr(type(data), "columns"):
            source = as_polars(data, wider)  # Any analysis holds an Arrow stream in memory.
        with collecting() as warnings:
            table = tabulate(source_from(source, file, with_balanced), keep_errors=bool(request.by))
        yield Readings(request, with_balanced, table, source, file, lines[0] if lines else None, warnings)
