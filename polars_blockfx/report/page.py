"""The report page: tables and inline SVG in one file, with no script and nothing to fetch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import metadata, resources
from typing import TYPE_CHECKING

import polars as pl

from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.results import AnyResult
from polars_blockfx.base.errors import BlockfxError, counted
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.inference.multiplicity import ADJUSTMENTS
from polars_blockfx.report import display, markup, plots
from polars_blockfx.report.display import Sheet
from polars_blockfx.report.summary import adjusted_for, design_facts, used_features
from polars_blockfx.version import __version__

if TYPE_CHECKING:
    from polars_blockfx.report.plots import Chart

MOST_CELLS = 64
MOST_PLOTTED = 64


@dataclass
class Content:
    title: str
    source: list[tuple[str, str]]
    layout: Layout
    result: AnyResult
    notes: list[str]
    effects: pl.DataFrame
    arm_means: pl.DataFrame
    cells: pl.DataFrame
    comparison: pl.DataFrame | None = None
    balance: pl.DataFrame | None = None
    joint: pl.DataFrame | None = None
    regions: "Chart | None" = None

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        """A part that the data cannot support becomes a note."""
        try:
            yield
        except BlockfxError as error:
            self.notes.append(f"There is no {part} in this report. {error}")


def render(content: Content) -> str:
    import jinja2
    import vl_convert
    from markupsafe import Markup

    layout, options = content.layout, content.layout.options
    table, factors = layout.table, len(layout.table.spec.factors)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["table"] = lambda sheet: Markup(markup.html_table(sheet))
    environment.filters["svg"] = lambda chart: Markup(vl_convert.vegalite_to_svg(chart.to_dict()))
    environment.filters |= {"p_value": display.p_value, "number": display.number, "percent": display.percent}
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))

    (effects,) = display.effect_sheets(content.effects, vars(options))
    rows, used = int(table.rows.sum() + table.left_out.sum()), int(content.result.rows[0])
    facts = [
        ("Rows", f"{rows:,} read, {used:,} analysed, {rows - used:,} left out"),
        *design_facts(layout, content.result),
    ]
    covariates = adjusted_for(layout, content.result)
    plotted = content.arm_means.height <= MOST_PLOTTED
    comparison, balance = content.comparison, content.balance
    return template.render(
        content=content,
        options=options,
        spec=table.spec,
        facts=content.source + facts + [fact for fact in effects.facts if fact[0] == "Compared"],
        left_out=[note for note in content.notes if note.startswith("Left out")],
        notes=[note for note in content.notes if not note.startswith("Left out")],
        effects=effects,
        forest=plots.plot_effects(content.effects) if plotted else None,
        joint=None if content.joint is None else content.joint.row(0, named=True),
        arms=display.arm_sheet(content.arm_means, factors, options.confidence),
        interaction=plots.interaction(content.arm_means, factors, layout.ledger.outcomes[0]) if plotted else None,
        comparison=None if comparison is None else display.effect_sheets(comparison, vars(options))[0],
        comparison_plot=None if comparison is None or not plotted else plots.plot_effects(comparison),
        balance=None if balance is None else display.balance_sheet(balance),
        balance_plot=None if balance is None else plots.plot_balance(balance),
        cells=_cell_sheet(content.cells),
        covariates=covariates,
        gaps=[one.covariate for one in used_features(layout, content.result) if one.kind == "missing"],
        across_blocks=any(note.startswith("Slopes come from block-by-arm") for note in content.notes),
        dropped=int(table.rows.sum()) > used,
        method_name=METHODS[content.result.method].explanation,
        adjustment=ADJUSTMENTS.get(options.p_adjust or ""),
        versions={"polars-blockfx": __version__}
        | {name: metadata.version(name) for name in ("polars", "numpy", "scipy")},
    )


def _cell_sheet(cells: pl.DataFrame) -> Sheet:
    """No rows where they would all say the same."""
    sheet = display.plain_sheet(cells.head(MOST_CELLS))
    headers = [*sheet.headers[:-3], "units", "share of block", "missing outcomes"]
    rows = [[*row[:-2], f"{float(row[-2]):.1%}", row[-1]] for row in sheet.rows]
    notes = [f"The first {MOST_CELLS} of {cells.height:,} cells are shown."] * (cells.height > MOST_CELLS)
    if cells.select(pl.nth(-3).n_unique().alias("sizes") + pl.nth(-1).sum()).item() == 1:
        rows, notes = [], [f"Every block and arm has {counted(cells.item(0, -3), 'unit')}, and no outcome is missing."]
    return replace(sheet, headers=headers, rows=rows, labels=len(headers) - 3, notes=notes)
