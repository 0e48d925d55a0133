"""Coverage of the default intervals and regions in hard, simulated designs with no effect."""

import numpy as np
import polars as pl

import polars_blockfx as bfx
from benchmarks import clusters, drawn_cases, least_squares, outcomes, planning, skewed, survival, tails
from benchmarks.publish import Page, markdown

DRAWS = 5000

# name: (factors, block sizes, covariates, binary outcome)
DESIGNS = {
    "20 pairs, 1 covariate": (1, [2] * 20, 1, False),
    "8 complete blocks, 1 unit an arm": (2, [4] * 8, 1, False),
    "3 units a cell, 6 blocks": (2, [12] * 6, 2, False),
    "3 units a cell, 1 block": (2, [12], 1, False),
    "3 large blocks, 6 with single units": (2, [40, 32, 24, 4, 4, 5, 6, 7, 4], 2, False),
    "Binary outcome, 8 units a cell": (2, [32] * 5, 3, True),
}


def coverage(design: str, draws: int, seed: int = 0, small_sample: bool = True) -> pl.DataFrame:
    """For each method that applies: the lowest coverage over the effects, and that of their joint region."""
    factors, sizes, covariates, binary = DESIGNS[design]
    random = np.random.RandomState(seed)
    block = np.repeat(np.arange(len(sizes)), sizes)
    x = random.standard_normal((covariates, block.size))
    y = random.standard_normal(len(sizes))[block] + x.sum(axis=0) + random.standard_normal(block.size)
    names = [f"x{index}" for index in range(covariates)]
    units = pl.DataFrame({"block": block, "y": y > 0.5 if binary else y, **dict(zip(names, x, strict=True))})
    table = bfx.simulate(
        units,
        ["y"] * 2**factors,
        factors=["a", "b"][:factors],
        blocks="block",
        covariates=names,
        region=np.eye(2**factors - 1),
        draws=draws,
        seed=seed,
        small_sample=small_sample,
    )
    return table.group_by("method", maintain_order=True).agg(pl.col("coverage", "region_coverage").min())


def run(page: Page) -> None:
    drawn_cases.run(page)
    tails.run(page)
    skewed.run(page)
    clusters.run(page)
    least_squares.run(page)
    outcomes.run(page)
    survival.run(page)
    planning.run(page)
    rows = []
    for design in DESIGNS:
        figures = {}
        corrected, plain = (coverage(design, DRAWS, small_sample=flag) for flag in (True, False))
        for (method, *ours), (_, *papers) in zip(corrected.iter_rows(), plain.iter_rows(), strict=True):
            figures[method] = (*ours, *papers)
        lowest = np.min(list(figures.values()), axis=0)
        rows.append([design, ", ".join(f"`{method}`" for method in figures), *map("{:.1%}".format, lowest)])
    headers = ["Design", "Methods", "Intervals", "Region", "Intervals, uncorrected", "Region, uncorrected"]
    page.section("coverage", markdown(headers, rows))
