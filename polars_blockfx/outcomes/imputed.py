"""An outcome that some units lack, made an ordinary one that all have. `estimation/imputation.py` has the method.

The moments of each cell's patterns of gaps leave the engine, and the coefficients of each unit's value go back in.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from polars_blockfx.aggregation.aggregate import aggregate
from polars_blockfx.aggregation.outcome_kind import OutcomeKind, Purpose, Words
from polars_blockfx.aggregation.pooling import refill
from polars_blockfx.aggregation.source import WEIGHT, EngineColumns, Source, indicator
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import CellTable, Feature, GroupDiagnostic, gaps, tidy_keys
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, pairs, ratio, renumber, sums_by, unpack
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic, changed_source
from polars_blockfx.base.numbering import number_rows, one_row_each
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    in_words,
    option,
    some_of,
    spelled,
)
from polars_blockfx.engines.engine import Column, ColumnType, Expression, Frame
from polars_blockfx.estimation.imputation import ENOUGH_DF, Imputation, Patterns, Strata, impute
from polars_blockfx.outcomes.arms import CellNumbers, Numbered, cluster_factor

MOST_GIVEN = 30
# A row's pattern has a bit for each measurement that it lacks.
PATTERN, TYPE = "lacks", "type_number"
# An arm that has fewer units with the outcome than this, and has lost some, gets a warning.
FEW_OBSERVED = 8
# So does a measurement that more than this share of the rows skipped, as the variance allows for that only roughly.
MOST_SKIPPED = 0.2


@dataclass(frozen=True)
class Imputed(OutcomeKind):
    """An outcome that some units lack. Its effects are those among everyone who was randomized.

    It assumes that the outcome is missing at random, given the arm, the block, the covariates and the earlier
    measurements. The outcome is named "outcome (imputed)".

    Args:
        outcome: The column of the outcome, which is null or NaN where it is missing.
        given: The columns of measurements made after randomization and before the outcome, earliest first. They may
            have gaps too. Measurements made before randomization are covariates.
    """

    outcome: Column
    _: KW_ONLY
    given: Column | Iterable[Column] = ()

    _COLUMN_FIELDS = ("outcome", "given")
    _FILLS_GAPS = True
    _REFUSALS: ClassVar[Mapping[Purpose, Text]] = {
        **OutcomeKind._REFUSALS,
        Purpose.ADDING: "Each partition's gaps were filled from its own rows. Compute them from all the rows at once.",
        Purpose.RERANDOMIZING: "Each arm's regressions would change with every draw. Use effects.",
        Purpose.LEAST_SQUARES: "Its variance comes from each unit's influence on its own arm. Use another method.",
        Purpose.UNADJUSTED_COVARIATES: "The imputation uses every covariate that is read. Name it in "
        + option("covariates")
        + " too.",
        Purpose.COUNTING_STORED_GAPS: "They hold the values that were filled in. Give the rows.",
        Purpose.COMPLIERS: "Uptake may decide who is missing, and the imputation does not know it. Use effects, for "
        "the effect of assignment.",
    }

    def __post_init__(self) -> None:
        is_list = isinstance(self.given, Iterable) and not isinstance(self.given, Column | pl.Series | set)
        object.__setattr__(self, "given", tuple(self.given) if is_list else (self.given,))  # type: ignore[arg-type]
        columns = self._columns
        names = [column for column in columns if isinstance(column, str)]
        are_columns = isinstance(self.outcome, Column) and all(isinstance(column, Column) for column in columns)
        if not are_columns or len(set(names)) < len(names):
            raise BlockfxError(
                "An Imputed is of one column, given a list of other columns in the order of time, such as "
                + spelled(
                    'Imputed("week6", given=["week2", "week4"])',
                    command="--outcome week6 --impute-from week2,week4",
                    sql="'week6', impute_from := ['week2', 'week4']",
                )
                + ".",
                Code.INVALID_ARGUMENT,
            )
        if len(columns) > 1 + MOST_GIVEN:
            raise BlockfxError(
                f"{len(columns) - 1} earlier measurements are more than the limit of {MOST_GIVEN}. Use the latest, or "
                "average them over longer periods.",
                Code.LIMIT_EXCEEDED,
            )

    def _name(self, coded: Mapping[str, str]) -> str:
        return f"{self.outcome} (imputed)"

    @property
    def _required_columns(self) -> tuple[Column, ...]:
        return (self.outcome,)

    @property
    def _as_observed(self) -> Column:
        return self.outcome

    @property
    def _earlier(self) -> list[str]:
        return list(map(str, self._columns[1:]))

    @property
    def _words(self) -> Words:
        known = ["the arm", "any blocks and covariates", *self._earlier]
        return Words(
            allows_for="the missing outcomes",
            extension="missing outcomes (imputed by sequential regressions, with each unit's influence on them)",
            assumes=f"{self.outcome} is missing at random given {in_words(known)}, and its mean is linear in those",
        )

    def _facts(self, coded: Mapping[str, str]) -> list[tuple[str, str]]:
        earlier = [("Imputed from", ", ".join(self._earlier))] if self._earlier else []
        return super()._facts(coded) + earlier

    def _diagnostics(self, spec: Spec) -> list[Diagnostic]:
        covariates = spec.covariates_of(spec.kinds.index(self))
        known = ["arm", *["block"] * bool(spec.blocks), *["covariates"] * bool(covariates)]
        known += ["earlier measurements"] * bool(self._earlier)
        note = (
            "The effects are among everyone randomized. They assume that "
            + as_column(self.outcome)
            + " is missing at random: "
            f"units that lack it would have done as those that have it, with the same {in_words(known)}. The data "
            "cannot show whether that holds."
        )
        return [Diagnostic(Code.ASSUMPTION, note)]

    def _prepare(self, source: Source, position: int) -> Source:
        """Take the moments of the patterns, fit each group's regressions, and join their coefficients to the rows."""
        rows = _Rows(source, position)
        table = rows.moments()
        source = source.with_diagnostics(table.diagnostics)
        if not table.diagnostics:  # A row with an invalid value may end up without an outcome.
            source = source.expecting(position, table.rows.sum())
        lacks_outcome = table.keys[PATTERN].to_numpy() >= 2 ** len(self._earlier)
        if not (lacks_outcome & (table.count > 0)).any():
            return source.with_outcome(position, source.engine.column(f"y{position}"))
        for name in source.spec.factors if not source.spec.by else ():
            limits.check_not_identifier("Factor", name, table.key(name).n_unique(), int(table.rows.sum()))
        (frame, values), diagnostics = _Entries(rows, table).fit(self)
        return replace(source, frame=frame).with_outcome(position, values).with_diagnostics(diagnostics)


class _Rows:
    """The rows with their patterns of gaps."""

    def __init__(self, source: Source, position: int) -> None:
        engine = source.engine
        outcome, *earlier = source.columns.by_outcome[position]
        self.source, self.position, self.visits = source, position, [*earlier, outcome]
        self.keys = [*source.columns.keys, PATTERN]
        self.lacks = [indicator(engine, engine.observed(engine.column(name)).is_null()) for name in self.visits]
        pattern = _total([lacks * 2.0**index for index, lacks in enumerate(self.lacks)])
        self.frame = engine.select(source.frame, source.columns.all_but(), {PATTERN: pattern})

    def moments(self) -> CellTable:
        """For each cell and pattern, the moments of the outcome, the covariates and then the earlier measurements.

        A gap in a measurement holds any value. A row's weight is the root of its own, so that products have it once.
        """
        source, engine, columns, spec = self.source, self.source.engine, self.source.columns, self.source.spec
        usual = {name: mean for name, (mean, *_) in source.head_statistics().mean_min_max.items() if np.isfinite(mean)}
        *earlier, outcome = (
            engine.observed(engine.column(name)).fill_null(usual.get(name, 0.0)) for name in self.visits
        )
        covariates = spec.covariates_of(self.position)
        regressors = [*(engine.column(columns.covariate_columns[name]) for name in covariates), *earlier]
        new = {"y0": outcome} | {f"x{index}": values for index, values in enumerate(regressors)}
        frame, weight = cluster_factor(source, self.frame)
        if spec.weights or weight is not None:
            given = engine.column(WEIGHT) if spec.weights else engine.number(1)
            # One that is invalid stays as it is, to be refused.
            is_valid = (given > 0.0) & (given < 1e300)
            new[WEIGHT] = engine.where(is_valid, (given if weight is None else given * weight).abs().sqrt(), given)
        names = [str(columns.measures[name]) for name in self.visits]
        unclustered = Spec(
            (names[-1],),
            spec.factors,
            spec.blocks,
            (*covariates, *names[:-1]),
            spec.by,
            weights=spec.weights or (spec.unused_name(),) * (WEIGHT in new),
            frequency=spec.frequency,
        )
        types = dict(columns.types) | dict.fromkeys(names, ColumnType("number", "DOUBLE"))
        patterns = replace(EngineColumns.of(unclustered, types), nan_labels=(), extra_keys=(PATTERN,))
        frame = engine.select(frame, patterns.all_but(new), new)
        by_pattern = replace(source, frame=frame, columns=patterns, expected_rows={}, diagnostics=())
        table = aggregate(by_pattern, keep_errors=True)
        renamed = (replace(error, outcome=spec.outcomes[self.position]) for error in table.diagnostics)
        return replace(table, diagnostics=tuple(renamed))

    def clusters_by_cell(self) -> Frame:
        """For each cell: c0, c1.., its clusters that have each measurement; and last, all its clusters."""
        engine, columns = self.source.engine, self.source.columns
        has = {f"c{index}": (engine.number(1) - lacks).max() for index, lacks in enumerate(self.lacks)}
        counts = {name: engine.column(name).sum() for name in has} | {f"c{len(has)}": engine.count()}
        return engine.group(engine.group(self.frame, list(columns.labels), has), columns.keys, counts)

    def has_clusters_across_arms(self) -> bool:
        engine, columns = self.source.engine, self.source.columns
        placed = engine.filter(self.frame, self.source.is_placed())
        parts = engine.group(placed, list(columns.labels), {"n": engine.count()})
        clusters = engine.group(parts, columns.named("by", "clusters"), {"parts": engine.count()})
        return bool(engine.fetch(engine.group(clusters, [], {"most": engine.column("parts").max()})).item() > 1)


class _Entries:
    """The weighted moments of each cell and pattern, about one origin, with the outcome as the last column."""

    def __init__(self, rows: _Rows, table: CellTable) -> None:
        self._rows, self._table, source = rows, table, rows.source
        self._cells = CellNumbers(source.spec, table.keys)
        self._numbered = Numbered.of(source, rows.frame, rows.keys)
        counts = rows.clusters_by_cell() if source.spec.clusters else None
        fetched = self._numbered.fetch(counts, source.columns.keys)
        self._in_engine = fetched[_matching(table.keys, fetched, source.spec)]
        self._features = table.features[: len(table.features) - len(rows.visits) + 1]
        pattern = table.keys[PATTERN].to_numpy().astype(np.int64)
        self._seen: BoolArray = (pattern[:, None] >> np.arange(len(rows.visits))) % 2 == 0
        self._type = renumber(self._cells.arm * (pattern.max() + 1) + pattern)

        self._mass, mean, products, fills = _weighted_moments(table)
        known = np.ones_like(mean)
        known[[*range(len(self._features) + 1, len(mean)), 0]] = self._seen.T
        for value, flag in gaps(table.features):
            known[value] = np.maximum(1 - mean[flag], 0)
        # Columns are taken about their means, so that a distant one keeps its digits.
        weight = self._mass * known
        self._origin = ratio(np.vecdot(weight, mean), weight.sum(axis=1))
        for value, flag in gaps(table.features):
            refill(mean, products, value, flag, self._origin[value] - fills[value])
        order = np.roll(np.arange(len(mean)), -1)
        kept = np.column_stack([np.ones((len(self._seen), len(self._features)), dtype=bool), self._seen])
        self._magnitude, self._origin = np.abs(mean[order]).T * kept, self._origin[order]
        self._mean = (mean[order].T - self._origin) * kept
        # A block that lacks an arm is left out of the analysis, and so of the regressions.
        products = products * self._cells.in_complete_blocks(table.count > 0)
        self._scatter = unpack(sums_by(self._type, products).T)[:, order[:, None], order]
        kept_by_type = kept[one_row_each(self._type)]
        self._scatter *= kept_by_type[:, :, None] * kept_by_type[:, None]

    def fit(self, outcome: Imputed) -> tuple[tuple[Frame, Expression], list[GroupDiagnostic]]:
        """The rows with their coefficients, and each one's value in terms of those; and what there is to tell.

        The values are zero in a block or a group that the design will be refused for, or that has an error.
        """
        rows, table, forms = self._rows, self._table, 1 + 2 * len(self._rows.visits)
        slopes = np.zeros((len(self._scatter), forms, self._mean.shape[1]))
        intercepts, scale = np.zeros((len(self._mean), forms)), np.zeros(len(self._mean))
        across_arms, diagnostics = bool(rows.source.spec.clusters) and rows.has_clusters_across_arms(), []
        for entries in self._cells.complete_groups(table.count > 0):
            types = np.unique(self._type[entries])
            if self._seen[entries, -1].all():
                slopes[types, 0, -1], intercepts[entries, 0] = 1, self._origin[-1]
                continue
            if not (self._mass[entries] > 0).all():
                continue
            patterns = self._patterns(entries, types)
            if (imputation := impute(patterns)) is not None:
                slopes[types], intercepts[entries] = imputation.slopes, imputation.intercepts
                scale[entries] = imputation.scale
                intercepts[entries, 0] += self._origin[-1]
            arms = [self._cells.arm_name(entry) for entry in entries[one_row_each(patterns.arm)]]
            found = _diagnostics(outcome, rows.source.spec, patterns, imputation, arms, across_arms)
            diagnostics += [rows.source.about(one, rows.position, table.keys[int(entries[0])]) for one in found]
        return self._values(slopes, intercepts, scale), diagnostics

    def _patterns(self, entries: IntArray, types: IntArray) -> Patterns:
        block, arm = renumber(self._cells.block[entries]), renumber(self._cells.arm[entries])
        type_of = np.searchsorted(types, self._type[entries])
        first, clusters = one_row_each(type_of), None
        if self._rows.source.spec.clusters:
            counts = self._in_engine[entries].select(f"c{index}" for index in range(len(self._rows.visits) + 1))
            clusters = np.zeros((counts.width, block.max() + 1, arm.max() + 1))
            clusters[:, block, arm] = counts.cast(pl.Float64).to_numpy().T
        return Patterns(
            block,
            type_of,
            self._table.rows[entries].astype(np.float64),
            self._mass[entries],
            self._mean[entries],
            arm[first],
            self._seen[entries[first]],
            self._scatter[types],
            np.maximum(self._magnitude[entries].max(axis=0), np.abs(self._origin)),
            clusters,
        )

    def _values(self, slopes: FloatArray, intercepts: FloatArray, scale: FloatArray) -> tuple[Frame, Expression]:
        """The rows with their coefficients, and `Imputation`'s formula less the terms that are always zero."""
        engine, column = self._rows.source.engine, self._rows.source.engine.column
        slopes, intercepts = (np.nan_to_num(values, posinf=0, neginf=0) for values in (slopes, intercepts))
        used = np.asarray(slopes.any(axis=0))
        carried = [form for form in range(1, len(used), 2) if used[form].any() or intercepts[:, form].any()]
        forms = [0, *carried, *(form + 1 for form in carried)]
        by_type = {f"b{form}_{at}": slopes[:, form, at] for form in forms for at in np.flatnonzero(used[form])}
        by_entry = {f"a{form}": intercepts[:, form] for form in forms} | {
            "scale": scale,
            TYPE: self._type.astype(np.float64),
        }
        lookup = self._numbered.lookup(self._in_engine, by_entry)
        lookup = engine.attach(lookup, {TYPE: np.arange(len(slopes), dtype=np.float64), **by_type})
        lookup = engine.select(lookup, [*self._rows.keys, *(name for name in by_entry if name != TYPE), *by_type], {})

        centred = {f"v{at}": values for at, values in enumerate(self._centred_columns()) if used[:, at].any()}
        frame = engine.select(self._rows.frame, [*self._rows.source.columns.all_but(), PATTERN], centred)

        def linear(form: int) -> Expression:
            terms = (column(f"b{form}_{at}") * column(f"v{at}") for at in np.flatnonzero(used[form]))
            return _total([column(f"a{form}"), *terms])

        products = [linear(form) * linear(form + 1) for form in carried]
        value = linear(0) + _total(products) * column("scale") if products else linear(0)
        return engine.join(frame, lookup, self._rows.keys), value

    def _centred_columns(self) -> list[Expression]:
        """A row's columns as the moments have them: less the origin, and zero where they are missing."""
        engine, columns = self._rows.source.engine, self._rows.source.columns

        def number(name: str, origin: float) -> Expression:
            return (engine.observed(engine.column(name)) - origin).fill_null(0.0)

        def made(feature: Feature, origin: float) -> Expression:
            name = columns.covariate_columns[feature.covariate]
            if feature.is_value:
                return number(name, origin)
            values = engine.column(name) if name in columns.texts else engine.observed(engine.column(name))
            holds = values.is_null() if feature.level is None else engine.equals(values, feature.level)
            return indicator(engine, holds) - origin

        origins = self._origin.tolist()
        return [*map(made, self._features, origins), *map(number, self._rows.visits, origins[len(self._features) :])]


def _total(terms: Sequence[Expression]) -> Expression:
    """Their sum, in halves, since an engine may limit how deep an expression is."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]


def _matching(keys: pl.DataFrame, fetched: pl.DataFrame, spec: Spec) -> IntArray:
    """For each entry of a table of patterns, the row of another reading that has its keys."""
    theirs = tidy_keys(spec, fetched)[0].hstack([fetched[PATTERN]])
    both = pl.concat([keys, theirs], how="vertical_relaxed")
    number = number_rows(both.iter_columns(), np.zeros(both.height, dtype=np.int64))
    if fetched.height != keys.height or number.max() >= keys.height:
        raise changed_source()
    return one_row_each(number[keys.height :])[number[: keys.height]]


def _weighted_moments(table: CellTable) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Each entry's total weight; its weighted means and centred products; and the values that fill its gaps."""
    if table.origin is None:
        return table.count.astype(np.float64), table.mean.copy(), table.products.copy(), table.mean
    # The totals are of each column less its origin, and of 1, times the root of the weight.
    width = len(table.features) + 1
    first, second = pairs(len(table.mean))
    raw = table.products + table.count * table.mean[first] * table.mean[second]
    mass, sums = raw[-1], raw[(first < width) & (second == width)]
    mean, (row, column) = ratio(sums, mass), pairs(width)
    products = raw[second < width] - sums[row] * mean[column]
    varies = (products > 1e-13 * raw[second < width])[row == column]
    return mass, table.origin + mean, products * varies[row] * varies[column], table.origin


def _diagnostics(
    outcome: Imputed,
    spec: Spec,
    patterns: Patterns,
    imputation: Imputation | None,
    arms: list[Message],
    across_arms: bool,
) -> list[Diagnostic]:
    """What there is to tell of one group's imputation, whose arms have these names."""
    name, noun = as_column(outcome.outcome), "cluster" if spec.clusters else "unit"
    observed = patterns.units[:-1].sum(axis=1)
    if imputation is None:
        visit, arm = np.unravel_index(observed.argmin(), observed.shape)
        cause = (
            f"There are too few {noun}s to impute "
            + name
            + ": the arm with "
            + arms[arm]
            + " has "
            + [*map(as_column, outcome._earlier), name][visit]
            + f" in {int(observed.min())}. "
        )
        if observed.min() >= 2:
            way_out = "Use fewer covariates or earlier measurements."
        else:
            is_earlier = visit < len(outcome._earlier)
            way_out = "Leave out that measurement." if is_earlier else "Check that column, or filter out that arm."
        return [Diagnostic(Code.TOO_FEW_UNITS, cause + way_out)]

    rows, (strata, slopes_by_arm) = patterns.by_cell(patterns.rows).sum(axis=0), imputation.model
    lost = rows - patterns.observed[-1].sum(axis=0)
    counts = (
        f"{int(count):,} of {int(total):,} with " + arm for count, total, arm in zip(lost, rows, arms, strict=True)
    )
    note = "Imputed " + name + " for " + some_of(counts, separator="; ") + "."
    if patterns.mean.shape[1] > 1:
        note += " Each arm has its own slopes." if slopes_by_arm else " The arms share their slopes, for want of units."
    if strata is Strata.BLOCKS:
        note += " Where a cell has few outcomes, it is taken to differ from its block as its arm does in the others."

    weaknesses = {}
    if strata is Strata.NONE:
        weaknesses["blocks"] = (
            f"Too few {noun}s have "
            + name
            + " to impute it within blocks, so the effects are biased if blocks differ in "
            "both the outcome and how often it is missing. Use coarser blocks, or fewer earlier measurements."
        )
    fewest = int(np.where(lost > 0, observed[-1], np.inf).argmin())
    if imputation.df < ENOUGH_DF or observed[-1, fewest] < min(FEW_OBSERVED, patterns.units[-1, :, fewest].sum()):
        weaknesses["units"] = (
            "The imputation of "
            + name
            + f" rests on few {noun}s ({int(observed[-1, fewest])} with "
            + arms[fewest]
            + "), so "
            "intervals may be too short. Use fewer covariates or earlier measurements, if any."
        )
    followed = patterns.rows @ patterns.followed[patterns.type]
    skipped = 1 - patterns.observed.sum(axis=(1, 2)) / followed
    if skipped.max() > MOST_SKIPPED or not imputation.converged:
        weaknesses["gaps"] = (
            as_column(outcome._earlier[int(skipped.argmax())])
            + f" is missing in {skipped.max():.0%} of the rows that are "
            "followed that far, so intervals for " + name + " may be too short. Check that the measurements are given "
            "earliest first, or leave that one out."
        )
    if across_arms:
        weaknesses["clusters"] = (
            "A cluster's rows in other arms are not used to impute "
            + name
            + ", so dropout that depends on them biases "
            "the effects. If the rows are visits, make a row for each cluster with a column for each visit, and "
            "impute from the earlier ones."
        )
    warnings = [
        Diagnostic(Code.WEAK_IMPUTATION, text, f"{outcome.outcome}: {subject}") for subject, text in weaknesses.items()
    ]
    return [Diagnostic(Code.IMPUTED, note), *warnings]
