"""Square roots and pseudo-inverses of stacks of positive semidefinite matrices."""

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio

# An eigenvalue of a correlation matrix below this is rounding error: cell moments are good to about 1e-13.
COLLINEAR = 1e-10


def inverse_root(matrix: FloatArray, floor: FloatArray | float) -> tuple[FloatArray, BoolArray]:
    """R with R R' the pseudo-inverse, and which of R's columns are not zero.

    Eigenvalues at or below `floor`, which has the shape of the stack, count as zero.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > np.asarray(floor)[..., None]
    return vectors * ratio(1.0, np.sqrt(values * kept))[..., None, :], kept


def standardized_inverse_root(matrix: FloatArray, used: BoolArray | bool = True) -> tuple[FloatArray, BoolArray]:
    """As `inverse_root`, for the `used` rows and columns, deciding the rank without regard to their units."""
    scale = ratio(used, np.sqrt(np.maximum(diagonal(matrix), 0)))
    unit_root, kept = inverse_root(matrix * outer(scale), COLLINEAR)
    return scale[..., None] * unit_root, kept


def root(matrix: FloatArray) -> FloatArray:
    """The symmetric R with R R equal to the matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT)


def diagonal(matrix: FloatArray) -> FloatArray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def outer(vector: FloatArray) -> FloatArray:
    return vector[..., :, None] * vector[..., None, :]


def apply(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    return (matrix @ vector[..., None])[..., 0]


def wishart_spread(matrix: FloatArray) -> FloatArray:
    """The summed variances of the entries of a sample covariance with this mean, times its degrees of freedom."""
    return np.asarray((matrix**2).sum(axis=(-2, -1)) + diagonal(matrix).sum(axis=-1) ** 2)


def compress(loadings: FloatArray) -> FloatArray:
    """A factor with the same L L' and no more columns than rows.

    Never the product itself: with blocks 1e8 apart, its contrasts would cancel every digit.
    """
    return np.asarray(np.linalg.qr(loadings.mT, mode="r")).mT
