"""What a report says beside its effects, and what it calls things."""

import gzip
import re

import numpy as np
import polars as pl
import pyreadstat
import pytest
from scipy import stats
from statsmodels.duration.survfunc import survdiff

import polars_blockfx as bfx
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.report.display import METHOD_NAMES
from tests.report.pages import NASTY, Page, assert_shows, report, untidy_trial

pytestmark = pytest.mark.usefixtures("undrawn")
ROWS = untidy_trial()
TIMES = ROWS.drop_nulls("cured").with_columns(t=pl.col("w") * 100)
LABELS = {"y": "Pressure (mmHg)", "a": "Drug", "b": "Diet", "x": "Age <i>at</i> entry", "sex": "Sex of patient"}


def write_labelled(path, rows=ROWS, labels=LABELS):
    writer = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav, ".xpt": pyreadstat.write_xport}[path.suffix]
    writer(rows.to_pandas(), str(path), column_labels=labels)
    return path


@pytest.mark.parametrize("name", ["t.dta", "t.sav", "t.xpt", "t.dta.gz"])
def test_a_files_variable_labels_name_the_results(tmp_path, undrawn, name):
    plain = write_labelled(tmp_path / name.removesuffix(".gz"))
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress(plain.read_bytes()))
    page = report(tmp_path / name, "Y", factors=["a", "b"], covariates="x", by="sex")
    assert "Effects on Pressure (mmHg), from" in page.sections["Summary"]
    assert {"Results for Pressure (mmHg)", "Subgroups by Sex of patient"} <= set(page.sections)
    assert list(page.table("Effects")) == ["Drug", "Diet", "Drug \N{MULTIPLICATION SIGN} Diet"]
    assert "Drug at Diet: 1" in page.table("Simple effects") and "Drug: 1, Diet: 0" in page.table("The arms")
    assert LABELS["x"] in page.table("Baseline") and "i" not in page.tags
    assert page.table("The file's labels")["a"]["label"] == "Drug"
    assert all(word in undrawn[0]().to_json(validate=False) for word in ("Drug", "Diet", "Pressure"))


CODED = {"y": "c_y", "a": "c_a", "b": "c_b", "x": "c_x", "kind": "c_kind", "site": "c_site", "sex": "c_sex"}
CODED |= {"cured": "c_cured", "t": "c_t", "w": "c_w", "ward": "c_ward", "within": "c_within", "visits": "c_visits"}
ALL_LABELS = {name: f"The {word.upper()}" for word, name in CODED.items()}
FEW_EVENTS = pl.col("cured") * (pl.col("a") == 0)


@pytest.mark.parametrize(
    ("change", "outcome", "given", "said"),
    [
        (
            [],
            ["c_y", "c_cured"],
            {"factors": ["c_a", "c_b"], "blocks": "c_site", "covariates": ["c_x", "c_kind"], "by": "c_sex"},
            ["Covariate 'The X' is missing", "For outcome 'The Y': Left out", "with no 'The Y'"],
        ),
        (
            [pl.when(pl.col("site") > 0).then("a").otherwise(0).alias("a")],
            "c_visits",
            {"factors": "c_a", "blocks": "c_site", "incomplete_blocks": "drop"},
            ["Block The SITE: 0 has no units with The A: 1"],
        ),
        (
            [pl.when(pl.col("sex") == "F").then("a").otherwise(pl.col("a") * (pl.col("site") > 0)).alias("a")],
            "c_visits",
            {"factors": "c_a", "blocks": "c_site", "by": "c_sex"},
            ["The SEX: M could not be analysed. Block The SITE: 0"],
        ),
        (
            [FEW_EVENTS.alias("cured")],
            bfx.Survival("c_t", "c_cured", horizon=150),
            {"factors": "c_a"},
            ["the arm with The A: 1 has no events", "Check that 'The CURED' marks", "Units with The A: 1 have no"],
        ),
        (
            [],
            bfx.Imputed("c_y", given="c_visits"),
            {"factors": "c_a", "weights": "c_w"},
            ["Imputed 'The Y' for", "The Y is missing at random given"],
        ),
        ([], bfx.Quantile("c_visits", 0.5), {"factors": "c_a"}, ["of The VISITS, the arm with The A: 0"]),
        (
            [pl.col("a").alias("b")],
            "c_visits",
            {"factors": ["c_a", "c_b", "c_within"], "method": "ols"},
            ["The A = The B", "is aliased with The", "Least squares is model-assisted"],
        ),
    ],
)
def test_warnings_and_notes_use_the_labels_too(tmp_path, undrawn, change, outcome, given, said):
    rows = ROWS.with_columns(*change, t=pl.col("w") * 100).rename(CODED)
    page = report(write_labelled(tmp_path / "t.dta", rows, ALL_LABELS), outcome, **given)
    text = " ".join(page.text.replace(page.code, "").split())
    assert [phrase for phrase in said if phrase not in text] == []
    # A column's own name is left only in the key to the labels, and in a way out that is to be typed.
    rest = re.sub(r"Imputed\('\w+'\)", "", text)
    assert sorted(re.findall(r"\bc_[a-z]+", rest)) == sorted(page.table("The file's labels"))
    charts = "".join(draw().to_json(validate=False) for draw in undrawn)
    assert not re.findall(r"\bc_[a-z]+", charts)


def test_a_warning_outside_the_page_keeps_the_columns_name(tmp_path):
    with pytest.warns(bfx.BlockfxWarning) as warned:
        page = report(write_labelled(tmp_path / "t.dta"), "visits", factors="a", covariates="x")
    assert "Covariate 'x' is" in str(warned[0].message) and f"Covariate {LABELS['x']!r} is" in page.text


def test_columns_that_share_a_label_stay_apart(tmp_path):
    path = write_labelled(tmp_path / "t.dta", labels={"a": "Arm", "b": "Arm", "y": "x"})
    page = report(path, "y", factors=["a", "b"], covariates="x")
    assert list(page.table("Effects"))[:2] == ["Arm (a)", "Arm (b)"] and "Results for x (y)" in page.sections


@pytest.mark.parametrize(
    ("time", "measure", "title"),
    [
        ("t", "risk", "the risk of the event (cured) by time 150"),
        ("os_months", "mean", "the time without the event (cured) up to 150 months"),
        ("holidays", "mean", "the time without the event (cured) up to time 150"),
    ],
)
def test_a_time_to_an_event_reads_as_a_sentence_with_its_horizon(time, measure, title):
    page = report(TIMES.rename({"t": time}), bfx.Survival(time, "cured", horizon=150, measure=measure), factors="a")
    assert f"Results for {title}" in page.sections
    assert re.search(r"Hazard ratio up to [^:]*150[^:]*: [^;]*; log-rank p", page.sections["Summary"])


def test_the_warning_of_a_censoring_flag_comes_first_and_once(blockfx):
    line = "report - --outcome t --event CNSR --horizon 150 --factors a --by sex -o -"
    page = Page(blockfx(line, stdin=TIMES.rename({"cured": "CNSR"}).write_csv()).stdout)
    assert page.sections["Summary"].startswith("Summary Check this first Column 'CNSR' is named like a flag")
    assert page.text.count("named like a flag") == 1
    assert "--censored CNSR" in page.text or "--success CNSR=0" in page.text


@pytest.mark.parametrize("more", [{}, {"by": "sex"}])
def test_a_covariates_gaps_are_counted_once(more):
    outcomes = [bfx.Survival("t", "cured", horizon=150), "visits"]
    page = report(TIMES, outcomes, factors="a", covariates="x", **more)
    assert re.findall(r"'x' is missing in (\d+) rows", page.text) == [str(TIMES["x"].null_count())]
    assert "other group" not in page.text


def test_methods_have_names_for_a_reader_and_the_softwares_only_under_methods():
    assert set(METHOD_NAMES) == set(METHODS) and len(set(METHOD_NAMES.values())) == len(METHODS)
    page = report(ROWS, "y", factors="a", covariates="x", method="cond2", by="sex")
    assert [name for name, text in page.sections.items() if re.search(r"\b(cond2?|unadj|inter)\b", text)] == ["Methods"]
    assert METHOD_NAMES["cond2"] in page.sections["Design"]


def test_weights_are_named_beside_the_results():
    page = report(ROWS, "y", factors="a", weights="w", by="sex")
    assert "units, weighted by w." in page.sections["Summary"]
    assert {"Effects, weighted by w", "Effects in each group, weighted by w"} <= {title for title, _ in page.tables}


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_each_effect_has_its_reference_mean_and_its_relative_effect(alternative):
    rows = ROWS.drop_nulls("b").with_columns(y=pl.col("w") * (1 + pl.col("a") / 4 + pl.col("b")))
    page = report(rows, "y", factors=["a", "b"], small_sample=False, null=0.1, alternative=alternative)
    cells = rows.group_by("a", "b").agg(pl.mean("y"), variance=pl.var("y") / pl.len())
    for title, term, part in [("Effects", "a", cells), ("Simple effects", "a at b=1", cells.filter(b=1))]:
        (control, control_variance), (treated, treated_variance) = (
            (side["y"].mean(), side["variance"].sum() / side.height**2) for side in (part.filter(a=0), part.filter(a=1))
        )
        error = np.sqrt(control_variance / control**2 + treated_variance / treated**2)
        limits = [-1.959964, 1.959964] if alternative == "two-sided" else [-1.644854]
        row = page.table(title)[term]
        assert_shows(row["reference mean"], control)
        assert_shows(row["relative effect"], *(100 * (treated / control * np.exp(z * error) - 1) for z in [0, *limits]))
    main = page.table("Effects")["a"]
    sentence = f"mean is {main['reference mean']}, so the relative effect is {main['relative effect'].split()[0]}"
    assert sentence in page.sections["Summary"]


@pytest.mark.parametrize("shift", [0.01, -5])
def test_there_is_no_relative_effect_on_a_mean_that_may_not_be_positive(shift):
    rows = ROWS.with_columns(y=pl.col("w") - pl.mean("w").over("a") + pl.col("a") + shift)
    row = report(rows, "y", factors="a").table("Effects")["a"]
    assert_shows(row["reference mean"], shift)
    assert "relative effect" not in row


def clustered(sizes, seed=3):
    random, ward = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    y = random.normal(size=len(sizes))[ward] + 2 * random.normal(size=ward.size) + 5 * (ward % 2)
    return pl.DataFrame({"ward": ward, "a": ward % 2, "y": y, "large": ward % 4 < 2, "odd": np.arange(y.size) % 2})


@pytest.mark.parametrize("more", [{}, {"method": "ols"}, {"blocks": "large", "clusters": ["large", "ward", "a"]}])
def test_clusters_have_their_sizes_their_correlation_and_the_design_effect(more):
    """The correlation solves the equations for the expected sums of squares, found here from projections."""
    sizes = np.random.default_rng(0).integers(1, 25, 20)
    rows = clustered(sizes)
    page = report(rows, "y", factors="a", **{"clusters": "ward"} | more)
    for arm, part in [("a=0", sizes[::2]), ("a=1", sizes[1::2]), ("All", sizes)]:
        shown = " ".join(list(page.table("Cluster sizes")[arm].values())[1:])
        assert_shows(shown, part.size, part.mean(), part.std(ddof=1), np.median(part), part.min(), part.max())

    y, wards, arms = rows["y"].to_numpy(), rows["ward"].to_dummies().to_numpy(), rows["a"].to_dummies().to_numpy()
    on_wards, on_arms = (columns @ np.linalg.pinv(columns.astype(float)) for columns in (wards, arms))
    between, within = on_wards - on_arms, np.eye(y.size) - on_wards
    noise = y @ within @ y / np.trace(within)
    shared = (y @ between @ y - noise * np.trace(between)) / np.trace(between @ wards @ wards.T.astype(float))
    correlation = shared / (shared + noise)
    same_ward = wards.astype(float) @ wards.T - np.eye(y.size)
    effect = (np.eye(y.size) + correlation * same_ward).sum() / y.size  # the variance of the mean, over 1 / n
    assert_shows(" ".join(list(page.table("Clustering")["y"].values())[1:]), correlation, effect, y.size / effect)


def test_clusters_of_one_row_or_from_moments_have_no_correlation():
    page = report(clustered([1] * 20), "y", factors="a", clusters="ward")
    assert page.table("Cluster sizes")["All"]["range"] == "1 to 1" and "intracluster" not in page.text
    stored = bfx.moments(clustered([3] * 20), "y", factors="a", clusters="ward")
    assert "There is no table of cluster sizes" in report(stored).text


def test_a_time_to_an_event_has_the_correlation_of_its_events():
    rows = clustered([6] * 20).with_columns(t=(pl.col("y") / 4).exp(), seen=True)
    page = report(rows, bfx.Survival("t", "seen", horizon=1.2), factors="a", clusters="ward")
    events = rows.with_columns(y=(pl.col("t") <= 1.2).cast(float))
    means = events.group_by("a", "ward").agg(pl.mean("y"), variance=pl.var("y"))
    between = 6 * means.select((pl.col("y") - pl.mean("y").over("a")).pow(2).sum()).item() / 18
    within = means["variance"].mean()
    (row,) = page.table("Clustering").values()
    assert_shows(row["intracluster correlation"], (between - within) / (between + 5 * within))


@pytest.mark.parametrize(("by", "spans"), [("large", False), ("odd", True)])
def test_a_subgroup_test_stays_out_of_the_summary_if_clusters_span_the_groups(by, spans):
    page = report(clustered([4] * 24), "y", factors="a", clusters="ward", by=by)
    assert ("share one effect" in page.sections["Summary"]) != spans
    assert page.text.count("take the groups to be independent") == page.text.count("to be independent") == spans
    assert page.table("Tests of heterogeneity")


def test_levels_that_are_words_name_the_arms_and_the_effects():
    rows = ROWS.drop_nulls(["kind", "y"]).with_columns(pl.col("kind").replace({"r": NASTY}))
    page = report(rows, "y", factors="kind", reference={"kind": "q"})
    assert set(page.table("The arms")) == {"p", "q", NASTY}
    test = stats.ttest_ind(*(rows.filter(kind=level)["y"] for level in "pq"), equal_var=False)
    assert_shows(page.table("Effects")["p vs q"]["p"], test.pvalue)


def test_a_subgroups_effect_has_that_groups_reference():
    page = report(ROWS, ["visits", "w"], factors="a", by="sex")
    headers, *shown = [rows for title, rows in page.tables if title == "Effects in each group"][1]
    for row, sex in zip(shown, "FM", strict=True):
        control, treated = (ROWS.filter(sex=sex, a=level)["w"].mean() for level in (0, 1))
        assert_shows(row[headers.index("reference mean")], control)
        assert_shows(row[headers.index("relative effect")].split()[0], 100 * (treated / control - 1))


def test_the_summary_tests_a_factor_of_several_levels_as_a_whole():
    rows = ROWS.drop_nulls(["y", "kind"])
    summary = report(rows, "y", factors="kind", method="ols", variance="pooled").sections["Summary"]
    test = stats.f_oneway(*(part["y"] for part in rows.partition_by("kind")))
    assert_shows(summary.split("F test of all the arms:")[1], test.pvalue)
    assert summary.count("reference level's mean") == 1 and summary.count("relative effect is") == 2


def test_an_arm_with_a_negative_mean_rules_out_every_relative_effect():
    rows = ROWS.with_columns(y=pl.col("w") + pl.col("a") + 10 * pl.col("b") - 2)
    assert "relative effect" not in report(rows, "y", factors=["a", "b"]).text


def test_the_summary_has_the_medians_and_says_which_hazard_ratio_and_test_it_gives(undrawn):
    rows = TIMES.with_columns(arm=pl.format("group {}", "a"), seen=True)
    page = report(rows, bfx.Survival("t", "seen", horizon=180), factors="arm")
    medians = [np.median(rows.filter(a=level)["t"]) for level in (0, 1)]
    stated = page.sections["Summary"].split("Median time to the event:")[1].split("Hazard")[0]
    assert_shows(stated, medians[0], 0, medians[1], 1)
    assert '"group 1"' in undrawn[0]().to_json(validate=False) and "arm=" not in undrawn[0]().to_json(validate=False)

    rows = TIMES.with_columns(lost=(pl.col("cured") == 0) & (pl.col("f") == 0))
    outcome = bfx.Survival("t", "cured", competing="lost", horizon=150, measure="risk")
    summary = report(rows, outcome, factors="a", clusters="ward").sections["Summary"]
    assert "Cause-specific hazard ratio up to time 150" in summary and "robust log-rank p" in summary


def test_a_factor_of_doses_gets_its_trends_and_one_of_codes_does_not():
    rows = ROWS.with_columns(dose=pl.col("f").replace({3: 8}) * 25, y=pl.col("w") + pl.col("f"))
    _, linear, quadratic = next(table for title, table in report(rows, "y", factors="dose").tables if title == "Trends")
    doses, means = rows.group_by("dose").agg(pl.mean("y")).to_numpy().T
    assert_shows(linear[2], np.polyfit(doses, means, 1)[0])
    assert float(quadratic[2]) == pytest.approx(np.polyfit(doses, means, 2)[0], rel=2e-3)
    assert "Trends" not in report(rows, "y", factors="f").text


def test_a_factor_of_several_levels_gets_its_log_rank_test():
    rows = TIMES.drop_nulls("kind")
    row = report(rows, bfx.Survival("t", "cured", horizon=150), factors="kind").table("Log-rank tests")["kind"]
    time, event = rows["t"].to_numpy(), rows["cured"].to_numpy()
    statistic, p = survdiff(np.minimum(time, 150), event * (time <= 150), rows["kind"].to_numpy())
    assert_shows(f"{row['chi-squared']} {row['df']} {row['p']}", statistic, 2, p)


def test_a_quantile_of_a_score_about_zero_has_no_relative_effect_and_its_columns_correlation():
    rows = clustered([20] * 20).with_columns(pl.col("y") - pl.mean("y").over("a") + 1e-9)
    page = report(rows, bfx.Quantile("y", 0.9), factors="a", clusters="ward")
    assert "relative effect" not in page.text and "difference in 0.9 quantiles" in page.sections["Design"]
    assert page.table("Clustering") == report(rows, "y", factors="a", clusters="ward").table("Clustering")


def test_the_summary_counts_the_imputed_outcomes():
    summary = report(ROWS, bfx.Imputed("y", given="w"), factors="a").sections["Summary"]
    assert f"The outcome was imputed for {ROWS['y'].null_count()} of them" in summary


@pytest.mark.parametrize(("time", "unit"), [("os_months", " months"), ("holidays", "")])
def test_an_effect_on_a_restricted_mean_has_the_unit_of_its_times(undrawn, time, unit):
    page = report(TIMES.rename({"t": time}), bfx.Survival(time, "cured", horizon=150), factors="a")
    assert re.search(rf"an estimated [\d.]+{unit} (higher|lower)", page.sections["Summary"])


def test_a_subgroup_test_stays_out_of_the_summary_if_clusters_hold_blocks_of_several_groups():
    rows = clustered([4] * 24).sort("ward").with_columns(a=pl.int_range(96) % 2, period=pl.int_range(96) // 2 % 2)
    page = report(rows, "y", factors="a", blocks=["ward", "period"], clusters="ward", by="period", method="ols")
    assert page.table("Tests of heterogeneity") and "share one effect" not in page.sections["Summary"]
