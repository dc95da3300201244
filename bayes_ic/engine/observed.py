"""The observed variable of a PyMC model: an interval for each subject. This imports PyMC."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import constant_fold

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.rows import Rows, collapse
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.errors import DataError
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.graph import GraphParameters
from bayes_ic.inference.graph_ops import GRAPH
from bayes_ic.likelihood.likelihood import graph_terms
from bayes_ic.likelihood.process import Process
from bayes_ic.likelihood.regression import Regression
from bayes_ic.parameters.blocks import span
from bayes_ic.results.event_times import replicate_times
from bayes_ic.results.inference_data import FINGERPRINT, fingerprint
from bayes_ic.results.populations import of_population
from bayes_ic.terms.linear import BETA


def observed_intervals(
    name: str,
    dims: tuple[str, str],
    subjects: Rows,
    vectors: Sequence[Any],
    terms: Callable[..., Any],
    simulate: Callable[..., Array],
) -> Any:
    """Add the variable to the current model. Its random draws are exact times.

    ``terms(rows, *vectors)`` is a graph of each row's log-likelihood, and ``simulate(rng,
    *vectors)`` draws a time for each subject, given the vectors' values.
    """
    intervals = np.column_stack([subjects.left, subjects.right])

    def logp(value: Any, own: Any, *given: Any) -> Any:
        given = tuple(vector.ravel() for vector in given)
        (known,) = constant_fold([value], raise_not_constant=False)
        if isinstance(known, np.ndarray):
            return terms(_with_intervals(subjects, known), *given)
        # The terms are built for known intervals. Other values must not pass for those.
        return pt.where(pt.all(pt.eq(value, own), axis=-1), terms(subjects, *given), np.nan)

    def random(own: Array, *given: Array, rng: Any = None, size: Any = None) -> Array:
        shapes = (array.shape[:-1] for array in (own, *given))
        shape = np.broadcast_shapes(*shapes) if size is None else tuple(size)
        each = [np.broadcast_to(one, (*shape[:-1], 1, one.shape[-1])) for one in given]
        times = [simulate(rng, *(one[at][0] for one in each)) for at in np.ndindex(shape[:-1])]
        return np.stack([np.reshape(times, shape)] * 2, axis=-1)

    model = pm.modelcontext(None)
    model.add_coord(dims[1], ["left", "right"])
    if dims[0] not in model.coords:
        model.add_coord(dims[0], range(len(subjects)))
    return pm.CustomDist(
        name,
        pt.constant(intervals),
        *vectors,
        logp=logp,
        random=random,
        signature="(e)," + ",".join(f"(p{at})" for at in range(len(vectors))) + "->(e)",
        observed=intervals,
        dims=dims,
    )


def _with_intervals(subjects: Rows, values: Array) -> Rows:
    """The same subjects with other intervals, as ``pm.observe`` may give them."""
    if values.shape != (len(subjects), 2):
        raise DataError(f"The intervals need the shape {(len(subjects), 2)}, not {values.shape}.")
    left, right = values.T
    if subjects.sightings:
        if not np.array_equal([left, right], [subjects.left, subjects.right]):
            raise DataError("This study has more than intervals. Build the model on the new data.")
        return subjects
    sound = (
        (left >= 0) & (left <= right) & (left < np.inf) & (right >= subjects.entry) & (right > 0)
    )
    remedy = "Give 0 <= left <= right, with a finite left, and right after the subject's entry."
    columns.refuse(pd.RangeIndex(len(left)), ~sound, "The interval is impossible", remedy)
    return replace(subjects, left=np.maximum(left, subjects.entry), right=right.copy())


def observed_regression(
    name: str, dims: tuple[str, str], subjects: Rows, regression: Regression, theta: Any
) -> Any:
    """The variable for one of our own models, at a symbolic parameter vector."""
    curves, last = of_population(regression), subjects.last

    def terms(own: Rows, theta: Any) -> Any:
        rows, place = collapse(own)
        found, order = graph_terms(
            regression, rows, GRAPH, lambda *names: theta[span(regression.places, names)]
        )
        return found[np.argsort(order)[place]]

    def simulate(rng: np.random.Generator, theta: Array) -> Array:
        if isinstance(regression, Process):
            raise NotImplementedError("With several events, draw new data with bi.simulate.")
        return replicate_times(curves, theta[None], subjects, last, rng)[0]

    return observed_intervals(name, dims, subjects, [theta], terms, simulate)


def subject_model(setup: PosteriorSetup) -> pm.Model:
    """The posterior as ``to_pymc`` gives it."""
    meaning = setup.interpretation
    with pm.Model() as model:
        parameters = GraphParameters.declare(Geometry.of(setup.log_posterior))
        theta = parameters.through(BETA, "term", meaning.main_coefficients)
        dims = "subject", "end"
        observed_regression("interval", dims, setup.data.subjects, meaning.regression, theta)
    # ``pm.sample`` compiles an accessor for each length that could change, which adds to its wait.
    with freeze_dims_and_data(model) as frozen:
        # Every sampler copies a model's data into its draws, where ``from_idata`` looks for this.
        pm.Data(
            FINGERPRINT, fingerprint(meaning.regression, setup.data.rows, setup.log_posterior.space)
        )
    return frozen
