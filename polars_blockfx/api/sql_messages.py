"""The library's errors and warnings, reworded for someone who writes SQL."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from polars_blockfx.base.errors import BlockfxError, gathering, warn
from polars_blockfx.base.labels import literal

OPTION = re.compile(
    r'\b(method|incomplete_blocks|average|variance|estimand|max_order|horizon|levels)=("\w+"|\d+|\{".*?\]\})'
)
TEXT = re.compile(r'"((?:[^"\\]|\\.)*)"')
FOR_A_FILE = re.compile(r"; for a file, pass File\(\.\.\., .*?[}\"]\)")


def reworded(message: str) -> str:
    def parameter(match: re.Match[str]) -> str:
        return f"{match[1]} := " + TEXT.sub(lambda text: literal(json.loads(text[0])), match[2])

    message = message.replace("horizon=timedelta(days=730)", "horizon := INTERVAL 730 DAY")
    return OPTION.sub(parameter, FOR_A_FILE.sub("", message))


@contextmanager
def in_sql() -> Iterator[None]:
    try:
        with gathering() as warned:
            yield
    except BlockfxError as error:
        raise BlockfxError(reworded(str(error))) from None
    for message in warned:
        warn(reworded(message))
