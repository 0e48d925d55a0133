"""Fisher's randomization test of no effect on any unit, with studentized statistics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_blockfx.aggregation.keys import keyed, tidy_keys
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.results import Result
from polars_blockfx.analysis.run import analyse_complete
from polars_blockfx.base.arrays import FloatArray, IntArray, renumber
from polars_blockfx.base.errors import BlockfxError, warn
from polars_blockfx.base.labels import frame_of, number_rows, numbered_values
from polars_blockfx.base.progress import progress
from polars_blockfx.design.balance import JOINT
from polars_blockfx.design.enumeration import count_assignments, every_assignment
from polars_blockfx.design.replicates import for_each_draw
from polars_blockfx.design.rerandomization import Rule
from polars_blockfx.design.stream import Stream, shuffle_within
from polars_blockfx.design.units import Units, cells_of, draws_at_once
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.whitening import whiten
from polars_blockfx.inference.intervals import combine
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
# Statistics this close are the same number reached by different sums.
TIE = 1e-8


@dataclass(frozen=True)
class Rerandomized:
    """The rule that the assignment was drawn under. `units` are the same rows, with the covariates it balanced."""

    fraction: float
    units: Units


def randomization_test(
    layout: Layout, units: Units, draws: int, seed: int | None, rerandomize: Rerandomized | None
) -> pl.DataFrame:
    results = analyse_complete(layout)
    tables = {}
    for result in results:
        for member, analysis in enumerate(result.analyses.tolist()):
            experiment = Experiment(layout, units, result, member, rerandomize)
            tables[analysis] = _test(experiment, draws, Stream(seed))
    return pl.concat([tables[analysis] for analysis in sorted(tables)])


class Experiment:
    """One outcome's analysed units, sorted by block. Units that were left out keep the arm that they had."""

    def __init__(
        self, layout: Layout, units: Units, result: Result, member: int, rerandomize: Rerandomized | None
    ) -> None:
        spec, batch = layout.table.spec, result.batch
        factorial = batch.design.factorial
        analysis = int(result.analyses[member])
        self.name, self.method, self.settings = (
            layout.ledger.outcomes[analysis],
            result.method,
            layout.options.settings,
        )
        self.terms, self.arms = factorial.terms(layout.options), factorial.arms
        self.count = batch.cells.count[result.members][member]

        keys, _ = tidy_keys(spec, units.keys)
        assigned = np.flatnonzero(keyed(spec, keys))
        keys = keys[assigned]
        arm = np.zeros(assigned.size, dtype=np.int64)
        for name, levels in zip(factorial.factors, factorial.levels, strict=True):
            codes, values = numbered_values(keys[spec.key(name)])
            arm = arm * len(levels) + np.array([levels.index(value) for value in values])[codes]
        block = number_rows((keys[spec.key(name)] for name in spec.blocks), np.zeros_like(arm))
        outcome = units.outcomes[spec.outcomes.index(self.name), assigned]
        used = ~np.isnan(outcome)
        filled = np.bincount(np.unique((block * self.arms + arm)[used]) // self.arms, minlength=block.max() + 1)
        used &= (filled == self.arms)[block]

        order = np.lexsort((arm, block, ~used))
        mine = order[: used.sum()]
        self.block, self.arm = renumber(block[mine]), arm[mine]
        self.outcome, self.covariates = outcome[mine], units.filled(assigned[mine])
        self._others = arm[order[mine.size :]]
        self.rule = None
        if rerandomize is not None:
            self.rule = Rule(
                rerandomize.fraction, rerandomize.units, assigned[order], block[order], arm[order], self.arms
            )
            if not self.rule.accepts(arm[order][None])[0]:
                raise BlockfxError(
                    f"The observed assignment does not meet the rule rerandomize={rerandomize.fraction:g}, so it was "
                    "not drawn under it. Give the fraction, the blocks and the rows used for the assignment, and its "
                    "covariates as balance_on."
                )

    def with_others(self, arm: IntArray) -> IntArray:
        return np.hstack([arm, np.broadcast_to(self._others, (len(arm), self._others.size))])

    def statistics(self, arm: IntArray) -> FloatArray:
        """For each assignment: the estimates, the t statistics, and the Wald statistic."""
        cells = cells_of(self.block, arm, self.arms, self.outcome, self.covariates)
        values = for_each_draw(cells, whiten(cells), self.method, self.settings, self._measure)
        return np.full((len(arm), 2 * len(self.terms.names) + 1), np.nan) if values is None else values

    def _measure(self, arms: ArmMeans) -> FloatArray:
        each = combine(arms, self.terms.weights)
        # With no variation within cells, any difference between them is as extreme as can be.
        real = each.estimate**2 > 100 * (arms.resolution * self.block.size)[:, None]
        statistic = np.where(each.std_error == 0, np.copysign(np.where(real, np.inf, 0), each.estimate), each.statistic)
        wald = Joint.of(replace(arms, small_sample=False), self.terms.weights).wald()
        return np.column_stack([each.estimate, statistic, statistic[:, 0] ** 2 if len(self.terms.names) == 1 else wald])


def _test(experiment: Experiment, draws: int, stream: Stream) -> pl.DataFrame:
    terms = experiment.terms
    count = len(terms.names)
    estimates, observed = np.split(experiment.statistics(experiment.arm[None])[0], [count])
    if np.isnan(observed[:count]).all():
        raise BlockfxError(
            "With one block and cells of one unit there is no standard error to studentize. Use fewer factors."
        )
    if np.isnan(observed[-1]):
        warn(f"There is no joint test for {experiment.name!r}: the effects' covariance is singular. Try max_order=1.")
    bar = np.abs(observed) * (1 - TIE) - TIE
    every = count_assignments(experiment.count, draws)
    seen, extreme = 0, np.zeros(count + 1)
    with progress("Re-randomizing", every or draws) as advance:
        for arm in _assignments(experiment, every is not None, draws, stream, advance):
            # A draw with no statistic counts as extreme, which can only raise the p-value.
            extreme += (~(np.abs(experiment.statistics(arm)[:, count:]) < bar)).sum(axis=0)
            seen += len(arm)
    p_values = extreme / seen if every else (extreme + 1) / (seen + 1)
    columns = {
        "outcome": [experiment.name] * (count + 1),
        "term": [*terms.names, JOINT],
        "estimate": np.append(estimates, np.nan),
        "statistic": observed,
        "n": [experiment.block.size] * (count + 1),
        "contrast": [*terms.contrasts, None],
        "method": [experiment.method] * (count + 1),
        "draws": [seen] * (count + 1),
        "exact": [every is not None] * (count + 1),
        "p_value": np.where(np.isnan(observed), np.nan, p_values),
    }
    return frame_of([], columns)


def _assignments(
    experiment: Experiment, exact: bool, draws: int, stream: Stream, advance: Callable[[int], None]
) -> Iterator[IntArray]:
    rule, units = experiment.rule, experiment.block.size
    at_once = draws_at_once(units, experiment.count.size, len(experiment.covariates), experiment.arms)

    def shuffled(count: int) -> IntArray:
        return shuffle_within(experiment.block, experiment.arm, stream.uniform(count, units))

    if exact:
        for arm in every_assignment(experiment.count, at_once):
            kept = arm if rule is None else arm[rule.accepts(experiment.with_others(arm))]
            if len(kept):
                yield kept
            advance(len(arm))
        return
    for start in range(0, draws, at_once):
        size = min(at_once, draws - start)
        if rule is None:
            yield shuffled(size)
            advance(size)
        else:
            yield rule.sample(lambda count: experiment.with_others(shuffled(count)), size, advance)[:, :units]
