"""Event times from a known baseline and coefficients."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import columns
from bayes_ic.data.covariates import clean_covariate
from bayes_ic.errors import DataError, listed

#: An effect that varies is integrated over these values of the baseline's cumulative hazard.
_LEVELS = np.append(0.0, np.geomspace(1e-8, 700, 4000))

type Curve = Callable[[Array], Array]


class Distribution(Protocol):
    """A frozen SciPy distribution, such as ``scipy.stats.expon(scale=10)``."""

    def support(self) -> Any: ...

    def rvs(self, size: Any = ..., random_state: Any = ...) -> Any: ...


def design(frame: pd.DataFrame, coef: Mapping[str, Any]) -> Array:
    """A column for each coefficient: a numeric covariate, a level, or a product of those."""
    known: dict[str, pd.Series] = {}
    used = {part.partition("[T.")[0] for term in coef for part in (term, *term.split(":"))}
    for name in frame.columns:
        if str(name) in used or str(name) in coef:
            values = clean_covariate(frame[name])
            columns.refuse(frame.index, values.isna(), f"{name!r} is missing", "Fill it in.")
            if values.dtype == "category":
                known |= {f"{name}[T.{k}]": values == k for k in values.cat.categories[1:]}
            else:
                known[str(name)] = values
    found = np.ones((len(frame), len(coef)))
    for at, (term, value) in enumerate(coef.items()):
        if not (callable(value) or (isinstance(value, Real) and np.isfinite(float(value)))):
            raise ValueError(f"coef[{term!r}] must be a number or a function, not {value!r}.")
        for factor in [term] if term in known else term.split(":"):
            if factor not in known:
                raise DataError(
                    f"coef names {factor!r}, which is not among {listed(known or frame.columns)}. "
                    "Name a numeric column, or a level other than the first as in 'arm[T.b]'."
                )
            found[:, at] *= known[factor].to_numpy(dtype=float)
    if not np.isfinite(found).all():
        raise DataError("The covariates must be finite.")
    return found


def inverse_of(baseline: Any) -> Curve:
    """The time at which the baseline's cumulative hazard reaches each level; inf if never."""
    if hasattr(baseline, "isf"):
        if baseline.support()[0] < 0:
            raise ValueError("The baseline must be a distribution of positive times.")
        return lambda level: np.where(
            level < 1, baseline.ppf(-np.expm1(-level)), baseline.isf(np.exp(-level))
        )
    if not callable(baseline):
        raise ValueError(
            "baseline must be a SciPy distribution, such as scipy.stats.weibull_min(1.5, scale=2), "
            "or a function that gives the cumulative hazard."
        )
    with np.errstate(all="ignore"):
        trial = np.asarray(baseline(np.geomspace(1e-30, 1e30, 601)), dtype=float)
        falls = trial.shape != (601,) or (trial[1:] < trial[:-1] * (1 - 1e-9) - 1e-12).any()
    if falls or not abs(trial[0]) < 1e-3:
        raise ValueError("The baseline's cumulative hazard must start at 0 and never fall.")

    def inverse(level: Array) -> Array:
        low, high = np.full(len(level), 1e-30), np.full(len(level), 1e30)
        with np.errstate(all="ignore"):
            for _ in range(60):
                middle = np.sqrt(low * high)
                below = baseline(middle) < level  # a formula that overflows has passed the level
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(high < 1e30, high, np.inf)

    return inverse


def event_times(
    x: Array, coef: Mapping[str, Any], inverse: Curve, effect: str, noise: Array
) -> Array:
    """Solve H(t | x) = noise."""
    if any(map(callable, coef.values())):
        if effect != "ph":
            raise ValueError("A coefficient that varies with time needs effect='ph'.")
        return inverse(_varying_levels(x, coef, inverse, noise))
    risk = np.exp(x @ np.array(list(coef.values()), dtype=float))
    if effect == "aft":
        return inverse(noise) * risk
    if effect == "po":
        return inverse(np.log1p(np.expm1(noise) / risk))
    return inverse(noise / risk)


def _varying_levels(x: Array, coef: Mapping[str, Any], inverse: Curve, noise: Array) -> Array:
    """The baseline's cumulative hazard at each event, by the midpoint rule in that hazard."""
    times = inverse((_LEVELS[1:] + _LEVELS[:-1]) / 2)
    times = np.minimum(times, times[np.isfinite(times)].max())
    beta = np.empty((len(coef), len(times)))
    with np.errstate(over="ignore"):
        for at, value in enumerate(coef.values()):
            beta[at] = value(times) if callable(value) else value
    if np.isnan(beta).any():
        raise ValueError("A coefficient's function must give a number at every positive time.")
    found = np.empty(len(x))
    for part in chunks(len(x), len(times)):
        with np.errstate(all="ignore"):
            risk = np.exp(x[part] @ beta)
            total = np.pad((risk * np.diff(_LEVELS)).cumsum(axis=1), ((0, 0), (1, 0)))
            cell = (total[:, 1:-1] < noise[part, None]).sum(axis=1)
            each = np.arange(len(cell))
            found[part] = _LEVELS[cell] + (noise[part] - total[each, cell]) / risk[each, cell]
    return found
