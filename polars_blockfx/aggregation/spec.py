"""Which columns play which role, and what kinds of value each role accepts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import polars as pl

from polars_blockfx.base.declared import declarations, declare
from polars_blockfx.base.errors import BlockfxError, unknown

Columns = str | pl.Expr | Iterable[str | pl.Expr]
Kind = Literal["number", "seconds", "text", "other"]

Column = TypeVar("Column")


@dataclass(frozen=True)
class Roles(Generic[Column]):
    """Each role that a column can play."""

    outcomes: tuple[Column, ...] = declare(tuple, "The outcome column: numbers, or yes and no.", noun="an outcome")
    factors: tuple[Column, ...] = declare(
        tuple, "The randomized columns. Each combination of their levels is an arm.", noun="a factor"
    )
    blocks: tuple[Column, ...] = declare(
        tuple, "The columns within whose values units were randomized, such as a site or a pair.", noun="a block"
    )
    covariates: tuple[Column, ...] = declare(
        tuple,
        "Columns measured before treatment. Text is taken as categories, and gaps are allowed.",
        noun="a covariate",
    )
    by: tuple[Column, ...] = declare(tuple, "Analyse each group of these columns on its own.", noun="a `by` column")

    def roles(self) -> dict[str, tuple[Column, ...]]:
        return {role: getattr(self, role) for role in ROLE_NAMES}


ROLE_NAMES = {role: declared.noun for role, declared in declarations(Roles).items()}


@dataclass(frozen=True)
class Request(Roles[str | pl.Expr]):
    """The columns as the caller gave them: names, or for Polars also expressions and selectors."""

    @classmethod
    def of(cls, outcome: Columns | None = None, **given: Any) -> "Request":
        """From those arguments of a public call that name columns."""
        given = {"outcomes": outcome, **given}
        return cls(**{role: _as_tuple(role, given.get(role)) for role in ROLE_NAMES})

    def require_outcome_and_factors(self) -> None:
        if not self.outcomes:
            raise BlockfxError("No outcome was given. Name the column that holds it.")
        if not self.factors:
            raise BlockfxError('No factors were given. Name the randomized columns, such as factors=["a", "b"].')

    def by_name(self) -> "Spec":
        """The request for a source that knows no expressions."""
        roles: dict[str, Any] = self.roles()
        if any(isinstance(column, pl.Expr) for columns in roles.values() for column in columns):
            raise BlockfxError(
                "Polars expressions and selectors work on Polars frames only. Compute the column first, and pass "
                "its name."
            )
        return Spec(**roles)


def _as_tuple(role: str, columns: Any) -> tuple[str | pl.Expr, ...]:
    if columns is None:
        return ()
    single = isinstance(columns, str | pl.Expr | pl.Series | set) or not isinstance(columns, Iterable)
    items = [columns] if single else list(columns)
    for item in items:
        if not isinstance(item, str | pl.Expr):
            raise BlockfxError(
                f"{role} takes a column name, a Polars expression or a list of them, not a {type(item).__name__}."
            )
    if role in ("blocks", "covariates", "by"):
        return tuple({item if isinstance(item, str) else id(item): item for item in items}.values())
    return tuple(items)


@dataclass(frozen=True)
class Spec(Roles[str]):
    """The columns by name."""

    def __post_init__(self) -> None:
        seen: dict[str, str] = {}
        for role, phrase in ROLE_NAMES.items():
            for name in getattr(self, role):
                # Subgroups are often defined by a block or a covariate.
                shared = role == "by" and seen.get(name) in (ROLE_NAMES["blocks"], ROLE_NAMES["covariates"])
                if name in seen and not shared:
                    twice = f"twice as {phrase}" if seen[name] == phrase else f"as {seen[name]} and as {phrase}"
                    raise BlockfxError(
                        f"Column {name!r} is given {twice}. Give each column one role (an expression needs its own "
                        ".alias)."
                    )
                seen[name] = phrase

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that identify a cell."""
        return tuple(dict.fromkeys(self.by + self.blocks + self.factors))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.keys + self.outcomes + self.covariates))

    def key(self, name: str) -> str:
        """The internal name of a key column. Users' names never reach an expression or a query.

        Nor do they name a Series until it is finished: methods such as `gather` read "^x$" as a pattern.
        """
        return f"k{self.keys.index(name)}"

    def check_kinds(self, kinds: Mapping[str, Kind], types: Mapping[str, object]) -> None:
        for name in self.columns:
            if name in self.outcomes and kinds[name] != "number":
                found = "text" if kinds[name] == "text" else f"values of type {types[name]}"
                raise BlockfxError(
                    f"Outcome {name!r} holds {found}, but an outcome must be numeric or Boolean. Convert it to "
                    "numbers, or compare it with the value that counts as success."
                )
            if kinds[name] == "other":
                raise BlockfxError(
                    f"Column {name!r} has type {types[name]}, which cannot be analysed. Convert it to numbers or text."
                )


def position(name: str, available: Sequence[str]) -> int:
    if name not in available:
        raise unknown("column", name, available)
    if available.count(name) > 1:
        raise BlockfxError(f"The data has several columns named {name!r}. Rename or drop all but one.")
    return available.index(name)
