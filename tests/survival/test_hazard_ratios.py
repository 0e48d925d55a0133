"""Hazard ratios and log-rank tests."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import polars_blockfx as bfx
from benchmarks import skewed
from tests.reference_survival import censored
from tests.support import assert_same, connect, expected_design, real_data

DATA = censored()
DESIGN = {"factors": ["a", "b"], "blocks": "site"}
TIME = bfx.Survival("days", "died")
ROW = pl.int_range(pl.len())


def cox(frame, factor, stratum):
    from statsmodels.duration.hazard_regression import PHReg

    time, arm, event, strata = frame.select("days", factor, "died", stratum).to_numpy().T.astype(float)
    return PHReg(time, arm[:, None], event, strata=strata, ties="breslow")


def test_published_trial():
    table = bfx.hazard_ratios(real_data("actg175.csv"), bfx.Survival("days", "cens"), factors="arms", blocks="strat")
    for term, estimate, error, _ in expected_design("actg175_log_hazard"):
        ratio, spread = table.filter(term=term)["estimate", "std_error"].row(0)
        assert (np.log(ratio), spread / ratio) == pytest.approx((estimate, error), rel=1e-7)


@pytest.mark.parametrize("null", [None, 0.8])
def test_it_agrees_with_statsmodels_where_times_tie(null):
    table = bfx.hazard_ratios(DATA, TIME, **DESIGN, null=null)
    for row, other in zip(table.iter_rows(named=True), "ba", strict=True):
        model = cox(DATA, row["term"], 2 * pl.col("site") + pl.col(other))
        fit, at = model.fit(), np.log([null or 1])
        expected = np.exp([fit.params[0], *fit.conf_int()[0]])
        assert [row["estimate"], row["conf_low"], row["conf_high"]] == pytest.approx(expected, rel=1e-7)
        z = model.score(at)[0] / np.sqrt(-model.hessian(at)[0, 0])
        assert (row["statistic"], row["p_value"]) == pytest.approx((z, 2 * stats.norm.sf(abs(z))), rel=1e-9)


def test_covariates_follow_ye_shao_and_yi():
    frame = censored(1, 240).with_columns(site=ROW // 120, a=(ROW % 3 == 0).cast(int), z=pl.col("w") * pl.col("x"))
    site, a, time, event = (frame[name].to_numpy() for name in ("site", "a", "days", "died"))
    x, model = frame["x", "z"].to_numpy(), cox(frame, "a", "site")

    def centred(values, groups):
        return values - np.array([values[groups == each].mean(axis=0) for each in groups])

    def adjustment(log_ratio):
        residual, risk = np.zeros(a.size), np.exp(log_ratio * a)
        for one in np.flatnonzero(event):
            weight = risk * (site == site[one]) * (time >= time[one])
            residual += np.abs(a - weight @ a / weight.sum()) * ((np.arange(a.size) == one) - weight / weight.sum())
        within, apart = centred(x, 2 * site + a), centred(x, site)
        b0, b1 = (np.linalg.lstsq(within[a == arm], residual[a == arm])[0] for arm in (0, 1))
        spread = apart.T @ apart / (a.size - 2)
        return (apart[a == 1] @ b1).sum() - (apart[a == 0] @ b0).sum(), a.size * 2 / 9 * (b0 + b1) @ spread @ (b0 + b1)

    shift, saved = adjustment(model.fit().params[0])
    estimate = optimize.brentq(lambda each: model.score(np.array([each]))[0] - shift, -3, 3)
    information, (null_shift, null_saved) = -model.hessian(np.array([estimate]))[0, 0], adjustment(0)
    z = (model.score(np.zeros(1))[0] - null_shift) / np.sqrt(-model.hessian(np.zeros(1))[0, 0] - null_saved)
    table = bfx.hazard_ratios(frame, TIME, factors="a", blocks="site", covariates=["x", "z"], small_sample=False)
    ratio, error, statistic = table["estimate", "std_error", "statistic"].row(0)
    expected = estimate, np.sqrt(information - saved) / information, z
    assert (np.log(ratio), error / ratio, statistic) == pytest.approx(expected, rel=1e-7)


def test_each_level_is_compared_with_the_reference_alone():
    table = bfx.hazard_ratios(DATA, TIME, factors="site", levels={"site": [1, 0, 2]}, simultaneous=True)
    for level, row in zip((0, 2), table.iter_rows(named=True), strict=True):
        pair = DATA.filter(pl.col("site").is_in([1, level])).with_columns(other=pl.col("site") == level)
        fit = cox(pair, "other", pl.col("a") * 0).fit()
        assert row["contrast"] == f"{level} vs 1"
        assert [row["conf_low"], row["conf_high"]] == pytest.approx(np.exp(fit.conf_int(1 - 0.95**0.5)[0]), rel=1e-7)


def test_one_side_has_half_the_tail():
    both = bfx.hazard_ratios(DATA, TIME, factors="a", confidence=0.9)
    less = bfx.hazard_ratios(DATA, TIME, factors="a", alternative="less")
    assert less["conf_low", "conf_high", "p_value"].row(0) == pytest.approx(
        (0, both["conf_high"][0], both["p_value"][0] / 2)
    )


def test_frequency_horizon_and_the_coding_of_covariates_mean_what_they_say():
    frame = DATA.with_columns(x=pl.when(ROW % 9 > 0).then("x"))
    got = bfx.hazard_ratios(
        frame, bfx.Survival("days", "died", horizon=15), **DESIGN, covariates=["x", "sex"], frequency="f"
    )
    rows = frame[np.repeat(np.arange(DATA.height), DATA["f"])]
    rows = rows.with_columns(died=pl.col("died") & (pl.col("days") <= 15), gap=pl.col("x").is_null())
    covariates = [pl.col("x").fill_null(strategy="mean") * 50 + 1e6, "gap", pl.col("sex") == "m"]
    assert_same(
        got.drop("outcome"), bfx.hazard_ratios(rows, TIME, **DESIGN, covariates=covariates).drop("outcome"), 1e-7
    )


def test_groups_outcomes_and_engines_agree():
    frame = DATA.with_columns(again=pl.when(ROW % 7 > 0).then(pl.col("f") > 0))
    outcomes, options = [TIME, bfx.Survival("true", "again")], DESIGN | {"covariates": "x"}
    table = frame.lazy().blockfx.hazard_ratios(outcomes, **options, by="sex").collect()
    alone = pl.concat(bfx.hazard_ratios(frame.filter(sex=sex), each, **options) for sex in "fm" for each in outcomes)
    assert_same(table.drop("sex"), alone)
    assert_same(bfx.hazard_ratios(connect().from_arrow(frame.to_arrow()), outcomes, **options, by="sex"), table)


def test_pairs_compare_who_had_the_event_first_and_use_no_covariate():
    frame = DATA.with_columns(pair=ROW // 2, a=ROW % 2, days="w", died=True)
    with pytest.warns(bfx.BlockfxWarning, match="covariates were not used"):
        table = bfx.hazard_ratios(frame, TIME, factors="a", blocks="pair", covariates="x")
    first = frame.filter(pl.col("w") == pl.col("w").min().over("pair"))["a"].mean()
    assert table["estimate", "method"].row(0) == (pytest.approx(first / (1 - first)), "unadj")


def test_what_has_no_ratio_is_named():
    spared = DATA.with_columns(died=pl.col("died") & ((pl.col("a") == 0) | (pl.col("sex") == "f")))
    table = bfx.hazard_ratios(spared, TIME, **DESIGN, by="sex", on_error="null", p_adjust="holm", p_adjust_over="table")
    assert table["estimate"].is_null().to_list() == [False, False, True, True]
    assert table["reason"][2].startswith("Units with a=1 have no events,")
    for frame, outcome, message in [
        (DATA, "days", "Hazard ratios are of a time to an event"),
        (DATA, bfx.Survival("days", "died", measure="risk"), "Leave out measure"),
        (DATA, bfx.Survival("days", "f"), "values other than 0 and 1"),
        (DATA.with_columns(site="a"), TIME, "nothing to compare"),
        (bfx.moments(DATA, "days", **DESIGN), TIME, "Give the rows"),
    ]:
        with pytest.raises(bfx.BlockfxError, match=message):
            bfx.hazard_ratios(frame, outcome, **DESIGN)


def test_the_command_says_what_the_event_is(blockfx):
    DATA.with_columns(died=pl.col("died") + 1).write_csv("trial.csv")
    shown = blockfx(
        "hazard-ratios trial.csv --outcome days --event died --success 2 --factors a,b --blocks site"
    ).stdout
    assert "died is 2" in shown and f"{bfx.hazard_ratios(DATA, TIME, **DESIGN)['estimate'][0]:.4f}" in shown


def test_a_very_skewed_covariate_does_not_shorten_the_interval():
    assert skewed.hazards(200, 2, 2.0, draws=600) > 0.925 > skewed.hazards(200, 2, 2.0, draws=600, small_sample=False)


def test_heavy_ties_that_bias_the_ratio_are_warned_of(recwarn):
    a = np.arange(10_000) % 2
    time = np.random.default_rng(0).exponential(3.5 / 0.7**a)
    frame = pl.DataFrame({"a": a, "days": np.minimum(time, 6), "died": time < 6})
    fine = bfx.hazard_ratios(frame.with_columns((30 * pl.col("days")).ceil()), TIME, factors="a")["estimate"].item()
    assert not recwarn
    with pytest.warns(bfx.BlockfxWarning, match="too near 1, by about 11%"):
        coarse = bfx.hazard_ratios(frame.with_columns(pl.col("days").ceil()), TIME, factors="a")["estimate"].item()
    assert 1 - np.log(coarse) / np.log(fine) == pytest.approx(0.11, abs=0.02)
