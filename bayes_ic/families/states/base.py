"""What the models with several events share: a baseline for each transition, and their fits."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import PATHS, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine import fineness, transitions
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model, baseline_of
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.errors import DataError, choose, listed
from bayes_ic.families.parametric import Parametric, law_named
from bayes_ic.families.piecewise.model import PiecewisePH
from bayes_ic.families.spline.model import SplinePH
from bayes_ic.hazards.laws import LAWS
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.likelihood.process import Process
from bayes_ic.likelihood.regression import block_name
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.results.fitted import Fitted

SPLINE, PIECEWISE = "spline", "piecewise"
#: The argument that places each kind of baseline's nodes.
_NODES = {SPLINE: "knots", PIECEWISE: "cuts"}
#: A piece's log hazard that is this far from the crude one is on its way to 0 or infinity.
_EXTREME = 7.0


def _not_nested(smaller: Fitted, larger: Fitted) -> str | None:
    small, large = smaller.data.states, larger.data.states
    if replace(small, terms={}, shared=()) != replace(large, terms={}, shared=()):
        return "they differ in their transitions, clock or errors"
    is_penalised = larger.interpretation.penalty is not None
    for name, kind in smaller.description.arguments["baseline"].items():
        wider = larger.description.arguments["baseline"][name]
        inside = LAWS[wider].contains if wider in LAWS else ["exponential"] * (wider == PIECEWISE)
        first, second = (own.regression.hazard_of(name).kinks for own in (smaller, larger))
        if is_penalised and (kind != wider or not np.array_equal(first, second)):
            return f"they are penalised, and differ in the baseline of {name!r}"
        if kind not in (wider, *inside) or not np.isin(first, second).all():
            return f"its baseline of {name!r} is not a case of the second's"
    groups = [
        {name: part.groupings for name, part in own.data.parts.items() if part.groupings}
        for own in (smaller, larger)
    ]
    return (
        None if groups[0] == groups[1] else "with several events, both need the same random effects"
    )


def family(command: str, title: str, sentence: str, takes: frozenset[str]) -> Family:
    return Family(
        command=command,
        title=title,
        effect="ph",
        sentence=sentence,
        supports=USUAL | PATHS | takes,
        several_events=True,
        any_terms=("reml", "mle", "npmle"),
        adaptive=("reml",),
        nesting=Nesting(("reml", "mle"), counts_baseline=True, objection=_not_nested),
    )


class TransitionModel(Model):
    """Each transition borrows the baseline of a model with one event."""

    methods: tuple[str, ...] = ("reml", "mle")

    def _prepare(self) -> None:
        states, paths = self._data.states, self._data.table.paths
        if paths is not None and paths.change.any():
            raise DataError("With several events, paths move in steps. Use interpolation='step'.")
        kinds = states.by_transition(self._own["baseline"], "baseline", SPLINE)
        for name, kind in kinds.items():
            kinds[name] = kind if str(kind) in _NODES else law_named(kind)
            choose("baseline", kinds[name], [*_NODES, *LAWS])
        self._own = self._own | {"baseline": kinds}
        nodes = {kind: self._nodes_of(kind) for kind in _NODES}
        self._models = {
            name: self._one_event(name, kind, nodes.get(kind, {}).get(name))
            for name, kind in kinds.items()
        }
        self.methods = ("reml",) if SPLINE in kinds.values() else ("mle",)

    def _nodes_of(self, kind: str) -> dict[str, Any]:
        """The knots or the cuts, by transition. None may be given in vain."""
        argument, kinds = _NODES[kind], self._own["baseline"]
        given = self._data.states.by_transition(self._own[argument], argument, None)
        idle = [name for name, own in given.items() if own is not None and kinds[name] != kind]
        if idle and (isinstance(self._own[argument], dict) or len(idle) == len(kinds)):
            raise ValueError(f"{argument}= is for baseline={kind!r}, which {listed(idle)} lacks.")
        return given

    def _one_event(self, name: str, kind: str, nodes: Any) -> Model:
        data, rough = self._data, self._data.rough_transitions[name]
        rough = replace(rough, x=rough.x[:, data.design.part(name)[1]])
        view = cast(Table, replace(data.parts[name], rough=rough))
        if kind in LAWS:
            return Parametric(self.formula, view, kind, "ph")
        try:
            return (SplinePH if kind == SPLINE else PiecewisePH)(self.formula, view, nodes)
        except DataError as error:
            raise DataError(f"In the transition {name!r}: {error}") from None

    def _specify(self, priors: PriorChoices | None) -> Specification:
        baselines: dict[str, Baseline] = {}
        for name, model in self._models.items():
            with (priors or PriorChoices(None)).within(block_name(name, ""), inherits=True) as own:
                baselines[name] = baseline_of(model, priors and own)
        kinds, states = set(self._own["baseline"].values()), self._data.states
        exact = kinds <= {PIECEWISE, "exponential"} or len(states.transitions) == 1
        panels = 0 if exact else fineness.COARSEST
        return transitions.specification(self._data, baselines, priors, panels)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        model = self._specify(priors)
        return fineness.piloted(model, fineness.FOR_POSTERIOR).posterior()

    def _fit_reml(self) -> Estimate:
        model = fineness.piloted(self._specify(None), fineness.FOR_FIT)
        if fineness.error(model, model.maximum().theta) > fineness.FOR_FIT:
            model = fineness.refined(model, model.maximum().theta, fineness.FOR_FIT)
        found = model.maximum()
        finite = np.ones(len(found.theta), dtype=bool)
        for name, kind in self._own["baseline"].items():
            if kind == PIECEWISE:  # a piece's hazard may rightly be 0, which harms no other
                place = model.regression.places[block_name(name, "piece")]
                finite[place] = np.abs(found.theta[place]) < _EXTREME

        def refit(rows: Rows) -> Maximum:
            start = np.where(finite, found.theta, found.theta.clip(-3, 3))
            return maximise(model.objective(rows), start, tolerance=1e-9)

        if self.methods == ("reml",):
            estimate = model.by_reml("the hazard is a Weibull's", checked=finite)
        else:
            estimate = model.at_maximum(found, refit, {}, finite)
        process = cast(Process, model.regression)
        estimate = transitions.with_effects_integrated(estimate, process, found)
        problems = transitions.vague_in_a_fit(model, found) or estimate.problems
        problems = self._idle_cuts() or problems
        remarks = [] if problems else _remarks(model, found.theta, finite)
        return replace(estimate, problems=problems, remarks=remarks, details=self._details(found))

    _fit_mle = _fit_reml

    def _idle_cuts(self) -> list[str]:
        """Other transitions say just enough of such cuts to let a maximum seem sound."""
        found = []
        for name, model in self._models.items():
            if isinstance(model, PiecewisePH):
                rows = self._data.rough_transitions[name]
                if len(idle := _between_visits(model.cuts, rows)):
                    found.append(
                        f"The data do not determine the hazard of {name!r} on either side of the "
                        f"cut at {listed(idle)}, since no visit falls there. Remove that cut."
                    )
        return found

    def _details(self, found: Maximum) -> dict[str, Any]:
        details: dict[str, Any] = {"iterations": found.iterations}
        for kind, argument in _NODES.items():
            names = [name for name, own in self._own["baseline"].items() if own == kind]
            if names:
                details[argument] = {name: getattr(self._models[name], argument) for name in names}
        return details


def _between_visits(cuts: Array, rows: Rows) -> Array:
    """The cuts whose two pieces lie wholly within or outside each interval, and within some."""
    events = rows.where(np.isfinite(rows.right))[1]
    edges, ends = np.r_[rows.entry.min(), cuts, rows.last], np.union1d(events.left, events.right)
    inside = ends.searchsorted(edges[2:]) - ends.searchsorted(edges[:-2], "right")
    covering = np.sort(events.left).searchsorted(cuts) - np.sort(events.right).searchsorted(cuts)
    return np.asarray(cuts[(inside == 0) & (covering > 0)])


def _remarks(model: Specification, theta: Array, finite: Array) -> list[str]:
    remarks, table = [], model.interpretation.parameters
    if not finite.all():
        extreme = (table.matrix[:, : len(finite)] != 0) @ ~finite[: table.matrix.shape[1]]
        remarks.append(
            f"The hazard is 0 or infinite in {listed(np.array(table.names)[extreme])}, and has no "
            "useful limits there. Fewer cuts avoid that."
        )
    if (error := fineness.error(model, theta)) > 100 * fineness.FOR_FIT:
        remarks.append(
            "The hazards are too steep for the integral between visits, whose error in the "
            f"log-likelihood is about {error:.2g}. Compare with baseline='piecewise'."
        )
    return remarks + _small_groups(model.data)


def _small_groups(data: Observations) -> list[str]:
    small = [
        name
        for name, part in data.parts.items()
        if part.groupings and _moves(data, name) < 3 * max(map(len, part.group_tables))
    ]
    if not small:
        return []
    return [
        f"The groups have few events each in {listed(small)}, so the fit's normal approximation "
        "may understate their SD and shrink the coefficients. sample() makes no such approximation."
    ]


def _moves(data: Observations, predictor: str) -> float:
    each = (data.rough_transitions[name] for name in data.states.predictors[predictor])
    return float(sum(rows.weight @ np.isfinite(rows.right) for rows in each))
