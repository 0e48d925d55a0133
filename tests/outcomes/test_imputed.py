"""Imputed outcomes: against the rows, against maximum likelihood, and where the units are few."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import polars_blockfx as bfx
from benchmarks.outcomes import EFFECT, dropout
from tests.reference_outcomes import imputed_values
from tests.sql_calls import effects_in_sql, registered
from tests.support import assert_same_numbers, real_data

pytestmark = pytest.mark.filterwarnings("ignore::polars_blockfx.BlockfxWarning")
VISITS = ["v0", "v1", "v2", "v3"]
LAST = bfx.Imputed("v3", given=VISITS[:-1])
ROLES = {"factors": "a", "blocks": "block", "covariates": "x"}


def trial(units=240, blocks=3, **design):
    return dropout(units, blocks, draws=1, **design).fill_nan(None)


def codes(fit):
    return set(fit.diagnostics["code"])


def note(fit):
    return fit.diagnostics.filter(code="imputed")["message"].item()


def test_the_antidepressant_trial_is_near_its_mixed_model():
    outcome = bfx.Imputed("visit7", given=["visit4", "visit5", "visit6"])
    row = bfx.effects(real_data("antidepressant.csv"), outcome, factors="therapy", covariates="baseline").row(
        0, named=True
    )
    assert abs(row["estimate"] + 2.802) < 0.15 * 1.114 and row["std_error"] == pytest.approx(1.114, rel=0.05)
    assert row["n"] == 172


@pytest.mark.parametrize("method", ["unadj", "adj", "cond", "cond2", "inter"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_is_the_plain_analysis_of_values_worked_out_from_the_rows(method, weights):
    rows = trial(leaving=-2.6).with_columns(w=1 + (pl.int_range(pl.len()) // 6 % 3 if weights else 0.0))
    columns = (rows[name].to_numpy() for name in (VISITS, ["x"], "block", "a", "w"))
    expected = rows.with_columns(y=imputed_values(*columns))
    given = ROLES | {"method": method, "weights": weights}
    assert_same_numbers(bfx.effects(rows, LAST, **given), bfx.effects(expected, "y", **given))


@pytest.mark.parametrize("roles", [{}, {"clusters": "unit"}, {"by": "block", "blocks": None}])
def test_with_no_gaps_in_the_outcome_it_is_the_plain_outcome(roles):
    rows = trial(60, leaving=-99, gaps=0.3, cluster_size=3)
    assert rows["v1"].has_nulls()
    assert_same_numbers(bfx.effects(rows, LAST, **ROLES | roles), bfx.effects(rows, "v3", **ROLES | roles), 1e-12)


def test_a_group_without_gaps_is_plain_beside_one_that_has_them():
    whole, gappy = trial(leaving=-99).with_columns(g=0), trial().with_columns(g=1)
    table = bfx.effects(pl.concat([whole, gappy]), LAST, **ROLES, by="g")
    assert_same_numbers(table, pl.concat([bfx.effects(whole, "v3", **ROLES), bfx.effects(gappy, LAST, **ROLES)]))


def likeliest_means(y):
    """The means of a normal vector with gaps, by maximizing the likelihood of what was observed."""
    size, seen = y.shape[1], ~np.isnan(y)
    patterns = [(kept, y[(seen == kept).all(axis=1)][:, kept]) for kept in np.unique(seen, axis=0) if kept.any()]

    def deviance(parameters):
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = parameters[size:]
        total = 0
        for kept, values in patterns:
            covariance, apart = (root @ root.T)[np.ix_(kept, kept)], values - parameters[:size][kept]
            total += len(values) * np.linalg.slogdet(covariance)[1] + (apart @ np.linalg.inv(covariance) * apart).sum()
        return total / len(y)

    return minimize(deviance, np.append(np.zeros(size), np.eye(size)[np.tril_indices(size)]), tol=1e-9).x[:size]


def test_gaps_before_a_later_visit_give_maximum_likelihood():
    rows = trial(3000, 1, gaps=0.3)
    expected = [likeliest_means(rows.filter(a=arm)[VISITS[1:]].to_numpy())[-1] for arm in (0, 1)]
    means = bfx.fit(rows, bfx.Imputed("v3", given=["v1", "v2"]), factors="a").arm_means()["estimate"]
    # The residual variances are unbiased ones, which differ from the likeliest in their third digit.
    assert means.to_list() == pytest.approx(expected, abs=3e-4)


def test_small_blocks_get_the_missing_plot_estimate_of_least_squares():
    rows = trial(90, 30, arms=3, visits=1, leaving=-1.2)
    fit = bfx.fit(rows, bfx.Imputed("v0"), factors="a", blocks="block")
    expected = bfx.effects(rows, "v0", factors="a", blocks="block", method="ols")
    assert fit.effects()["estimate"].to_list() == pytest.approx(expected["estimate"].to_list(), abs=1e-10)
    assert fit.n == 90 and "weak_imputation" not in codes(fit)


def test_thin_arms_share_the_slopes_of_an_analysis_of_covariance():
    rows = trial(24, 1, arms=4, visits=1, leaving=-0.8)
    fit = bfx.fit(rows, bfx.Imputed("v0"), factors="a", covariates="x", method="unadj")
    design, y = np.column_stack([np.eye(4)[rows["a"]], rows["x"]]), rows["v0"].to_numpy()
    fitted = design @ np.linalg.lstsq(design[~np.isnan(y)], y[~np.isnan(y)])[0]
    assert fit.arm_means()["estimate"].to_list() == pytest.approx(np.bincount(rows["a"], fitted) / 6)
    assert "share their slopes" in note(fit) and "weak_imputation" in codes(fit)


def test_clusters_that_count_equally_are_imputed_equally():
    """Large clusters have larger outcomes, and a row in five is missing everywhere."""
    sizes = np.tile([5, 5, 50, 50], 4)
    cluster = np.repeat(np.arange(16), sizes)
    y = np.where(np.arange(cluster.size) % 5, sizes[cluster] * (1.0 + cluster % 2), np.nan)
    rows = pl.DataFrame({"c": cluster, "a": cluster % 2, "y": y})
    table = bfx.effects(rows, bfx.Imputed("y"), factors="a", clusters="c", average="clusters")
    assert table["estimate"].item() == pytest.approx(27.5)


@pytest.mark.parametrize("design", [{"blocks": 3}, {"blocks": 15}, {"blocks": 3, "gaps": 0.2}])
def test_distant_columns_and_other_units_change_nothing(design):
    rows = trial(**design).with_columns((pl.col(*VISITS, "x") * 1024).round() / 1024)
    moved = rows.with_columns(
        pl.col("v3", "x") + 2.0**30, pl.col("v1") * 1e-9, pl.col("v2") * 1e9 + pl.col("block") * 1e12
    )
    assert_same_numbers(bfx.effects(moved, LAST, **ROLES), bfx.effects(rows, LAST, **ROLES), 1e-5)


@pytest.mark.parametrize(
    "design", [{"blocks": 3}, {"blocks": 30}, pytest.param({"blocks": 10, "arms": 3}, marks=pytest.mark.exhaustive)]
)
def test_it_covers_where_the_completers_do_not(design):
    rows = dropout(60, draws=300, **design)
    table = bfx.effects(rows, [LAST, "v3"], **ROLES, by="draw", incomplete_blocks="drop", on_error="null")
    imputed, completers = table.filter(contrast="1 vs 0").partition_by("outcome")
    assert imputed.select(pl.lit(EFFECT).is_between("conf_low", "conf_high").mean()).item() > 0.92
    assert abs(imputed["estimate"].mean() - EFFECT) < 0.1 < abs(completers["estimate"].mean() - EFFECT)


def test_the_summary_counts_the_imputed_and_stored_moments_keep_that(tmp_path):
    rows = trial()
    lost = rows.group_by("a").agg(pl.col("v3").null_count()).sort("a")["v3"]
    bfx.moments(rows, LAST, **ROLES).write_parquet(tmp_path / "m.parquet")
    for fit in (bfx.fit(rows, LAST, **ROLES), bfx.fit(tmp_path / "m.parquet")):
        assert f"{lost[0]} of 120 with a=0; {lost[1]} of 120 with a=1" in note(fit)
        assert fit.n == 240 and "missing at random" in " ".join(str(fit.summary()).split())
        assert "missing_outcome" not in codes(fit)


def test_balance_counts_the_missing_outcomes_from_rows_and_not_from_moments():
    rows, roles = trial(gaps=0.2), {"factors": "a", "blocks": "block", "table": "missing"}
    assert bfx.balance(rows, LAST, **roles)["estimate"].equals(bfx.balance(rows, "v3", **roles)["estimate"])
    with pytest.raises(bfx.BlockfxError) as refusal:
        bfx.balance(bfx.moments(rows, LAST, **ROLES), table="missing")
    assert refusal.value.code == "needs_rows"


def test_the_report_shows_the_observed_means_and_the_imputed_counts():
    rows = trial()
    page, observed = bfx.html_report(rows, LAST, **ROLES), rows.filter(a=1)["v3"]
    assert "of which imputed" in page and f">{rows['v3'].null_count()}<" in page
    assert f"{abs(observed.mean()):.2f} ({observed.std():.2f})" in page and "missing at random" in page


def test_duckdb_sql_and_the_command_agree(blockfx):
    rows = trial(gaps=0.1).with_columns(kind=pl.Series(["p", "it's", None, "q", "p"] * 48))
    roles = ROLES | {"covariates": ["x", "kind"]}
    expected, connection = bfx.effects(rows, LAST, **roles), registered(rows)
    assert_same_numbers(bfx.effects(connection.table("t"), LAST, **roles), expected, 1e-6)
    assert_same_numbers(effects_in_sql(connection, LAST, **roles), expected, 1e-6)
    rows.write_parquet("t.parquet")
    flags = "--factors a --blocks block --covariates x,kind -o out.parquet"
    blockfx(f"effects t.parquet --outcome v3,v0 --impute-from v3=v0,v1,v2 {flags}")
    assert_same_numbers(pl.read_parquet("out.parquet").head(1), expected, 1e-6)
    assert "v3 (imputed)" in blockfx("effects t.parquet --outcome v3 --impute --factors a").stdout
    blockfx("effects t.parquet --outcome v3 --impute --quantile 0.5 --factors a", code=2)


def test_a_group_with_an_infinite_visit_or_an_empty_arm_is_refused_alone():
    rows = trial()
    infinite = rows.with_columns(g=1, v1=pl.when(pl.col("unit") == 5).then(np.inf).otherwise("v1"))
    empty = rows.with_columns(g=2, v3=pl.when(pl.col("a") == 0).then("v3"))
    table = bfx.effects(pl.concat([rows.with_columns(g=0), infinite, empty]), LAST, **ROLES, by="g", on_error="null")
    assert_same_numbers(table.head(1), bfx.effects(rows, LAST, **ROLES))
    assert "'v1' has an infinite" in table["reason"][1] and "a=1 has 'v3' in 0" in table["reason"][2]


def test_blocks_that_cannot_be_used_are_warned_of():
    rows = trial(60, 30, visits=1, leaving=-99)
    one_of_each_pair = rows.with_columns(v0=pl.when(pl.col("a") == pl.col("block") % 2).then("v0"))
    assert "weak_imputation" in codes(bfx.fit(one_of_each_pair, bfx.Imputed("v0"), factors="a", blocks="block"))


def test_visits_in_the_wrong_order_are_warned_of():
    rows = trial(blocks=1)
    assert "weak_imputation" not in codes(bfx.fit(rows, LAST, factors="a"))
    assert "weak_imputation" in codes(bfx.fit(rows, bfx.Imputed("v3", given=["v2", "v1", "v0"]), factors="a"))


def test_a_visit_that_is_skipped_has_the_variance_of_the_likelihood():
    """Only a tenth of the completers have the first visit, on which the mean of the many who left depends."""
    random, size = np.random.default_rng(0), 40_000
    first, stays = random.normal(size=size), random.random(size) < 0.3
    last, skips = 0.9 * first + np.sqrt(0.19) * random.normal(size=size), stays & (random.random(size) < 0.9)
    columns = {"a": np.arange(size) % 2, "first": np.where(skips, np.nan, first), "last": np.where(stays, last, np.nan)}
    information = np.diag([0.7, 0.27]) + 0.03 * np.linalg.inv([[1, 0.9], [0.9, 1]])
    table = bfx.effects(pl.DataFrame(columns), bfx.Imputed("last", given="first"), factors="a")
    assert table["std_error"].item() == pytest.approx(np.sqrt(np.linalg.inv(information)[1, 1] * 4 / size), rel=0.04)


def test_missing_outcomes_and_missed_visits_point_here():
    rows = trial()
    assert "Imputed('v3')" in bfx.fit(rows, "v3", **ROLES).diagnostics.filter(code="missing_outcome")["message"].item()
    long = rows.unpivot(VISITS, index=["unit", "a"], variable_name="visit")
    roles = {"factors": ["a", "visit"], "clusters": "unit"}
    with pytest.raises(bfx.BlockfxError, match=r"Imputed\(") as refusal:
        bfx.effects(long, "value", **roles)
    assert refusal.value.code == "incomplete_clusters"
    assert "weak_imputation" in codes(bfx.fit(long, bfx.Imputed("value"), **roles))


@pytest.mark.parametrize("given", [["v3"], ["v0", "v0"], [1], {"v0", "v1"}, None, [f"v{k}" for k in range(4, 40)]])
def test_unsuitable_earlier_measurements_are_refused(given):
    with pytest.raises(bfx.BlockfxError):
        bfx.Imputed("v3", given=given)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (bfx.effects, {"method": "ols"}),
        (bfx.effects, {"method": "ols", "clusters": "block"}),
        (bfx.fit, {"method": "ols", "weights": pl.col("block") + 1}),
        (bfx.effects, {"sequential": 500}),
        (bfx.randomization_test, {}),
        (bfx.complier_effects, {"uptake": {"a": "took"}}),
    ],
)
@pytest.mark.parametrize("outcome", [LAST, bfx.Quantile("v0")], ids=str)
def test_what_has_no_sound_answer_is_refused_by_name(call, options, outcome):
    with pytest.raises(bfx.BlockfxError, match=type(outcome).__name__) as refusal:
        call(trial().with_columns(took="a"), outcome, factors="a", **options)
    assert refusal.value.code == "unsupported_combination"


def test_a_block_that_is_dropped_plays_no_part_in_the_regressions():
    rows = trial().filter((pl.col("block") > 0) | (pl.col("a") == 0))
    dropped = bfx.effects(rows, LAST, **ROLES, incomplete_blocks="drop")
    assert_same_numbers(dropped, bfx.effects(rows.filter(pl.col("block") > 0), LAST, **ROLES), 1e-7)


@pytest.mark.parametrize("more", [{}, {"clusters": ["block", "a", "ward"]}])
def test_covariates_are_compared_among_everyone_from_rows_as_from_moments(more):
    rows = trial(gaps=0.2).with_columns(ward=pl.int_range(pl.len()) % 5, u=pl.int_range(pl.len()).sin())
    roles = {"factors": "a", "blocks": "block", "covariates": "u", **more}
    everyone = bfx.balance(rows, **roles)["estimate", "std_error", "p_value"]
    for table in (bfx.balance(rows, LAST, **roles), bfx.balance(bfx.moments(rows, LAST, **roles))):
        np.testing.assert_allclose(table[everyone.columns], everyone, rtol=1e-9)


@pytest.mark.parametrize(("more", "offered"), [({}, True), ({"sequential": 999}, False)], ids=str)
def test_it_is_offered_for_missing_outcomes_only_where_it_is_allowed(more, offered):
    with pytest.warns(bfx.BlockfxWarning) as caught:
        bfx.effects(trial(), "v3", factors="a", **more)
    assert ["Imputed" in str(one.message) for one in caught if one.message.code == "missing_outcome"] == [offered]
