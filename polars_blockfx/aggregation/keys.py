"""The columns that identify a cell, once an engine has returned them."""

from collections.abc import Collection, Iterable

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import OUTCOME, CellTable
from polars_blockfx.base.arrays import BoolArray
from polars_blockfx.base.errors import infinite, warn
from polars_blockfx.base.labels import default_order, label, widened
from polars_blockfx.base.numbering import numbered_values


def tidy_keys(spec: Spec, raw: pl.DataFrame, keep_infinite: bool = False) -> tuple[pl.DataFrame, bool]:
    """The keys with NaN as null, and whether that may have made two of them equal."""
    columns, repeats = [pl.Series(OUTCOME, np.zeros(raw.height, np.int32))], False
    for name in spec.keys:
        column = raw[spec.key(name)]
        if column.dtype.is_float():
            if not keep_infinite and column.is_infinite().any():
                raise infinite(name)
            repeats = repeats or bool(column.is_nan().any())
            column = (column if name in spec.by else widened(column)).fill_nan(None)
        columns.append(column)
    return pl.DataFrame(columns), repeats


def warn_of_listed_orders(table: CellTable, ordered: Collection[str]) -> None:
    """Warn of each factor that its source lists in another order than ours, unless the caller has `ordered` it."""
    for name, order in table.listed.items():
        if name in ordered or name in table.declared:
            continue
        ours = default_order(numbered_values(table.key(name).drop_nulls())[1])
        theirs = [level for level in order if level in ours]
        if len(theirs) == len(ours) and theirs != ours:
            warn(
                f"Factor {name!r} is an unordered category that lists its levels as {theirs}, but they are taken in "
                f"the order {ours}, the first being the reference. To follow the category, pass "
                f"levels={ {name: theirs} }; to keep this order, levels={ {name: ours} }."
            )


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


def texts_of(keys: pl.DataFrame) -> list[tuple[str, ...]]:
    """Each row's labels, the same whichever engine or numeric type gave them."""
    numbered = [numbered_values(widened(column)) for column in keys]
    return list(zip(*([label(values[code]) for code in codes] for codes, values in numbered), strict=True))
