"""The manual's recipes estimate what it says that they do."""

import contextlib

import numpy as np
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from tests.support import ROOT
from tests.test_docs import examples


@pytest.fixture(scope="module")
def page():
    scope = {}
    with contextlib.chdir(ROOT):
        for language, code in examples(ROOT / "docs" / "recipes.md"):
            if language == "python":
                exec(code, scope)
    return scope


def over_blocks(frame, compare):
    """The average over sites, by their sizes, of a comparison of the second level with the reference."""
    sites = frame.partition_by("site")
    values = [compare(site.filter(drug="active"), site.filter(drug="placebo")) for site in sites]
    return np.average(values, weights=[site.height for site in sites])


def test_thresholds_compare_the_chances_of_reaching_each_grade(page):
    expected = [
        over_blocks(page["graded"], lambda a, b, at=grade: (a["grade"] >= at).mean() - (b["grade"] >= at).mean())
        for grade in (1, 2, 3)
    ]
    assert page["by_threshold"]["estimate"].to_list() == pytest.approx(expected)


def test_ranks_give_the_chance_of_a_higher_grade(page):
    chance = over_blocks(page["graded"], lambda a, b: stats.mannwhitneyu(a["grade"], b["grade"])[0] / len(a) / len(b))
    assert page["by_rank"]["estimate"].item() + 0.5 == pytest.approx(chance)


def test_the_cap_is_one_for_all_arms(page):
    cap = np.quantile(page["trial"]["pressure"], 0.99, method="nearest")
    expected = over_blocks(
        page["trial"], lambda a, b: a["pressure"].clip(None, cap).mean() - b["pressure"].clip(None, cap).mean()
    )
    assert cap < page["trial"]["pressure"].max()
    assert page["by_cap"]["estimate"].item() == pytest.approx(expected)


def test_a_prognostic_score_adds_precision(page):
    unadjusted = bfx.effects(page["trial"], "pressure", **page["design"])
    assert page["by_score"]["std_error"].item() < 0.85 * unadjusted["std_error"].item()


def test_a_crossover_gives_half_the_gap_between_its_sequences_changes():
    """The call of docs/least-squares.md, against Hills and Armitage's t test. The sequences are unequal."""
    y = np.random.RandomState(1).standard_normal((12, 2)) + np.array([0, 5])
    subject, period = np.indices(y.shape).reshape(2, -1)
    drug = np.where((subject < 4) == (period == 0), "A", "B")
    visits = pl.DataFrame({"subject": subject, "period": period.astype(str), "drug": drug, "y": y.ravel()})
    fit = bfx.fit(visits, "y", factors="drug", blocks="subject", covariates="period", method="ols", variance="pooled")
    change = (y[:, 1] - y[:, 0]) / 2
    expected = change[:4].mean() - change[4:].mean(), stats.ttest_ind(change[:4], change[4:]).pvalue
    assert fit.effects()["estimate", "p_value"].row(0) == pytest.approx(expected)


def test_a_latin_square_spends_degrees_of_freedom_on_rows_and_columns():
    row, column = np.indices((5, 5)).reshape(2, -1)
    square = pl.DataFrame({"row": row, "column": column.astype(str), "treatment": (row + column) % 5})
    square = square.with_columns(y=np.random.RandomState(1).standard_normal(25))
    fit = bfx.fit(square, "y", factors="treatment", blocks="row", covariates="column", method="ols", variance="pooled")
    assert fit.anova()["df_den"].item() == (5 - 1) * (5 - 2)


def test_restricted_attributes_get_their_effects_among_the_profiles_that_allow_them(page):
    effects = pl.concat([page["of_job"], page["of_degree"]])
    for term, true in {"job[doctor]": 1, "job[nurse]": 1, "degree": 1}.items():
        estimate, error = effects.filter(term=term)["estimate", "std_error"].row(0)
        assert abs(estimate - true) < 3 * error < 0.2
    # One model of main effects for all the profiles gives something else.
    naive = bfx.effects(page["shown"], "rating", factors=list(page["levels"]), **page["model"])
    assert naive.filter(term="job[nurse]")["conf_high"].item() < 0.7
