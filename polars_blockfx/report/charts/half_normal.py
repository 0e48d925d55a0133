"""The half-normal plot, in which the few real effects of a two-level design stand off a line of noise."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_blockfx.report.charts import parts

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart

MOST_NAMED = 6


def half_normal(table: pl.DataFrame) -> "Chart":
    """Of an effects table. The line has the standard error as its slope, and the largest effects are named."""
    from scipy import special

    alt = parts.require_extra()
    rows = (
        table.drop_nulls("estimate")
        .select("term", "std_error", size=pl.col("estimate").abs(), clear=pl.col("conf_low") * pl.col("conf_high") > 0)
        .sort("size")
    )
    quantile = special.ndtri(0.5 + (np.arange(rows.height) + 0.5) / (2 * rows.height))
    rows = rows.with_columns(quantile=quantile, clear=pl.col("clear").fill_null(False)).with_columns(
        noise=pl.col("quantile") * pl.col("std_error").median(),
        name=pl.when(pl.col("clear") | (pl.int_range(pl.len()) >= rows.height - min(MOST_NAMED, rows.height // 2 + 1)))
        .then("term")
        .otherwise(pl.lit("")),
    )
    x = alt.X("quantile:Q", title="Half-normal quantile")
    points = alt.Chart().encode(x=x, y=alt.Y("size:Q", title="Size of the effect"))
    chart = alt.layer(
        alt.Chart().mark_line(color="#888888", strokeDash=[4, 3]).encode(x=x, y="noise:Q"),
        points.mark_circle(size=60, opacity=1).encode(
            color=alt.Color(
                "clear:N", scale=alt.Scale(domain=[False, True], range=list(parts.COLOURS[:2])), legend=None
            ),
            tooltip=["term:N", "size:Q"],
        ),
        points.mark_text(align="right", dx=-7, dy=-5).encode(text="name:N"),
        data=parts.inline(alt, rows),
    )
    return parts.styled(chart.properties(width=340, height=280, title=f"Effects on {table['outcome'][0]}"))
