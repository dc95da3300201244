"""The arguments that all models share: their types, who takes them, and their documentation."""

import inspect
import re
import textwrap
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypedDict

from bayes_ic import catalogue
from bayes_ic.catalogue import DECLARED, FAMILIES, Family
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths
from bayes_ic.errors import suggestion
from bayes_ic.parameters.priors import Prior

_OPTIONAL = catalogue.USUAL | catalogue.PATHS | catalogue.SURVEY | catalogue.OUTCOMES


class Shared(TypedDict, total=False):
    entry: str | None
    weights: str | None
    strata: str | Sequence[str] | None
    cluster: str | None
    sampling_weights: str | None
    sampling_strata: str | None
    frailty: str | None
    id: str | None
    paths: Paths | None
    cure: str | bool | None
    cure_type: str | None
    prevalent: str | bool | None
    right_truncation: str | float | date | None
    growth: float | None
    sensitivity: float | Prior | None
    specificity: float | Prior | None
    priors: Mapping[str, Prior | Mapping[str, Prior]] | None
    reference: Mapping[str, Any] | None
    closed: str
    missing: str


def refuse_unhonoured(model: type, family: Family, given: Mapping[str, Any]) -> None:
    """Refuse an argument that this model would ignore, and name the models that take it."""
    for name, value in given.items():
        if name in Shared.__annotations__:
            if value is None or value is False or name not in _OPTIONAL or name in family.supports:
                continue
            able = catalogue.supporting(name)
        else:
            able = [key for key, other in FAMILIES.items() if name in _own_arguments(other)]
        if not able:
            known = [*Shared.__annotations__, *_own_arguments(model)]
            raise TypeError(f"{model.__name__} has no argument {name!r}.{suggestion(name, known)}")
        others = "" if family.several_events else f" These can: {', '.join(able)}."
        raise ValueError(f"{model.__name__} cannot honour {name}=.{others}")


def refuse_terms(model: type, family: Family, method: str, data: Observations) -> None:
    """Refuse an estimator of only linear terms and plain intervals, and name the others."""
    kinds = [*data.design.terms.special_kinds, *data.outcomes.values()]
    if not kinds or method in family.any_terms:
        return
    able = [f"fit({own!r})" for own in family.any_terms] + ["sample()"]
    others = [
        name
        for name, own in DECLARED.items()
        if own.any_terms and own.effect == family.effect and not own.several_events
    ]
    raise ValueError(
        f"{model.__name__}'s fit({method!r}) takes no {' or '.join(kinds)}"
        f"{', such as frailty=' * (data.roles.frailty is not None)}. Use its {' or '.join(able)}"
        f"{'' if family.any_terms else ', or fit ' + ' or '.join(others or ['SplinePH'])}."
    )


def refuse_origin(model: type, family: Family, data: Observations) -> None:
    """An uncertain origin is given in the response, and so has no argument of its own to refuse."""
    if "growth" in data.outcomes.keys() - family.supports:
        able = ", ".join(catalogue.supporting("growth"))
        raise ValueError(f"{model.__name__} cannot honour an uncertain origin. These can: {able}.")


def _own_arguments(model: type) -> list[str]:
    return list(inspect.signature(model).parameters)


_FIRST = {
    "formula : str": (
        'Such as ``"Interval(left, right) ~ treatment + age"``, for an event in (left, right]. '
        "``right`` is inf or missing for right censoring, and equals ``left`` for an exact time. "
        "The response may also be ``Surv(time, event)``, ``CurrentStatus(time, status)``, "
        "``CurrentStatus(time, positive, trials=tested)`` or ``Tests(time, result)``. With "
        "``origin=(first, last)`` in it, times count from an origin between those two columns."
    ),
    "data : DataFrame or dict": "A pandas, polars or Arrow table, or a dict of columns.",
}
_LAST = {
    "entry : str, optional": (
        "The column of times at which subjects came under observation (left truncation)."
    ),
    "weights : str, optional": "The column of frequency weights, which count identical subjects.",
    "strata : str or list of str, optional": (
        "The column whose levels, or the columns whose combinations, have baselines of their own."
    ),
    "cluster : str, optional": (
        "The column of groups within which rows may be dependent. ``fit`` then gives "
        "cluster-robust standard errors. In a sampling design, these are the sampling units."
    ),
    "sampling_weights : str, optional": (
        "The column of survey or propensity weights, on any scale. Standard errors and posteriors "
        "then follow the design. A weight of 0 puts a row outside the subpopulation."
    ),
    "sampling_strata : str, optional": (
        "The column of the strata within which units were sampled. They share one baseline."
    ),
    "frailty : str, optional": (
        "The column of groups that share a normal random intercept, as ``(1 | column)`` in the "
        "formula would give them. Its SD is ``frailty_sd``."
    ),
    "id : str, optional": (
        "The column that links a subject's start-stop rows, ``Tests`` or ``paths``."
    ),
    "paths : Paths, optional": "Time-dependent covariates.",
    "cure : bool or str, optional": (
        'True if some never have the event; or the terms of their log odds, such as ``"~ arm"``.'
    ),
    'cure_type : {"mixture", "non-mixture"}, optional': (
        "For a cured share c, survival is c + (1 - c) S, which is the default, or c ** (1 - S)."
    ),
    "prevalent : bool or str, optional": (
        "Likewise, for those who have had the event by time 0. A known case has a right end of 0; "
        "a left end is 0 if the subject was event-free then, and missing if that is not known."
    ),
    "right_truncation : str, number or date, optional": (
        "The column of cutoffs, or one for all: rows are in the data only if their event came by "
        "then."
    ),
    "growth : float, optional": (
        "The exponential rate at which an uncertain origin becomes more likely within its window."
    ),
    "sensitivity : float or Prior, optional": (
        "The chance of a positive result after the event, for ``CurrentStatus`` and ``Tests``; or "
        "a Beta prior on it, which ``fit`` takes as a validation study. By default 1."
    ),
    "specificity : float or Prior, optional": "Likewise, that of a negative result before it.",
    "priors : dict, optional": (
        "A ``Prior`` for any of the names under Notes, on the scale of your data. They do not "
        "affect ``fit``."
    ),
    "reference : dict, optional": (
        'The reference levels of categories, such as ``{"arm": "placebo"}``. By default, the first.'
    ),
    'closed : {"right", "both"}, default "right"': (
        'With "both", the event may also lie at the left end of its interval.'
    ),
    'missing : {"raise", "drop"}, default "raise"': "What to do with rows that lack a value.",
}

_TRANSITIONS = {
    'baseline : str or dict, default "spline"': (
        'Each transition\'s baseline: "spline", "piecewise", or a law of ``Parametric`` such '
        'as "weibull" or "exponential". A dict gives it by transition.'
    ),
    "knots, cuts : int, sequence of float or dict, optional": (
        "As for ``SplinePH`` and ``PiecewisePH``: for all such baselines, or by transition."
    ),
    "terms : dict, optional": (
        'Right sides, such as ``"~ age"`` or ``"~ 1"``, for the transitions that do not take the '
        "formula's."
    ),
    "shared : str or dict, optional": (
        'Terms with one coefficient or random effect in all the transitions, such as ``"~ age"``; '
        "or a dict of such terms by tuples of transitions."
    ),
    "sets : dict, optional": (
        "Labels in the data that stand for any of several states, each with a list of those."
    ),
}
_TRANSITION_PRIORS = (
    "Priors: those of each baseline's own family. A name such as ``beta`` serves all the "
    'transitions, and one such as ``"well->ill: beta"`` serves that one alone.'
)


def with_shared_arguments(docstring: str, family: Family, model: type) -> str:
    """Replace each line such as ``$shared`` by those arguments' entries."""
    own = {
        key: text
        for key, text in _TRANSITIONS.items()
        if key.split()[0].strip(",") in _own_arguments(model)
    }
    tables = {"formula_and_data": _FIRST, "shared": _LAST, "transitions": own}

    def entries(line: re.Match[str]) -> str:
        lines = [textwrap.fill(_TRANSITION_PRIORS, 92)] * (line["name"] not in tables)
        for heading, text in tables.get(line["name"], {}).items():
            if heading.split()[0] in _OPTIONAL - family.supports:
                only = "Only for ``Tests``." if heading.startswith("id ") else ""
                text = only or "Not supported by this model, which refuses it."
            lines += [heading, textwrap.indent(textwrap.fill(text, 88), "    ")]
        return textwrap.indent("\n".join(lines), line["indent"])

    names = "|".join([*tables, "transition_priors"])
    return re.sub(rf"(?m)^(?P<indent> *)\$(?P<name>{names})$", entries, docstring)
