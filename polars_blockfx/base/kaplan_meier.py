"""One Kaplan-Meier curve, and each unit's influence on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_blockfx.base.arrays import BoolArray, FloatArray, ratio


@dataclass(frozen=True)
class Curve:
    """From K distinct exits in order of time, an event before a censoring at the same time."""

    time: FloatArray  # (K,)
    event: BoolArray  # (K,)
    mass: FloatArray  # (K,), the weight of the units that exit so; it may be zero

    @cached_property
    def at_risk(self) -> FloatArray:
        return np.cumsum(self.mass[::-1])[::-1]

    @cached_property
    def hazard(self) -> FloatArray:
        return ratio(self.mass * self.event, self.at_risk)

    @cached_property
    def survival(self) -> FloatArray:
        """The chance of no event up to and including each exit."""
        return np.asarray(np.cumprod(1 - self.hazard))

    def pseudo_times(self, horizon: float) -> FloatArray:
        """The restricted mean plus each exit's influence on it. With no censoring, these are the times themselves."""
        area = np.cumsum((self.survival * np.diff(self.time, append=horizon))[::-1])[::-1]
        return np.asarray(self.time[0] + area[0] - self._influence(area))

    def pseudo_risks(self) -> FloatArray:
        """The same for the chance of the event by the last exit. With no censoring, 1 for an event and otherwise 0."""
        return np.asarray(1 - self.survival[-1] + self._influence(self.survival[-1:]))

    def _influence(self, stake: FloatArray) -> FloatArray:
        """Each exit's events less those expected of it, counted at the `stake` of a unit that outlasts them."""
        worth = ratio(stake * self.at_risk[0], np.append(self.at_risk[1:], 0))
        return np.asarray(worth * self.event - np.cumsum(worth * self.hazard))
