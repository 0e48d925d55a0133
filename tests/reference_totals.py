"""Ratios of totals on rows, with loops. Shares no code with the package."""

import numpy as np
import polars as pl


def totals(frame, outcome="y", unit="school", weight=None, per=None, covariates=()):
    w = pl.lit(1.0) if weight is None else pl.col(weight)
    sums = {"T": w * pl.col(outcome), "D": w * (pl.col(per) if per else 1), "N": w} | {
        x: w * pl.col(x) for x in covariates
    }
    return frame.with_columns(**sums).group_by(unit, "block", "a").agg(pl.col(list(sums)).sum())


def difference(units, pooled):
    """Arm 1 less arm 0, and its large-sample standard error."""
    cells = units.partition_by("block", "a", as_dict=True)
    blocks, means, variance = units["block"].unique().to_list(), [], 0
    mass = pl.len() if pooled else pl.col("D").sum()
    share = {m: units.filter(block=m).select(mass).item() / units.select(mass).item() for m in blocks}
    for arm in (0, 1):
        top, bottom = (sum(share[m] * cells[m, arm][name].mean() for m in blocks) for name in "TD")
        own = {m: cells[m, arm]["T"].sum() / cells[m, arm]["D"].sum() for m in blocks}
        means.append(top / bottom if pooled else sum(share[m] * own[m] for m in blocks))
        for m in blocks:
            cell = cells[m, arm]
            centre, scale = (top / bottom, bottom) if pooled else (own[m], cell["D"].mean())
            variance += share[m] ** 2 * ((cell["T"] - centre * cell["D"]) / scale).var() / cell.height
    return means[1] - means[0], np.sqrt(variance)


def schools(seed=0, blocks=3, each=6, spread=0.3, rows=12):
    """Simulated: `each` schools in each arm of each block, of unequal sizes, with weights and a denominator."""
    random = np.random.default_rng(seed)
    count = blocks * 2 * each
    school = np.repeat(np.arange(count), np.maximum(rows * random.lognormal(0, spread, count), 1).astype(int))
    block, a, x = school // (2 * each), school % 2, random.normal(size=count)[school] + random.normal(size=school.size)
    frame = pl.DataFrame({"school": school, "block": block, "a": a, "x": x}).with_columns(
        y=3 + block + a + x + random.normal(size=count)[school] + random.normal(size=school.size),
        w=random.uniform(0.5, 2, school.size),
        d=random.poisson(2, school.size),
        kind=random.choice(["p", "q", "r"], school.size),
    )
    return frame.sample(fraction=1, shuffle=True, seed=seed)


def split_plot(seed=0, blocks=2, each=5, repeats=2):
    """Simulated: `a` goes to whole plots of unequal sizes, and the three levels of `b` to rows within them."""
    random = np.random.default_rng(seed)
    count = blocks * 2 * each
    sizes = random.integers(1, repeats + 1, (count, 3))
    plot, b = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), 3)
    x = random.normal(size=count)[plot] + random.normal(size=plot.size)
    frame = pl.DataFrame({"plot": plot, "block": plot // (2 * each), "a": plot % 2, "b": b, "x": x}).with_columns(
        y=5 + plot % 2 + b + x + 2 * random.normal(size=count)[plot] + random.normal(size=plot.size),
        w=random.uniform(0.5, 2, plot.size),
        d=1 + random.poisson(2, plot.size),
        kind=random.choice(["p", "q"], plot.size),
    )
    return frame.sample(fraction=1, shuffle=True, seed=seed)
