"""What a page calls columns, outcomes, arms and terms: by the file's variable labels, and not as code does."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from polars_blockfx.aggregation.outcome_kind import OutcomeKind
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import Feature
from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.versus import at_each_level
from polars_blockfx.base.labels import label
from polars_blockfx.base.wording import Name, in_words
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.report.display import METHOD_NAMES

TIMES = " \N{MULTIPLICATION SIGN} "
# The methods that a message names only as the subject of its first sentence.
SUBJECTS = {"auto": "The automatic rule", "ols": "Least squares"}


class AtLevels(NamedTuple):
    """A family of simple effects: those of one factor, at each combination of the levels of some others."""

    factor: int
    others: list[int]


@dataclass(frozen=True)
class Names:
    """The names for one outcome's results."""

    labels: Mapping[str, str]  # of the columns that have one
    spec: Spec
    factorial: Factorial
    options: Options
    simple: Sequence[AtLevels] = ()

    def column(self, name: str) -> str:
        return self.labels.get(name, name)

    def columns(self, names: Iterable[str]) -> str:
        return in_words(list(map(self.column, names)))

    def values(self, names: Iterable[str], values: Iterable[object]) -> str:
        """Such as "sex=F, Age group: 65+"."""
        return ", ".join(
            f"{self.labels[name]}: {label(value)}" if name in self.labels else f"{name}={label(value)}"
            for name, value in zip(names, values, strict=True)
        )

    def call(self, name: Name) -> str:
        """The page's words for what a warning or a note names."""
        if name.kind == "levels":
            columns, values = zip(*name.levels, strict=True) if name.levels else ((), ())
            return (
                str(values[0])
                if columns == self.factorial.factors and self._levels_suffice
                else self.values(columns, values)
            )
        if name.kind == "method":
            # With no blocks, a slope for each block and arm is one for each arm.
            method = "adj" if name.text == "inter" and not self.spec.blocks else name.text
            return SUBJECTS.get(method) or f'"{METHOD_NAMES[method]}"'
        if name.kind == "column":
            return (
                self.outcome(name.text).removeprefix("the ")
                if name.text in self.spec.outcomes
                else self.column(name.text)
            )
        return self.term(name.text) if name.kind == "term" else self.whole_term(name.text)

    def feature(self, feature: Feature) -> str:
        level = "" if feature.is_value else f": {'missing' if feature.level is None else feature.level}"
        return self.column(feature.covariate) + level

    def outcome(self, name: str) -> str:
        """What was measured, as it would follow "effects on"."""
        return self.spec.kind(name)._title({**self.labels, **self.spec.formulas}, self.spec.coded)

    def kind(self, outcome: str) -> OutcomeKind:
        """The outcome's kind with labels for its columns, which is good only for its words."""
        return self.spec.kind(outcome)._by_name(lambda column: [self.column(str(column))])

    def facts(self, outcome: str) -> list[tuple[str, str]]:
        return self.kind(outcome)._facts({self.column(name): value for name, value in self.spec.coded.items()})

    @property
    def _levels_suffice(self) -> bool:
        """Whether there is one factor, with words for levels, so that its name need not be repeated."""
        levels = self.factorial.levels
        return len(levels) == 1 and all(isinstance(level, str) and re.search(r"[^\W\d]", level) for level in levels[0])

    def arm(self, places: Sequence[int]) -> str:
        """The arm with these levels. A factor that has -1 is left out."""
        given = [(factor, place) for factor, place in enumerate(places) if place >= 0]
        levels = [self.factorial.levels[factor][place] for factor, place in given]
        return levels[0] if self._levels_suffice else self.values((self.factorial.factors[f] for f, _ in given), levels)

    def effect(self, places: Sequence[int]) -> str:
        """The term with these levels, where 0 is for a factor that is not in it."""
        factorial, given = self.factorial, [(factor, place) for factor, place in enumerate(places) if place]
        parts = []
        for factor, place in given:
            name, levels = self.column(factorial.factors[factor]), factorial.levels[factor]
            if list(levels) in ([0, 1], [-1, 1]) or (len(given) > 1 and len(levels) == 2):
                parts.append(name)
            elif len(given) > 1:
                parts.append(f"{name} ({label(levels[place])})")
            else:
                parts.append(("" if self._levels_suffice else f"{name}: ") + factorial.versus(factor, place))
        return TIMES.join(parts)

    @cached_property
    def _effects(self) -> dict[tuple[str, str], str]:
        """By term and contrast, the words for each effect and each simple effect."""
        factorial = self.factorial
        terms, levels = factorial.terms(self.options), term_levels(factorial.shape, self.options.max_order)
        words = dict(
            zip(zip(terms.names, terms.contrasts, strict=True), map(self.effect, levels.tolist()), strict=True)
        )
        for factor, others in self.simple:
            for pair in at_each_level(factorial, factor, others):
                effect = self.effect([place if index == factor else 0 for index, place in enumerate(pair.treated)])
                fixed = self.arm([-1 if index == factor else place for index, place in enumerate(pair.treated)])
                words[pair.term, pair.contrast] = f"{effect} at {fixed}"
        return words

    @cached_property
    def _terms(self) -> dict[str, str]:
        return {term: words for (term, _), words in self._effects.items()}

    def term(self, term: str, contrast: str | None = None) -> str:
        """An effect. In a subgroup that lacks a level it may compare others, and then keeps its name."""
        if contrast is None:
            return self._terms.get(term, term)
        return self._effects.get((term, contrast), f"{term} ({contrast})")

    @cached_property
    def _whole_terms(self) -> dict[str, str]:
        factors = self.factorial.factors
        sets = (term_levels([2] * len(factors), self.options.max_order) > 0).tolist()
        members = ([name for name, is_in in zip(factors, chosen, strict=True) if is_in] for chosen in sets)
        strata = (self.spec.blocks, self.spec.clusters, *self.options.error_strata)
        words = {":".join(names): ":".join(map(self.column, names)) for names in strata}
        return words | {":".join(names): TIMES.join(map(self.column, names)) for names in members}

    def whole_term(self, term: str) -> str:
        """In an analysis of variance: a factor, an interaction of factors, a stratum, or another column."""
        return self._whole_terms.get(term) or self.column(term)

    def whole_terms(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(term=pl.Series(map(self.whole_term, table["term"]), dtype=pl.String))

    def table(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table of results, with its terms and its methods in words."""
        if "term" in table:
            contrasts = table["contrast"] if "contrast" in table else [None] * table.height
            terms = [
                term and self.term(term, contrast) for term, contrast in zip(table["term"], contrasts, strict=True)
            ]
            table = table.with_columns(term=pl.Series(terms, dtype=pl.String))
        return table.with_columns(pl.col("method").replace(METHOD_NAMES)) if "method" in table else table

    def groups(self, table: pl.DataFrame) -> pl.Series:
        """Each row's values of the `by` columns."""
        by = table.columns[: table.columns.index("outcome")]
        return pl.Series("group", [self.values(by, row[: len(by)]) for row in table.iter_rows()], dtype=pl.String)
