"""The `Fit`: inference, with printing, plots and power."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import polars as pl

from polars_blockfx.aggregation.table import CellTable
from polars_blockfx.analysis.combinations import Weights
from polars_blockfx.analysis.fit import Inference
from polars_blockfx.analysis.layout import Layout
from polars_blockfx.analysis.options import Options
from polars_blockfx.analysis.region import Point
from polars_blockfx.analysis.run import analyse
from polars_blockfx.base.errors import BlockfxError, check_choice, listed
from polars_blockfx.design.power import Pilot
from polars_blockfx.report import markup, plots, terminal
from polars_blockfx.report.display import Sheet, effect_sheets
from polars_blockfx.report.summary import describe

if TYPE_CHECKING:
    from polars_blockfx.report.plots import Chart


class Fit(Inference):
    """One outcome of an experiment, fitted by one method. Print it for a summary."""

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
        return Pilot(self._result, self._chosen(terms, None), alpha).solve(effect, n, power)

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

    def summary(self, *, confidence: float = 0.95) -> str:
        """The design, the method and why, the effects, and the notes, as text."""
        return terminal.as_text(self._sheet(confidence))

    def to_markdown(self, *, confidence: float = 0.95) -> str:
        return markup.markdown(self._sheet(confidence))

    def to_latex(self, *, confidence: float = 0.95) -> str:
        """A `table` environment, which needs the booktabs package."""
        return markup.latex(self._sheet(confidence))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return markup.html(self._sheet(0.95))

    def _sheet(self, confidence: float) -> Sheet:
        (sheet,) = effect_sheets(self.effects(confidence=confidence), confidence)
        return describe(sheet, self._layout, self._result)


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
