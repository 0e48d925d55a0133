"""Simulated populations and designs, drawn from a seed so that nobody picks them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_blockfx.base.arrays import pairs
from polars_blockfx.estimation.cells import Cells
from polars_blockfx.estimation.totals import Totals, linearise

MOST_ROWS = 6000
VALUES_AT_ONCE = 300_000
OUTCOMES = ("normal", "skewed", "zero-inflated", "count", "rare", "yes/no")
COVARIATES = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(z) / 2,
    "very skewed": lambda z: np.exp(2 * z) / 10,
    "yes/no": lambda z: 2.0 * (z > 0.5),
    "rare level": lambda z: 4.0 * (z > 2.2),
}


@dataclass(frozen=True)
class Design:
    """Units are rows or clusters, sorted by block. A cluster may hold a second, thin arm."""

    kind: str
    description: str
    counts: np.ndarray  # (blocks, arms of whole units)
    sizes: np.ndarray  # (units,), their rows
    thin: np.ndarray | None = None  # (units,), how many of those get the thin arm

    @property
    def unit(self):
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    @property
    def block(self):
        return np.repeat(np.arange(len(self.counts)), self.counts.sum(axis=1))

    @property
    def arms(self):
        return self.counts.shape[1] * (1 if self.thin is None else 2)


@dataclass(frozen=True)
class Case:
    description: str
    design: Design
    covariates: np.ndarray  # (p, rows), with gaps filled and flagged as the library does
    outcomes: np.ndarray  # (arms, rows)

    def assignments(self, draws: int, seed: int) -> Iterator[Cells]:
        """The cells of fresh assignments, in batches."""
        random, at_once = np.random.default_rng(seed), max(VALUES_AT_ONCE // self.outcomes.shape[1], 1)
        for start in range(0, draws, at_once):
            yield self._cells(random, min(at_once, draws - start))

    def _cells(self, random, draws):
        design, counts = self.design, self.design.counts
        unit, block, wholes = design.unit, design.block, counts.shape[1]
        # In this order the units lie cell by cell, block by block.
        order = np.argsort(block + random.random((draws, block.size)), axis=1)
        whole = np.repeat(np.tile(np.arange(wholes), len(counts)), counts.ravel())
        if design.kind == "rows":
            columns = [self.outcomes[whole, order], *self.covariates[:, order]]
            count, mean, products, cubes = _moments(counts, columns, [(0, 0, 0)])
            return Cells(count, mean, products, cubes[:, :, 0])

        starts, sizes = np.cumsum(design.sizes) - design.sizes, design.sizes
        parts, scales = np.ones((1, 1, unit.size)), [1.0]
        if design.thin is not None:
            rank = np.argsort(unit + random.random((draws, unit.size)), axis=1) - starts[unit]
            thin = rank < design.thin[unit]
            parts, scales = np.array([~thin, thin]), [sizes / (sizes - design.thin), sizes / design.thin]
        columns, triples, draw = [], [], np.arange(draws)[:, None]
        for part, (rows, scale) in enumerate(zip(parts, scales, strict=True)):
            values = np.vstack([self.outcomes[part :: len(parts)], self.covariates])
            totals = np.add.reduceat(values[:, None] * rows, starts, axis=-1) * scale
            totals = np.broadcast_to(totals, (len(values), *order.shape))
            top, bottom = len(columns), len(columns) + len(self.covariates) + 1
            columns += [totals[whole, draw, order], *totals[wholes:, draw, order], *[sizes[order] * 1.0] * 2]
            triples += [(top,) * (3 - power) + (bottom,) * power for power in range(4)]
        origin = np.zeros((draws, wholes, len(parts) * (len(self.covariates) + 1), len(counts)))
        arms = np.arange(design.arms).reshape(wholes, -1)
        arm_rows = None
        if design.thin is not None:
            in_part = np.array([sizes - design.thin, design.thin], dtype=float)[:, order]
            arm_rows = (in_part @ (whole[:, None] == np.arange(wholes))).transpose(1, 2, 0)
        moments = _moments(counts, columns, triples)
        return linearise(Totals(*moments, origin, np.zeros(draws, dtype=bool), arms, arm_rows=arm_rows))


def _moments(counts, columns, triples):
    """Each cell's count, means, centred products and third moments, from columns that lie cell by cell."""
    sizes = counts.ravel()

    def total(values):
        return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=1)

    means = [total(column) / sizes for column in columns]
    centred = [column - np.repeat(mean, sizes, axis=1) for column, mean in zip(columns, means, strict=True)]
    products = [total(centred[i] * centred[j]) for i, j in zip(*pairs(len(columns)), strict=True)]
    cubes = [total(centred[i] * centred[j] * centred[k]) for i, j, k in triples]
    count = np.tile(counts.T * 1.0, (len(columns[0]), 1, 1))
    return count, *(
        np.reshape(values, (len(values), -1, *counts.shape)).transpose(1, 3, 0, 2).copy()
        for values in (means, products, cubes)
    )


def _log_uniform(random, low, high):
    return int(np.exp(random.uniform(np.log(low), np.log(high + 1))))


def _of_rows(random):
    """1 to 1,000 blocks, 1 to 1,000 units in the smallest cell, and shares down to 5%."""
    arms = random.choice([2, 4])
    blocks, smallest = _log_uniform(random, 1, 1000), _log_uniform(random, 1, 1000)
    share = random.choice([1 / arms, 1 / arms, 0.2, 0.1, 0.05])
    shares = np.array([(1 - share) / (arms - 1)] * (arms - 1) + [share])
    sizes = random.choice(["equal", "equal", "varied", "mixed"])
    growth = {
        "equal": np.ones(blocks),
        "varied": 1 + random.lognormal(0, 1, blocks),
        "mixed": np.where(np.arange(blocks) < max(blocks // 6, 1), 15, 1),
    }[sizes]
    uneven = random.rand() < 0.3
    tilt = random.uniform(0.5, 2, (blocks, arms)) if uneven else 1
    counts = np.maximum(np.rint(smallest * growth[:, None] * shares / share * tilt), 1).astype(int)
    shown = f"{arms} arms, {blocks} {sizes} blocks, {counts.sum():,} units, {share:.0%} in the smallest arm"
    return Design("rows", shown + ", varying by block" * uneven, counts, np.ones(counts.sum(), dtype=int))


def _of_clusters(random):
    """1 to 300 blocks, 1 to 30 clusters in the smaller cell, and lognormal sizes that vary by up to 200%."""
    blocks, smallest, times = _log_uniform(random, 1, 300), _log_uniform(random, 1, 30), random.choice([1, 1, 1, 4])
    counts, variation = np.tile([smallest * times, smallest], (blocks, 1)), random.choice([0.3, 0.6, 1.2, 2.0])
    sizes = random.choice([3, 10]) * random.lognormal(0, np.sqrt(np.log1p(variation**2)), counts.sum())
    shown = f"{blocks} blocks of {smallest * times} and {smallest} clusters, whose sizes vary by {variation:.0%}"
    return Design("clusters", shown, counts, np.ceil(sizes).astype(int))


def _of_sub_plots(random):
    """6 to 200 clusters, in one arm or two, and within each an arm with half of its rows, or down to 5%."""
    wholes, clusters, one_in = random.choice([1, 2]), _log_uniform(random, 6, 100), random.choice([2, 5, 10, 20])
    thin = np.ceil(_log_uniform(random, 1, 20) * random.lognormal(0, 0.3, wholes * clusters)).astype(int)
    shown = f"{2 * wholes} arms, {thin.size} clusters, {thin.sum() * one_in:,} rows, {1 / one_in:.0%} in an arm within"
    return Design("sub-plots", shown, np.full((1, wholes), clusters), thin * one_in, thin)


def _design(random):
    draw = [_of_rows, _of_clusters, _of_sub_plots][random.choice(3, p=[0.75, 0.15, 0.1])]
    while True:
        design = draw(random)
        if design.sizes.sum() <= MOST_ROWS and design.counts.sum(axis=0).min() >= 4:
            return design


def case(seed: int) -> Case:
    random = np.random.RandomState(seed)
    design = _design(random)
    blocks, arms, unit = len(design.counts), design.arms, design.unit
    block, rows, width = design.block[unit], unit.size, random.choice([1, 1, 2, 3, 5])

    kinds = random.choice(list(COVARIATES), width, p=[0.45, 0.25, 0.12, 0.12, 0.06])
    z = random.standard_normal((width, rows)) + 0.3 * random.standard_normal((width, blocks))[:, block]
    x = np.array([COVARIATES[kind](column) for kind, column in zip(kinds, z, strict=True)])
    useful = random.rand(width) < 0.65
    strength = random.choice([0.3, 0.7, 1.5])
    slopes = np.broadcast_to(strength * useful * random.standard_normal(width), (arms, blocks, width))
    differ = random.choice(["common", "common", "by arm", "by block"])
    if shape := {"common": None, "by arm": (arms, 1, width), "by block": (1, blocks, width)}[differ]:
        slopes = slopes + 0.6 * strength * useful * random.standard_normal(shape)
    curved = random.rand() < 0.35
    seen = np.sqrt(x - x.min(axis=1, keepdims=True)) * 2 if curved else x
    seen = np.where((kinds == "very skewed")[:, None], z, seen)  # It acts through its logarithm.
    signal = np.einsum("qnp,pn->qn", slopes[:, block], seen - seen.mean(axis=1, keepdims=True)) / np.sqrt(width)
    signal += random.choice([0.2, 0.7]) * random.standard_normal(blocks)[block]
    clustered = design.kind != "rows"
    signal += clustered * random.choice([0.2, 0.7]) * random.standard_normal(design.sizes.size)[unit]

    effect = random.choice(["no", "constant", "varying", "multiplicative"], p=[0.25, 0.15, 0.25, 0.35])
    sizes = 0.3 * random.standard_normal((arms, 1))
    if effect == "varying":
        with_size = design.sizes[unit] / design.sizes.mean()
        signal += sizes * (with_size + random.standard_normal(blocks)[block] + random.standard_normal(rows))
    times = np.ones((arms, 1))
    if effect == "multiplicative":  # The last arm is the smallest.
        times[-1] = random.choice([0.5, 2.0, 2.0, 3.0])
    outcome = random.choice(OUTCOMES)
    y = _outcome(random, outcome, signal, times)
    if effect == "constant" and outcome not in ("rare", "yes/no"):
        y = y + sizes * y.std()
    elif effect == "constant":
        y = _outcome(random, outcome, signal + sizes, times)

    missing = random.choice([0, 0.02, 0.1, 0.8], p=[0.65, 0.1, 0.15, 0.1])
    if missing and 0 < (absent := random.rand(rows) < missing).sum() < rows:
        x = np.vstack([np.where(absent, x[0, ~absent].mean(), x[0]), x[1:], absent])
    gaps = f"; {missing:.0%} of one missing" * bool(missing)
    model = f"{'curved ' * curved}slopes {differ}, {effect} {'other ' * (differ == 'by arm' and effect == 'no')}effect"
    return Case(f"{outcome} outcome; {design.description}; covariates {', '.join(kinds)}{gaps}; {model}", design, x, y)


def _outcome(random, kind, signal, times):
    """Every arm shares a unit's noise, so that with no effect the variance estimate has no slack.

    `times` multiplies each arm's outcomes, or their odds.
    """
    from scipy import special, stats

    noise, chance = random.standard_normal(signal.shape[1]), random.rand(signal.shape[1])
    # Bounded, so that a skewed covariate does not make one unit the whole population.
    level = 2.5 * np.tanh(signal / 4)
    if kind == "normal":
        return times * (signal + noise)
    if kind == "skewed":
        return times * np.exp(level + random.choice([1, 1.5, 2]) * noise)
    if kind == "zero-inflated":
        return times * np.exp(level + noise) * (chance < random.choice([0.1, 0.3]))
    if kind == "count":
        return stats.poisson.ppf(chance, times * 2 * np.exp(level + 0.6 * noise))
    rate = random.uniform(0.01, 0.06) if kind == "rare" else random.uniform(0.2, 0.5)
    return 1.0 * (chance < special.expit(special.logit(rate) + signal + np.log(times)))
