"""The options of an analysis: their keyword types, and the one frozen value that carries them once checked."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

from polars_blockfx.base.errors import BlockfxError, check_choice, check_fraction, check_whole, unknown
from polars_blockfx.estimation.methods import METHODS

Method = Literal["auto", "unadj", "adj", "cond", "cond2", "inter"]
Levels = Mapping[str, Sequence[Any]]
P_ADJUSTMENTS = ("holm", "bonferroni", "bh")


class LayoutOptions(TypedDict, total=False):
    levels: Levels | None
    level_weights: Mapping[str, Mapping[Any, float]] | None
    max_order: int | None
    incomplete_blocks: Literal["raise", "drop"]


class SharedOptions(LayoutOptions, total=False):
    small_sample: bool


class FitOptions(SharedOptions, total=False):
    method: Method


class IntervalOptions(TypedDict, total=False):
    confidence: float
    p_adjust: Literal["holm", "bonferroni", "bh"] | None
    simultaneous: bool


class CompareOptions(SharedOptions, IntervalOptions, total=False):
    p_adjust_over: Literal["terms", "table"]
    on_error: Literal["raise", "null"]


class EffectsOptions(CompareOptions, total=False):
    method: Method


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    small_sample: bool = True
    levels: Levels = field(default_factory=dict)
    level_weights: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)
    max_order: int | None = None
    incomplete_blocks: str = "raise"
    confidence: float = 0.95
    p_adjust: str | None = None
    p_adjust_over: str = "terms"
    simultaneous: bool = False
    on_error: str = "raise"

    @classmethod
    def of(cls, given: Mapping[str, Any], allowed: type) -> "Options":
        """From the keyword arguments of a public call; `allowed` is the TypedDict that declares them."""
        check_keywords(given, allowed)
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", *METHODS))
        check_choice("incomplete_blocks", self.incomplete_blocks, ("raise", "drop"))
        check_choice("on_error", self.on_error, ("raise", "null"))
        check_choice("p_adjust_over", self.p_adjust_over, ("terms", "table"))
        check_fraction("confidence", self.confidence, 0.95)
        if self.p_adjust is not None:
            check_choice("p_adjust", self.p_adjust, P_ADJUSTMENTS)
        if self.max_order is not None:
            check_whole("max_order", self.max_order, 1)
        for name in ("small_sample", "simultaneous"):
            if getattr(self, name) not in (True, False):
                raise BlockfxError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if not isinstance(self.levels, Mapping) or not all(map(is_ordered, self.levels.values())):
            raise BlockfxError('levels maps a factor to a list, reference first, such as {"dose": ["low", "high"]}.')
        if not isinstance(self.level_weights, Mapping) or not all(map(_are_weights, self.level_weights.values())):
            raise BlockfxError(
                "level_weights maps a factor to a non-negative weight for each level, not all zero, such as "
                '{"dose": {"low": 0.8, "high": 0.2}}.'
            )

    def check_factors(self, factors: Sequence[str]) -> None:
        for name in (*self.levels, *self.level_weights):
            if name not in factors:
                raise unknown("factor", name, factors)


def check_keywords(given: Mapping[str, Any], allowed: type) -> None:
    for name in given:
        if name not in allowed.__annotations__:
            raise unknown("option", name, list(allowed.__annotations__))


def is_ordered(levels: object) -> bool:
    return isinstance(levels, Iterable) and not isinstance(levels, str | set | Mapping)


def _are_weights(weights: object) -> bool:
    if not isinstance(weights, Mapping):
        return False
    values = list(weights.values())
    return all(isinstance(value, Real) and 0 <= float(value) < math.inf for value in values) and any(values)
