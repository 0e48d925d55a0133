"""Accepting only assignments that balance the covariates (Morgan and Rubin, 2012)."""

import math
from collections.abc import Callable

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray, centre_within
from polars_blockfx.base.errors import BlockfxError, check_fraction
from polars_blockfx.base.progress import progress
from polars_blockfx.design.stream import Stream, shuffle_within
from polars_blockfx.design.theory import Imbalance, among_units, block_covariances
from polars_blockfx.design.units import VALUES_AT_ONCE, cell_index

# Giving up after this many times the expected number of draws wrongly fails once in e^200.
PATIENCE = 200
# The threshold is set from enough draws to have about this many below it; for large experiments, from fewer.
BELOW_THRESHOLD = (10, 200)
SMALLEST_FRACTION = 1e-5
THRESHOLD_VALUES = 20_000_000


class Rule:
    """Accepts the `fraction` of assignments with the smallest Mahalanobis distance.

    The threshold is a quantile of draws that depend on the data alone, so a randomization test can rebuild it.
    Chi-squared would not do: a rare level or one missing value can keep every distance above its quantile.
    """

    def __init__(self, fraction: float, covariates: FloatArray, block: IntArray, arm: IntArray, arms: int) -> None:
        """`arm` is any one assignment of the units; the rule is for those that have its cell sizes."""
        check_fraction("rerandomize", fraction, 0.01)
        if fraction < SMALLEST_FRACTION:
            raise BlockfxError(f"rerandomize={fraction:g} would take too many draws. Use {SMALLEST_FRACTION} or more.")
        if not len(covariates):
            raise BlockfxError("Rerandomization balances covariates, and none were given. Pass them as covariates.")
        if arms == 1:
            raise BlockfxError(
                "Rerandomization balances the factors that go to whole clusters, and every factor here varies within "
                "them. Leave it out, or make each cluster a block."
            )
        cell, shape = cell_index(block, arm[None], arms)
        count = np.bincount(cell, minlength=np.prod(shape)).reshape(shape[1:]).T.astype(np.float64)
        # The distance is the same for every basis of the contrasts among arms.
        self._contrasts = np.eye(arms)[1:] - np.eye(arms)[0]
        magnitude = np.sqrt((covariates**2).mean(axis=1))
        self._imbalance = Imbalance.of(
            among_units(self._contrasts, count, block_covariances(block, covariates), magnitude)
        )
        if not self._imbalance.rank:
            raise BlockfxError(
                "No covariate varies within blocks, so there is nothing to balance. Use other covariates."
            )
        self._weight = (count.sum(axis=1, keepdims=True) / block.size / np.maximum(count, 1)).ravel()
        self._block, self._arms, self._centred = block, arms, centre_within(block, covariates)
        self.fraction = fraction
        self.threshold = self._quantile(count, covariates) * (1 + 1e-9) + 1e-12

    def _quantile(self, count: FloatArray, covariates: FloatArray) -> float:
        """Units, blocks and arms are ordered by their contents, so that labels and row order play no part."""
        block, units = self._block, self._block.size
        rank = np.unique(covariates.T, axis=0, return_inverse=True)[1].ravel()
        blocks = np.lexsort((*np.sort(count).T, np.bincount(block, rank**2), np.bincount(block, rank)))
        place = np.argsort(blocks)[block]
        order = np.lexsort((rank, place))
        arms = np.lexsort(count[blocks])
        labels = np.repeat(np.tile(arms, blocks.size), count[blocks][:, arms].astype(np.int64).ravel())

        below = int(np.clip(THRESHOLD_VALUES * self.fraction / units, *BELOW_THRESHOLD))
        draws, at_once = math.ceil(below / self.fraction), max(VALUES_AT_ONCE // units, 1)
        stream, best, back = Stream(0), np.empty(0), np.argsort(order)
        with progress("Setting the threshold", draws) as advance:
            for start in range(0, draws, at_once):
                arm = shuffle_within(place[order], labels, stream.uniform(min(at_once, draws - start), units))
                best = np.sort(np.append(best, self.distance(arm[:, back])))[:below]
                advance(len(arm))
        return float(best[-1])

    def distance(self, arm: IntArray) -> FloatArray:
        """For assignments of shape (draws, n)."""
        weight = self._weight[self._block * self._arms + arm]
        index, shape = cell_index(np.zeros_like(self._block), arm, self._arms)
        means = [np.bincount(index.ravel(), (weight * column).ravel(), np.prod(shape)) for column in self._centred]
        return self._imbalance.distance(self._contrasts @ np.reshape(np.transpose(means), (*shape[:2], -1)))

    def accepts(self, arm: IntArray) -> BoolArray:
        return self.distance(arm) <= self.threshold

    def sample(self, propose: Callable[[int], IntArray], draws: int, advance: Callable[[int], None]) -> IntArray:
        """The first `draws` accepted of the assignments that `propose` makes."""
        at_once = int(min(max(VALUES_AT_ONCE // self._block.size, 1), draws / self.fraction + 1))
        kept: list[IntArray] = []
        found = barren = 0
        while found < draws:
            proposed = propose(at_once)
            kept.append(proposed[self.accepts(proposed)][: draws - found])
            found, barren = found + len(kept[-1]), 0 if len(kept[-1]) else barren + at_once
            advance(len(kept[-1]))
            if barren > PATIENCE / self.fraction:
                raise BlockfxError(
                    f"None of {barren:,} assignments was balanced enough for rerandomize={self.fraction:g}: "
                    "these units cannot be balanced so closely. Use a larger fraction, or fewer covariates."
                )
        return np.concatenate(kept)
