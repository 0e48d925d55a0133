"""Each arm's Kaplan-Meier curve and its numbers at risk, thinned to what a chart can show."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_blockfx.aggregation.exits import slack
from polars_blockfx.aggregation.keys import texts_of
from polars_blockfx.aggregation.risk_sets import RiskSets
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import label

MOST_STEPS = 600
MOST_CURVES = 16
MOST_TICKS = 7


@dataclass(frozen=True)
class Curves:
    """Arms are in the design's order."""

    steps: pl.DataFrame  # arm, time, and survival from that time on
    at_risk: pl.DataFrame  # arm, time and units, at a few round times
    time: str  # the times' name, with their unit if it is known
    event: str  # what counts as the event, in words
    risk: bool  # whether the chance of the event is wanted, and not that of being without it


def curve_tables(sets: RiskSets, factorial: Factorial, keys: list[str], unit: float) -> tuple[pl.DataFrame, ...]:
    """The `steps` and `at_risk` of `Curves`. `keys` are those of the factors, and `unit` is that of the times."""
    if factorial.arms > MOST_CURVES:
        raise BlockfxError(f"There are {factorial.arms:,} arms, and a chart can show {MOST_CURVES}. Use fewer factors.")
    found = {texts_of(sets.keys[part.start].select(keys))[0]: (part, curve) for part, curve in sets.curves()}
    ticks = _ticks(np.abs(sets.exit[sets.kept > 0]).max() / unit)
    steps, at_risk = [], []
    for arm, places in enumerate(factorial.grid.T.tolist()):
        part, curve = found[tuple(label(own[at]) for own, at in zip(factorial.levels, places, strict=True))]
        name, time, rows = factorial.describe(arm), curve.time / unit, sets.kept[part]
        end = time[rows > 0][-1]
        shown = np.unique(np.append(time[curve.hazard > 0], [0, end]))
        if shown.size > MOST_STEPS:
            shown = np.linspace(0, end, MOST_STEPS)
        survival = np.append(1, curve.survival)[np.searchsorted(time, shown, side="right")]
        steps.append(pl.DataFrame({"arm": name, "time": np.append(0, shown), "survival": np.append(1, survival)}))
        left = np.append(np.cumsum(rows[::-1])[::-1], 0)[np.searchsorted(time, [tick - slack(tick) for tick in ticks])]
        at_risk.append(pl.DataFrame({"arm": name, "time": ticks, "units": left.astype(np.int64)}))
    return pl.concat(steps), pl.concat(at_risk)


def _ticks(end: float) -> FloatArray:
    if end < 1e-200:
        return np.zeros(1)
    steps = 10 ** np.floor(np.log10(end / MOST_TICKS)) * np.array([1, 2, 5, 10, 20])
    step = steps[(end / steps < MOST_TICKS).argmax()]
    return np.array([float(f"{step * at:.3g}") for at in range(int(end / step + 1e-9) + 1)])
