"""A checksum of a whole file that is kept inside it, and is checked before anything parses the file.

It is the SHA-256 of the file's bytes with the checksum's own 64 digits set to "0". So it covers every column and all
metadata, whatever they are.
"""

import hashlib
import re

FIELD = "file_sha256"
BLANK = "0" * 64
_OPENING = f'"{FIELD}": "'.encode()
_SEAL = re.compile(re.escape(_OPENING) + rb'([0-9a-f]{64})"}')


def _span(content: bytes) -> tuple[int, int] | None:
    """The last one: the file's metadata comes after any label of the user's."""
    found = _SEAL.match(content, max(content.rfind(_OPENING), 0))
    return None if found is None else found.span(1)


def _digest(content: bytes, start: int, end: int) -> bytes:
    view, digest = memoryview(content), hashlib.sha256()
    for part in (view[:start], BLANK.encode(), view[end:]):
        digest.update(part)
    return digest.hexdigest().encode()


def is_sealed(content: bytes) -> bool:
    return _span(content) is not None


def sealed(content: bytes) -> bytes:
    """The content, whose JSON must end with FIELD set to BLANK, with its checksum filled in."""
    span = _span(content)
    assert span is not None
    return b"".join([content[: span[0]], _digest(content, *span), content[span[1] :]])


def is_intact(content: bytes) -> bool:
    span = _span(content)
    return span is not None and content[slice(*span)] == _digest(content, *span)
