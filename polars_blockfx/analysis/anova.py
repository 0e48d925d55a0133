"""A joint test for each factor and interaction."""

import numpy as np
import polars as pl

from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import AnyResult
from polars_blockfx.base.errors import listed, warn
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.inference.joint import Joint

SCHEMA = {"term": pl.String, "df_num": pl.Int64, "df_den": pl.Float64, "f_statistic": pl.Float64, "p_value": pl.Float64}


def anova_table(result: AnyResult, terms: Terms, options: Options) -> pl.DataFrame:
    """Each row tests as much of its term as the design can estimate, with all the other terms in the model."""
    factorial, rows, singular = result.factorial, [], []
    involved = term_levels(factorial.shape, options.max_order) > 0
    starts = np.flatnonzero(np.diff(involved, axis=0, prepend=False).any(axis=1))
    for factors, own in zip(involved[starts], np.split(terms.weights, starts[1:]), strict=True):
        name, weights = ":".join(np.array(factorial.factors)[factors]), result.means.testable(own)
        joint = Joint.of(result.means, weights) if len(weights) else None
        if joint is None or not joint.defined[0]:
            rows.append((name, len(weights), None, None, None))
            singular += [name] * len(weights[:1])
            continue
        wald = joint.wald()
        rows.append((name, joint.rank, joint.df[0], (wald / joint.scale)[0], joint.p_value(wald)[0]))
    if singular:
        classical = ' method="ols" with variance="pooled" needs fewer, as it takes all errors to be alike.'
        warn(
            f"There are too few blocks or units to test {listed(singular)}."
            + classical * (options.variance != "pooled")
        )
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")
