"""Any states, seen at visits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from bayes_ic.data.columns import Table
from bayes_ic.data.roles import Roles
from bayes_ic.data.states import VISITS, States, several
from bayes_ic.engine.arguments import Shared
from bayes_ic.families.states.base import TransitionModel, family

_FAMILY = family(
    "multistate",
    "Multi-state",
    "Subjects move between states as a Markov process, which is seen at visits.",
    takes=frozenset(),
)


class MultiState(TransitionModel):
    r"""A Markov process on any graph of states, which is seen at visits.

    The rate of moving from :math:`j` to :math:`k` is :math:`h_{jk}(t) e^{x'\beta_{jk}}`. From
    those rates come the chances :math:`P(s, t)` of each state at one visit given that at the last,
    and a subject contributes

    .. math:: \prod_i P(t_{i-1}, t_i)[s_{i-1}, s_i],

    summed over any true states that are not known. The coefficients are log hazard ratios.

    Parameters
    ----------
    formula : str
        Such as ``"State(time, state) ~ treatment + age"``. A covariate that changes keeps each
        visit's value until the next.
    data : DataFrame or dict
        A row for each visit, in any order. A subject enters at its first.
    transitions : list of str
        The moves that can happen in an instant, such as ``["well->ill", "ill->dead"]``. The first
        begins in the state from which predictions start.
    exact : str or list, optional
        The states whose beginning is seen when it happens, as a death is.
    misclassified : list or dict, optional
        Errors such as ``"ill->well"``, for someone ill who is taken for well. A list's chances are
        estimated, and a dict gives known ones.
    initial : list or dict, optional
        If first visits can be wrong too: the states in which subjects may start. A list's chances
        are estimated, and a dict gives known ones.
    certain : str, optional
        The column that marks the visits which cannot be wrong.
    $transitions
    $shared

    Notes
    -----
    $transition_priors
    Each ``misclassified[ill->well]`` and ``initial[ill]`` takes a Beta prior.

    References
    ----------
    Kalbfleisch, J. D. and Lawless, J. F. (1985). The analysis of panel data under a Markov
    assumption. *Journal of the American Statistical Association* 80, 863-871.

    Jackson, C. H. (2011). Multi-state models for panel data: the msm package for R. *Journal of
    Statistical Software* 38(8), 1-28.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data, moves = bi.datasets.load("psor"), ["1->2", "2->3", "3->4"]
    >>> model = bi.MultiState("State(time, state) ~ 1", data, moves, id="id", baseline="weibull")
    >>> model.fit().probabilities(times=10)[["state", "estimate"]].round(2)
      state  estimate
    0     1      0.38
    1     2      0.26
    2     3      0.14
    3     4      0.22
    """

    _family = replace(_FAMILY, supports=_FAMILY.supports - {"entry"})

    def __init__(
        self,
        formula: str,
        data: Table,
        transitions: Sequence[Any],
        *,
        exact: Any = None,
        misclassified: Sequence[str] | Mapping[str, float] | None = None,
        initial: Sequence[Any] | Mapping[Any, float] | None = None,
        certain: str | None = None,
        baseline: str | Mapping[str, str] = "spline",
        knots: Any = None,
        cuts: Any = None,
        terms: Mapping[str, str] | None = None,
        shared: str | Mapping[Any, str] | None = None,
        sets: Mapping[Any, Any] | None = None,
        **common: Unpack[Shared],
    ) -> None:
        if common.get("id") is None:
            raise ValueError("Give id=, the column that says whose visit each row is.")
        if common.get("closed", "right") != "right":
            raise ValueError("closed= is for intervals, and MultiState has visits.")
        if certain is not None and not misclassified:
            raise ValueError("certain= goes with misclassified=. Without it all visits are.")
        states = States.of(transitions, VISITS).with_sets(sets).with_terms(terms, shared)
        seen = tuple(sorted({states.state(own, "exact") for own in several(exact)}))
        states = replace(states, exact=seen, column=certain)
        self._states = states.with_errors(misclassified, initial)
        own = {"baseline": baseline, "knots": knots, "cuts": cuts}
        super().__init__(formula, data, own, **common)

    def _roles(self, given: Roles, data: Table) -> Roles:
        return replace(given, states=self._states)
