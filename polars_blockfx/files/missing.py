"""Codes for a missing value: those that the user names, and those that look like one. In SQL, for both engines."""

from collections.abc import Collection, Mapping

import polars as pl

from polars_blockfx.base.errors import option, warn
from polars_blockfx.base.labels import label, literal
from polars_blockfx.files.file import NAMED, Ask, File, fold, missing_in

SIZES = (9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 999.9, 7777, 8888, 9998, 9999, 99_999, 999_999, 9_999_999)
USUAL_CODES = [sign * size for size in SIZES for sign in (1, -1)]


def is_missing(file: File, column: str, dtype: pl.DataType) -> str:
    """A condition that is true where a column holds one of `file.missing`. A code matches however it is written."""
    tests = []
    if not dtype.is_numeric():
        column = f"CAST({column} AS VARCHAR)"
        tests = [f"{column} = " + literal(word) for word in file.missing_words]
    tests += [f"TRY_CAST({column} AS DOUBLE) = CAST('{code!r}' AS DOUBLE)" for code in file.missing_codes(dtype)]
    return " OR ".join(tests) or "false"


def warn_of_codes(file: File, ask: Ask, columns: Mapping[str, str]) -> None:
    """A usual code, such as -99, that lies far outside the other values. `columns` has the SQL for each name."""
    ends = ask([f"{end}({column})" for column in columns.values() for end in ("min", "max")]) if columns else ()
    for (name, column), extremes in zip(columns.items(), zip(ends[::2], ends[1::2], strict=True), strict=True):
        # Seven digits, because 999.9 may be held in single precision.
        codes = [code for end in extremes if end is not None and (code := float(f"{end:.7g}")) in USUAL_CODES]
        if not (codes := [code for code in codes if label(code) not in file.keep]):
            continue
        plain = " AND ".join(f"abs(abs({column}) - {size}) > 0.001" for size in SIZES)
        low, high = ask([f"{end}(CASE WHEN {plain} THEN {column} END)" for end in ("min", "max")])
        for code in codes if low is not None else ():
            if code < 0 <= low or 0 < high - low < max(low - code, code - high):
                warn(
                    f"Column {name!r} has {label(code)}, which looks like a code for missing: its other values run "
                    f"from {low:g} to {high:g}. It was read as a number. If it means missing, pass "
                    f"{missing_in(name, [label(code)])}; if not, {option('keep', [label(code)])}."
                )


def warn_of_unused_codes(file: File, used: Collection[str]) -> None:
    """For one column, that is not among those `used`."""
    known = {fold(name) for name in (*used, file.arm_column or "")}
    for found in filter(None, map(NAMED.fullmatch, file.missing_words)):
        if used and fold(found[1]) not in known and fold(found[1]) not in fold(file.where or ""):
            warn(f"{option('missing', [found[0]])} is for {found[1]!r}, which is no column used here. Check its name.")
