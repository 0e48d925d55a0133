"""The sources and interfaces from which a case can get its answer. A new engine is an entry of `SOURCES`."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import duckdb
import polars as pl
from click.testing import CliRunner

import polars_blockfx as bfx
from polars_blockfx.cli.main import main
from tests.seams.refusals import is_refusal_in_sql
from tests.sql_calls import effects_in_sql
from tests.support import POLARS_1


@cache
def connection():
    opened = duckdb.connect()
    bfx.register(opened)
    return opened


def table_of(case):
    connection().execute("DROP TABLE IF EXISTS t")
    connection().from_arrow(case.frame().to_arrow()).create("t")
    return connection().table("t")


def file_of(case, folder):
    """Its statistics say nothing of NaN. No name is used twice, since a reader may remember a file."""
    path = folder / f"{len(list(folder.iterdir()))}.parquet"
    case.frame().write_parquet(path, row_group_size=60)
    return str(path)


def reading(source):
    return lambda case, folder: case.function(source(case, folder), **case.arguments())


def eagerly(case):
    return case.function(case.frame(), **case.arguments())


def lazily(case, folder):
    try:
        return getattr(case.frame().lazy().blockfx, case.function.__name__)(**case.arguments()).collect()
    except pl.exceptions.ComputeError as error:
        if POLARS_1 and "BlockfxError" in str(error):
            raise bfx.BlockfxError(str(error)) from error
        raise


def roles_and_options(case):
    given, roles = case.arguments(), inspect.signature(bfx.moments).parameters
    return ({name: value for name, value in given.items() if (name in roles) == wanted} for wanted in (True, False))


def from_stored_moments(case, folder):
    roles, options = roles_and_options(case)
    bfx.moments(case.frame(), **roles).write_parquet(folder / "moments.parquet")
    return bfx.effects(folder / "moments.parquet", **options)


def from_added_moments(case, folder):
    roles, options = roles_and_options(case)
    parts = [bfx.moments(case.frame().filter(case.rows["cluster"] % 3 == each), **roles) for each in range(3)]
    return bfx.effects(sum(part.with_whole_clusters() if "clusters" in roles else part for part in parts), **options)


def through_the_sql_function(case, source):
    given = case.arguments()
    for name, weights in given.get("level_weights", {}).items():
        given["level_weights"] = {
            name: {str(level).lower() if level in (0, 1) else str(level): weight for level, weight in weights.items()}
        }
    try:
        return effects_in_sql(connection(), source=source, **given)
    except duckdb.Error as error:
        if is_refusal_in_sql(error):
            raise bfx.BlockfxError(str(error)) from error
        raise


def from_the_macros_moments(case, folder):
    table_of(case)
    given = case.arguments()
    roles = [given.pop(role, []) for role in ("outcome", "factors", "blocks", "covariates")]
    query = "FROM blockfx_moments('t', ?, ?, blocks := ?, covariates := ?)"
    return bfx.effects(bfx.read_moments(connection().sql(query, params=roles)), **given)


def taken_by(function, case):
    return {name: value for name, value in case.arguments().items() if name in inspect.signature(function).parameters}


def through_a_fit(case, folder):
    return bfx.fit(case.frame(), **taken_by(bfx.fit, case)).effects(**taken_by(bfx.Fit.effects, case))


def through_compare(case, folder):
    table = bfx.compare(case.frame(), **taken_by(bfx.compare, case), methods=methods_of(case))
    return table.drop("variance_reduction")


def through_the_command(case, folder):
    names = {column: case.name(column) for column in case.rows.columns}
    words = [case.function.__name__.replace("_", "-"), file_of(case, folder), "-o", str(folder / "effects.parquet")]
    words += [flag.format(**names) for kind in case.kinds for flag in kind.flags.split()]
    words += [word for name in case.given for word in _flags(name, case.arguments()[name])]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    if result.exit_code == 1:
        raise bfx.BlockfxError(result.output)
    assert result.exit_code == 0, result.output
    return pl.read_parquet((folder / "effects.parquet").read_bytes())


def _flags(name, value):
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{flag}" if value else f"--no-{flag}"]
    if name == "error_strata":
        return [f"--{flag}={_with_commas(columns)}" for columns in value]
    if isinstance(value, dict):
        return [f"--{flag}={factor}={_with_commas(items)}" for factor, items in value.items()]
    return [f"--{flag}={_with_commas(value)}"]


def _with_commas(value):
    if isinstance(value, dict):
        value = [f"{level}:{weight}" for level, weight in value.items()]
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def needs_rows(case):
    return case.given.get("method") == "ols" and case.given.keys() & {"clusters", "weights", "error_strata"}


def methods_of(case):
    """The one that is asked for, or else those that are chosen."""
    if "method" in case.given:
        return [case.given["method"]]
    try:
        return eagerly(case)["method"].unique().to_list()
    except bfx.BlockfxError:
        return []


def is_one_analysis(case):
    return case.function is bfx.effects and len(case.kinds) == 1 and not case.given.keys() & {"by", "on_error"}


def can_be_compared(case):
    """A comparison also runs unadj, which needs complete blocks."""
    if case.function is not bfx.effects or needs_rows(case):
        return False
    if case.given.get("method") == "ols":
        return bool(methods_of(case.calling(method=None, variance=None, on_error=None)))
    return len(methods := methods_of(case)) == 1 and None not in methods


def can_be_typed(case):
    return all(kind.flags.count("--") == 1 for kind in case.kinds) or len(case.kinds) == 1


def has_the_balanced(case):
    """Whether the covariates that were balanced are among those that moments keep."""
    return set(case.given.get("balance_on", [])) <= set(case.given.get("covariates", []))


def can_be_stored(case):
    # Moments are made before on_error is known, so it must have nothing to catch.
    catches = "on_error" in case.given and not methods_of(case.calling(on_error=None, method=None))
    return case.function is bfx.effects and not needs_rows(case) and not catches and has_the_balanced(case)


def can_be_added(case):
    return can_be_stored(case) and not any("adding" in kind.refuses for kind in case.kinds)


def can_be_said_in_sql(case):
    return is_one_analysis(case) and not case.given.keys() & {"p_adjust", "p_adjust_over"}


def can_be_said_to_the_macro(case):
    has_totals = case.given.keys() & {"clusters", "weights", "frequency", "error_strata"}
    is_plain = isinstance(case.arguments()["outcome"], str) and not has_totals
    return can_be_said_in_sql(case) and is_plain and has_the_balanced(case)


class Source(NamedTuple):
    answer: Callable
    takes: Callable = lambda case: True
    lacks: tuple = ()  # columns that its table never has


SOURCES = {
    "Polars": Source(lambda case, _: eagerly(case)),
    "lazy Polars": Source(lazily),
    "Polars over Parquet": Source(reading(lambda case, folder: pl.scan_parquet(file_of(case, folder)))),
    "DuckDB": Source(reading(lambda case, _: table_of(case))),
    "DuckDB over Arrow": Source(reading(lambda case, _: connection().from_arrow(case.frame().to_arrow()))),
    "DuckDB over Parquet": Source(reading(lambda case, folder: connection().read_parquet(file_of(case, folder)))),
    "stored moments": Source(from_stored_moments, can_be_stored),
    "added moments": Source(from_added_moments, can_be_added),
    "SQL": Source(
        lambda case, _: through_the_sql_function(case, table_of(case).alias), can_be_said_in_sql, ("n_clusters",)
    ),
    "SQL over Parquet": Source(
        lambda case, folder: through_the_sql_function(case, file_of(case, folder)), can_be_said_in_sql, ("n_clusters",)
    ),
    "the macro's moments": Source(from_the_macros_moments, can_be_said_to_the_macro),
    "a fit": Source(through_a_fit, is_one_analysis),
    "compare": Source(through_compare, can_be_compared),
    "the command": Source(through_the_command, can_be_typed),
}
