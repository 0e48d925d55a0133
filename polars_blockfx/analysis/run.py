"""Running the estimators over a layout: estimate, word the findings, then raise or warn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.analysis import notes
from polars_blockfx.analysis.layout import Batch, Layout
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.findings import Findings, find
from polars_blockfx.estimation.methods import METHODS


@dataclass(frozen=True)
class Result:
    """One method's answer for some members of a batch."""

    batch: Batch
    findings: Findings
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
    """The results of the method in the options, or of every method that applies."""
    options, ledger, results = layout.options, layout.ledger, []
    methods = list(METHODS) if every_method else [options.method]
    for batch in layout.batches():
        findings = find(batch.cells, layout.covariates, methods, options.small_sample)
        notes.record(ledger, batch, findings, methods)
        sound = ~ledger.refused[batch.analyses]
        for each in findings.estimates:
            if (members := each.members & sound).any():
                results.append(Result(batch, findings, members, each.method, each.means.take(sound[each.members])))
    ledger.settle(options.on_error)
    return results
