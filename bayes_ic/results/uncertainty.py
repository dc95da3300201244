"""How a result turns any function of its parameters into an estimate with limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.inference.newton import UNDETERMINED
from bayes_ic.inference.sampled import Sampled
from bayes_ic.numerics.covariance import BlockCovariance, Covariance
from bayes_ic.numerics.matrices import Matrix, dense
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.records import record

#: Maps (draws, P) to (draws, ...), on a scale where a normal approximation is at its best.
type Functional = Callable[[Array], Array]
type Band = tuple[Array, Array, Array]
#: A band, its standard error, and the p-value of 0 or a posterior's probability of exceeding it.
type Tested = tuple[Array, Array, Array, Array, Array]

_STEP = 1e-5


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def critical(level: float) -> float:
    check_level(level)
    return float(special.ndtri((1 + level) / 2))


def evaluate(function: Functional, thetas: Array) -> Array:
    with np.errstate(all="ignore"):
        first = function(thetas[:1])
        rest = [function(thetas[1:][part]) for part in chunks(len(thetas) - 1, 8 * first.size)]
    return np.concatenate([first, *rest])


def quantiles(values: Array, probabilities: list[float]) -> list[Array]:
    """Quantiles along the first axis that, unlike NumPy's, survive infinite values."""
    ordered = np.sort(values, axis=0)
    found = []
    for probability in probabilities:
        place = probability * (len(ordered) - 1)
        low, high = ordered[int(np.floor(place))], ordered[int(np.ceil(place))]
        with np.errstate(invalid="ignore"):
            mixed = low + (place % 1) * (high - low)
        nearest = low if place % 1 < 0.5 else high
        found.append(
            np.where(np.isnan(ordered[-1]), np.nan, np.where(np.isfinite(mixed), mixed, nearest))
        )
    return found


def with_test(band: Callable[[float], Band], level: float) -> Tested:
    """The error and p-value that agree with the 95% limits, also where those are not symmetric."""
    found = band(level)
    estimate, lower, upper = found if level == 0.95 else band(0.95)
    with np.errstate(all="ignore"):
        towards_zero = np.maximum(np.where(estimate > 0, estimate - lower, upper - estimate), 0.0)
        p = 2 * special.ndtr(-critical(0.95) * np.abs(estimate) / towards_zero)
        return *found, (upper - lower) / (2 * critical(0.95)), p


class Uncertainty(ABC):
    """An estimate of theta with a measure of its error."""

    theta: Array
    posterior = False

    @abstractmethod
    def covariance(self, matrix: Array) -> Array:
        """The covariance of ``matrix @ theta``, for a matrix that may be narrower than theta."""

    def variances(self, matrix: Matrix) -> Array:
        """The diagonal of that, for a matrix that may be long and sparse."""
        parts = chunks(matrix.shape[0], size=500)
        return np.concatenate([[], *(np.diag(self.covariance(dense(matrix[at]))) for at in parts)])

    @abstractmethod
    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        """The estimate and pointwise limits. ``times`` are those that the function looks at."""

    def tested(self, function: Functional, level: float, times: Array | None = None) -> Tested:
        return with_test(lambda own: self.band(function, own, times), level)

    def joint_level(self, function: Functional, level: float) -> float:
        """The pointwise level at which the whole band holds the function with chance ``level``."""
        return level

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Parameter vectors that carry the error, where they can; else the estimate."""
        return np.tile(self.theta, (count, 1))

    @property
    def cost(self) -> int:
        """How many values of a function ``band`` holds at once."""
        return 4


@record("point_estimate", "theta")
@dataclass(frozen=True)
class Point(Uncertainty):
    """No measure of error was asked for."""

    theta: Array

    def covariance(self, matrix: Array) -> Array:
        return np.full((len(matrix), len(matrix)), np.nan)

    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        check_level(level)
        estimate = evaluate(function, self.theta[None])[0]
        return estimate, np.full(estimate.shape, np.nan), np.full(estimate.shape, np.nan)


class Delta(Uncertainty):
    """Normal errors, carried through a function by its slopes."""

    @abstractmethod
    def directions(self, times: Array | None) -> Iterator[Array]:
        """Blocks of rows d, in theta, for which the sum of d d' is the covariance."""

    def errors(self, function: Functional, times: Array | None) -> Iterator[Array]:
        """How the function moves along each direction."""
        return self._along(function, self.directions(times))

    def _along(self, function: Functional, directions: Iterator[Array]) -> Iterator[Array]:
        for block in directions:
            step = _STEP / np.maximum(np.abs(block).max(axis=1), 1e-300)
            up, down = (evaluate(function, self.theta + s[:, None] * block) for s in (step, -step))
            with np.errstate(invalid="ignore"):
                change = np.where(up == down, 0.0, up - down)
            yield change / (2 * step.reshape(-1, *[1] * (change.ndim - 1)))

    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        z, estimate = critical(level), evaluate(function, self.theta[None])[0]
        with np.errstate(invalid="ignore", over="ignore"):
            variance = sum((block**2).sum(axis=0) for block in self.errors(function, times))
            margin = z * np.sqrt(variance)
            return estimate, estimate - margin, estimate + margin

    def joint_level(self, function: Functional, level: float) -> float:
        moves = np.nan_to_num(np.concatenate(list(self.errors(function, None))), posinf=0, neginf=0)
        moves = moves.reshape(len(moves), -1)
        moves = np.linalg.qr(moves / np.maximum(np.linalg.norm(moves, axis=0), 1e-300), mode="r")
        noise = np.random.default_rng(0).standard_normal((10_000, len(moves)))
        largest = np.quantile(np.abs(noise @ moves).max(axis=1), level)
        return max(level, float(2 * special.ndtr(largest) - 1))

    @property
    def cost(self) -> int:
        return 3 * min(len(self.theta), 100)


@record("normal_errors", "theta", covariance="matrix")
@dataclass(frozen=True)
class NormalErrors(Delta):
    """A covariance matrix. A NaN on its diagonal marks a coordinate with no standard error."""

    theta: Array
    matrix: Covariance

    def covariance(self, matrix: Array) -> Array:
        width = matrix.shape[1]
        if isinstance(self.matrix, BlockCovariance):
            found = self.matrix.of(matrix)
        else:
            found = matrix @ np.nan_to_num(self.matrix[:width, :width]) @ matrix.T
        unknown = (matrix != 0) @ np.isnan(self.matrix.diagonal()[:width])
        return np.where(unknown[:, None] | unknown, np.nan, found)

    def variances(self, matrix: Matrix) -> Array:
        if not isinstance(self.matrix, BlockCovariance):
            return super().variances(matrix)
        unknown = (matrix != 0) @ np.isnan(self.matrix.diagonal()[: matrix.shape[1]])
        return np.where(unknown, np.nan, self.matrix.variances(matrix))

    def _root(self) -> Array:
        values, vectors = np.linalg.eigh(np.nan_to_num(self.matrix))
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T

    def directions(self, times: Array | None) -> Iterator[Array]:
        if isinstance(self.matrix, BlockCovariance):
            return self.matrix.directions(100)
        root = self._root()
        return (root[part] for part in chunks(len(root), size=100))

    def errors(self, function: Functional, times: Array | None) -> Iterator[Array]:
        """Of many strata, only those are visited whose parameters move the function."""
        if not isinstance(self.matrix, BlockCovariance):
            return super().errors(function, times)
        here = evaluate(function, self.theta[None])
        nudge = np.random.default_rng(0).uniform(0.001, 0.002, len(self.theta))

        def matters(places: Array) -> bool:
            moved = self.theta.copy()
            moved[places] += nudge[places]
            return not np.array_equal(evaluate(function, moved[None]), here, equal_nan=True)

        return self._along(function, self.matrix.directions(100, matters))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        # Along a direction that the data leave open, a normal law says nothing worth drawing.
        if isinstance(self.matrix, BlockCovariance):
            return self.theta + self.matrix.noise(count, rng, UNDETERMINED)
        root = self._root()
        root = root[np.abs(root).max(axis=1) < UNDETERMINED]
        return self.theta + rng.standard_normal((count, len(root))) @ root


@record("resamples", "theta", "draws", "posterior")
@dataclass(frozen=True)
class Draws(Uncertainty):
    """Posterior draws, summarised by medians; or bootstrap estimates around ``theta``."""

    theta: Array
    draws: Array
    posterior: bool

    def covariance(self, matrix: Array) -> Array:
        values = self.draws[:, : matrix.shape[1]] @ matrix.T
        centred = values - values.mean(axis=0)
        return centred.T @ centred / (len(values) - 1)

    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        return self._band(function, evaluate(function, self.draws), level)

    def tested(self, function: Functional, level: float, times: Array | None = None) -> Tested:
        values = evaluate(function, self.draws)
        estimate, lower, upper, _, p = with_test(partial(self._band, function, values), level)
        with np.errstate(invalid="ignore"):
            se = values.std(axis=0, ddof=1)
        positive = np.where(np.isnan(values), np.nan, values > 0).mean(axis=0)
        return estimate, lower, upper, se, positive if self.posterior else p

    def _band(self, function: Functional, values: Array, level: float) -> Band:
        check_level(level)
        tail, count = (1 - level) / 2, len(self.draws)
        if not self.posterior:  # on average, a share k / (count + 1) lies below the kth resample
            tail = max(0.0, ((count + 1) * tail - 1) / (count - 1))
        median, lower, upper = quantiles(values, [0.5, tail, 1 - tail])
        return median if self.posterior else evaluate(function, self.theta[None])[0], lower, upper

    def joint_level(self, function: Functional, level: float) -> float:
        check_level(level)
        values, count = evaluate(function, self.draws).reshape(len(self.draws), -1), len(self.draws)
        ordered, depth = np.sort(values, axis=0), np.full(count, count)
        for own, line in zip(values.T, ordered.T, strict=True):
            inward = np.minimum(line.searchsorted(own, "right"), count - line.searchsorted(own))
            depth = np.minimum(depth, inward - 1)
        return float(np.clip(1 - 2 * np.quantile(depth, 1 - level) / (count - 1), level, 1 - 1e-12))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.draws[rng.choice(len(self.draws), count, replace=count > len(self.draws))]

    @property
    def cost(self) -> int:
        return len(self.draws)


@record("posterior_draws", "sampled", "space")
class PosteriorDraws(Draws):
    """All the chains together, with their mean as ``theta``."""

    def __init__(self, sampled: Sampled, space: ParameterSpace | None) -> None:
        """A file of format 1 has no ``space``."""
        draws = sampled.draws.reshape(-1, sampled.draws.shape[-1])
        super().__init__(draws.mean(axis=0), draws, posterior=True)
        self.sampled, self.space = sampled, space
