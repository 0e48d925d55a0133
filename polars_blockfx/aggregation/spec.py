"""Which columns play which role, and what kinds of value each role accepts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Generic, TypeVar

import polars as pl

from polars_blockfx.aggregation.outcome_kind import (
    OutcomeKind,
    Plain,
    Purpose,
    kind_of,
    require_numbers,
    require_purpose,
)
from polars_blockfx.base.codes import Code
from polars_blockfx.base.declared import declarations, declare
from polars_blockfx.base.errors import BlockfxError, unknown
from polars_blockfx.base.labels import formula
from polars_blockfx.base.wording import option
from polars_blockfx.engines.engine import Column, ColumnType, by_name_only

Columns = Column | Iterable[Column]
Outcomes = Column | OutcomeKind | Iterable[Column | OutcomeKind]
Covariates = Columns | Mapping[Any, Columns]
Item = TypeVar("Item")


@dataclass(frozen=True)
class Roles(Generic[Item]):
    """Each role that a column can play, and the two choices that change what is added up."""

    outcomes: tuple[Item, ...] = declare(
        tuple,
        "The outcome: a column of numbers, or of yes and no. It may also be an `Imputed`, a `Proportion`, "
        "a `Quantile`, a `Ratio` or a `Survival`.",
        noun="an outcome",
    )
    factors: tuple[Item, ...] = declare(
        tuple, "The randomized columns. Each combination of their levels is an arm.", noun="a factor"
    )
    blocks: tuple[Item, ...] = declare(
        tuple, "The columns within whose values units were randomized, such as a site or a pair.", noun="a block"
    )
    covariates: tuple[Item, ...] = declare(
        tuple,
        "Columns measured before treatment. Text is taken as categories, and gaps are allowed. `effects`, `compare`, "
        '`fit`, `moments` and `html_report` also take each outcome\'s own, as `{"revenue": "revenue_before"}`; an '
        "outcome that is left out of that mapping has none.",
        noun="a covariate",
    )
    by: tuple[Item, ...] = declare(tuple, "Analyse each group of these columns on its own.", noun="a `by` column")
    clusters: tuple[Item, ...] = declare(
        tuple,
        "The columns that name a unit above the rows, such as a school, a whole plot or a user. They may include block "
        "and factor columns. A factor that varies within clusters makes a split plot, or repeated measures.",
        noun="a cluster",
    )
    weights: tuple[Item, ...] = declare(
        tuple, "A column of sampling weights: each row's weight in the average.", noun="the weights"
    )
    frequency: tuple[Item, ...] = declare(
        tuple, "A column that says how many identical units each row stands for.", noun="the frequency"
    )
    average: str = "units"
    # For least squares, clusters and weights only tell cells apart, and no totals are made.
    regression: bool = False
    # The public function that was called, where that limits the options; "moments" for those that were stored.
    job: str = ""
    # Whether incomplete blocks are to be left out, which least squares does not do.
    drops_blocks: bool = False
    # For complier effects: the columns that say which level of a factor each unit received.
    uptake: tuple[Item, ...] = ()
    # For least squares: the columns in `error_strata`, which tell cells apart whatever other roles they have.
    unit_labels: tuple[Item, ...] = ()

    def roles(self) -> dict[str, tuple[Item, ...]]:
        return {role: getattr(self, role) for role in ROLE_NAMES}


ROLE_NAMES = {role: declared.noun for role, declared in declarations(Roles).items()}
# Those that no argument of that name gives, and that stored moments never have.
FURTHER_ROLES = {"uptake": "an uptake", "unit_labels": "a column of error_strata"}
# Subgroups are often defined by a block or a covariate, a cluster by its block, and a weight by a size to adjust for.
MAY_SHARE = {
    "by": ("blocks", "covariates"),
    "clusters": ("blocks", "factors", "by"),
    "weights": ("covariates",),
    "frequency": ("covariates",),
    "unit_labels": ("factors", "blocks", "covariates", "by", "clusters"),
}


@dataclass(frozen=True)
class Request(Roles[Any]):
    """The columns as the caller gave them: names, or for Polars also expressions and selectors.

    `average` is empty unless it was given, so that stored moments can keep their own.
    """

    # Where each outcome has its own covariates: those, by the outcome's name. `covariates` then has them all.
    outcome_covariates: Mapping[str, tuple[Any, ...]] | None = None

    @classmethod
    def of(cls, outcome: Outcomes | None = None, **given: Any) -> "Request":
        """From the arguments of a public call."""
        given = {"outcomes": outcome, **given}
        roles: dict[str, Any] = {role: _as_tuple(role, given.get(role)) for role in ROLE_NAMES}
        request = cls(
            **roles,
            average=given.get("average") or "",
            regression=given.get("method") == "ols",
            drops_blocks=given.get("incomplete_blocks") == "drop",
        )
        return replace(request, unit_labels=request._source_columns(given.get("error_strata")))

    def _source_columns(self, error_strata: object) -> tuple[str, ...]:
        """The names in the option, less those that a key's expression makes. `Options` refuses any other shape."""
        levels = error_strata if self.regression and isinstance(error_strata, list | tuple) else ()
        names = (name for level in levels if isinstance(level, list | tuple) for name in level if isinstance(name, str))
        expressions = (item for item in self.factors + self.blocks + self.clusters if isinstance(item, pl.Expr))
        made = {expression.meta.output_name(raise_if_undetermined=False) for expression in expressions}
        return tuple(dict.fromkeys(name for name in names if name not in made))

    @classmethod
    def of_effects(cls, outcome: Outcomes | None = None, **given: Any) -> "Request":
        """As `of`, for a call in which `covariates` may also map each outcome to its own."""
        if not isinstance(mapping := given.get("covariates"), Mapping):
            return cls.of(outcome, **given)
        by_outcome = {_outcome_name(key): _as_tuple("covariates", columns) for key, columns in mapping.items()}
        if len(by_outcome) < len(mapping):
            raise BlockfxError("covariates names an outcome twice. Give each once.", Code.INVALID_ARGUMENT)
        request = cls.of(outcome, **given | {"covariates": chain.from_iterable(by_outcome.values())})
        return replace(request, outcome_covariates=by_outcome or None)

    def with_covariates(self, more: Sequence[Column]) -> "Request":
        """The request with these covariates too, also in each outcome's own list."""
        by_outcome = self.outcome_covariates and {
            name: (*columns, *more) for name, columns in self.outcome_covariates.items()
        }
        return replace(self, covariates=(*self.covariates, *more), outcome_covariates=by_outcome)

    def only(self, outcome: Column | OutcomeKind, name: str) -> "Request":
        """The request for one outcome alone, with the covariates of the outcome of this name."""
        covariates = self.covariates if self.outcome_covariates is None else self.outcome_covariates.get(name, ())
        return replace(self, outcomes=(outcome,), covariates=covariates, outcome_covariates=None)

    def columns(self, *roles: str) -> list[Column]:
        """The columns in these roles, or in any."""
        items = [item for role in roles or (*ROLE_NAMES, *FURTHER_ROLES) for item in getattr(self, role)]
        return [column for item in items for column in kind_of(item)._columns]

    def require_outcome_and_factors(self) -> None:
        if not self.outcomes:
            raise BlockfxError("No outcome was given. Name the column that holds it.", Code.INVALID_ARGUMENT)
        if not self.factors:
            raise BlockfxError(
                "No factors were given. Name the randomized columns, such as " + option("factors", ["a", "b"]) + ".",
                Code.INVALID_ARGUMENT,
            )

    def resolve(self, names_of: Callable[[Column], Sequence[str]]) -> "Spec":
        """The request by name, given the names of the columns that an item stands for."""
        outcomes: list[str] = []
        kinds: dict[str, OutcomeKind] = {}
        coded: dict[str, str] = {}
        for outcome in self.outcomes:
            if not isinstance(outcome, OutcomeKind):
                outcomes += names_of(outcome)
                continue
            kind = outcome._by_name(names_of)
            outcomes.append(str(kind))
            kinds[str(kind)] = kind
            for column, name in zip(outcome._yes_no_columns, kind._yes_no_columns, strict=True):
                if isinstance(column, pl.Expr) and not column.meta.is_column_selection():
                    coded[str(name)] = "true in the expression given"
        others: dict[str, Any] = {
            role: tuple(name for column in getattr(self, role) for name in names_of(column))
            for role in (*ROLE_NAMES, *FURTHER_ROLES)
            if role != "outcomes"
        }
        if self.outcome_covariates is not None:
            for name in self.outcome_covariates:
                if name not in outcomes:
                    raise unknown("outcome", name, outcomes)
            by_outcome = (self.outcome_covariates.get(name, ()) for name in outcomes)
            others |= covariate_fields([list(chain.from_iterable(map(names_of, columns))) for columns in by_outcome])
        return Spec(
            tuple(outcomes),
            **others,
            average=self.average or "units",
            regression=self.regression,
            job=self.job,
            drops_blocks=self.drops_blocks,
            composite=kinds,
            coded=coded,
            formulas=self._formulas(names_of),
        )

    def _formulas(self, names_of: Callable[[Column], Sequence[str]]) -> dict[str, str]:
        """What was computed, for each outcome's column that still has the name of the one it was computed from."""
        computed = [column for column in self.columns("outcomes") if isinstance(column, pl.Expr)]
        formulas = {
            name: formula(column, name)
            for column in computed
            for name in names_of(column)
            if column.meta.has_multiple_outputs() or name in column.meta.root_names()
        }
        return {name: text for name, text in formulas.items() if text != name}

    def by_name(self) -> "Spec":
        """The request for a source that knows no expressions."""
        return self.resolve(by_name_only)


def _outcome_name(key: object) -> str:
    if not isinstance(key, str | OutcomeKind):
        raise BlockfxError(
            f"covariates maps an outcome, or its name in the result, to columns; got the key {key!r}.",
            Code.INVALID_ARGUMENT,
        )
    return str(key)


def covariate_fields(by_outcome: Sequence[Sequence[str]]) -> dict[str, Any]:
    """A spec's `covariates` and `outcome_covariates`, where its outcomes have these covariates."""
    distinct = tuple(tuple(dict.fromkeys(names)) for names in by_outcome)
    everyone = tuple(dict.fromkeys(chain.from_iterable(distinct)))
    alike = all(len(names) == len(everyone) for names in distinct)
    return {"covariates": everyone, "outcome_covariates": () if alike else distinct}


def _as_tuple(role: str, columns: Any) -> tuple[Any, ...]:
    if columns is None:
        return ()
    if role == "covariates" and isinstance(columns, Mapping):
        raise BlockfxError(
            "Covariates for each outcome are for estimating the effects of assignment. Here, take one outcome at a "
            "time, with a list of its covariates.",
            Code.UNSUPPORTED_COMBINATION,
        )
    single = isinstance(columns, Column | pl.Series | set) or not isinstance(columns, Iterable)
    items = [columns] if single else list(columns)
    for item in items:
        if not isinstance(item, Column | OutcomeKind if role == "outcomes" else Column):
            raise BlockfxError(
                f"{role} takes a column name, a Polars expression or a list of them, not a {type(item).__name__}.",
                Code.INVALID_ARGUMENT,
            )
    if role in ("outcomes", "factors"):
        return tuple(items)
    return tuple({item if isinstance(item, str) else id(item): item for item in items}.values())


@dataclass(frozen=True)
class Spec(Roles[str]):
    """The columns by name. An outcome's name is a column's, or else a key of `composite`."""

    composite: Mapping[str, OutcomeKind] = field(default_factory=dict)  # the outcomes that are not plain
    # For an outcome's column that was recoded as yes or no, what the source has for yes.
    coded: Mapping[str, str] = field(default_factory=dict)
    # For an outcome's column that an expression made, what was computed.
    formulas: Mapping[str, str] = field(default_factory=dict)
    # Each outcome's covariates, in the order of the outcomes, unless every outcome has all of `covariates`.
    outcome_covariates: tuple[tuple[str, ...], ...] = ()

    def __post_init__(self) -> None:
        nouns, seen = ROLE_NAMES | FURTHER_ROLES, dict[str, list[str]]()
        for role in nouns:
            names = getattr(self, role)
            for name in dict.fromkeys([*names, *self.measured]) if role == "outcomes" else names:
                earlier = seen.setdefault(name, [])
                clashes = [other for other in earlier if other not in MAY_SHARE.get(role, ())]
                if clashes or names.count(name) > 1:
                    first, second = nouns[clashes[0] if clashes else role], nouns[role]
                    twice = f"twice as {second}" if first == second else f"as {first} and as {second}"
                    raise BlockfxError(
                        f"Column {name!r} is given {twice}. Give each column one role (an expression needs its own "
                        ".alias).",
                        Code.NAME_CLASH,
                    )
                earlier.append(role)
        for role in ("weights", "frequency"):
            if len(names := getattr(self, role)) > 1:
                raise BlockfxError(
                    f"{role} takes one column; got {list(names)}. Multiply them first.", Code.INVALID_ARGUMENT
                )

    def kind(self, outcome: str) -> OutcomeKind:
        return self.composite.get(outcome) or Plain(outcome)

    @property
    def kinds(self) -> list[OutcomeKind]:
        """Each outcome's, in order."""
        return list(map(self.kind, self.outcomes))

    def covariates_of(self, position: int) -> tuple[str, ...]:
        """The covariates that the outcome at this position is adjusted for."""
        return self.outcome_covariates[position] if self.outcome_covariates else self.covariates

    def recoded(self, coded: Mapping[str, str]) -> "Spec":
        """The spec for a source in which these values mean yes. Outcomes whose names depend on that are renamed."""
        names = {name: kind._name(coded) for name, kind in self.composite.items()}
        composite = {names[name]: kind for name, kind in self.composite.items()}
        outcomes = tuple(names.get(name, name) for name in self.outcomes)
        return replace(self, outcomes=outcomes, composite=composite, coded=coded)

    def name_of(self, outcome: str) -> str:
        """An outcome's name here, from the one that it has before any recoding."""
        return next((name for name, kind in self.composite.items() if str(kind) == outcome), outcome)

    def as_computed(self, outcome: str) -> str:
        """An outcome's name, with what was computed in place of each column that an expression made."""
        kind = self.kind(outcome)
        if self.formulas.keys().isdisjoint(map(str, kind._columns)):
            return outcome
        return str(kind._by_name(lambda column: [self.formulas.get(str(column), str(column))]))

    def is_ratio(self, outcome: str) -> bool:
        return outcome in self.composite and self.composite[outcome]._IS_RATIO

    def facts(self, outcome: str) -> list[tuple[str, str]]:
        """What a summary must say of an outcome, besides its name."""
        return self.kind(outcome)._facts(self.coded)

    def check_estimable(self) -> None:
        if self.regression:  # Before any kind prepares rows that are laid out for least squares.
            require_purpose(Purpose.LEAST_SQUARES, self.composite.values())
        for kind in self.composite.values():
            kind._check_estimable()

    @property
    def may_use_least_squares(self) -> bool:
        """Whether the call and its outcomes allow that method, so that a refusal may offer it."""
        refused = any(Purpose.LEAST_SQUARES in kind._REFUSALS for kind in self.composite.values())
        return not (self.job or self.drops_blocks or refused)

    @property
    def counts_units(self) -> bool:
        """Whether a row may stand for several units."""
        return bool(self.frequency) or any(kind._CHANGES_ROWS for kind in self.composite.values())

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that the outcomes are made from."""
        return tuple(dict.fromkeys(str(column) for kind in self.kinds for column in kind._columns))

    @property
    def totals(self) -> bool:
        """Whether each unit is a vector of totals, and its arm's mean a ratio of them."""
        return not self.regression and bool(self.clusters or self.weights or any(map(self.is_ratio, self.outcomes)))

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that identify a cell."""
        more = self.clusters + self.weights + self.unit_labels if self.regression else ()
        return tuple(dict.fromkeys(self.by + self.blocks + self.factors + more))

    @property
    def labels(self) -> tuple[str, ...]:
        """The keys, and then the other columns that identify a cluster."""
        return tuple(dict.fromkeys(self.keys + self.clusters))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(self.labels + self.measured + self.uptake + self.covariates + self.weights + self.frequency)
        )

    def unused_name(self, number: int = 0) -> str:
        """A name that no column or outcome has, for one that is made in the engine."""
        return f"{max(self.columns + self.outcomes, key=len)} ({number})"

    def key(self, name: str) -> str:
        """The internal name of a label column. Users' names never reach an expression or a query.

        Nor do they name a Series until it is finished: methods such as `gather` read "^x$" as a pattern.
        """
        return f"k{self.labels.index(name)}"

    def check_types(self, types: Mapping[str, ColumnType]) -> None:
        """Refuse columns whose types do not suit their roles."""
        for kind in self.kinds:
            kind._check_types(types)
        for name in self.uptake:
            require_numbers(name, types[name])
        for name in self.columns:
            if name in self.weights + self.frequency and types[name].holds != "number":
                raise BlockfxError(
                    f"Column {name!r} holds {types[name].described}, but it must weight the rows. Convert it to "
                    "numbers.",
                    Code.WRONG_TYPE,
                )
            if types[name].holds == "other":
                raise BlockfxError(
                    f"Column {name!r} has type {types[name].native}, which cannot be analysed. Convert it to numbers "
                    "or text.",
                    Code.WRONG_TYPE,
                )
