"""What every chart is made of, and the one step that each ends with."""

import re
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_blockfx.base.errors import BlockfxError, missing_extra
from polars_blockfx.estimation.methods import METHODS

if TYPE_CHECKING:
    import altair

    Chart = altair.LayerChart | altair.FacetChart | altair.VConcatChart

# Okabe and Ito's colours, which people with colour blindness can tell apart; grey is for unadj.
COLOURS = ("#555555", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
WIDTH = 440
LABEL_WIDTH = 320
# Characters that XML forbids, at which the renderer aborts the process, and line breaks that end a string in Vega.
UNDRAWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def require_extra() -> Any:
    if not all(map(find_spec, ("altair", "vl_convert", "jinja2"))):
        raise missing_extra("Plotting", "plot")
    import altair

    return altair


def check_table(table: pl.DataFrame, columns: Sequence[str], source: str) -> None:
    if not isinstance(table, pl.DataFrame) or table.is_empty() or not set(columns) <= set(table.columns):
        raise BlockfxError(f"This plot takes the collected table of {source}, with rows and with {', '.join(columns)}.")


def inline(alt: Any, rows: pl.DataFrame) -> Any:
    return alt.InlineData(values=rows.with_columns(pl.col(pl.Float64).replace([np.inf, -np.inf], None)).to_dicts())


def in_order(alt: Any) -> Any:
    return alt.EncodingSortField("order", op="min")


def label_rows(alt: Any, field: str) -> Any:
    lines = r"split(datum.label, '\n')"
    centred = alt.ExprRef(f"-6 * (length({lines}) - 1)")
    axis = alt.Axis(
        labelExpr=lines, labelOffset=centred, labelLimit=LABEL_WIDTH, ticks=False, domain=False, labelPadding=6
    )
    return alt.Y(
        f"{field}:N", sort=in_order(alt), title=None, axis=axis, scale=alt.Scale(paddingInner=0.25, paddingOuter=0.15)
    )


def colours(alt: Any, names: Sequence[str], title: str, legend: bool, field: str = "method", **place: Any) -> Any:
    """A method keeps its colour from chart to chart."""
    if set(names) <= set(METHODS) and len(names) > 1:
        palette = [COLOURS[list(METHODS).index(name)] for name in names]
    else:
        palette = [*COLOURS[1:], COLOURS[0]]
    scale = (
        alt.Scale(domain=list(names), range=palette)
        if len(names) <= len(COLOURS)
        else alt.Scale(domain=list(names), scheme="tableau20")
    )
    shown = (
        alt.Legend(title=title, labelLimit=LABEL_WIDTH, symbolType="circle", symbolOpacity=1, **place)
        if legend
        else None
    )
    return alt.Color(f"{field}:N", scale=scale, legend=shown)


def reference_line(alt: Any, **at: int) -> Any:
    """One dashed line, however many rows the chart has."""
    line = alt.Chart().transform_aggregate(rows="count()").mark_rule(color="#888888", strokeDash=[4, 3])
    return line.encode(**{axis: alt.datum(value) for axis, value in at.items()})


def panels(alt: Any, chart: Any, across: int = 2) -> Any:
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelLimit=LABEL_WIDTH)
    return chart.facet(alt.Facet("panel:N", sort=in_order(alt), title=None, header=header), columns=across)


def drawable(part: Any) -> Any:
    """A part of a chart, with each character that cannot be drawn written as its escape, so that labels stay apart."""
    if isinstance(part, str):
        return UNDRAWABLE.sub(lambda found: ascii(found[0])[1:-1], part)
    if isinstance(part, list | tuple):
        return [drawable(each) for each in part]
    if isinstance(part, dict):
        return {key: drawable(each) for key, each in part.items()}
    if hasattr(part, "_kwds"):
        part = part.copy(deep=False)
        for name, each in list(part._kwds.items()):
            part[name] = drawable(each)
    return part


def styled(chart: Any) -> "Chart":
    """Every chart ends here, so no text of the user's escapes `drawable`."""
    finished: Chart = (
        # Descriptions for screen readers would put titles, unescaped, into a Vega expression.
        drawable(chart)
        .configure_mark(aria=False)
        .configure_view(stroke=None)
        .configure_axis(labelFontSize=11, titleFontSize=12, titleFontWeight="normal", gridColor="#ececec", tickCount=6)
        .configure_legend(labelFontSize=11, titleFontSize=12)
        .configure_title(fontSize=13, anchor="start", frame="group")
    )
    return finished
