"""Outcomes that are made from two columns."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Literal, Self

import polars as pl

from polars_blockfx.base.errors import BlockfxError, check_choice
from polars_blockfx.base.labels import DAY, label

Column = str | pl.Expr
LONGEST = 1e300


@dataclass(frozen=True)
class Ratio:
    """An outcome that is one total over another, such as orders per session. Treatment may move both.

    A unit whose denominator is zero counts like any other. The outcome is named "numerator/denominator".

    Args:
        numerator: The column whose total is divided.
        denominator: The column whose total divides it.
    """

    numerator: Column
    denominator: Column

    def __post_init__(self) -> None:
        if not all(isinstance(column, Column) for column in self._columns):
            raise BlockfxError('A Ratio is of two columns, such as Ratio("orders", "sessions").')

    @property
    def _columns(self) -> tuple[Column, Column]:
        return self.numerator, self.denominator

    def _of(self, first: str, second: str) -> Self:
        return replace(self, numerator=first, denominator=second)

    def __str__(self) -> str:
        return f"{self.numerator}/{self.denominator}"


@dataclass(frozen=True)
class Survival:
    """An outcome that is the time to an event, which for some units is censored: their follow-up ended first.

    It assumes that, within each arm, censoring is unrelated to the time of the event.

    Args:
        time: The column of times from randomization to the event or to the end of follow-up. Numbers keep their
            unit, and durations are reported in days.
        event: The column that is 1 or true where the event happened, and 0 or false where the time is censored.
        horizon: Time is counted up to here; a `timedelta` if the times are durations. Only `hazard_ratios` and
            `plot_survival` can do without it.
        measure: "mean" is the restricted mean, the average time without the event up to the horizon. "risk" is the
            chance of the event by the horizon.
    """

    time: Column
    event: Column
    _: KW_ONLY
    horizon: float | timedelta | None = None
    measure: Literal["mean", "risk"] = "mean"

    def __post_init__(self) -> None:
        same = isinstance(self.time, str) and isinstance(self.event, str) and self.time == self.event
        if same or not all(isinstance(column, Column) for column in self._columns):
            raise BlockfxError('A Survival is of two different columns, such as Survival("days", "died", horizon=730).')
        check_choice("measure", self.measure, ("mean", "risk"))
        if self.horizon is None:
            return
        if isinstance(self.horizon, Real) and not isinstance(self.horizon, bool):
            object.__setattr__(self, "horizon", float(self.horizon))
        if not isinstance(self.horizon, float | timedelta) or not 0 < self._end < LONGEST:
            raise BlockfxError(
                f"horizon must be a positive number in the unit of the times, or a timedelta if they are durations; "
                f"got {self.horizon!r}."
            )

    @property
    def _columns(self) -> tuple[Column, Column]:
        return self.time, self.event

    def _of(self, first: str, second: str) -> Self:
        return replace(self, time=first, event=second)

    @property
    def _end(self) -> float:
        """The horizon in the unit that an engine gives the times, which for durations is seconds."""
        if self.horizon is None:
            return math.inf
        return self.horizon.total_seconds() if isinstance(self.horizon, timedelta) else self.horizon

    @property
    def _until(self) -> str:
        return f"{self._end / DAY:.10g} days" if isinstance(self.horizon, timedelta) else label(self.horizon)

    def _facts(self, coded: str | None) -> list[tuple[str, str]]:
        """`coded` is the source's value for the event, if it was recoded."""
        event = f"{self.event} is {coded}; other values" if coded else f"{self.event} is 1 or true; 0 or false"
        facts = [("Event", f"where {event} {'mean' if coded else 'means'} that {self.time} is censored")]
        return facts + [("Horizon", self._until)] * (self.horizon is not None)

    def _name(self, coded: str | None = None) -> str:
        """With the value that is the event: the risk of CNSR=0 is the opposite of the risk of CNSR."""
        event = f"{self.event}={coded}" if coded else self.event
        if self.horizon is None:
            return f"{self.time} before {event}"
        if self.measure == "risk":
            return f"risk of {event} by {self.time}={self._until}"
        return f"{self.time} before {event} (up to {self._until})"

    def __str__(self) -> str:
        return self._name()


Derived = Ratio | Survival
