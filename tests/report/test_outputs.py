import re
from html.parser import HTMLParser

import polars as pl
import pytest

import polars_blockfx as bfx
from tests.support import METHODS, TRIAL, TRIAL_COLUMNS

FRAME = pl.read_csv(TRIAL)
FIT = bfx.fit(FRAME, **TRIAL_COLUMNS)
NASTY = "<script>x</script>|_&%$\\\"'[a](b).c"
NASTY_FRAME = FRAME.with_columns(
    pl.col("drug", "site", "sex").replace({"active": NASTY, "east": NASTY, "F": NASTY})
).rename({"diet": NASTY, "pressure": "y" + NASTY})
NASTY_COLUMNS = TRIAL_COLUMNS | {"factors": ["drug", NASTY], "outcome": "y" + NASTY}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.text += data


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


def test_the_report_is_whole_offline_and_escaped():
    frame = NASTY_FRAME.with_columns(pl.when(pl.col("patient") > 3).then(pl.nth(-1)))
    with pytest.warns(bfx.BlockfxWarning, match="Left out 3 rows"):
        page = Page(bfx.html_report(frame, **NASTY_COLUMNS, title=NASTY, p_adjust="holm"))
    assert page.tags.count("svg") == 5
    assert not {"script", "link", "img", "iframe"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    estimate = bfx.effects(frame, **NASTY_COLUMNS)["estimate"][0]
    for part in (
        NASTY,
        "240 read, 237 analysed",
        "Left out 3 rows",
        f"{estimate:.3f}",
        "Holm",
        "Hanzhong Liu",
        bfx.__version__,
    ):
        assert part in page.text


def methods_paragraph(frame, **options):
    page = bfx.html_report(frame, **TRIAL_COLUMNS | options)
    return " ".join(page.split("<h2>Methods</h2>")[1].split("</p>")[0].split())


def test_the_methods_paragraph_says_what_was_done():
    frame = FRAME.with_columns(pl.when(pl.col("patient") > 2).then("age"), size=1).filter(
        (pl.col("site") != "west") | (pl.col("diet") == "no")
    )
    options = {"incomplete_blocks": "drop", "level_weights": {"diet": {"no": 4, "yes": 1}}}
    text = methods_paragraph(frame, covariates=["size", "age"], **options)
    for part in ("adjusting for age.", "Missing values of age", "Averages over diet", "Blocks that lack an arm"):
        assert part in text
    assert "size (dropped), age" in str(bfx.fit(frame, **TRIAL_COLUMNS | {"covariates": ["size", "age"]}, **options))

    lone = FRAME.unique(["site", "drug", "diet"], keep="first")
    text = methods_paragraph(lone, covariates="baseline")
    assert "by analysis of covariance" in text
    assert not re.search("Missing values|Averages over|Blocks that lack", text)


def test_a_report_on_a_thin_design_says_what_it_lacks():
    thin = FRAME.filter(pl.col("site").is_in(["east", "west"])).unique(["site", "drug", "diet"], keep="first")
    assert "There is no joint test" in bfx.html_report(thin, **TRIAL_COLUMNS | {"covariates": None})


CHARTS = {
    "forest": (lambda: FIT.plot(), "drug:diet"),
    "compared": (lambda: bfx.plot_effects(bfx.compare(FRAME, **TRIAL_COLUMNS)), "cond2"),
    "groups": (lambda: bfx.plot_effects(bfx.effects(FRAME, **TRIAL_COLUMNS, by="site")), "pressure, site=north"),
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
