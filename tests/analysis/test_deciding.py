"""One-sided, shifted and sequential tests; pairs, simple effects and subgroups."""

import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from tests.support import assert_same, experiment

RANDOM = np.random.default_rng(0)
FRAME = pl.DataFrame({"a": np.arange(120) % 3, "b": np.arange(120) // 3 % 2, "g": np.arange(120) // 40}).with_columns(
    y=10 + pl.col("a") * pl.col("b") * 0.5 + (1 + pl.col("b")) * RANDOM.normal(size=120)
)


def sample(**levels):
    return FRAME.filter(**levels)["y"].to_numpy()


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("null", [None, -0.4])
def test_sides_and_margins_are_welchs_test(alternative, null):
    row = bfx.effects(FRAME, "y", factors="b", alternative=alternative, null=null, confidence=0.9).row(0, named=True)
    shift = null or 0
    welch = stats.ttest_ind(sample(b=1) - shift, sample(b=0), equal_var=False, alternative=alternative)
    assert (row["statistic"], row["p_value"]) == pytest.approx((welch.statistic, welch.pvalue))
    assert (row["conf_low"] - shift, row["conf_high"] - shift) == pytest.approx(tuple(welch.confidence_interval(0.9)))


def test_a_margin_on_the_ratio_scale_is_tested_as_its_logarithm():
    fit = bfx.fit(FRAME, "y", factors="b", small_sample=False)
    row = fit.versus(scale="ratio", null=0.95, alternative="greater").row(0, named=True)
    error = np.hypot(*(stats.sem(sample(b=b)) / sample(b=b).mean() for b in (0, 1)))
    lift = np.log(sample(b=1).mean() / sample(b=0).mean())
    assert row["p_value"] == pytest.approx(stats.norm.sf((lift - np.log(0.95)) / error))
    assert (row["conf_low"], row["conf_high"]) == (pytest.approx(np.exp(lift - stats.norm.isf(0.05) * error)), np.inf)
    assert fit.versus(scale="ratio", alternative="less")["conf_low"][0] == 0
    with pytest.raises(bfx.BlockfxError, match="positive ratio"):
        fit.versus(scale="ratio", null=0)
    assert "whether the effect is greater than -1" in fit.summary(null=-1, alternative="greater")


def test_one_sided_simultaneous_intervals_are_dunnetts():
    frame = pl.DataFrame({"a": np.arange(4000) % 4, "y": np.tile(np.repeat(RANDOM.normal(size=1000), 4), 1)})
    table = bfx.effects(frame, "y", factors="a", small_sample=False, simultaneous=True, alternative="greater")
    critical = (table["estimate"][0] - table["conf_low"][0]) / table["std_error"][0]
    assert stats.multivariate_normal.cdf([critical] * 3, cov=(np.eye(3) + 1) / 2) == pytest.approx(0.95, abs=0.002)


def test_the_sequential_multiplier_at_the_planned_size():
    row = bfx.effects(FRAME, "y", factors="b", small_sample=False, sequential=120).row(0, named=True)
    assert (row["conf_high"] - row["estimate"]) / row["std_error"] == pytest.approx(3.0352, abs=1e-4)


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_a_sequential_p_value_reaches_alpha_at_the_end_of_its_interval(alternative):
    fit, options = bfx.fit(FRAME, "y", factors="b"), {"sequential": 500, "alternative": alternative}
    assert fit.effects(**options, null=fit.effects(**options)["conf_low"][0])["p_value"][0] == pytest.approx(0.05)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_fifty_looks_reject_at_most_five_percent_of_null_runs(alternative):
    runs, y = 500, np.random.default_rng(1).exponential(size=(500, 300))
    frame = pl.DataFrame({"run": np.repeat(np.arange(runs), 300), "a": np.arange(y.size) % 2, "y": y.ravel()})
    seen = pl.int_range(pl.len()) % 300
    stored, rejected = 0, {"sequential": np.zeros(runs, bool), "plain": np.zeros(runs, bool)}
    for look in range(50):
        stored += bfx.moments(frame.filter(seen // 6 == look), "y", factors="a", by="run")
        for name, planned in (("sequential", 300), ("plain", None)):
            rejected[name] |= (
                bfx.effects(stored, sequential=planned, alternative=alternative)["p_value"].to_numpy() < 0.05
            )
    assert rejected["sequential"].mean() <= 0.05 < 0.15 < rejected["plain"].mean()


def test_pairwise_is_welchs_test_of_each_pair_and_holm_adjusts_them_together():
    table = bfx.fit(FRAME, "y", factors="a").pairwise("a", p_adjust="holm")
    expected = [
        stats.ttest_ind(sample(a=j), sample(a=i), equal_var=False).pvalue
        for i, j in itertools.combinations(range(3), 2)
    ]
    assert table["term"].to_list() == ["a[1 vs 0]", "a[2 vs 0]", "a[2 vs 1]"]
    assert table["p_value"].to_list() == pytest.approx(expected)
    assert table["p_adjusted"].min() == pytest.approx(min(3 * min(expected), 1))
    assert bfx.fit(FRAME, "y", factors=["a", "b"]).pairwise().height == 15


def test_simultaneous_pairs_with_a_pooled_variance_are_tukeys():
    table = bfx.fit(FRAME, "y", factors="a", method="ols", variance="pooled").pairwise(simultaneous=True)
    tukey = stats.tukey_hsd(*(sample(a=a) for a in range(3))).confidence_interval()
    assert table["conf_low"].to_list() == pytest.approx([tukey.low[1, 0], tukey.low[2, 0], tukey.low[2, 1]], abs=0.005)


def test_simple_effects_are_the_effects_within_each_level_of_the_others():
    fit = bfx.fit(FRAME, "y", factors=["a", "b"])
    table, within = fit.simple_effects("b"), bfx.effects(FRAME, "y", factors="b", by="a")
    assert table["term"].to_list() == ["b at a=0", "b at a=1", "b at a=2"]
    assert_same(table["estimate", "std_error", "df", "p_value"], within["estimate", "std_error", "df", "p_value"])
    assert fit.simple_effects("b", scale="ratio")["estimate"][2] == pytest.approx(
        sample(a=2, b=1).mean() / sample(a=2, b=0).mean()
    )
    three = bfx.fit(FRAME, "y", factors=["a", "b", "g"])
    assert three.simple_effects("b", at="a")["estimate"][1] == pytest.approx(
        three.simple_effects("b")["estimate"][3:6].mean()
    )
    with pytest.raises(bfx.BlockfxError, match="need another factor"):
        bfx.fit(FRAME, "y", factors="a").simple_effects("a")


def test_contrasts_may_depend_on_each_other_but_a_joint_test_may_not():
    fit, rows = bfx.fit(FRAME, "y", factors="a"), [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]
    assert fit.contrast(arms=rows)["estimate"].to_list() == pytest.approx(fit.pairwise()["estimate"].to_list())
    for joint in (fit.wald, fit.region):
        with pytest.raises(bfx.BlockfxError, match="full row rank"):
            joint(arms=rows)


@pytest.mark.parametrize("groups", [2, 3])
def test_heterogeneity_is_the_test_of_the_interaction_with_the_groups(groups):
    frame = FRAME.filter(pl.col("a") < groups)
    found = bfx.heterogeneity(bfx.effects(frame, "y", factors="b", by="a", small_sample=False))
    joint = bfx.fit(frame, "y", factors=["a", "b"], small_sample=False).anova()
    assert found["term", "groups", "df_num"].row(0) == ("b", groups, groups - 1)
    assert found["f_statistic", "p_value"].row(0) == pytest.approx(joint["f_statistic", "p_value"].row(2))


def test_heterogeneity_of_paired_differences_is_welchs_analysis_of_variance():
    frame = experiment(factors=1, blocks=24, sizes=(1, 1)).frame.with_columns(g=pl.col("site") % 3)
    change = frame.group_by("g", "site").agg((pl.col("y") * (2 * pl.col("a") - 1)).sum())
    oneway = pytest.importorskip("statsmodels.stats.oneway")
    welch = oneway.anova_oneway([part["y"].to_numpy() for part in change.partition_by("g")], use_var="unequal")
    found = bfx.heterogeneity(bfx.effects(frame, "y", factors="a", blocks="site", by="g"))
    assert found["f_statistic", "df_den", "p_value"].row(0) == pytest.approx(
        (welch.statistic, welch.df[1], welch.pvalue)
    )


def test_heterogeneity_refuses_what_it_cannot_compare():
    with pytest.raises(bfx.BlockfxError, match="made with `by`"):
        bfx.heterogeneity(bfx.effects(FRAME, "y", factors="b"))
    with pytest.raises(bfx.BlockfxError, match="compare different levels"):
        bfx.heterogeneity(bfx.effects(FRAME.filter(pl.col("a") != pl.col("g")), "y", factors="a", by="g"))


@pytest.mark.parametrize("factors", [["dose"], ["b", "dose"]])
def test_heterogeneity_refuses_a_group_that_lacks_a_level(factors):
    frame = pl.DataFrame({"y": np.random.default_rng(0).normal(size=360)}).with_columns(
        g=pl.int_range(360) % 3, dose=pl.int_range(360) // 3 % 3, b=pl.int_range(360) // 9 % 2
    )
    table = bfx.effects(frame.filter((pl.col("g") < 2) | (pl.col("dose") < 2)), "y", factors=factors, by="g")
    with pytest.raises(bfx.BlockfxError, match=r"of g=0 and g=2, only one can estimate 'dose\[2\]'"):
        bfx.heterogeneity(table)
    assert set(bfx.heterogeneity(table.filter(pl.col("g") < 2))["groups"]) == {2}


def test_heterogeneity_names_a_group_that_it_leaves_out():
    row = pl.int_range(120, eager=True)
    frame = pl.DataFrame({"g": row % 3, "a": row // 3 % 2, "y": (row % 7 < 3) & (row % 3 < 2)})
    with pytest.warns(bfx.BlockfxWarning, match="leaves out the group with g=2"):
        assert bfx.heterogeneity(bfx.effects(frame, "y", factors="a", by="g"))["groups"].item() == 2


def test_heterogeneity_refuses_a_group_that_least_squares_fits_without_an_arm():
    row = pl.int_range(160, eager=True)
    frame = pl.DataFrame({"g": row % 2, "a": row // 2 % 2, "b": row // 4 % 2, "y": row % 7})
    frame = frame.filter(pl.col("g") + pl.col("a") + pl.col("b") < 3)
    with pytest.raises(bfx.BlockfxError, match="only one can estimate 'a:b'"):
        bfx.heterogeneity(bfx.effects(frame, "y", factors=["a", "b"], by="g", method="ols"))
