"""Competing risks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bayes_ic.catalogue import SURVEY
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.histories import UNKNOWN_CAUSE, labels_in
from bayes_ic.data.roles import Roles
from bayes_ic.data.states import CAUSES, MAX_STATES, States, label_of
from bayes_ic.data.validation import response_of
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.errors import DataError, listed
from bayes_ic.families.states.base import TransitionModel, family
from bayes_ic.families.states.free import free_estimate
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.results.fitted import Description

FREE, EVENT_FREE = "free", "event-free"


class CompetingRisks(TransitionModel):
    r"""Several kinds of event, of which the first to happen ends follow-up.

    Each cause :math:`k` has a hazard :math:`h_k(t \mid x) = h_{0k}(t) e^{x'\beta_k}`. An event of
    that cause in :math:`(L, R]` has the chance

    .. math:: \int_L^R S(u \mid x) \, h_k(u \mid x) \, du,

    where :math:`S` is survival from all causes. That does not factor by cause, so fitting each with
    the others censored would be wrong. The coefficients are log cause-specific hazard ratios.

    Parameters
    ----------
    $formula_and_data
    cause : str
        The column of each event's cause, which also names its transition. If it is missing, any
        cause is taken as possible. A censored row may have nothing there, or any other label.
    $transitions
    $shared

    Notes
    -----
    ``baseline="free"`` gives the NPMLE of the cumulative incidences, with bootstrap limits. The
    right side then names groups, as for ``Turnbull``.

    $transition_priors

    References
    ----------
    Hudgens, M. G., Satten, G. A. and Longini, I. M. (2001). Nonparametric maximum likelihood
    estimation for competing risks survival data subject to interval censoring and truncation.
    *Biometrics* 57, 74-80.

    Examples
    --------
    >>> from scipy import stats
    >>> import bayes_ic as bi
    >>> laws = {"relapse": stats.weibull_min(1.5, scale=4), "death": stats.expon(scale=10)}
    >>> x, effects = {"x": [0, 1] * 1000}, {"relapse: x": -0.5}
    >>> data = bi.simulate(x, effects, baseline=laws, visits=range(1, 7), random_seed=1)
    >>> model = bi.CompetingRisks("Interval(left, right) ~ x", data, "cause", baseline="weibull")
    >>> model.fit().coef.round(1).to_dict()
    {'relapse: x': -0.5, 'death: x': -0.1}
    """

    methods: tuple[str, ...] = ("reml", "mle", "npmle")
    _family = family(
        "competing", "Competing risks", "Each cause has a hazard of its own.", takes=SURVEY
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        cause: str,
        *,
        baseline: str | Mapping[Any, str] = "spline",
        knots: Any = None,
        cuts: Any = None,
        terms: Mapping[Any, str] | None = None,
        shared: str | Mapping[Any, str] | None = None,
        sets: Mapping[Any, Any] | None = None,
        **common: Unpack[Shared],
    ) -> None:
        self._is_free = isinstance(baseline, str) and baseline == FREE
        unused = {"knots": knots, "cuts": cuts, "terms": terms, "shared": shared}
        unused |= {name: common.get(name) for name in ("frailty", "paths", "id", "priors")}
        if self._is_free and (idle := [name for name, own in unused.items() if own is not None]):
            raise ValueError(f"baseline='free' has only groups, and no use for {listed(idle)}.")
        self._given = cause, terms, shared, sets
        own = {"baseline": baseline, "knots": knots, "cuts": cuts}
        super().__init__(formula, data, own, **common)

    def _roles(self, given: Roles, data: Table) -> Roles:
        cause, terms, shared, sets = self._given
        frame = columns.as_frame(data)
        labels = labels_in(columns.column(frame, cause, "cause"))
        ends = response_of(given, frame)
        found = labels[np.isfinite(ends.right)].cat.remove_unused_categories().cat.categories
        causes = [own for own in found if own not in map(label_of, sets or ())]
        if not 0 < len(causes) < MAX_STATES:
            raise DataError(
                f"The events have {len(causes):,} different values of {cause!r}. Give each a "
                f"cause, of which there may be {MAX_STATES - 1}."
            )
        if taken := {EVENT_FREE, UNKNOWN_CAUSE} & {*causes}:
            raise DataError(
                f"{cause!r} is {listed(taken)} for some events. Leave an unknown cause empty, and "
                "give a censored subject no right end."
            )
        moves = {name: (0, at) for at, name in enumerate(causes, 1)}
        states = States((EVENT_FREE, *causes), moves, CAUSES, column=cause).with_sets(sets)
        states = states.with_sets({UNKNOWN_CAUSE: causes}).with_terms(terms, shared)
        return replace(given, states=states, by_group=self._is_free)

    def _prepare(self) -> None:
        if self._is_free:
            self.methods = ("npmle",)
        else:
            super()._prepare()

    @property
    def _description(self) -> Description:
        found = super()._description
        return replace(found, effect="none", follows_paths=False) if self._is_free else found

    def _fit_npmle(self) -> Estimate:
        return free_estimate(self._data)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        if self._is_free:
            raise ValueError(
                "baseline='free' has no posterior. The nearest is baseline='piecewise', with the "
                "groups as strata=."
            )
        return super()._posterior(priors)
