"""The one table of combinations that have no sound answer. Each is refused by name, and none is ignored."""

from polars_blockfx.aggregation.spec import Spec
from polars_blockfx.analysis.options import Options
from polars_blockfx.base.errors import BlockfxError

# What is asked for, what it cannot go with (or, after "no ", without), and why, with the way out.
UNSOUND = [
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
        "totals",
        "With clusters or weights it needs the rows, and a call of its own: not stored moments, nor compare.",
    ),
    *(
        (one, call, why)
        for call in ("randomization_test", "simulate")
        for one, why in [
            ('method="ols"', "Re-randomizing needs complete blocks, where the other methods assume less. Use one."),
            ('estimand="population"', "Re-randomizing holds the units fixed. Leave it out."),
        ]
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


def features_of(spec: Spec, options: Options) -> set[str]:
    """What a call asks for, in the words of `UNSOUND`."""
    given = vars(options) | {"average": spec.average}
    found = {role for role, names in spec.roles().items() if names}
    found |= {"totals"} if spec.totals and not spec.derived else set()
    found |= {f"a {type(outcome).__name__}" for outcome in spec.derived.values()}
    found |= {name for name, value in given.items() if value is not None and value != getattr(Options, name, {})}
    found |= {f'{name}="{value}"' for name, value in given.items() if isinstance(value, str)}
    found |= {f"{name}={value}" for name, value in given.items() if isinstance(value, bool)}
    return found | {f'method="{name}"' for name in options.named_methods}


def check_combination(spec: Spec, options: Options, *calls: str) -> None:
    """`calls` names the function, where the table has lines for it."""
    found = features_of(spec, options) | set(calls)
    for one, other, why in UNSOUND:
        if one in found and other.startswith("no ") and other[3:] not in found:
            raise BlockfxError(f"{one} needs {other[3:]}. {why}")
        if one in found and other in found:
            raise BlockfxError(f"{one} cannot be combined with {other}. {why}")
