"""What `where` does that the user may not have meant. In SQL, for both engines."""

from collections.abc import Iterable, Sequence

from polars_blockfx.base.errors import BlockfxError, counted, listed, option, warn
from polars_blockfx.base.labels import literal, quoted
from polars_blockfx.files.file import Ask, File, Role, find_column


def check_condition(file: File, ask: Ask, columns: Iterable[str], met: str) -> None:
    """Warn if it leaves out no row, or leaves some out only because one of its `columns` is blank.

    `met` is the SQL for whether a row meets it.
    """

    def rows(condition: str) -> str:
        return f"count(CASE WHEN {condition} THEN 1 END)"

    undecided = f"({met}) IS NULL"
    failed, unknown = ask([rows(f"NOT ({met})"), rows(undecided)])
    if not failed and not unknown:
        warn(f"Every row meets the condition {file.where!r}. If some should not, check how their values are written.")
    if not unknown:
        return
    blanks = {name: f"{quoted(name)} IS NULL" for name in columns}
    counts = {name: ask([rows(f"{blank} AND {undecided}"), rows(blank)]) for name, blank in blanks.items()}
    causes = [name for name, (lost, _) in counts.items() if lost]
    keeping = f"coalesce({file.where}, true)"
    if len(causes) == 1 and counts[causes[0]] == (unknown, unknown):
        name = quoted(causes[0]) if '"' in str(file.where) else causes[0]
        keeping = f"{file.where} OR {name} IS NULL"
    cause = f"{listed(map(repr, causes), separator=' or ')} is blank" if causes else "it is neither true nor false"
    warn(
        f"The condition left out {counted(unknown, 'row')} only because {cause} there, and {failed:,} that fail it. "
        f"To keep the former, pass {option('where', keeping)}."
    )


def place_of(file: File, name: str, role: Role, names: Sequence[str]) -> int:
    """A column's position. An unknown one in a condition is often text that lacks its quotes."""
    try:
        return find_column(name, names)
    except BlockfxError as error:
        if role != "filter" or name in file.text or not str(error).startswith("Unknown"):
            raise
        text = literal(name)
        raise BlockfxError(f"{error} If {name} is a value, the condition needs it in single quotes: {text}.") from None


def unusable(file: File, cause: str) -> BlockfxError:
    return BlockfxError(
        f"Cannot use the condition {file.where!r}: {cause.rstrip('.')}. Write it in SQL, with text in single quotes, "
        f"such as: age >= 18 AND site = 'east'. To compare digits as text, pass {option('text', ['COLUMN'])}."
    )
