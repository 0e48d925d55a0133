"""Noticing that the guessed order of a factor's levels is probably not the one that the user means."""

import re
from collections.abc import Sequence
from typing import Any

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
    return " ".join(re.sub(r"[-_()]", " ", level).casefold().split())


def _control(levels: Sequence[str]) -> list[str]:
    """The level that is the comparator, if one stands out."""
    for pattern in CONTROLS:
        found = [level for level in levels if re.fullmatch(pattern, _words(level))]
        found = [level for level in found if not re.match(r"(positive|pos|active|no|non|not) co", _words(level))]
        if found:
            return found if len(found) == 1 else [levels[0]]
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
        found = [re.fullmatch(rf"(.*?)\b({'|'.join(scale)})\b(.*)", _words(level)) for level in levels]
        parts = [match.groups() for match in found if match]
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
