"""Array types and idioms, and symmetric matrices that are packed as their upper triangle, row by row."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Batch = TypeVar("Batch", bound="DataclassInstance")
FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> FloatArray:
    """`top / bottom`, with `otherwise` and no warning where `bottom` is zero."""
    out = np.empty(np.broadcast(top, bottom).shape)
    out.fill(otherwise)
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


def take_members(batch: Batch, chosen: BoolArray) -> Batch:
    """Some members of a dataclass whose arrays, and whose dataclasses' arrays, have a leading batch axis."""
    if chosen.all():
        return batch
    parts = {field.name: getattr(batch, field.name) for field in fields(batch)}
    arrays = {name: part[chosen] for name, part in parts.items() if isinstance(part, np.ndarray)}
    nested = {name: take_members(part, chosen) for name, part in parts.items() if hasattr(part, "__dataclass_fields__")}
    return replace(batch, **arrays, **nested)


def sums_by(groups: IntArray, values: FloatArray) -> FloatArray:
    """The sums within groups 0, 1, .. along the last axis."""
    size = int(groups.max(initial=-1)) + 1
    if size == 1:
        return np.asarray(values.sum(axis=-1, keepdims=True))
    return np.reshape(
        [np.bincount(groups, row, size) for row in values.reshape(-1, groups.size)], (*values.shape[:-1], size)
    )


def centre_within(groups: IntArray, values: FloatArray, weights: FloatArray | float = 1.0) -> FloatArray:
    """Columns, shape (k, n), less their groups' weighted means."""
    size = np.bincount(groups, np.broadcast_to(weights, groups.shape))
    for _ in range(2):  # The second round removes the rounding error of the first.
        values = values - ratio(sums_by(groups, values * weights), size)[:, groups]
    return values


@cache
def pairs(width: int) -> tuple[IntArray, IntArray]:
    """The row and the column of each packed entry."""
    return np.triu_indices(width)


@cache
def positions(width: int) -> IntArray:
    """The packed position of entry (i, j), shape (width, width)."""
    rows, columns = pairs(width)
    index = np.empty((width, width), dtype=np.int64)
    index[rows, columns] = index[columns, rows] = np.arange(rows.size)
    return index


def unpack(packed: FloatArray) -> FloatArray:
    """Full matrices from triangles on the last axis."""
    return packed[..., positions(math.isqrt(2 * packed.shape[-1]))]


def trace_weights(matrix: FloatArray) -> FloatArray:
    """The vector whose dot product with a packed S is trace(matrix @ S), for a symmetric matrix."""
    rows, columns = pairs(matrix.shape[-1])
    return matrix[..., rows, columns] * np.where(rows == columns, 1.0, 2.0)


def differenced(packed: FloatArray, parts: int, leading: FloatArray | None = None) -> FloatArray:
    """Full matrices of products of `parts` equal runs of columns, each later run less the first.

    `leading` has the packed products of the later runs' first columns, if those were measured as differences.
    """
    full = unpack(packed)
    width = full.shape[-1] // parts
    full[..., width:] -= np.tile(full[..., :width], parts - 1)
    full[..., width:, :] -= np.tile(full[..., :width, :], (parts - 1, 1))
    if leading is not None:
        full[..., width::width, width::width] = unpack(leading)
    return full
