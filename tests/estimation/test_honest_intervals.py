"""Where a plain rule fails: many blocks, a small arm with a long tail, a sampled population, a small planned trial."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from benchmarks import drawn_cases, populations, skewed
from tests.support import assert_same, experiment, real_data


def curved(blocks, treated, controls):
    random = np.random.default_rng(0)
    block = np.repeat(np.arange(blocks), treated + controls)
    x = random.lognormal(size=block.size)
    return pl.DataFrame({"block": block, "x": x, "y": random.random(x.size) < x / (2 + x)})


def coverage(units, shares, methods="auto", draws=400, outcomes=("y", "y"), **columns):
    table = bfx.simulate(units, outcomes, factors="a", shares=shares, methods=methods, draws=draws, seed=0, **columns)
    return table["coverage"].to_list()


def test_the_default_covers_in_many_blocks_where_slopes_for_each_cell_do_not():
    found = coverage(curved(150, 12, 48), [4, 1], ["auto", "shrink", "inter"], 150, blocks="block", covariates="x")
    assert min(found[:2]) > 0.91
    assert found[2] < 0.8


@pytest.mark.parametrize(("blocks", "method"), [(4, "inter"), (5, "adj")])
def test_auto_allows_slopes_for_each_cell_up_to_an_index_of_a_half(blocks, method):
    # With 11 and 44 units a cell the index is 0.8 sqrt(blocks / 11).
    trial = bfx.assign(curved(blocks, 11, 44), "a", blocks="block", shares=[4, 1], seed=0)
    assert bfx.fit(trial, "y", factors="a", blocks="block", covariates="x").method == method


@pytest.mark.parametrize("call", [lambda *a, **k: bfx.effects(*a, **k, method="inter"), bfx.compare])
def test_inter_warns_past_the_index(call):
    trial = bfx.assign(curved(44, 11, 44), "a", blocks="block", shares=[4, 1], seed=0)
    with pytest.warns(bfx.BlockfxWarning, match=r"reach 1\.1 standard errors"):  # 0.7 times an index of 1.6
        call(trial, "y", factors="a", blocks="block", covariates="x")


RARE = pl.DataFrame({"a": np.repeat([1, 1, 0, 0], [1, 99, 76, 1824]), "y": np.repeat([1, 0, 1, 0], [1, 99, 76, 1824])})


def test_a_small_arm_borrows_the_pooled_variance_of_a_rare_outcome():
    fit = bfx.fit(RARE, "y", factors="a")
    small, large = (RARE.filter(a=arm)["y"].var() for arm in (1, 0))
    pooled = (99 * small + 1899 * large) / 1998
    assert fit.effects()["std_error"][0] == pytest.approx(np.sqrt(pooled / 100 + large / 1900))
    assert fit.effects()["p_value"][0] == pytest.approx(stats.fisher_exact([[1, 99], [76, 1824]]).pvalue, abs=0.06)
    assert "small arm (a=1)" in fit.notes[-1]


def test_the_papers_inference_and_equal_arms_borrow_nothing():
    small, large = (RARE.filter(a=arm)["y"] for arm in (1, 0))
    plain = bfx.effects(RARE, "y", factors="a", method="unadj", small_sample=False)
    assert plain["statistic"][0] == pytest.approx(stats.ttest_ind(small, large, equal_var=False).statistic)
    equal = RARE.head(200)
    welch = stats.ttest_ind(equal["y"][:100], equal["y"][100:], equal_var=False)
    assert bfx.effects(equal, "y", factors="a")["p_value"][0] == pytest.approx(welch.pvalue)


def test_a_lone_unit_in_each_block_borrows_too():
    y = np.random.default_rng(0).lognormal(0, 1.3, 400)
    assert (
        coverage(pl.DataFrame({"y": y, "block": np.arange(400) // 20}), [19, 1], blocks="block", draws=1000)[0] > 0.935
    )


def test_the_default_covers_on_real_populations():
    spending = pl.read_csv(real_data("spending.csv")).head(3000).with_columns(more=1.5 * pl.col("med"))
    visits = pl.read_csv(real_data("visits.csv"))
    found = [coverage(spending, [9, 1], outcomes=("med", other))[0] for other in ("med", "more")]
    found += coverage(visits.head(600).with_columns(y=pl.col("hospital") > 2), [9, 1])
    blocked = visits.with_columns(y="visits", block=pl.int_range(pl.len()) % 50)
    found += coverage(blocked, [4, 1], blocks="block", covariates=["ovisits", "chronic"], draws=600)
    assert min(found) > 0.93


def test_slopes_that_starve_an_arm_get_a_warning():
    data = experiment(covariates=3, blocks=2, sizes=(3, 3))
    with pytest.warns(bfx.BlockfxWarning, match="few degrees of freedom left"):
        bfx.effects(data.frame, **data.columns, method="adj")


def test_rare_events_in_pairs_get_a_score_interval_and_a_few_large_values_a_note():
    pairs = pl.DataFrame(
        {"pair": np.arange(80) // 2, "a": np.arange(80) % 2, "y": np.isin(np.arange(80), [1, 3, 5, 7])}
    )
    fit = bfx.fit(pairs, "y", factors="a", blocks="pair")
    assert "score_interval" in codes(fit) and "long_tail" not in codes(fit)
    # McNemar's score test, where Student's gives 0.044 and the exact one 0.125.
    assert stats.chi2.sf(4, 1) < fit.effects()["p_value"][0] < 0.125
    scaled = bfx.fit(pairs.with_columns(y=50 * pl.col("y")), "y", factors="a", blocks="pair")
    assert any("handful of extreme values" in note for note in scaled.notes)


def samples(count, size, blocks, whole_blocks=False):
    """Fresh samples from a population whose average effect is 0, and whose effects vary by block and by covariate."""
    random = np.random.default_rng(0)
    shape, effects = (count, size), np.linspace(-2, 2, blocks)
    block = np.broadcast_to(np.arange(size) % blocks, shape) if whole_blocks else random.integers(0, blocks, shape)
    effect = np.take_along_axis(2 * random.normal(size=(count, blocks)), block, 1) if whole_blocks else effects[block]
    frame = pl.DataFrame(
        {"g": np.repeat(np.arange(count), size), "block": block.ravel(), "x": random.normal(size=count * size)}
    )
    frame = frame.with_columns(a=(pl.int_range(pl.len()).over("g", "block") % 2))
    return frame.with_columns(
        y=pl.col("x") + pl.col("a") * (2 * pl.col("x") + effect.ravel()) + random.normal(size=frame.height)
    )


@pytest.mark.parametrize("method", ["unadj", "adj", "cond", "cond2", "inter", "shrink"])
def test_the_population_interval_covers_the_populations_effect(method):
    frame, columns = samples(1500, 200, 3), {"factors": "a", "blocks": "block", "covariates": "x", "by": "g"}
    covers = (pl.col("conf_low") < 0) & (pl.col("conf_high") > 0)
    found = {
        estimand: bfx.effects(frame, "y", **columns, method=method, estimand=estimand).select(covers.mean()).item()
        for estimand in ("sample", "population")
    }
    assert found["sample"] < (0.9 if method in ("adj", "inter") else found["population"])
    assert 0.938 < found["population"] < 0.965


def test_the_population_variance_is_the_delta_methods():
    frame = samples(1, 40_000, 4)
    y, x, a, block = (frame[name].to_numpy() for name in ("y", "x", "a", "block"))
    design = np.column_stack([np.eye(4)[block], x])
    lines = [design @ np.linalg.lstsq(design[a == arm], y[a == arm])[0] for arm in (0, 1)]
    influence = lines[1] - lines[0] + 2 * a * (y - lines[1]) - 2 * (1 - a) * (y - lines[0])
    table = bfx.effects(frame, "y", factors="a", blocks="block", covariates="x", method="adj", estimand="population")
    assert table["std_error"][0] == pytest.approx(influence.std() / 200, rel=2e-3)


def test_pairs_already_count_the_variation_among_blocks():
    data = experiment(factors=1, blocks=20, sizes=(1, 1))
    columns = data.columns | {"covariates": None}
    assert_same(bfx.effects(data.frame, **columns, estimand="population"), bfx.effects(data.frame, **columns))


def test_blocks_far_apart_do_not_change_the_population_interval():
    data = experiment(blocks=6)
    apart = data.frame.with_columns(pl.col("y") + 1e8 * pl.col("site"))
    near = data.frame.with_columns(pl.col("y") + 1e4 * pl.col("site"))
    assert_same(*(bfx.effects(each, **data.columns, estimand="population") for each in (apart, near)), 1e-3)


def trials(count, per_arm, effect, covariate, seed):
    random = np.random.default_rng(seed)
    row = np.arange(count * 4 * per_arm)
    x = random.normal(size=row.size)
    y = effect * (row % 2) + covariate * x + random.normal(size=row.size)
    return pl.DataFrame({"g": row // (4 * per_arm), "a": row % 2, "b": row // 2 % 2, "x": x, "y": y})


@pytest.mark.parametrize("covariate", [0, 1])
@pytest.mark.parametrize(("per_arm", "effect"), [(2, 2.3), (3, 1.8), (5, 1.2), (16, 0.6)])
def test_predicted_power_is_that_of_the_librarys_test_in_small_trials(per_arm, effect, covariate):
    columns = {"factors": ["a", "b"], "covariates": "x" if covariate else None}
    pilot = bfx.fit(trials(1, 5000, 0, covariate, 0), "y", **columns)
    table = bfx.effects(trials(2000, per_arm, effect, covariate, 1), "y", **columns, by="g").filter(term="a")
    assert pilot.power(effect, n=4 * per_arm)["power"][0] == pytest.approx((table["p_value"] < 0.05).mean(), abs=0.04)


def test_the_units_needed_are_the_fewest_that_give_the_power():
    pilot = bfx.fit(trials(1, 500, 0, 0, 0), "y", factors=["a", "b"])
    needed = pilot.power(2.3, power=0.8, terms="a")["n"][0]
    assert needed > 8
    assert pilot.power(2.3, n=needed - 1)["power"][0] < 0.8 <= pilot.power(2.3, n=needed)["power"][0]


@pytest.mark.parametrize("method", ["auto", "shrink"])
def test_a_very_skewed_covariate_covers_with_no_warning(method):
    covers, warns, _ = skewed.means(200, 2, 2.0, method, draws=2000)
    assert covers > 0.935 and warns == 0


def test_a_very_skewed_covariate_covers_or_warns_with_slopes_for_each_arm():
    covers, warns, either = skewed.means(200, 2, 2.0, "adj", draws=2000)
    assert covers < 0.92 and either > 0.94 and warns < 0.25
    assert skewed.means(200, 2, 0.01, "adj", draws=2000)[1] == 0


def codes(fit):
    return set(fit.diagnostics["code"])


def test_an_arm_that_lacks_a_covariates_extreme_values_is_named_unless_auto_shares_the_slopes():
    z, noise = np.random.default_rng(0).normal(size=(2, 200))
    frame = pl.DataFrame({"a": np.arange(200) % 2, "x": np.exp(z), "y": z + noise})
    frame[1, "x"] = 500.0
    chosen = bfx.fit(frame, "y", factors="a", covariates="x")
    assert (chosen.method, codes(chosen)) == ("cond", {"method_choice"})
    assert bfx.fit(frame, "y", factors="a", covariates=pl.col("x").log()).method == "inter"
    with pytest.warns(bfx.BlockfxWarning, match="arm with a=0 lacks a covariate's extreme values, and inter"):
        bfx.effects(frame, "y", factors="a", covariates="x", method="inter")


@pytest.mark.parametrize(
    ("in_arms", "method"), [((30, 1), "cond"), ((30, 0), "cond"), ((1, 0), "inter"), ((9, 8), "inter")]
)
@pytest.mark.parametrize("kind", ["level", "gap"])
def test_auto_shares_the_slopes_of_a_level_or_a_gap_that_one_arm_nearly_lacks(in_arms, method, kind):
    row, (x, y) = np.arange(600), np.random.default_rng(0).normal(size=(2, 600))
    rare = row // 2 < np.array(in_arms)[row % 2]
    x = np.where(rare, "rare", "usual") if kind == "level" else pl.Series(np.where(rare, np.nan, x), nan_to_null=True)
    for outcome in (y, y + 100 * rare):
        assert (
            bfx.fit(pl.DataFrame({"a": row % 2, "x": x, "y": outcome}), "y", factors="a", covariates="x").method
            == method
        )


def test_the_default_is_precise_in_the_tracking_trial():
    covariates = ["girl", "agetest", "etpteacher", "percentile"]
    table = bfx.effects(
        real_data("tracking.csv"), "score", factors="tracking", clusters="schoolid", covariates=covariates
    )
    assert table["std_error"][0] < 0.11
    assert table["estimate"][0] == pytest.approx(0.1729, abs=0.0773)  # Least squares, by estimatr.


def test_the_default_and_shrink_cover_on_tweets():
    tweets = pl.read_csv(real_data("tweets.csv")).drop("arm")
    design = {"factors": {"arm": list(range(5))}, "covariates": ["log_followers", "before"]}
    table = bfx.simulate(tweets, ["y"] * 5, **design, methods=["auto", "shrink"], draws=2000, seed=1)
    assert table["coverage"].min() > 0.935


def test_an_interval_of_no_width_is_warned_of():
    with pytest.warns(bfx.BlockfxWarning, match="no residual variation"):
        bfx.effects(pl.DataFrame({"a": [0, 1] * 200, "y": False}), "y", factors="a")


def test_a_small_arm_within_clusters_is_warned_of_only_with_a_very_long_tail(recwarn):
    row = pl.int_range(2000, eager=True)
    frame = pl.DataFrame({"clinic": row // 50, "y": np.random.default_rng(0).normal(size=2000)})
    bfx.effects(frame.with_columns(a=row % 10 == 0), "y", factors="a", clusters="clinic")
    assert not recwarn
    frame = frame.with_columns(y=(3 * pl.col("y")).exp())
    assert "thin_sub_plots" not in codes(bfx.fit(frame.with_columns(a=row % 2), "y", factors="a", clusters="clinic"))
    with pytest.warns(bfx.BlockfxWarning, match="a=True has few of the clusters' rows"):
        bfx.effects(frame.with_columns(a=row % 10 == 0), "y", factors="a", clusters="clinic")


def test_auto_gives_no_cell_slopes_of_its_own_that_would_extrapolate():
    row, (z, noise) = np.arange(400), np.random.default_rng(0).normal(size=(2, 400))
    frame = pl.DataFrame({"a": row % 2, "block": row // 200, "x": z, "y": z + noise})
    design = {"factors": "a", "blocks": "block", "covariates": "x"}
    assert bfx.fit(frame, "y", **design).method == "inter"
    # Each arm has one extreme value, but in different blocks.
    frame[0, "x"] = frame[201, "x"] = 200.0
    chosen = bfx.fit(frame, "y", **design)
    assert (chosen.method, codes(chosen)) == ("adj", {"method_choice"})
    frame[201, "x"] = 0.0
    assert bfx.fit(frame, "y", **design).method == "cond"


@pytest.mark.parametrize("method", ["unadj", "ols"])
def test_tails_that_cancel_between_equal_arms_cost_degrees_of_freedom(method):
    y = stats.lognorm.ppf((np.arange(60) + 0.5) / 60, 1.5)
    frame = pl.DataFrame({"a": np.repeat([0, 1], 60), "y": np.r_[y, y + 1]})
    (row,) = bfx.effects(frame, "y", factors="a", method=method).to_dicts()
    # Welch's 118, and a third of the squared skewness of an arm's mean, less 1 / 50.
    assert row["df"] == pytest.approx(1 / (1 / 118 + stats.skew(y) ** 2 / 60 / 3 - 1 / 50), rel=0.1)
    assert row["df"] < 20
    assert row["conf_high"] - 1 == pytest.approx(stats.t.ppf(0.975, row["df"]) * np.sqrt(y.var(ddof=1) / 30))


@pytest.mark.parametrize(
    ("seed", "method"),
    [(589, "auto"), (1082, "auto"), (249, "shrink"), (334, "shrink")],
    ids=["a tripled tail", "a tripled tail in a tenth", "slopes for an outlier's cell", "an outlier with leverage"],
)
def test_populations_whose_few_extreme_values_may_fall_in_any_arm_are_covered(seed, method):
    assert drawn_cases.behaviour(populations.case(seed), [method], 800, seed)[method].coverage > 0.925


def test_extreme_values_are_warned_of_only_where_the_slopes_rest_on_them():
    x, noise = np.random.default_rng(0).standard_normal((2, 60))
    outlier = np.arange(60) == 0
    frame = pl.DataFrame({"a": np.arange(60) % 2, "x": x, "lever": x + 4 * outlier, "y": noise + 40 * outlier})
    codes_with = {
        name: codes(bfx.fit(frame, "y", factors="a", covariates=name, method="adj")) for name in ("x", "lever")
    }
    assert "heavy_tail" in codes_with["lever"]
    assert "heavy_tail" not in codes_with["x"] and "long_tail" in codes_with["x"]


@pytest.mark.parametrize(("giants", "warned"), [([0, 2], True), ([0, 1], False)], ids=["in one arm", "one in each"])
def test_dominant_clusters_are_warned_of_only_where_an_arm_lacks_their_like(giants, warned):
    cluster = np.arange(60)
    frame = pl.DataFrame(
        {"cluster": cluster, "a": cluster % 2, "y": np.sin(cluster), "rows": np.where(np.isin(cluster, giants), 400, 5)}
    )
    fit = bfx.fit(frame, "y", factors="a", clusters="cluster", frequency="rows")
    (severity,) = fit.diagnostics.filter(pl.col("message").str.contains("dominate the arm"))["severity"]
    assert (severity, "dominant_units" in codes(fit)) == ("warning" if warned else "note", warned)


def with_giants(giants):
    unit = np.arange(60)
    size = np.where(np.isin(unit, giants), 400, 5)
    return pl.DataFrame({"unit": unit, "a": unit % 2, "y": 2 + np.sin(unit), "event": True, "size": size})


def test_dominant_units_are_warned_of_where_there_are_no_degrees_of_freedom_to_allow_for_them():
    design = {"factors": "a", "weights": "size"}
    assert "dominant_units" not in codes(bfx.fit(with_giants([0, 1]), "y", **design))
    assert "dominant_units" in codes(bfx.fit(with_giants([0, 1]), "y", **design, small_sample=False))


@pytest.mark.parametrize("outcome", ["y", bfx.Survival("y", "event", horizon=2.5), bfx.Quantile("y")], ids=str)
@pytest.mark.parametrize(
    ("code", "rows", "roles"),
    [
        ("dominant_units", with_giants([0, 2]), {"weights": "size"}),
        ("dominant_units", with_giants([0, 2]), {"clusters": "unit", "frequency": "size"}),
        ("few_residual_df", with_giants([]).with_columns(a=pl.col("unit").is_in([2, 4])), {}),
    ],
    ids=["weights", "clusters", "an arm of two"],
)
def test_a_randomization_test_is_offered_only_for_an_outcome_that_has_one(outcome, code, rows, roles):
    (message,) = bfx.fit(rows, outcome, factors="a", **roles).diagnostics.filter(code=code)["message"]
    assert ("randomization test" in message) == (outcome == "y")
    assert ('average="clusters"' in message) == ("clusters" in roles)


@pytest.mark.parametrize(
    "seed",
    [755, 2046, 1178, 3134],
    ids=["rare, by size", "skewed, by size", "a thin arm", "a thin arm in a split plot"],
)
def test_where_intervals_fall_short_the_warning_comes_on_the_draws_that_miss(seed):
    found = drawn_cases.behaviour(populations.case(seed), ["auto"], 400, seed)["auto"]
    assert found.coverage < 0.92 < 0.95 < found.covered_or_warned
    assert found.warned < 0.95


def test_normal_arms_of_very_unequal_variance_keep_welchs_degrees_of_freedom():
    y = np.random.default_rng(0).normal(size=(200, 16, 10)) * np.r_[10, np.ones(15)][:, None]
    trial, arm, _ = np.indices(y.shape)
    frame = pl.DataFrame({"trial": trial.ravel(), "arm": arm.ravel(), "y": y.ravel()})
    df = bfx.effects(frame, "y", factors="arm", by="trial")["df"].to_numpy().reshape(200, 15)
    welch = stats.ttest_ind(y[:, 1:], y[:, :1], axis=2, equal_var=False).df
    assert np.isclose(df, welch).mean() > 0.93
