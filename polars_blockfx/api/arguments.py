"""`@public`, which makes a function's signature the one declaration of a public call.

The signature says which arguments the call takes. Those that several calls share have their help and their checks in
`Roles`, `Options` or `Study`. The docstring, the command's flags, the SQL function's parameters, the manual's reference
and the method of `df.blockfx` are all drawn from these.
"""

import copy
import functools
import inspect
import re
import textwrap
from collections import deque
from collections.abc import Callable, Collection, Iterator, KeysView, Mapping, ValuesView
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar, cast, overload

import polars as pl

from polars_blockfx.aggregation.spec import Columns, Covariates, Outcomes, Roles
from polars_blockfx.analysis.combinations import Weights
from polars_blockfx.analysis.options import Average, Options
from polars_blockfx.api.inputs import Data
from polars_blockfx.base.declared import SYNONYMS, Declared, declarations
from polars_blockfx.base.errors import unknown
from polars_blockfx.design.simulation import Study

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
Given = Mapping[str, Any]
Schema = Mapping[str, Any]
LazySchema = Callable[[pl.LazyFrame, Given], Schema]


class _Unstated(str):
    """A default that can be told from the same text passed by the caller."""


# The default of `average`. Stored moments keep their own average, unless the caller states one.
UNITS = cast(Average, _Unstated("units"))

DECLARED = declarations(Roles) | declarations(Options) | declarations(Study)
DECLARED["outcome"] = DECLARED.pop("outcomes")
DECLARED["average"] = replace(DECLARED["average"], default=UNITS)
DECLARED["data"] = Declared(
    None,
    "A Polars, pandas or Spark frame, a DuckDB relation, an Ibis table, a Narwhals frame, an Arrow table or stream, a "
    "path or a `File`. A column is given by its name or, in Polars, pandas and Arrow data, as a Polars expression or "
    "selector.",
)


@overload
def public(function: Callable[Parameters, Returned], /) -> Callable[Parameters, Returned]: ...
@overload
def public(*, lazy: LazySchema) -> Callable[[Callable[Parameters, Returned]], Callable[Parameters, Returned]]: ...
def public(function: Callable[..., Any] | None = None, /, *, lazy: LazySchema | None = None) -> Callable[..., Any]:
    """The function with help for every argument, a suggestion for a mistaken keyword, and copies of its arguments.

    An argument that only this function has is described under "Args:" in its docstring. `lazy` gives the schema of its
    table without reading rows, so that the method of a LazyFrame can wait for `collect`. It should raise any mistake
    that can be seen in the arguments.
    """
    if function is None:
        return functools.partial(public, lazy=lazy)
    signature = inspect.signature(function)
    opening, _, section = inspect.cleandoc(function.__doc__ or "").partition("\n\nArgs:\n")
    described = dict(re.findall(r"^ {4}(\w+): (.*(?:\n {5}.*)*)", section, re.MULTILINE))
    arguments = {
        name: _declaration(parameter, described.get(name))
        for name, parameter in signature.parameters.items()
        if name != "self"
    }

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        check_keywords(arguments, keywords)
        return function(*args[:1], *snapshot(args[1:]), **snapshot_keywords(keywords))

    lines = (_wrapped(f"{name}: {declared.help}") for name, declared in arguments.items())
    checked.__doc__ = "\n".join([opening, "", "Args:", *lines])
    vars(checked).update(__signature__=_shortened(signature), arguments=arguments, lazy_schema=lazy)
    return checked


def _declaration(parameter: inspect.Parameter, help: str | None) -> Declared:
    """The parameter's declaration: the shared one, unless its function gives it `help` of its own."""
    if help is not None:
        return Declared(parameter.default, " ".join(help.split()))
    declared = DECLARED[parameter.name]
    if parameter.default is not parameter.empty and not _is_default(parameter.name, parameter.default):
        raise TypeError(f"{parameter.name} is declared with the default {declared.default!r}.")
    return replace(declared, default=parameter.default)


def _is_default(name: str, value: Any) -> bool:
    default = DECLARED[name].default
    return type(value) is type(default) and bool(value == default)


def stated(arguments: Given) -> dict[str, Any]:
    """The shared columns and options, among a call's `locals()`, that are not at their defaults.

    `Request.of` and `Options.of` each take theirs from these. The data and the outcome are not among them.
    """
    shared = (name for name in arguments if name in DECLARED and name not in ("data", "outcome"))
    return {name: arguments[name] for name in shared if not _is_default(name, arguments[name])}


def options_for(function: Callable[..., Any], options: Options) -> dict[str, Any]:
    """Those of the options that a public call takes, as its keywords."""
    return {name: value for name, value in vars(options).items() if name in vars(function)["arguments"]}


@functools.cache
def _wrapped(text: str) -> str:
    return textwrap.fill(text, 112, initial_indent=" " * 4, subsequent_indent=" " * 8)


def check_keywords(known: Collection[str], keywords: Mapping[str, Any]) -> None:
    for name in keywords:
        if name not in known:
            raise unknown("option", name, list(known), meant=SYNONYMS.get(name))


def snapshot(value: Any) -> Any:
    """A copy of an argument that can be read twice, and that the caller cannot change afterwards."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(snapshot, value))
    if isinstance(value, list | Iterator | KeysView | ValuesView | deque):
        return list(map(snapshot, value))
    return copy.copy(value) if hasattr(value, "__array__") else value


def snapshot_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value if name == "data" else snapshot(value) for name, value in keywords.items()}


def _shortened(signature: inspect.Signature) -> inspect.Signature:
    parameters = [
        parameter if name == "self" else parameter.replace(annotation=_Short(parameter.annotation))
        for name, parameter in signature.parameters.items()
    ]
    return inspect.Signature(parameters, return_annotation=_Short(signature.return_annotation))


class _Short:
    """A type as a signature should show it: by the name of its alias, and without the paths of modules."""

    def __init__(self, annotation: Any) -> None:
        self._annotation = annotation

    def __repr__(self) -> str:
        annotation = self._annotation
        text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
        for name, alias in {
            "Data": Data,
            "Columns": Columns,
            "Covariates": Covariates,
            "Outcomes": Outcomes,
            "Weights": Weights,
        }.items():
            optional = inspect.formatannotation(alias | None)
            text = name if annotation == alias else f"{name} | None" if text == optional else text
        return re.sub(r"(\w+\.)+(?=[A-Z])", "", text)
