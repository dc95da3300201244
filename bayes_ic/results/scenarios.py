"""Who a prediction is for: new subjects, their paths and clusters, or the whole sample."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.catalogue import supporting
from bayes_ic.data import columns
from bayes_ic.data import newdata as new
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths
from bayes_ic.data.rows import UNKNOWN, Rows, Subjects
from bayes_ic.data.times import snapped
from bayes_ic.errors import ConvergenceWarning, DataError, choose, listed, warn
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.process import Process
from bayes_ic.results.derived import AlongPaths, Given
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.populations import EVERYONE, SUSCEPTIBLE, Share, among
from bayes_ic.results.predictions import SAME_TIME, Predictor, beside
from bayes_ic.results.quantities import SHARES
from bayes_ic.results.standardised import Members, Standardised
from bayes_ic.results.starts import shared_start
from bayes_ic.results.transition_curves import Leaving, UnseenEffects
from bayes_ic.results.unknown_effects import (
    AveragedOverGroups,
    ShiftedCurves,
    gauss_rule,
    noise_for,
    with_normals,
)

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
    #: Where ``newdata`` names no group: "new" for one unseen, "average" for all together.
    frailty: str | None
    #: Limits that hold at all the times at once.
    simultaneous: bool
    #: With cure or prevalence: "all", or "susceptible" for those who are to have the event.
    among: str | None
    #: With several events: the state to start from; and the one state or transition that is wanted.
    start: Any
    state: Any
    transition: Any


class ShareOf(str):
    """In the place of ``among``, the part whose share of the population is wanted."""


def for_quantity(quantity: str, options: Options) -> Options:
    if quantity not in SHARES:
        return options
    if idle := [name for name, own in options.items() if own is not None and name != "standardise"]:
        raise ValueError(f"{listed(idle)} does not apply to {quantity}, which is not a curve.")
    return options | {"among": ShareOf(SHARES[quantity])}


@dataclass(frozen=True)
class Scenario:
    """The subjects of a prediction, as a table to show and as arrays, with their curves."""

    predictor: Predictor
    shown: pd.DataFrame
    subjects: Subjects
    #: The time on which the curves are conditioned because their groups entered at different ones.
    shared_start: float | None = None
    #: Under ``standardise``, those that the subjects stand for.
    populations: list[Members] | None = None
    #: How groups that were not named are taken: "new" or "average".
    unknown_as: str | None = None
    #: The options that choose among states and transitions, as far as they were given.
    chosen: dict[str, Any] = field(default_factory=dict)
    #: The state or the transition that the curves are of, and the rows that inform them.
    label: dict[str, str] = field(default_factory=dict)
    followed: Rows | None = None
    #: For a fit: the rows whose stratum has no events, with its label.
    eventless: dict[int, str] = field(default_factory=dict)

    @property
    def standardised(self) -> bool:
        return self.populations is not None

    def table(self, quantity: str, at: Any, level: float) -> pd.DataFrame:
        table = self.predictor.table(quantity, self.shown, self.subjects, at, level)
        if self.eventless and self.predictor.curves.base.stepped:  # its limits would have no width
            _warn_of_no_events(self.eventless.values(), "it")
            table.loc[table["row"].isin(list(self.eventless)), ["lower", "upper"]] = np.nan
        return table

    def contrast(
        self, quantity: str, at: Any, kind: str, level: float, rows: tuple[int, int] = (0, 1)
    ) -> pd.DataFrame:
        """The first of two rows against the second."""
        a, b = map(self.one, rows)
        table = self.predictor.contrast(quantity, a, b, at, kind, level)
        empty = [self.eventless[row] for row in rows if row in self.eventless]
        needs_no_baseline = (quantity, kind, a.stratum[0]) == ("hazard", "ratio", b.stratum[0])
        if empty and not needs_no_baseline:
            _warn_of_no_events(empty, "the contrast")
            table[["lower", "upper", "se", "p"]] = np.nan
        return table

    def one(self, row: int) -> Subjects:
        return self.subjects.take(slice(row, row + 1))


def _warn_of_no_events(strata: Iterable[str], what: str) -> None:
    warn(
        f"There are no events in {listed(sorted(set(strata)))}, so a fit cannot tell how uncertain "
        f"the curve there is, and {what} has no limits. Use sample(), or give the groups as "
        "(1 | column).",
        ConvergenceWarning,
    )


def scenario(
    fitted: Fitted, newdata: NewData, options: Options, compared: bool = False, joint: bool = False
) -> Scenario:
    """``compared`` says that the rows' curves will be read against each other.

    ``joint`` says that their errors will be, as in draws.
    """
    if unknown := [name for name in options if name not in Options.__annotations__]:
        raise TypeError(
            f"There is no option {listed(unknown)}; there are {listed(Options.__annotations__)}."
        )
    data = fitted.data
    who = _whose(data, options)
    paths = options.get("paths")
    standardise = bool(options.get("standardise"))
    if (paths is not None or isinstance(newdata, Paths)) and not fitted.description.follows_paths:
        able = ", ".join(supporting("paths"))
        raise ValueError(f"This model cannot predict along paths. These can: {able}.")
    populations = None
    if standardise:
        if paths is not None or data.table.paths is not None:
            raise ValueError(
                "standardise needs covariates that are fixed: paths are unknown after an event."
            )
        shown, populations = _populations(data, newdata)
        # One stand-in for each population, whose ``group`` says which.
        stand_ins = populations[0].members.take(np.zeros(len(shown), int))
        subjects = replace(stand_ins, group=np.arange(len(shown))[:, None])
        members = [population.members for population in populations]
    else:
        if isinstance(who, ShareOf) and newdata is not None and not isinstance(newdata, Paths):
            own_terms = data.design.terms.parts[who]
            others = new.typical(data).drop(columns=own_terms.variables, errors="ignore")
            newdata = new.filled(columns.as_frame(newdata, "newdata"), others)
        shown, subjects = new.encode(data, newdata, paths)
        members = [subjects]

    if isinstance(who, ShareOf):
        share: Curves = Share(fitted.curves, str(who))
        share = share if populations is None else Standardised(share, populations)
        plain = Predictor(data, share, fitted.uncertainty)
        return Scenario(plain, shown, subjects, None, populations)

    shown, unknown_as = _naming_groups(data, shown, members[0], options)
    predictor = _with_effects(fitted, members, unknown_as, not (compared or joint or standardise))
    if subjects.paths is not None:
        predictor = replace(predictor, curves=AlongPaths(predictor.curves))
    curves = among(predictor.curves, who)
    if unknown_as == "average":
        curves = AveragedOverGroups(curves, *_rule(predictor, members[0]))

    given = options.get("given")
    _check_given(given, data.rows.last)
    since = 0.0 if given is None else given
    strata = np.concatenate([own.stratum for own in members])
    start = shared_start(fitted.predictor, strata, since, compared or standardise)
    if populations is not None:
        if start is not None:  # each member must start there, or they would weigh unequally
            curves = Given(curves, start)
        curves = Standardised(curves, populations)
    condition = given if start is None else start
    if condition is not None:
        time = snapped(np.array(float(condition)), curves.kinks, SAME_TIME)
        curves = Given(curves, float(time))
    predictor = replace(predictor, curves=curves, simultaneous=bool(options.get("simultaneous")))
    named: dict[str, Any] = dict(options)
    chosen = {n: named[n] for n in ("start", "state", "transition") if named.get(n) is not None}
    case = Scenario(predictor, shown, subjects, start, populations, unknown_as, chosen)
    return replace(case, eventless=_eventless(fitted, case))


def _eventless(fitted: Fitted, case: Scenario) -> dict[int, str]:
    data = fitted.data
    if data.strata == 1 or data.has_states or fitted.uncertainty.posterior:
        return {}
    events = np.bincount(data.rows.stratum, np.isfinite(data.rows.right), data.strata)
    if events.all():
        return {}
    strata: Any = case.subjects.stratum[:, None]
    if case.populations is not None:
        strata = [own.members.stratum for own in case.populations]
    labels = data.stratum_labels
    return {row: str(labels[own[0]]) for row, own in enumerate(strata) if not events[own].any()}


def _rule(predictor: Predictor, members: Subjects) -> tuple[Array, Array]:
    """The points and weights of an average over groups."""
    if isinstance(base := predictor.curves.base, Leaving) and base.unseen is not None:
        return base.unseen.rule
    some = members.take(slice(None, None, 1 + len(members) // 200))
    times = np.quantile(predictor.data.rows.end_points, np.linspace(0, 1, 21))
    return gauss_rule(predictor.curves, predictor.uncertainty.theta, some, times)


def _whose(data: Observations, options: Options) -> str:
    if (who := options.get("among")) is None:
        return EVERYONE
    if isinstance(who, ShareOf):
        if who not in data.roles.parts:
            raise ValueError(f"This model has no such share. Fit it with {who}=True.")
        return who
    choose("among", who, (EVERYONE, SUSCEPTIBLE))
    if who == SUSCEPTIBLE and not data.roles.parts:
        raise ValueError("among='susceptible' applies to a model with cure= or prevalent=.")
    return who


def _check_given(given: object, last: float) -> None:
    if given is None:
        return
    if not isinstance(given, Real) or not 0 <= float(given) < last:
        raise DataError(f"given must be a time from 0 to before {last:g}, not {given!r}.")


def _naming_groups(
    data: Observations, shown: pd.DataFrame, subjects: Subjects, options: Options
) -> tuple[pd.DataFrame, str | None]:
    """Say "(new)" or "(average)" for the groups that are not named; and return which it is."""
    frailty = options.get("frailty")
    if subjects.group is None or not (subjects.group == UNKNOWN).any():
        if frailty is not None:
            raise ValueError(
                "frailty= applies to a model with frailty or other random effects, when newdata "
                "names no group."
            )
        return shown, None
    frailty = frailty or ("average" if options.get("standardise") else "new")
    choose("frailty", frailty, ("new", "average"))
    lacking = [name for name in data.design.terms.grouping_columns if name not in shown]
    return shown.assign(**dict.fromkeys(lacking, f"({frailty})")), frailty


def _with_effects(
    fitted: Fitted, members: list[Subjects], unknown_as: str | None, pointwise: bool
) -> Predictor:
    """The predictor, allowing for what is not known of these subjects' random effects."""
    predictor, errors = fitted.predictor, fitted.uncertainty
    if isinstance(process := fitted.curves, Process):
        unseen = UnseenEffects(process, fitted.interpretation.places, len(errors.theta))
        ways = process.states.leaving(0)
        leaving = Leaving(process, ways, ways, unseen if unknown_as else None)
        errors = with_normals(errors, unseen.count * (unknown_as == "new"))
        return replace(predictor, curves=leaving, uncertainty=errors)
    if not fitted.data.groupings:
        return predictor
    regression, places = fitted.regression, fitted.interpretation.places
    noise = noise_for(regression, members, pointwise)
    curves = ShiftedCurves(regression, places, len(errors.theta), unknown_as, noise, pointwise)
    return replace(predictor, curves=curves, uncertainty=with_normals(errors, curves.normals))


def _populations(data: Observations, newdata: NewData) -> tuple[pd.DataFrame, list[Members]]:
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
        populations.append(Members(members, share))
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
