"""Noticing a Stata or SAS file that was cut short. Their reader returns the rows and labels that are left."""

import mmap
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from polars_blockfx.base.errors import BlockfxError
from polars_blockfx.files.file import File

RECORD = 80  # A SAS transport file is made of records of this many bytes.
OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")


def check_whole(path: Path, file: File, metadata: Mapping[str, Any]) -> None:
    with path.open("rb") as source, mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if "page_count" in metadata:
            whole = len(content) >= metadata["header_length"] + metadata["page_count"] * metadata["page_size"]
        elif "xpt_version" in metadata:
            whole = _transport_is_whole(content, file, metadata["row_length"])
        else:
            whole = "value_labels_offset" not in metadata or _stata_is_whole(content, metadata)
    if not whole:
        raise BlockfxError(f"Cannot read {file}: it is truncated. Get it again.")


def _transport_is_whole(content: mmap.mmap, file: File, row_length: int) -> bool:
    """The format has no row count, but fills its last record with blanks after the last row."""
    starts = [found.start() + RECORD for found in OBSERVATIONS.finditer(content)]
    if len(starts) > 1:
        raise BlockfxError(f"{file} holds {len(starts)} data sets. Export the one to analyse to a file of its own.")
    if not starts or len(content) % RECORD:
        return False
    rest = (len(content) - starts[0]) % row_length
    return not content[len(content) - rest :].strip(b" \0")


def _stata_is_whole(content: mmap.mmap, metadata: Mapping[str, Any]) -> bool:
    """Value labels come last. Stata 13 and later close with a tag; before that, each table gives its own length."""
    if metadata["version"] >= 117:
        return content.rfind(b"</stata_dta>") >= 0
    if metadata["version"] < 110 or not (at := metadata["value_labels_offset"]):
        return True
    order: Literal["little", "big"] = "little" if metadata["byte_order"] == "Little" else "big"
    while at < len(content):
        at += 40 + int.from_bytes(content[at : at + 4], order)
    return bool(at == len(content))
