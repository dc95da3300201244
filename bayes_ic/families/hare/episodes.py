"""The rows as the search sees them: episodes, with the integrals that score a new function."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.moments import spline_moments
from bayes_ic.likelihood.episodes import Episodes, panels
from bayes_ic.numerics.caching import jit
from bayes_ic.numerics.ops import log_chance_expansion
from bayes_ic.threads import parts


class UnitEpisodes(NamedTuple):
    """Episodes, each of which belongs to one of a run of a block's units."""

    units: slice
    times: Array
    #: Where an episode is a node of a quadrature rule, its weight there; and that of its row.
    rule: Array
    weight: Array

    @classmethod
    def of(cls, episodes: Episodes, first: int, rows: Rows) -> "UnitEpisodes":
        units = slice(first, first + len(episodes.owner))
        times = np.array([episodes.start, episodes.stop])
        return cls(units, times, episodes.weight, rows.weight[episodes.owner])


@dataclass(frozen=True)
class RowEpisodes:
    """Some rows as units with fixed covariates: the rows themselves, or their paths' episodes."""

    rows: Rows
    who: Subjects
    survived: UnitEpisodes
    #: Those that may hold an event, and where each row's begin among them.
    bounded: UnitEpisodes
    starts: Array

    @classmethod
    def cover(cls, rows: Rows, kinks: Array, size: int = 16_384) -> list["RowEpisodes"]:
        if rows.paths is not None:
            rows = replace(rows, paths=panels(rows.paths, kinks))
            assert rows.paths is not None
            size = max(1, size * (len(rows.paths.first) - 1) // len(rows.paths.start))
        if len(rows) > size / 2:  # threads share an even number of blocks better
            size = math.ceil(len(rows) / (2 * math.ceil(len(rows) / size / 2)))
        return [cls._of(rows.take(part)) for part in parts(len(rows), size)]

    @classmethod
    def _of(cls, rows: Rows) -> "RowEpisodes":
        # In this order the rows with an interval are neighbours, and so are those who survived.
        lived, is_bounded = rows.left > rows.entry, rows.ends > rows.left
        rows = rows.take(np.lexsort((lived != is_bounded, lived)))
        survived = Episodes.of(rows, rows.entry, rows.left)
        bounded = Episodes.of(rows, rows.left, rows.ends)
        who: Subjects
        if rows.paths is None:
            who, firsts = rows, (int(np.sum(~lived)), int(np.sum(~lived & ~is_bounded)))
        else:
            who, firsts = Subjects.joined([survived.who, bounded.who]), (0, len(survived.owner))
        both = UnitEpisodes.of(survived, firsts[0], rows), UnitEpisodes.of(bounded, firsts[1], rows)
        return cls(rows, who, *both, np.flatnonzero(np.diff(bounded.owner, prepend=-1)))

    @cached_property
    def events(self) -> tuple[Subjects, Array, Array]:
        """Who had an exact event, when, and with what weight."""
        own = self.rows.take(np.flatnonzero(self.rows.exact))
        return own.at(own.left), own.left, own.weight

    @property
    def is_split(self) -> bool:
        """Whether an interval spans several units, and so ties them together."""
        return len(self.starts) < len(self.bounded.weight)

    def by_interval(self, values: Array) -> Array:
        """Sum the bounded episodes' values, which lie along the last axis, by row."""
        return np.add.reduceat(values, self.starts, axis=-1) if self.is_split else values


@jit(nogil=True)
def _add_weighted(values: Array, weights: Array, total: Array) -> None:
    """NumPy is slow along such short rows."""
    for row in range(len(values)):
        for column in range(values.shape[1]):
            total[row, column] += weights[row] * values[row, column]


@dataclass(frozen=True)
class Moments:
    """A block's log-likelihood, with its derivatives in each unit's own spline in time.

    A spline is given by its coefficients along the first axis, and results have units on the last.
    """

    block: RowEpisodes
    value: float
    #: The slope in the coefficients, and the bands of that part of the curvature which is banded.
    first: Array
    second: Array
    #: The bounded episodes' integrals of the B-splines, and the curvature in each interval's rise.
    rises: Array
    bend: Array

    @classmethod
    def of(
        cls, block: RowEpisodes, time: BSplines, located: list[tuple[Array, Array]], logs: Array
    ) -> "Moments":
        survived, bounded = both = block.survived, block.bounded
        integrals = [
            spline_moments(*at, own.rule, logs[own.units], time.widths, time.pieces)
            for own, at in zip(both, located, strict=True)
        ]
        spent, rise = (own @ np.ones(time.size) for own, _ in integrals)
        log_chance, slope, bend = log_chance_expansion(block.by_interval(rise))
        weight = bounded.weight[block.starts]
        pulls = -survived.weight, np.repeat(weight * slope, np.diff(block.starts, append=len(rise)))
        first, second = np.zeros(logs.shape), np.zeros((len(logs), time.size * (time.degree + 1)))
        for own, pull, (once, twice) in zip(both, pulls, integrals, strict=True):
            _add_weighted(once, pull, first[own.units])
            _add_weighted(twice.reshape(len(pull), second.shape[1]), pull, second[own.units])
        value = weight @ log_chance - survived.weight @ spent
        return cls(block, value, first, second, integrals[1][0], weight * bend)

    def slope(self, splines: Array) -> Array:
        return np.asarray(splines.T @ self.first.T)

    def curvature(self, spline: Array, others: Array) -> Array:
        """Between a spline and each of some others. It leaves out ``coupled``."""
        weights = paired(spline, others, self.second.shape[1] // len(spline))
        found = weights.T @ self.second.T
        if not self.block.is_split:
            slopes = np.hstack([spline, others]).T @ self.rises.T
            slopes[1:] *= slopes[0] * self.bend
            found[:, self.block.bounded.units] += slopes[1:]
        return np.asarray(found)

    def coupled(self, splines: Array, columns: Array | None = None) -> Array:
        """The slope of each split interval's rise in some splines, times columns of covariates."""
        slopes = splines.T @ self.rises.T
        own = self.block.bounded.units
        return self.block.by_interval(slopes if columns is None else slopes * columns[:, own])


def paired(first: Array, second: Array, bands: int) -> Array:
    """Weights on the banded moments that give the integral of each first times each second.

    Both hold B-spline coefficients in columns, which broadcast against each other.
    """
    size = len(first)
    found = np.zeros((size, bands, *np.broadcast_shapes(first.shape[1:], second.shape[1:])))
    for k in range(bands):
        found[: size - k, k] = first[: size - k] * second[k:]
        if k:
            found[: size - k, k] += first[k:] * second[: size - k]
    return found.reshape(size * bands, *found.shape[2:])
