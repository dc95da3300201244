"""Whether the results of imputed tables can be pooled, and which of their parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from bayes_ic.data.design import Design
from bayes_ic.data.formula.matrix import term_name
from bayes_ic.errors import listed
from bayes_ic.likelihood.regression import block_name
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.result import Result, internals
from bayes_ic.results.uncertainty import Point

_SAME_CALL = "Make the same call on every table."
_SAME_LEVELS = "Every level must occur in every table, in the same order. Merge any that are rare."


def alike(a: Any, b: Any) -> bool:
    """Whether two nests of plain values and arrays are equal."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(alike(a[key], b[key]) for key in a)
    if is_dataclass(a) and type(a) is type(b):
        return all(alike(getattr(a, own.name), getattr(b, own.name)) for own in fields(a))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(alike, a, b))
    return a is b or bool(np.array_equal(a, b))


def _all_alike(values: list[Any]) -> bool:
    return all(alike(values[0], value) for value in values[1:])


def _facts(result: Result) -> dict[str, tuple[Any, str]]:
    """What must be the same for every table, each with its remedy."""
    fitted = internals(result)
    data, about = fitted.data, fitted.description
    call = {"model": about.title, "formula": " ".join(data.roles.formula.split())}
    arguments = vars(data.roles) | about.arguments
    if data.has_states:
        arguments |= vars(replace(arguments.pop("states")))  # a copy has its fields alone
    call |= {f"{name}=": value for name, value in arguments.items() if name != "formula"}
    if isinstance(result, Fit):
        call |= {"estimator": result.method, "kind of standard error": result.se_method}
    else:  # the tables must weigh equally in the mixture
        call["number of draws"] = len(fitted.posterior.draws)  # type: ignore[assignment]
    return {name: (value, _SAME_CALL) for name, value in call.items()} | {
        "terms": (data.design.names, _SAME_LEVELS),
        "levels": (data.design.levels, _SAME_LEVELS),
        "groups": (data.stratum_labels, _SAME_LEVELS),
    }


def require_one_analysis(results: list[Result]) -> None:
    """Refuse results that are not one analysis, repeated on tables of the same subjects."""
    if len({isinstance(result, Fit) for result in results}) > 1:
        raise ValueError("Fits and posteriors cannot be pooled together. Give all of one kind.")
    if bare := [
        at for at, own in enumerate(results) if isinstance(internals(own).uncertainty, Point)
    ]:
        raise ValueError(
            f"Rubin's rules need standard errors, and there are none for table {listed(bare)}. "
            "Refit with them."
        )
    expected = _facts(results[0])
    for at, found in enumerate(map(_facts, results)):
        for what, (value, remedy) in expected.items():
            if not alike(value, own := found.get(what, (None,))[0]):
                raise ValueError(
                    f"The results differ in their {what}: table 0 has {value!r}, and "
                    f"table {at} has {own!r}. {remedy}"
                )


def are_identical(members: list[Fitted]) -> bool:
    """Whether the model saw the same numbers in every table."""
    return _all_alike([fitted.data.table for fitted in members])


def _moved(designs: list[Design]) -> tuple[list[str], list[str]]:
    """The calls that learnt something else from each table: centrings and scalings, then others."""
    texts = dict.fromkeys(text for design in designs for text in design.memory)
    moved = [text for text in texts if not _all_alike([own.memory.get(text) for own in designs])]
    scaled = [text for text in moved if set(designs[0].memory.get(text, ())) == {"center", "scale"}]
    return scaled, [text for text in moved if text not in scaled]


def _unsettled_columns(designs: list[Design], moved: list[str]) -> list[str]:
    """The columns made with those calls, and those of the terms that interact with them."""
    first = designs[0]
    factors = first.terms.factors.items()
    learnt = [text for text, node in factors if any(part.text in moved for part in node.walk())]
    columns = set(first.columns_using(learnt))
    for design in designs:
        if design.witnesses is not None:  # the user's code may look at the other rows
            columns |= set(design.witnesses.changed_alone(design.coded))
    terms = [
        ({factor.expr for factor in term.factors}, first.groups.get(term_name(term), []))
        for term in first.terms.formula
    ]
    # In bs(age) * arm, the coefficient of arm is its effect at each table's own least age.
    unsettled = [own for own, places in terms if columns & set(places)]
    for own, places in terms:
        if any(own < other for other in unsettled):
            columns |= set(places)
    return [first.names[at] for at in sorted(columns) if at < len(first.names)]


def _shared_coefficients(members: list[Fitted], moved: list[str]) -> list[str]:
    """Those that mean the same in every table."""
    names = [fitted.interpretation.coefficients.names for fitted in members]
    unsettled = _unsettled_columns([fitted.data.design for fitted in members], moved)
    searched = members[0].description.effect == "hazard"  # each depends on all its companions
    if not _all_alike(names) or (searched and unsettled):
        return []
    for part in members[0].data.parts:
        own = _unsettled_columns([fitted.data.design.part(part)[0] for fitted in members], moved)
        unsettled += [block_name(part, name) for name in own]
    return [name for name in names[0] if name not in unsettled]


def _shared_parameters(results: list[Result], coefficients: list[str]) -> list[str]:
    """The other parameters that mean the same in every table, given the coefficients that do."""
    meanings = [internals(result).interpretation for result in results]
    aspects: list[Callable[[Result], Any]] = [
        lambda result: internals(result).interpretation.parameters.names,
        lambda result: internals(result).curves.kinks,
        lambda result: [getattr(result, "details", {}).get(own) for own in ("knots", "shift")],
    ]
    if not all(_all_alike([aspect(result) for result in results]) for aspect in aspects):
        return []
    terms, others = meanings[0].coefficients, meanings[0].parameters
    lost = [at for at, name in enumerate(terms.names) if name not in coefficients]
    # An intercept at covariates of zero reads the coefficients, and so shares their fate.
    read = np.flatnonzero(terms.matrix[lost].any(axis=0))
    reads_lost = abs(others.matrix[:, read[read < others.matrix.shape[1]]]).sum(axis=1) > 0
    return [
        name
        for name, tied in zip(others.names, reads_lost, strict=True)
        if not tied and not any(name.endswith(f"[{terms.names[at]}]") for at in lost)
    ]


@dataclass(frozen=True)
class Agreement:
    """The names that mean the same in every table, and those that do not."""

    coefficients: list[str]
    parameters: list[str]
    left_out: list[str]
    notes: list[str]

    @classmethod
    def of(cls, results: list[Result]) -> "Agreement":
        members = [internals(result) for result in results]
        scaled, moved = _moved([fitted.data.design for fitted in members])
        coefficients = _shared_coefficients(members, moved)
        parameters = _shared_parameters(results, coefficients)
        every = [name for own in members for name in own.interpretation.coefficients.names]
        every += [name for own in members for name in own.interpretation.parameters.names]
        left_out = [name for name in dict.fromkeys(every) if name not in coefficients + parameters]
        notes = [
            f"{text} takes its centre, and any scale, from each completed table. What depends on "
            "them is pooled as an estimate for the sample with nothing missing."
            for text in scaled
        ]
        return cls(coefficients, parameters, left_out, notes)
