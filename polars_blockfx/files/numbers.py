"""Numbers written with either decimal mark, and with thousands separators."""

import re
from collections.abc import Iterable

import polars as pl

GROUPERS = {".": ",' \u00a0\u202f\u2009\u2019", ",": ".' \u00a0\u202f\u2009\u2019"}
SIGN = "[%$¢£¥\u20a0-\u20c0]"  # Per cent, or a currency.
# A number that carries a sign or a bound: never a category.
DECORATED = rf"^[-+(<>~]?\s*{SIGN}?\s*-?\d[\d.,' \u00a0\u202f]*\s*{SIGN}?\)?$"
MEASURED = r"^[-+<>]?\s*\d[\d.,]*(\s?[\pL%/°]{1,6})?$"


def pattern(mark: str) -> str:
    """A number with this decimal mark. Groups are of three digits, or of two as in India."""
    grouper, point = f"[{GROUPERS[mark]}]", re.escape(mark)
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouper}\d{{3}})+|[1-9]\d?({grouper}\d\d)+{grouper}\d{{3}})"
    return rf"^[-+\u2212]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?$"


def parse(text: pl.Expr, mark: str) -> pl.Expr:
    """Floats, and null for what is not a number with this decimal mark."""
    plain = text.str.replace_all(f"[{GROUPERS[mark]}]", "").str.replace_many([",", "\u2212"], [".", "-"])
    return pl.when(text.str.contains(pattern(mark))).then(plain.cast(pl.Float64, strict=False))


def without_sign(text: pl.Expr, sign: str) -> pl.Expr:
    """The number alone, and null for what lacks the sign. Accountants write a negative amount in brackets."""
    sign = re.escape(sign)
    signed = text.str.replace(r"^\((.*)\)$", "-$1") if sign != "%" else text
    bare = signed.str.replace(rf"^([-+\u2212]?){sign}\s*|\s*{sign}$", "$1")
    return pl.when(bare != signed).then(bare)


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some of these cells can only be read with."""
    point, comma = re.compile(pattern(".")), re.compile(pattern(","))
    bare = {re.sub(SIGN, "", cell).strip() for cell in set(cells)}
    found = {(bool(point.match(cell)), bool(comma.match(cell))) for cell in bare}
    return {mark for mark, only in {".": (True, False), ",": (False, True)}.items() if only in found}
