"""Intervals for long tails and few events, and the p-values that go with them."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep

import polars_blockfx as bfx
from benchmarks import tails

LIMITS = ["conf_low", "conf_high"]
ROUTES = pytest.mark.parametrize("method", ["auto", "ols"])


def counts(*arms):
    """From each arm's events and units."""
    rows = [(a, y, events if y else units - events) for a, (events, units) in enumerate(arms) for y in (0, 1)]
    return pl.DataFrame(rows, schema=["a", "y", "n"], orient="row")


def fit_counts(*arms, **options):
    return bfx.fit(counts(*arms), "y", factors="a", frequency="n", **options)


def codes(fit):
    return set(fit.diagnostics["code"])


def skewed(arms=2, seed=0):
    """A tenth of 600 rows are in the last arm, where a long-tailed outcome is doubled."""
    random, row = np.random.default_rng(seed), np.arange(600)
    a, x = np.where(row % 30 < 3, arms - 1, row // 3 % (arms - 1)), random.normal(size=600)
    y = np.exp(0.5 * x + random.normal(size=600)) * (1 + (a == arms - 1))
    return pl.DataFrame({"a": a, "x": x, "y": y, "event": y > 8, "block": row // 300, "cluster": row // 3})


@ROUTES
@pytest.mark.parametrize(
    "arms", [((0, 101), (0, 105)), ((76, 1900), (1, 100)), ((3, 400), (0, 200)), ((198, 200), (300, 300))]
)
def test_few_events_get_newcombes_interval(arms, method):
    expected = confint_proportions_2indep(*arms[1], *arms[0], method="newcomb")
    assert fit_counts(*arms, method=method).effects()[LIMITS].row(0) == pytest.approx(
        expected, abs=0.015 * np.ptp(expected)
    )


@ROUTES
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_a_ratio_of_few_events_is_near_the_score_interval(scale, method):
    expected = confint_proportions_2indep(1, 100, 76, 1900, compare=scale.replace("_", "-"), method="score")
    table = fit_counts((76, 1900), (1, 100), method=method).versus(scale=scale)
    assert table[LIMITS].row(0) == pytest.approx(expected, rel=0.06)


@ROUTES
def test_an_arms_mean_gets_wilsons_interval(method):
    table = fit_counts((0, 500), (3, 500), method=method).arm_means()
    expected = [stats.binomtest(events, 500).proportion_ci(method="wilson") for events in (0, 3)]
    assert table[LIMITS].to_numpy() == pytest.approx(np.array(expected), rel=0.01, abs=1e-15)


def test_the_arms_on_each_side_of_a_factorial_effect_count_together():
    frame = pl.DataFrame({"a": [0, 0, 1, 1] * 100, "b": [0, 1] * 200, "y": False})
    assert bfx.effects(frame, "y", factors=["a", "b"])["conf_high"].to_list() == pytest.approx(
        [stats.binomtest(0, 200).proportion_ci(method="wilson").high] * 3, rel=0.01
    )


def test_without_events_each_cluster_counts_as_one_unit():
    frame = pl.DataFrame({"school": np.arange(4000) // 20, "a": np.arange(4000) // 2000, "y": 0})
    limit = bfx.effects(frame, "y", factors="a", clusters="school")["conf_high"][0]
    assert limit == pytest.approx(stats.binomtest(0, 100).proportion_ci(method="wilson").high, rel=0.02)


def test_pairs_that_all_agree_still_have_an_interval():
    frame = pl.DataFrame({"pair": np.arange(200) // 2, "a": np.arange(200) % 2, "y": np.arange(200) < 80})
    low, high = bfx.effects(frame, "y", factors="a", blocks="pair")[LIMITS].row(0)
    # No discordant pair in 100 bounds their share by 0.036. Ignoring the pairs would give 0.13.
    assert 0.025 < high < 0.05 and low == pytest.approx(-high)


@ROUTES
def test_only_a_constant_yes_no_outcome_is_warned_of(method):
    assert {"no_variation", "score_interval"} <= codes(fit_counts((0, 101), (0, 105), method=method))
    assert "warning" not in fit_counts((3, 101), (0, 105), method=method).diagnostics["severity"]


def test_a_median_of_zero_is_not_taken_for_yes_no():
    frame = skewed().with_columns(pl.col("y") * pl.col("event"))
    assert "score_interval" not in codes(bfx.fit(frame, bfx.Quantile("y"), factors="a"))


def test_an_outcome_in_tiny_units_is_not_taken_for_yes_no():
    tables = [bfx.effects(skewed().with_columns(pl.col("y") * unit), "y", factors="a") for unit in (1, 1e-40, -1e40)]
    assert (tables[1][LIMITS] * 1e40).row(0) == pytest.approx(tables[0][LIMITS].row(0))
    assert (tables[2][LIMITS] * -1e-40).row(0)[::-1] == pytest.approx(tables[0][LIMITS].row(0))


@pytest.mark.parametrize("sizes", [(20, 20), (100, 100), (900, 100)])
def test_few_events_are_covered_over_every_table(sizes):
    shares = tails.few_events(sizes)
    assert shares.min() > 0.925 and 0.945 < shares.mean() < 0.98


def test_the_limit_on_the_tails_side_is_cornish_and_fishers():
    frame = skewed(seed=1)
    arms = [frame.filter(a=arm)["y"].to_numpy() for arm in (0, 1)]
    n, s = np.array([[y.size, y.std(ddof=1)] for y in arms]).T
    shape = np.average([stats.skew(y, bias=False) for y in arms], weights=(n - 1) * (n - 2) / n)
    error = np.sqrt((s**2 / n).sum())
    skewness = shape * np.diff(s**3 / n**2)[0] / error**3
    fit = bfx.fit(frame, "y", factors="a")
    row = fit.effects().row(0, named=True)
    t = stats.t.ppf(0.975, row["df"])
    assert skewness > 0.2 and "long_tail" in codes(fit)
    margins = row["estimate"] - row["conf_low"], row["conf_high"] - row["estimate"]
    assert margins == pytest.approx((t * error, (t + skewness * (2 * t**2 + 1) / 6) * error))


@pytest.mark.parametrize("clusters", [None, "cluster"])
def test_the_skewness_of_a_least_squares_estimate_is_that_of_its_weighted_sum_of_residuals(clusters):
    frame = skewed(seed=1).with_columns(pl.col("y").first().over("cluster") if clusters else "y")
    y, a, block = (frame[name].to_numpy() for name in ("y", "a", "block"))
    design = np.column_stack([a, block, 1 - block])
    influence, residual = np.linalg.pinv(design)[0], y - design @ np.linalg.pinv(design) @ y
    if clusters:
        a, influence, residual = a[::3], 3 * influence[::3], residual[::3]
    spread = np.array([np.sqrt((residual[a == arm] ** 2).mean()) for arm in (0, 1)])[a]
    skewness = (
        ((residual / spread) ** 3).mean() * ((influence * spread) ** 3).sum() / np.linalg.norm(influence * spread) ** 3
    )
    row = bfx.effects(frame, "y", factors="a", blocks="block", clusters=clusters, method="ols").row(0, named=True)
    t = stats.t.ppf(0.975, row["df"])
    assert skewness > 0.2
    assert (row["conf_high"] - row["estimate"]) / row["std_error"] == pytest.approx(t + skewness * (2 * t**2 + 1) / 6)


@pytest.mark.parametrize("outcome", ["y", "event"])
@pytest.mark.parametrize(
    "options", [{"method": "unadj", "small_sample": False}, {"method": "ols", "variance": "pooled"}]
)
def test_the_papers_and_the_classical_intervals_stay_symmetric(outcome, options):
    row = bfx.effects(skewed(), outcome, factors="a", **options).row(0, named=True)
    assert row["conf_low"] + row["conf_high"] == pytest.approx(2 * row["estimate"])
    assert row["statistic"] == pytest.approx(row["estimate"] / row["std_error"])


@pytest.mark.parametrize("blocks", [None, "pair"])
def test_a_normal_outcome_nearly_always_gets_students_interval(blocks):
    row = np.arange(30_000)
    a = row % 2 if blocks else row % 30 < 8
    frame = pl.DataFrame(
        {"g": row // 30, "pair": row // 2, "a": a, "y": np.random.default_rng(0).normal(size=row.size)}
    )
    table = bfx.effects(frame, "y", factors="a", blocks=blocks, by="g")
    assert np.isclose(table["conf_low"] + table["conf_high"], 2 * table["estimate"]).mean() > 0.94


def test_cells_of_two_are_no_evidence_of_skewness():
    """The cubes come from one block of threes, and the nine blocks of twos do not make them surer."""
    cell = np.repeat(np.arange(40), [3] * 4 + [2] * 36)
    y = np.random.default_rng(0).normal(size=(400, cell.size))
    frame = pl.DataFrame({"g": np.repeat(np.arange(400), cell.size), "cell": np.tile(cell, 400), "y": y.ravel()})
    frame = frame.with_columns(block=pl.col("cell") // 4, a=pl.col("cell") % 4)
    # Satterthwaite's figure is about 8 here. Counting the twos as evidence put 40% under 4.
    assert (bfx.effects(frame, "y", factors="a", blocks="block", by="g")["df"] < 4).mean() < 0.2


@pytest.mark.parametrize("outcome", ["y", "event"])
@pytest.mark.parametrize(
    "design",
    [
        {"method": method, "covariates": "x", "blocks": "block"}
        for method in ("adj", "cond", "cond2", "inter", "shrink", "ols")
    ]
    + [{"clusters": "cluster"}, {"clusters": "cluster", "method": "ols"}],
    ids=str,
)
def test_a_p_value_is_alpha_at_each_limit_of_its_interval(outcome, design):
    fit = bfx.fit(skewed(arms=3, seed=2), outcome, factors="a", **design)
    plain = fit.effects().row(1, named=True)
    assert plain["conf_high"] - plain["estimate"] > 1.05 * (plain["estimate"] - plain["conf_low"])
    tests = [
        {},
        {"alternative": "less", "confidence": 0.9},
        {"alternative": "greater", "confidence": 0.3},
        {"sequential": 2000},
        {"sequential": 2000, "alternative": "less"},
        {"simultaneous": True, "p_adjust": "max_t"},
    ]
    for options in tests:
        for table in (fit.effects, lambda **given: fit.versus(scale="ratio", **given)):
            for limit in table(**options)[LIMITS].row(1):
                if np.isfinite(limit) and limit != 0:
                    p_value = table(**options, null=limit)["p_adjusted" if "p_adjust" in options else "p_value"][1]
                    tolerance = 0.02 if "p_adjust" in options else 1e-6
                    assert p_value == pytest.approx(1 - options.get("confidence", 0.95), rel=tolerance)


@ROUTES
@pytest.mark.parametrize("arms", [((76, 1900), (1, 100)), ((0, 101), (0, 105))])
def test_a_joint_test_of_one_term_is_that_terms_test(arms, method):
    fit = fit_counts(*arms, method=method)
    assert fit.anova()["p_value"][0] == pytest.approx(fit.effects()["p_value"][0])
    if arms[0][0]:
        assert fit.wald(null=0.01)["p_value"][0] == pytest.approx(fit.effects(null=0.01)["p_value"][0])


@ROUTES
def test_a_joint_test_is_not_misled_by_a_small_arm_that_missed_the_events(method):
    def p_values(*arms):
        table = [[events, units - events] for events, units in arms]
        return fit_counts(*arms, method=method).anova()["p_value"][0], stats.chi2_contingency(table).pvalue

    ours, pearsons = p_values((40, 1000), (38, 1000), (0, 60))
    assert ours == pytest.approx(pearsons, abs=0.1)
    assert max(*p_values((80, 1000), (30, 1000), (0, 60)), *p_values((0, 60), (80, 1000), (30, 1000))) < 0.001


@pytest.mark.parametrize("analysis", tails.ANALYSES)
@pytest.mark.parametrize("outcome", ["Lognormal, SD of log 1", "3% events"])
def test_a_doubled_tail_in_a_small_arm_is_covered(outcome, analysis):
    draws = 400 if analysis == "`ols`" else 1500
    # Totals by cluster show less of the tail than rows do.
    assert tails.coverage(outcome, 2, analysis, draws) > (0.925 if analysis == "Within clusters" else 0.935)


def test_a_thin_arm_within_clusters_keeps_the_tests_size_with_rare_events():
    assert tails.coverage("3% events", 1, "Within clusters", 1500) > 0.94
    assert tails.coverage("3% events", 1, "Within clusters", 1500, small_sample=False) < 0.9


def test_an_arm_of_four_units_does_not_set_its_own_degrees_of_freedom():
    y = np.append([0.1, -0.1, 0.2, 0.0], np.random.default_rng(0).normal(size=40))
    table = bfx.effects(pl.DataFrame({"a": np.arange(44) < 4, "y": y}), "y", factors="a")
    # With equal variances Satterthwaite's figure is 3 (1 + 4 / 40)^2, where Welch's is over 30.
    assert table["df"][0] == pytest.approx(3 * 1.1**2, rel=0.03)


@pytest.mark.parametrize(("outcome", "named"), [("y", "Cornish-Fisher"), ("event", "Newcombe, 1998"), ("x", None)])
def test_the_reports_methods_name_the_intervals_that_were_used(outcome, named):
    page = bfx.html_report(skewed(seed=1).head(300), outcome, factors="a")
    assert {name for name in ("Cornish-Fisher", "Newcombe, 1998") if name in page} == {named} - {None}


def test_simulated_split_plots_get_the_intervals_of_an_analysis():
    row = np.arange(900)
    units = pl.DataFrame({"clinic": row // 30, "y": np.random.default_rng(0).random(900) < 0.03})
    design = {"factors": "a", "clusters": "clinic", "within": ["a"], "shares": [9, 1], "draws": 6, "seed": 0}
    draws, assigned = (bfx.simulate(units, ["y", "y"], **design, table=table) for table in ("draws", "assignments"))
    rows = assigned.join(units.with_row_index("row").cast({"row": pl.Int64}), on="row")
    analysed = bfx.effects(rows, "y", factors="a", clusters="clinic", by="draw").sort("draw")
    assert draws[LIMITS].to_numpy() == pytest.approx(analysed[LIMITS].to_numpy())
