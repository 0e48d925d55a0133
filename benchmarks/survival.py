"""Coverage with censored times and with non-compliance, on simulated trials."""

import warnings

import numpy as np
import polars as pl

import polars_blockfx as bfx
from benchmarks.publish import Page, markdown

DRAWS = 4000
HORIZON, LOG_RATIO = 1.0, -0.5
# name: the treated and the controls in each block
DESIGNS = {
    "400 units, 4 blocks, 20% to 70% treated": [(20, 80), (30, 70), (50, 50), (70, 30)],
    "120 units, 2 blocks, 25% and 50% treated": [(15, 45), (30, 30)],
    "300 units, 50 blocks, 2 or 4 of 6 treated": [(2, 4), (4, 2)] * 25,
}


def _units(design: str, draws: int, random: np.random.RandomState) -> dict[str, np.ndarray]:
    """Fresh units in every draw, with three covariates of which the last is noise. Blocks are at -0.5 or 0.5."""
    cell = np.repeat(np.arange(2 * len(DESIGNS[design])), np.ravel(DESIGNS[design]))
    columns = {"draw": np.arange(draws)[:, None], "block": cell // 2, "a": 1 - cell % 2, "level": cell // 2 % 2 - 0.5}
    columns |= {f"x{at}": random.standard_normal((draws, cell.size)) for at in range(3)}
    return {name: np.broadcast_to(values, (draws, cell.size)).ravel() for name, values in columns.items()}


def _times(units: dict[str, np.ndarray], a: np.ndarray | int, random: np.random.RandomState) -> np.ndarray:
    """Hazards are proportional within blocks, over the covariates, which have a correlation of 0.7 with the rank."""
    from scipy.special import log_ndtr

    latent = 0.5 * (units["x0"] + units["x1"]) + np.sqrt(0.5) * random.standard_normal(units["x0"].size)
    return -log_ndtr(latent) / np.exp(LOG_RATIO * a + units["level"])


def _covered(table: pl.DataFrame, truth: float) -> str:
    """Coverage among the draws that were analysed, and the others' number."""
    share = table.select(pl.lit(truth).is_between("conf_low", "conf_high").mean()).item()
    refused = table["estimate"].null_count()
    return f"{share:.1%}" + f" ({refused} refused)" * bool(refused)


def survival(design: str, draws: int = DRAWS) -> list[str]:
    random = np.random.RandomState(1)
    units = _units(design, draws, random)
    time = _times(units, units["a"], random)
    end = random.exponential(np.where(units["a"], 1.9, 1.7))
    frame = pl.DataFrame(units | {"time": np.minimum(time, end), "event": time <= end})
    rates = np.exp(units["level"][: time.size // draws] + LOG_RATIO * np.array([[0], [1]]))
    risk = 1 - np.exp(-rates * HORIZON)
    truths = {"mean": np.diff((risk / rates).mean(axis=1))[0], "risk": np.diff(risk.mean(axis=1))[0]}
    roles = {"factors": "a", "blocks": "block", "by": "draw", "on_error": "null"}
    row = [design, f"{1 - frame['event'].mean():.0%}"]
    for covariates in (None, ["x0", "x1", "x2"]):
        for measure, truth in truths.items():
            outcome = bfx.Survival("time", "event", horizon=HORIZON, measure=measure)
            row.append(_covered(bfx.effects(frame, outcome, **roles, covariates=covariates), truth))
        table = bfx.hazard_ratios(frame, bfx.Survival("time", "event"), **roles, covariates=covariates)
        row.append(_covered(table, np.exp(LOG_RATIO)))
    return row


def compliers(design: str, uptake: float, draws: int = DRAWS) -> list[str]:
    """Those who would take the treatment differ from the rest, and their effects vary about 1."""
    from scipy.special import ndtri

    random = np.random.RandomState(2)
    units = _units(design, draws, random)
    keen, noise, effect = random.standard_normal((3, units["a"].size))
    took = units["a"] * (keen < ndtri(uptake))
    y = units["level"] + 0.7 * (units["x0"] + units["x1"]) + keen + noise + took * (1 + 0.5 * effect)
    frame = pl.DataFrame(units | {"y": y, "took": took})
    roles = {"factors": "a", "blocks": "block", "by": "draw", "on_error": "null", "uptake": {"a": "took"}}
    tables = [bfx.complier_effects(frame, "y", **roles, covariates=each) for each in (None, ["x0", "x1", "x2"])]
    unbounded = tables[1]["conf_high"].is_infinite().mean()
    return [design, f"{uptake:.0%}", *(_covered(table, 1.0) for table in tables), f"{unbounded:.0%}"]


def run(page: Page) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bfx.BlockfxWarning)
        measures = [name + suffix for suffix in ("", ", adjusted") for name in ("Mean", "Risk", "Hazard ratio")]
        page.section("survival", markdown(["Design", "Censored", *measures], map(survival, DESIGNS)))
        rows = [compliers(design, uptake) for design in DESIGNS for uptake in (0.2, 0.8)]
        page.section("compliers", markdown(["Design", "Uptake", "Covers", "Adjusted", "Unbounded"], rows))
