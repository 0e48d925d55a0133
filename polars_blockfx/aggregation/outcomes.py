"""Outcomes that are made from two columns."""

from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from polars_blockfx.base.errors import BlockfxError

Column = str | pl.Expr


@dataclass(frozen=True)
class Ratio:
    """An outcome that is one total over another, such as orders per session. Treatment may move both.

    A unit whose denominator is zero counts like any other. The outcome is named "numerator/denominator".

    Args:
        numerator: The column whose total is divided.
        denominator: The column whose total divides it.
    """

    numerator: Column
    denominator: Column

    def __post_init__(self) -> None:
        if not all(isinstance(column, Column) for column in self._columns):
            raise BlockfxError('A Ratio is of two columns, such as Ratio("orders", "sessions").')

    @property
    def _columns(self) -> tuple[Column, Column]:
        return self.numerator, self.denominator

    def _of(self, first: str, second: str) -> Self:
        return replace(self, numerator=first, denominator=second)

    def __str__(self) -> str:
        return f"{self.numerator}/{self.denominator}"


Derived = Ratio
