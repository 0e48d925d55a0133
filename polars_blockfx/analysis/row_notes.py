"""Telling the user which rows were left out."""

from collections import defaultdict

import numpy as np

from polars_blockfx.aggregation.keys import present
from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.ledger import Ledger
from polars_blockfx.base.errors import counted, listed
from polars_blockfx.base.labels import named
from polars_blockfx.base.numbering import number_rows, one_row_each


def note_left_out(table: CellTable, ledger: Ledger) -> None:
    """Each row counts once, under the first that it lacks of the factors, the blocks and the outcome."""
    rows = np.flatnonzero(table.left_out)
    if not rows.size:
        return
    spec, keys = table.spec, table.keys[rows]
    causes = spec.factors + spec.blocks
    cause = np.argmin([*(present(spec, keys, [name]) for name in causes), np.zeros(rows.size, dtype=bool)], axis=0)
    analysis = ledger.of_cell[rows]
    arms = keys.select(spec.key(name) for name in spec.factors)
    entry = number_rows(arms.iter_columns(), analysis * (len(causes) + 1) + cause)
    first = one_row_each(entry)
    counts = np.bincount(entry, table.left_out[rows]).astype(np.int64)

    tallies: dict[tuple[int, int], list[tuple[int, str]]] = defaultdict(list)
    for row, count, levels in zip(first, counts.tolist(), arms[first].iter_rows(), strict=True):
        tallies[analysis[row], cause[row]].append((count, named(spec.factors, levels)))
    for (each, why), by_arm in tallies.items():
        column = (*causes, ledger.outcomes[each])[why]
        text = f"Left out {counted(sum(count for count, _ in by_arm), 'row')} with no {column!r}"
        if why >= len(spec.factors):
            text += ": " + listed((f"{count:,} with {arm}" for count, arm in by_arm), separator="; ")
        ledger.note(each, f"{text}.", warning=f"no {column}")
