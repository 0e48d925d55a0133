"""The commands that assign, check and test an experiment."""

import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import polars_blockfx as bfx
from polars_blockfx.base.errors import BlockfxError, unknown
from polars_blockfx.base.progress import progress
from polars_blockfx.cli import flags, reading
from polars_blockfx.cli.messages import say
from polars_blockfx.cli.output import Destination
from polars_blockfx.files.file import Role
from polars_blockfx.files.whole import read_whole
from polars_blockfx.report import display


@click.command()
@flags.of(bfx.balance, "table")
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
        table = bfx.balance(file, table="cells" if cells else "covariates", **given)
    destination.write(table, None if cells else lambda table: [display.balance_sheet(table)])


@click.command()
@flags.of(bfx.assign)
@flags.named_lists("--levels", "FACTOR=A,B", "A factor's levels, if not 0 and 1. Repeatable.")
@flags.together(flags.output, reading.file_format)
def assign(**given: Any) -> None:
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
    # The command reads the file itself, so as to write its cells back as they were.
    roles: dict[str, Role] = dict.fromkeys(given.get("covariates", ()), "covariate")
    roles |= dict.fromkeys([*given.get("blocks", ()), *filter(None, [given.get("id")])], "label")
    units = read_whole(file, roles, as_written=destination.format in ("csv", "table"))
    taken = [units.frame[name] for name in factors if name in units.frame and name not in units.wanted]
    assigned = bfx.assign(units.wanted.hstack(taken), factors, **_seeded(given))
    replace(destination, delimiter=units.delimiter).write(units.frame.hstack(assigned.get_columns()[-len(factors) :]))


@click.command()
@flags.together(flags.of(bfx.randomization_test), flags.output, reading.options)
def test(**given: Any) -> None:
    """Fisher's randomization test, for each effect and jointly.

    \b
    Example:
      blockfx test trial.csv --outcome y --factors a,b --blocks site --seed 1
    """
    file = reading.take_file(given)
    destination = Destination.of(given, [file])
    table = bfx.randomization_test(file, **flags.with_outcome(_seeded(given)))
    destination.write(table, display.test_sheets)


def _seeded(given: flags.Given) -> flags.Given:
    if "seed" not in given:
        given["seed"] = secrets.randbits(48)
        say("note", f"to repeat this result, pass --seed {given['seed']}")
    return given
