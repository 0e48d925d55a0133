"""The methods section: what was done and assumed, what to cite, and how to repeat it."""

from collections import defaultdict
from collections.abc import Iterator
from importlib import metadata

from polars_blockfx.analysis.results import ModelResult, Result
from polars_blockfx.base.codes import NOTE, Code
from polars_blockfx.base.wording import in_words
from polars_blockfx.estimation.methods import METHODS
from polars_blockfx.inference.intervals import combine
from polars_blockfx.inference.multiplicity import ADJUSTMENTS
from polars_blockfx.report.display import METHOD_NAMES, percent
from polars_blockfx.report.page.content import CAUTIONS, Content, Outcome
from polars_blockfx.report.page.document import Block, Heading, Listing, Points, Text
from polars_blockfx.report.summary import adjusted_for, used_features, varying_within_clusters
from polars_blockfx.version import __version__

PAPER = (
    "Hanzhong Liu, Jiyang Ren and Yuehan Yang (2024). Randomization-based joint central limit theorem and efficient "
    "covariate adjustment in randomized block 2^K factorial experiments. Journal of the American Statistical "
    "Association 119(545), 136-150. doi:10.1080/01621459.2022.2102985"
)
# The notes in which least squares states its assumptions and its standard errors.
OF_THE_MODEL = (Code.MODEL_ASSUMPTION, Code.VARIANCE_SOURCE, Code.NO_STANDARD_ERROR)


def section(content: Content) -> Iterator[Block]:
    alike: dict[str, list[str]] = defaultdict(list)
    for outcome in content.outcomes:
        alike[" ".join([*_estimator(content, outcome), *_variance(content, outcome), *_asymmetry(outcome)])].append(
            outcome.title
        )
    effects = "Average factorial effects" if len(content.spec.factors) > 1 else "Average treatment effects"
    yield Heading("Methods")
    yield from (Text(f"{effects} on {in_words(names)} {text}") for text, names in alike.items())
    for sentences in (_inference, _further, _descriptions, _assumptions):
        if paragraph := " ".join(sentences(content)):
            yield Text(paragraph)
    if isinstance(content.outcomes[0].result, Result):
        yield Text(f"Reference: {PAPER}")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("polars", "numpy", "scipy"))
    yield Text(f"Computed with polars-blockfx {__version__} ({versions}), by:", "lead-in")
    yield Listing(content.repeat)

    about: dict[str, list[str]] = defaultdict(list)
    for outcome in content.outcomes:
        elsewhere = (*CAUTIONS, *(OF_THE_MODEL if isinstance(outcome.result, ModelResult) else ()))
        if not outcome.layout.table.spec.covariates:  # There was nothing to choose.
            elsewhere += (Code.METHOD_CHOICE,)
        for note in outcome.layout.log.diagnostics(0):
            if note.code.severity == NOTE and note.code not in elsewhere:
                about[str(note)].append(outcome.title)
    notes = [(f"{in_words(names)}:" * (len(names) < len(content.outcomes)), text) for text, names in about.items()]
    if notes := notes + [("", text) for text in dict.fromkeys(map(str, content.absent))]:
        yield Heading("Notes", 3)
        yield Points(notes)


def _estimator(content: Content, outcome: Outcome) -> Iterator[str]:
    spec, options, layout, result = content.spec, content.options, outcome.layout, outcome.result
    covariates = adjusted_for(layout, result)
    name, names = outcome.method, outcome.names
    how = f"by the {'blocked ' if spec.blocks else ''}{outcome.method_name}"
    if name != "unadj":
        how = f"by regression adjustment ({METHODS[name].explanation})"
    if isinstance(result, ModelResult):
        how = "by least squares"
    elif not METHODS[name].in_paper:
        how += ", which goes beyond the estimators of Liu, Ren and Yang (2024)"
    elif covariates and result.batch_fit.basis.across_blocks[0]:
        how = (
            "by analysis of covariance, with one slope from the block-by-arm residuals (the cells are too small for "
            "the adjusted estimators of Liu, Ren and Yang)"
        )
    else:
        how += ", a randomization-based estimator of Liu, Ren and Yang (2024)"
    parts = [how, *([f"within blocks defined by {names.columns(spec.blocks)}"] if spec.blocks else [])]
    parts += [f"adjusting for {names.columns(covariates)}"] if covariates else []
    yield f"were estimated {', '.join(parts)}."
    same = f', which is here the same as "{name}"' * (name != result.method)
    yield f'The software calls this method "{result.method}"{same}.'
    if isinstance(result, Result):
        beyond = {
            "factors of more than two levels": max(result.factorial.shape) > 2,
            "the totals of clusters": bool(spec.clusters),
            "weighted units": bool(spec.weights),
            outcome.words.extension: bool(outcome.words.extension),
        }
        if extended := [text for text, applies in beyond.items() if applies]:
            yield f"Its use for {in_words(extended)} is an extension that is not in that paper."
    if options.method == "auto" and layout.table.spec.covariates:
        yield "The estimator was chosen by a fixed rule from the counts and the covariates, not from the outcomes."
    if gaps := [feature.covariate for feature in used_features(layout, result) if feature.kind == "missing"]:
        yield f"Missing values of {names.columns(gaps)} got an indicator; missing numbers were filled with the mean."
    if outcome.flow.dropped[-1] and isinstance(result, Result):
        yield "Blocks that lack an arm were left out, so the effects describe the other blocks only."


def _variance(content: Content, outcome: Outcome) -> Iterator[str]:
    options, result = content.options, outcome.result
    if isinstance(result, ModelResult):
        yield from map(str, outcome.layout.log.with_codes(0, *OF_THE_MODEL))
        return
    if options.estimand == "population":
        yield "Variances allow for sampling the units from a population, which goes beyond the paper."
    else:
        yield "Variances are for the effects among the units in the experiment, and are conservative in large samples."
    if result.batch_fit.basis.blocks.pooled[0] and result.batch_fit.basis.blocks.count[0]:
        yield "Blocks with a cell of one unit contribute the variance of Pashley and Miratrix (2021)."
    if options.small_sample:
        yield "Small samples are allowed for, with Satterthwaite's degrees of freedom; this is not in the paper."


def _asymmetry(outcome: Outcome) -> Iterator[str]:
    """Why some of the effects' intervals are not symmetric, if they are not."""
    result = outcome.result
    tails = combine(result.means, result.factorial.terms(outcome.layout.options).weights).tails
    if tails is not None and tails.scored.any():
        yield "Effects with few events have score intervals (Wilson, 1927; Newcombe, 1998), and p-values that agree."
    if tails is not None and tails.skewed.any():
        yield (
            "The intervals of skewed estimates were lengthened on the side of the tail by a Cornish-Fisher term, and "
            "their p-values agree."
        )


def _inference(content: Content) -> Iterator[str]:
    spec, options = content.spec, content.options
    if spec.clusters:
        yield f"Each {'cluster' if spec.average == 'clusters' else 'row, and not each cluster,'} counts equally" + (
            f", apart from the weights in {content.names.columns(spec.weights)}." if spec.weights else "."
        )
    elif spec.weights:
        yield f"Units are weighted by {content.names.columns(spec.weights)}."
    if spec.frequency:
        yield f"Each row stands for as many identical units as {content.names.columns(spec.frequency)} says."
    if options.level_weights:
        yield f"Averages over {content.names.columns(options.level_weights)} use the weights given under Design."
    distribution = "Student's t" if options.small_sample else "the normal distribution"
    if options.sequential is None:
        yield f"{percent(options.confidence)} intervals use {distribution}."
    else:
        yield (
            f"The effects have {percent(options.confidence)} confidence sequences (Waudby-Smith and others, 2024), "
            f"tuned for {options.sequential:,} {'clusters' if spec.clusters else 'units'}: in large samples their "
            "intervals and p-values hold however often the data are looked at. All other intervals and tests hold for "
            "one look only."
        )
    if options.simultaneous:
        yield "The intervals of one outcome's effects hold simultaneously."
    null = "zero" if options.null is None else f"{options.null:g}"
    if options.alternative == "two-sided":
        yield f"P-values are two-sided, and test whether an effect differs from {null}."
    else:
        yield f"The effects' intervals and p-values are one-sided, for an effect {options.alternative} than {null}."
    if options.p_adjust is None:
        yield "There is no adjustment of p-values for multiplicity."
    else:
        family = "all outcomes' effects" if options.p_adjust_over == "table" else "one outcome's effects"
        yield f"Adjusted p-values use {ADJUSTMENTS[options.p_adjust]} method over {family}."
    if (options.p_adjust or options.simultaneous) and any(outcome.simple is not None for outcome in content.outcomes):
        yield "Each factor's simple effects at the levels of the same others are a family of their own."
    further = {
        "hazard ratios": any(outcome.hazards is not None for outcome in content.outcomes),
        "effects among compliers": any(outcome.compliers is not None for outcome in content.outcomes),
    }
    shown = [name for name, is_shown in further.items() if is_shown]
    if (options.p_adjust or options.simultaneous) and shown:
        yield f"The {in_words(shown)} are adjusted in the same way, apart from the effects."
    if content.subgroups is not None:
        compared = ", and compared by Welch's test" * (content.subgroups.tests is not None)
        yield f"Subgroups by {content.names.columns(spec.by)} were analysed separately{compared}."
        if options.p_adjust:
            family = "all together" if options.p_adjust_over == "table" else "group by group"
            yield f"Their p-values are adjusted {family}."


def _further(content: Content) -> Iterator[str]:
    """The analyses that answer other questions than the effects do."""
    if hazards := [outcome.hazards for outcome in content.outcomes if outcome.hazards is not None]:
        strata = ["the blocks"] * bool(content.spec.blocks) + ["the other factors"] * (len(content.spec.factors) > 1)
        adjusted = any("adj" in table["method"] for table in hazards)
        robust = bool(content.spec.clusters or content.spec.weights)
        competing = any(outcome.curves is not None and outcome.curves.competing for outcome in content.outcomes)
        yield (
            "Hazard ratios come from Cox's partial likelihood with Efron's ties"
            + (f", stratified by {in_words(strata)}" if strata else "")
            + (", adjusted for the covariates as by Ye, Shao and Yi (2024)" if adjusted else "")
            + (", with the robust variance of Lin and Wei (1989)" if robust else "")
            + "; they assume one ratio at all times"
            + (" and in all strata" if strata else "")
            + ", and their intervals are two-sided and made on the log scale."
            + (" With a competing event they are cause-specific." if competing else "")
            + (" They do not allow for the rerandomization." if content.options.rerandomize is not None else "")
            + (" They weight rows, not clusters, equally." if content.spec.average == "clusters" else "")
        )
    if content.uptake:
        received = in_words([" for ".join(map(content.names.column, pair[::-1])) for pair in content.uptake.items()])
        yield (
            f"Effects among compliers follow Blackwell and Pashley, with Fieller's intervals; uptake is {received}. "
            "They assume that assignment acts only through uptake, that nobody does the opposite of what is assigned"
            + ", and that assigning one factor does not change the uptake of another" * (len(content.spec.factors) > 1)
            + "."
        )


def _descriptions(content: Content) -> Iterator[str]:
    """How the figures that accompany the effects were made."""
    tables = [outcome.comparison for outcome in content.outcomes if outcome.comparison is not None]
    if compared := dict.fromkeys(method for table in tables for method in table["method"]):
        names = "; ".join(f'"{method}" for {METHOD_NAMES[method]}' for method in compared)
        yield f"The software's names for the methods in the appendix are {names}."
    if any(relative.ratio for outcome in content.outcomes for relative in outcome.relative.values()):
        yield "Relative effects are ratios of the adjusted figures, less 1."
    if any(outcome.clustering and outcome.clustering.design_effect for outcome in content.outcomes):
        yield (
            "The intracluster correlation is the analysis-of-variance estimate, pooled within arms. The design effect "
            "is 1 plus that correlation times one less than the size of the average row's cluster."
        )


def _assumptions(content: Content) -> Iterator[str]:
    spec, first, names = content.spec, content.outcomes[0], content.names
    blocks = " within blocks" * bool(spec.blocks)
    design = f"units were randomized individually{blocks}"
    if spec.clusters:
        within = varying_within_clusters(first.layout, first.result)
        whole = [name for name in spec.factors if name not in within]
        clusters = f"clusters ({names.columns(spec.clusters)})"
        design = f"whole {clusters} were randomized{blocks}"
        if within and whole:
            design += f" to the levels of {names.columns(whole)}"
            design += f", with {names.columns(within)} randomized within each"
        elif within:
            design = f"the levels of {names.columns(within)} were randomized within independent {clusters}"
    if strata := content.options.error_strata:
        levels = ", and by ".join(names.columns(columns) for columns in filter(None, [spec.clusters, *strata]))
        design = f"the levels of randomization{blocks} are the rows, and the units named by {levels}"
    if content.options.rerandomize is not None:
        balanced = names.columns(map(str, content.options.balance_on or spec.covariates))
        design += ", drawing again until the assignment was among the best-balanced "
        design += f"{percent(content.options.rerandomize)} on {balanced}"
    noun = "cluster" if spec.clusters else "unit"
    assumed = [design, f"one {noun}'s treatment does not affect another's outcome"]
    if spec.clusters and varying_within_clusters(first.layout, first.result):
        assumed.append("a row's outcome does not depend on the levels that its cluster's other rows got")
    if any(adjusted_for(outcome.layout, outcome.result) for outcome in content.outcomes):
        assumed.append("the covariates were measured before treatment")
    assumed += dict.fromkeys(outcome.words.assumes for outcome in content.outcomes if outcome.words.assumes)
    if content.subgroups is not None:
        assumed.append("treatment did not affect which subgroup a unit is in")
    if "Only rows with" in dict(content.source):
        assumed.append("treatment did not affect which rows meet the filter")
    if any(outcome.flow.no_outcome[-1] or outcome.flow.unplaced[-1] for outcome in content.outcomes):
        assumed.append("whether a row has missing values is unrelated to its treatment")
    yield f"The analysis assumes that {'; that '.join(assumed[:-1])}; and that {assumed[-1]}."
