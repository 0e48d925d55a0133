"""Coverage of `ols` with robust variances, in simulated designs that lack arms."""

import itertools
import warnings

import numpy as np
import polars as pl

import polars_blockfx as bfx
from benchmarks.publish import Page, markdown

DRAWS = 4000


def conjoint(random, respondents):
    """Each respondent has tastes of their own, which average to none, and rates six random profiles."""
    who = np.repeat(np.arange(respondents), 6)
    levels = {name: random.randint(size, size=who.size) for name, size in zip("abcd", (2, 3, 4, 2), strict=True)}
    taste = sum(random.standard_normal((respondents, 4))[who, own] for own in levels.values())
    frame = {"who": who, **levels, "y": taste + random.standard_normal(who.size) > 1}
    return frame, {"factors": list(levels), "clusters": "who", "max_order": 1}


def balanced_incomplete(random, copies):
    """Every three of five treatments share a block. Units keep their skewed outcomes whatever they get."""
    arms = np.array(list(itertools.combinations(range(5), 3)) * copies)
    block = np.repeat(np.arange(len(arms)), 3)
    y = np.random.RandomState(0).lognormal(0, 0.7, block.size) + block
    a = np.take_along_axis(arms, random.rand(*arms.shape).argsort(axis=1), axis=1).ravel()
    return {"block": block, "a": a, "y": y}, {"factors": "a", "blocks": "block"}


def confounded(random, replicates):
    """A 2x2x2 in blocks of four, with a covariate, a lost plot, and errors that are larger in one arm."""
    a, b, c = np.tile(np.array(list(itertools.product([0, 1], repeat=3))).T, replicates)
    block, x = np.arange(a.size) // 8 * 2 + (a + b + c) % 2, random.standard_normal(a.size)
    frame = {
        "block": block,
        "a": a,
        "b": b,
        "c": c,
        "x": x,
        "y": block + x + (1 + a * b) * random.standard_normal(a.size),
    }
    columns = {"factors": ["a", "b", "c"], "blocks": "block", "covariates": "x", "max_order": 2}
    return {name: values[1:] for name, values in frame.items()}, columns


DESIGNS = {
    "Conjoint, 30 respondents": (conjoint, 30),
    "Conjoint, 200 respondents": (conjoint, 200),
    "5 treatments in 10 blocks of 3": (balanced_incomplete, 1),
    "5 treatments in 40 blocks of 3": (balanced_incomplete, 4),
    "2x2x2 in 8 blocks of 4, one plot lost": (confounded, 4),
}


def coverage(design: str, draws: int = DRAWS) -> pl.Series:
    """Of each term, none of which has an effect."""
    (make, size), random = DESIGNS[design], np.random.RandomState(0)
    drawn = [make(random, size) for _ in range(draws)]
    frame = pl.concat(pl.DataFrame(rows).with_columns(draw=draw) for draw, (rows, _) in enumerate(drawn))
    with warnings.catch_warnings(action="ignore"):
        table = bfx.effects(frame, "y", **drawn[0][1], method="ols", by="draw")
    return table.group_by("term").agg(pl.lit(0).is_between("conf_low", "conf_high").mean().alias("covered"))["covered"]


def run(page: Page) -> None:
    rows = [[design, f"{(found := coverage(design)).mean():.1%}", f"{found.min():.1%}"] for design in DESIGNS]
    page.section("least_squares", markdown(["Design", "Mean coverage", "Worst term"], rows))
