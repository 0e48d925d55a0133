"""Comparing the effects of subgroups."""

import numpy as np
import polars as pl

from polars_blockfx.api.arguments import public
from polars_blockfx.base.errors import BlockfxError, listed, warn
from polars_blockfx.inference.heterogeneity import welch

NEEDED = ("outcome", "term", "contrast", "method", "estimate", "std_error", "df")
NUMBERS = {
    "groups": pl.Int64,
    "statistic": pl.Float64,
    "f_statistic": pl.Float64,
    "df_num": pl.Int64,
    "df_den": pl.Float64,
    "p_value": pl.Float64,
}


def schema_for(columns: list[str]) -> dict[str, type[pl.DataType]]:
    if not set(NEEDED) <= set(columns) or columns[0] == "outcome":
        raise BlockfxError('heterogeneity takes an effects table that was made with `by`, such as by="sex".')
    labels = ["outcome", "term", *["method"] * ("variance_reduction" in _own(columns))]
    return {**dict.fromkeys(labels, pl.String), **NUMBERS}


def _own(columns: list[str]) -> list[str]:
    """Without the `by` columns, which come first and may have any name."""
    return columns[columns.index("outcome") :]


@public
def heterogeneity(table: pl.DataFrame) -> pl.DataFrame:
    """For each outcome and term, a test that all the groups of a table made with `by` share one effect.

    `statistic` is Cochran's Q, and the p-value is that of Welch's `f_statistic`. Ratios are compared as logarithms.
    `groups` counts those that have an estimate and a standard error.

    Args:
        table: From `effects`, `compare`, `hazard_ratios` or `complier_effects`.
    """
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    schema = schema_for(table.columns if isinstance(table, pl.DataFrame) else [])
    own = _own(table.columns)
    if "n_clusters" in own:
        warn("This test takes the groups to be independent. They are not if a cluster has rows in several of them.")
    if "scale" in own:
        logged = pl.col("scale") != "difference"
        table = table.with_columns(
            estimate=pl.when(logged).then(pl.col("estimate").log()).otherwise("estimate"),
            std_error=pl.col("std_error") / pl.when(logged).then("estimate").otherwise(1),
        )
    labels = [name for name in schema if name not in NUMBERS]
    rows = []
    for key, part in table.select(NEEDED).drop_nulls(labels).group_by(labels, maintain_order=True):
        if (ways := part["contrast"].drop_nulls().unique(maintain_order=True)).len() > 1:
            raise BlockfxError(
                f"The groups compare different levels in the term {key[1]!r} ({listed(ways, separator='; ')}). Keep "
                "the groups that have the same levels."
            )
        known = part.filter(pl.col("estimate").is_finite(), pl.col("std_error").is_between(0, np.inf, "none"))
        if known.height < 2:
            rows.append((*key, known.height, *[None] * 5))
            continue
        q, f, df, p = welch(*known["estimate", "std_error", "df"].to_numpy().T)
        rows.append((*key, known.height, q, f, known.height - 1, df, p))
    return pl.DataFrame(rows, schema=schema, orient="row")
