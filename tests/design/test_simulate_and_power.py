import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from polars_blockfx.design import units as unit_arrays
from tests import reference
from tests.support import assert_same, experiment

GENERAL = {"general": {"a": 1, "a:b": -1 / 3}}


def observed(scenario, assignment):
    outcomes = scenario["data"][scenario["potential_outcomes"]].to_numpy()
    y = outcomes[assignment["row"], assignment["a"] * 2 + assignment["b"]]
    return scenario["data"].hstack(assignment["a", "b"]).with_columns(y=y)


@pytest.mark.parametrize(
    ("name", "size"), [("small_blocks", 12), ("small_blocks", 6), ("large_blocks", 41), ("unequal_propensities", 40)]
)
def test_simulate_equals_a_loop_of_public_calls(name, size):
    scenario = bfx.paper_scenario(name, seed=0, block_size=size)
    options = scenario | {"draws": 12, "seed": 5, "contrasts": GENERAL}
    draws, summary = bfx.simulate(**options, table="draws"), bfx.simulate(**options)
    truth = (
        reference.generating_vectors(2) @ scenario["data"][scenario["potential_outcomes"]].to_numpy().mean(axis=0) / 2
    )
    frames = [observed(scenario, each) for each in bfx.simulate(**options, table="assignments").partition_by("draw")]
    for method in summary["method"].unique():
        fits = [
            bfx.fit(each, "y", factors=["a", "b"], blocks="block", covariates=scenario["covariates"], method=method)
            for each in frames
        ]
        loop = pl.concat(part for fit in fits for part in (fit.effects(), fit.contrast(GENERAL)))
        columns = ["term", "estimate", "std_error", "conf_low", "conf_high"]
        assert_same(draws.filter(method=method)[columns], loop[columns])

        estimate, low, high = loop.filter(term="b")["estimate", "conf_low", "conf_high"].to_numpy().T
        regions = [fit.region(["a", "b"]) for fit in fits]
        expected = {
            "truth": truth[1],
            "bias": estimate.mean() - truth[1],
            "sd": estimate.std(ddof=1),
            "rmse": np.sqrt(np.mean((estimate - truth[1]) ** 2)),
            "coverage": np.mean((low <= truth[1]) & (truth[1] <= high)),
            "ci_length": np.mean(high - low),
            "region_coverage": np.mean([region.contains(truth[:2]) for region in regions]),
            "region_area": np.mean([region.area for region in regions]),
        }
        assert summary.filter(method=method, term="b")[list(expected)].row(0, named=True) == pytest.approx(expected)


@pytest.mark.parametrize("table", ["summary", "draws", "assignments"])
def test_batches_and_laziness_do_not_change_a_simulation(table, monkeypatch):
    scenario = bfx.paper_scenario("small_blocks", seed=1) | {"draws": 20, "seed": 1, "table": table}
    whole = bfx.simulate(**scenario)
    monkeypatch.setattr(unit_arrays, "VALUES_AT_ONCE", 10_000)
    assert_same(scenario.pop("data").lazy().blockfx.simulate(**scenario).collect(), whole)


def test_the_papers_findings_appear():
    def ratios(name):
        tables = [bfx.simulate(**bfx.paper_scenario(name, seed=seed), draws=300, seed=seed) for seed in range(7)]
        return dict(pl.concat(tables).filter(term="a").group_by("method").agg(pl.col("rmse_ratio").median()).rows())

    small, large, unequal = map(ratios, ["small_blocks", "large_blocks", "unequal_propensities"])
    assert "inter" not in small
    assert 0.25 < small["adj"] < 0.4 < small["cond"] < 0.75
    assert min(large, key=large.get) == "inter"
    assert max(unequal["cond"], unequal["cond2"]) < 0.7 < 1 < unequal["adj"]


def test_exact_covariance_equals_enumeration_also_with_leftovers():
    potential = np.random.default_rng(0).normal(size=(9, 2)) * [1, 3]
    block = np.repeat([0, 1], [5, 4])
    draws = np.vstack([reference.assignments([first, (0, 0, 1, 1)]) for first in [(0, 0, 1, 1, 1), (0, 0, 0, 1, 1)]])
    means = np.array(
        [
            [sum(np.mean(block == m) * potential[(block == m) & (arm == q), q].mean() for m in (0, 1)) for q in (0, 1)]
            for arm in draws
        ]
    )
    frame = pl.DataFrame({"block": block, "y0": potential[:, 0], "y1": potential[:, 1]})
    design = {"factors": "a", "blocks": "block"}
    np.testing.assert_allclose(
        bfx.exact_covariance(frame, {1: "y1", 0: "y0"}, **design, of="arms"), np.cov(means.T, ddof=0)
    )
    np.testing.assert_allclose(
        bfx.exact_covariance(frame, ["y0", "y1"], **design), [[np.var(means[:, 1] - means[:, 0])]]
    )


def test_simulated_rerandomization_narrows_the_unadjusted_spread():
    scenario = bfx.paper_scenario("small_blocks", seed=0) | {"methods": "unadj", "draws": 300, "seed": 0}
    assert (bfx.simulate(**scenario, rerandomize=0.05)["sd"] < 0.8 * bfx.simulate(**scenario)["sd"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"potential_outcomes": ["y00", "y01"]}, "each of the 4 arms"),
        ({"methods": ["inter"]}, "too small for method inter"),
        ({"shares": [50, 1, 1, 1]}, "too small"),
        ({"draws": 1}, "at least 2"),
        ({"draw": 5}, "Did you mean 'draws'"),
        ({"potential_outcomes": ["y00", "y01", "y10", pl.when(pl.col("x1") > 0).then("y11")]}, "missing in"),
    ],
)
def test_a_bad_simulation_is_refused(change, message):
    with pytest.raises(bfx.BlockfxError, match=message):
        bfx.simulate(**bfx.paper_scenario("small_blocks", seed=0) | change)


def test_power_is_the_two_sample_t_tests():
    y = stats.zscore(np.arange(20.0), ddof=1)
    fit = bfx.fit(pl.DataFrame({"y": np.tile(y, 2), "a": np.repeat([0, 1], 20)}), "y", factors="a")
    critical, shift = stats.t.ppf(0.975, 38), 0.8 * np.sqrt(10)
    assert fit.power(0.8)["power"][0] == pytest.approx(
        stats.nct.sf(critical, 38, shift) + stats.nct.cdf(-critical, 38, shift)
    )
    # Cohen's tables: 64 a group for half a standard deviation.
    assert fit.power(0.5, power=0.8)["n"][0] == pytest.approx(128, abs=1)
    assert fit.power(fit.power(n=300, power=0.9)["effect"][0], n=300)["power"][0] == pytest.approx(0.9)


@pytest.mark.parametrize(("method", "target"), [("unadj", 0.5), ("adj", 0.8)])
def test_predicted_power_is_within_three_points_of_simulated(method, target):
    def population(blocks, seed):
        random = np.random.default_rng(seed)
        x, block = random.normal(size=blocks * 20), np.repeat(np.arange(blocks), 20)
        return pl.DataFrame({"block": block, "x": x, "y": block % 3 + x + random.normal(size=x.size)})

    columns = {"factors": ["a", "b"], "blocks": "block", "covariates": "x"}
    pilot = bfx.fit(bfx.assign(population(500, 0), ["a", "b"], blocks="block", seed=0), "y", **columns, method=method)
    effect = pilot.power(n=400, power=target, terms="a")["effect"][0]
    found = []
    for seed in range(20):
        units = population(20, seed + 1).with_columns(treated=pl.col("y") + effect)
        draws = bfx.simulate(
            units, ["y", "y", "treated", "treated"], **columns, methods=method, draws=200, seed=seed, table="draws"
        )
        found.append((draws.filter(term="a")["conf_low"] > 0).mean())
    assert np.mean(found) == pytest.approx(target, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": 1, "n": 99, "power": 0.8}, "at most two"),
        ({"effect": 0, "power": 0.8}, "No sample size"),
        ({"power": 0.01}, "greater than alpha"),
    ],
)
def test_an_impossible_power_question_is_refused(options, message):
    with pytest.raises(bfx.BlockfxError, match=message):
        bfx.fit(experiment().frame, "y", factors="a").power(**options)


@pytest.mark.parametrize(("blocks", "method"), [(1, "adj"), (1, "cond"), (12, "cond")])
@pytest.mark.exhaustive
def test_a_small_pilots_slope_error_is_not_carried_into_a_large_trial(blocks, method):
    random, variances = np.random.default_rng(0), []
    for _ in range(150):
        pilot = pl.DataFrame(random.normal(size=(24, 5)), schema=["y", *"pqrs"], orient="row")
        pilot = pilot.with_columns(a=np.arange(24) % 2, block=np.arange(24) * blocks // 24)
        fit = bfx.fit(pilot, "y", factors="a", blocks="block", covariates=list("pqrs"), method=method)
        variances.append(fit.power(n=2400)["std_error"][0] ** 2)
    assert np.mean(variances) == pytest.approx(4 / 2400, rel=0.1)


def test_draws_that_have_no_region_are_counted():
    rare = pl.DataFrame({f"y{events}": [0.0] * (40 - events) + [1.0] * events for events in (1, 3, 4, 5)})
    arguments = {"potential_outcomes": rare.columns, "factors": ["a", "b"], "seed": 1, "draws": 50}
    drawn = bfx.simulate(rare, **arguments, table="assignments")
    arm = (2 * drawn["a"] + drawn["b"]).to_numpy().reshape(50, 40)
    y = rare.to_numpy()[np.arange(40), arm]
    varies = np.array([(y * (arm == each)).any(axis=1) for each in range(4)])
    # Arms 0 and 3 carry one combination of the main effects, and arms 1 and 2 the other.
    lacking = (~((varies[0] | varies[3]) & (varies[1] | varies[2]))).sum()
    with pytest.warns(bfx.BlockfxWarning, match=f"unadj, {lacking} of 50 draws"):
        bfx.simulate(rare, **arguments)


@pytest.mark.parametrize("replicates", [2, 9])
def test_power_by_least_squares_is_the_noncentral_t_of_the_repeated_design(replicates):
    """A 2x2x2 in blocks of four, with the three-way interaction confounded."""
    from scipy import stats

    run = np.arange(32)
    a, b, c = run % 2, run // 2 % 2, run // 4 % 2
    y = np.random.RandomState(0).standard_normal(32)
    frame = pl.DataFrame({"a": a, "b": b, "c": c, "block": run // 8 * 2 + (a + b + c) % 2, "y": y})
    with warnings.catch_warnings(action="ignore"):
        pilot = bfx.fit(frame, "y", factors=["a", "b", "c"], blocks="block", method="ols", variance="pooled")
    n, df = 8 * replicates, 8 * replicates - 2 * replicates - 6
    shift, critical = 1 / (pilot.effects()["std_error"][0] * np.sqrt(32 / n)), stats.t.ppf(0.975, df)
    expected = stats.nct.sf(critical, df, shift) + stats.nct.cdf(-critical, df, shift)
    assert pilot.power(1.0, n=n, terms="a")["power"].item() == pytest.approx(expected)
    with pytest.raises(bfx.BlockfxError, match="no standard error for 'a:b:c'"):
        pilot.power(1.0)
