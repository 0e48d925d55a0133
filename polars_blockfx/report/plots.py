"""Altair charts. The user's names and labels are only ever data or titles, never field names or expressions."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polars_blockfx.analysis.region import Region
from polars_blockfx.base.errors import BlockfxError, missing_extra
from polars_blockfx.base.labels import label, named
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.report.display import ARM_COLUMNS, percent

if TYPE_CHECKING:
    import altair

    Chart = altair.LayerChart | altair.FacetChart | altair.VConcatChart

# Okabe and Ito's colours, which people with colour blindness can tell apart; grey is for unadj.
COLOURS = ("#555555", "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
WIDTH = 440
LABEL_WIDTH = 320
LABEL_CHARACTERS = 52
PANELS_ACROSS = 3
# Characters that XML forbids, at which the renderer aborts the process, and line breaks that end a string in Vega.
UNDRAWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def require_extra() -> Any:
    if not all(map(find_spec, ("altair", "vl_convert", "jinja2"))):
        raise missing_extra("Plotting", "plot")
    import altair

    return altair


def plot_effects(table: pl.DataFrame) -> "Chart":
    """A forest plot of the table of `effects`, `compare`, `contrast` or `versus`; methods stand side by side."""
    alt = require_extra()
    _check(table, ("outcome", "term", "estimate", "method", "conf_low", "conf_high"), "effects or compare")
    keys = table.columns.index("outcome")
    panels = [
        f"{row[keys]}, {named(table.columns[:keys], row[:keys])}" if keys else row[keys] for row in table.iter_rows()
    ]
    rows = table["term", "estimate", "method", "conf_low", "conf_high"].with_columns(panel=pl.Series(panels))
    rows = rows.with_row_index("order").drop_nulls("estimate")
    methods = [method for method in METHODS if method in rows["method"]]
    scale = table["scale"][0] if "scale" in table else "difference"
    axis = {"title": "Effect" if scale == "difference" else scale.replace("_", " ").capitalize()}
    axis["scale"] = alt.Scale(type="linear" if scale == "difference" else "log", padding=10, nice=False)
    rows = _with_open_ends(rows, logarithmic=scale != "difference")
    marks = alt.Chart().encode(y=_rows(alt, "term"), color=_colour(alt, methods, "Method", len(methods) > 1))
    beside = "variance_reduction" in table and len(methods) > 1
    if beside:
        marks = marks.encode(yOffset=alt.YOffset("method:N", sort=methods))
    chart = alt.layer(
        _reference(alt, x=int(scale != "difference")),
        marks.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **axis), x2="conf_high:Q"),
        *(
            marks.mark_point(shape=shape, filled=True, size=50, opacity=1).encode(x=alt.X(f"{end}:Q", **axis))
            for end, shape in (("open_low", "triangle-left"), ("open_high", "triangle-right"))
            if rows[end].is_not_null().any()
        ),
        marks.mark_circle(size=55, opacity=1).encode(
            x=alt.X("estimate:Q", **axis), tooltip=["term:N", "method:N", "estimate:Q"]
        ),
        data=_data(alt, rows),
    )
    step = 10 * len(methods) + 14 if beside else 26
    chart = chart.properties(width=WIDTH, height=max(rows["term"].n_unique(), 2) * step)
    if len(set(panels)) == 1:
        return _styled(chart.properties(title=f"Effects on {panels[0]}"))
    shared = "shared" if table["outcome"].n_unique() == 1 else "independent"
    return _styled(_panels(alt, chart.properties(width=WIDTH * 0.6)).resolve_scale(x=shared))


def _with_open_ends(rows: pl.DataFrame, logarithmic: bool) -> pl.DataFrame:
    """An unbounded interval runs past everything else in its panel, to `open_low` or `open_high`."""
    names = ("estimate", "conf_low", "conf_high")
    values = {name: pl.col(name).log() if logarithmic else pl.col(name) for name in names}
    finite = [pl.when(each.is_finite()).then(each).otherwise(0.0) for each in values.values()]
    low, high = pl.min_horizontal(*finite, 0.0).min().over("panel"), pl.max_horizontal(*finite, 0.0).max().over("panel")
    ends = {"low": low - 0.15 * (high - low), "high": high + 0.15 * (high - low)}
    rows = rows.with_columns(
        pl.when(values[f"conf_{side}"].is_infinite()).then(end.exp() if logarithmic else end).alias(f"open_{side}")
        for side, end in ends.items()
    )
    return rows.with_columns(pl.coalesce(f"open_{side}", f"conf_{side}").alias(f"conf_{side}") for side in ends)


def interaction(means: pl.DataFrame, factors: int, outcome: str) -> "Chart":
    """The first factor along the axis, a line for each level of the second, and a panel for each mix of the rest."""
    alt = require_extra()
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
            sort=_in_order(alt),
            title=names[0],
            axis=alt.Axis(labelAngle=0),
            scale=alt.Scale(paddingInner=0.7, paddingOuter=0.35),
        ),
        xOffset=alt.XOffset("line:N", sort=_in_order(alt)),
        color=_colour(alt, lines, names[1] if factors > 1 else "", factors > 1, "line"),
    )
    chart = alt.layer(
        marks.mark_line(strokeWidth=1.5).encode(y=alt.Y("estimate:Q", **y)),
        marks.mark_rule(strokeWidth=2, opacity=0.6).encode(y=alt.Y("conf_low:Q", **y), y2="conf_high:Q"),
        marks.mark_circle(size=70, opacity=1).encode(y=alt.Y("estimate:Q", **y)),
        data=_data(alt, rows),
    )
    width = max(rows["level"].n_unique() * 80, 220 if factors > 2 else WIDTH * 0.8)
    chart = chart.properties(width=width, height=170 if factors > 2 else 240)
    return _styled(_panels(alt, chart, 2 if factors < 6 else 4) if factors > 2 else chart)


def ellipses(regions: Mapping[str, Region]) -> "Chart":
    alt = require_extra()
    first = next(iter(regions.values()))
    paths = [
        pl.DataFrame(region.boundary(120).to_numpy(), schema=["x", "y"], orient="row").with_columns(fit=pl.lit(name))
        for name, region in regions.items()
    ]
    centers = pl.DataFrame(
        [(*region.center, name) for name, region in regions.items()], schema=["x", "y", "fit"], orient="row"
    )
    encoding = {
        "x": alt.X("x:Q", title=first.terms[0], scale=alt.Scale(padding=10)),
        "y": alt.Y("y:Q", title=first.terms[1], scale=alt.Scale(padding=10)),
        "color": _colour(alt, list(regions), "Method", True, field="fit"),
    }
    # Methods often nearly coincide; a dashed line lets the one below it show.
    dashes = alt.StrokeDash(
        "fit:N", scale=alt.Scale(domain=list(regions), range=[[1, 0], [1, 0], [6, 4], [6, 4], [1, 0]]), legend=None
    )
    chart = alt.layer(
        _reference(alt, x=0),
        _reference(alt, y=0),
        alt.Chart().mark_line(strokeWidth=1.5).encode(order="order:Q", strokeDash=dashes, **encoding),
        alt.Chart(_data(alt, centers)).mark_circle(size=40, opacity=1).encode(**encoding),
        data=_data(alt, pl.concat(paths).with_row_index("order")),
    )
    return _styled(
        chart.properties(width=340, height=320, title=f"Joint {percent(first.confidence)} confidence regions")
    )


def plot_balance(table: pl.DataFrame) -> "Chart":
    """Each covariate's standardized effects, from the table of `balance`."""
    alt = require_extra()
    _check(table, ("covariate", "term", "standardized"), "balance")
    rows = table["covariate", "term", "standardized"].drop_nulls().with_row_index("order")
    lines = [textwrap.wrap(_drawable(name), LABEL_CHARACTERS) for name in rows["covariate"]]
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
            y=_rows(alt, "covariate"),
            tooltip=["covariate:N", "term:N", "standardized:Q"],
        )
    )
    # Past the palette, colours tell nothing apart.
    dots = dots.encode(
        color=_colour(alt, terms, "Term", True, "term") if len(terms) <= len(COLOURS) else alt.value(COLOURS[1])
    )
    chart = alt.layer(_reference(alt, x=0), dots, data=_data(alt, rows))
    return _styled(
        chart.properties(
            width=WIDTH * 0.8, height=step * max(rows["covariate"].n_unique(), 3), title="Covariate balance"
        )
    )


def plot_simulation(draws: pl.DataFrame) -> "Chart":
    """Violins of each method's errors, from `simulate(..., table="draws")`."""
    alt = require_extra()
    _check(draws, ("draw", "method", "term", "truth", "estimate"), 'simulate(..., table="draws")')
    methods = draws["method"].unique(maintain_order=True).to_list()
    outlines = []
    for (term, method), part in draws.group_by("term", "method", maintain_order=True):
        errors, half_width = _density((part["estimate"] - part["truth"]).to_numpy())
        outlines.append(
            pl.DataFrame({"panel": term, "method": method, "error": errors, "left": -half_width, "right": half_width})
        )
    rows = pl.concat(outlines).with_row_index("order")
    rows = rows.with_columns(pl.col("left", "right") + pl.col("method").replace_strict(methods, range(len(methods))))
    axis = alt.Axis(
        values=list(range(len(methods))), labelExpr=f"{[m for m in methods if m in METHODS]}[datum.value]", grid=False
    )
    violins = (
        alt.Chart()
        .mark_area(orient="horizontal", opacity=0.85)
        .encode(
            x=alt.X("left:Q", title=None, axis=axis, scale=alt.Scale(domain=[-0.5, len(methods) - 0.5], nice=False)),
            x2="right:Q",
            y=alt.Y("error:Q", title="Estimate less the true effect"),
            color=_colour(alt, methods, "Method", False),
        )
    )
    chart = alt.layer(violins, _reference(alt, y=0), data=_data(alt, rows)).properties(
        width=58 * len(methods), height=200
    )
    return _styled(
        _panels(alt, chart, 2 if draws["term"].n_unique() == 4 else PANELS_ACROSS).resolve_axis(x="independent")
    )


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate, made here so that the chart holds an outline and not every draw."""
    grid = np.linspace(np.quantile(values, 0.001), np.quantile(values, 0.999), 60)
    bandwidth = 1.06 * values.std() * values.size**-0.2 or 1.0
    density = np.array([np.exp(-0.5 * ((values - point) / bandwidth) ** 2).sum() for point in grid])
    return grid, 0.45 * density / density.max()


def _check(table: pl.DataFrame, columns: Sequence[str], source: str) -> None:
    if not isinstance(table, pl.DataFrame) or table.is_empty() or not set(columns) <= set(table.columns):
        raise BlockfxError(f"This plot takes the collected table of {source}, with rows and with {', '.join(columns)}.")


def _data(alt: Any, rows: pl.DataFrame) -> Any:
    return alt.InlineData(values=rows.with_columns(pl.col(pl.Float64).replace([np.inf, -np.inf], None)).to_dicts())


def _in_order(alt: Any) -> Any:
    return alt.EncodingSortField("order", op="min")


def _rows(alt: Any, field: str) -> Any:
    lines = r"split(datum.label, '\n')"
    centred = alt.ExprRef(f"-6 * (length({lines}) - 1)")
    axis = alt.Axis(
        labelExpr=lines, labelOffset=centred, labelLimit=LABEL_WIDTH, ticks=False, domain=False, labelPadding=6
    )
    return alt.Y(
        f"{field}:N", sort=_in_order(alt), title=None, axis=axis, scale=alt.Scale(paddingInner=0.25, paddingOuter=0.15)
    )


def _colour(alt: Any, names: Sequence[str], title: str, legend: bool, field: str = "method") -> Any:
    """A method keeps its colour from chart to chart."""
    if set(names) <= set(METHODS) and len(names) > 1:
        colours = [COLOURS[list(METHODS).index(name)] for name in names]
    else:
        colours = [*COLOURS[1:], COLOURS[0]]
    scale = (
        alt.Scale(domain=list(names), range=colours)
        if len(names) <= len(COLOURS)
        else alt.Scale(domain=list(names), scheme="tableau20")
    )
    shown = alt.Legend(title=title, labelLimit=LABEL_WIDTH, symbolType="circle", symbolOpacity=1) if legend else None
    return alt.Color(f"{field}:N", scale=scale, legend=shown)


def _reference(alt: Any, **at: int) -> Any:
    """One dashed line, however many rows the chart has."""
    line = alt.Chart().transform_aggregate(rows="count()").mark_rule(color="#888888", strokeDash=[4, 3])
    return line.encode(**{axis: alt.datum(value) for axis, value in at.items()})


def _panels(alt: Any, chart: Any, across: int = 2) -> Any:
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelLimit=LABEL_WIDTH)
    return chart.facet(alt.Facet("panel:N", sort=_in_order(alt), title=None, header=header), columns=across)


def _drawable(part: Any) -> Any:
    """A part of a chart, with each character that cannot be drawn written as its escape, so that labels stay apart."""
    if isinstance(part, str):
        return UNDRAWABLE.sub(lambda found: ascii(found[0])[1:-1], part)
    if isinstance(part, list | tuple):
        return [_drawable(each) for each in part]
    if isinstance(part, dict):
        return {key: _drawable(each) for key, each in part.items()}
    if hasattr(part, "_kwds"):
        part = part.copy(deep=False)
        for name, each in list(part._kwds.items()):
            part[name] = _drawable(each)
    return part


def _styled(chart: Any) -> "Chart":
    """Every chart ends here, so no text of the user's escapes `_drawable`."""
    styled: Chart = (
        # Descriptions for screen readers would put titles, unescaped, into a Vega expression.
        _drawable(chart)
        .configure_mark(aria=False)
        .configure_view(stroke=None)
        .configure_axis(labelFontSize=11, titleFontSize=12, titleFontWeight="normal", gridColor="#ececec", tickCount=6)
        .configure_legend(labelFontSize=11, titleFontSize=12)
        .configure_title(fontSize=13, anchor="start", frame="group")
    )
    return styled
