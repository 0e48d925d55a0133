"""Running the estimators over a layout: estimate, word the findings, then raise or warn."""

from collections.abc import Sequence

from polars_blockfx.analysis import notes
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.least_squares import fit_models
from polars_blockfx.analysis.results import AnyResult, Result
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.estimation.findings import find
from polars_blockfx.estimation.methods import IN_PAPER, METHODS


def analyse(layout: Layout, comparing: bool = False) -> Sequence[AnyResult]:
    """The results of the method in the options; or, to compare them, of `unadj` and then of several."""
    options, ledger = layout.options, layout.ledger
    results: list[AnyResult] = []
    named = options.named_methods if comparing else [options.method]
    if comparing and "auto" in named:
        raise BlockfxError('compare runs methods by name, and "auto" is a choice among them. Leave it out of methods.')
    methods = [name for name in METHODS if name in ("unadj", *(named or IN_PAPER))] if comparing else named
    complete = [name for name in methods if name != "ols"]
    for batch in layout.batches() if complete else ():
        findings = find(batch.cells, layout.covariates, complete, options.settings)
        notes.record(ledger, batch, findings, named, comparing)
        sound = ~ledger.refused[batch.analyses]
        for each in findings.estimates:
            # With no covariate, a method that nobody named would only repeat unadj.
            shown = sound & ((findings.basis.rank > 0) | bool(named) | (each.method == "unadj"))
            if (members := each.members & shown).any():
                results.append(Result(batch, findings, members, each.method, each.means.take(shown[each.members])))
    if "ols" in methods:
        results += fit_models(layout)
    ledger.settle(options.on_error)
    return results


def analyse_complete(layout: Layout) -> list[Result]:
    """For jobs that need complete blocks, and have refused `ols`."""
    return [result for result in analyse(layout) if isinstance(result, Result)]
