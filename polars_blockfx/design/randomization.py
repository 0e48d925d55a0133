"""Fisher's randomization test, with studentized statistics (Wu and Ding, 2021)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import present, tidy_keys
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.layout import Layout, nested_arms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import Result
from polars_blockfx.analysis.run import analyse_complete
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, renumber
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, check_fraction, warn
from polars_blockfx.base.labels import frame_of
from polars_blockfx.base.numbering import number_rows, numbered_values, one_row_each
from polars_blockfx.base.progress import progress
from polars_blockfx.base.wording import counted, option
from polars_blockfx.design.counts import JOINT
from polars_blockfx.design.inversion import TIE, margins, quartics
from polars_blockfx.design.permutations import (
    Nesting,
    RandomStream,
    count_assignments,
    every_assignment,
    places_of,
    shuffle_within,
    with_sub_plots,
)
from polars_blockfx.design.rerandomization import AcceptanceRule
from polars_blockfx.design.units import Responses, Units, for_each_draw
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.covariates import Basis, whiten
from polars_blockfx.inference.joint import Joint

SCHEMA = {
    "outcome": pl.String,
    "term": pl.String,
    "estimate": pl.Float64,
    "statistic": pl.Float64,
    "n": pl.Int64,
    "contrast": pl.String,
    "method": pl.String,
    "draws": pl.Int64,
    "exact": pl.Boolean,
    "p_value": pl.Float64,
}
# Sub-plot arms whose numbers of rows differ by more than this factor were probably not given equal shares.
UNEVEN = 1.4
# What an interval keeps of each draw.
QUARTIC_BYTES = 40


@dataclass(frozen=True)
class Rerandomized:
    """The rule that the assignment was drawn under. `units` are the same rows, with the covariates it balanced."""

    fraction: float
    units: Units


def randomization_test(
    layout: Layout,
    units: Units,
    draws: int,
    seed: int | None,
    rerandomize: Rerandomized | None,
    confidence: float | None,
) -> pl.DataFrame:
    """For each outcome, a row for each term and a last one for the joint test. A `confidence` adds intervals."""
    results = analyse_complete(layout)
    _warn_of_uneven_sub_plots(layout, results)
    tables = {}
    for result in results:
        for member, analysis in enumerate(result.analyses.tolist()):
            experiment = Experiment(layout, units, result, member, rerandomize)
            tables[analysis] = _test(experiment, draws, RandomStream(seed), confidence)
    return pl.concat([tables[analysis] for analysis in sorted(tables)]).select(list(schema(units.spec, confidence)))


def check_confidence(confidence: float | None, options: Options) -> None:
    if confidence is None:
        return
    check_fraction("confidence", confidence, 0.95)
    if options.method == "shrink":
        raise BlockfxError(
            option("confidence") + " cannot be combined with " + option("method", "shrink") + " in a randomization "
            "test. Its slopes are not linear in the outcome, so every value would need new draws. Use another method.",
            Code.UNSUPPORTED_COMBINATION,
        )


def _warn_of_uneven_sub_plots(layout: Layout, results: Sequence[Result]) -> None:
    rows = [result.batch.in_arm[:, nested_arms(result.factorial, layout.table.split)] for result in results]
    if any((counts.max(axis=2) > UNEVEN * counts.min(axis=2)).any() for counts in rows):
        warn(
            "Some arms within clusters have many more rows than others. The test swaps whole sub-plots, so if rows "
            "were assigned one by one with unequal shares, it is valid only with many clusters. To swap rows, test "
            "the factors within clusters alone, with the clusters as blocks.",
            Code.THIN_SUB_PLOTS,
        )


class Experiment:
    """One outcome's analysed units, sorted by block. Units that were left out keep the arm that they had."""

    def __init__(
        self, layout: Layout, units: Units, result: Result, member: int, rerandomize: Rerandomized | None
    ) -> None:
        spec, factorial = layout.table.spec, result.factorial
        self.name = layout.log.outcomes[int(result.analyses[member])]
        self.method, self.terms = result.method, factorial.terms(layout.options)
        self.settings = replace(layout.options.settings, covariance_only=True)
        self.all_terms = factorial.terms(replace(layout.options, max_order=None))
        arms, outcome = nested_arms(factorial, layout.table.split), spec.outcomes.index(self.name)
        self.count = with_sub_plots(result.batch.cells.count[result.members][member][arms[:, 0]], arms.shape[1])
        self.sizes = {"n": result.rows[member], "n_clusters": result.units[member]}

        rows, block, unit, arm = _assigned(units, factorial)
        used = ~np.isnan(units.outcomes[outcome, rows])
        filled = np.bincount(np.unique((block * arms.size + arm)[used]) // arms.size, minlength=block.max() + 1)
        used &= (filled == arms.size)[block]
        whole, part = (places[arm] for places in places_of(arms))

        # From here on, blocks and whole arms are those of units, the analysed ones first.
        first, analysed = one_row_each(unit), np.bincount(unit, used) > 0
        order = np.lexsort((whole[first], block[first], ~analysed))
        block, whole, unit = block[first[order]], whole[first[order]], np.argsort(order)[unit]
        size, piece = int(analysed.sum()), unit * arms.shape[1] + part
        by_piece = np.argsort(piece, kind="stable")
        rows, unit, piece, used = (values[by_piece] for values in (rows, unit, piece, used))
        owner, self.parts = np.divmod(np.arange(size * arms.shape[1]), arms.shape[1])
        self.nesting = Nesting(renumber(block[:size]), owner, arms)
        self.whole, self._others = whole[:size], whole[size:]
        weight = units.weights[rows[used]] * (units.frequency[rows[used]] if spec.clusters else 1)
        if (sizes := result.batch.cells.sizes) is not None:  # A weight must not move with the arm that it depends on.
            owners, factors = unit[used], sizes.weight_factors[result.members][member]
            weight = weight * factors[arms[whole[owners], piece[used] % arms.shape[1]], self.nesting.block[owners]]
        self.responses = Responses(units, [outcome], rows[used], piece[used], weight, self.nesting)

        self.rule = None
        if rerandomize is not None:
            covariates = rerandomize.units.to_balance(rows, unit, block)
            self.rule = AcceptanceRule(rerandomize.fraction, covariates, block, whole, len(arms))
            if not self.rule.accepts(whole[None])[0]:
                raise BlockfxError(
                    "The observed assignment does not meet the rule "
                    + option("rerandomize", rerandomize.fraction)
                    + ", so that "
                    "is not the rule that it was drawn under. Give the assignment's fraction, blocks and rows, all its "
                    "factors, and its covariates as " + option("balance_on") + ".",
                    Code.RERANDOMIZATION_FAILED,
                )

    def with_others(self, arm: IntArray) -> IntArray:
        """The assignments, followed by the arms of the units that were left out."""
        return np.hstack([arm, np.broadcast_to(self._others, (len(arm), self._others.size))])

    @property
    def observed(self) -> IntArray:
        """The assignment that was made, shape (1, pieces)."""
        return self.nesting.joined(self.whole[None], self.parts)

    def analyse(self, cells: Cells, basis: Basis, measure: Callable[[ArmMeans], FloatArray], width: int) -> FloatArray:
        """What `measure` makes of each draw, shape (draws, width); NaN where the method has no answer."""
        values = for_each_draw(cells, basis, self.method, self.settings, measure)
        return np.full((len(cells.count), width), np.nan) if values is None else values

    def statistics(self, cells: Cells, basis: Basis) -> FloatArray:
        """For each assignment: the estimates, the t statistics, and the Wald statistic."""
        return self.analyse(cells, basis, self._measure, 2 * len(self.terms.names) + 1)

    def _measure(self, arms: ArmMeans) -> FloatArray:
        weights = self.terms.weights
        estimate, std_error = arms.estimate(weights), np.sqrt(arms.variance(weights)[0])
        # With no variation within cells, any difference between them is as extreme as can be.
        real = estimate**2 > 100 * (arms.resolution * self.whole.size)[:, None]
        endless = np.copysign(np.where(real, np.inf, 0), estimate)
        statistic = np.where(std_error == 0, endless, ratio(estimate, std_error, otherwise=np.nan))
        wald = (
            statistic[:, 0] ** 2 if len(weights) == 1 else Joint.of(replace(arms, small_sample=False), weights).wald()
        )
        return np.column_stack([estimate, statistic, wald])


class Inversion:
    """The analyses of each draw that an experiment's intervals need, as `inversion` describes them."""

    def __init__(self, experiment: Experiment, draws: int) -> None:
        self._experiment, responses, weights = experiment, experiment.responses, experiment.terms.weights
        if draws * len(weights) * QUARTIC_BYTES > limits.memory():
            raise BlockfxError(
                f"Intervals for {counted(len(weights), 'term')} from {draws:,} draws would not fit in memory. Use "
                "fewer " + option("draws") + ", or a lower " + option("max_order") + ".",
                Code.LIMIT_EXCEEDED,
            )
        (cells,), (arm,) = responses.cells_with_shifts(experiment.observed, []), experiment.observed

        def measure(arms: ArmMeans) -> FloatArray:
            return np.hstack([arms.offsets, arms.estimate(weights), np.sqrt(arms.variance(weights)[0])])

        (fitted,) = experiment.analyse(cells, whiten(cells), measure, weights.shape[1] + 2 * len(weights))
        means, self._estimate, self._std_error = np.split(fitted, [weights.shape[1], -len(weights)])
        # The unit of d is about the outcome's spread, so that r + u keeps the digits of both.
        spread = np.nan_to_num(self._std_error) * np.sqrt(experiment.whole.size)
        self._unit = np.where(spread > 0, spread, np.ptp(means) or 1.0)
        # The arms' means that have one term at 1 and every other at 0. Terms of low order come first.
        patterns = np.linalg.pinv(experiment.all_terms.weights).T[: len(weights)] * self._unit[:, None]
        self._shifts = [responses.shifted(-means[arm])]
        for pattern in patterns:
            self._shifts += [
                responses.shifted(pattern[arm], keep_outcome=False),
                responses.shifted((pattern - means)[arm]),
            ]
        self._quartics: list[FloatArray] = []

    def statistics(self, arm: IntArray) -> FloatArray:
        """The test's statistics for these assignments, which are also kept for the intervals."""
        experiment, weights = self._experiment, self._experiment.terms.weights
        outcomes = experiment.responses.cells_with_shifts(arm, self._shifts)
        basis = whiten(cells := next(outcomes))

        def analysed(rows: FloatArray) -> FloatArray:
            """The next outcome's estimates and their variances, shape (draws, 2, rows)."""

            def measure(arms: ArmMeans) -> FloatArray:
                return np.hstack([arms.estimate(rows), arms.variance(rows)[0]])

            return experiment.analyse(next(outcomes), basis, measure, 2 * len(rows)).reshape(len(arm), 2, -1)

        residual = analysed(weights)
        by_term = np.concatenate([[analysed(row[None]), analysed(row[None])] for row in weights], axis=-1)
        estimates, variances = np.moveaxis(np.array([residual, *by_term]), 2, 0)
        self._quartics.append(quartics(estimates / self._unit, variances / self._unit**2, self._std_error / self._unit))
        return experiment.statistics(cells, basis)

    def intervals(self, accepts: Callable[[IntArray], BoolArray]) -> FloatArray:
        """Each term's limits, shape (2, terms). `accepts` says whether so many draws as extreme leave a value in."""
        bounds = np.full((2, self._unit.size), np.nan)
        for term in np.flatnonzero(~np.isnan(self._std_error)):
            coefficients = np.hstack([batch[:, :, term] for batch in self._quartics])
            below, above = margins(coefficients, self._std_error[term] / self._unit[term], accepts)
            bounds[:, term] = self._estimate[term] + np.array([-below, above]) * self._unit[term]
        return bounds


def _assigned(units: Units, factorial: Factorial) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """The rows that were randomized, with each one's block, unit and arm. Without clusters, a count is so many rows."""
    spec = units.spec
    labels = pl.DataFrame([key.fill_nan(None) if key.dtype.is_float() else key for key in units.keys])
    rows = np.flatnonzero(present(spec, labels, spec.labels))
    rows = rows if spec.clusters else rows[units.repeats(rows)]
    keys = tidy_keys(spec, units.keys)[0][rows]
    arm = np.zeros(rows.size, dtype=np.int64)
    for name, levels in zip(factorial.factors, factorial.levels, strict=True):
        codes, values = numbered_values(keys[spec.key(name)])
        arm = arm * len(levels) + np.array([levels.index(value) for value in values])[codes]
    block = number_rows((keys[spec.key(name)] for name in spec.blocks), np.zeros_like(arm))
    unit = number_rows((labels[spec.key(name)].gather(rows) for name in spec.clusters), block)
    return rows, block, unit if spec.clusters else np.arange(rows.size), arm


def schema(spec: Spec, confidence: float | None) -> dict[str, type[pl.DataType]]:
    clusters = {"n_clusters": pl.Int64} if spec.clusters else {}
    return SCHEMA | clusters | ({} if confidence is None else {"conf_low": pl.Float64, "conf_high": pl.Float64})


def _test(experiment: Experiment, draws: int, stream: RandomStream, confidence: float | None) -> pl.DataFrame:
    """One outcome's table.

    An arm's borrowed variance is no quadratic in the effect. So with intervals no arm borrows one, in the p-values
    either, and the two agree.
    """

    def statistics(arm: IntArray) -> FloatArray:
        cells = experiment.responses.cells(arm)
        cells = cells if confidence is None else replace(cells, cubes=None)
        return experiment.statistics(cells, whiten(cells))

    terms, count = experiment.terms, len(experiment.terms.names)
    estimates, observed = np.split(statistics(experiment.observed)[0], [count])
    if np.isnan(observed[:count]).all():
        raise BlockfxError(
            "With one block and cells of one unit there is no standard error to studentize. Use fewer factors.",
            Code.TOO_FEW_UNITS,
        )
    if np.isnan(observed[-1]):
        warn(
            f"There is no joint test for {experiment.name!r}: the effects' covariance is singular. Try "
            + option("max_order", 1)
            + ".",
            Code.NO_JOINT_TEST,
        )
    bar = np.abs(observed) * (1 - TIE) - TIE
    every = count_assignments(experiment.count, draws)
    inversion = None if confidence is None else Inversion(experiment, every or draws)
    seen, extreme = 0, np.zeros(count + 1, dtype=np.int64)
    with progress("Re-randomizing", every or draws) as advance:
        for arm in _assignments(experiment, every is not None, draws, stream, advance):
            drawn = statistics(arm) if inversion is None else inversion.statistics(arm)
            # A draw with no statistic counts as extreme, which can only raise the p-value.
            extreme += (~(np.abs(drawn[:, count:]) < bar)).sum(axis=0)
            seen += len(arm)

    def p_value(as_extreme: IntArray) -> FloatArray:
        return as_extreme / seen if every else (as_extreme + 1) / (seen + 1)

    columns = {
        "outcome": [experiment.name] * (count + 1),
        "term": [*terms.names, JOINT],
        "estimate": np.append(estimates, np.nan),
        "statistic": observed,
        **{name: [int(size)] * (count + 1) for name, size in experiment.sizes.items()},
        "contrast": [*terms.contrasts, None],
        "method": [experiment.method] * (count + 1),
        "draws": [seen] * (count + 1),
        "exact": [every is not None] * (count + 1),
        "p_value": np.where(np.isnan(observed), np.nan, p_value(extreme)),
    }
    if inversion is not None and confidence is not None:
        low, high = inversion.intervals(lambda as_extreme: p_value(as_extreme) > (1 - confidence) * (1 + 1e-9))
        columns |= {"conf_low": np.append(low, np.nan), "conf_high": np.append(high, np.nan)}
        if np.isinf([low, high]).any():
            remedy = "a lower " + option("confidence") if every else "more " + option("draws")
            warn(
                f"An interval for {experiment.name!r} is unbounded: with {counted(seen, 'assignment')}, the test "
                "cannot reject even the farthest values at this level. Use " + remedy + ".",
                Code.UNBOUNDED_INTERVAL,
                experiment.name,
            )
    return frame_of([], columns)


def _assignments(
    experiment: Experiment, exact: bool, draws: int, stream: RandomStream, advance: Callable[[int], None]
) -> Iterator[IntArray]:
    """Batches of the assignments that the design could have given: all of them if `exact`, or else `draws`."""
    rule, nesting, at_once = experiment.rule, experiment.nesting, experiment.responses.at_once
    units = nesting.block.size

    def shuffled(count: int) -> IntArray:
        return shuffle_within(nesting.block, experiment.whole, stream.uniform(count, units))

    if exact:
        for both in every_assignment(experiment.count, at_once):
            kept = both if rule is None else both[rule.accepts(experiment.with_others(both[:, :units]))]
            if len(kept):
                yield nesting.joined(kept[:, :units], kept[:, units:]) if nesting.split else kept
            advance(len(both))
        return
    for start in range(0, draws, at_once):
        size = min(at_once, draws - start)
        if rule is None:
            arm = shuffled(size)
            advance(size)
        else:
            arm = rule.sample(lambda count: experiment.with_others(shuffled(count)), size, advance)[:, :units]
        if nesting.split:
            parts = shuffle_within(nesting.unit, experiment.parts, stream.uniform(size, nesting.unit.size))
            arm = nesting.joined(arm, parts)
        yield arm
