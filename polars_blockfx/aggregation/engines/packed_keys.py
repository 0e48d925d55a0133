"""Several short keys as one integer. With many groups, Polars then takes a half or a third of the time."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce

import polars as pl

BITS = 62
WHOLE = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
PACKED = "packed"


def group_packed(
    frame: pl.LazyFrame, keys: Sequence[str], aggregates: Mapping[str, pl.Expr], seen: pl.DataFrame
) -> pl.DataFrame | None:
    """None if the keys do not fit. The rows `seen` suggest their widths, and every row is checked."""
    types = frame.select(keys).collect_schema()
    widths = [_width(key, dtype, seen) for key, dtype in types.items()]
    if sum(widths) > BITS:
        return None
    # In sorted rows, any whole number may turn out to be the one that grows.
    growing = [dtype in WHOLE for dtype in types.values()]
    spare = (BITS - sum(widths)) // max(sum(growing), 1)
    sizes = [2 ** (width + spare * grows) for width, grows in zip(widths, growing, strict=True)]
    steps = [reduce(operator.mul, sizes[:at], 1) for at in range(len(keys))]

    # A null is 0, and a number is one more than itself.
    numbers = [_as_number(pl.col(key), dtype) for key, dtype in types.items()]
    codes = [(number + 1).fill_null(0) for number in numbers]
    fits = [number.is_between(0, size - 2).fill_null(True) for number, size in zip(numbers, sizes, strict=True)]
    packed = pl.when(pl.all_horizontal(fits)).then(reduce(operator.add, map(operator.mul, codes, steps)))
    cells = frame.group_by(packed.alias(PACKED)).agg(**aggregates).collect(engine="streaming")
    if cells[PACKED].has_nulls():
        return None
    own = (pl.col(PACKED) // step % size for step, size in zip(steps, sizes, strict=True))
    found = {key: _as_key(pl.when(code > 0).then(code - 1), types[key]) for key, code in zip(keys, own, strict=True)}
    return cells.with_columns(**found).select(*keys, *aggregates)


def _width(key: str, dtype: pl.DataType, seen: pl.DataFrame) -> int:
    """More than BITS, for a key that cannot be packed."""
    if dtype == pl.Boolean:
        return 2
    if dtype in WHOLE and key in seen and not (seen[key] < 0).any():
        return (int(seen.select(pl.max(key)).item() or 0) + 2).bit_length()
    if dtype == pl.Float64:
        # One that was computed, such as a time of exit, is likely to be as short as the floats that were seen.
        floats = [seen[key]] if key in seen else seen.select(pl.col(pl.Float64))
        if all((each.cast(pl.Float32) == each).all() for each in floats):
            return 33
    return BITS + 1


def _as_number(key: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Negative where that would lose something."""
    if dtype != pl.Float64:
        return key.cast(pl.Int64, wrap_numerical=True)
    short = key.cast(pl.Float32)
    bits = short.reinterpret(dtype=pl.UInt32).cast(pl.Int64)
    # Both zeros are one group, as are all NaNs.
    return pl.when((short.cast(pl.Float64) != key) | key.is_nan()).then(-1).otherwise(bits * (key != 0))


def _as_key(number: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    return (number.cast(pl.UInt32).reinterpret(dtype=pl.Float32) if dtype == pl.Float64 else number).cast(dtype)
