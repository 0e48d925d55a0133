"""Calls written for release 0.1.0 give the answers that it gave, apart from the corrections named here."""

import gzip
import json

import polars as pl
import pytest

from tests.released_calls import ANSWERS, CALLS, answer, described
from tests.support import assert_same

RECORDED = json.loads(gzip.decompress(ANSWERS.read_bytes()))
UNCERTAINTY = ["std_error", "statistic", "df", "conf_low", "conf_high", "p_value"]
BORROWED = ["long tail in a small arm", "rare event in a small arm"]
LEFT_INTER = ["auto over many blocks", "auto with many slopes"]
# The only columns that each correction may change.
CORRECTED = {
    **dict.fromkeys(BORROWED, UNCERTAINTY),
    **dict.fromkeys(LEFT_INTER, ("method", "estimate", *UNCERTAINTY)),
    "test of a long tail in a small arm": ["statistic", "p_value"],
    "power of a small trial": ["power"],
}


def then_and_now(name, **more):
    now = answer(name, **more)
    assert described(now) == RECORDED[name]["schema"]
    return pl.DataFrame(RECORDED[name]["rows"], schema=now.schema, orient="row"), now


def test_every_call_was_recorded():
    assert list(RECORDED) == list(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_gives_the_same_columns_rows_and_numbers(name):
    then, now = (table.drop(CORRECTED.get(name, [])) for table in then_and_now(name))
    assert_same(now, then, 1e-8)


@pytest.mark.parametrize("name", BORROWED)
def test_a_small_arm_borrows_variance_and_the_old_standard_error_is_the_papers(name):
    then, now = then_and_now(name)
    assert now["std_error"][0] > 1.1 * then["std_error"][0]
    assert_same(answer(name, small_sample=False).select("std_error"), then.select("std_error"))


def test_the_randomization_test_borrows_too_and_its_old_p_value_is_that_of_the_papers_statistic():
    name = "test of a long tail in a small arm"
    then, now = then_and_now(name)
    assert abs(now["statistic"][0]) < abs(then["statistic"][0])
    assert_same(answer(name, small_sample=False), then)


@pytest.mark.parametrize("name", LEFT_INTER)
def test_auto_leaves_inter_where_it_is_biased_and_naming_it_gives_the_old_numbers(name):
    then, now = then_and_now(name)
    assert (set(then["method"]), set(now["method"])) == ({"inter"}, {"adj"})
    with pytest.warns(UserWarning, match="their bias adds up"):
        assert_same(answer(name, method="inter"), then)


def test_a_small_trial_has_less_power_than_was_promised():
    then, now = then_and_now("power of a small trial")
    assert (now["power"] < then["power"] - 0.05).all()
