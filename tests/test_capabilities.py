"""The docs' table of what each family takes is the declared one, and every cell of it is true."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bi
from bayes_ic.catalogue import DECLARED, FAMILIES
from tests import capabilities
from tests.studies import study
from tests.support import draw, quietly

#: The features of ``study`` behind a row, where the names differ; and what else it adds.
FEATURES = {
    "sampling_weights": ["survey"],
    "frailty": ["groups"],
    "right_truncation": ["truncated"],
    "growth": ["origin"],
    "sensitivity": ["tests"],
} | {row: [] for row in ("cluster", "varying", "smooth", "offset")}
ARGUMENTS = {"cluster": {"cluster": "centre"}, "varying": {"varying": ["g"]}}
TERMS = {"smooth": " + s(age, k=4)", "offset": " + offset(age / 100)"}
SMALL = {"HARE": {"max_terms": 5}, "LocalLikelihoodPH": {"grid": 21}, "SplinePH": {"knots": 3}}


def as_states(data):
    """A row for the start, the last visit without the event, and the one that found it."""
    seen = [
        data.assign(time=0.0, state="well"),
        data[data["left"] > 0].assign(time=data["left"], state="well"),
        data[np.isfinite(data["right"])].assign(time=data["right"], state="ill"),
    ]
    return pd.concat(seen, ignore_index=True)


def model_of(name, row):
    formula, data, arguments = study(*FEATURES.get(row, [row]), n=120)
    formula, arguments = formula + TERMS.get(row, ""), arguments | ARGUMENTS.get(row, {})
    if DECLARED[name].by_group:
        formula = formula.replace("x + g", "g")
    if DECLARED[name].several_events:
        arguments["baseline"] = "exponential"
        last, is_even = data["left"].where(np.isinf(data["right"]), data["right"]), data["id"] % 2
    if name == "CompetingRisks":
        cause = is_even.map({0: "a", 1: "b"}).where(np.isfinite(data["right"]))
        data, arguments["cause"] = data.assign(cause=cause), "cause"
    elif name == "IllnessDeath":
        data = data.assign(exit=last + 0.5, died=is_even)
        arguments["death"] = "Surv(exit, died)"
    elif name == "MultiState":
        if "origin" not in formula:
            formula = "State(time, state) ~" + formula.partition("~")[2]
        data, arguments = as_states(data), arguments | {"transitions": ["well->ill"], "id": "id"}
    return FAMILIES[name](formula, data, **SMALL.get(name, {}), **arguments)


def test_the_published_table_is_the_declared_one():
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
    assert capabilities.table() in page
    assert sorted(capabilities.COLUMNS) == sorted(name for name in FAMILIES if name in bi.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("row", capabilities.ROWS)
@pytest.mark.parametrize("name", capabilities.COLUMNS)
def test_every_cell_works_or_is_refused(name, row):
    resamples = {"n_boot": 5} if name == "LocalLikelihoodPH" else {}
    ways = (
        lambda model: model.fit(random_seed=1, **resamples),
        lambda model: draw(model, draws=20, chains=2, tune=50, target_accept=0.8),
    )
    for way, is_taken in zip(ways, capabilities.takes(name, row), strict=True):
        if is_taken:
            result = quietly(way, model_of(name, row))
            table = result.survival(times=1) if name == "Turnbull" else result.summary()
            assert np.isfinite(table["estimate"]).all()
        else:
            with pytest.raises(ValueError, match=r"cannot|takes no|would ignore"):
                way(model_of(name, row))
