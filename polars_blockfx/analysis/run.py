"""Running the estimators over a layout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.analysis.layout import Batch, Layout
from polars_blockfx.analysis.method_notes import (
    check_categories,
    check_outcome_size,
    note_covariates,
    note_flat_fits,
    note_small_blocks,
    note_zero_errors,
    why_auto,
    why_unsupported,
)
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.methods import CHOICES, METHODS, Reason, auto_reasons, estimate, supported
from polars_blockfx.estimation.whitening import Basis, whiten


@dataclass(frozen=True)
class Result:
    """One method's answer for some members of a batch."""

    batch: Batch
    basis: Basis
    members: BoolArray
    method: str
    arms: ArmMeans

    @property
    def analyses(self) -> IntArray:
        return self.batch.analyses[self.members]

    @property
    def units(self) -> IntArray:
        return self.batch.cells.size[self.members].astype(np.int64)


def analyse(layout: Layout, every_method: bool = False) -> Sequence[Result]:
    """The results of the method in the options, or of every method that applies. Raises and warns as they say."""
    results = [result for batch in layout.batches() for result in _analyse(layout, batch, every_method)]
    layout.ledger.settle(layout.options.on_error)
    return results


def _analyse(layout: Layout, batch: Batch, every_method: bool) -> Iterator[Result]:
    check_outcome_size(layout, batch)
    basis, ledger = whiten(batch.cells), layout.ledger
    if every_method or layout.options.method != "unadj":
        check_categories(layout, batch)
        note_covariates(layout, batch, basis)
    note_small_blocks(layout, batch, basis)
    for method, wanted in _methods(layout, batch, basis, every_method).items():
        chosen = wanted & ~ledger.refused[batch.analyses]
        for members, arms in estimate(batch.cells, basis, method, layout.options.small_sample, chosen):
            if not every_method:
                note_flat_fits(layout, batch.analyses[members], method, arms)
                note_zero_errors(layout, batch.design.factorial, batch.analyses[members], arms)
            yield Result(batch, basis, members, method, arms)


def _methods(layout: Layout, batch: Batch, basis: Basis, every_method: bool) -> dict[str, BoolArray]:
    """The members of the batch on which to run each method."""
    cells, ledger, method = batch.cells, layout.ledger, layout.options.method
    if method == "auto" and not every_method:
        reasons = auto_reasons(cells, basis)
        for analysis, reason, rank in zip(batch.analyses, reasons.tolist(), basis.rank.tolist(), strict=True):
            ledger.note(analysis, why_auto(reason, rank), "unused" if reason == Reason.TOO_FEW_UNITS else None)
        chosen = np.array(CHOICES)[reasons]
        return {name: chosen == name for name in METHODS}
    support = {name: supported(cells, basis, name) for name in METHODS}
    if every_method:
        return {name: able & ((basis.rank > 0) | (name == "unadj")) for name, able in support.items()}
    for member in np.flatnonzero(~support[method]):
        ledger.refuse(batch.analyses[member], why_unsupported(layout, batch, basis, int(member), method, support))
    if method != "unadj":
        for analysis in batch.analyses[basis.rank == 0]:
            ledger.note(analysis, f"With no covariate to adjust for, {method} is the same as unadj.")
    return {method: support[method]}
