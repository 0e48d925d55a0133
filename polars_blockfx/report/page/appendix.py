"""The checks that a reader may want after the answer: other methods, joint regions, balance and the cells."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from polars_blockfx.base.wording import counted
from polars_blockfx.report import display
from polars_blockfx.report.charts.design import plot_balance
from polars_blockfx.report.charts.effects import ellipses, plot_effects
from polars_blockfx.report.display import METHOD_NAMES, Sheet
from polars_blockfx.report.page.answer import chi_squared, intervals
from polars_blockfx.report.page.content import Content, Outcome
from polars_blockfx.report.page.document import Block, Figure, Heading, Text
from polars_blockfx.report.page.names import Names
from polars_blockfx.report.page.results import MOST_PLOTTED, effect_sheet

MOST_CELLS = 32
MOST_IMBALANCES = 40


def section(content: Content) -> Iterator[Block]:
    several = len(content.outcomes) > 1
    blocks: list[Block] = []
    for outcome in content.outcomes:
        blocks += _other_methods(content, outcome, f" for {outcome.title}" * several)
    for outcome in content.outcomes:
        blocks += _balance(outcome, f" for {outcome.title}" * several)
    if blocks:
        yield Heading("Appendix")
        yield from blocks


def _other_methods(content: Content, outcome: Outcome, which: str) -> Iterator[Block]:
    if (comparison := outcome.comparison) is not None:
        yield Heading(f"Methods compared{which}", 3)
        yield Text(
            f"These are a check on the method reported above ({outcome.method_name}): estimates that agree do not "
            "hinge on the adjustment. Choosing a method by its result would invalidate its interval."
        )
        note = '"var. saved" is the reduction in estimated variance against the difference in means.'
        yield effect_sheet(
            outcome,
            comparison,
            content.options,
            "Effects by each method",
            [note, *map(str, outcome.comparison_warnings)],
        )
        if comparison.height <= MOST_PLOTTED:
            caption = f"Each method's estimate, with its {intervals(content.options)}."
            yield Figure(partial(plot_effects, outcome.shown(comparison)), caption)
    if outcome.regions is not None:
        yield Heading(f"The first two effects together{which}", 3)
        caption = (
            "An ellipse holds the pairs of effects that agree with the data. If it leaves out the point where the "
            "dashed lines cross, the two are not both zero at that level; a smaller ellipse is more precise."
        )
        regions = {METHOD_NAMES[method]: region for method, region in outcome.regions.items()}
        unit, scale = (", in percentage points", 100) if outcome.in_percent else ("", 1)
        terms = [outcome.names.term(term) + unit for term in next(iter(regions.values())).terms]
        yield Figure(partial(ellipses, regions, terms, scale), caption)


def _balance(outcome: Outcome, which: str) -> Iterator[Block]:
    if outcome.balance is not None:
        names = {str(feature): outcome.names.feature(feature) for feature in outcome.layout.table.features}
        table = outcome.names.table(outcome.balance).with_columns(pl.col("covariate").replace(names))
        sheet = display.balance_sheet(table)
        yield Heading("Covariate balance", 3)
        test = chi_squared(outcome.balance.row(-1, named=True))
        yield Text(f"Joint test of balance among the units analysed{which}: {test}.")
        if outcome.balance["standardized"].count():
            caption = "Each factor's apparent effect on each covariate, which randomization leaves to chance."
            yield Figure(partial(plot_balance, table), caption)
        if len(sheet.rows) <= MOST_IMBALANCES:
            yield replace(sheet, title="Imbalance of each covariate", facts=())
    if outcome.cells is not None:
        yield Heading(f"Blocks and arms{which}", 3)
        yield _cell_sheet(outcome.cells, outcome.names, outcome.has_imputed)


def _cell_sheet(cells: pl.DataFrame, names: Names, imputed: bool) -> Sheet:
    """Each block and arm's counts; or a sentence, where the rows would all say the same or be too many to read."""
    clusters = bool(names.spec.clusters)
    labels, noun = cells.width - 3 - clusters, "row" if clusters else "unit"
    sizes, shares, missing = cells.get_columns()[labels : labels + 3]
    if cells.height > MOST_CELLS or (sizes.n_unique() == 1 and not missing.sum()):
        least, most = int(sizes.sort()[0]), int(sizes.sort()[-1])
        size = counted(most, noun) if least == most else f"{least:,} to {counted(most, noun)}"
        return Sheet(
            "", [], [], 0, notes=[f"The {cells.height:,} combinations of a block and an arm have {size} each."]
        )
    sheet = display.plain_sheet(cells)
    counts = [f"{noun}s", "share of block" + "'s clusters" * clusters, "missing outcomes", *["clusters"] * clusters]
    rows = [
        [*row[: labels + 1], display.NOTHING if share is None else f"{share:.1%}", *row[labels + 2 :]]
        for row, share in zip(sheet.rows, shares, strict=True)
    ]
    headers = [*map(names.column, sheet.headers[:labels]), *counts]
    if imputed:  # These counts are of the outcomes once they were filled in, when none is missing.
        headers, *rows = ([*row[: labels + 2], *row[labels + 3 :]] for row in (headers, *rows))
    return replace(sheet, headers=headers, rows=rows, labels=labels)
