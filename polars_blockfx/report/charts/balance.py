"""The chart of covariate balance."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_blockfx.report.charts import parts

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart

LABEL_CHARACTERS = 52


def plot_balance(table: pl.DataFrame) -> "Chart":
    """Each covariate's standardized effects, from the table of `balance`."""
    alt = parts.require_extra()
    parts.check_table(table, ("covariate", "term", "standardized"), "balance")
    rows = table["covariate", "term", "standardized"].drop_nulls().with_row_index("order")
    lines = [textwrap.wrap(parts.drawable(name), LABEL_CHARACTERS) for name in rows["covariate"]]
    rows = rows.with_columns(covariate=pl.Series(["\n".join(each) for each in lines]))
    step = 10 + 12 * max(map(len, lines))
    terms = rows["term"].unique(maintain_order=True).to_list()
    reach = 1.1 * max(np.abs(rows["standardized"].to_numpy()).max(), 0.1)
    dots = (
        alt.Chart()
        .mark_circle(size=60, opacity=0.85)
        .encode(
            x=alt.X(
                "standardized:Q",
                title="Imbalance, in within-block standard deviations",
                scale=alt.Scale(domain=[-reach, reach]),
            ),
            y=parts.label_rows(alt, "covariate"),
            tooltip=["covariate:N", "term:N", "standardized:Q"],
        )
    )
    # Past the palette, colours tell nothing apart.
    dots = dots.encode(
        color=parts.colours(alt, terms, "Term", True, "term")
        if len(terms) <= len(parts.COLOURS)
        else alt.value(parts.COLOURS[1])
    )
    chart = alt.layer(parts.reference_line(alt, x=0), dots, data=parts.inline(alt, rows))
    return parts.styled(
        chart.properties(
            width=parts.WIDTH * 0.8, height=step * max(rows["covariate"].n_unique(), 3), title="Covariate balance"
        )
    )
