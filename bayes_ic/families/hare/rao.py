"""Rao's score statistics for functions that might join a fitted basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.families.hare.basis import Basis, HareCurves, Term, split
from bayes_ic.inference.newton import Maximum
from bayes_ic.kernels.tensor import Block, Moments


def _paired(first: Array, second: Array, bands: int) -> Array:
    """Weights on the banded moments that give the integral of each first times each second.

    Both hold B-spline coefficients in columns, which broadcast against each other.
    """
    size = len(first)
    found = np.zeros((size, bands, *np.broadcast_shapes(first.shape[1:], second.shape[1:])))
    for k in range(bands):
        found[: size - k, k] = first[: size - k] * second[k:] + (
            first[k:] * second[: size - k] if k else 0
        )
    return found.reshape(size * bands, *found.shape[2:])


@dataclass(frozen=True)
class _Piece:
    """One block at the fitted model."""

    block: Block
    values: list[Array]
    columns: Array
    at: Moments
    #: The slope of each interval's rise in each term.
    rises: Array


@dataclass(frozen=True)
class Scorer:
    blocks: list[Block]
    curves: HareCurves
    found: Maximum

    @property
    def basis(self) -> Basis:
        return self.curves.basis

    def _splines(self, knots: Sequence[float | None]) -> Array:
        return self.curves.time.express(lambda times: self.basis.in_time(knots, times))

    @cached_property
    def _own(self) -> Array:
        return self._splines([split(term)[0] for term in self.basis.terms])

    @cached_property
    def _pieces(self) -> list[_Piece]:
        basis, time, pieces = self.basis, self.curves.time, []
        for block in self.blocks:
            values = [own.values(block.who.x) for own in basis.variables]
            columns = basis.in_covariates(basis.terms, values, len(block.who))
            logs = columns @ (self._own * self.found.theta).T + self.curves.offset
            at = Moments.of(block, time, time.locate(block.times), logs)
            pieces.append(
                _Piece(
                    block, values, columns, at, block.by_interval(at.first @ self._own * columns)
                )
            )
        return pieces

    def _statistics(self, score: Array, cross: Array, own: Array) -> Array:
        """A candidate that the model already spans, or that has no information, scores 0."""
        left = own - ((cross @ self.found.covariance) * cross).sum(axis=1)
        usable = (left > 1e-7 * np.abs(own)) & (left > 1e-8)
        score = score - cross @ self.found.covariance @ self.found.likelihood.gradient
        return np.where(usable, score**2 / np.where(usable, left, 1.0), 0.0)

    def of_terms(self, terms: Sequence[Term]) -> Array:
        """For terms whose knot in time, if any, is already in the basis."""
        basis, knots = self.basis, [split(term)[0] for term in terms]
        score, own, cross = (
            np.zeros(len(terms)),
            np.zeros(len(terms)),
            np.zeros((len(terms), len(basis.terms))),
        )
        for knot in dict.fromkeys(knots):
            index = [at for at, other in enumerate(knots) if other == knot]
            chosen, spline, bands = (
                [terms[at] for at in index],
                self._splines([knot]),
                self.curves.time.degree + 1,
            )
            weights = _paired(spline, np.hstack([self._own, spline]), bands)
            for piece in self._pieces:
                at, block, (who, times, counts) = piece.at, piece.block, piece.block.events
                new = basis.in_covariates(chosen, piece.values, len(block.who)).T
                seen = basis.in_covariates(
                    chosen, [v.values(who.x) for v in basis.variables], len(who)
                )
                integral = at.first @ spline[:, 0]
                products = at.second.reshape(len(integral), -1) @ weights * at.pull[:, None]
                rises = (
                    block.by_interval(new.T * integral[:, None])
                    if len(at.bend)
                    else np.zeros((0, len(index)))
                )
                score[index] += (
                    new @ (at.pull * integral)
                    + (counts * basis.in_time([knot], times)[:, 0]) @ seen
                )
                cross[index] -= (
                    new @ (products[:, :-1] * piece.columns) + (rises.T * at.bend) @ piece.rises
                )
                own[index] -= (new * new) @ products[:, -1] + at.bend @ rises**2
        return self._statistics(score, cross, own)

    def of_time_knots(self, knots: Sequence[float]) -> Array:
        """For new knots in time, which must be among the nodes of ``curves``."""
        splines, bands = self._splines(knots), self.curves.time.degree + 1
        with_own, with_self = (
            _paired(splines[:, :, None], self._own[:, None], bands),
            _paired(splines, splines, bands),
        )
        score, own, cross = (
            np.zeros(len(knots)),
            np.zeros(len(knots)),
            np.zeros((len(knots), len(self.basis.terms))),
        )
        for piece in self._pieces:
            at, (_, times, counts) = piece.at, piece.block.events
            second, rises = (
                at.second.reshape(len(at.pull), -1),
                piece.block.by_interval(at.first) @ splines,
            )
            score += at.pull @ at.first @ splines + counts @ self.basis.in_time(knots, times)
            cross -= np.einsum(
                "bj,bqj->qj", second.T @ (piece.columns * at.pull[:, None]), with_own
            )
            cross -= (rises.T * at.bend) @ piece.rises
            own -= at.pull @ second @ with_self + at.bend @ rises**2
        return self._statistics(score, cross, own)
