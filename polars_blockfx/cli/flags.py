"""The flags, defined once and shared by the commands. A flag is named after the library's option."""

import csv
from collections.abc import Callable
from typing import Any

import click

from polars_blockfx.analysis.options import P_ADJUSTMENTS
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.estimation.methods import METHODS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
Given = dict[str, Any]


def split(text: str) -> list[str]:
    """Items separated by commas; one that contains a comma goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), []) if item.strip()]


def _names(context: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return [name for value in values for name in split(value)] or None


def _named_lists(context: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> dict[str, list[str]] | None:
    pairs = [value.partition("=") for value in values]
    lists = {name.strip(): split(items) for name, _, items in pairs}
    if len(lists) < len(pairs) or not all(name and items for name, items in lists.items()):
        raise click.BadParameter(f"write it as {flag.metavar}, once for each name.")
    return lists or None


def _named_weights(context: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> dict[str, Any] | None:
    try:
        return {
            name: {level: float(weight) for level, _, weight in (item.rpartition(":") for item in items)}
            for name, items in (_named_lists(context, flag, values) or {}).items()
        } or None
    except ValueError as error:
        raise click.BadParameter(f"write it as {flag.metavar}.") from error


def names(flag: str, help: str, metavar: str = "A,B") -> Decorator:
    return click.option(flag, multiple=True, callback=_names, metavar=metavar, help=help)


def named_lists(flag: str, metavar: str, help: str) -> Decorator:
    return click.option(flag, multiple=True, callback=_named_lists, metavar=metavar, help=help)


def choice(flag: str, choices: tuple[str, ...], help: str) -> Decorator:
    return click.option(flag, type=click.Choice(choices), help=help)


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


blocks = names("--blocks", "Columns within which units are randomized.")
covariates = names("--covariates", "Columns measured before treatment.")
columns = together(
    names("--outcome", "The outcome column, or several.", "Y"),
    names("--factors", "The randomized columns."),
    blocks,
    covariates,
)
by = names("--by", "Analyse each group of these columns on its own.")
levels = named_lists("--levels", "FACTOR=A,B", "A factor's levels, reference first. Repeatable.")
layout = together(
    levels,
    click.option(
        "--level-weights",
        multiple=True,
        callback=_named_weights,
        metavar="FACTOR=A:0.8,B:0.2",
        help="Weights for averaging over a factor's levels. Repeatable.",
    ),
    click.option("--max-order", type=int, help="Report terms of at most this many factors."),
    choice("--incomplete-blocks", ("raise", "drop"), "What to do with blocks that lack an arm. [default: raise]"),
)
method = click.option("--method", metavar=f"[auto|{'|'.join(METHODS)}]", help="The estimator. [default: auto]")
small_sample = click.option(
    "--small-sample/--no-small-sample",
    default=True,
    help="Correct for small samples (the default), or use the paper's inference.",
)
intervals = together(
    click.option("--confidence", type=float, help="The level of the intervals. [default: 0.95]"),
    choice("--p-adjust", P_ADJUSTMENTS, "Add p-values adjusted for multiplicity."),
    click.option("--simultaneous", is_flag=True, help="Make the intervals cover all terms together."),
)
many = together(
    choice(
        "--p-adjust-over", ("terms", "table"), "The family: one group and outcome's terms (the default), or all rows."
    ),
    choice(
        "--on-error",
        ("raise", "null"),
        "Stop at a group that cannot be analysed (the default), or give nulls and the reason.",
    ),
)
random = together(
    click.option(
        "--rerandomize",
        type=float,
        metavar="FRACTION",
        help="Accept only the assignments that best balance the covariates.",
    ),
    click.option("--seed", type=int, help="Repeats a result. Without it, one is chosen and reported."),
)
output = together(
    choice("--format", ("table", "csv", "json", "parquet"), "[default: by the output's suffix, else table]"),
    click.option("-o", "--output", metavar="PATH", help="Write to this file, not to standard output."),
)


def with_outcome_and_factors(given: Given) -> Given:
    """For functions that require them, so that the library says which is absent."""
    return {"outcome": None, "factors": None, **given}


def one_outcome(given: Given) -> None:
    if len(given.get("outcome", ())) > 1:
        raise BlockfxError("This command takes one outcome. Run it once for each.")
    given["outcome"] = given.get("outcome", [None])[0]
