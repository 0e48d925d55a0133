"""Effects tables whose test is not the estimate over its standard error."""

from dataclasses import replace

import numpy as np

from polars_blockfx.analysis import tables
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.arrays import FloatArray, IntArray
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
