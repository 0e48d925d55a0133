"""The commands for hazard ratios and for complier effects."""

from functools import partial
from typing import Any

import click
import polars as pl

import polars_blockfx as bfx
from polars_blockfx.base.progress import progress
from polars_blockfx.cli import flags, reading
from polars_blockfx.cli.command import Command
from polars_blockfx.cli.output import Destination
from polars_blockfx.cli.sheets import sheets_of

HAZARD_NOTE = (
    "Estimates are hazard ratios, and p is the log-rank test's. They assume one ratio at all times and in all strata, "
    "and censoring that is unrelated to the time of the event."
)
COMPLIER_NOTE = (
    "Effects are among the units that comply. They assume that assignment acts only through uptake, that nobody does "
    "the opposite of what is assigned, and that assigning one factor does not change the uptake of another."
)


@click.command("hazard-ratios", cls=Command)
@flags.together(flags.of(bfx.hazard_ratios), flags.output, reading.options)
def hazard_ratios(**given: Any) -> None:
    """Estimate hazard ratios, with log-rank tests.

    \b
    Example:
      blockfx hazard-ratios trial.csv --outcome days --event died \\
          --factors a,b --blocks site --covariates age
    """
    file = reading.take_file(given)
    destination = Destination.of(given, [file])
    with progress(f"Reading {file}"):
        table = bfx.hazard_ratios(file, **flags.with_outcome(given))
    destination.write(table, partial(sheets_of, file, given, notes=[HAZARD_NOTE]))


@click.command("complier-effects", cls=Command)
@flags.uptake(required=True)
@flags.together(flags.of(bfx.complier_effects, "uptake"), flags.output, reading.options)
def complier_effects(**given: Any) -> None:
    """Estimate the effects among the units that comply.

    \b
    Example:
      blockfx complier-effects trial.csv --outcome voted --factors visit,call \\
          --uptake visit=visited --uptake call=answered
    """
    file = reading.take_file(given)
    destination = Destination.of(given, [file])
    flags.pair_uptake(given)
    with progress(f"Reading {file}"):
        table = bfx.complier_effects(file, **flags.with_outcome(given))

    def shares(part: pl.DataFrame) -> list[tuple[str, str]]:
        known = part["term", "compliers"].drop_nulls().iter_rows()
        return [("Compliers", "; ".join(f"{term}: {share:z.1%}" for term, share in known))]

    destination.write(table, partial(sheets_of, file, given, notes=[COMPLIER_NOTE], facts=shares))
