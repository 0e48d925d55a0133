"""The one table of combinations that have no sound answer. Each is refused by name, and none is ignored."""

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.errors import BlockfxError

SUMMED = "clusters or weights in stored moments or in compare"
# What is asked for, what it cannot go with (or, after "no ", without), and why, with the way out.
UNSOUND = [
    *(
        (one, call, why)
        for call in ("randomization_test", "simulate")
        for one, why in [
            ('method="ols"', "Re-randomizing needs complete blocks, where the other methods assume less. Use one."),
            ('estimand="population"', "Re-randomizing holds the units fixed. Leave it out."),
        ]
    ),
    ('average="clusters"', "no clusters", "It counts each cluster once. Name the clusters, or leave it out."),
    (
        'average="clusters"',
        "a Ratio",
        "A ratio of totals weights each cluster by its denominator. For the mean of the clusters' own ratios, compute "
        "them first, and analyse a row for each cluster.",
    ),
    ('variance="pooled"', 'no method="ols"', "The other methods give each cell its own variance. Pass it too."),
    (
        'variance="pooled"',
        "weights",
        "One residual variance would take sampling weights for precisions. Use the robust variance.",
    ),
    (
        'method="ols"',
        'incomplete_blocks="drop"',
        "Least squares uses incomplete blocks as they are. Leave it out, or filter out those blocks.",
    ),
    (
        'method="ols"',
        SUMMED,
        "It then needs the rows, and a call of its own. Give the rows to effects or fit.",
    ),
    ('method="ols"', "a Ratio", "Least squares fits one column. Use another method, which needs complete blocks."),
    (
        'method="ols"',
        "a Survival",
        "Each arm needs a Kaplan-Meier curve of its own, which a model of fewer terms cannot give. Use another method.",
    ),
    (
        "sequential",
        "a Survival",
        "Follow-up adds information while the number of units stands still, so the boundary does not hold. Monitor a "
        "yes/no outcome among the units that have reached the horizon.",
    ),
    (
        'method="shrink"',
        "complier_effects",
        "Its slopes are not linear in the outcome, so the covariance with uptake is unknown. Use another method.",
    ),
    ('method="ols"', "complier_effects", "The share of compliers needs every arm in every block. Use another method."),
    ("a Ratio", "complier_effects", "It is not a mean over units. Analyse its two columns as two outcomes."),
    (
        "a Survival",
        "complier_effects",
        "Censoring would have to be unrelated to compliance, which is seldom so. Use effects, for that of assignment.",
    ),
]
# These have an answer, in which the first does less than it may seem to.
MISLEADING = [
    (
        "weights",
        'average="clusters"',
        'With average="clusters" each cluster counts once, so weights act only within clusters. To weight the clusters '
        "too, leave out average, and scale the rows' weights to add up to their cluster's.",
    ),
    (
        'p_adjust_over="table"',
        "no p_adjust",
        'p_adjust_over="table" does nothing without p_adjust. Simultaneous intervals are for one group and outcome.',
    ),
]


def cautions(spec: Spec, options: Options) -> list[str]:
    found = features_of(spec, options)
    return [text for one, other, text in MISLEADING if one in found and _holds(other, found)]


def _holds(feature: str, found: set[str]) -> bool:
    return feature[3:] not in found if feature.startswith("no ") else feature in found


def features_of(spec: Spec, options: Options) -> set[str]:
    """What a call asks for, in the words of `UNSOUND`."""
    given = vars(options) | {"average": spec.average}
    found = {role for role, names in spec.roles().items() if names}
    found |= {SUMMED} if spec.totals and not spec.derived else set()
    found |= {f"a {type(outcome).__name__}" for outcome in spec.derived.values()}
    found |= {name for name, value in given.items() if value is not None and value != getattr(Options, name, {})}
    found |= {f'{name}="{value}"' for name, value in given.items() if isinstance(value, str)}
    found |= {f"{name}={value}" for name, value in given.items() if isinstance(value, bool)}
    return found | {f'method="{name}"' for name in options.named_methods}


def check_combination(spec: Spec, options: Options, *calls: str) -> None:
    """`calls` names the function, where the table has lines for it."""
    found = features_of(spec, options) | set(calls)
    for one, other, why in UNSOUND:
        if one in found and _holds(other, found):
            clash = f"needs {other[3:]}" if other.startswith("no ") else f"cannot be combined with {other}"
            raise BlockfxError(f"{one} {clash}. {why}")
