"""Proportional hazards with a baseline smoothed by local likelihood, or by a Gaussian process."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, USUAL, Family
from bayes_ic.data.columns import Table
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import (
    by_stratum,
    check_segments,
    origin_note,
    place_nodes,
    smoothing_sds,
    stratum_names,
)
from bayes_ic.engine.estimates import Estimate, undetermined
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.errors import DataError, choose, whole_number
from bayes_ic.families.local.em import LocalEM
from bayes_ic.families.local.windows import KERNELS
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.declarations import Fixed, Random, Spread
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import each_of
from bayes_ic.records import record

SPANS = (0.2, 0.3, 0.4, 0.55, 0.75, 1.0)
#: The Gaussian process: its basis functions, and its domain in half-lengths of the follow-up.
BASIS, BOUNDARY = 30, 2.5


def hilbert_basis(times: Array) -> tuple[Array, Array]:
    """The sines of ``pm.gp.HSGP`` over these times, and their frequencies."""
    reach = BOUNDARY * (times[-1] - times[0]) / 2
    frequency = np.pi * np.arange(1, BASIS + 1) / (2 * reach)
    centred = times - (times[0] + times[-1]) / 2
    return np.sin(frequency * (centred[:, None] + reach)) / np.sqrt(reach), frequency


@record("matern", "frequency", "log_span")
@dataclass(frozen=True)
class Matern(Spread):
    """The root of the Matern 5/2 spectral density. The scales are the SD and the length."""

    frequency: Array
    #: The log of the unit of time that the frequencies are in.
    log_span: float

    def log_sd(self, ops: Ops, logs: Any) -> Any:
        log_sd, log_length = logs[..., 0, None], logs[..., 1, None] - self.log_span
        scaled = self.frequency * ops.xp.exp(log_length)
        log_density = log_length + np.log(16 * 5**2.5 / 3) - 3 * ops.xp.log(5 + scaled * scaled)
        return log_sd + log_density / 2


class LocalLikelihoodPH(Model):
    r"""Proportional hazards with a baseline that is smoothed by local likelihood.

    .. math:: \log h(u \mid x) \approx \sum_{j=0}^d a_j(t) (u - t)^j + x'\beta
              \quad \text{for } u \text{ near } t

    Each time t has its own polynomial, fitted with kernel weights, and the log baseline hazard
    there is :math:`a_0(t)`. The coefficients are log hazard ratios, with bootstrap standard errors.

    A local likelihood defines no posterior. ``sample`` fits a Bayesian counterpart, whose log
    baseline is a Gaussian process, so the model's own five arguments concern ``fit`` alone.

    Parameters
    ----------
    $formula_and_data
    degree : {0, 1, 2}, default 1
        The polynomials' degree, d.
    kernel : {"gaussian", "epanechnikov", "biweight", "tricube", "triangular"}, default "gaussian"
        The shape of the weights.
    span : float or "cv", optional
        The share of subjects in each window; 0.4 by default.
    bandwidth : float or "cv", optional
        Instead of a span, a fixed width in units of time: the Gaussian's SD, or the half-width of
        another kernel. "cv" chooses either by five-fold cross-validated likelihood.
    grid : int, default 201
        The number of equally spaced times at which the hazard is estimated.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``level`` (the process's mean), ``smoothing_sd`` (its SD) and
    ``length_scale``.

    References
    ----------
    Betensky, R. A., Lindsey, J. C., Ryan, L. M. and Wand, M. P. (2002). A local likelihood
    proportional hazards model for interval censored data. *Statistics in Medicine* 21, 263-275.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.LocalLikelihoodPH("Interval(left, right) ~ treatment", data)
    >>> model.fit(se="none").coef.round(1).to_dict()
    {'treatment[T.RCT]': 0.9}
    """

    methods = ("local-em",)
    _family = Family(
        command="local",
        title="Local-likelihood proportional hazards",
        effect="ph",
        sentence="The baseline hazard is a smooth curve, fitted locally around each time.",
        supports=USUAL | OUTCOMES,
        fit_only=("degree", "kernel", "span", "bandwidth", "grid"),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        degree: int = 1,
        kernel: str = "gaussian",
        span: float | str | None = None,
        bandwidth: float | str | None = None,
        grid: int = 201,
        **shared: Unpack[Shared],
    ) -> None:
        choose("degree", degree, (0, 1, 2))
        choose("kernel", kernel, KERNELS)
        if span is not None and bandwidth is not None:
            raise ValueError("Give span or bandwidth, not both.")
        for name, value, most in (("span", span, 1), ("bandwidth", bandwidth, np.inf)):
            if value not in (None, "cv") and not (
                isinstance(value, Real) and 0 < float(value) <= most
            ):
                what = "a share in (0, 1]" if name == "span" else "a positive number"
                raise ValueError(f"{name} must be {what} or 'cv', not {value!r}.")
        own = {"degree": degree, "kernel": kernel, "span": span, "bandwidth": bandwidth}
        super().__init__(formula, data, own | {"grid": whole_number("grid", grid, 11)}, **shared)

    def _prepare(self) -> None:
        rows, bandwidth = self._data.shaping, self._own["bandwidth"]
        check_segments(self._own["grid"] - 1, rows)
        self._grid = np.linspace(rows.entry.min(), rows.last, self._own["grid"])
        #: A compact kernel's half-width is worth two of a Gaussian's SDs.
        self._widening = 1 if self._own["kernel"] == "gaussian" else 2
        self._least = self._widening * (self._grid[1] - self._grid[0])
        if bandwidth not in (None, "cv") and bandwidth < self._least:
            raise DataError(f"bandwidth must be at least {self._least:g} on this grid. Raise grid.")

    def _smoother(self) -> tuple[LocalEM, dict[str, Any]]:
        own, data = self._own, self._data
        rule = "span" if own["bandwidth"] is None else "bandwidth"

        def build(value: float) -> LocalEM:
            return LocalEM.of(
                data.rows, self._grid, data.strata, own["degree"], own["kernel"], rule, value
            )

        if own[rule] != "cv":
            value = 0.4 if own[rule] is None else float(own[rule])
            return build(value), {rule: value}
        reach = self._widening * np.ptp(self._grid)
        widths = np.geomspace(max(reach / 40, self._least), reach / 2, 8)
        values = SPANS if rule == "span" else widths
        scores = [build(value).cross_validated(data.rows) for value in values]
        best = float(values[int(np.argmax(scores))])
        table = pd.DataFrame({rule: values, "log_likelihood_gain": np.array(scores) - max(scores)})
        return build(best), {rule: best, "cross_validation": table}

    def _fit_local_em(self) -> Estimate:
        (smoother, details), rows = self._smoother(), self._data.rows
        found = smoother.solve(rows)
        columns = {"log_hazard": np.eye(len(self._grid))}
        hazard = SplineHazard.of(BSplines(self._grid, 1), self._data.strata, columns)
        rule, theta = next(iter(details)), smoother.theta(found)
        notes = [
            f"Degree {self._own['degree']}, {self._own['kernel']} kernel, "
            f"{rule} {details[rule]:.3g}.",
            "Limits ignore smoothing bias, so the hazard's are too narrow where it bends.",
        ]
        baseline = Baseline(hazard, notes=notes + origin_note(self._grid[0]))
        meaning, problems = Specification.of(self._data, baseline).interpretation, []
        if (lost := found.lost | self._unbounded()).any():
            problems.append(undetermined(lost, meaning))
        elif not found.converged:
            problems.append("The local EM did not settle. Use a wider window or a lower degree.")
        return Estimate(
            theta,
            meaning,
            {},
            lambda drawn: smoother.refit(drawn, found),
            Likelihood(meaning.regression, rows).totals(theta[None])[0],
            problems=problems,
            details=details | {"iterations": found.iterations},
        )

    def _unbounded(self) -> Array:
        """The local EM can settle where no finite effect fits, as a constant baseline shows."""
        data, whole = self._data, BSplines(self._grid[[0, -1]], 0)
        crude = float(np.log(data.rows.crude_rate))
        flat = SplineHazard.of(whole, data.strata, {"level": np.ones((1, 1))}, crude)
        model = Specification.of(data, Baseline(flat))
        return model.maximum().undetermined[model.regression.places["beta"]]

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        data, rows = self._data, self._data.rows
        quantiles = place_nodes(rows, None, min(15, len(rows.end_points) - 1), "nodes")
        even = np.linspace(quantiles[0], quantiles[-1], 26)
        length, gaps = even[-1] - even[0], np.abs(even[:, None] - quantiles).min(axis=1)
        nodes = np.union1d(quantiles, even[gaps > length / 100])
        # On a clock that runs from 0 to 1, so that nothing depends on the unit of time.
        basis, frequency = hilbert_basis((nodes - nodes[0]) / length)
        crude = float(np.log(rows.crude_rate))
        columns = {"level": np.ones((len(nodes), 1)), "wave": basis}
        hazard = SplineHazard.of(BSplines(nodes, 1), data.strata, columns, crude)
        defaults = {
            "smoothing_sd": Prior("HalfNormal", sigma=1.5),
            "length_scale": Prior("LogNormal", mu=np.log(0.35 * length), sigma=0.5),
        }
        scales = [Fixed(name, [priors.get(name, prior)]) for name, prior in defaults.items()]
        spread = Matern(np.tile(frequency, data.strata), float(np.log(length)))
        level = priors.get("level", Prior("Normal", mu=crude, sigma=2.5))
        blocks: list[Fixed | Random] = [
            by_stratum(data, "level", level, crude),
            Random("wave", BASIS * data.strata, scales, spread=spread),
        ]
        reported = each_of("level", stratum_names(data, "level"), offset=crude)
        note = (
            "The log baseline is a Matern 5/2 Gaussian process: a counterpart of the local fit, "
            "not the same model. The settings of the local fit have no part in it."
        )
        notes = [note, *origin_note(nodes[0])]
        baseline = Baseline(hazard, blocks, reported + smoothing_sds(blocks), notes=notes)
        return Specification.of(data, baseline, priors).posterior()
