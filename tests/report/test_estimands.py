"""The report on a time to an event, and on compliers."""

import numpy as np
import polars as pl
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import polars_blockfx as bfx
from tests.report.pages import Page, assert_shows, report, untidy_trial
from tests.support import connect

pytestmark = pytest.mark.usefixtures("undrawn")
RANDOM = np.random.default_rng(1)
ROWS = untidy_trial().with_columns(
    days=(pl.Series(RANDOM.exponential(30, 480)) * (1 + pl.col("a"))).round(),
    took=pl.col("a") * pl.Series(RANDOM.random(480) < 0.7),
)
KNOWN, HORIZON = ROWS.drop_nulls("cured"), 40
RISK = bfx.Survival("days", "cured", horizon=HORIZON, measure="risk")


def check_events(page, rows):
    for (level,), part in rows.group_by("a"):
        events = part.filter(pl.col("days") <= HORIZON)["cured"].sum()
        assert_shows(page.table("The arms")[f"a={level}"]["events / n"], events, part.height)


@pytest.mark.parametrize("source", [lambda: connect().from_arrow(ROWS.to_arrow()), ROWS.to_arrow().to_reader])
def test_a_time_to_an_event_has_events_risks_curves_and_a_hazard_ratio(source):
    page = report(source(), RISK, factors="a", by="sex", alternative="greater", null=0.1)
    check_events(page, KNOWN)
    for (level,), part in KNOWN.group_by("a"):
        curve = SurvfuncRight(part["days"].to_numpy(), part["cured"].to_numpy())
        risk = 1 - curve.surv_prob[curve.surv_times <= HORIZON][-1]
        assert_shows(page.table("The arms")[f"a={level}"]["adjusted %"], 100 * risk)
    days, cured, arm = KNOWN["days", "cured", "a"].to_numpy().T
    cox = PHReg(np.minimum(days, HORIZON), arm[:, None], cured * (days <= HORIZON), ties="efron").fit()
    row = page.table("Hazard ratios")["a"]
    assert_shows(f"{row['hazard ratio']} {row['95% interval']}", *np.exp([*cox.params, *cox.conf_int()[0]]))
    assert "Each arm's curve" in page.text
    for (level,), part in KNOWN.group_by("a"):
        median = SurvfuncRight(part["days"].to_numpy(), part["cured"].to_numpy()).quantile(0.5)
        follow_up = SurvfuncRight(part["days"].to_numpy(), 1 - part["cured"].to_numpy()).quantile(0.5)
        shown = page.table("Medians of days")[f"a={level}"]
        assert shown["median"] == (f"{median:.4g}" if median <= HORIZON else "not reached")
        assert shown["median follow-up"] == (f"{follow_up:.4g}" if follow_up < HORIZON else "40 or more")
    assert "censoring is unrelated" in page.sections["Methods"]


def test_a_files_event_is_named_and_counted_in_the_blocks_analysed(blockfx, undrawn):
    rows = ROWS.filter((pl.col("site") != 2) | (pl.col("a") == 0))
    text = rows.with_columns(pl.col("cured").replace_strict({0: "well", 1: "ill"}, default=None)).write_csv()
    flags = "--outcome days --event cured --success ill --horizon 40 --factors a --blocks site --incomplete-blocks drop"
    page = Page(blockfx(f"report - {flags} --clusters ward -o -", stdin=text).stdout)
    check_events(page, rows.drop_nulls("cured").filter(pl.col("site") != 2))
    assert "where cured is ill" in page.sections["Design"]
    assert "where cured is ill" in undrawn[0]().to_json()
    kept = rows.filter(pl.col("site") != 2), bfx.Survival("days", "cured", horizon=40)
    expected = bfx.hazard_ratios(*kept, factors="a", blocks="site", clusters="ward")
    row = page.table("Hazard ratios")["a"]
    assert_shows(f"{row['hazard ratio']} {row['95% interval']}", *expected["estimate", "conf_low", "conf_high"].row(0))
    assert "Lin and Wei" in page.sections["Methods"]


def test_stored_moments_of_a_time_do_not_pass_influence_values_off_as_raw():
    page = report(bfx.moments(ROWS, RISK, factors="a"))
    assert list(page.table("The arms")["a=0"]) == ["arm", "units", "adjusted %", "95% interval"]
    assert "no Kaplan-Meier curves" in page.text
    with pytest.raises(bfx.BlockfxError, match="worked out within the groups"):
        report(bfx.moments(ROWS, RISK, factors="a", by="sex"))


def test_a_subgroup_that_ends_before_the_horizon_does_not_stop_the_report():
    rows = ROWS.with_columns(early=(pl.col("days") < 20) & (pl.col("cured") == 0))
    assert "early=True could not be analysed. The horizon" in report(rows, RISK, factors="a", by="early").text


def test_the_effect_among_compliers_is_walds_ratio(blockfx):
    line = "report - --outcome cured --factors a --uptake took -o -"
    page = Page(blockfx(line, stdin=ROWS.write_csv()).stdout)
    outcome, share = np.diff(
        KNOWN["a", "cured", "took"].group_by("a").mean().sort("a")["cured", "took"].to_numpy(), axis=0
    )[0]
    row = page.table("Effects among compliers")["a"]
    assert_shows(f"{row['estimate']} {row['compliers']}", 100 * outcome / share, 100 * share)
    assert "Among compliers" in page.sections["Summary"]
    assert "only through uptake" in page.sections["Methods"]
    with pytest.raises(bfx.BlockfxError, match="Give the rows"):
        report(bfx.moments(ROWS, "y", factors="a"), uptake={"a": "took"})


def test_hazard_ratios_are_of_the_blocks_analysed():
    rows = KNOWN.filter((pl.col("site") != 2) | (pl.col("a") + pl.col("b") < 2))
    design = {"factors": ["a", "b"], "blocks": "site"}
    page = report(rows, RISK, **design, incomplete_blocks="drop")
    outcome = bfx.Survival("days", "cured", horizon=HORIZON)
    expected = bfx.hazard_ratios(rows.filter(pl.col("site") != 2), outcome, **design)
    assert_shows(page.table("Hazard ratios")["a"]["hazard ratio"], expected["estimate"][0])


def test_hazard_ratios_of_several_outcomes_can_be_one_family():
    outcomes = [bfx.Survival("days", "cured", horizon=horizon) for horizon in (30, 40)]
    rows = KNOWN.with_columns(cured=pl.int_range(pl.len()) % 3 == 0)
    page = report(rows, outcomes, factors="a", p_adjust="bonferroni", p_adjust_over="table")
    for which, p in enumerate(bfx.hazard_ratios(rows, outcomes, factors="a")["p_value"]):
        assert 1e-4 < p < 0.5
        assert_shows(page.table("Hazard ratios", which)["a"]["adj. p"], 2 * p)


def test_a_level_of_success_for_another_outcome_leaves_the_hazard_ratios(tmp_path):
    KNOWN.write_csv(tmp_path / "t.csv")
    page = report(bfx.File(tmp_path / "t.csv", success={"took": 0}), [RISK, "took"], factors="b")
    expected = bfx.hazard_ratios(KNOWN, bfx.Survival("days", "cured", horizon=HORIZON), factors="b")
    assert_shows(page.table("Hazard ratios")["b"]["hazard ratio"], expected["estimate"][0])


def test_the_advice_on_blank_uptake_leaves_blank_outcomes_alone(blockfx):
    ROWS.with_columns(pl.when(pl.col("a") == 1).then("took")).write_csv("t.csv")
    command = "complier-effects t.csv --outcome cured --factors a --uptake took"
    assert "pass --blank took=no." in blockfx(command, code=1).stderr
    assert "with no 'cured'" in blockfx(f"{command} --blank took=no").stderr


@pytest.mark.parametrize("covariates", [None, "x", ["x", "z"]])
@pytest.mark.parametrize("clusters", [None, "ward"])
def test_a_rerandomized_trial_is_reported_with_the_covariates_that_were_only_balanced(covariates, clusters):
    random, ward = np.random.default_rng(3), np.arange(400) // 2
    units = pl.DataFrame({"ward": ward, "x": random.normal(size=400), "z": random.normal(size=200)[ward]})
    design = {"factors": ["a", "b"], "clusters": clusters, "rerandomize": 0.02}
    rows = bfx.assign(units, **design, covariates="z", seed=1)
    rows = rows.with_columns(y=20 + pl.col("a") + pl.col("x") + 4 * pl.col("z") + random.normal(size=400))
    page = report(rows, "y", **design, covariates=covariates, balance_on="z")
    expected = bfx.effects(rows, "y", **design, covariates=covariates, balance_on="z")["std_error"][0]
    assert_shows(page.table("Effects")["a"]["std. err."], expected)
    if covariates != ["x", "z"]:
        assert (
            expected
            < 0.7 * bfx.effects(rows, "y", **design | {"rerandomize": None}, covariates=covariates)["std_error"][0]
        )
        assert "z" not in page.sections["Summary"].partition("Each is")[0]
    assert "best-balanced 2% on z" in page.sections["Methods"] and "There is no comparison" not in page.text
    assert_shows(page.table("Baseline")["z"]["All"], rows["z"].mean(), rows["z"].std())


def test_the_command_reads_a_column_that_was_only_balanced(blockfx):
    line = "report - --outcome visits --factors a --balance-on w -o -"
    page = Page(blockfx(f"{line} --rerandomize 0.1", stdin=ROWS.write_csv()).stdout)
    assert "best-balanced 10% on w" in page.sections["Methods"]


@pytest.mark.parametrize("more", [{}, {"uptake": {"a": "took"}}, {"by": "sex", "rerandomize": 0.1}])
def test_balanced_covariates_are_refused_where_effects_refuses_them(more):
    with pytest.raises(bfx.BlockfxError) as refused:
        report(ROWS, "visits", factors="a", balance_on="w", **more)
    assert refused.value.code == "unsupported_combination"
