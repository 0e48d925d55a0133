"""The commands that estimate effects."""

from typing import Any

import click

from polars_blockfx.aggregation.spec import Request
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import EffectsOptions, Options
from polars_blockfx.analysis.run import analyse
from polars_blockfx.analysis.tables import effects_table
from polars_blockfx.api import analysis
from polars_blockfx.api.reporting import html_report
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.progress import progress
from polars_blockfx.cli import flags, reading
from polars_blockfx.cli.output import Destination, check_output, write_bytes
from polars_blockfx.report.display import effect_sheets
from polars_blockfx.report.summary import describe

TABLE_FLAGS = flags.together(
    flags.small_sample, flags.layout, flags.intervals, flags.many, flags.output, reading.options
)


@click.command()
@flags.together(flags.columns, flags.by, flags.method, TABLE_FLAGS)
def effects(**given: Any) -> None:
    """Estimate main effects and interactions. FILE may be stored moments.

    \b
    Examples:
      blockfx effects trial.csv --outcome y --factors a,b --blocks site
      blockfx effects trial.xlsx --outcome y --covariates age,sex \\
          --arm-column arm --derive a=A,AB --derive b=B,AB
      blockfx effects total.parquet --method cond2 --format json
    """
    _write_effects(given, comparing=False)


@click.command()
@flags.together(flags.columns, flags.by, TABLE_FLAGS)
def compare(**given: Any) -> None:
    """Estimate the effects by every method that the data allows.

    \b
    Example:
      blockfx compare trial.csv --outcome y --factors a,b --covariates age
    """
    _write_effects(given, comparing=True)


def _write_effects(given: flags.Given, comparing: bool) -> None:
    file = reading.take_file(given)
    destination = Destination.of(given, [file])
    columns = {name: given.pop(name, None) for name in ("factors", "blocks", "covariates", "by")}
    request = Request.of(outcomes=given.pop("outcome", None), **columns)
    options = Options.of(given, EffectsOptions)
    with progress(f"Reading {file}"):
        layout = Layout(analysis.table_for(file, request), options)
    results = analyse(layout, comparing)
    table = effects_table(layout, comparing, results)
    if destination.format != "table":
        destination.write(table)
        return
    sheets = effect_sheets(table, options.confidence, options.simultaneous)
    if len(sheets) == 1 and len(results) == 1 and not comparing:
        # Warnings have gone to standard error already.
        sheets = [describe(sheets[0], layout, results[0], warnings=destination.path is not None)]
    destination.write_sheets(sheets)


@click.command()
@flags.together(flags.columns, flags.method, flags.small_sample, flags.layout, flags.intervals)
@click.option("--title", help="The page's title.")
@click.option("-o", "--output", required=True, metavar="PATH", help="The HTML file to write.")
@reading.options
def report(output: str, **given: Any) -> None:
    """Write a self-contained HTML report on one outcome.

    \b
    Example:
      blockfx report trial.csv --outcome y --factors a,b --blocks site \\
          --covariates age -o report.html
    """
    file = reading.take_file(given)
    flags.one_outcome(given)
    check_output(output, [file])
    if output != "-" and not output.lower().endswith((".html", ".htm")):
        raise BlockfxError(f"The report is HTML, so {output} must end in .html. For a PDF, print it from a browser.")
    with progress("Writing the report"):
        page = html_report(file, **given)
    write_bytes(None if output == "-" else output, page.encode())
