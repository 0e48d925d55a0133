"""A fit's design and method, in words."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import Feature
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.results import AnyResult, Result
from polars_blockfx.base.codes import NOTE, Code
from polars_blockfx.base.labels import label
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import counted
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.report.classical import classical_sheets
from polars_blockfx.report.display import Sheet

# These explain the gaps in a table, so they stand under it even where they were issued as warnings.
BESIDE_TABLE = (Code.NOT_ESTIMABLE, Code.NO_STANDARD_ERROR)


def used_features(layout: Layout, result: AnyResult) -> list[Feature]:
    return list(compress(layout.table.features, result.varies))


def adjusted_for(layout: Layout, result: AnyResult) -> list[str]:
    return list(dict.fromkeys(feature.covariate for feature in used_features(layout, result)))


def varying_within_clusters(layout: Layout, result: AnyResult) -> list[str]:
    if isinstance(result, Result) or (cluster := result.means.solution.runs.cluster) is None:
        return list(layout.table.split.factors) if layout.table.split else []
    levels = result.means.solution.runs.levels
    return list(compress(result.factorial.factors, (levels != levels[:, one_row_each(cluster)[cluster]]).any(axis=1)))


def design_facts(
    layout: Layout, result: AnyResult, of_outcome: Sequence[tuple[str, str]], called: Callable[[str], str] = str
) -> list[tuple[str, str]]:
    """The design, the columns that play a part in it, and last the method, each under a heading.

    `of_outcome` are the facts of its kind, and `called` words a column.
    """
    spec, factorial = layout.table.spec, result.factorial
    shape = "x".join(map(str, factorial.shape))
    if len(spec.factors) > 6 and len(set(factorial.shape)) == 1:
        shape = f"{factorial.shape[0]}^{len(spec.factors)}"
    if isinstance(result, Result):
        count = result.batch.cells.count
        low, high, blocks = int(count.min()), int(count.max()), count.shape[2]
        cells = f"{low:,} in each cell" if low == high else f"{low:,} to {high:,} in each cell"
    else:
        runs = result.means.solution.runs
        tried = number_rows(map(pl.Series, runs.levels), np.zeros_like(runs.block)).max() + 1
        blocks, cells = runs.block_mass.size, f"{tried:,} of the {factorial.arms:,} arms tried"
    arms = f"{shape} factorial" if len(spec.factors) > 1 else f"{shape} arms"
    units = counted(int(result.units[0]), "cluster" if spec.clusters else "unit")
    blocked = f"{counted(blocks, 'block')} ({', '.join(map(called, spec.blocks))})" if spec.blocks else "no blocks"
    facts = [("Design", f"{arms}, {units}, {blocked}, {cells}")]
    if spec.clusters:
        within = varying_within_clusters(layout, result)
        design = "cluster-randomized"
        if within:
            kind = "repeated measures" if len(within) == len(spec.factors) else "split plot"
            design = f"{kind}, with {', '.join(map(called, within))} varying within clusters"
        counts = f"{counted(int(result.rows[0]), 'row')} in {units} ({', '.join(map(called, spec.clusters))})"
        facts.append(("Clusters", f"{design}; {counts}" + ", which count equally" * (spec.average == "clusters")))
    if strata := layout.options.error_strata:
        levels = (":".join(map(called, columns)) for columns in filter(None, [spec.clusters, *strata]))
        facts.append(("Randomized", "to each " + ", each ".join([*levels, "row"])))
    weighting = {"Weighted by": spec.weights, "Frequency": spec.frequency}
    facts += [(heading, called(columns[0])) for heading, columns in weighting.items() if columns]
    facts += of_outcome
    if spec.covariates:
        used = adjusted_for(layout, result)
        names = ", ".join(called(name) + " (dropped)" * (bool(used) and name not in used) for name in spec.covariates)
        facts.append(("Covariates", names + " (not used)" * (not used)))
    for factor, weights in layout.options.level_weights.items():
        facts.append(
            (
                "Weights",
                f"{called(factor)}: " + ", ".join(f"{label(level)} {weight:g}" for level, weight in weights.items()),
            )
        )
    inference = "small-sample t" if layout.options.small_sample else "large-sample normal"
    if layout.options.estimand == "population":
        inference += ", for the population that the units were sampled from"
    return [*facts, ("Method", f"{result.method} ({METHODS[result.method].explanation}), {inference}")]


def describe(sheet: Sheet, layout: Layout, result: AnyResult, confidence: float, warnings: bool = True) -> Sheet:
    """The sheet of a fit's effects, with its design above and its notes below."""
    notes = [
        str(note)
        for note in layout.log.diagnostics(0)
        if warnings or note.code.severity == NOTE or note.code in BESIDE_TABLE
    ]
    if len(layout.table.spec.factors) > 1 and layout.options.max_order != 1:
        notes.append("A two-factor interaction is half the difference in differences.")
    compared = [fact for fact in sheet.facts if fact[0] in ("Compared", "Test")]
    after = classical_sheets(layout, result, confidence) if layout.options.is_classical else []
    title = f"Effects on {layout.table.spec.as_computed(layout.log.outcomes[0])}"
    facts = design_facts(layout, result, layout.table.spec.facts(layout.log.outcomes[0]))
    return replace(sheet, title=title, facts=facts + compared, notes=notes, after=after)
