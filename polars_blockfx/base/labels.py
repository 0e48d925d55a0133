"""How the values of factors and blocks are written, ordered, matched and numbered."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import timezone
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.base.arrays import IntArray, renumber
from polars_blockfx.base.errors import BlockfxError, listed, warn

# In order of precedence, for a factor that has several of them.
REFERENCE_WORDS = ("control", "placebo", "none", "no", "off", "absent", "false", "low", "-")
MANY_LEVELS = 15
LONG, SLOTS = 10_000, 2**14
COUNTABLE = (pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt32, pl.UInt16, pl.UInt8, pl.Boolean)


def label(value: object) -> str:
    """A value as text, the same whichever numeric type holds it."""
    if value is None:
        return "null"
    if isinstance(value, Decimal):
        return format(value.normalize(), "f")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return str(value)


def named(names: Iterable[str], values: Iterable[object]) -> str:
    return ", ".join(f"{name}={label(value)}" for name, value in zip(names, values, strict=True))


def default_order(values: Iterable[Any], declared: Sequence[str] | None = None) -> list[Any]:
    """A factor's levels, reference first."""
    levels = sorted(values)
    if declared is not None:
        return sorted(levels, key=lambda level: declared_place(level, declared))
    if not levels or not isinstance(levels[0], str):
        return levels
    words = [level.strip().casefold() for level in levels]
    first = [levels.pop(words.index(word)) for word in [word for word in REFERENCE_WORDS if word in words][:1]]
    if all(_is_number(level) for level in levels):
        levels.sort(key=float)
    return first + levels


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def find_level(factor: str, wanted: object, levels: Sequence[Any]) -> int:
    """The position of a level that the caller gave by value or as text."""
    texts = [label(level) for level in levels]
    if wanted in levels:
        return levels.index(wanted)
    if label(wanted) in texts:
        return texts.index(label(wanted))
    for index, level in enumerate(levels):
        if _spells(str(wanted), level):
            return index
    raise BlockfxError(f"Factor {factor!r} has no level {wanted!r}. Its levels are: {listed(map(repr, texts))}.")


def declared_place(level: object, declared: Sequence[str]) -> int:
    """The position of a level in an order that is given as text; past its end if it is not there."""
    if label(level) in declared:
        return declared.index(label(level))
    return next((index for index, text in enumerate(declared) if _spells(text, level)), len(declared))


def _spells(text: str, level: object) -> bool:
    """Whether the text is another way to write a number or a truth value, which is also 0 or 1."""
    if not isinstance(level, int | float | Decimal):
        return False
    if _is_number(text):
        return level == (float(text) if isinstance(level, float) else Decimal(text))
    return level == {"false": 0, "true": 1}.get(text.casefold())


def warn_of_similar_labels(name: str, column: pl.Series) -> None:
    if not isinstance(column.dtype, pl.String | pl.Categorical | pl.Enum):
        return
    labels = column.unique().drop_nulls().cast(pl.String)
    folded = labels.str.strip_chars().str.to_lowercase()
    if (alike := folded.is_duplicated()).any():
        example = labels.filter(folded == folded.filter(alike).min()).sort()
        warn(
            f"Column {name!r} has labels that differ only in case or padding ({listed(map(repr, example))}). "
            "They are treated as different; if they are the same, make them match."
        )
    if (folded == "").any():
        warn(f"Column {name!r} has a blank label, treated as a real one. If it means missing, make it null.")


def warn_of_numbers_as_text(covariate: str, levels: pl.Series) -> None:
    """Codes often have leading zeros, and are seldom so many."""
    levels = levels.drop_nulls().str.strip_chars()
    measured = levels.str.contains(r"^[-+]?\d+([.,]\d+)?$|^\d{4}-\d\d-\d\d")
    if measured.sum() >= MANY_LEVELS and not levels.str.contains(r"^0\d").any():
        warn(
            f"Covariate {covariate!r} is text, so its {levels.len():,} different numbers or dates were taken as "
            "categories. If they are measurements, convert the column."
        )


def number_rows(columns: Iterable[pl.Series], start: IntArray) -> IntArray:
    """Number the distinct rows of (`start`, *columns) 0, 1, ... in sorted order, nulls first."""
    codes, size = start, int(start.max(initial=0)) + 1
    for column in columns:
        ranks, count = _ranks(column)
        if size > 1 and size * count > 4 * codes.size + 1024:  # Past what `renumber` can do by counting.
            codes = renumber(codes)
            size = int(codes.max()) + 1
        if size > 1:
            ranks += codes * count
        codes, size = ranks, size * count
    return codes if codes is start else renumber(codes)


def _ranks(column: pl.Series) -> tuple[IntArray, int]:
    """A new array of non-negative integers in the order of the column's values, and a bound on them."""
    physical = column.to_physical() if column.dtype.is_temporal() or column.dtype == pl.Enum else column
    if physical.dtype in COUNTABLE and physical.null_count() < physical.len():
        gaps = physical.is_null().to_numpy() if physical.has_nulls() else None
        values = (physical if gaps is None else physical.fill_null(strategy="min")).to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2**31:
            ranks = np.subtract(values, low, dtype=np.int64)
            return (ranks, high - low + 1) if gaps is None else ((ranks + 1) * ~gaps, high - low + 2)
    codes, column = few_values(column) or (None, column)
    if isinstance(column.dtype, pl.Categorical | pl.Null):
        column = column.cast(pl.String)
    ranks = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
    return ranks if codes is None else ranks.take(codes), int(ranks.max(initial=0)) + 1


def few_values(column: pl.Series) -> tuple[IntArray, pl.Series] | None:
    """A long column's distinct values and each row's place among them, if they are few. Sorting every row is slow.

    Values are told apart by 64-bit hashes, which two of a thousand labels share once in 3e13 times.
    """
    if column.len() < LONG or not isinstance(column.dtype, pl.String | pl.Categorical | pl.Float64):
        return None
    hashes = column.hash().to_numpy().view(np.int64)
    slot, rows = hashes & (SLOTS - 1), np.full(SLOTS, -1)
    rows[slot] = np.arange(slot.size)
    # A value whose slot another one took gets a slot of its own, after the rest.
    displaced = np.flatnonzero(hashes.take(rows).take(slot) != hashes)
    if 8 * displaced.size > slot.size:
        return None
    _, first, own = np.unique(hashes[displaced], return_index=True, return_inverse=True)
    slot[displaced], rows = SLOTS + own, np.append(rows, displaced[first])
    taken = rows >= 0
    return (np.cumsum(taken) - 1).take(slot), column.to_frame("values")[rows[taken]].to_series()


def one_row_each(codes: IntArray) -> IntArray:
    """For each code 0, 1, ..., a row that has it."""
    rows = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    rows[codes] = np.arange(codes.size)
    return rows


def numbered_values(column: pl.Series) -> tuple[IntArray, list[Any]]:
    """Each row's number, and the distinct values that those stand for, which compare as they do in the column."""
    codes = number_rows([column], np.zeros(column.len(), dtype=np.int64))
    first = one_row_each(codes)
    # A gather is a query, which costs more than a few look-ups.
    values = column.gather(first).to_list() if first.size > 16 else [column[row] for row in first.tolist()]
    if column.dtype.is_temporal() and not _ascending(values):
        # Python compares times of one zone by the clock, on which an hour repeats when daylight saving ends.
        if getattr(column.dtype, "time_zone", None):
            values = [value and value.replace(tzinfo=timezone(value.utcoffset())) for value in values]
        if not _ascending(values):
            texts = column.gather(first).dt.to_string("iso")
            values = [text and _FineTime(text, rank) for rank, text in enumerate(texts)]
    return codes, values


def _ascending(values: Sequence[Any]) -> bool:
    return all(one < other for one, other in pairwise(value for value in values if value is not None))


class _FineTime(str):
    """A time with nanoseconds, which Python's own types lack: its text, sorted by time."""

    rank: int

    def __new__(cls, text: str, rank: int = 0) -> "_FineTime":
        self = super().__new__(cls, text)
        self.rank = rank
        return self

    def __lt__(self, other: str) -> bool:
        return self.rank < other.rank if isinstance(other, _FineTime) else super().__lt__(other)


def frame_of(theirs: Sequence[pl.Series], ours: Mapping[str, Any]) -> pl.DataFrame:
    """The user's columns, then ours with NaN as null. One of ours gains an underscore if its name is taken."""
    taken = {column.name for column in theirs}
    columns = list(theirs)
    for name, values in ours.items():
        while name in taken:
            name += "_"
        columns.append(pl.Series(name, values, nan_to_null=True))
    return pl.DataFrame(columns)
