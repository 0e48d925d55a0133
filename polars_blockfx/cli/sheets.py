"""An effects table as the sheets that a command prints, with what the table itself does not say."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import polars as pl

import polars_blockfx as bfx
from polars_blockfx.cli import flags
from polars_blockfx.files.file import fold
from polars_blockfx.report.display import Sheet, effect_sheets, sections


def sheets_of(
    file: bfx.File,
    given: flags.Given,
    table: pl.DataFrame,
    notes: Sequence[str] = (),
    facts: Callable[[pl.DataFrame], list[tuple[str, str]]] = lambda part: [],
) -> Iterator[Sheet]:
    """One for each group and outcome, with the `facts` of its rows."""
    coded = {
        each: _success(file, str(each.event)) for each in given.get("outcome") or () if isinstance(each, bfx.Survival)
    }
    events = {each._name(value): each._facts(value) for each, value in coded.items()}
    for (_, part), sheet in zip(sections(table), effect_sheets(table, given), strict=True):
        more = [*events.get(part["outcome"][0], []), *facts(part)] if sheet.rows else []
        yield replace(sheet, facts=[*sheet.facts, *more], notes=[*sheet.notes, *(notes if sheet.rows else ())])


def _success(file: bfx.File, column: str) -> str | None:
    if isinstance(file.success, dict):
        return next((str(value) for name, value in file.success.items() if fold(name) == fold(column)), None)
    return None if file.success is None else str(file.success)
