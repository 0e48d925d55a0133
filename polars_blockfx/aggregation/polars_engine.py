"""Cell sums by a Polars streaming group-by."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import polars as pl

from polars_blockfx.aggregation import polars_batches
from polars_blockfx.aggregation.engine import GAP, LARGEST_PIVOT, Inputs, Plan, Sums, Term
from polars_blockfx.aggregation.spec import Kind, Request, Spec, position
from polars_blockfx.aggregation.table import OUTCOME
from polars_blockfx.base.errors import BlockfxError, first_line

# How much of a source that may be readable only once is kept in memory.
HELD_BYTES = 2**29


class PolarsEngine:
    """Building one reads the schema and no rows."""

    def __init__(self, frame: pl.LazyFrame, request: Request) -> None:
        spec, columns, self.types = _resolve(frame, request)
        kinds = {name: _kind(dtype) for name, dtype in self.types.items()}
        spec.check_kinds(kinds, self.types)
        enums = {name: self.types[name] for name in spec.factors}
        declared = {name: tuple(enum.categories) for name, enum in enums.items() if isinstance(enum, pl.Enum)}
        self.inputs = inputs = Inputs(spec, kinds, declared)
        self._engine: Literal["streaming", "in-memory"] = "streaming"
        self.promised_rows: int | None = None
        self._looked = False
        measures = {
            column: pl.repeat(0.0, pl.len()) if name is None else _measure(columns[name], self.types[name])
            for column, name in (inputs.outcomes | inputs.covariates).items()
        }
        self.frame = frame.select(**{key: columns[name] for key, name in inputs.keys.items()}, **measures)

    def in_memory(self) -> "PolarsEngine":
        """Read the source once, for jobs that need its rows in one fixed order."""
        self.frame = self.frame.collect().lazy()
        return self

    def _hold(self) -> None:
        """Python code may feed a scan from a stream, which a glance would use up. So its first reading is whole."""
        looked, self._looked = self._looked, True
        if looked or "PYTHON" not in self.frame.explain(optimized=False):
            return
        held, size, rows = [pl.DataFrame(schema=self.frame.collect_schema())], 0.0, 0
        for batch in self.frame.collect_batches(engine="streaming"):
            size, rows = size + batch.estimated_size(), rows + batch.height
            held.append(batch)
            if size > HELD_BYTES:
                held.clear()
        if held:
            self.frame = pl.concat(held).lazy()
        else:
            self.promised_rows = rows

    def survey(self, rows: int | None, most_levels: int) -> Mapping[str, Any]:
        self._hold()
        inputs = self.inputs
        numbers = pl.col(inputs.numbers)
        summaries = [
            pl.len().alias("rows"),
            pl.col(inputs.numbers + inputs.texts).count().name.suffix("_count"),
            numbers.mean().name.suffix("_mean"),
            numbers.min().name.suffix("_min"),
            numbers.max().name.suffix("_max"),
            *(pl.col(x).drop_nulls().unique().head(most_levels).implode().alias(f"{x}_levels") for x in inputs.texts),
            *(pl.col(k).drop_nulls().n_unique().alias(f"{k}_distinct") for k in inputs.counted),
        ]
        frame, engine = self.frame, self._engine
        if rows is not None:
            head = frame.head(rows).collect(engine="streaming")
            frame, engine = head.lazy(), "in-memory"
            if head.height < rows:
                # That was all of it: do not read it again, nor pay for starting a stream.
                self.frame, self._engine = frame, engine
            elif inputs.keys:
                summaries.append(self._cell().n_unique().alias("cells"))
        return frame.with_columns(numbers.fill_nan(None)).select(summaries).collect(engine=engine).row(0, named=True)

    def count_cells(self) -> tuple[int, int]:
        # An exact count of too many cells would itself run out of memory. The sketch errs by a few percent.
        counts = self.frame.select(cells=self._cell().approx_n_unique(), rows=pl.len())
        cells, rows = counts.collect(engine="streaming").row(0)
        return math.ceil(0.9 * cells), rows

    def _cell(self) -> pl.Expr:
        return pl.struct(list(self.inputs.keys)).hash()

    def sums(self, plan: Plan) -> Sums:
        rows = self.terms(plan)
        if polars_batches.is_faster(plan):
            return polars_batches.sums(plan, rows)
        z = [pl.col(f"z{index}") for index in range(len(plan.terms))]
        sums = [column.sum().alias(f"s{index}") for index, column in enumerate(z)]
        sums += [(z[i] * z[j]).sum().alias(f"s{i}_{j}") for i, j in plan.products]
        if plan.pivots is None:
            sums += [pl.col(f"p{index}").first() for index in plan.values]
        return Sums.from_frame(plan, self._group(rows, plan.keys, [pl.len().alias("n"), *sums]))

    def _group(self, rows: pl.LazyFrame, keys: list[str], sums: list[pl.Expr]) -> pl.DataFrame:
        """With millions of cells, short keys save a third of the time. The cast is strict, so none can be merged."""
        inputs = self.inputs
        wide = [key for key, name in inputs.keys.items() if self.types[name] == pl.Int64]
        if wide and self._engine == "streaming":
            short = (pl.col(key).cast(pl.Int8 if inputs.keys[key] in inputs.spec.factors else pl.Int32) for key in wide)
            with suppress(pl.exceptions.InvalidOperationError):
                cells = rows.with_columns(short).group_by(keys).agg(sums).collect(engine="streaming")
                return cells.with_columns(pl.col(wide).cast(pl.Int64))
        return rows.group_by(keys).agg(sums).collect(engine=self._engine)

    def terms(self, plan: Plan, stack: bool = True) -> pl.LazyFrame:
        """A row for each row and outcome: the plan's keys, its terms z0.. and, if it gave no pivots, the cell's p0.."""
        rows = self.frame
        shifts = [pl.col(column) - pivot for column, pivot in (plan.pivots or {}).items() if pivot]
        if shifts:
            rows = rows.with_columns(shifts)
        if plan.stacked and stack:
            numbered = {column: column[1:] for column in self.inputs.outcomes}
            others = [*self.inputs.keys, *self.inputs.covariates]
            rows = rows.rename(numbered).unpivot(
                list(numbered.values()), index=others, variable_name=OUTCOME, value_name="y"
            )
            rows = rows.with_columns(pl.col(OUTCOME).cast(pl.Int32))
        else:
            rows = rows.rename({"y0": "y"})
        if plan.outcome_gaps:
            rows = rows.with_columns(_is_missing("y").alias(GAP))

        pivots = {}
        if plan.pivots is None:
            pivots = {f"p{index}": source for index, source in plan.values.items()}
            means = {name: pl.col(source).fill_nan(None).mean() for name, source in pivots.items()}
            cells = rows.group_by(plan.keys).agg(**means).collect(engine="streaming")
            rows = rows.join(cells.lazy(), on=plan.keys, how="left", nulls_equal=True)
            rows = rows.with_columns(
                pl.when(pl.col(name).abs() < LARGEST_PIVOT).then(name).otherwise(0.0).alias(name) for name in pivots
            )
            rows = rows.with_columns(pl.col(source) - pl.col(name) for name, source in pivots.items())
        texts = set(self.inputs.texts)
        terms = {f"z{index}": _term(term, term.source in texts) for index, term in enumerate(plan.terms)}
        return rows.select(*(plan.keys if stack else ()), *pivots, **terms)


def _term(term: Term, text: bool) -> pl.Expr:
    column = pl.col(term.source)
    if not term.indicator:
        return column.fill_nan(0.0).fill_null(0.0) if term.fill else column.fill_null(math.nan)
    if term.level is not None:
        return column.eq_missing(pl.lit(term.level)).cast(pl.Float64)
    return (column.is_null() if text else _is_missing(term.source)).cast(pl.Float64)


def _is_missing(column: str) -> pl.Expr:
    return pl.col(column).is_nan().fill_null(True)


def _resolve(frame: pl.LazyFrame, request: Request) -> tuple[Spec, dict[str, pl.Expr], dict[str, pl.DataType]]:
    """The spec, and each of its columns as an expression with its type."""
    schema = frame.collect_schema()
    available = schema.names()
    roles: dict[str, list[str]] = {role: [] for role in request.roles()}
    columns: dict[str, pl.Expr] = {}
    types: dict[str, pl.DataType] = {}
    for role, items in request.roles().items():
        for item in items:
            for name, column, dtype in _expand(frame, item, schema, available):
                if name in columns and not column.meta.eq(columns[name]):
                    raise BlockfxError(f"Two different columns are named {name!r}. Give the expression an .alias.")
                roles[role].append(name)
                columns[name], types[name] = column, dtype
    return Spec(**{role: tuple(names) for role, names in roles.items()}), columns, types


def _expand(
    frame: pl.LazyFrame, item: str | pl.Expr, schema: pl.Schema, available: list[str]
) -> list[tuple[str, pl.Expr, pl.DataType]]:
    # By position: pl.col would read "*" and "^x$" as patterns.
    if isinstance(item, str):
        return [(item, pl.nth(position(item, available)), schema[item])]
    try:
        found = frame.select(item).collect_schema()
    except pl.exceptions.PolarsError as error:
        for name in item.meta.root_names():
            position(name, available)
        raise BlockfxError(f"The expression {item} cannot be used: {first_line(error)}.") from error
    if not found:
        raise BlockfxError(f"{item} selects no column. Check it against the frame's columns.")
    if item.meta.is_column_selection():
        return [(name, pl.nth(available.index(name)), dtype) for name, dtype in found.items()]
    if len(found) == 1:
        return [(name, item, dtype) for name, dtype in found.items()]
    return [(name, pl.struct(item).struct[index], dtype) for index, (name, dtype) in enumerate(found.items())]


def _kind(dtype: pl.DataType) -> Kind:
    if dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null):
        return "number"
    if dtype.is_temporal():
        return "seconds"
    return "text" if isinstance(dtype, pl.String | pl.Categorical | pl.Enum) else "other"


def _measure(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if _kind(dtype) == "text":
        return column.cast(pl.String)
    if not dtype.is_temporal():
        return column.cast(pl.Float64)
    ticks = column.to_physical().cast(pl.Float64)
    if dtype == pl.Date:
        return ticks * 86_400.0
    return ticks / {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(dtype, "time_unit", "ns")]
