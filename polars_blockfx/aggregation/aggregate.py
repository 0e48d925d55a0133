"""Directing an engine: the one place that decides how untidy covariates become numbers, and when sums are safe.

A glance at the first rows suggests pivots and says which columns have gaps. The engine then adds up products about
the pivots. Nothing rests on the glance: an unexpected gap turns a sum to NaN, and a poor pivot shows as cancellation.
Either sends the engine round again, in the second case about each cell's own means.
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
from polars_blockfx.aggregation.table import OUTCOME, CellTable, Feature, gaps, in_order, pool, refill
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


def aggregate(engine: Engine, partition: bool = False) -> CellTable:
    """A `partition` is only some of an experiment's rows, so it may rightly have a category for each of them."""
    plan, surveyed = _first_plan(engine, partition)
    while True:
        sums = engine.sums(plan)
        if surveyed and not sums.count.size:
            raise BlockfxError("The source gave rows once and none when read again. Read it into a table first.")
        limits.check_moment_size(sums.count.size, len(plan.terms))
        keys, repeats = tidy_keys(plan.inputs.spec, sums.keys)
        used = keyed(plan.inputs.spec, keys)
        if plan.outcome_gaps:
            used &= ~sums.keys[GAP].to_numpy()
        revised = _allow_for_gaps(plan, sums, used)
        if revised is not None:
            plan = revised
            continue
        table = _centre(plan, sums, keys, used)
        if plan.pivots is None or _precise(plan, sums, table):
            return pool(table) if repeats or plan.outcome_gaps else table
        plan = replace(plan, pivots=None)


def all_features(engine: Engine) -> tuple[Feature, ...]:
    """The covariates' columns, from a survey of every row."""
    return _features(engine.inputs, engine.survey(None, limits.MAX_COVARIATE_COLUMNS + 1), partition=False)


def _first_plan(engine: Engine, partition: bool) -> tuple[Plan, int]:
    """The plan that a survey suggests, and the number of rows surveyed."""
    inputs = engine.inputs
    survey = engine.survey(GLANCE_ROWS, limits.MAX_COVARIATE_COLUMNS + 1)
    features = _features(inputs, survey, partition)
    if inputs.texts and survey["rows"] == GLANCE_ROWS:
        survey = engine.survey(None, limits.MAX_COVARIATE_COLUMNS + 1)
        features = _features(inputs, survey, partition)
    outcome_gaps = any(survey[f"{column}_count"] < survey["rows"] for column in inputs.outcomes)
    plan = Plan(inputs, features, outcome_gaps, {column: _pivot(survey, column) for column in inputs.numbers})
    if len(plan.terms) >= WIDE and survey["rows"] and inputs.keys:
        cells, rows = engine.count_cells()
        limits.check_moment_size(cells * len(inputs.outcomes), len(plan.terms))
        plan = replace(plan, size=(cells, rows))
    return plan, survey["rows"]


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


def _allow_for_gaps(plan: Plan, sums: Sums, used: BoolArray) -> Plan | None:
    """A plan that expects the gaps which turned sums to NaN, or None if there were none."""
    features, outcome_gaps = set(plan.features), plan.outcome_gaps
    for index in plan.values:
        squares = sums.second[index, index]
        broken = ~np.isfinite(squares) & used
        if not broken.any():
            continue
        expected = plan.terms[index].fill if index else plan.outcome_gaps
        if expected or np.isinf(squares[broken]).any():
            spec, cell = plan.inputs.spec, sums.keys.row(int(broken.argmax()), named=True)
            name = plan.features[index - 1].covariate if index else spec.outcomes[cell.get(OUTCOME, 0)]
            raise infinite(name, named(spec.by, (cell[spec.key(each)] for each in spec.by)))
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
    return CellTable(
        inputs.spec, plan.features, inputs.declared, keys, sums.count * used, sums.count * ~used, mean, products
    )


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
    for i in plan.values:
        raw = np.bincount(classes, sums.second[i, i], size)
        centred = np.bincount(classes, table.products[positions(len(table.mean))[i, i]], size)
        if (raw[2::3] > MAX_CANCELLATION * centred[2::3]).any():
            return False
        # One unit has no spread to lose, but a distant pivot would round its value.
        if lone and (raw[1::3] > MAX_CANCELLATION * np.bincount(classes, table.mean[i] ** 2, size)[1::3]).any():
            return False
    return True
