"""What the reader of workbooks misses in an .xlsx file, taken from its XML."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from functools import reduce
from pathlib import Path
from xml.etree import ElementTree

BOOK = "xl/workbook.xml"


def _part(path: Path, name: str) -> bytes:
    """Empty if the workbook has no such part, as in the other formats."""
    try:
        with zipfile.ZipFile(path) as book:
            return book.read(name)
    except (zipfile.BadZipFile, zlib.error, KeyError):
        return b""


def content(path: Path) -> bytes:
    """The file's bytes. The reader believes the last `workbookPr`, so if one says 1904 then all are made to."""
    book = _part(path, BOOK)
    if not re.search(rb"""date1904=["'](1|true)""", book):
        return path.read_bytes()
    book = re.sub(rb"(<(\w+:)?workbookPr\b)(?![^>]*date1904)", rb'\1 date1904="1"', book)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, book if name == BOOK else _part(path, name))
    return buffer.getvalue()


def never_calculated(path: Path) -> bool:
    """A program that writes formulas stores 0 for each, and asks the spreadsheet to calculate them on opening."""
    if b'fullCalcOnLoad="1"' not in _part(path, BOOK):
        return False
    sheets = (_part(path, part) for part in _sheets(path).values())
    return {value for sheet in sheets for value in re.findall(rb"</f><v>([^<]*)", sheet)} == {b"0"}


def merged_rows(path: Path, sheet: str, width: int, rows: range) -> dict[int, dict[int, int]]:
    """For each column with cells merged downwards among `rows`: each covered row, and the row that has its value."""
    cells = _part(path, _sheets(path).get(sheet, ""))
    merges = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', cells)
    # The reader counts columns from the first that has a value.
    filled = re.findall(rb'c [^>]*?\br="([A-Z]+)\d+"[^>]*(?<!/)>(?!</)', cells) if merges else []
    places = [_place(letters) for letters in set(filled)]
    found: dict[int, dict[int, int]] = defaultdict(dict)
    for letters, top, bottom in merges if places and max(places) - min(places) + 1 == width else ():
        if int(top) - 1 in rows and 0 <= (column := _place(letters) - min(places)) < width:
            found[column] |= dict.fromkeys(range(int(top), min(int(bottom), rows.stop)), int(top) - 1)
    return {column: covered for column, covered in found.items() if covered}


def _place(letters: bytes) -> int:
    return reduce(lambda place, letter: 26 * place + letter - ord("A") + 1, letters, 0)


def _sheets(path: Path) -> dict[str, str]:
    """The part that holds each worksheet."""
    book, links = _part(path, BOOK), _part(path, "xl/_rels/workbook.xml.rels")
    if not book or not links:
        return {}
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(links)}
    return {
        sheet.get("name", ""): "xl/" + targets.get(value, "").removeprefix("/").removeprefix("xl/")
        for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
