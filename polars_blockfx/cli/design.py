"""The commands that assign, check and test an experiment."""

import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from polars_blockfx.aggregation.spec import Request
from polars_blockfx.api import design, inputs
from polars_blockfx.base.errors import BlockfxError, unknown
from polars_blockfx.base.progress import progress
from polars_blockfx.cli import flags, reading
from polars_blockfx.cli.messages import say
from polars_blockfx.cli.output import Destination
from polars_blockfx.report import display


@click.command()
@flags.together(flags.columns, flags.layout)
@click.option("--cells", is_flag=True, help="Show each block and arm's count, propensity and missing outcomes.")
@flags.together(flags.output, reading.options)
def balance(cells: bool, **given: Any) -> None:
    """Check how covariates and units are spread over the arms.

    \b
    Examples:
      blockfx balance trial.csv --factors a,b --blocks site --covariates age
      blockfx balance trial.csv --factors a,b --blocks site --outcome y --cells
    """
    file = reading.take_file(given)
    flags.one_outcome(given)
    destination = Destination.of(given, [file])
    with progress(f"Reading {file}"):
        table = design.balance(file, table="cells" if cells else "covariates", **given)
    destination.write(table, None if cells else lambda table: [display.balance_sheet(table)])


@click.command()
@flags.names("--factors", "The new columns. Each has the levels 0 and 1 unless --levels says otherwise.")
@flags.together(flags.levels, flags.blocks)
@click.option(
    "--shares",
    multiple=True,
    metavar="[NAME=]2,1,1,1",
    help="The arms' relative sizes, the last factor changing fastest; or once for each block or factor.",
)
@click.option("--id", metavar="COLUMN", help="A column that identifies units, so that row order does not matter.")
@flags.together(flags.covariates, flags.random, flags.output, reading.file_format)
def assign(shares: tuple[str, ...], **given: Any) -> None:
    """Randomize units to arms within blocks, keeping every column.

    \b
    Example:
      blockfx assign units.csv --factors drug,diet --levels drug=placebo,active \\
          --blocks site --id patient --seed 2024 -o assigned.csv
    """
    file = reading.take_file(given)
    destination = Destination.of(given, [file], default="csv")
    levels = given.pop("levels", {})
    factors = {name: levels.get(name, [0, 1]) for name in given.pop("factors", list(levels))}
    for name in levels.keys() - factors.keys():
        raise unknown("factor", name, list(factors))
    if "seed" not in given and destination.path is not None and Path(destination.path).expanduser().is_file():
        raise BlockfxError(
            f"{destination.path} exists, and a new random assignment would replace it. Choose another name, or pass "
            "--seed if you mean to replace it."
        )
    request = Request.of(blocks=given.get("blocks"), covariates=given.get("covariates"), by=given.get("id"))
    units = inputs.whole(file, request, as_written=destination.format in ("csv", "table"))
    table = design.assign(units, factors, shares=_shares(shares), **_seeded(given))
    replace(destination, delimiter=units.delimiter).write(table)


def _shares(values: tuple[str, ...]) -> Any:
    advice = "Give --shares once, such as 2,1,1,1; or once for each block or factor, such as north=2,1,1,1."
    try:
        parts = (value.rpartition("=") for value in values)
        named = {tuple(flags.split(name)): [float(each) for each in flags.split(own)] for name, _, own in parts}
    except ValueError as error:
        raise BlockfxError(f"Shares are numbers. {advice}") from error
    if len(named) < len(values) or (() in named and len(named) > 1):
        raise BlockfxError(f"Some units are given shares twice. {advice}")
    return named.get((), {name[0] if len(name) == 1 else name: own for name, own in named.items()} or None)


@click.command()
@flags.together(flags.columns, flags.method, flags.small_sample, flags.layout)
@click.option("--draws", type=int, help="Assignments to draw; the test is exact if there are no more. [default: 10000]")
@flags.names("--balance-on", "The covariates that --rerandomize balanced. [default: those of --covariates]")
@flags.together(flags.random, flags.output, reading.options)
def test(**given: Any) -> None:
    """Fisher's randomization test, for each effect and jointly.

    \b
    Example:
      blockfx test trial.csv --outcome y --factors a,b --blocks site --seed 1
    """
    file = reading.take_file(given)
    destination = Destination.of(given, [file])
    table = design.randomization_test(file, **flags.with_outcome_and_factors(_seeded(given)))
    destination.write(table, display.test_sheets)


def _seeded(given: flags.Given) -> flags.Given:
    if "seed" not in given:
        given["seed"] = secrets.randbits(48)
        say("note", f"to repeat this result, pass --seed {given['seed']}")
    return given
