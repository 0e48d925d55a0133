"""What a field trial publishes, as sheets: the analysis of variance, and each factor's means with their letters."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import polars as pl

from polars_blockfx.analysis.full_anova import full_table, precision
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.results import AnyResult, ModelResult
from polars_blockfx.analysis.versus import letters_for
from polars_blockfx.base.errors import collecting
from polars_blockfx.base.labels import label
from polars_blockfx.base.limits import MAX_ARMS
from polars_blockfx.base.wording import listed
from polars_blockfx.estimation.regression.anova import total_sum_of_squares
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.inference.intervals import combine
from polars_blockfx.report.display import NOTHING, Sheet, decimals_for, number, p_value


def classical_sheets(
    layout: Layout,
    result: AnyResult,
    confidence: float,
    called: Callable[[str], str] = str,
    with_simple_effects: Collection[int] | None = None,
) -> list[Sheet]:
    """The analysis of variance and each factor's means, of a fit with the pooled variance.

    `called` words a name. A page refers its reader only to the simple effects that it has, which are of these factors.
    """
    assert isinstance(result, ModelResult)
    with collecting() as untested:
        table = full_table(layout, result)
    figures = precision(layout, result)
    notes = [
        *map(str, untested),
        *_variation({called(name): share for name, share in figures.coefficients_of_variation.items()}),
    ]
    if differences := figures.differences:
        parts = (f"{called(term)} {error:.4g}{_df(df)}" for term, (error, df) in differences.items())
        notes.append(f"Standard error of a difference between means: {'; '.join(parts)}.")
    if not np.isclose(
        float(table["sum_squares"].sum()), total_sum_of_squares(result.means.solution), rtol=1e-6, atol=0
    ):
        notes.append(
            "The design is not orthogonal, so the rows do not add up to the total. Each term and covariate is adjusted "
            "for all the others and for any blocks, which are adjusted for nothing."
        )
    sheets, factors = [_anova_sheet(table, notes, called)], np.array(result.factorial.factors)
    significant = set(table.filter(pl.col("p_value") < 1 - confidence)["term"])
    involved = np.unique(term_levels(result.factorial.shape, layout.options.max_order) > 0, axis=0)[::-1]
    for factor in range(factors.size):
        interactions = (":".join(factors[term]) for term in involved if term[factor] and term.sum() > 1)
        sheet = _means_sheet(layout, result, factor, confidence, called(str(factors[factor])))
        if interacting := [called(name) for name in interactions if name in significant]:
            can_look = with_simple_effects is None or factor in with_simple_effects
            advice = "look also at the simple effects" if can_look else "these averages may hide a difference"
            caution = f"The test of {listed(interacting, 4)} is significant, so {advice}."
            sheet = replace(sheet, notes=[*sheet.notes, caution])
        sheets.append(sheet)
    return sheets


def _df(df: float) -> str:
    return f" ({f'{df:.1f}'.removesuffix('.0')} df)" if np.isfinite(df) else ""


def _variation(by_stratum: dict[str, float]) -> list[str]:
    parts = [f"{share:.3%}" if len(by_stratum) == 1 else f"{name} {share:.3%}" for name, share in by_stratum.items()]
    return [f"Coefficient of variation: {'; '.join(parts)}."] if parts else []


def _anova_sheet(table: pl.DataFrame, notes: list[str], called: Callable[[str], str]) -> Sheet:
    """A stratum is named on its first row, and a residual's row has no test."""
    tested_against = table.filter(pl.col("f_statistic").is_null())["mean_square"]
    largest = table["mean_square"].fill_null(0).to_numpy().max()
    digits = decimals_for(
        max(value, largest * 1e-6) / 10 for value in tested_against.drop_nulls().to_list() or [largest]
    )
    rows, previous = [], ""
    for stratum, term, df, squares, mean_square, f, p in table.iter_rows():
        name = "" if stratum == previous else called(stratum) if stratum else NOTHING
        test = ["", ""] if f is None else [number(f, 2), p_value(p)]
        rows.append([name, called(term), f"{df:,}", number(squares, digits), number(mean_square, digits), *test])
        previous = stratum
    headers = ["stratum", "term", "df", "sum of squares", "mean square", "F", "p"]
    return Sheet("Analysis of variance", headers, rows, 2, notes=notes)


def _means_sheet(layout: Layout, result: ModelResult, factor: int, confidence: float, name: str) -> Sheet:
    factorial, options = result.factorial, layout.options
    levels = factorial.combinations_of([factor])
    means = combine(result.means, factorial.means_at(levels, options))
    digits = decimals_for(means.std_error[0].tolist())
    estimates, errors = (pl.Series(values[0], nan_to_null=True) for values in (means.estimate, means.std_error))
    columns = [
        [label(level) for level in factorial.levels[factor]],
        [f"{count:,}" for count in result.rows_at(levels)],
        [number(value, digits) for value in estimates],
        [number(value, digits) for value in errors],
    ]
    headers, title = [name, "units", "mean", "std. err."], f"Means by {name}"
    if len(levels) * (len(levels) - 1) // 2 > MAX_ARMS:
        return Sheet(title, headers, list(zip(*columns, strict=True)), 1, notes=["There are too many for letters."])
    if not any(letters := letters_for(result, [factor], options, 1 - confidence)):
        return Sheet(title, headers, list(zip(*columns, strict=True)), 1, notes=["No pair of these can be tested."])
    columns.append([text or NOTHING for text in letters])
    pooled = result.means.pooled_df(factorial.means_at(levels[1:], options) - factorial.means_at(levels[:1], options))
    test = "the max-t test of all pairs" if pooled is None else "Tukey's test"
    note = f"Means that share a letter do not differ by {test} at {100 * (1 - confidence):g}%."
    if len(factorial.factors) > 1:
        note += " They are averaged over the other factors."
    return Sheet(title, [*headers, "letters"], list(zip(*columns, strict=True)), 1, notes=[note])
