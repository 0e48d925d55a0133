"""Which level of an outcome counts as 1, and what a blank outcome means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_blockfx.base.errors import BlockfxError, listed, option, unknown, warn
from polars_blockfx.base.labels import as_number, label
from polars_blockfx.files.columns import ANSWERS, MANY, TRUTHS
from polars_blockfx.files.file import GLANCE, File, Role, fold

PER_COLUMN = "write COLUMN=VALUE after the flag, or give a dict in Python"


@dataclass(frozen=True)
class Outcome:
    name: str
    success: str | None
    blank: str | None
    alone: bool  # whether it is the only outcome

    def recoded(self, frame: pl.LazyFrame, value: pl.Expr, empty: pl.Expr) -> pl.Expr:
        """`value` is null where missing, and `empty` is true where that is because the cell holds nothing."""
        dtype = frame.select(value).collect_schema().dtypes()[0]
        if self.success is None and not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
            if self.blank not in (None, "missing"):
                raise self.unusable_blank()
            return value
        known = frame.select((value.fill_nan(None) if dtype.is_float() else value).alias("value")).drop_nulls()
        levels = known.head(GLANCE).collect(engine="streaming").to_series().unique().head(MANY + 1).to_list()
        if self.success is not None or len(levels) < 2:
            levels = known.unique().head(MANY + 1).collect(engine="streaming").to_series().to_list()
        ones = [level for level in levels if _key(level) == _key(self.success or "1")]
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
                f"Column {self.name!r} is either yes or blank, so without its blanks it does not vary. If blank means "
                f"no, pass {option('blank', 'no')}; if it means unknown, {option('blank', 'missing')}.{self._others}"
            )
        fill = self.blank_value(levels)
        return value if fill is None else pl.when(empty).then(fill).otherwise(value.cast(pl.Float64))

    def blank_value(self, levels: Sequence[Any]) -> float | None:
        """What a blank counts as, in a column that has these values among others."""
        if self.blank is None or self.blank == "missing":
            return None
        key = _key(self.blank)
        if self.success is not None and key in map(_key, levels):
            return float(key == _key(self.success))
        if isinstance(key, str):
            if key in ANSWERS and (self.success is not None or {*levels} <= {0, 1}):
                return float(ANSWERS[key])
        elif key == 0 or (self.success is None and (key == 1 or not any(isinstance(it, bool) for it in levels))):
            return key
        raise self.unusable_blank()

    def unusable_blank(self) -> BlockfxError:
        return BlockfxError(
            f"A blank in column {self.name!r} cannot count as {self.blank!r}. Give yes or no for a yes/no outcome, a "
            f"number for a numeric one, or {option('blank', 'missing')}.{self._others}"
        )

    def _check_success(self, levels: Sequence[Any], ones: Sequence[Any]) -> None:
        others = sorted({repr(label(level)) for level in levels if level not in ones})
        if len(levels) > MANY or not ones:
            found = f"more than {MANY} different values" if len(levels) > MANY else f"only {listed(others) or 'blanks'}"
            raise BlockfxError(
                f"Column {self.name!r} has {found}, so {option('success', self.success)} does not fit it. Name a "
                f"level of an outcome that has a few.{self._others}"
            )
        if len({_key(level) for level in levels}) > 2:
            warn(
                f"In column {self.name!r}, {listed(others, MANY)} all count as 0. If one means missing, pass "
                f"{option('missing', ['WORD'])}."
            )

    @property
    def _others(self) -> str:
        return "" if self.alone else f" To set it for one outcome alone, {PER_COLUMN}."


def outcomes_of(file: File, wanted: Mapping[str, Role]) -> dict[str, Outcome]:
    """Each wanted outcome with its options, none of which may go unused."""
    names = [name for name, role in wanted.items() if role == "outcome"]
    settings = []
    for setting, given in (("success", file.success), ("blank", file.blank)):
        if given is not None and not names:
            raise BlockfxError(f"No outcome is read here. Leave out {option(setting, 'VALUE')}.")
        if isinstance(given, Mapping):
            for name in given:
                if fold(name) not in map(fold, names):
                    raise unknown("outcome", name, names)
            settings.append({fold(name): label(value) for name, value in given.items()})
            continue
        # A word fits only the outcomes that it is meant for, but a number may fit any by accident.
        if given is not None and len(names) > 1 and as_number(label(given)) is not None:
            raise BlockfxError(
                f"{option(setting, label(given))} could apply to any of {listed(map(repr, names))}. Name the column: "
                f"{PER_COLUMN}."
            )
        settings.append({} if given is None else dict.fromkeys(map(fold, names), label(given)))
    success, blank = settings
    return {name: Outcome(name, success.get(fold(name)), blank.get(fold(name)), len(names) == 1) for name in names}


def _key(level: object) -> str | float:
    """The same for every way to write a level."""
    text = fold(label(level))
    number = float(TRUTHS[text]) if text in TRUTHS else as_number(text)
    return text if number is None else number
