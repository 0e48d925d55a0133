"""Array types, and the array idioms that every layer needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> FloatArray:
    """`top / bottom`, with `otherwise` and no warning where `bottom` is zero."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    np.divide(top, bottom, out=out, where=bottom != 0)
    return out


def kronecker(parts: Sequence[FloatArray]) -> FloatArray:
    product = parts[0]
    for part in parts[1:]:
        product = np.asarray(np.kron(product, part))
    return product


def renumber(codes: IntArray) -> IntArray:
    """Non-negative integers renumbered 0, 1, ... without gaps, in the same order."""
    if codes.size and codes.max() < 4 * codes.size + 1024:
        seen = np.bincount(codes) > 0
        return codes if seen.all() else (np.cumsum(seen) - 1)[codes]
    return np.unique(codes, return_inverse=True)[1]
