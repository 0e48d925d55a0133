"""The tables of planned shares, missing outcomes and power, worded for reading."""

from dataclasses import replace

import polars as pl

from polars_blockfx.design.counts import BLOCKS, JOINT
from polars_blockfx.report.display import Sheet, balance_sheet, decimals_for, number, p_value, percent

# Counts are often checked many times over, and a real fault gives far smaller p-values than this.
MISMATCH = 0.001


def shares_sheet(table: pl.DataFrame) -> Sheet:
    arms, tests = (table.filter(pl.col("n_assigned").is_null() == each) for each in (False, True))
    rows = [
        [arm, f"{count:,}", f"{planned:,.1f}", f"{share:.1%}", f"{wanted:.1%}", p_value(p)]
        for arm, count, planned, share, wanted, p in arms.drop("statistic", "df").iter_rows()
    ]
    titles = {JOINT: "Totals", BLOCKS: "In blocks"}
    facts = [
        (titles[name], f"chi-squared {number(statistic, 2)} on {df:,.1f} df, p: {p_value(p)}".replace(".0 df", " df"))
        for name, statistic, df, p in tests.reverse()["arm", "statistic", "df", "p_value"].drop_nulls().iter_rows()
    ]
    notes = [
        "The counts do not fit the planned shares. Check the shares, the assignment, and whether rows were lost or "
        "repeated, before trusting any effect."
    ] * bool((tests["p_value"] < MISMATCH).any())
    headers = ["arm", "assigned", "planned", "share", "planned share", "p"]
    return Sheet("Assigned against planned", headers, rows, 1, facts, notes)


def missing_sheet(table: pl.DataFrame) -> Sheet:
    title = "Effects on the share of outcomes that are missing"
    if not table["df"][-1]:
        return Sheet(title, [], [], 0, notes=["There is nothing to test: no block has units that differ in this."])
    return replace(balance_sheet(table), title=title, headers=["outcome", "term", "estimate", "standardized", "p"])


def power_sheet(table: pl.DataFrame, outcome: str, method: str, clusters: bool) -> Sheet:
    digits = decimals_for(table["std_error"])
    rows = [
        [term, number(effect, digits), f"{n:,}", f"{power:.1%}", number(error, digits)]
        for term, effect, n, power, error in table["term", "effect", "n", "power", "std_error"].iter_rows()
    ]
    facts = [("Method", method), ("Test", f"two-sided, at {percent(table['alpha'][0])}")]
    note = "For a trial with the pilot's design and variability, which a small pilot gives only roughly."
    headers = ["term", "effect", "clusters" if clusters else "units", "power", "std. err."]
    return Sheet(f"Power for effects on {outcome}", headers, rows, 1, facts, [note])
