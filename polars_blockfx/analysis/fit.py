"""One outcome's fitted experiment, and every question that can be put to it."""

from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from polars_blockfx.analysis import versus
from polars_blockfx.analysis.combinations import Weights, combinations
from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import IntervalOptions, Options
from polars_blockfx.analysis.region import Point, Region, as_point
from polars_blockfx.analysis.run import Result
from polars_blockfx.analysis.tables import numbers, tidy
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError, check_choice, check_fraction, counted
from polars_blockfx.base.labels import frame_of
from polars_blockfx.inference.intervals import combine, covariance
from polars_blockfx.inference.joint import Joint


class Inference:
    """The statistical half of `Fit`, which adds printing, plots and power."""

    def __init__(self, layout: Layout, result: Result) -> None:
        self._layout, self._result = layout, result
        self._factorial = result.batch.design.factorial
        self._terms = self._factorial.terms(layout.options)

    @property
    def outcome(self) -> str:
        return self._layout.ledger.outcomes[0]

    @property
    def method(self) -> str:
        """The method used; never "auto"."""
        return self._result.method

    @property
    def n(self) -> int:
        """The number of rows used."""
        return int(self._result.units[0])

    @property
    def notes(self) -> list[str]:
        """What was decided about the data: rows left out, covariates filled in or dropped, why this method."""
        return list(self._layout.ledger.texts(0))

    @property
    def terms(self) -> list[str]:
        return list(self._terms.names)

    @property
    def vcov(self) -> FloatArray:
        """The conservative covariance of the effects, in the order of `terms`."""
        return np.array(covariance(self._result.arms, self._terms.weights)[0])

    def effects(self, **options: Unpack[IntervalOptions]) -> pl.DataFrame:
        """The effects table."""
        return self._table(self._terms, options)

    def arm_means(self, *, confidence: float = 0.95) -> pl.DataFrame:
        """Each arm's levels and its mean over the whole experiment, adjusted as the effects are."""
        check_fraction("confidence", confidence, 0.95)
        arms = self._factorial.arms
        means = combine(self._result.arms, np.eye(arms))
        low, high = means.interval(confidence)
        units = self._result.batch.cells.count[0].sum(axis=1).astype(np.int64)
        return frame_of(
            self._factorial.columns(np.arange(arms)),
            {
                "estimate": means.estimate[0],
                "std_error": means.std_error[0],
                "df": means.df[0],
                "n": units,
                "conf_low": low[0],
                "conf_high": high[0],
            },
        )

    def contrast(
        self, effects: Weights | None = None, *, arms: Weights | None = None, **options: Unpack[IntervalOptions]
    ) -> pl.DataFrame:
        """Linear combinations of the effects, or of the arm means, with the columns of the effects table.

        A combination is a mapping (`{"a": 1, "a:b": -1 / 3}`, or `arms={(1, 1): 1, (0, 0): -1}`) or a vector in the
        order of `terms` or of `arm_means()`. Give several as a matrix, a list, or a mapping from names of your own.
        """
        return self._table(combinations(self._factorial, self._terms, effects, arms), options)

    def versus(
        self,
        reference: Any = None,
        *,
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        **options: Unpack[IntervalOptions],
    ) -> pl.DataFrame:
        """Each arm against the reference arm, then each factor's levels against the reference's level.

        `reference` is a tuple of levels or a mapping from factors; by default every factor is at its first level.
        For ratios, the interval and the test are made on the log scale, and `std_error / estimate` is the standard
        error of the logarithm. The relative lift is the ratio less 1.
        """
        check_choice("scale", scale, versus.SCALES)
        checked = Options.of(options, IntervalOptions)
        arm = self._factorial.find_arm({} if reference is None else reference)
        pairs = versus.comparisons(self._factorial, arm, self._layout.options)
        terms, estimates = versus.compare_on_scale(self._result, pairs, scale)
        values = numbers(self._result, terms.weights, estimates, checked)
        table = tidy(
            self._layout, self._result, terms, values if scale == "difference" else versus.from_logarithms(values)
        )
        return table.with_columns(kind=pl.Series([pair.kind for pair in pairs]), scale=pl.lit(scale))

    def wald(self, effects: Weights | None = None, *, arms: Weights | None = None, null: Point = 0.0) -> pl.DataFrame:
        """The joint test that terms (by default all) or combinations, given as to `contrast`, equal `null`.

        `statistic` is the Wald quadratic form. With the small-sample correction, `f_statistic` is referred to F on
        `df_num` and `df_den` degrees of freedom; without it `df_den` is infinite, which is the chi-squared test.
        """
        terms, joint = self._joint(effects, arms)
        wald = joint.wald(as_point("null", null, terms.names))
        return pl.DataFrame(
            {
                "outcome": [self.outcome],
                "terms": [", ".join(terms.names)],
                "statistic": wald,
                "f_statistic": wald / joint.scale,
                "df_num": [joint.rank],
                "df_den": joint.df,
                "method": [self.method],
                "p_value": joint.p_value(wald),
            }
        )

    def region(
        self, effects: Weights | None = None, *, arms: Weights | None = None, confidence: float = 0.95
    ) -> Region:
        """The joint confidence region of terms (by default all) or of combinations, given as to `contrast`."""
        check_fraction("confidence", confidence, 0.95)
        terms, joint = self._joint(effects, arms)
        return Region(terms.names, joint, confidence)

    def _chosen(self, effects: Weights | None, arms: Weights | None) -> Terms:
        if effects is None and arms is None:
            return self._terms
        return combinations(self._factorial, self._terms, effects, arms)

    def _joint(self, effects: Weights | None, arms: Weights | None) -> tuple[Terms, Joint]:
        terms = self._chosen(effects, arms)
        joint = Joint.of(self._result.arms, terms.weights)
        if not joint.defined[0]:
            raise BlockfxError(
                f"There are too few blocks or units, or too little variation in the outcome, for joint inference on "
                f"{counted(joint.rank, 'term')}: their covariance is singular. Take fewer terms at a time."
            )
        return terms, joint

    def _table(self, terms: Terms, options: IntervalOptions) -> pl.DataFrame:
        checked, result = Options.of(options, IntervalOptions), self._result
        return tidy(
            self._layout, result, terms, numbers(result, terms.weights, combine(result.arms, terms.weights), checked)
        )
