"""Re-randomizing known potential outcomes, to see how each method behaves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.analysis.combinations import Weights, combinations
from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.arrays import FloatArray, IntArray, ratio
from polars_blockfx.base.declared import check_declared, declarations, declare
from polars_blockfx.base.errors import BlockfxError, check_whole, warn
from polars_blockfx.base.labels import frame_of
from polars_blockfx.base.progress import progress
from polars_blockfx.design.assignment import Scheme
from polars_blockfx.design.replicates import for_each_draw
from polars_blockfx.design.stream import Stream
from polars_blockfx.design.theory import block_covariances, sampling_weights
from polars_blockfx.design.units import cells_of, draws_at_once
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.methods import IN_PAPER
from polars_blockfx.estimation.whitening import whiten
from polars_blockfx.inference.intervals import combine
from polars_blockfx.inference.joint import Joint

MEASURES = ("truth", "bias", "sd", "rmse", "rmse_ratio", "coverage", "ci_length", "length_ratio")
REGION_MEASURES = ("region_coverage", "region_area", "area_ratio")
DRAW_COLUMNS = ("truth", "estimate", "std_error", "conf_low", "conf_high")


@dataclass(frozen=True)
class Study:
    contrasts: Mapping[str, Any] | None = declare(
        None, 'More effects to follow, by name, such as `{"mine": {"a": 1, "a:b": -1}}`.'
    )
    region: Weights | None = declare(None, "The terms of the joint region, if not the main effects.")
    draws: int = declare(1000, "The number of assignments.", check=lambda name, value: check_whole(name, value, 2))
    seed: int | None = declare(None, "Repeats a result.")
    rerandomize: float | None = declare(
        None, "Accept only this fraction of assignments: those that best balance the covariates."
    )
    table: str = declare(
        "summary",
        'A "summary" of each method, all the "draws", or the "assignments" themselves.',
        choices=("summary", "draws", "assignments"),
    )
    options: Options = field(default_factory=Options)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Study":
        """From the keyword arguments of `simulate`."""
        own = {name: given[name] for name in declarations(cls) if given.get(name) is not None}
        return cls(**own, options=Options.of(given))

    def __post_init__(self) -> None:
        check_declared(self)
        if self.contrasts is not None and not isinstance(self.contrasts, Mapping):
            raise BlockfxError(
                'contrasts maps a name to weights for the effects, such as {"mine": {"a": 1, "a:b": -1}}.'
            )


class Simulation:
    def __init__(self, scheme: Scheme, study: Study) -> None:
        _require_every_arm(scheme)
        self.scheme, self.study = scheme, study
        self.outcomes, self.covariates = scheme.units.outcomes[:, scheme.order], scheme.units.filled(scheme.order)
        factorial = scheme.factorial
        effects = factorial.terms(Options())
        names, rows = list(effects.names), [effects.weights]
        for name, weights in (study.contrasts or {}).items():
            names.append(str(name))
            rows.append(combinations(factorial, effects, {name: weights}, None).weights)
        self.terms = Terms(names, names, np.vstack(rows))
        mains = effects.weights[: sum(factorial.shape) - len(factorial.shape)]
        self.region = mains if study.region is None else combinations(factorial, effects, study.region, None).weights
        means = (self.outcomes - self.outcomes[0]).mean(axis=1)
        self.truth, self.region_truth = self.terms.weights @ means, self.region @ means

    def run(self) -> pl.DataFrame:
        if self.study.table == "assignments":
            arm = np.concatenate(list(self._assignments()))
            draw, row = np.indices(arm.shape).reshape(2, -1)
            return frame_of(self.scheme.columns(arm), {"draw": draw, "row": row})
        # Only the draws table keeps each draw; a summary adds up as it goes.
        reduce = (lambda values: values) if self.study.table == "draws" else self._totals
        kept: dict[str, list[FloatArray]] = {}
        for batch in self._batches():
            kept = {method: self._fold(kept.get(method, []), reduce(values)) for method, values in batch.items()}
        values = {method: np.concatenate(parts) for method, parts in kept.items()}
        wanted = self.study.options.named_methods or list(values)
        table = self._draws if self.study.table == "draws" else self._summary
        return pl.concat([table(method, values) for method in dict.fromkeys(wanted)])

    def _fold(self, parts: list[FloatArray], new: FloatArray) -> list[FloatArray]:
        return [*parts, new] if self.study.table == "draws" else [sum(parts, new)]

    def _assignments(self) -> Iterator[IntArray]:
        scheme, study = self.scheme, self.study
        at_once = draws_at_once(scheme.block.size, scheme.expected.size, len(self.covariates), scheme.factorial.arms)
        with progress("Simulating", study.draws) as advance:
            yield from scheme.draws(Stream(study.seed), study.draws, at_once, study.rerandomize, advance)

    def _batches(self) -> Iterator[dict[str, FloatArray]]:
        """The measurements of each method that every draw so far has supported."""
        study, block = self.study, self.scheme.block
        methods = list(
            dict.fromkeys(["unadj", *(study.options.named_methods or (IN_PAPER if len(self.covariates) else ()))])
        )
        for arm in self._assignments():
            observed = self.outcomes[arm, np.arange(block.size)]
            cells = cells_of(block, arm, self.scheme.factorial.arms, observed, self.covariates)
            basis, batch = whiten(cells), {}
            for method in methods:
                values = for_each_draw(cells, basis, method, study.options.settings, self._measure)
                if values is not None and not np.isnan(values[:, 0, 0]).any():
                    batch[method] = values
                elif method in study.options.named_methods:
                    raise BlockfxError(
                        f"The cells of this design are too small for method {method} with these covariates. Leave it "
                        "out of methods; by default every method that applies is run."
                    )
            methods = list(batch)
            yield batch

    def _measure(self, arms: ArmMeans) -> FloatArray:
        """Shape (draws, 6, terms): estimate, standard error, lower and upper limits; region covers, region area."""
        each, joint = combine(arms, self.terms.weights), Joint.of(arms, self.region)
        confidence = self.study.options.confidence
        covers = np.where(joint.defined, joint.wald(self.region_truth) <= joint.critical(confidence), np.nan)
        region = (values[:, None] for values in (covers, joint.volume(confidence)))
        return np.stack(np.broadcast_arrays(each.estimate, each.std_error, *each.interval(confidence), *region), axis=1)

    def _totals(self, values: FloatArray) -> FloatArray:
        estimate, _, low, high, covers, area = values.swapaxes(0, 1)
        error = estimate - self.truth
        slack = 1e-14 * np.abs(self.outcomes).max()  # An exact fit has an interval of no width.
        covered = np.where(np.isnan(low), np.nan, (low - slack <= self.truth) & (self.truth <= high + slack))
        regions = [np.nan_to_num(covers), np.nan_to_num(area), ~np.isnan(covers)]
        return np.asarray(np.stack([error, error**2, covered, high - low, *regions]).sum(axis=1))

    def _summary(self, method: str, totals: Mapping[str, FloatArray]) -> pl.DataFrame:
        draws = self.study.draws

        def measures(name: str) -> tuple[FloatArray, ...]:
            bias, square, coverage, length, covers, area, regions = totals[name] / draws
            return bias, np.sqrt(square), coverage, length, ratio(covers, regions, np.nan), ratio(area, regions, np.nan)

        bias, rmse, coverage, length, covers, area = measures(method)
        if lacking := draws - int(totals[method][-1, 0]):
            warn(
                f"For {method}, {lacking:,} of {draws:,} draws had a singular covariance and so no joint region; "
                "the region's measures leave them out."
            )
        _, base_rmse, _, base_length, _, base_area = measures("unadj")
        sd = np.sqrt(np.maximum(rmse**2 - bias**2, 0) * draws / (draws - 1))
        values = [self.truth, bias, sd, rmse, ratio(rmse, base_rmse, np.nan), coverage, length]
        values += [ratio(length, base_length, np.nan), covers, area, ratio(area, base_area, np.nan)]
        labels = {"method": [method] * bias.size, "term": self.terms.names}
        return frame_of([], labels | dict(zip(MEASURES + REGION_MEASURES, values, strict=True)))

    def _draws(self, method: str, values: Mapping[str, FloatArray]) -> pl.DataFrame:
        draws, count = self.study.draws, len(self.terms.names)
        labels = {
            "draw": np.repeat(np.arange(draws), count),
            "method": [method] * (draws * count),
            "term": list(self.terms.names) * draws,
        }
        columns = [np.tile(self.truth, draws), *(values[method][:, index].ravel() for index in range(4))]
        return frame_of([], labels | dict(zip(DRAW_COLUMNS, columns, strict=True)))


def exact_covariance(scheme: Scheme, of: str) -> FloatArray:
    """Given the cell sizes the estimates are unbiased, so random leftovers only average 1 / n_mq."""
    _require_every_arm(scheme)
    whole = np.floor(scheme.expected)
    extra = scheme.expected - whole
    weights = sampling_weights(np.bincount(scheme.block).astype(np.float64), (1 - extra) / whole + extra / (whole + 1))
    arms = (weights * block_covariances(scheme.block, scheme.units.outcomes[:, scheme.order])).sum(axis=0)
    contrasts = scheme.factorial.terms(Options()).weights
    return np.asarray(arms if of == "arms" else contrasts @ arms @ contrasts.T)


def _require_every_arm(scheme: Scheme) -> None:
    if problem := scheme.too_small():
        raise BlockfxError(f"{problem}, and the estimators need one. Use coarser blocks, or other shares.")
