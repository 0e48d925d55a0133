"""The ways of writing dates and times that are recognised without being told: a day, a clock and a zone."""

import polars as pl

WEEKDAY = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
LOOKS_LIKE = (
    rf"^{WEEKDAY}(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{1,2}}[- ]?[A-Za-z]{{3,9}}[-, ]*\d{{2,4}}|\d{{8}}T\d{{6}}\S*"
    r"|[A-Za-z]{3,9}\.? +\d{1,2}(,?| [\d:]{8}( \S+)?) \d{4}|\d{1,2}:\d\d)(,?[ T:].*)?$"
)
DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%B %d %Y"),
)
CLOCK = r"(?<hours>\d\d?)[:.](?<minutes>[0-5]\d)(?:[:.](?<seconds>[0-5]\d|60)(?:[.,](?<fraction>\d+))?)?"
# A zone's name only repeats an offset. Alone it is not read: CST and IST each stand for several.
ZONE = (
    r"(?:Z|UTC|GMT)?(?:(?<sign>[-+])(?<zone_hours>[01]?\d):?(?<zone_minutes>[0-5]\d)?(?: [A-Z]{3,5}| ?[(\[].*[)\]])?)?"
)
TIME = rf"{CLOCK}\s?(?<half>(?i:[ap]m))? ?{ZONE}"


def parse(text: pl.Expr, day: str) -> pl.Expr:
    """Datetimes in UTC, and null for what does not have this layout of the day. With no layout, times of day."""
    if not day:
        text, day = "1970-01-01 " + text, DAYS[0]
    parts = text.str.replace_all(r"\s+", " ").str.extract_groups(rf"^{WEEKDAY}(?<day>.*?\d)(?:(?:,? |T|:){TIME})?$")

    def number(name: str) -> pl.Expr:
        return pl.field(name).cast(pl.Int64).fill_null(0)

    half, hours = pl.field("half").str.to_lowercase(), number("hours")
    hours = (
        pl.when(half.is_null() & (hours < 24))
        .then(hours)
        .when(half.is_not_null() & (hours <= 12))
        .then(hours % 12 + 12 * (half == "pm").cast(pl.Int64))
    )
    east = pl.when(pl.field("sign") == "-").then(-1).otherwise(1) * (60 * number("zone_hours") + number("zone_minutes"))
    seconds = 60 * (60 * hours + number("minutes") - east) + number("seconds")
    micros = pl.field("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    moment = exactly(pl.field("day"), day) + (1_000_000 * seconds + micros).cast(pl.Duration("us"))
    return parts.struct.with_fields(moment=moment).struct.field("moment")


def exactly(text: pl.Expr, layout: str) -> pl.Expr:
    moment = text.str.to_datetime(layout, time_unit="us", strict=False).dt.replace_time_zone(None)
    # %Y would take "24" for the year 24.
    return pl.when(moment.dt.year() >= 1000).then(moment)
