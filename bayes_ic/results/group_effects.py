"""The estimated effects of each group."""

from typing import cast

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.likelihood.regression import block_name
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.group_terms import group_terms
from bayes_ic.results.uncertainty import check_level, critical, quantiles
from bayes_ic.terms.groups import GroupTerm
from bayes_ic.terms.integrated import EstimatedEffects, IntegratedEffects


def _of_a_fit(fitted: Fitted, term: IntegratedEffects, level: float) -> list[Array]:
    """Their errors allow for that of theta, which moves all the effects together."""
    known = cast(EstimatedEffects, term.estimated)
    covariance = fitted.uncertainty.covariance(np.eye(len(known.centre)))
    through_theta = ((known.slopes @ covariance) * known.slopes).sum(axis=1)
    se = np.sqrt(through_theta.clip(0) + (known.noise**2).sum(axis=1))
    margin = critical(level) * se
    figures = np.array([known.values, se, known.values - margin, known.values + margin])
    places = term.positions(np.arange(max(term.levels))[:, None])
    return [figures[:, places[: term.levels[own], at]] for at, own in enumerate(term.factor)]


def _among_parameters(fitted: Fitted, part: str, term: GroupTerm, level: float) -> list[Array]:
    found, errors = [], fitted.uncertainty
    for effect in term.effects:
        place = fitted.regression.places[block_name(part, effect.block)]
        if errors.posterior:
            draws = fitted.posterior.draws[:, place]
            limits = quantiles(draws, [(1 - level) / 2, (1 + level) / 2])
            found.append(np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *limits]))
        else:
            values = errors.theta[place]
            se = np.sqrt(np.diag(errors.covariance(np.eye(place.stop)[place])))
            margin = critical(level) * se
            found.append(np.array([values, se, values - margin, values + margin]))
    return found


def group_effects(fitted: Fitted, level: float) -> pd.DataFrame:
    check_level(level)
    if not fitted.data.groupings:
        raise ValueError("This model has no random effects. Add (1 | group) to its formula.")
    tables = []
    for part, term in group_terms(fitted.regression).items():
        if isinstance(term, IntegratedEffects):
            each = _of_a_fit(fitted, term, level)
        else:
            each = _among_parameters(fitted, part, term, level)
        labels = fitted.data.parts.get(part, fitted.data).group_labels
        for effect, figures in zip(term.effects, each, strict=True):
            names = {"group": effect.grouping.name, "level": labels[effect.factor]}
            values = dict(zip(("estimate", "se", "lower", "upper"), figures, strict=True))
            tables.append(pd.DataFrame(names | {"term": block_name(part, effect.name)} | values))
    if len({own["level"].dtype for own in tables}) > 1:  # or whole numbers would become floats
        tables = [own.astype({"level": object}) for own in tables]
    return pd.concat(tables, ignore_index=True)
