"""The stated limits, and the refusals that keep a mistaken column from exhausting memory."""

import math
from collections.abc import Mapping

from polars_blockfx.base.errors import BlockfxError, listed

MAX_ARMS = 4096
MAX_COVARIATE_COLUMNS = 512
MAX_MOMENT_VALUES = 250_000_000
# Degrees of freedom take the outcome's fourth power, which must stay within the range of a float.
OUTCOME_SIZES = (1e-50, 1e50)


def check_arms(levels: Mapping[str, int]) -> None:
    """Refuse factors, given with their numbers of levels, that make too many arms."""
    if math.prod(levels.values()) > MAX_ARMS:
        largest = sorted(levels, key=lambda name: -levels[name])
        counts = listed((f"{name!r} has {levels[name]:,} levels or more" for name in largest), 3)
        raise BlockfxError(
            f"The factors make more than the limit of {MAX_ARMS:,} arms: {counts}. An identifier or a continuous "
            "column cannot be a factor; pass it as a block or a covariate, or use fewer factors."
        )


def check_not_identifier(role: str, name: str, levels: int, rows: int, least: int = 10) -> None:
    """Refuse a column of at least `least` levels that has fewer than two rows a level."""
    if levels >= least and 2 * levels > rows:
        raise BlockfxError(
            f"{role} {name!r} has {levels:,} different values in {rows:,} rows, so it looks like an identifier or a "
            "continuous measurement. Leave it out, group its values, or pass it as a numeric covariate."
        )


def check_covariate_columns(columns: Mapping[str, int]) -> None:
    """Refuse covariates, given with the number of columns that each expands to, that are too wide."""
    if sum(columns.values()) > MAX_COVARIATE_COLUMNS:
        widest = max(columns, key=lambda name: columns[name])
        cause = f": {widest!r} has {columns[widest]:,} levels or more" if columns[widest] > 2 else ""
        raise BlockfxError(
            f"The covariates expand to more than the limit of {MAX_COVARIATE_COLUMNS} columns{cause}. "
            "Leave out identifiers, group rare levels, store numbers as numbers, or use fewer covariates."
        )


def check_moment_size(cells: int, width: int) -> None:
    """Refuse moments of `width` columns (the outcome and the covariates) that would not fit in memory."""
    values = cells * (width + 1) * (width + 2) // 2
    if values > MAX_MOMENT_VALUES:
        raise BlockfxError(
            f"The moments of {cells:,} cells and {width - 1} covariate columns would hold {values:,} numbers; the "
            f"limit is {MAX_MOMENT_VALUES:,}. Use fewer covariates or coarser blocks, or take a few groups at a time."
        )
