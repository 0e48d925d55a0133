"""What a report holds, as values. The other files of this folder word it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcome_kind import Words, kind_of
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.description import Arms, Clustering, Flow, Spread
from polars_blockfx.analysis.joint_tests import Region
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import AnyResult
from polars_blockfx.analysis.survival import Curves
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, diagnostic_of
from polars_blockfx.base.wording import Text, in_words, listed
from polars_blockfx.estimation.methods import is_model
from polars_blockfx.outcomes.survival import Survival, survival_outcomes
from polars_blockfx.report.display import METHOD_NAMES, decimals_for, number, percent_change, scale_of
from polars_blockfx.report.page.names import AtLevels, Names

# The notes that are no warnings, and yet change what an estimate means.
CAUTIONS = (Code.FRACTIONAL_DESIGN, Code.RANDOMIZED_TOGETHER)
# The warnings that may turn every result upside down, and so come before any of them.
FIRST_WARNINGS = (Code.CENSORING_FLAG,)


@dataclass(frozen=True)
class Relative:
    """The mean that an effect starts from and, where it has a meaning, the ratio of the other mean to that."""

    reference: float
    ratio: float | None = None
    std_error: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None

    def in_percent(self) -> tuple[str, str, str]:
        """The ratio and its limits, as changes."""
        change, low, high = (
            percent_change(value, self.std_error) for value in (self.ratio, self.conf_low, self.conf_high)
        )
        return change, low, high

    @property
    def cell(self) -> str:
        """The relative effect and its interval, for a table."""
        change, low, high = self.in_percent()
        return change if self.conf_low is None else f"{change} [{low}, {high}]"


@dataclass
class Outcome:
    """One outcome in the whole experiment."""

    layout: Layout
    result: AnyResult
    effects: pl.DataFrame
    arms: Arms
    flow: Flow
    means: pl.DataFrame  # with `ARM_COLUMNS`, and a row for each of `arms`
    labels: Mapping[str, str] = field(default_factory=dict)  # the file's variable labels
    at_levels: Sequence[AtLevels] = ()  # the families of simple effects that the page has room for
    raw: Spread | None = None
    raw_as_analysed: bool = False  # whether that is weighted as the analysis is, for want of the rows
    events: Spread | None = None  # for a Survival, of whether each unit had the event by the horizon
    relative: dict[str, Relative] = field(default_factory=dict)  # for main and simple effects, by term
    clustering: Clustering | None = None
    curves: Curves | None = None
    hazards: pl.DataFrame | None = None
    log_rank_tests: pl.DataFrame | None = None  # of whole factors, if one has more than two levels
    trends: dict[str, pl.DataFrame] = field(default_factory=dict)  # by factor, the linear and the quadratic
    compliers: pl.DataFrame | None = None
    missing: pl.DataFrame | None = None  # the effects on lacking it
    joint: pl.DataFrame | None = None
    anova: pl.DataFrame | None = None  # a test of each whole term, if some factor has more than two levels
    simple: pl.DataFrame | None = None
    interacting: pl.DataFrame | None = None  # if the arms are too many to draw, the means of two factors that interact
    comparison: pl.DataFrame | None = None
    comparison_warnings: Sequence[Diagnostic] = ()  # of the other methods in that
    regions: dict[str, Region] | None = None  # by method
    balance: pl.DataFrame | None = None
    cells: pl.DataFrame | None = None

    @property
    def name(self) -> str:
        return self.layout.log.outcomes[0]

    @cached_property
    def names(self) -> Names:
        return Names(self.labels, self.layout.table.spec, self.result.factorial, self.layout.options, self.at_levels)

    @property
    def title(self) -> str:
        """Its name for a reader."""
        return self.names.outcome(self.name)

    @property
    def method(self) -> str:
        """The method that gave the effects. With no covariate to use, all but least squares are the same."""
        if not self.result.varies.any() and not is_model(self.result.method):
            return "unadj"
        # With no blocks, a slope for each block and arm is one for each arm.
        return "adj" if self.result.method == "inter" and not self.layout.table.spec.blocks else self.result.method

    @property
    def method_name(self) -> str:
        if self.method == "unadj" and not self.in_percent:
            return f"difference in {self.words.measure}s"
        return METHOD_NAMES[self.method]

    @property
    def arm_names(self) -> list[str]:
        return list(map(self.names.arm, self.arms.levels.tolist()))

    @property
    def qualifiers(self) -> list[str]:
        """How its units are weighted, if they do not all count equally."""
        spec, names = self.layout.table.spec, self.names
        weighted = [f"weighted by {names.column(name)}" for name in spec.weights]
        if spec.average == "clusters":
            weighted.append("with each cluster counting equally")
        if factors := list(self.layout.options.level_weights):
            weighted.append(f"with unequal weights for the levels of {names.columns(factors)}")
        return weighted

    @property
    def observed_title(self) -> str:
        """What the raw figures are of: for a quantile or an imputed outcome, that is its column."""
        spec = self.layout.table.spec
        return kind_of(spec.kind(self.name)._as_observed)._title({**self.labels, **spec.formulas}, spec.coded)

    @property
    def has_imputed(self) -> bool:
        return bool(self.layout.log.with_codes(0, Code.IMPUTED))

    @property
    def imputed(self) -> IntArray | None:
        """How many of each arm's units were analysed without having the outcome, if any were and that is known."""
        if self.raw is None or not self.has_imputed:
            return None
        return np.asarray(self.flow.analysed - self.raw.size, np.int64)

    @property
    def survival(self) -> Survival | None:
        return survival_outcomes(self.layout.table.spec).get(0)

    @property
    def words(self) -> Words:
        return self.names.kind(self.name)._words

    @property
    def hazard_ratio(self) -> str:
        """What its hazard ratios are called."""
        return (
            "Cause-specific hazard ratio" if self.survival and self.survival.competing is not None else "Hazard ratio"
        )

    @property
    def log_rank(self) -> str:
        """What the test beside its hazard ratios is called."""
        spec = self.layout.table.spec
        kinds = {
            "robust": spec.clusters or spec.weights,
            "covariate-adjusted": self.hazards is not None and "adj" in self.hazards["method"],
        }
        return " ".join([*(kind for kind, applies in kinds.items() if applies), "log-rank"])

    @property
    def measure(self) -> str:
        """What each arm has one of."""
        return "%" if self.in_percent else self.words.measure

    @property
    def unit(self) -> str:
        """What follows a mean time in a sentence, such as " days", if its unit is known."""
        unit = "" if self.survival is None or self.in_percent else self.survival._unit(self.labels)
        return f" {unit}s" if unit else ""

    @property
    def in_percent(self) -> bool:
        return self.words.is_chance or (self.raw is not None and self.raw.yes_no)

    @property
    def may_be_negative(self) -> bool:
        """Whether an arm's estimate is below zero, or the mean of all the raw values is not clearly above it."""
        raw = self.raw
        if raw is not None and raw.sd is not None and raw.mean[-1] < 2 * raw.sd[-1] / raw.size[-1] ** 0.5:
            return True
        return bool((self.means["estimate"] < 0).any())

    def in_units(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table of its means or differences, in percentage points if the page uses those."""
        if not self.in_percent or ("outcome" in table and scale_of(table) != "difference"):
            return table
        return table.with_columns(pl.col("estimate", "std_error", "conf_low", "conf_high") * 100)

    def shown(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table of its results, in the page's units and words."""
        table = self.names.table(self.in_units(table))
        if "outcome" not in table:
            return table
        points = self.in_percent and scale_of(table) == "difference"
        return table.with_columns(outcome=pl.lit(self.title + (", in percentage points" if points else "")))

    def mean_text(self, value: float) -> str:
        """An arm's mean, rounded as in the table of arms."""
        return number(value * (100 if self.in_percent else 1), self.mean_decimals)

    @property
    def mean_decimals(self) -> int | None:
        """Two digits of the standard error are enough for a level, where an effect has three."""
        return decimals_for(self.in_units(self.means)["std_error"] * 10)


@dataclass(frozen=True)
class Baseline:
    table: CellTable
    chosen: BoolArray
    everyone: bool  # or else only those analysed for the first outcome


@dataclass(frozen=True)
class Subgroups:
    effects: pl.DataFrame
    tests: pl.DataFrame | None
    warnings: list[Diagnostic]
    reasons: Mapping[tuple[str, str], Text]  # by outcome and group, why it could not be analysed
    independent: bool  # whether no cluster has rows in several groups
    relative: Mapping[tuple[str, str, str], Relative]  # of main effects, by outcome, group and term


@dataclass
class Content:
    title: str | None
    spec: Spec
    options: Options
    source: list[tuple[str, str]]
    repeat: str  # the command or the call
    warnings: list[Diagnostic]
    outcomes: list[Outcome] = field(default_factory=list)
    # Before a file's filter: its units by arm, or failing that its number of lines.
    read: IntArray | int | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    stored: bool = False
    uptake: dict[str, str] = field(default_factory=dict)
    shares: pl.DataFrame | None = None
    baseline: Baseline | None = None
    subgroups: Subgroups | None = None
    absent: list[Text] = field(default_factory=list)

    @property
    def names(self) -> Names:
        return self.outcomes[0].names

    @property
    def heading(self) -> str:
        """The title that was given, or else one that names the outcomes."""
        titles = [outcome.title for outcome in self.outcomes]
        return self.title or f"Effects on {in_words(titles) if len(titles) <= 3 else listed(titles, 3)}"

    @property
    def cautions(self) -> list[Diagnostic]:
        return [note for outcome in self.outcomes for note in outcome.layout.log.with_codes(0, *CAUTIONS)]

    def unsaid(self, warnings: Sequence[Diagnostic]) -> list[Diagnostic]:
        """Those warnings of a further analysis that the effects did not give."""
        said = {(warning.code, warning.subject) for warning in self.warnings}
        return [warning for warning in dict.fromkeys(warnings) if (warning.code, warning.subject) not in said]

    def add_warnings(self, warnings: Sequence[Diagnostic], part: str) -> None:
        self.warnings += [warning.within(f"{part}: ") for warning in self.unsaid(warnings)]

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        """A part that the data cannot support becomes a note."""
        try:
            yield
        except BlockfxError as error:
            self.absent.append(f"There is no {part} in this report. " + diagnostic_of(error).text)
