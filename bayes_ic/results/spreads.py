"""The SDs and correlations of random effects, which are not linear in the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.likelihood.regression import block_name
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.group_terms import group_terms, places_within
from bayes_ic.results.uncertainty import critical
from bayes_ic.terms.groups import GroupTerm
from bayes_ic.terms.integrated import SPREAD, IntegratedEffects

#: An SD that moves the predictor by less than this is 0, and a correlation so near 1 is 1.
_NOTHING = 1e-3


def _pairs(term: GroupTerm) -> list[tuple[int, int]]:
    return [(at, other) for at, effect in enumerate(term.effects) for other in effect.partners]


def _correlations(term: GroupTerm, roots: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        unit = roots / np.linalg.norm(roots, axis=-1, keepdims=True)
    rows, columns = np.reshape(_pairs(term), (-1, 2)).astype(int).T
    return np.asarray((unit[..., rows, :] * unit[..., columns, :]).sum(axis=-1))


@dataclass(frozen=True)
class Correlations:
    """As a table of quantities: their ``names``, and their values at any parameters."""

    #: By the name of their part.
    terms: dict[str, GroupTerm]
    places: Mapping[str, slice]

    @classmethod
    def of(cls, fitted: Fitted) -> "Correlations":
        return cls(group_terms(fitted.regression), fitted.interpretation.places)

    @property
    def names(self) -> list[str]:
        return [
            block_name(part, term.effects[at].pair("cor", term.effects[other]))
            for part, term in self.terms.items()
            for at, other in _pairs(term)
        ]

    def __call__(self, theta: Array) -> Array:
        flat = theta.reshape(-1, theta.shape[-1])
        each = [
            _correlations(term, term.root(flat, places_within(part, self.places)))
            for part, term in self.terms.items()
        ]
        return np.hstack(each).reshape(*theta.shape[:-1], len(self.names))


def _is_zero(term: IntegratedEffects, root: Array) -> Array:
    return np.asarray(np.linalg.norm(root, axis=1) * term.units < _NOTHING)


def boundary_notes(term: IntegratedEffects, root: Array) -> list[str]:
    zero = _is_zero(term, root)
    notes = [
        f"{effect.sd} is estimated at 0: the groups differ no more than chance would have them."
        for effect, flag in zip(term.effects, zero, strict=True)
        if flag
    ]
    for (at, other), value in zip(_pairs(term), _correlations(term, root), strict=True):
        if abs(value) > 1 - _NOTHING**2 and not zero[[at, other]].any():
            name = term.effects[at].pair("cor", term.effects[other])
            notes.append(
                f"{name} is estimated at {value:.0f}: the data cannot tell the two effects apart. "
                "With || for |, it is held at 0."
            )
    return notes


def fitted_spreads(fitted: Fitted, level: float) -> tuple[list[str], dict[str, Array]]:
    """Names, and the estimates with their errors and limits.

    An SD's limits are Wald's for asinh(sd / se). That is its log when it is well away from 0, and
    yet gives an SD of 0 an upper limit. A correlation's are Wald's for Fisher's z.
    """
    correlations, errors = Correlations.of(fitted), fitted.uncertainty
    if fitted.data.has_states:  # its SDs are among its parameters, and it has no correlations
        return [], dict.fromkeys(("estimate", "se", "lower", "upper"), np.empty(0))
    term, places = cast(IntegratedEffects, correlations.terms[MAIN]), correlations.places
    theta, place, z = errors.theta, places[SPREAD], critical(level)
    root, (rows, columns) = term.root(theta[None], places)[0], term.entries
    zero, sd = _is_zero(term, root), np.linalg.norm(root, axis=1)
    direction = np.where(zero[:, None], np.eye(len(sd)), root / np.maximum(sd, 1e-300)[:, None])
    slopes = np.zeros((len(sd), place.stop))
    slopes[rows, np.arange(place.start, place.stop)] = direction[rows, columns] / term.units[rows]
    steps = 1e-6 * np.eye(place.stop, len(theta))
    moves = (correlations(theta + steps) - correlations(theta - steps)).T / 2e-6
    errors_of = np.diag(errors.covariance(np.vstack([slopes, np.nan_to_num(moves)])))
    se, se_of_cor = np.split(np.sqrt(errors_of.clip(0)), [len(sd)])
    sd, sides = np.where(zero, 0.0, sd), np.array([[-z], [z]])
    lost = np.array([zero[list(pair)].any() for pair in _pairs(term)], dtype=bool)
    cor = np.where(lost, np.nan, correlations(theta).clip(-1, 1))
    se_of_cor[~(np.abs(cor) < 1 - _NOTHING**2)] = np.nan
    with np.errstate(all="ignore"):
        of_sd = (se * np.sinh(np.arcsinh(sd / se) + sides * se / np.hypot(sd, se))).clip(0)
        of_cor = np.tanh(np.arctanh(cor) + sides * se_of_cor / (1 - cor**2))
    lower, upper = np.hstack([of_sd, of_cor])
    figures = {
        "estimate": np.append(sd, cor),
        "se": np.append(np.where(zero, np.nan, se), se_of_cor),
    }
    names = [effect.sd for effect in term.effects] + correlations.names
    return names, figures | {"lower": lower, "upper": upper}
