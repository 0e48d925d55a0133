"""Other ways to the answer of a call of `tests.pairs`."""

import numpy as np
import polars as pl
from click.testing import CliRunner
from scipy import stats

import polars_blockfx as bfx
from polars_blockfx.cli.main import main
from tests.pairs import HORIZON
from tests.sql_calls import effects_in_sql, registered
from tests.support import connect


def effects(rows, given, **more):
    return bfx.effects(rows, **(given | more))


def taken_by(function, given):
    return {name: value for name, value in given.items() if name in function.arguments}


def fitted(rows, given):
    """The first outcome."""
    return bfx.fit(rows, **taken_by(bfx.fit, given) | {"outcome": given["outcome"][0]})


def in_turn(parts, given):
    """Separate calls know nothing of a family that spans them."""
    table = pl.concat(parts)
    if given.get("p_adjust_over") == "table":
        table = table.with_columns(p_adjusted=adjusted(table["p_value"].to_numpy(), given["p_adjust"]))
    return table


def adjusted(p, method):
    if method == "holm":
        return np.array([min(max(each * (p >= each).sum() for each in p[p <= own]), 1) for own in p])
    return stats.false_discovery_control(p) if method == "bh" else np.minimum(p * p.size, 1)


def with_outcomes(given, kind, change):
    return given | {"outcome": [change(each) if isinstance(each, kind) else each for each in given["outcome"]]}


# Each route gives two tables that must agree: one made with the role or option, and one made without it.
def separate_groups(rows, given, table):
    return table, in_turn([effects(rows.filter(region=each), given, by=None) for each in (0, 1)], given)


def separate_outcomes(rows, given, table):
    apart = in_turn([effects(rows, given, outcome=each) for each in given["outcome"]], given)
    return table, apart.sort("region", maintain_order=True) if "by" in given else apart


def repeated_rows(rows, given, table):
    return table, effects(rows[np.repeat(np.arange(rows.height), rows["f"])], given, frequency=None)


def complete_rows(rows, given, table):
    return (each.filter(pl.col("outcome") != "z") for each in (table, effects(rows.drop_nulls("y"), given)))


def complete_blocks(rows, given, table):
    return table, effects(
        rows.filter((pl.col("site") < 3) | (given["blocks"] is None)), given, incomplete_blocks="raise"
    )


def one_block(rows, given, table):
    return table, effects(rows.with_columns(site=0), given, blocks="site")


def indicators(rows, given, table):
    rows = rows.with_columns(**{level: (pl.col("kind") == level).cast(int) for level in "qr"})
    return table, effects(rows, given, covariates=["x", "q", "r"])


def filled_gaps(rows, given, table):
    rows = rows.with_columns(lacks=pl.col("gap").is_null().cast(int), gap=pl.col("gap").fill_null(7))
    return table, effects(rows, given, covariates=["x", "gap", "lacks"])


def recoded_levels(rows, given, table):
    weights = {"b": {0: 1, 1: 3}} if "level_weights" in given else None
    return table, effects(rows.with_columns(b=1 - pl.col("b")), given, levels=None, level_weights=weights)


def swapped_factors(rows, given, table):
    other = effects(rows, given, factors=["a", "b"]).with_columns(pl.col("term").replace("a:b", "b:a"))
    return (each.sort("estimate") for each in (table, other))


def equal_weights(rows, given, table):
    return effects(rows.with_columns(w=2.5), given), effects(rows, given, weights=None)


def clusters_of_one_row(rows, given, table):
    rows = rows.with_columns(f=1)
    if given.get("method") == "ols":  # Without clusters, each row takes its cell's mean leverage on the covariates.
        given = given | {"covariates": None}
    return effects(rows, given, clusters="row"), effects(rows, given, clusters=None, average="units")


def weights_of_one_over_size(rows, given, table):
    mass = pl.col(given["weights"]) if "weights" in given else pl.lit(1.0)
    size = (mass * pl.col("y").is_not_null() * (pl.col("f") if "frequency" in given else 1)).sum()
    rows = rows.with_columns(share=mass / size.over(given["clusters"]))
    return table, effects(rows, given, average="units", weights="share")


def ratio_over_ones(rows, given, table):
    rows = rows.with_columns(d=1, top="y")
    if "clusters" in given or "weights" in given:  # A Ratio is always pooled, and its denominator is adjusted too.
        given = given | {"blocks": None, "covariates": None}
    return effects(rows, given), effects(rows, with_outcomes(given, bfx.Ratio, lambda _: "top"))


def no_censoring(rows, given, table):
    rows = rows.with_columns(e=True, mean=pl.col("t").clip(0, HORIZON), risk=pl.col("t") <= HORIZON)
    return effects(rows, given), effects(rows, with_outcomes(given, bfx.Survival, lambda each: each.measure))


def averaged_arm_means(rows, given, table):
    if "by" in given or len(given["outcome"]) > 1:
        rows, given = rows.filter(pl.col("region") == 0 if "by" in given else True), given | {"by": None}
    means = {(a, b): mean for a, b, mean in fitted(rows, given).arm_means()["a", "b", "estimate"].rows()}
    effect = sum(share * (means[1, b] - means[0, b]) for b, share in enumerate((0.75, 0.25)))
    return table.filter(term="a").select("estimate")[0], pl.DataFrame({"estimate": effect})


def main_effects_of_all(rows, given, table):
    columns = ["estimate", "std_error", "df"]
    if given.get("method") == "ols":  # There the order also sets the model.
        rows, given = rows.with_columns(other="b"), given | {"level_weights": None, "levels": None}
        alone = effects(rows, given, factors="a", covariates=[*given["covariates"], "other"])
        return effects(rows, given).filter(term="a").select("estimate"), alone.select("estimate")
    return table[columns], effects(rows, given, max_order=None).filter(~pl.col("term").str.contains(":"))[columns]


ROUTES = {
    "level_weights": averaged_arm_means,
    "max_order": main_effects_of_all,
    "by": separate_groups,
    "several outcomes": separate_outcomes,
    "frequency": repeated_rows,
    "missing outcomes": complete_rows,
    "drop": complete_blocks,
    "no blocks": one_block,
    "categories": indicators,
    "gaps": filled_gaps,
    "levels": recoded_levels,
    "factors swapped": swapped_factors,
    "weights": equal_weights,
    "clusters": clusters_of_one_row,
    "average": weights_of_one_over_size,
    "Ratio": ratio_over_ones,
    "Survival": no_censoring,
    "risk": no_censoring,
}


# Each of these makes the same call through another door, or gives None if that door has no such call.
def lazily(rows, given, _):
    return rows.lazy().blockfx.effects(**given).collect()


def in_duckdb(rows, given, _):
    return effects(connect().from_arrow(rows.to_arrow()), given)


def in_sql(rows, given, _):
    if given.keys() & {"by", "p_adjust", "on_error"} or len(given["outcome"]) > 1:
        return None
    if "level_weights" in given:
        given = given | {"level_weights": {"b": {"0": 3, "1": 1}}}
    return effects_in_sql(registered(rows), **given | {"outcome": given["outcome"][0]})


def from_stored_moments(rows, given, folder):
    if given.get("method") == "ols" and given.keys() & {"clusters", "weights"}:
        return None
    stored = taken_by(bfx.moments, given)
    bfx.moments(rows, **stored).write_parquet(folder / "moments.parquet")
    return bfx.effects(folder / "moments.parquet", **{name: given[name] for name in given.keys() - stored.keys()})


def through_a_fit(rows, given, _):
    if "by" in given or len(given["outcome"]) > 1:
        return None
    return fitted(rows, given).effects(**taken_by(bfx.Fit.effects, given))


def through_compare(rows, given, _):
    if given.get("method") == "ols" and given.keys() & {"clusters", "weights"}:
        return None
    if "method" not in given and len(chosen := set(effects(rows, given)["method"])) > 1:
        return None
    table = bfx.compare(rows, **taken_by(bfx.compare, given), methods=given.get("method") or list(chosen))
    return table.drop("variance_reduction")


def through_the_command(rows, given, folder):
    rows.write_parquet(folder / "rows.parquet")
    words = ["effects", str(folder / "rows.parquet"), "-o", str(folder / "effects.parquet")]
    if len(given["outcome"]) > 1 and given["outcome"] != ["y", "z"]:
        return None
    for name, value in given.items():
        words += _flags(name, value)
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return pl.read_parquet(folder / "effects.parquet")


def _flags(name, value):
    flag = name.replace("_", "-")
    match value:
        case None | []:
            return []
        case bool():
            return [f"--{flag}" if value else f"--no-{flag}"]
        case [bfx.Ratio(top, bottom)]:
            return ["--outcome", top, "--per", bottom]
        case [bfx.Survival(time, event, horizon=horizon, measure=measure)]:
            return ["--outcome", time, "--event", event, f"--horizon={horizon}", "--measure", measure]
        case {"b": dict(weights)}:
            return [f"--{flag}=b=" + ",".join(f"{level}:{weight}" for level, weight in weights.items())]
        case {"b": levels}:
            return [f"--{flag}=b=" + ",".join(map(str, levels))]
    return [f"--{flag}=" + (",".join(value) if isinstance(value, list) else str(value))]


DOORS = [lazily, in_duckdb, in_sql, from_stored_moments, through_a_fit, through_compare, through_the_command]
