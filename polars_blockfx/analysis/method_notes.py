"""Putting the estimators' decisions into the user's words."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from polars_blockfx.analysis.factorial import Factorial
from polars_blockfx.analysis.layout import Batch, Layout
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, FloatArray, IntArray
from polars_blockfx.base.errors import counted, listed
from polars_blockfx.base.labels import named
from polars_blockfx.estimation.arm_means import ArmMeans
from polars_blockfx.estimation.linalg import standardized_inverse_root
from polars_blockfx.estimation.methods import PROPENSITY_SPREAD, UNITS_PER_PARAMETER, Reason
from polars_blockfx.estimation.small_blocks import SmallBlocks, effective_dof
from polars_blockfx.estimation.whitening import Basis
from polars_blockfx.inference.intervals import combine


def why_auto(reason: int, rank: int) -> str:
    enough = UNITS_PER_PARAMETER * (rank + 1)
    columns = counted(rank, "covariate column")
    return {
        Reason.NO_COVARIATES: "auto chose unadj: there is no covariate to adjust for.",
        Reason.TOO_FEW_UNITS: "auto chose unadj: there are too few units to estimate slopes, so the covariates were "
        "not used. Use fewer covariates.",
        Reason.LARGE_CELLS: f"auto chose inter: every cell has at least {enough} units, enough for slopes of its own "
        f"on {columns}.",
        Reason.THIN_ARMS: f"auto chose cond: some arm has fewer than {enough} within-cell degrees of freedom, too few "
        f"for slopes of its own on {columns}.",
        Reason.EQUAL_PROPENSITIES: f"auto chose adj: some cell has fewer than {enough} units, and each arm's share "
        f"varies across blocks by at most {PROPENSITY_SPREAD:.0%}.",
        Reason.UNEQUAL_PROPENSITIES: f"auto chose cond2: some cell has fewer than {enough} units, and some arm's share "
        f"varies across blocks by more than {PROPENSITY_SPREAD:.0%}.",
    }[Reason(reason)]


def why_unsupported(
    layout: Layout, batch: Batch, basis: Basis, member: int, method: str, support: Mapping[str, BoolArray]
) -> str:
    table, factorial, count = layout.table, batch.design.factorial, batch.cells.count[member]
    rank = int(basis.rank[member])
    columns = counted(rank, "covariate column")
    if method == "inter":
        arm, block = np.unravel_index(count.argmin(), count.shape)
        row, names = int(batch.rows[member, arm, block]), table.spec.blocks
        where = f" in block {named(names, (table.key(name)[row] for name in names))}" if names else ""
        cause = (
            f"needs at least {rank + 2} units in every cell for {columns}, but the cell with "
            f"{factorial.describe(int(arm))}{where} has {int(count.min())}"
        )
    elif method == "cond":
        cause = f"needs more than {rank} degrees of freedom for the slopes of {columns}, and the data has no more"
    else:
        dof = (count - 1).sum(axis=1)
        cause = (
            f"needs cells of several units to estimate each arm's slopes on {columns}, but the arm with "
            f"{factorial.describe(int(dof.argmin()))} has only {int(dof.min())} within-cell degrees of freedom"
        )
    others = " or ".join(f'method="{name}"' for name, able in reversed(list(support.items())) if able[member])
    return f"Method {method} {cause}. Use {others}, or fewer covariates."


def note_small_blocks(layout: Layout, batch: Batch, basis: Basis) -> None:
    blocks = SmallBlocks.of(batch.cells)
    if not blocks.count.any():
        return
    dof = effective_dof(batch.cells, blocks)
    for member in np.flatnonzero(blocks.count):
        analysis, count = batch.analyses[member], int(blocks.count[member])
        opening = f"{counted(count, 'block')} {'has' if count == 1 else 'have'} a cell of one unit"
        if batch.rows.shape[2] == 1:
            text = (
                "A cell has one unit and there is no other block to compare it with, so there are no standard errors."
            )
            layout.ledger.note(analysis, text, warning="no standard errors")
        elif blocks.pooled[member]:
            text = f"{opening}; their variance comes from comparing them, on {dof[member]:,.1f} degrees of freedom."
            layout.ledger.note(analysis, text)
        else:
            layout.ledger.note(
                analysis,
                f"{opening}; each such unit's variance comes from its distance to the same arm in other blocks.",
            )
        if basis.across_blocks[member] and basis.rank[member]:
            text = "Slopes come from block-by-arm residuals (analysis of covariance), as the cells are too small."
            layout.ledger.note(analysis, text)


def note_flat_fits(layout: Layout, analyses: IntArray, method: str, arms: ArmMeans) -> None:
    flat = np.broadcast_to(arms.flat, analyses.shape)
    for member in np.flatnonzero(flat):
        where = counted(int(flat[member]), "cell" if method == "inter" else "arm")
        text = f"In {where}, some covariate or level is constant or collinear, so slopes there use a pseudo-inverse."
        layout.ledger.note(analyses[member], text)


def note_zero_errors(layout: Layout, factorial: Factorial, analyses: IntArray, arms: ArmMeans) -> None:
    if (arms.variances > arms.resolution[:, None]).all():
        return
    each = np.eye(factorial.arms)
    flat, exact = (combine(arms, weights).std_error == 0 for weights in (each, each[1:] - each[0]))
    for member in np.flatnonzero(flat.any(axis=1) | exact.all(axis=1)):
        if exact[member].all():
            text = "The outcome has no residual variation, so standard errors are 0 and there is no test."
        else:
            arm = factorial.describe(int(flat[member].argmax()))
            text = f"The outcome does not vary with {arm}, so intervals that involve that arm may be too short."
        layout.ledger.note(analyses[member], f"{text} A randomization test is still valid.")


def _columns(layout: Layout) -> dict[str, list[int]]:
    columns = defaultdict(list)
    for index, feature in enumerate(layout.table.features):
        columns[feature.covariate].append(index)
    return columns


def _units_with(batch: Batch, indicators: list[int]) -> FloatArray:
    """How many units have each of the indicator columns, shape (B, indicators)."""
    cells = batch.cells
    return np.asarray(np.rint(np.einsum("bqm,bqwm->bw", cells.count, cells.mean[:, :, np.add(indicators, 1)])))


def check_outcome_size(layout: Layout, batch: Batch) -> None:
    size, (least, most) = batch.cells.magnitude[:, 0], limits.OUTCOME_SIZES
    if not size.all():  # The squares of a tiny outcome are zero.
        size = np.abs(batch.cells.mean[:, :, 0]).max(axis=(1, 2))
    for member in np.flatnonzero((size > most) | ((size > 0) & (size < least))):
        layout.ledger.refuse(
            batch.analyses[member],
            f"The outcome's values are about {size[member]:.0e} in size, outside the limits of {least:.0e} to "
            f"{most:.0e}. Rescale it; or, if an extreme value is a code for missing, make that null.",
        )


def check_categories(layout: Layout, batch: Batch) -> None:
    """Refuse the analyses in which a categorical covariate is an identifier."""
    for name, mine in _columns(layout).items():
        if layout.table.features[mine[0]].kind == "level":
            levels = (_units_with(batch, mine) > 0).sum(axis=1)
            for member in np.flatnonzero(2 * levels > batch.cells.size):
                with layout.ledger.refusing([batch.analyses[member]]):
                    limits.check_not_identifier("Covariate", name, int(levels[member]), int(batch.cells.size[member]))


def note_covariates(layout: Layout, batch: Batch, basis: Basis) -> None:
    """Name the covariates that were filled in, or dropped as constant or collinear."""
    ledger, cells, features, columns = layout.ledger, batch.cells, layout.table.features, _columns(layout)
    expected = {}
    for name, mine in columns.items():
        varying = basis.varies[:, mine].sum(axis=1)
        categorical = not features[mine[0]].is_value
        # A full set of indicators adds to one, so one of them is always redundant.
        expected[name] = np.maximum(varying - 1, np.minimum(varying, 1)) if categorical else varying
        gaps = (
            _units_with(batch, mine[-1:])[:, 0] if features[mine[-1]].kind == "missing" else np.zeros_like(cells.size)
        )
        for member in np.flatnonzero(varying == 0):
            cause = "has no values" if gaps[member] == cells.size[member] else "does not vary within cells"
            ledger.note(batch.analyses[member], f"Covariate {name!r} {cause}, and was dropped.", f"constant {name}")
        for member in np.flatnonzero((gaps > 0) & (varying > 0)):
            remedy = "missing is a level" if categorical else "the mean was filled in and an indicator added"
            text = f"Covariate {name!r} is missing in {counted(int(gaps[member]), 'row')}; {remedy}."
            ledger.note(batch.analyses[member], text, f"gaps {name}")

    members = np.flatnonzero((sum(expected.values()) > basis.rank) & (basis.dof > basis.rank))
    if members.size:
        redundant = _redundant(basis, members, columns, expected)
        for member in members:
            names = [repr(name) for name, flags in redundant.items() if member in flags] or ["the covariates"]
            text = f"Dropped the part of {listed(names)} that is collinear with other covariates or the blocks."
            ledger.note(batch.analyses[member], text, "collinear")


def _redundant(
    basis: Basis, members: np.ndarray, columns: Mapping[str, list[int]], expected: Mapping[str, np.ndarray]
) -> dict[str, set[int]]:
    """For each covariate, the members in which it adds less than it should to the covariates before it."""
    found, before = {}, np.zeros(members.size, dtype=np.int64)
    for name, mine in columns.items():
        end = mine[-1] + 1
        rank = standardized_inverse_root(basis.scatter[members, :end, :end], basis.varies[members, :end])[1].sum(axis=1)
        found[name], before = set(members[rank - before < expected[name][members]]), rank
    return found
