"""The chart of arm means, whose lines show interactions."""

from typing import TYPE_CHECKING

import polars as pl

from polars_blockfx.base.labels import label, named
from polars_blockfx.report.charts import parts
from polars_blockfx.report.display import ARM_COLUMNS

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart


def interaction(means: pl.DataFrame, factors: int, outcome: str) -> "Chart":
    """The first factor along the axis, a line for each level of the second, and a panel for each mix of the rest."""
    alt = parts.require_extra()
    names, arms = means.columns[:factors], [row[:factors] for row in means.iter_rows()]
    rows = pl.DataFrame(dict(zip(ARM_COLUMNS, means.get_columns()[factors:], strict=True))).drop("df")
    rows = rows.with_row_index("order").with_columns(
        level=pl.Series([label(arm[0]) for arm in arms]),
        line=pl.Series([label(arm[1]) if factors > 1 else "" for arm in arms]),
        panel=pl.Series([named(names[2:], arm[2:]) for arm in arms]),
    )
    lines = rows["line"].unique(maintain_order=True).to_list()
    y = {"title": f"Mean {outcome}", "scale": alt.Scale(zero=False)}
    marks = alt.Chart().encode(
        x=alt.X(
            "level:N",
            sort=parts.in_order(alt),
            title=names[0],
            axis=alt.Axis(labelAngle=0),
            scale=alt.Scale(paddingInner=0.7, paddingOuter=0.35),
        ),
        xOffset=alt.XOffset("line:N", sort=parts.in_order(alt)),
        color=parts.colours(alt, lines, names[1] if factors > 1 else "", factors > 1, "line"),
    )
    chart = alt.layer(
        marks.mark_line(strokeWidth=1.5).encode(y=alt.Y("estimate:Q", **y)),
        marks.mark_rule(strokeWidth=2, opacity=0.6).encode(y=alt.Y("conf_low:Q", **y), y2="conf_high:Q"),
        marks.mark_circle(size=70, opacity=1).encode(y=alt.Y("estimate:Q", **y)),
        data=parts.inline(alt, rows),
    )
    width = max(rows["level"].n_unique() * 80, 220 if factors > 2 else parts.WIDTH * 0.8)
    chart = chart.properties(width=width, height=170 if factors > 2 else 240)
    return parts.styled(parts.panels(alt, chart, 2 if factors < 6 else 4) if factors > 2 else chart)
