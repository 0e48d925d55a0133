"""What the report says, and in what order."""

import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from tests.estimation.test_error_strata import POOLED, by_rows, design, with_numbered_plots
from tests.report.pages import NASTY, NASTY_COLUMNS, NASTY_FRAME, Page, assert_shows, report, untidy_trial
from tests.support import TRIAL, TRIAL_COLUMNS

FRAME, ROWS = pl.read_csv(TRIAL), untidy_trial()


def welch(rows, outcome="y", factor="a", **options):
    treated, control = (rows.filter(pl.col(factor) == level)[outcome].drop_nulls().to_numpy() for level in (1, 0))
    return treated.mean() - control.mean(), stats.ttest_ind(treated, control, equal_var=False, **options)


def test_the_report_is_whole_offline_and_escaped():
    frame = NASTY_FRAME.with_columns(pl.when(pl.col("patient") > 3).then(pl.nth(-1)))
    with pytest.warns(bfx.BlockfxWarning, match="Left out 3 rows"):
        page = report(frame, **NASTY_COLUMNS, by="sex", title=NASTY, p_adjust="holm", command=NASTY)
    assert page.tags.count("svg") == 6
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert list(page.sections)[1:] == [
        *("Summary", "Design", "Units", "Baseline characteristics", f"Results for y{NASTY}"),
        *("Subgroups by sex", "Methods", "Appendix"),
    ]
    assert page.code == NASTY
    assert "Left out 3 rows" in page.sections["Summary"]
    assert all(part in page.sections["Methods"] for part in ("Holm", "Hanzhong Liu", bfx.__version__))
    assert all(part in page.sections["Appendix"] for part in ("Methods compared", "An ellipse holds"))


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_the_summary_states_welchs_answer(undrawn, alternative):
    rows = ROWS.with_columns(y=pl.col("y") - 4 * pl.col("a"))
    change, test = welch(rows, alternative=alternative)
    summary = report(rows, "y", factors="a", alternative=alternative).sections["Summary"]
    sentence = summary.split("a, 1 vs 0: ")[1].split("p ")[0]
    assert_shows(sentence, -change, 95, *filter(np.isfinite, test.confidence_interval()))
    assert "lower" in sentence
    assert ("or less" in sentence) == (alternative == "less")
    assert "The interval excludes zero" in summary


def test_simple_effects_are_comparisons_within_a_level(undrawn):
    table = report(ROWS, "y", factors=["a", "b"]).table("Simple effects")
    for factor, other, level in [("a", "b", 0), ("b", "a", 1)]:
        change, test = welch(ROWS.filter(pl.col(other) == level), factor=factor)
        assert_shows(table[f"{factor} at {other}={level}"]["estimate"], change)
        assert_shows(table[f"{factor} at {other}={level}"]["95% interval"], *test.confidence_interval())


def test_subgroups_have_their_own_effects_a_test_and_a_reason_where_they_fail(undrawn):
    rows = ROWS.with_columns(scale=pl.when(pl.col("ward") == 0).then(pl.lit("lone")).otherwise("sex"))
    page = report(rows, ["y", "visits"], factors="a", by="scale")
    (shown, _) = [rows for title, rows in page.tables if title == "Effects in each group"]
    found = [welch(rows.filter(scale=sex)) for sex in "FM"]
    for row, (change, test) in zip(shown[1:], found, strict=True):
        assert_shows(" ".join(row[4:6]), change, *test.confidence_interval())
    variances = [(change / test.statistic) ** 2 for change, test in found]
    squared = (found[0][0] - found[1][0]) ** 2 / sum(variances)
    df = sum(variances) ** 2 / sum(each**2 / test.df for each, (_, test) in zip(variances, found, strict=True))
    assert_shows(page.table("Tests of heterogeneity")["a"]["p"], stats.f.sf(squared, 1, df))
    assert "scale=lone could not be analysed. Factor 'a' has only one level" in page.text
    assert "`reason`" not in page.text
    assert_shows(page.table("Effects", 1)["a"]["estimate"], welch(rows, "visits")[0])


def test_pooled_least_squares_gets_the_analysis_of_variance(undrawn):
    rows = ROWS.drop_nulls(["y", "kind"])
    test = stats.f_oneway(*(part["y"] for part in rows.partition_by("kind")))
    term, residual = report(rows, "y", factors="kind", method="ols", variance="pooled").table("Analysis of").values()
    assert_shows(
        " ".join([term["F"], term["df"], residual["df"], term["p"]]), test.statistic, 2, rows.height - 3, test.pvalue
    )


def test_a_strip_plot_gets_its_strata_its_precision_and_lettered_means(undrawn):
    rows, columns = design("strips")
    rows = rows.with_columns(y=pl.col("y") + 20 * pl.col("b"), z=-pl.col("y"))
    page = report(rows, **columns | POOLED | {"outcome": ["y", "z"]}, p_adjust="max_t")
    lines = by_rows(rows, ["a", "b"], ["rep"], columns["error_strata"])
    shown = next(table for title, table in page.tables if title == "Analysis of variance")
    for cells, (_, term, *figures) in zip(shown[2:], lines.rows(), strict=True):
        assert cells[1] == term.replace(":", " \N{MULTIPLICATION SIGN} ")
        assert_shows(" ".join(cells[2:4]), *figures)
    errors = lines.filter(term="residual").select(pl.col("sum_squares") / pl.col("df")).to_series().to_numpy()
    text = page.sections["Results for y"]
    variation, differences = text.split("Coefficient of variation:")[1].split("Means by")[0].split("between means")
    assert_shows(variation, *(100 * np.sqrt(errors) / rows["y"].mean()))
    assert_shows(differences, np.sqrt(2 * errors[0] / 12), 4, np.sqrt(2 * errors[1] / 9), 6)
    assert [row["letters"] for row in page.table("Means by b").values()] == [*"dcba"]
    assert "Coefficient of variation" not in page.sections["Results for z"]
    assert "units named by rep and a, and by rep and b" in page.sections["Methods"]
    assert "individually" not in page.sections["Methods"]
    assert "to each rep:a, each rep:b, each row" in page.sections["Design"]


def test_error_strata_of_any_columns_go_with_subgroups_and_not_with_tests_of_counts(undrawn):
    rows, columns, _ = with_numbered_plots()
    rows = rows.with_columns(half=pl.col("rep") // 2)
    lost = rows.with_columns(y=pl.when(pl.col("rep") < 2).then("y"))
    assert "the rows are not the units" in report(lost, **columns).sections["Methods"]
    with pytest.raises(bfx.BlockfxError) as refusal:
        report(rows, **columns, shares=[1] * 12)
    assert refusal.value.code == "unsupported_combination"
    grouped, whole = (report(rows, **columns, by=by).table("Analysis of variance") for by in ("half", None))
    assert grouped == whole


def test_a_fraction_opens_with_its_aliases_and_has_a_half_normal_plot(undrawn):
    a, b, c = np.indices((2, 2, 2)).reshape(3, -1)
    rows = pl.DataFrame({"a": a, "b": b, "c": c, "d": a ^ b, "e": a ^ c, "f": b ^ c, "g": a ^ b ^ c})
    page = report(rows.with_columns(y=ROWS["w"][:8]), "y", factors=rows.columns, method="ols", max_order=1)
    assert "includes its aliases" in page.sections["Summary"]
    assert "Half-normal plot" in page.text
    assert "Joint test" not in page.text


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, ["randomized individually within blocks", "two-sided", "of Liu, Ren and Yang"], ["extension", "filter"]),
        ({"clusters": "ward"}, ["whole clusters (ward) were randomized", "not in that paper"], ["individually"]),
        ({"clusters": "ward", "factors": ["a", "within"]}, ["with within randomized within each"], ["individually"]),
        ({"alternative": "greater", "null": -1}, ["one-sided, for an effect greater than -1"], ["two-sided"]),
        ({"sequential": 900}, ["confidence sequences", "900 units"], ["intervals use"]),
        ({"method": "ols"}, ["least squares", "model-assisted", "HC2"], ["Liu", "conservative"]),
        ({"method": "shrink", "covariates": "x"}, ["goes beyond", "Missing values of x"], ["fixed rule"]),
        ({"estimand": "population", "small_sample": False}, ["from a population", "normal"], ["Satterthwaite"]),
        ({"weights": "w", "level_weights": {"a": {0: 4, 1: 1}}}, ["weighted by w", "Averages over a"], ["adjusting"]),
    ],
)
def test_the_methods_paragraph_says_what_was_done_and_no_more(undrawn, options, said, unsaid):
    text = report(ROWS, "y", **{"factors": "a", "blocks": "site"} | options).sections["Methods"].split("Computed")[0]
    assert [part for part in said if part not in text] == []
    assert [part for part in unsaid if part in text] == []


def test_the_methods_paragraph_follows_what_the_data_allowed(undrawn):
    frame = FRAME.with_columns(size=1).filter((pl.col("site") != "west") | (pl.col("diet") == "no"))
    page = report(frame, **TRIAL_COLUMNS | {"covariates": ["size", "age"]}, incomplete_blocks="drop")
    assert all(part in page.sections["Methods"] for part in ("adjusting for age.", "Blocks that lack an arm"))
    assert "size (dropped), age" in page.sections["Design"]
    lone = FRAME.unique(["site", "drug", "diet"], keep="first")
    assert "by analysis of covariance" in report(lone, **TRIAL_COLUMNS | {"covariates": "baseline"}).sections["Methods"]
    thin = lone.filter(pl.col("site").is_in(["east", "west"]))
    assert "There is no joint test" in report(thin, **TRIAL_COLUMNS | {"covariates": None}).text


def test_the_command_and_the_call_that_are_shown_repeat_the_report(undrawn, blockfx):
    ROWS.write_csv("my trial.csv")
    flags = "--outcome y,cured --factors a --covariates x --levels a=1,0 --title 'A $trial'"
    blockfx(f"report 'my trial.csv' {flags} -o r.html --where", "sex = 'F'")
    first = Path("r.html").read_text(encoding="utf-8")
    Path("r.html").unlink()
    blockfx("", *shlex.split(Page(first).code.replace("\\\n", ""))[1:])
    assert Path("r.html").read_text(encoding="utf-8") == first

    file = bfx.File(Path("my trial.csv"), where="sex = 'F'", missing=[-99])
    page = bfx.html_report(file, ["y", bfx.Ratio("cured", "visits")], factors=iter("a"), levels={"a": (1, 0)})
    assert eval(Page(page).code) == page


def test_a_one_sided_test_says_nothing_of_the_other_side():
    frame = pl.DataFrame({"a": [0, 1] * 20}).with_columns(y=10 * pl.col("a") + pl.int_range(40) % 3)
    summary = report(frame, "y", factors="a", alternative="less").sections["Summary"]
    assert "do not show an effect less than zero" in summary and "compatible with no effect" not in summary


def test_the_summary_says_when_the_test_of_heterogeneity_lacks_a_group():
    row = pl.int_range(120, eager=True)
    frame = pl.DataFrame({"g": row % 3, "a": row // 3 % 2, "y": (row % 7 < 3) & (row % 3 < 2)})
    summary = report(frame, "y", factors="a", by="g").sections["Summary"]
    assert "2 of the 3 groups share one effect" in summary and "leaves out the group with g=2" in summary


def test_filtered_rows_with_no_arm_count_as_read(tmp_path):
    frame = pl.DataFrame({"a": [0, 1] * 18 + [None] * 4, "y": range(40), "keep": [1, 1, 0, 1] * 10})
    frame.write_csv(tmp_path / "t.csv")
    total = report(bfx.File(tmp_path / "t.csv", where="keep = 1"), "y", factors="a").table("Units by arm")["All"]
    assert (total["read"], total["filtered out"], total["no arm"], total["analysed"]) == ("40", "10", "3", "27")


def field_trial(shape, interaction):
    """Simulated: three replicates of a factorial in dose, care and variety, where the dose may suit one variety."""
    rep, dose, care, variety = np.indices((3, *shape)).reshape(4, -1)
    noise = np.random.default_rng(5).normal(size=rep.size)
    y = 50 + dose + interaction * dose * (variety == 1) + noise
    return pl.DataFrame({"rep": rep, "dose": 40 * dose, "care": care, "variety": variety, "y": y})


FIELD = {"factors": ["dose", "care", "variety"], "blocks": "rep", "method": "ols", "variance": "pooled"}


def test_of_too_many_simple_effects_the_page_has_those_of_the_significant_interaction(undrawn):
    rows = field_trial((5, 3, 3), 2)
    page = report(rows, "y", **FIELD, confidence=0.999)
    table, mean = page.table("Simple effects"), lambda **levels: rows.filter(**levels)["y"].mean()
    assert len(table) == 4 * 3 + 2 * 5 and not any("care" in term for term in table)
    row = table["variety: 1 vs 0 at dose=160"]
    assert_shows(row["estimate"], mean(variety=1, dose=160) - mean(variety=0, dose=160))
    assert_shows(row["reference mean"], mean(variety=0, dose=160))
    assert page.text.count("look also at the simple effects") == 2 and "do not allow for that choice" in page.text
    assert "may hide a difference" in page.sections["Summary"]
    (drawn,) = [draw.args[0] for draw in undrawn if draw.func.__name__ == "interaction"]
    assert drawn.filter(dose=160, variety=1)["estimate"].item() == pytest.approx(mean(variety=1, dose=160))


@pytest.mark.parametrize(("shape", "interaction"), [((5, 3, 3), 0), ((8, 2, 8), 2)])
def test_the_page_does_not_refer_to_simple_effects_that_it_lacks(undrawn, shape, interaction):
    page = report(field_trial(shape, interaction), "y", **FIELD, confidence=0.999)
    assert "There is no table of simple effects" in page.text and "look also" not in page.text
    assert ("these averages may hide a difference" in page.text) == bool(interaction)


def test_many_interactions_have_a_table_of_their_own(undrawn):
    rows = field_trial((5, 3, 3), 2)
    page, effects = report(rows, "y", **FIELD), bfx.effects(rows, "y", **FIELD)
    mains, interactions = page.table("Effects"), page.table("Interactions")
    assert len(mains) == 8 and "relative effect" in mains["care: 1 vs 0"]
    for row, estimate in zip([*mains.values(), *interactions.values()], effects["estimate"], strict=True):
        assert_shows(row["estimate"], estimate)


def test_subgroups_that_all_fail_leave_their_reasons_and_no_empty_test(undrawn):
    page = report(ROWS.with_columns(group="a"), "visits", factors="a", clusters="ward", by="group")
    assert page.sections["Subgroups by group"].count("could not be analysed") == 2
    assert "Welch" not in page.text and "rough guide" not in page.text


def test_without_blocks_a_slope_for_each_arm_is_listed_once(undrawn):
    given = {"factors": "a", "covariates": "w"}
    both = bfx.compare(ROWS, "visits", **given, methods=["adj", "inter"]).filter(pl.col("method") != "unadj")
    assert np.allclose(*both["estimate", "std_error"].to_numpy(), rtol=1e-9)
    page = report(ROWS, "visits", **given)
    assert "block and arm" not in page.text and 'here the same as "adj"' in page.sections["Methods"]
