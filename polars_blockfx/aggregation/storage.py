"""Moments as a frame, and as one Parquet file. docs/pipelines.md describes the format."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from polars_blockfx.aggregation import macro_output
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.aggregation.table import OUTCOME, CellTable, Feature
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.atomic import replacing
from polars_blockfx.base.errors import BlockfxError, first_line
from polars_blockfx.base.labels import frame_of
from polars_blockfx.version import __version__

FORMAT_VERSION = 1
METADATA_KEY = "polars_blockfx.moments"


def to_frame(table: CellTable) -> pl.DataFrame:
    """The key columns, then outcome, n, n_left_out, means and products; in sorted order."""
    return _frame(_sorted(table))


def _sorted(table: CellTable) -> CellTable:
    return table.take(np.argsort(table.cell_numbers()))


def _frame(table: CellTable) -> pl.DataFrame:
    own = {
        "outcome": pl.Series(table.spec.outcomes).gather(table.keys[OUTCOME]),
        "n": pl.Series(table.count),
        "n_left_out": pl.Series(table.left_out),
        "means": pl.Series(np.ascontiguousarray(table.mean.T)).arr.to_list(),
        "products": pl.Series(np.ascontiguousarray(table.products.T)).arr.to_list(),
    }
    return frame_of([table.key(name).alias(name) for name in table.spec.keys], own)


def write(table: CellTable, path: str | os.PathLike[str]) -> None:
    table = _sorted(table)
    description = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "spec": asdict(table.spec),
        "features": [asdict(feature) for feature in table.features],
        "levels": dict(table.declared),
        "sha256": _digest(table),
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        _frame(table).write_parquet(file, metadata={METADATA_KEY: json.dumps(description)})


def _digest(table: CellTable) -> str:
    digest = hashlib.sha256()
    for values, dtype in ((table.count, "<i8"), (table.left_out, "<i8"), (table.mean, "<f8"), (table.products, "<f8")):
        digest.update(np.ascontiguousarray(values, dtype=dtype).tobytes())
    return digest.hexdigest()


def holds_moments(path: str | os.PathLike[str]) -> bool:
    try:
        return _is_ours(Path(path).expanduser())
    except (OSError, pl.exceptions.PolarsError):
        return False


def _is_ours(path: Path) -> bool:
    """Raises if the file is absent, or starts as Parquet and is cut short."""
    if path.exists() and not path.is_file():  # Peeking into a pipe would consume it.
        return False
    with path.open("rb") as file:
        if not b"PAR1".startswith(file.read(4)):
            return False
    # Open files, because Polars would take a name such as "m[1].parquet" for a pattern.
    with path.open("rb") as one, path.open("rb") as other:
        return METADATA_KEY in pl.read_parquet_metadata(one) or macro_output.MARKER in pl.read_parquet_schema(other)


def read(path: str | os.PathLike[str]) -> CellTable:
    local = Path(path).expanduser()
    try:
        if not _is_ours(local):
            raise BlockfxError(
                f"No outcome and factors were given, and {path} is not a moments file. To analyse rows, name them; "
                "to analyse several moments files, merge them first."
            )
        content = local.read_bytes()
        frame, metadata = pl.read_parquet(content), pl.read_parquet_metadata(content)
    except (FileNotFoundError, PermissionError) as error:
        raise BlockfxError(
            f"Cannot read {path}: {error.strerror}. Check the path; several moments files must be merged first."
        ) from error
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise _damaged(path, first_line(error)) from error
    if METADATA_KEY not in metadata:
        return macro_output.read(frame)
    try:
        description = json.loads(metadata[METADATA_KEY])
        if description["format_version"] > FORMAT_VERSION:
            raise BlockfxError(
                f"{path} has format version {description['format_version']}, newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade polars-blockfx."
            )
        table = _table(frame, description)
        intact = _digest(table) == description["sha256"]
    except BlockfxError:
        raise
    except (LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise _damaged(path, "its contents do not match its description") from error
    if not intact:
        raise _damaged(path, "its numbers do not match their checksum")
    return table


def _damaged(path: str | os.PathLike[str], cause: str) -> BlockfxError:
    return BlockfxError(f"{path} is truncated or damaged ({cause}). Restore it, or compute the moments again.")


def _table(frame: pl.DataFrame, description: dict[str, Any]) -> CellTable:
    spec = Spec(**{role: tuple(names) for role, names in description["spec"].items()})
    features = tuple(Feature(**feature) for feature in description["features"])
    *keys, outcome, count, left_out, means, products = frame.get_columns()
    numbered = outcome.alias(OUTCOME).cast(pl.String).cast(pl.Enum(spec.outcomes)).to_physical().cast(pl.Int32)
    width = len(features) + 1
    return CellTable(
        spec,
        features,
        {factor: tuple(order) for factor, order in description["levels"].items()},
        pl.DataFrame([numbered, *(key.alias(spec.key(name)) for key, name in zip(keys, spec.keys, strict=True))]),
        count.to_numpy().astype(np.int64),
        left_out.to_numpy().astype(np.int64),
        _matrix(means, width),
        _matrix(products, width * (width + 1) // 2),
    )


def _matrix(lists: pl.Series, width: int) -> FloatArray:
    return np.array(lists.alias("").list.to_array(width).to_numpy().T, dtype=np.float64, order="C")
