"""A fit's design and method, in words."""

from dataclasses import replace

from polars_blockfx.aggregation.table import Feature
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.run import Result
from polars_blockfx.base.errors import counted
from polars_blockfx.base.labels import label
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.report.display import Sheet


def used_features(layout: Layout, result: Result) -> list[Feature]:
    features = zip(layout.table.features, result.findings.basis.varies[0], strict=True)
    return [feature for feature, varies in features if varies and result.method != "unadj"]


def adjusted_for(layout: Layout, result: Result) -> list[str]:
    return list(dict.fromkeys(feature.covariate for feature in used_features(layout, result)))


def design_facts(layout: Layout, result: Result) -> list[tuple[str, str]]:
    spec, count = layout.table.spec, result.batch.cells.count
    shape = "x".join(map(str, result.batch.design.factorial.shape))
    low, high = int(count.min()), int(count.max())
    blocks = f"{counted(count.shape[2], 'block')} ({', '.join(spec.blocks)})" if spec.blocks else "no blocks"
    sizes = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    arms = f"{shape} factorial" if len(spec.factors) > 1 else f"{shape} arms"
    units = counted(int(result.units[0]), "cluster" if spec.clusters else "unit")
    facts = [("Design", f"{arms}, {units}, {blocks}, {sizes} in each cell")]
    if spec.clusters:
        split = layout.table.split
        design = "cluster-randomized"
        if split is not None:
            kind = "repeated measures" if len(split.factors) == len(spec.factors) else "split plot"
            design = f"{kind}, with {', '.join(split.factors)} varying within clusters"
        counts = f"{counted(int(result.rows[0]), 'row')} in {units} ({', '.join(spec.clusters)})"
        facts.append(("Clusters", f"{design}; {counts}" + ", which count equally" * (spec.average == "clusters")))
    facts += [
        (name, columns[0])
        for name, columns in (("Weighted by", spec.weights), ("Frequency", spec.frequency))
        if columns
    ]
    if spec.covariates:
        used = adjusted_for(layout, result)
        names = ", ".join(name + " (dropped)" * (bool(used) and name not in used) for name in spec.covariates)
        facts.append(("Covariates", names + " (not used)" * (not used)))
    for factor, weights in layout.options.level_weights.items():
        facts.append(
            ("Weights", f"{factor}: " + ", ".join(f"{label(level)} {weight:g}" for level, weight in weights.items()))
        )
    inference = "small-sample t" if layout.options.small_sample else "large-sample normal"
    return [*facts, ("Method", f"{result.method} ({METHODS[result.method].explanation}), {inference}")]


def describe(sheet: Sheet, layout: Layout, result: Result, warnings: bool = True) -> Sheet:
    """The sheet of a fit's effects, with its design above and its notes below."""
    notes = [note.text for note in layout.ledger.notes[0] if warnings or not note.warning]
    if len(layout.table.spec.factors) > 1 and layout.options.max_order != 1:
        notes.append("A two-factor interaction is half the difference in differences.")
    compared = [fact for fact in sheet.facts if fact[0] == "Compared"]
    return replace(sheet, facts=design_facts(layout, result) + compared, notes=notes)
