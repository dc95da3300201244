"""Proportional hazards with a baseline smoothed by local likelihood, or by a Gaussian process."""

from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.errors import DataError, choose, whole_number
from bayes_ic.families.fitting import Estimate, undetermined
from bayes_ic.families.gridded import (
    GriddedCurves,
    check_segments,
    linear_grid,
    origin_note,
    place_nodes,
    proportional_target,
    step_grid,
)
from bayes_ic.families.local_em import LocalEM
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.newton import maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.kernels.local import KERNELS
from bayes_ic.kernels.ops import Ops
from bayes_ic.results.curves import Linear, pick
from bayes_ic.results.result import Layout

SPANS = (0.2, 0.3, 0.4, 0.55, 0.75, 1.0)
#: The Gaussian process: its basis functions, and its domain in half-lengths of the follow-up.
BASIS, BOUNDARY = 30, 2.5


def hilbert_basis(times: Array) -> tuple[Array, Array]:
    """The sines of ``pm.gp.HSGP`` over these times, and their frequencies."""
    reach = BOUNDARY * (times[-1] - times[0]) / 2
    frequency = np.pi * np.arange(1, BASIS + 1) / (2 * reach)
    centred = times - (times[0] + times[-1]) / 2
    return np.sin(frequency * (centred[:, None] + reach)) / np.sqrt(reach), frequency


def matern_log_sd(ops: Ops, logs: Any, frequency: Array) -> Any:
    """The log of the root of the Matern 5/2 spectral density, given log SD and log length."""
    log_sd, log_length = logs[..., 0, None], logs[..., 1, None]
    scaled = ops.data("gp_frequency", frequency) * ops.xp.exp(log_length)
    return log_sd + (log_length + np.log(16 * 5**2.5 / 3) - 3 * ops.xp.log(5 + scaled * scaled)) / 2


class LocalLikelihoodPH(Model):
    """Proportional hazards with a local-polynomial log baseline. Errors come from the bootstrap.

    A local likelihood defines no posterior. ``sample`` fits its Bayesian counterpart, in which the
    log baseline is a Gaussian process; the five arguments below concern ``fit`` alone.

    Parameters
    ----------
    degree : {1, 0, 2}
    kernel : {"gaussian", "epanechnikov", "biweight", "tricube", "triangular"}
    span : float or "cv", optional
        The share of subjects in each window; 0.4 by default.
    bandwidth : float or "cv", optional
        Instead of a span, a fixed width in units of time: the Gaussian's SD, or the half-width of
        another kernel. "cv" chooses either by five-fold cross-validated likelihood.
    grid : int
        The number of equally spaced times at which the hazard is estimated.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``level`` (the
    process's mean), ``smoothing_sd`` (its SD) and ``length_scale``.
    """

    methods = ("local-em",)
    _title = "Local-likelihood proportional hazards"
    _effect = "ph"

    def __init__(
        self,
        formula: str,
        data: Any,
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
        rows, bandwidth = self._data.rows, self._own["bandwidth"]
        check_segments(self._own["grid"] - 1, rows)
        self._grid = np.linspace(rows.entry.min(), rows.last, self._own["grid"])
        self._least = (1 if self._own["kernel"] == "gaussian" else 2) * (
            self._grid[1] - self._grid[0]
        )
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
        reach = np.ptp(self._grid) * (1 if own["kernel"] == "gaussian" else 2)
        values = (
            SPANS if rule == "span" else np.geomspace(max(reach / 40, self._least), reach / 2, 8)
        )
        scores = [build(value).cross_validated(data.rows) for value in values]
        best = float(values[int(np.argmax(scores))])
        table = pd.DataFrame({rule: values, "log_likelihood_gain": np.array(scores) - max(scores)})
        return build(best), {rule: best, "cross_validation": table}

    def _fit_local_em(self) -> Estimate:
        (smoother, details), rows = self._smoother(), self._data.rows
        found = smoother.solve(rows)
        curves = GriddedCurves(
            linear_grid(self._grid, self._data.strata, [np.eye(len(self._grid))])
        )
        rule, theta = next(iter(details)), smoother.theta(found)
        notes = [
            f"Degree {self._own['degree']}, {self._own['kernel']} kernel, "
            f"{rule} {details[rule]:.3g}.",
            "Limits ignore smoothing bias, so the hazard's are too narrow where it bends.",
        ]
        layout = Layout(
            curves, self._coefficients(), Linear.of([]), notes + origin_note(self._grid[0])
        )
        problems = []
        # The local EM maximises nothing, so it can settle where no finite effect fits. A constant
        # baseline shows that up.
        flat = GriddedCurves(
            step_grid(
                self._grid[[0, -1]], self._data.strata, [np.ones((1, 1))], np.log(rows.crude_rate)
            )
        )
        plain = maximise(flat.objective(rows), np.zeros(len(found.beta) + self._data.strata))
        if (lost := found.lost | plain.undetermined[: len(found.beta)]).any():
            problems.append(undetermined(lost, layout))
        elif not found.converged:
            problems.append("The local EM did not settle. Use a wider window or a lower degree.")
        return Estimate(
            theta,
            layout,
            {},
            lambda drawn: smoother.refit(drawn, found),
            curves.likelihood(rows).totals(theta[None])[0],
            problems=problems,
            details=details | {"iterations": found.iterations},
        )

    def _posterior(self, priors: PriorChoices) -> Bayes:
        data, rows = self._data, self._data.rows
        quantiles = place_nodes(rows, None, min(15, len(rows.end_points) - 1), "nodes")
        even = np.linspace(quantiles[0], quantiles[-1], 26)
        length, gaps = even[-1] - even[0], np.abs(even[:, None] - quantiles).min(axis=1)
        nodes = np.union1d(quantiles, even[gaps > length / 100])
        # On a clock that runs from 0 to 1, so that nothing depends on the unit of time.
        basis, frequency = hilbert_basis((nodes - nodes[0]) / length)
        centre = float(np.log(rows.crude_rate))
        curves = GriddedCurves(
            linear_grid(nodes, data.strata, [np.ones((len(nodes), 1)), basis], centre)
        )
        scales = [
            Fixed("smoothing_sd", [priors.get("smoothing_sd", Prior("HalfNormal", sigma=1.5))]),
            Fixed(
                "length_scale",
                [
                    priors.get(
                        "length_scale", Prior("LogNormal", mu=np.log(0.35 * length), sigma=0.5)
                    )
                ],
            ),
        ]

        def log_sd(ops: Ops, logs: Any) -> Any:
            unit = ops.data("gp_log_unit", np.array([0.0, np.log(length)]))
            return matern_log_sd(ops, logs - unit, np.tile(frequency, data.strata))

        level = self._by_stratum(
            "level", priors.get("level", Prior("Normal", mu=centre, sigma=2.5)), centre
        )
        space = Space(
            [self._beta(priors), level, Random("wave", BASIS * data.strata, scales, log_sd=log_sd)]
        )
        entries = [
            (name, pick(len(data.spread) + at), centre, False)
            for at, name in enumerate(self._stratum_names("level"))
        ]
        entries += [
            (scale.name, pick(space.size + at), 0.0, True) for at, scale in enumerate(scales)
        ]
        notes = [
            "The log baseline is a Matern 5/2 Gaussian process: a counterpart of the local fit, "
            "not the same model. The settings of the local fit have no part in it."
        ]
        layout = Layout(
            curves, self._coefficients(), Linear.of(entries), notes + origin_note(nodes[0])
        )
        return Bayes(proportional_target(curves, space, rows, np.zeros(space.size)), layout)
