"""The one step that turns what an estimator saw into notes, warnings and refusals, in the user's words."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from polars_blockfx.aggregation.outcome_kind import Purpose
from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.analysis.compatibility import RANDOMIZATION_INTERVAL, allows_method
from polars_blockfx.analysis.layout import Batch
from polars_blockfx.analysis.log import AnalysisLog
from polars_blockfx.base import limits
from polars_blockfx.base.arrays import BoolArray, IntArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.wording import (
    Message,
    Text,
    as_column,
    as_method,
    counted,
    joined,
    option,
    some_of,
)
from polars_blockfx.estimation.cells import BIAS_PER_INDEX, MAX_INDEX, Sizes
from polars_blockfx.estimation.covariates import Use, enough_for_slopes
from polars_blockfx.estimation.means import Tails
from polars_blockfx.estimation.methods import (
    CHOICES,
    IN_PAPER,
    METHODS,
    PROPENSITY_SPREAD,
    BatchFit,
    MethodFit,
    Needs,
    Reason,
    is_model,
)
from polars_blockfx.estimation.totals import Dependence
from polars_blockfx.inference.intervals import combine

CONSTANT_YES_NO = (
    "The outcome has no residual variation, so standard errors are 0. Its values are 0 or 1, so intervals are those of "
    "a yes/no outcome, which do not hold if it could have taken other values."
)
SCORE_INTERVALS = (
    "Where a side of a comparison has few events, or few units without one, the interval is a score interval (Wilson's "
    "and Newcombe's). It is not symmetric, and the statistic and p-value are those that agree with it."
)
EXTREME_VALUES = (
    "A handful of extreme values make most of the outcome's variation, so check that they are right. Where they "
    "show a longer tail than chance would give, intervals allow for it with fewer degrees of freedom."
)
SKEWED_INTERVALS = (
    "Where the outcome's long tail makes an estimate skewed, its interval reaches further on that side, and the "
    "statistic and p-value are those that agree with it."
)


def record(
    log: AnalysisLog, batch: Batch, batch_fit: BatchFit, named: Sequence[str], comparing: bool, small_sample: bool
) -> None:
    """Log the notes, warnings and refusals that a batch's fit calls for.

    A method that was `named` must apply. A comparison passes over each method's notes, but not its warnings.
    """
    for member in np.flatnonzero(batch_fit.extreme):
        log.record(batch.analyses[member], Code.INVALID_VALUE, extreme_outcome(batch_fit.outcome_size[member]))
    if list(named) != ["unadj"]:
        note_covariates(log, batch.analyses, batch.in_arm.sum(axis=1), batch_fit.uses, batch_fit.collinear, "cells")
    _note_small_blocks(log, batch, batch_fit)
    if batch.cells.sizes is not None:
        note_sizes(log, batch, batch.cells.sizes, small_sample)
    for method in named:
        _note_method(log, batch, batch_fit, method)
    for fit in batch_fit.fits:
        if not comparing:
            _note_flat_fits(log, batch, fit)
            _note_zero_errors(log, batch, fit)
        _note_coverage(log, batch, batch_fit, fit)


def refuse_identifier(log: AnalysisLog, analyses: IntArray, rows: IntArray, covariate: str, levels: IntArray) -> None:
    for member in np.flatnonzero(2 * levels > rows):
        with log.refusing([analyses[member]]):
            name = log.covariate(analyses[member], covariate) or covariate
            limits.check_not_identifier("Covariate", name, int(levels[member]), int(rows[member]))


def extreme_outcome(size: float) -> str:
    least, most = limits.OUTCOME_SIZES
    return (
        f"The outcome's values are about {size:.0e} in size, outside the limits of {least:.0e} to {most:.0e}. Rescale "
        "it; or, if an extreme value is a code for missing, make that null."
    )


def _note_filled(log: AnalysisLog, analyses: IntArray, rows: IntArray, use: Use) -> None:
    remedy = "missing is a level" if use.covariate.categorical else "the mean was filled in and an indicator added"
    for member in np.flatnonzero((use.gaps > 1e-13) & use.varies):
        name = log.covariate(analyses[member], use.covariate.name) or use.covariate.name
        gaps = counted(round(use.gaps[member] * rows[member]), "row")
        if log.spec.weights or log.spec.clusters:
            gaps = f"{100 * use.gaps[member]:.3g}% of the rows, as they are weighted"
        text = "Covariate " + as_column(name) + f" is missing in {gaps}; {remedy}."
        log.record(analyses[member], Code.COVARIATE_FILLED, text, name)


def note_covariates(
    log: AnalysisLog, analyses: IntArray, rows: IntArray, uses: Sequence[Use], collinear: BoolArray, within: str
) -> None:
    """Name the covariates that were filled in, or dropped as constant `within` cells or blocks, or as collinear."""
    for use in uses:
        refuse_identifier(log, analyses, rows, use.covariate.name, use.levels)
        for member in np.flatnonzero(~use.varies):
            if (name := log.covariate(analyses[member], use.covariate.name)) is None:
                continue
            cause = "has no values" if use.gaps[member] > 1 - 1e-12 else f"does not vary within {within}"
            text = "Covariate " + as_column(name) + f" {cause}, and was dropped."
            log.record(analyses[member], Code.COVARIATE_DROPPED, text, name)
        _note_filled(log, analyses, rows, use)
    for member in np.flatnonzero(collinear):
        redundant = (use.covariate.name for use in uses if use.redundant[member])
        names: list[Text] = [as_column(log.covariate(analyses[member], name)) for name in redundant]
        text = "Dropped the part of " + some_of(names or ["the covariates"])
        text += " that is collinear with other covariates or the blocks."
        log.record(analyses[member], Code.COVARIATE_DROPPED, text)


def _note_small_blocks(log: AnalysisLog, batch: Batch, batch_fit: BatchFit) -> None:
    """Say where the variance comes from in blocks that have a cell of one unit."""
    basis, blocks = batch_fit.basis, batch_fit.basis.blocks
    text: Text
    for member in np.flatnonzero(blocks.count):
        analysis, count = batch.analyses[member], int(blocks.count[member])
        opening = f"{counted(count, 'block')} {'has' if count == 1 else 'have'} a cell of one unit"
        if batch.entries.shape[2] == 1:
            text = (
                "A cell has one unit and there is no other block to compare it with, so there are no standard errors."
            )
            if _allows(log, analysis, Purpose.LEAST_SQUARES):
                text += " " + option("method", "ols") + " can give some, by taking higher interactions to be noise."
            text += log.spec.kind(log.outcomes[analysis])._way_out(Code.NO_STANDARD_ERROR, log.spec)
            log.record(analysis, Code.NO_STANDARD_ERROR, text)
        elif blocks.pooled[member]:
            text = f"their variance comes from comparing them, on {blocks.dof[member]:,.1f} degrees of freedom"
            log.record(analysis, Code.SMALL_BLOCKS, f"{opening}; {text}.")
        else:
            text = "each such unit's variance comes from its distance to the same arm in other blocks"
            log.record(analysis, Code.SMALL_BLOCKS, f"{opening}; {text}.")
        if basis.across_blocks[member] and basis.rank[member]:
            text = "Slopes come from block-by-arm residuals (analysis of covariance), as the cells are too small."
            log.record(analysis, Code.SMALL_BLOCKS, text)


def _note_method(log: AnalysisLog, batch: Batch, batch_fit: BatchFit, method: str) -> None:
    """Say what `auto` chose and why, or refuse a named method that the data cannot support."""
    rank = batch_fit.basis.rank
    if batch_fit.reasons is not None:
        enough = enough_for_slopes(batch_fit.basis)
        large, biased = batch.cells.smallest >= enough, batch_fit.slope_index > MAX_INDEX
        choices = zip(*(values.tolist() for values in (batch_fit.reasons, rank, enough, large, biased)), strict=True)
        for analysis, (reason, *figures) in zip(batch.analyses, choices, strict=True):
            code = Code.COVARIATES_UNUSED if reason == Reason.TOO_FEW_UNITS else Code.METHOD_CHOICE
            log.record(analysis, code, _why_auto(Reason(reason), *figures))
        return
    for member in np.flatnonzero(~batch_fit.supported[method]).tolist():
        log.record(batch.analyses[member], Code.TOO_FEW_UNITS, _why_unsupported(log, batch, batch_fit, member, method))
    if method != "unadj" and not is_model(method):
        for analysis in batch.analyses[rank == 0]:
            text = "With no covariate to adjust for, " + as_method(method) + " is the same as " + as_method("unadj")
            log.record(analysis, Code.METHOD_CHOICE, text + ".")


@lru_cache  # Thousands of groups may have the same.
def _why_auto(reason: Reason, rank: int, enough: int, large: bool, biased: bool) -> Text:
    """auto's choice and its reason, in words. `biased` says that cells are large enough for slopes, but too many."""
    columns = counted(rank, "covariate column")
    cells = f"some cell has fewer than {enough} units"
    if large:
        cells = "some cell lacks a covariate's extreme values or a rare level, so its own slopes would extrapolate"
    if large and biased:
        cells = "slopes for each cell would bias the effects over so many blocks"
    shrink: Text = ""
    if rank > 2:
        shrink = ". With covariates so many for the units, " + option("method", "shrink") + " is usually more precise"
    reasons: dict[Reason, Text] = {
        Reason.NO_COVARIATES: "there is no covariate to adjust for",
        Reason.TOO_FEW_UNITS: "there are too few units to estimate slopes, so the covariates were not used. Use fewer "
        "covariates, or " + option("method", "shrink"),
        Reason.EXTRAPOLATION: "some arm lacks a covariate's extreme values or a rare level, so its own slopes would "
        "extrapolate",
        Reason.LARGE_CELLS: f"every cell has at least {enough} units, enough for slopes of its own on {columns}",
        Reason.THIN_ARMS: f"some arm has fewer than {enough} within-cell degrees of freedom, too few for slopes of its "
        f"own on {columns}" + shrink,
        Reason.EQUAL_PROPENSITIES: f"{cells}, and each arm's share varies across blocks by at most "
        f"{PROPENSITY_SPREAD:.0%}",
        Reason.UNEQUAL_PROPENSITIES: f"{cells}, and some arm's share varies across blocks by more than "
        f"{PROPENSITY_SPREAD:.0%}",
    }
    return as_method("auto") + " chose " + as_method(CHOICES[reason]) + ": " + reasons[reason] + "."


def _why_unsupported(log: AnalysisLog, batch: Batch, batch_fit: BatchFit, member: int, method: str) -> Text:
    """The refusal of a method that has too few units, with the methods that would work."""
    factorial, count, dof = batch.design.factorial, batch.cells.count[member], batch.cells.arm_dof[member]
    rank = int(batch_fit.basis.rank[member])
    columns = counted(rank, "covariate column")
    arm, block = np.unravel_index(count.argmin(), count.shape)
    where = " in block " + str(log.block(batch.entries[member, arm, block])) if log.spec.blocks else ""
    cause = {
        Needs.IN_EACH_CELL: f"needs at least {rank + 2} units in every cell for {columns}, but the cell with "
        f"{factorial.describe(int(arm))}{where} has {int(count.min())}",
        Needs.IN_EACH_ARM: f"needs cells of several units to estimate each arm's slopes on {columns}, but the arm with "
        f"{factorial.describe(int(dof.argmin()))} has only {int(dof.min())} within-cell degrees of freedom",
        Needs.IN_ALL: f"needs more than {rank} degrees of freedom for the slopes of {columns}, and the data has no "
        "more",
    }[METHODS[method].needs]
    able = [name for name in (*reversed(IN_PAPER), "shrink") if batch_fit.supported[name][member]]
    others = joined(" or ", (option("method", name) for name in able if allows_method(log.spec, name)))
    return f"Method {method} {cause}. Use " + others + ", or fewer covariates."


def _note_flat_fits(log: AnalysisLog, batch: Batch, fit: MethodFit) -> None:
    noun = "cell" if METHODS[fit.method].needs == Needs.IN_EACH_CELL else "arm"
    analyses, flat = batch.analyses[fit.members], fit.means.flat
    for member in np.flatnonzero(flat):
        where = counted(int(flat[member]), noun)
        text = f"In {where}, some covariate or level is constant or collinear, so slopes there use a pseudo-inverse."
        log.record(analyses[member], Code.PSEUDO_INVERSE, text)


def _note_zero_errors(log: AnalysisLog, batch: Batch, fit: MethodFit) -> None:
    """Warn of an outcome that does not vary, in some arm or at all."""
    analyses, (still, exact) = batch.analyses[fit.members], fit.means.without_variation()
    scored = fit.means.has_score_intervals
    for member in np.flatnonzero(exact | (still.any(axis=1) & ~scored)):
        arm = Message() if exact[member] else batch.design.factorial.as_arm(int(still[member].argmax()))
        text: Text = "The outcome does not vary with " + arm + ", so intervals that involve that arm may be too short."
        if exact[member]:
            text = "The outcome has no residual variation, so standard errors are 0 and there is no test."
        message = CONSTANT_YES_NO if scored[member] else text + _offer_of_test(log, analyses[member])
        log.record(analyses[member], Code.NO_VARIATION, message, str(arm))


def note_asymmetry(log: AnalysisLog, analyses: IntArray, tails: Tails | None) -> None:
    """Say why some of each analysis's intervals are not symmetric, if they are not."""
    if tails is None:
        return
    for analysis in analyses[tails.scored.any(axis=1)]:
        log.record(analysis, Code.SCORE_INTERVAL, SCORE_INTERVALS)
    for analysis in analyses[tails.skewed.any(axis=1)]:
        log.record(analysis, Code.LONG_TAIL, SKEWED_INTERVALS, "skewness")


def _allows(log: AnalysisLog, analysis: int, purpose: Purpose) -> bool:
    """Whether the analysis's kind of outcome allows this, so that a message may offer it."""
    return log.spec.kind(log.outcomes[analysis])._refusal(purpose) is None


def _offer_of_test(log: AnalysisLog, analysis: int) -> Text:
    """The sentence that offers the randomization test and its interval, if the outcome allows them."""
    if not _allows(log, analysis, Purpose.RERANDOMIZING):
        return ""
    return (
        " A randomization test of no effect is still valid, and " + RANDOMIZATION_INTERVAL + " gives an interval for "
        "an effect that is the same for every unit."
    )


def _note_coverage(log: AnalysisLog, batch: Batch, batch_fit: BatchFit, fit: MethodFit) -> None:
    """Where an interval was widened, and where it may still be too short."""
    means, method, arms = fit.means, fit.method, batch.design.factorial.as_arm
    analyses, index = batch.analyses[fit.members], batch_fit.slope_index[fit.members]
    text: Text
    if METHODS[method].needs == Needs.IN_EACH_CELL:
        remedy = "Use " + option("method", "auto") + " or " + option("method", "shrink") + "."
        for member in np.flatnonzero((index > MAX_INDEX) & ~means.without_variation()[1]):
            text = (
                "Method "
                + as_method(method)
                + " fits slopes in each cell, and over so many blocks their bias adds up: it could "
                f"reach {BIAS_PER_INDEX * index[member]:.1f} standard errors, so intervals may miss. " + remedy
            )
            log.record(analyses[member], Code.ACCUMULATED_BIAS, text, method)
    # Each arm against the next stands in for the comparisons that the caller will ask for.
    note_asymmetry(log, analyses, combine(means, np.diff(np.eye(means.offsets.shape[1]), axis=0)).tails)
    for member in np.flatnonzero(means.borrowed.any(axis=1)):
        small = some_of(map(arms, np.flatnonzero(means.borrowed[member]).tolist()), 4, "; ")
        text = (
            "The outcome has a long tail or rare events, which a small arm ("
            + small
            + ") usually misses. Its variance is "
            "the larger of its own and that of all arms pooled."
        )
        log.record(analyses[member], Code.LONG_TAIL, text)
    for member in np.flatnonzero(means.doubts.few_residual_df.any(axis=1)):
        text = (
            "The arm with "
            + arms(int(means.doubts.few_residual_df[member].argmax()))
            + " has few degrees of freedom left for its variance under "
            + as_method(method)
            + ", so intervals may be too short. Use fewer covariates, if any"
            + (", or a randomization test." if _allows(log, analyses[member], Purpose.RERANDOMIZING) else ".")
        )
        log.record(analyses[member], Code.FEW_RESIDUAL_DF, text, method)
    for member in np.flatnonzero(fit.extrapolates.any(axis=1)):
        text = (
            "The arm with "
            + arms(int(fit.extrapolates[member].argmax()))
            + " lacks a covariate's extreme values, and "
            + as_method(method)
            + " extrapolates its slopes to them, so intervals may miss. Take logarithms of skewed covariates, "
            "or use " + option("method", "cond") + "."
        )
        log.record(analyses[member], Code.EXTRAPOLATION, text, method)
    for analysis in analyses[means.doubts.heavy_tailed & ~means.doubts.slopes_on_extremes]:
        log.record(analysis, Code.LONG_TAIL, EXTREME_VALUES, "extreme values")
    for analysis in analyses[means.doubts.slopes_on_extremes]:
        text = (
            "A handful of extreme values make most of the outcome's variation, and the slopes of "
            + as_method(method)
            + " rest on them, so intervals may be too short. Check those values, or use "
            + option("method", "unadj")
            + "."
        )
        log.record(analysis, Code.HEAVY_TAIL, text + _offer_of_test(log, analysis), method)
    for member in np.flatnonzero(means.doubts.thin.any(axis=1)):
        text = (
            "The arm with "
            + arms(int(means.doubts.thin[member].argmax()))
            + " has few of the clusters' rows, and the outcome is "
            "skewed or rare. That arm may have missed its tail, so intervals may be too short. Also analyse the "
            "factors within clusters with the clusters as blocks, and report the wider interval."
        )
        log.record(analyses[member], Code.THIN_SUB_PLOTS, text)
    for analysis in batch.analyses[fit.members & batch_fit.tail_unknown & means.small_sample]:
        text = (
            "These moments lack the outcome's cubes, so a small arm could not be checked for missing a long tail. If "
            "the outcome has one, compute them again from the rows."
        )
        log.record(analysis, Code.TAIL_UNCHECKED, text)


def _ratio_form(spec: Spec, in_each_cell: bool) -> str:
    """The note that says how units of unequal size were averaged, and why."""
    unequal = "Clusters differ in size" if spec.clusters else "Units differ in weight"
    if in_each_cell:
        return f"{unequal}, so each cell's mean is its own ratio of totals, and blocks count by their size."
    return (
        f"{unequal}, and the cells are too small for a ratio each, which would bias the effects. So each arm's mean "
        "is one ratio of totals, pooled over the blocks."
    )


def note_sizes(log: AnalysisLog, batch: Batch, sizes: Sizes, small_sample: bool) -> None:
    """For clusters, weights and ratios: which form of the ratio was used, and whether there are units enough."""
    spec, arms, units = log.spec, batch.design.factorial.as_arm, batch.cells.count.sum(axis=2)
    text: Text
    for member, analysis in enumerate(batch.analyses.tolist()):
        if sizes.empty[member].any():
            log.record(
                analysis,
                Code.UNDEFINED_ESTIMATE,
                "The arm with "
                + arms(int(sizes.empty[member].argmax()))
                + " has a total denominator of zero or less, so "
                "it has no ratio. Check that column, or filter out the arm.",
            )
        if sizes.dependence[member] == Dependence.INVERSE_SHARE:
            text = "The weights include one over each arm's share, which the estimator applies itself. It counts once."
            log.record(analysis, Code.WEIGHTS_BY_ARM, text)
        if sizes.dependence[member] == Dependence.OTHER:
            text = "The weights depend on the arm, so each cell's were scaled to stand for its whole block."
            log.record(analysis, Code.WEIGHTS_BY_ARM, text)
            if sizes.index[member] > MAX_INDEX:
                text = (
                    "The weights depend on the arm and vary much within small cells, whose bias adds up over the "
                    "blocks. Intervals may miss. Use coarser blocks."
                )
                log.record(analysis, Code.ACCUMULATED_BIAS, text, "weights")
        if spec.clusters and units[member].min() < 2:
            log.record(
                analysis,
                Code.TOO_FEW_UNITS,
                "There are too few clusters: the arm with "
                + arms(int(units[member].argmin()))
                + " has only one, so its "
                "effect cannot be told from that cluster's own. Check that clusters names the unit that was "
                "randomized.",
            )
        if batch.entries.shape[2] > 1 and sizes.index[member] > 1e-6 and not sizes.is_ratio[member]:
            log.record(analysis, Code.RATIO_FORM, _ratio_form(spec, bool(sizes.within[member])))
        if batch.entries.shape[2] > 1 and sizes.is_ratio[member]:
            text = (
                "Each arm's ratio pools the blocks: it is of two totals, in which every cell stands for its whole "
                "block. So a block counts by its denominator, and this is not the average of the blocks' own ratios."
            )
            log.record(analysis, Code.RATIO_FORM, text)
        if batch.cells.arms_in_unit > 1 and batch.in_arm[member].sum() > units[member].sum():
            text = (
                "A cluster's sub-plots count equally, however many rows each has. If their sizes differ much, the "
                "effect is not the average over rows."
            )
            log.record(analysis, Code.RATIO_FORM, text)
        if sizes.dominated[member].any():
            _note_dominant_units(log, batch, sizes, member, small_sample)


def _note_dominant_units(log: AnalysisLog, batch: Batch, sizes: Sizes, member: int, small_sample: bool) -> None:
    """A note where every arm has some of the largest units and intervals allow for them; otherwise a warning."""
    spec, arms, analysis = log.spec, batch.design.factorial.as_arm, batch.analyses[member]
    arm = int(sizes.dominated[member].argmax())
    opening = (
        f"A few large {'clusters' if spec.clusters else 'units'} dominate the arm with "
        + arms(arm)
        + f": its {int(batch.cells.count[member, arm].sum()):,} count as about {sizes.effective[member, arm]:.1f} of "
        "equal size"
    )
    if not small_sample:
        text = opening + ", so large-sample intervals may be too short. Leave out " + option("small_sample", False)
        log.record(analysis, Code.DOMINANT_UNITS, text + ".")
        return
    if not sizes.largest_unseen[member]:
        log.record(analysis, Code.RATIO_FORM, opening + ", and the degrees of freedom allow for that.", "dominant")
        return
    ways_out: list[Text] = ["a randomization test"] if _allows(log, analysis, Purpose.RERANDOMIZING) else []
    if spec.clusters and _allows(log, analysis, Purpose.EQUAL_CLUSTERS):
        ways_out.append(option("average", "clusters"))
    text = (
        opening
        + ". The arm with "
        + arms(int(sizes.lacks_largest[member].argmax()))
        + " lacks the largest, so intervals may be too short if effects depend on size. "
        + ("Use " + joined(", or ", ways_out) if ways_out else "Compare with the analysis that has no weights")
        + "."
    )
    log.record(analysis, Code.DOMINANT_UNITS, text)


def note_clusters_of_one(log: AnalysisLog, analyses: IntArray, rows: IntArray, clusters: IntArray) -> None:
    """Warn where clusters were named, and each has one row."""
    if not (names := log.spec.clusters):
        return
    text = "Each cluster of " + some_of(map(as_column, names))
    text += " has one row, so every row was taken to be independent. "
    if len(names) > 1:
        text += "Several columns name one cluster together, and there is no two-way clustering. "
    for analysis in analyses[rows == clusters]:
        log.record(
            analysis, Code.WEAK_OPTION, text + "Name the unit that was randomized, if it is not the row.", "clusters"
        )
