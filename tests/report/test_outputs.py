import re

import polars as pl
import pytest

import polars_blockfx as bfx
from tests.report.pages import NASTY, NASTY_COLUMNS, NASTY_FRAME, Page
from tests.support import METHODS, TRIAL, TRIAL_COLUMNS

FRAME = pl.read_csv(TRIAL)
FIT = bfx.fit(FRAME, **TRIAL_COLUMNS)


@pytest.mark.parametrize("render", [repr, bfx.Fit.to_markdown, bfx.Fit.to_latex, bfx.Fit._repr_html_])
def test_a_summary_has_the_design_the_method_the_contrasts_and_the_numbers(render):
    text = " ".join(render(FIT).replace("$-$", "-").split())
    estimate = FIT.effects()["estimate"][0]
    for part in (
        "2x2 factorial, 240 units, 4 blocks",
        "auto chose adj",
        "active vs placebo",
        f"{estimate:.3f}",
        "half the difference",
    ):
        assert part in text


def test_labels_stay_text_in_every_markup():
    fit = bfx.fit(NASTY_FRAME, **NASTY_COLUMNS)
    page = Page(fit._repr_html_())
    assert "script" not in page.tags
    assert NASTY in page.text
    rows = [line for line in fit.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {6}
    assert not re.search(r"(?<!\\)<|(?<!\\)\]\(", fit.to_markdown())
    assert r"\textbar{}\_\&\%\$\textbackslash{}" in fit.to_latex()


CHARTS = {
    "forest": (lambda: FIT.plot(), "drug:diet"),
    "compared": (lambda: bfx.plot_effects(bfx.compare(FRAME, **TRIAL_COLUMNS)), "cond2"),
    "groups": (lambda: bfx.plot_effects(bfx.effects(FRAME, **TRIAL_COLUMNS, by="site")), "pressure, site=north"),
    "subgroups": (lambda: bfx.plot_subgroups(bfx.effects(FRAME, **TRIAL_COLUMNS, by="site")), "site=north"),
    "ratios": (lambda: bfx.plot_effects(FIT.versus(scale="ratio")), "Ratio"),
    "interaction": (lambda: FIT.plot("interaction"), "Mean pressure"),
    "regions": (lambda: bfx.plot_regions(bfx.fit(FRAME, **TRIAL_COLUMNS, method=name) for name in METHODS), "inter"),
    "balance": (lambda: bfx.plot_balance(bfx.balance(FRAME, **TRIAL_COLUMNS)), "sex[F]"),
    "violins": (
        lambda: bfx.plot_simulation(
            bfx.simulate(**bfx.paper_scenario("small_blocks", seed=0), draws=2000, seed=0, table="draws")
        ),
        "cond2",
    ),
}


@pytest.mark.parametrize("name", CHARTS)
def test_charts_save_offline_with_their_labels(tmp_path, name):
    make, label = CHARTS[name]
    chart = make()
    chart.save(tmp_path / "c.svg")
    chart.save(tmp_path / "c.png")
    assert f">{label}<" in (tmp_path / "c.svg").read_text()
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_the_forest_plot_draws_the_tables_numbers():
    spec = FIT.plot().to_dict()
    rows = spec["data"].get("values") or spec["datasets"][spec["data"]["name"]]
    assert [(row["conf_low"], row["conf_high"]) for row in rows] == FIT.effects()["conf_low", "conf_high"].rows()


def drawn(chart):
    spec = chart.to_dict()
    return pl.DataFrame(spec["data"].get("values") or spec["datasets"][spec["data"]["name"]])


def test_the_subgroup_plot_has_a_row_for_each_group_and_a_panel_for_each_term():
    table = bfx.effects(FRAME, **TRIAL_COLUMNS, by="sex")
    rows = drawn(bfx.plot_subgroups(table))
    assert rows["group", "panel"].rows() == [(f"sex={sex}", term) for sex in "FM" for term in FIT.terms]
    assert rows["estimate", "conf_low", "conf_high"].equals(table["estimate", "conf_low", "conf_high"])
    with pytest.raises(bfx.BlockfxError, match="made with `by`"):
        bfx.plot_subgroups(FIT.effects())


def test_subgroups_that_compare_other_levels_get_other_panels():
    frame = FRAME.filter((pl.col("sex") == "F") | (pl.col("site") != "east"))
    panels = drawn(bfx.plot_subgroups(bfx.effects(frame, "pressure", factors="site", by="sex")))["panel"]
    assert {"site[west] (west vs east)", "site[west] (west vs north)"} <= set(panels)


def test_subgroups_of_ratios_have_a_logarithmic_axis_and_open_ends():
    frame = FRAME.with_columns(seen=pl.col("patient") % 3 > 0)
    table = bfx.hazard_ratios(frame, bfx.Survival("pressure", "seen"), factors="drug", by="sex", alternative="less")
    chart = bfx.plot_subgroups(table)
    assert all(part in chart.to_json() for part in ('"type": "log"', '"Hazard ratio"', "triangle-left"))
    assert 0 < drawn(chart)["conf_low"].max() < table["estimate"].min()
