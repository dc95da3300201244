"""The predictions that every result offers: curves, quantiles, restricted means and contrasts."""

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.data.columns import Table
from bayes_ic.inference.resampling import Seed
from bayes_ic.results.bands import labelled_draws
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.quantities import SHARES, asked
from bayes_ic.results.scenarios import NewData, Options, assumed, for_quantity
from bayes_ic.results.states.views import stacked

if TYPE_CHECKING:
    import xarray as xr


class PredictionMethods:
    """The part of ``Result`` that predicts for given covariates."""

    _fitted: Fitted

    @property
    def _forecaster(self) -> Forecaster:
        return Forecaster([self._fitted])

    @with_shared_text
    def survival(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict the probability of being free of the event.

        .. math:: S(t \mid x) = P(T > t \mid x) = \exp\{-H(t \mid x)\}

        Here :math:`T` is the event time, :math:`x` the covariates and :math:`H` the cumulative
        hazard. With ``given`` set to :math:`s`, it is :math:`S(t \mid x) / S(s \mid x)`. A fit's
        confidence intervals come from the delta method on the log(-log) scale, or from the
        percentiles of its bootstrap resamples.

        Parameters
        ----------
        $newdata
        $times
        $level
        $options

        Returns
        -------
        $curve_table

        Examples
        --------
        $example_fit
        >>> fit.survival(times=[12, 24]).round(2)
           row treatment  time  estimate  lower  upper
        0    0        RT  12.0      0.90   0.83   0.95
        1    0        RT  24.0      0.73   0.61   0.82
        2    1       RCT  12.0      0.78   0.67   0.85
        3    1       RCT  24.0      0.46   0.34   0.58

        Among women who are free of retraction at 12 months:

        >>> fit.survival({"treatment": "RCT"}, times=24, given=12).round(2)
           row treatment  time  estimate  lower  upper
        0    0       RCT  24.0      0.59   0.48   0.69
        """
        return self._forecaster.table("survival", newdata, times, level, options)

    @with_shared_text
    def hazard(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict the hazard: the rate of events among those still free of one.

        .. math:: h(t \mid x) = -\frac{d}{dt} \log S(t \mid x)

        Here :math:`S` is survival and :math:`x` the covariates. The rate is per unit of the
        response's time. A fit whose survival curve is a step function, such as that of ``Turnbull``
        or ``CoxPH``, has no hazard and raises an error.

        Parameters
        ----------
        $newdata
        $times
        $level
        $options

        Returns
        -------
        $curve_table

        Examples
        --------
        $example_fit
        >>> fit.hazard({"treatment": "RCT"}, times=[12, 24]).round(3)
           row treatment  time  estimate  lower  upper
        0    0       RCT  12.0     0.034  0.024  0.048
        1    0       RCT  24.0     0.052  0.036  0.077
        """
        return self._forecaster.table("hazard", newdata, times, level, options)

    @with_shared_text
    def cumulative_hazard(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict the cumulative hazard.

        .. math:: H(t \mid x) = -\log S(t \mid x)

        Here :math:`S` is survival and :math:`x` the covariates.

        Parameters
        ----------
        $newdata
        $times
        $level
        $options

        Returns
        -------
        $curve_table

        Examples
        --------
        $example_fit
        >>> fit.cumulative_hazard(times=24).round(2)
           row treatment  time  estimate  lower  upper
        0    0        RT  24.0      0.31   0.20   0.49
        1    1       RCT  24.0      0.78   0.55   1.09
        """
        return self._forecaster.table("cumulative_hazard", newdata, times, level, options)

    @with_shared_text
    def hazard_trend(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Estimate the slope of the log hazard, and say where the hazard is rising or falling.

        .. math:: \frac{\log h(t_2 \mid x) - \log h(t_1 \mid x)}{t_2 - t_1}

        The window from :math:`t_1` to :math:`t_2` is centred on each time and spans a tenth of the
        follow-up; near either end it is cut short. The band is simultaneous by default, because a
        reader looks for a trend among many times.

        Parameters
        ----------
        $newdata
        $times
        $level
        $trend_options

        Returns
        -------
        DataFrame
            The columns of ``survival``, and ``direction``: "rising" where the interval lies above
            0, "falling" where it lies below, and otherwise "unclear".

        Examples
        --------
        $example_fit
        >>> trend = fit.hazard_trend({"treatment": "RT"}, times=[12, 24])
        >>> trend[["time", "estimate", "direction"]].round(3)
           time  estimate direction
        0  12.0     0.052    rising
        1  24.0     0.026    rising
        """
        options = {"simultaneous": True} | options
        table = self._forecaster.table("hazard_trend", newdata, times, level, options)
        signs = [table["lower"] > 0, table["upper"] < 0]
        return table.assign(direction=np.select(signs, ["rising", "falling"], "unclear"))

    @with_shared_text
    def quantile(
        self,
        newdata: NewData = None,
        q: ArrayLike = 0.5,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict quantiles of the event time; by default, the median.

        .. math:: t_q(x) = \inf\{t : S(t \mid x) \le 1 - q\}

        Here :math:`S` is survival and :math:`x` the covariates. The quantile is inf if the curve
        never falls that far. For a step curve, the confidence interval runs between the times at
        which the two confidence limits of survival reach :math:`1 - q`.

        Parameters
        ----------
        $newdata
        q : float or sequence of float, default 0.5
            The proportions who have had the event, strictly between 0 and 1.
        $level
        $options

        Returns
        -------
        DataFrame
            The columns of ``survival``, with ``q`` in place of ``time``.

        Examples
        --------
        $example_fit
        >>> fit.quantile().round(1)
           row treatment    q  estimate  lower  upper
        0    0        RT  0.5      39.3   30.1   52.0
        1    1       RCT  0.5      22.4   17.7   27.6
        """
        return self._forecaster.table("quantile", newdata, q, level, options)

    @with_shared_text
    def rmst(
        self,
        newdata: NewData = None,
        horizon: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict the restricted mean survival time: the mean event-free time up to a horizon.

        .. math:: E\{\min(T, \tau) \mid x\} = \int_0^\tau S(t \mid x) \, dt

        Here :math:`T` is the event time, :math:`\tau` the horizon, :math:`S` survival and :math:`x`
        the covariates. With ``given``, the time before it counts in full.

        Parameters
        ----------
        $newdata
        horizon : float or sequence of float, optional
            By default, the last observed time.
        $level
        $options

        Returns
        -------
        DataFrame
            The columns of ``survival``, with ``horizon`` in place of ``time``.

        References
        ----------
        Royston, P. and Parmar, M. K. B. (2013). Restricted mean survival time: an alternative to
        the hazard ratio for the design and analysis of randomized trials with a time-to-event
        outcome. *BMC Medical Research Methodology* 13, 152.

        Examples
        --------
        $example_fit
        >>> fit.rmst(horizon=36).round(1)
           row treatment  horizon  estimate  lower  upper
        0    0        RT     36.0      29.1   26.0   31.3
        1    1       RCT     36.0      22.3   19.1   25.2
        """
        return self._forecaster.table("rmst", newdata, horizon, level, options)

    @with_shared_text
    def cure_fraction(
        self, newdata: NewData = None, level: float = 0.95, *, standardise: bool = False
    ) -> pd.DataFrame:
        """Predict the share who will never have the event, in a model with ``cure``.

        If the model also has ``prevalent``, it is a share of those who are event-free at time 0.

        Parameters
        ----------
        $share_arguments

        Returns
        -------
        $share_table

        Examples
        --------
        $example_shares
        >>> fit.cure_fraction({"x": [0, 1]})["estimate"].round(1).tolist()
        [0.3, 0.5]
        """
        return self._share("cure_fraction", newdata, level, standardise)

    @with_shared_text
    def prevalence(
        self, newdata: NewData = None, level: float = 0.95, *, standardise: bool = False
    ) -> pd.DataFrame:
        """Predict the share who have had the event by time 0, in a model with ``prevalent``.

        Parameters
        ----------
        $share_arguments

        Returns
        -------
        $share_table

        Examples
        --------
        $example_shares
        >>> fit.prevalence(standardise=True)["estimate"].round(1).tolist()
        [0.1]
        """
        return self._share("prevalence", newdata, level, standardise)

    def _share(self, name: str, newdata: NewData, level: float, standardise: bool) -> pd.DataFrame:
        options = for_quantity(name, {"standardise": standardise})
        return self._forecaster.table(name, newdata, None, level, options)

    @with_shared_text
    def contrast(
        self,
        quantity: str,
        a: Table,
        b: Table,
        times: ArrayLike | None = None,
        *,
        kind: str = "difference",
        q: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Compare a prediction between two settings of the covariates, with an interval.

        Parameters
        ----------
        quantity : str
            What to compare: "survival", "hazard", "cumulative_hazard", "median", "quantile",
            "rmst", "cure_fraction" or "prevalence"; and with several events "probabilities",
            "incidence" or "time_in_state".
        a, b : dict or DataFrame of one row
            The two settings; ``b`` is the reference. Covariates that they leave out are held at
            their medians or modes, or with ``standardise`` are averaged over.
        times : float or sequence of float, optional
            For curves. By default, 100 times across the follow-up.
        kind : {"difference", "ratio"}, default "difference"
            The prediction for ``a`` minus that for ``b``, or divided by it.
        q : float or sequence of float, optional
            For "quantile", the proportions who have had the event. By default, 0.5.
        horizon : float or sequence of float, optional
            For "rmst" and "time_in_state". By default, the last observed time.
        $level
        $options

        Returns
        -------
        DataFrame
            Columns ``time``, ``estimate``, ``lower`` and ``upper``, then the values taken for any
            covariates left out. For "rmst", ``time`` holds the horizon. For a median or quantile it
            is NaN, and ``q`` follows it. If the two groups came under observation at different
            times and had to be compared from the later one, ``given`` holds that time. Last
            come ``se``, which for a ratio is that of its log, and a fit's two-sided ``p`` or a
            posterior's ``prob_positive``: the probability that ``a`` exceeds ``b``. With several
            events, ``state`` or ``transition`` comes first.

        Examples
        --------
        $example_fit
        >>> both, alone = {"treatment": "RCT"}, {"treatment": "RT"}
        >>> fit.contrast("survival", both, alone, times=[12, 24]).round(2)
           time  estimate  lower  upper    se    p
        0  12.0     -0.13  -0.21  -0.05  0.04  0.0
        1  24.0     -0.27  -0.43  -0.12  0.08  0.0
        >>> fit.contrast("hazard", both, alone, times=24, kind="ratio").round(2)
           time  estimate  lower  upper    se    p
        0  24.0      2.49   1.43   4.33  0.28  0.0
        """
        quantity, at = asked(quantity, times, q, horizon, contrast=True)
        both = self._forecaster.pair(a, b, for_quantity(quantity, options))
        each = self._forecaster.views(both, quantity)
        tables = [assumed(own, a, b, own.contrast(quantity, at, kind, level)) for own in each]
        return stacked(each, tables, "time")

    @with_shared_text
    def draws(
        self,
        quantity: str,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        draws: int | None = None,
        random_seed: Seed = 0,
        **options: Unpack[Options],
    ) -> "xr.DataArray":
        """Get the draws behind a prediction, to compute anything else from them.

        A posterior gives its own draws, and a bootstrap its resamples. Any other fit gives one
        chain from the normal law behind its limits. The draws' quantiles are the table's limits.
        Calls with the same ``draws`` and ``random_seed`` match draw by draw. A normal law's curves
        are put in order over the times that you ask for, so ask for them all at once; and likewise
        for all the groups of a fit with random effects.

        Parameters
        ----------
        quantity : str
            Any that ``contrast`` takes, or "hazard_trend". A cure fraction and a prevalence have
            no axis of time.
        $newdata
        $times
        q : float or sequence of float, optional
            For "quantile", the proportions who have had the event. By default, 0.5.
        horizon : float or sequence of float, optional
            For "rmst" and "time_in_state". By default, the last observed time.
        draws : int, optional
            How many to give, as one chain. By default all that there are, or 4,000 normal ones.
        random_seed : int or numpy.random.Generator, default 0
            For a normal law.
        given, standardise, paths, frailty, among, start, state, transition, simultaneous
            As for ``survival``; but ``simultaneous`` is refused, since each draw is a whole curve.

        Returns
        -------
        xarray.DataArray
            Over ``chain``, ``draw``, ``row`` and ``time`` (or ``q``, ``horizon``), with each row's
            covariates as coordinates. With several events, ``state`` or ``transition`` follows
            ``row``, unless one was chosen. More than 50 million numbers are refused.

        Examples
        --------
        The probability that chemotherapy brings the median forward by over six months:

        $example_posterior
        >>> median = post.draws("median")
        >>> round(float((median.sel(row=0) - median.sel(row=1) > 6).mean()), 1)
        1.0
        """
        quantity, at = asked(quantity, times, q, horizon, contrast=False)
        if options.get("simultaneous"):
            raise ValueError("simultaneous= is a way to make limits. Each draw is a whole curve.")
        case = self._forecaster.scenario(newdata, for_quantity(quantity, options), joint=True)
        each, chains = self._forecaster.views(case, quantity), self._forecaster.chains
        found = labelled_draws(each, quantity, at, draws, chains, random_seed)
        return found.isel(time=0, drop=True) if quantity in SHARES else found
