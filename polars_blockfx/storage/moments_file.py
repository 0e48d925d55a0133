"""Moments as a frame, and as one Parquet file. docs/pipelines.md describes the columns.

The key `polars_blockfx.moments` of the file's metadata holds JSON:

- `format_version`, `written_by`: 3, and the release that wrote it.
- `spec`, `average`: the list of columns in each role, and the option of that name.
- `derived`, `coded`: the arguments of each outcome that is not a plain column; and for each column recoded by
  `--success`, the value that counts as 1.
- `formulas`: for an outcome's column that an expression made, what was computed.
- `diagnostics`: the notes and warnings that need the rows, such as those on a `Survival`'s curves: `code`, `message`,
  `subject`, `outcome`, and `rows`, one of each group concerned.
- `split`: in a split plot, the `factors` that vary within clusters, and their `arms` in order.
- `features`: for each: its `covariate`, its `kind` (`number`, `seconds`, `level` or `missing`) and its `level`. The
  last two kinds are indicators.
- `outcome_covariates`, `shared_columns`: only where outcomes differ in their covariates. The first lists each
  outcome's; the others' features are zero in its rows. The second maps a covariate that is not in `features` to the one
  whose columns it takes, in its own outcomes' rows.
- `levels`: the order of a factor's levels, where its type or `levels=` declared one.
- `file_sha256`: the SHA-256 of the whole file with these 64 digits set to `0`. So a file that another tool rewrote is
  refused.

Formats 1 and 2 lack the column `differences`, which is worked out from `products`.
"""

import hashlib
import io
import json
import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation.outcome_kind import stored_kind
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import OUTCOME, CellTable, Feature, GroupDiagnostic, Split
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.atomic import replacing
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, Diagnostic
from polars_blockfx.base.labels import frame_of
from polars_blockfx.base.numbering import number_rows
from polars_blockfx.base.wording import first_line
from polars_blockfx.storage import format_1, macro_output
from polars_blockfx.storage.format_1 import recovered_cubes
from polars_blockfx.version import __version__

FORMAT_VERSION = 3
METADATA_KEY = "polars_blockfx.moments"
# A file's checksum is within this many bytes of its end.
TAIL_BYTES = 2**20


# The file's last columns, after the keys and the outcome, and the array of the table that each holds.
ARRAYS = {
    "n": "count",
    "n_left_out": "left_out",
    "means": "mean",
    "products": "products",
    "cubes": "cubes",
    "origins": "origin",
    "n_rows": "unit_rows",
    "differences": "differences",
}


def to_frame(table: CellTable) -> pl.DataFrame:
    """The file's columns, in sorted order. Plain moments show those that format 1 had."""
    frame = _frame(replace(_sorted(table), differences=None))
    return pl.DataFrame(frame.get_columns()[:-1]) if table.origin is None else frame


def _sorted(table: CellTable) -> CellTable:
    return table.take(np.argsort(table.cell_numbers()))


def _frame(table: CellTable) -> pl.DataFrame:
    columns = {"outcome": pl.Series(table.spec.outcomes).gather(table.keys[OUTCOME])}
    for column, name in ARRAYS.items():
        if (values := getattr(table, name)) is not None:
            columns[column] = (
                pl.Series(values) if values.ndim == 1 else pl.Series(np.ascontiguousarray(values.T)).arr.to_list()
            )
    return frame_of([table.key(name).alias(name) for name in table.spec.keys], columns)


def write(table: CellTable, path: str | os.PathLike[str]) -> None:
    table = _sorted(table)
    description: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "spec": table.spec.roles(),
        "average": table.spec.average,
        "derived": {name: kind._stored() for name, kind in table.spec.composite.items()},
        **({"coded": dict(table.spec.coded)} if table.spec.coded else {}),
        **({"formulas": dict(table.spec.formulas)} if table.spec.formulas else {}),
        **({"diagnostics": _stored_diagnostics(table)} if table.diagnostics else {}),
        "split": table.split and asdict(table.split),
        "features": [asdict(feature) for feature in table.features],
        "levels": dict(table.declared),
    }
    if table.spec.outcome_covariates:
        description |= {"outcome_covariates": table.spec.outcome_covariates, "shared_columns": table.shared_columns}
    content = io.BytesIO()
    with replacing(path) as scratch:
        metadata = {METADATA_KEY: json.dumps(description | {FIELD: BLANK})}
        _frame(table).write_parquet(content, metadata=metadata)
        scratch.write_bytes(with_checksum(content.getvalue()))


def _stored_diagnostics(table: CellTable) -> list[dict[str, Any]]:
    """What scanning the rows found, which the moments cannot show again. A group is given as one of its rows."""
    spec, findings, rows = table.spec, table.diagnostics, table.keys.height
    groups: list[list[int]] = [[] for _ in findings]
    if spec.by:
        parts = [table.keys.select(map(spec.key, spec.by)), *(finding.groups for finding in findings)]
        keys = pl.concat(parts, how="vertical_relaxed")
        number = number_rows(keys.iter_columns(), np.zeros(keys.height, dtype=np.int64))
        row_of = dict(zip(number[:rows].tolist(), range(rows), strict=True))
        numbers = np.split(number, np.cumsum([part.height for part in parts]))[1:-1]
        groups = [sorted({row_of[group] for group in some.tolist() if group in row_of}) for some in numbers]
    return [
        {
            "code": str(note.code),
            "message": str(note),
            "subject": note.subject,
            "outcome": finding.outcome,
            "rows": some,
        }
        for finding, some in zip(findings, groups, strict=True)
        if (note := finding.diagnostic) and (some or not spec.by)
    ]


def _read_diagnostics(stored: list[dict[str, Any]], spec: Spec, keys: pl.DataFrame) -> tuple[GroupDiagnostic, ...]:
    by = [keys[spec.key(name)] for name in spec.by]
    return tuple(
        GroupDiagnostic(
            # A later release may have more codes.
            Diagnostic(
                Code.__members__.get(item["code"].upper(), Code.INCOMPLETE_MOMENTS), item["message"], item["subject"]
            ),
            item["outcome"],
            pl.DataFrame([column.gather(item["rows"]) for column in by]),
        )
        for item in stored
    )


def holds_moments(path: str | os.PathLike[str]) -> bool:
    try:
        return _is_ours(Path(path).expanduser())
    except OSError:
        return False


def _is_ours(path: Path) -> bool:
    """Raises if the file is absent, or starts as Parquet and is cut short."""
    if path.exists() and not path.is_file():  # Peeking into a pipe would consume it.
        return False
    # By its bytes, because parsing a damaged file may abort the process.
    with path.open("rb") as file:
        start, size = file.read(4), file.seek(0, os.SEEK_END)
        file.seek(max(size - 8, 0))
        end = file.read()
        if not b"PAR1".startswith(start) and not end.endswith(b"PAR1"):
            return False
        length = int.from_bytes(end[:4], "little") + 8
        whole = end.endswith(b"PAR1") and length < size
        file.seek(size - length if whole else max(size - TAIL_BYTES, 0))
        footer = file.read()
    if has_checksum(footer) or _named(METADATA_KEY) + b"\x18" in footer:
        return True
    if not whole:
        raise OSError("it does not end as a Parquet file does")
    # The path of a field of that column, which a label or the name of a plain column does not have.
    return _named(macro_output.MARKER) + _named("version") in footer


def _named(text: str) -> bytes:
    """A short string as a Parquet footer holds it."""
    return bytes([len(text)]) + text.encode()


def read(path: str | os.PathLike[str]) -> CellTable:
    import pyarrow as pa

    local = Path(path).expanduser()
    try:
        if not _is_ours(local):
            raise BlockfxError(
                f"No outcome and factors were given, and {path} is not a moments file. To analyse rows, name them; "
                "to analyse several moments files, merge them first.",
                Code.INVALID_ARGUMENT,
            )
        content = local.read_bytes()
        if not is_intact(content):
            return _parsed(content, path, intact=False)
    except BlockfxError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise BlockfxError(
            f"Cannot read {path}: {error.strerror}. Check the path; several moments files must be merged first.",
            Code.UNREADABLE_SOURCE,
        ) from error
    except (OSError, pa.ArrowException, pl.exceptions.PanicException) as error:
        raise _damaged(path, first_line(error)) from error
    except (AttributeError, LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise _damaged(path, "its contents do not match its description") from error
    # The checksum vouches for the file, so an error from here on is not its fault.
    return _parsed(content, path, intact=True)


def _parsed(content: bytes, path: str | os.PathLike[str], intact: bool) -> CellTable:
    if intact:
        frame, metadata = pl.read_parquet(content), pl.read_parquet_metadata(content)
    elif has_checksum(content):
        # A later format may have another checksum.
        for version in re.findall(rb'{"format_version": (\d{1,9}),', content)[-1:]:
            _check_version(int(version), path)
        raise _damaged(path, "its contents do not match their checksum")
    else:
        frame, metadata = format_1.parse(content)
    if METADATA_KEY not in metadata:
        return macro_output.read(frame)
    description = json.loads(metadata[METADATA_KEY])
    _check_version(description["format_version"], path)
    if not intact and description["format_version"] != 1:
        raise _damaged(path, "its checksum is missing")
    table = _table(frame, description)
    if not intact and (problem := format_1.problem(table, frame.columns, description)):
        raise _damaged(path, problem)
    return table


def _check_version(version: int, path: str | os.PathLike[str]) -> None:
    if version > FORMAT_VERSION:
        raise BlockfxError(
            f"{path} has format version {version}, newer than this release reads ({FORMAT_VERSION}). Upgrade "
            "polars-blockfx.",
            Code.NEWER_FORMAT,
        )


def _damaged(path: str | os.PathLike[str], cause: str) -> BlockfxError:
    return BlockfxError(
        f"{path} is truncated or damaged ({cause}). Restore it, or compute the moments again.", Code.DAMAGED_FILE
    )


def _table(frame: pl.DataFrame, description: dict[str, Any]) -> CellTable:
    composite = {name: stored_kind(stored) for name, stored in description.get("derived", {}).items()}
    roles: dict[str, Any] = {role: tuple(names) for role, names in description["spec"].items()}
    spec = Spec(
        **roles,
        average=description.get("average", "units"),
        composite=composite,
        coded=description.get("coded", {}),
        formulas=description.get("formulas", {}),
        outcome_covariates=tuple(map(tuple, description.get("outcome_covariates", ()))),
    )
    features = tuple(Feature(**feature) for feature in description["features"])
    split = (within := description.get("split")) and Split(tuple(within["factors"]), tuple(map(tuple, within["arms"])))
    keys, (outcome, *columns) = frame.get_columns()[: len(spec.keys)], frame.get_columns()[len(spec.keys) :]
    numbered = outcome.alias(OUTCOME).cast(pl.String).cast(pl.Enum(spec.outcomes)).to_physical().cast(pl.Int32)

    stored, parts = dict(zip(ARRAYS.values(), columns, strict=False)), len(split.arms) if split else 1
    totals = "origin" in stored
    width = parts * (len(features) + 1 + 2 * totals)
    widths = {
        "mean": width,
        "products": width * (width + 1) // 2,
        "cubes": parts * 4**totals,
        "origin": width - 2 * parts,
        "differences": parts * (parts - 1) // 2,
    }
    arrays: dict[str, Any] = {
        name: _matrix(column, widths[name]) if name in widths else column.to_numpy().astype(np.int64)
        for name, column in stored.items()
    }
    if "cubes" not in arrays:
        arrays["cubes"] = recovered_cubes(
            numbered.to_numpy(), arrays["count"], arrays["mean"][0], arrays["products"][0]
        )
    cells = pl.DataFrame([numbered, *(key.alias(spec.key(name)) for key, name in zip(keys, spec.keys, strict=True))])
    return CellTable(
        spec,
        features,
        {factor: tuple(order) for factor, order in description["levels"].items()},
        cells,
        **arrays,
        split=split,
        diagnostics=_read_diagnostics(description.get("diagnostics", []), spec, cells),
        shared_columns=description.get("shared_columns", {}),
    )


def _matrix(lists: pl.Series, width: int) -> FloatArray:
    return np.array(lists.alias("").list.to_array(width).to_numpy().T, dtype=np.float64, order="C")


FIELD = "file_sha256"
BLANK = "0" * 64
_OPENING = f'"{FIELD}": "'.encode()
_CHECKSUM = re.compile(re.escape(_OPENING) + rb'([0-9a-f]{64})"}')


def _span(content: bytes) -> tuple[int, int] | None:
    """The last one: the file's metadata comes after any label of the user's."""
    match = _CHECKSUM.match(content, max(content.rfind(_OPENING), 0))
    return None if match is None else match.span(1)


def _digest(content: bytes, start: int, end: int) -> bytes:
    view, digest = memoryview(content), hashlib.sha256()
    for part in (view[:start], BLANK.encode(), view[end:]):
        digest.update(part)
    return digest.hexdigest().encode()


def has_checksum(content: bytes) -> bool:
    return _span(content) is not None


def with_checksum(content: bytes) -> bytes:
    """The content, whose JSON must end with FIELD set to BLANK, with its checksum filled in."""
    span = _span(content)
    assert span is not None
    return b"".join([content[: span[0]], _digest(content, *span), content[span[1] :]])


def is_intact(content: bytes) -> bool:
    span = _span(content)
    return span is not None and content[slice(*span)] == _digest(content, *span)
