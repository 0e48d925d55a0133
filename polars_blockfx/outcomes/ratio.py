"""A ratio of two totals. Its columns are added up as they are, and `estimation/totals.py` linearises their quotient."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from polars_blockfx.aggregation.outcome_kind import OutcomeKind, Purpose, Words
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.base.wording import (
    Text,
    as_column,
    spelled,
)
from polars_blockfx.engines.engine import Column

AS_PROPORTION = spelled("a Proportion", command="--out-of in place of --per", sql="out_of in place of per")


@dataclass(frozen=True)
class Ratio(OutcomeKind):
    """An outcome that is one total over another, such as orders per session. Treatment may move both.

    A unit whose denominator is zero counts like any other. The outcome is named "numerator/denominator".

    Args:
        numerator: The column whose total is divided.
        denominator: The column whose total divides it.
    """

    numerator: Column
    denominator: Column

    _COLUMN_FIELDS = ("numerator", "denominator")
    _IS_RATIO = True
    _NEEDS_ALL_ROWS = False
    _REFUSALS: ClassVar[Mapping[Purpose, Text]] = {
        Purpose.EQUAL_CLUSTERS: "A ratio of totals weights each cluster by its denominator. For the mean of the "
        "clusters' own ratios, compute them first, and analyse a row for each cluster.",
        Purpose.LEAST_SQUARES: "Least squares fits one column. Use another method, which needs complete blocks. If "
        "the rows count successes out of randomized units, use " + AS_PROPORTION + ".",
        Purpose.COMPLIERS: "It is not a mean over units. Analyse its two columns as two outcomes.",
    }

    def __post_init__(self) -> None:
        if not isinstance(self.numerator, Column) or not isinstance(self.denominator, Column):
            raise BlockfxError('A Ratio is of two columns, such as Ratio("orders", "sessions").', Code.INVALID_ARGUMENT)

    def _name(self, coded: Mapping[str, str]) -> str:
        return f"{self.numerator}/{self.denominator}"

    def _title(self, labels: Mapping[str, str], coded: Mapping[str, str]) -> str:
        return " per ".join(labels.get(name, name) for name in map(str, self._columns))

    def _way_out(self, code: Code, spec: Spec) -> Text:
        if code is not Code.NO_STANDARD_ERROR:
            return ""
        return (
            " If each of the "
            + as_column(self.denominator)
            + " is a randomized unit, counted once, use "
            + AS_PROPORTION
            + "."
        )

    @property
    def _words(self) -> Words:
        return Words("ratio", "ratio", extension="a ratio of two totals (linearised by the delta method)")
