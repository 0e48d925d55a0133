"""The words of a message. It is put together from parts, and is spelled for its reader only when it is shown."""

import csv
import json
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NoReturn


class Reader(Enum):
    """How the user called us, which decides how a way out is spelled."""

    PYTHON = "python"
    COMMAND = "command"
    SQL = "sql"


_READER: ContextVar[Reader] = ContextVar("reader", default=Reader.PYTHON)


@contextmanager
def worded_for(reader: Reader) -> Iterator[None]:
    """Within the block, messages are spelled for this reader. Other threads see no change."""
    token = _READER.set(reader)
    try:
        yield
    finally:
        _READER.reset(token)


@dataclass(frozen=True)
class Name:
    """Something that a message names, and that a report may have other words for, such as a file's variable label."""

    kind: Literal["column", "term", "whole term", "levels", "method"]
    text: str  # as code has it
    quote: bool = False
    levels: tuple[tuple[str, str], ...] = ()  # each column, with its value

    def __str__(self) -> str:
        words = self.text if (call := _CALL.get()) is None else call(self)
        return repr(words) if self.quote else words


_CALL: ContextVar[Callable[[Name], str] | None] = ContextVar("call", default=None)


@contextmanager
def naming(call: Callable[[Name], str]) -> Iterator[None]:
    """Within the block, `call` gives the words for each name in a message. A way out keeps the names to be typed."""
    token = _CALL.set(call)
    try:
        yield
    finally:
        _CALL.reset(token)


@dataclass(frozen=True)
class Message:
    """Text whose parts may be names, or have a spelling for every reader. Join it to other text with `+`."""

    parts: tuple[str | Name | tuple[tuple[Reader, str], ...], ...] = ()

    def __add__(self, other: "Text") -> "Message":
        return Message(self.parts + ((other,) if isinstance(other, str) else other.parts))

    def __radd__(self, other: str) -> "Message":
        return Message((other, *self.parts))

    def __str__(self) -> str:
        reader = _READER.get()
        return "".join(dict(part)[reader] if isinstance(part, tuple) else str(part) for part in self.parts)

    def __format__(self, specification: str) -> NoReturn:
        raise TypeError("An f-string would spell a message too early. Join it with +.")


Text = str | Message


def as_column(name: object, quote: bool = True) -> Message:
    """A column or an outcome, as a message names it."""
    return Message((Name("column", str(name), quote),))


def as_columns(names: Iterable[str], separator: str = ", ") -> Message:
    return joined(separator, (as_column(name, quote=False) for name in names))


def as_term(name: str, whole: bool = False) -> Message:
    """An effect; or the `whole` of a factor or an interaction, as in an analysis of variance."""
    return Message((Name("whole term" if whole else "term", str(name)),))


def as_method(name: str) -> Message:
    return Message((Name("method", name),))


def spelled(python: str, *, command: str | None = None, sql: str | None = None) -> Message:
    """A phrase that differs by reader. One who has no spelling gets that of Python."""
    given = {Reader.PYTHON: python, Reader.COMMAND: command, Reader.SQL: sql}
    return Message((tuple((reader, python if text is None else text) for reader, text in given.items()),))


def option(name: str, value: object = None, *, flag: str | None = None) -> Message:
    """An option, alone or with a value: `method="ols"`, `--method ols` or `method := 'ols'`."""
    flag = flag or "--" + name.replace("_", "-")
    if value is None:
        return spelled(name, command=flag)
    if isinstance(value, bool):
        return spelled(
            f"{name}={value}", command=flag if value else f"--no-{flag[2:]}", sql=f"{name} := {value}".lower()
        )
    return spelled(f"{name}={_in_python(value)}", command=_as_flag(flag, value), sql=f"{name} := {_in_sql(value)}")


def in_python_else(python: str, options: Message) -> Message:
    """A phrase for Python's readers, where the others have these options: an outcome's class, and its flags."""
    spellings = {Reader.PYTHON: python}
    for reader in (Reader.COMMAND, Reader.SQL):
        with worded_for(reader):
            spellings[reader] = str(options)
    return Message((tuple(spellings.items()),))


def file_option(name: str, value: object) -> Message:
    """An option for reading a file: `File(..., sheet="B")` or `--sheet B`."""
    return spelled(f"File(..., {name}={_in_python(value)})", command=_as_flag("--" + name.replace("_", "-"), value))


def for_a_file(name: str, value: object) -> Message:
    """The clause that offers an option for reading a file. SQL reads its own files, so there it is empty."""
    python, command = f"File(..., {name}={_in_python(value)})", _as_flag("--" + name.replace("_", "-"), value)
    return spelled(f"; for a file, pass {python}", command=f"; for a file, pass {command}", sql="")


def _in_python(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _in_sql(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_in_sql(name)}: {_in_sql(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_in_sql, value))}]"
    return literal(value) if isinstance(value, str) else str(value)


def _as_flag(flag: str, value: object) -> str:
    """The flag as a shell takes it. A mapping repeats it for each name, and a list of lists for each list."""
    if isinstance(value, Mapping):
        return " ".join(_as_flag(flag, f"{name}={_with_commas(items)}") for name, items in value.items())
    if isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        return " ".join(_as_flag(flag, items) for items in value)
    text = _with_commas(value)
    if "'" in text and not set(text) & set('"$`\\!'):
        return f'{flag} "{text}"'
    return f"{flag} '{text}'" if text in (".", ",") else f"{flag} {shlex.quote(text)}"


def _with_commas(value: object) -> str:
    if not isinstance(value, list | tuple):
        return str(value)
    return ",".join(quoted(item) if "," in item else item for item in map(str, value))


def split(text: str) -> list[str]:
    """Items separated by commas; one that contains a comma goes in double quotes."""
    return [item.strip() for item in next(csv.reader([text], skipinitialspace=True), []) if item.strip()]


def quoted(text: str, quote: str = '"') -> str:
    """A name as SQL writes it."""
    return quote + text.replace(quote, quote * 2) + quote


def literal(text: str) -> str:
    """A text as SQL writes it."""
    return quoted(text, "'")


def joined(separator: str, texts: Iterable[Text]) -> Message:
    """As `str.join`, for texts that may be messages."""
    message = Message()
    for index, text in enumerate(texts):
        message = message + separator + text if index else message + text
    return message


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    return str(some_of(map(str, items), most, separator))


def some_of(texts: Iterable[Text], most: int = 8, separator: str = ", ") -> Message:
    """As `listed`, for texts that may be messages."""
    items = list(texts)
    return joined(separator, items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def in_words(names: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def first_line(error: BaseException) -> str:
    """The gist of another library's error."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
