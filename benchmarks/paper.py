"""The paper's simulation studies, rerun on many simulated populations."""

import sys

import altair as alt
import polars as pl

import polars_blockfx as bfx
from benchmarks.publish import Page, markdown

DRAWS = 10_000
POPULATIONS = 20
GENERAL = {"general": {"a": 1, "a:b": -1 / 3}}
TERMS = ("a", "b", "a:b", "general")
SHOWN = ("a", "general")

# The paper's Tables 2 to 4. For each method and term: RMSE ratio, coverage, length ratio. Then the area ratios.
PUBLISHED = {
    "small_blocks": {
        "unadj": [(1, 0.960, 1), (1, 0.952, 1), (1, 0.959, 1), (1, 0.961, 1)],
        "adj": [(0.281, 0.964, 0.284), (0.270, 0.963, 0.284), (0.284, 0.963, 0.284), (0.286, 0.964, 0.287)],
        "cond": [(0.491, 0.981, 0.563), (0.534, 0.959, 0.563), (0.489, 0.983, 0.563), (0.511, 0.980, 0.578)],
        "cond2": [(0.296, 0.996, 0.415), (0.275, 0.987, 0.347), (0.297, 0.996, 0.418), (0.301, 0.996, 0.420)],
    },
    "large_blocks": {
        "unadj": [(1, 0.960, 1), (1, 0.952, 1), (1, 0.955, 1), (1, 0.960, 1)],
        "adj": [(0.597, 0.947, 0.561), (0.577, 0.942, 0.561), (0.569, 0.950, 0.561), (0.637, 0.944, 0.597)],
        "cond": [(0.591, 0.970, 0.628), (0.616, 0.951, 0.628), (0.619, 0.955, 0.628), (0.635, 0.964, 0.663)],
        "cond2": [(0.600, 0.963, 0.614), (0.577, 0.945, 0.569), (0.569, 0.953, 0.566), (0.640, 0.959, 0.644)],
        "inter": [(0.296, 0.951, 0.285), (0.281, 0.950, 0.285), (0.289, 0.953, 0.285), (0.292, 0.949, 0.280)],
    },
}
AREA_RATIOS = {
    "small_blocks": {"adj": 0.081, "cond": 0.305, "cond2": 0.136},
    "large_blocks": {"adj": 0.287, "cond": 0.381, "cond2": 0.329, "inter": 0.081},
}
UNEQUAL = {"unadj": "1", "adj": "1.19", "cond": "about 0.5", "cond2": "about 0.5"}
SWEEPS = {"small_blocks": ("n_blocks", (20, 40, 60, 80, 100)), "large_blocks": ("block_size", (60, 84, 108, 132, 156))}


def study(name: str, populations: int, small_sample: bool = False, **size: int) -> pl.DataFrame:
    """Populations take the seeds 0, 1, ...; none is chosen."""
    print(name, size, "corrected" if small_sample else "", file=sys.stderr)
    options = {"contrasts": GENERAL, "draws": DRAWS, "small_sample": small_sample}
    return pl.concat(
        bfx.simulate(**bfx.paper_scenario(name, seed=seed, **size), **options, seed=1000 + seed)
        for seed in range(populations)
    )


def spread(table: pl.DataFrame, column: str, digits: int = 2) -> str:
    values = table[column]
    return f"{values.median():.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"


def scenario_table(name: str, plain: pl.DataFrame, corrected: pl.DataFrame) -> str:
    rows, bias = [], (plain["bias"] / plain["sd"]).abs().max()
    for term in SHOWN:
        for method, published in PUBLISHED[name].items():
            rmse, coverage, length = published[TERMS.index(term)]
            ours, better = (table.filter(method=method, term=term) for table in (plain, corrected))
            ratios = [f"{rmse:.2f}", spread(ours, "rmse_ratio"), f"{length:.2f}", spread(ours, "length_ratio")]
            if method == "unadj":
                ratios = ["1"] * 4
            rows.append(
                [
                    term,
                    f"`{method}`",
                    *ratios,
                    f"{coverage:.3f}",
                    spread(ours, "coverage", 3),
                    spread(better, "coverage", 3),
                ]
            )
    headers = ["Effect", "Method", "RMSE ratio: paper", "ours", "Length ratio: paper", "ours"]
    table = markdown([*headers, "Coverage: paper", "ours", "ours, corrected"], rows)
    return f"{table}\n\nNo bias, of any effect in any population, is over {bias:.2f} standard deviations."


def sweep_chart(populations: int) -> alt.Chart:
    charts = []
    for name, (option, sizes) in SWEEPS.items():
        tables = [study(name, populations, **{option: size}).with_columns(size=size) for size in sizes]
        medians = (
            pl.concat(tables).filter(term="a").group_by("method", "size").agg(pl.col("rmse", "rmse_ratio").median())
        )
        lines = alt.Chart(medians, width=260, height=170).mark_line(point=True)
        title = "Blocks of 12" if option == "n_blocks" else "Size of the two blocks"
        x = alt.X(
            "size:Q", title=title, scale=alt.Scale(zero=False, nice=False, padding=10), axis=alt.Axis(values=sizes)
        )
        colours = alt.Scale(
            domain=list(PUBLISHED["large_blocks"]), range=["#555555", "#0072B2", "#E69F00", "#009E73", "#D55E00"]
        )
        lines = lines.encode(x=x, color=alt.Color("method:N", scale=colours, title="Method"))
        charts.append(
            lines.encode(y=alt.Y("rmse:Q", title="RMSE")) & lines.encode(y=alt.Y("rmse_ratio:Q", title="RMSE ratio"))
        )
    return alt.hconcat(*charts)


def run(page: Page) -> None:
    regions = []
    for name in ("small_blocks", "large_blocks", "unequal_propensities"):
        plain, corrected = (study(name, POPULATIONS, small_sample) for small_sample in (False, True))
        first = {
            m: [table.filter(method=m, term="a") for table in (plain, corrected)] for m in plain["method"].unique()
        }
        if name in PUBLISHED:
            page.section(name, scenario_table(name, plain, corrected))
            for method, published in AREA_RATIOS[name].items():
                coverages = [spread(table, "region_coverage", 3) for table in first[method]]
                ours = first[method][0]
                regions.append(
                    [
                        f"`{name}`",
                        f"`{method}`",
                        spread(ours, "region_area", 3),
                        published,
                        spread(ours, "area_ratio"),
                        *coverages,
                    ]
                )
        else:
            rows = [
                [
                    f"`{method}`",
                    published,
                    spread(first[method][0], "rmse_ratio"),
                    *(spread(t, "coverage", 3) for t in first[method]),
                ]
                for method, published in UNEQUAL.items()
            ]
            page.section(
                name, markdown(["Method", "RMSE ratio: paper", "ours", "Coverage", "Coverage, corrected"], rows)
            )
        draws = bfx.simulate(
            **bfx.paper_scenario(name, seed=0), contrasts=GENERAL, draws=DRAWS, seed=1000, table="draws"
        )
        page.image(name, bfx.plot_simulation(draws))
    headers = ["Scenario", "Method", "Area", "Area ratio: paper", "ours", "Coverage", "Coverage, corrected"]
    page.section("regions", markdown(headers, regions))
    page.image("sweeps", sweep_chart(populations=5))
