"""A quantile, made an ordinary outcome: its arm's quantile Q, plus the unit's influence on that (Bahadur, 1966).

    Q + (the arm's share at or below Q - whether the unit is) x sparsity

The sparsity, one over the density, is the slope of the arm's quantile function between two quantiles either side of Q
(Siddiqui, 1960). All three are found exactly, by histograms that close in on them inside the engine, in two to four
scans for most data.
"""

import operator
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import ClassVar

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcome_kind import OutcomeKind, Purpose, Words
from polars_blockfx.aggregation.source import FREQUENCY, WEIGHT, Source, any_of, divided, indicator
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import GroupDiagnostic
from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, changed_source, diagnostic_of, infinite
from polars_blockfx.base.labels import label
from polars_blockfx.base.wording import (
    Text,
    as_column,
    counted,
)
from polars_blockfx.engines.engine import Column, Expression, Frame
from polars_blockfx.outcomes.arms import ArmNumbers, Numbered, valid_counts

# A scan fetches at most about this many bins or distinct values, unless there are so many arms that each needs more.
MOST_FETCHED = 2**18
FEWEST_BINS, MOST_BINS = 16, 4096
# A share that is this near q has reached it: nine tenths, added up in floating point, may fall just short of 0.9.
ROUNDING = 1e-12
LARGEST = 1e300
FEW_BEYOND = 10
# The two other quantiles are this many standard errors of a share away, as in Woodruff's (1952) interval.
HALF_WIDTH = 1.96


@dataclass(frozen=True)
class Quantile(OutcomeKind):
    """An outcome that is a quantile of a column, such as the median spend or the 90th percentile of latency.

    An effect is a contrast of the arms' quantiles, and not a quantile of the units' effects. The outcome is named
    "median of outcome", or such as "0.9 quantile of outcome".

    Args:
        outcome: The column of numbers.
        q: Each arm's quantile is its least value that has this share of its units at or below it.
    """

    outcome: Column
    q: float = 0.5

    _COLUMN_FIELDS = ("outcome",)
    _MAY_BE_YES_NO = False
    _REFUSALS: ClassVar[Mapping[Purpose, Text]] = {
        **OutcomeKind._REFUSALS,
        Purpose.ADDING: "The partitions' quantiles do not give that of the whole. Compute them from all the rows at "
        "once.",
        Purpose.RERANDOMIZING: "Each arm's quantile would change with every draw. For a test of no effect, analyse "
        "whether each unit is above that quantile of all the arms together.",
        Purpose.MONITORING: "Early estimates of its standard error are too unsteady for the boundary to hold. Monitor "
        "the share of units above a fixed value.",
    }

    def __post_init__(self) -> None:
        if not isinstance(self.outcome, Column):
            raise BlockfxError('A Quantile is of one column, such as Quantile("latency", 0.9).', Code.INVALID_ARGUMENT)
        if not isinstance(self.q, Real) or not 0 < self.q < 1:
            raise BlockfxError(
                f"A quantile is a share between 0 and 1, such as 0.9 for the 90th percentile; got {self.q!r}.",
                Code.INVALID_ARGUMENT,
            )
        object.__setattr__(self, "q", float(self.q))

    @property
    def _which(self) -> str:
        return "median" if self.q == 0.5 else f"{self.q} quantile"

    def _name(self, coded: Mapping[str, str]) -> str:
        return f"{self._which} of {self.outcome}"

    def _title(self, labels: Mapping[str, str], coded: Mapping[str, str]) -> str:
        return "the " + super()._title(labels, coded)

    @property
    def _as_observed(self) -> Column:
        return self.outcome

    @property
    def _words(self) -> Words:
        extension = "quantiles (through each unit's influence on its arm's quantile)"
        return Words(self._which, self._which, extension=extension)

    def _diagnostics(self, spec: Spec) -> list[Diagnostic]:
        note = (
            f"An arm's mean is its {self._which}. The effects say how that moves, and not what happens to the units "
            "that are at it."
        )
        return [Diagnostic(Code.ASSUMPTION, note)]

    def _prepare(self, source: Source, position: int) -> Source:
        """Find each arm's quantiles, and join the values for its units at or below Q, and above it, to the rows."""
        engine, arms = source.engine, _Distributions(source, position)
        half_width = HALF_WIDTH * np.sqrt(self.q * (1 - self.q) / np.maximum(arms.effective, 1))
        shares = np.clip([self.q + 0 * half_width, self.q - half_width, self.q + half_width], 0, 1)
        (quantile, low, high), (reached, low_share, high_share), tied = arms.quantiles(shares)
        # The slope is itself an average of so many gaps between values. The factor allows for that, much as t would.
        spanned = (high_share - low_share) * arms.effective
        sparsity = ratio(high - low, high_share - low_share) * (1 + 1 / np.maximum(spanned, 1))
        below, above = (np.clip(quantile + (reached - step) * sparsity, -LARGEST, LARGEST) for step in (1, 0))
        lookup = arms.numbered.lookup(arms.fetched, {"quantile": quantile, "below": below, "above": above})
        y, column = engine.observed(engine.column(f"y{position}")), engine.column
        value = engine.where(y > column("quantile"), column("above"), engine.where(~y.is_null(), column("below")))
        with_values = replace(source, frame=engine.join(source.frame, lookup, arms.numbered.keys))
        with_values = with_values.with_outcome(position, value).expecting(position, arms.total("rows").sum())
        return with_values.with_diagnostics([*arms.errors, *self._warnings(source, position, arms, quantile, tied[0])])

    def _warnings(
        self, source: Source, position: int, arms: "_Distributions", quantile: FloatArray, tied: FloatArray
    ) -> list[GroupDiagnostic]:
        """For each group, one for its arms with few units beyond the quantile, and one for those with heavy ties."""
        beyond, side = arms.effective * min(self.q, 1 - self.q), "above" if self.q >= 0.5 else "below"
        # Ties matter once they hold as many units as chance moves across the quantile.
        is_tied = tied >= np.maximum(np.sqrt(arms.units * self.q * (1 - self.q)), 3)
        texts: dict[tuple[Code, int], list[tuple[int, str]]] = defaultdict(list)
        cells, name = ArmNumbers(source.spec, arms.fetched), str(self)
        for arm in np.flatnonzero(arms.is_usable & (beyond < FEW_BEYOND - 1e-9)).tolist():
            way_out = "Use a quantile nearer the median, or the mean" if self.q != 0.5 else "The mean needs fewer"
            text = (
                f"has about {counted(round(beyond[arm]), 'unit')} {side} it, so intervals may be too short. {way_out}"
            )
            texts[Code.FEW_BEYOND_QUANTILE, cells.group[arm]].append((arm, text))
        for arm in np.flatnonzero(arms.is_usable & is_tied).tolist():
            value = label(float(f"{quantile[arm]:.10g}"))
            text = (
                f"has {int(tied[arm]):,} of its {int(arms.units[arm]):,} units tied at it ({value}), so the estimate "
                "moves in jumps and intervals are unreliable. Analyse the share of units above a fixed value, or the "
                "mean"
            )
            texts[Code.HEAVY_TIES, cells.group[arm]].append((arm, text))
        warnings = []
        for (code, _), ((arm, text), *others) in texts.items():
            more = f" Likewise in {counted(len(others), 'other arm')}." if others else ""
            message = "For the " + as_column(name, quote=False) + ", the arm with " + cells.arm_name(arm)
            message += f" {text}.{more}"
            warnings.append(source.about(Diagnostic(code, message, name), position, arms.fetched[arm]))
        return warnings


class _Distributions:
    """The distribution of an outcome in each group and arm, inside the engine. Arrays have an entry for each."""

    def __init__(self, source: Source, position: int) -> None:
        engine, columns, column = source.engine, source.columns, source.engine.column
        self._source, keys, counts = source, columns.named("by", "factors"), valid_counts(source)
        y = engine.observed(column(f"y{position}"))
        rows = engine.filter(source.frame, source.is_placed() & ~y.is_null())
        self._rows = engine.select(rows, list(columns.labels), {"y": column(f"y{position}"), **counts})
        weights, y = [column(name) for name in counts], column("y")
        self._count = column(FREQUENCY).sum() if FREQUENCY in counts else engine.count()
        sums = {"lines": engine.count(), "rows": self._count, "low": y.min(), "high": y.max()}
        if WEIGHT in counts:
            mass = reduce(operator.mul, weights)
            sums |= {"mass": mass.sum(), "squares": (mass * column(WEIGHT)).sum()}
        parts = engine.group(self._rows, list(columns.labels), sums)
        as_floats = {name: column(name if name in sums else "rows") * 1.0 for name in (*sums, "mass", "squares")}
        parts = _with_factors(source, engine.select(parts, list(columns.labels), as_floats))

        factor, kept = column("factor"), column("factor") > 0.0
        totals = {name: column(name).sum() for name in ("lines", "rows")} | {
            "units": engine.where(kept, column("rows"), engine.number(0)).sum(),
            "mass": (factor * column("mass")).sum(),
            "squares": (factor * factor * column("squares")).sum(),
            "low": column("low").min(),
            "high": column("high").max(),
        }
        by_arm = engine.group(parts, keys, totals)
        self.numbered = Numbered(engine, engine.numbered(by_arm, [*keys, "lines"]), keys)
        self.fetched = self.numbered.fetch(engine.select(by_arm, [*keys, *list(totals)[1:]], {}), keys)
        # Without blocks and clusters, every factor is 1.
        self._factors = parts if source.spec.blocks or source.spec.clusters else None

        is_finite = (self.total("low") > -LARGEST) & (self.total("high") < LARGEST)
        error = diagnostic_of(infinite(str(columns.outcomes[f"y{position}"])))
        self.errors = [] if is_finite.all() else [source.about(error, position, self.fetched.filter(~is_finite))]
        self.is_usable, self.units = is_finite & (self.total("mass") > 0), self.total("units")
        # Kish's effective number of units.
        self.effective = ratio(self.total("mass") ** 2, self.total("squares"))

    def total(self, name: str) -> FloatArray:
        return self.fetched[name].cast(pl.Float64).to_numpy()

    def quantiles(self, shares: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For shares of shape (targets, arms): the quantiles, the shares at or below them, and the units at them.

        Each target has an interval that is known to hold it. A scan divides that into bins, of which one is the next.
        """

        def for_each_target(values: FloatArray) -> FloatArray:
            return np.tile(np.where(self.is_usable, values, 0.0), (len(shares), 1))

        low, high, lines, units, inside = (
            for_each_target(self.total(name)) for name in ("low", "high", "lines", "units", "mass")
        )
        total, before = self.total("mass"), np.zeros_like(shares)
        while (is_open := low < high).any():
            is_first = is_open & ~np.array([(low[:target] == low[target]).any(axis=0) for target in range(len(low))])
            for arm, bins in self._histograms(low, high, is_first, lines[is_first].sum() <= MOST_FETCHED).items():
                for target in np.flatnonzero(is_open[:, arm]).tolist():
                    place = target, arm
                    within = bins[(bins[:, 0] >= low[place]) & (bins[:, 1] <= high[place])]
                    reached = before[place] + np.cumsum(within[:, -1])
                    if not np.isclose(within[:, -1].sum(), inside[place], rtol=1e-6, atol=0):
                        raise changed_source()
                    chosen = min(np.searchsorted(reached, (shares[place] - ROUNDING) * total[arm]), len(within) - 1)
                    low[place], high[place], lines[place], units[place], inside[place] = within[chosen]
                    before[place], is_open[place] = reached[chosen] - inside[place], False
            if is_open.any():
                raise changed_source()
        return low, ratio(before + inside, total), units

    def _histograms(self, low: FloatArray, high: FloatArray, wanted: BoolArray, exact: bool) -> dict[int, FloatArray]:
        """For each arm, the bins of its `wanted` intervals in order: least and greatest value, lines, units and mass.

        If `exact`, each distinct value is a bin.
        """
        engine, columns, column = self._source.engine, self._source.columns, self._source.engine.column
        bins = int(np.clip(MOST_FETCHED // wanted.sum(), FEWEST_BINS, MOST_BINS))
        stride, y, bin_number = len(low) * (bins + 1), column("y"), None
        by_arm: dict[str, FloatArray] = {"first": np.arange(0, low.shape[1] * stride, stride, dtype=np.float64)}
        for target in np.flatnonzero(wanted.any(axis=1)).tolist():
            by_arm[f"low{target}"] = np.where(wanted[target], low[target], LARGEST)
            by_arm[f"high{target}"] = np.where(wanted[target], high[target], -LARGEST)
            start, end = column(f"low{target}"), column(f"high{target}")
            # Bins widen upwards, which saves a scan of a skewed outcome and costs any other little.
            place = ((y - start) / (end - start)).abs().sqrt().sqrt()
            number = (place * float(bins)).floor() + float(target * (bins + 1))
            bin_number = engine.where((y >= start) & (y <= end), number, bin_number)
        assert bin_number is not None
        lookup, keys = self.numbered.lookup(self.fetched, by_arm), list(self.numbered.keys)
        weights = [column(name) for name in columns.counts]
        if self._factors is not None:
            factors = engine.filter(
                engine.select(self._factors, [*columns.labels, "factor"], {}), column("factor") > 0.0
            )
            lookup, keys, weights = (
                engine.join(factors, lookup, keys),
                list(columns.labels),
                [*weights, column("factor")],
            )

        # Most rows lie outside every arm's intervals after the first scan, and need not be joined.
        ranges = (
            (low[target, some].min(), high[target, some].max()) for target, some in enumerate(wanted) if some.any()
        )
        rows = engine.filter(self._rows, any_of((y >= float(start)) & (y <= float(end)) for start, end in ranges))
        new = {"bin": bin_number + column("first")} | ({"mass": reduce(operator.mul, weights)} if weights else {})
        rows = engine.select(engine.join(rows, lookup, keys), ["y", *columns.counts], new)
        sums = {"low": y.min(), "high": y.max(), "lines": engine.count()}
        sums |= {"units": self._count} if FREQUENCY in columns.counts else {}
        sums |= {"total": column("mass").sum()} if weights else {}
        groups = engine.group(engine.filter(rows, ~column("bin").is_null()), ["bin", "y"][: 1 + exact], sums)
        fetched = engine.fetch(groups)
        names = ("bin", "low", "high", "lines", "units", "total")
        table = np.column_stack([fetched[name if name in fetched else "lines"].cast(pl.Float64) for name in names])
        arm = table[:, 0].astype(np.int64) // stride
        order = np.lexsort((table[:, 1], arm))
        present, starts = np.unique(arm[order], return_index=True)
        return dict(zip(present.tolist(), np.split(table[order, 1:], starts[1:]), strict=False))


def _with_factors(source: Source, parts: Frame) -> Frame:
    """The sums of each cell, or of each cluster in a cell, with the "factor" by which the arms' means weight its rows.

    Each of a cluster's arms stands for the whole cluster, and each cell for its block. A block that lacks an arm has
    no weight.
    """
    engine, columns, column, spec = source.engine, source.columns, source.engine.column, source.spec
    kept, one = [*columns.labels, "lines", "rows", "low", "high", "mass", "squares"], engine.number(1)

    def add(**new: Expression) -> None:
        nonlocal parts, kept
        parts = engine.select(parts, [name for name in kept if name not in new], new)
        kept = list(dict.fromkeys([*kept, *new]))

    def total(name: str, *roles: str) -> Expression:
        return column(name).sum().over(columns.named(*roles))

    add(factor=one, one=one)
    if spec.clusters:
        add(factor=divided(engine, total("mass", "by", "clusters") if spec.average == "units" else one, column("mass")))
    if spec.blocks:
        # Weights may depend on the arm, so with them each cell's weights stand for its block.
        by_mass = spec.weights and spec.average == "units"
        add(size=column("mass") * column("factor") if by_mass else column("one" if spec.clusters else "rows"))
        add(share=column("one") / total("one", "by", "blocks", "factors"))
        add(arms=total("share", "by", "blocks"), in_cell=total("size", "by", "blocks", "factors"))
        add(most=column("arms").max().over(columns.named("by") or ["one"]), in_block=total("size", "by", "blocks"))
        is_complete = indicator(engine, column("arms") > column("most") - 0.5)
        add(factor=column("factor") * is_complete * divided(engine, column("in_block"), column("in_cell")))
    return parts
