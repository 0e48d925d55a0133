"""Coverage with clusters of unequal size, from fresh assignments of simulated populations."""

import warnings

import numpy as np
import polars as pl

import polars_blockfx as bfx
from benchmarks.publish import Page, markdown

POPULATIONS, DRAWS = 6, 2000
# name: (blocks, clusters in each arm of a block, sub-plots, whether effects grow with size)
DESIGNS = {
    "8 pairs": (8, 1, 1, False),
    "200 pairs, effects grow with size": (200, 1, 1, True),
    "8 an arm, no blocks": (1, 8, 1, False),
    "4 blocks of 4 and 4": (4, 4, 1, False),
    "2 blocks of 10 and 10, effects grow with size": (2, 10, 1, True),
    "100 blocks of 2 and 2, effects grow with size": (100, 2, 1, True),
    "Split plot, 8 whole plots an arm": (1, 8, 2, False),
    "Split plot in 8 blocks, effects grow with size": (8, 1, 2, True),
    "4 an arm, no blocks": (1, 4, 1, False),
    "4 pairs": (4, 1, 1, False),
}
SPREADS = (0.6, 1.2)


def coverage(design: str, spread: float, seed: int, draws: int = DRAWS) -> tuple[float, float]:
    """How often the interval of the worst term covers, and how often there is a warning."""
    blocks, each, parts, growing = DESIGNS[design]
    random, count = np.random.RandomState(seed), blocks * 2 * each
    size = np.ceil(10 * random.lognormal(0, np.sqrt(np.log1p(spread**2)), count))
    block = np.arange(count) // (2 * each)
    base = (0.5 * random.standard_normal(blocks)[block] + random.standard_normal(count))[:, None]
    base = base + 2 * random.standard_normal((count, parts)) / np.sqrt(size)[:, None]
    effect = growing * size / size.mean()

    # A row stands for one sub-plot of one cluster, in one draw.
    a = random.rand(draws, blocks, 2 * each).argsort(axis=2).reshape(draws, count, 1) % 2
    b = random.rand(draws, count, parts).argsort(axis=2)
    columns = {"draw": np.arange(draws)[:, None, None], "cluster": np.arange(count)[:, None], "block": block[:, None]}
    columns |= {"size": size[:, None], "a": a, "b": b, "y": base + effect[:, None] * (a + b)}
    frame = pl.DataFrame({name: np.broadcast_to(values, b.shape).ravel() for name, values in columns.items()})
    roles = {"factors": ["a", "b"][:parts], "blocks": "block", "clusters": "cluster", "frequency": "size", "by": "draw"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = bfx.effects(frame, "y", **roles)
    truth = pl.when(pl.col("term") == "a:b").then(0).otherwise(np.average(effect, weights=size))
    covered = table.group_by("term").agg(truth.is_between("conf_low", "conf_high").mean().alias("covered"))["covered"]
    return covered.min(), sum(map(_groups_warned, caught)) / draws


def _groups_warned(warning) -> int:
    text = str(warning.message)
    return 1 + (int(text.split("Likewise in ")[1].split()[0].replace(",", "")) if "Likewise" in text else 0)


def run(page: Page) -> None:
    rows = []
    for design in DESIGNS:
        found = [np.array([coverage(design, spread, seed) for seed in range(POPULATIONS)]) for spread in SPREADS]
        rows.append(
            [
                design,
                *(
                    text
                    for each in found
                    for text in (
                        f"{each[:, 0].mean():.1%} ({each[:, 0].min():.1%})",
                        f"{min(each[:, 1].mean(), 1):.0%}",
                    )
                ),
            ]
        )
    headers = [text for spread in SPREADS for text in (f"Sizes vary by {spread:.0%}: covers", "warns")]
    page.section("clusters", markdown(["Design", *headers], rows))
