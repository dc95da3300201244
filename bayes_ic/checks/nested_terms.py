"""Whether one fit's smooths, offset and random effects are among another's."""

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.groupings import lies_within
from bayes_ic.data.observations import Observations
from bayes_ic.likelihood.integrated import integrated_term
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.results.fitted import Fitted
from bayes_ic.terms.integrated import IntegratedEffects


def _columns(data: Observations) -> Array:
    """Those of the smooths and the offset, for each subject."""
    extras = data.design.extras
    places = [at for own in extras.smooths for at in own.columns]
    places += [] if extras.offset is None else [extras.offset]
    return data.standardised.x[:, places][data.expanded]


def _integrated(fitted: Fitted) -> IntegratedEffects | None:
    return integrated_term(fitted.regression) if fitted.data.groupings else None


def _entries(fitted: Fitted) -> list[frozenset[tuple[frozenset[str], str]]]:
    """For each parameter of the effects' covariance, the one effect or two that it belongs to."""
    if (term := _integrated(fitted)) is None:
        return []
    names = [(frozenset(own.grouping.columns), own.name) for own in term.effects]
    return [frozenset({names[a], names[b]}) for a, b in zip(*term.entries, strict=True)]


def _groups(data: Observations) -> dict[frozenset[str], Array]:
    codes = () if data.table.group is None else data.table.group[data.expanded].T
    return {frozenset(own.columns): at for own, at in zip(data.groupings, codes, strict=True)}


def shared_spread(small: Fitted, large: Fitted) -> Array:
    """Which of the larger fit's variances and correlations the smaller has too."""
    shared = _entries(small)
    return np.array([own in shared for own in _entries(large)], dtype=bool)


def added_variances(small: Fitted, large: Fitted) -> int:
    return sum(len(own) == 1 for own in set(_entries(large)) - set(_entries(small)))


def integrated_otherwise(small: Fitted, large: Fitted) -> bool:
    """Whether only the larger uses Laplace's approximation, whose error would pass for a gain."""
    first, second = _integrated(small), _integrated(large)
    return first is not None and second is not None and second.nodes == 1 < first.nodes


def outcomes_differ(small: Fitted, large: Fitted) -> str | None:
    """The reason why the two describe different kinds of study, if any."""
    first, second = small.data.roles, large.data.roles
    if first.parts.keys() != second.parts.keys():
        return "only one has cure= or prevalent=, and a share of 0 has no chi-squared test"
    facts = [(own.cure_type or "mixture", own.growth or 0, own.rates) for own in (first, second)]
    return None if facts[0] == facts[1] else "they differ in cure_type, growth or error rates"


def terms_differ(small: Fitted, large: Fitted) -> str | None:
    """The reason why these terms of the first fit are not a case of the second's, if any."""
    first, second = (
        {part: x for part, data in views.items() if (x := _columns(data)).size}
        for views in ({MAIN: own.data} | own.data.parts for own in (small, large))
    )
    if [(part, x.shape) for part, x in first.items()] != [
        (part, x.shape) for part, x in second.items()
    ] or not all(map(np.allclose, first.values(), second.values())):
        return "their smooths or offsets differ (smooths() tests a smooth)"
    if not set(_entries(small)) <= set(_entries(large)):
        return "it has a random effect or a correlation that the second lacks"
    theirs = _groups(large.data)
    for name, codes in _groups(small.data).items():
        if not (lies_within(codes, theirs[name]) and lies_within(theirs[name], codes)):
            return "their groups differ"
    if integrated_otherwise(small, large):
        baselines = {sum(own.regression.hazard.sizes.values()) for own in (small, large)}
        if len(baselines) > 1:
            return "they differ both in their grouping factors and in their baselines"
    return None
