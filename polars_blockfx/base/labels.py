"""How the values of factors and blocks are written, ordered and matched."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import polars as pl

from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, warn
from polars_blockfx.base.wording import (
    Message,
    Name,
    as_column,
    listed,
)

# In order of precedence, for a factor that has several of them.
REFERENCE_WORDS = ("control", "placebo", "none", "no", "off", "absent", "false", "low", "-")
MANY_LEVELS = 15
DAY = 86_400.0  # in seconds, the unit in which times are measured
# The name of a fact that is stated in one place and left out in another.
COUNTS_AS_YES = "Counts as yes"
# Whole labels that name a comparator, the surest kind first.
CONTROLS = (
    r"(\w+ )?(control|controls|ctrl|ctl|placebo|pbo|sham|vehicle)( (group|arm|condition|only|alone|\d))?",
    r"(placebo|sham) (?!.*\b(and|plus|with|then)\b)[\w ]+|none|nothing|nil|untreated|unexposed|mock|hold ?out|absent",
    r"((enhanced )?(usual|standard|routine|conventional)( of)? (care|treatment|therapy|practice)|soc|tau|bau"
    r"|(treatment|care|business) as usual|wait(ing)? ?list|status quo|comparator|comparison|reference)"
    r"( (group|arm|only|alone))?",
    r"no|off|false|(no|non|without) (?!.*\b(answer|response|data|show|consent)\b)[\w ]+|without|not treated",
    r"baseline|usual|standard|default|saline|dmso|wild ?type|disabled|inactive",
)
SCALES = (
    ("very low", "low", "lo", "medium", "med", "mid", "middle", "moderate", "intermediate", "high", "hi", "very high"),
    ("mild", "moderate", "severe"),
    ("small", "medium", "large"),
    ("short", "medium", "long"),
    ("light", "moderate", "heavy"),
    ("weak", "moderate", "strong"),
    ("slow", "medium", "fast"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("before", "during", "after"),
    ("pre", "post"),
    ("old", "new"),
)
UNITS = (
    {"ng": 1e-9, "mcg": 1e-6, "ug": 1e-6, "\u03bcg": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3},
    {"ml": 1e-3, "l": 1.0},
    {"min": 1 / 60, "minute": 1 / 60, "h": 1.0, "hr": 1.0, "hour": 1.0, "day": 24.0, "week": 168.0, "month": 730.5},
)
NUMBER = r"(?:[1-9]\d{0,2}(?:,\d{3})+|\d*[.,]?\d+)"
QUANTITY = re.compile(rf"(\D*?)([<>≤≥]=?)? ?((?<!\w)-)?({NUMBER})(?:(?: ?[-\u2013] ?| to |, ){NUMBER}|\+)? ?(\D*)")


def label(value: object) -> str:
    """A value as text, the same whichever numeric type holds it."""
    if value is None:
        return "null"
    if isinstance(value, Decimal):
        digits = format(value, "f")  # `normalize` would round to 28 of them.
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return str(value)


def named(names: Iterable[str], values: Iterable[object]) -> str:
    """Columns with their values, such as "site=north, drug=1"."""
    return ", ".join(f"{name}={label(value)}" for name, value in zip(names, values, strict=True))


def as_levels(names: Sequence[str], values: Iterable[object]) -> Message:
    """The same, as a message names them."""
    texts = list(map(label, values))
    return Message((Name("levels", named(names, texts), levels=tuple(zip(names, texts, strict=True))),))


def default_order(values: Iterable[Any], declared: Sequence[str] | None = None) -> list[Any]:
    """A factor's levels, reference first."""
    levels = sorted(values)
    if declared is not None:
        return sorted(levels, key=lambda level: declared_place(level, declared))
    if not levels or not isinstance(levels[0], str):
        return levels
    words = [level.strip().casefold() for level in levels]
    first = [levels.pop(words.index(word)) for word in [word for word in REFERENCE_WORDS if word in words][:1]]
    if all(as_number(level) is not None for level in levels):
        levels.sort(key=float)
    return first + levels


def likelier_order(levels: Sequence[Any]) -> list[Any] | None:
    """The order that the labels suggest, reference first; None if it is the given one, or they suggest none."""
    if len(levels) < 2 or not all(isinstance(level, str) for level in levels):
        return None
    order = _ascending(levels)
    if order is None:
        first = _control(levels)
        rest = [level for level in levels if level not in first]
        order = first + (_ascending(rest) or rest)
    return None if order == list(levels) else order


def _words(level: str) -> str:
    """The label in lower case, with single spaces between its words."""
    return " ".join(re.sub(r"[-_()]", " ", level).casefold().split())


def _control(levels: Sequence[str]) -> list[str]:
    """The level that is the comparator, if one stands out."""
    for pattern in CONTROLS:
        comparators = [level for level in levels if re.fullmatch(pattern, _words(level))]
        comparators = [
            level for level in comparators if not re.match(r"(positive|pos|active|no|non|not) co", _words(level))
        ]
        if comparators:
            return comparators if len(comparators) == 1 else [levels[0]]
    return []


def _ascending(levels: Sequence[str]) -> list[str] | None:
    """The levels from least to most, if they are all steps of one scale."""
    sizes = _quantities(levels) or _steps(levels)
    if sizes is None or len(set(sizes)) < len(levels):
        return None
    return [level for _, level in sorted(zip(sizes, levels, strict=True))]


def _steps(levels: Sequence[str]) -> list[float] | None:
    """Each level's place on a scale of words, where the rest of the labels agree: low dose, high dose."""
    for scale in SCALES:
        matches = [re.fullmatch(rf"(.*?)\b({'|'.join(scale)})\b(.*)", _words(level)) for level in levels]
        parts = [match.groups() for match in matches if match]
        if len(parts) == len(levels) and len({(before, after) for before, _, after in parts}) == 1:
            return [scale.index(word) for _, word, _ in parts]
    return None


def _quantities(levels: Sequence[str]) -> list[float] | None:
    """Each level's amount, or the start of its range, where all measure the same thing."""
    sizes, kinds = [], set()
    for level in levels:
        if not (match := QUANTITY.fullmatch(level.casefold().strip())):
            return None
        before, bound, sign, digits, after = match.groups("")
        size = float(sign + re.sub(r"(?<!^0),(?=\d{3}(,|$))", "", digits).replace(",", "."))
        unit, rest = re.findall(r"^([^\W\d]*)(.*)", after.strip("])"), re.DOTALL)[0]
        unit = unit.removesuffix("s")
        family = next((units for units in UNITS if unit in units), {unit: 1.0})
        # "<5" comes before "5-10", and ">10" after "10".
        nudge = 1e-9 * (abs(size) or 1) * (bound.startswith(">") - bound.startswith(("<", "≤")))
        sizes.append((size + nudge) * family[unit])
        if size or before or after:  # A bare 0 is none of anything.
            kinds.add((before.strip("([ "), min(family), rest))
    return sizes if len(kinds) == 1 else None


def find_level(factor: str, wanted: object, levels: Sequence[Any]) -> int:
    """The position of a level that the caller gave by value or as text."""
    texts = [label(level) for level in levels]
    if wanted in levels:
        return levels.index(wanted)
    if label(wanted) in texts:
        return texts.index(label(wanted))
    for index, level in enumerate(levels):
        if _spells(str(wanted), level):
            return index
    raise BlockfxError(
        f"Factor {factor!r} has no level {wanted!r}. Its levels are: {listed(map(repr, texts))}.", Code.UNKNOWN_NAME
    )


def declared_place(level: object, declared: Sequence[str]) -> int:
    """The position of a level in an order that is given as text; past its end if it is not there."""
    if label(level) in declared:
        return declared.index(label(level))
    return next((index for index, text in enumerate(declared) if _spells(text, level)), len(declared))


def _spells(text: str, level: object) -> bool:
    """Whether the text is another way to write a number or a truth value, which is also 0 or 1."""
    if not isinstance(level, int | float | Decimal):
        return False
    if as_number(text) is not None:
        return level == (float(text) if isinstance(level, float) else Decimal(text))
    return level == {"false": 0, "true": 1}.get(text.casefold())


def warn_of_similar_labels(name: str, column: pl.Series) -> None:
    """Warn of labels that are blank, or that differ only in case or padding."""
    if not isinstance(column.dtype, pl.String | pl.Categorical | pl.Enum):
        return
    labels = column.unique().drop_nulls().cast(pl.String)
    folded = labels.str.strip_chars().str.to_lowercase()
    if (alike := folded.is_duplicated()).any():
        example = labels.filter(folded == folded.filter(alike).min()).sort()
        warn(
            "Column "
            + as_column(name)
            + f" has labels that differ only in case or padding ({listed(map(repr, example))}). "
            "They are treated as different; if they are the same, make them match.",
            Code.SIMILAR_LABELS,
            name,
        )
    if (folded == "").any():
        warn(
            "Column "
            + as_column(name)
            + " has a blank label, treated as a real one. If it means missing, make it null.",
            Code.SIMILAR_LABELS,
            name,
        )


def warn_of_numbers_as_text(covariate: str, levels: pl.Series) -> None:
    """Warn of a categorical covariate whose levels look like measurements, and not like codes with leading zeros."""
    levels = levels.drop_nulls().str.strip_chars()
    measured = levels.str.contains(r"^[-+]?\d+([.,]\d+)?$|^\d{4}-\d\d-\d\d")
    if measured.sum() >= MANY_LEVELS and not levels.str.contains(r"^0\d").any():
        warn(
            "Covariate "
            + as_column(covariate)
            + f" is text, so its {levels.len():,} different numbers or dates were taken as "
            "categories. If they are measurements, convert the column.",
            Code.NUMBERS_AS_TEXT,
            covariate,
        )


def frame_of(theirs: Sequence[pl.Series], ours: Mapping[str, Any]) -> pl.DataFrame:
    """The user's columns, then ours with NaN as null. One of ours gains an underscore if its name is taken."""
    taken = {column.name for column in theirs}
    columns = list(theirs)
    for name, values in ours.items():
        while name in taken:
            name += "_"
        columns.append(pl.Series(name, values, nan_to_null=True))
    return pl.DataFrame(columns)


def as_number(text: str) -> float | None:
    """The number that the text writes, if it is a finite one."""
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def widened(column: pl.Series) -> pl.Series:
    """Short floats as Float64, through text, so that the level 0.1 does not become 0.10000000149."""
    if not column.dtype.is_float() or column.dtype == pl.Float64:
        return column
    # Polars writes a Float16 with the digits of a Float32.
    text = (
        column.cast(pl.String) if column.dtype == pl.Float32 else pl.Series(column.name, column.to_numpy().astype(str))
    )
    return text.cast(pl.Float64).fill_nan(None)


def formula(expression: pl.Expr, name: str) -> str:
    """A Polars expression as a person would write it, such as "log(y + 1)". `name` stands for a selector in it.

    It is for reading only. A form that is not known here stays as Polars prints it.
    """
    meta, text = expression.meta, str(expression)
    if meta.is_column_selection():
        return name if meta.has_multiple_outputs() else meta.output_name()
    inputs = meta.pop()[::-1]
    parts = [formula(part, name) for part in inputs]
    if inputs and text.startswith(f"{inputs[0]}."):
        function = text.removeprefix(f"{inputs[0]}.").partition("(")[0]
        if function in ("alias", "cast", "strict_cast"):
            return parts[0]
        return f"{function}({', '.join(parts[:1] if function == 'log' and parts[1:] == [repr(math.e)] else parts)})"
    if len(inputs) == 2 and text.startswith(f"[({inputs[0]}) "):
        symbol = text.removeprefix(f"[({inputs[0]}) ").partition(" (")[0]
        left, right = (
            f"({part})" if str(given).startswith("[(") and str(given).endswith(")]") else part
            for given, part in zip(inputs, parts, strict=True)
        )
        return f"{left} {symbol} {right}"
    return text.removeprefix("dyn int: ").removeprefix("dyn float: ")
