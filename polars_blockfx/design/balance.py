"""How well the covariates, and the units themselves, are spread over the arms."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import Feature, gaps
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.notes import refuse_identifier
from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import frame_of, number_rows, one_row_each
from polars_blockfx.base.limits import check_moment_size
from polars_blockfx.design.theory import Imbalance
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import diagonal
from polars_blockfx.inference.intervals import Estimates

JOINT = "(joint)"
SCHEMA = {
    "covariate": pl.String,
    "term": pl.String,
    "estimate": pl.Float64,
    "standardized": pl.Float64,
    "std_error": pl.Float64,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
}
CELL_SCHEMA = {"n_assigned": pl.Int64, "propensity": pl.Float64, "n_missing": pl.Int64}


def covariate_table(layout: Layout) -> pl.DataFrame:
    """A row for each covariate column and term, and a last row for the joint chi-squared test.

    Covariates are known under every arm, so their standard errors are exact and not estimates.
    """
    from scipy import special

    features = layout.table.features
    if not features:
        raise BlockfxError('There are no covariates to check. Name some, or ask for the counts with table="cells".')
    batches = list(layout.batches(fill_by_block=True))
    for batch in batches:
        for covariate in layout.covariates:
            refuse_identifier(layout.ledger, batch, covariate.name, covariate.levels(batch.cells))
    layout.ledger.settle("raise")
    (batch,) = batches
    cells, terms = batch.cells, batch.design.factorial.terms(layout.options)
    covariances = cells.block_covariances()[0]
    imbalance = Imbalance.of(terms.weights, cells.count[0].T, covariances, cells.magnitude[0, 1:])
    errors = np.sqrt(diagonal(imbalance.covariance)).reshape(len(terms.names), -1)
    effects = terms.weights @ cells.imbalance[0] * (errors > 0)
    spread = np.sqrt(np.average(diagonal(covariances), axis=0, weights=cells.block_size[0, 0] - 1))
    each = Estimates(effects.T.ravel(), errors.T.ravel(), np.array(np.inf))
    distance = imbalance.distance(effects) if imbalance.rank else np.nan
    observed, varying = _dilution(cells, features)
    timed = np.array([feature.kind == "seconds" for feature in features])
    unit = np.repeat(observed * np.where(timed, 86_400, 1), len(terms.names))
    columns = {
        "covariate": [f"{feature}{'[days]' * (feature.kind == 'seconds')}" for feature in features for _ in terms.names]
        + [JOINT],
        "term": list(terms.names) * len(features) + [JOINT],
        "estimate": np.append(ratio(each.estimate, unit), np.nan),
        "standardized": np.append(ratio(effects * np.sqrt(varying), spread * observed).T, np.nan),
        "std_error": np.append(ratio(each.std_error, unit), np.nan),
        "statistic": np.append(each.statistic, distance),
        "df": pl.Series([None] * effects.size + [imbalance.rank], dtype=pl.Int64),
        "p_value": np.append(each.p_value, special.chdtrc(imbalance.rank, distance)),
    }
    return frame_of([], columns)


def _dilution(cells: Cells, features: Sequence[Feature]) -> tuple[FloatArray, FloatArray]:
    """What share of each column's differences among arms, and of its variance, survives filling gaps by block.

    The first is exact for two arms and a constant difference.
    """

    def information(count: FloatArray) -> FloatArray:
        return np.asarray((count * (1 - ratio(count, count.sum(axis=0)))).sum(axis=0))

    differences, variance, count = np.ones(len(features)), np.ones(len(features)), cells.count[0]
    for value, flag in gaps(features):
        seen = np.rint(count * (1 - cells.mean[0, :, flag]))
        differences[value - 1] = np.average(information(seen) / information(count), weights=count.sum(axis=0))
        variance[value - 1] = np.maximum(seen.sum(axis=0) - 1, 0).sum() / (count.sum(axis=0) - 1).sum()
    return differences, variance


def cell_table(layout: Layout) -> pl.DataFrame:
    """A row for every block and arm, empty cells included."""
    layout.ledger.settle("raise")
    (design,) = layout.designs
    table, arms = layout.table, design.factorial.arms
    blocks = [table.key(name).gather(design.rows) for name in table.spec.blocks]
    block = number_rows(blocks, np.zeros(design.rows.size, dtype=np.int64))
    first = one_row_each(block)
    check_moment_size(first.size * arms, 1)
    used, missing = (
        np.bincount(block * arms + design.arm, counts[design.rows], first.size * arms).astype(np.int64)
        for counts in (table.count, table.left_out)
    )
    assigned = (used + missing).reshape(-1, arms)
    keys = [
        column.gather(np.repeat(first, arms)).alias(name)
        for column, name in zip(blocks, table.spec.blocks, strict=True)
    ]
    keys += design.factorial.columns(np.tile(np.arange(arms), first.size))
    propensity = assigned / assigned.sum(axis=1, keepdims=True)
    return frame_of(keys, dict(zip(CELL_SCHEMA, [assigned.ravel(), propensity.ravel(), missing], strict=True)))
