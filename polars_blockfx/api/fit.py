"""One outcome's fitted experiment, and every question that can be put to it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import polars as pl

from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis import versus
from polars_blockfx.analysis.combinations import Weights, combinations
from polars_blockfx.analysis.factorial import Terms
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.region import Point, Region, as_point
from polars_blockfx.analysis.run import Result, analyse
from polars_blockfx.analysis.tables import numbers, tidy
from polars_blockfx.api.arguments import IntervalOptions, public
from polars_blockfx.base.arrays import FloatArray
from polars_blockfx.base.errors import BlockfxError, check_choice, check_fraction, counted, listed
from polars_blockfx.base.labels import frame_of
from polars_blockfx.design.power import Pilot
from polars_blockfx.inference.intervals import combine
from polars_blockfx.inference.joint import Joint
from polars_blockfx.report import markup, plots, terminal
from polars_blockfx.report.display import Sheet, effect_sheets
from polars_blockfx.report.summary import describe

if TYPE_CHECKING:
    from polars_blockfx.report.plots import Chart


class Fit:
    """One outcome of an experiment, fitted by one method. Print it for a summary."""

    def __init__(self, layout: Layout, result: Result) -> None:
        self._layout, self._result = layout, result
        self._factorial = result.batch.design.factorial
        self._terms = self._factorial.terms(layout.options)

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self._layout.ledger.outcomes[0]

    @property
    def method(self) -> str:
        """The method used; never "auto"."""
        return self._result.method

    @property
    def n(self) -> int:
        """The number of rows used."""
        return int(self._result.rows[0])

    @property
    def notes(self) -> list[str]:
        """What was decided about the data: rows left out, covariates filled in or dropped, why this method."""
        return list(self._layout.ledger.texts(0))

    @property
    def terms(self) -> list[str]:
        """The names of the main effects and interactions."""
        return list(self._terms.names)

    @property
    def vcov(self) -> FloatArray:
        """The conservative covariance of the effects, in the order of `terms`."""
        return np.array(self._result.arms.covariance(self._terms.weights)[0])

    @public
    def effects(self, **options: Unpack[IntervalOptions]) -> pl.DataFrame:
        """The effects table."""
        return self._table(self._terms, options)

    @public
    def arm_means(self, *, confidence: float = 0.95) -> pl.DataFrame:
        """Each arm's levels and its mean over the whole experiment, adjusted as the effects are."""
        check_fraction("confidence", confidence, 0.95)
        arms = self._factorial.arms
        means = combine(self._result.arms, np.eye(arms))
        low, high = means.interval(confidence)
        units = self._result.batch.in_arm[0]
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

    @public
    def contrast(
        self, effects: Weights | None = None, *, arms: Weights | None = None, **options: Unpack[IntervalOptions]
    ) -> pl.DataFrame:
        """Linear combinations of the effects, or of the arm means, with the columns of the effects table.

        Give several as a matrix, a list, or a mapping from names of your own. A frame or a pandas Series is read by
        its labels.

        Args:
            effects: A term's name, a mapping such as `{"a": 1, "a:b": -1 / 3}`, or a vector in the order of `terms`.
            arms: A mapping such as `{(1, 1): 1, (0, 0): -1}`, or a vector in the order of `arm_means()`.
        """
        return self._table(combinations(self._factorial, self._terms, effects, arms), options)

    @public
    def versus(
        self,
        reference: Any = None,
        *,
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        **options: Unpack[IntervalOptions],
    ) -> pl.DataFrame:
        """Each arm against the reference arm, then each factor's levels against the reference's level.

        The effects table gains `kind` ("arm" or "factor") and `scale`.

        Args:
            reference: A tuple of levels, or a mapping from factors. By default every factor is at its first level.
            scale: For ratios, the interval and the test are made on the log scale, and `std_error / estimate` is the
                standard error of the logarithm. The relative lift is the ratio less 1.
        """
        check_choice("scale", scale, versus.SCALES)
        checked = Options.of(options)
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

    def power(
        self,
        effect: Point | None = None,
        *,
        n: int | None = None,
        power: float | None = None,
        alpha: float = 0.05,
        terms: Weights | None = None,
    ) -> pl.DataFrame:
        """Plan a trial with this one's design and variability; tests are two-sided.

        With `effect`: the power at `n` units (by default this trial's). With `effect` and `power`: the units needed.
        Without `effect`: the smallest effect detectable at `n` with `power` (by default 0.8). `terms` chooses effects
        or combinations, as in `contrast`.
        """
        return Pilot(self._result, self._chosen(terms, None), self._layout.options, alpha).solve(effect, n, power)

    def plot(
        self, kind: Literal["effects", "interaction", "region"] = "effects", *, confidence: float = 0.95
    ) -> "Chart":
        """An Altair chart: a forest plot, the arm means, or the joint region of the first two terms."""
        check_choice("kind of plot", kind, ("effects", "interaction", "region"))
        if kind == "effects":
            return plots.plot_effects(self.effects(confidence=confidence))
        if kind == "region":
            return plot_regions([self], confidence=confidence)
        return plots.interaction(self.arm_means(confidence=confidence), len(self._factorial.factors), self.outcome)

    @public
    def summary(self, *, width: int = 80, warnings: bool = True, **options: Unpack[IntervalOptions]) -> str:
        """The design, the method and why, the effects, and the notes, as text.

        Args:
            width: The number of characters in a line.
            warnings: Whether to repeat the notes that were also issued as warnings.
        """
        return terminal.as_text(self._sheet(options, warnings), width)

    @public
    def to_markdown(self, **options: Unpack[IntervalOptions]) -> str:
        """The summary as Markdown."""
        return markup.markdown(self._sheet(options))

    @public
    def to_latex(self, **options: Unpack[IntervalOptions]) -> str:
        """The summary as a `table` environment, which needs the booktabs package."""
        return markup.latex(self._sheet(options))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return markup.html(self._sheet({}))

    def _sheet(self, options: IntervalOptions, warnings: bool = True) -> Sheet:
        checked = Options.of(options)
        (sheet,) = effect_sheets(self.effects(**options), checked.confidence, checked.simultaneous)
        return describe(sheet, self._layout, self._result, warnings)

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
        result = self._result
        values = numbers(result, terms.weights, combine(result.arms, terms.weights), Options.of(options))
        return tidy(self._layout, result, terms, values)


def fit_table(table: CellTable, options: Options) -> Fit:
    spec = table.spec
    if len(spec.outcomes) > 1:
        raise BlockfxError(
            f"A fit has one outcome, and there are several ({listed(spec.outcomes)}). Name one, or use effects."
        )
    if spec.by:
        raise BlockfxError(f"A fit has one group, and these moments are by {listed(spec.by)}. Use effects or compare.")
    layout = Layout(table, options)
    (result,) = analyse(layout)
    return Fit(layout, result)


def plot_regions(fits: Iterable[Fit], terms: Sequence[str] | None = None, *, confidence: float = 0.95) -> "Chart":
    """The joint confidence ellipses of two terms (by default the first two), one for each fit."""
    fits = list(fits)
    if not fits or not all(isinstance(each, Fit) for each in fits):
        raise BlockfxError("plot_regions takes a list of fits, such as one for each method.")
    methods = [each.method for each in fits]
    names = (
        methods
        if len(set(methods)) == len(fits)
        else [f"{i}: {each.outcome}, {each.method}" for i, each in enumerate(fits, 1)]
    )
    regions = [each.region(terms or each.terms[:2], confidence=confidence) for each in fits]
    return plots.ellipses(dict(zip(names, regions, strict=True)))
