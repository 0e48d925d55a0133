"""What became of each covariate: its gaps, its levels, and whether it was constant or collinear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.linalg import standardized_inverse_root


@dataclass(frozen=True)
class Covariate:
    """The run of covariate columns that one of the user's expands to."""

    name: str
    columns: slice
    categorical: bool
    gappy: bool  # whether the last column is the indicator of being missing

    def levels(self, cells: Cells) -> IntArray:
        return self.levels_in(cells.covariate_means)

    def levels_in(self, means: FloatArray) -> IntArray:
        """From the mean of every covariate column, (B, p); 0 for a number."""
        return np.asarray((means[:, self.columns] > 1e-13).sum(axis=1) * self.categorical)


@dataclass(frozen=True)
class Use:
    """Each array has shape (B,)."""

    covariate: Covariate
    levels: IntArray
    gaps: FloatArray  # the share that is missing
    varies: BoolArray
    redundant: BoolArray  # whether it adds less than it should to the covariates before it


def uses(
    covariates: Sequence[Covariate],
    means: FloatArray,
    scatter: FloatArray,
    varies: BoolArray,
    rank: IntArray,
    dof: FloatArray,
) -> tuple[list[Use], BoolArray]:
    """Also whether the covariates together are collinear, shape (B,). The last four arguments are as in `Basis`."""
    expected = []
    for each in covariates:
        varying = varies[:, each.columns].sum(axis=1)
        # A full set of indicators adds to one, so one of them is always redundant.
        expected.append(np.maximum(varying - 1, np.minimum(varying, 1)) if each.categorical else varying)
    collinear = (sum(expected) > rank) & (dof > rank)
    found, before = [], np.zeros(collinear.sum(), dtype=np.int64)
    for each, wanted in zip(covariates, expected, strict=True):
        redundant = np.zeros_like(collinear)
        if collinear.any():
            end = each.columns.stop
            kept = standardized_inverse_root(scatter[collinear, :end, :end], varies[collinear, :end])[1]
            redundant[collinear], before = kept.sum(axis=1) - before < wanted[collinear], kept.sum(axis=1)
        gaps = means[:, each.columns.stop - 1] * each.gappy
        found.append(Use(each, each.levels_in(means), gaps, wanted > 0, redundant))
    return found, collinear
