"""Illness and death."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from bayes_ic.catalogue import SURVEY
from bayes_ic.data.columns import Table
from bayes_ic.data.histories import DEAD
from bayes_ic.data.roles import Roles
from bayes_ic.data.states import DEATHS, States
from bayes_ic.engine.arguments import Shared
from bayes_ic.errors import DataError, choose
from bayes_ic.families.states.base import TransitionModel, family


class IllnessDeath(TransitionModel):
    r"""An illness that is found at visits, among subjects who may die between them.

    The states are "well", "ill" and "dead". Someone who dies may have fallen ill unseen, so
    censoring them at their last visit would understate the incidence. With :math:`S_0` the chance
    of staying well, a subject last seen well at :math:`L`, who died at :math:`T`, contributes

    .. math:: S_0(T) \, h_{02}(T) + \int_L^T S_0(u) \, h_{01}(u) \, S_{12}(u, T) \, h_{12}(T) \, du.

    Each transition has proportional hazards, and the coefficients are log hazard ratios.

    Parameters
    ----------
    $formula_and_data
    death : str
        Such as ``"Surv(exit, died)"``: the time of death, or the last at which the subject was
        known to be alive. It takes the response's ``origin`` and ``unit``.
    clock : {"forward", "reset"}, default "forward"
        Whether the hazard of "ill->dead" depends on the study's time, or on the time since onset.
    $transitions
    $shared

    Notes
    -----
    The response is that of the illness: ``left`` is the last visit at which the subject was well.

    $transition_priors

    References
    ----------
    Joly, P., Commenges, D., Helmer, C. and Letenneur, L. (2002). A penalized likelihood approach
    for an illness-death model with interval-censored data. *Biostatistics* 3, 433-443.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data, formula = bi.datasets.load("cav_illness_death"), "Interval(left, right) ~ donor_age"
    >>> fit = bi.IllnessDeath(formula, data, "Surv(exit, died)", baseline="weibull").fit()
    >>> fit.coef.round(3).to_dict()
    {'well->ill: donor_age': 0.022, 'well->dead: donor_age': 0.036, 'ill->dead: donor_age': -0.009}
    """

    _family = family(
        "illness-death",
        "Illness-death",
        "Subjects fall ill, or die before or after that. An illness may go unseen before a death.",
        takes=SURVEY,
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        death: str,
        *,
        clock: str = "forward",
        baseline: str | Mapping[str, str] = "spline",
        knots: Any = None,
        cuts: Any = None,
        terms: Mapping[str, str] | None = None,
        shared: str | Mapping[Any, str] | None = None,
        **common: Unpack[Shared],
    ) -> None:
        choose("clock", clock, ("forward", "reset"))
        if not isinstance(death, str):
            raise ValueError(f"death is written like 'Surv(exit, died)', not {death!r}.")
        states = States.of(["well->ill", "well->dead", "ill->dead"], DEATHS)
        states = replace(states, exact=(DEAD,), column=death, resets=clock == "reset")
        self._states = states.with_sets({"alive": ["well", "ill"]}).with_terms(terms, shared)
        own = {"baseline": baseline, "knots": knots, "cuts": cuts}
        super().__init__(formula, data, own, **common)

    def _roles(self, given: Roles, data: Table) -> Roles:
        return replace(given, states=self._states)

    def _prepare(self) -> None:
        if self._data.table.paths is not None and self._states.resets:
            raise DataError("clock='reset' takes no covariates that change. Use clock='forward'.")
        super()._prepare()
