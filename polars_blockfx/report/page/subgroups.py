"""The effects within subgroups, and the test of whether they differ."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from polars_blockfx.base.wording import listed
from polars_blockfx.report import display
from polars_blockfx.report.charts.effects import subgroup_forest
from polars_blockfx.report.display import METHOD_NAMES, Sheet, group_names
from polars_blockfx.report.page.answer import intervals, once_each
from polars_blockfx.report.page.content import Content, Outcome, Subgroups
from polars_blockfx.report.page.document import Block, Figure, Heading, Points, Text
from polars_blockfx.report.page.results import with_reference

MOST_PANELS = 12
MOST_GROUPS = 60


def section(content: Content) -> Iterator[Block]:
    if (subgroups := content.subgroups) is None:
        return
    yield Heading(f"Subgroups by {content.names.columns(content.spec.by)}")
    yield Text(
        "Each group is analysed on its own. Judge whether an effect differs among groups by the test of "
        "heterogeneity, and not by which groups' intervals exclude zero."
    )
    yield Points([("", text) for text in once_each(subgroups.warnings)], "warnings")
    for outcome in content.outcomes:
        if len(content.outcomes) > 1:
            yield Heading(f"Effects on {outcome.title}", 3)
        table = subgroups.effects.filter(pl.col("outcome") == outcome.name)
        if subgroups.tests is not None and (tests := subgroups.tests.filter(pl.col("outcome") == outcome.name)).height:
            note = "Welch's test that the groups with a standard error share one effect, not adjusted for multiplicity."
            yield replace(display.f_test_sheet(outcome.names.table(tests), "Tests of heterogeneity"), notes=[note])
        if table["estimate"].count() and group_names(table).n_unique() <= MOST_GROUPS:
            terms = table["term"].drop_nulls().unique(maintain_order=True)
            groups, whole = (part.filter(_among(terms.head(MOST_PANELS))) for part in (table, outcome.effects))
            drawn = outcome.shown(groups), outcome.names.groups(groups), outcome.shown(whole)
            caption = f"Each group's effect, with its {intervals(content.options)}."
            caption += f" The first {MOST_PANELS} terms are drawn." * (terms.len() > MOST_PANELS)
            yield Figure(partial(subgroup_forest, *drawn), caption)
        if table["method"].count():
            yield _sheet(content, subgroups, outcome, table)
        groups_in_words = dict(zip(group_names(table), outcome.names.groups(table), strict=True))
        yield Points(
            [
                (f"{words} could not be analysed.", str(reason))
                for group, words in groups_in_words.items()
                if (reason := subgroups.reasons.get((outcome.name, group)))
            ]
        )


def _among(terms: pl.Series) -> pl.Expr:
    return pl.col("term").is_in(terms.implode()).fill_null(True)


def _sheet(content: Content, subgroups: Subgroups, outcome: Outcome, table: pl.DataFrame) -> Sheet:
    """Each term's effect in each group that has one."""
    keys = [(outcome.name, group, term) for group, term in zip(group_names(table), table["term"], strict=True)]
    effects = outcome.shown(table)[:, table.columns.index("outcome") :].with_columns(outcome.names.groups(table))
    notes = []
    effects = effects.with_row_index("key").drop_nulls("method")
    if (effects["method"] != METHOD_NAMES[outcome.result.method]).any():
        methods = effects.group_by("method", maintain_order=True).agg(pl.col("group").unique(maintain_order=True))
        notes += [f"The method for {listed(groups, separator='; ')} is {name}." for name, groups in methods.iter_rows()]
    effects = effects.sort(
        pl.col("term").cast(pl.Enum(effects["term"].unique(maintain_order=True))), maintain_order=True
    )
    tests = {"p_value": "p", **({"p_adjusted": "adj. p"} if "p_adjusted" in effects else {})}
    rows = [
        [row["term"], row["group"], f"{row['n']:,}", estimate, interval, *(display.p_value(row[p]) for p in tests)]
        for row, (estimate, _, interval) in zip(effects.to_dicts(), display.estimate_cells(effects), strict=True)
    ]
    headers = ["term", "group", "units", "estimate", display.interval_name(content.options), *tests.values()]
    title = "Effects in each group" + (": risk differences, in percentage points" if outcome.in_percent else "")
    sheet = Sheet(", ".join([title, *outcome.qualifiers]), headers, rows, 2, notes=notes)
    return with_reference(sheet, outcome, [subgroups.relative.get(keys[index]) for index in effects["key"]])
