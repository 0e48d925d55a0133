"""Re-randomizing populations that nobody picked: how often the default and `shrink` cover, and how precise they are."""

from dataclasses import dataclass

import numpy as np

from benchmarks.populations import Case, case
from benchmarks.publish import Page, markdown
from polars_blockfx.estimation.means import Settings
from polars_blockfx.estimation.methods import IN_PAPER, fit_batch
from polars_blockfx.inference.contrasts import effect_margins, over_arms, term_levels
from polars_blockfx.inference.intervals import combine

# The rules' constants were chosen on seeds under 4000, so those are not reported.
SEEDS = range(4000, 4300)
DRAWS = 400
# A case whose coverage looks low is drawn again, afresh, so that the worst figures are not just the unluckiest.
RECHECK_BELOW, RECHECK_DRAWS = 0.94, 4000
TARGET = 0.935
JUDGED = ("auto", "shrink")


@dataclass(frozen=True)
class Behaviour:
    rmse: float
    coverage: float  # of the worst term
    covered_or_warned: float
    warned: float


def warns_of_coverage(cells, fit) -> np.ndarray:
    """Whether each draw gets any of the warnings that intervals may be too short."""
    means = fit.means
    constant, all_constant = means.without_variation()
    arms = (
        means.doubts.few_residual_df
        | means.doubts.thin
        | fit.extrapolates
        | (constant & ~means.has_score_intervals[:, None])
    )
    unseen = False if cells.sizes is None else cells.sizes.largest_unseen[fit.members]
    return arms.any(axis=1) | means.doubts.slopes_on_extremes | unseen | all_constant


def behaviour(population: Case, methods, draws: int, seed: int) -> dict[str, Behaviour]:
    """Of each method that every draw supports."""
    shape = [2] * int(np.log2(population.design.arms))
    weights = over_arms(effect_margins([np.full(2, 0.5)] * len(shape), term_levels(shape, None)))
    truth = weights @ population.outcomes.mean(axis=1)

    def measure(cells, fit):
        estimates = combine(fit.means, weights)
        low, high = estimates.interval(0.95)
        covered = (low - 1e-12 <= truth) & (truth <= high + 1e-12)
        warned = warns_of_coverage(cells, fit)[:, None]
        return np.stack(np.broadcast_arrays(estimates.estimate - truth, covered, warned), axis=1)

    measured = {method: [] for method in methods}
    for cells in population.assignments(draws, seed):
        for method in list(measured):
            fits = fit_batch(cells, [], [method], Settings()).fits
            measured[method] += [measure(cells, fit) for fit in fits]
            if sum(fit.members.sum() for fit in fits) < cells.size.size:
                del measured[method]
    summary = {}
    for method, parts in measured.items():
        error, covered, warned = np.concatenate(parts).swapaxes(0, 1)
        either = np.maximum(covered, warned)
        summary[method] = Behaviour(
            np.sqrt((error**2).mean()), covered.mean(axis=0).min(), either.mean(axis=0).min(), warned.mean()
        )
    return summary


def run(page: Page) -> None:
    descriptions, judged, ratios = [], [], []
    for seed in SEEDS:
        population = case(seed)
        if not population.outcomes.std(axis=1).all():  # A rare outcome with no event at all.
            continue
        methods = behaviour(population, (*IN_PAPER, *JUDGED), DRAWS, seed)
        best = min(methods[name].rmse for name in IN_PAPER if name in methods)
        ratios.append([methods[name].rmse / best for name in JUDGED])
        if low := [name for name in JUDGED if methods[name].coverage < RECHECK_BELOW]:
            methods |= behaviour(population, low, RECHECK_DRAWS, SEEDS.stop + seed)
        descriptions.append(population.description)
        judged.append([methods[name] for name in JUDGED])

    coverage, either, warned = (
        np.array([[getattr(method, name) for method in row] for row in judged])
        for name in ("coverage", "covered_or_warned", "warned")
    )
    ratios, percent = np.array(ratios), "{:.1%}".format
    floor = TARGET - 2 * np.sqrt(TARGET * (1 - TARGET) / RECHECK_DRAWS)
    lines = {
        "Median coverage": map(percent, np.median(coverage, axis=0)),
        f"Cases that cover at least {TARGET:.1%}": map(percent, (coverage >= TARGET).mean(axis=0)),
        "Lowest coverage": map(percent, coverage.min(axis=0)),
        "Lowest share of draws that cover or warn": map(percent, either.min(axis=0)),
        f"Cases where that is under {TARGET:.1%}": (either < TARGET).sum(axis=0),
        "Of those, by more than simulation error": (either < floor).sum(axis=0),
        "Draws with a warning": map(percent, warned.mean(axis=0)),
        "Cases with RMSE within 5% of the best of the five": map(percent, (ratios <= 1.05).mean(axis=0)),
        "Highest RMSE over the best": map("{:.2f}".format, ratios.max(axis=0)),
    }
    headers = [f"{len(judged)} cases", "Default", "`shrink`"]
    page.section("cases", markdown(headers, [[name, *figures] for name, figures in lines.items()]))
    worst = dict.fromkeys([*np.argsort(coverage[:, 0])[:3], *np.argsort(either[:, 0])[:3], either[:, 1].argmin()])
    table = [[descriptions[row], *map(percent, (*coverage[row], warned[row, 0]))] for row in worst]
    page.section("worst", markdown(["Case", "Default covers", "`shrink` covers", "Default warns"], table))
