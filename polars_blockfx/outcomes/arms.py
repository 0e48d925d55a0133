"""For kinds that estimate something in each arm: the arms' cells, their rows' weights, and the way back to the rows."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from polars_blockfx.aggregation.source import Source, divided
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.base.labels import as_levels
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import Message
from polars_blockfx.engines.engine import NUMBER, Engine, Expression, Frame

N_LINES = "lines"


class ArmNumbers:
    """The group and the arm of each row of some keys. Each is numbered from 0, over all the groups."""

    def __init__(self, spec: Spec, keys: pl.DataFrame) -> None:
        self._spec, self._keys = spec, keys
        self.group = self._within(np.zeros(keys.height, dtype=np.int64), spec.by)
        self.arm = self._within(self.group, spec.factors)

    def _within(self, outer: IntArray, names: Sequence[str]) -> IntArray:
        return number_rows((self._keys[self._spec.key(name)] for name in names), outer.copy())

    def arm_name(self, entry: int) -> Message:
        factors = self._spec.factors
        return as_levels(factors, (self._keys[self._spec.key(name)][int(entry)] for name in factors))


class CellNumbers(ArmNumbers):
    """The same, with each row's block and cell."""

    def __init__(self, spec: Spec, keys: pl.DataFrame) -> None:
        super().__init__(spec, keys)
        self.block = self._within(self.group, spec.blocks)
        self.cell = self._within(self.block, spec.factors)

    def in_complete_blocks(self, used: BoolArray) -> BoolArray:
        """The used entries of the blocks that have all their group's arms. Any other is dropped or refused later."""

        def distinct(codes: IntArray, outer: IntArray) -> IntArray:
            return np.bincount(outer[one_row_each(codes)], np.bincount(codes, used) > 0).astype(np.int64)[outer]

        return np.asarray(used & (distinct(self.cell, self.block) == distinct(self.arm, self.group)))

    def complete_groups(self, used: BoolArray) -> Iterator[IntArray]:
        """Those entries, for each group that has any and has several arms."""
        entries = np.flatnonzero(self.in_complete_blocks(used))
        entries = entries[np.argsort(self.group[entries], kind="stable")]
        for of_group in np.split(entries, np.flatnonzero(np.diff(self.group[entries])) + 1):
            if of_group.size and np.ptp(self.arm[of_group]):
                yield of_group


@dataclass(frozen=True)
class Numbered:
    """The distinct values of some keys, numbered inside the engine, so that numbers can be joined to them.

    A key whose number of rows has changed since it was fetched finds nothing, and that shows in the count of rows.
    """

    engine: Engine
    frame: Frame  # the keys, NUMBER and N_LINES
    keys: Sequence[str]

    @classmethod
    def of(cls, source: Source, rows: Frame, keys: Sequence[str]) -> "Numbered":
        engine = source.engine
        return cls(engine, engine.numbered(engine.group(rows, keys, {N_LINES: engine.count()}), [*keys, N_LINES]), keys)

    def fetch(self, summaries: Frame | None = None, on: Sequence[str] = ()) -> pl.DataFrame:
        return self.engine.fetch(self.frame if summaries is None else self.engine.join(self.frame, summaries, on))

    def lookup(self, fetched: pl.DataFrame, columns: Mapping[str, FloatArray]) -> Frame:
        """A frame of the keys with these columns, which have a value for each of some fetched rows."""
        identity = {name: fetched[name].cast(pl.Float64).to_numpy() for name in (NUMBER, N_LINES)}
        return self.engine.select(self.engine.attach(self.frame, identity | dict(columns)), [*self.keys, *columns], {})


def valid_counts(source: Source) -> dict[str, Expression]:
    """The weight and the frequency, where there are any. An invalid one is 1: it is refused when moments are made."""
    engine = source.engine
    columns = {name: engine.column(name) for name in source.columns.counts}
    return {
        name: engine.where((values >= 0.0) & (values <= 1e300), values, engine.number(1))
        for name, values in columns.items()
    }


def cluster_factor(source: Source, rows: Frame) -> tuple[Frame, Expression | None]:
    """The rows, and what their clusters multiply their weights by in the arms' means; None if that is always 1.

    Where clusters count equally, each one's weights are made to add up to 1 in each of its arms.
    """
    if not source.spec.clusters or source.spec.average != "clusters":
        return rows, None
    engine, labels, counts = source.engine, list(source.columns.labels), valid_counts(source)
    mass = reduce(operator.mul, counts.values()).sum() if counts else engine.count()
    parts = engine.group(rows, labels, {"cluster_mass": mass})
    return engine.join(rows, parts, labels), divided(engine, engine.number(1), engine.column("cluster_mass") * 1.0)
