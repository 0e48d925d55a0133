"""Forest plots: of the terms, and of subgroups."""

from typing import TYPE_CHECKING, Any

import polars as pl

from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import named
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.report.charts import parts
from polars_blockfx.report.display import group_names, scale_of

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart

NEEDED = ("outcome", "term", "estimate", "method", "conf_low", "conf_high")


def plot_effects(table: pl.DataFrame) -> "Chart":
    """A forest plot of the table of `effects`, `compare`, `contrast` or `versus`; methods stand side by side."""
    alt = parts.require_extra()
    parts.check_table(table, NEEDED, "effects or compare")
    keys = table.columns.index("outcome")
    panels = [
        f"{row[keys]}, {named(table.columns[:keys], row[:keys])}" if keys else row[keys] for row in table.iter_rows()
    ]
    rows = table.select(NEEDED[1:]).with_columns(panel=pl.Series(panels))
    rows = rows.with_row_index("order").drop_nulls("estimate")
    methods = [method for method in METHODS if method in rows["method"]]
    marks = alt.Chart().encode(
        y=parts.label_rows(alt, "term"), color=parts.colours(alt, methods, "Method", len(methods) > 1)
    )
    beside = "variance_reduction" in table and len(methods) > 1
    if beside:
        marks = marks.encode(yOffset=alt.YOffset("method:N", sort=methods))
    chart = _intervals(alt, marks, rows, scale_of(table), ["term:N", "method:N"])
    step = 10 * len(methods) + 14 if beside else 26
    chart = chart.properties(width=parts.WIDTH, height=max(rows["term"].n_unique(), 2) * step)
    if len(set(panels)) == 1:
        return parts.styled(chart.properties(title=f"Effects on {panels[0]}"))
    shared = "shared" if table["outcome"].n_unique() == 1 else "independent"
    return parts.styled(parts.panels(alt, chart.properties(width=parts.WIDTH * 0.6)).resolve_scale(x=shared))


def plot_subgroups(table: pl.DataFrame) -> "Chart":
    """A forest plot of a table made with `by`: a row for each group, and a panel for each outcome and term."""
    parts.require_extra()
    parts.check_table(table, (*NEEDED, "contrast"), "effects, hazard_ratios or complier_effects")
    if table.columns[0] == "outcome":
        raise BlockfxError('plot_subgroups takes a table that was made with `by`, such as by="sex". Use plot_effects.')
    return subgroup_forest(table)


def subgroup_forest(table: pl.DataFrame, overall: pl.DataFrame | None = None) -> "Chart":
    """`overall` is the table of the whole experiment, which makes a last row."""
    alt = parts.require_extra()
    own = table[:, table.columns.index("outcome") :]
    rows = own.select(*NEEDED, "contrast", group=group_names(table), whole=False)
    if overall is not None:
        rows = pl.concat([rows, overall.select(*NEEDED, "contrast", group=pl.lit("All"), whole=True)])
    # A group that could not be analysed keeps its row, which stays empty.
    groups, several = rows["group"].unique(maintain_order=True).to_list(), rows["outcome"].n_unique() > 1
    rows = rows.with_row_index("order").drop_nulls("estimate")
    if rows.is_empty():
        raise BlockfxError("No group has an estimate to plot. The table's `reason` says why.")
    # Where a group lacks a level, the same term may compare others.
    unlike = pl.col("contrast").n_unique().over("outcome", "term") > 1
    panel = pl.when(unlike).then(pl.format("{} ({})", "term", "contrast")).otherwise("term")
    panel = pl.format("{}: {}", "outcome", panel) if several else panel
    panel = pl.format("{}, {}", panel, "method") if "variance_reduction" in own else panel
    axis = alt.Axis(ticks=False, domain=False, labelLimit=parts.LABEL_WIDTH)
    marks = alt.Chart().encode(
        y=alt.Y("group:N", title=None, scale=alt.Scale(domain=groups), axis=axis),
        color=alt.Color("whole:N", scale=alt.Scale(domain=[True, False], range=list(parts.COLOURS[:2])), legend=None),
    )
    chart = _intervals(alt, marks, rows.with_columns(panel=panel), scale_of(table), ["group:N"], "outcome")
    count = rows.select(panel.n_unique()).item()
    chart = chart.properties(width=parts.WIDTH * (0.43 if count > 1 else 0.8), height=22 * max(len(groups), 2))
    chart = parts.panels(alt, chart, 2 if count == 4 else 3)
    if several:
        return parts.styled(chart.resolve_scale(x="independent"))
    return parts.styled(chart.properties(title=f"Effects on {rows['outcome'][0]}"))


def _intervals(alt: Any, marks: Any, rows: pl.DataFrame, scale: str, tips: list[str], sharing: str = "panel") -> Any:
    """Each row's estimate and interval, and the line of no effect. Rows with one value of `sharing` share an axis."""
    logarithmic = scale != "difference"
    axis = {"title": scale.capitalize() if logarithmic else "Effect"}
    axis["scale"] = alt.Scale(type="log" if logarithmic else "linear", padding=10, nice=False)
    rows = _with_open_ends(rows, logarithmic, sharing)
    return alt.layer(
        parts.reference_line(alt, x=int(logarithmic)),
        marks.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **axis), x2="conf_high:Q"),
        *(
            marks.mark_point(shape=shape, filled=True, size=50, opacity=1).encode(x=alt.X(f"{end}:Q", **axis))
            for end, shape in (("open_low", "triangle-left"), ("open_high", "triangle-right"))
            if rows[end].is_not_null().any()
        ),
        marks.mark_circle(size=55, opacity=1).encode(x=alt.X("estimate:Q", **axis), tooltip=[*tips, "estimate:Q"]),
        data=parts.inline(alt, rows),
    )


def _with_open_ends(rows: pl.DataFrame, logarithmic: bool, sharing: str) -> pl.DataFrame:
    """An unbounded interval runs past everything else on its axis, to `open_low` or `open_high`."""
    names = ("estimate", "conf_low", "conf_high")
    values = {name: pl.col(name).log() if logarithmic else pl.col(name) for name in names}
    finite = [pl.when(each.is_finite()).then(each).otherwise(0.0) for each in values.values()]
    low, high = pl.min_horizontal(*finite, 0.0).min().over(sharing), pl.max_horizontal(*finite, 0.0).max().over(sharing)
    ends = {"low": low - 0.15 * (high - low), "high": high + 0.15 * (high - low)}
    rows = rows.with_columns(
        pl.when(values[f"conf_{side}"].is_infinite()).then(end.exp() if logarithmic else end).alias(f"open_{side}")
        for side, end in ends.items()
    )
    return rows.with_columns(pl.coalesce(f"open_{side}", f"conf_{side}").alias(f"conf_{side}") for side in ends)
