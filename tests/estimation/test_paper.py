"""The estimators against the paper's own formulas, and against published software on real experiments."""

import numpy as np
import polars as pl
import pytest

import polars_blockfx as bfx
from tests import reference
from tests.support import METHODS, Experiment, experiment, real_data


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factors", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_estimates_and_covariance_equal_the_literal_formulas(method, factors, seed):
    data = experiment(seed, factors, blocks=seed * 2 + 1, covariates=seed + 1)
    fit = bfx.fit(data.frame, **data.columns, method=method, small_sample=False)
    estimate, covariance = reference.paper_estimate(method, *data.arrays)
    np.testing.assert_allclose(fit.effects()["estimate"], estimate, rtol=0, atol=1e-9)
    np.testing.assert_allclose(fit.vcov, covariance, rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", ["adj", "cond", "inter"])
@pytest.mark.parametrize("factors", [1, 2, 3])
def test_estimates_equal_the_weighted_regressions(method, factors):
    data = experiment(5, factors)
    table = bfx.effects(data.frame, **data.columns, method=method)
    np.testing.assert_allclose(table["estimate"], reference.regression_estimate(method, *data.arrays), atol=1e-9)


@pytest.mark.parametrize("flat_arms", [[0], [0, 3], [0, 1, 2]])
def test_cond2_with_singular_arms_solves_the_papers_system(flat_arms):
    data = experiment(3, covariates=3)
    flat = np.isin(data.arm, flat_arms)
    data.x[flat, 0] = data.arm[flat] / 2
    data.x[data.arm == 1, 1] = data.x[data.arm == 1, 2] + 0.3
    cell = data.block * 4 + data.arm
    within = data.x - np.array([data.x[cell == k].mean(axis=0) for k in range(12)])[cell]
    white = data.x @ np.linalg.inv(np.linalg.cholesky(within.T @ within)).T

    def solve(a, b):
        return np.linalg.pinv(a, rtol=1e-10, hermitian=True) @ b

    estimate, covariance = reference.paper_estimate("cond2", data.y, white, data.block, data.arm, 2, solve)
    fit = bfx.fit(data.frame, **data.columns, method="cond2", small_sample=False)
    np.testing.assert_allclose(fit.effects()["estimate"], estimate, atol=1e-9)
    np.testing.assert_allclose(fit.vcov, covariance, atol=1e-10)


def test_over_every_assignment_unadj_is_unbiased_with_the_covariance_of_proposition_1():
    labels = [(0, 0, 1, 1, 2, 2, 3, 3)]
    potential = np.random.default_rng(0).normal(size=(8, 4)) * [1, 2, 1, 3]
    draws = reference.assignments(labels)
    rows = Experiment(
        potential[np.arange(8), draws].ravel(),
        np.empty((draws.size, 0)),
        np.repeat(np.arange(len(draws)), 8),
        draws.ravel(),
        2,
    )
    table = bfx.effects(rows.frame, "y", factors=["a", "b"], by="site", small_sample=False)
    estimates = table["estimate"].to_numpy().reshape(-1, 3)

    g = reference.generating_vectors(2)
    unit_effects = potential @ g.T / 2
    neyman = sum(potential[:, q].var(ddof=1) / (1 / 4) * np.outer(g[:, q], g[:, q]) for q in range(4)) / 4
    truth = (neyman - np.cov(unit_effects.T)) / 8
    np.testing.assert_allclose(estimates.mean(axis=0), unit_effects.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(estimates.T, ddof=0), truth, atol=1e-12)
    expected_variance = (table["std_error"].to_numpy().reshape(-1, 3) ** 2).mean(axis=0)
    np.testing.assert_allclose(expected_variance, np.diag(neyman) / 8, atol=1e-12)
    assert (expected_variance > np.diag(truth)).all()


COLLEGE = {"outcome": "gpa_year1", "blocks": ["sex", "hs_group"], "covariates": ["hs_gpa", "age"]}
ONE_FACTOR = {"factors": "incentives"}
CASES = {
    "college": ("college", True, COLLEGE | {"factors": ["services", "incentives"]}),
    "college_one_factor": ("college", pl.col("services") == 0, COLLEGE | ONE_FACTOR | {"covariates": None}),
    "college_one_factor_no_blocks": ("college", pl.col("services") == 0, COLLEGE | ONE_FACTOR | {"blocks": None}),
    "turnout_single_unit_cells": (
        "turnout",
        (pl.col("visit") == 1) & (pl.col("mail") == 0),
        {"outcome": "voted_1998", "factors": "phone", "blocks": "ward", "incomplete_blocks": "drop"},
    ),
    "beans_pairs": (
        "beans",
        True,
        {"outcome": "yield", "factors": "dung", "blocks": ["replicate", "nitrogen", "phosphate", "potash"]},
    ),
}


def test_real_experiments_give_every_expected_value():
    expected = pl.read_csv(real_data("expected.csv"))
    assert set(expected["case"]) == set(CASES)
    for case, method, term, estimate, std_error in expected.iter_rows():
        name, rows, columns = CASES[case]
        frame = pl.read_csv(real_data(f"{name}.csv")).filter(rows)
        (got,) = frame.blockfx.effects(**columns, method=method, small_sample=False).filter(term=term).to_dicts()
        assert got["estimate"] == pytest.approx(estimate, abs=1e-9)
        assert std_error is None or got["std_error"] == pytest.approx(std_error, abs=1e-9)


def test_college_runs_with_text_covariates_and_with_one_arm_column():
    path = real_data("college.csv")
    columns = COLLEGE | {"covariates": ["hs_gpa", "mother_tongue", "mother_education"]}
    with pytest.warns(bfx.BlockfxWarning, match="119 rows with no 'gpa_year1'"):
        crossed = bfx.fit(path, **columns, factors=["services", "incentives"])
    single = bfx.fit(path, **columns, factors="arm")
    assert crossed.n == 1537
    assert single.effects()["contrast"].str.ends_with("vs control").all()
    np.testing.assert_allclose(sorted(single.arm_means()["estimate"]), sorted(crossed.arm_means()["estimate"]))


def test_turnout_names_its_incomplete_ward_and_runs_without_it():
    frame = pl.read_csv(real_data("turnout.csv"))
    columns = {
        "factors": ["visit", "phone", "mail"],
        "blocks": "ward",
        "covariates": ["age", "major_party", "voted_1996"],
    }
    with pytest.raises(bfx.BlockfxError, match="Block ward=16 has no units with visit=1, phone=1, mail=0"):
        bfx.effects(frame, "voted_1998", **columns)
    dropped = bfx.effects(frame, "voted_1998", **columns, incomplete_blocks="drop")
    filtered = bfx.effects(frame.filter(pl.col("ward") != 16), "voted_1998", **columns)
    np.testing.assert_allclose(dropped["estimate", "std_error"], filtered["estimate", "std_error"], atol=1e-12)


def test_beans_have_fifteen_effects_by_replicate_and_are_incomplete_by_half():
    path, factors = real_data("beans.csv"), ["dung", "nitrogen", "phosphate", "potash"]
    table = bfx.effects(path, "yield", factors=factors, blocks="replicate")
    assert table["std_error"].count() == 15
    with pytest.raises(bfx.BlockfxError, match="incomplete or fractional"):
        bfx.effects(path, "yield", factors=factors, blocks=["replicate", "half"])
