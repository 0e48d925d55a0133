"""One analysis for each group and outcome, and what is decided about each: notes, warnings and refusals."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import OUTCOME, CellTable
from polars_blockfx.base.arrays import IntArray
from polars_blockfx.base.errors import BlockfxError, counted, no_rows, warn
from polars_blockfx.base.labels import named
from polars_blockfx.base.numbering import number_rows, one_row_each


@dataclass(frozen=True)
class Note:
    text: str
    warning: str | None  # for a note that is also a warning: its topic, of which each outcome warns once


class Ledger:
    """Analyses are numbered in the order of the result's rows: by group, then by outcome."""

    def __init__(self, table: CellTable) -> None:
        self.spec = spec = table.spec
        if not table.keys.height:
            raise no_rows()
        columns = [table.key(name) for name in spec.by] + [table.keys[OUTCOME]] * (len(spec.outcomes) > 1)
        self.of_cell = number_rows(columns, np.zeros(table.keys.height, dtype=np.int64))
        self._keys, self._first = table.keys, one_row_each(self.of_cell)
        self.count = self._first.size
        names = spec.outcomes or ("",)
        self.outcomes: list[str] = [names[place] for place in table.keys[OUTCOME].to_numpy()[self._first]]
        self.notes: dict[int, list[Note]] = defaultdict(list)
        self.refusals: dict[int, str] = {}
        self.refused = np.zeros(self.count, dtype=bool)

    def group(self, name: str, analyses: IntArray) -> pl.Series:
        """A `by` column's value in each of the analyses."""
        return self._keys[self.spec.key(name)].gather(self._first[analyses]).alias(name)

    def block(self, entry: int) -> str:
        """The block of an entry of the table, in words."""
        return named(self.spec.blocks, (self._keys[self.spec.key(name)][int(entry)] for name in self.spec.blocks))

    def note(self, analysis: int, text: str, warning: str | None = None) -> None:
        if (note := Note(text, warning)) not in self.notes[int(analysis)]:
            self.notes[int(analysis)].append(note)

    def refuse(self, analysis: int, reason: str) -> None:
        self.refusals.setdefault(int(analysis), reason)
        self.refused[analysis] = True

    @contextmanager
    def refusing(self, analyses: Iterable[int]) -> Iterator[None]:
        """Record a `BlockfxError` raised in the block as the refusal of these analyses."""
        try:
            yield
        except BlockfxError as error:
            for analysis in analyses:
                self.refuse(analysis, str(error))

    def texts(self, analysis: int) -> tuple[str, ...]:
        return tuple(note.text for note in self.notes[analysis])

    def settle(self, on_error: str) -> None:
        """Raise the first refusal if refusals are errors, and issue the warnings."""
        if self.refusals:
            first = min(self.refusals)
            # No warning follows an error, and rows that lack a block or a factor may be its cause.
            keyless = tuple(f"no {name}" for name in self.spec.factors + self.spec.blocks)
            lost = [
                note.text
                for note in self.notes[first]
                if note.warning in keyless and note.text not in self.refusals[first]
            ]
            message = " ".join([self._about(first) + self.refusals[first], *lost])
            summary = f"{len(self.refusals):,} of {self.count:,} analyses could not be done"
            if on_error == "null":
                warn(f"{summary}; the column `reason` says why. {message}")
            elif self.count == 1:
                raise BlockfxError(message)
            else:
                raise BlockfxError(f'{message} ({summary}; pass on_error="null" to get the rest.)')
        topics: dict[tuple[str, str], list[tuple[int, str]]] = defaultdict(list)
        for analysis in sorted(self.notes):
            for note in self.notes[analysis]:
                if note.warning and not self.refused[analysis]:
                    topics[self.outcomes[analysis], note.warning].append((analysis, note.text))
        for (analysis, text), *others in topics.values():
            warn(
                self._about(analysis)
                + text
                + (f" Likewise in {counted(len(others), 'other group')}." if others else "")
            )

    def _about(self, analysis: int) -> str:
        spec, parts = self.spec, []
        if spec.by:
            parts.append("group " + named(spec.by, (self.group(name, np.array([analysis]))[0] for name in spec.by)))
        if len(spec.outcomes) > 1:
            parts.append(f"outcome {self.outcomes[analysis]!r}")
        return f"For {', '.join(parts)}: " if parts else ""
