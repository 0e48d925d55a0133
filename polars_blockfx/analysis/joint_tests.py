"""Several effects at once: the analysis of variance, and the Wald confidence region."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from polars_blockfx.analysis.combinations import as_numbers, by_label
from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.results import AnyResult
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.codes import Code
from polars_blockfx.base.errors import BlockfxError, check_whole, unknown, warn
from polars_blockfx.base.wording import (
    as_term,
    counted,
    listed,
    option,
    some_of,
)
from polars_blockfx.estimation.linalg import root
from polars_blockfx.inference.contrasts import term_levels
from polars_blockfx.inference.joint import Joint, JointTest

SCHEMA = {"term": pl.String, "df_num": pl.Int64, "df_den": pl.Float64, "f_statistic": pl.Float64, "p_value": pl.Float64}


def whole_terms(result: AnyResult, terms: Terms, options: Options) -> Iterator[tuple[str, FloatArray]]:
    """Each factor and interaction by name, with as many independent contrasts of it as the design can estimate."""
    factorial = result.factorial
    involved = term_levels(factorial.shape, options.max_order) > 0
    starts = np.flatnonzero(np.diff(involved, axis=0, prepend=False).any(axis=1))
    for factors, weights in zip(involved[starts], np.split(terms.weights, starts[1:]), strict=True):
        yield ":".join(np.array(factorial.factors)[factors]), result.means.testable(weights)


def anova_table(result: AnyResult, terms: Terms, options: Options) -> pl.DataFrame:
    """Each row tests as much of its term as the design can estimate, with all the other terms in the model."""
    rows: list[tuple[str, int, float | None, float | None, float | None]] = []
    singular = []
    for name, weights in whole_terms(result, terms, options):
        test = JointTest.of(result.means, weights) if len(weights) else None
        if test is None or np.isnan(test.wald):
            rows.append((name, len(weights), None, None, None))
            singular += [name] * len(weights[:1])
            continue
        rows.append((name, len(weights), test.df, test.f_statistic, test.p_value))
    if singular:
        text = (
            "There are too few blocks or units to test " + some_of(as_term(name, whole=True) for name in singular) + "."
        )
        if not options.is_classical:
            text += (
                " "
                + option("method", "ols")
                + " with "
                + option("variance", "pooled")
                + " needs fewer, as it takes all errors to be alike."
            )
        warn(text, Code.NO_JOINT_TEST)
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")


Point = Mapping[str, float] | ArrayLike


class Region:
    """An ellipsoid that covers the true values of `terms` together, with probability at least `confidence`."""

    def __init__(self, terms: Sequence[str], joint: Joint, confidence: float) -> None:
        self.terms = tuple(terms)
        self.confidence = confidence
        self._joint = joint

    @property
    def center(self) -> FloatArray:
        """The estimates, in the order of `terms`."""
        return np.array(self._joint.estimate[0])

    @property
    def volume(self) -> float:
        """The length in one dimension, the area in two, and the volume in more."""
        return float(self._joint.volume(self.confidence)[0])

    @property
    def area(self) -> float:
        """The volume of a region of two terms."""
        self._require_plane("an area", "Use `volume`")
        return self.volume

    def contains(self, point: Point) -> bool:
        """`point` has a value for each term, in order or by name; one number stands for all."""
        joint = self._joint
        return bool(joint.wald(as_point("point", point, self.terms))[0] <= joint.critical(self.confidence)[0])

    def boundary(self, points: int = 200) -> pl.DataFrame:
        """The ellipse as a closed path, with a column for each of the two terms."""
        self._require_plane("a boundary to draw", "Ask for the region of two terms")
        check_whole("points", points, 3)
        angles = np.linspace(0, 2 * np.pi, points)
        radius = np.sqrt(self._joint.critical(self.confidence)[0])
        path = self.center[:, None] + radius * root(self._joint.covariance[0]) @ [np.cos(angles), np.sin(angles)]
        names = self.terms if self.terms[0] != self.terms[1] else ("first", "second")
        return pl.DataFrame(dict(zip(names, path, strict=True)))

    def _require_plane(self, what: str, remedy: str) -> None:
        if len(self.terms) != 2:
            raise BlockfxError(
                f"Only a region of two terms has {what}; this one has {len(self.terms)}. {remedy}.",
                Code.INVALID_ARGUMENT,
            )

    def __repr__(self) -> str:
        center = listed(f"{term}={value:.4g}" for term, value in zip(self.terms, self.center, strict=True))
        return f"Region({100 * self.confidence:g}%, center: {center}; volume: {self.volume:.4g})"


def as_point(name: str, point: Any, terms: Sequence[str]) -> FloatArray:
    point = by_label(point, of_terms=True)
    if isinstance(point, Mapping):
        for term in point:
            if term not in terms:
                raise unknown("term", term, terms)
        point = [point[term] for term in terms if term in point]
    values = as_numbers(f"{name} values", point)
    if values.ndim and values.shape != (len(terms),):
        raise BlockfxError(
            f"The {name} needs {counted(len(terms), 'value')}, one for each of {listed(terms)}; got {values.size}.",
            Code.INVALID_ARGUMENT,
        )
    return values
