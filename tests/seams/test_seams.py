"""Where features meet: drawn designs, outcomes, options, untidiness, sources and paths, held to a few properties.

A call must give the answer of row-level code, or a refusal whose advice works. Nothing may change with the form of the
data, its source, or the internal path, which is picked by lowering the size thresholds.

A new kind of outcome needs an entry in `KINDS` (kinds.py), an option in `OPTIONS` (cases.py), an engine or an interface
in `SOURCES` (routes.py), and a path that depends on the data's size in `PATHS` (paths.py).

A failure prints its case. BLOCKFX_SEEDS=12,345 runs those seeds alone, and BLOCKFX_SEEDS=0:20000 makes a long run.
"""

import inspect
import os
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np
import polars as pl
import pytest

import polars_blockfx as bfx
from tests.seams import by_rows, refusals
from tests.seams.cases import LOADED, OPTIONS, ROLES, Case, Dice, draw
from tests.seams.changes import CHANGES, has_errors_within_blocks, shifted_blocks
from tests.seams.kinds import KINDS
from tests.seams.paths import PATHS, lines_run, on_path
from tests.seams.routes import SOURCES, eagerly, file_of

QUICK, EXHAUSTIVE = 32, 190
TOLERANCE = 1e-6


def span(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def seeds():
    if chosen := os.environ.get("BLOCKFX_SEEDS"):
        return [seed for part in chosen.split(",") for seed in ([part] if part in LOADED else span(part))]
    more = [pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(QUICK, EXHAUSTIVE)]
    return [*LOADED, *range(QUICK), *more]


def attempt(call, *arguments):
    """A table or a refusal. Any other exception fails the test."""
    try:
        return call(*arguments)
    except bfx.BlockfxError as refusal:
        return refusal


def is_refusal(answer):
    return isinstance(answer, bfx.BlockfxError)


def drawn(seed):
    dice = Dice(seed)
    case = draw(dice)
    return dice, case, attempt(eagerly, case)


@contextmanager
def showing(dice, case, step):
    try:
        yield
    except BaseException as error:
        error.add_note(f"BLOCKFX_SEEDS={dice.name}, {step}\ndrawn: {dice.drawn}\ncall: {case.arguments()}")
        raise


def numbers(table, name):
    return table[name].cast(pl.Float64).to_numpy()


def is_near(got, expected, scale=1):
    return np.allclose(got, expected, rtol=TOLERANCE, atol=TOLERANCE * scale, equal_nan=True)


def assert_same_answer(got, expected, columns=None):
    assert is_refusal(got) == is_refusal(expected), f"One was refused: {got if is_refusal(got) else expected}"
    if is_refusal(got):
        return
    assert got["method"].to_list() == expected["method"].to_list()
    # SQL has the same columns always. The groups' column comes first, under any name.
    shared = [name for name in expected.columns[1:] if name in got.columns and expected[name].dtype.is_numeric()]
    for name in columns or shared:
        scale = 1 + np.nan_to_num(numbers(expected, "std_error"), posinf=0)
        one, other = numbers(got, name), numbers(expected, name)
        assert is_near(one, other, scale), f"{name} is {one}, and should be {other}"


def assert_same_table(got, expected, lacks):
    """Its columns, their types and its words too. Only the reason for a refusal is worded for each reader."""
    assert_same_answer(got, expected)
    if not is_refusal(got):
        # The groups' column has the type that its source gives it.
        types = [(name, dtype) for name, dtype in expected.schema.items() if name not in lacks]
        assert got.columns == [name for name, _ in types] and list(got.schema.items())[1:] == types[1:]
        for name in got.columns:
            if not got[name].dtype.is_float() and name != "reason":
                assert got[name].to_list() == expected[name].to_list(), name


def analyses(case, table):
    """For each group and outcome that was answered: the data's rows, the kind, and its part of the table."""
    asked = [(rows, kind) for rows in by_rows.groups(case) for kind in case.kinds]
    parts = table.partition_by("outcome", *["group"] * ("by" in case.given))
    return [
        (rows, kind, part)
        for (rows, kind), part in zip(asked, parts, strict=True)
        if "reason" not in part.columns or part["reason"].is_null().all()
    ]


def references(case, table):
    """Each analysis's part of the table, with what the data's rows give, where there is a formula."""
    for rows, kind, part in analyses(case, table):
        if expected := by_rows.effects(case.alone(kind), rows, kind, part["method"][0]):
            yield part.select("n", *kind.compared), expected


def check_the_ways_out(dice, case, refusal):
    for change in refusals.ways_out(refusal):
        with showing(dice, case, f"following {change} from: {refusal}"):
            then = attempt(eagerly, case.calling(**change))
            assert not (is_refusal(then) and refusals.blames(then, refusal, change)), f"Refused again: {then}"


def check_against_the_rows(dice, case, table):
    def agrees(part, expected):
        if "std_error" in part.columns:
            known = ~np.isnan(expected.std_error)
            if not is_near(numbers(part, "std_error")[known], expected.std_error[known]):
                return False
        return set(part["n"]) == {expected.n} and is_near(numbers(part, "estimate"), expected.estimate)

    with showing(dice, case, "against the rows"):
        assert not (table["conf_low"] > table["conf_high"]).any(), "A lower limit exceeds the upper one"
        for part, allowed in references(case, table):
            got = part.to_dict(as_series=False)
            assert any(agrees(part, expected) for expected in allowed), f"{got} should be one of {allowed}"


def check_a_constant_in_each_block(dice, case, table):
    if (shifted := shifted_blocks(case)) is not None:
        columns = ["estimate", "std_error"] if has_errors_within_blocks(case) else ["estimate"]
        with showing(dice, shifted, "with a constant added in each block"):
            assert_same_answer(attempt(eagerly, shifted), table, columns)


def check_that_a_rule_changes_no_estimate(dice, case, table):
    if "rerandomize" in case.given:
        with showing(dice, case, "without the rule"):
            plain = attempt(eagerly, case.calling(rerandomize=None, balance_on=None))
            assert_same_answer(table, plain, ["estimate", "n"])


def check_max_t_against_the_intervals(dice, case, table):
    """It lies between no adjustment and Bonferroni's, and rejects what the simultaneous intervals leave out."""
    if case.given.get("p_adjust") != "max_t":
        return
    with showing(dice, case, "against the simultaneous intervals"):
        together, alpha = eagerly(case.calling(simultaneous=True)), 1 - case.given.get("confidence", 0.95)
        for _, _, part in analyses(case, together):
            part, tests = part.drop_nulls(["p_value", "conf_low", "conf_high"]), part.height
            plain, adjusted = numbers(part, "p_value"), numbers(part, "p_adjusted")
            assert (plain <= adjusted + 1e-12).all() and (adjusted <= tests * plain + 1e-12).all()
            if case.function is not bfx.hazard_ratios:  # Its test is the log-rank test, and its interval Wald's.
                null = case.given.get("null", 0)
                misses = (numbers(part, "conf_low") > null) | (numbers(part, "conf_high") < null)
                assert ((adjusted < alpha) == misses)[np.abs(adjusted / alpha - 1) > 0.01].all()


def check_each_analysis_alone(dice, case, table):
    """A group or an outcome gets the answer of a call of its own."""
    if len(parts := analyses(case, table)) == 1:
        return
    # Separate calls know nothing of a family that spans them.
    columns = ["estimate", "std_error", "df", "p_value", "n"] if "p_adjust_over" in case.given else None
    # The population's covariance with uptake is approximate, and is taken at one scale for all groups.
    if case.function is bfx.complier_effects and "estimand" in case.given:
        columns = ["estimate", "compliers", "n"]
    for rows, kind, part in parts:
        alone = replace(case.alone(kind).calling(by=None), rows=rows)
        with showing(dice, alone, "as a call of its own"):
            assert_same_answer(attempt(eagerly, alone), part, columns)


def check_other_forms_and_routes(dice, case, answer, folder):
    """In two turns, each with its own source and path, and with about half of the changes of form."""
    turns = {change: dice.pick(f"turn of {change.__name__}", [0, 1]) for change in CHANGES}

    def changed_by(changes):
        return reduce(lambda so_far, change: change(so_far, dice) or so_far, changes, case)

    def check_form(changes):
        changed = changed_by(changes)
        with showing(dice, changed, f"after {[change.__name__ for change in changes]}"):
            assert_same_answer(plainly := attempt(eagerly, changed), answer)
        return changed, plainly

    for turn in (0, 1):
        changes = [change for change in CHANGES if turns[change] == turn]
        try:
            changed, plainly = check_form(changes)
        except Exception:
            for change in changes:  # If one alone fails too, that is the failure to show.
                check_form([change])
            raise
        source = dice.pick(f"source {turn}", [name for name in SOURCES if SOURCES[name].takes(changed)])
        path = dice.pick(f"path {turn}", ["plain", *PATHS])
        with showing(dice, changed, f"from {source}, by the path {path!r}"), on_path(path):
            assert_same_table(attempt(SOURCES[source].answer, changed, folder), plainly, SOURCES[source].lacks)


@pytest.mark.parametrize("seed", seeds())
def test_a_drawn_analysis_is_right_or_refused_in_every_form_and_by_every_route(seed, tmp_path):
    dice, case, answer = drawn(seed)
    if is_refusal(answer):
        check_the_ways_out(dice, case, answer)
    else:
        check_against_the_rows(dice, case, answer)
        check_a_constant_in_each_block(dice, case, answer)
        check_each_analysis_alone(dice, case, answer)
        check_that_a_rule_changes_no_estimate(dice, case, answer)
        check_max_t_against_the_intervals(dice, case, answer)
    check_other_forms_and_routes(dice, case, answer, tmp_path)


@pytest.mark.parametrize("seed", seeds() if os.environ.get("BLOCKFX_SEEDS") else range(12))
def test_a_drawn_analysis_is_the_same_inside_a_database(warehouse, seed):
    """These sources need a server, so they are not among the SOURCES."""
    dice, case, answer = drawn(seed)
    path = dice.pick("path in a database", ["plain", "counted cells", "rescans", "rescans of some cells"])
    with showing(dice, case, f"by the path {path!r}"), on_path(path):
        got = attempt(lambda: case.function(warehouse.table(case.frame()), **case.arguments()))
        assert_same_table(got, answer, ())
        assert not is_refusal(got) or got.code == answer.code, got


@pytest.mark.exhaustive
def test_most_cases_are_answered_and_compared_with_the_rows():
    """A refusal passes the other test, and so does a case with no formula."""
    cases = 120
    answered = [(case, answer) for _, case, answer in map(drawn, range(cases)) if not is_refusal(answer)]
    compared = [allowed[0] for case, answer in answered for _, allowed in islice(references(case, answer), 1)]
    with_errors = [expected for expected in compared if np.isfinite(expected.std_error).any()]
    assert len(answered) > 0.65 * cases and len(compared) > 0.35 * cases and len(with_errors) > 0.12 * cases
    assert {kind for case, _ in answered for kind in case.kinds} == set(KINDS.values())


def test_every_argument_is_drawn():
    """So that a new one meets every source and path. Most need only a line in `OPTIONS`."""
    drawn_apart = {"data", "outcome", "incomplete_blocks", "levels", "reference", "level_weights", "error_strata"}
    assert inspect.signature(bfx.effects).parameters.keys() - {*OPTIONS, *ROLES, *drawn_apart} == set()


@pytest.mark.parametrize("path", PATHS)
def test_tiny_data_takes_each_path(path, tmp_path):
    y, x = np.random.default_rng(0).normal(size=(2, 120))
    rows = pl.DataFrame({"y": y, "x": x, "a": np.arange(120) % 2, "block": np.arange(120) % 3})
    case = Case(rows, [KINDS["number"]], {"factors": ["a"], "blocks": ["block"], "covariates": ["x"]}, {"a": 2}, [])

    def call():
        bfx.effects(pl.scan_parquet(file_of(case, tmp_path)), **case.arguments())

    plain = lines_run(call)
    with on_path(path):
        assert any(PATHS[path].sign in line for line in lines_run(call) - plain)


def test_the_loaded_rule_counts():
    """A rule that the draw does not meet is left unused, and would pass every check."""
    _, case, answer = drawn("ratio-rerandomized")
    assert (answer["std_error"] < 0.97 * eagerly(case.calling(rerandomize=None, balance_on=None))["std_error"]).all()
