"""The table of cell moments, and the exact operations on it."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.base.arrays import FloatArray, IntArray, ratio
from polars_blockfx.base.errors import unknown
from polars_blockfx.base.labels import number_rows, one_row_each
from polars_blockfx.base.packed import pairs, positions

OUTCOME = "o"
THREADED_ROWS = 200_000

Faults = NDArray[np.object_]


@dataclass(frozen=True)
class Feature:
    """One numeric column made from a covariate: its value, or an indicator of a level or of being missing."""

    covariate: str
    kind: Literal["number", "seconds", "level", "missing"]
    level: str | None = None

    @property
    def is_value(self) -> bool:
        return self.kind in ("number", "seconds")

    def __str__(self) -> str:
        return (
            self.covariate if self.is_value else f"{self.covariate}[{'missing' if self.level is None else self.level}]"
        )


@dataclass(frozen=True)
class CellTable:
    """One entry for each outcome and cell. Column 0 of the moments is the outcome; the features follow.

    A missing covariate value is filled with the mean of the cell's observed ones (0 if there is none), and flagged
    by a feature of its own. Any other fill is a linear change away: see `refill`.
    """

    spec: Spec
    features: tuple[Feature, ...]
    declared: Mapping[str, tuple[str, ...]]  # the order of a factor's levels, where its type or the caller gave one
    keys: pl.DataFrame  # OUTCOME (a position in spec.outcomes), then spec.keys under their internal names
    count: IntArray  # (cells,), rows used
    left_out: IntArray  # (cells,), rows that lack the outcome, a factor or a block
    mean: FloatArray  # (W, cells)
    products: FloatArray  # (T, cells), centred sums of products, packed
    # (cells,), why an entry's mean and products could not be computed and are zero, or None. None if all could be.
    faults: Faults | None = None
    # The order in which the source lists a factor's levels without declaring it. It decides nothing.
    listed: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def key(self, name: str) -> pl.Series:
        return self.keys[self.spec.key(name)]

    def take(self, rows: IntArray, keys: bool = True) -> "CellTable":
        return replace(
            self,
            keys=self.keys[rows] if keys else self.keys.clear(),
            count=self.count[rows],
            left_out=self.left_out[rows],
            mean=_gather(self.mean, rows),
            products=_gather(self.products, rows),
            faults=None if self.faults is None else _if_any(self.faults[rows]),
        )

    def of_outcomes(self, outcomes: Sequence[str]) -> "CellTable":
        for name in outcomes:
            if name not in self.spec.outcomes:
                raise unknown("outcome", name, self.spec.outcomes)
        places = np.array([outcomes.index(name) if name in outcomes else -1 for name in self.spec.outcomes], np.int32)
        renumbered = places[self.keys[OUTCOME].to_numpy()]
        keys = self.keys.with_columns(pl.Series(OUTCOME, renumbered))
        return replace(self, spec=replace(self.spec, outcomes=tuple(outcomes)), keys=keys).take(
            np.flatnonzero(renumbered >= 0)
        )

    def cell_numbers(self) -> IntArray:
        return number_rows(self.keys.iter_columns(), np.zeros(self.keys.height, dtype=np.int64))


def _if_any(faults: Faults) -> Faults | None:
    return faults if faults.astype(bool).any() else None


def _gather(values: FloatArray, rows: IntArray) -> FloatArray:
    """Millions of cells in hash order miss the cache at every step, so threads wait for memory side by side."""
    if rows.size < THREADED_ROWS:
        return values.take(rows, axis=1)
    out = np.empty((len(values), rows.size))
    with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
        list(threads.map(lambda column, into: column.take(rows, out=into, mode="clip"), values, out))
    return out


def gaps(features: Sequence[Feature]) -> Iterator[tuple[int, int]]:
    """The moment columns of each numeric covariate that has missing values, and of its indicator."""
    flags = {feature.covariate: index for index, feature in enumerate(features, 1) if feature.kind == "missing"}
    for index, feature in enumerate(features, 1):
        if feature.is_value and feature.covariate in flags:
            yield index, flags[feature.covariate]


def refill(mean: FloatArray, products: FloatArray, value: int, flag: int, change: FloatArray) -> None:
    """Add `change` to the fill of column `value`, in place: that column gains `change` times column `flag`."""
    index = positions(len(mean))
    mean[value] += change * mean[flag]
    products[index[value]] += change * products[index[flag]]
    products[index[value, value]] += change * products[index[value, flag]]


def group_means(groups: IntArray, weights: FloatArray | IntArray, values: FloatArray) -> FloatArray:
    """Weighted means for each group, taken about a first estimate so that a large offset costs no digits."""
    total = np.bincount(groups, weights)
    rough = ratio(np.bincount(groups, weights * values), total)
    return rough + ratio(np.bincount(groups, weights * (values - rough[groups])), total)


def fill_with_group_means(table: CellTable, groups: IntArray) -> CellTable:
    """The moments with each missing value filled with the mean of the observed ones in its group of cells."""
    columns = list(gaps(table.features))
    if not columns:
        return table
    mean, products = table.mean.copy(), table.products.copy()
    for value, flag in columns:
        observed = np.rint(table.count * (1 - mean[flag]))
        refill(mean, products, value, flag, group_means(groups, observed, mean[value])[groups] - mean[value])
    return replace(table, mean=mean, products=products)


def pool(table: CellTable) -> CellTable:
    """Combine the entries that have the same keys (Chan, Golub and LeVeque's update), in sorted order."""
    if not table.keys.height:
        return table
    cell = table.cell_numbers()
    table = fill_with_group_means(table, cell)
    mean = np.stack([group_means(cell, table.count, column) for column in table.mean])
    apart = table.mean - mean[:, cell]
    products = [
        np.bincount(cell, own + table.count * apart[row] * apart[column])
        for own, row, column in zip(table.products, *pairs(len(mean)), strict=True)
    ]
    pooled = replace(
        table,
        keys=table.keys[one_row_each(cell)],
        count=np.bincount(cell, table.count).astype(np.int64),
        left_out=np.bincount(cell, table.left_out).astype(np.int64),
        mean=mean,
        products=np.array(products, dtype=np.float64),
    )
    if table.faults is None:
        return pooled
    faulty, faults = np.flatnonzero(table.faults.astype(bool)), np.full(pooled.count.size, None)
    faults[cell[faulty]] = table.faults[faulty]
    pooled.mean[:, cell[faulty]] = pooled.products[:, cell[faulty]] = 0
    return replace(pooled, faults=faults)


def with_features(table: CellTable, features: Sequence[Feature]) -> CellTable:
    """The moments of other features; one that the table lacks is zero in every row."""
    if tuple(features) == table.features:
        return table
    place = {feature: index for index, feature in enumerate(table.features, 1)}
    source = np.array([0, *(place.get(feature, -1) for feature in features)])
    rows, columns = (source[side] for side in pairs(source.size))
    mean, products = table.mean[source], table.products[positions(len(table.mean))[rows, columns]]
    mean[source < 0] = 0
    products[(rows < 0) | (columns < 0)] = 0
    return replace(table, features=tuple(features), mean=mean, products=products)


def in_order(spec: Spec, features: set[Feature]) -> tuple[Feature, ...]:
    """Features by covariate: the value or the sorted levels, then the indicator of being missing."""
    place = {name: index for index, name in enumerate(spec.covariates)}
    return tuple(sorted(features, key=lambda one: (place[one.covariate], one.kind == "missing", one.level or "")))
