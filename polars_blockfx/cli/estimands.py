"""The commands for hazard ratios and for complier effects."""

from dataclasses import replace
from typing import Any

import click
import polars as pl

import polars_blockfx as bfx
from polars_blockfx.base.progress import progress
from polars_blockfx.cli import flags, reading
from polars_blockfx.cli.command import Command
from polars_blockfx.cli.output import Destination
from polars_blockfx.files.file import fold
from polars_blockfx.report.display import Sheet, effect_sheets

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
    coded = {each: _success(file, each.event) for each in given["outcome"]}
    facts = {each._name(value): each._facts(value) for each, value in coded.items()}

    def sheets(table: pl.DataFrame) -> list[Sheet]:
        return [_with(sheet, facts[part["outcome"][0]], HAZARD_NOTE) for part, sheet in _sheets_with_rows(table, given)]

    destination.write(table, sheets)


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

    destination.write(
        table,
        lambda table: [_with(sheet, shares(part), COMPLIER_NOTE) for part, sheet in _sheets_with_rows(table, given)],
    )


def _sheets_with_rows(table: pl.DataFrame, given: flags.Given) -> list[tuple[pl.DataFrame, Sheet]]:
    analysis = table.select(pl.struct(pl.nth(range(table.columns.index("outcome") + 1))).rle_id()).to_series()
    parts = (table.filter(analysis == each) for each in analysis.unique(maintain_order=True))
    return [(part, effect_sheets(part, given)[0]) for part in parts]


def _with(sheet: Sheet, facts: list[tuple[str, str]], note: str) -> Sheet:
    return replace(sheet, facts=[*sheet.facts, *facts], notes=[*sheet.notes, note]) if sheet.rows else sheet


def _success(file: bfx.File, column: str) -> str | None:
    if isinstance(file.success, dict):
        return next((str(value) for name, value in file.success.items() if fold(name) == fold(column)), None)
    return None if file.success is None else str(file.success)
