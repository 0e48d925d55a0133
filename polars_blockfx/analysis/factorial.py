"""The arms of a factorial design, and its effects as contrasts of arm means."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.analysis.options import Options
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import FloatArray, IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, unknown
from polars_blockfx.base.labels import as_levels, default_order, find_level, label, named
from polars_blockfx.base.wording import (
    Message,
    listed,
)
from polars_blockfx.estimation.regression.terms import Coding
from polars_blockfx.inference.contrasts import Margins, effect_margins, mean_margins, over_arms, term_levels


@dataclass(frozen=True)
class Terms:
    """Named linear combinations of arm means."""

    names: Sequence[str]
    contrasts: Sequence[str]  # which way round each one is, in words
    weights: FloatArray  # (terms, arms)

    def index(self, name: object) -> int:
        if name not in self.names:
            raise unknown("term", name, self.names)
        if self.names.count(name) > 1:
            raise BlockfxError(
                f"Two terms are named {name!r}. Rename the factor that has ':' or '[' in its name.", Code.NAME_CLASH
            )
        return self.names.index(name)


@dataclass(frozen=True)
class Factorial:
    """The factors and their levels, whose combinations are the arms.

    Arms run from the reference levels upward, the last factor changing fastest.
    """

    factors: tuple[str, ...]
    levels: tuple[Sequence[Any], ...]
    coding: Coding | None = None  # of a least-squares model, whose parameters then stand in for the arm means

    @classmethod
    def of(
        cls, seen: Mapping[str, Sequence[Any]], declared: Mapping[str, Sequence[str]], options: Options
    ) -> "Factorial":
        """The factorial of the levels that the factors take in the data, each factor's reference first."""
        if not options.fits_a_model:
            limits.check_arms({factor: len(levels) for factor, levels in seen.items()})
        ordered = []
        for factor, values in seen.items():
            if len(values) < 2:
                raise BlockfxError(
                    f"Factor {factor!r} has only one level ({listed(map(label, values))}), so it has no effect to "
                    "estimate. Leave it out of the factors, or check the filters.",
                    Code.ONE_LEVEL,
                )
            levels = default_order(values, declared.get(factor))
            if factor in options.levels:
                levels = [levels[place] for place in _places("levels", factor, list(options.levels[factor]), levels)]
            if factor in options.reference:
                first = find_level(factor, options.reference[factor], levels)
                levels = [levels[first], *levels[:first], *levels[first + 1 :]]
            if factor in options.level_weights:
                _places("level_weights", factor, list(options.level_weights[factor]), levels)
            ordered.append(levels)
        factorial = cls(tuple(seen), tuple(ordered))
        return factorial.as_model(options) if options.fits_a_model else factorial

    def as_model(self, options: Options) -> "Factorial":
        """The same factorial, with the coding of a least-squares model."""
        limits.check_model_columns(dict(zip(self.factors, self.shape, strict=True)), options.max_order)
        return replace(self, coding=Coding(self.averages(options), term_levels(self.shape, options.max_order)))

    def weights(self, margins: Margins) -> FloatArray:
        """Combinations of the arm means, as weights on the parameters that were estimated."""
        return over_arms(margins) if self.coding is None else self.coding.weights(margins)

    def means_at(self, levels: IntArray, options: Options) -> FloatArray:
        """The weights of the means at these levels, (K, factors), averaged over each factor that has -1."""
        return self.weights(mean_margins(self.averages(options), levels))

    def combinations_of(self, factors: Sequence[int]) -> IntArray:
        """Every combination of these factors' levels, with -1 for the others; shape (K, factors)."""
        sizes = [self.shape[factor] for factor in factors]
        if math.prod(sizes) > limits.MAX_ARMS:
            raise BlockfxError(
                f"There are {math.prod(sizes):,} arms, more than the {limits.MAX_ARMS:,} that can be listed. Ask for "
                "one or two factors at a time.",
                Code.LIMIT_EXCEEDED,
            )
        levels = np.full((math.prod(sizes), len(self.factors)), -1)
        levels[:, factors] = np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T
        return levels

    def position(self, factor: object) -> int:
        if factor not in self.factors:
            raise unknown("factor", factor, self.factors)
        return self.factors.index(factor)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    @property
    def arms(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def grid(self) -> IntArray:
        """The position of each factor's level in each arm, shape (factors, arms)."""
        return np.indices(self.shape).reshape(len(self.shape), -1)

    def describe(self, arm: int) -> str:
        """An arm in words, such as "drug=1, diet=0"."""
        return self.describe_levels(self.grid[:, arm].tolist())

    def as_arm(self, arm: int) -> Message:
        """The same, as a message names it."""
        return self.as_levels(self.grid[:, arm].tolist())

    def as_levels(self, places: Sequence[int]) -> Message:
        """`describe_levels`, as a message names them."""
        return as_levels(*self._at(places))

    def _at(self, places: Sequence[int]) -> tuple[list[str], list[Any]]:
        given = [factor for factor, place in enumerate(places) if place >= 0]
        return [self.factors[i] for i in given], [self.levels[i][places[i]] for i in given]

    def describe_levels(self, places: Sequence[int]) -> str:
        """Levels in words, given by position. A factor that has -1 is left out."""
        return named(*self._at(places))

    def columns(self, arms: IntArray, ordered: bool = False) -> list[pl.Series]:
        """The factors' levels in the given arms. With `ordered`, text is an Enum, which keeps the reference first."""
        return [
            pl.Series(levels, dtype=pl.Enum(levels) if ordered and isinstance(levels[0], str) else None)
            .gather(places[arms])
            .alias(factor)
            for factor, levels, places in zip(self.factors, self.levels, self.grid, strict=True)
        ]

    def find_arm(self, arm: Any) -> int:
        """The number of an arm that is given as to `find_levels`."""
        return int(np.ravel_multi_index(self.find_levels(arm), self.shape))

    def find_levels(self, arm: Any) -> list[int]:
        """The positions of an arm's levels, given in factor order or by factor (the rest at their reference)."""
        if isinstance(arm, Mapping):
            for factor in arm:
                self.position(factor)
            wanted = [arm.get(factor, levels[0]) for factor, levels in zip(self.factors, self.levels, strict=True)]
        else:
            wanted = list(arm) if isinstance(arm, tuple | list) else [arm]
        if len(wanted) != len(self.factors):
            example = tuple(levels[0] for levels in self.levels)
            raise BlockfxError(
                f"An arm is one level for each of {listed(self.factors)}, such as {example}; got {arm!r}.",
                Code.INVALID_ARGUMENT,
            )
        return list(map(find_level, self.factors, wanted, self.levels))

    def averages(self, options: Options) -> list[FloatArray]:
        """For each factor, the weights with which its levels are averaged in the effects of the others."""
        averages = []
        for factor, levels in zip(self.factors, self.levels, strict=True):
            weights = np.ones(len(levels))
            for level, weight in options.level_weights.get(factor, {}).items():
                weights[find_level(factor, level, levels)] = weight
            averages.append(weights / weights.sum())
        return averages

    def level_name(self, factor: int, level: int) -> str:
        """The name of a level's main effect: "drug" for a factor of two levels, and otherwise "dose[high]"."""
        name, levels = self.factors[factor], self.levels[factor]
        return name if len(levels) == 2 else f"{name}[{label(levels[level])}]"

    def versus(self, factor: int, level: int, reference: int = 0) -> str:
        return f"{label(self.levels[factor][level])} vs {label(self.levels[factor][reference])}"

    def terms(self, options: Options) -> Terms:
        """The main effects and interactions, up to `max_order`."""
        levels = term_levels(self.shape, options.max_order)
        pieces = [
            [(self.level_name(factor, level), self.versus(factor, level)) for level in range(size)]
            for factor, size in enumerate(self.shape)
        ]
        names, contrasts = [], []
        for places in levels.tolist():
            parts = [piece[level] for piece, level in zip(pieces, places, strict=True) if level]
            names.append(":".join(name for name, _ in parts))
            contrasts.append(parts[0][1] if len(parts) == 1 else " x ".join(f"({text})" for _, text in parts))
        return Terms(names, contrasts, self.weights(effect_margins(self.averages(options), levels)))


def _places(option: str, factor: str, wanted: Sequence[Any], levels: Sequence[Any]) -> list[int]:
    """The positions of `wanted`, which must name each of the levels once."""
    places = [find_level(factor, level, levels) for level in wanted]
    if sorted(places) != list(range(len(levels))):
        raise BlockfxError(
            f"{option} for {factor!r} must list each of its levels once: {listed(repr(label(x)) for x in levels)}. "
            "To leave a level out, filter out its rows.",
            Code.INVALID_ARGUMENT,
        )
    return places
