"""Who was in the experiment: its design, what became of its units, and what they were like at the start."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import Feature
from polars_blockfx.analysis.description import Spread, spread
from polars_blockfx.analysis.results import Result
from polars_blockfx.base.arrays import IntArray
from polars_blockfx.base.labels import DAY
from polars_blockfx.base.wording import counted
from polars_blockfx.report import display
from polars_blockfx.report.display import NOTHING, Sheet, shares_sheet
from polars_blockfx.report.page.answer import missing_test
from polars_blockfx.report.page.content import Baseline, Content, Outcome
from polars_blockfx.report.page.document import Block, Facts, Heading, Text
from polars_blockfx.report.summary import design_facts

ARMS_ACROSS = 4
MOST_DESCRIBED = 40
BY_LEVEL = "There are too many arms to list, so each unit counts once under each factor."


def section(content: Content) -> Iterator[Block]:
    first = content.outcomes[0]
    facts = _design_facts(first)
    yield Heading("Design")
    yield Facts(content.source + [fact for fact in facts if fact[0] not in dict(content.source)])
    for outcome in content.outcomes[1:]:
        if different := [fact for fact in _design_facts(outcome) if fact not in facts]:
            yield Text(f"For {outcome.title}:", "lead-in")
            yield Facts(different)
    if content.labels:
        yield Sheet("The file's labels", ["column", "label"], list(content.labels.items()), 2)

    yield Heading("Units")
    sheets = [_flow(content, outcome) for outcome in content.outcomes]
    if all(sheet.rows == sheets[0].rows for sheet in sheets):
        sheets = [_flow(content, first, "Units by arm")]
    yield from sheets
    for outcome in content.outcomes:
        if (test := missing_test(outcome)) is not None:
            yield Text(f"Test that {outcome.observed_title} is missing equally often in all arms: {test[0]}.")
    if content.shares is not None:
        yield _shares(content.shares, first)
    yield from _clusters(content)
    if content.spec.covariates or content.baseline is not None:
        yield Heading("Baseline characteristics")
        if content.baseline is None:
            yield Text("The moments of a split plot do not give these. Report on rows that can be read again.")
        else:
            yield from _baseline(content.baseline, first)


def _design_facts(outcome: Outcome) -> list[tuple[str, str]]:
    """The facts of a fit's summary, but with the columns and the method as a reader would name them."""
    names = outcome.names
    *facts, (heading, _) = design_facts(outcome.layout, outcome.result, names.facts(outcome.name), names.column)
    return [*facts, (heading, outcome.method_name)]


def _shares(table: pl.DataFrame, outcome: Outcome) -> Sheet:
    """The counts against the plan. The summary has the warning, if they do not fit."""
    sheet, names = shares_sheet(table), dict(zip(outcome.arms.names, outcome.arm_names, strict=True))
    return replace(sheet, rows=[[names.get(arm, arm), *rest] for arm, *rest in sheet.rows], notes=())


def _clusters(content: Content) -> Iterator[Sheet]:
    """The clusters' sizes by arm, and each outcome's intracluster correlation and design effect."""
    described = [(outcome, outcome.clustering) for outcome in content.outcomes if outcome.clustering is not None]
    for outcome, clustering in described[:1]:
        rows = [
            [name, f"{sizes.size:,}", *_size_cells(sizes)]
            for name, sizes in zip([*outcome.arm_names, "All"], clustering.sizes, strict=True)
        ]
        notes = [f"Of the units analysed for {outcome.title}.", *([] if outcome.arms.whole else [BY_LEVEL])]
        yield Sheet("Cluster sizes", ["arm", "clusters", "mean (SD)", "median", "range"], rows, 1, notes=notes)
    rows = [
        [
            outcome.observed_title,
            f"{clustering.correlation:z.3f}",
            f"{effect:.2f}",
            f"{clustering.sizes[-1].sum() / effect:,.0f}",
        ]
        for outcome, clustering in described
        if (effect := clustering.design_effect) is not None
    ]
    if rows:
        note = (
            "The correlation is that of the analysis of variance within arms, with no allowance for blocks, covariates "
            "or weights. The design effect allows for unequal sizes, and takes a negative correlation as zero. Both "
            "are for a mean of the observed values, and the standard errors do not use them."
        )
        note += (
            " For a time to an event, they are of whether it was seen by the horizon."
            if any(o.survival for o, _ in described)
            else ""
        )
        headers = ["outcome", "intracluster correlation", "design effect", "effective sample size"]
        yield Sheet("Clustering", headers, rows, 1, notes=[note])


def _size_cells(sizes: IntArray) -> list[str]:
    if not sizes.size:
        return [NOTHING] * 3
    deviation = f"{sizes.std(ddof=1):,.1f}" if sizes.size > 1 else NOTHING
    median = f"{np.median(sizes):,.1f}".removesuffix(".0")
    return [f"{sizes.mean():,.1f} ({deviation})", median, f"{sizes.min():,} to {sizes.max():,}"]


def _flow(content: Content, outcome: Outcome, title: str = "") -> Sheet:
    """What became of each arm's units, from being read to being analysed."""
    flow, arms, read = outcome.flow, outcome.arms, content.read
    columns = {"read": flow.rows}
    notes = ["Rows that were filtered out before the moments were stored are not counted."] * content.stored
    if isinstance(read, int) and content.spec.counts_units:
        columns = {"met the filter": flow.rows}
        notes.append(f"The file has {counted(read, 'line')}; how many units the filter removed is not known.")
    elif isinstance(read, int):
        unknown = np.full(flow.rows.size - 1, -1)
        columns = {"read": np.append(unknown, read), "filtered out": np.append(unknown, read - flow.rows[-1])}
        notes.append("The rows that were filtered out could not be counted by arm.")
    elif read is not None:
        columns = {"read": read, "filtered out": read - flow.rows}
    if flow.unplaced[-1]:
        columns["no arm or block" if content.spec.blocks else "no arm"] = flow.unplaced
    if flow.no_outcome[-1] or not outcome.has_imputed:
        columns["no outcome"] = flow.no_outcome
    if flow.dropped[-1]:
        columns["in incomplete blocks" if isinstance(outcome.result, Result) else "weight of zero"] = flow.dropped
    columns["analysed"] = flow.analysed
    if outcome.imputed is not None:
        columns |= {"of which observed": flow.analysed - outcome.imputed, "of which imputed": outcome.imputed}
    elif outcome.has_imputed:
        notes.append("Those analysed include the units whose outcome was imputed, which are counted under Notes.")
    if flow.clusters is not None:
        columns["clusters analysed"] = flow.clusters

    rows = [
        [name, *counts]
        for name, counts in zip([*outcome.arm_names, "All"], _cells(list(columns.values())), strict=True)
    ]
    first = len(arms.factorial.combinations_of(arms.parts[0]))
    rest = [counts[-1:] - counts[:first].sum() if counts.min() >= 0 else np.array([-1]) for counts in columns.values()]
    if flow.clusters is not None:  # A cluster may be in several arms.
        rest[-1] = np.array([0])
    if any(counts[0] > 0 for counts in rest):
        rows.insert(-1, ["In none of these", *_cells(rest)[0]])
    notes += [BY_LEVEL] * (not arms.whole)
    notes += [f"A row counts as many units as {outcome.names.column(name)} says." for name in content.spec.frequency]
    return Sheet(title or f"Units by arm, for {outcome.title}", ["arm", *columns], rows, 1, notes=notes)


def _cells(columns: Sequence[IntArray]) -> list[list[str]]:
    """The rows of these columns of counts, as text. A negative count is one that is not known."""
    return [[NOTHING if count < 0 else f"{count:,}" for count in row] for row in np.transpose(columns).tolist()]


def _baseline(baseline: Baseline, first: Outcome) -> Iterator[Sheet]:
    """Each covariate by arm, in as many sheets as it takes to fit the arms across a page."""
    table, arms, names = baseline.table, first.arms, first.names
    (units,) = arms.totals(table, table.rows * baseline.chosen)
    rows = [["units", *(f"{count:,}" for count in units)]]
    for name, run in groupby(table.features, lambda feature: feature.covariate):
        features = list(run)
        if len(features) > MOST_DESCRIBED:
            levels = sum(feature.kind == "level" for feature in features)
            rows.append([f"{names.column(name)}: {levels:,} levels, not listed", *[""] * units.size])
            features = [feature for feature in features if feature.kind == "missing"]
        rows += filter(None, (_described(first, baseline, feature) for feature in features))

    who = "all the units that have an arm" if baseline.everyone else f"the units analysed for {first.title}"
    notes = [f"Of {who}. Figures are the mean (SD) of the observed values, or the number (percentage)."]
    if table.origin is not None:
        notes = [f"Means and percentages of {who}, weighted as in the analysis. These moments keep no SDs."]
    elif first.layout.table.spec.weights:
        notes.append("They are not weighted.")
    notes += ["Dates count from 1970."] * any(feature.kind == "seconds" for feature in table.features)
    notes += [BY_LEVEL] * (not arms.whole)
    headers = [*first.arm_names, "All"]
    shown = list(range(len(headers) - 1)) if len(headers) <= MOST_DESCRIBED else []
    pages = [shown[start : start + ARMS_ACROSS] for start in range(0, len(shown), ARMS_ACROSS)] or [[]]
    if not shown:
        notes.append(f"The levels of {names.columns(arms.factorial.factors)} are too many for a column each.")
    pages[-1].append(len(headers) - 1)
    for page in pages:
        cells = [[row[0], *(row[arm + 1] for arm in page)] for row in rows]
        yield Sheet("", ["", *(headers[arm] for arm in page)], cells, 1, notes=notes if page is pages[-1] else ())


def _described(first: Outcome, baseline: Baseline, feature: Feature) -> list[str] | None:
    """A covariate column's row of the baseline table; None for a level that no unit has."""
    name = first.names.column(feature.covariate)
    figures = spread(first.arms, baseline.table, baseline.chosen, feature)
    if feature.is_value and not figures.yes_no:
        unit = DAY if feature.kind == "seconds" else 1
        return [name + ", in days" * (unit > 1), *means_and_deviations(figures, unit)]
    if not figures.total[-1] > 1e-12 * figures.size[-1]:
        return None
    level = "1" if feature.is_value else "missing" if feature.level is None else feature.level
    cells = [
        NOTHING if np.isnan(share) else f"{share:z.1%}" if figures.sd is None else f"{count:z,.0f} ({share:z.1%})"
        for count, share in zip(figures.total, figures.mean, strict=True)
    ]
    return [f"{name}: {level}", *cells]


def means_and_deviations(figures: Spread, unit: float = 1, digits: int | None = None) -> list[str]:
    def text(value: float) -> str:
        return display.number(None if np.isnan(value) else value / unit, digits)

    if figures.sd is None:
        return list(map(text, figures.mean))
    if digits is None:
        digits = display.decimals_for([figures.sd[-1] / unit])
    return [
        NOTHING if np.isnan(mean) else f"{text(mean)} ({text(sd)})"
        for mean, sd in zip(figures.mean, figures.sd, strict=True)
    ]
