"""Simulated populations for the three scenarios of the paper's simulation study."""

from typing import Any, Literal

import numpy as np
import polars as pl

from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError, check_choice, check_whole
from polars_blockfx.design.stream import Stream

Scenario = Literal["small_blocks", "large_blocks", "unequal_propensities"]
SIZES = {"small_blocks": (20, 12), "large_blocks": (2, 108), "unequal_propensities": (10, 40)}
OUTCOMES = ["y00", "y01", "y10", "y11"]
SIGNAL_TO_NOISE = 10


def paper_scenario(
    name: Scenario, *, seed: int | None = None, n_blocks: int | None = None, block_size: int | None = None
) -> dict[str, Any]:
    """A simulated 2x2 population with its design, as keyword arguments: `simulate(**paper_scenario(name, seed=1))`.

    `n_blocks` and `block_size` replace the scenario's own number of blocks, and of units in each.
    """
    check_choice("scenario", name, SIZES)
    blocks = SIZES[name][0] if n_blocks is None else n_blocks
    size = SIZES[name][1] if block_size is None else block_size
    check_whole("n_blocks", blocks, 1)
    check_whole("block_size", size, 4)
    stream, block = Stream(seed), np.repeat(np.arange(1, blocks + 1), size)
    shares = None
    if name == "unequal_propensities":
        if blocks % 2:
            raise BlockfxError(f"This scenario mirrors its blocks in pairs, so n_blocks must be even; got {blocks}.")
        low = np.arange(1, blocks // 2 + 1) / (2 * blocks)
        first = np.concatenate([low, 0.5 - low])
        propensity = np.array([first, first, 0.5 - first, 0.5 - first])
        shares = dict(enumerate(propensity.T.tolist(), 1))
        x, e = stream.normal(1, block.size), propensity[:, block - 1]
        y = np.vstack([-10 * e[:2] * x, 10 * e[2:] * np.exp(e[2:] * x)]) + 0.1 * stream.normal(4, block.size)
    else:
        lags = np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
        # The coefficients come first, so that a seed keeps its model as the blocks grow in size or number.
        steps = 2 * stream.uniform(blocks if name == "large_blocks" else 1, 2, 4, 3) - 1
        x = np.linalg.cholesky(0.5**lags) @ stream.normal(3, block.size)
        signal = np.hstack(list(map(_signal, steps, np.hsplit(x, len(steps)))))
        y = signal + np.sqrt(signal.var(axis=1, ddof=1, keepdims=True) / SIGNAL_TO_NOISE) * stream.normal(4, block.size)
    covariates = {f"x{index}": column for index, column in enumerate(x, 1)}
    return {
        "data": pl.DataFrame({"block": block, **covariates, **dict(zip(OUTCOMES, y, strict=True))}),
        "potential_outcomes": list(OUTCOMES),
        "factors": ["a", "b"],
        "blocks": "block",
        "covariates": list(covariates),
        "shares": shares,
    }


def _signal(steps: FloatArray, x: FloatArray) -> FloatArray:
    """Each arm's coefficients are the previous arm's plus a uniform step."""
    linear, curved = steps.cumsum(axis=1)
    return np.asarray(linear @ x + np.exp(0.1 * curved @ x))
