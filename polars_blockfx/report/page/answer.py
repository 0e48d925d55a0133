"""The opening: the answer in words and numbers, and the warnings that bear on it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polars_blockfx.analysis.options import Options
from polars_blockfx.base.errors import Diagnostic
from polars_blockfx.base.wording import counted, in_words, listed
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.report import display
from polars_blockfx.report.charts.curves import median_sheet
from polars_blockfx.report.display import group_names, shares_sheet
from polars_blockfx.report.page.content import FIRST_WARNINGS, Content, Outcome
from polars_blockfx.report.page.document import Block, Heading, Points, Text
from polars_blockfx.report.summary import adjusted_for

MOST_STATED = 8


def section(content: Content) -> Iterator[Block]:
    first = [warning for warning in content.warnings if warning.code in FIRST_WARNINGS]
    others = [warning for warning in content.warnings + content.cautions if warning.code not in FIRST_WARNINGS]
    mismatch = [] if content.shares is None else shares_sheet(content.shares).notes
    yield Heading("Summary")
    yield Points([("", text) for text in [*once_each(first), *mismatch]], "warnings", "Check this first")
    for outcome in content.outcomes:
        yield Text(_basis(content, outcome))
        yield Points([*_effects(content, outcome), *_further_effects(content, outcome), *_subgroups(content, outcome)])
    cautions = [*_uneven_dropout(content), *once_each(others)]
    yield Points([("", text) for text in cautions], "warnings", "Read these results with the following in mind")


def once_each(warnings: Sequence[Diagnostic]) -> list[str]:
    """The warnings' texts. One that several analyses gave is stated once, after all their names."""
    contexts: dict[Diagnostic, list[str]] = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        contexts[replace(warning, context="")].append(str(warning.context))
    texts = []
    for warning, openings in contexts.items():
        first, *rest = (opening.removesuffix(": ") for opening in openings)
        opening = in_words([first, *(name[:1].lower() + name[1:] for name in rest)]) + ": "
        texts.append(str(warning.within(opening if all(openings) else "")))
    return texts


def _uneven_dropout(content: Content) -> Iterator[str]:
    for outcome in content.outcomes:
        if (test := missing_test(outcome)) is not None and test[1] < 1 - content.options.confidence:
            risk = "leaving those rows out may bias its effects"
            if outcome.has_imputed:
                risk = "its effects rest all the more on its being missing at random"
            yield f"The arms differ in how often {outcome.observed_title} is missing ({p_is(test[1])}), so {risk}."


def missing_test(outcome: Outcome) -> tuple[str, float] | None:
    """The test that the arms lack the outcome equally often: in words, and its p-value."""
    if outcome.missing is None or (joint := outcome.missing.row(-1, named=True))["p_value"] is None:
        return None
    return chi_squared(joint), joint["p_value"]


def chi_squared(joint: Mapping[str, Any]) -> str:
    """The last row of a table of balance, in words."""
    return f"chi-squared = {display.number(joint['statistic'], 2)} on {joint['df']} df, {p_is(joint['p_value'])}"


def _basis(content: Content, outcome: Outcome) -> str:
    """The sentence that says what the effects are on, and which units and adjustments they come from."""
    spec, result = content.spec, outcome.result
    units = counted(int(result.rows[0]), "row" if spec.clusters and not spec.counts_units else "unit")
    if spec.clusters:
        units += f" in {counted(int(result.units[0]), 'cluster')}"
    where = dict(content.source).get("Only rows with")
    parts = [f"Effects on {outcome.title}, from {units}" + (f" with {where}" if where else ""), *outcome.qualifiers]
    if covariates := adjusted_for(outcome.layout, result):
        few = len(covariates) <= MOST_STATED
        parts.append(f"adjusted for {outcome.names.columns(covariates) if few else f'{len(covariates):,} covariates'}")
    others = " Each is averaged over the levels of the other factors." * (len(spec.factors) > 1)
    looks = "" if content.options.sequential is None else " Their intervals and p-values hold at every look."
    imputed = ""
    if outcome.imputed is not None and outcome.imputed[-1]:
        imputed = f" The outcome was imputed for {outcome.imputed[-1]:,} of them, as missing at random."
    return f"{', '.join(parts)}.{imputed}{others}{looks}"


def _effects(content: Content, outcome: Outcome) -> Iterator[tuple[str, str]]:
    """A point for each main effect, and one for the interactions."""
    options, factorial, names = content.options, outcome.result.factorial, outcome.names
    levels = term_levels(factorial.shape, options.max_order)
    null = (options.null or 0.0) * (100 if outcome.in_percent else 1)
    table = outcome.in_units(outcome.effects).with_columns(
        factor=pl.Series([names.column(factorial.factors[index]) for index in levels.argmax(axis=1)]),
        main=(levels > 0).sum(axis=1) == 1,
        clear=pl.when(pl.col("std_error") > 0).then((pl.col("conf_low") > null) | (pl.col("conf_high") < null)),
    )
    digits, mains = display.decimals_for(table["std_error"]), table.filter("main")
    if mains.height > MOST_STATED:
        text = f"{_count_clear(mains, null)} The largest follow; being the largest of many, they tend to be overstated."
        yield f"{counted(mains.height, 'main effect')}.", text
        mains = mains.sort(pl.col("estimate").abs(), descending=True, nulls_last=True).head(MOST_STATED // 2 + 1)
    stated = set()
    for row in mains.iter_rows(named=True):
        yield (
            f"{row['factor']}, {row['contrast']}:",
            _effect(outcome, row, options, null, digits)
            + _against_reference(outcome, row["term"], row["factor"] not in stated),
        )
        stated.add(row["factor"])
    # Of many intervals some exclude zero by chance, so a test of the whole term is the better guide.
    tests = None if outcome.anova is None or null else outcome.anova.drop_nulls("p_value")
    if tests is not None and 0 < tests.height <= MOST_STATED:
        several = len(factorial.factors) > 1
        results = (
            (f"{names.whole_term(term)}, " if several else "") + p_is(p)
            for term, p in tests["term", "p_value"].iter_rows()
        )
        text, significant = f"{'; '.join(results)}.", tests.filter(pl.col("p_value") < 1 - options.confidence)["term"]
        if interactions := [names.whole_term(term) for term in significant if term not in factorial.factors]:
            text += f" The test of {in_words(interactions)} is significant, so a main effect may hide a difference."
        yield "F tests of whole terms:" if several else "F test of all the arms:", text
        return
    if (others := table.filter(~pl.col("main"))).height:
        text = _count_clear(others, null)
        if not null and (clear := others.filter("clear")["term"]).len():
            which = listed(map(names.term, clear), 4)
            text = f"{text[:-1]} ({which}), so an average over the other factors may hide a difference."
            if (expected := others["clear"].count() * (1 - options.confidence)) >= 0.5 and not options.simultaneous:
                text += f" Chance alone would give about {expected:.1f}."
        yield f"{counted(others.height, 'interaction')}.", text


def _further_effects(content: Content, outcome: Outcome) -> Iterator[tuple[str, str]]:
    """A point for the median times, for each hazard ratio, and for each effect among compliers."""
    options = content.options
    if (curves := outcome.curves) is not None and curves.medians.height <= MOST_STATED:
        arms = median_sheet(curves, outcome.arm_names).rows
        medians = "; ".join(f"{median} with {arm}" for arm, median, _, _ in arms)
        reached = curves.medians["median"].count()
        yield "Median time to the event:", f"{medians if reached else 'not reached in any arm by the horizon'}."
    if outcome.hazards is not None and outcome.hazards.height <= MOST_STATED and outcome.survival is not None:
        lead = f"{outcome.hazard_ratio} up to {outcome.survival._horizon_in_words(outcome.labels)},"
        yield from _briefly(lead, outcome.shown(outcome.hazards), of_hazards(options), test=f"{outcome.log_rank} ")
    if outcome.compliers is not None and len(content.spec.factors) <= MOST_STATED:
        shown = outcome.shown(outcome.compliers.filter(pl.col("term").is_in(list(content.uptake))))
        yield from _briefly("Among compliers,", shown, options, " percentage points" if outcome.in_percent else "")


def _briefly(
    lead: str, table: pl.DataFrame, options: Options, unit: str = "", test: str = ""
) -> Iterator[tuple[str, str]]:
    digits = display.decimals_for(table["std_error"] * 10)
    for row in table.drop_nulls(["estimate", "conf_low"]).iter_rows(named=True):
        text = f"{display.number(row['estimate'], digits)}{unit} ({evidence(row, options, digits, test=test)})."
        yield f"{lead} {row['term']}:", text


def _subgroups(content: Content, outcome: Outcome) -> Iterator[tuple[str, str]]:
    """The least p-value of the tests of heterogeneity, unless groups share clusters, which those tests ignore."""
    subgroups, names = content.subgroups, outcome.names
    if subgroups is None or subgroups.tests is None or not subgroups.independent:
        return
    tests = subgroups.tests.filter(pl.col("outcome") == outcome.name).drop_nulls("p_value")
    for row in tests.sort("p_value").head(1).iter_rows(named=True):
        among = f", the smallest of {tests.height} such p-values" if tests.height > 1 else ""
        count = group_names(subgroups.effects).n_unique()
        which = "all groups" if row["groups"] == count else f"{row['groups']:,} of the {count:,} groups"
        text = f"The test that {which} share one effect of {names.term(row['term'])} gives {p_is(row['p_value'])}"
        yield f"Subgroups by {names.columns(content.spec.by)}.", f"{text}{among}."


def of_hazards(options: Options) -> Options:
    """The options for hazard ratios. A null and its side are the effects', where greater may mean a lesser hazard."""
    return replace(options, alternative="two-sided", null=None)


def _count_clear(terms: pl.DataFrame, null: float) -> str:
    """A sentence on how many of these terms' intervals exclude the null."""
    known, value = terms["clear"].drop_nulls(), f"{null:g}" if null else "zero"
    if known.is_empty():
        return "There are no intervals to judge by."
    lacking = f"{terms.height - known.len():,} cannot be judged. " * (known.len() < terms.height)
    if terms.height == 1:
        return f"Its interval {'excludes' if known[0] else 'includes'} {value}."
    count = int(known.sum())
    return lacking + (f"The interval excludes {value} for {count:,}." if count else f"No interval excludes {value}.")


def _effect(outcome: Outcome, row: Mapping[str, Any], options: Options, null: float, digits: int | None) -> str:
    if (estimate := row["estimate"]) is None:
        return "the design cannot estimate this effect."
    size, way = display.number(abs(estimate), digits), "lower" if estimate < 0 else "higher"
    if outcome.in_percent:
        text, name = f"an estimated {size} percentage points {way}", "the risk difference"
    else:
        what = outcome.words.quantity
        text, name = f"the {what} is an estimated {size}{outcome.unit} {way}", "the difference"
    if row["std_error"] == 0:
        return f"{text}. The outcome does not vary enough to give an interval."
    if row["conf_low"] is None:
        return f"{text}. There is no interval."
    return f"{text} ({evidence(row, options, digits, f' for {name}:')}). {_verdict(row, null, options.alternative)}"


def evidence(row: Mapping[str, Any], options: Options, digits: int | None, of: str = "", test: str = "") -> str:
    """An estimate's interval and p-values."""
    low, high = (display.number(row[end], digits) for end in ("conf_low", "conf_high"))
    bounds = _between(low, high, math.isfinite(row["conf_low"]), math.isfinite(row["conf_high"]))
    parts = [f"{intervals(options)}{of} {bounds}"]
    parts += [word + p_is(row[key]) for word, key in ((test, "p_value"), ("adjusted ", "p_adjusted")) if key in row]
    return "; ".join(parts)


def _against_reference(outcome: Outcome, term: str, with_mean: bool) -> str:
    """A sentence with the relative effect, where that means something, and the reference level's mean if wanted."""
    if (relative := outcome.relative.get(term)) is None:
        return ""
    mean = outcome.mean_text(relative.reference) + outcome.unit
    text = (
        f" The reference level has {mean}%"
        if outcome.in_percent
        else f" The reference level's {outcome.measure} is {mean}"
    )
    if relative.ratio is None:
        return f"{text}." if with_mean else ""
    change, low, high = relative.in_percent()
    if relative.conf_low is not None and relative.conf_high is not None:
        change += f" ({_between(low, high, relative.conf_low > 0, math.isfinite(relative.conf_high))})"
    return f"{text}, so the relative effect is {change}." if with_mean else f" The relative effect is {change}."


def _between(low: str, high: str, has_low: bool, has_high: bool) -> str:
    if has_low:
        return f"{low} to {high}" if has_high else f"{low} or more"
    return f"{high} or less" if has_high else "unbounded"


def _verdict(row: Mapping[str, Any], null: float, side: str) -> str:
    if side != "two-sided" and not row["clear"]:
        value = f"{null:g}" if null else "zero"
        return f"The data do not show an effect {side} than {value}; the other direction was not tested."
    if null:
        place = "lies above" if row["conf_low"] > null else "lies below" if row["clear"] else "includes"
        return f"The interval {place} the value tested, {null:g}."
    return "The interval excludes zero." if row["clear"] else "The data are also compatible with no effect."


def intervals(options: Options) -> str:
    return display.interval_name(options).removesuffix(" interval") + " interval"


def p_is(value: float | None) -> str:
    text = display.p_value(value)
    said = f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
    return "no p-value" if value is None else said.replace(" ", "\N{NO-BREAK SPACE}")
