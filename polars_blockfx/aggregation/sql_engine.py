"""Cell sums in the SQL that DuckDB and Spark share. No name or label of the user's appears in it as text."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import polars as pl

from polars_blockfx.aggregation.engine import GAP, LARGEST_PIVOT, Inputs, Plan, Sums, Term
from polars_blockfx.aggregation.table import OUTCOME

Frame = TypeVar("Frame")
NAN = "CAST('NaN' AS DOUBLE)"


class SqlEngine(ABC, Generic[Frame]):
    """A subclass sets `inputs` and `frame` (with the columns that `Inputs` names) and supplies the steps below."""

    inputs: Inputs
    frame: Frame
    promised_rows: int | None = None

    @abstractmethod
    def select(self, frame: Frame, columns: Sequence[str]) -> Frame: ...

    @abstractmethod
    def group(self, frame: Frame, keys: Sequence[str], aggregates: Sequence[str]) -> Frame: ...

    @abstractmethod
    def head(self, frame: Frame, rows: int) -> Frame: ...

    @abstractmethod
    def left_join(self, left: Frame, right: Frame, condition: str) -> Frame: ...

    @abstractmethod
    def fetch(self, frame: Frame) -> pl.DataFrame: ...

    @abstractmethod
    def stack(self, columns: Sequence[str]) -> str:
        """Select items that give a row for each of the columns: its position as OUTCOME, and its value as y."""

    @abstractmethod
    def distinct(self, column: str, most: int) -> str:
        """An aggregate: a list of at most `most` of the column's distinct values, without null."""

    @abstractmethod
    def text(self, hexadecimal: str) -> str:
        """The text that has these UTF-8 bytes."""

    @abstractmethod
    def observed(self, column: str) -> str:
        """The column with NaN as null."""

    def survey(self, rows: int | None, most_levels: int) -> Mapping[str, Any]:
        inputs = self.inputs
        summaries = ["count(*) AS n"]
        for column in inputs.numbers:
            names = {"count": "count", "avg": "mean", "min": "min", "max": "max"}
            summaries += [f"{function}({self.observed(column)}) AS {column}_{name}" for function, name in names.items()]
        for column in inputs.texts:
            summaries += [
                f"count({column}) AS {column}_count",
                f"{self.distinct(column, most_levels)} AS {column}_levels",
            ]
        summaries += [f"count(DISTINCT {key}) AS {key}_distinct" for key in inputs.counted]
        if rows is not None and inputs.keys:
            summaries.append(f"count(DISTINCT hash({', '.join(inputs.keys)})) AS cells")
        frame = self.frame if rows is None else self.head(self.frame, rows)
        return self.fetch(self.group(frame, [], summaries)).rename({"n": "rows"}).row(0, named=True)

    def count_cells(self) -> tuple[int, int]:
        counts = self.group(self.frame, list(self.inputs.keys), ["count(*) AS n"])
        cells, rows = self.fetch(self.group(counts, [], ["count(*) AS cells", "coalesce(sum(n), 0) AS total"])).row(0)
        return int(cells), int(rows)

    def sums(self, plan: Plan) -> Sums:
        rows = self._shifted(plan)
        pivots = {}
        if plan.pivots is None:
            pivots = {source: f"p{index}" for index, source in plan.values.items()}
            means = self.group(rows, plan.keys, [f"avg({self.observed(x)}) AS m_{p}" for x, p in pivots.items()])
            means = self.select(means, [f"{key} AS m_{key}" for key in plan.keys] + [f"m_{p}" for p in pivots.values()])
            rows = self.left_join(
                rows, means, " AND ".join(f"({key} IS NOT DISTINCT FROM m_{key})" for key in plan.keys)
            )
        centres = {x: f"(CASE WHEN abs(m_{p}) < {LARGEST_PIVOT} THEN m_{p} ELSE 0 END)" for x, p in pivots.items()}
        terms = [f"{self._term(term, centres.get(term.source))} AS z{i}" for i, term in enumerate(plan.terms)]
        rows = self.select(rows, plan.keys + terms + [f"{centres[x]} AS c_{p}" for x, p in pivots.items()])
        sums = ["count(*) AS n", *(f"sum(z{index}) AS s{index}" for index in range(len(plan.terms)))]
        sums += [f"sum(z{i} * z{j}) AS s{i}_{j}" for i, j in plan.products]
        sums += [f"min(c_{name}) AS {name}" for name in pivots.values()]
        return Sums.from_frame(plan, self.fetch(self.group(rows, plan.keys, sums)))

    def _shifted(self, plan: Plan) -> Frame:
        """A row for each row and outcome: the plan's keys, and y and the covariates less the plan's pivots."""

        def shifted(column: str) -> str:
            pivot = (plan.pivots or {}).get(column)
            return f"({column} - CAST('{pivot!r}' AS DOUBLE))" if pivot else column

        outcomes = [shifted(column) for column in self.inputs.outcomes]
        covariates = [f"{shifted(column)} AS {column}" for column in self.inputs.covariates]
        outcome = self.stack(outcomes) if plan.stacked else f"{outcomes[0]} AS y"
        rows = self.select(self.frame, [*self.inputs.keys, outcome, *covariates])
        kept = [OUTCOME] * plan.stacked + [*self.inputs.keys, "y", *self.inputs.covariates]
        return self.select(rows, [*kept, f"{self.observed('y')} IS NULL AS {GAP}"]) if plan.outcome_gaps else rows

    def _term(self, term: Term, centre: str | None) -> str:
        column = term.source
        if not term.indicator:
            value = self.observed(column) if term.fill else column
            return f"coalesce({value}{f' - {centre}' if centre else ''}, {'0' if term.fill else NAN})"
        if term.level is not None:
            test = f"{column} = {self.text(term.level.encode().hex())}"
        else:
            test = f"{column if column in self.inputs.texts else self.observed(column)} IS NULL"
        return f"CAST(CASE WHEN {test} THEN 1 ELSE 0 END AS DOUBLE)"
