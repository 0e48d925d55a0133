"""The path for cells of many rows: the engine streams batches, which are sorted by cell and multiplied by BLAS."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import polars as pl

from polars_blockfx.aggregation.plan import Monomial, Plan
from polars_blockfx.aggregation.row_terms import UnitRows
from polars_blockfx.aggregation.source import FREQUENCY
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.numbering import few_values, number_ranked_rows, number_rows, one_row_each, ranks_of
from polars_blockfx.engines.engine import Engine

# A batch's column should stay in the processor's cache while it is sorted.
BATCH_ROWS = 2**17
BATCH_VALUES = 6_000_000
# BLAS does a product of at most this many multiplications on the calling thread. For a larger one it uses threads of
# its own, and several callers would then fight, at ten times the cost. So they take turns: BLAS's own number of threads
# belongs to the host program, and is never changed.
SMALL_PRODUCT = 2**18
SHORTEST_RUN = 48
# numpy lets other threads run only during a call on more than 500 runs, so a batch must have that many.
LONGEST_RUN = 256
# Where outcomes have matrices of their own, one of at most this many terms is quicker to multiply pair by pair.
FEW_TERMS = 4
# With so many rows in a cell's share of a batch, sorting costs no more than a group-by.
THICK_CELL = 10
_ONE_LARGE_PRODUCT = threading.Lock()


def is_faster(engine: Engine, plan: Plan) -> bool:
    """Whether a cell's share of a batch is enough work to pay for sorting it."""
    if engine.call_cost is None:
        return False
    cells, rows = plan.size or (1, 1)
    rows_of_a_cell = max(min(rows, _batch_rows(len(plan.terms))) / max(cells, 1), 1)
    # However thin the cells, a group-by of thousands of expressions is slower still.
    pays = rows_of_a_cell >= THICK_CELL or rows_of_a_cell * len(plan.monomials) >= engine.call_cost
    return pays and len(plan.monomials) >= engine.fewest_products


def _batch_rows(columns: int) -> int:
    return min(BATCH_ROWS, max(BATCH_VALUES // columns, 1))


@dataclass(frozen=True)
class Part:
    """The sums of some rows."""

    keys: pl.DataFrame
    sums: FloatArray  # (cells, the products's `sums`)
    maxima: FloatArray  # (cells, the units' maxima)


@dataclass(frozen=True)
class RowBatch:
    """Some rows as numpy arrays, so that the thread that adds them up need not call Polars."""

    keys: pl.DataFrame
    key_ranks: list[tuple[IntArray, int]]
    chunks: dict[str, list[FloatArray]]  # of each numeric column
    level_codes: list[IntArray]  # of each text covariate

    def column(self, name: str) -> FloatArray:
        chunks = self.chunks[name]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)


def sums_in_batches(
    engine: Engine, plan: Plan, units: UnitRows, keys: list[str]
) -> tuple[pl.DataFrame, dict[Monomial, FloatArray]]:
    """Each cell's keys with what is carried along, and its sum of each monomial."""
    products = _Products(plan, units, keys)
    frame = engine.select(units.frame, products.fetched, {})
    empty = engine.fetch(engine.head(frame, 0)).select(keys)
    parts = [Part(empty, np.zeros((0, len(products.sums))), np.zeros((0, len(units.maxima))))]
    fetched = engine.batches(frame, _batch_rows(len(products.fetched)))
    with closing(
        in_threads(products.add_up, (products.as_arrays(rows) for rows in fetched if rows.height))
    ) as batch_parts:
        for batch_keys, first_rows, batch_sums, maxima in batch_parts:
            part = Part(batch_keys[first_rows], batch_sums, maxima)
            if part.keys.height == parts[0].keys.height and part.keys.equals(parts[0].keys):
                with np.errstate(invalid="ignore", over="ignore"):
                    np.add(parts[0].sums, part.sums, out=parts[0].sums)
                    np.maximum(parts[0].maxima, part.maxima, out=parts[0].maxima)
                continue
            parts.append(part)
            if sum(later.keys.height for later in parts[1:]) > parts[0].keys.height:
                parts = [_merged(parts)]
                limits.check_moment_size(parts[0].keys.height * len(plan.outcomes), plan.width)
    total = _merged(parts)
    columns = dict(zip(products.sums, np.ascontiguousarray(total.sums.T), strict=True))
    carried = [pl.Series(name, columns[name]) for name in units.summed]
    carried += [pl.Series(name, values) for name, values in zip(units.maxima, total.maxima.T, strict=True)]
    return total.keys.hstack(carried), {monomial: columns[monomial] for monomial in [(), *plan.monomials]}


def _merged(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    keys = pl.concat([part.keys for part in parts], how="vertical_relaxed")
    cell = number_rows(keys.iter_columns(), np.zeros(keys.height, dtype=np.int64))
    first = one_row_each(cell)
    sums, maxima = (
        np.zeros((first.size, parts[0].sums.shape[1])),
        np.full((first.size, parts[0].maxima.shape[1]), -np.inf),
    )
    with np.errstate(invalid="ignore", over="ignore"):
        for part, cells in zip(
            parts, np.split(cell, np.cumsum([part.keys.height for part in parts[:-1]])), strict=True
        ):
            sums[cells] += part.sums
            maxima[cells] = np.maximum(maxima[cells], part.maxima)
    return Part(keys[first], sums, maxima)


@dataclass(frozen=True)
class _Matrix:
    """Some outcomes' terms as the rows of a matrix, after a row of ones.

    The ones and the covariates that all these outcomes have are multiplied by every row at once, and the other products
    are made one by one.
    """

    terms: list[int]
    left: int  # the number of rows that are multiplied by every row
    at_once: dict[Monomial, int]  # each one's place in that product
    alone: dict[Monomial, list[int]]  # each one's rows

    @classmethod
    def of(cls, plan: Plan, outcomes: list[int], dense: list[int], monomials: Iterable[Monomial]) -> "_Matrix":
        """For those of the terms and the monomials that belong to these outcomes."""
        used = {term for outcome in outcomes for term in (*plan.terms_of(outcome), *plan.differences(outcome))}
        shared = _common_covariates(plan, outcomes, dense)
        terms = shared + [term for term in dense if term in used and term not in shared]
        row, left = {term: index for index, term in enumerate(terms, 1)}, len(shared) + 1
        if len(outcomes) < len(plan.outcomes) and len(terms) <= FEW_TERMS:
            left = 0
        rows_of = {
            monomial: sorted([*[0] * (len(monomial) == 1), *map(row.__getitem__, monomial)])
            for monomial in monomials
            if all(map(row.__contains__, monomial))
        }
        at_once = {
            monomial: rows[0] * (len(terms) + 1) + rows[1]
            for monomial, rows in rows_of.items()
            if len(rows) == 2 and rows[0] < left
        }
        return cls(terms, left, at_once, {key: rows for key, rows in rows_of.items() if key not in at_once})

    @cached_property
    def places(self) -> IntArray:
        return np.fromiter(self.at_once.values(), np.int64)


def _common_covariates(plan: Plan, outcomes: Iterable[int], dense: list[int]) -> list[int]:
    """Those of the terms that are covariates of all these outcomes."""
    common = set.intersection(*(set(plan.terms_of(outcome)) for outcome in outcomes))
    return [term for term in dense if term in common and plan.terms[term].source in plan.columns.covariates]


def _matrices(plan: Plan, dense: list[int]) -> list[_Matrix]:
    """One matrix; or, if no covariate is common to all the outcomes, one for each set of covariates.

    A narrow matrix stays in the processor's cache between being gathered and being multiplied.
    """
    together = bool(_common_covariates(plan, plan.outcomes, dense))
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for outcome in plan.outcomes:
        groups[() if together else plan.columns.spec.covariates_of(outcome)].append(outcome)
    matrices, monomials = [], plan.monomials
    for outcomes in groups.values():
        matrices.append(matrix := _Matrix.of(plan, outcomes, dense, monomials))
        monomials = [key for key in monomials if key not in matrix.at_once and key not in matrix.alone]
    return matrices


class _Products:
    """What is multiplied how. A text covariate's indicators are not made: its rows are counted by level."""

    def __init__(self, plan: Plan, units: UnitRows, keys: list[str]) -> None:
        self._units, self._keys, self._scratch = units, keys, threading.local()
        self._texts = {
            text: [index for index, term in enumerate(plan.terms) if term.source == text] for text in units.texts
        }
        self._levels = {
            text: [plan.terms[term].level for term in indicators] for text, indicators in self._texts.items()
        }
        coded = {term for indicators in self._texts.values() for term in indicators}
        self._dense = [term for term in range(len(plan.terms)) if term not in coded and plan.reduced(term)]
        self._matrices = _matrices(plan, self._dense)
        small_run = SMALL_PRODUCT // max(max(matrix.left, 1) * (len(matrix.terms) + 1) for matrix in self._matrices)
        self._longest_run = min(small_run, LONGEST_RUN) if small_run >= SHORTEST_RUN else 1024
        self._turn = nullcontext() if small_run >= SHORTEST_RUN else _ONE_LARGE_PRODUCT
        carried = [*units.summed, *units.maxima, *[FREQUENCY] * units.frequency]
        self.fetched = [*keys, *(f"z{term}" for term in self._dense), *self._texts, *carried]

    @cached_property
    def sums(self) -> list[Monomial | str]:
        """What each column of a part's sums is."""
        names: list[Monomial | str] = [(), *self._units.summed]
        names += [monomial for matrix in self._matrices for monomial in (*matrix.at_once, *matrix.alone)]
        for index, indicators in enumerate(self._texts.values()):
            names += [
                tuple(sorted((term, *other)))
                for other in [(), *((dense,) for dense in self._dense)]
                for term in indicators
            ]
            names += [
                tuple(sorted((term, other)))
                for earlier in list(self._texts.values())[:index]
                for other in earlier
                for term in indicators
            ]
        return names

    def as_arrays(self, rows: pl.DataFrame) -> RowBatch:
        columns = rows.to_dict()
        keys = [columns.pop(key) for key in self._keys]
        level_codes = [_level_codes(columns.pop(text), levels) for text, levels in self._levels.items()]
        chunks = {name: [chunk.to_numpy() for chunk in column.get_chunks()] for name, column in columns.items()}
        return RowBatch(pl.DataFrame(keys), list(map(ranks_of, keys)), chunks, level_codes)

    @np.errstate(invalid="ignore", over="ignore")  # NaN and infinity are reported from the sums.
    def add_up(self, batch: RowBatch) -> tuple[pl.DataFrame, IntArray, FloatArray, FloatArray]:
        """The batch's keys, a row of each of its cells, and those cells' sums and maxima."""
        units = self._units
        cell = number_ranked_rows(batch.key_ranks, np.zeros(batch.key_ranks[0][0].size, dtype=np.int64))
        counts = np.bincount(cell)
        # numpy sorts 16-bit integers by radix.
        order, starts = (
            np.argsort(cell.astype(np.min_scalar_type(counts.size)), kind="stable"),
            np.cumsum(counts) - counts,
        )
        frequency = batch.column(FREQUENCY) if units.frequency else None
        sums = [
            np.column_stack(
                [
                    counts if frequency is None else np.bincount(cell, frequency),
                    *(np.bincount(cell, batch.column(name)) for name in units.summed),
                ]
            )
        ]
        sums += [
            self._products(batch, order, counts),
            *self._by_level(batch, cell, counts.size, frequency),
        ]
        maxima = [np.maximum.reduceat(batch.column(name).take(order), starts) for name in units.maxima]
        return batch.keys, order[starts], np.hstack(sums), np.reshape(maxima, (len(maxima), counts.size)).T.copy()

    def _products(self, batch: RowBatch, order: IntArray, counts: IntArray) -> FloatArray:
        """Each cell's rows are padded with zeros to whole runs of one length, so that one call multiplies them all."""
        lengths = np.unique(
            np.minimum(-(-counts.max() // np.array([1, 2, 3, 4, 6, 9, 16, 32, 64, 256])), self._longest_run)
        )
        length = int(lengths[((-(-counts // lengths[:, None])).sum(axis=1) * (lengths + 24)).argmin()])
        runs = -(-counts // length)
        first, rows = np.cumsum(runs) - runs, order.size
        source = np.full(runs.sum() * length, rows)
        source[np.repeat(np.tile([True, False], runs.size), np.ravel([counts, runs * length - counts], "F"))] = order

        near = self._buffer("near", rows + 1)
        near[rows] = 0

        def gather(name: str, out: FloatArray) -> FloatArray:
            np.concatenate(batch.chunks[name], out=near[:rows])
            return near.take(source, out=out, mode="clip")

        frequency = gather(FREQUENCY, np.empty(source.size)).reshape(-1, length) if self._units.frequency else None
        # Fresh memory costs more than the arithmetic. Rows a power of two apart would evict each other from the cache.
        widest = max(len(matrix.terms) for matrix in self._matrices) + 1
        scratch = self._buffer("z", widest * (source.size + 8)).reshape(-1, source.size + 8)[:, :-8]
        scratch[0] = 1
        by_run = []
        for matrix in self._matrices:
            z = scratch[: len(matrix.terms) + 1]
            for out, term in zip(z[1:], matrix.terms, strict=True):
                gather(f"z{term}", out)
            by_run += self._multiplied(matrix, z.reshape(len(z), -1, length), frequency)
        sums = np.hstack(by_run)
        return sums if len(sums) == counts.size else np.add.reduceat(sums, first)

    def _multiplied(self, matrix: _Matrix, z: FloatArray, frequency: FloatArray | None) -> list[FloatArray]:
        """Each run's sums of the products made at once, and of the others, from z of shape (rows, runs, length)."""
        weighted = z if frequency is None else z * frequency
        out = self._buffer("out", z.shape[1] * matrix.left * len(z)).reshape(z.shape[1], matrix.left, len(z))
        with self._turn:
            np.matmul(weighted[: matrix.left].transpose(1, 0, 2), z.transpose(1, 2, 0), out=out)
        pair = self._buffer("pair", z[0].size).reshape(z[0].shape)
        alone = [
            np.vecdot(np.multiply(weighted[one], z[more[0]], out=pair) if more else weighted[one], z[last])
            for one, *more, last in matrix.alone.values()
        ]
        return [
            out.reshape(len(out), matrix.left * len(z)).take(matrix.places, axis=1),
            np.reshape(alone, (len(alone), len(out))).T,
        ]

    def _by_level(
        self, batch: RowBatch, cell: IntArray, cells: int, frequency: FloatArray | None
    ) -> Iterator[FloatArray]:
        if not self._texts:
            return
        dense = [batch.column(f"z{term}") for term in self._dense]
        weights = [frequency, *(dense if frequency is None else (column * frequency for column in dense))]
        earlier: list[tuple[IntArray, int]] = []
        for levels, code in zip(self._levels.values(), batch.level_codes, strict=True):
            size = len(levels) + 2
            place = cell * size + code
            yield from (_added(place, weight, cells * size).reshape(cells, size)[:, :-2] for weight in weights)
            for other, width in earlier:
                both = _added((cell * width + other) * size + code, frequency, cells * width * size)
                yield both.reshape(cells, width, size)[:, :-2, :-2].reshape(cells, -1)
            earlier.append((code, size))

    def _buffer(self, name: str, size: int) -> FloatArray:
        if not hasattr(self._scratch, name) or getattr(self._scratch, name).size < size:
            setattr(self._scratch, name, np.empty(size + size // 8))
        return np.asarray(getattr(self._scratch, name)[:size])


def _added(place: IntArray, values: FloatArray | None, size: int) -> FloatArray:
    return np.bincount(place, values, size).astype(np.float64, copy=False)


def _level_codes(column: pl.Series, levels: list[str | None]) -> IntArray:
    """Each row's position among the levels. Nulls follow them, and last comes any level that the plan does not have."""
    rows, values = few_values(column) or (None, column)
    known = pl.Enum([level for level in levels if level is not None])
    codes = values.cast(known, strict=False).to_physical().cast(pl.Int64).fill_null(len(levels) + 1).to_numpy()
    codes = np.where(values.is_null().to_numpy(), len(known.categories), codes)
    return codes if rows is None else codes.take(rows)


Item = TypeVar("Item")
Done = TypeVar("Done")

# Each thread holds an item, so this bounds the memory.
MOST_THREADS = 8


def in_threads(work: Callable[[Item], Done], items: Iterable[Item]) -> Generator[Done, None, None]:
    """The results of `work`, in the order of the items, which the calling thread reads only a little ahead.

    `work` must not call Polars. Where Polars is our caller, all its threads may be waiting for us.
    """
    workers = min(pl.thread_pool_size(), MOST_THREADS)
    with ThreadPoolExecutor(workers) as threads:
        waiting: deque[Future[Done]] = deque()
        for item in items:
            waiting.append(threads.submit(work, item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        yield from (job.result() for job in waiting)
