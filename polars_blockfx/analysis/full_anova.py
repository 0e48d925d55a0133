"""The analysis of variance as a field trial publishes it: every sum of squares, and the trial's precision."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_blockfx.analysis.field_designs import CLASSICAL
from polars_blockfx.analysis.joint_tests import whole_terms
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.results import AnyResult, ModelResult
from polars_blockfx.base.arrays import FloatArray, ratio
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, warn
from polars_blockfx.base.limits import MAX_ARMS
from polars_blockfx.base.wording import (
    as_term,
    option,
    some_of,
)
from polars_blockfx.estimation.linalg import diagonal
from polars_blockfx.estimation.regression import anova
from polars_blockfx.estimation.regression.anova import Line
from polars_blockfx.estimation.regression.error_strata import ErrorStrata
from polars_blockfx.estimation.regression.model import Model
from polars_blockfx.estimation.regression.variances import SATURATED_MODEL
from polars_blockfx.inference.intervals import combine
from polars_blockfx.inference.joint import f_tail

SCHEMA = {
    "stratum": pl.String,
    "term": pl.String,
    "df": pl.Int64,
    "sum_squares": pl.Float64,
    "mean_square": pl.Float64,
    "f_statistic": pl.Float64,
    "p_value": pl.Float64,
}
BLOCKS, RESIDUAL = "blocks", "residual"
Row = tuple[str | None, str, int, float | None, float | None, float | None, float | None]


def full_table(layout: Layout, result: AnyResult) -> pl.DataFrame:
    """The blocks; then each stratum's covariates, terms and residual; then the terms that lie in no one stratum."""
    model, strata = _classical(layout, result)
    solution, spec = model.solution, layout.table.spec
    lines: list[tuple[str, Line]] = []
    for covariate in layout.covariates:
        chosen = np.zeros_like(solution.varies)
        chosen[covariate.columns] = True
        if len(weights := anova.covariate_hypothesis(solution, chosen)):
            lines += [(covariate.name, line) for line in anova.hypothesis_lines(solution, strata, weights)]
    for name, weights in whole_terms(result, result.factorial.terms(layout.options), layout.options):
        of_term = anova.hypothesis_lines(solution, strata, model.on_columns(weights)[:, :-1]) if len(weights) else []
        lines += [(name, line) for line in of_term or [Line(None, 0, np.nan)]]
    if mixed := [name for name, line in lines if line.stratum is None and line.df]:
        text = (
            "As it is averaged here, "
            + some_of(as_term(name, whole=True) for name in mixed)
            + " lies in several error strata, so no one mean square tests it. "
            "Leave out " + option("level_weights") + ", if given, or use the table of terms."
        )
        warn(text, Code.NO_JOINT_TEST)

    rows: list[Row] = []
    if solution.runs.block_mass.size > 1:
        rows.append(_row(":".join(spec.blocks), BLOCKS, anova.block_line(solution, strata), model))
    residuals = anova.residual_lines(strata) if solution.dof >= 0.5 else []
    for index, stratum in enumerate(strata.names):
        # A model with no residual has not parted its strata.
        shown = None if model.source is SATURATED_MODEL and solution.runs.error_units else stratum
        rows += [_row(shown, name, line, model) for name, line in lines if line.stratum == index]
        rows += [(*_row(shown, RESIDUAL, line, model)[:5], None, None) for line in residuals if line.stratum == index]
    rows += [_row(None, name, line, model) for name, line in lines if line.stratum is None]
    return pl.DataFrame(rows, schema=SCHEMA, orient="row").fill_nan(None)


def _classical(layout: Layout, result: AnyResult) -> tuple[Model, ErrorStrata]:
    if not (layout.options.is_classical and isinstance(result, ModelResult) and result.means.strata):
        raise BlockfxError(
            "Sums of squares belong to the classical analysis, which takes all errors to be alike. Pass "
            + CLASSICAL
            + ", or use the table of terms.",
            Code.UNSUPPORTED_COMBINATION,
        )
    return result.means, result.means.strata


def _row(stratum: str | None, term: str, line: Line, model: Model) -> Row:
    """The line, tested against its stratum's residual mean square."""
    mean_square, f, p = line.sum_squares / line.df if line.df else np.nan, None, None
    if line.stratum is not None and model.strata is not None:
        error, dof = model.strata.mean_squares[line.stratum], model.strata.dofs[line.stratum]
        if dof >= 0.5 and error > model.solution.resolution:
            f = float(mean_square / error)
            p = float(f_tail(line.df, np.array(dof if model.small_sample else np.inf), np.array(f)))
    return stratum, term, line.df, line.sum_squares, mean_square, f, p


@dataclass(frozen=True)
class Precision:
    """The figures that stand under the table."""

    # By stratum, the root of its residual mean square over the mean outcome, if that is positive.
    coefficients_of_variation: dict[str, float]
    # For each factor, and for the arms, if one serves all pairs: a difference's standard error, and its df.
    differences: dict[str, tuple[float, float]]


def precision(layout: Layout, result: AnyResult) -> Precision:
    model, strata = _classical(layout, result)
    solution = model.solution
    variation = {
        name: float(np.sqrt(mean_square) / solution.centre)
        for name, mean_square, dof in zip(strata.names, strata.mean_squares, strata.dofs, strict=True)
        if min(dof, solution.dof) >= 0.5 and solution.centre > 0
    }
    return Precision(variation, dict(_common_errors(layout, result, model)))


def _common_errors(layout: Layout, result: AnyResult, model: Model) -> Iterator[tuple[str, tuple[float, float]]]:
    factorial = result.factorial
    tables = [[index] for index in range(len(factorial.factors))]
    if len(tables) > 1 and factorial.arms**2 <= 4 * MAX_ARMS:
        tables.append(list(range(len(factorial.factors))))
    for factors in tables:
        means = factorial.means_at(factorial.combinations_of(factors), layout.options)
        variances = _variances_of_differences(model, means)
        if variances.min() > 0 and ratio(np.ptp(variances), variances.min()) < 1e-6:
            first = combine(model, means[1:2] - means[:1])
            yield ":".join(factorial.factors[index] for index in factors), (first.std_error.item(), first.df.item())


def _variances_of_differences(model: Model, means: FloatArray) -> FloatArray:
    """Of each pair of the means. All are NaN if one is."""
    covariance = np.pad(model.covariance(means[1:] - means[0])[0], (1, 0))
    one, other = np.triu_indices(len(means), 1)
    return np.asarray(diagonal(covariance)[one] + diagonal(covariance)[other] - 2 * covariance[one, other])
