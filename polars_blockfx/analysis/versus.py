"""Each arm against a reference arm, and each level against its factor's reference, on three scales."""

from dataclasses import dataclass, replace

import numpy as np

from polars_blockfx.analysis.factorial import Factorial, Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.run import Result
from polars_blockfx.base.arrays import FloatArray, kronecker
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.labels import named
from polars_blockfx.inference.intervals import Estimates, combine

SCALES = ("difference", "ratio", "odds_ratio")


@dataclass(frozen=True)
class Side:
    name: str
    weights: FloatArray


@dataclass(frozen=True)
class Comparison:
    kind: str
    term: str
    contrast: str
    treated: Side
    reference: Side


def comparisons(factorial: Factorial, reference: int, options: Options) -> list[Comparison]:
    found = []
    if len(factorial.factors) > 1:  # With one factor, its levels are the arms.
        sides = [Side(factorial.describe(arm), row) for arm, row in enumerate(np.eye(factorial.arms))]
        base = sides[reference]
        found = [Comparison("arm", s.name, f"{s.name} vs {base.name}", s, base) for s in sides if s is not base]
    averages = factorial.averages(options)
    for factor, (name, levels) in enumerate(zip(factorial.factors, factorial.levels, strict=True)):
        sides = [
            Side(named([name], [level]), kronecker([*averages[:factor], row, *averages[factor + 1 :]]))
            for level, row in zip(levels, np.eye(len(levels)), strict=True)
        ]
        first = int(factorial.grid[factor, reference])
        found += [
            Comparison(
                "factor", factorial.level_name(factor, at), factorial.versus(factor, at, first), side, sides[first]
            )
            for at, side in enumerate(sides)
            if at != first
        ]
    return found


def _check_range(means: FloatArray, sides: list[Side], odds: bool) -> None:
    noise = 1e-13 * np.abs(means).max()
    if (bad := (means <= noise) | (odds & (means >= 1 - noise))).any():
        need = "An odds ratio needs means between 0 and 1" if odds else "A ratio needs positive means"
        raise BlockfxError(
            f"{need}, but the mean with {sides[bad.argmax()].name} is {round(means[bad.argmax()], 12):.4g}. "
            'Use scale="difference".'
        )


def compare_on_scale(result: Result, pairs: list[Comparison], scale: str) -> tuple[Terms, Estimates]:
    """Differences, or for ratios differences of logarithms, whose weights are the delta method's gradient."""
    arms, cells = result.arms, result.batch.cells
    sides = [pair.treated for pair in pairs] + [pair.reference for pair in pairs]
    weights = np.array([side.weights for side in sides])
    count = len(pairs)
    if scale != "difference":
        means, odds = arms.estimate(weights)[0], scale == "odds_ratio"
        # Unadjusted too: an arm with no events can have an adjusted mean that is positive by chance alone.
        _check_range(weights @ cells.over_blocks(cells.mean[:, :, :1])[0, :, 0], sides, odds)
        _check_range(means, sides, odds)
        logs = np.log(means / (1 - means) if odds else means)
        weights = weights / (means * (1 - means) if odds else means)[:, None]
    terms = Terms([pair.term for pair in pairs], [pair.contrast for pair in pairs], weights[:count] - weights[count:])
    estimates = combine(arms, terms.weights)
    if scale != "difference":
        estimates = replace(estimates, estimate=(logs[:count] - logs[count:])[None])
    return terms, estimates


def from_logarithms(values: dict[str, FloatArray]) -> dict[str, FloatArray]:
    """The table's numbers on the ratio scale. The test stays on the log scale, where the interval was made."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(values[name]) for name in ("estimate", "conf_low", "conf_high")}
    return values | ratios | {"std_error": ratios["estimate"] * values["std_error"]}
