"""Successes out of trials. Each row becomes two, of its successes and of its failures, with their frequencies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcome_kind import OutcomeKind, Purpose, Words
from polars_blockfx.aggregation.row_terms import how_invalid
from polars_blockfx.aggregation.source import FREQUENCY, Source, indicator
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import GroupDiagnostic
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, changed_source, warn
from polars_blockfx.base.labels import named
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    in_python_else,
    listed,
    option,
)
from polars_blockfx.engines.engine import Column, Expression, Frame

IS_SUCCESS, ANY_ROW = "is_success", "any_row"
TWO_ROWS = (
    "Give a row for each cell's successes and one for its failures, with a yes/no outcome and their "
    + option("frequency")
    + "."
)


@dataclass(frozen=True)
class Proportion(OutcomeKind):
    """A yes/no outcome that is stored as counts, such as signups out of visitors.

    A row stands for as many randomized units as it has trials, and the answer is that of a row for each. If it was the
    rows that were randomized, use a `Ratio`. The outcome is named "successes out of trials".

    Args:
        successes: The column of how many of a row's units had the outcome.
        trials: The column of how many units the row stands for.
    """

    successes: Column
    trials: Column

    _COLUMN_FIELDS = ("successes", "trials")
    _NEEDS_ALL_ROWS = False
    _CHANGES_ROWS = True
    _REFUSALS: ClassVar[Mapping[Purpose, Text]] = {
        Purpose.RERANDOMIZING: "Each draw assigns single units. " + TWO_ROWS,
        Purpose.COMPLIERS: "Its counts do not say which units took the treatment. Give a row for each uptake and "
        "outcome, with its " + option("frequency") + ".",
    }

    def __post_init__(self) -> None:
        names = [column for column in (self.successes, self.trials) if isinstance(column, str)]
        if (
            not isinstance(self.successes, Column)
            or not isinstance(self.trials, Column)
            or len(set(names)) < len(names)
        ):
            raise BlockfxError(
                'A Proportion is of two different columns, such as Proportion("signups", "visitors").',
                Code.INVALID_ARGUMENT,
            )

    def _name(self, coded: Mapping[str, str]) -> str:
        return f"{self.successes} out of {self.trials}"

    @property
    def _words(self) -> Words:
        return Words(is_chance=True, assumes=f"each of the {self.trials} is a unit that was randomized")

    def _facts(self, coded: Mapping[str, str]) -> list[tuple[str, str]]:
        return [*super()._facts(coded), ("Units", f"a row stands for as many as its {self.trials}")]

    def _diagnostics(self, spec: Spec) -> list[Diagnostic]:
        if spec.clusters:
            return []
        note = (
            "Each of the "
            + as_column(self.trials)
            + " is taken to have been randomized on its own. If whole rows were, "
            "intervals are too short: use " + self._as_ratio + "."
        )
        return [Diagnostic(Code.ASSUMPTION, note)]

    @property
    def _as_ratio(self) -> Message:
        return in_python_else(f"Ratio({str(self.successes)!r}, {str(self.trials)!r})", option("per", str(self.trials)))

    def _prepare(self, source: Source, position: int) -> Source:
        """The rows twice over, less those that stand for no unit. A row that has no counts is kept once, with a gap."""
        engine, columns, one = source.engine, source.columns, source.engine.number(1)
        successes, trials = (engine.observed(engine.column(name)) for name in columns.by_outcome[position])
        checks = self._checks(source, successes, trials)
        is_known = ~source.lacks_outcome(position)
        for is_invalid in checks.values():
            is_known = is_known & ~is_invalid
        is_success = engine.column(IS_SUCCESS).eq(1.0)
        units = engine.where(
            is_known,
            engine.where(is_success, successes, trials - successes),
            indicator(engine, is_success) * engine.where(how_invalid(engine, trials, whole=True).eq(0.0), trials, one),
        )
        rows = engine.select(
            _twice(source), columns.all_but(), {"units": units, "y": engine.where(is_known, engine.column(IS_SUCCESS))}
        )
        rows, frequency = engine.filter(rows, engine.column("units") > 0.0), engine.column("units")
        if FREQUENCY in columns.counts:  # One that is invalid stays as it is, to be refused.
            given = engine.column(FREQUENCY)
            frequency = engine.where(how_invalid(engine, given, whole=True).eq(0.0), given * frequency, given)
        rows = engine.select(rows, [*columns.all_but([FREQUENCY]), "y"], {FREQUENCY: frequency})
        groups, promised_rows = self._by_group(source, checks, trials), None
        errors = self._errors(source, position, checks, groups)
        self._warn_of_no_trials(source.spec, groups)
        if source.promised_rows is not None:
            promised_rows = engine.fetch(engine.group(rows, [], {"n": engine.count()})).item()
        counts = {FREQUENCY: str(self.trials), **columns.counts}
        doubled = replace(source, frame=rows, columns=replace(columns, counts=counts), promised_rows=promised_rows)
        return doubled.with_outcome(position, engine.column("y")).with_diagnostics(errors)

    def _checks(self, source: Source, successes: Expression, trials: Expression) -> dict[Text, Expression]:
        """For each way in which a row's counts may be invalid: its error, and the condition, which is never null."""
        engine, checks = source.engine, dict[Text, Expression]()
        for name, counts in {str(self.successes): successes, str(self.trials): trials}.items():
            message = (
                f"Column {name!r} has a value that is not a whole number, zero or more, but a Proportion is of counts. "
                "Correct it; or for a rate, multiply it by its total first."
            )
            checks[message] = ~counts.is_null() & how_invalid(engine, counts, whole=True).ne(0.0)
        too_many = (
            f"A row has more {str(self.successes)!r} than {str(self.trials)!r}. Check the order of the two; or, if a "
            "unit can count several times, give a row for each unit and use " + self._as_ratio + "."
        )
        return checks | {too_many: indicator(engine, successes > trials).eq(1.0)}

    def _by_group(self, source: Source, checks: Mapping[Text, Expression], trials: Expression) -> pl.DataFrame:
        """For each group: its rows, `n`; those of them that are `empty` of trials; and whether each check fails."""
        engine, placed = source.engine, source.is_placed()
        summaries = {
            f"check{index}": indicator(engine, fails & placed).max() for index, fails in enumerate(checks.values())
        }
        summaries |= {"n": engine.count(), "empty": indicator(engine, trials.eq(0.0)).sum()}
        groups = engine.fetch(engine.group(source.frame, source.columns.named("by"), summaries))
        if source.promised_rows not in (None, groups["n"].sum()):
            raise changed_source()
        return groups

    def _warn_of_no_trials(self, spec: Spec, groups: pl.DataFrame) -> None:
        """Rows without trials are absent, but beside another outcome their group is still in the table."""
        empty = groups.filter(pl.col("n") > 0, pl.col("empty") == pl.col("n"))
        if empty.height and len(spec.outcomes) > 1:
            keys = empty.select(map(spec.key, spec.by)).iter_rows()
            where = f" with {listed(sorted(named(spec.by, key) for key in keys), 4, '; ')}" if spec.by else ""
            text = f"There are no {str(self.trials)!r}{where}, so the table lacks those rows of {str(self)!r}."
            warn(text, Code.GROUP_LEFT_OUT, str(self))

    def _errors(
        self, source: Source, position: int, checks: Mapping[Text, Expression], groups: pl.DataFrame
    ) -> list[GroupDiagnostic]:
        """One for each check that fails, in the groups where it does."""
        failed = (groups.filter(pl.col(f"check{index}") > 0) for index in range(len(checks)))
        return [
            source.about(Diagnostic(Code.INVALID_VALUE, message), position, some)
            for message, some in zip(checks, failed, strict=True)
            if some.height
        ]


def _twice(source: Source) -> Frame:
    """Each row with IS_SUCCESS as 1, and again with it as 0."""
    engine, zero = source.engine, {ANY_ROW: source.engine.number(0)}
    one_row = engine.select(engine.group(engine.head(source.frame, 1), [], {"n": engine.count()}), ["n"], zero)
    both = engine.attach(one_row, {ANY_ROW: np.zeros(2), IS_SUCCESS: np.array([1.0, 0.0])})
    rows = engine.select(source.frame, source.columns.all_but(), zero)
    return engine.join(rows, engine.select(both, [ANY_ROW, IS_SUCCESS], {}), [ANY_ROW])
