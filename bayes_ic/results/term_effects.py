"""What a covariate does to the predictor, and whether a smooth is flat."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits
from bayes_ic.data import newdata as new
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError, choose, listed
from bayes_ic.inference.survey import degrees_of_freedom, wald_p
from bayes_ic.likelihood.regression import Regression, block_name
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.parameters.blocks import span
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.terms.smooth import SmoothTerm

_POINTS = 101


def _partners(data: Observations, name: str) -> list[str]:
    """The other covariates on which this one's effect depends."""
    terms = data.design.terms
    together = [
        [
            column
            for own in term.factors
            if own.expr in terms.factors
            for column in terms.factors[own.expr].columns
        ]
        for term in terms.formula
    ]
    together += [[*own.covariate.columns, *filter(None, [own.by])] for own in terms.smooths]
    together += [list(own.columns) for own in terms.offsets]
    found = {other for own in together if name in own for other in own}
    return [other for other in terms.variables if other in found and other != name]


def smoothed(data: Observations) -> list[str]:
    """The numbers in the data that some smooth is a function of, named as ``located`` reads."""
    used = [
        block_name(part, name)
        for part, own in ({MAIN: data} | data.parts).items()
        for smooth in own.design.terms.smooths
        for name in smooth.covariate.columns
        if name not in own.design.levels
    ]
    return list(dict.fromkeys(used))


def _every_term(data: Observations) -> dict[str, tuple[str, str]]:
    return {
        block_name(part, name): (part, name)
        for part, own in (data.parts | {MAIN: data}).items()
        for name in replace(own.design.terms, parts={}).variables
    }


def located(data: Observations, term: str) -> tuple[str, str]:
    """The part and the column that a name such as "age" or "cure: age" stands for."""
    choose("term", term, list(every := _every_term(data)))
    return every[term]


def only_term(data: Observations) -> str:
    if len(found := smoothed(data) or list(_every_term(data))) != 1:
        raise ValueError(f"Give term=, the covariate to draw: {listed(found) or 'there is none'}.")
    return found[0]


def settings(
    source: Forecaster, term: str, at: ArrayLike | None, reference: Any, others: Table | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariate's values beside those that modify its effect; and the same at its reference."""
    part, name = located(source.described.data, term)
    data, usual = source.described.data, source.typical().iloc[:1]
    data = data.parts.get(part, data)
    design = data.design
    partners = _partners(data, name)
    if others is None:
        shown = [design.levels.get(own, usual[own]) for own in partners]
        held = pd.DataFrame(itertools.product(*shown), columns=partners)
    else:
        held = new.check_setting(data, others, "newdata")
        if idle := list(held.columns.difference(partners)):
            raise DataError(
                f"newdata sets {listed(idle)}, but may set only what the effect of {name!r} "
                f"depends on: {listed(partners) or 'nothing'}."
                + " For a group's own slope, use contrast()."
                * bool(data.groupings)
            )
        held = new.filled(held, usual[partners])
    if at is None:
        at = design.levels.get(name) or _spread_over(data, name)
    if reference is None:
        reference = design.levels[name][0] if name in design.levels else usual[name].iloc[0]
    if np.ndim(at) > 1 or not np.size(at) or np.ndim(reference):
        raise DataError("at must be a value or a flat list of values, and reference a single one.")
    values = pd.DataFrame({name: np.atleast_1d(np.array(at, dtype=object))}).infer_objects()
    limits.check_predictions(len(held) * len(values), "Ask for fewer values at once.")
    shown = held.merge(values, how="cross")[[name, *held.columns]]
    return shown, shown.assign(**{name: reference})


def _spread_over(data: Observations, name: str) -> Array:
    if name in data.source.two_valued:
        return np.array(data.source.two_valued[name])
    distinct = np.unique(columns.numbers(data.frame[name])[data.informative])
    return distinct if len(distinct) <= 10 else np.linspace(distinct[0], distinct[-1], _POINTS)


def smooth_places(regression: Regression) -> dict[str, slice]:
    """Where each smooth's parameters lie in theta, by the name that is reported."""
    return {
        block_name(name, term.name): span(
            regression.places, tuple(block_name(name, own) for own in term.sizes)
        )
        for name, part in regression.parts.items()
        for term in part.terms
        if isinstance(term, SmoothTerm)
    }


def differences(
    fitted: Fitted, term: str, shown: pd.DataFrame, reference: pd.DataFrame
) -> ReportedTable:
    """The predictor at each setting less that at its reference, which is linear in theta."""
    part, name = located(fitted.data, term)
    data, meaning = fitted.data.parts.get(part, fitted.data), fitted.interpretation
    design, coefficients = data.design, meaning.coefficients
    varies = any(design.names[at] in meaning.averaged for at in design.columns_of(name))
    if (varies and part == MAIN) or fitted.description.effect == "hazard":
        raise DataError(
            f"In this model the effect of {name!r} may change with time. Use "
            "contrast('hazard', a, b, kind='ratio')."
        )
    here, there = (
        design.matrix(design.clean(new.completed(data, own))) for own in (shown, reference)
    )
    change = here - there
    own = [coefficients.names.index(block_name(part, column)) for column in design.names]
    matrix = np.zeros((len(change), len(fitted.uncertainty.theta)))
    matrix[:, : coefficients.matrix.shape[1]] = change[:, : len(own)] @ coefficients.matrix[own]
    for smooth in design.extras.smooths:
        place = smooth_places(fitted.regression)[block_name(part, smooth.name)]
        matrix[:, place] = change[:, smooth.columns]
    offset = design.extras.offset
    known = np.zeros(len(change)) if offset is None else change[:, offset]
    width = 1 + np.flatnonzero(matrix.any(axis=0)).max(initial=0)
    names = list(map(str, range(len(change))))
    return ReportedTable(names, matrix[:, :width], known, np.zeros(len(change), dtype=bool))


def tested_bends(fitted: Fitted) -> dict[str, tuple[float, Array]]:
    """Each smooth's edf; and in theta its line and gentlest bends, as many as that allows."""
    found = {}
    for part, data in ({MAIN: fitted.data} | fitted.data.parts).items():
        for smooth in data.design.extras.smooths:
            name, (seen, weight) = block_name(part, smooth.name), data.rows.experienced()
            place = smooth_places(fitted.regression)[name]
            # A level's own constant is no part of its shape.
            line, wiggles = np.split(np.eye(place.stop)[place], [smooth.constant, smooth.free])[1:]
            values = seen.x[:, smooth.columns[smooth.free :]]
            gentlest = np.linalg.eigh((values.T * weight) @ values)[1].T[::-1]
            edf = fitted.interpretation.edf[name] - smooth.constant
            count = max(1, int(np.ceil(edf - 0.05)))
            found[name] = edf, np.vstack([line, gentlest @ wiggles])[:count]
    return found


def smooth_tests(fitted: Fitted) -> pd.DataFrame:
    """Wald's test of those."""
    rows, errors, found = fitted.data.rows, fitted.uncertainty, {}
    for name, (edf, tested) in tested_bends(fitted).items():
        df, statistic = len(tested), np.nan
        if np.isfinite(covariance := errors.covariance(tested)).all():
            sizes = tested @ errors.theta[: tested.shape[1]]
            statistic = sizes @ np.linalg.lstsq(covariance, sizes)[0]
        if rows.survey is None:
            p = special.chdtrc(df, statistic)
        else:
            p = wald_p(statistic, df, degrees_of_freedom(rows))
        found[name] = edf, statistic, df, float(p)
    index = pd.Index(list(found), name="term", dtype="str")
    return pd.DataFrame(list(found.values()), index, ["edf", "statistic", "df", "p"])
