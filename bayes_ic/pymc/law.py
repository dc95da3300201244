"""A baseline with a predictor that acts on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.hazards.links import log_hazard_shift, on_link
from bayes_ic.inference.graph import GraphParameters
from bayes_ic.inference.graph_ops import GRAPH
from bayes_ic.likelihood.readers import Evaluation, PooledReader


@dataclass(frozen=True, eq=False)
class EventLaw:
    """The distribution of event times that a baseline's ``ph`` or ``po`` returns.

    Give it to ``IntervalCensored``, or put its curves in a ``pm.Deterministic``. Each curve has the
    shape of ``eta`` followed by that of ``times``. The times must be known numbers.

    Examples
    --------
    >>> import pymc as pm
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> with pm.Model():
    ...     baseline = bi.pymc.SplineBaseline("h0", data["left"], data["right"])
    ...     arms = baseline.ph(pm.Normal("beta") * [0, 1])
    ...     curves = pm.Deterministic("curves", arms.survival([12, 24, 36]))
    >>> curves.type.shape
    (2, 3)
    """

    _parameters: GraphParameters
    _link: str
    _eta: Any
    #: One stratum for all, or one for each value of eta.
    _stratum: Array

    def survival(self, times: ArrayLike) -> Any:
        """The probability of being free of the event, as a tensor.

        Parameters
        ----------
        times : float or array of float
            In the unit of the data.

        Returns
        -------
        TensorVariable
            With the shape of ``eta``, followed by that of ``times``.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_ic as bi
        >>> with pm.Model():
        ...     bi.pymc.PiecewiseBaseline("h0", [0, 1, 2], [2, 3, 4]).ph(0).survival(3).ndim
        0
        """
        return pt.exp(-self.cumulative_hazard(times))

    def cumulative_hazard(self, times: ArrayLike) -> Any:
        """Minus the log of ``survival``, as a tensor.

        Parameters
        ----------
        times : float or array of float
            In the unit of the data.

        Returns
        -------
        TensorVariable
            With the shape of ``eta``, followed by that of ``times``.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_ic as bi
        >>> with pm.Model():
        ...     law = bi.pymc.PiecewiseBaseline("h0", [0, 1, 2], [2, 3, 4]).ph([0, 1])
        >>> law.cumulative_hazard(3).ndim
        1
        """
        total, _, eta = self._baseline(times)
        return on_link(GRAPH, self._link, total, eta)

    def hazard(self, times: ArrayLike) -> Any:
        """The rate of events among those still free of one, as a tensor.

        Parameters
        ----------
        times : float or array of float
            In the unit of the data.

        Returns
        -------
        TensorVariable
            With the shape of ``eta``, followed by that of ``times``.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_ic as bi
        >>> with pm.Model():
        ...     law = bi.pymc.PiecewiseBaseline("h0", [0, 1, 2], [2, 3, 4]).ph([0, 1])
        >>> law.hazard([1, 2, 3]).ndim
        2
        """
        total, log_hazard, eta = self._baseline(times)
        return pt.exp(log_hazard + log_hazard_shift(GRAPH, self._link, total, eta))

    def _baseline(self, times: ArrayLike) -> tuple[Any, Any, Any]:
        """The baseline's H and log h, and eta, in shapes that broadcast to the answer's."""
        if isinstance(times, Variable):
            raise DataError("times must be known numbers, and not a tensor.")
        times = np.asarray(times, dtype=float)
        if not (times.size and np.isfinite(times).all() and (times >= 0).all()):
            raise DataError("times must be finite and not negative.")
        regression = self._parameters.geometry.target.regression
        strata, which = np.unique(self._stratum, return_inverse=True)
        at, stratum = np.tile(times.ravel(), len(strata)), np.repeat(strata, times.size)
        who = Rows(np.zeros((len(at), 0)), stratum, left=at, right=at, entry=0 * at, weight=0 * at)
        reader = PooledReader(regression)
        (total,) = reader.rises(who, who.entry, at)
        log_hazard = reader.log_hazard(who, np.maximum(at, regression.hazard.earliest))
        read = Evaluation(regression, GRAPH, self._parameters.read)
        total, log_hazard = (
            read(own).reshape((len(strata), *times.shape))[which] for own in (total, log_hazard)
        )
        log_hazard = pt.where(times < regression.origin, np.nan, log_hazard)
        return total, log_hazard, pt.shape_padright(self._eta, times.ndim)


def parts_of(law: EventLaw) -> tuple[Hazard, str, Any, Array, Any]:
    """The baseline, the link, eta, the strata, and the baseline's parameter vector."""
    own = law._parameters  # noqa: SLF001
    return own.geometry.target.regression.hazard, law._link, law._eta, law._stratum, own.theta  # noqa: SLF001
