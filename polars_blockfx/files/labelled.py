"""Stata, SPSS and SAS files, whose numeric codes may carry value labels."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from polars_blockfx.base.errors import BlockfxError, first_line, listed, missing_extra, warn
from polars_blockfx.base.labels import label
from polars_blockfx.files.columns import ANSWERS
from polars_blockfx.files.file import File, Role, Table, option
from polars_blockfx.files.truncation import check_whole

SUFFIXES = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")


def read(path: Path, file: File) -> Table:
    try:
        import polars_readstat
    except ImportError as error:
        raise missing_extra("Reading Stata, SPSS or SAS files", "files") from error
    try:
        frame = polars_readstat.scan_readstat(str(path), preserve_order=True).collect()
        metadata = polars_readstat.ScanReadstat(str(path)).metadata
        # SAS keeps value labels in a catalog beside the data.
        given = Path(os.fspath(file.path).removesuffix(".gz")).expanduser()
        catalogs = [given.with_suffix(".sas7bcat"), given.with_name("formats.sas7bcat")]
        catalog = next((each for each in catalogs if "columns" in metadata and each.exists()), None)
        formats = polars_readstat.read_sas7bcat(catalog) if catalog else {}
    except Exception as error:  # The reader has no error type of its own.
        raise BlockfxError(f"Cannot read {file}: {first_line(error)}. Export it again.") from error
    check_whole(path, file, metadata)

    labels = {}
    for variable in metadata.get("variables") or metadata.get("columns") or []:
        name = variable["name"]
        codes = variable.get("value_labels") or formats.get((variable.get("format") or "").upper().rstrip("."))
        if codes and name in frame.schema and frame.schema[name].is_numeric():
            floats = pl.Series([str(code) for code in codes]).cast(pl.Float64, strict=False)
            pairs = zip(floats, codes.values(), strict=True)
            labels[f"c{frame.columns.index(name)}"] = {code: text for code, text in pairs if code is not None}
        elif codes and frame.schema.get(name) == pl.String and len(set(codes.values())) == len(codes):
            # A code that means missing stays as it is, to be recognised later.
            texts = {code: code if code in file.missing_words else text for code, text in codes.items()}
            frame = frame.with_columns(pl.nth(frame.columns.index(name)).replace(texts))
    # These packages have no null for text: a blank is their missing value.
    frame = frame.with_columns(pl.col(pl.String).replace("", None))
    return replace(Table.of(frame.lazy()), value_labels=labels)


def labelled(file: File, table: Table, column: str, name: str, role: Role) -> pl.Expr:
    """Labels in the order of their codes; but a measurement with a few labelled values stays a number."""
    code, labels = pl.col(column).cast(pl.Float64).fill_nan(None), table.value_labels[column]
    absent = file.missing_codes(table.frame.collect_schema()[column])
    absent += [value for value, text in labels.items() if text.strip() in file.missing_words]
    code = pl.when(~code.is_in(absent)).then(code) if absent else code
    seen = _seen(table, code)
    known = {value: labels[value].strip() for value in seen if value in labels}
    if role == "outcome" and len(known) == len(seen) and all(text.lower() in ANSWERS for text in known.values()):
        return code.replace_strict({value: ANSWERS[text.lower()] for value, text in known.items()}, default=None)
    if not known:
        return code
    if role == "label" or (role != "outcome" and len(known) == len(seen)):
        return _as_enum(code, {value: known.get(value, label(value)) for value in seen})
    codes = listed(f"{label(value)} = {text!r}" for value, text in known.items())
    warn(f"Column {name!r} was read as codes ({codes}). If one means missing, pass {option('missing', ['CODE'])}.")
    return code


def fully_labelled(table: Table, column: str) -> pl.Expr | None:
    """The column's labels, if every value in it has one."""
    code, labels = pl.col(column).cast(pl.Float64).fill_nan(None), table.value_labels[column]
    seen = _seen(table, code)
    return _as_enum(code, {value: labels[value].strip() for value in seen}) if labels.keys() >= set(seen) else None


def _seen(table: Table, code: pl.Expr) -> list[float]:
    return table.frame.select(code.drop_nulls().unique().sort()).collect().to_series().to_list()


def _as_enum(code: pl.Expr, labels: Mapping[float, str]) -> pl.Expr:
    uses = Counter(labels.values())
    texts = {value: text if uses[text] == 1 else f"{text} ({label(value)})" for value, text in labels.items()}
    return code.replace_strict(texts, default=None, return_dtype=pl.String).cast(pl.Enum(list(texts.values())))
