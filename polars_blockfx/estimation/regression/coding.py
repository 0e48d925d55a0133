"""The model's columns, coded so that their coefficients are the effects that every other method reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_blockfx.base.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Coding:
    """The parameters are the overall mean and then the terms."""

    averages: Sequence[FloatArray]  # for each factor, the weights of its levels
    terms: IntArray  # (terms, factors), each factor's level, 0 if it is not in the term; by order

    @cached_property
    def order(self) -> IntArray:
        return np.asarray((self.terms > 0).sum(axis=1))

    def weights(self, margins: Sequence[FloatArray]) -> FloatArray:
        """K combinations that weight each factor's levels separately, as weights on the parameters."""
        weights = np.append(1, 2.0 ** (self.order - 1))
        for margin, average, levels in zip(margins, self.averages, self.terms.T, strict=True):
            total = margin.sum(axis=1, keepdims=True)
            total[np.abs(total) < 1e-14] = 0
            centred = margin - total * average
            centred[np.abs(centred) < 1e-14] = 0
            centred[:, :1] = total
            weights = weights * centred[:, np.append(0, levels)]
        return weights

    def columns(self, levels: IntArray) -> FloatArray:
        """The terms' columns for cells with these levels, (factors, cells); shape (terms, cells)."""
        centred = [
            np.eye(average.size)[:, own] - average[:, None] for average, own in zip(self.averages, levels, strict=True)
        ]
        columns = np.empty((len(self.terms), levels.shape[1]))
        for out, term in zip(columns, self.terms.tolist(), strict=True):
            first, *others = (centred[factor][level] for factor, level in enumerate(term) if level)
            np.multiply(first, 2.0 ** len(others), out=out)
            for other in others:
                out *= other
        return columns

    def orthonormal(self) -> FloatArray:
        """T, such that the columns times T are orthonormal over all the arms, whichever levels are the references."""
        gram = np.outer(*[2.0 ** (self.order - 1)] * 2)
        for average, levels in zip(self.averages, self.terms.T, strict=True):
            own = np.eye(average.size) / average.size - 1 / average.size**2
            own[0], own[:, 0], own[0, 0] = 0, 0, 1
            gram *= own[levels[:, None], levels]
        return np.linalg.inv(np.linalg.cholesky(gram)).T
