"""The table of cell moments, and choosing from it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement, groupby
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_blockfx.aggregation.spec import Spec, covariate_fields
from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, differenced, pairs, positions
from polars_blockfx.base.codes import ERROR, WARNING, Code
from polars_blockfx.base.errors import Diagnostic, unknown, warn
from polars_blockfx.base.labels import default_order, label, named, widened
from polars_blockfx.base.numbering import number_rows, numbered_values, one_row_each
from polars_blockfx.base.wording import option

OUTCOME = "o"
THREADED_ROWS = 200_000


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
class Split:
    """The factors that vary within clusters, and the combinations of their levels, as text and in order."""

    factors: tuple[str, ...]
    arms: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class GroupDiagnostic:
    """Something that scanning the rows found about one outcome, in some of the `by` groups."""

    diagnostic: Diagnostic
    outcome: str
    groups: pl.DataFrame  # the `by` labels, under their internal names; it has no columns if there are none

    @classmethod
    def of(cls, diagnostic: Diagnostic, spec: Spec, position: int, keys: pl.DataFrame) -> "GroupDiagnostic":
        """For the outcome at this position, in the groups of these rows of keys."""
        groups = pl.DataFrame([keys[spec.key(name)] for name in spec.by])
        return cls(diagnostic, spec.outcomes[position] if spec.outcomes else "", groups)

    def in_first_group(self, spec: Spec) -> Diagnostic:
        if not spec.by:
            return self.diagnostic
        return self.diagnostic.within(f"For group {named(spec.by, self.groups.row(0))}: ")


def raise_first_error(spec: Spec, diagnostics: Iterable[GroupDiagnostic]) -> None:
    for finding in diagnostics:
        if finding.diagnostic.code.severity == ERROR:
            raise finding.in_first_group(spec).error()


@dataclass(frozen=True)
class CellTable:
    """One entry for each outcome and cell. Column 0 of the moments is the outcome; the features follow.

    A missing covariate value is filled with the mean of the cell's observed ones (0 if there is none), and flagged
    by a feature of its own. Any other fill is a linear change away: see `refill`.

    With an `origin`, the moments are of units' totals, laid out as in `estimation.totals.Totals`: two more columns
    follow the features, and a `split` repeats them all for each of its arms. The origin is then also the fill.

    Where each outcome has its own covariates, those that it lacks are zero in its entries, and covariates of different
    outcomes may take turns in the same columns. `of_outcomes` gives one outcome's table under its own names.
    """

    spec: Spec
    features: tuple[Feature, ...]
    declared: Mapping[str, tuple[str, ...]]  # the order of a factor's levels, where its type or the caller gave one
    keys: pl.DataFrame  # OUTCOME (a position in spec.outcomes), then spec.keys under their internal names
    count: IntArray  # (cells,), units used
    left_out: IntArray  # (cells,), rows that lack the outcome, a factor or a block
    mean: FloatArray  # (columns, cells)
    products: FloatArray  # (their pairs, cells), centred sums of products, packed
    cubes: FloatArray  # (those of `cubed`, cells), centred; NaN where they were not kept
    origin: FloatArray | None = None  # (S W, cells)
    unit_rows: IntArray | None = None  # (cells,), the rows used, where a unit may have several
    split: Split | None = None
    # The order in which the source lists a factor's levels without declaring it. It decides nothing.
    listed: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    # What scanning the rows found. Entries with an invalid value have moments of zero.
    diagnostics: tuple[GroupDiagnostic, ...] = ()
    # (pairs of S - 1, cells), for a split: the centred products of the outcome's totals less the first arm's. They
    # follow from `products`, but not with their digits where clusters lie far apart. Format 2 did not keep them.
    differences: FloatArray | None = None
    # Where each outcome has its own covariates: those that are kept in the columns of another, and that other.
    shared_columns: Mapping[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> IntArray:
        return self.count if self.unit_rows is None else self.unit_rows

    @property
    def has_weight(self) -> BoolArray:
        """The entries that count for something. Release 0.2.0 stored cells whose weights were all zero."""
        return (self.count > 0) if self.origin is None else (self.count > 0) & (self.mean[-1] > 0)

    @property
    def starts(self) -> range:
        """The first column of each arm that a unit holds."""
        return range(0, len(self.mean), len(self.features) + 1 + 2 * (self.origin is not None))

    @property
    def triples(self) -> list[tuple[int, ...]]:
        return cubed(len(self.features), self.origin is not None, len(self.starts))

    @property
    def arrays(self) -> dict[str, Any]:
        """Those that have an entry on their last axis."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def differenced(self) -> tuple[FloatArray, FloatArray]:
        """For a split: each entry's full products as `packed.differenced` gives them, and the table's `differences`."""
        width, parts = self.starts.step, len(self.starts)
        full = differenced(self.products.T, parts, None if self.differences is None else self.differences.T)
        first, second = pairs(parts - 1)
        return full, full[:, (first + 1) * width, (second + 1) * width].T

    def covariate_names(self, position: int) -> dict[str, str]:
        """For the outcome at this position: what each covariate in `features` stands for, if it stands for any."""
        return {self.shared_columns.get(name, name): name for name in self.spec.covariates_of(position)}

    @property
    def all_features(self) -> tuple[Feature, ...]:
        """`features`, and those of the covariates that share their columns."""
        sharing = (
            replace(feature, covariate=name)
            for name, host in self.shared_columns.items()
            for feature in self.features
            if feature.covariate == host
        )
        return in_order(self.spec, {*self.features, *sharing}) if self.shared_columns else self.features

    def key(self, name: str) -> pl.Series:
        return self.keys[self.spec.key(name)]

    def take(self, rows: IntArray, keys: bool = True) -> "CellTable":
        arrays = {name: _gather(values, rows) for name, values in self.arrays.items()}
        return replace(self, keys=self.keys[rows] if keys else self.keys.clear(), **arrays)

    def of_outcomes(self, outcomes: Sequence[str]) -> "CellTable":
        outcomes = list(map(self.spec.name_of, outcomes))
        for name in outcomes:
            if name not in self.spec.outcomes:
                raise unknown("outcome", name, self.spec.outcomes)
        places = np.array([outcomes.index(name) if name in outcomes else -1 for name in self.spec.outcomes], np.int32)
        renumbered = places[self.keys[OUTCOME].to_numpy()]
        keys = self.keys.with_columns(pl.Series(OUTCOME, renumbered))
        composite = {name: kind for name, kind in self.spec.composite.items() if name in outcomes}
        spec = replace(self.spec, outcomes=tuple(outcomes), composite=composite)
        diagnostics = tuple(finding for finding in self.diagnostics if finding.outcome in outcomes)
        table = replace(self, spec=spec, keys=keys, diagnostics=diagnostics).take(np.flatnonzero(renumbered >= 0))
        if not spec.outcome_covariates:
            return table
        by_outcome = [spec.outcome_covariates[self.spec.outcomes.index(name)] for name in outcomes]
        spec = replace(spec, **covariate_fields(by_outcome))
        features = {feature for feature in self.all_features if feature.covariate in spec.covariates}
        return _rearranged(replace(table, spec=spec), in_order(spec, features))

    def cell_numbers(self) -> IntArray:
        return number_rows(self.keys.iter_columns(), np.zeros(self.keys.height, dtype=np.int64))


def cubed(features: int, totals: bool, parts: int) -> list[tuple[int, ...]]:
    """The columns of each third moment that a table keeps: the outcome's, and for totals those with its denominator."""
    triples = list(combinations_with_replacement([0, features + 1] if totals else [0], 3))
    return [tuple(column + part * (features + 3) for column in triple) for part in range(parts) for triple in triples]


def stacked(tables: Sequence[CellTable]) -> CellTable:
    """The entries of tables that have the same columns, one after another."""
    if len(tables) == 1:
        return tables[0]
    if any(table.differences is not None for table in tables):
        tables = [replace(table, differences=table.differenced()[1]) for table in tables]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(table, name) for table in tables], axis=-1) for name in tables[0].arrays
    }
    keys = pl.concat([table.keys for table in tables], rechunk=True)
    diagnostics = tuple(finding for table in tables for finding in table.diagnostics)
    return replace(tables[0], keys=keys, diagnostics=diagnostics, **arrays)


def for_each_column(work: Callable[[int], object], columns: int, entries: int) -> None:
    """Call `work` with each column's number. With very many entries it waits for memory, so threads share the wait."""
    if entries < THREADED_ROWS:
        for column in range(columns):
            work(column)
        return
    with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
        # Each gets a copy of numpy's settings for errors.
        for job in [threads.submit(copy_context().run, work, column) for column in range(columns)]:
            job.result()


def sorted_in_place(table: CellTable) -> CellTable:
    """Very many entries in the order in which the estimators take them, so that those need no copy of the moments.

    The arrays are overwritten, since fresh memory would cost more than the moving. Entries that share the spec's keys
    leave the order as it is.
    """
    if table.count.size < THREADED_ROWS:
        return table
    spec = table.spec
    keys = [*map(table.key, spec.by), table.keys[OUTCOME], *map(table.key, dict.fromkeys(spec.factors + spec.keys))]
    place = number_rows(keys, np.zeros(table.count.size, dtype=np.int64))
    if place.max(initial=-1) + 1 < place.size:
        return table
    distinct = {id(values): values for values in table.arrays.values()}
    columns = [column for values in distinct.values() for column in np.atleast_2d(values)]

    def move(index: int) -> None:
        columns[index][place] = columns[index].copy()

    for_each_column(move, len(columns), place.size)
    return replace(table, keys=table.keys[one_row_each(place)])


def _gather(values: NDArray[Any], rows: IntArray) -> Any:
    if rows.size < THREADED_ROWS or values.ndim == 1:
        return values.take(rows, axis=-1)
    out = np.empty((len(values), rows.size))
    for_each_column(lambda column: values[column].take(rows, out=out[column], mode="clip"), len(values), rows.size)
    return out


def gaps(features: Sequence[Feature]) -> Iterator[tuple[int, int]]:
    """The moment columns of each numeric covariate that has missing values, and of its indicator."""
    flags = {feature.covariate: index for index, feature in enumerate(features, 1) if feature.kind == "missing"}
    for index, feature in enumerate(features, 1):
        if feature.is_value and feature.covariate in flags:
            yield index, flags[feature.covariate]


def with_features(table: CellTable, features: Sequence[Feature]) -> CellTable:
    """The moments of other features; one that the table lacks is zero in every row."""
    if tuple(features) == table.features:
        return table
    place = {feature: index for index, feature in enumerate(table.features, 1)}
    totals = table.origin is not None
    kept = np.array([0, *(place.get(feature, -1) for feature in features), *[len(place) + 1, len(place) + 2] * totals])
    source = np.concatenate([np.where(kept < 0, -1, kept + start) for start in table.starts])
    rows, columns = (source[side] for side in pairs(source.size))
    mean, products = table.mean[source], table.products[positions(len(table.mean))[rows, columns]]
    mean[source < 0] = 0
    products[(rows < 0) | (columns < 0)] = 0
    origin = table.origin
    if origin is not None:
        by_part = origin.reshape(len(table.starts), len(place) + 1, table.count.size)
        origin = np.concatenate(by_part[:, kept[:-2]] * (kept[:-2, None] >= 0))
    return replace(table, features=tuple(features), mean=mean, products=products, origin=origin)


def shared_columns(spec: Spec, features: Sequence[Feature]) -> dict[str, str]:
    """The covariates that can be kept in the columns of an earlier one, and that one.

    Two can share if no outcome has both, and their features are alike. Twenty outcomes that each have one covariate
    then take two columns, and not twenty-one.
    """
    shared: dict[str, str] = {}
    hosts: dict[tuple[Any, ...], dict[str, set[int]]] = defaultdict(dict)  # by their features, with their outcomes
    for name, run in groupby(features if spec.outcome_covariates else (), lambda feature: feature.covariate):
        alike = hosts[tuple((feature.kind, feature.level) for feature in run)]
        outcomes = {position for position, names in enumerate(spec.outcome_covariates) if name in names}
        host = next((host for host, taken in alike.items() if taken.isdisjoint(outcomes)), name)
        alike.setdefault(host, set()).update(outcomes)
        if host != name:
            shared[name] = host
    return shared


def in_shared_columns(table: CellTable, features: Sequence[Feature], shared: Mapping[str, str]) -> CellTable:
    """One outcome's moments of its own features, in the columns of a table of all the outcomes' `features`."""
    renamed = (replace(one, covariate=shared.get(one.covariate, one.covariate)) for one in table.features)
    table = replace(table, features=tuple(renamed), shared_columns=shared) if shared else table
    return with_features(table, [feature for feature in features if feature.covariate not in shared])


def with_all_features(table: CellTable, features: Sequence[Feature]) -> CellTable:
    """As `with_features`, for a table whose outcomes may each have their own covariates."""
    return _rearranged(table, features) if table.spec.outcome_covariates else with_features(table, features)


def _rearranged(table: CellTable, features: Sequence[Feature]) -> CellTable:
    """The same entries, with each outcome's covariates moved to the columns that these features give them."""
    shared, outcome = shared_columns(table.spec, features), table.keys[OUTCOME].to_numpy()
    parts = []
    for position in range(len(table.spec.outcomes)):
        names = table.covariate_names(position)
        part = table.take(np.flatnonzero(outcome == position), keys=False)
        part = with_features(part, [feature for feature in table.features if feature.covariate in names])
        renamed = tuple(replace(feature, covariate=names[feature.covariate]) for feature in part.features)
        parts.append(in_shared_columns(replace(part, features=renamed, shared_columns={}), features, shared))
    in_place = stacked(parts).take(np.argsort(np.argsort(outcome, kind="stable")), keys=False)
    return replace(in_place, keys=table.keys, diagnostics=table.diagnostics)


def in_order(spec: Spec, features: set[Feature]) -> tuple[Feature, ...]:
    """Features by covariate: the value or the sorted levels, then the indicator of being missing."""
    place = {name: index for index, name in enumerate(spec.covariates)}
    return tuple(sorted(features, key=lambda one: (place[one.covariate], one.kind == "missing", one.level or "")))


def tidy_keys(spec: Spec, raw: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """The keys with NaN as null, and whether that may have made two of them equal."""
    columns, repeats = [pl.Series(OUTCOME, np.zeros(raw.height, np.int32))], False
    for name in spec.keys:
        column = raw[spec.key(name)]
        if column.dtype.is_float():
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
                + option("levels", {name: theirs})
                + "; to keep this order, "
                + option("levels", {name: ours})
                + ".",
                Code.LEVEL_ORDER,
                name,
            )


def present(spec: Spec, keys: pl.DataFrame, names: Iterable[str]) -> BoolArray:
    """Which rows have a value in all the named key columns."""
    complete = np.ones(keys.height, dtype=bool)
    for name in names:
        column = keys[spec.key(name)]
        if column.has_nulls():
            complete &= column.is_not_null().to_numpy()
    return complete


def keyed(spec: Spec, keys: pl.DataFrame) -> BoolArray:
    """Which rows have their block and their arm. A null `by` value is a group like any other."""
    return present(spec, keys, spec.blocks + spec.factors)


def texts_of(keys: pl.DataFrame) -> list[tuple[str, ...]]:
    """Each row's labels, the same whichever engine or numeric type gave them."""
    numbered = [numbered_values(widened(column)) for column in keys]
    return list(zip(*([label(values[code]) for code in codes] for codes, values in numbered), strict=True))


def warnings_of(table: CellTable) -> list[Diagnostic]:
    """The warnings of a table's outcomes and of its scans, for a table that is stored without being analysed."""
    spec = table.spec
    diagnostics = [diagnostic for kind in spec.kinds for diagnostic in kind._diagnostics(spec)]
    diagnostics += [finding.in_first_group(spec) for finding in table.diagnostics]
    return [diagnostic for diagnostic in dict.fromkeys(diagnostics) if diagnostic.code.severity == WARNING]
