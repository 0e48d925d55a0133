"""One scan of the source: the columns z to make for each unit, and which of their products to add up.

Sums of raw products lose digits when a column lies far from zero. So a round number near its values, the shift, is
subtracted first.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
import polars as pl

from polars_blockfx.aggregation.source import EngineColumns
from polars_blockfx.aggregation.table import Feature, Split, cubed, shared_columns
from polars_blockfx.base.arrays import BoolArray, FloatArray
from polars_blockfx.base.wording import Text

# A product of terms, by their positions in order. The empty one counts the units.
Monomial = tuple[int, ...]


@dataclass(frozen=True)
class Term:
    """One column z, which with weights is multiplied by them, and with clusters is added up within each.

    A "value" is its source less a shift times `per`, or times 1. Where the source is null or NaN, z is 0 if `fill` and
    NaN otherwise, so that a gap nobody expected shows in the sums. A "denominator" has no shift. An "indicator" is 1
    where the source equals `level` (None: is missing). The "size" is 1. In a split plot, a "difference" is an
    arm's total of the outcome less the first arm's.
    """

    kind: Literal["value", "denominator", "indicator", "size", "difference"]
    source: str = ""
    level: str | None = None
    fill: bool = False
    per: str | None = None
    part: int = 0  # in a split plot, which of the cluster's arms


SIZE = Term("size")


@dataclass(frozen=True)
class Plan:
    """Outcomes that are read together share the products of the covariates that they have in common."""

    columns: EngineColumns
    features: tuple[Feature, ...]
    outcomes: tuple[int, ...]  # positions in the spec
    incomplete: frozenset[int]  # the outcomes whose missing rows are set apart, each by a key of its own
    shifts: Mapping[str, float] | None  # by source column; None takes each cell's own means, from a first pass
    rows_seen: int = 0  # how many rows the plan was made from
    size: tuple[int, float] | None = None  # cells and rows, where they were counted or the head sample can tell
    design_known: bool = False  # whether a scan has shown what varies within clusters, which `split` then says
    split: Split | None = None
    # Covariates that seem constant within cells. Their extremes are kept, which can prove it without another scan.
    constants: frozenset[str] = frozenset()

    def features_of(self, outcome: int) -> tuple[Feature, ...]:
        """Those of an outcome's own covariates."""
        spec = self.columns.spec
        if not spec.outcome_covariates:
            return self.features
        return tuple(feature for feature in self.features if feature.covariate in spec.covariates_of(outcome))

    @cached_property
    def shared_columns(self) -> dict[str, str]:
        """As in `CellTable`."""
        return shared_columns(self.columns.spec, self.features)

    @cached_property
    def table_features(self) -> int:
        """The number of features in the table of all the outcomes."""
        return sum(feature.covariate not in self.shared_columns for feature in self.features)

    @cached_property
    def texts(self) -> list[str]:
        """The text covariates of this scan's outcomes."""
        columns = self.columns
        names = {name for outcome in self.outcomes for name in columns.spec.covariates_of(outcome)}
        return [column for column in columns.texts if columns.covariates[column] in names]

    @property
    def gaps(self) -> dict[int, str]:
        """For each incomplete outcome, the key that says whether a row lacks it."""
        return {outcome: f"g{outcome}" for outcome in self.outcomes if outcome in self.incomplete}

    @property
    def keys(self) -> list[str]:
        return [*self.columns.keys, *self.gaps.values()]

    @property
    def parts(self) -> int:
        """The number of arms that a unit holds: one, except in a split plot."""
        return 1 if self.split is None else len(self.split.arms)

    @property
    def width(self) -> int:
        """The number of columns in an outcome's moments."""
        return self.parts * (self.table_features + 1 + 2 * self.columns.spec.totals)

    @cached_property
    def _outcome_terms(self) -> dict[int, list[Term]]:
        source = self.columns.covariate_columns
        filled = {feature.covariate for feature in self.features if feature.kind == "missing"}
        covariates = {
            one: Term(
                "value" if one.is_value else "indicator", source[one.covariate], one.level, one.covariate in filled
            )
            for one in self.features
        }
        by_outcome = {}
        for outcome in self.outcomes:
            per = self.columns.denominator(outcome)
            terms = [Term("value", f"y{outcome}", per=per), *(covariates[one] for one in self.features_of(outcome))]
            if self.columns.spec.totals:
                terms += [SIZE if per is None else Term("denominator", per), SIZE]
            parts = ([replace(term, part=part) for term in terms] for part in range(1, self.parts))
            by_outcome[outcome] = terms + [term for others in parts for term in others]
        return by_outcome

    @cached_property
    def places(self) -> dict[Term, int]:
        """Each term's number i, by which its column is named z<i>."""
        terms = dict.fromkeys(term for terms in self._outcome_terms.values() for term in terms)
        terms |= dict.fromkeys(term for outcome in self.outcomes for term in self._differences(outcome))
        return {term: index for index, term in enumerate(terms)}

    def _differences(self, outcome: int) -> list[Term]:
        return [Term("difference", f"y{outcome}", part=part) for part in range(1, self.parts)]

    def differences(self, outcome: int) -> list[int]:
        return [self.places[term] for term in self._differences(outcome)]

    @cached_property
    def terms(self) -> list[Term]:
        return list(self.places)

    def terms_of(self, outcome: int) -> list[int]:
        """The terms of an outcome's moments, in the order of `CellTable`."""
        return [self.places[term] for term in self._outcome_terms[outcome]]

    @cached_property
    def values(self) -> list[int]:
        """The terms that take a shift."""
        return [index for index, term in enumerate(self.terms) if term.kind == "value"]

    @cached_property
    def constant_terms(self) -> list[int]:
        return [
            index for index in self.values if self.terms[index].source in self.constants and not self.terms[index].fill
        ]

    def reduced(self, *terms: int) -> Monomial | None:
        """The simplest product with the same sum; None if that is zero. An unweighted row's indicators are 0 or 1."""
        if self.weighted or self._plain.issuperset(terms):
            return tuple(sorted(terms))
        flags = {index for index in terms if self.terms[index].kind == "indicator"}
        if len({self.terms[index].source for index in flags}) < len(flags):
            return None
        return tuple(
            sorted([*flags, *(index for index in terms if self.terms[index].kind in ("value", "denominator"))])
        )

    @cached_property
    def _plain(self) -> frozenset[int]:
        return frozenset(index for index, term in enumerate(self.terms) if term.kind in ("value", "denominator"))

    @cached_property
    def weighted(self) -> bool:
        """Whether a unit's terms are totals, so that an indicator may be other than 0 or 1."""
        spec = self.columns.spec
        return spec.totals and bool(spec.clusters or spec.weights)

    @cached_property
    def monomials(self) -> list[Monomial]:
        """The distinct products whose sums give every outcome's means, cross-products and third moments."""
        wanted = dict.fromkeys(terms for outcome in self.outcomes for terms in self._wanted(outcome))
        for differences in map(self.differences, self.outcomes):
            wanted |= dict.fromkeys(
                [*((term,) for term in differences), *combinations_with_replacement(differences, 2)]
            )
        return [monomial for monomial in dict.fromkeys(self.reduced(*terms) for terms in wanted) if monomial]

    def _wanted(self, outcome: int) -> Iterator[Monomial]:
        columns = self.terms_of(outcome)
        yield from ((index,) for index in columns)
        yield from combinations_with_replacement(columns, 2)
        for triple in cubed(len(self.features_of(outcome)), self.columns.spec.totals, self.parts):
            yield tuple(columns[place] for place in triple)


@dataclass(frozen=True)
class Sums:
    """The answer to a plan, one entry for each distinct row of its keys."""

    plan: Plan
    keys: pl.DataFrame
    totals: Mapping[Monomial, FloatArray]
    carried: Mapping[str, FloatArray]  # the other sums and maxima that the query carried along, by name
    incomplete_clusters: Text = ""  # why some clusters of a split plot cannot be used, if so

    def of(self, *terms: int) -> FloatArray:
        """Each entry's sum of the product of these terms; of none, its count."""
        if (total := self.totals.get(terms)) is not None:
            return total
        monomial = self.plan.reduced(*terms)
        return np.zeros(self.keys.height) if monomial is None else self.totals[monomial]

    def is_constant(self, term: int) -> BoolArray | bool:
        """The entries in which a term is known to have one value."""
        return term in self.plan.constant_terms and self.carried[f"high{term}"] == -self.carried[f"low{term}"]

    def shift(self, term: int) -> FloatArray | float:
        shifts = self.plan.shifts
        return self.carried[f"p{term}"] if shifts is None else shifts.get(self.plan.terms[term].source, 0.0)
