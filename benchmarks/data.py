"""Simulated experiments of any size."""

from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq


def experiment(
    rows: int, covariates: int, blocks: int, factors: int = 2, seed: int = 0, offset: float = 0
) -> pl.DataFrame:
    """Equal cells and shuffled rows. Covariates are standard normal about `offset`."""
    random = np.random.default_rng(seed)
    cell = random.permutation(rows) % (blocks << factors)
    block = cell >> factors
    levels = {name: cell >> index & 1 for index, name in enumerate("abcdefghij"[:factors])}
    x = {f"x{index}": random.standard_normal(rows) + offset for index in range(covariates)}
    y = sum(x.values()) + 0.2 * levels["a"] + random.standard_normal(blocks)[block] + random.standard_normal(rows)
    return pl.DataFrame({"block": block, **levels, **x, "y": y})


def roles(columns: list[str]) -> dict:
    return {
        "outcome": "y",
        "factors": [name for name in columns if name in "abcdefghij"],
        "blocks": "block",
        "covariates": [name for name in columns if name.startswith("x")],
    }


def write_parquet(path: Path, rows: int, covariates: int = 5, blocks: int = 100, factors: int = 2) -> Path:
    step = min(rows, 5_000_000)
    parts = (experiment(step, covariates, blocks, factors, seed).to_arrow() for seed in range(rows // step))
    first = next(parts)
    with pq.ParquetWriter(path, first.schema, use_dictionary=["block", *"abcdefghij"[:factors]]) as writer:
        writer.write_table(first, row_group_size=262_144)
        for part in parts:
            writer.write_table(part, row_group_size=262_144)
    return path
