"""The rows of an experiment inside an engine. A source never changes: each step returns a new one."""

import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import GroupDiagnostic
from polars_blockfx.base import limits
from polars_blockfx.base.errors import Diagnostic
from polars_blockfx.engines.engine import ColumnStatistics, ColumnType, Engine, Expression, Frame, Wanted

WEIGHT, FREQUENCY = "w", "f"
# The size of the head sample, from which a scan is planned.
HEAD_ROWS = 16_384


@dataclass(frozen=True)
class EngineColumns:
    """The columns as the engine names them. Each mapping goes from those names to the user's.

    Labels are k0, k1.., covariates x0.., and uptake u0... The first outcome's column is y0; if it has more, they are
    y0_1, y0_2.., except that a ratio's denominator is d0. With no outcome, y0 is zero.
    """

    spec: Spec
    types: Mapping[str, ColumnType]  # by the user's names
    by_outcome: tuple[Mapping[str, str | None], ...]
    counts: Mapping[str, str]  # WEIGHT and FREQUENCY, if there are any
    nan_labels: Collection[str] = ()  # the labels that may be NaN
    listed: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # as in CellTable
    extra_keys: tuple[str, ...] = ()  # columns made in the engine that divide each cell further

    @classmethod
    def of(cls, spec: Spec, types: Mapping[str, ColumnType]) -> "EngineColumns":
        by_outcome: list[Mapping[str, str | None]] = []
        for position, kind in enumerate(spec.kinds):
            first, *others = map(str, kind._columns)
            names = [f"d{position}" if kind._IS_RATIO else f"y{position}_{part + 1}" for part in range(len(others))]
            by_outcome.append({f"y{position}": first, **dict(zip(names, others, strict=True))})
        counts = {column: names[0] for column, names in ((WEIGHT, spec.weights), (FREQUENCY, spec.frequency)) if names}
        nan_labels = [spec.key(name) for name in spec.labels if types[name].may_be_nan]
        return cls(spec, types, tuple(by_outcome) or ({"y0": None},), counts, nan_labels)

    @cached_property
    def labels(self) -> dict[str, str]:
        named = {f"k{index}": name for index, name in enumerate(self.spec.labels)}
        return named | {key: key for key in self.extra_keys}

    @cached_property
    def keys(self) -> list[str]:
        """The labels that identify a cell."""
        return [*list(self.labels)[: len(self.spec.keys)], *self.extra_keys]

    @cached_property
    def outcomes(self) -> dict[str, str | None]:
        return {column: name for columns in self.by_outcome for column, name in columns.items()}

    @cached_property
    def outcome_of(self) -> dict[str, int]:
        """The position of the outcome that each of those columns belongs to."""
        return {column: position for position, columns in enumerate(self.by_outcome) for column in columns}

    @cached_property
    def covariates(self) -> dict[str, str]:
        return {f"x{index}": name for index, name in enumerate(self.spec.covariates)}

    @cached_property
    def covariate_columns(self) -> dict[str, str]:
        """The other way: from each covariate's name to its column."""
        return {name: column for column, name in self.covariates.items()}

    @cached_property
    def uptake(self) -> dict[str, str]:
        return {f"u{index}": name for index, name in enumerate(self.spec.uptake)}

    @cached_property
    def measures(self) -> dict[str, str | None]:
        """All but the labels."""
        return {**self.outcomes, **self.uptake, **self.covariates, **self.counts}

    @cached_property
    def texts(self) -> list[str]:
        return [column for column, name in self.covariates.items() if self.types[name].holds == "text"]

    @cached_property
    def numbers(self) -> list[str]:
        return [*self.outcomes, *(column for column in self.covariates if column not in self.texts)]

    @cached_property
    def declared(self) -> dict[str, tuple[str, ...]]:
        """The order of a factor's levels, where its type gives one."""
        return {name: levels for name in self.spec.factors if (levels := self.types[name].levels) is not None}

    def denominator(self, position: int) -> str | None:
        return f"d{position}" if f"d{position}" in self.outcomes else None

    def named(self, *roles: str) -> list[str]:
        """The labels in these roles."""
        return list(dict.fromkeys(self.spec.key(name) for role in roles for name in getattr(self.spec, role)))

    def all_but(self, names: Collection[str] = ()) -> list[str]:
        return [name for name in (*self.labels, *self.measures) if name not in names]


@dataclass(frozen=True)
class Source:
    """The requested columns of the rows, renamed and still in their engine."""

    engine: Engine
    frame: Frame
    columns: EngineColumns
    is_ready: bool = False
    promised_rows: int | None = None  # as in `Pinned`
    # For an outcome that earlier scans prepared, by its position: the rows that had it, as the last scan's must.
    expected_rows: Mapping[int, float] = field(default_factory=dict)
    diagnostics: tuple[GroupDiagnostic, ...] = ()

    @property
    def spec(self) -> Spec:
        return self.columns.spec

    def ready(self) -> "Source":
        """The source after a first look at its rows, and without those of weight or frequency zero.

        Such a row is absent: it must not even show its levels.
        """
        if self.is_ready:
            return self
        engine, frame, columns = self.engine, self.frame, self.columns
        for count in columns.counts:
            frame = engine.filter(frame, engine.column(count).fill_null(1.0).ne(0.0))
        pinned = engine.pinned(frame, HEAD_ROWS, [*columns.labels, *columns.outcomes])
        return replace(
            self, engine=pinned.engine, frame=pinned.frame, promised_rows=pinned.promised_rows, is_ready=True
        )

    def ready_for_joins(self) -> "Source":
        """`ready`, for a job that joins summaries of the arms back to the rows. NaN labels become null."""
        source = self.ready()
        check_arms(source.spec, source.head_statistics())
        if not (labels := source.nan_as_null()):
            return source
        frame = source.engine.select(source.frame, source.columns.all_but(labels), labels)
        return replace(source, frame=frame, columns=replace(source.columns, nan_labels=()))

    def head_statistics(self) -> ColumnStatistics:
        return self.statistics(HEAD_ROWS)

    def statistics(self, rows: int | None = None) -> ColumnStatistics:
        """Of the first `rows` rows, or of all."""
        columns, most_levels = self.columns, limits.MAX_COVARIATE_COLUMNS + 1
        wanted = Wanted(columns.numbers, columns.texts, columns.named("factors", "by"), columns.keys, most_levels)
        return self.engine.statistics(self.frame, wanted, rows)

    def count_cells(self) -> tuple[int, int]:
        return self.engine.count_cells(self.frame, self.columns.keys)

    def with_outcome(self, position: int, values: Expression) -> "Source":
        """The source with these values in place of an outcome's columns. Columns that a kind joined on are dropped."""
        columns, name = self.columns, f"y{position}"
        frame = self.engine.select(self.frame, columns.all_but(columns.by_outcome[position]), {name: values})
        by_outcome = list(columns.by_outcome)
        by_outcome[position] = {name: self.spec.outcomes[position]}
        return replace(self, frame=frame, columns=replace(columns, by_outcome=tuple(by_outcome)))

    def with_only(self, positions: Collection[int]) -> "Source":
        """The source without the columns of its other outcomes. These keep their positions."""
        kept = (names if position in positions else {} for position, names in enumerate(self.columns.by_outcome))
        columns = replace(self.columns, by_outcome=tuple(kept))
        return replace(self, frame=self.engine.select(self.frame, columns.all_but(), {}), columns=columns)

    def as_units(self) -> "Source":
        """A source of at most one outcome, with the rows that the outcome stands for."""
        return next((kind._prepare(self.ready(), 0) for kind in self.spec.kinds if kind._CHANGES_ROWS), self)

    def with_diagnostics(self, diagnostics: Iterable[GroupDiagnostic]) -> "Source":
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    def expecting(self, position: int, rows: float) -> "Source":
        return replace(self, expected_rows={**self.expected_rows, position: rows})

    def about(self, diagnostic: Diagnostic, position: int, keys: pl.DataFrame) -> GroupDiagnostic:
        """A diagnostic of one outcome, in the groups of these rows of a summary that has the `by` labels."""
        return GroupDiagnostic.of(diagnostic, self.spec, position, keys)

    def is_placed(self) -> Expression:
        """Whether a row has its block and its arm."""
        return ~any_of(self.engine.column(key).is_null() for key in self.columns.named("blocks", "factors"))

    def lacks_outcome(self, position: int) -> Expression:
        engine, kinds, names = self.engine, self.spec.kinds, list(self.columns.by_outcome[position])
        required = names[: len(kinds[position]._required_columns)] if kinds else names
        return any_of(engine.observed(engine.column(name)).is_null() for name in required)

    def nan_as_null(self) -> dict[str, Expression]:
        """For each label that may be NaN."""
        engine = self.engine
        labels = {name: engine.column(name) for name in self.columns.nan_labels}
        return {name: engine.where(~engine.observed(label).is_null(), label) for name, label in labels.items()}


def check_arms(spec: Spec, statistics: ColumnStatistics) -> None:
    """Refuse factors that make too many arms, before any work is done for each."""
    if spec.regression:
        return
    # Groups may each have levels of their own, so here only their average counts; each is checked in full later.
    groups = math.prod(statistics.distinct[spec.key(name)] + 1 for name in spec.by)
    levels = {name: statistics.distinct[spec.key(name)] // groups for name in spec.factors}
    limits.check_arms(levels, spec.may_use_least_squares)


def any_of(conditions: Iterable[Expression]) -> Expression:
    return reduce(operator.or_, conditions)


def divided(engine: Engine, top: Expression, bottom: Expression) -> Expression:
    """The quotient, or 0 where `bottom` is, which some sessions would make an error."""
    return engine.where(bottom.ne(0.0), top / bottom, engine.number(0))


def indicator(engine: Engine, condition: Expression) -> Expression:
    """1 where the condition holds, and otherwise 0."""
    return engine.where(condition, engine.number(1), engine.number(0))
