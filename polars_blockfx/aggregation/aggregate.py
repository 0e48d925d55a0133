"""Directing an engine: the one place that decides how untidy covariates become numbers, and when sums are safe.

A glance at the first rows suggests pivots and says which columns have gaps. The engine then adds up products about
the pivots. Nothing rests on the glance: an unexpected gap turns a sum to NaN, and a poor pivot shows as cancellation.
Either sends the engine round again, in the second case about each cell's own means.

The moments come from one reading, so a source may differ between readings. Where what an earlier one supplied does not
fit the last (its levels, its cells' means, its number of rows if reading may use it up), the source is refused.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.engine import GAP, Engine, Inputs, Plan, Sums
from polars_blockfx.aggregation.keys import keyed, tidy_keys
from polars_blockfx.aggregation.table import OUTCOME, CellTable, Faults, Feature, gaps, in_order, pool, refill
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, FloatArray
from polars_blockfx.base.errors import BlockfxError, infinite
from polars_blockfx.base.labels import named, number_rows
from polars_blockfx.base.packed import pairs, positions

GLANCE_ROWS = 16_384
# Squares about the pivots may be this many times the centred ones: three of sixteen digits.
MAX_CANCELLATION = 1e3
# From this many columns on, counting the cells first costs little beside the products.
WIDE = 10
# Nor is there need to count them if this many would fit, or if a glance has this few.
ROOMY_CELLS = 8_000_000
FEW_CELLS = 512
# Squares about a cell's means in an earlier reading may be this many times the centred ones.
MAX_DRIFT = 1e6


def aggregate(engine: Engine, partition: bool = False, *, keep_faults: bool = False) -> CellTable:
    """A `partition` is only some of an experiment's rows, so it may rightly have a category for each of them.

    An infinite value is an error; with `keep_faults`, and not in a partition, it is a fault of its entry instead.
    """
    keep_faults = keep_faults and not partition
    plan, surveyed = _first_plan(engine, partition)
    while True:
        sums = engine.sums(plan)
        _check_reading(engine, plan, sums, surveyed)
        limits.check_moment_size(sums.count.size, len(plan.terms))
        keys, repeats = tidy_keys(plan.inputs.spec, sums.keys, keep_infinite=keep_faults)
        used = keyed(plan.inputs.spec, keys)
        if plan.outcome_gaps:
            used &= ~sums.keys[GAP].to_numpy()
        faults = _faults(plan, sums, used, keep_faults)
        sound = used if faults is None else used & ~faults.astype(bool)
        revised = _allow_for_gaps(plan, sums, sound)
        if revised is not None:
            plan = revised
            continue
        table = _centre(plan, sums, keys, sound)
        if _precise(plan, sums, table):
            if faults is not None:
                table = replace(table, count=sums.count * used, left_out=sums.count * ~used, faults=faults)
            return pool(table) if repeats or plan.outcome_gaps else table
        if plan.pivots is None:
            raise _unsteady("different values each time that it was read")
        plan = replace(plan, pivots=None)


def _unsteady(what: str) -> BlockfxError:
    return BlockfxError(f"The source gave {what}. Read it into a table first: collect, store or cache it.")


def _check_reading(engine: Engine, plan: Plan, sums: Sums, surveyed: int) -> None:
    if surveyed and not sums.count.size:
        raise _unsteady("rows once and none when read again")
    if engine.promised_rows is not None:
        rows = int(sums.count.sum()) // len(plan.inputs.outcomes)
        if rows != engine.promised_rows:
            raise _unsteady(f"{engine.promised_rows:,} rows once and {rows:,} when read again")
    for column in plan.inputs.texts:
        # Each row has exactly one of a covariate's indicators, unless the survey did not see its level.
        marked = sum(first for first, term in zip(sums.first, plan.terms, strict=True) if term.source == column)
        if np.any(marked != sums.count):
            raise _unsteady(f"other values of {plan.inputs.covariates[column]!r} when read again")


def all_features(engine: Engine) -> tuple[Feature, ...]:
    """The covariates' columns, from a survey of every row."""
    return _features(engine.inputs, engine.survey(None, limits.MAX_COVARIATE_COLUMNS + 1), partition=False)


def _first_plan(engine: Engine, partition: bool) -> tuple[Plan, int]:
    """The plan that a survey suggests, and the number of rows surveyed."""
    inputs = engine.inputs
    survey = glance = engine.survey(GLANCE_ROWS, limits.MAX_COVARIATE_COLUMNS + 1)
    features = _features(inputs, survey, partition)
    if inputs.texts and survey["rows"] == GLANCE_ROWS:
        survey = engine.survey(None, limits.MAX_COVARIATE_COLUMNS + 1)
        features = _features(inputs, survey, partition)
    outcome_gaps = any(survey[f"{column}_count"] < survey["rows"] for column in inputs.outcomes)
    plan = Plan(inputs, features, outcome_gaps, {column: _pivot(survey, column) for column in inputs.numbers})
    if survey["rows"] and inputs.keys and (len(plan.terms) >= WIDE or _may_not_fit(engine, plan, glance)):
        cells, rows = engine.count_cells()
        limits.check_moment_size(cells * len(inputs.outcomes), len(plan.terms))
        plan = replace(plan, size=(cells, rows))
    return plan, survey["rows"]


def _may_not_fit(engine: Engine, plan: Plan, glance: Mapping[str, Any]) -> bool:
    """Whether cells are costly, and new ones were still turning up at the end of the glance."""
    room, cells = limits.most_cells(len(plan.terms)) // len(plan.inputs.outcomes), glance.get("cells", 0)
    if cells > room:
        return True
    if room >= ROOMY_CELLS or cells <= FEW_CELLS or glance["rows"] < GLANCE_ROWS:
        return False
    return bool(cells > 1.8 * engine.survey(GLANCE_ROWS // 2, 1).get("cells", 0))


def _features(inputs: Inputs, survey: Mapping[str, Any], partition: bool) -> tuple[Feature, ...]:
    spec = inputs.spec
    # Groups may each have levels of their own, so here only their average counts; each is checked in full later.
    groups = math.prod(survey[f"{spec.key(name)}_distinct"] + 1 for name in spec.by)
    limits.check_arms({name: survey[f"{spec.key(name)}_distinct"] // groups for name in spec.factors})
    features: set[Feature] = set()
    for column, name in inputs.covariates.items():
        kind = inputs.kinds[name]
        if kind == "text":
            levels = survey[f"{column}_levels"] or []
            if not partition:  # Narrower ones cost little, and are refused group by group.
                limits.check_not_identifier("Covariate", name, len(levels), survey["rows"], least=100)
            features.update(Feature(name, "level", level) for level in levels)
        else:
            features.add(Feature(name, "seconds" if kind == "seconds" else "number"))
        if survey[f"{column}_count"] < survey["rows"]:
            features.add(Feature(name, "missing"))
    limits.check_covariate_columns(Counter(feature.covariate for feature in features))
    return in_order(spec, features)


def _pivot(survey: Mapping[str, Any], column: str) -> float:
    """Zero where the data is near it, which saves a subtraction; else a round number, which keeps integers exact."""
    mean, low, high = (survey[f"{column}_{name}"] for name in ("mean", "min", "max"))
    if mean is None or not math.isfinite(mean + high - low) or abs(mean) <= 2 * (high - low):
        return 0.0
    if high == low:
        return float(low)
    step = 2.0 ** math.floor(math.log2(high - low) - 3)
    return float(round(mean / step) * step)


def _faults(plan: Plan, sums: Sums, used: BoolArray, keep: bool) -> Faults | None:
    """For each entry, the error of its first infinite value. Unless they are to be kept, the first is raised."""
    spec = plan.inputs.spec
    floats = {name: key for name in spec.keys if (key := sums.keys[spec.key(name)]).dtype.is_float()}
    found = [(name, key.is_infinite().fill_null(False).to_numpy()) for name, key in floats.items()]
    for index in plan.values:
        squares = sums.second[index, index]
        expected = plan.terms[index].fill if index else plan.outcome_gaps
        broken = (~np.isfinite(squares) if expected else np.isinf(squares)) & used
        if not broken.any():
            continue
        if index:
            found.append((plan.features[index - 1].covariate, broken))
        else:
            outcome = sums.keys[OUTCOME].to_numpy() if plan.stacked else 0
            found += [(name, broken & (outcome == place)) for place, name in enumerate(spec.outcomes)]
    found = [(name, broken) for name, broken in found if broken.any()]
    if not found:
        return None
    if not keep:
        name, broken = found[0]
        cell = sums.keys.row(int(broken.argmax()), named=True)
        raise infinite(name, named(spec.by, (cell[spec.key(each)] for each in spec.by)))
    faults = np.full(used.size, None)
    for name, broken in reversed(found):
        faults[broken] = str(infinite(name))
    return faults


def _allow_for_gaps(plan: Plan, sums: Sums, used: BoolArray) -> Plan | None:
    """A plan that expects the gaps which turned sums to NaN, or None if there were none."""
    features, outcome_gaps = set(plan.features), plan.outcome_gaps
    for index in plan.values:
        if not (np.isnan(sums.second[index, index]) & used).any():
            continue
        if index:
            features.add(Feature(plan.features[index - 1].covariate, "missing"))
        else:
            outcome_gaps = True
    if len(features) == len(plan.features) and outcome_gaps == plan.outcome_gaps:
        return None
    limits.check_covariate_columns(Counter(feature.covariate for feature in features))
    return replace(plan, features=in_order(plan.inputs.spec, features), outcome_gaps=outcome_gaps)


def _centre(plan: Plan, sums: Sums, keys: pl.DataFrame, used: BoolArray) -> CellTable:
    width = len(plan.terms)
    index = positions(width)
    count = sums.count.astype(np.float64)
    mean, products = np.empty((width, count.size)), np.empty((index.max() + 1, count.size))
    with np.errstate(invalid="ignore", over="ignore"):  # Rows that are left out may hold anything.
        for i in range(width):
            np.divide(sums.first[i], count, out=mean[i])
        for out, i, j in zip(products, *(side.tolist() for side in pairs(width)), strict=True):
            np.multiply(sums.first[i], mean[j], out=out)
            np.subtract(sums.second.get((i, j), sums.first[i] if i == j else 0.0), out, out=out)
        for i in plan.values:
            constant = np.flatnonzero(products[index[i, i]] <= 1e-14 * sums.second[i, i])
            products[index[i][:, None], constant] = 0
    if not used.all():
        mean[:, ~used] = products[:, ~used] = 0

    flags = dict(gaps(plan.features))
    for value, flag in flags.items():
        # Gaps were filled with the pivot; move the fill to the mean of the values observed.
        refill(mean, products, value, flag, mean[value] / np.maximum(1 - mean[flag], 0.5 / count))
    for i in plan.values:
        pivot = _pivots_used(plan, sums, keys, i)
        if np.any(pivot):
            mean[i] += np.where(used & (mean[flags[i]] < 1) if i in flags else used, pivot, 0)
    inputs = plan.inputs
    counts = sums.count * used, sums.count * ~used
    return CellTable(inputs.spec, plan.features, inputs.declared, keys, *counts, mean, products, listed=inputs.listed)


def _pivots_used(plan: Plan, sums: Sums, keys: pl.DataFrame, term: int) -> FloatArray | float:
    if plan.pivots is None:
        return sums.pivots[term]
    if term:
        return plan.pivots[plan.terms[term].source]
    by_outcome = np.array([plan.pivots[column] for column in plan.inputs.outcomes])
    return by_outcome[keys[OUTCOME].to_numpy()] if plan.stacked else float(by_outcome[0])


def _precise(plan: Plan, sums: Sums, table: CellTable) -> bool:
    """Whether centring left enough digits, in every arm of every group and outcome."""
    spec = table.spec
    columns = [table.keys[OUTCOME], *(table.key(name) for name in spec.by + spec.factors)]
    arm = number_rows(columns, np.zeros(table.count.size, dtype=np.int64))
    # Classes of cells: left out, one unit, more units.
    classes = 3 * arm + np.minimum(table.count, 2)
    size = 3 * (arm.max(initial=0) + 1)
    lone = bool((table.count == 1).any())
    most = MAX_DRIFT if plan.pivots is None else MAX_CANCELLATION
    for i in plan.values:
        squares = sums.second[i, i]
        if plan.pivots is None:
            # A pivot that shares eight digits with its cell's values loses none that they have.
            with np.errstate(invalid="ignore", over="ignore"):
                squares = np.maximum(squares - table.count * (1e-8 * sums.pivots[i]) ** 2, 0)
        raw = np.bincount(classes, squares, size)
        centred = np.bincount(classes, table.products[positions(len(table.mean))[i, i]], size)
        if (raw[2::3] > most * centred[2::3]).any():
            return False
        # One unit has no spread to lose, but a distant pivot would round its value.
        if lone and (raw[1::3] > most * np.bincount(classes, table.mean[i] ** 2, size)[1::3]).any():
            return False
    return True
