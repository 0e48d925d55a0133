"""Exact covariances over the randomization: the paper's Theorem 1."""

from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import FloatArray, IntArray, ratio
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.estimation.linalg import standardized_inverse_root
from polars_blockfx.estimation.whitening import ROUNDING

MAX_IMBALANCES = 6000


def sampling_weights(size: FloatArray, inverse_count: FloatArray) -> FloatArray:
    """K, shape (M, Q, Q): the covariance of the means of arms q and r is the sum of K[m, q, r] S_m(q, r).

    `inverse_count`, shape (M, Q), is 1 / n_mq, and 0 for an empty cell, which adds nothing to its arm's mean.
    """
    filled = inverse_count > 0
    both = (filled[:, :, None] & filled[:, None]) / size[:, None, None]
    return np.asarray(
        (size / size.sum())[:, None, None] ** 2 * (inverse_count[:, None] * np.eye(filled.shape[1]) - both)
    )


def centre_within(block: IntArray, values: FloatArray) -> FloatArray:
    """Columns, shape (k, n), less their blocks' means."""
    size = np.bincount(block)
    for _ in range(2):  # The second round removes the rounding error of the first.
        values = (
            values - np.reshape([np.bincount(block, column) / size for column in values], (-1, size.size))[:, block]
        )
    return values


def block_covariances(block: IntArray, values: FloatArray) -> FloatArray:
    """S_m for columns of shape (k, n); shape (M, k, k)."""
    centred = centre_within(block, values)
    sums = np.array([[np.bincount(block, one * other) for other in centred] for one in centred])
    return ratio(np.moveaxis(sums, 2, 0), np.bincount(block)[:, None, None] - 1)


@dataclass(frozen=True)
class Imbalance:
    """The exact covariance, over the randomization, of contrasts of the covariates' arm means."""

    covariance: FloatArray  # (terms * p, terms * p), covariates changing fastest
    whitener: FloatArray
    rank: int

    @classmethod
    def of(cls, weights: FloatArray, count: FloatArray, covariances: FloatArray, magnitude: FloatArray) -> "Imbalance":
        """From contrasts (terms, Q), cell counts (M, Q), block covariances (M, p, p) and the covariates' sizes (p,)."""
        terms, width = len(weights), covariances.shape[-1]
        if max(terms, count.shape[1]) * width > MAX_IMBALANCES:
            raise BlockfxError(
                f"{count.shape[1]:,} arms with {width} covariate columns are more than the {MAX_IMBALANCES:,} "
                "imbalances that can be compared jointly. Use fewer covariates or factors."
            )
        size = count.sum(axis=1)
        varies = np.einsum("m,mii->i", size / size.sum(), covariances) > (ROUNDING * magnitude) ** 2
        arms = np.tensordot(sampling_weights(size, ratio(1.0, count)), covariances * varies * varies[:, None], (0, 0))
        matrix = np.einsum("fq,qrij,gr->figj", weights, arms, weights, optimize=True).reshape(terms * width, -1)
        whitener, kept = standardized_inverse_root(matrix)
        return cls(matrix, whitener[:, kept], int(kept.sum()))

    def distance(self, effects: FloatArray) -> FloatArray:
        """The Mahalanobis distance of imbalances of shape (..., terms, p)."""
        white = effects.reshape(*effects.shape[:-2], -1) @ self.whitener
        return np.asarray(np.vecdot(white, white))
