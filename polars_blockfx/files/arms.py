"""Deriving two-level factors from one column that names each unit's arm."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from polars_blockfx.base.errors import listed, warn
from polars_blockfx.base.labels import find_level, label, named
from polars_blockfx.files.file import File


def derived_labels(file: File, seen: Sequence[Any]) -> dict[str, list[Any]]:
    """For each new factor, the values of the arm column at which it is 1."""
    arms = sorted(value for value in seen if value is not None)
    high = {
        factor: [arms[find_level(str(file.arm_column), level, arms)] for level in own]
        for factor, own in file.derive.items()
    }
    pooled = defaultdict(list)
    for arm in arms:
        pooled[tuple(int(arm in own) for own in high.values())].append(repr(label(arm)))
    for levels, labels in pooled.items():
        # A misspelled label would otherwise join the control arm unseen.
        if len(labels) > 1:
            warn(f"The labels {listed(labels)} of {file.arm_column!r} all became the arm {named(high, levels)}.")
    return high
