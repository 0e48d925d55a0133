"""An arm's own slopes, carried to covariate values that only the other arms have.

A few extreme values in one arm move the overall mean to where another arm has almost no units. That arm's line is
then read far from its data, and any curvature becomes an error that no variance allows for.
"""

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.choice import enough_for_slopes
from polars_blockfx.estimation.linalg import COLLINEAR, apply, inverse_root
from polars_blockfx.estimation.whitening import Basis

# Both in standard errors: how much further an arm reaches than the pooled spread says, and what that then changes.
MAX_REACH = 0.5
MAX_SHIFT = 0.5


def far_arms(cells: Cells, basis: Basis) -> BoolArray:
    """Shape (B, Q). It sees only covariates. Arms too thin for slopes of their own have other warnings."""
    white, mass = basis.matrix[:, None], np.vecdot(cells.slope_weight, cells.dof)
    own = ratio(white.mT @ cells.pooled(cells.slope_weight)[..., 1:, 1:] @ white, mass[..., None, None])
    imbalance = cells.imbalance @ basis.matrix / np.sqrt(cells.arm_moments[0])[..., None]
    judged = (cells.arm_dof.min(axis=1) >= enough_for_slopes(basis)) & ~basis.across_blocks
    distance = np.linalg.norm(apply(inverse_root(own, COLLINEAR)[0].mT, imbalance), axis=-1)
    # Inverting a covariance on few degrees of freedom lengthens every distance.
    distance *= np.sqrt(np.maximum(1 - ratio(basis.rank[:, None] + 1, cells.arm_dof, otherwise=1.0), 0))
    return np.asarray((distance - np.linalg.norm(imbalance, axis=-1) > MAX_REACH) & judged[:, None])


def shifted(means: ArmMeans, shared: FloatArray) -> BoolArray:
    """The arms that stand enough apart from their offsets under one `shared` slope to move an effect; shape (B, Q)."""
    arms = shared.shape[1]
    apart = np.eye(arms) - 1 / arms
    # That of a sum of all the arms with signs, which every effect is in proportion to.
    variance = means.variance(apart)[0].sum(axis=1, keepdims=True) * arms / (arms - 1)
    return np.asarray(((means.offsets - shared) @ apart * arms / (arms - 1)) ** 2 > MAX_SHIFT**2 * variance)
