"""The plots that every result offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.data.columns import Table
from bayes_ic.data.newdata import check_setting
from bayes_ic.errors import DataError, choose
from bayes_ic.plots.look import Look
from bayes_ic.results import display, drawing, draws, groups, term_effects
from bayes_ic.results.at_risk import checked_times, numbers_at_risk
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.predictions import beside
from bayes_ic.results.quantities import QUANTITIES, SHARES, asked
from bayes_ic.results.scenarios import NewData, Options, for_quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_DENSITIES = 8
_EFFECTS = "partial_effect", "random_effects"


def ratios_in_words(fitted: Fitted) -> str:
    """What the exponentiated coefficients are."""
    meaning, ratio = fitted.interpretation, display.EFFECTS[fitted.description.effect].ratio
    parts = " and ".join(dict.fromkeys(reversed(meaning.other_terms.values())))
    if not parts:
        return ratio
    return f"{ratio}; for {parts}, odds ratio" if meaning.main_coefficients.names else "Odds ratio"


class PlotMethods(ABC):
    """The part of ``Result`` that draws."""

    _fitted: Fitted

    @property
    @abstractmethod
    def _forecaster(self) -> Forecaster: ...

    @property
    @abstractmethod
    def _label(self) -> str:
        """A short name for legends."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def partial_effect(
        self,
        term: str,
        at: ArrayLike | None = None,
        reference: Any = None,
        *,
        newdata: Table | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame: ...

    @abstractmethod
    def random_effects(self, level: float = 0.95) -> pd.DataFrame: ...

    @with_shared_text
    def plot(
        self,
        kind: str = "survival",
        newdata: NewData = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        times: ArrayLike | None = None,
        level: float | Sequence[float] = 0.95,
        label: str | None = None,
        lines: int = 0,
        panels: bool = False,
        log: str | None = None,
        term: str | None = None,
        reference: Any = None,
        at_risk: bool | Sequence[float] = False,
        **options: Unpack[Options],
    ) -> Any:
        """Plot predicted curves with their bands, the coefficients, or other effects.

        To overlay results, pass the Axes of one to the next. Groups keep their colours, and each
        result gets its own line style. Curves are faded where few data inform them.

        Parameters
        ----------
        kind : str, default "survival"
            "survival", "hazard", "cumulative_hazard" and "hazard_trend" draw that prediction for
            each row of ``newdata``, of which there may be 24. "hazard_ratio" compares each later
            row with the first. "forest" draws the exponentiated coefficients, and "bootstrap" the
            histograms of a fit's ``resamples``; these two take only one ``level``, and a ``label``.
            "partial_effect" draws the ratios of ``partial_effect``, and "random_effects" a panel
            for each effect, with its groups in order. With several events, hazards have a panel for
            each transition, and "incidence" one for each state. "probabilities" stacks the states,
            or draws one ``state`` with its bands. "states" is a diagram of the transitions.
        $newdata
        ax : matplotlib.axes.Axes, optional
            Where to draw: one for each panel, if there are several. By default, on a new figure.
        times : sequence of float, optional
            By default, enough times to trace the curves over the follow-up. Hazards, their ratios
            and their trends run from the first visit until fewer than 10 subjects are followed.
        $plot_level
        label : str, optional
            The result's name in the legend. By default a fit's method, or "Bayes".
        $plot_look
        term, reference : optional
            For "partial_effect", as that method takes them. ``term`` may be left out if the
            formula has one smooth, or one covariate.
        at_risk : bool or sequence of float, default False
            For "survival" and "cumulative_hazard": write the numbers of ``at_risk`` under the axis,
            at its ticks or at these times. A curve's subjects are those with the values that its
            name shows.
        $options

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on, or a list of several panels.

        Examples
        --------
        A Weibull model over Turnbull's estimate:

        $example_fit
        >>> turnbull = bi.Turnbull("Interval(left, right) ~ treatment", data).fit()
        >>> ax = fit.plot("survival", label="Weibull")
        >>> ax = turnbull.plot("survival", ax=ax, label="Turnbull")
        """
        choose("kind", kind, (*drawing.CURVES, "forest", "bootstrap", "states", *_EFFECTS))
        look = Look.of(self._label if label is None else label, level, lines, panels, log)
        if at_risk is not False:
            if kind not in ("survival", "cumulative_hazard"):
                raise ValueError("at_risk is for plot('survival') and plot('cumulative_hazard').")
            look = replace(look, at_risk=[] if at_risk is True else [*checked_times(at_risk)])
        if kind == "partial_effect":
            if times is not None or lines or options:
                raise ValueError("A partial effect is the same at all times, and has no lines.")
            return self._plot_partial_effect(term, reference, newdata, ax, look)
        if term is not None or reference is not None:
            raise ValueError("term= and reference= are for plot('partial_effect').")
        if kind in drawing.CURVES:
            return drawing.plot_curves(self._forecaster, kind, newdata, ax, times, look, options)
        if newdata is not None or times is not None or options:
            raise ValueError(f"A {kind} plot shows no curves: newdata and times do not apply.")
        if look != Look(look.label, look.levels[:1]):
            raise ValueError(f"A {kind} plot takes one level, and no lines, panels or log.")
        if kind == "states":
            return drawing.plot_states(self._forecaster.described.data, ax)
        if kind == "random_effects":
            from bayes_ic.plots.effects import draw_group_effects

            effect = display.EFFECTS[self._forecaster.described.description.effect].coefficient
            return draw_group_effects(
                ax, self.random_effects(look.levels[0]), effect, look.levels[0]
            )
        return self._plot_forest(ax, look) if kind == "forest" else self._plot_resamples(ax)

    @with_shared_text
    def at_risk(self, newdata: Table | None = None, times: ArrayLike = 0) -> pd.DataFrame:
        """Count the subjects who are still followed at some times, and the events found by then.

        An event in (left, right] is found at ``right``, and its subject is followed until just
        before then, though the event may have happened already. Any other subject is followed
        until its exact or censoring time, inclusive. Sampling weights have no part.

        Parameters
        ----------
        newdata : dict or DataFrame, optional
            A row for each group, with the values that its subjects have. By default, the groups of
            ``plot``.
        times : float or sequence of float, default 0
            When to count.

        Returns
        -------
        DataFrame
            The groups' values, ``time``, ``followed`` and ``events``.

        Examples
        --------
        $example_fit
        >>> fit.at_risk(times=24)
          treatment  time  followed  events
        0        RT  24.0        31      11
        1       RCT  24.0        21      20
        """
        source, at = self._forecaster, checked_times(times)
        if newdata is None:
            shown = drawing.plotted_rows(source)
            shown = shown[groups.naming_columns(source.described.data, shown)]
        else:
            shown = check_setting(source.described.data, newdata, "newdata")
        each = range(len(shown))
        counts = np.vstack([numbers_at_risk(source.members, shown.iloc[[own]], at) for own in each])
        table = pd.DataFrame(counts, columns=["followed", "events"])
        table.insert(0, "time", np.tile(at, len(shown)))
        return beside(shown.iloc[np.repeat(each, len(at))], table)

    def _plot_partial_effect(
        self, term: str | None, reference: Any, newdata: Any, ax: Any, look: Look
    ) -> Any:
        fitted = self._forecaster.described
        term = term or term_effects.only_term(fitted.data)
        part, _ = term_effects.located(fitted.data, term)
        shown, base = term_effects.settings(self._forecaster, term, None, reference, newdata)
        effect = partial(self.partial_effect, term, None, reference, newdata=newdata)
        tables = [effect(level=own) for own in look.levels]
        return drawing.plot_effect(fitted, part, shown, base, tables, ax, look)

    def _plot_forest(self, ax: Any, look: Look) -> "Axes":
        from bayes_ic.plots.forest import draw_forest

        if not len(table := self.summary(look.levels[0])):
            raise ValueError("This model has no coefficients for a forest plot. Plot 'survival'.")
        return draw_forest(
            ax, table, ratios_in_words(self._forecaster.described), look.levels[0], look.label
        )

    def _plot_resamples(self, ax: Any) -> "Axes":
        raise ValueError("A posterior has no resamples. Plot its idata with ArviZ.")

    @with_shared_text
    def plot_contrast(
        self,
        quantity: str,
        a: Table,
        b: Table,
        times: ArrayLike | None = None,
        *,
        kind: str = "difference",
        q: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        level: float | Sequence[float] = 0.95,
        ax: "Axes | None" = None,
        label: str | None = None,
        **options: Unpack[Options],
    ) -> "Axes":
        """Plot the density of a contrast, shaded between its limits.

        For a fit it is the distribution that its confidence limits trace as their level varies.

        Parameters
        ----------
        quantity, a, b, times, kind, q, horizon
            As for ``contrast``, but a curve needs ``times``. There is a density for each of up to
            8 times, shares or horizons.
        $plot_level
        ax : matplotlib.axes.Axes, optional
            Where to draw, such as over another result's density.
        label : str, optional
            The result's name in the legend.
        $options

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.

        Examples
        --------
        $example_posterior
        >>> ax = post.plot_contrast("rmst", {"treatment": "RCT"}, {"treatment": "RT"}, horizon=36)
        """
        from bayes_ic.plots.distribution import draw_density

        look = Look.of(self._label if label is None else label, level)
        quantity, at = asked(quantity, times, q, horizon, contrast=True)
        both, measure = (
            self._forecaster.pair(a, b, for_quantity(quantity, options)),
            QUANTITIES[quantity],
        )
        both, *others = self._forecaster.views(both, quantity)
        if others:
            raise ValueError(f"Choose the {next(iter(both.label))}= to draw.")
        predictor, places = both.predictor, both.predictor.places(quantity, at)
        if len(places) > MAX_DENSITIES or predictor.simultaneous:
            raise DataError(f"Give up to {MAX_DENSITIES} times. Each gets a pointwise density.")

        def band(level: float) -> Any:
            table = both.contrast(quantity, places, kind, level)
            return table[["estimate", "lower", "upper"]].to_numpy().T

        bands = np.array([band(own) for own in look.levels])
        values = draws.contrast_draws(predictor, quantity, both.subjects, places, kind, band)
        with np.errstate(divide="ignore"):
            bands = np.log(bands) if kind == "ratio" else bands
        versus = " against ".join(groups.group_labels(both.shown))
        which = "".join(f" ({own})" for own in both.label.values())
        for at, place in enumerate(places):
            where = "" if quantity in SHARES else f"{measure.axis} {place:g}, "
            name = f"{look.label}, {where}{look.limits_in_words}"
            xlabel = f"{measure.label} {kind}{which}: {versus}"
            ax = draw_density(ax, values[:, at], bands[..., at], name, xlabel, kind == "ratio")
        assert ax is not None
        return ax
