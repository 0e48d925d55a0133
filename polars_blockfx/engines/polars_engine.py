"""An engine's steps in Polars, which streams."""

import math
import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, ClassVar, Literal

import polars as pl

from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import DAY
from polars_blockfx.base.wording import first_line
from polars_blockfx.engines.engine import (
    NUMBER,
    Column,
    ColumnStatistics,
    ColumnType,
    Content,
    Engine,
    Frame,
    Pinned,
    Wanted,
    opaque,
    position,
)

# How much of a source that may be readable only once is kept in memory.
HELD_BYTES = 2**29
# A stream reads several row groups ahead, which takes more memory than all the rest. A Parquet file is read in slices
# of this many values instead; or in longer ones, if that would read a row group more than so many times.
SLICE_VALUES = 10_000_000
SLICES_OF_A_ROW_GROUP = 8
# The products in a row from which batches beat a group-by. They do sooner where they also spare a file's stream.
FEWEST_PRODUCTS, FEWEST_PRODUCTS_IN_SLICES = 40, 24


class PolarsTable:
    def __init__(self, frame: pl.LazyFrame) -> None:
        self._frame, self._schema = frame, frame.collect_schema()
        self._available = self._schema.names()
        # Of the columns that `names_of` has named.
        self._expressions: dict[str, pl.Expr] = {}
        self.dtypes: dict[str, pl.DataType] = {}

    def names_of(self, column: Column) -> list[str]:
        selected = _expand(self._frame, column, self._schema, self._available)
        for name, expression, dtype in selected:
            if name in self._expressions and not expression.meta.eq(self._expressions[name]):
                raise BlockfxError(
                    f"Two different columns are named {name!r}. Give the expression an .alias.", Code.NAME_CLASH
                )
            self._expressions[name], self.dtypes[name] = expression, dtype
        return [name for name, _, _ in selected]

    def type_of(self, name: str) -> ColumnType:
        dtype = self.dtypes[name]
        levels = tuple(dtype.categories) if isinstance(dtype, pl.Enum) else None
        return ColumnType(_content(dtype), dtype, levels, dtype.is_float())

    def open(
        self, labels: Mapping[str, str], measures: Mapping[str, str | None], reported: Collection[str]
    ) -> tuple[Engine, Frame]:
        columns = {key: self._expressions[name] for key, name in labels.items()}
        columns |= {
            column: pl.repeat(0.0, pl.len()) if name is None else _measure(self._expressions[name], self.dtypes[name])
            for column, name in measures.items()
        }
        return opaque(PolarsEngine(len(columns)), self._frame.select(**columns))


@dataclass(frozen=True, eq=False)
class HeadSample:
    """The first rows of a frame that has more."""

    frame: pl.LazyFrame
    rows: pl.DataFrame
    keys: pl.DataFrame  # the columns of those that keys are made from

    @cached_property
    def lazy_rows(self) -> pl.LazyFrame:
        return self.rows.lazy()


@dataclass(frozen=True)
class PolarsEngine:
    width: int  # the number of columns that are read
    mode: Literal["streaming", "in-memory"] = "streaming"
    sample: HeadSample | None = None
    reads_slices: bool = False

    call_cost: ClassVar[float | None] = 4_000
    holds_groups: ClassVar[bool] = True

    @property
    def fewest_products(self) -> int:
        return FEWEST_PRODUCTS_IN_SLICES if self.reads_slices else FEWEST_PRODUCTS

    def pinned(self, frame: pl.LazyFrame, head_rows: int, key_columns: Sequence[str]) -> Pinned[pl.LazyFrame, pl.Expr]:
        frame, promised_rows = _held(frame) if _may_be_fed_by_python(frame) else (frame, None)
        head = frame.head(head_rows).collect(engine="streaming")
        if head.height < head_rows:
            # That was all of it: do not read it again, nor pay for starting a stream.
            return Pinned(replace(self, mode="in-memory"), head.lazy(), promised_rows)
        sample = HeadSample(frame, head, pl.DataFrame([head[name] for name in key_columns]))
        return Pinned(
            replace(self, sample=sample, reads_slices=_sliceable_file(frame) is not None), frame, promised_rows
        )

    def statistics(self, frame: pl.LazyFrame, wanted: Wanted, rows: int | None) -> ColumnStatistics:
        numbers = pl.col(wanted.numbers)
        aggregates = [
            pl.len().alias("n"),
            pl.col([*wanted.numbers, *wanted.texts]).count().name.suffix("_count"),
            numbers.mean().name.suffix("_mean"),
            numbers.min().name.suffix("_min"),
            numbers.max().name.suffix("_max"),
            *(pl.col(k).drop_nulls().n_unique().alias(f"{k}_distinct") for k in wanted.labels),
        ]
        for text in wanted.texts:
            levels = pl.col(text).drop_nulls().unique().head(wanted.most_levels)
            aggregates.append(levels.implode().alias(f"{text}_levels"))
        mode = self.mode
        if rows is not None and mode == "streaming":
            frame, mode = self._first_rows(frame, rows).lazy(), "in-memory"
            aggregates += [pl.struct(wanted.keys).hash().n_unique().alias("cells")] if wanted.keys else []
        row = frame.with_columns(numbers.fill_nan(None)).select(aggregates).collect(engine=mode).row(0, named=True)
        return ColumnStatistics.of(row, wanted, rows if self.mode == "streaming" else None)

    def _first_rows(self, frame: pl.LazyFrame, rows: int) -> pl.DataFrame:
        if self.sample is not None and self.sample.frame is frame and rows <= self.sample.rows.height:
            return self.sample.rows.head(rows)
        return self.fetch(frame.head(rows))

    def count_cells(self, frame: pl.LazyFrame, keys: Sequence[str]) -> tuple[int, int]:
        # An exact count of too many cells would itself run out of memory. The sketch errs by a few percent.
        counts = frame.select(cells=pl.struct(keys).hash().approx_n_unique(), rows=pl.len())
        cells, rows = counts.collect(engine="streaming").row(0)
        return math.ceil(0.9 * cells), rows

    def column(self, name: str) -> pl.Expr:
        return pl.col(name)

    def number(self, value: float) -> pl.Expr:
        return pl.lit(float(value), dtype=pl.Float64)

    def count(self) -> pl.Expr:
        return pl.len()

    def where(self, condition: pl.Expr, then: pl.Expr, otherwise: pl.Expr | None = None) -> pl.Expr:
        return pl.when(condition).then(then).otherwise(otherwise)

    def observed(self, values: pl.Expr) -> pl.Expr:
        return values.fill_nan(None)

    def equals(self, values: pl.Expr, text: str) -> pl.Expr:
        return values == pl.lit(text)

    def is_in(self, values: pl.Expr, wanted: Sequence[int | float | str]) -> pl.Expr:
        return values.is_in(wanted)

    def select(self, frame: pl.LazyFrame, keep: Sequence[str], new: Mapping[str, pl.Expr]) -> pl.LazyFrame:
        return frame.with_columns(**new).select(*keep, *new)

    def filter(self, frame: pl.LazyFrame, condition: pl.Expr) -> pl.LazyFrame:
        return frame.filter(condition)

    def head(self, frame: pl.LazyFrame, rows: int) -> pl.LazyFrame:
        if self.sample is not None and frame is self.sample.frame and rows == self.sample.rows.height:
            return self.sample.lazy_rows
        return frame.head(rows)

    def group(self, frame: pl.LazyFrame, keys: Sequence[str], aggregates: Mapping[str, pl.Expr]) -> pl.LazyFrame:
        if not keys:
            return frame.select(**aggregates)
        if self.sample is not None and frame is self.sample.lazy_rows:  # Too few to be worth a stream.
            return frame.group_by(keys).agg(**aggregates).collect(engine="in-memory").lazy()
        sample = self.sample if len(keys) > 1 else None
        if sample is not None and (cells := group_packed(frame, keys, aggregates, sample.keys)) is not None:
            return cells.lazy()
        return self.fetch(frame.group_by(keys).agg(**aggregates)).lazy()

    def join(self, left: pl.LazyFrame, right: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
        return left.join(right, on=keys, how="left", nulls_equal=True)

    def numbered(self, frame: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
        return self.group(frame, keys, {"n": pl.len()}).select(keys).sort(keys).with_row_index(NUMBER)

    def attach(self, frame: pl.LazyFrame, columns: Mapping[str, FloatArray]) -> pl.LazyFrame:
        shared = [name for name in frame.collect_schema() if name in columns]
        floats = frame.with_columns(pl.col(shared).cast(pl.Float64))
        return self.fetch(floats.join(pl.LazyFrame(dict(columns)), on=shared)).lazy()

    def fetch(self, frame: pl.LazyFrame) -> pl.DataFrame:
        return frame.collect(engine=self.mode)

    def batches(self, frame: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
        if (path := _sliceable_file(frame)) is None:
            yield from frame.collect_batches(chunk_size=rows, maintain_order=False, engine="streaming")
            return
        start, length = 0, max(SLICE_VALUES // self.width, _longest_row_group(path) // SLICES_OF_A_ROW_GROUP, 1)
        length += -length % rows if length > rows else 0
        while (part := frame.slice(start, length).collect(engine="streaming")).height:
            start += part.height
            yield from part.iter_slices(rows)
            del part


def _held(frame: pl.LazyFrame) -> tuple[pl.LazyFrame, int | None]:
    """The rows in memory; or, if they are too many, the frame itself and their number.

    Python code may feed a scan from a stream, which a head sample would use up. So its first scan is whole.
    """
    held, size, rows = [pl.DataFrame(schema=frame.collect_schema())], 0.0, 0
    for batch in frame.collect_batches(engine="streaming"):
        size, rows = size + batch.estimated_size(), rows + batch.height
        held.append(batch)
        if size > HELD_BYTES:
            held.clear()
    return (pl.concat(held).lazy(), None) if held else (frame, rows)


def _plan_nodes(frame: pl.LazyFrame) -> list[Any] | None:
    """The nodes of the optimized plan, with None for one that Polars does not show; None if it shows no plan.

    This is the interface that Polars gives other engines. It may change, so callers take the safe way without it.
    """
    try:
        visitor = frame._ldf.visit()
        nodes, waiting = [], [visitor.get_node()]
        while waiting:
            visitor.set_node(waiting.pop())
            waiting += visitor.get_inputs()
            try:
                nodes.append(visitor.view_current_node())
            except NotImplementedError:
                nodes.append(None)
    except (AttributeError, TypeError):
        return None
    return nodes


def _may_be_fed_by_python(frame: pl.LazyFrame) -> bool:
    nodes = _plan_nodes(frame)
    return nodes is None or any(node is None or type(node).__name__ == "PythonScan" for node in nodes)


def _sliceable_file(frame: pl.LazyFrame) -> Path | None:
    """The one local Parquet file whose rows are the frame's, if its reader can go straight to any of them."""
    *steps, scan = _plan_nodes(frame.slice(1, 1)) or [None]
    # A slice that reaches the scan has passed only through steps that work row by row.
    if any(type(step).__name__ not in ("Select", "HStack", "SimpleProjection") for step in steps):
        return None
    try:
        (path,), (offset, length) = scan.paths, scan.file_options.n_rows
        is_sliced = scan.scan_type[0] == "parquet" and scan.predicate is None and offset > 0 and length == 1
    except (AttributeError, TypeError, ValueError):
        return None
    return Path(str(path)) if is_sliced and Path(str(path)).is_file() else None


def _longest_row_group(path: Path) -> int:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(path)
    return max((int(metadata.row_group(index).num_rows) for index in range(metadata.num_row_groups)), default=0)


def _expand(
    frame: pl.LazyFrame, item: str | pl.Expr, schema: pl.Schema, available: list[str]
) -> list[tuple[str, pl.Expr, pl.DataType]]:
    """The name, expression and type of each column that an item stands for."""
    # By position: pl.col would read "*" and "^x$" as patterns.
    if isinstance(item, str):
        return [(item, pl.nth(position(item, available)), schema[item])]
    try:
        selected = frame.select(item).collect_schema()
    except pl.exceptions.PolarsError as error:
        for name in item.meta.root_names():
            position(name, available)
        raise BlockfxError(
            f"The expression {item} cannot be used: {first_line(error)}.", Code.INVALID_ARGUMENT
        ) from error
    if not selected:
        raise BlockfxError(f"{item} selects no column. Check it against the frame's columns.", Code.UNKNOWN_NAME)
    if item.meta.is_column_selection():
        return [(name, pl.nth(available.index(name)), dtype) for name, dtype in selected.items()]
    if len(selected) == 1:
        return [(name, item, dtype) for name, dtype in selected.items()]
    return [(name, pl.struct(item).struct[index], dtype) for index, (name, dtype) in enumerate(selected.items())]


def _content(dtype: pl.DataType) -> Content:
    if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
        return "number"
    if dtype.is_temporal():
        return "seconds"
    return "text" if isinstance(dtype, pl.String | pl.Categorical | pl.Enum) else "other"


def _measure(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if _content(dtype) == "text":
        return column.cast(pl.String)
    if not dtype.is_temporal():
        return column.cast(pl.Float64)
    ticks = column.to_physical().cast(pl.Float64)
    if dtype == pl.Date:
        return ticks * DAY
    return ticks / {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(dtype, "time_unit", "ns")]


BITS = 62
WHOLE = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64)
PACKED = "packed"


def group_packed(
    frame: pl.LazyFrame, keys: Sequence[str], aggregates: Mapping[str, pl.Expr], seen: pl.DataFrame
) -> pl.DataFrame | None:
    """A group-by on several keys packed into one integer, which hashes faster; or None if they do not fit in one.

    The rows `seen` suggest the keys' widths, and every row is checked.
    """
    types = frame.select(keys).collect_schema()
    widths = [_width(key, dtype, seen) for key, dtype in types.items()]
    if sum(widths) > BITS:
        return None
    # In sorted rows, any whole number may turn out to be the one that grows.
    growing = [dtype in WHOLE for dtype in types.values()]
    spare = (BITS - sum(widths)) // max(sum(growing), 1)
    sizes = [2 ** (width + spare * grows) for width, grows in zip(widths, growing, strict=True)]
    steps = [reduce(operator.mul, sizes[:index], 1) for index in range(len(keys))]

    # A null is 0, and a number is one more than itself.
    numbers = [_as_number(pl.col(key), dtype) for key, dtype in types.items()]
    codes = [(number + 1).fill_null(0) for number in numbers]
    fits = [number.is_between(0, size - 2).fill_null(True) for number, size in zip(numbers, sizes, strict=True)]
    packed = pl.when(pl.all_horizontal(fits)).then(reduce(operator.add, map(operator.mul, codes, steps)))
    cells = frame.group_by(packed.alias(PACKED)).agg(**aggregates).collect(engine="streaming")
    if cells[PACKED].has_nulls():
        return None
    parts = (pl.col(PACKED) // step % size for step, size in zip(steps, sizes, strict=True))
    unpacked = {
        key: _as_key(pl.when(code > 0).then(code - 1), types[key]) for key, code in zip(keys, parts, strict=True)
    }
    return cells.with_columns(**unpacked).select(*keys, *aggregates)


def _width(key: str, dtype: pl.DataType, seen: pl.DataFrame) -> int:
    """The bits that a key needs; more than BITS, if it cannot be packed."""
    if dtype == pl.Boolean:
        return 2
    if dtype in WHOLE and key in seen and (values := seen[key].drop_nulls().to_numpy()).min(initial=0) >= 0:
        return (int(values.max(initial=0)) + 2).bit_length()
    if dtype == pl.Float64:
        # One that was computed, such as an event time, is likely to be as short as the floats that were seen.
        floats = [seen[key]] if key in seen else seen.select(pl.col(pl.Float64))
        if all((column.cast(pl.Float32) == column).all() for column in floats):
            return 33
    return BITS + 1


def _as_number(key: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """The key as an integer, which is negative where that would lose something."""
    if dtype != pl.Float64:
        return key.cast(pl.Int64, wrap_numerical=True)
    short = key.cast(pl.Float32)
    bits = short.reinterpret(dtype=pl.UInt32).cast(pl.Int64)
    # Both zeros are one group, as are all NaNs.
    return pl.when((short.cast(pl.Float64) != key) | key.is_nan()).then(-1).otherwise(bits * (key != 0))


def _as_key(number: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    return (number.cast(pl.UInt32).reinterpret(dtype=pl.Float32) if dtype == pl.Float64 else number).cast(dtype)
