"""Who a prediction is for: new subjects, their paths and clusters, or the whole sample."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.catalogue import supporting
from bayes_ic.data import columns
from bayes_ic.data import newdata as new
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths
from bayes_ic.data.rows import Subjects
from bayes_ic.data.times import snapped
from bayes_ic.errors import DataError, choose, listed
from bayes_ic.results.derived import AlongPaths, Given, Population, Standardised, UnseenGroup
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.predictions import SAME_TIME, Predictor, beside
from bayes_ic.results.starts import shared_start
from bayes_ic.results.uncertainty import Draws
from bayes_ic.terms import frailty as frailties

#: The subjects of a prediction; None means typical ones.
type NewData = Table | Paths | None


class Options(TypedDict, total=False):
    """The keyword options of every prediction."""

    #: The covariates' paths, for subjects whose ids are in ``newdata``.
    paths: Paths | None
    #: Condition on being free of the event at this time.
    given: float | None
    #: Average over the sample's covariates, except those that ``newdata`` sets.
    standardise: bool
    #: Where ``newdata`` names no cluster: "new" for one unseen, "average" for all together.
    frailty: str | None
    #: Limits that hold at all the times at once.
    simultaneous: bool


@dataclass(frozen=True)
class Scenario:
    """The subjects of a prediction, as a table to show and as arrays, with their curves."""

    predictor: Predictor
    shown: pd.DataFrame
    subjects: Subjects
    #: The time on which the curves are conditioned because their groups entered at different ones.
    shared_start: float | None = None
    standardised: bool = False

    def table(self, quantity: str, at: Any, level: float) -> pd.DataFrame:
        return self.predictor.table(quantity, self.shown, self.subjects, at, level)

    def one(self, row: int) -> Subjects:
        return self.subjects.take(slice(row, row + 1))


def scenario(
    fitted: Fitted, newdata: NewData, options: Options, compared: bool = False
) -> Scenario:
    """``compared`` says that the rows' curves will be read against each other."""
    if unknown := [name for name in options if name not in Options.__annotations__]:
        raise TypeError(
            f"There is no option {listed(unknown)}; there are {listed(Options.__annotations__)}."
        )
    data = fitted.data
    paths = options.get("paths")
    standardise = bool(options.get("standardise"))
    if (paths is not None or isinstance(newdata, Paths)) and not fitted.description.follows_paths:
        able = ", ".join(supporting("paths"))
        raise ValueError(f"This model cannot predict along paths. These can: {able}.")
    if standardise:
        if paths is not None or data.table.paths is not None:
            raise ValueError(
                "standardise needs covariates that are fixed: paths are unknown after an event."
            )
        shown, populations = _populations(data, newdata)
        # One stand-in for each population, whose ``group`` says which.
        stand_ins = populations[0].members.take(np.zeros(len(shown), int))
        subjects = replace(stand_ins, group=np.arange(len(shown))[:, None])
        strata = np.concatenate([population.members.stratum for population in populations])
    else:
        shown, subjects = new.encode(data, newdata, paths)
        strata = subjects.stratum

    predictor = fitted.predictor
    if subjects.paths is not None:
        predictor = replace(predictor, curves=AlongPaths(predictor.curves))
    frailty = options.get("frailty")
    if data.roles.frailty is not None and data.roles.frailty not in shown:
        if not frailty:
            frailty = "average" if standardise else "new"
        choose("frailty", frailty, ("new", "average"))
        predictor = _unseen(predictor, fitted.interpretation.places, frailty)
        shown = shown.assign(**{data.roles.frailty: f"({frailty})"})
    elif frailty is not None:
        raise ValueError("frailty= applies to a model with frailty, when newdata names no cluster.")

    given = options.get("given")
    _check_given(given, data.rows.last)
    since = 0.0 if given is None else given
    start = shared_start(fitted.predictor, strata, since, compared or standardise)
    curves = predictor.curves
    if standardise:
        if start is not None:  # each member must start there, or they would weigh unequally
            curves = Given(curves, start)
        curves = Standardised(curves, populations)
    condition = given if start is None else start
    if condition is not None:
        time = snapped(np.array(float(condition)), curves.kinks, SAME_TIME)
        curves = Given(curves, float(time))
    predictor = replace(predictor, curves=curves, simultaneous=bool(options.get("simultaneous")))
    return Scenario(predictor, shown, subjects, start, standardise)


def _check_given(given: object, last: float) -> None:
    if given is None:
        return
    if not isinstance(given, Real) or not 0 <= float(given) < last:
        raise DataError(f"given must be a time from 0 to before {last:g}, not {given!r}.")


def _unseen(predictor: Predictor, places: dict[str, slice], frailty: str) -> Predictor:
    """Predict for a cluster that is not in the data. Each draw gains a standard normal value."""
    errors = predictor.uncertainty
    assert isinstance(errors, Draws)
    count = len(errors.draws)
    # Normal quantiles in a fixed, scrambled order: the same answer each time, with little noise.
    standard = np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))
    draws = np.column_stack([errors.draws, standard])
    errors = Draws(np.append(errors.theta, 0.0), draws, posterior=True)
    curves = UnseenGroup(
        predictor.curves,
        effect=places[frailties.EFFECTS].start,
        log_sd=places[frailties.SD].start,
        average=frailty == "average",
    )
    return replace(predictor, curves=curves, uncertainty=errors)


def _populations(data: Observations, newdata: NewData) -> tuple[pd.DataFrame, list[Population]]:
    """For each row of settings, the sample's distinct subjects with those settings imposed."""
    if newdata is not None:
        settings = new.check_setting(data, newdata, "newdata").reset_index(drop=True)
    elif data.design.levels:
        first = next(iter(data.design.levels))
        settings = pd.DataFrame({first: data.design.levels[first]})
    else:
        settings = pd.DataFrame(index=[0])
    variables = dict.fromkeys([*data.design.terms.variables, *data.stratifiers])
    if free := [name for name in variables if name not in settings]:
        kind = data.frame.groupby(free, observed=True).ngroup().to_numpy()
        sample = data.frame[free].iloc[np.unique(kind, return_index=True)[1]]
        share = np.bincount(kind, data.table.weight) / data.table.count
    else:
        sample = pd.DataFrame(index=[0])
        share = np.ones(1)
    populations = []
    for at in range(len(settings)):
        imposed = sample.assign(**{name: settings[name].iloc[at] for name in settings})
        _, members = new.encode(data, imposed)
        populations.append(Population(members, share))
    return settings, populations


def pair(fitted: Fitted, a: Table, b: Table, options: Options) -> Scenario:
    """The two settings of a contrast. What they leave out is typical, or standardised over."""
    if options.get("paths") is not None:
        frames = [columns.as_frame(a, "a"), columns.as_frame(b, "b")]
    else:
        frames = [new.check_setting(fitted.data, a, "a"), new.check_setting(fitted.data, b, "b")]
        if not options.get("standardise"):
            frames = [new.completed(fitted.data, frame) for frame in frames]
    if [len(frame) for frame in frames] != [1, 1]:
        raise DataError("a and b must each describe one subject.")
    if set(frames[0].columns) != set(frames[1].columns):
        raise DataError("a and b must set the same columns.")
    return scenario(fitted, pd.concat(frames, ignore_index=True), options, compared=True)


def assumed(both: Scenario, a: Table, b: Table, table: pd.DataFrame) -> pd.DataFrame:
    """A contrast, with the values that it took for what a setting left out, before its test."""
    stated = set(columns.as_frame(a).columns) & set(columns.as_frame(b).columns)
    left_out = both.shown.drop(columns=list(stated), errors="ignore")
    found = {}
    for name, (first, second) in left_out.items():
        texts = (f"{one:g}" if isinstance(one, float) else str(one) for one in (first, second))
        found[name] = first if first == second else " against ".join(texts)
    if both.shared_start is not None:
        table.insert(table.shape[1] - 2, "given", both.shared_start)
    shown = beside(pd.DataFrame(found, index=table.index), table)
    return shown[[*table.columns[:-2], *shown.columns[: len(found)], *table.columns[-2:]]]
