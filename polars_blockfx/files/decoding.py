"""From the bytes of a text file to UTF-8."""

import codecs
import shutil
from collections.abc import Collection
from itertools import islice, pairwise
from pathlib import Path

from polars_blockfx.base.errors import BlockfxError, option, warn
from polars_blockfx.files.file import File, fold

CHUNK = 1 << 20
# UTF-32 first: its little-endian mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(path: Path, file: File, wanted: Collection[str], scratch: Path) -> Path:
    """The path itself if it is UTF-8 already, or else a copy in `scratch` that is."""
    valid = _is_utf8(path)
    encoding = file.encoding or _detect(path, file, wanted, valid)
    try:
        if codecs.lookup(encoding).name == "utf-8" and valid:
            return path
        copy = scratch / "utf8"
        with path.open(encoding=encoding, newline="") as source, copy.open("w", encoding="utf-8", newline="") as target:
            shutil.copyfileobj(source, target, CHUNK)
    except LookupError as error:
        raise BlockfxError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16 or cp1252.") from error
    except UnicodeError as error:
        raise BlockfxError(
            f"{file} is not {encoding} text. Name its encoding: {option('encoding', 'cp1252')}."
        ) from error
    return copy


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as source:
            while chunk := source.read(CHUNK):
                if decoder.getstate()[0] or not chunk.isascii():
                    decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _detect(path: Path, file: File, wanted: Collection[str], valid: bool) -> str:
    with path.open("rb") as source:
        start = source.read(4096)
        for mark, encoding in MARKS.items():
            if start.startswith(mark):
                return encoding
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 8 and min(even, odd) < len(start) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        if even + odd:
            raise BlockfxError(f"{file} is neither text nor a format that can be read. Save it as CSV or Parquet.")
        if valid:
            return "utf-8"
        source.seek(0)
        lines = list(islice((line for line in source if not line.isascii()), 2000))
    guess = _code_page(lines, wanted)
    if guess is None:
        raise BlockfxError(f"The encoding of {file} is mixed or unknown. Name it: {option('encoding', 'cp1252')}.")
    warn(f"{file} is not UTF-8, and was read as {guess}. If labels look wrong, pass {option('encoding', 'NAME')}.")
    return guess


def _code_page(lines: list[bytes], wanted: Collection[str]) -> str | None:
    """A guess changes how labels are spelled, never which are equal; so it is a warning, not an error."""
    from charset_normalizer import from_bytes

    sample = b"".join(lines)
    guesses = [match.encoding for match in from_bytes(sample)]
    western = sample.decode("cp1252", errors="replace")
    # Western text has accented letters among plain ones; other scripts decode as long runs of them.
    runs = sum(not (a.isascii() or b.isascii()) for a, b in pairwise(western))
    if "\ufffd" not in western and 3 * runs < sum(not letter.isascii() for letter in western):
        guesses.insert(0, "cp1252")
    names = [fold(name) for name in wanted if not name.isascii()]
    matching = [guess for guess in guesses if all(name in fold(sample.decode(guess, "replace")) for name in names)]
    best = next(iter(matching + guesses), None)
    # The same label in two encodings would become two labels.
    valid = sum("\ufffd" not in line.decode("utf-8", "replace") for line in lines)
    return None if valid and (best == "cp1252" or 2 * valid > len(lines)) else best
