"""Giving a column of text its type, from all of its rows and from what it is wanted for."""

import re
from dataclasses import dataclass, replace

import polars as pl

from polars_blockfx.base.errors import BlockfxError, counted, listed, option, warn
from polars_blockfx.base.labels import warn_of_similar_labels
from polars_blockfx.files import dates, numbers
from polars_blockfx.files.file import COUNT, GUARDED, ROW, File, Role, Table

MISSING = ("NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", ".", "#N/A", "<NA>", "\\N")
MANY = 10
TRUTHS = {"true": True, "false": False}
ANSWERS = TRUTHS | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}
# Only numbers that are written back the same, so that 01 and 1, or 1.1 and 1.10, stay apart.
WHOLE_LABEL = r"^(0|-?[1-9]\d{0,17})$"
FRACTIONAL_LABEL = r"^-?(0|[1-9]\d{0,8})(\.(0|\d{0,5}[1-9]))?$"
LONG_ID = r"^\d{16,}$"
NO_TIME_ZONE = r"^[^:]{6,}([ T:]\d\d?:\d\d(:\d\d(\.\d{1,6})?)?)?$"


@dataclass(frozen=True)
class TextColumn:
    file: File
    table: Table
    column: str
    name: str

    @property
    def trimmed(self) -> pl.Expr:
        # A space before a quoted value keeps the parser from removing the quotes.
        bare = pl.col(self.column).cast(pl.String).str.replace(r'^\s+"(.*)"\s*$', "$1").str.strip_chars()
        return bare.str.replace(GUARDED, "$1").str.strip_chars_start()

    @property
    def text(self) -> pl.Expr:
        """Trimmed, and null where missing."""
        missing = ["", *(word for word in (*MISSING, *self.file.missing_words) if word not in self.file.keep)]
        missing += [f"{word} 00:00:00" for word in missing if re.fullmatch(r"\d{4}-\d\d-\d\d", word)]  # A workbook's.
        return pl.when(~self.trimmed.is_in(missing)).then(self.trimmed)

    def typed(self, role: Role, as_text: bool) -> pl.Expr:
        if as_text:
            return self._labels()
        if role == "label" or (role == "filter" and self._count(self._matches(LONG_ID))[0]):
            return self._numbered_labels(role)
        if self.file.keep:
            # NA may be a region in one column, and a missing number in the next.
            usual = replace(self, file=replace(self.file, keep=()))
            values, numeric = usual._count(usual.text, usual._matches(numbers.DECORATED))
            if role == "outcome" or 2 * numeric > values:
                return usual.typed(role, as_text)
        if (clean := self._clean_numbers()) is not None:
            return clean
        text = self.text
        plain = text.cast(pl.Float64, strict=False)
        values, floats, unsure, padded = self._count(
            text, plain, *map(self._matches, (r"^[-+]?[1-9]\d?\d?\.\d{3}$", r"^0\d+$"))
        )
        if padded and role == "covariate" and floats == values:
            warn(f"Column {self.name!r} has leading zeros but was read as numbers. For codes, pass {self._as_text}.")
        if floats == values and (self.table.point_is_decimal(self.file) or (not unsure and self.file.decimal is None)):
            return plain

        words = text.str.to_lowercase().replace_strict(ANSWERS if role == "outcome" else TRUTHS, default=None)
        answers, dated, numeric = self._count(words, self._matches(dates.LOOKS_LIKE), self._matches(numbers.DECORATED))
        if answers == values:
            return words
        if role == "outcome" and 2 * answers > values:
            raise self._stray(words, "yes or no", role, f", or name the level that is 1: {option('success', 'LEVEL')}")
        if role != "outcome" and (2 * dated > values or self._has_given_date_format(values)):
            return self._dates(values, role)
        # Categories may include a few numbers, but not many different ones.
        measured = self.table.frame.select(text.filter(text.str.contains(numbers.MEASURED)).n_unique())
        measurements = measured.collect(engine="streaming").item()
        if role == "outcome" or 2 * max(floats, numeric) > values or (role == "covariate" and measurements >= MANY):
            return self._numbers(values, role)
        return self._labels()

    def declared(self, role: Role) -> pl.Expr:
        """A column that its format declares to be text stays as it is, unless an option says otherwise."""
        if role != "label" and self.file.date_format is not None:
            (values,) = self._count(self.text)
            if self._has_given_date_format(values):
                return self._dates(values, role)
        if self.file.label_case == "merge" and self.table.frame.collect_schema()[self.column] != pl.Enum:
            return self._labels()
        if role == "filter":
            labels = self.table.frame.select(pl.col(self.column).unique()).collect(engine="streaming")
            warn_of_similar_labels(self.name, labels.to_series())
        return pl.col(self.column)

    def plainly_typed(self) -> pl.Expr:
        """Numbers or dates if every cell is plainly one, and no two become equal; otherwise the text as it stands."""
        marks = "[.,]" if self.file.decimal or self.table.delimiter == ";" else "[.]"
        number = rf"^-?(0|[1-9]\d{{0,14}})({marks}\d+)*([eE][-+]\d+)?$"
        day = pl.when(self.text.str.contains(NO_TIME_ZONE)).then(self._matches(dates.LOOKS_LIKE))
        values, whole, numeric, dated, spellings = self._count(
            self.text, self._matches(WHOLE_LABEL), self._matches(number), day, self.text.unique()
        )
        if values and whole == values:
            return self.text.cast(pl.Int64)
        if values and values in (dated, numeric):
            parsed = (self._dates if dated == values else self._numbers)(values, "covariate")
            if self._count(parsed.unique())[0] == spellings:
                return parsed
        return pl.col(self.column)

    def _clean_numbers(self) -> pl.Expr | None:
        """The common case, without the cost of regular expressions: each cell is empty or a plain number."""
        if not self.table.point_is_decimal(self.file):
            return None
        raw = pl.col(self.column).cast(pl.String)
        number = raw.cast(pl.Float64, strict=False)
        padded = raw.str.starts_with("0") & (number >= 1)
        (others,) = self._count(pl.when((number.is_null() & (raw != "")) | padded).then(True))
        return None if others else number

    @property
    def _as_text(self) -> str:
        return option("text", [self.name])

    def _matches(self, pattern: str) -> pl.Expr:
        return pl.when(self.text.str.contains(pattern)).then(True)

    def _count(self, *columns: pl.Expr) -> tuple[int, ...]:
        counts = ((pl.col(COUNT) * it.is_not_null()).sum() if self.table.counted else it.count() for it in columns)
        return (
            self.table.frame.select(it.alias(str(index)) for index, it in enumerate(counts))
            .collect(engine="streaming")
            .row(0)
        )

    def _first(self, condition: pl.Expr) -> str | None:
        """Where the first row that meets the condition is, and what it holds."""
        found = self.table.frame.filter(condition).select(ROW, self.text).head(1).collect(engine="streaming")
        if found.is_empty():
            return None
        row, text = found.row(0)
        if row is None:
            return f"Column {self.name!r} of {self.file} has {text!r}"
        return f"Column {self.name!r} has {text!r} in row {row} of {self.file}"

    def _stray(self, parsed: pl.Expr, kind: str, role: Role, remedy: str = "") -> BlockfxError:
        failed = self.text.is_not_null() & parsed.is_null()
        word, top = self.table.frame.select(self.text.filter(failed).first(), top=failed.first()).collect().row(0)
        labels = "" if role == "outcome" else f"; if the column holds categories, {self._as_text}"
        if top and self.table.title_rows is not None:
            labels += f"; if the row is part of the header, {option('skip_rows', 'N')}"
        return BlockfxError(
            f"{self._first(failed)}, which is not {kind}. Correct it{remedy}. If it means missing, pass "
            f"{option('missing', [word])}{labels}."
        )

    def _numbers(self, values: int, role: Role) -> pl.Expr:
        stored = [pl.when(self.text.is_not_null()).then(f"n{self.column[1:]}")] * self.table.numeric_cells
        text = self.text
        first = self.table.frame.select(text).drop_nulls().head(MANY).collect(engine="streaming").to_series()
        signs = first.str.extract(f"({numbers.SIGN})").drop_nulls()
        if 2 * signs.len() > first.len():
            # Every number must then have the sign: beside 12%, 0.5 could be a half or half a per cent.
            codes = text.cast(pl.Float64, strict=False).is_in(self.file.missing_codes())
            stored, text = [], pl.when(codes).then(text).otherwise(numbers.without_sign(text, signs[0]))
        readings = {mark: pl.coalesce(*stored, numbers.parse(text, mark)) for mark in self.file.decimal or ".,"}
        counts = dict(zip(readings, self._count(*readings.values()), strict=True))
        fitting = [mark for mark, count in counts.items() if count == values]
        if not fitting:
            mark = max(counts, key=lambda mark: counts[mark])
            if not counts[mark]:
                remedy = (
                    f"Recode it as numbers, or name the level that counts as 1: {option('success', 'LEVEL')}"
                    if role == "outcome"
                    else f"Remove the units, or pass {self._as_text}"
                )
                raise BlockfxError(f"{self._first(self.text.is_not_null())}, which is not a number. {remedy}.")
            kind = "a number" if mark == "." else "a number with a decimal comma"
            kind += f" with {signs[0]} like the others" if 2 * signs.len() > first.len() else ""
            raise self._stray(readings[mark], kind, role)
        if len(fitting) == 1 or (unsure := self._first(readings["."] != readings[","])) is None:
            return readings[fitting[0]]
        (commas,) = self._count(self._matches(","))
        usual = self.table.decimal
        if usual is None or (usual == "." and commas and not self.table.clue):
            raise BlockfxError(
                f"{unsure}, where the mark could be a decimal mark or a thousands separator. Name the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
        if self.table.clue and (usual == "," or commas or self.table.delimiter == ";"):
            warn(f"{unsure}. Other columns suggest the mark {usual!r}; if not, pass {option('decimal', 'MARK')}.")
        return readings[usual]

    def _has_given_date_format(self, values: int) -> bool:
        layout = self.file.date_format
        return layout is not None and 2 * self._count(dates.exactly(self.text, layout))[0] > values

    def _dates(self, values: int, role: Role) -> pl.Expr:
        """Year-first dates may be mixed with one other layout, as typed dates are with a workbook's own."""
        standard = dates.parse(self.text, dates.DAYS[0])
        others = self.table.frame.filter(standard.is_null()).select(text=self.text).drop_nulls().head(200).collect()
        layouts = [day for day in (*dates.DAYS, "") if others.select(dates.parse(pl.col("text"), day).count()).item()]
        readings = {day: dates.parse(self.text, day) for day in layouts} or {dates.DAYS[0]: standard}
        if (given := self.file.date_format) and self._count(dates.exactly(self.text, given))[0]:
            readings = {given: dates.exactly(self.text, given)}
        readings = {day: pl.coalesce(own, standard) if day else own for day, own in readings.items()}
        counts = dict(zip(readings, self._count(*readings.values()), strict=True))
        fitting = [day for day, count in counts.items() if count == values]
        if not fitting:
            remedy = f", or give the layout, such as {option('date_format', '%d/%m/%Y')}"
            raise self._stray(readings[max(counts, key=lambda day: counts[day])], "a recognised date", role, remedy)
        if len(fitting) > 1 and (unsure := self._first(readings[fitting[0]] != readings[fitting[1]])):
            choices = " or ".join(option("date_format", day) for day in fitting[:2])
            raise BlockfxError(f"{unsure}, where the day or the month could come first. Pass {choices}.")
        return readings[fitting[0]]

    def _distinct(self, role: Role = "covariate") -> pl.Series:
        """The labels, commonest first. Warns of any that were taken for missing."""
        size = pl.col(COUNT).sum() if self.table.counted else pl.len()
        raw = self.table.frame.group_by(self.column).agg(len=size).collect(engine="streaming")
        counts = raw.group_by(word=self.trimmed, text=self.text).agg(pl.col("len").sum())
        counts = counts.sort("len", "word", descending=[True, False])
        gone = counts.filter(pl.col("text").is_null() & ~pl.col("word").is_in(["", *self.file.missing_words]))
        if gone.height and counts["text"].cast(pl.Float64, strict=False).count() == 0:
            word, _, rows = gone.row(0)
            warn(
                f"Column {self.name!r} has {word!r} in {counted(rows, 'row')}, which was read as missing. If it is a "
                f"label, pass {option('keep', [word])}."
            )
        if role == "label" and self.table.title_rows is not None:
            blank = counts.filter(pl.col("word").fill_null("") == "")["len"].sum()
            if 2 * blank >= counts["len"].sum() > blank:
                warn(
                    f"Column {self.name!r} is blank in {counted(int(blank), 'row')}. If those are merged cells, or "
                    "mean the same as the cell above, write the label in every row."
                )
        return counts["text"].drop_nulls()

    def _numbered_labels(self, role: Role) -> pl.Expr:
        labels = self._distinct(role)
        if labels.str.contains(WHOLE_LABEL).all():
            return self.text.cast(pl.Int64)
        if labels.str.to_lowercase().is_in(list(TRUTHS)).all():
            return self.text.str.to_lowercase() == "true"
        mark = self.file.decimal or self.table.decimal or "."
        pointed = labels.str.replace(mark, ".", literal=True)
        values = pointed.cast(pl.Float64, strict=False)
        if values.drop_nulls().is_duplicated().any():
            alike = labels.filter(values == values.drop_nulls().filter(values.drop_nulls().is_duplicated())[0])
            warn(f"Column {self.name!r} has {listed(map(repr, alike))}, which were kept as different labels.")
        elif pointed.str.contains(FRACTIONAL_LABEL).all() and not (mark == "," and labels.str.contains(r"\.").any()):
            return self.text.str.replace(mark, ".", literal=True).cast(pl.Float64)
        return self._one_spelling(labels)

    def _labels(self) -> pl.Expr:
        return self._one_spelling(self._distinct())

    def _one_spelling(self, labels: pl.Series) -> pl.Expr:
        """Labels that look the same (inner spacing, composed accents) are the same; case is the user's decision."""
        spellings = labels.to_frame("label").with_columns(
            looks=pl.col("label")
            .str.normalize("NFC")
            .str.replace_all("[\u200b\u2060\ufeff]", "")
            .str.replace_all(r"\s+", " ")
        )
        spellings = spellings.with_columns(folded=pl.col("looks").str.to_lowercase())
        clash = spellings.filter(pl.col("looks").n_unique().over("folded") > 1).sort("folded", maintain_order=True)
        if clash.height and self.file.label_case == "raise":
            common, rare = clash["looks"].unique(maintain_order=True)[:2]
            where = self._first(self.text == clash.filter(looks=rare)["label"][0])
            raise BlockfxError(
                f"{where}, and {common!r} elsewhere. If labels that differ only in case are the same, pass "
                f"{option('label_case', 'merge')}; if not, {option('label_case', 'keep')}."
            )
        same = "folded" if self.file.label_case == "merge" else "looks"
        changed = spellings.with_columns(to=pl.col("label").first().over(same)).filter(pl.col("label") != pl.col("to"))
        for old, new in changed["label", "to"].iter_rows():
            if "'" + old.replace("'", "''") + "'" in (self.file.where or ""):
                raise BlockfxError(
                    f"In column {self.name!r}, {old!r} was merged into {new!r}. Use that in the condition."
                )
        return self.text.replace(changed["label"], changed["to"]) if changed.height else self.text
