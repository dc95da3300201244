"""Coefficients from the order of events within small strata, which no stratum's baseline affects.

Under proportional hazards or odds, the chance that one subject fails before another of the same
stratum depends on their covariates alone. The estimate makes the observed orders match those
chances. Where two intervals overlap, the order is taken in expectation under a working model, on
which that expectation depends little: one baseline, which a normal effect moves in each stratum.
The effect's mean follows the stratum's mean covariates, as those are often why it was formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from bayes_ic.arrays import Array
from bayes_ic.data import limits
from bayes_ic.data.rows import Rows
from bayes_ic.inference.newton import FitFailure
from bayes_ic.npmle.problem import StepModel
from bayes_ic.numerics.ops import ARRAYS, exprel2
from bayes_ic.numerics.quadrature import gauss_legendre

#: A stratum with more subjects may be split at random, since further partners add next to nothing.
MOST_PARTNERS = 40
_NODES, _WEIGHTS = gauss_legendre(4)
_EFFECTS, _CHANCES = np.polynomial.hermite_e.hermegauss(7)
_WIDEST = 2.5


def _is_split(rows: Rows) -> Array:
    """By stratum. Where many subjects are alike, it costs less to take all the pairs of rows."""
    return np.bincount(rows.stratum) ** 2 > MOST_PARTNERS * np.bincount(rows.stratum, rows.weight)


def _singly(rows: Rows) -> Rows:
    """A row for each subject of the strata that are split.

    Those who share a row, such as an arm's survivors, would otherwise all land in one set.
    """
    copies = np.where(_is_split(rows)[rows.stratum], rows.weight, 1).astype(int)
    limits.check_rows(int(copies.sum()))
    return replace(rows, weight=rows.weight / copies).take(np.repeat(np.arange(len(rows)), copies))


def _pairs(rows: Rows) -> tuple[Array, Array, Array]:
    """The two rows of each pair, and the reciprocal of the size of the set that they are from."""
    order = np.lexsort([np.random.default_rng(0).uniform(size=len(rows)), rows.stratum])
    stratum = rows.stratum[order]
    place = np.arange(len(rows)) - np.searchsorted(stratum, stratum)
    size = np.bincount(stratum)[stratum]
    part = place * -(-size // MOST_PARTNERS) // size * _is_split(rows)[stratum]
    block = np.cumsum((place == 0) | (np.diff(part, prepend=0) > 0)) - 1
    lags = range(1, np.bincount(block).max(initial=2))
    firsts = [np.flatnonzero(block[:-lag] == block[lag:]) for lag in lags]
    first = np.concatenate(firsts)
    second = np.concatenate([own + lag for lag, own in enumerate(firsts, 1)])
    return order[first], order[second], 1 / np.bincount(block, rows.weight[order])[block[first]]


def _stratum_means(rows: Rows) -> Array:
    """The main directions in which the strata's covariates differ: one for each ten strata."""
    sums = _summed(rows.stratum, np.column_stack([rows.weight, rows.x * rows.weight[:, None]]))
    means = sums[:, 1:] / sums[:, :1]
    means -= np.average(means, axis=0, weights=sums[:, 0])
    scores, sizes, _ = np.linalg.svd(means / np.sqrt(len(means)), full_matrices=False)
    kept = scores[:, sizes > 0.05][:, : len(means) // 10] * np.sqrt(len(means))
    return np.asarray(kept[np.unique(rows.stratum, return_inverse=True)[1]])


@dataclass(frozen=True)
class PairedOrders:
    """The estimating equations. Times are on the working baseline's scale: hazard, or odds."""

    rows: Rows
    link: str
    first: Array
    second: Array
    share: Array
    #: The working model's effects of the strata: their mean for each row, and their SD.
    centre: Array
    spread: float = 0.0

    @classmethod
    def of(cls, model: StepModel, rows: Rows) -> "PairedOrders":
        rows = _singly(rows.in_order())
        means = _stratum_means(rows)
        pooled = replace(rows, x=np.hstack([rows.x, means]), stratum=np.zeros_like(rows.stratum))
        problem = replace(model, strata=1, breslow=False).problem(pooled)
        support, found = problem.whole, problem.maximum().at
        total = support.within(problem.increments(found))
        entry, left, right = (total[place] for place in support.places)
        if np.isinf(left).any():
            raise FitFailure("The working baseline is degenerate.")
        # Under hazards, follow-up may simply stop. Under odds, the rest must be filled in.
        right = np.where(np.isfinite(rows.right), right, left if model.link == "ph" else np.inf)
        centre = means @ found.beta[rows.x.shape[1] :]
        moved = replace(rows, entry=entry, left=left, right=right)
        return cls(moved, model.link, *_pairs(rows), centre)

    def _within_strata(self, spread: float) -> "PairedOrders":
        """The same, on the baseline that gives the pooled one when averaged over such effects."""
        logs = np.linspace(-40, 40, 801)
        each, chance = np.exp(logs[:, None] + spread * _EFFECTS), _CHANCES / _CHANCES.sum()
        hazards = each if self.link == "ph" else np.log1p(each)
        pooled = -special.logsumexp(-hazards, axis=1, b=chance)
        pooled = np.where(pooled < 1e-6, hazards @ chance, pooled)

        def moved(times: Array) -> Array:
            with np.errstate(divide="ignore"):
                hazard = np.log(times if self.link == "ph" else np.log1p(times))
            return np.exp(np.interp(hazard, np.log(pooled), logs, -np.inf, np.inf))

        rows = self.rows
        entry, left, right = map(moved, (rows.entry, rows.left, rows.right))
        return replace(self, rows=replace(rows, entry=entry, left=left, right=right), spread=spread)

    def joint(self, beta: Array) -> tuple[Array, Array]:
        """For each effect of a stratum: the rows' risks, and each pair's likelihood with it."""
        rows, every = self.rows, np.arange(len(self.rows))
        risks = np.exp(rows.x @ beta + self.centre + self.spread * _EFFECTS[:, None])
        beyond = np.array([self._survival(rows.right, every, risk) for risk in risks])
        hazard = risks * (rows.left - rows.entry)
        logs = -hazard if self.link == "ph" else -np.log1p(hazard)
        logs += np.log(np.where(rows.right > rows.left, 1 - beyond, 1.0))
        return risks, logs[:, self.first] + logs[:, self.second] + np.log(_CHANCES)[:, None]

    def _survival(self, times: Array, who: Array, risk: Array) -> Array:
        """The chance of lasting from the left ends to these times."""
        left = self.rows.left[who]
        if self.link == "ph":
            return np.exp(-risk[who] * (times - left))
        return (1 + risk[who] * left) / (1 + risk[who] * times)

    def _time(self, survival: Array, who: Array, risk: Array) -> Array:
        left = self.rows.left[who]
        if self.link == "ph":
            return left - np.log(survival) / risk[who]
        return ((1 + risk[who] * left) / survival - 1) / risk[who]

    def _precedes(self, a: Array, b: Array, risk: Array) -> Array:
        """The chance, given the data, that each ``a`` has its event while ``b`` is at risk."""
        entry, left, right = self.rows.entry, self.rows.left, self.rows.right
        beyond = self._survival(right, np.arange(len(risk)), risk)
        within = np.where(right > left, 1 - beyond, np.inf)

        def lasts(times: Array) -> Array:
            return self._survival(times.clip(left[a], right[a]), a, risk)

        found = (lasts(entry[b]) - lasts(left[b])) / within[a]
        high, low = lasts(left[b]), lasts(right[b])
        both = np.flatnonzero(high > low)
        a, b, low, span = a[both], b[both], low[both], (high - low)[both]
        times = self._time(low + span * _NODES[:, None], a, risk)
        rival = (self._survival(times, b, risk) - beyond[b]) / within[b]
        found[both] += span / within[a] * (_WEIGHTS @ rival)
        return found

    def _expected(self, lead: Array) -> Array:
        """The chance of failing first, with a predictor that is higher by ``lead``."""
        if self.link == "ph":
            return special.expit(lead)
        behind = -np.abs(lead)
        chance = np.exp(behind) * exprel2(ARRAYS, behind) / ARRAYS.exprel(behind) ** 2
        return np.where(lead < 0, chance, 1 - chance)

    @cached_property
    def _differences(self) -> Array:
        return (self.rows.x[self.first] - self.rows.x[self.second]) * self.share[:, None]

    @cached_property
    def _copies(self) -> Array:
        return self.rows.weight[self.first] * self.rows.weight[self.second]

    def _residuals(self, beta: Array) -> Array:
        with np.errstate(all="ignore"):
            risks, logs = self.joint(beta)
            chances, eta = special.softmax(logs, axis=0), self.rows.x @ beta
            ahead, behind = (
                np.nansum(chances * [self._precedes(a, b, risk) for risk in risks], axis=0)
                for a, b in ((self.first, self.second), (self.second, self.first))
            )
            return ahead - (ahead + behind) * self._expected(eta[self.first] - eta[self.second])

    def __call__(self, beta: Array) -> Array:
        return (self._copies * self._residuals(beta)) @ self._differences

    def root(self, start: Array) -> Array:
        found = optimize.root(self, start, options={"factor": 1.0, "diag": np.ones(len(start))})
        if not (np.abs(found.fun) < 1e-8 * self.rows.count).all() or np.abs(found.x).max() > 10:
            raise FitFailure("The orders within strata have no finite estimate.")
        return np.asarray(found.x)

    def _misfit(self, spread: float, beta: Array) -> float:
        with np.errstate(all="ignore"):
            logs = special.logsumexp(self._within_strata(spread).joint(beta)[1], axis=0)
        return float(-logs @ (self._copies * self.share))

    def solved(self) -> tuple["PairedOrders", Array]:
        """The equations with the likeliest spread of the strata, and their root."""
        if not len(self.first):
            raise FitFailure("No stratum has two subjects to compare.")
        beta = self.root(np.zeros(self.rows.x.shape[1]))
        spread = optimize.minimize_scalar(self._misfit, bounds=(0, _WIDEST), args=(beta,)).x
        orders = self._within_strata(float(spread))
        return orders, orders.root(beta)

    def covariance(self, beta: Array) -> Array:
        """The sandwich, in which two pairs are dependent if they share a subject or a cluster."""
        rows, terms = self.rows, self._residuals(beta)[:, None] * self._differences
        if rows.cluster is None:
            ends, sums = (self.first, self.second), np.zeros(rows.x.shape)
            for own, other in (ends, ends[::-1]):
                np.add.at(sums, own, terms * rows.weight[other, None])
            meat = (sums.T * rows.weight) @ sums - (terms.T * self._copies) @ terms
        else:
            a, b = np.sort(rows.cluster[[self.first, self.second]], axis=0)
            terms, apart = terms * self._copies[:, None], a != b
            sums = _summed(np.append(a, b[apart]), np.vstack([terms, terms[apart]]))
            twice = _summed((a * len(rows) + b)[apart], terms[apart])
            meat = sums.T @ sums - twice.T @ twice
        slope = optimize.approx_fprime(beta, self, 1e-6).reshape(len(beta), -1)
        if np.linalg.matrix_rank(slope, 1e-5) < len(beta):
            raise FitFailure("The orders within strata do not determine every coefficient.")
        bread = np.linalg.inv(slope)
        return np.asarray(bread @ meat @ bread.T)


def _summed(keys: Array, values: Array) -> Array:
    """The sum of the rows of ``values`` that have each key."""
    distinct, which = np.unique(keys, return_inverse=True)
    sums = np.zeros((len(distinct), values.shape[1]))
    np.add.at(sums, which, values)
    return sums
