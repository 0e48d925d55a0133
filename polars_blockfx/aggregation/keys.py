"""The columns that identify a cell, once an engine has returned them."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import OUTCOME
from polars_blockfx.base.arrays import BoolArray
from polars_blockfx.base.errors import infinite


def tidy_keys(spec: Spec, raw: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """The keys with NaN as null, and whether that may have made two of them equal."""
    outcome = raw[OUTCOME].cast(pl.Int32) if OUTCOME in raw else pl.Series(OUTCOME, np.zeros(raw.height, np.int32))
    columns, repeats = [outcome], False
    for name in spec.keys:
        column = raw[spec.key(name)]
        if column.dtype.is_float():
            if column.is_infinite().any():
                raise infinite(name)
            repeats = repeats or bool(column.is_nan().any())
            column = (column if name in spec.by else widened(column)).fill_nan(None)
        columns.append(column)
    return pl.DataFrame(columns), repeats


def widened(column: pl.Series) -> pl.Series:
    """Short floats as Float64, through text, so that the level 0.1 does not become 0.10000000149."""
    if not column.dtype.is_float() or column.dtype == pl.Float64:
        return column
    # Polars writes a Float16 with the digits of a Float32.
    text = (
        column.cast(pl.String) if column.dtype == pl.Float32 else pl.Series(column.name, column.to_numpy().astype(str))
    )
    return text.cast(pl.Float64).fill_nan(None)


def present(spec: Spec, keys: pl.DataFrame, names: Iterable[str]) -> BoolArray:
    """Which rows have a value in all the named key columns."""
    found = np.ones(keys.height, dtype=bool)
    for name in names:
        column = keys[spec.key(name)]
        if column.has_nulls():
            found &= column.is_not_null().to_numpy()
    return found


def keyed(spec: Spec, keys: pl.DataFrame) -> BoolArray:
    """Which rows have their block and their arm. A null `by` value is a group like any other."""
    return present(spec, keys, spec.blocks + spec.factors)
