r"""Parametric regression: six laws, each as AFT, proportional hazards or proportional odds.

The baseline is :math:`\log T = \mu + \sigma W`, for a standard law W. AFT adds x'beta to the
location. PH multiplies the baseline's hazard by exp(x'beta), and PO its odds of an event; for
those two the baseline is the curve at the covariates' means.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.errors import choose
from bayes_ic.families.fitting import Estimate, likelihood_errors, problems_of, reliable
from bayes_ic.families.gridded import graph_predictor
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Space
from bayes_ic.inference.target import GraphCurve, Target
from bayes_ic.kernels import laws
from bayes_ic.kernels.censored import Likelihood, log_hazard_shift, on_link
from bayes_ic.kernels.jet import Jet, Objective, in_parts
from bayes_ic.kernels.location_scale import LocationScaleLikelihood
from bayes_ic.kernels.ops import NUMPY, Ops
from bayes_ic.results.curves import Curves, Linear, linear_predictor, pick
from bayes_ic.results.result import Layout


class Distribution(NamedTuple):
    title: str
    law: laws.Law
    #: The parameters after the location, with their default priors.
    priors: dict[str, Prior]


_SCALE = {"scale": Prior("LogNormal", mu=0, sigma=1)}
DISTRIBUTIONS = {
    "exponential": Distribution("Exponential", laws.ExtremeValue(), {}),
    "weibull": Distribution("Weibull", laws.ExtremeValue(), _SCALE),
    "lognormal": Distribution("Log-normal", laws.Normal(), _SCALE),
    "loglogistic": Distribution("Log-logistic", laws.Logistic(), _SCALE),
    "gamma": Distribution(
        "Gamma", laws.LogGamma(), {"shape": Prior("LogNormal", mu=0.5, sigma=1.5)}
    ),
    "gengamma": Distribution(
        "Generalised gamma", laws.LogGamma(), _SCALE | {"shape": Prior("Normal", mu=0.5, sigma=1)}
    ),
}
_SPELLINGS = {"generalisedgamma": "gengamma", "generalizedgamma": "gengamma"}
EFFECTS = {
    "aft": "accelerated failure time",
    "ph": "proportional hazards",
    "po": "proportional odds",
}


@dataclass(frozen=True)
class ParametricCurves(Curves):
    """theta is beta, then by stratum the location less ``centre``, then the law's parameters."""

    dist: str
    effect: str
    centre: float
    strata: int

    def formula(self, ops: Ops, log_time: Any, eta: Any, own: list[Any], hazard: bool) -> Any:
        """H, or log h with ``hazard``. ``log_time`` is less ``centre``; ``eta`` may be None."""
        law, (location, *rest) = DISTRIBUTIONS[self.dist].law, own
        log_scale, q = (*rest, None, None)[:2]
        if (
            self.dist == "gamma"
        ):  # its one parameter is the log shape, and its location the log mean
            log_scale = -0.5 * rest[0]
            q = ops.xp.exp(log_scale)
        if self.effect == "aft" and eta is not None:
            location, eta = location + eta, None
        z = log_time - location
        if log_scale is not None:
            z = z * ops.xp.exp(-log_scale)
        if not hazard:
            baseline = law.cumulative_hazard(ops, z, q)
            return baseline if eta is None else on_link(ops, self.effect, baseline, eta)
        found = law.log_hazard(ops, z, q) - (log_time + ops.data("log_time_centre", self.centre))
        if log_scale is not None:
            found = found - log_scale
        if eta is None:
            return found
        baseline = law.cumulative_hazard(ops, z, q) if self.effect == "po" else None
        return found + log_hazard_shift(ops, self.effect, baseline, eta)

    def _arrays(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        first = subjects.x.shape[1] + (subjects.stratum if self.strata > 1 else np.zeros(1, int))
        count = 1 + len(DISTRIBUTIONS[self.dist].priors)
        own = [theta[:, first + at * self.strata, None] for at in range(count)]
        log_time = np.log(times) - self.centre
        return self.formula(NUMPY, log_time, linear_predictor(theta, subjects), own, hazard)

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._arrays(theta, subjects, times, False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        # At time 0 the hazard is its limit, which a time this small shows to all digits.
        return self._arrays(theta, subjects, np.maximum(times, np.exp(self.centre) * 1e-280), True)

    def _jets(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Jet:
        count, p = subjects.x.shape
        designs = np.zeros((2 + len(DISTRIBUTIONS[self.dist].priors), len(theta), count))
        designs[int(self.effect == "aft"), :p] = subjects.x.T
        for at, design in enumerate(designs[1:]):
            design[p + at * self.strata + subjects.stratum, np.arange(count)] = 1.0
        own = [Jet.linear(theta, design) for design in designs[1:]]
        eta = Jet.linear(theta, designs[0]) if self.effect != "aft" and p else None
        return self.formula(NUMPY, np.log(times) - self.centre, eta, own, hazard)

    def objective(self, rows: Rows) -> Objective:
        return in_parts(self._objective, rows)

    def _objective(self, rows: Rows) -> Objective:
        law = DISTRIBUTIONS[self.dist].law
        if self.effect == "aft" and self.strata == 1 and not isinstance(law, laws.LogGamma):
            return LocationScaleLikelihood(rows, law, self.centre)
        return Likelihood(
            rows,
            lambda theta, who, times: self._jets(theta, who, times, False),
            lambda theta, who, times: self._jets(theta, who, times, True),
            width=4 * (rows.x.shape[1] + 2 * self.strata),
        )

    def graph(self, ops: Ops, rows: Rows, blocks: dict[str, Any]) -> tuple[GraphCurve, GraphCurve]:
        eta = graph_predictor(ops, rows, blocks)

        def curve(hazard: bool) -> GraphCurve:
            def build(ops: Ops, name: str, owner: Array, times: Array) -> Any:
                who = ops.data(f"{name}_stratum", rows.stratum[owner]) if self.strata > 1 else 0
                own = [blocks[key][who] for key in ("location", *DISTRIBUTIONS[self.dist].priors)]
                log_time = ops.data(f"{name}_log_time", np.log(times) - self.centre)
                shift = eta[ops.data(f"{name}_row", owner)]
                return self.formula(ops, log_time, shift, own, hazard)

            return build

        return curve(False), curve(True)


class Parametric(Model):
    """Regression with a parametric baseline.

    Parameters
    ----------
    dist : {"weibull", "exponential", "lognormal", "loglogistic", "gamma", "gengamma"}
    effect : {"aft", "ph", "po"}
        Whether coefficients are log time ratios, log hazard ratios, or log odds ratios of an event.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``location`` (of log
    time, at the covariates' means), ``scale`` and ``shape``.
    """

    methods = ("mle",)

    def __init__(
        self,
        formula: str,
        data: Any,
        dist: str = "weibull",
        effect: str = "aft",
        **shared: Unpack[Shared],
    ) -> None:
        plain = "".join(filter(str.isalpha, str(dist).lower()))
        plain = _SPELLINGS.get(plain, plain)
        choose("dist", plain if plain in DISTRIBUTIONS else dist, DISTRIBUTIONS)
        choose("effect", effect, EFFECTS)
        self._dist, self._effect = plain, effect
        self._title = f"{DISTRIBUTIONS[plain].title} {EFFECTS[effect]}"
        super().__init__(formula, data, {"dist": plain, "effect": effect}, **shared)

    def _prepare(self) -> None:
        centre = self._data.rows.log_centre
        self._curves = ParametricCurves(self._dist, self._effect, centre, self._data.strata)

    def _start(self) -> Array:
        """An exponential law at the crude rate, widened if times span many orders of magnitude."""
        rows, curves = self._data.rows, self._curves
        spread = np.sqrt(rows.weight @ (np.log(rows.midpoints) - curves.centre) ** 2 / rows.count)
        location = -np.log(rows.crude_rate) - curves.centre
        values = {
            "scale": np.log(max(1.0, float(spread))),
            "shape": 0.5 * (self._dist == "gengamma"),
        }
        own = [location, *(values[name] for name in DISTRIBUTIONS[self._dist].priors)]
        return np.concatenate([np.zeros(rows.x.shape[1]), np.repeat(own, curves.strata)])

    def _layout(self) -> Layout:
        curves, p = self._curves, len(self._data.spread)
        entries = []
        for at, name in enumerate(self._stratum_names("intercept")):
            weights = np.zeros(p + 3 * curves.strata)[: len(self._start())]
            weights[p + at] = 1.0
            if self._effect == "aft":
                weights[:p] = -self._data.centre / self._data.spread
            if self._dist == "gamma":  # from the log mean to the log of the usual scale
                weights[p + curves.strata + at] = -1.0
            entries.append((name, weights, curves.centre, False))
        for block, key in enumerate(DISTRIBUTIONS[self._dist].priors, 1):
            positive = (key, self._dist) != ("shape", "gengamma")
            for at, name in enumerate(self._stratum_names(key)):
                entries.append((name, pick(p + block * curves.strata + at), 0.0, positive))
        notes = ["The other parameters describe log time at the covariates' means."]
        notes *= self._effect != "aft" and p > 0
        return Layout(curves, self._coefficients(), Linear.of(entries), notes)

    def _maximum(self) -> Maximum:
        rows, start = self._data.rows, self._start()
        if len(rows) > 50_000:  # start from the fit to a sample
            rough = maximise(self._curves.objective(rows.take(np.arange(0, len(rows), 16))), start)
            start = rough.theta if rough.converged and not rough.undetermined.any() else start
        return maximise(self._curves.objective(rows), start)

    def _fit_mle(self) -> Estimate:
        found, layout, curves = self._maximum(), self._layout(), self._curves
        return Estimate(
            found.theta,
            layout,
            likelihood_errors(found, curves, self._data.rows),
            lambda rows: reliable(maximise(curves.objective(rows), found.theta, tolerance=1e-9)),
            found.value,
            len(found.theta),
            problems_of(found, layout),
            {"iterations": found.iterations},
        )

    def _posterior(self, priors: PriorChoices) -> Bayes:
        curves, rows = self._curves, self._data.rows
        location = priors.get("location", Prior("Normal", mu=-np.log(rows.crude_rate), sigma=2.5))
        blocks = [self._beta(priors), self._by_stratum("location", location, shift=curves.centre)]
        for name, default in DISTRIBUTIONS[self._dist].priors.items():
            blocks.append(self._by_stratum(name, priors.get(name, default)))
        target = Target(Space(blocks), rows, self._start(), curves, curves.graph)
        return Bayes(target, self._layout())
