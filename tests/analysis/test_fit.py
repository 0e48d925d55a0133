import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import polars_blockfx as bfx
from tests import reference
from tests.support import assert_same, experiment

DATA = experiment()
FIT = bfx.fit(DATA.frame, **DATA.columns, method="cond2", small_sample=False)
ESTIMATE, COVARIANCE = reference.paper_estimate("cond2", *DATA.arrays)


@pytest.mark.parametrize(
    "call",
    [
        lambda: FIT.contrast({"a": 1, "a:b": -1 / 3}),
        lambda: FIT.contrast([1, 0, -1 / 3]),
        lambda: FIT.contrast(np.array([[1, 0, -1 / 3]])),
        lambda: FIT.contrast({"mine": {"a": 1, "a:b": -1 / 3}}),
        lambda: FIT.contrast(arms=np.array([-2, -1, 2, 1]) / 3),
        lambda: FIT.contrast(arms={(0, 0): -2 / 3, (0, 1): -1 / 3, (1, 0): 2 / 3, (1, 1): 1 / 3}),
    ],
)
def test_every_way_of_writing_the_general_weight_effect_agrees(call):
    c = np.array([1, 0, -1 / 3])
    assert call()["estimate", "std_error"].rows() == [pytest.approx((c @ ESTIMATE, np.sqrt(c @ COVARIANCE @ c)))]


def test_arm_means_are_block_weighted_means():
    means = bfx.fit(DATA.frame, **DATA.columns, method="unadj").arm_means()
    share = np.bincount(DATA.block) / DATA.y.size
    expected = [sum(share[m] * DATA.y[(DATA.block == m) & (DATA.arm == q)].mean() for m in range(3)) for q in range(4)]
    np.testing.assert_allclose(means["estimate"], expected)
    assert means["a", "b", "n"].rows() == [(q >> 1, q & 1, (DATA.arm == q).sum()) for q in range(4)]


def test_wald_is_the_papers_quadratic_form():
    c, null = np.array([[1, 1, 0], [0, 1, -2]]), np.array([0.3, -0.2])
    expected = (c @ ESTIMATE - null) @ np.linalg.solve(c @ COVARIANCE @ c.T, c @ ESTIMATE - null)
    got = FIT.wald(c, null=null)["statistic", "df_num", "p_value"].row(0)
    assert got == pytest.approx((expected, 2, stats.chi2.sf(expected, 2)))


@pytest.mark.parametrize("small_sample", [True, False])
def test_one_term_jointly_is_its_own_test_and_interval(small_sample):
    data = experiment(counts=[[9, 8, 10, 9], [1, 2, 1, 3], [2, 1, 1, 1], [1, 1, 2, 2]])
    fit = bfx.fit(data.frame, **data.columns, small_sample=small_sample)
    row = fit.effects(confidence=0.9).row(1, named=True)
    assert fit.wald("b")["p_value"][0] == pytest.approx(row["p_value"])
    assert fit.region("b", confidence=0.9).volume == pytest.approx(row["conf_high"] - row["conf_low"])


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_region_is_the_set_that_the_test_accepts(small_sample):
    fit = bfx.fit(DATA.frame, **DATA.columns, small_sample=small_sample)
    region = fit.region(["a", "b"], confidence=0.9)
    x, y = region.boundary(2001).to_numpy().T
    assert region.area == pytest.approx(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, rel=1e-5)
    edge = np.array([x[300], y[300]])
    assert fit.wald(["a", "b"], null={"b": edge[1], "a": edge[0]})["p_value"][0] == pytest.approx(0.1)
    assert region.contains(region.center + 0.999 * (edge - region.center))
    assert not region.contains(region.center + 1.001 * (edge - region.center))


def test_the_volume_is_that_of_an_ellipsoid():
    axes = np.sqrt(np.linalg.eigvalsh(COVARIANCE) * stats.chi2.ppf(0.95, 3))
    assert FIT.region().volume == pytest.approx(4 / 3 * np.pi * axes.prod())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.contrast([1, 0]), "wrong shape.*3 weights"),
        (lambda: FIT.contrast([[1, 0, 0], [1, 0]]), "wrong shape"),
        (lambda: FIT.contrast([]), "wrong shape"),
        (lambda: FIT.contrast({}), "full row rank"),
        (lambda: FIT.wald([[1, 1, 0], [2, 2, 0]]), "full row rank"),
        (lambda: FIT.wald(["a", "a"]), "full row rank"),
        (lambda: FIT.contrast({"b:a": 1}), "Unknown term 'b:a'"),
        (lambda: FIT.contrast([1, np.nan, 0]), "finite"),
        (lambda: FIT.contrast(), "not both"),
        (lambda: FIT.contrast(arms={1: 1}), "one level for each"),
        (lambda: FIT.wald(null=[0, 0]), "3 values"),
        (lambda: FIT.region().boundary(), "two terms"),
        (lambda: FIT.region(confidence=1), "between 0 and 1"),
        (lambda: FIT.versus(scale="odds"), "Did you mean 'odds_ratio'|Choose from"),
        (lambda: FIT.versus(scale="odds_ratio"), "between 0 and 1"),
        (lambda: bfx.fit(DATA.frame, ["y", "x0"], factors="a"), "one outcome"),
        (
            lambda: bfx.fit(experiment(blocks=2, sizes=(1, 1)).frame, "y", factors=["a", "b"], blocks="site").wald(),
            "singular",
        ),
    ],
)
def test_a_bad_request_is_refused(call, message):
    with pytest.raises(bfx.BlockfxError, match=message):
        call()


def three_by_two():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"dose": ["0", "5", "10"] * 40, "b": [0] * 60 + [1] * 60, "y": random.random(120) < 0.4})
    cells = frame.group_by("dose", "b").agg(pl.col("y").mean(), v=pl.col("y").var() / pl.len()).rows()
    return frame, {(d, b): m for d, b, m, _ in cells}, {(d, b): v for d, b, _, v in cells}


def test_multi_level_effects_with_level_weights():
    frame, m, _ = three_by_two()
    weights = {"dose": {0: 5, 5: 3, 10: 2}, "b": {0: 0.25, 1: 0.75}}
    table = bfx.effects(frame, "y", factors=["dose", "b"], level_weights=weights)
    expected = {f"dose[{d}]": 0.25 * (m[d, 0] - m["0", 0]) + 0.75 * (m[d, 1] - m["0", 1]) for d in ("5", "10")}
    expected["b"] = sum(w / 10 * (m[str(d), 1] - m[str(d), 0]) for d, w in weights["dose"].items())
    expected |= {f"dose[{d}]:b": (m[d, 1] - m[d, 0] - m["0", 1] + m["0", 0]) / 2 for d in ("5", "10")}
    assert table["term"].to_list() == list(expected)
    np.testing.assert_allclose(table["estimate"], list(expected.values()), atol=1e-12)
    assert table["contrast"][-1] == "(10 vs 0) x (1 vs 0)"
    assert_same(bfx.effects(frame, "y", factors=["dose", "b"], level_weights=weights, max_order=1), table[:3])


@pytest.mark.parametrize(
    ("scale", "link", "slope", "back"),
    [
        ("difference", lambda p: p, lambda p: 1, lambda z: z),
        ("ratio", np.log, lambda p: 1 / p, np.exp),
        ("odds_ratio", lambda p: np.log(p / (1 - p)), lambda p: 1 / (p * (1 - p)), np.exp),
    ],
)
def test_versus_follows_the_textbook_formulas(scale, link, slope, back):
    frame, m, v = three_by_two()
    table = bfx.fit(frame, "y", factors=["dose", "b"], small_sample=False).versus({"dose": 5}, scale=scale)
    assert table["kind"].to_list() == ["arm"] * 5 + ["factor"] * 3
    for term, high, low in [
        ("dose=10, b=1", [("10", 1)], [("5", 0)]),
        ("dose[0]", [("0", 0), ("0", 1)], [("5", 0), ("5", 1)]),
    ]:
        p1, p0 = (np.mean([m[arm] for arm in arms]) for arms in (high, low))
        v1, v0 = (sum(v[arm] for arm in arms) / len(arms) ** 2 for arms in (high, low))
        z, error = link(p1) - link(p0), np.sqrt(v1 * slope(p1) ** 2 + v0 * slope(p0) ** 2)
        got = table.filter(term=term)["estimate", "conf_high", "p_value"].row(0)
        assert got == pytest.approx(
            (back(z), back(z + stats.norm.ppf(0.975) * error), 2 * stats.norm.sf(abs(z) / error))
        )


@pytest.mark.parametrize("seed", range(6))
def test_an_arm_with_no_events_has_no_ratio_whatever_its_adjusted_mean(seed):
    x = np.random.default_rng(seed).normal(size=200)
    frame = pl.DataFrame({"a": [0, 1] * 100, "x": x}).with_columns(y=(pl.col("x") > 0.5) & (pl.col("a") == 0))
    with pytest.raises(bfx.BlockfxError, match="the mean with a=1 is 0"):
        bfx.fit(frame, "y", factors="a", covariates="x", method="cond").versus(scale="ratio")


@pytest.mark.parametrize("labelled", [pd.Series, pl.DataFrame, lambda values: pd.DataFrame([values])])
def test_labelled_weights_and_points_are_read_by_label(labelled):
    weights = {"b": 1.0, "a:b": 0.0, "a": 0.0}
    assert FIT.contrast(labelled(weights))["estimate"].item() == pytest.approx(ESTIMATE[1])
    null = {"b": ESTIMATE[1], "a": ESTIMATE[0]}
    assert FIT.wald(["a", "b"], null=labelled(null))["statistic"].item() == pytest.approx(0, abs=1e-12)
    assert FIT.contrast(pd.Series([0, 1, 0]))["estimate"].item() == pytest.approx(ESTIMATE[1])


def test_integer_labels_are_levels_and_an_unlabelled_matrix_is_in_order():
    fit = bfx.fit(DATA.frame, "y", factors="a", levels={"a": [1, 0]})
    treated, control = (DATA.frame.filter(a=level)["y"].mean() for level in (1, 0))
    for arms in (pd.Series({1: 1, 0: -1}), pd.Series({0: -1, 1: 1}), pd.DataFrame({1: [1], 0: [-1]})):
        assert fit.contrast(arms=arms)["estimate"].item() == pytest.approx(treated - control)
    for matrix in (pd.DataFrame(np.eye(3)), pl.DataFrame(np.eye(3))):
        np.testing.assert_allclose(FIT.contrast(matrix)["estimate"], ESTIMATE)
