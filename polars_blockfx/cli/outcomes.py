"""The flags that make an outcome of two columns."""

import functools
from collections.abc import Callable
from typing import Any

import click

import polars_blockfx as bfx

FLAGS = [
    click.option(
        "--per",
        multiple=True,
        metavar="[Y=]COLUMN",
        help="Analyse the outcome's total over this column's, as a ratio. With several outcomes, Y= names the one.",
    ),
]


def combining(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give the command its outcomes as the library takes them."""

    @functools.wraps(command)
    def combined(per: tuple[str, ...] = (), **given: Any) -> Any:
        if per:
            given["outcome"] = _ratios(given["outcome"] or [], per)
        return command(**given)

    return combined


def _ratios(outcomes: list[str], per: tuple[str, ...]) -> list[Any]:
    denominators: dict[str, list[str]] = {name: [] for name in outcomes}
    for each in per:
        name, _, column = each.partition("=")
        for outcome in [name] if column and name in denominators else outcomes:
            denominators[outcome].append(column if column and name in denominators else each)
    if not outcomes:
        raise click.UsageError("--per needs --outcome, the numerator.")
    made: list[Any] = []
    for name, own in denominators.items():
        made += [bfx.Ratio(name, column) for column in own] if own else [name]
    return made
