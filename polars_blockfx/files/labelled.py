"""Reading Stata, SPSS and SAS files, whose numeric codes may carry value labels."""

import mmap
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import polars as pl

from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, missing_extra, warn
from polars_blockfx.base.labels import DAY, label
from polars_blockfx.base.wording import (
    as_column,
    first_line,
    listed,
)
from polars_blockfx.files.file import File, Role, Table, fold, for_column, is_engine_error, missing_in
from polars_blockfx.files.recoding import OutcomeCoding
from polars_blockfx.files.type_inference import ANSWERS

SUFFIXES = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")
REASON = " is missing because"

XPORT_RECORD = 80  # A SAS transport file is made of records of this many bytes.
OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")


def read(path: Path, file: File, wanted: Collection[str] | None, scratch: Path) -> Table:
    """The file as a table with its value labels.

    Only the wanted columns, or with None all, are checked for what the reader gets wrong.
    """
    try:
        import polars_readstat
    except ImportError as error:
        raise missing_extra("Reading Stata, SPSS or SAS files", "files") from error
    try:
        reasons = {"columns": "all", "suffix": REASON, "use_value_labels": False}
        needs_reasons = wanted is None or file.blank is not None
        scan = polars_readstat.scan_readstat(
            str(path), preserve_order=True, informative_nulls=reasons if needs_reasons else None
        )
        frame = (scan.clear() if wanted == {} else scan).collect()
        metadata = polars_readstat.ScanReadstat(str(path)).metadata
        # SAS keeps value labels in a catalog beside the data.
        given = Path(os.fspath(file.path).removesuffix(".gz")).expanduser()
        catalogs = [given.with_suffix(".sas7bcat"), given.with_name("formats.sas7bcat")]
        catalog = next((candidate for candidate in catalogs if "columns" in metadata and candidate.exists()), None)
        formats = polars_readstat.read_sas7bcat(catalog) if catalog else {}
    except BaseException as error:  # The reader has no error type of its own, and may panic.
        if not isinstance(error, Exception) and not is_engine_error(error):
            raise
        raise BlockfxError(f"Cannot read {file}: {first_line(error)}. Export it again.", Code.DAMAGED_FILE) from error
    _refuse_truncated(path, file, metadata)

    codes_of = {column.name.removesuffix(REASON): column for column in frame if column.name.endswith(REASON)}
    frame = pl.DataFrame([column for column in frame if not column.name.endswith(REASON)])
    used = {name for name in frame.columns if wanted is None or fold(name) in map(fold, wanted)}
    labels = {}
    for variable in metadata.get("variables") or metadata.get("columns") or []:
        name = variable["name"]
        if name in used and variable.get("type") == "StrL" and metadata["version"] > 118:
            raise BlockfxError(
                f"Column {name!r} of {file} is a strL in the format for very wide data, which cannot be read reliably. "
                f"In Stata, run `recast str2045 {name}`; or save the file in the format of Stata 14.",
                Code.UNREADABLE_SOURCE,
            )
        if name in used and frame.schema[name] == pl.Time:
            frame = frame.with_columns(_times_in_full(path, file, frame, variable, metadata, scratch))
        codes = variable.get("value_labels") or formats.get((variable.get("format") or "").upper().rstrip("."))
        if codes and name in frame.schema and frame.schema[name].is_numeric():
            floats = pl.Series([str(code) for code in codes]).cast(pl.Float64, strict=False)
            pairs = zip(floats, codes.values(), strict=True)
            labels[f"c{frame.columns.index(name)}"] = {code: text for code, text in pairs if code is not None}
        elif codes and frame.schema.get(name) == pl.String and len(set(codes.values())) == len(codes):
            # A code that means missing stays as it is, to be recognised later.
            missing = for_column(file, name).missing_words
            texts = {code: code if code in missing else text for code, text in codes.items()}
            frame = frame.with_columns(pl.nth(frame.columns.index(name)).replace(texts))
    # These packages have no null for text: a blank is their missing value.
    frame = frame.with_columns(pl.col(pl.String).replace("", None))
    table = Table.of(frame.lazy())
    codes_by_index = {frame.columns.index(name): codes for name, codes in codes_of.items() if codes.count()}
    rows = table.frame.with_columns(codes.alias(f"m{index}") for index, codes in codes_by_index.items())
    return replace(
        table,
        frame=rows,
        value_labels=labels,
        with_missing_reasons=[f"c{index}" for index in codes_by_index],
        whole_floats=True,
    )


def variable_labels(path: Path) -> dict[str, str]:
    """The descriptions that a file which has been read gives its columns, for those that have one."""
    import polars_readstat

    metadata = polars_readstat.ScanReadstat(str(path)).metadata
    variables = metadata.get("variables") or metadata.get("columns") or []
    labels = {variable["name"]: " ".join((variable.get("label") or "").split()) for variable in variables}
    return {name: text for name, text in labels.items() if text}


def _times_in_full(
    path: Path, file: File, frame: pl.DataFrame, variable: Mapping[str, Any], metadata: Mapping[str, Any], scratch: Path
) -> pl.Series:
    """A column of times, as durations if any is outside 0 to 24 hours.

    The reader loses those, so the numbers are read from a copy whose format is not a time's.
    """
    import polars_readstat

    content, name, per_second = path.read_bytes(), variable["name"], 1
    end = metadata.get("data_offset") or len(content)
    if "format_type" in variable:  # SPSS stores a format as four bytes, and 5 is its plain number.
        time_format = bytes([variable["format_decimals"], variable["format_width"], variable["format_type"], 0])
        plain = time_format[:2] + b"\5\0"
        content = content[:end].replace(time_format, plain).replace(time_format[::-1], plain[::-1]) + content[end:]
    elif variable["format"].startswith("%"):
        content, per_second = re.sub(rb"%(-?)t[cC]", rb"%\g<1>9g", content[:end]) + content[end:], 1000
    else:
        time_format = variable["format"].rstrip("0123456789.").encode()
        content = re.sub(re.escape(time_format), lambda match: b"Q" + match[0][1:], content, flags=re.IGNORECASE)
    (copy := scratch / f"times{path.suffix}").write_bytes(content)
    index = frame.columns.index(name)
    numbers: pl.Series = polars_readstat.scan_readstat(str(copy), preserve_order=True).collect().to_series(index)
    if numbers.dtype.is_numeric():
        seconds = numbers.cast(pl.Float64).fill_nan(None).alias(name) / per_second
        micros = (seconds * 1e6).round().cast(pl.Int64)
        within = seconds.is_between(0, DAY, closed="left").all()
        times: pl.Series = (micros * 1000).cast(pl.Time) if within else micros.cast(pl.Duration("us"))
        return times
    if frame[name].has_nulls():
        raise BlockfxError(
            f"Column {name!r} of {file} has times that are missing or 24 hours or more, which cannot be told apart. "
            "Give it a numeric format, and save the file again.",
            Code.UNREADABLE_SOURCE,
        )
    return frame.to_series(index)


def coding_by_labels(outcome: OutcomeCoding, labels: Mapping[float, str]) -> OutcomeCoding:
    """The coding with labels in place of any codes that its options name."""
    texts = {label(code): text.strip() for code, text in labels.items()}
    texts = {code: text for code, text in texts.items() if code not in texts.values()}
    blank = texts.get(outcome.blank or "", outcome.blank)
    by_label = outcome.success is not None or str(blank).lower() in ANSWERS
    success = texts.get(outcome.success or "", outcome.success)
    return replace(outcome, success=success, blank=blank if by_label else outcome.blank)


def labelled_column(file: File, table: Table, column: str, name: str, role: Role) -> pl.Expr:
    """Labels in the order of their codes; but a measurement with a few labelled values stays a number."""
    code, labels = pl.col(column).cast(pl.Float64).fill_nan(None), table.value_labels[column]
    missing_codes = file.missing_codes(table.frame.collect_schema()[column])
    missing_codes += [value for value, text in labels.items() if text.strip() in file.missing_words]
    code = pl.when(~code.is_in(missing_codes)).then(code) if missing_codes else code
    present = _distinct_codes(table, code)
    known = {value: labels[value].strip() for value in present if value in labels}
    if role == "outcome" and len(known) == len(present) and all(text.lower() in ANSWERS for text in known.values()):
        return code.replace_strict({value: ANSWERS[text.lower()] for value, text in known.items()}, default=None)
    number = code.cast(pl.Float32) if table.frame.collect_schema()[column] == pl.Float32 else code
    if not known:
        return number
    if role == "label" or (role != "outcome" and len(known) == len(present)):
        return _as_enum(code, {value: known.get(value, label(value)) for value in present})
    codes = listed(f"{label(value)} = {text!r}" for value, text in known.items())
    warn(
        "Column "
        + as_column(name)
        + f" was read as codes ({codes}). If one means missing, pass "
        + missing_in(name, ["CODE"])
        + ".",
        Code.MISSING_CODE,
        name,
    )
    return number


def fully_labelled(table: Table, column: str) -> pl.Expr | None:
    """The column's labels, if every value in it has one."""
    code, labels = pl.col(column).cast(pl.Float64).fill_nan(None), table.value_labels[column]
    seen = _distinct_codes(table, code)
    return _as_enum(code, {value: labels[value].strip() for value in seen}) if labels.keys() >= set(seen) else None


def _distinct_codes(table: Table, code: pl.Expr) -> list[float]:
    return table.frame.select(code.drop_nulls().unique().sort()).collect().to_series().to_list()


def _as_enum(code: pl.Expr, labels: Mapping[float, str]) -> pl.Expr:
    """The labels as an Enum in the order of their codes. A label that several codes share gains its code."""
    uses = Counter(labels.values())
    texts = {value: text if uses[text] == 1 else f"{text} ({label(value)})" for value, text in labels.items()}
    return code.replace_strict(texts, default=None, return_dtype=pl.String).cast(pl.Enum(list(texts.values())))


def _refuse_truncated(path: Path, file: File, metadata: Mapping[str, Any]) -> None:
    """Refuse a Stata or SAS file that was cut short. The reader returns the rows and labels that are left."""
    with path.open("rb") as source, mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if "page_count" in metadata:
            whole = len(content) >= metadata["header_length"] + metadata["page_count"] * metadata["page_size"]
        elif "xpt_version" in metadata:
            whole = _transport_is_whole(content, file, metadata["row_length"])
        else:
            whole = "value_labels_offset" not in metadata or _stata_is_whole(content, metadata)
    if not whole:
        raise BlockfxError(f"Cannot read {file}: it is truncated. Get it again.", Code.DAMAGED_FILE)


def _transport_is_whole(content: mmap.mmap, file: File, row_length: int) -> bool:
    """Whether a SAS transport file ends after a whole row.

    The format has no row count, but fills its last record with blanks after the last row.
    """
    starts = [match.start() + XPORT_RECORD for match in OBSERVATIONS.finditer(content)]
    if len(starts) > 1:
        raise BlockfxError(
            f"{file} holds {len(starts)} data sets. Export the one to analyse to a file of its own.",
            Code.UNREADABLE_SOURCE,
        )
    if not starts or len(content) % XPORT_RECORD:
        return False
    rest = (len(content) - starts[0]) % row_length
    return not content[len(content) - rest :].strip(b" \0")


def _stata_is_whole(content: mmap.mmap, metadata: Mapping[str, Any]) -> bool:
    """Whether a Stata file has all its value labels, which come last.

    Stata 13 and later close with a tag; before that, each table gives its own length.
    """
    if metadata["version"] >= 117:
        return content.rfind(b"</stata_dta>") >= 0
    if metadata["version"] < 110 or not (offset := metadata["value_labels_offset"]):
        return True
    order: Literal["little", "big"] = "little" if metadata["byte_order"] == "Little" else "big"
    while offset < len(content):
        offset += 40 + int.from_bytes(content[offset : offset + 4], order)
    return bool(offset == len(content))
