"""SQL with the few methods of a Polars expression that our queries use, so that each query is written once."""

from collections.abc import Callable, Sequence


def _operator(symbol: str) -> Callable[["Sql", "Sql | float"], "Sql"]:
    return lambda left, right: Sql(f"({left} {symbol} {Sql.of(right)})")


def _function(pattern: str) -> Callable[["Sql"], "Sql"]:
    return lambda values: Sql(pattern.format(values))


class Sql:
    def __init__(self, text: str) -> None:
        self._text = text

    @classmethod
    def of(cls, value: "Sql | float") -> "Sql":
        """A literal without a cast would be a decimal."""
        return value if isinstance(value, Sql) else cls(f"CAST('{float(value)!r}' AS DOUBLE)")

    def __str__(self) -> str:
        return self._text

    __add__, __sub__, __mul__, __truediv__ = map(_operator, "+-*/")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __and__, __or__, eq, ne = map(_operator, ("AND", "OR", "=", "<>"))
    __invert__, is_null, abs, floor = map(_function, ("(NOT {})", "({} IS NULL)", "abs({})", "floor({})"))
    sum, min, max, n_unique = map(_function, ("sum({})", "min({})", "max({})", "count(DISTINCT {})"))

    def over(self, keys: Sequence[str]) -> "Sql":
        return Sql(f"({self} OVER (PARTITION BY {', '.join(keys)}))")

    def fill_null(self, value: "Sql | float") -> "Sql":
        return Sql(f"coalesce({self}, {Sql.of(value)})")
