"""Each outcome's results: its arms, its effects, and whichever further tables and charts fit the design."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import ModelResult
from polars_blockfx.analysis.survival import Curves
from polars_blockfx.base.labels import frame_of
from polars_blockfx.base.wording import in_words
from polars_blockfx.report import display
from polars_blockfx.report.charts.arms import interaction, joined_factor
from polars_blockfx.report.charts.curves import kaplan_meier, median_sheet
from polars_blockfx.report.charts.effects import half_normal, plot_effects
from polars_blockfx.report.classical import classical_sheets
from polars_blockfx.report.display import ARM_COLUMNS, NOTHING, Sheet
from polars_blockfx.report.page.answer import MOST_STATED, intervals, of_hazards, p_is
from polars_blockfx.report.page.content import Content, Outcome, Relative
from polars_blockfx.report.page.document import Block, Figure, Heading, Text
from polars_blockfx.report.page.participants import BY_LEVEL, means_and_deviations
from polars_blockfx.report.summary import adjusted_for

MOST_PLOTTED = 64
EVENTS = "events / n"
INTERACTION = "A two-factor interaction is half the difference in differences."
# A half-normal plot needs enough terms to show a line of noise; fewer will do where there is little else to judge by.
ENOUGH_TERMS, FEWEST_TERMS = 15, 7


def section(content: Content) -> Iterator[Block]:
    for outcome in content.outcomes:
        yield Heading(f"Results for {outcome.title}")
        yield _arm_sheet(content, outcome)
        if outcome.curves is not None:
            blocks = ["with the blocks weighted as in the effects"] if content.spec.blocks else []
            unadjusted = ["not adjusted for covariates"] if content.spec.covariates else []
            caption = ", ".join(["Each arm's curve", *outcome.qualifiers, *blocks, *unadjusted])
            yield Figure(partial(kaplan_meier, _named_curves(outcome, outcome.curves)), f"{caption}.")
            yield median_sheet(outcome.curves, outcome.arm_names)
        else:
            yield from _arm_chart(outcome, content.options)
        yield from _effects(content, outcome)
        if content.options.is_classical:
            simple = [family.factor for family in outcome.at_levels if outcome.simple is not None]
            yield from classical_sheets(
                outcome.layout, outcome.result, content.options.confidence, outcome.names.whole_term, simple
            )
        elif outcome.anova is not None and outcome.anova.height > 1:
            sheet = display.f_test_sheet(outcome.names.whole_terms(outcome.anova), "Tests of whole terms")
            yield replace(sheet, notes=["Each row tests that all the effects of one factor or interaction are zero."])
        if outcome.trends:
            yield _trend_sheet(outcome, content.options)
        if outcome.simple is not None:
            yield from _simple_effects(outcome, outcome.simple, content.options)
        if (hazards := outcome.hazards) is not None and outcome.survival is not None:
            until = outcome.survival._horizon_in_words(outcome.labels)
            note = f"Of {hazards['n'][0]:,} units, with events up to {until}."
            note += f" The p-value is the two-sided {outcome.log_rank} test's."
            yield effect_sheet(outcome, hazards, of_hazards(content.options), f"{outcome.hazard_ratio}s", [note])
        if outcome.log_rank_tests is not None:
            yield _log_rank_sheet(outcome, outcome.log_rank_tests)
        if outcome.compliers is not None:
            yield _complier_sheet(outcome, outcome.compliers, content.options)


def _simple_effects(outcome: Outcome, table: pl.DataFrame, options: Options) -> Iterator[Block]:
    count, notes = (
        len(outcome.result.factorial.factors),
        ["A factor's effect with the others held at the levels named."],
    )
    held = [len(family.others) for family in outcome.at_levels]
    notes += ["It is averaged over any that are not named."] * (min(held) < count - 1)
    if held != [count - 1] * count:
        notes.append(
            "There are too many to list, so these are of the most significant interactions. Their intervals and "
            "p-values do not allow for that choice."
        )
    sheet = effect_sheet(outcome, table, options, "Simple effects", notes)
    yield with_reference(sheet, outcome, list(map(outcome.relative.get, table["term"])))
    if (means := outcome.interacting) is not None and means.height <= MOST_PLOTTED:
        figures = pl.DataFrame(dict(zip(ARM_COLUMNS, means[:, 2:], strict=True)))
        yield from _means_chart(outcome, means.get_columns()[:2], figures, options)


def _named_curves(outcome: Outcome, curves: Curves) -> Curves:
    arm = pl.col("arm").replace(outcome.arms.names, outcome.arm_names)
    steps, marks, at_risk = (table.with_columns(arm) for table in (curves.steps, curves.marks, curves.at_risk))
    return replace(curves, steps=steps, marks=marks, at_risk=at_risk)


def _trend_sheet(outcome: Outcome, options: Options) -> Sheet:
    """Each row is rounded on its own, since a slope and a curvature differ in their units."""
    rows = [
        [outcome.names.column(factor), degree, *display.estimate_cells(row)[0], display.p_value(row["p_value"][0])]
        for factor, table in outcome.trends.items()
        for degree, row in zip(("linear", "quadratic"), outcome.in_units(table).iter_slices(1), strict=True)
    ]
    note = (
        "The linear term is the slope, per unit of the factor, of the line through its levels' means. The quadratic is "
        "the coefficient of the square in the parabola through them. Neither is adjusted for multiplicity."
    )
    title = ", ".join(["Trends", *(["in percentage points"] if outcome.in_percent else []), *outcome.qualifiers])
    headers = ["factor", "term", "estimate", "std. err.", f"{display.percent(options.confidence)} interval", "p"]
    return Sheet(title, headers, rows, 2, notes=[note])


def _log_rank_sheet(outcome: Outcome, tests: pl.DataFrame) -> Sheet:
    rows = [
        [outcome.names.whole_term(term), display.number(statistic, 2), display.number(df, 0), display.p_value(p)]
        for term, statistic, df, p in tests["term", "statistic", "df", "p_value"].iter_rows()
    ]
    note = "Each row tests that all of a factor's levels share one hazard, up to the horizon."
    return Sheet(f"{outcome.log_rank.capitalize()} tests", ["factor", "chi-squared", "df", "p"], rows, 1, notes=[note])


def _complier_sheet(outcome: Outcome, table: pl.DataFrame, options: Options) -> Sheet:
    note = "Each term is among the units that comply with its factors, whose share of all units is in the last column."
    sheet = effect_sheet(outcome, table, options, "Effects among compliers", [note])
    shares = (NOTHING if share is None else f"{share:z.1%}" for share in table["compliers"])
    rows = [[*row, share] for row, share in zip(sheet.rows, shares, strict=True)]
    return replace(sheet, headers=[*sheet.headers, "compliers"], rows=rows)


def effect_sheet(outcome: Outcome, table: pl.DataFrame, options: Options, title: str, notes: list[str]) -> Sheet:
    """A table of the outcome's effects in the page's words and units, which says how they are weighted."""
    if outcome.in_percent and display.scale_of(table) == "difference":
        title += ": risk differences, in percentage points"
        options = replace(options, null=options.null and 100 * options.null)
    (sheet,) = display.effect_sheets(outcome.shown(table), vars(options))
    facts = [fact for fact in sheet.facts if fact[0] == "Test"]
    return replace(sheet, title=", ".join([title, *outcome.qualifiers]), facts=facts, notes=[*notes, *sheet.notes])


def with_reference(sheet: Sheet, outcome: Outcome, relatives: Sequence[Relative | None]) -> Sheet:
    """A sheet of effects, with each row's reference mean before its estimate and its relative effect at the end."""
    if not any(relatives):
        return sheet
    index = sheet.headers.index("estimate", sheet.labels)
    means = [f"reference {outcome.measure}", *(outcome.mean_text(one.reference) if one else "" for one in relatives)]
    table = [[*row[:index], mean, *row[index:]] for row, mean in zip([sheet.headers, *sheet.rows], means, strict=True)]
    if any(relative and relative.ratio for relative in relatives):
        cells = ["relative effect", *(relative.cell if relative else "" for relative in relatives)]
        table = [[*row, cell] for row, cell in zip(table, cells, strict=True)]
    return replace(sheet, headers=table[0], rows=table[1:])


def _effects(content: Content, outcome: Outcome) -> Iterator[Block]:
    options, factorial, shown = content.options, outcome.result.factorial, outcome.shown(outcome.effects)
    notes = []
    if len(factorial.factors) > 1:
        notes.append("A main effect is averaged over the levels of the other factors.")
        notes += [INTERACTION] * (options.max_order != 1)
    if any(relative.ratio for relative in outcome.relative.values()):
        notes.append("The relative effect is the ratio to the reference, less 1, with its interval.")
        if not outcome.in_percent and outcome.survival is None:
            notes.append("It has a meaning only if zero means none of the outcome.")
    sheet = effect_sheet(outcome, outcome.effects, options, "Effects", notes)
    whole = with_reference(sheet, outcome, list(map(outcome.relative.get, outcome.effects["term"])))
    mains = sum(factorial.shape) - len(factorial.shape)
    if len(sheet.rows) - mains <= MOST_STATED:
        yield whole
    else:  # Interactions have long names, and no use for the columns of references.
        yield replace(whole, rows=whole.rows[:mains], notes=[note for note in sheet.notes if note != INTERACTION])
        title = "Interactions" + sheet.title.removeprefix("Effects")
        yield replace(sheet, title=title, rows=sheet.rows[mains:], notes=[INTERACTION])
    if outcome.joint is not None:
        row = outcome.joint.row(0, named=True)
        test = f"chi-squared = {row['statistic']:.2f} on {row['df_num']}"
        if np.isfinite(row["df_den"]):
            test = f"F = {row['f_statistic']:.2f} on {row['df_num']} and {row['df_den']:.1f}".removesuffix(".0")
        yield Text(f"Joint test that all these effects are zero: {test} degrees of freedom, {p_is(row['p_value'])}.")
    estimated = shown["estimate"].count()
    if 1 < estimated <= MOST_PLOTTED:
        yield Figure(partial(plot_effects, shown), f"Each effect, with its {intervals(options)}.")
    little_else = isinstance(outcome.result, ModelResult) or not shown["std_error"].count()
    if max(factorial.shape) == 2 and estimated >= (FEWEST_TERMS if little_else else ENOUGH_TERMS):
        caption = (
            "Half-normal plot. Effects that are only noise lie near a line through zero; real ones stand above it."
        )
        yield Figure(partial(half_normal, shown), caption)


def _arm_sheet(content: Content, outcome: Outcome) -> Sheet:
    spec, means, arms = content.spec, outcome.shown(outcome.means), outcome.arms
    allowed = [
        *filter(None, [outcome.words.allows_for]),
        *["the blocks"] * bool(spec.blocks),
        *["the covariates"] * bool(adjusted_for(outcome.layout, outcome.result)),
        *["the weights"] * bool(spec.weights or spec.average == "clusters"),
    ]
    note = "Adjusted figures estimate the outcome had every unit been in that arm, and the effects are their contrasts."
    if allowed:
        note += f" They allow for {in_words(allowed)}."
    if not arms.whole:
        note += " Each is averaged over the other factors."
    digits = outcome.mean_decimals
    header, raw, raw_note = _raw(outcome, digits)
    estimates, _, bounds = zip(*display.estimate_cells(means, digits), strict=True)
    columns = {"arm": outcome.arm_names, "units": [f"{count:,}" for count in means["n"]], header: raw[:-1]}
    if header == EVENTS:
        del columns["units"]
    columns[f"adjusted {outcome.measure}"] = list(estimates)
    columns[f"{display.percent(content.options.confidence)} interval"] = list(bounds)
    columns.pop("", None)
    notes = [note, *filter(None, [raw_note]), *[BY_LEVEL] * (not arms.whole)]
    return Sheet("The arms", list(columns), list(zip(*columns.values(), strict=True)), 1, notes=notes)


def _raw(outcome: Outcome, digits: int | None) -> tuple[str, list[str], str]:
    """The column of what was observed: its header, its cells, and a note on it."""
    raw, spec = outcome.raw or outcome.events, outcome.layout.table.spec
    if raw is None:
        return "", [], "Raw figures are left out: these moments do not give them, and the rows cannot be read again."
    weighted = bool(spec.weights or spec.average == "clusters")
    note = f"Raw figures are {'weighted as in the analysis' if outcome.raw_as_analysed else 'not weighted'}." * weighted
    if outcome.imputed is not None:
        note = f"Raw figures are of the units that have the outcome. {note}".strip()
    if raw is outcome.events:  # Their percentage would be read as a risk, which censoring makes it less than.
        cells = [f"{events:z,.0f} / {size:,.0f}" for events, size in zip(raw.total, raw.size, strict=True)]
        return EVENTS, cells, f"Events are those seen by the horizon. {note}".strip()
    if raw.yes_no:
        cells = [
            f"{events:z,.0f} / {size:,.0f} ({share:z.1%})" if size else NOTHING
            for events, size, share in zip(raw.total, raw.size, raw.mean, strict=True)
        ]
        return EVENTS, cells, note
    cells = means_and_deviations(raw, digits=digits)
    if not spec.is_ratio(outcome.name):
        if raw.sd is None:
            return "raw mean", cells, f"{note} These moments keep no SDs of single rows.".strip()
        return "raw mean (SD)", cells, note
    if not (weighted and outcome.raw_as_analysed):
        cells = [
            f"{top:z,.8g} / {low:,.8g} ({cell})" for top, low, cell in zip(raw.total, raw.size, cells, strict=True)
        ]
    return "raw ratio", cells, note


def _arm_chart(outcome: Outcome, options: Options) -> Iterator[Block]:
    factorial = outcome.result.factorial
    if outcome.arms.whole and factorial.arms <= MOST_PLOTTED:
        yield from _means_chart(outcome, factorial.columns(np.arange(factorial.arms)), outcome.means, options)


def _means_chart(
    outcome: Outcome, levels: Sequence[pl.Series], figures: pl.DataFrame, options: Options
) -> Iterator[Block]:
    """The chart of the means at these levels of some factors, if any is known."""
    if not figures["estimate"].count():
        return
    # The chart knows its own columns by position, so a factor may have the name of one.
    means = frame_of(levels, {column.name: column for column in outcome.shown(figures)})
    chart = partial(interaction, means, len(levels), _axis_title(outcome), outcome.labels)
    caption = f"The adjusted figures, with {display.percent(options.confidence)} intervals."
    caption += " They are averaged over the other factors." * (len(levels) < len(outcome.result.factorial.factors))
    if len(levels) > 1 and joined_factor(means, len(levels)) is not None:
        caption += " Lines that are not parallel suggest an interaction."
    yield Figure(chart, caption)


def _axis_title(outcome: Outcome) -> str:
    if outcome.in_percent:
        return f"{outcome.title} (%)"
    return f"Mean {outcome.title}" if outcome.measure == "mean" else outcome.title
