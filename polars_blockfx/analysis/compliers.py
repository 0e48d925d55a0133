"""The table of complier effects: each term's effect on the outcome, over its effect on uptake."""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.analysis.compatibility import check_request
from polars_blockfx.analysis.factorial import Factorial, Terms
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import Result
from polars_blockfx.analysis.run import fit_arm_means
from polars_blockfx.analysis.tables import (
    Rows,
    result_schema,
    result_table,
    terms_by_design,
    tested,
)
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.labels import label, named
from polars_blockfx.base.wording import (
    as_term,
    some_of,
)
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.inference.intervals import Quotient, combine
from polars_blockfx.outcomes.uptake import Uptake

# A share of compliers below this is rounding error.
NO_SHARE = 1e-10
# One this many standard errors below zero is no accident.
CLEARLY = 3.0


def complier_schema(spec: Spec, options: Options) -> dict[str, type[pl.DataType]]:
    """The columns that follow the `by` columns. What can be seen to be wrong without the rows is raised."""
    check_request(spec, options)
    return result_schema(spec, options, compliers=pl.Float64)


def complier_table(uptake: Uptake, options: Options) -> pl.DataFrame:
    """Each term's effect among compliers (Blackwell and Pashley, 2023), with Fieller's interval."""
    table = uptake.table
    layout = Layout.of(table.of_outcomes(table.spec.outcomes[:: uptake.run]), options)
    for design in layout.designs:
        for name, size in zip(design.factorial.factors, design.factorial.shape, strict=True):
            for analysis in design.analyses if size > 2 and uptake.has_column(name) else ():
                text = (
                    f"Factor {name!r} has more than two levels, and its uptake can tell only two apart. Filter the "
                    "rows to two of its levels; or, if everyone complies with it, leave it out of uptake."
                )
                layout.log.record(analysis, Code.UNSUPPORTED_COMBINATION, text)
    terms_of, (effects, variances) = terms_by_design(layout, options), _linear_effects(uptake, options)
    parts = []
    for result in fit_arm_means(layout):
        terms, members = terms_of[id(result.factorial)], result.analyses
        assigned = combine(result.means, terms.weights)
        scale = uptake.scale[members % uptake.scale.size, None]
        place, orientation = np.transpose([uptake.product_for(term) for term in _levels(result.factorial, options)])
        # For each member and term: the analyses of y, of the term's D, and of their sum.
        y, term = uptake.run * members[:, None], np.arange(place.size)
        d, both = y + 1 + place, y + 1 + len(uptake.products) + place
        of_outcome, of_uptake, of_sum = variances[y, term], variances[d, term], variances[both, term]
        # The population's part, and a split plot's corrections, are not exactly quadratic in the outcome.
        most = np.sqrt(of_outcome * of_uptake)
        covariance = np.clip((of_sum - of_outcome - scale**2 * of_uptake) / (2 * scale), -most, most)
        half = orientation / 2
        share = half * np.where(np.abs(effects[d, term]) < NO_SHARE, 0, effects[d, term])
        # What a small arm borrows for a long tail is the outcome's alone, so the matrix stays a covariance.
        quotient = Quotient(assigned.estimate, share, assigned.std_error**2, of_uptake / 4, half * covariance)
        std_error = quotient.std_error
        if assigned.tails is not None:  # With no events there is a score interval, and no standard error to scale it.
            one = np.ones_like(share)
            scale_of_test = np.where(assigned.std_error == 0, assigned.margin(one, one), assigned.std_error)
            assigned, quotient = (
                replace(assigned, std_error=scale_of_test),
                replace(quotient, top_variance=scale_of_test**2),
            )
        values = tested(quotient.statistic(options.null or 0.0), assigned.df, result.units, options, assigned)
        critical = np.minimum(np.abs(values["conf_low"]), np.abs(values["conf_high"]))
        _note_shares(layout, result, terms, quotient, critical)
        values |= {name: quotient.limit(values[name]) for name in ("conf_low", "conf_high")}
        values |= {"estimate": quotient.estimate, "std_error": std_error, "compliers": share}
        parts.append(Rows.of(result, terms, values))
    layout.log.raise_or_warn(options.on_error)
    return result_table(layout, complier_schema(layout.table.spec, options), parts, terms_of)


def _levels(factorial: Factorial, options: Options) -> list[dict[str, str]]:
    """For each term, the label of the level that it takes of each of its factors."""
    factors = list(zip(factorial.factors, factorial.levels, strict=True))
    return [
        {name: label(levels[place]) for (name, levels), place in zip(factors, term, strict=True) if place}
        for term in term_levels(factorial.shape, options.max_order).tolist()
    ]


def _linear_effects(uptake: Uptake, options: Options) -> FloatArray:
    """Each term's effect on each outcome of the uptake's table, and its variance; shape (2, analyses, terms).

    Without the outcome's cubes no arm borrows a variance, a step that is not linear in the outcome.
    """
    table = uptake.table
    of_outcome = np.array([triple[0] in table.starts for triple in table.triples])
    layout = Layout.of(replace(table, cubes=np.where(of_outcome[:, None], np.nan, table.cubes)), options)
    fits = [(result, result.factorial.terms(options).weights) for result in fit_arm_means(layout)]
    effects = [
        (result.analyses, result.means.estimate(weights), result.means.variance(weights)[0]) for result, weights in fits
    ]
    values = np.full((2, layout.log.count, max((estimate.shape[1] for _, estimate, _ in effects), default=0)), np.nan)
    for analyses, estimate, variance in effects:
        values[:, analyses, : estimate.shape[1]] = estimate, variance
    return values


def _note_shares(layout: Layout, result: Result, terms: Terms, quotient: Quotient, critical: FloatArray) -> None:
    """Refuse an analysis whose assignment does not raise uptake, and warn where it raises it too little to tell."""
    log, factorial, share = layout.log, result.factorial, quotient.bottom
    # Each factor's first term. One that has a column of uptake has no other.
    mains = np.cumsum([0, *(size - 1 for size in factorial.shape[:-1])])
    backwards = share < -CLEARLY * np.sqrt(quotient.bottom_variance)
    for member, factor in np.argwhere((backwards | (share == 0))[:, mains]).tolist():
        name, levels = factorial.factors[factor], factorial.levels[factor]
        low, high = (named([name], [level]) for level in levels[:2])
        text = (
            f"Uptake is the same with {high} as with {low}, so there are no compliers. Check that uptake names the "
            "column of what each unit received."
        )
        if shortfall := -share[member, mains[factor]]:
            text = (
                f"Uptake is lower with {high} than with {low}, by {shortfall:.1%}. It must be 1 for the "
                f"units that received {high}: recode it, or make {label(levels[1])!r} the reference level. In a "
                "file, a level of success that names no column applies to uptake too."
            )
        log.record(result.analyses[member], Code.NO_COMPLIERS, text)
    weak = quotient.is_weak(critical)
    for member in np.flatnonzero(weak.any(axis=1)).tolist():
        which = some_of(
            as_term(terms.names[term]) + f" ({share[member, term]:z.1%})"
            for term in np.flatnonzero(weak[member]).tolist()
        )
        warning = (
            "The share of compliers cannot be told from zero for " + which + ", so the interval is unbounded, and the "
            "estimate and its standard error mean little. The effect of assignment, from effects, still holds."
        )
        log.record(result.analyses[member], Code.WEAK_UPTAKE, warning)
