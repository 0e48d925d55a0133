"""Diagnostics: errors, warnings and notes as values, and the one channel by which warnings reach the user."""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from types import FrameType

from polars_blockfx.base.codes import Code
from polars_blockfx.base.wording import Text, listed


@dataclass(frozen=True)
class Diagnostic:
    """One thing to tell the user. Code decides by `code` and `subject`, and never by the message's words."""

    code: Code
    message: Text
    subject: str = ""  # which of several with this code it is, such as a column's name or a method's
    context: Text = ""  # the analysis that it concerns, as the message's opening: "For group sex=F: "

    @property
    def text(self) -> Text:
        return self.context + self.message

    def __str__(self) -> str:
        return str(self.text)

    def within(self, context: Text) -> "Diagnostic":
        return replace(self, context=context + self.context)

    def error(self) -> "BlockfxError":
        error = BlockfxError(self.text, self.code)
        error._diagnostic = self
        return error


class _Diagnosed(Exception):
    _diagnostic: Diagnostic

    @property
    def code(self) -> str:
        """What kind of problem it is. Unlike the message, a code stays the same in every release."""
        return str(self._diagnostic.code)


class BlockfxError(_Diagnosed, ValueError):
    """The data or the request cannot be analysed. The message names the cause and the way out."""

    def __init__(self, message: Text = "", code: Code = Code.INVALID_ARGUMENT) -> None:
        super().__init__(str(message))
        self._diagnostic = Diagnostic(code, message)


class BlockfxWarning(_Diagnosed, UserWarning):
    """The rows or columns used differ from those given, or the result needs a caveat."""

    def __init__(self, message: Text = "", code: Code = Code.WEAK_OPTION) -> None:
        super().__init__(str(message))
        self._diagnostic = Diagnostic(code, message)


def diagnostic_of(error: BlockfxError) -> Diagnostic:
    return error._diagnostic


_COLLECTED: ContextVar[list[Diagnostic] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting(and_issuing: bool = False) -> Iterator[list[Diagnostic]]:
    """Yield a list that takes the warnings, in place of the warning system or on their way to it.

    Other threads see no change.
    """
    diagnostics: list[Diagnostic] = []
    token = _COLLECTED.set(diagnostics)
    try:
        yield diagnostics
    finally:
        _COLLECTED.reset(token)
        for diagnostic in diagnostics if and_issuing else ():
            issue(diagnostic)


def warn(message: Text, code: Code, subject: str = "") -> None:
    issue(Diagnostic(code, message, subject))


def issue(diagnostic: Diagnostic) -> None:
    """Hand a warning to whoever is collecting, or else issue a `BlockfxWarning` that points at the caller's line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(diagnostic)
        return
    ours = str(Path(__file__).parents[1]), contextlib.__file__
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(BlockfxWarning(diagnostic.text, diagnostic.code), stacklevel=depth)


def missing_extra(purpose: str, extra: str) -> BlockfxError:
    return BlockfxError(
        f'{purpose} needs the `{extra}` extra. Install it with: pip install "polars-blockfx[{extra}]" '
        f'(from a clone: pip install ".[{extra}]").',
        Code.MISSING_EXTRA,
    )


def infinite(column: str) -> BlockfxError:
    return BlockfxError(
        f"Column {column!r} has an infinite or overflowing value. Correct it, or make it null.", Code.INVALID_VALUE
    )


def no_rows() -> BlockfxError:
    return BlockfxError(
        "There are no rows to analyse. Check the source and its filters, and that not every weight or count is zero.",
        Code.NO_ROWS,
    )


def unknown(noun: str, name: object, known: Sequence[str], meant: str | None = None) -> BlockfxError:
    """The error for a name that is not among `known`, with the one that was `meant` or else the nearest."""
    folded = {choice.casefold().strip(): choice for choice in known}
    nearest = difflib.get_close_matches(str(meant if meant in known else name).casefold().strip(), folded, n=1)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return BlockfxError(
        f"Unknown {noun} {name!r}. {hint}Choose from: {listed(map(repr, known), 12)}.", Code.UNKNOWN_NAME
    )


def check_choice(noun: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown(noun, value, list(choices))


def check_fraction(name: str, value: float, example: float) -> None:
    try:
        valid = 0 < value < 1
    except TypeError:
        valid = False
    if not valid:
        raise BlockfxError(
            f"{name} must lie strictly between 0 and 1, such as {example}; got {value!r}.", Code.INVALID_ARGUMENT
        )


def check_whole(name: str, value: int, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise BlockfxError(f"{name} must be a whole number of at least {least}; got {value!r}.", Code.INVALID_ARGUMENT)


def changed_source(what: str = "different rows each time that it was read") -> BlockfxError:
    return BlockfxError(
        f"The source gave {what}. Read it into a table first: collect, store or cache it.", Code.SOURCE_CHANGED
    )
