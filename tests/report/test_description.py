"""The report's counts, baseline and raw figures equal those worked out from the rows."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source
from scipy import stats

import polars_blockfx as bfx
from tests.report.pages import Page, assert_shows, report, untidy_trial
from tests.support import connect

pytestmark = pytest.mark.usefixtures("undrawn")
ROWS = untidy_trial()
DESIGN = {"factors": ["a", "b"], "blocks": "site", "covariates": ["x", "kind"]}


def arms(rows, factors=("a", "b")):
    for levels, part in rows.drop_nulls(factors).group_by(factors):
        yield ", ".join(f"{name}={level}" for name, level in zip(factors, levels, strict=True)), part


def repeated(rows):
    return rows.filter(pl.col("f") > 0).with_columns(pl.int_ranges("f").alias("copy")).explode("copy")


def check_flow(page, rows, outcome="y", factors=("a", "b")):
    table = page.table("Units by arm")
    for arm, part in [*arms(rows, factors), ("All", rows)]:
        placed = part.drop_nulls(["site", *factors])
        assert_shows(table[arm]["read"], part.height)
        assert_shows(table[arm]["no arm or block"], part.height - placed.height)
        assert_shows(table[arm]["no outcome"], placed[outcome].null_count())
        assert_shows(table[arm]["analysed"], placed[outcome].count())
        if "clusters analysed" in table[arm]:
            assert_shows(table[arm]["clusters analysed"], placed.drop_nulls(outcome)["ward"].n_unique())


def check_raw(page, rows, factors=("a", "b")):
    for arm, part in arms(rows.drop_nulls(["site", "y"]), factors):
        assert_shows(page.table("The arms")[arm]["raw mean (SD)"], part["y"].mean(), part["y"].std())


def check_baseline(page, rows, factors=("a", "b")):
    table = page.table("Baseline")
    for arm, part in [*arms(rows, factors), ("All", rows.drop_nulls(factors))]:
        assert_shows(table["x"][arm], part["x"].mean(), part["x"].std())
        counts = {"x: missing": part["x"].null_count(), "kind: missing": part["kind"].null_count()}
        for label, count in (counts | {"kind: q": (part["kind"] == "q").sum()}).items():
            assert_shows(table[label][arm], count, 100 * count / part.height)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"weights": "w"},
        {"frequency": "f"},
        {"clusters": "ward", "weights": "w", "frequency": "f"},
        {"clusters": "ward", "average": "clusters"},
        {"clusters": "ward", "weights": "w", "method": "ols"},
    ],
    ids=str,
)
def test_every_design_describes_single_rows(more):
    page, rows = report(ROWS, "y", **DESIGN, **more), repeated(ROWS) if "frequency" in more else ROWS
    check_flow(page, rows)
    check_raw(page, rows)
    check_baseline(page, rows)
    assert_shows(page.table("Units by arm")["In none of these"]["read"], rows["b"].null_count())
    assert ("not weighted" in page.sections["Results for y"]) == bool({"weights", "average"} & set(more))


def test_a_split_plot_is_described_from_rows_and_not_from_its_moments():
    design, factors = DESIGN | {"factors": ["a", "within"], "clusters": "ward"}, ("a", "within")
    page = report(ROWS, "y", **design)
    check_flow(page, ROWS, factors=factors)
    check_raw(page, ROWS, factors)
    check_baseline(page, ROWS, factors)
    page = report(bfx.moments(ROWS, "y", **design))
    check_flow(page, ROWS, factors=factors)
    assert list(page.table("The arms")["a=0, within=0"]) == ["arm", "units", "adjusted mean", "95% interval"]
    assert "Raw figures are left out" in page.text
    assert "do not give these" in page.sections["Baseline characteristics"]


def stream():
    return pa.RecordBatchReader.from_batches(ROWS.to_arrow().schema, ROWS.to_arrow().to_batches())


@pytest.mark.parametrize("source", [ROWS.to_pandas, lambda: connect().from_arrow(ROWS.to_arrow()), stream])
def test_every_source_gives_the_same_tables(source):
    design = {"factors": "a", "covariates": ["x", "kind"], "weights": "w", "by": "sex"}
    assert report(source(), "y", **design).tables == report(ROWS, "y", **design).tables


def test_a_source_that_is_spent_after_one_reading_is_described_by_its_moments():
    batches = iter([ROWS])
    once = register_io_source(lambda *_: batches, schema=ROWS.schema)
    page = report(once, "y", **DESIGN, by="sex")
    check_flow(page, ROWS)
    check_raw(page, ROWS)
    check_baseline(page, ROWS.drop_nulls(["site", "y"]))
    assert "the units analysed for y" in page.text
    assert page.table("Effects") == report(ROWS, "y", **DESIGN).table("Effects")


def test_stored_totals_give_weighted_means_and_no_deviations():
    page = report(bfx.moments(ROWS, "y", **DESIGN, clusters="ward", weights="w"))
    check_flow(page, ROWS)
    for arm, part in arms(ROWS.drop_nulls(["site", "y"])):
        seen, weights = part.drop_nulls("x"), part["w"]
        assert_shows(page.table("The arms")[arm]["raw mean"], part["y"].dot(weights) / weights.sum())
        assert_shows(page.table("Baseline")["x"][arm], seen["x"].dot(seen["w"]) / seen["w"].sum())
        assert_shows(page.table("Baseline")["kind: q"][arm], 100 * part.filter(kind="q")["w"].sum() / weights.sum())
    assert "weighted as in the analysis" in page.sections["Results for y"]


def test_stored_groups_that_may_share_clusters_are_not_pooled():
    with pytest.raises(bfx.BlockfxError, match="several groups of sex"):
        report(bfx.moments(ROWS, "y", factors="a", clusters="ward", by="sex"))


@pytest.mark.parametrize("more", [{}, {"clusters": "ward"}])
def test_a_ratio_shows_its_two_totals(more):
    page = report(ROWS, ["y", bfx.Ratio("cured", "visits")], factors=["a", "b"], blocks="site", **more)
    check_raw(page, ROWS)
    for arm, part in arms(ROWS.drop_nulls(["site", "cured"])):
        top, bottom = part["cured"].sum(), part["visits"].sum()
        assert_shows(page.table("The arms", 1)[arm]["raw ratio"], top, bottom, top / bottom)


def test_a_cell_with_no_denominator_still_counts_in_a_raw_ratio():
    rows = ROWS.with_columns(visits=pl.col("visits") * (pl.col("site") > 0))
    page = report(rows, bfx.Ratio("cured", "visits"), factors="a", blocks="site")
    for arm, part in arms(rows.drop_nulls(["site", "cured"]), ["a"]):
        top, bottom = part["cured"].sum(), part["visits"].sum()
        assert_shows(page.table("The arms")[arm]["raw ratio"], top, bottom, top / bottom)


def test_yes_and_no_read_as_events_and_percentage_points():
    page = report(ROWS, "cured", factors="a", small_sample=False, null=0.05)
    treated, control = (ROWS.filter(a=level)["cured"].drop_nulls() for level in (1, 0))
    assert_shows(page.table("The arms")["a=1"]["events / n"], treated.sum(), treated.len(), 100 * treated.mean())
    assert_shows(page.table("The arms")["a=0"]["adjusted %"], 100 * control.mean())
    change, error = treated.mean() - control.mean(), sum(each.var() / each.len() for each in (treated, control)) ** 0.5
    row = page.table("Effects: risk differences, in percentage points")["a"]
    assert_shows(row["95% interval"], *(100 * (change + z * error) for z in (-1.959964, 1.959964)))
    assert f"{100 * change:.2f} percentage points higher" in page.sections["Summary"]
    assert "lies above the value tested, 5." in page.sections["Summary"]


@pytest.mark.parametrize("values", [[0.5] * 8 + [2.0], [1e-12, 2e-12, 0.0], [1.0, 2.0, 1.0]])
def test_other_outcomes_are_not_taken_for_yes_and_no(values):
    """The first has the mean and the variance of six events in nine."""
    rows = pl.DataFrame({"y": values * 2, "a": [0] * len(values) + [1] * len(values)})
    assert "raw mean (SD)" in report(rows, "y", factors="a").table("The arms")["a=0"]


@pytest.mark.parametrize("more", [{}, {"weights": "w"}])
def test_the_rows_of_a_dropped_block_are_counted_and_not_described(more):
    rows = ROWS.filter((pl.col("site") != 2) | (pl.col("a") == 0))
    page = report(rows, "y", **DESIGN, incomplete_blocks="drop", **more)
    lost = rows.filter(site=2).drop_nulls(["y", "b"]).height
    assert_shows(page.table("Units by arm")["All"]["in incomplete blocks"], lost)
    check_raw(page, rows.filter(pl.col("site") != 2))


def test_a_design_of_many_arms_is_described_level_by_level():
    rows = ROWS.drop_nulls("kind")
    page = report(rows, "y", factors=["a", "within", "kind", "f"], method="ols", max_order=1)
    for factor in ("a", "kind", "f"):
        check_raw(page, rows.with_columns(site=0), [factor])


@pytest.mark.parametrize(("source", "more"), [("t.csv", ""), ("t.csv", "--frequency f"), ("-", "")])
def test_a_filter_is_counted_by_arm_where_the_file_can_be_read_again(blockfx, source, more):
    ROWS.write_csv("t.csv")
    line = f"report {source} --outcome y --factors a --clusters ward --where 'visits > 0' {more} -o -"
    page = Page(blockfx(line, stdin=ROWS.write_csv()).stdout)
    rows, table = repeated(ROWS) if more else ROWS, page.table("Units by arm")
    for arm, part in [*arms(rows, ["a"]), ("All", rows)]:
        if source == "-" and arm != "All":
            assert table[arm]["read"] == table[arm]["filtered out"] == "-"
        else:
            assert_shows(table[arm]["read"], part.height)
            assert_shows(table[arm]["filtered out"], (part["visits"] == 0).sum())
    check_raw(page, rows.filter(pl.col("visits") > 0).with_columns(site=0), ["a"])


def test_unplanned_shares_and_uneven_gaps_are_tested_and_open_the_report():
    rows = ROWS.with_columns(y=pl.when((pl.col("a") == 0) | (pl.col("f") > 0)).then("y"))
    page = report(rows, "y", factors="a", shares=[2, 1])
    counts = rows.group_by("a").agg(pl.col("y").count(), gaps=pl.col("y").null_count()).drop("a").to_numpy()
    pearson = stats.chi2_contingency(counts, correction=False).statistic
    missing = page.sections["Units"].split("in all arms: ")[1].split(", p")[0]
    assert_shows(missing, pearson * (rows.height - 1) / rows.height, 1)
    assert_shows(page.table("Assigned against planned")["a=0"]["planned"], rows.height * 2 / 3)
    totals = page.sections["Units"].split("Totals: ")[1].split(", p")[0]
    assert_shows(totals, stats.chisquare(counts.sum(axis=1), rows.height * np.array([2, 1]) / 3).statistic, 1)
    assert all(part in page.sections["Summary"] for part in ("do not fit the planned", "differ in how often y"))
    even = report(ROWS, "y", factors="a", clusters="ward", weights="w", method="ols", shares=[1, 1])
    assert_shows(even.table("Assigned against planned")["a=0"]["assigned"], ROWS.filter(a=0)["ward"].n_unique())
    assert not any(part in even.sections["Summary"] for part in ("do not fit the planned", "differ in how often y"))


@pytest.mark.parametrize("more", [{}, {"clusters": "ward"}, {"frequency": "f"}, {"blocks": "sex"}])
def test_an_imputed_outcome_is_counted_and_tested_as_it_was_observed(more):
    lost = np.random.default_rng(2).random(ROWS.height) < 0.05 + 0.3 * ROWS["a"].to_numpy()
    rows = ROWS.with_columns(y=pl.when(~pl.Series(lost)).then("y"))
    page, plain = (report(rows, outcome, factors="a", **more) for outcome in (bfx.Imputed("y", given="w"), "y"))
    for arm, counts in page.table("Units by arm").items():
        dropped = plain.table("Units by arm")[arm]
        assert (counts["of which imputed"], counts["of which observed"]) == (dropped["no outcome"], dropped["analysed"])
        assert "no outcome" not in counts
    test = plain.sections["Units"].partition("Test that y is missing")[2].partition("0001.")[0]
    assert "chi-squared" in test and f"Test that y is missing{test}" in page.sections["Units"]
    assert "differ in how often y is missing" in page.sections["Summary"]
    assert "leaving those rows out" not in page.text and "missing outcomes" not in page.sections.get("Appendix", "")


def test_stored_moments_of_an_imputed_outcome_do_not_claim_that_none_was_missing():
    page = report(bfx.moments(ROWS, bfx.Imputed("y", given="w"), factors="a"))
    assert "no outcome" not in page.table("Units by arm")["All"]
    assert "There is no test of whether y is missing alike" in page.text
