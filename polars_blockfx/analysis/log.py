"""One analysis for each group and outcome, and the diagnostics of each: its notes, its warnings or its refusal."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import OUTCOME, CellTable, GroupDiagnostic
from polars_blockfx.base.arrays import IntArray
from polars_blockfx.base.codes import ERROR, WARNING, Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, diagnostic_of, issue, no_rows
from polars_blockfx.base.labels import as_levels
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    counted,
    joined,
    option,
)


class AnalysisLog:
    """What there is to tell of each analysis. Nothing reaches the user until `raise_or_warn`.

    Analyses are numbered in the order of the result's rows: by group, then by outcome.
    """

    def __init__(self, table: CellTable) -> None:
        self.spec = spec = table.spec
        if not table.keys.height:
            raise no_rows()
        columns = [table.key(name) for name in spec.by] + [table.keys[OUTCOME]] * (len(spec.outcomes) > 1)
        self.of_cell = number_rows(columns, np.zeros(table.keys.height, dtype=np.int64))
        self._keys, self._first = table.keys, one_row_each(self.of_cell)
        self.count = self._first.size
        self.rows = np.bincount(self.of_cell, table.rows)  # of the data, that each analysis can use
        names = spec.outcomes or ("",)
        self.outcomes: list[str] = [names[place] for place in table.keys[OUTCOME].to_numpy()[self._first]]
        self._covariates = {name: table.covariate_names(position) for position, name in enumerate(names)}
        self.refusals: dict[int, Diagnostic] = {}
        self.refused = np.zeros(self.count, dtype=bool)
        self._remarks: dict[int, list[Diagnostic]] = defaultdict(list)
        # Those that hold in every group, each with its outcome; or with None, if it holds for every outcome too.
        self._general: list[tuple[Diagnostic, str | None]] = []

    def group(self, name: str, analyses: IntArray) -> pl.Series:
        """A `by` column's value in each of the analyses."""
        return self._keys[self.spec.key(name)].gather(self._first[analyses]).alias(name)

    def group_values(self, analysis: int) -> list[object]:
        """The value of each `by` column in one analysis."""
        return [self.group(name, np.array([analysis]))[0] for name in self.spec.by]

    def covariate(self, analysis: int, name: str) -> str | None:
        """What a covariate of the table's features stands for in an analysis; None if its outcome lacks it."""
        return self._covariates[self.outcomes[analysis]].get(name)

    def block(self, entry: int) -> Message:
        """The block of an entry of the table, in words."""
        return as_levels(self.spec.blocks, (self._keys[self.spec.key(name)][int(entry)] for name in self.spec.blocks))

    def record(self, analysis: int, code: Code, message: Text, subject: str = "") -> None:
        """Add a diagnostic. Its code says whether it is a note, a warning, or an error that refuses the analysis."""
        self.add(analysis, Diagnostic(code, message, subject))

    def add(self, analysis: int, diagnostic: Diagnostic) -> None:
        if diagnostic.code.severity == ERROR:
            self.refusals.setdefault(int(analysis), diagnostic)
            self.refused[analysis] = True
        elif diagnostic not in self._remarks[int(analysis)]:
            self._remarks[int(analysis)].append(diagnostic)

    def add_to_all(self, diagnostic: Diagnostic, outcome: str | None = None) -> None:
        """Add a diagnostic of every group, for one outcome or for all. A warning is then issued once, with no group."""
        if diagnostic.code.severity != ERROR:
            self._general.append((diagnostic, outcome))
            return
        for analysis, name in enumerate(self.outcomes):
            if outcome in (None, name):
                self.add(analysis, diagnostic)

    def add_to_groups(self, findings: Sequence[GroupDiagnostic]) -> None:
        """Add what scanning the rows found, each to the analyses of its outcome in its groups."""
        if not findings or not self.spec.by:
            for finding in findings:
                self.add_to_all(finding.diagnostic, finding.outcome or None)
            return
        ours = self._keys[self._first].select(map(self.spec.key, self.spec.by))
        keys = pl.concat([ours, *(finding.groups for finding in findings)], how="vertical_relaxed")
        group = number_rows(keys.iter_columns(), np.zeros(keys.height, dtype=np.int64))
        analysis_of = {key: index for index, key in enumerate(zip(group.tolist(), self.outcomes, strict=False))}
        ends = self.count + np.cumsum([0, *(finding.groups.height for finding in findings)])
        for finding, (start, end) in zip(findings, pairwise(ends), strict=True):
            for number in np.unique(group[start:end]).tolist():
                if (analysis := analysis_of.get((number, finding.outcome))) is not None:
                    self.add(analysis, finding.diagnostic)

    @contextmanager
    def refusing(self, analyses: Iterable[int]) -> Iterator[None]:
        """Record a `BlockfxError` raised in the block as the refusal of these analyses."""
        try:
            yield
        except BlockfxError as error:
            for analysis in analyses:
                self.add(analysis, diagnostic_of(error))

    def diagnostics(self, analysis: int) -> list[Diagnostic]:
        """An analysis's notes and warnings."""
        general = (diagnostic for diagnostic, outcome in self._general if outcome in (None, self.outcomes[analysis]))
        return [*dict.fromkeys(general), *self._remarks.get(analysis, ())]

    def with_codes(self, analysis: int, *codes: Code) -> list[Diagnostic]:
        return [diagnostic for diagnostic in self.diagnostics(analysis) if diagnostic.code in codes]

    def raise_or_warn(self, on_error: str) -> None:
        """Issue the warnings. A refusal is raised, or with `on_error="null"` is one more warning."""
        for diagnostic in dict.fromkeys(diagnostic for diagnostic, _ in self._general):
            if diagnostic.code.severity == WARNING:
                issue(diagnostic)
        if self.refusals:
            self._report_refusals(on_error)
        for diagnostic in self._merged_warnings():
            issue(diagnostic)

    def _report_refusals(self, on_error: str) -> None:
        """Raise the first refusal; or, with `on_error="null"`, warn of it and say how many there are."""
        first = min(self.refusals)
        refusal, context = self.refusals[first], self._context(first)
        # No warning follows an error, and rows that lack a block or a factor may be its cause.
        causes = [] if refusal.code is Code.NO_ROWS else self.with_codes(first, Code.MISSING_LABEL)
        message = joined(" ", [refusal.message, *(cause.message for cause in causes)])
        summary = f"{len(self.refusals):,} of {self.count:,} analyses could not be done"
        if on_error == "null":
            issue(Diagnostic(Code.ANALYSES_FAILED, f"{summary}; the column `reason` says why. " + context + message))
            return
        if self.count > 1:
            message += f" ({summary}; pass " + option("on_error", "null") + " to get the rest.)"
        raise Diagnostic(refusal.code, message, refusal.subject, context).error()

    def _merged_warnings(self) -> Iterator[Diagnostic]:
        """For each outcome, code and subject: the warnings of the first group, and how many other groups have one."""
        alike: dict[tuple[str, Code, str], dict[int, list[Diagnostic]]] = defaultdict(lambda: defaultdict(list))
        for analysis in sorted(self._remarks):
            for diagnostic in () if self.refused[analysis] else self._remarks[analysis]:
                if diagnostic.code.severity == WARNING:
                    alike[self.outcomes[analysis], diagnostic.code, diagnostic.subject][analysis].append(diagnostic)
        for (_, code, subject), by_group in alike.items():
            first, *others = by_group
            likewise = f" Likewise in {counted(len(others), 'other group')}." if others else ""
            for diagnostic in by_group[first]:
                yield Diagnostic(code, diagnostic.message + likewise, subject, self._context(first))

    def _context(self, analysis: int) -> Text:
        """The opening of a message that says which analysis it is of, if there are several."""
        spec, parts = self.spec, []
        if spec.by:
            parts.append("group " + as_levels(spec.by, self.group_values(analysis)))
        if len(spec.outcomes) > 1:
            parts.append("outcome " + as_column(self.outcomes[analysis]))
        return "For " + joined(", ", parts) + ": " if parts else ""
