"""The one-page report."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

import polars as pl

from polars_blockfx.aggregation.spec import Request
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.tables import effects_table
from polars_blockfx.api.analysis import table_for
from polars_blockfx.api.arguments import ReportArguments, public
from polars_blockfx.api.fit import fit_table, plot_regions
from polars_blockfx.api.inputs import Data, as_file
from polars_blockfx.base.errors import gathering, warn
from polars_blockfx.design import balance
from polars_blockfx.files.file import File
from polars_blockfx.report import page, plots


@public
def html_report(
    data: Data, outcome: str | pl.Expr | None = None, *, title: str | None = None, **given: Unpack[ReportArguments]
) -> str:
    """A self-contained HTML page on one outcome: design, effects, plots, methods compared, balance and notes.

    Args:
        title: The page's title.
    """
    checked = Options.of(given)
    plots.require_extra()
    # What reading the file decided belongs on the page, since its readers will not see the warnings.
    with gathering() as warned:
        table = table_for(data, Request.of(outcome, **given))
        fit = fit_table(table, checked)
    for message in warned:
        warn(message)

    with gathering():  # These would repeat the fit's.
        content = page.Content(
            title=title or f"Effects on {fit.outcome}",
            source=_source(as_file(data)),
            layout=fit._layout,
            result=fit._result,
            notes=list(dict.fromkeys(warned + fit.notes)),
            effects=effects_table(Layout(table, checked), comparing=False),
            arm_means=fit.arm_means(confidence=checked.confidence),
            cells=balance.cell_table(Layout(table, checked)),
        )
        if table.features:
            content.comparison = effects_table(Layout(table, checked), comparing=True)
            with content.optional("balance table"):
                content.balance = balance.covariate_table(Layout(table, checked))
        if len(fit.terms) > 1:
            with content.optional("joint test"):
                content.joint = fit.wald()
            methods = (
                [fit.method] if content.comparison is None else content.comparison["method"].unique(maintain_order=True)
            )
            with content.optional("joint region of the first two effects"):
                fits = [fit_table(table, replace(checked, method=method)) for method in methods]
                content.regions = plot_regions(fits, confidence=checked.confidence)
    return page.render(content)


def _source(file: File | None) -> list[tuple[str, str]]:
    """A reader must be able to tell a subgroup from the whole trial, and what a derived factor means."""
    if file is None:
        return []
    derived = (
        f"{name} is 1 where {file.arm_column} is {' or '.join(map(str, arms))}" for name, arms in file.derive.items()
    )
    facts = {
        "File": ", ".join(filter(None, [Path(str(file)).name, file.sheet, file.table])),
        "Only rows with": file.where,
        "Read as missing": ", ".join(file.missing_words),
        "Factors": "; ".join(derived),
    }
    return [(name, text) for name, text in facts.items() if text]
