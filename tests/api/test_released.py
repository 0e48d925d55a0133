"""Calls written for a release give the answers that it gave, apart from the corrections declared here."""

import functools
import gzip
import json
from dataclasses import dataclass, field

import polars as pl
import pytest

from tests.released_calls import RELEASES, answer, answers_of, calls, described
from tests.support import ROOT, assert_same

RECORDED = {release: json.loads(gzip.decompress(answers_of(release).read_bytes())) for release in RELEASES}
ORDER = list(RELEASES)
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Correction:
    """A change made on purpose. It holds against the release that it came `after`, and against all earlier ones."""

    after: str
    calls: list[str]  # each of which must differ
    columns: list[str]  # the only ones that may differ, or be new
    reason: str
    changelog: str  # a phrase of docs/changelog.md, in a section newer than `after`
    old: dict = field(default_factory=dict)  # the options that give the old numbers, if any do
    despite_old: list[str] = field(default_factory=list)  # the columns that differ even with those options


INTERVAL = ["df", "conf_low", "conf_high", "p_value"]
UNCERTAINTY = ["std_error", "statistic", *INTERVAL]
BORROWED = ["long tail in a small arm", "rare event in a small arm"]
LEFT_INTER = ["auto over many blocks", "auto with many slopes"]
CURVES_BY_BLOCK = [
    *(f"auto with a {measure}" for measure in ("restricted mean", "risk")),
    *(
        f"the paper's methods with a {measure}, small_sample={corrected}"
        for measure in ("restricted mean", "risk")
        for corrected in (True, False)
    ),
    "a restricted mean in clusters",
    "a relation with a restricted mean",
    "fit.versus of risks",
    "blockfx_effects of a risk",
    "blockfx --event",
]
CORRECTIONS = [
    Correction(
        after="0.2.0",
        calls=["balance of clusters"],
        columns=["standardized"],
        reason="The spread of clusters' means made an imbalance look several times its usual size.",
        changelog="By the spread of the rows",
    ),
    Correction(
        after="0.1.0",
        calls=BORROWED,
        columns=UNCERTAINTY,
        reason="A small arm misses a long tail, so its own variance is too low.",
        changelog="borrows a variance",
        old={"small_sample": False},
        despite_old=INTERVAL,
    ),
    Correction(
        after="0.1.0",
        calls=["test of a long tail in a small arm"],
        columns=["statistic", "p_value"],
        reason="The test's statistic is studentized by the borrowed variance.",
        changelog="A randomization test's statistic and p-value change too",
        old={"small_sample": False},
    ),
    Correction(
        after="0.1.0",
        calls=LEFT_INTER,
        columns=["method", "estimate", *UNCERTAINTY],
        reason="The bias of slopes for each cell adds up over blocks.",
        changelog="It chooses a pooled method",
        old={"method": "inter"},
    ),
    Correction(
        after="0.1.0",
        calls=["power of a small trial"],
        columns=["power"],
        reason="The large-sample formula overstates a small trial's power.",
        changelog="`Fit.power` of a small planned trial",
    ),
    Correction(
        after="0.2.0",
        calls=["a weighted restricted mean"],
        columns=["estimate", *UNCERTAINTY],
        reason="A curve counted twice any weights that held the inverse of the arm's share.",
        changelog="each cell's weights stand for its block",
    ),
    Correction(
        after="0.2.0",
        calls=["fit.pairwise of levels"],
        columns=["conf_low", "conf_high"],
        reason="With one pooled variance the largest t has an exact distribution, which was approximated.",
        changelog="They are exactly Tukey's and Dunnett's",
    ),
    Correction(
        after="0.2.0",
        calls=[
            "auto with clusters",
            "auto with clusters that count equally",
            "auto with weighted clusters",
            "auto with a ratio in clusters",
            "a relation with weighted clusters",
            "sequential on one side in clusters",
            "test with clusters",
            "fit.arm_means of clusters",
            "fit.region of clusters",
            "blockfx_effects of a ratio in clusters",
            "blockfx --per",
            "blockfx merge --whole-clusters",
            "blockfx test of clusters",
        ],
        columns=["method", "estimate", *UNCERTAINTY, "column_0"],
        reason="One arm of these schools lacks the largest covariate totals, so its own slopes extrapolate.",
        changelog="`auto` takes `cond` there",
        old={"method": "cond2"},
    ),
    Correction(
        after="0.2.0",
        calls=["fit.power of clusters"],
        columns=["n", "power", "std_error"],
        reason="The pilot is those same schools.",
        changelog="`auto` takes `cond` there",
    ),
    Correction(
        after="0.2.0",
        calls=["hazard ratios with ties", "hazard ratios with a frequency", "blockfx hazard-ratios with ties"],
        columns=["estimate", "std_error", "statistic", "conf_low", "conf_high", "p_value"],
        reason="Breslow's rule is biased towards no effect, and its score test is not the log-rank test.",
        changelog="Efron's rule and the log-rank test",
        old={"ties": "breslow"},
    ),
    Correction(
        after="0.2.0",
        calls=CURVES_BY_BLOCK,
        columns=["estimate", *UNCERTAINTY, "variance_reduction"],
        reason="One curve for an arm assumes that its blocks are censored alike.",
        changelog="large block has curves of its own",
    ),
    Correction(
        after="0.2.0",
        calls=[
            "a long tail in equal arms",
            "long tail in a small arm",
            "a long tail in pairs",
            "a long tail in clusters",
            "a long tail across arm sizes",
        ],
        columns=["statistic", *INTERVAL],
        reason="A skewed estimate's interval was too short on the side of the tail.",
        changelog="The limit on the tail's side moves outwards",
    ),
    Correction(
        after="0.2.0",
        calls=[
            "auto with weights",
            "the paper's methods with weights, small_sample=True",
        ],
        columns=INTERVAL,
        reason="These units' totals are skewed, which makes their variance less certain than a normal one's.",
        changelog="`df` falls where the outcome is skewed",
    ),
    Correction(
        after="0.2.0",
        calls=["simulate clusters"],
        columns=["ci_length", "length_ratio"],
        reason="Some of its draws are skewed.",
        changelog="The limit on the tail's side moves outwards",
    ),
    Correction(
        after="0.2.0",
        calls=[
            "rare event in a small arm",
            "a rare event across arm sizes",
            "fit.versus of rare events",
        ],
        columns=["statistic", "conf_low", "conf_high", "p_value"],
        reason="With few events a small variance is no evidence of precision.",
        changelog="They are score intervals",
    ),
]


def corrections(release, name):
    """Those that the call has had since the release, oldest first."""
    since = ORDER[ORDER.index(release) :]
    return [each for after in since for each in CORRECTIONS if each.after == after and name in each.calls]


@functools.cache
def today(name):
    return answer(ORDER[-1], name)


def then_and_now(release, name, **more):
    """Both with the release's columns, which keep their types and order. Only a correction may add others."""
    recorded, now = RECORDED[release][name], answer(release, name, **more) if more else today(name)
    declared = {column for each in corrections(release, name) for column in each.columns}
    now = now.drop(declared - dict(recorded["schema"]).keys(), strict=False)
    assert described(now) == recorded["schema"]
    assert now.height == len(recorded["rows"])
    return pl.DataFrame(recorded["rows"], schema=now.schema, orient="row"), now


def assert_pinned(release, name, free, **more):
    then, now = (table.drop(free, strict=False) for table in then_and_now(release, name, **more))
    assert_same(now, then, TOLERANCE)


PINNED = [(release, name) for release in RELEASES for name in calls(release)]


@pytest.mark.parametrize("release", RELEASES)
def test_every_call_was_recorded(release):
    assert list(RECORDED[release]) == list(calls(release))


@pytest.mark.parametrize(("release", "name"), PINNED)
def test_a_released_call_gives_the_same_columns_rows_and_numbers(release, name):
    assert_pinned(release, name, {column for each in corrections(release, name) for column in each.columns})


@pytest.mark.parametrize(("release", "name"), [pin for pin in PINNED if any(each.old for each in corrections(*pin))])
def test_the_options_that_undo_corrections_give_the_old_numbers(release, name):
    since = corrections(release, name)
    options = {option: value for each in reversed(since) for option, value in each.old.items()}
    free = {column for each in since for column in (each.despite_old if each.old else each.columns)}
    assert_pinned(release, name, free, **options)


@pytest.mark.parametrize(
    ("correction", "name"), [pytest.param(each, name, id=name) for each in CORRECTIONS for name in each.calls]
)
def test_a_corrected_call_still_differs(correction, name):
    then, now = then_and_now(correction.after, name)
    if not set(correction.columns) & set(today(name).columns) - set(then.columns):
        columns = [column for column in correction.columns if column in then.columns]
        with pytest.raises(AssertionError):
            assert_same(now.select(columns), then.select(columns), TOLERANCE)


@pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda each: each.changelog)
def test_a_correction_has_a_reason_and_a_line_in_the_changelog(correction):
    changelog = (ROOT / "docs" / "changelog.md").read_text(encoding="utf-8")
    newer = changelog[: changelog.index(f"\n## {correction.after}")]
    assert all([correction.calls, correction.reason, correction.changelog])
    assert correction.changelog in " ".join(newer.split())


@pytest.mark.parametrize("name", BORROWED)
def test_a_small_arm_borrows_variance_and_the_old_standard_error_is_the_papers(name):
    then, now = then_and_now("0.1.0", name)
    assert now["std_error"][0] > 1.1 * then["std_error"][0]
    assert_same(answer("0.1.0", name, small_sample=False).select("std_error"), then.select("std_error"))


def test_the_randomization_test_borrows_too_and_its_old_p_value_is_that_of_the_papers_statistic():
    name = "test of a long tail in a small arm"
    then, now = then_and_now("0.1.0", name)
    assert abs(now["statistic"][0]) < abs(then["statistic"][0])
    assert_same(answer("0.1.0", name, small_sample=False), then)


@pytest.mark.parametrize("name", LEFT_INTER)
def test_auto_leaves_inter_where_it_is_biased_and_naming_it_gives_the_old_numbers(name):
    then, now = then_and_now("0.1.0", name)
    assert (set(then["method"]), set(now["method"])) == ({"inter"}, {"adj"})
    with pytest.warns(UserWarning, match="their bias adds up"):
        assert_same(answer("0.1.0", name, method="inter"), then)


def test_a_small_trial_has_less_power_than_was_promised():
    then, now = then_and_now("0.1.0", "power of a small trial")
    assert (now["power"] < then["power"] - 0.05).all()
