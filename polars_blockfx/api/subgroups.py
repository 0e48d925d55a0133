"""Comparing the effects of subgroups."""

import numpy as np
import polars as pl

from polars_blockfx.api.arguments import public
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, warn
from polars_blockfx.base.wording import (
    as_column,
    listed,
    option,
)
from polars_blockfx.inference.joint import welch
from polars_blockfx.report.display import group_names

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
        lacks = [name for name in NEEDED if name not in columns]
        raise BlockfxError(
            "heterogeneity takes an effects table that was made with `by`, such as "
            + option("by", "sex")
            + "."
            + f" This one lacks the columns {listed(lacks, len(NEEDED))}." * bool(columns and lacks),
            Code.INVALID_ARGUMENT,
        )
    labels = ["outcome", "term", *["method"] * ("variance_reduction" in _result_columns(columns))]
    return {**dict.fromkeys(labels, pl.String), **NUMBERS}


def _result_columns(columns: list[str]) -> list[str]:
    """An effects table's columns without the `by` columns, which come first and may have any name."""
    return columns[columns.index("outcome") :]


@public(lazy=lambda frame, given: schema_for(frame.collect_schema().names()))
def heterogeneity(table: pl.DataFrame) -> pl.DataFrame:
    """For each outcome and term, a test that all the groups of a table made with `by` share one effect.

    `statistic` is Cochran's Q, and the p-value is that of Welch's `f_statistic`. Ratios are compared as logarithms.
    `groups` counts those that have an estimate and a standard error. All must have the same levels of the factors.

    Args:
        table: From `effects`, `compare`, `hazard_ratios` or `complier_effects`.
    """
    table = table.collect() if isinstance(table, pl.LazyFrame) else table
    schema = schema_for(table.columns if isinstance(table, pl.DataFrame) else [])
    columns, groups = _result_columns(table.columns), group_names(table)
    if "n_clusters" in columns:
        warn(
            "This test takes the groups to be independent. They are not if a cluster has rows in several of them.",
            Code.DEPENDENT_GROUPS,
        )
    if "scale" in columns:
        logged = pl.col("scale") != "difference"
        table = table.with_columns(
            estimate=pl.when(logged).then(pl.col("estimate").log()).otherwise("estimate"),
            std_error=pl.col("std_error") / pl.when(logged).then("estimate").otherwise(1),
        )
    labels = [name for name in schema if name not in NUMBERS]
    rows, table = [], table.select(NEEDED).with_columns(groups).drop_nulls([*labels, "method"])
    _check_same_terms(estimated := table.drop_nulls("estimate"), [name for name in labels if name != "term"])
    usable = pl.col("estimate").is_finite() & pl.col("std_error").is_between(0, np.inf, "none").fill_null(False)
    for (outcome,), lost in estimated.filter(~usable).group_by("outcome", maintain_order=True):
        warn(
            "The test of heterogeneity in " + as_column(outcome) + " leaves out the group with "
            f"{listed(lost['group'].unique(maintain_order=True), 4, '; ')}, whose standard error is zero or unknown. "
            "Its effect may differ from the others'; merge it with another group.",
            Code.GROUP_LEFT_OUT,
            outcome,
        )
    for key, part in table.group_by(labels, maintain_order=True):
        if (known := part.filter(usable)).height < 2:
            rows.append((*key, known.height, *[None] * 5))
            continue
        q, f, df, p = welch(*known["estimate", "std_error", "df"].to_numpy().T)
        rows.append((*key, known.height, q, f, known.height - 1, df, p))
    return pl.DataFrame(rows, schema=schema, orient="row")


def _check_same_terms(table: pl.DataFrame, labels: list[str]) -> None:
    """Refuse groups whose terms differ: one that lacks a level averages even its other terms over other arms."""
    for _, part in table.group_by(labels, maintain_order=True):
        terms = part.group_by("group", maintain_order=True).agg(pl.struct("term", "contrast").sort())
        if (kinds := terms.unique("term", keep="first", maintain_order=True)).height > 1:
            (one, ours), (other, theirs) = kinds.head(2).iter_rows()
            unshared = [term for term in ours + theirs if (term in ours) != (term in theirs)]
            contrasts = [term["contrast"] for term in ours + theirs]
            example = min(unshared, key=lambda term: (contrasts.count(term["contrast"]), len(term["term"])))
            raise BlockfxError(
                f"The groups compare different levels: of {one} and {other}, only one can estimate "
                f"{example['term']!r} ({example['contrast']}). Keep the levels that every group has, or the groups "
                "that have every arm.",
                Code.INCOMPARABLE_GROUPS,
            )
