"""The report: asking every question of one source that its page answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.spec import Columns, Covariates, Outcomes, Request
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis import versus
from polars_blockfx.analysis.description import Arms, Flow, analysed, in_same_cells
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.log import AnalysisLog
from polars_blockfx.analysis.options import (
    Alternative,
    Average,
    ErrorStrata,
    Estimand,
    Family,
    IncompleteBlocks,
    Levels,
    LevelWeights,
    Options,
    PAdjust,
    Reference,
    Variance,
)
from polars_blockfx.analysis.run import analyse
from polars_blockfx.analysis.survival import curve_tables, hazard_table
from polars_blockfx.analysis.tables import effects_of
from polars_blockfx.api.analysis import with_balance_on
from polars_blockfx.api.arguments import UNITS, options_for, public, stated
from polars_blockfx.api.compliers import complier_effects, request_for
from polars_blockfx.api.describing import check_counts, describe
from polars_blockfx.api.fit import Fit, fit_table
from polars_blockfx.api.inputs import Data, as_file, require_rows
from polars_blockfx.api.readings import Readings, readings
from polars_blockfx.api.subgroups import heterogeneity
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, collecting, issue
from polars_blockfx.base.labels import named
from polars_blockfx.base.wording import option
from polars_blockfx.design import balance, counts
from polars_blockfx.design.assignment import Shares
from polars_blockfx.estimation.regression.variances import LENTH, STRATA
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.inference.intervals import combine
from polars_blockfx.inference.multiplicity import adjust
from polars_blockfx.outcomes.event_times import follow_up
from polars_blockfx.outcomes.survival import survival_outcomes
from polars_blockfx.report.charts.arms import are_amounts
from polars_blockfx.report.charts.parts import require_extra
from polars_blockfx.report.display import ARM_COLUMNS, group_names
from polars_blockfx.report.page import provenance, render
from polars_blockfx.report.page.content import Content, Outcome, Relative, Subgroups
from polars_blockfx.report.page.names import AtLevels
from polars_blockfx.report.page.subgroups import MOST_GROUPS

MOST_SIMPLE_EFFECTS = 40
# What is said of the whole experiment's rows need not be said again of each group's.
OF_THE_ROWS = (
    Code.MISSING_OUTCOME,
    Code.MISSING_LABEL,
    Code.COVARIATE_FILLED,
    Code.COVARIATE_DROPPED,
    Code.CENSORING_FLAG,
)


@public
def html_report(
    data: Data,
    outcome: Outcomes | None = None,
    *,
    factors: Columns | None = None,
    blocks: Columns | None = None,
    covariates: Covariates | None = None,
    by: Columns | None = None,
    clusters: Columns | None = None,
    weights: str | pl.Expr | None = None,
    frequency: str | pl.Expr | None = None,
    shares: Shares | None = None,
    uptake: Mapping[str, str | pl.Expr] | None = None,
    title: str | None = None,
    command: str | None = None,
    method: str = "auto",
    variance: Variance = "robust",
    error_strata: ErrorStrata | None = None,
    average: Average = UNITS,
    estimand: Estimand = "sample",
    small_sample: bool = True,
    levels: Levels | None = None,
    reference: Reference | None = None,
    level_weights: LevelWeights | None = None,
    max_order: int | None = None,
    incomplete_blocks: IncompleteBlocks = "raise",
    confidence: float = 0.95,
    alternative: Alternative = "two-sided",
    null: float | None = None,
    sequential: int | None = None,
    p_adjust: PAdjust | None = None,
    simultaneous: bool = False,
    p_adjust_over: Family = "terms",
    rerandomize: float | None = None,
    balance_on: Columns | None = None,
) -> str:
    """A self-contained HTML page: the answer, the units, the baseline, each outcome's results, and the methods.

    With `by`, the whole experiment is reported first, and then its subgroups.

    Args:
        shares: The planned shares of the arms, to test their counts against. They are given as to `assign`.
        uptake: Add the effects among compliers. For each factor, the column of what was received, as in
            `complier_effects`.
        title: The page's title.
        command: What a reader should run to repeat the report, if not this call.
    """
    given = stated(locals())
    options, request, file = Options.of(given), Request.of_effects(outcome, **given), as_file(data)
    require_extra()
    repeat = command or provenance.call(file, outcome, {**given, "shares": shares, "uptake": uptake, "title": title})
    with_balanced, options = with_balance_on(data, request, options)
    wider = with_balanced
    if uptake is not None:
        require_rows(data, "uptake")
        if rerandomize is not None or balance_on is not None:
            raise BlockfxError(
                option("rerandomize" if rerandomize is not None else "balance_on")
                + " cannot be combined with "
                + option("uptake")
                + ". Leave it out, which errs "
                "on the wide side.",
                Code.UNSUPPORTED_COMBINATION,
            )
        wider = request_for({**given, "outcome": outcome, "uptake": uptake})
    # What reading the file decided belongs on the page, since its readers will not see the warnings.
    with collecting() as warned, readings(data, request, with_balanced, wider) as source:
        table = source.overall()
        layout = Layout.of(table, options)
        effects = effects_of(layout, comparing=False)
        content = Content(
            title=title,
            spec=replace(source.table.spec, covariates=layout.table.spec.covariates),
            options=options,
            source=provenance.source_facts(file),
            repeat=repeat,
            warnings=list(dict.fromkeys(warned)),
            labels=source.variable_labels(),
            stored=source.source is None,
        )
        with collecting():  # These would repeat those of the effects.
            fits = [fit_table(table.of_outcomes([name]), options) for name in table.spec.outcomes]
            for fit in fits:
                content.outcomes.append(_outcome(content, fit, effects.filter(pl.col("outcome") == fit.outcome)))
            describe(content, source)
            for fit, described in zip(fits, content.outcomes, strict=True):
                described.relative = _relative_effects(
                    content, described, fit, described.at_levels if described.simple is not None else ()
                )
            check_counts(content, source, shares)
        for position in survival_outcomes(table.spec):
            _survival(content, content.outcomes[position], source)
        if options.p_adjust and options.p_adjust_over == "table":
            _adjust_hazards_together(content.outcomes, options.p_adjust)
        if uptake is not None:
            content.uptake = {factor: str(column) for factor, column in uptake.items()}
            _compliers(content, source, {**given, "uptake": uptake})
        content.subgroups = _subgroups(content, source) if content.spec.by else None
    for warning in content.warnings + (content.subgroups.warnings if content.subgroups else []):
        issue(warning)
    return render(content)


def _outcome(content: Content, fit: Fit, effects: pl.DataFrame) -> Outcome:
    """One outcome's results, with whichever tests, comparisons and checks its moments allow."""
    options, layout, result = content.options, fit._layout, fit._result
    table, factorial, arms = layout.table, result.factorial, Arms(result.factorial)
    parts = (
        fit.arm_means([factorial.factors[index] for index in part], confidence=options.confidence)
        for part in arms.parts
    )
    means = pl.concat(pl.DataFrame(dict(zip(ARM_COLUMNS, part[:, -len(ARM_COLUMNS) :], strict=True))) for part in parts)
    at_levels = _simple_families(fit, options)
    outcome = Outcome(layout, result, effects, arms, Flow.of(arms, table, result), means, content.labels, at_levels)
    which = f" for {outcome.title}" * (len(content.spec.outcomes) > 1)
    several = len(factorial.factors) > 1
    if max(factorial.shape) > 2:
        with collecting() as untested:
            outcome.anova = fit.anova()
        if several and not options.is_classical:  # Otherwise the joint test or the classical table says why.
            content.absent += [warning.text for warning in untested]
    # Lenth's error is made of the effects themselves, and each of two error strata has its own tests.
    if len(fit.terms) > 1 and getattr(result.means, "source", None) not in (LENTH, STRATA):
        with content.optional(f"joint test{which}"):
            outcome.joint = fit.wald()
    if several and options.max_order != 1:
        with content.optional(f"table of simple effects{which}"):
            outcome.simple = _simple_effects(fit, options, at_levels)
    if not arms.whole and (pairs := [family for family in at_levels if len(family.others) == 1]):
        pair = [factorial.factors[index] for index in sorted([pairs[0].factor, *pairs[0].others])]
        outcome.interacting = fit.arm_means(pair, confidence=options.confidence)

    for factor, levels in zip(factorial.factors, factorial.levels, strict=True):
        if are_amounts(pl.Series(levels)):
            with content.optional(f"trend in {outcome.names.column(factor)}{which}"):
                trend = fit.trend(factor, confidence=options.confidence, sequential=options.sequential)
                outcome.trends[factor] = trend.head(2)

    methods = [fit.method]
    if fit.method != "ols":
        if table.features:
            with content.optional(f"comparison of methods{which}"), collecting() as warned:
                outcome.comparison = _comparison(layout.with_balanced, options, fit.method)
                methods = outcome.comparison["method"].unique(maintain_order=True).to_list()
                outcome.comparison_warnings = content.unsaid(warned)
        described = [earlier.layout.table.spec.covariates for earlier in content.outcomes]
        if table.features and table.spec.covariates not in described:
            with content.optional("test of covariate balance" + which * bool(content.spec.outcome_covariates)):
                outcome.balance = balance.covariate_table(Layout.of(table, options))
        if table.spec.blocks and not content.outcomes:
            with content.optional("table of blocks and arms"):
                outcome.cells = counts.cell_table(Layout.of(table, options))
    if len(fit.terms) > 1 and (outcome.comparison is not None or len(fit.terms) <= 3):
        with content.optional(f"joint region of the first two effects{which}"):
            fits = (fit_table(layout.with_balanced, replace(options, method=method)) for method in methods)
            outcome.regions = {
                other.method: other.region(fit.terms[:2], confidence=options.confidence) for other in fits
            }
    return outcome


def _simple_families(fit: Fit, options: Options) -> list[AtLevels]:
    """Every factor at the levels of all the others; or, if those are too many, within the significant interactions.

    Of these, the most significant come first, for as long as there is room.
    """
    factors, shape = fit._result.factorial.factors, fit._result.factorial.shape
    if len(factors) == 1 or options.max_order == 1:
        return []

    def within(term: Sequence[int]) -> list[AtLevels]:
        return [AtLevels(factor, [other for other in term if other != factor]) for factor in term]

    def rows(families: Sequence[AtLevels]) -> int:
        return sum((shape[factor] - 1) * math.prod(shape[other] for other in others) for factor, others in families)

    if rows(every := within(range(len(factors)))) <= MOST_SIMPLE_EFFECTS:
        return every
    members = (np.flatnonzero(term).tolist() for term in term_levels([2] * len(factors), options.max_order))
    interactions = {":".join(factors[index] for index in term): term for term in members if len(term) > 1}
    chosen: list[AtLevels] = []
    for name in fit.anova().filter(pl.col("p_value") < 1 - options.confidence).sort("p_value")["term"]:
        for family in within(interactions.get(name, [])):
            if rows([*chosen, family]) <= MOST_SIMPLE_EFFECTS:
                chosen.append(family)
    return chosen


def _simple_effects(fit: Fit, options: Options, families: Sequence[AtLevels]) -> pl.DataFrame:
    if not families:
        raise BlockfxError(
            f"It would have over {MOST_SIMPLE_EFFECTS} rows, and no significant interaction picks out fewer. In "
            "Python, Fit.simple_effects(factor, at=other) gives those of one pair.",
            Code.LIMIT_EXCEEDED,
        )
    names, given = fit._result.factorial.factors, options_for(Fit.simple_effects, options)
    return pl.concat(
        fit.simple_effects(names[factor], at=[names[other] for other in others], **given) for factor, others in families
    )


def _relative_effects(content: Content, outcome: Outcome, fit: Fit, simple: Sequence[AtLevels]) -> dict[str, Relative]:
    """By term, the reference's mean and any ratio to it, for main and `simple` effects. `fit` may be a subgroup's."""
    options, factorial, relative = content.options, fit._result.factorial, dict[str, Relative]()
    factors = range(len(factorial.factors))
    families = [[pair for pair in versus.against(factorial, [0] * len(factors)) if pair.kind == "factor"]]
    families += [versus.at_each_level(factorial, *family) for family in simple]
    # A null is a difference, and the ratios' p-values are not shown.
    given = options_for(Fit.versus, replace(options, null=None, p_adjust=None))
    given.pop("reference", None)
    for pairs in families:
        sides = np.array([pair.reference for pair in pairs] + [pair.treated for pair in pairs])
        means = combine(fit._result.means, factorial.means_at(sides, options))
        (reference, treated), (least, _) = np.split(means.estimate[0], 2), np.split(means.interval(0.95)[0][0], 2)
        relative |= {
            pair.term: Relative(mean) for pair, mean in zip(pairs, reference, strict=True) if np.isfinite(mean)
        }
        # A ratio says nothing where the outcome can be negative or the reference may be zero, unless of chances.
        is_amount = (least > 0) & (not outcome.may_be_negative)
        positive = (treated > 0) & (reference > 0) & (outcome.in_percent | is_amount)
        if chosen := list(compress(pairs, positive)):
            with content.optional(f"relative effect on {outcome.title} for some terms"):
                ratios = fit._compared(chosen, "ratio", given)
                for term, *figures in ratios["term", "estimate", "std_error", "conf_low", "conf_high"].iter_rows():
                    relative[term] = Relative(relative[term].reference, *figures)
    return relative


def _comparison(table: CellTable, options: Options, method: str) -> pl.DataFrame:
    """The paper's methods that apply, and the one that is reported."""
    compared = effects_of(Layout.of(table, options), comparing=True)
    if not table.spec.blocks and {"adj", "inter"} <= set(compared["method"]):  # They are then one method.
        compared = compared.filter(pl.col("method") != "inter")
    if method in {*compared["method"], *["inter"] * (not table.spec.blocks)}:
        return compared
    return pl.concat([compared, effects_of(Layout.of(table, replace(options, methods=[method])), comparing=True)])


def _survival(content: Content, outcome: Outcome, source: Readings) -> None:
    """The curves and the hazard ratios, which need the rows."""
    options = content.options
    if source.source is None:
        content.absent.append("There are no Kaplan-Meier curves or hazard ratios: stored moments do not hold them.")
        return
    request = source.only(outcome.name)
    (item,) = request.outcomes
    with content.optional(f"Kaplan-Meier chart for {outcome.title}"), collecting():
        curves = curve_tables(follow_up(source.reopened(replace(request, covariates=()))), options)
        time, event = str(item.time), f"The event is {dict(outcome.names.facts(outcome.name))['Event']}"
        outcome.curves = replace(curves, time=curves.time.replace(time, outcome.names.column(time), 1), event=event)
    with content.optional(f"table of hazard ratios for {outcome.title}"), collecting() as warned:
        covariates = request.covariates * (outcome.result.method != "unadj")
        of_hazards = replace(request, outcomes=(replace(item, measure="mean"),), covariates=covariates)
        summary, first = follow_up(source.reopened(of_hazards)), outcome.layout.table
        summary = summary.of_cells(in_same_cells(summary.table, first, analysed(first, outcome.result)))
        shared = ("levels", "reference", "small_sample", "confidence", "p_adjust", "simultaneous")
        hazard_options = Options.of({name: getattr(options, name) for name in shared})
        outcome.hazards = hazard_table(summary, hazard_options, "ratios", "efron")
        content.add_warnings(warned, "Hazard ratios")
        if max(outcome.result.factorial.shape) > 2:
            of_tests = Options.of({name: getattr(options, name) for name in ("levels", "reference", "small_sample")})
            outcome.log_rank_tests = hazard_table(summary, of_tests, "logrank", "efron")


def _adjust_hazards_together(outcomes: list[Outcome], method: str) -> None:
    tables = [(outcome, outcome.hazards) for outcome in outcomes if outcome.hazards is not None]
    adjusted = adjust(np.array([p for _, table in tables for p in table["p_value"]], dtype=np.float64), method)
    for outcome, table in tables:
        first, adjusted = np.split(adjusted, [table.height])
        outcome.hazards = table.with_columns(p_adjusted=pl.Series(first, nan_to_null=True))


def _compliers(content: Content, source: Readings, given: dict[str, Any]) -> None:
    given = {name: value for name, value in given.items() if name not in ("by", "variance")}
    with collecting() as warned:
        table = complier_effects(source.source, source.request.outcomes, **given)
    content.add_warnings(warned, "Compliers")
    for outcome in content.outcomes:
        outcome.compliers = table.filter(pl.col("outcome") == outcome.name)


def _subgroups(content: Content, source: Readings) -> Subgroups:
    """Each group's effects, and the tests that they differ. A group that cannot be analysed does not stop the rest."""
    with collecting() as warned:
        layout = Layout.of(source.table, replace(content.options, on_error="null"))
        effects, tests = effects_of(layout, comparing=False), None
    complete = not layout.log.refusals and all(warning.code is not Code.BLOCKS_DROPPED for warning in warned)
    share_units = any(warning.code is Code.DEPENDENT_GROUPS for warning in warned)
    independent = not share_units and _share_no_cluster(content, effects, complete)
    with content.optional("test of heterogeneity"), collecting() as of_tests:
        compared = heterogeneity(effects)
        tests = compared if compared.height else None
        # Where the tests are in the summary, so is what qualifies them.
        cautions = [warning for warning in of_tests if warning.code is not Code.DEPENDENT_GROUPS]
        if independent:
            content.add_warnings(cautions, "Subgroups")
        elif tests is None:
            warned += cautions
        else:
            shared = (
                f"A {'cluster' if content.spec.clusters else 'plot'} may have rows in several groups. The tests of "
                "heterogeneity take the groups to be independent, so they are only a rough guide, and are left out of "
                "the summary."
            )
            warned += [Diagnostic(Code.DEPENDENT_GROUPS, shared), *cautions]

    warnings = []
    if refusals := len(layout.log.refusals):  # The usual warning names the column `reason`, which the page lacks.
        failed = f"{refusals:,} of {layout.log.count:,} subgroup analyses could not be done."
        warnings.append(Diagnostic(Code.ANALYSES_FAILED, failed))
    for warning in [*source.warnings, *warned]:
        is_repeat = warning in content.warnings or (warning.code in OF_THE_ROWS and not content.unsaid([warning]))
        if not is_repeat and warning.code is not Code.ANALYSES_FAILED:
            warnings.append(warning)
    log = layout.log
    reasons = {(log.outcomes[analysis], _group(log, analysis)): why.message for analysis, why in log.refusals.items()}
    return Subgroups(effects, tests, warnings, reasons, independent, _relative_in_groups(content, layout))


def _group(log: AnalysisLog, analysis: int) -> str:
    return named(log.spec.by, log.group_values(analysis))


def _relative_in_groups(content: Content, layout: Layout) -> dict[tuple[str, str, str], Relative]:
    """By outcome, group and term, the main effects' references and ratios, unless the groups are too many to read."""
    log, outcomes = layout.log, {outcome.name: outcome for outcome in content.outcomes}
    relative: dict[tuple[str, str, str], Relative] = {}
    for analysis in np.flatnonzero(~log.refused) if log.count <= MOST_GROUPS * len(outcomes) else ():
        with collecting():
            alone = Layout.of(layout.with_balanced.take(np.flatnonzero(log.of_cell == analysis)), content.options)
            (result,) = analyse(alone)
            fit = Fit(alone, result)
            terms = _relative_effects(content, outcomes[log.outcomes[analysis]], fit, ())
        group = _group(log, int(analysis))
        relative |= {(log.outcomes[analysis], group, term): figures for term, figures in terms.items()}
    return relative


def _share_no_cluster(content: Content, effects: pl.DataFrame, complete: bool) -> bool:
    """Whether each cluster is known to lie in one group. If the groups' analyses are `complete`, their counts tell."""
    spec = content.spec
    # In least squares a cluster may hold several blocks.
    if not spec.clusters or set(spec.by) <= {*spec.clusters, *(() if spec.regression else spec.blocks)}:
        return True
    counts = effects.select("outcome", "n_clusters", group_names(effects)).unique()
    return complete and all(
        counts.filter(outcome=outcome.name)["n_clusters"].sum() == outcome.result.units[0]
        for outcome in content.outcomes
    )
