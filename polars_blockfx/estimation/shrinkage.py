"""`shrink`: ridge regressions in turn, each on what the last left: one slope for all, one an arm, a block, a cell.

Each stage takes the penalty that minimizes the estimated mean squared error of the arm means. That is generalized
cross-validation (Golub, Heath and Wahba), with the weights that the cells have in those means.
"""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, ratio, unpack
from polars_blockfx.estimation.adjustment import Adjustment, residuals, without_rounding
from polars_blockfx.estimation.cells import BIAS_PER_INDEX, Cells, bias_weights
from polars_blockfx.estimation.covariates import Basis, extrapolating_arms
from polars_blockfx.estimation.linalg import apply, diagonal
from polars_blockfx.estimation.small_blocks import block_by_arm_products
from polars_blockfx.estimation.tails import few_values_dominate

# In units: a penalty of 8 pulls as hard towards no slope as 8 units pull towards theirs. Ties go to the first.
PENALTIES = np.array([np.inf, *2.0 ** np.arange(16, -7, -1)])
# Plain cross-validation overfits now and then, and badly.
DOF_COST = 1.3
# Blocks get stages of their own, largest first, until unpenalized slopes for their cells would reach this bias index.
LOCAL_INDEX = 4.0
# Cross-validation cannot judge slopes by an outcome whose variance comes from about so many values.
FEW_TO_FIT = 20


def shrink(cells: Cells, basis: Basis) -> Adjustment:
    """The adjustment after all four stages.

    It stops after the first where an arm's own slopes would extrapolate, or where a few values make most of the
    outcome's variance: a slope that is fitted to one of those looks like a great gain, and is noise.
    """
    only_shared = extrapolating_arms(cells, basis, however_thin=True).any(axis=1) | few_values_dominate(
        cells, FEW_TO_FIT
    )
    coordinates = _coordinates(basis)
    weights = cells.slope_weight / np.vecdot(cells.slope_weight, cells.dof).sum(axis=1)[:, None, None]
    pooled, squared = (_in(coordinates[:, None], cells.pooled(values)) for values in (weights, weights**2))
    mass = np.vecdot(weights, cells.dof)

    fit = _Fit(pooled[..., 0, 0].sum(axis=1), np.zeros_like(cells.size), np.zeros(mass.shape))
    slopes, inverse = np.zeros(pooled.shape[:-1])[..., 1:], np.zeros(pooled[..., 1:, 1:].shape)
    for shared in (True, False):
        left = pooled[..., 1:, 0] - apply(pooled[..., 1:, 1:], slopes)
        gram, left, cost, top, bottom = (
            values.sum(axis=1, keepdims=True) if shared else values
            for values in (pooled[..., 1:, 1:], left, squared[..., 1:, 1:], np.vecdot(weights**2, cells.dof), mass)
        )
        copies = cells.arms_in_unit if shared else 1
        left = left if shared else left * ~only_shared[:, None, None]  # With nothing to fit, the penalty is infinite.
        fit, step, stage_inverse = fit.stage(gram, left, cost * copies, ratio(top, bottom))
        slopes, inverse = slopes + step, inverse + stage_inverse * copies
    slopes = apply(coordinates[:, None], slopes)
    means, rss = residuals(cells, slopes)
    leverage = weights * cells.covariate_traces(coordinates[:, None] @ inverse @ coordinates[:, None].mT)
    slopes = slopes[:, :, None]

    local = _largest_blocks(cells, basis) & ~only_shared[:, None]
    if (blocks := np.flatnonzero(local.any(axis=0))).size:
        fit, steps, spent = _local_stages(cells, basis, coordinates, weights * local[:, None], blocks, slopes, fit)
        slopes = np.repeat(slopes, cells.count.shape[2], axis=2)
        slopes[:, :, blocks] += steps
        line = np.concatenate([np.ones((*steps.shape[:3], 1)), -slopes[:, :, blocks]], axis=-1)
        means[:, :, blocks] = np.vecdot(line, cells.deviation[..., blocks].mT)
        rss[:, :, blocks] = np.vecdot(line, apply(unpack(cells.products[..., blocks].mT), line))
        leverage[:, :, blocks] += spent
    # Later stages refit what earlier ones did, so the sum overcounts.
    leverage = np.minimum(leverage, np.minimum(cells.dof / DOF_COST, basis.rank[:, None, None]))
    return Adjustment(
        means,
        without_rounding(rss, cells),
        slopes,
        leverage=leverage,
        slope_variance=cells.variance_weight * ratio(leverage, cells.dof - leverage),
        bias=BIAS_PER_INDEX * fit.index.max(axis=1),
    )


@dataclass(frozen=True)
class _Fit:
    """What the stages so far have left and spent."""

    rss: FloatArray  # (B,), weighted
    spent: FloatArray  # (B,), the weighted share of the degrees of freedom
    index: FloatArray  # (B, Q), the bias index of the slopes that belong to blocks and cells

    def stage(
        self,
        gram: FloatArray,
        left: FloatArray,
        squared: FloatArray,
        unit: FloatArray,
        biasing: FloatArray | None = None,
    ) -> tuple["_Fit", FloatArray, FloatArray]:
        """One ridge regression in each of G groups: the fit after it, its slopes, and its inverse Gram matrices.

        `gram` (B, G, p, p) and `left` (B, G, p) are the weighted Sxx and the weighted products with the residuals.
        `squared` is Sxx with the weights squared, and `unit` (B, G) a typical weight. The trace of an inverse with
        `biasing` (B, Q, G, p, p) is what it adds to an arm's index.
        """
        values, vectors = np.linalg.eigh(gram)
        values = np.maximum(values, 0)
        pull, cost = apply(vectors.mT, left), diagonal(vectors.mT @ squared @ vectors)
        lean = None if biasing is None else diagonal(vectors[:, None].mT @ biasing @ vectors[:, None])
        tried = []
        for penalty in PENALTIES:
            inverse = np.zeros_like(values) if np.isinf(penalty) else ratio(1.0, values + penalty * unit[..., None])
            gain = (pull**2 * inverse * (2 - values * inverse)).sum(axis=(1, 2))
            index = self.index if lean is None else self.index + (lean * inverse[:, None]).sum(axis=(2, 3))
            tried.append(_Fit(np.maximum(self.rss - gain, 0), self.spent + (cost * inverse).sum(axis=(1, 2)), index))
        errors = np.array([fit.error() for fit in tried])
        best = (errors <= errors.min(axis=0) * (1 + 1e-9)).argmax(axis=0)
        members = np.arange(best.size)
        chosen = _Fit(*(np.array([getattr(fit, name) for fit in tried])[best, members] for name in vars(self)))
        penalty = PENALTIES[best, None, None]
        inverse = ratio(np.isfinite(penalty), values + np.nan_to_num(penalty, posinf=0) * unit[..., None])
        return chosen, apply(vectors, pull * inverse), (vectors * inverse[..., None, :]) @ vectors.mT

    def error(self) -> FloatArray:
        """The criterion that the penalty minimizes, shape (B,)."""
        free = np.maximum(1 - DOF_COST * self.spent, 0)
        return ratio(self.rss * (1 + (BIAS_PER_INDEX * self.index.max(axis=1)) ** 2), free**2, otherwise=np.inf)


def _coordinates(basis: Basis) -> FloatArray:
    """Coordinates for the penalty, (B, p, p): whitened, or standardized where covariates are many for the units.

    Whitening nearly as many columns as units leaves every direction alike, and nothing to tell signal from noise.
    """
    scale = ratio(basis.varies * np.sqrt(basis.dof)[:, None], np.sqrt(np.maximum(diagonal(basis.scatter), 0)))
    return np.where((2 * basis.rank > basis.dof)[:, None, None], scale[:, None] * np.eye(scale.shape[1]), basis.matrix)


def _in(coordinates: FloatArray, products: FloatArray) -> FloatArray:
    """Products of the outcome and the covariates, with the covariates in these coordinates."""
    change = np.zeros((*coordinates.shape[:-2], *products.shape[-2:]))
    change[..., 0, 0], change[..., 1:, 1:] = 1, coordinates
    return change.mT @ products @ change


def _largest_blocks(cells: Cells, basis: Basis) -> BoolArray:
    """The blocks that get stages of their own, shape (B, M).

    Blocks whose smallest cells are equal are in or out together, so that labels play no part.
    """
    size = cells.count.min(axis=1)
    if size.shape[1] == 1:  # Its stages would repeat the first two.
        return np.zeros(size.shape, dtype=bool)
    order = np.argsort(-size, axis=1, kind="stable")
    index = np.take_along_axis(bias_weights(cells), order[:, None], axis=2).cumsum(axis=2).max(axis=1)
    past = index * np.sqrt(basis.rank)[:, None] > LOCAL_INDEX
    return np.asarray(size > (np.take_along_axis(size, order, axis=1) * past).max(axis=1, keepdims=True, initial=1))


def _local_stages(
    cells: Cells,
    basis: Basis,
    coordinates: FloatArray,
    weights: FloatArray,
    blocks: IntArray,
    slopes: FloatArray,
    fit: _Fit,
) -> tuple[_Fit, FloatArray, FloatArray]:
    """The fit after the stages for blocks and cells, what they add to those cells' slopes, and their leverage."""
    weight, dof = weights[..., blocks], cells.dof[..., blocks]
    products = unpack(cells.products[..., blocks].mT)
    white = coordinates[:, None, None]
    gram = weight[..., None, None] * (white.mT @ products[..., 1:, 1:] @ white)
    left = weight[..., None] * apply(white.mT, products[..., 1:, 0] - apply(products[..., 1:, 1:], slopes))
    # A cell with p slopes of its own has leverage p, and adds sqrt(p) times its bias weight to the index.
    biasing = gram * (bias_weights(cells)[..., blocks] / np.sqrt(basis.rank)[:, None, None])[..., None, None]
    squared = weight[..., None, None] * gram

    unit = ratio((weight**2 * dof).sum(axis=1), (weight * dof).sum(axis=1))
    fit, by_block, shared = fit.stage(
        gram.sum(axis=1), left.sum(axis=1), squared.sum(axis=1) * cells.arms_in_unit, unit, biasing
    )
    left = left - apply(gram, by_block[:, None])

    members, arms = weight.shape[:2]
    *flat, unit = [values.reshape(members, -1, *values.shape[3:]) for values in (gram, left, squared, weight)]
    apart = np.eye(arms)[:, :, None, None, None] * biasing[:, None]
    fit, by_cell, cell_inverse = fit.stage(
        flat[0], flat[1], flat[2], unit, apart.reshape(members, arms, *flat[0].shape[1:])
    )
    steps = by_block[:, None] + by_cell.reshape(left.shape)
    return (
        fit,
        apply(white, steps),
        (gram * (shared[:, None] * cells.arms_in_unit + cell_inverse.reshape(gram.shape))).sum(axis=(-2, -1)),
    )


def shrink_across_blocks(cells: Cells, basis: Basis) -> Adjustment:
    """The first stage alone, on the small blocks' block-by-arm residuals."""
    coordinates = _coordinates(basis)
    products = _in(coordinates, block_by_arm_products(cells, basis.blocks))[:, None] / basis.dof[:, None, None, None]
    gram, unit = products[..., 1:, 1:], 1 / basis.dof[:, None]
    start = _Fit(products[:, 0, 0, 0], np.zeros_like(cells.size), np.zeros_like(unit))
    fit, slopes, _ = start.stage(gram, products[..., 1:, 0], gram / basis.free[:, None, None, None], unit)
    slopes = slopes @ coordinates.mT
    return Adjustment(
        *residuals(cells, slopes),
        slopes[:, :, None],
        across_leverage=fit.spent * (basis.blocks.count - 1),
        across_loadings=np.zeros((*cells.count.shape[:2], 0)),
        across_inflation=1 / (1 - fit.spent),
    )
