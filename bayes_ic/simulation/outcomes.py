"""Who is cured or prevalent, when the origin came, and which tests err."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.errors import choose, listed
from bayes_ic.simulation.events import Distribution, design

#: A probability, or the coefficients of its log odds.
type Share = float | Mapping[str, float]


class Outcomes(TypedDict, total=False):
    cure: Share
    cure_type: str
    prevalent: Share
    right_truncation: float | Distribution
    origin: float
    growth: float
    sensitivity: float
    specificity: float
    exact: Any
    misclassified: Mapping[str, float]
    clock: str


def check_outcomes(given: Outcomes, records: bool, several: bool) -> None:
    if unknown := [name for name in given if name not in Outcomes.__annotations__]:
        raise TypeError(f"simulate has no argument {listed(unknown)}.")
    if idle := [n for n in given if (n in ("exact", "misclassified", "clock")) != several]:
        raise ValueError(
            f"{listed(idle)} does not apply to {'several events' if several else 'one event'}."
        )
    choose("cure_type", given.get("cure_type", "mixture"), ("mixture", "non-mixture"))
    for name, needed in (("cure_type", "cure"), ("growth", "origin")):
        if name in given and needed not in given:
            raise ValueError(f"{name}= goes with {needed}=.")
    if {"origin", "prevalent"} <= given.keys():
        raise ValueError("prevalent= needs an origin that is known.")
    if not records and {"sensitivity", "specificity", "misclassified"} & given.keys():
        raise ValueError("Errors of tests and of states apply to the visits. Add records=True.")


def _probability(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a probability, not {value!r}.")
    return float(value)


def _shares(name: str, share: Share, frame: pd.DataFrame) -> Array:
    if not isinstance(share, Mapping):
        return np.full(len(frame), _probability(name, share))
    slopes = {term: value for term, value in share.items() if term != "intercept"}
    odds = design(frame, slopes) @ np.array(list(slopes.values()), dtype=float)
    return np.asarray(special.expit(share.get("intercept", 0.0) + odds))


def with_shares(
    noise: Array, frame: pd.DataFrame, given: Outcomes, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The level that each subject's own cumulative hazard must reach; the cured; the prevalent."""
    share = _shares("cure", given.get("cure", 0.0), frame)
    cured, prevalent = rng.uniform(size=(2, len(frame)))
    is_prevalent = prevalent < _shares("prevalent", given.get("prevalent", 0.0), frame)
    if given.get("cure_type") != "non-mixture":
        return noise, cured < share, is_prevalent
    with np.errstate(divide="ignore"):
        failed = noise / -np.log(share)
    return -np.log1p(-np.where(failed < 1, failed, 0.5)), ~(failed < 1), is_prevalent


def origins(count: int, given: Outcomes, rng: np.random.Generator) -> Array:
    """Each subject's origin, on a clock that starts with the window."""
    width, growth = given.get("origin", 0.0), given.get("growth", 0.0)
    if not (isinstance(width, Real) and 0 <= width < np.inf):
        raise ValueError(f"origin is the width of the window that holds it, not {width!r}.")
    share = rng.uniform(size=count)
    return np.log1p(share * np.expm1(growth * width)) / growth if growth else share * width


def results(happened: Array, given: Outcomes, rng: np.random.Generator) -> Array:
    sensitivity = _probability("sensitivity", given.get("sensitivity", 1.0))
    specificity = _probability("specificity", given.get("specificity", 1.0))
    chance = np.where(happened, sensitivity, 1 - specificity)
    return (rng.uniform(size=len(chance)) < chance).astype(int)
