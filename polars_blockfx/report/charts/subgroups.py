"""The forest plot of subgroups."""

from typing import TYPE_CHECKING

import polars as pl

from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import named
from polars_blockfx.report import plots
from polars_blockfx.report.display import scale_of

if TYPE_CHECKING:
    from polars_blockfx.report.plots import Chart

NEEDED = ("outcome", "term", "estimate", "method", "conf_low", "conf_high")


def plot_subgroups(table: pl.DataFrame) -> "Chart":
    """A forest plot of a table made with `by`: a row for each group, and a panel for each outcome and term."""
    plots.require_extra()
    plots._check(table, NEEDED, "effects, hazard_ratios or complier_effects")
    if table.columns[0] == "outcome":
        raise BlockfxError('plot_subgroups takes a table that was made with `by`, such as by="sex". Use plot_effects.')
    return subgroup_forest(table)


def group_names(table: pl.DataFrame) -> pl.Series:
    by = table.columns[: table.columns.index("outcome")]
    return pl.Series("group", [named(by, row[: len(by)]) for row in table.iter_rows()], dtype=pl.String)


def subgroup_forest(table: pl.DataFrame, overall: pl.DataFrame | None = None) -> "Chart":
    """`overall` is the table of the whole experiment, which makes a last row."""
    alt = plots.require_extra()
    own = table[:, table.columns.index("outcome") :]
    rows = own.select(*NEEDED, group=group_names(table), whole=False)
    if overall is not None:
        rows = pl.concat([rows, overall.select(*NEEDED, group=pl.lit("All"), whole=True)])
    panel = pl.col("term")
    if rows["outcome"].n_unique() > 1:
        panel = pl.format("{}: {}", "outcome", panel)
    if "variance_reduction" in own:
        panel = pl.format("{} ({})", panel, "method")
    # A group that could not be analysed keeps its row, which stays empty.
    groups = rows["group"].unique(maintain_order=True).to_list()
    rows = rows.with_columns(panel=panel).with_row_index("order").drop_nulls("estimate")
    if rows.is_empty():
        raise BlockfxError("No group has an estimate to plot. The table's `reason` says why.")
    scale = scale_of(table)
    x = {"title": "Effect" if scale == "difference" else scale.capitalize()}
    x["scale"] = alt.Scale(type="linear" if scale == "difference" else "log", padding=10, nice=False)
    y = alt.Y("group:N", title=None, scale=alt.Scale(domain=groups), axis=alt.Axis(ticks=False, domain=False))
    colour = alt.Color("whole:N", scale=alt.Scale(domain=[True, False], range=list(plots.COLOURS[:2])), legend=None)
    marks = alt.Chart().encode(y=y, color=colour)
    chart = alt.layer(
        plots._reference(alt, x=int(scale != "difference")),
        marks.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **x), x2="conf_high:Q"),
        marks.mark_circle(size=55, opacity=1).encode(x=alt.X("estimate:Q", **x), tooltip=["group:N", "estimate:Q"]),
        data=plots._data(alt, rows),
    ).properties(width=190, height=22 * max(len(groups), 2))
    chart = plots._panels(alt, chart, 3)
    if rows["outcome"].n_unique() > 1:
        return plots._styled(chart.resolve_scale(x="independent"))
    return plots._styled(chart.properties(title=f"Effects on {rows['outcome'][0]}"))
