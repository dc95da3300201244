"""From format 1, which release 0.1 wrote, to format 2: plain data in, plain data out.

Format 1 holds the fields of that release's classes under their names, and the input's columns. It
does not say what the parameter vector means, so this file fixes that for good: the order of the
blocks, and how covariates were standardised. Nothing here may change with the models.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths
from bayes_ic.data.roles import Roles
from bayes_ic.data.validation import observe
from bayes_ic.storage.codec import Tagged, as_plain
from bayes_ic.storage.format_1_faults import misread, refit_advice

type Fields = dict[str, Any]

_COMMANDS = {
    "SplinePH": "spline",
    "Parametric": "parametric",
    "Turnbull": "turnbull",
    "CoxPH": "cox",
    "PiecewisePH": "piecewise",
    "LocalLikelihoodPH": "local",
    "ProportionalOdds": "po",
    "AFT": "aft",
    "HARE": "hare",
}
_RESULTS = {
    "Fit": "fit",
    "Posterior": "posterior",
    "TurnbullFit": "turnbull_fit",
    "TurnbullPosterior": "turnbull_posterior",
    "HareFit": "hare_fit",
    "HarePosterior": "hare_posterior",
}
#: The classes that only get a tag, with any fields that get another name.
_RETAGGED: dict[str, tuple[str, dict[str, str]]] = {
    "Linear": ("reported", {}),
    "Sampled": ("draws_of_sampler", {}),
    "TimeBasis": ("b_splines", {}),
    "Point": ("point_estimate", {}),
    "Normal": ("normal_errors", {"matrix": "covariance"}),
    "Draws": ("resamples", {}),
    "InformationErrors": ("step_errors", {"system": "information"}),
    "System": ("step_information", {}),
    "ImputationErrors": ("imputation_errors", {}),
    "ResidualErrors": ("residual_errors", {}),
    "RivalErrors": ("rival_errors", {"matrix": "covariance"}),
    "Basis": ("hare_basis", {}),
    "Variable": ("hare_covariate", {}),
    "Factor": ("hare_factor", {}),
}
#: The fields that some of those lacked.
_ADDED: dict[str, Fields] = {"step_errors": {"centring": None}, "reported": {"share": False}}


def upgraded(contents: Fields) -> Tagged:
    """The record of the result in a file of format 1."""
    old = contents["result"]
    layout = old["_layout"].fields
    data, faults = _data(contents, _ties_matter(layout["curves"]))
    fitted = {
        "data": _data_record(data),
        "description": _description(old["_description"].fields),
        "interpretation": _interpretation(layout, data),
        "seed": old["_seed"],
    }
    if "_sampled" in old:
        draws = {"sampled": _retagged(old["_sampled"]), "space": None}
        fitted["uncertainty"] = Tagged("posterior_draws", draws)
    else:
        fitted["uncertainty"] = _retagged(old["_errors"])
    new = {name: value for name, value in old.items() if not name.startswith("_")}
    new["fitted"] = Tagged("fitted", fitted)
    if "_path" in old:
        new["path"] = [_hare_step(step.fields) for step in old["_path"]]
    if faults:
        new |= {"converged": False, "warnings": refit_advice(faults) + old["warnings"]}
    return Tagged(_RESULTS[contents["kind"]], new)


def _retagged(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_retagged, value))
    if not isinstance(value, Tagged):
        return value
    if value.tag == "StepCurves":
        return Tagged("step_curves", {k: v for k, v in value.fields.items() if k != "side"})
    tag, names = _RETAGGED[value.tag]
    fields = {names.get(k, k): _retagged(v) for k, v in value.fields.items()}
    return Tagged(tag, fields | _ADDED.get(tag, {}))


def _data(contents: Fields, ties_matter: bool) -> tuple[Observations, list[str]]:
    """The input as release 0.1 read it, and anything that it got wrong in doing so."""
    stored = contents["data"]
    roles = Roles(**stored["roles"].fields | {"first_release": True})
    source = _with_order(stored["source"], roles.formula)
    paths = contents["paths"] and Paths(**contents["paths"])
    data = replace(observe(roles, source, None, paths), notes=stored["notes"])
    return data, misread(data, source, paths, ties_matter)


def _with_order(source: pd.DataFrame, formula: str) -> pd.DataFrame:
    """Format 1 does not say which categories are ordered. Only those could be put in order."""
    if "<" not in formula and ">" not in formula:
        return source
    categorical = source.columns[source.dtypes == "category"]
    return source.assign(**{name: source[name].cat.as_ordered() for name in categorical})


def _ties_matter(curves: Tagged) -> bool:
    """Whether the curves, or their hazard, move in steps."""
    if "time" in curves.fields:
        return bool(curves.fields["time"].fields["degree"] == 0)
    if "continuous" in curves.fields:
        return not curves.fields["continuous"]
    return curves.tag in ("StepCurves", "SieveCurves", "ShenCurves")


def _data_record(data: Observations) -> Tagged:
    """Release 0.1 took each column's mean and SD over the subjects who had any follow-up.

    With paths, each value counted by its share of its subject's follow-up.
    """
    rows = data.table
    rows = rows.where((rows.weight > 0) & (np.isfinite(rows.right) | (rows.left > rows.entry)))[1]
    seen, weight = rows.experienced()
    centre = weight @ seen.x / rows.weight.sum()
    spread = np.sqrt(weight @ (seen.x - centre) ** 2 / rows.weight.sum())
    scaling = Tagged("standardisation", {"centre": centre, "spread": spread})
    return Tagged("observations", as_plain(data).fields | {"standardisation": scaling})


def _description(old: Fields) -> Tagged:
    """A user's subclass was saved under its own name, which belongs to no command."""
    if old["family"] == "SplinePH":
        old = old | {"arguments": old["arguments"] | {"time_scale": "linear"}}
    return Tagged("description", old | {"command": _COMMANDS.get(old["family"], "")})


def _interpretation(layout: Fields, data: Observations) -> Tagged:
    curves, terms = layout["curves"], layout["coefficients"].fields["names"]
    if curves.tag != "HareCurves" and len(terms) != len(data.design.names):
        raise ValueError("its formula does not match its coefficients")
    fields = {name: _retagged(layout[name]) for name in ("coefficients", "parameters")}
    fields |= {name: layout[name] for name in ("notes", "averaged", "focus", "penalty")}
    # Of the log SDs at the end of the vector, only the frailty's, which came first, had a name.
    fields["scales"] = {"frailty_sd": 1} if data.roles.frailty is not None else {}
    fields["edf"] = {}
    stepped = curves.tag == "StepCurves"
    fields["curves"] = _retagged(curves) if stepped else _regression(curves, data)
    return Tagged("interpretation", fields)


def _regression(curves: Tagged, data: Observations) -> Tagged:
    """The vector was any frailty effects, then beta, then the baseline's parameters."""
    columns, old = len(data.design.names), curves.fields
    if curves.tag == "HareCurves":
        term, hazard = _hare(old)
    else:
        term = Tagged("linear_term", {"columns": columns})
        hazard = _HAZARDS[curves.tag](old, columns, data.strata)
    terms = [term]
    if groups := len(data.levels("frailty")):
        terms.insert(
            0,
            Tagged("sampled_effects", {"groupings": as_plain(data.groupings), "levels": [groups]}),
        )
    cells = old["grid"].fields["nodes"] if curves.tag == "MassCurves" else None
    parts = {"": Tagged("part", {"terms": tuple(terms), "hazard": hazard, "first": 0})}
    outcome = Tagged("interval_outcome", {"cells": cells})
    return Tagged("regression", {"parts": parts, "outcome": outcome})


def _spline(splines: Tagged, columns: Array, offset: float) -> Fields:
    blocks = {"baseline": columns.shape[1]}
    return {"splines": splines, "columns": columns, "blocks": blocks, "offset": offset}


def _gridded(old: Fields, covariates: int, strata: int) -> Tagged:
    """A grid held the log hazard at the start of each segment, and its rise across it."""
    grid = old["grid"].fields
    start, rise = (
        grid[name].reshape(strata, len(grid["nodes"]) - 1, -1) for name in ("start", "rise")
    )
    if old["continuous"]:
        start = np.hstack([start, (start + rise)[:, -1:]])
    splines = Tagged("b_splines", {"nodes": grid["nodes"], "degree": int(old["continuous"])})
    columns = start.reshape(-1, start.shape[2])
    return Tagged("spline_hazard", _spline(splines, columns, grid["offset"]))


def _varying(old: Fields, covariates: int, strata: int) -> Tagged:
    """``raw`` also passed beta through."""
    shared = _spline(_retagged(old["time"]), old["raw"][covariates:, covariates:], old["offset"])
    return Tagged("varying_effects", shared | {"strata": strata, "varying": old["varying"]})


def _parametric(old: Fields, covariates: int, strata: int) -> Tagged:
    law = {"law_name": old["dist"], "effect": old["effect"], "log_unit": old["centre"]}
    return Tagged("parametric_hazard", law | {"strata": strata})


def _sieve(old: Fields, covariates: int, strata: int) -> Tagged:
    return Tagged("odds_sieve", old | {"slope_blocks": {"slopes": old["slopes"].shape[1]}})


def _shen(old: Fields, covariates: int, strata: int) -> Tagged:
    return Tagged("odds_spline", old | {"strata": strata})


def _mixture(old: Fields, covariates: int, strata: int) -> Tagged:
    kept = {name: old[name] for name in ("location", "scale", "centres", "columns")}
    return Tagged("mixture_hazard", kept | {"component_scale": old["width"]})


_HAZARDS: dict[str, Callable[[Fields, int, int], Tagged]] = {
    "GriddedCurves": _gridded,
    "MassCurves": _gridded,
    "VaryingCurves": _varying,
    "ParametricCurves": _parametric,
    "SieveCurves": _sieve,
    "ShenCurves": _shen,
    "MixtureCurves": _mixture,
}


def _hare(old: Fields) -> tuple[Tagged, Tagged]:
    """``raw`` made the coefficients of the functions without time (variable -1), then the rest."""
    basis, raw = _retagged(old["basis"]), old["raw"]
    fixed = sum(term[0].fields["variable"] != -1 for term in basis.fields["terms"] if term)
    hazard = _spline(_retagged(old["time"]), raw[fixed:], old["offset"]) | {"basis": basis}
    term = {"basis": basis, "columns": raw[:fixed], "blocks": hazard["blocks"]}
    return Tagged("hare_term", term), Tagged("hare_hazard", hazard)


def _hare_step(old: Fields) -> Tagged:
    maximum = {name: value for name, value in old["found"].fields.items() if name != "likelihood"}
    basis = _retagged(old["basis"])
    return Tagged("hare_step", {"basis": basis, "stage": old["stage"], "maximum": maximum})
