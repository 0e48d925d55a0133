"""The ways of writing dates and times that are recognised without being told."""

import polars as pl

LOOKS_LIKE = (
    r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[-, ]*\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
    r"|\d{1,2}:\d\d)([ T:].*)?$"
)
DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%B %d %Y"),
)
TIMES = ("", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S%.f%#z", " %H:%M%#z")


def parse(text: pl.Expr, day: str) -> pl.Expr:
    """Datetimes, with or without a time of day, and null for what does not have this layout."""
    text = text.str.replace(r"(\d)T(\d)", "$1 $2")
    if not day:
        text, day = "1970-01-01 " + text, "%Y-%m-%d"
    return pl.coalesce(exactly(text, day + time) for time in TIMES)


def exactly(text: pl.Expr, layout: str) -> pl.Expr:
    moment = text.str.to_datetime(layout, time_unit="us", strict=False).dt.replace_time_zone(None)
    # %Y would take "24" for the year 24.
    return pl.when(moment.dt.year() >= 1000).then(moment)
