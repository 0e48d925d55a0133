"""Arranging the cells that exist for `ols`, one analysis at a time."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import polars as pl

from polars_blockfx.aggregation.invalid_values import checked_weights, no_cluster
from polars_blockfx.aggregation.pooling import fill_with_group_means
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.field_designs import advice_for_blocks_of_one
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.notes import CONSTANT_YES_NO, extreme_outcome, note_asymmetry, note_covariates
from polars_blockfx.analysis.results import ModelResult
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import named
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import (
    Text,
    as_columns,
    as_method,
    as_term,
    counted,
    joined,
    option,
    some_of,
)
from polars_blockfx.estimation.covariates import uses
from polars_blockfx.estimation.regression.error_strata import ImbalanceError, is_nested
from polars_blockfx.estimation.regression.model import Model, least_squares
from polars_blockfx.estimation.regression.solution import Runs
from polars_blockfx.estimation.regression.terms import alias_chains, never_meet
from polars_blockfx.estimation.regression.variances import SATURATED_MODEL


def fit_models(layout: Layout) -> Iterator[ModelResult]:
    log = layout.log
    for design in layout.designs:
        factorial, levels = design.factorial, np.array(design.levels)
        if factorial.coding is None:
            with log.refusing(design.analyses):
                factorial = factorial.as_model(layout.options)
        used = np.flatnonzero(layout.table.count[design.entries] > 0)
        analysis = log.of_cell[design.entries[used]]
        order = np.argsort(analysis, kind="stable")
        for mine in np.split(used[order], np.flatnonzero(np.diff(analysis[order])) + 1):
            if mine.size and not log.refused[each := log.of_cell[design.entries[mine[0]]]]:
                result = None
                with log.refusing([each]):
                    result = _fit(layout, factorial, int(each), design.entries[mine], levels.take(mine, axis=1))
                if result is not None and not log.refused[each]:
                    yield result


def _fit(layout: Layout, factorial: Factorial, analysis: int, entries: IntArray, levels: IntArray) -> ModelResult:
    assert factorial.coding is not None
    options = layout.options
    limits.check_model_size(entries.size, len(factorial.coding.terms) + len(layout.table.mean))
    runs = _runs(layout, entries, levels)
    if 0 < (size := np.abs(runs.mean[0]).max()) < limits.OUTCOME_SIZES[0] or size > limits.OUTCOME_SIZES[1]:
        raise BlockfxError(extreme_outcome(size), Code.INVALID_VALUE)
    try:
        model = least_squares(runs, factorial.coding, options.variance, options.small_sample)
    except ImbalanceError as imbalance:
        raise BlockfxError(_unbalanced(layout, runs, str(imbalance)), Code.UNBALANCED_DESIGN) from None
    return ModelResult(factorial, np.array([analysis]), model, record(layout, factorial, analysis, model))


def _runs(layout: Layout, entries: IntArray, levels: IntArray) -> Runs:
    table, spec = layout.table, layout.table.spec
    weight = np.ones(entries.size)
    for name in spec.weights:
        weight = checked_weights(table.key(name).gather(entries).cast(pl.Float64).to_numpy(), name)
    kept = np.arange(entries.size)

    def numbered(names: tuple[str, ...]) -> IntArray:
        return number_rows((table.key(name).gather(entries[kept]) for name in names), np.zeros_like(kept))

    kept = kept[np.argsort(numbered(spec.blocks), kind="stable")]
    part = fill_with_group_means(table.take(entries[kept], keys=False), np.zeros_like(kept))
    block, cluster, weight, count = numbered(spec.blocks), None, weight[kept], part.count.astype(np.float64)
    error_units = {}
    for columns in filter(None, [spec.clusters, *map(tuple, layout.options.error_strata)]):
        if any(table.key(name).gather(entries[kept]).has_nulls() for name in columns):
            raise no_cluster(columns).error()
        error_units[columns] = numbered(columns)
    if spec.clusters:
        cluster = error_units[spec.clusters]
        _check_nested(layout, entries[kept], block, cluster)
        if spec.average == "clusters":
            weight = weight / np.bincount(cluster, weight * count)[cluster]
    weight = weight * (count.sum() / (weight @ count))
    moments = part.mean, part.products, part.cubes[0]
    return Runs(levels.take(kept, axis=1), block, cluster, weight, count, *moments, error_units)


def _unbalanced(layout: Layout, runs: Runs, reason: str) -> Text:
    """The refusal of a design that has no error strata, with the robust analysis that respects its levels."""
    spec, units = layout.table.spec, runs.error_units
    enclosing = (
        list(columns)
        for columns, outer in (*units.items(), (spec.blocks, runs.block))
        if outer.any() and all(is_nested(unit, outer) for unit in units.values())
    )
    clusters = next(enclosing, None)
    robust = option("variance", "robust")
    if clusters is None:
        robust += ", with the columns of the crossed levels as covariates of text"
    elif tuple(clusters) != spec.clusters:
        robust += " and " + option("clusters", clusters)
    if layout.options.error_strata:
        robust += ", in place of " + option("error_strata")
    return (
        option("variance", "pooled")
        + " needs a balanced design with "
        + option("error_strata" if layout.options.error_strata else "clusters")
        + f", but {reason}."
        + _restarting_labels(layout, runs)
        + " Use "
        + robust
        + "."
    )


def _restarting_labels(layout: Layout, runs: Runs) -> Text:
    """A hint for a level whose units span blocks, which they seldom are meant to."""
    for columns, unit in runs.error_units.items():
        if not is_nested(unit, runs.block) and not is_nested(runs.block, unit):
            units, blocks = as_columns(columns, ":"), ", ".join(layout.table.spec.blocks)
            return " If each block has its own units of " + units + f", add {blocks} to those columns."
    return ""


def _check_nested(layout: Layout, entries: IntArray, block: IntArray, cluster: IntArray) -> None:
    """A cluster lies in one block, or holds its blocks whole."""
    table, spec = layout.table, layout.table.spec
    if cluster.max() < 1:
        raise BlockfxError(
            "There are too few clusters: only one. Check that clusters names the unit that was randomized.",
            Code.TOO_FEW_UNITS,
        )
    pairs = one_row_each(number_rows([pl.Series(block)], cluster))
    crossed = pairs[(np.bincount(cluster[pairs])[cluster[pairs]] > 1) & (np.bincount(block[pairs])[block[pairs]] > 1)]
    if crossed.size:
        example = named(spec.clusters, (table.key(name)[int(entries[crossed[0]])] for name in spec.clusters))
        raise BlockfxError(
            f"{counted(np.unique(cluster[crossed]).size, 'cluster')} (such as {example}) share several blocks with "
            "other clusters. If the clusters' labels start again in each block, add the block to clusters. If the "
            "blocks are periods, pass them as a categorical covariate.",
            Code.INCONSISTENT_CLUSTERS,
        )


def record(layout: Layout, factorial: Factorial, analysis: int, model: Model) -> list[str | None]:
    """Log a model's diagnostics, and give for each term that cannot be estimated the reason."""
    log, solution, runs = layout.log, model.solution, model.solution.runs
    means = (runs.mean[1:] @ runs.mass / runs.mass.sum())[None]
    basis = solution.scatter[None], solution.varies[None], np.array([solution.covariate_rank]), np.array([np.inf])
    rows = np.array([runs.count.sum()], dtype=np.int64)
    note_covariates(log, np.array([analysis]), rows, *uses(layout.covariates, means, *basis), "blocks")
    log.record(analysis, Code.MODEL_ASSUMPTION, _assumptions(layout, factorial))

    terms = factorial.terms(layout.options)
    estimable = model.estimable(terms.weights)
    reasons = [
        None if able else _why_not(layout, model, list(terms.names), term) for term, able in enumerate(estimable)
    ]
    by_reason, mains = defaultdict(list), sum(factorial.shape) - len(factorial.shape)
    for name, reason in zip(terms.names, reasons, strict=True):
        by_reason[reason].append(name)
    if lost := [
        some_of(map(as_term, names), 4) + (" is " if len(names) == 1 else " are ") + why
        for why, names in by_reason.items()
        if why
    ]:
        text: Text = f"{counted(int((~estimable).sum()), 'term')} cannot be estimated: " + some_of(lost, 6, "; ") + "."
        if runs.count.sum() == runs.block_mass.size:
            text += " " + advice_for_blocks_of_one(layout.table.spec, layout.options)
        elif not estimable[:mains].all() and not estimable[mains:].all():
            text += (
                " With "
                + option("max_order", 1)
                + " the interactions are taken to be zero, which may give the main effects."
            )
        log.record(analysis, Code.NOT_ESTIMABLE, text)
    _note_restrictions(layout, factorial, analysis, model)

    variances = np.diagonal(model.covariance(terms.weights)[0])
    errorless = estimable & np.isnan(variances)
    if model.source is SATURATED_MODEL:
        text = (
            "The model leaves no residual, so there are no standard errors. Leave out interactions with "
            + option("max_order")
            + "."
        )
        log.record(analysis, Code.NO_STANDARD_ERROR, text)
    elif errorless.any():
        unsure = some_of(map(as_term, np.array(terms.names)[errorless]))
        units = "units in an error stratum" if layout.options.error_strata else "clusters"
        text = f"There are too few {units} for a standard error of " + unsure + "." + _restarting_labels(layout, runs)
        log.record(analysis, Code.NO_STANDARD_ERROR, text, "clusters")
    tails = model.tails(terms.weights[:mains], variances[None, :mains])
    note_asymmetry(log, np.array([analysis]), tails)
    if tails is not None and tails.asymmetric.any() and not variances.any():
        log.record(analysis, Code.NO_VARIATION, CONSTANT_YES_NO)
    if model.source is not SATURATED_MODEL:
        log.record(analysis, Code.VARIANCE_SOURCE, model.source.explanation)
    if layout.options.is_classical and runs.error_units:
        _note_factors_within(layout, factorial, analysis, runs)
    return [None if reason is None else str("This term is " + reason + ".") for reason in reasons]


def _note_factors_within(layout: Layout, factorial: Factorial, analysis: int, runs: Runs) -> None:
    """No data can show a level of randomization that was not named, so say where one could hide."""
    units = runs.error_units
    within = [
        name
        for name, level in zip(factorial.factors, runs.levels, strict=True)
        if not any(is_nested(unit, level) for unit in units.values())
    ]
    if len(within) > 1:
        finest = max(units, key=lambda columns: units[columns].max())
        strata = [*map(list, layout.options.error_strata or [finest]), [*finest, within[0]]]
        text = (
            as_columns(within)
            + " vary within the units of "
            + as_columns(finest, ":")
            + ", and are taken to be randomized together. "
            "If one was applied to larger plots, its tests here are too liberal: name those plots too, as in "
            + option("error_strata", strata)
            + "."
        )
        layout.log.record(analysis, Code.RANDOMIZED_TOGETHER, text)


def _assumptions(layout: Layout, factorial: Factorial) -> Text:
    options, parts = layout.options, []
    if options.max_order is not None and options.max_order < len(factorial.factors):
        left_out = "interactions" if options.max_order == 1 else f"terms of more than {options.max_order} factors"
        parts.append(f"{left_out} are taken to be zero, or else are averaged as the design averages them")
    if layout.table.spec.blocks:
        parts.append("effects are taken to be alike in all blocks, which count by their precision and not their size")
    if options.estimand == "population":
        parts.append("its variances already allow for sampling the units")
    parts = parts or ["an interaction of which nothing can be estimated is taken to be zero"]
    return as_method("ols") + f" is model-assisted: {'; '.join(parts)}."


def _why_not(layout: Layout, model: Model, names: list[str], term: int) -> Text:
    solution = model.solution
    change = solution.aliasing.partner(term)
    within, among = (change @ matrix @ change for matrix in (solution.gram, solution.between))
    small = 1e-9 * solution.runs.mass.sum() * (change @ change)
    others = [names[other] for other in np.flatnonzero(change) if other != term]
    nuisance = "the covariates" if within > small else "the blocks" if among > small else None
    if others:
        return "aliased with " + some_of(map(as_term, others), 4) + (f" and {nuisance}" if nuisance else "")
    return f"confounded with {nuisance}" if nuisance else "the same in every row"


def _note_restrictions(layout: Layout, factorial: Factorial, analysis: int, model: Model) -> None:
    levels, names = model.solution.runs.levels, factorial.factors
    if max(factorial.shape) == 2 and (chains := alias_chains(levels > 0)):
        texts = (
            joined(
                " = ",
                (
                    "-" * (sign != chain[0][0]) + as_term(":".join(names[factor] for factor in term), whole=True)
                    for sign, term in chain
                ),
            )
            for chain in chains
        )
        text = "The design is a fraction, and each estimate includes its aliases: " + some_of(texts, 32, "; ")
        layout.log.record(analysis, Code.FRACTIONAL_DESIGN, text + " (longer terms are not listed).")
    if apart := never_meet(levels, factorial.shape):
        pairs = []
        for one, first, other, second in apart:
            places = [first if factor == one else second if factor == other else -1 for factor in range(len(names))]
            pairs.append(factorial.as_levels(places))
        text = (
            "Some levels never meet ("
            + some_of(pairs, 3, "; ")
            + "), so those factors' effects rest on the model: they "
            "extend to arms that were not tried."
        )
        layout.log.record(analysis, Code.LEVELS_NEVER_MEET, text)
