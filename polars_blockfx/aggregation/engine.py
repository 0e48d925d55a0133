"""What an engine is asked for. It counts and adds; every decision is made in `aggregate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Kind, Spec
from polars_blockfx.aggregation.table import OUTCOME, Feature
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.packed import pairs

GAP = "gap"
# A cell whose mean is not below this has an infinite or overflowing value, and takes the pivot 0 so that it shows.
LARGEST_PIVOT = 1e300


@dataclass(frozen=True)
class Inputs:
    """The source's columns as every engine names them: keys k0.., outcomes y0.. and covariates x0..

    Outcomes and covariates are 64-bit floats (times in seconds), or text. With no outcome, y0 is zero.
    """

    spec: Spec
    kinds: Mapping[str, Kind]
    declared: Mapping[str, tuple[str, ...]]
    listed: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # as in CellTable

    @property
    def keys(self) -> dict[str, str]:
        return {f"k{index}": name for index, name in enumerate(self.spec.keys)}

    @property
    def outcomes(self) -> dict[str, str | None]:
        return {f"y{index}": name for index, name in enumerate(self.spec.outcomes)} or {"y0": None}

    @cached_property
    def covariates(self) -> dict[str, str]:
        return {f"x{index}": name for index, name in enumerate(self.spec.covariates)}

    @property
    def counted(self) -> list[str]:
        """The keys whose distinct values a survey counts."""
        return [self.spec.key(name) for name in self.spec.factors + self.spec.by]

    @property
    def texts(self) -> list[str]:
        return [column for column, name in self.covariates.items() if self.kinds[name] == "text"]

    @property
    def numbers(self) -> list[str]:
        return [*self.outcomes, *(column for column, name in self.covariates.items() if self.kinds[name] != "text")]


@dataclass(frozen=True)
class Term:
    """One column z of the sums.

    A value is its source less a pivot. Where the source is null or NaN, z is 0 if `fill` and NaN otherwise, so that
    a gap nobody expected shows in the sums. An indicator is 1 where the source equals `level` (None: is missing).
    """

    source: str
    indicator: bool = False
    level: str | None = None
    fill: bool = False


@dataclass(frozen=True)
class Plan:
    """One group-by. Several outcomes are stacked into the source "y" and told apart by the key OUTCOME."""

    inputs: Inputs
    features: tuple[Feature, ...]
    outcome_gaps: bool  # whether to set apart, by the key GAP, the rows that lack the outcome
    pivots: Mapping[str, float] | None  # by source column; None takes each cell's own means, from a first pass
    size: tuple[int, int] | None = None  # cells and rows, where they were counted

    @property
    def stacked(self) -> bool:
        return len(self.inputs.outcomes) > 1

    @property
    def keys(self) -> list[str]:
        return [OUTCOME] * self.stacked + list(self.inputs.keys) + [GAP] * self.outcome_gaps

    @cached_property
    def terms(self) -> list[Term]:
        source = {name: column for column, name in self.inputs.covariates.items()}
        gappy = {feature.covariate for feature in self.features if feature.kind == "missing"}
        return [Term("y")] + [
            Term(source[one.covariate], not one.is_value, one.level, one.covariate in gappy) for one in self.features
        ]

    @property
    def values(self) -> dict[int, str]:
        """The source of each term that takes a pivot, by position."""
        return {index: term.source for index, term in enumerate(self.terms) if not term.indicator}

    @cached_property
    def products(self) -> list[tuple[int, int]]:
        """The products to add up. Those among one covariate's indicators follow from the indicators' own sums."""
        owner = [term.source if term.indicator else None for term in self.terms]
        rows, columns = (side.tolist() for side in pairs(len(owner)))
        return [(i, j) for i, j in zip(rows, columns, strict=True) if owner[i] is None or owner[i] != owner[j]]


@dataclass(frozen=True)
class Sums:
    """The answer to a plan, one entry for each distinct row of its keys."""

    keys: pl.DataFrame
    count: IntArray
    first: Sequence[FloatArray]  # the sum of each term
    second: Mapping[tuple[int, int], FloatArray]  # the sum of each of the plan's products
    pivots: Mapping[int, FloatArray]  # each cell's pivots, where the plan gave none

    @classmethod
    def from_frame(cls, plan: Plan, frame: pl.DataFrame) -> "Sums":
        """From the columns: the keys, n, s0.., s0_0.. and, where the plan gave no pivots, p0.."""
        columns = frame.to_dict()

        def floats(name: str) -> FloatArray:
            return np.asarray(columns[name].to_numpy(), dtype=np.float64)

        return cls(
            pl.DataFrame([columns[name] for name in plan.keys]),
            columns["n"].to_numpy().astype(np.int64),
            [floats(f"s{index}") for index in range(len(plan.terms))],
            {(i, j): floats(f"s{i}_{j}") for i, j in plan.products},
            {index: floats(f"p{index}") for index in plan.values} if plan.pivots is None else {},
        )


class Engine(Protocol):
    inputs: Inputs
    # Where reading may use the source up: the rows of a first, whole reading, which every later one must have too.
    promised_rows: int | None

    def survey(self, rows: int | None, most_levels: int) -> Mapping[str, Any]:
        """Summaries of the first `rows` rows (None: of all), in which NaN counts as missing.

        "rows"; "<column>_count" for each outcome and covariate; "<column>_mean", "_min" and "_max" for the numeric
        ones; "<column>_levels", at most `most_levels` distinct values, for text; "<column>_distinct" for `counted`;
        and, if `rows` is given and there are that many, "cells", the number of distinct rows of the keys.
        """

    def count_cells(self) -> tuple[int, int]:
        """The number of distinct rows of the keys, which may be a fifth too low, and of rows."""

    def sums(self, plan: Plan) -> Sums: ...
