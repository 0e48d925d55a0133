"""What became of each covariate: its gaps, its levels, and whether it was constant or collinear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import standardized_inverse_root
from polars_blockfx.estimation.whitening import Basis


@dataclass(frozen=True)
class Covariate:
    """The run of covariate columns that one of the user's expands to."""

    name: str
    columns: slice
    categorical: bool
    gappy: bool  # whether the last column is the indicator of being missing

    def shares(self, cells: Cells) -> FloatArray:
        """The mean of each of its columns, which for an indicator is a share of the units; shape (B, columns)."""
        mass = cells.count if cells.sizes is None else cells.sizes.mass
        totals = np.einsum("bqm,bqwm->bw", mass, cells.mean[:, :, 1:][:, :, self.columns])
        return np.asarray(totals / mass.sum(axis=(1, 2))[:, None])

    def levels(self, cells: Cells) -> IntArray:
        """Shape (B,); 0 for a number."""
        return (self.shares(cells) > 1e-13).sum(axis=1) if self.categorical else np.zeros(cells.size.shape, np.int64)


@dataclass(frozen=True)
class Use:
    """Each array has shape (B,)."""

    covariate: Covariate
    levels: IntArray
    gaps: FloatArray  # the share that is missing
    varies: BoolArray
    redundant: BoolArray  # whether it adds less than it should to the covariates before it


def uses(cells: Cells, basis: Basis, covariates: Sequence[Covariate]) -> tuple[list[Use], BoolArray]:
    """Also whether the covariates together are collinear, shape (B,)."""
    expected = []
    for each in covariates:
        varying = basis.varies[:, each.columns].sum(axis=1)
        # A full set of indicators adds to one, so one of them is always redundant.
        expected.append(np.maximum(varying - 1, np.minimum(varying, 1)) if each.categorical else varying)
    collinear = (sum(expected) > basis.rank) & (basis.dof > basis.rank)
    found, before = [], np.zeros(collinear.sum(), dtype=np.int64)
    for each, wanted in zip(covariates, expected, strict=True):
        redundant = np.zeros_like(collinear)
        if collinear.any():
            end = each.columns.stop
            kept = standardized_inverse_root(basis.scatter[collinear, :end, :end], basis.varies[collinear, :end])[1]
            redundant[collinear], before = kept.sum(axis=1) - before < wanted[collinear], kept.sum(axis=1)
        gaps = each.shares(cells)[:, -1] if each.gappy else np.zeros_like(cells.size)
        found.append(Use(each, each.levels(cells), gaps, wanted > 0, redundant))
    return found, collinear
