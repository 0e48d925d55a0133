"""Recoding values as a file's options ask: an outcome's success and blanks, missing codes, and factors from arms."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, unknown, warn
from polars_blockfx.base.labels import as_number, find_level, label, named
from polars_blockfx.base.wording import (
    Text,
    as_column,
    file_option,
    listed,
    literal,
    spelled,
)
from polars_blockfx.files.file import HEAD_ROWS, NAMED, Aggregator, File, Role, fold, missing_in
from polars_blockfx.files.type_inference import ANSWERS, MANY_VALUES, TRUTHS

PER_COLUMN = spelled('give a dict, {"COLUMN": VALUE}', command="write COLUMN=VALUE after the flag")

CODE_SIZES = (9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 999.9, 7777, 8888, 9998, 9999, 99_999, 999_999, 9_999_999)
USUAL_CODES = [sign * size for size in CODE_SIZES for sign in (1, -1)]


@dataclass(frozen=True)
class OutcomeCoding:
    """Which level of one outcome counts as 1, and what its blanks mean."""

    name: str
    success: str | None
    blank: str | None
    is_only_outcome: bool  # whether it is the only outcome

    def recoded(self, frame: pl.LazyFrame, value: pl.Expr, empty: pl.Expr) -> pl.Expr:
        """The outcome with its success as 1 and its blanks filled.

        `value` is null where missing, and `empty` is true where that is because the cell holds nothing.
        """
        dtype = frame.select(value).collect_schema().dtypes()[0]
        if self.success is None and not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
            if self.blank not in (None, "missing"):
                raise self.blank_error()
            return value
        known = frame.select((value.fill_nan(None) if dtype.is_float() else value).alias("value")).drop_nulls()
        levels = known.head(HEAD_ROWS).collect(engine="streaming").to_series().unique().head(MANY_VALUES + 1).to_list()
        if self.success is not None or len(levels) < 2:
            levels = known.unique().head(MANY_VALUES + 1).collect(engine="streaming").to_series().to_list()
        ones = [level for level in levels if _level_key(level) == _level_key(self.success or "1")]
        if self.success is not None:
            self._check_success(levels, ones)
            value = (value.fill_nan(None) if dtype.is_float() else value).is_in(pl.Series(ones, dtype=dtype).implode())
        if (
            self.blank is None
            and ones
            and ones == levels
            and frame.select(empty.any()).collect(engine="streaming").item()
        ):
            raise BlockfxError(
                f"Column {self.name!r} is either yes or blank, so without its blanks it does not vary. If blank "
                "means no, pass "
                + file_option("blank", "no")
                + "; if it means unknown, "
                + file_option("blank", "missing")
                + "."
                + self._per_outcome_hint,
                Code.AMBIGUOUS_FILE,
            )
        fill = self.blank_value(levels)
        return value if fill is None else pl.when(empty).then(fill).otherwise(value.cast(pl.Float64))

    def blank_value(self, levels: Sequence[Any]) -> float | None:
        """What a blank counts as, in a column that has these values among others."""
        if self.blank is None or self.blank == "missing":
            return None
        key = _level_key(self.blank)
        if self.success is not None and key in map(_level_key, levels):
            return float(key == _level_key(self.success))
        if isinstance(key, str):
            if key in ANSWERS and (self.success is not None or {*levels} <= {0, 1}):
                return float(ANSWERS[key])
        elif key == 0 or (self.success is None and (key == 1 or not any(isinstance(level, bool) for level in levels))):
            return key
        raise self.blank_error()

    def blank_error(self) -> BlockfxError:
        """The error for a meaning of blank that does not fit the column."""
        return BlockfxError(
            f"A blank in column {self.name!r} cannot count as {self.blank!r}. Give yes or no for a yes/no outcome, "
            "a number for a numeric one, or " + file_option("blank", "missing") + "." + self._per_outcome_hint,
            Code.INVALID_ARGUMENT,
        )

    def _check_success(self, levels: Sequence[Any], ones: Sequence[Any]) -> None:
        """Refuse a level of success that does not fit the column, and warn if several others count as 0."""
        others = sorted({repr(label(level)) for level in levels if level not in ones})
        if len(levels) > MANY_VALUES or not ones:
            contents = (
                f"more than {MANY_VALUES} different values"
                if len(levels) > MANY_VALUES
                else f"only {listed(others) or 'blanks'}"
            )
            raise BlockfxError(
                f"Column {self.name!r} has {contents}, so "
                + file_option("success", self.success)
                + " does not fit it. Name a level of an outcome that has a few."
                + self._per_outcome_hint,
                Code.INVALID_ARGUMENT,
            )
        if len({_level_key(level) for level in levels}) > 2:
            warn(
                "In column "
                + as_column(self.name)
                + f", {listed(others, MANY_VALUES)} all count as 0. If one means missing, pass "
                + file_option("missing", ["WORD"])
                + ".",
                Code.OUTCOME_CODING,
                self.name,
            )

    @property
    def _per_outcome_hint(self) -> Text:
        """A sentence on how to set an option for one outcome, if there are several."""
        return "" if self.is_only_outcome else " To set it for one outcome alone, " + PER_COLUMN + "."


def outcome_codings(file: File, wanted: Mapping[str, Role]) -> dict[str, OutcomeCoding]:
    """Each wanted outcome with its options, none of which may go unused."""
    names = [name for name, role in wanted.items() if role == "outcome"]
    for setting, given in (("success", file.success), ("blank", file.blank)):
        if given is not None and not names:
            raise BlockfxError(
                "No outcome is read here. Leave out " + file_option(setting, "VALUE") + ".",
                Code.UNSUPPORTED_COMBINATION,
            )
        if isinstance(given, Mapping):
            for name in given:
                if fold(name) not in map(fold, names):
                    raise unknown("outcome", name, names)
        # A word fits only the outcomes that it is meant for, but a number may fit any by accident.
        elif given is not None and len(names) > 1 and as_number(label(given)) is not None:
            raise BlockfxError(
                file_option(setting, label(given))
                + f" could apply to any of {listed(map(repr, names))}. Name the column: "
                + PER_COLUMN
                + ".",
                Code.INVALID_ARGUMENT,
            )
    return {
        name: OutcomeCoding(name, setting_for(file.success, name), setting_for(file.blank, name), len(names) == 1)
        for name in names
    }


def setting_for(given: str | float | Mapping[str, str | float] | None, column: str) -> str | None:
    """One column's `success` or `blank` as text, whether it was given for every outcome or for each."""
    if isinstance(given, Mapping):
        given = {fold(name): value for name, value in given.items()}.get(fold(column))
    return None if given is None else label(given)


def _level_key(level: object) -> str | float:
    """A key that is the same for every way to write a level."""
    text = fold(label(level))
    number = float(TRUTHS[text]) if text in TRUTHS else as_number(text)
    return text if number is None else number


def missing_sql(file: File, column: str, dtype: pl.DataType) -> str:
    """A condition that is true where a column holds one of `file.missing`. A code matches however it is written."""
    tests = []
    if not dtype.is_numeric():
        column = f"CAST({column} AS VARCHAR)"
        tests = [f"{column} = " + literal(word) for word in file.missing_words]
    tests += [f"TRY_CAST({column} AS DOUBLE) = CAST('{code!r}' AS DOUBLE)" for code in file.missing_codes(dtype)]
    return " OR ".join(tests) or "false"


def warn_of_codes(file: File, aggregate: Aggregator, columns: Mapping[str, str]) -> None:
    """Warn of a usual code, such as -99, that lies far outside the other values.

    `columns` has the SQL for each name.
    """
    ends = aggregate([f"{end}({column})" for column in columns.values() for end in ("min", "max")]) if columns else ()
    for (name, column), extremes in zip(columns.items(), zip(ends[::2], ends[1::2], strict=True), strict=True):
        # Seven digits, because 999.9 may be held in single precision.
        codes = [code for end in extremes if end is not None and (code := float(f"{end:.7g}")) in USUAL_CODES]
        if not (codes := [code for code in codes if label(code) not in file.keep]):
            continue
        is_no_code = " AND ".join(f"abs(abs({column}) - {size}) > 0.001" for size in CODE_SIZES)
        low, high = aggregate([f"{end}(CASE WHEN {is_no_code} THEN {column} END)" for end in ("min", "max")])
        for code in codes if low is not None else ():
            if code < 0 <= low or 0 < high - low < max(low - code, code - high):
                warn(
                    "Column "
                    + as_column(name)
                    + f" has {label(code)}, which looks like a code for missing: its other values run "
                    f"from {low:g} to {high:g}. It was read as a number. If it means missing, pass "
                    + missing_in(name, [label(code)])
                    + "; if not, "
                    + file_option("keep", [label(code)])
                    + ".",
                    Code.MISSING_CODE,
                    name,
                )


def warn_of_unused_codes(file: File, used: Collection[str]) -> None:
    """Warn of a missing code that is given for a column which is not among those `used`."""
    known = {fold(name) for name in (*used, file.arm_column or "")}
    for setting in filter(None, map(NAMED.fullmatch, file.missing_words)):
        if used and fold(setting[1]) not in known and fold(setting[1]) not in fold(file.where or ""):
            warn(
                file_option("missing", [setting[0]])
                + f" is for {setting[1]!r}, which is no column used here. Check its name.",
                Code.WEAK_OPTION,
                setting[1],
            )


def derived_labels(file: File, arm_values: Sequence[Any]) -> dict[str, list[Any]]:
    """For each new factor, the values of the arm column at which it is 1."""
    arms = sorted(value for value in arm_values if value is not None)
    arms_at_one = {
        factor: [arms[find_level(str(file.arm_column), level, arms)] for level in named_arms]
        for factor, named_arms in file.derive.items()
    }
    pooled = defaultdict(list)
    for arm in arms:
        pooled[tuple(int(arm in named_arms) for named_arms in arms_at_one.values())].append(repr(label(arm)))
    for levels, labels in pooled.items():
        # A misspelled label would otherwise join the control arm unseen.
        if len(labels) > 1:
            warn(
                f"The labels {listed(labels)} of {file.arm_column!r} all became the arm {named(arms_at_one, levels)}.",
                Code.ARMS_POOLED,
            )
    return arms_at_one
