"""Effects tables whose test is not the estimate over its standard error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from polars_blockfx.analysis import tables
from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.estimation.separate import Statistics
from polars_blockfx.inference.intervals import Estimates


def tested(statistic: FloatArray, df: FloatArray, units: IntArray, options: Options) -> dict[str, FloatArray]:
    """The columns of `tables.numbers` for statistics of the null, with critical values in place of the limits."""
    means, each, options = Statistics(statistic), np.eye(statistic.shape[1]), replace(options, null=None)
    test, limits = (
        tables.numbers(means, units, each, Estimates(values, np.ones_like(df), df), options)
        for values in (statistic, np.zeros_like(df))
    )
    return test | {name: limits[name] for name in ("conf_low", "conf_high", "df")}


def assembled(
    layout: Layout,
    schema: Mapping[str, type[pl.DataType]],
    parts: Sequence[pl.DataFrame],
    analyses: Sequence[IntArray],
    terms_of: Mapping[int, Terms],
) -> pl.DataFrame:
    """The whole table, from parts whose rows belong to these analyses."""
    options, ledger = layout.options, layout.ledger
    if options.on_error == "null":
        refused, which = tables._refused_rows(layout, terms_of)
        parts, analyses = [*parts, refused], [*analyses, which]
    place = np.concatenate(analyses)
    order = np.argsort(place, kind="stable")
    table, place = tables._stack(parts, schema)[order], place[order]
    if options.p_adjust and options.p_adjust_over == "table":
        table = table.with_columns(
            p_adjusted=tables._adjust_over_table(table, place * len(METHODS), options.p_adjust, False)
        )
    return pl.DataFrame([ledger.group(name, place) for name in ledger.spec.by] + table.get_columns())
