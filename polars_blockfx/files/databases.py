"""A table of a DuckDB database file, as a relation: its rows stay in DuckDB."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import duckdb

from polars_blockfx.base.errors import BlockfxError, first_line, listed, unknown
from polars_blockfx.base.relations import without_nan
from polars_blockfx.files.arms import derived_labels
from polars_blockfx.files.columns import ANSWERS, MISSING
from polars_blockfx.files.file import File, Role, find_column, fold, option, warn_of_idle_condition


@contextmanager
def opened(path: Path, file: File, wanted: Mapping[str, Role]) -> Iterator[duckdb.DuckDBPyRelation]:
    """The wanted columns under the wanted names; with none wanted, the whole table."""
    if file.decimal == "," or file.date_format is not None or file.label_case == "merge":
        raise BlockfxError(
            f"{file} is a database, so decimal marks, date formats and label case cannot be set for it. Convert the "
            "columns in a view."
        )
    try:
        with duckdb.connect(path, read_only=True) as connection:
            relation = connection.sql(f"FROM {_table(connection, file)}")
            relation = _without_missing(relation, file) if wanted else relation
            relation = relation if file.arm_column is None else _with_derived(relation, file, file.arm_column)
            if file.where:
                if not relation.filter(f"NOT coalesce(({file.where}), false)").limit(1).project("1").fetchall():
                    warn_of_idle_condition(file)
                relation = relation.filter(file.where)

            def column(name: str) -> str:
                return f"#{find_column(name, relation.columns) + 1}"

            text = {column(name) for name in file.text}
            columns = {
                name: f"CAST({column(name)} AS VARCHAR)" if column(name) in text else column(name) for name in wanted
            }
            for name in columns:
                if wanted[name] == "outcome" and _is_text(relation.types[find_column(name, relation.columns)]):
                    columns[name] = _from_text(relation, file, column(name), name)
            select = ", ".join(f"{sql} AS {_quoted(name)}" for name, sql in columns.items())
            yield relation.project(select) if select else relation
    except duckdb.Error as error:
        raise BlockfxError(f"DuckDB could not read {file}: {first_line(error)}.") from error


def _from_text(relation: duckdb.DuckDBPyRelation, file: File, column: str, name: str) -> str:
    """An outcome stored as text: all yes and no, or all numbers."""
    missing = ", ".join(_quoted(word, "'") for word in ("", *MISSING))
    bare = f"trim(CAST({column} AS VARCHAR))"
    word = f"CASE WHEN {bare} NOT IN ({missing}) THEN {bare} END"
    answers = " ".join(f"WHEN '{answer}' THEN {int(value)}" for answer, value in ANSWERS.items())
    readings = [f"TRY_CAST({word} AS DOUBLE)", f"CASE lower({word}) {answers} END"]
    (counts,) = relation.aggregate(", ".join(f"count({each})" for each in readings)).fetchall()
    reading = readings[counts.index(max(counts))]
    for (stray,) in relation.filter(f"{word} IS NOT NULL AND {reading} IS NULL").project(word).limit(1).fetchall():
        raise BlockfxError(
            f"Column {name!r} of {file} has {stray!r}, but an outcome is all numbers or all yes and no. Correct it. "
            f"If it means missing, pass {option('missing', [stray])}."
        )
    return reading


def _with_derived(relation: duckdb.DuckDBPyRelation, file: File, arm_column: str) -> duckdb.DuckDBPyRelation:
    """The relation with the derived factors, in place of any columns that have their names."""
    arm = f"#{find_column(arm_column, relation.columns) + 1}"
    spelled = dict(relation.project(f"{arm}, CAST({arm} AS VARCHAR)").distinct().fetchall())
    new = {fold(name) for name in file.derive}
    columns = [f"#{at} AS {_quoted(name)}" for at, name in enumerate(relation.columns, 1) if fold(name) not in new]
    for factor, high in derived_labels(file, list(spelled)).items():
        values = ", ".join(_quoted(spelled[value], "'") for value in high)
        columns.append(f"CAST(CAST({arm} AS VARCHAR) IN ({values}) AS INTEGER) AS {_quoted(factor)}")
    return relation.project(", ".join(columns))


def _is_text(sql_type: object) -> bool:
    return str(sql_type) == "VARCHAR" or str(sql_type).startswith("ENUM")


def _without_missing(relation: duckdb.DuckDBPyRelation, file: File) -> duckdb.DuckDBPyRelation:
    """NaN too, which a condition would take for the largest of numbers."""
    if not file.missing and not file.where:
        return relation
    words = ", ".join(_quoted(word, "'") for word in file.missing_words)
    codes = ", ".join(f"CAST('{code!r}' AS DOUBLE)" for code in file.missing_codes()) or "NULL"
    columns = []
    for at, (name, sql_type) in enumerate(zip(relation.columns, relation.types, strict=True), 1):
        absent = f"CAST(#{at} AS VARCHAR) IN ({words}) OR TRY_CAST(#{at} AS DOUBLE) IN ({codes})"
        kept = without_nan(f"#{at}") if str(sql_type) in ("FLOAT", "DOUBLE") else f"#{at}"
        if file.missing and str(sql_type) != "BOOLEAN":
            kept = f"CASE WHEN {absent} THEN NULL ELSE {kept} END"
        columns.append(f"{kept} AS {_quoted(name)}")
    return relation.project(", ".join(columns))


def _quoted(text: str, quote: str = '"') -> str:
    return quote + text.replace(quote, quote * 2) + quote


def _table(connection: duckdb.DuckDBPyConnection, file: File) -> str:
    tables = connection.sql("SELECT table_schema, table_name FROM information_schema.tables ORDER BY ALL").fetchall()
    names = [name if schema == "main" else f"{schema}.{name}" for schema, name in tables]
    if file.table is None and len(tables) != 1:
        raise BlockfxError(f"{file} has the tables: {listed(names) or 'none'}. Name one: {option('table', 'NAME')}.")
    for spellings in (names, [f"{schema}.{name}" for schema, name in tables]):
        for spelling, (schema, name) in zip(spellings, tables, strict=True):
            if file.table is None or spelling.casefold() == file.table.casefold():
                return f"{_quoted(schema)}.{_quoted(name)}"
    raise unknown("table", file.table, names)
