"""Rao's score statistics for functions that might join a fitted basis."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.families.hare.basis import TIME, BasisFactor, BasisFunction, split
from bayes_ic.families.hare.episodes import Moments, paired
from bayes_ic.families.hare.likelihood import BasisLikelihood
from bayes_ic.inference.newton import Maximum
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.threads import each

#: For each candidate, a block's share of its score, its curvature with each term, and its own.
type Shares = tuple[Array, Array, Array]


class Scorer:
    def __init__(self, likelihood: BasisLikelihood, found: Maximum) -> None:
        self._likelihood, self._found = likelihood, found
        self._moments = partial(likelihood.moments, found.theta)
        self._against_constant: dict[int, Shares] = {}
        self._scored: dict[BasisFunction, Shares] = {}

    def of_terms(self, terms: Sequence[BasisFunction]) -> Array:
        """For terms whose knot in time, if any, is already in the basis."""
        return self._statistics(terms, partial(self._terms_in_block, terms))

    def of_time_knots(self, knots: Sequence[float]) -> Array:
        finer = self._likelihood.with_nodes(knots)
        terms = [(BasisFactor(TIME, knot),) for knot in knots]
        return self._statistics(terms, partial(_knots_in_block, finer, self._found.theta, knots))

    def with_term(self, term: BasisFunction) -> Derivatives:
        """The log-likelihood with one more term, which has been scored, at a coefficient of 0."""
        (score, cross, own), at = self._scored[term], self._found.likelihood
        hessian = np.block([[np.asarray(at.hessian), cross[:, None]], [cross, own]])
        return Derivatives(at.value, np.append(at.gradient, score), hessian)

    def _statistics(
        self, terms: Sequence[BasisFunction], of_block: Callable[[int], Shares]
    ) -> Array:
        """A candidate that the model already spans, or that has no information, scores 0."""
        shares, found = each(of_block, range(len(self._likelihood.columns))), self._found
        score, cross, own = (np.sum(own, axis=0) for own in zip(*shares, strict=True))
        cross = cross[:, self._likelihood.back]
        self._scored.update(zip(terms, zip(score, cross, own, strict=True), strict=True))
        left = -own - ((cross @ found.covariance) * cross).sum(axis=1)
        usable = (left > 1e-7 * np.abs(own)) & (left > 1e-8)
        score = score + cross @ found.covariance @ found.likelihood.gradient
        return np.where(usable, score**2 / np.where(usable, left, 1.0), 0.0)

    def _against(self, spline: Array, at: int) -> Shares:
        """By unit, for a function of time that is still to be multiplied by its column."""
        model, moments = self._likelihood, self._moments(at)
        curvature = moments.curvature(spline, np.hstack([model.functions, spline]))
        return moments.slope(spline)[0], model.by_term(curvature[:-1], at), curvature[-1]

    def _terms_in_block(self, terms: Sequence[BasisFunction], at: int) -> Shares:
        model, moments, basis = self._likelihood, self._moments(at), self._likelihood.basis
        block, values, columns, _ = model.columns[at]
        (who, times, counts), knots = block.events, [split(term)[0] for term in terms]
        (score, own), cross = np.zeros((2, len(terms))), np.zeros((len(terms), len(columns)))
        for knot in dict.fromkeys(knots):
            index = [place for place, other in enumerate(knots) if other == knot]
            chosen, spline = [terms[place] for place in index], model.splines([knot])
            if knot is None and at not in self._against_constant:
                self._against_constant[at] = self._against(spline, at)
            slope, with_terms, with_self = (
                self._against_constant[at] if knot is None else self._against(spline, at)
            )
            new = basis.in_covariates(chosen, values, len(block.who)).T
            score[index], cross[index] = new @ slope, new @ with_terms.T
            if len(who):
                seen = basis.of_subjects(chosen, who.x)
                score[index] += (counts * basis.in_time([knot], times)[:, 0]) @ seen
            if block.is_split:
                more = _coupling(model, moments, at, moments.coupled(spline, new))
                cross[index], own[index] = cross[index] + more[0], more[1]
            own[index] += np.square(new, out=new) @ with_self
        return score, cross, own


def _coupling(model: BasisLikelihood, moments: Moments, at: int, new: Array) -> tuple[Array, Array]:
    """The curvature that comes of intervals, given the slopes of their rises in the candidates."""
    old = moments.coupled(model.functions[:, model.function], model.columns[at].terms)
    return (new * moments.bend) @ old.T, new**2 @ moments.bend


def _knots_in_block(
    model: BasisLikelihood, theta: Array, knots: Sequence[float], at: int
) -> Shares:
    """These candidates have no covariates, so the units can be summed before all else."""
    (block, _, columns, _), moments = model.columns[at], model.moments(theta, at)
    splines, (_, times, counts) = model.splines(knots), block.events
    bands = model.time.degree + 1
    with_terms = paired(splines[:, :, None], model.functions[:, None, model.function], bands)
    cross, own = _coupling(model, moments, at, moments.coupled(splines))
    summed = columns @ moments.second
    return (
        moments.slope(splines).sum(axis=1) + counts @ model.basis.in_time(knots, times),
        cross + np.einsum("jb,bqj->qj", summed, with_terms),
        own + summed[0] @ paired(splines, splines, bands),
    )
