"""The functions that a formula may use, so that one formula serves NumPy and PyTensor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Ops:
    """An array library ``xp``, and the few functions that the libraries spell differently."""

    xp: Any
    softplus: Callable[[Any], Any]
    gammaln: Callable[[Any], Any]
    #: The log of the standard normal survival function.
    log_normal_tail: Callable[[Any], Any]
    #: Admits an array of data. In a graph it is a ``pm.Data``, so compiled code can be reused.
    data: Callable[[str, Any], Any]
    #: Marks a value that the answer does not depend on, so that no gradient is taken through it.
    fixed: Callable[[Any], Any]


NUMPY = Ops(
    xp=np,
    softplus=lambda x: np.logaddexp(0.0, x),
    gammaln=special.gammaln,
    log_normal_tail=lambda z: special.log_ndtr(-z),
    data=lambda name, value: value,
    fixed=lambda value: value,
)


def exprel(ops: Ops, x: Any) -> Any:
    """(e^x - 1) / x, by its series near 0, where the ratio and its gradient lose their digits."""
    small = abs(x) < 1e-3
    safe = ops.xp.where(small, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return ops.xp.where(small, series, ops.xp.expm1(safe) / safe)


def exprel2(ops: Ops, x: Any) -> Any:
    """(e^x - 1 - x) / x^2, by its series near 0."""
    small = abs(x) < 2e-2
    safe = ops.xp.where(small, 1.0, x)
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
    return ops.xp.where(small, series, (ops.xp.expm1(safe) - safe) / (safe * safe))
