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
    #: A scorer of the same terms on other nodes, whose covariate columns serve here too.
    like: "Scorer | None" = None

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
        for index, block in enumerate(self.blocks):
            if self.like:
                values, columns = self.like._pieces[index].values, self.like._pieces[index].columns
            else:
                values = [own.values(block.who.x) for own in basis.variables]
                columns = basis.in_covariates(basis.terms, values, len(block.who))
            logs = columns @ (self._own * self.found.theta).T + self.curves.offset
            at = Moments.of(block, time, time.locate(block.times), logs)
            rises = (
                block.by_interval(at.first @ self._own * columns) if len(at.bend) else columns[:0]
            )
            pieces.append(_Piece(block, values, columns, at, rises))
        return pieces

    def _statistics(self, score: Array, cross: Array, own: Array) -> Array:
        """A candidate that the model already spans, or that has no information, scores 0."""
        left = own - ((cross @ self.found.covariance) * cross).sum(axis=1)
        usable = (left > 1e-7 * np.abs(own)) & (left > 1e-8)
        score = score - cross @ self.found.covariance @ self.found.likelihood.gradient
        return np.where(usable, score**2 / np.where(usable, left, 1.0), 0.0)

    def _against(self, knot: float | None) -> list[tuple[Array, Array, Array]]:
        """By block: each episode's integral of a function of time; then, times the likelihood's
        slope, the integrals of that function times each term, and times itself."""
        spline, found = self._splines([knot]), []
        weights = _paired(spline, np.hstack([self._own, spline]), self.curves.time.degree + 1)
        for piece in self._pieces:
            at = piece.at
            products = weights.T @ at.second.reshape(len(at.pull), -1).T
            products *= at.pull
            products[:-1] *= piece.columns.T
            found.append((at.first @ spline[:, 0], products[:-1].T, products[-1]))
        return found

    @cached_property
    def _against_constant(self) -> list[tuple[Array, Array, Array]]:
        return self._against(None)

    def of_terms(self, terms: Sequence[Term]) -> Array:
        """For terms whose knot in time, if any, is already in the basis."""
        basis, knots = self.basis, [split(term)[0] for term in terms]
        score, own = np.zeros((2, len(terms)))
        cross = np.zeros((len(terms), len(basis.terms)))
        for knot in dict.fromkeys(knots):
            index = [at for at, other in enumerate(knots) if other == knot]
            chosen = [terms[at] for at in index]
            against = self._against_constant if knot is None else self._against(knot)
            for piece, (integral, with_terms, with_self) in zip(self._pieces, against, strict=True):
                at, block, (who, times, counts) = piece.at, piece.block, piece.block.events
                new = basis.in_covariates(chosen, piece.values, len(block.who)).T
                score[index] += new @ (at.pull * integral)
                cross[index] -= new @ with_terms
                if len(who):
                    values = [variable.values(who.x) for variable in basis.variables]
                    seen = basis.in_covariates(chosen, values, len(who))
                    score[index] += (counts * basis.in_time([knot], times)[:, 0]) @ seen
                if len(at.bend):
                    rises = block.by_interval(new.T * integral[:, None])
                    cross[index] -= (rises.T * at.bend) @ piece.rises
                    own[index] -= at.bend @ rises**2
                own[index] -= np.square(new, out=new) @ with_self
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
