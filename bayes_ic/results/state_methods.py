"""What a result with several events says of its states."""

from abc import ABC, abstractmethod
from typing import Unpack

import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.scenarios import NewData, Options


class StateMethods(ABC):
    """The part of ``Result`` that is for ``CompetingRisks``, ``IllnessDeath``, ``MultiState``."""

    @property
    @abstractmethod
    def _forecaster(self) -> Forecaster: ...

    @with_shared_text
    def probabilities(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        r"""Predict the probability of being in each state, in a model with several events.

        .. math:: P\{X(t) = k \mid X(s) = j, x\}

        Here :math:`X` is the true state, :math:`j` is ``start`` and :math:`s` is ``given``. Under a
        clock that is reset, someone who starts ill has fallen ill at :math:`s`. A fit's limits are
        found on the logit scale. A posterior's medians need not add up to exactly 1.

        Parameters
        ----------
        $newdata
        $times
        $level
        $options

        Returns
        -------
        DataFrame
            Columns ``row``, the covariates, ``state``, ``time``, ``estimate``, ``lower`` and
            ``upper``.

        Examples
        --------
        $example_states
        >>> fit.probabilities({"donor_age": 30}, times=5).round(2)
           row  donor_age state  time  estimate  lower  upper
        0    0       30.0  well   5.0      0.52   0.48   0.55
        1    0       30.0   ill   5.0      0.30   0.27   0.33
        2    0       30.0  dead   5.0      0.19   0.16   0.22
        """
        return self._forecaster.table("probabilities", newdata, times, level, options)

    @with_shared_text
    def incidence(
        self,
        newdata: NewData = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Predict the cumulative incidence: the probability of having entered each state by then.

        It allows for those who die first, and counts those who have since moved on.

        Parameters
        ----------
        $newdata
        $times
        $level
        $options

        Returns
        -------
        DataFrame
            The columns of ``probabilities``, for each state but the start.

        Examples
        --------
        $example_states
        >>> fit.incidence({"donor_age": 30}, times=5)[["state", "estimate"]].round(2)
          state  estimate
        0   ill      0.37
        1  dead      0.19
        """
        return self._forecaster.table("incidence", newdata, times, level, options)

    @with_shared_text
    def time_in_state(
        self,
        newdata: NewData = None,
        horizon: ArrayLike | None = None,
        level: float = 0.95,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Predict the mean time that is spent in each state, up to a horizon.

        It counts from ``given``, or from where the curves start. The time in a final state is the
        time that is lost to it.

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
            The columns of ``probabilities``, with ``horizon`` in place of ``time``.

        Examples
        --------
        $example_states
        >>> fit.time_in_state({"donor_age": 30}, horizon=5)[["state", "estimate"]].round(1)
          state  estimate
        0  well       3.7
        1   ill       0.8
        2  dead       0.5
        """
        return self._forecaster.table("time_in_state", newdata, horizon, level, options)
