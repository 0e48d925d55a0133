"""Calls written for release 0.1.0, on simulated data, and the script that records what it answered.

    git worktree add ../released f6bc9a2
    PYTHONPATH=../released python tests/released_calls.py

The file imports nothing from the tests, and only what 0.1.0 made public from the package.
"""

import contextlib
import gzip
import io
import json
import shlex
import tempfile
import warnings
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from click.testing import CliRunner

import polars_blockfx as bfx
from polars_blockfx.cli.main import main

ANSWERS = Path(__file__).resolve().parent / "fixtures" / "answers_0.1.0.json.gz"
STORED = ANSWERS.with_name("moments_v1.parquet")
METHODS = ["unadj", "adj", "cond", "cond2", "inter"]


def simulated(seed, counts):
    """`counts` has a row for each block and a column for each arm. RandomState's stream never changes."""
    random, counts = np.random.RandomState(seed), np.array(counts)
    site, arm = np.divmod(random.permutation(np.repeat(np.arange(counts.size), counts.ravel())), counts.shape[1])
    x, z, noise, chance = random.standard_normal((4, arm.size))
    columns = {
        "id": np.arange(arm.size),
        "site": site,
        "a": arm % 2,
        "b": arm // 2,
        "x": x,
        "z": z,
        "gaps": pl.Series(np.where(random.rand(arm.size) < 0.15, np.nan, x + z), nan_to_null=True),
        "kind": random.choice(["p", "q", "r"], arm.size),
        "sex": np.array(["f", "m"])[site % 2],
        "y": 20 + site % 3 + 0.4 * arm + x * (1 + arm % 2) + noise,
        "lost": pl.Series(np.where(random.rand(arm.size) < 0.1, np.nan, z + noise), nan_to_null=True),
        "cured": chance + 0.3 * arm > 0.4,
        "rare": chance > 1.7,
        "cost": np.exp(1.5 * noise),
    }
    return pl.DataFrame(columns).with_columns(drug=pl.col("a").replace_strict({0: "placebo", 1: "treated"}))


DATA = {
    "even": simulated(1, [[20] * 4] * 4),
    "uneven": simulated(2, [[8, 12, 9, 20], [15, 7, 11, 8], [9, 9, 16, 12], [7, 14, 8, 10]]),
    "doses": simulated(3, [[8] * 6] * 2),
    "fours": simulated(4, [[1] * 4] * 24),
    "mixed": simulated(5, [[1] * 4] * 6 + [[1, 2, 2, 3]] * 2 + [[9, 8, 10, 7]] * 2),
    "tiny": simulated(6, [[3, 3]] * 2),
    "holed": simulated(7, [[6] * 4] * 3 + [[4, 0, 3, 3]]),
    "thin": simulated(8, [[190, 14]] * 2),
    "many": simulated(9, [[40, 10]] * 60),
}
AB = {"factors": ["a", "b"], "blocks": "site"}
ABX = AB | {"covariates": ["x", "z"]}
ONE = {"factors": "a", "blocks": "site"}
FLAGS = "--outcome y --factors a,b --blocks site --covariates x,z"
SQL = "'even', 'y', ['drug', 'b'], blocks := ['site']"


def effects(data="uneven", outcome="y", columns=ABX, **options):
    return lambda **more: bfx.effects(DATA[data], outcome, **columns, **(options | more))


def of_fit(question, data="uneven", outcome="y", columns=ABX):
    return lambda **more: question(bfx.fit(DATA[data], outcome, **columns, **more))


def scenario(name, **options):
    return lambda **more: bfx.simulate(**bfx.paper_scenario(name, seed=1), draws=20, seed=2, **(options | more))


def command(*lines, read=lambda text: pl.read_csv(io.StringIO(text), infer_schema_length=None)):
    """The standard output of the last line, in a folder that holds some of the data."""

    def run():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for name in ("even", "uneven"):
                DATA[name].write_csv(f"{name}.csv")
            for line in lines:
                result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
                assert result.exit_code == 0, result.output
            return read(result.stdout)

    return run


def from_json(text):
    return pl.DataFrame(json.loads(text), infer_schema_length=None)


def in_duckdb(question):
    def run():
        with duckdb.connect() as connection:
            bfx.register(connection)
            connection.from_arrow(DATA["even"].to_arrow()).create("even")
            return question(connection)

    return run


def query(text):
    return in_duckdb(lambda connection: connection.sql(text).pl())


def region(fit):
    found = fit.region(["a", "b"], confidence=0.9)
    return np.array([*found.center, found.area, found.volume, found.contains([0.4, 0.8]), *np.ravel(found.boundary(5))])


def assigned(factors, **options):
    return lambda: DATA["uneven"].select("id", "site", "x", "gaps").blockfx.assign(factors, seed=7, **options)


CALLS = {
    **{f"auto on {name}": effects(name) for name in ("even", "uneven", "doses", "fours", "mixed")},
    **{
        f"compare on {name}, small_sample={small}": lambda name=name, small=small: bfx.compare(
            DATA[name], "y", **ABX, small_sample=small
        )
        for name in ("even", "uneven", "doses", "fours", "mixed")
        for small in (True, False)
    },
    **{f"method {method}": effects(method=method, confidence=0.9) for method in METHODS},
    "no blocks": effects(columns={"factors": "drug"}),
    "gaps and categories": effects(outcome="lost", columns=AB, covariates=["gaps", "kind"]),
    "yes or no": effects("even", "cured"),
    "a long tail in equal arms": effects("even", "cost"),
    "groups and outcomes": effects("even", ["y", "cured"], by="sex", p_adjust="bh", p_adjust_over="table"),
    "levels": effects("doses", levels={"b": [2, 0, 1]}, level_weights={"a": {0: 3, 1: 1}}),
    "main effects": effects("doses", max_order=1, p_adjust="holm"),
    "simultaneous": effects("doses", simultaneous=True, p_adjust="bonferroni"),
    "dropped block": effects("holed", incomplete_blocks="drop"),
    "failed group": lambda: effects("holed", by="sex", on_error="null")().with_columns(pl.col("reason").is_null()),
    "expression": effects(outcome=pl.col("y").log()),
    "eager": lambda: DATA["uneven"].blockfx.effects("y", **ABX),
    "lazy": lambda: DATA["uneven"].lazy().blockfx.compare("y", **ABX, by="sex").collect(),
    "arrow": lambda: bfx.effects(DATA["uneven"].to_arrow(), "y", **ABX),
    "fit.effects": of_fit(lambda fit: fit.effects(confidence=0.8, p_adjust="holm", simultaneous=True)),
    "fit facts": of_fit(lambda fit: pl.DataFrame({"is": [fit.outcome, fit.method, str(fit.n), *fit.terms]})),
    "fit.vcov": of_fit(lambda fit: fit.vcov, "mixed"),
    "fit.arm_means": of_fit(lambda fit: fit.arm_means(confidence=0.9), "doses"),
    "fit.contrast of effects": of_fit(lambda fit: fit.contrast({"a": 1, "a:b": -1 / 3})),
    "fit.contrast of arms": of_fit(lambda fit: fit.contrast(arms={"both": {(1, 1): 1, (0, 0): -1}})),
    "fit.versus": of_fit(lambda fit: fit.versus({"b": 1}, simultaneous=True), "doses"),
    "fit.versus ratio": of_fit(lambda fit: fit.versus(scale="ratio", p_adjust="holm")),
    "fit.versus odds": of_fit(lambda fit: fit.versus(scale="odds_ratio"), "even", "cured"),
    "fit.wald": of_fit(lambda fit: pl.concat([fit.wald(), fit.wald(["a", "b"], null=[0.4, 0.8])]), "mixed"),
    "fit.region": of_fit(region),
    "power of a large trial": of_fit(
        lambda fit: pl.concat([fit.power(0.3, n=500), fit.power(0.3, power=0.9), fit.power(n=900, alpha=0.01)])
    ),
    "moments": lambda: bfx.moments(DATA["uneven"], ["y", "lost"], **AB, covariates=["gaps", "kind"]).to_polars(),
    "added moments": lambda: (
        sum(part.blockfx.moments("y", **ABX) for part in DATA["uneven"].iter_slices(60)).fit(method="adj").effects()
    ),
    "format 1": lambda: bfx.read_moments(STORED).to_polars(),
    "format 1 compared": lambda: bfx.compare(STORED),
    "assign": assigned(["a", "b"], blocks="site"),
    "assign by id": assigned({"drug": ["placebo", "active"], "dose": [1, 2, 3]}, blocks="site", id="id"),
    "assign shares": assigned(["a", "b"], shares={"a": {0: 1, 1: 2}}),
    "assign balanced": assigned(["a", "b"], blocks="site", covariates=["x", "gaps"], rerandomize=0.2),
    "balance": lambda: bfx.balance(DATA["uneven"], **AB, covariates=["x", "gaps", "kind"]),
    "balance cells": lambda: bfx.balance(DATA["uneven"], "lost", **AB, table="cells"),
    "test": lambda: bfx.randomization_test(DATA["uneven"], ["y", "lost"], **ABX, draws=200, seed=1),
    "test exact": lambda: bfx.randomization_test(DATA["tiny"], "y", **ONE, seed=1),
    "test rerandomized": lambda: bfx.randomization_test(
        DATA["even"], "y", **ABX, rerandomize=0.95, balance_on="x", draws=100, seed=1
    ),
    "scenario": lambda: bfx.paper_scenario("small_blocks", seed=1, n_blocks=3)["data"],
    "simulate": scenario("small_blocks"),
    "simulate draws": scenario("large_blocks", table="draws", methods=["unadj", "inter"]),
    "simulate assignments": lambda: scenario("small_blocks", table="assignments")().gather_every(37),
    "exact covariance": lambda: bfx.exact_covariance(DATA["even"], ["y", "x", "z", "cost"], **AB),
    "relation": in_duckdb(lambda connection: bfx.compare(connection.table("even"), "y", **ABX, by="sex")),
    "blockfx_effects": query(f"FROM blockfx_effects({SQL}, covariates := ['x', 'z'], max_order := 1)"),
    "blockfx_effects by position": query(
        "FROM blockfx_effects('even', 'y', ['drug'], ['site'], ['x'], 'cond', false, {'drug': ['treated', 'placebo']}, "
        "NULL, 1, 'drop', 0.9)"
    ),
    "blockfx_unadjusted": query(f"FROM blockfx_unadjusted({SQL}, confidence := 0.9)"),
    "blockfx_moments": query(
        "SELECT block::text AS block, arm::text AS arm, categories, n, means, products "
        f"FROM blockfx_moments({SQL}, covariates := ['x']) ORDER BY ALL"
    ),
    "blockfx_moments read": in_duckdb(
        lambda connection: bfx.compare(
            bfx.read_moments(connection.sql(f"FROM blockfx_moments({SQL}, covariates := ['gaps', 'kind'])"))
        )
    ),
    "blockfx effects": command(f"effects even.csv {FLAGS} --by sex --levels a=1,0 --p-adjust holm --format csv"),
    "blockfx compare": command(f"compare uneven.csv {FLAGS} --no-small-sample --format json", read=from_json),
    "blockfx effects --where": command(f"effects even.csv {FLAGS} --where 'site < 3' --format json", read=from_json),
    "blockfx balance": command(f"balance uneven.csv {FLAGS} --format csv"),
    "blockfx balance --cells": command(f"balance uneven.csv {FLAGS} --cells --format csv"),
    "blockfx test": command(f"test uneven.csv {FLAGS} --draws 100 --seed 3 --format csv"),
    "blockfx assign": command(
        "assign uneven.csv --factors visit --blocks site --id id --shares 2,1 --seed 7",
        read=lambda text: pl.read_csv(io.StringIO(text), infer_schema=False).select("id", "cured", "visit"),
    ),
    "blockfx merge": command(
        f"moments even.csv {FLAGS} -o 1.parquet",
        f"moments uneven.csv {FLAGS} -o 2.parquet",
        "merge 1.parquet 2.parquet -o 3.parquet",
        "effects 3.parquet --format csv",
    ),
    "blockfx sql": command("""sql "FROM blockfx_effects('even.csv', 'y', ['a'], blocks := ['site'])" --format csv"""),
    "long tail in a small arm": effects("thin", "cost", ONE),
    "long tail in a small arm, as in the paper": effects("thin", "cost", ONE, small_sample=False),
    "rare event in a small arm": effects("thin", "rare", ONE),
    "rare event in a small arm, as in the paper": effects("thin", "rare", ONE, small_sample=False),
    "test of a long tail in a small arm": lambda **more: bfx.randomization_test(
        DATA["thin"], "cost", **ONE, draws=200, seed=1, **more
    ),
    "auto over many blocks": effects("many", columns=ONE, covariates="x"),
    "auto with many slopes": effects("even", columns=AB, covariates=["x", "kind"], small_sample=False),
    "power of a small trial": of_fit(lambda fit: fit.power(2.5, n=12), "even", columns={"factors": ["a", "b"]}),
}


def answer(name, **more):
    """As a frame, whatever the call returns."""
    found = CALLS[name](**more)
    return found if isinstance(found, pl.DataFrame) else pl.DataFrame(found)


def described(frame):
    return [[name, str(dtype)] for name, dtype in frame.schema.items()]


if __name__ == "__main__":
    if bfx.__version__ != "0.1.0":
        raise SystemExit(f"{bfx.__file__} is not release 0.1.0. Set PYTHONPATH to a checkout of it.")
    warnings.simplefilter("ignore", bfx.BlockfxWarning)
    frames = {name: answer(name) for name in CALLS}
    answers = {name: {"schema": described(frame), "rows": frame.rows()} for name, frame in frames.items()}
    text = json.dumps(json.loads(json.dumps(answers), parse_float=lambda number: float(f"{float(number):.11g}")))
    ANSWERS.write_bytes(gzip.compress(text.encode(), mtime=0))
