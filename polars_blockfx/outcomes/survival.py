"""A time to an event, made an ordinary outcome: its arm's Kaplan-Meier estimate, plus the unit's influence on that.

These are pseudo-values (Andersen and Pohar Perme, 2010), with the infinitesimal jackknife in place of their ordinary
one. Only the counts of each cell's event times leave the engine, and a value for each of those times goes back in.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import polars as pl

from polars_blockfx.aggregation.aggregate import aggregate
from polars_blockfx.aggregation.outcome_kind import OutcomeKind, Purpose, Words, say_which
from polars_blockfx.aggregation.source import FREQUENCY, Source
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import CellTable, GroupDiagnostic
from polars_blockfx.base.arrays import FloatArray, IntArray, renumber
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, check_choice
from polars_blockfx.base.kaplan_meier import CENSORED, COMPETING, EVENT, ArmCurve, follow_up_p_value
from polars_blockfx.base.labels import DAY, as_levels, label
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    counted,
    for_a_file,
    option,
    some_of,
    spelled,
)
from polars_blockfx.engines.engine import NUMBER, Column, ColumnType
from polars_blockfx.outcomes.event_times import (
    LONGEST,
    N_LINES,
    SIGNED_TIME,
    CellCounts,
    arm_curves,
    count_by_cell,
    invalid_times,
    split_by,
    time_keys,
    time_unit,
)

FEW_AT_RISK = 10
MOST_ARMS_LISTED = 16
# The part of an arm's risk that may rest on other blocks' units with no warning, in its standard errors. Blocks whose
# risks differ severalfold then bias it by about 0.3 of one.
MOST_BORROWED = 0.4
CLEARLY_DIFFERENT = 0.01
UNIT_OF_TIME = re.compile(r"(?<![a-z])(second|minute|hour|day|week|month|year)s(?![a-z])")


@dataclass(frozen=True)
class Survival(OutcomeKind):
    """An outcome that is the time to an event, which for some units is censored: their follow-up ended first.

    It assumes that, within each arm and block, censoring is unrelated to the time of the event.

    Args:
        time: The column of times from randomization to the event or to the end of follow-up. Numbers keep their
            unit, and durations are reported in days.
        event: The column that is 1 or true where the event happened, and 0 or false where the time is censored.
        censored: In place of `event`, a column that flags censoring, as CDISC's CNSR does: 0 or false where the event
            happened, and true or any positive whole number where the time is censored.
        competing: The column that is 1 or true where the time ended in an event that rules out the one studied. If it
            is the column of the event itself, that has 0 for censored, 1 for the event, and 2 or more for the others.
        horizon: Time is counted up to here; a `timedelta` if the times are durations. Only `hazard_ratios` and
            `plot_survival` can do without it.
        measure: "mean" is the restricted mean, the average time without the event up to the horizon. "risk" is the
            chance of the event by the horizon.
    """

    time: Column
    event: Column | None = None
    _: KW_ONLY
    censored: Column | None = None
    competing: Column | None = None
    horizon: float | timedelta | None = None
    measure: Literal["mean", "risk"] = "mean"

    _COLUMN_FIELDS = ("time", "event", "censored", "competing")
    _REFUSALS: ClassVar[Mapping[Purpose, Text]] = {
        Purpose.ADDING: "Each partition's come from its own Kaplan-Meier curves. Compute them from all the rows at "
        "once.",
        Purpose.RERANDOMIZING: "Each arm's curve would change with every draw. For a test of no effect, use the "
        "log-rank test of " + spelled("hazard_ratios", command="blockfx hazard-ratios") + ".",
        Purpose.MONITORING: "Follow-up adds information while the number of units stands still, so the boundary does "
        "not hold. Monitor a yes/no outcome among the units that have reached the horizon.",
        Purpose.LEAST_SQUARES: "Each arm needs a Kaplan-Meier curve of its own, which a model of fewer terms cannot "
        "give. Use another method.",
        Purpose.COMPLIERS: "Censoring would have to be unrelated to compliance, which is seldom so. Use effects, for "
        "that of assignment.",
    }

    def __post_init__(self) -> None:
        if self.event is not None and self.censored is not None:
            message = (
                "Give " + option("event") + " or " + option("censored") + ", not both: either says how a time ended."
            )
            raise BlockfxError(message, Code.INVALID_ARGUMENT)
        columns = [
            self.time,
            self._status,
            *([] if self.competing is None or self._has_three_codes else [self.competing]),
        ]
        names = [column for column in columns if isinstance(column, str)]
        if len(set(names)) < len(names) or not all(isinstance(column, Column) for column in columns):
            raise BlockfxError(
                'A Survival is of two different columns, such as Survival("days", "died"), and may have a '
                "third for a competing event.",
                Code.INVALID_ARGUMENT,
            )
        # Two comparisons of one column need no alias, as in `pl.col("e") == 1` and `pl.col("e") == 2`.
        name = _output_name(self._status)
        if isinstance(self.competing, pl.Expr) and name is not None and _output_name(self.competing) == name:
            object.__setattr__(self, "competing", self.competing.alias(f"other {name}"))
        check_choice("measure", self.measure, ("mean", "risk"))
        if self.horizon is None:
            return
        if isinstance(self.horizon, Real) and not isinstance(self.horizon, bool):
            object.__setattr__(self, "horizon", float(self.horizon))
        if not isinstance(self.horizon, float | timedelta) or not 0 < self._end < LONGEST:
            raise BlockfxError(
                f"horizon must be a positive number in the unit of the times, or a timedelta if they are durations; "
                f"got {self.horizon!r}.",
                Code.INVALID_ARGUMENT,
            )

    @property
    def _status(self) -> Column | None:
        """The column that says how a time ended."""
        return self.censored if self.event is None else self.event

    @property
    def _has_three_codes(self) -> bool:
        """Whether the event's column also marks the competing event."""
        return isinstance(self.event, str) and isinstance(self.competing, str) and self.event == self.competing

    @property
    def _yes_no_columns(self) -> tuple[Column, ...]:
        return self._columns[1:]

    @property
    def _time_columns(self) -> tuple[Column, ...]:
        return (self.time,)

    @property
    def _end(self) -> float:
        """The horizon in the unit that an engine gives the times, which for durations is seconds."""
        if self.horizon is None:
            return math.inf
        return self.horizon.total_seconds() if isinstance(self.horizon, timedelta) else self.horizon

    @property
    def _until(self) -> str:
        """The horizon in words."""
        return f"{self._end / DAY:.10g} days" if isinstance(self.horizon, timedelta) else label(self.horizon)

    def _name(self, coded: Mapping[str, str]) -> str:
        """It has the value that is the event, since the risk of CNSR=0 is the opposite of the risk of CNSR."""
        value = coded.get(str(self._status))
        if self.censored is not None:
            event = f"{self.censored}!={value}" if value else f"{self.censored}=0"
        else:
            event = f"{self.event}={value or 1}" if value or self._has_three_codes else str(self.event)
        if self.horizon is None:
            name = f"{self.time} before {event}"
        elif self.measure == "risk":
            name = f"risk of {event} by {self.time}={self._until}"
        else:
            name = f"{self.time} before {event} (up to {self._until})"
        return name if self.competing is None or self._has_three_codes else f"{name}, with {self.competing} competing"

    def _title(self, labels: Mapping[str, str], coded: Mapping[str, str]) -> str:
        name, until = str(self._status), self._horizon_in_words(labels)
        if self.censored is not None:
            value = f" is not {coded[name]}" if name in coded else " is 0"
        else:
            value = f" is {coded.get(name, 1)}" if name in coded or self._has_three_codes else ""
        event = labels.get(name, name) + value
        if self.measure == "risk":
            return f"the risk of the event ({event}) by {until}"
        return f"the time without the event ({event}) up to {until}"

    def _horizon_in_words(self, labels: Mapping[str, str]) -> str:
        """Such as "730 days", where the name or the label of the times gives their unit; or else "time 730"."""
        if isinstance(self.horizon, timedelta):
            return self._until
        if not (unit := self._unit(labels)):
            return f"time {self._until}"
        return f"{self._until} {unit}{'' if self.horizon == 1 else 's'}"

    def _unit(self, labels: Mapping[str, str]) -> str:
        """The unit of the restricted mean, such as "day"; or nothing, unless the times' name or label has just one."""
        if isinstance(self.horizon, timedelta):
            return "day"
        units = set(UNIT_OF_TIME.findall(f"{self.time} {labels.get(str(self.time), '')}".lower()))
        return units.pop() if len(units) == 1 else ""

    def _facts(self, coded: Mapping[str, str]) -> list[tuple[str, str]]:
        value = coded.get(str(self._status))
        if self.censored is not None:
            event = f"not {value}; that value means" if value else "0 or false; other values mean"
        elif self._has_three_codes:
            event = "1; 0 means"
        else:
            event = f"{value}; other values mean" if value else "1 or true; 0 or false means"
        unless = "" if self.competing is None or self._has_three_codes else ", or ended in the competing event"
        facts = [("Event", f"where {self._status} is {event} that {self.time} is censored{unless}")]
        if self.competing is not None:
            marks = "2 or more" if self._has_three_codes else coded.get(str(self.competing)) or "1 or true"
            facts.append(("Competing", f"where {self.competing} is {marks}"))
        return facts if self.horizon is None else [*facts, ("Horizon", self._until)]

    @property
    def _curve(self) -> str:
        return "Kaplan-Meier curve" if self.competing is None else "Aalen-Johansen curve"

    def _unknown_status(self) -> Text:
        """The message for a value that does not say how a time ended."""
        status = str(self._status)
        if self.censored is not None or self._has_three_codes:
            return (
                f"Column {status!r} has a negative, fractional or infinite value, so it does not say how each time "
                "ended. Correct it, or make it null if it is a code for missing."
            )
        return (
            f"Column {status!r} has values other than 0 and 1, so it does not say who had the event. If 0 is censored, "
            "1 is the event and higher codes are events that rule it out, add " + option("competing", status) + ": to "
            "take those for censoring would overstate the risk. If it has only two values, say which is the event; in "
            "R's coding that is 2. " + say_which(status)
        )

    @property
    def _words(self) -> Words:
        return Words(
            "restricted mean",
            "mean time without the event",
            is_chance=self.measure == "risk",
            allows_for="censoring",
            extension=f"censored times (through each unit's influence on its arm's {self._curve})",
            assumes="within each arm, censoring is unrelated to the time of the event",
        )

    def _check_types(self, types: Mapping[str, ColumnType]) -> None:
        time = str(self.time)
        if types[time].holds != "number" and not types[time].is_duration:
            raise BlockfxError(
                f"Column {time!r} holds {types[time].described}, but a time to an event is a number or a duration. "
                "If it is a date, subtract the date of randomization.",
                Code.WRONG_TYPE,
            )
        if self.horizon is not None and types[time].is_duration != isinstance(self.horizon, timedelta):
            wanted: Text = "numbers, so the horizon must be a number in the same unit"
            if types[time].is_duration:
                example = spelled(
                    "horizon=timedelta(days=730)", command="--horizon 730d", sql="horizon := INTERVAL 730 DAY"
                )
                wanted = "durations, so the horizon must be a duration too, such as " + example
            raise BlockfxError(f"Column {time!r} holds " + wanted + ".", Code.WRONG_TYPE)
        for flag in map(str, self._yes_no_columns):
            if types[flag].holds != "number":
                raise BlockfxError(
                    f"Column {flag!r} holds {types[flag].described}, but an event is yes or no. " + say_which(flag),
                    Code.WRONG_TYPE,
                )

    def _check_estimable(self) -> None:
        if self.horizon is None:
            raise BlockfxError(
                f"Effects on {str(self)!r} need a horizon, the time up to which arms are compared, such as "
                + option("horizon", 730)
                + ". Choose it before looking at the results. Only hazard ratios need none.",
                Code.INVALID_ARGUMENT,
            )

    def _diagnostics(self, spec: Spec) -> list[Diagnostic]:
        diagnostics, event = [], str(self.event)
        # Clinical files often have CNSR, which is 1 where there was no event. No value in the column can show that.
        if event not in spec.coded and any(word in event.casefold() for word in ("cnsr", "censor")):
            warning = (
                f"Column {event!r} is named like a flag of censoring, but 1 was taken to be the event. If 1 means "
                "censored, give " + option("censored", event) + " in place of the event. If it is the event, compare "
                "the column with 1" + for_a_file("success", {event: "1"}) + "."
            )
            diagnostics.append(Diagnostic(Code.CENSORING_FLAG, warning, event))
        if self._has_three_codes and event in spec.coded:
            error = (
                f"Column {event!r} was made yes or no, so it no longer marks the competing event. Give it as it is, "
                "with 0 for censored, 1 for the event and 2 for the competing one, or give two columns."
            )
            diagnostics.append(Diagnostic(Code.UNSUPPORTED_COMBINATION, error, event))
        if self.horizon is not None:
            measure = "chance of the event by" if self.measure == "risk" else "average time without the event, up to"
            note = (
                f"An arm's mean is the {measure} the horizon, from its {self._curve}. This assumes that, within each "
                "arm, censoring is unrelated to the time of the event."
            )
            if spec.blocks:
                note += " Blocks may differ in follow-up if they are large enough for curves of their own."
            if self.competing is not None:
                note += " A unit with the competing event counts as never having the event."
            diagnostics.append(Diagnostic(Code.ASSUMPTION, note))
        return diagnostics

    def _stored(self) -> dict[str, Any]:
        stored = super()._stored()
        if isinstance(self.horizon, timedelta):
            stored["horizon"] = {unit: getattr(self.horizon, unit) for unit in ("days", "seconds", "microseconds")}
        return stored

    @classmethod
    def _from_stored(cls, stored: Mapping[str, Any]) -> Self:
        horizon = stored["horizon"]
        return super()._from_stored(
            {**stored, "horizon": timedelta(**horizon) if isinstance(horizon, dict) else horizon}
        )

    def _prepare(self, source: Source, position: int) -> Source:
        """Count the event times, work out a pseudo-value for each cell and time, and join those back to the rows."""
        engine, keys, counts = source.engine, source.columns.keys, count_by_cell(source, position)
        values, diagnostics = _pseudo_values(self, source, position, counts)
        times = list(time_keys(source, position))
        by_time = {name: counts.entries[name].to_numpy().astype(np.float64) for name in (NUMBER, N_LINES, *times)}
        # A cell whose number or size is not what it was finds no values, and that shows in the count of rows.
        lookup = engine.select(engine.attach(counts.cells, by_time | {"value": values}), [*keys, *times, "value"], {})
        source = _with_time_keys(source.with_diagnostics(diagnostics), position, counts)
        joined_rows = replace(source, frame=engine.join(source.frame, lookup, [*keys, *times]))
        return joined_rows.with_outcome(position, engine.column("value")).expecting(position, counts.times.count.sum())


def _output_name(column: Column | None) -> str | None:
    return column.meta.output_name(raise_if_undetermined=False) if isinstance(column, pl.Expr) else column


def survival_outcomes(spec: Spec) -> dict[int, Survival]:
    """The times to an event, by their positions among the outcomes."""
    return {position: kind for position, kind in enumerate(spec.kinds) if isinstance(kind, Survival)}


def _with_time_keys(source: Source, position: int, counts: CellCounts) -> Source:
    """The source with the time keys in place of this outcome. If the rows hold nothing else, counts stand for them."""
    engine, columns, keys = source.engine, source.columns, time_keys(source, position)
    others = columns.all_but(columns.by_outcome[position])
    if len(others) > len(columns.labels) or not engine.holds_groups or source.promised_rows is not None:
        return replace(source, frame=engine.select(source.frame, others, keys))
    frame = engine.select(counts.lines, [*columns.labels, *keys], {FREQUENCY: engine.column(N_LINES) * 1.0})
    return replace(source, frame=frame, columns=replace(columns, counts={FREQUENCY: source.spec.unused_name()}))


def _pseudo_values(
    outcome: Survival, source: Source, position: int, counts: CellCounts
) -> tuple[FloatArray, list[GroupDiagnostic]]:
    """The pseudo-value for each cell, time and status in `counts`, and the diagnostics of the arms' curves.

    The values are zero in a group that has an error, or that the design will be refused for.
    """
    spec, times, unit = source.spec, counts.times, time_unit(source, position)
    values, diagnostics = np.zeros(times.time.size), invalid_times(source, position, counts.entries)
    cell = renumber(times.cell)
    cells = counts.entries.select(source.columns.keys)[one_row_each(cell)]
    group, block, arm = (
        number_rows((cells[key] for key in source.columns.named(role)), np.zeros(cells.height, dtype=np.int64))
        for role in ("by", "blocks", "factors")
    )
    examples = one_row_each(arm).tolist()
    names = [as_levels(spec.factors, (cells[spec.key(name)][index] for name in spec.factors)) for index in examples]
    for _, entries in split_by(group[cell]):
        if times.time[entries].max() > LONGEST:
            continue
        blocks, arms = block[cell[entries]], []
        for index, mine, curve in arm_curves(times.take(entries), arm[cell[entries]], blocks, spec, outcome._end):
            if curve.total:
                risks = outcome.measure == "risk"
                values[entries[mine]] = curve.pseudo_risks(outcome._end) if risks else curve.pseudo_times() / unit
                arms.append(_CurveOfArm(names[index], curve, blocks[mine]))
        keys = cells[int(cell[entries[0]])]
        findings = _findings(outcome, spec.outcomes[position], arms, unit) if arms else ()
        diagnostics += [source.about(finding, position, keys) for finding in findings]
    return values, diagnostics


class _CurveOfArm(NamedTuple):
    name: Message
    curve: ArmCurve
    block: IntArray  # of each of the curve's entries

    def units_with(self, status: int) -> int:
        return int(self.curve.count[self.curve.status == status].sum())


def _findings(outcome: Survival, name: str, arms: list[_CurveOfArm], unit: float) -> Iterator[Diagnostic]:
    """For one group's arms: an error if the horizon is past their follow-up, or else their events and warnings."""
    if short := [arm for arm in arms if arm.curve.last_time < outcome._end and not arm.curve.is_complete]:
        arm = min(short, key=lambda arm: arm.curve.last_time)  # So that the horizon advised will do for every arm.
        end = label(float(f"{arm.curve.last_time / unit:.10g}")) + (" days" if unit != 1 else "")
        message = (
            f"The horizon {outcome._until} is past the follow-up of the arm with "
            + arm.name
            + f", whose last {outcome.time!r} is {end}. Use a horizon before that, at which every arm still has "
            "units at risk."
        )
        yield Diagnostic(Code.SHORT_FOLLOW_UP, message)
        return
    events = (
        f"{arm.units_with(EVENT):,} of {arm.curve.count.sum():,.0f} with "
        + arm.name
        + ("" if outcome.competing is None else f" (and {arm.units_with(COMPETING):,} competing)")
        for arm in arms
    )
    yield Diagnostic(Code.EVENT_COUNTS, "Events by the horizon: " + some_of(events, MOST_ARMS_LISTED, "; ") + ".", name)
    warned: dict[Code, list[Message]] = defaultdict(list)
    for arm in arms:
        if (warning := _thin_curve(outcome, arm)) is not None:
            warned[warning[0]].append("In " + as_column(name) + ", the arm with " + arm.name + " " + warning[1] + ".")
    for code, (message, *others) in warned.items():
        yield Diagnostic(code, message + (f" Likewise in {counted(len(others), 'other arm')}." if others else ""), name)
    if (cause := _unequal_follow_up(arms)) is not None:
        message = "In " + as_column(name) + f", {cause}. If their risks differ too, the estimates are biased. "
        yield Diagnostic(
            Code.UNEQUAL_FOLLOW_UP,
            message + "Use an earlier horizon, blocks that join those of like follow-up, or hazard ratios.",
            name,
        )


def _thin_curve(outcome: Survival, arm: _CurveOfArm) -> tuple[Code, Text] | None:
    """The code and the words of a warning, if an arm has no events or few units left at the horizon."""
    curve, early = arm.curve, arm.curve.time < outcome._end
    if not arm.units_with(EVENT):
        text = "has no events by the horizon, so intervals may be too short. Check that "
        return Code.FEW_EVENTS, text + as_column(outcome._status) + " marks them"
    if (left := int(curve.count[~early].sum())) < min(
        FEW_AT_RISK, curve.count[early & (curve.status == CENSORED)].sum()
    ):
        text = (
            f"has {counted(left, 'unit')} still followed at the horizon, so the end of its curve is uncertain and "
            "intervals may be too short. Use an earlier horizon"
        )
        return Code.FEW_AT_RISK, text
    return None


def _unequal_follow_up(arms: list[_CurveOfArm]) -> str | None:
    """Why the curves cannot allow for blocks that differ in follow-up, if they cannot and it matters."""
    curves = [arm.curve for arm in arms]
    if not (borrowed := np.array([curve.borrowed_risks() for curve in curves])).any():
        return None
    errors = np.array([[curve.std_error(curve.horizon)] for curve in curves])
    past_follow_up, among_small = (borrowed > MOST_BORROWED * errors).any(axis=0)
    if past_follow_up:
        return "follow-up ends before the horizon in some blocks, whose curves then go on as the other blocks' do"
    if among_small:
        parts = ((arm.block, arm.curve.merged_count, *arm.curve.censoring_residuals()) for arm in arms)
        if follow_up_p_value(*map(np.concatenate, zip(*parts, strict=True))) < CLEARLY_DIFFERENT:
            return "blocks clearly differ in follow-up, and are too small to have curves of their own"
    return None


def event_moments(source: Source) -> CellTable:
    """The moments of whether each row had the event by the horizon, for a source whose one outcome is a `Survival`."""
    source = source.ready()
    engine, time = source.engine, time_keys(source, 0)[SIGNED_TIME]
    return aggregate(source.with_outcome(0, engine.where(time >= 0.0, engine.number(1), time * 0.0)))
