"""Filling in a last measurement from the covariates and the earlier ones, and each unit's influence on the result.

Each of K measurements is regressed on the p covariates and the measurements before it, among the units that were still
followed. For monotone dropout that is maximum likelihood, by the factored likelihood of Anderson (1957). A gap before a
later measurement takes its expectation given all that the unit has, and the regressions are repeated until they stand
still: the EM algorithm. Only the moments of each cell's patterns of gaps are needed.

A unit's value is its last measurement, observed or predicted, plus for each regression

    (the weight that the unit carries for those who had left) x (its residual)

Those terms add up to nothing in an arm, and give the values the variance of the arm's estimate.

Shapes: E entries (a cell and a pattern), T types (an arm and a pattern), M blocks, Q arms, and W = p + K columns.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, sums_by
from polars_blockfx.estimation.covariates import ROUNDING
from polars_blockfx.estimation.linalg import apply, diagonal, standardized_inverse_root

# A cell has an intercept of its own if it has this many units with the measurement, or all its clusters have it.
ENOUGH_IN_CELL = 3
# A regression with fewer residual degrees of freedom is a last resort, and with fewer than the least there is none.
ENOUGH_DF, LEAST_DF = 6, 2
MOST_COEFFICIENTS = 512
MOST_ROUNDS, SETTLED = 500, 1e-7


class Strata(Enum):
    """Within what the slopes are estimated. Unless that is the cells, the regressions have a term for each arm."""

    CELLS = "cells"
    BLOCKS = "blocks"
    NONE = "none"


class ImputationModel(NamedTuple):
    strata: Strata
    slopes_by_arm: bool


@dataclass(frozen=True)
class Patterns:
    """One experiment's units, in blocks that have every arm. A measurement that is missing is zero."""

    block: IntArray  # (E,)
    type: IntArray  # (E,)
    rows: FloatArray  # (E,)
    mass: FloatArray  # (E,), their total weight
    mean: FloatArray  # (E, W)
    arm_of_type: IntArray  # (T,)
    seen: BoolArray  # (T, K)
    scatter: FloatArray  # (T, W, W), the weighted products about each entry's means
    magnitude: FloatArray  # (W,), the size of each column's values, which sets their rounding error
    # With clusters: how many of each cell's have each measurement in some row, and then how many it has. (K + 1, M, Q)
    clusters: FloatArray | None = None

    @cached_property
    def arm(self) -> IntArray:
        return self.arm_of_type[self.type]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.block.max()) + 1, int(self.arm.max()) + 1

    @property
    def visits(self) -> int:
        return int(self.seen.shape[1])

    @property
    def covariates(self) -> int:
        return int(self.mean.shape[1]) - self.visits

    @cached_property
    def followed(self) -> BoolArray:
        """Whether each type has each measurement or a later one, shape (T, K)."""
        return np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]

    @property
    def has_inner_gaps(self) -> bool:
        """Whether any unit lacks a measurement and has a later one."""
        return bool((self.followed & ~self.seen).any())

    def by_cell(self, values: FloatArray) -> FloatArray:
        """Sums from (..., E) to (..., M, Q)."""
        return sums_by(self.block * self.shape[1] + self.arm, values).reshape(*values.shape[:-1], *self.shape)

    def cell_means(self, mass: FloatArray, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each cell's total of `mass`, shape (M, Q), and its means of the entries' columns, shape (M, Q, columns)."""
        total = self.by_cell(mass)
        return total, np.moveaxis(ratio(self.by_cell(columns.T * mass), total), 0, -1)

    @cached_property
    def observed(self) -> FloatArray:
        """The rows of each cell that have each measurement, shape (K, M, Q)."""
        return self.by_cell(self.seen[self.type].T * self.rows)

    @cached_property
    def units(self) -> FloatArray:
        """As `clusters`, of whatever was randomized."""
        if self.clusters is not None:
            return self.clusters
        return np.concatenate([self.observed, self.by_cell(self.rows)[None]])

    @cached_property
    def has_intercept(self) -> BoolArray:
        """Whether a cell has units enough with each measurement to stand for those without it, shape (K, M, Q)."""
        in_all_clusters = (self.units[:-1] == self.units[-1]) & (self.clusters is not None)
        return np.asarray((self.units[:-1] >= ENOUGH_IN_CELL) | in_all_clusters | (self.shape[0] == 1))

    @cached_property
    def cell_weight(self) -> FloatArray:
        """What a unit of mass counts for in its arm's mean, in which each cell stands for its block. Shape (M, Q)."""
        mass = self.by_cell(self.mass)
        return np.asarray(mass.sum(axis=1, keepdims=True) / mass)


@dataclass(frozen=True)
class Imputation:
    """A unit's value from its W columns: form 0, plus the products of forms 1 and 2, of 3 and 4, and so on.

    The forms are linear. The products are divided by the cell's weight.
    """

    model: ImputationModel
    df: float  # the fewest residual degrees of freedom of any regression
    converged: bool
    slopes: FloatArray  # (T, 1 + 2 K, W)
    intercepts: FloatArray  # (E, 1 + 2 K)
    scale: FloatArray  # (E,), one over the cell's weight


def impute(patterns: Patterns) -> Imputation | None:
    """The values under the richest model that there are units for; None if there are too few for any."""
    if (choice := _choose_model(patterns)) is None:
        return None
    model, df = choice
    completed, converged = _Completed.with_means(patterns), False
    spread = _variances(patterns)
    for _ in range(MOST_ROUNDS):
        regressions = [_Regression(patterns, completed, model, visit) for visit in range(patterns.visits)]
        earlier, completed = completed, _Completed.under(patterns, regressions, spread)
        change = (completed.mean - earlier.mean)[:, patterns.covariates :] ** 2
        if converged := not patterns.has_inner_gaps or bool((change <= SETTLED**2 * spread).all()):
            break
    return Imputation(model, df, converged, *_forms(patterns, completed, regressions))


def _choose_model(patterns: Patterns) -> tuple[ImputationModel, float] | None:
    """The richest model that the counts allow, and its residual degrees of freedom. The choice sees no outcomes.

    Intercepts are each cell's own; or the block's plus the arm's, as for a missing plot; or, if blocks do not link the
    arms, the arm's alone. Slopes are each arm's own if every arm has 5 more residual degrees of freedom than slopes.
    """
    observed, (blocks, arms) = patterns.observed, patterns.shape
    if (patterns.units[:-1].sum(axis=1) < 2).any():
        return None
    slopes = _covariate_rank(patterns) + np.arange(patterns.visits)
    enough = np.where(slopes > 0, slopes + ENOUGH_DF - 1, 0)
    in_arm = observed.sum(axis=1)
    in_cells = in_arm - (observed > 0).sum(axis=1)
    # Only the variation within cells tells one arm's slopes on the earlier measurements from another's.
    may_differ = (in_cells.min(axis=1) - slopes >= enough)[1:].all()
    within = {}  # each arm's degrees of freedom before any slope, shape (K, Q)
    if (patterns.has_intercept | (observed == patterns.by_cell(patterns.rows))).all():
        within[Strata.CELLS] = in_cells
    if blocks > 1 and all(map(_is_connected, observed)):
        in_block = ratio(observed, observed.sum(axis=2, keepdims=True)).sum(axis=1)
        within[Strata.BLOCKS] = in_arm - in_block - (arms - 1) / arms
    for strata, arm_df in within.items():
        by_arm, shared = arm_df.min(axis=1) - slopes, arm_df.sum(axis=1) - slopes
        if may_differ and (by_arm >= enough).all() and arms * patterns.mean.shape[1] <= MOST_COEFFICIENTS:
            return ImputationModel(strata, True), float(by_arm.min() if slopes[-1] else shared.min())
        if (shared >= ENOUGH_DF).all():
            return ImputationModel(strata, False), float(shared.min())
    df = float((in_arm.sum(axis=1) - arms - slopes).min())
    return (ImputationModel(Strata.NONE if blocks > 1 else Strata.CELLS, False), df) if df >= LEAST_DF else None


def _is_connected(observed: FloatArray) -> bool:
    """Whether every two arms can be compared within blocks, from the cells' counts."""
    present = observed > 0
    reached = np.arange(present.shape[1]) == 0
    while ((further := present[present[:, reached].any(axis=1)].any(axis=0) | reached) != reached).any():
        reached = further
    return bool(reached.all())


def _covariate_rank(patterns: Patterns) -> int:
    """The number of covariate columns that vary independently within blocks."""
    if not (count := patterns.covariates):
        return 0
    mass, x = patterns.mass, patterns.mean[:, :count]
    apart = x - (sums_by(patterns.block, x.T * mass) / np.bincount(patterns.block, mass)).T[patterns.block]
    scatter = patterns.scatter[:, :count, :count].sum(axis=0) + (apart.T * mass) @ apart
    return int(standardized_inverse_root(scatter, _varies(scatter, mass.sum(), patterns.magnitude[:count]))[1].sum())


def _varies(scatter: FloatArray, mass: float, magnitude: FloatArray) -> BoolArray:
    return diagonal(scatter) > mass * (ROUNDING * magnitude) ** 2


def _variances(patterns: Patterns) -> FloatArray:
    """Each measurement's variance over all the units that have it, or 1 if it has none."""
    mass, y = patterns.seen[patterns.type] * patterns.mass[:, None], patterns.mean[:, patterns.covariates :]
    total, within = mass.sum(axis=0), diagonal(patterns.scatter).sum(axis=0)[patterns.covariates :]
    variances = (within + (mass * (y - (mass * y).sum(axis=0) / total) ** 2).sum(axis=0)) / total
    return np.where(variances > (ROUNDING * patterns.magnitude[patterns.covariates :]) ** 2, variances, 1.0)


@dataclass(frozen=True)
class _Completed:
    """The units with each missing measurement at its expectation."""

    mean: FloatArray  # (E, W)
    mixing: FloatArray  # (T, W, W): a unit's completed columns are this times its own, plus a constant
    uncertainty: FloatArray  # (T, K, K), the covariance of what is missing given the rest
    lost_information: FloatArray  # (T, K, K), that of the residuals, over their variances

    @classmethod
    def with_means(cls, patterns: Patterns) -> "_Completed":
        """A start: each gap takes the mean of its block, or failing that of all blocks."""
        seen, first, mean = patterns.seen[patterns.type].T, patterns.covariates, patterns.mean.copy()
        mass, total = (sums_by(patterns.block, seen * patterns.mass * y) for y in (1.0, mean[:, first:].T))
        means = np.where(mass > 0, ratio(total, mass), (total.sum(axis=1) / mass.sum(axis=1))[:, None])
        mean[:, first:] += (means[:, patterns.block] * ~seen).T
        identity = np.broadcast_to(np.eye(mean.shape[1]), patterns.scatter.shape)
        return cls(mean, identity, *np.zeros((2, *patterns.seen.shape, patterns.visits)))

    @classmethod
    def under(cls, patterns: Patterns, regressions: list["_Regression"], spread: FloatArray) -> "_Completed":
        """The expectations are the values that make the sum of squared standardized residuals least."""
        first, missing = patterns.covariates, ~patterns.seen
        lines = np.stack([regression.line for regression in regressions], axis=1)[patterns.arm_of_type]
        variances = np.maximum(np.stack([regression.variance for regression in regressions], axis=1), 1e-8 * spread)
        on_missing = lines[:, :, first:] * missing[:, None]
        weighted = on_missing.mT / variances[patterns.arm_of_type, None]
        solved = np.linalg.inv(weighted @ on_missing + np.eye(patterns.visits) * patterns.seen[:, None])
        gain = solved @ weighted
        residuals = np.column_stack([regression.residuals(patterns.mean) for regression in regressions])
        mean, mixing = patterns.mean.copy(), np.tile(np.eye(lines.shape[2]), (len(lines), 1, 1))
        mean[:, first:] -= apply(gain[patterns.type], residuals)
        mixing[:, first:] -= gain @ lines
        mixing[:, :, first:] *= patterns.seen[:, None]
        return cls(mean, mixing, solved * missing[:, None], gain.mT @ on_missing.mT)


class _Regression:
    """One measurement's regression on the columns before it, among the units that were followed that far.

    Its P coefficients are a term for each arm, and then the slopes. A cell's intercept is that of its donors: its own
    units if they are enough, and otherwise all those of its stratum.
    """

    def __init__(self, patterns: Patterns, completed: _Completed, model: ImputationModel, visit: int) -> None:
        self._patterns, self._model, self._visit = patterns, model, visit
        self._column = column = patterns.covariates + visit
        arms = patterns.shape[1]
        # Each arm's slopes among the coefficients, shape (Q, columns before).
        self._places = arms + np.arange(arms)[:, None] * column * model.slopes_by_arm + np.arange(column)
        self._followed = patterns.followed[patterns.type, visit]
        self._columns = completed.mean[:, : column + 1]
        self._mass, self._means = patterns.cell_means(patterns.mass * self._followed, self._columns)
        self._centre = self._block_levels()
        cells = self._as_design(self._means)
        self._stratum = self._stratum_means(cells)
        self._by_cell = patterns.has_intercept[visit] | (model.strata is Strata.CELLS)
        self._donors = np.where(self._by_cell[..., None], cells, self._stratum)

        within, apart = self._within_cells(completed), cells - self._stratum
        flat = apart.reshape(-1, apart.shape[2])
        products = (flat.T * self._mass.ravel()) @ flat
        with_outcome = np.column_stack([self._places, np.full(arms, len(products) - 1)])
        np.add.at(products, (with_outcome[:, :, None], with_outcome[:, None]), within)
        magnitude = np.ones(len(products) - 1)
        magnitude[self._places] = patterns.magnitude[:column]
        design = products[:-1, :-1]
        self._root, kept = standardized_inverse_root(design, _varies(design, self._mass.sum(), magnitude))
        coefficients = np.append(-self._root @ (self._root.T @ products[:-1, -1]), 1.0)

        # A unit's residual is its arm's `line` times its columns, less its cell's intercept.
        self.line = np.zeros((arms, patterns.mean.shape[1]))
        self.line[:, : column + 1] = short_line = coefficients[with_outcome]
        self.intercept = self._donors @ coefficients - coefficients[:arms] + self._centre @ short_line.T
        self._of_cell = apart @ coefficients
        squares = np.vecdot(short_line, apply(within, short_line)) + (self._mass * self._of_cell**2).sum(axis=0)
        self._leverage, kept_share = self._leverages(int(kept.sum()))
        parts = squares, self._mass.sum(axis=0) * kept_share
        self.variance = ratio(*parts) if model.slopes_by_arm else np.full(arms, ratio(*map(np.sum, parts)))

    def residuals(self, columns: FloatArray) -> FloatArray:
        """Each entry's, from its columns of shape (E, W)."""
        arm = self._patterns.arm
        return np.asarray(np.vecdot(columns, self.line[arm]) - self.intercept[self._patterns.block, arm])

    def _block_levels(self) -> FloatArray:
        """What each block's columns are measured from, shape (M, columns).

        A block raises the earlier measurements too. Were they not taken from its level, slopes that differ by arm
        would make the arms' differences depend on that.
        """
        levels = np.zeros((len(self._means), self._column + 1))
        if self._model == ImputationModel(Strata.BLOCKS, True):
            earlier = slice(self._patterns.covariates, self._column)
            levels[:, earlier] = self._stratum_means(self._means)[:, 0, earlier]
        return levels

    def _as_design(self, means: FloatArray) -> FloatArray:
        """Cells' columns as the P regressors and then the measurement, shape (M, Q, P + 1)."""
        (blocks, arms), means = self._patterns.shape, means - self._centre[:, None]
        design, arm = np.zeros((blocks, arms, int(self._places.max(initial=arms - 1)) + 2)), np.arange(arms)
        design[:, arm, arm], design[:, arm[:, None], self._places], design[..., -1] = 1, means[..., :-1], means[..., -1]
        return design

    def _in_stratum(self, values: FloatArray) -> FloatArray:
        """For each cell, the sum of these values over its stratum. Their first two axes are blocks and arms."""
        axes = {Strata.CELLS: (), Strata.BLOCKS: (1,), Strata.NONE: (0, 1)}[self._model.strata]
        return np.broadcast_to(values.sum(axis=axes, keepdims=True), values.shape)

    def _stratum_means(self, cells: FloatArray) -> FloatArray:
        """A stratum in which no unit was followed is taken to be like the average of the rest."""
        if self._model.strata is Strata.CELLS:
            return cells
        mass, totals = self._in_stratum(self._mass)[..., None], cells * self._mass[..., None]
        return np.where(mass > 0, ratio(self._in_stratum(totals), mass), totals.sum(axis=(0, 1)) / self._mass.sum())

    def _within_cells(self, completed: _Completed) -> FloatArray:
        """Each arm's expected products about its cells' means, of the columns up to this measurement."""
        patterns, first, size = self._patterns, self._patterns.covariates, self._column + 1
        mass, cell = patterns.mass * self._followed, (patterns.block, patterns.arm)
        mixing = completed.mixing[:, :size] * patterns.followed[:, self._visit, None, None]
        by_type = mixing @ patterns.scatter @ mixing.mT
        # A stratum's mean takes up a share of what is unknown about each of its units.
        stratum_rows = self._in_stratum(patterns.by_cell(patterns.rows * self._followed))[cell]
        unknown = np.bincount(patterns.type, mass * (1 - ratio(1.0, stratum_rows)))
        by_type[:, first:, first:] += unknown[:, None, None] * completed.uncertainty[:, : size - first, : size - first]
        apart = (self._columns - self._means[cell]) * np.sqrt(mass)[:, None]
        within = np.zeros((patterns.shape[1], size, size))
        np.add.at(within, patterns.arm_of_type, by_type)
        for arm, products in enumerate(within):
            of_arm = apart[patterns.arm == arm]
            products += of_arm.T @ of_arm
        return within

    def _leverages(self, rank: int) -> tuple[FloatArray, FloatArray]:
        """For each arm: the share of its variation within strata that is fitted, and the share of all that is left."""
        observed = self._patterns.observed[self._visit]
        within = (observed - ratio(observed, self._in_stratum(observed))).sum(axis=0)
        fitted = ratio(rank, within.size * within if self._model.slopes_by_arm else within.sum() + 0 * within)
        fitted = np.minimum(fitted, 0.9)
        return fitted, within * (1 - fitted) / observed.sum(axis=0)

    def carried(
        self, completed: _Completed, passed_on: FloatArray, for_gaps: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The weight that a followed unit carries for those who had left: its slopes (Q, W) and intercepts (M, Q).

        Last is that weight times the part of the residual which a cell's own intercept hides, shape (M, Q).

        `passed_on` is how far each arm's last measurement follows this one, and `for_gaps` a factor for each arm. Where
        arms share a coefficient, a unit moves the others' estimates too, and only the excess for its own arm counts:
        that is what contrasts see.
        """
        patterns, arms = self._patterns, self._patterns.shape[1]
        lost, means = patterns.cell_means(patterns.mass * ~self._followed, completed.mean[:, : self._column + 1])
        lost = lost * patterns.cell_weight * passed_on
        excess = (np.eye(arms) * arms - 1) / (arms - 1)
        distance = (lost[..., None] * (self._as_design(means) - self._donors)).sum(axis=0)[:, :-1]
        on_design = excess @ distance @ self._root @ self._root.T
        intercepts = np.diagonal(on_design) - np.vecdot(self._stratum[..., :-1], on_design)
        slopes = np.zeros_like(self.line)
        slopes[:, : self._column] = np.take_along_axis(on_design, self._places, axis=1)
        intercepts -= self._centre @ slopes[:, : self._column + 1].T

        borrowed = lost * ~self._by_cell
        borrowed = borrowed if self._model.strata is Strata.BLOCKS else borrowed.sum(axis=0)
        intercepts += ratio(borrowed @ excess, self._in_stratum(self._mass))

        # Residuals are smaller than errors by what was fitted to them: the slopes (as in HC3), and the donors' mean.
        inflation = for_gaps / (1 - self._leverage)
        slopes, intercepts = slopes * inflation[:, None], intercepts * inflation
        shared = intercepts + np.vecdot(self._means, slopes[:, : self._column + 1])
        for_cell = ratio(lost * self._by_cell, self._mass) * inflation
        whole = patterns.cell_weight * passed_on + shared + for_cell
        intercepts += for_cell + whole * (self._small_cell_factor() - 1) * lost.any(axis=1, keepdims=True)
        return slopes, intercepts, shared * self._of_cell * self._by_cell

    def _small_cell_factor(self) -> FloatArray:
        """What a cell's residuals are multiplied by, so that with equal variances the estimator's is unbiased.

        It takes the variance from the spread of all n values in the cell, of which only m have residuals; or, if n is
        1, from the differences within blocks. Shape (M, Q).
        """
        m, n = self._patterns.units[self._visit], self._patterns.units[-1]
        donors, all_donors = (np.where(self._by_cell, count, self._in_stratum(count)) for count in (m, n))
        in_cell = ratio(m * (n - 1) / n, m - 1 + (1 - ratio(m, donors)) * (1 - m / n), otherwise=1.0)
        alone = ratio(1 - 1 / all_donors, 1 - ratio(1.0, donors), otherwise=1.0)
        factor = np.where(m > 0, np.where(n > 1, in_cell, alone), 1.0)
        if self._model.strata is Strata.BLOCKS:
            # A donor also moves the differences among the other arms, which its own value cannot show.
            others = ratio((m**2).sum(axis=1, keepdims=True) - m**2, (self._in_stratum(m) - m) ** 2, otherwise=1.0)
            is_shared = (~self._by_cell & (m < n)).any(axis=1, keepdims=True)
            factor *= np.where(is_shared, (1 + others) * (1 - 1 / m.shape[1]), 1.0)
        return np.sqrt(factor)


def _for_inner_gaps(patterns: Patterns, completed: _Completed, passed_on: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A factor for the weights that each arm's units carry at each visit, and a term to add to them. Both are (Q, K).

    A unit with a gap before a later measurement is followed, but tells less than one without. The factor is the
    information of the followed over what they do give (Orchard and Woodbury's principle of missing information). The
    term makes the arm's average weight that of generalized least squares.
    """
    if not patterns.has_inner_gaps:
        return np.ones_like(passed_on), np.zeros_like(passed_on)
    mass = np.bincount(patterns.type, patterns.mass * patterns.cell_weight[patterns.block, patterns.arm])
    share = mass / patterns.mass.sum()
    lost = sums_by(patterns.arm_of_type, completed.lost_information.T * share).T
    followed = sums_by(patterns.arm_of_type, patterns.followed.T * share).T
    inverse = np.asarray(np.linalg.inv(np.eye(patterns.visits) - lost), np.float64)
    factors = followed * diagonal(inverse)
    return factors, apply(inverse @ lost, passed_on) - factors * passed_on * (1 - followed) / followed


def _forms(
    patterns: Patterns, completed: _Completed, regressions: list[_Regression]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The last three fields of `Imputation`."""
    cell, width = (patterns.block, patterns.arm), patterns.mean.shape[1]
    lines = np.stack([regression.line for regression in regressions], axis=1)
    passed_on = np.asarray(np.linalg.inv(lines[:, :, patterns.covariates :])[:, -1], np.float64)
    # Each form's slopes on the completed columns, for each type; and its value at each entry's means.
    slopes, at_means = [np.tile(np.eye(width)[-1], (len(patterns.seen), 1))], [completed.mean[:, -1]]
    hidden, (factors, shifts) = np.zeros(len(patterns.mean)), _for_inner_gaps(patterns, completed, passed_on)
    for visit, regression in enumerate(regressions):
        by_arm, by_cell, of_cell = regression.carried(completed, passed_on[:, visit], factors[:, visit])
        by_cell += shifts[:, visit] * patterns.cell_weight
        followed = patterns.followed[:, visit]
        hidden += of_cell[cell] * followed[patterns.type]
        slopes += [line[patterns.arm_of_type] * followed[:, None] for line in (by_arm, regression.line)]
        carried = np.vecdot(completed.mean, by_arm[patterns.arm]) + by_cell[cell]
        at_means += [values * followed[patterns.type] for values in (carried, regression.residuals(completed.mean))]
    forms, values = np.stack(slopes, axis=1) @ completed.mixing, np.column_stack(at_means)

    # The products are centred in each arm, so that its mean is that of the completed measurements.
    total = np.bincount(patterns.arm, patterns.mass * (hidden + np.vecdot(values[:, 1::2], values[:, 2::2])))
    total += np.bincount(patterns.arm_of_type, (forms[:, 1::2] @ patterns.scatter * forms[:, 2::2]).sum(axis=(1, 2)))
    values[:, 0] += hidden / patterns.cell_weight[cell] - total[patterns.arm] / patterns.mass.sum()
    for index in range(values.shape[1]):
        values[:, index] -= np.vecdot(forms[patterns.type, index], patterns.mean)
    return forms, values, 1 / patterns.cell_weight[cell]
