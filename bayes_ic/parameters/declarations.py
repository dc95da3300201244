"""Blocks of parameters with their priors. Each is a variable of the PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.priors import Independent, Prior, is_positive
from bayes_ic.records import record


class Implied(ABC):
    """A block's prior given all the others, which follows from one on some function of them."""

    #: That function in words, and its prior.
    name: str
    prior: Prior

    @abstractmethod
    def stated(self, ops: Ops, theta: Any) -> tuple[Any, Any]:
        """For each of the block's parameters: the function, and the log of its slope in that."""

    def log_prior(self, ops: Ops, theta: Any) -> Any:
        """Up to a constant."""
        stated, log_slope = self.stated(ops, theta)
        return (Independent([self.prior]).formula(ops, stated) + log_slope).sum(axis=-1)

    @abstractmethod
    def draw(self, thetas: Array, rng: np.random.Generator) -> Array:
        """The block's part of theta, given the rest."""

    @abstractmethod
    def nearly_normal(self, theta: Array) -> Derivatives:
        """About the log prior, with derivatives that are good enough to steer a sampler."""


@record("fixed_block", "name", "priors", "dim", "labels", "shift", "factor", "implied")
@dataclass(frozen=True)
class Fixed:
    """Parameters with priors of one distribution, stated on the user's scale.

    A real parameter is ``shift + factor * theta``, a positive one ``exp(theta)``, and a
    probability has the log odds theta. A block without a ``dim`` is one scalar.
    """

    name: str
    priors: Sequence[Prior]
    dim: str | None = None
    labels: Sequence[Any] = ()
    shift: Any = 0.0
    factor: Any = 1.0
    #: Whether these are rates that the data may allow to be near zero. See ``unskew``.
    sparse: bool = False
    #: Whether the data say nothing of them, so that a penalised fit takes their prior too.
    assumed: bool = False
    #: This takes the place of ``priors``, which then only steer the samplers.
    implied: Implied | None = None

    @property
    def size(self) -> int:
        return len(self.priors)

    def prefixed(self, prefix: str) -> "Fixed":
        return replace(self, name=prefix + self.name, dim=self.dim and prefix + self.dim)

    @property
    def positive(self) -> bool:
        return is_positive(self.priors[0])

    @property
    def probability(self) -> bool:
        return self.priors[0].distribution == "Beta"

    @cached_property
    def law(self) -> Independent:
        return Independent(self.priors)

    def values(self, theta: Any, ops: Ops = ARRAYS) -> Any:
        with np.errstate(over="ignore"):
            if self.probability:
                return 1 / (1 + ops.xp.exp(-theta))
            return ops.xp.exp(theta) if self.positive else self.shift + self.factor * theta

    def log_prior(self, ops: Ops, theta: Any) -> Any:
        """Of the block's part of theta under ``priors``, up to a constant."""
        density = self.law.formula(ops, self.values(theta, ops))
        return (density + self.log_slope(ops, theta)).sum(axis=-1)

    def log_slope(self, ops: Ops, theta: Any) -> Any:
        """The log of the values' slope in theta, up to a constant."""
        if self.probability:
            return theta - 2 * ops.softplus(theta)
        return theta * float(self.positive)

    def coordinates(self, values: Array) -> Array:
        if self.probability:
            return np.asarray(special.logit(values))
        if self.positive:
            return np.log(np.maximum(values, 1e-300))
        return np.asarray((values - self.shift) / self.factor)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """The block's part of theta, from ``priors``."""
        return self.coordinates(self.law.quantile(rng.uniform(size=(count, self.size))))

    def normal(self) -> tuple[Array, Array]:
        """The mean and precision of a normal law that stands in for the prior of theta."""
        low, high = map(self.coordinates, self.law.usual_range())
        middle = self.coordinates(self.law.quantile(0.5)) if self.positive else (low + high) / 2
        return middle, ((high - low) / 2) ** -2.0

    def describe(self) -> dict[str, str]:
        if self.implied is not None:
            return {self.implied.name: str(self.implied.prior)}
        texts = [str(prior) for prior in self.priors]
        if len(set(texts)) > 1:
            return {self.name: f"{self.size} independent {self.priors[0].distribution} priors"}
        return {self.name: texts[0]}


class Spread(ABC):
    """A prior SD for each coefficient of a random block, and perhaps a mean."""

    #: The earlier blocks on which the mean depends.
    follows: tuple[str, ...] = ()

    def prefixed(self, prefix: str) -> "Spread":
        return self

    @abstractmethod
    def log_sd(self, ops: Ops, logs: Any) -> Any:
        """From the logs of the block's scales, along the last axis."""

    def mean(self, ops: Ops, logs: Any, earlier: list[Any]) -> Any:
        """From those, and the values of the blocks that it follows."""
        return 0.0


@record("random_block", "name", "size", "scales", "unit", "spread", "names")
@dataclass(frozen=True)
class Random:
    """Coefficients that are independent and normal, given the block's scales.

    Unless ``spread`` says otherwise, their mean is 0 and their SD the one scale times ``unit``.
    """

    name: str
    size: int
    scales: Sequence[Fixed]
    unit: float = 1.0
    spread: Spread | None = None
    #: What the coefficients belong to, such as the levels of a grouping.
    names: Sequence[Any] | None = None

    def prefixed(self, prefix: str) -> "Random":
        scales = [own.prefixed(prefix) for own in self.scales]
        spread = self.spread and self.spread.prefixed(prefix)
        return replace(self, name=prefix + self.name, scales=scales, spread=spread)

    @property
    def dim(self) -> str:
        return f"{self.name}_index" if self.names is None else f"{self.name}_of"

    @property
    def labels(self) -> Sequence[Any]:
        return range(self.size) if self.names is None else self.names

    def values(self, theta: Array) -> Array:
        return theta

    def coordinates(self, values: Array) -> Array:
        return values

    @property
    def is_alike(self) -> bool:
        """Whether all its coefficients have one SD."""
        return self.spread is None or bool(self.spread.follows)

    @property
    def follows(self) -> tuple[str, ...]:
        return () if self.spread is None else self.spread.follows

    def mean(self, ops: Ops, logs: Any, read: Callable[[str], Any]) -> Any:
        if self.spread is None:
            return 0.0
        return self.spread.mean(ops, logs, list(map(read, self.follows)))

    def log_spread(self, ops: Ops, logs: Any) -> Any:
        if self.spread is not None:
            return self.spread.log_sd(ops, logs)
        return logs[..., 0, None] + np.log(self.unit)


@record("split_block", "name", "parts", "owner", "described")
@dataclass(frozen=True)
class Split:
    """One of the model's blocks, whose parameters may have priors of several kinds."""

    name: str
    parts: Sequence[Fixed | Random]
    #: The part that each parameter belongs to.
    owner: Array
    #: Each parameter's prior in words.
    described: dict[str, str]

    @property
    def size(self) -> int:
        return len(self.owner)

    def prefixed(self, prefix: str) -> "Split":
        described = {prefix + name: text for name, text in self.described.items()}
        parts = [own.prefixed(prefix) for own in self.parts]
        return Split(prefix + self.name, parts, self.owner, described)


def variable_name(name: str) -> str:
    """PyMC and netCDF keep the slash for paths, so a term's becomes the division sign."""
    return name.replace("/", "\N{DIVISION SIGN}")
