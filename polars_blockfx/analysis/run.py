"""Running the estimators over a layout. Two routes lead from its cells to `Means`: arm means, and least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from polars_blockfx.analysis import notes
from polars_blockfx.analysis.field_designs import warn_of_divided_units, warn_of_few_replicates
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.least_squares import fit_models
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.rerandomization import after_rerandomization
from polars_blockfx.analysis.results import AnyResult, Result
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.estimation.methods import IN_PAPER, METHODS, fit_batch, is_model


class Estimator(Protocol):
    def fit(self, layout: Layout) -> Iterator[AnyResult]:
        """The results of the analyses that can be done. Their diagnostics, and the refusals, go to the layout's log."""


@dataclass(frozen=True)
class ArmMeansEstimator:
    """The paper's five methods, `shrink` and `auto`: each arm's adjusted mean over complete blocks."""

    methods: Sequence[str]
    named: Sequence[str]  # those that the caller asked for by name, and that are refused where they do not apply
    comparing: bool = False

    def fit(self, layout: Layout) -> Iterator[Result]:
        for batch in layout.batches():
            batch_fit = fit_batch(batch.cells, layout.covariates, self.methods, layout.options.settings)
            notes.record(layout.log, batch, batch_fit, self.named, self.comparing, layout.options.small_sample)
            if list(self.named) == ["auto"]:
                warn_of_few_replicates(layout.log, layout.options, batch.analyses, batch.cells.count, batch.in_arm)
            units = batch.cells.count.sum(axis=(1, 2)) // batch.cells.arms_in_unit
            notes.note_clusters_of_one(layout.log, batch.analyses, batch.in_arm.sum(axis=1), units)
            sound = ~layout.log.refused[batch.analyses]
            for estimate in batch_fit.fits:
                # With no covariate, a method that nobody named would only repeat unadj.
                shown = sound & ((batch_fit.basis.rank > 0) | bool(self.named) | (estimate.method == "unadj"))
                if (members := estimate.members & shown).any():
                    yield Result(
                        batch, batch_fit, members, estimate.method, estimate.means.take(shown[estimate.members])
                    )


class LeastSquaresEstimator:
    """A linear model of the cells that exist, whether or not the blocks are complete."""

    def fit(self, layout: Layout) -> Iterator[AnyResult]:
        warn_of_divided_units(layout.table, layout.options)
        for result in fit_models(layout):
            notes.note_clusters_of_one(layout.log, result.analyses, result.rows, result.units)
            yield result


def estimators_for(options: Options, comparing: bool) -> list[Estimator]:
    """Those that run the method in the options; or, to compare methods, `unadj` and then the others."""
    named = options.named_methods if comparing else [options.method]
    if comparing and "auto" in named:
        raise BlockfxError(
            'compare runs methods by name, and "auto" is a choice among them. Leave it out of methods.',
            Code.INVALID_ARGUMENT,
        )
    methods = [name for name in METHODS if name in ("unadj", *(named or IN_PAPER))] if comparing else named
    estimators: list[Estimator] = []
    if of_arm_means := [name for name in methods if not is_model(name)]:
        estimators.append(ArmMeansEstimator(of_arm_means, named, comparing))
    if any(map(is_model, methods)):
        estimators.append(LeastSquaresEstimator())
    return estimators


def analyse(layout: Layout, comparing: bool = False) -> Sequence[AnyResult]:
    """Every analysis's results. Refusals are then raised, and warnings issued."""
    results = [result for estimator in estimators_for(layout.options, comparing) for result in estimator.fit(layout)]
    if (fraction := layout.options.rerandomize) is not None:
        results = list(after_rerandomization(layout, results, fraction))
    layout.log.raise_or_warn(layout.options.on_error)
    return results


def fit_arm_means(layout: Layout) -> list[Result]:
    """The results for a job that needs complete blocks. The diagnostics stay in the log, as the job may add its own."""
    method = [layout.options.method]
    return list(ArmMeansEstimator(method, method).fit(layout))


def analyse_complete(layout: Layout) -> list[Result]:
    """`analyse`, for a job that needs complete blocks."""
    results = fit_arm_means(layout)
    layout.log.raise_or_warn(layout.options.on_error)
    return results
