"""The entry point: exit codes, and messages in place of tracebacks."""

import sys
import warnings
from typing import Any

import click

from polars_blockfx.base.errors import BlockfxError, BlockfxWarning
from polars_blockfx.cli import analysis, design, estimands, pipeline
from polars_blockfx.cli.messages import say
from polars_blockfx.version import __version__

REFUSED = 1
INTERRUPTED = 130


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BlockfxWarning)
            warnings.showwarning = lambda message, *where, **more: say("warning", message)
            try:
                return super().invoke(ctx)
            except BlockfxError as error:
                say("error", error)
                sys.exit(REFUSED)
            except KeyboardInterrupt:
                sys.exit(INTERRUPTED)


@click.group(
    "blockfx",
    cls=Commands,
    commands=[
        *(analysis.effects, analysis.compare, analysis.report),
        *(design.assign, design.balance, design.test, design.power),
        *(estimands.hazard_ratios, estimands.complier_effects),
        *(pipeline.moments, pipeline.merge, pipeline.sql),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="blockfx")
def main() -> None:
    """Design and analyse randomized block factorial experiments.

    FILE is CSV, TSV, Parquet (also a pattern or a folder), Arrow, NDJSON, Excel, Stata, SPSS, SAS or DuckDB, possibly
    gzipped; - is standard input. Results go to standard output and messages to standard error.

    \b
    Example:
      blockfx effects trial.csv --outcome y --factors a,b --blocks site

    \b
    Exit codes:
      0 done, 1 refused with the reason, 2 wrong usage, 130 interrupted
    """
