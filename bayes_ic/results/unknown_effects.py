"""Curves for subjects whose random effects are not among the parameters, or not known exactly.

The parameters gain standard normal coordinates, from which each subject's predictor gets a shift.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse, special

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import UNKNOWN, Subjects
from bayes_ic.likelihood.curves import Curves, Predictors
from bayes_ic.likelihood.integrated import integrated_term
from bayes_ic.likelihood.regression import Regression
from bayes_ic.results.derived import Averaging, Derived, RunningAverage
from bayes_ic.results.uncertainty import (
    Band,
    Delta,
    Draws,
    Functional,
    Point,
    Tested,
    Uncertainty,
    critical,
    evaluate,
)
from bayes_ic.terms.groups import GroupTerm, group_term

_DRAWS = 4000
_NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class ShiftedCurves(Derived):
    """Its further coordinates begin at ``first``: those of known groups, then of unknown ones."""

    inner: Regression
    places: dict[str, slice]
    first: int
    #: For groups that are not known: "new" takes a coordinate for each effect, and so one unseen
    #: group for all subjects; "average" takes one, which ``AveragedOverGroups`` supplies.
    unknown: str | None = None
    #: For a fit's known groups: the coordinates' part in each level's effects.
    noise: sparse.csr_array | None = None
    #: Whether a single coordinate stands for all those, which is right for one subject at a time.
    pointwise: bool = False

    @property
    def _term(self) -> GroupTerm:
        return cast(GroupTerm, group_term(self.inner.terms))

    @property
    def _for_known(self) -> int:
        if self.noise is None:
            return 0
        return 1 if self.pointwise else int(self.noise.shape[1])

    @property
    def normals(self) -> int:
        """How many coordinates the uncertainty must gain."""
        return self._for_known + len(self._term.effects) * (self.unknown == "new")

    def _loadings(self, theta: Array, subjects: Subjects) -> Array:
        """Of the unknown effects, on standard normals: (draws, subjects or 1 if alike, effects)."""
        term = self._term
        lacking = cast(Array, subjects.group)[:, term.factor] == UNKNOWN
        multipliers = term.multipliers(subjects.x) * lacking
        if (multipliers == multipliers[:1]).all():
            multipliers = multipliers[:1]
        return np.asarray(multipliers @ term.root(theta, self.places))

    def spread(self, theta: Array, subjects: Subjects) -> Array:
        """The SD of what is unknown of the predictors."""
        return np.asarray(np.linalg.norm(self._loadings(theta, subjects), axis=-1))

    def _shift(self, theta: Array, subjects: Subjects) -> Array:
        found = np.zeros((len(theta), len(subjects)))
        known, unseen = np.split(theta[:, self.first :], [self._for_known], axis=1)
        if self.unknown == "new":
            found += (self._loadings(theta, subjects) @ unseen[..., None])[..., 0]
        elif self.unknown is not None and unseen.any():
            found += self.spread(theta, subjects) * unseen
        if self.noise is not None:
            parts = _picking(self.inner, subjects) @ self.noise
            if self.pointwise:
                found += known * sparse.linalg.norm(parts, axis=1)
            else:
                found += (parts @ known.T).T
        return found

    def predictors(self, theta: Array, subjects: Subjects) -> Predictors | None:
        if (found := self.inner.predictors(theta, subjects)) is None:
            return None
        return Predictors(found.centre + self._shift(theta, subjects))

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.inner.curve(theta, subjects, times, False, self._shift(theta, subjects))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.inner.curve(theta, subjects, times, True, self._shift(theta, subjects))


def _picking(regression: Regression, subjects: Subjects) -> sparse.csr_array:
    term = integrated_term(regression)
    assert term is not None
    return term.matrix(*term.placed(subjects))


def _noise(curves: Curves) -> sparse.csr_array | None:
    term = integrated_term(curves) if isinstance(curves, Regression) else None
    return None if term is None or term.estimated is None else term.estimated.noise


def noise_for(
    regression: Regression, subjects: Sequence[Subjects], pointwise: bool
) -> sparse.csr_array | None:
    """A fit's noise in the effects of these subjects, with no more columns than that needs."""
    if (noise := _noise(regression)) is None:
        return None
    used = np.flatnonzero(sum(abs(_picking(regression, own)).sum(axis=0) for own in subjects))
    if pointwise or not len(used):
        return noise if len(used) else None
    own = noise[used]
    own = own[:, np.unique(own.indices)]
    if own.shape[1] > 2 * len(used):
        own = sparse.csr_array(np.linalg.qr(own.toarray().T, mode="r").T)
    return sparse.csr_array(sparse.eye_array(noise.shape[0], format="csc")[:, used] @ own)


@dataclass(frozen=True)
class AveragedOverGroups(Averaging):
    """Survival averaged over some last, standard normal coordinates of theta."""

    points: Array
    weights: Array

    def predictors(self, theta: Array, subjects: Subjects) -> Predictors | None:
        """Those of ``ShiftedCurves`` are linear in its one coordinate."""
        if not isinstance(self.inner, ShiftedCurves):
            return None
        if (found := self.inner.predictors(np.pad(theta, [(0, 0), (0, 1)]), subjects)) is None:
            return None
        spread, used = self.inner.spread(theta, subjects), self.weights > _NEGLIGIBLE
        return Predictors(
            found.centre, spread[..., None] * self.points[used, 0], self.weights[used]
        )

    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        moved, average = np.pad(theta, [(0, 0), (0, self.points.shape[1])]), RunningAverage(hazard)
        for point, weight in zip(self.points, self.weights, strict=True):
            if weight > _NEGLIGIBLE:
                moved[:, -len(point) :] = point
                average.add(self.inner, moved, subjects, times, weight, ())
        return average.result()


def gauss_rule(curves: Curves, theta: Array, who: Subjects, times: Array) -> tuple[Array, Array]:
    """For one last coordinate. The more steeply it moves log H, the more nodes it takes."""
    ends = np.column_stack([np.tile(theta, (2, 1)), [-0.5, 0.5]])
    with np.errstate(all="ignore"):
        low, high = np.log(curves.cumulative_hazard(ends, who, times[None, None]))
        steepness = np.abs(high - low)[np.abs(low + high) < 10].max(initial=0.0)
    nodes, weights = special.roots_hermitenorm(int(np.clip(9 * steepness**2, 21, 400)))
    return nodes[:, None], weights / weights.sum()


class _WithNormals(Delta):
    """Some errors, and further coordinates that are independent and standard normal."""

    def __init__(self, inner: Delta, count: int) -> None:
        self.inner, self.count, self.theta = inner, count, np.pad(inner.theta, (0, count))

    def _at_zero(self, function: Functional) -> Functional:
        return lambda theta: function(np.pad(theta, [(0, 0), (0, self.count)]))

    def covariance(self, matrix: Array) -> Array:
        return self.inner.covariance(matrix)

    def directions(self, times: Array | None) -> Iterator[Array]:
        """Those of the further coordinates alone."""
        for part in chunks(self.count, size=100):
            yield np.eye(
                part.stop - part.start, len(self.theta), len(self.inner.theta) + part.start
            )

    def errors(self, function: Functional, times: Array | None) -> Iterator[Array]:
        yield from self.inner.errors(self._at_zero(function), times)
        yield from super().errors(function, times)

    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        """Effects may be large, so the function is read at their own limits, not by its slopes."""
        estimate, lower, upper = self.inner.band(self._at_zero(function), level, times)
        with np.errstate(invalid="ignore", over="ignore"):
            below, above = (estimate - lower) ** 2, (upper - estimate) ** 2
            for block in self.directions(times):
                ends = [self.theta + side * critical(level) * block for side in (-1, 1)]
                moves = np.array([evaluate(function, own) for own in ends]) - estimate
                below = below + (np.fmin(moves.min(axis=0), 0.0) ** 2).sum(axis=0)
                above = above + (np.fmax(moves.max(axis=0), 0.0) ** 2).sum(axis=0)
            finite = np.isfinite(estimate)
            lower = np.where(finite, estimate - np.sqrt(below), lower)
            return estimate, lower, np.where(finite, estimate + np.sqrt(above), upper)

    def tested(self, function: Functional, level: float, times: Array | None = None) -> Tested:
        """A contrast's error depends on the group's effects, so the two are drawn together."""
        plain = self.inner.tested(self._at_zero(function), level, times)
        inner = self.inner.sample(_DRAWS, np.random.default_rng(0))
        both = with_normals(Draws(self.inner.theta, inner, False), self.count)
        assert isinstance(both, Draws)
        some = both.draws[:5]
        with np.errstate(invalid="ignore"):
            moves = evaluate(function, some) - evaluate(self._at_zero(function), inner[:5])
        if not (depends := (np.abs(moves) > 1e-9 * np.abs(plain[0])).any(axis=0)).any():
            return plain
        drawn = both.tested(function, level, times)
        return cast(Tested, tuple(map(partial(np.where, depends), drawn, plain)))


def with_normals(errors: Uncertainty, count: int) -> Uncertainty:
    """The same errors, for a vector with so many further standard normal coordinates."""
    theta = np.pad(errors.theta, (0, count))
    if not count:
        return errors
    if isinstance(errors, Delta):
        return _WithNormals(errors, count)
    if not isinstance(errors, Draws):
        return Point(theta)
    # Normal quantiles in fixed, scrambled orders: the same answer each time, with little noise.
    rng, draws = np.random.default_rng(0), len(errors.draws)
    even = special.ndtri((np.arange(draws) + 0.5) / draws)
    further = [rng.permutation(even) for _ in range(count)]
    return Draws(theta, np.column_stack([errors.draws, *further]), errors.posterior)


def with_effects_drawn(
    curves: Curves, thetas: Array, rng: np.random.Generator
) -> tuple[Curves, Array]:
    """For the data's own subjects: curves and parameters that hold draws of a fit's effects.

    Its estimates alone are shrunk, and so vary less than the true effects do.
    """
    if (noise := _noise(curves)) is None:
        return curves, thetas
    drawn = np.hstack([thetas, rng.standard_normal((len(thetas), noise.shape[1]))])
    return ShiftedCurves(cast(Regression, curves), {}, thetas.shape[1], noise=noise), drawn
