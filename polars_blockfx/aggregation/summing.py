"""Answering a plan: rows to units, and units to each cell's sums."""

import operator
from dataclasses import replace
from functools import reduce

import numpy as np
import polars as pl

from polars_blockfx.aggregation import batches, clusters
from polars_blockfx.aggregation.engines.engine import FREQUENCY, Engine
from polars_blockfx.aggregation.plan import Monomial, Plan, Sums
from polars_blockfx.aggregation.units import ROWS, Units, row_terms
from polars_blockfx.base import limits
from polars_blockfx.base.errors import BlockfxError


def sums(engine: Engine, plan: Plan, recognised: bool) -> tuple[Sums, str | None]:
    """Also why some clusters cannot be used, if so. Unless the design is `recognised`, the plan may gain a split."""
    units, spec = row_terms(engine, plan), plan.inputs.spec
    if not (spec.clusters and spec.totals):
        return _as_sums(plan, _cells(engine, plan, units, plan.keys), units), None
    parts = clusters.collapse(engine, plan, units)
    if not recognised:
        plan = replace(plan, split=clusters.recognise(engine, parts))
    if plan.split is None and spec.average == "units":
        return _as_sums(plan, _cells(engine, plan, parts, plan.keys), parts), None
    if plan.split is not None and plan.width > limits.MAX_COVARIATE_COLUMNS:
        finding = f"{plan.parts:,} of them with {len(plan.features)} covariate columns are too many to hold"
        raise BlockfxError(clusters.lacking_combinations(plan.split, finding))

    units, arms = clusters.whole_clusters(engine, plan, parts)
    cells = _cells(engine, plan, units, [key for key in plan.keys if arms is None or key not in arms])
    lacking = cells[clusters.LACKING].to_numpy().sum()
    limits.check_moment_size(cells.height * plan.parts, plan.width)
    # Every arm of a whole plot gets the moments of them all, so that an entry stands alone.
    by_arm = [
        cells.with_columns(pl.col(f"{ROWS}{part}").alias(ROWS)).hstack(
            [] if arms is None else arms[[part] * cells.height]
        )
        for part in range(plan.parts)
    ]
    rest = engine.group(engine.filter(parts.frame, clusters.left_out(engine, plan)), plan.keys, parts.tallies(engine))
    frame = pl.concat([*by_arm, engine.fetch(rest)], how="diagonal_relaxed")
    found = _as_sums(
        plan, frame.with_columns(pl.exclude(plan.keys).fill_null(0)), replace(units, added=(ROWS, clusters.LACKING))
    )
    return found, clusters.why_lacking(engine, plan, units, lacking) if lacking else None


def _name(monomial: Monomial) -> str:
    return "_".join(["s", *map(str, monomial)])


def _cells(engine: Engine, plan: Plan, units: Units, keys: list[str]) -> pl.DataFrame:
    if batches.is_faster(engine, plan):
        found, each = batches.sums(engine, plan, units, keys)
        return found.hstack([pl.Series(_name(monomial), values) for monomial, values in each.items()])
    z = [engine.column(f"z{index}") for index in range(len(plan.terms))]
    frequency = [engine.column(FREQUENCY)] * units.frequency
    totals = {_name(()): frequency[0].sum() if frequency else engine.count()}
    totals |= {
        _name(each): reduce(operator.mul, [*(z[at] for at in each), *frequency]).sum() for each in plan.monomials
    }
    return engine.fetch(engine.group(units.frame, keys, totals | units.tallies(engine)))


def _as_sums(plan: Plan, cells: pl.DataFrame, units: Units) -> Sums:
    columns = cells.to_dict()

    def floats(name: str) -> np.ndarray:
        return np.asarray(columns[name].to_numpy(), dtype=np.float64)

    return Sums(
        plan,
        pl.DataFrame([columns[name] for name in plan.keys]),
        {monomial: floats(_name(monomial)) for monomial in [(), *plan.monomials]},
        {name: floats(name) for name in (*units.added, *units.peaks)},
    )
