"""Simulated populations and designs, drawn from a seed so that nobody picks them."""

from dataclasses import dataclass

import numpy as np

MOST_UNITS = 12_000
OUTCOMES = ("normal", "skewed", "zero-inflated", "count", "rare", "yes/no")


@dataclass(frozen=True)
class Case:
    description: str
    counts: np.ndarray  # (blocks, arms)
    covariates: np.ndarray  # (p, n), with gaps filled and flagged as the library does
    outcomes: np.ndarray  # (arms, n), units sorted by block


def _log_uniform(random, low, high):
    return int(np.exp(random.uniform(np.log(low), np.log(high + 1))))


def _counts(random):
    """1 to 2,000 blocks, 1 to 1,000 units in the smallest cell, and shares down to 5%."""
    while True:
        arms = random.choice([2, 4])
        blocks, smallest = _log_uniform(random, 1, 2000), _log_uniform(random, 1, 1000)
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
        if counts.sum() <= MOST_UNITS and counts.sum(axis=0).min() >= 4:
            shown = f"{share:.0%} in the smallest arm" + ", varying by block" * uneven
            return counts, f"{arms} arms, {blocks} {sizes} blocks, {counts.sum():,} units, {shown}"


def case(seed: int) -> Case:
    random = np.random.RandomState(seed)
    counts, design = _counts(random)
    blocks, arms = counts.shape
    block = np.repeat(np.arange(blocks), counts.sum(axis=1))
    units, width = block.size, random.choice([1, 1, 2, 3, 5])

    kinds = random.choice(["normal", "skewed", "yes/no"], width, p=[0.5, 0.35, 0.15])
    x = random.standard_normal((width, units)) + 0.3 * random.standard_normal((width, blocks))[:, block]
    x = np.array(
        [{"normal": z, "skewed": np.exp(z) / 2, "yes/no": 2.0 * (z > 0.5)}[k] for k, z in zip(kinds, x, strict=True)]
    )
    x -= x.mean(axis=1, keepdims=True)
    useful = random.rand(width) < 0.65
    strength = random.choice([0.3, 0.7, 1.5])
    slopes = np.broadcast_to(strength * useful * random.standard_normal(width), (arms, blocks, width))
    differ = random.choice(["common", "common", "by arm", "by block"])
    shape = {"common": None, "by arm": (arms, 1, width), "by block": (1, blocks, width)}[differ]
    if shape:
        slopes = slopes + 0.6 * strength * useful * random.standard_normal(shape)
    curved = random.rand() < 0.35
    seen = np.sqrt(x - x.min(axis=1, keepdims=True)) * 2 if curved else x
    signal = np.einsum("qnp,pn->qn", slopes[:, block], seen - seen.mean(axis=1, keepdims=True)) / np.sqrt(width)
    signal += random.choice([0.2, 0.7]) * random.standard_normal(blocks)[block]

    effect = random.choice(["no", "constant", "varying"])
    sizes = 0.3 * random.standard_normal((arms, 1))
    if effect == "varying":
        signal += sizes * (1 + random.standard_normal(blocks)[block] + random.standard_normal(units))
    outcome = random.choice(OUTCOMES)
    y = _outcome(random, outcome, signal)
    if effect == "constant":
        y = y + sizes * y.std()

    gaps = random.rand() < 0.3
    if gaps:
        absent = random.rand(units) < 0.1
        x = np.vstack([np.where(absent, x[0, ~absent].mean(), x[0]), x[1:], absent])
    covariates = f"{width} covariates ({(kinds == 'skewed').sum()} skewed, {(~useful).sum()} useless{', gaps' * gaps})"
    model = f"{'curved ' * curved}slopes {differ}, {effect} effect"
    return Case(f"{outcome} outcome; {design}; {covariates}; {model}", counts, x, y)


def _outcome(random, kind, signal):
    """Every arm shares a unit's noise, so that with no effect the variance estimate has no slack."""
    from scipy import special, stats

    noise, chance = random.standard_normal(signal.shape[1]), random.rand(signal.shape[1])
    # Bounded, so that a skewed covariate does not make one unit the whole population.
    level = 2.5 * np.tanh(signal / 4)
    if kind == "normal":
        return signal + noise
    if kind in ("skewed", "zero-inflated"):
        return np.exp(level + noise) * (chance < (1 if kind == "skewed" else 0.3))
    if kind == "count":
        return stats.poisson.ppf(chance, 2 * np.exp(level + 0.6 * noise))
    rate = random.uniform(0.01, 0.06) if kind == "rare" else random.uniform(0.2, 0.5)
    return 1.0 * (chance < special.expit(special.logit(rate) + signal))
