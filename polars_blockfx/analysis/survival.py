"""The tables of a time to an event: hazard ratios, log-rank tests, each arm's median, and its curve."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import polars as pl

from polars_blockfx.aggregation.pooling import fill_with_group_means
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import gaps
from polars_blockfx.analysis.compatibility import check_request
from polars_blockfx.analysis.factorial import Factorial, Terms
from polars_blockfx.analysis.layout import Design, Layout
from polars_blockfx.analysis.notes import note_clusters_of_one, note_covariates
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.tables import Rows, check_no_clash, result_schema, result_table, terms_by_design, tested
from polars_blockfx.analysis.versus import from_logarithms, log_null
from polars_blockfx.base.arrays import FloatArray, IntArray, pairs, ratio, renumber, sums_by
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, check_choice
from polars_blockfx.base.kaplan_meier import CENSORED, COMPETING, EVENT, ArmCurve, Band
from polars_blockfx.base.labels import as_levels
from polars_blockfx.base.numbering import number_rows
from polars_blockfx.base.wording import (
    Text,
    as_column,
    counted,
    joined,
    option,
    spelled,
)
from polars_blockfx.estimation.covariates import uses
from polars_blockfx.estimation.cox import CoxModel, HazardRatio, LogRank, RiskSets, Ties, TimeGroups, comparable
from polars_blockfx.inference.multiplicity import adjust
from polars_blockfx.outcomes.event_times import EventTimes, FollowUp, arm_curves, slack, split_by
from polars_blockfx.outcomes.survival import Survival

HazardTable = Literal["ratios", "logrank", "arms"]
Fitted = TypeVar("Fitted")
FEW_EVENTS = 5
# In standard errors. A 95% interval then covers under 94%.
MOST_BIAS = 0.3
# The options that each table has no use for.
UNUSED = {
    "ratios": (),
    "logrank": ("confidence", "alternative", "null", "simultaneous"),
    "arms": ("covariates", "ties", "alternative", "null", "p_adjust", "simultaneous", "p_adjust_over"),
}


def hazard_schema(spec: Spec, options: Options, table: HazardTable, ties: Ties) -> dict[str, Any]:
    """The columns that follow the `by` columns, with None for a factor. What needs no rows to be seen is raised."""
    check_choice("table", table, tuple(UNUSED))
    check_choice("ties", ties, ("efron", "breslow"))
    for name, kind in zip(spec.outcomes, spec.kinds, strict=True):
        if not isinstance(kind, Survival):
            raise BlockfxError(
                f"Hazard ratios are of a time to an event, and {name!r} is not one. Give "
                + spelled('Survival("TIME", "EVENT")', command="--outcome TIME --event EVENT")
                + ".",
                Code.UNSUPPORTED_COMBINATION,
            )
        if kind.measure != "mean":
            raise BlockfxError(
                "A hazard ratio is a measure of its own. Leave out measure, or use effects for the risk.",
                Code.UNSUPPORTED_COMBINATION,
            )
    defaults = vars(Options()) | {"covariates": (), "ties": "efron"}
    for name in UNUSED[table]:
        if (vars(options) | {"covariates": spec.covariates, "ties": ties})[name] != defaults[name]:
            message = option(name) + " has no part in " + option("table", table, flag="--show") + ". Leave it out."
            raise BlockfxError(message, Code.UNSUPPORTED_COMBINATION)
    check_request(spec, log_null(options))
    if table == "ratios":
        return result_schema(spec, options, kind=pl.String, scale=pl.String)
    schema: dict[str, Any] = {"outcome": pl.String}
    if table == "logrank":
        schema |= {"term": pl.String, "df": pl.Int64, "statistic": pl.Float64, "p_value": pl.Float64}
        schema |= {"p_adjusted": pl.Float64} if options.p_adjust else {}
        schema |= {"n": pl.Int64, "method": pl.String}
    else:
        competing = any(isinstance(kind, Survival) and kind.competing is not None for kind in spec.kinds)
        schema |= dict.fromkeys(["units", "events", "competing"] if competing else ["units", "events"], pl.Int64)
        schema |= dict.fromkeys(["median", "conf_low", "conf_high"], pl.Float64)
    schema |= {"reason": pl.String} if options.on_error == "null" else {}
    factors = spec.factors if table == "arms" else ()
    check_no_clash(spec.by + factors, schema)
    return {"outcome": pl.String} | dict.fromkeys(factors) | schema


def hazard_table(follow_up: FollowUp, options: Options, table: HazardTable, ties: Ties) -> pl.DataFrame:
    """A stratum that lacks a level is no obstacle, so blocks need not be complete."""
    schema = hazard_schema(follow_up.table.spec, options, table, ties)
    trials = _Trials(follow_up, options)
    if table == "arms":
        return _arm_table(trials, schema)
    return (_ratio_table if table == "ratios" else _log_rank_table)(trials, schema, ties)


@dataclass(frozen=True)
class _Trial:
    """One analysis: an outcome in one group."""

    analysis: int
    factorial: Factorial
    cells: IntArray  # (C,), their entries in the table
    levels: IntArray  # (factors, C)
    block: IntArray  # (C,), numbered without gaps
    times: EventTimes  # whose `cell` is a position among those

    @cached_property
    def by_time(self) -> IntArray:
        return np.argsort(self.times.time)

    def arms(self) -> IntArray:
        """The arm of each entry of `times`."""
        return np.asarray(np.ravel_multi_index(tuple(self.levels), self.factorial.shape)[self.times.cell])


class _Trials:
    """The analyses of a layout, each with its event times."""

    def __init__(self, follow_up: FollowUp, options: Options) -> None:
        self.layout = layout = Layout.of(follow_up.table, options)
        self.log, self._times, self._units = layout.log, follow_up.times, follow_up.units
        self.table = fill_with_group_means(layout.table, layout.log.of_cell)
        blocks = map(self.table.key, self.table.spec.blocks)
        self._block = number_rows(blocks, np.zeros(self.table.count.size, dtype=np.int64))
        self._entries = dict(split_by(self.log.of_cell[self._times.cell]))

    def fitted(self, design: Design, fit: Callable[[_Trial], Fitted]) -> dict[int, Fitted]:
        """What `fit` gives for each of a design's analyses that is not refused, by it or before."""
        fits, levels, position = {}, np.array(design.levels), np.empty(self.table.count.size, dtype=np.int64)
        for analysis, mine in split_by(self.log.of_cell[design.entries]):
            if self.log.refused[analysis]:
                continue
            cells, times = design.entries[mine], self._times.take(self._entries[analysis])
            position[cells] = np.arange(cells.size)
            times = replace(times, cell=position[times.cell])
            for value, flag in gaps(self.table.features):  # They take the same fill as in the table.
                fill = np.average(self.table.mean[value, cells], weights=self.table.count[cells])
                times.mean[value - 1] += fill * times.mean[flag - 1]
            with self.log.refusing([analysis]):
                block = renumber(self._block[cells])
                fits[analysis] = fit(_Trial(analysis, design.factorial, cells, levels[:, mine], block, times))
        fits = {analysis: value for analysis, value in fits.items() if not self.log.refused[analysis]}
        if fits and self.table.spec.clusters:
            analyses = np.array(list(fits))
            note_clusters_of_one(self.log, analyses, self.rows(analyses), self.clusters(analyses))
        return fits

    def rows(self, analyses: IntArray) -> IntArray:
        return np.bincount(self.log.of_cell, self.table.rows).astype(np.int64)[analyses]

    def clusters(self, analyses: IntArray) -> IntArray:
        if (cluster := self._times.cluster) is None:
            return self.rows(analyses)
        return np.array([np.unique(cluster[self._entries[analysis]]).size for analysis in analyses.tolist()])

    def unit(self, analysis: int) -> float:
        return self._units[self.log.outcomes[analysis]]

    def kind(self, analysis: int) -> Survival:
        kind = self.table.spec.kind(self.log.outcomes[analysis])
        assert isinstance(kind, Survival)
        return kind


class _Comparison:
    """Some levels of one factor in one analysis, the reference first, within strata of the blocks and other factors."""

    def __init__(self, trials: _Trials, trial: _Trial, factor: int, levels: list[int], ties: Ties) -> None:
        self._trials, self._trial, self._log = trials, trial, trials.log
        name, values = trial.factorial.factors[factor], trial.factorial.levels[factor]
        self._sides = [as_levels([name], [values[level]]) for level in levels]
        self._compared = joined(" with ", self._sides[::-1]) if len(levels) == 2 else "the levels of " + as_column(name)
        self._groups = self._time_groups(factor, levels)
        self._sets = RiskSets(self._groups)
        self._check_clusters()
        small_sample = trials.layout.options.small_sample
        self.model = CoxModel(self._sets, ties, small_sample) if self._sets.deaths.size else None

    def hazard_ratio(self) -> HazardRatio:
        if self.model is None:
            self._warn_of_no_events()
            return HazardRatio()
        fit = self.model.hazard_ratio(log_null(self._trials.layout.options).null or 0.0)
        shrinkage = self.model.likelihood.shrinkage
        if np.isfinite(fit.log_ratio) and abs(fit.log_ratio) * shrinkage > MOST_BIAS * fit.std_error:
            self._record(
                Code.HEAVY_TIES,
                "So many events share their times that the hazard ratio of "
                + self._compared
                + " is too near 1, by about "
                f"{shrinkage:.{0 if shrinkage > 0.02 else 1}%} of its logarithm. The test of no effect still holds. "
                "Record the times more finely, or compare the risks with effects and a horizon.",
            )
        if np.isfinite(fit.log_ratio) and np.isnan(fit.std_error):
            text = "rests on too few clusters or weighty rows to have a standard error"
            self._record(Code.NO_STANDARD_ERROR, "Comparing " + self._compared + f" {text}.")
        self._warn_of_few_events("its interval and its test are", bounded=True)
        self._note_covariates(fit.adjusted)
        return fit

    def log_rank(self) -> LogRank:
        if self.model is None:
            self._warn_of_no_events()
            return LogRank(np.nan, len(self._sides) - 1, np.nan, False)
        test = self.model.log_rank()
        self._warn_of_few_events("its test is", bounded=False)
        self._note_covariates(test.adjusted)
        return test

    def _time_groups(self, factor: int, levels: list[int]) -> TimeGroups:
        trial, table, times = self._trial, self._trials.table, self._trial.times
        cells = np.flatnonzero(np.isin(trial.levels[factor], levels) & (table.count[trial.cells] > 0))
        level = np.searchsorted(levels, trial.levels[factor])
        others = map(pl.Series, np.delete(trial.levels[:, cells], factor, axis=0))
        mixed, strata = comparable(number_rows(others, renumber(trial.block[cells])), level[cells])
        if not mixed.any():
            raise BlockfxError(
                "No units with "
                + self._sides[-1]
                + " share their block and their other factors with units with "
                + self._sides[0]
                + ", so there is nothing to compare. Use coarser blocks, or fewer factors.",
                Code.INCOMPLETE_BLOCKS,
            )
        if not mixed.all():
            self._record(
                Code.BLOCKS_DROPPED,
                f"Left out {counted(int(table.count[trial.cells[cells[~mixed]]].sum()), 'row')} from comparing "
                + self._compared
                + ", as only one of them occurs with their block and their other factors.",
            )
        cells, stratum = cells[mixed], np.full(trial.cells.size, -1)
        stratum[cells] = strata
        entries = trial.by_time[stratum[times.cell[trial.by_time]] >= 0]
        # numpy sorts 16-bit integers by radix.
        small = stratum.astype(np.min_scalar_type(strata.max()))
        times = times.take(entries[np.argsort(small[times.cell[entries]], kind="stable")])
        of_covariates = np.flatnonzero(np.minimum(*pairs(len(table.mean))) > 0)
        scatter = np.zeros((strata.max() + 1, len(levels), of_covariates.size))
        scatter[strata, level[cells]] = table.products[of_covariates[:, None], trial.cells[cells]].T
        return TimeGroups(
            len(levels),
            stratum[times.cell],
            level[times.cell],
            times.time,
            times.status == EVENT,
            times.count,
            times.weight,
            times.mean,
            scatter,
            None if times.cluster is None else renumber(times.cluster),
            bool(table.spec.weights),
        )

    def _check_clusters(self) -> None:
        if (cluster := self._groups.cluster) is None:
            return
        for side, members in zip(self._sides, self._sets.members, strict=True):
            if members.size and not np.ptp(cluster[members]):
                raise BlockfxError(
                    "Comparing "
                    + self._compared
                    + " has only one cluster with "
                    + side
                    + ", so its variance cannot be "
                    "estimated. Check the clusters, or leave out that level.",
                    Code.TOO_FEW_UNITS,
                )

    def _warn_of_no_events(self) -> None:
        self._record(
            Code.FEW_EVENTS,
            "Comparing " + self._compared + " has no events at which they are at risk together, so it has no result.",
        )

    def _warn_of_few_events(self, rough: str, bounded: bool) -> None:
        events = self._sets.informative_events
        fewest = int(events.argmin())
        if bounded and not events[fewest]:
            had_any = self._groups.event[self._sets.members[fewest]].any()
            when = " while any with " + self._sides[1 - fewest] + " are at risk beside them" if had_any else ""
            self._record(
                Code.FEW_EVENTS,
                "Units with "
                + self._sides[fewest]
                + " have no events"
                + when
                + ", so the hazard ratio of "
                + self._compared
                + " is "
                f"estimated as {'zero' if fewest else 'infinite'}. Report its test and its "
                f"{'upper' if fewest else 'lower'} limit.",
            )
        elif events[fewest] < FEW_EVENTS:
            rests = f" rests on {counted(int(events[fewest]), 'event')} with " + self._sides[fewest]
            self._record(Code.FEW_EVENTS, "Comparing " + self._compared + rests + f", so {rough} rough.")

    def _note_covariates(self, adjusted: bool) -> None:
        groups, table, trial = self._groups, self._trials.table, self._trial
        if not len(groups.mean):
            return
        rank, dof = groups.whitener.shape[1], groups.dof.sum()
        if dof:
            # Gaps are counted in all the analysis's rows, so that its comparisons agree.
            count = table.count[trial.cells]
            basis = table.mean[1:, trial.cells] @ count / count.sum(), *groups.covariate_scatter(), rank, dof
            used = uses(self._trials.layout.covariates, *(np.array([part]) for part in basis))
            note_covariates(self._log, np.array([trial.analysis]), count.sum(keepdims=True), *used, "cells")
        if (rank or not dof) and not adjusted:
            units = "units" if groups.cluster is None else "clusters"
            self._record(
                Code.COVARIATES_UNUSED,
                "Comparing "
                + self._compared
                + f" has too few {units} or events for slopes, so the covariates were not "
                "used. Use fewer covariates, or coarser blocks.",
            )

    def _record(self, code: Code, message: Text) -> None:
        self._log.record(self._trial.analysis, code, message, str(self._compared))


def _require_events(results: list[HazardRatio] | list[LogRank]) -> None:
    if all(np.isnan(result.statistic) for result in results):
        raise BlockfxError(
            "No event tells the arms apart: none happens while units of two arms are at risk and some outlast it. "
            "Check which value marks the event, and the horizon.",
            Code.UNDEFINED_ESTIMATE,
        )


def _ratio_table(trials: _Trials, schema: Mapping[str, Any], ties: Ties) -> pl.DataFrame:
    layout, options = trials.layout, log_null(trials.layout.options)
    terms_of, parts = terms_by_design(layout, replace(options, max_order=1)), []

    def fit(trial: _Trial) -> list[tuple[HazardRatio, CoxModel | None]]:
        """Each term's ratio; with its model, if a limit must come from that."""
        fits = []
        for factor, size in enumerate(trial.factorial.shape):
            for level in range(1, size):
                comparison = _Comparison(trials, trial, factor, [0, level], ties)
                estimate = comparison.hazard_ratio()
                fits.append((estimate, comparison.model if np.isinf(estimate.log_ratio) else None))
        _require_events([estimate for estimate, _ in fits])
        return fits

    for design in layout.designs:
        if not (fitted := trials.fitted(design, fit)):
            continue
        analyses, fits = np.array(list(fitted)), [pair for terms in fitted.values() for pair in terms]
        logs, errors, statistics, df, adjusted = (
            np.reshape([getattr(estimate, name) for estimate, _ in fits], (analyses.size, -1))
            for name in ("log_ratio", "std_error", "statistic", "df", "adjusted")
        )
        rows = trials.rows(analyses)
        values = tested(statistics, df, rows, options) | {"estimate": logs, "std_error": errors}
        for name in ("conf_low", "conf_high"):
            critical, values[name] = values[name], logs + values[name] * errors
            for index, (estimate, model) in enumerate(fits):
                if model is not None:
                    edge = critical.flat[index]
                    bounded = np.isfinite(edge) and edge * estimate.log_ratio < 0
                    values[name].flat[index] = model.bound(-edge) if bounded else edge * np.inf
        counts = {"n": rows[:, None], "n_clusters": trials.clusters(analyses)[:, None]}
        columns = {**from_logarithms(values), **counts, "method": np.where(adjusted, "adj", "unadj")}
        parts.append(Rows(analyses, terms_of[id(design.factorial)], columns))
    layout.log.raise_or_warn(options.on_error)
    return result_table(layout, schema, parts, terms_of).with_columns(
        kind=pl.lit("factor"), scale=pl.lit("hazard_ratio")
    )


def _log_rank_table(trials: _Trials, schema: Mapping[str, Any], ties: Ties) -> pl.DataFrame:
    layout, options, factors = trials.layout, trials.layout.options, trials.table.spec.factors
    terms, parts = Terms(factors, factors, np.zeros((len(factors), 0))), []

    def test(trial: _Trial) -> list[LogRank]:
        tests = [
            _Comparison(trials, trial, factor, list(range(size)), ties).log_rank()
            for factor, size in enumerate(trial.factorial.shape)
        ]
        _require_events(tests)
        return tests

    for design in layout.designs:
        if not (fitted := trials.fitted(design, test)):
            continue
        analyses = np.array(list(fitted))
        columns = {
            name: np.array([[getattr(result, name) for result in tests] for tests in fitted.values()])
            for name in ("df", "statistic", "p_value", "adjusted")
        }
        columns |= {"n": trials.rows(analyses)[:, None], "method": np.where(columns.pop("adjusted"), "adj", "unadj")}
        columns |= {"p_adjusted": adjust(columns["p_value"], options.p_adjust)} if options.p_adjust else {}
        parts.append(Rows(analyses, terms, columns))
    layout.log.raise_or_warn(options.on_error)
    table = result_table(layout, schema, parts, {id(design.factorial): terms for design in layout.designs})
    return table.drop("contrast", strict=False)


@dataclass(frozen=True)
class _Arm:
    """One arm of one analysis."""

    position: int  # in the factorial
    cell: int  # an entry of the table that has its levels
    times: EventTimes
    curve: ArmCurve | None  # None if no block has every arm
    band: Band | None

    def count(self, status: int) -> int:
        return int(self.times.count[self.times.status == status].sum())

    def median(self, unit: float) -> list[float]:
        return [np.nan] * 3 if self.band is None else [time / unit for time in self.band.median()]


def _arms_of(trials: _Trials, trial: _Trial) -> Iterator[_Arm]:
    """With curves that are weighted as `effects` weights them."""
    from scipy.special import ndtri, stdtrit

    options, spec, tail = trials.layout.options, trials.table.spec, (1 + trials.layout.options.confidence) / 2
    arms, block, left_out = trial.arms(), trial.block[trial.times.cell], 0
    for position, entries, curve in arm_curves(trial.times, arms, block, spec, trials.kind(trial.analysis)._end):
        times, band = trial.times.take(entries), None
        left_out += round(times.count.sum() - curve.count.sum())
        if curve.total:
            cluster, critical = None if times.cluster is None else renumber(times.cluster), float(ndtri(tail))
            if cluster is not None:
                df = np.count_nonzero(sums_by(cluster, curve.entry_mass)) - 1
                if options.small_sample or not df:  # One cluster gives no limits.
                    critical = float(stdtrit(df, tail) * np.sqrt(1 + ratio(1, df)))
            band = Band(curve, critical, cluster)
        yield _Arm(position, int(trial.cells[times.cell[0]]), times, curve if curve.total else None, band)
    if left_out:
        text = (
            f"Medians and curves leave out the {counted(left_out, 'row')} in blocks that lack an arm. To use them, "
            "give coarser blocks, or none."
        )
        trials.log.record(trial.analysis, Code.BLOCKS_DROPPED, text)


def _arm_table(trials: _Trials, schema: Mapping[str, Any]) -> pl.DataFrame:
    log, spec = trials.log, trials.table.spec

    def summarise(trial: _Trial) -> list[dict[str, Any]]:
        unit = trials.unit(trial.analysis)
        return [
            {"analysis": trial.analysis, "cell": arm.cell, "units": round(arm.times.count.sum())}
            | {"events": arm.count(EVENT), "competing": arm.count(COMPETING)}
            | dict(zip(("median", "conf_low", "conf_high"), arm.median(unit), strict=True))
            for arm in _arms_of(trials, trial)
        ]

    fitted = (trials.fitted(design, summarise) for design in trials.layout.designs)
    rows = [row for fits in fitted for arms in fits.values() for row in arms]
    log.raise_or_warn(trials.layout.options.on_error)
    rows += [{"analysis": analysis, "reason": str(reason)} for analysis, reason in log.refusals.items()]
    rows.sort(key=lambda row: row["analysis"])
    analyses = np.array([row["analysis"] for row in rows])
    cells = pl.Series([row.get("cell") for row in rows], dtype=pl.Int64)
    columns = [log.group(name, analyses) for name in spec.by]
    columns.append(pl.Series("outcome", [log.outcomes[analysis] for analysis in analyses], dtype=pl.String))
    columns += [trials.table.key(name).gather(cells).alias(name) for name in spec.factors]
    for name, dtype in list(schema.items())[1 + len(spec.factors) :]:
        column = pl.Series(name, [row.get(name) for row in rows], dtype=dtype)
        columns.append(column.fill_nan(None) if dtype == pl.Float64 else column)
    return pl.DataFrame(columns)


MOST_STEPS = 600
MOST_CURVES = 16
MOST_TICKS = 7
MOST_MARKS = 150
# Each time at which a band is computed costs a pass over the arm's entries. Between them its width is interpolated.
BAND_TIMES = 100


@dataclass(frozen=True)
class Curves:
    """Arms are in the design's order. `survival` is the chance of being without the event."""

    steps: pl.DataFrame  # arm, time, and from that time on survival, low and high
    marks: pl.DataFrame  # arm, time and survival, where units were censored
    at_risk: pl.DataFrame  # arm, time and units, at a few round times
    medians: pl.DataFrame  # arm, median, conf_low, conf_high, and follow_up: the median time to censoring
    time: str  # the times' name, with their unit if it is known
    event: str  # what counts as the event, in words
    rising: bool  # whether the chance of the event is wanted, and not that of being without it
    competing: bool
    confidence: float
    horizon: float  # in the times' unit; infinite if there is none


def curve_tables(follow_up: FollowUp, options: Options) -> Curves:
    """The curves of one outcome, without groups."""
    trials = _Trials(follow_up, options)
    layout, spec = trials.layout, follow_up.table.spec
    list(layout.batches())  # The design is checked as for any outcome.
    layout.log.raise_or_warn("raise")
    factorial = layout.designs[0].factorial
    if factorial.arms > MOST_CURVES:
        raise BlockfxError(
            f"There are {factorial.arms:,} arms, and a chart can show {MOST_CURVES}. Use fewer factors.",
            Code.LIMIT_EXCEEDED,
        )
    arms = trials.fitted(layout.designs[0], lambda trial: list(_arms_of(trials, trial)))[0]
    kind, unit = trials.kind(0), trials.unit(0)
    ticks = _ticks(max(arm.curve.last_time for arm in arms if arm.curve) / unit)
    tables = zip(*(_drawn(arm, factorial.describe(arm.position), ticks, unit) for arm in arms), strict=True)
    steps, marks, at_risk, medians = map(pl.concat, tables)
    time = f"{kind.time} (days)" if unit != 1 else str(kind.time)
    event, competing = f"The event is {dict(kind._facts(spec.coded))['Event']}", kind.competing is not None
    rising = kind.measure == "risk" or competing
    return Curves(steps, marks, at_risk, medians, time, event, rising, competing, options.confidence, kind._end / unit)


def _drawn(arm: _Arm, name: str, ticks: FloatArray, unit: float) -> tuple[pl.DataFrame, ...]:
    """One arm's rows of the four tables of `Curves`."""
    curve, band = arm.curve, arm.band
    assert curve is not None and band is not None
    shown = np.unique(np.append(curve.event_times, [0, curve.last_time]))
    if shown.size > MOST_STEPS:
        shown = np.linspace(0, curve.last_time, MOST_STEPS)
    survival = 1 - curve.risk_by(shown)
    computed = _thinned(np.arange(shown.size), BAND_TIMES)
    width = ratio(np.array([band.limits(time)[0] for time in shown[computed]]), survival[computed], np.nan)
    width = np.interp(np.arange(shown.size), computed, width)
    limits = {"survival": survival, "low": survival * width, "high": np.minimum(ratio(survival, width), 1)}
    steps = {"time": np.append(0, shown / unit)} | {key: np.append(1, values) for key, values in limits.items()}

    censored = (curve.status == CENSORED) & (curve.count > 0) & (curve.time < curve.horizon)
    marks = _thinned(curve.time[censored], MOST_MARKS)
    left = np.append(np.cumsum(curve.count[::-1])[::-1], 0)
    left = left[np.searchsorted(curve.time / unit, [tick - slack(tick) for tick in ticks])]
    medians = dict(zip(("median", "conf_low", "conf_high"), arm.median(unit), strict=True))
    tables: list[dict[str, Any]] = [
        steps,
        {"time": marks / unit, "survival": 1 - curve.risk_by(marks)},
        {"time": ticks, "units": left.astype(np.int64)},
        {key: [value] for key, value in (medians | {"follow_up": curve.median_follow_up() / unit}).items()},
    ]
    return tuple(pl.DataFrame(table).fill_nan(None).select(pl.lit(name).alias("arm"), pl.all()) for table in tables)


def _thinned(values: Any, most: int) -> Any:
    """At most so many of the values, evenly chosen, with the first and the last."""
    return values if values.size <= most else values[np.linspace(0, values.size - 1, most).round().astype(np.int64)]


def _ticks(end: float) -> FloatArray:
    if end < 1e-200:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(end / MOST_TICKS)) * np.array([1, 2, 5, 10, 20])
    step = steps[(end / steps < MOST_TICKS).argmax()]
    return np.array([float(f"{step * index:.3g}") for index in range(int(end / step + 1e-9) + 1)])
