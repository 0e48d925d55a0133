"""Running the estimators over a layout: estimate, word the findings, then raise or warn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.analysis import notes
from polars_blockfx.analysis.layout import Batch, Layout
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.findings import Findings, find
from polars_blockfx.estimation.methods import IN_PAPER, METHODS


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
        """The number that were randomized: clusters, or else rows."""
        cells = self.batch.cells
        return (cells.size[self.members] // cells.arms_in_unit).astype(np.int64)

    @property
    def rows(self) -> IntArray:
        return np.asarray(self.batch.in_arm[self.members].sum(axis=1))


def analyse(layout: Layout, comparing: bool = False) -> Sequence[Result]:
    """The results of the method in the options; or, to compare them, of `unadj` and then of several."""
    options, ledger, results = layout.options, layout.ledger, []
    named = options.named_methods if comparing else [options.method]
    if comparing and "auto" in named:
        raise BlockfxError('compare runs methods by name, and "auto" is a choice among them. Leave it out of methods.')
    methods = [name for name in METHODS if name in ("unadj", *(named or IN_PAPER))] if comparing else named
    for batch in layout.batches():
        findings = find(batch.cells, layout.covariates, methods, options.settings)
        notes.record(ledger, batch, findings, named, comparing)
        sound = ~ledger.refused[batch.analyses]
        for each in findings.estimates:
            # With no covariate, a method that nobody named would only repeat unadj.
            shown = sound & ((findings.basis.rank > 0) | bool(named) | (each.method == "unadj"))
            if (members := each.members & shown).any():
                results.append(Result(batch, findings, members, each.method, each.means.take(shown[each.members])))
    ledger.settle(options.on_error)
    return results
