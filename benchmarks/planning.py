"""Predicted against simulated power for clusters and split plots.

The pilot is large, so that what is measured is the prediction and not the pilot's luck.
"""

import warnings

import numpy as np
import polars as pl

import polars_blockfx as bfx
from benchmarks.publish import Page, markdown

TRIALS = 2000
TARGET = 0.8


def trials(seed, count, clusters, block=None, spread=0, parts=1, wholes=2, shared=0.5, covariate=None, rows=8, plots=0):
    """Simulated, with no effect. `shared` is the share of the noise that is a cluster's; sizes vary by `spread`."""
    random, total = np.random.default_rng(seed), count * clusters
    sigma = np.sqrt(np.log1p(spread**2))
    size = np.maximum(np.rint(rows * random.lognormal(-(sigma**2) / 2, sigma, total)), 1).astype(int)
    cluster, b = np.divmod(np.repeat(np.arange(total * parts), np.repeat(size, parts)), parts)
    x = random.normal(size=total)[cluster] if covariate == "cluster" else random.normal(size=cluster.size)
    noise = np.sqrt(shared) * random.normal(size=total)[cluster] + np.sqrt(1 - shared) * random.normal(size=b.size)
    noise += plots * random.normal(size=(total, parts))[cluster, b]
    labels = {"trial": cluster // clusters, "block": cluster % clusters // (block or clusters), "cluster": cluster}
    return pl.DataFrame(labels | {"a": cluster % wholes, "b": b, "x": x, "y": noise + x * (covariate is not None)})


def compared(clusters, count=TRIALS, pilot=20_000, **design):
    """For each main effect, the simulated power at the effect that is predicted to have the `TARGET`."""
    factors = ["a"] * (design.get("wholes", 2) > 1) + ["b"] * (design.get("parts", 1) > 1)
    columns = {"factors": factors, "blocks": "block", "clusters": "cluster"}
    columns["covariates"] = "x" if design.get("covariate") else None
    effects = bfx.fit(trials(0, 1, pilot, **design), "y", **columns).power(n=clusters, power=TARGET)
    found = bfx.effects(trials(1, count, clusters, **design), "y", **columns, by="trial", max_order=1)
    rejected = (pl.col("conf_low") + pl.col("effect") > 0) | (pl.col("conf_high") + pl.col("effect") < 0)
    return dict(found.join(effects, "term").group_by("term").agg(rejected.mean()).sort("term").rows())


DESIGNS = {
    "equal clusters": {},
    "sizes vary by 60%": {"spread": 0.6},
    "sizes vary by 60%, little shared": {"spread": 0.6, "shared": 0.03},
    "sizes vary by 100%": {"spread": 1.0},
    "pairs, sizes vary by 60%": {"spread": 0.6, "block": 2},
    "blocks of 4, a covariate of clusters": {"spread": 0.4, "block": 4, "covariate": "cluster"},
    "a covariate of rows": {"spread": 0.4, "covariate": "row"},
    "split plot": {"parts": 2, "rows": 1},
    "split plot of 3, in pairs": {"parts": 3, "rows": 1, "block": 2},
    "split plot, sizes vary by 60%": {"parts": 2, "spread": 0.6, "rows": 4},
    "the same, sub-plots have noise of their own": {"parts": 2, "spread": 0.6, "rows": 4, "plots": 0.7},
    "split plot, a covariate of rows": {"parts": 2, "rows": 1, "covariate": "row"},
    "split plot, a covariate of clusters": {"parts": 2, "rows": 1, "covariate": "cluster"},
    "repeated measures": {"parts": 3, "wholes": 1, "rows": 1},
}


def run(page: Page) -> None:
    warnings.simplefilter("ignore", bfx.BlockfxWarning)
    powers = {
        name: [power for clusters in (8, 16, 40, 100) for power in compared(clusters, **design).values()]
        for name, design in DESIGNS.items()
    }
    extremes = {"Lowest": min, "Highest": max}
    rows = []
    for label, extreme in extremes.items():
        power, name = extreme((extreme(found), name) for name, found in powers.items())
        rows.append([label, f"{power:.0%}", name.capitalize()])
    page.section("planning", markdown([f"Of {len(DESIGNS)} designs", "Power", "Design"], rows))
