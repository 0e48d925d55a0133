"""The report: asking every question of one source that its page answers."""

from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcomes import Derived, Ratio
from polars_blockfx.aggregation.spec import Outcomes, Request
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.description import Arms, Flow, analysed, in_same_cells, spread
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.tables import effects_table
from polars_blockfx.api.arguments import FitOptions, GroupColumns, IntervalOptions, public
from polars_blockfx.api.fit import Fit, fit_table, plot_regions
from polars_blockfx.api.inputs import Data, as_file
from polars_blockfx.api.readings import Readings, readings
from polars_blockfx.api.subgroups import heterogeneity
from polars_blockfx.base.errors import BlockfxError, gathering, listed, warn
from polars_blockfx.design import balance
from polars_blockfx.estimation.regression.model import Source
from polars_blockfx.report.charts.forest import group_names
from polars_blockfx.report.charts.parts import require_extra
from polars_blockfx.report.display import ARM_COLUMNS
from polars_blockfx.report.page import provenance
from polars_blockfx.report.page.content import Baseline, Content, Outcome, Subgroups
from polars_blockfx.report.page.document import render

MOST_SIMPLE_EFFECTS = 40


class ReportArguments(GroupColumns, FitOptions, IntervalOptions, total=False):
    p_adjust_over: Literal["terms", "table"]


@public
def html_report(
    data: Data,
    outcome: Outcomes | None = None,
    *,
    title: str | None = None,
    command: str | None = None,
    **given: Unpack[ReportArguments],
) -> str:
    """A self-contained HTML page: the answer, the units, the baseline, each outcome's results, and the methods.

    With `by`, the whole experiment is reported first, and then its subgroups.

    Args:
        title: The page's title.
        command: What a reader should run to repeat the report, if not this call.
    """
    options, request, file = Options.of(given), Request.of(outcome, **given), as_file(data)
    require_extra()
    repeat = command or provenance.call(file, outcome, {**given, "title": title})
    # What reading the file decided belongs on the page, since its readers will not see the warnings.
    with gathering() as warned, readings(data, request, request) as source:
        table = source.overall()
        effects = effects_table(Layout(table, options), comparing=False)
        content = Content(
            title=title or f"Effects on {listed(table.spec.outcomes, 3)}",
            spec=source.table.spec,
            options=options,
            source=provenance.source_facts(file),
            repeat=repeat,
            warnings=list(dict.fromkeys(warned)),
            stored=source.source is None,
        )
        with gathering():  # These would repeat those of the effects.
            for name in table.spec.outcomes:
                fit = fit_table(table.of_outcomes([name]), options)
                content.outcomes.append(_outcome(content, fit, effects.filter(pl.col("outcome") == name)))
            _describe(content, source)
        content.subgroups = _subgroups(content, source.table) if content.spec.by else None
    for message in content.warnings + (content.subgroups.warnings if content.subgroups else []):
        warn(message)
    return render(content)


def _outcome(content: Content, fit: Fit, effects: pl.DataFrame) -> Outcome:
    options, layout, result = content.options, fit._layout, fit._result
    table, factorial, arms = layout.table, result.factorial, Arms(result.factorial)
    parts = (
        fit.arm_means([factorial.factors[at] for at in part], confidence=options.confidence) for part in arms.parts
    )
    means = pl.concat(pl.DataFrame(dict(zip(ARM_COLUMNS, part[:, -len(ARM_COLUMNS) :], strict=True))) for part in parts)
    outcome = Outcome(layout, result, effects, arms, Flow.of(arms, table, result), means)
    which = f" for {fit.outcome}" * (len(content.spec.outcomes) > 1)
    several = len(factorial.factors) > 1
    if options.variance == "pooled" or (several and max(factorial.shape) > 2):
        with gathering() as untested:
            outcome.anova = fit.anova()
        content.absent += untested
    # Lenth's error is made of the effects themselves, and each of two error strata has its own tests.
    if len(fit.terms) > 1 and getattr(result.means, "source", None) not in (Source.LENTH, Source.STRATA):
        with content.optional(f"joint test{which}"):
            outcome.joint = fit.wald()
    if several and options.max_order != 1:
        with content.optional(f"table of simple effects{which}"):
            outcome.simple = _simple_effects(fit, options)

    methods = [fit.method]
    if fit.method != "ols":
        if table.features:
            with content.optional(f"comparison of methods{which}"), gathering() as doubts:
                outcome.comparison = _comparison(table, options, fit.method)
                methods = outcome.comparison["method"].unique(maintain_order=True).to_list()
                outcome.doubts = [
                    text for text in dict.fromkeys(doubts) if not any(text in said for said in content.warnings)
                ]
        if table.features and not content.outcomes:
            with content.optional("test of covariate balance"):
                outcome.balance = balance.covariate_table(Layout(table, options))
        if table.spec.blocks and not content.outcomes:
            with content.optional("table of blocks and arms"):
                outcome.cells = balance.cell_table(Layout(table, options))
    if len(fit.terms) > 1 and (outcome.comparison is not None or len(fit.terms) <= 3):
        with content.optional(f"joint region of the first two effects{which}"):
            fits = [fit_table(table, replace(options, method=method)) for method in methods]
            outcome.regions = plot_regions(fits, confidence=options.confidence)
    return outcome


def _simple_effects(fit: Fit, options: Options) -> pl.DataFrame:
    factorial = fit._result.factorial
    if (count := sum(factorial.arms // size * (size - 1) for size in factorial.shape)) > MOST_SIMPLE_EFFECTS:
        raise BlockfxError(f"It would have {count:,} rows. Fit.simple_effects gives those of one factor.")
    given = {name: getattr(options, name) for name in IntervalOptions.__annotations__}
    return pl.concat(fit.simple_effects(name, **given) for name in factorial.factors)


def _comparison(table: CellTable, options: Options, method: str) -> pl.DataFrame:
    """The paper's methods that apply, and the one that is reported."""
    compared = effects_table(Layout(table, options), comparing=True)
    if method in compared["method"]:
        return compared
    return pl.concat([compared, effects_table(Layout(table, replace(options, methods=[method])), comparing=True)])


def _describe(content: Content, source: Readings) -> None:
    """Add the raw figures. Moments of totals do not hold those of single rows, which take a reading of their own."""
    spec, request, first = content.spec, source.request, content.outcomes[0]
    # One ratio would make totals of all the outcomes that are read with it.
    ratios = [each for each in request.outcomes if isinstance(each, Ratio)]
    plain = [each for each in request.outcomes if not isinstance(each, Derived)]
    again = (source.of_rows(*some, blocks=request.blocks) for some in (plain, ratios) if some and spec.totals)
    of_rows = {name: rows for rows in again if rows is not None for name in rows.spec.outcomes}
    for outcome in content.outcomes:
        table, arms = outcome.layout.table, outcome.arms
        used = analysed(table, outcome.result)
        if outcome.name in of_rows:
            own = of_rows[outcome.name].of_outcomes([outcome.name])
            mine = in_same_cells(own, table, used)
            if np.array_equal(arms.totals(own, own.rows * mine)[0], outcome.flow.analysed):
                outcome.raw = spread(arms, own, mine)
        if outcome.raw is None and table.split is None:
            outcome.raw, outcome.raw_as_analysed = spread(arms, table, used), table.spec.totals

    if spec.covariates and (everyone := source.of_rows(covariates=request.covariates, regression=True)) is not None:
        content.baseline = Baseline(everyone, everyone.count > 0, everyone=True)
    elif spec.covariates and first.layout.table.split is None:
        content.baseline = Baseline(first.layout.table, analysed(first.layout.table, first.result), everyone=False)
    content.read = source.lines
    if (unfiltered := source.unfiltered()) is not None:
        (read,) = first.arms.totals(unfiltered, unfiltered.rows + unfiltered.left_out)
        if all(each.arms == first.arms and (read >= each.flow.rows).all() for each in content.outcomes):
            content.read = read


def _subgroups(content: Content, table: CellTable) -> Subgroups:
    """A group that cannot be analysed is listed with its reason, and does not stop the report."""
    with gathering():
        layout = Layout(table, replace(content.options, on_error="null"))
    for notes in layout.ledger.notes.values():  # So far they count the rows left out, as the table of units does.
        notes[:] = [note for note in notes if not (note.warning or "").startswith("no ")]
    with gathering() as warned:
        effects, tests = effects_table(layout, comparing=False), None
        if refusals := len(layout.ledger.refusals):  # The first warning is of a column that the page does not have.
            warned[0] = f"{refusals:,} of {layout.ledger.count:,} subgroup analyses could not be done."
        with content.optional("test of heterogeneity"):
            own = effects[:, len(table.spec.by) :]
            tests = heterogeneity(own.insert_column(0, group_names(effects)))
    return Subgroups(effects, tests, list(warned))
