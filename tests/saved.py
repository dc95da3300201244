"""The results that the file tests save, and what they must answer once loaded.

``python -m tests.saved`` writes the list of records. With ``--fixtures`` it writes those of the
current format, unless they exist. Fixtures of a released format are never written again: they
stand for the files on users' disks.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pandas as pd

import bayes_ic as bi
from bayes_ic.parameters import reported
from bayes_ic.records import BY_TAG
from bayes_ic.results.result import forecaster
from bayes_ic.storage.netcdf import FORMAT, checksum
from tests import processes
from tests.studies import model_of, study
from tests.support import FAMILIES, draw, mixed, quietly

FIXTURES = Path(__file__).parent / "fixtures"
NEW = pd.DataFrame({"x": [0.0, 1.0], "g": ["a", "b"], "site": "north", "half": 0})


def results():
    """Every family both ways, and every class that a file can hold."""
    data = mixed(40).assign(id=np.arange(40), k=np.arange(40) // 2)
    halved = data.assign(half=data["id"] // 20)
    imputed = [data.assign(x=data["x"].where(data["id"] != at, 0.0)) for at in range(3)]

    def model(family, terms="x + g", table=data, **arguments):
        return FAMILIES[family](
            f"Interval(left, right) ~ {'g' if family == 'Turnbull' else terms}", table, **arguments
        )

    small = {"HARE": {"max_terms": 5}, "LocalLikelihoodPH": {"grid": 21}, "SplinePH": {"knots": 3}}
    for family in FAMILIES:
        own = model(family, **small.get(family, {}))
        yield (
            f"{family}-fit",
            quietly(
                own.fit, random_seed=1, **{"n_boot": 5} if family == "LocalLikelihoodPH" else {}
            ),
        )
        yield f"{family}-posterior", quietly(draw, own, draws=10, chains=2, target_accept=0.8)
    paths = bi.Paths(
        {"id": np.repeat(data["id"], 2), "time": [0, 1] * 40, "x": np.cos(np.arange(80))},
        interpolation="linear",
    )
    prior = {"beta": bi.Prior("StudentT", nu=4)}
    yield "em", model("CoxPH", strata="site").fit("em", random_seed=1)
    yield "clustered", model("CoxPH", cluster="k").fit()
    yield "shen", model("ProportionalOdds").fit("shen", max_knots=1, se="none")
    yield "rabinowitz", quietly(model("AFT").fit, "rabinowitz")
    yield (
        "paths",
        model(
            "SplinePH", table=data.drop(columns="x"), paths=paths, varying=["g"], knots=[1.0]
        ).fit(),
    )
    frail = model("Parametric", "center(x) + np.exp(x) + g", frailty="site", priors=prior)
    yield "frailty", quietly(draw, frail, draws=15, chains=2, method="laplace")
    terms = "g + s(x, k=4) + offset(x / 10) + (1 + g | centre)"
    grouped = model("Parametric", terms, data.assign(centre=data["id"] // 8))
    yield "terms-fit", quietly(grouped.fit)
    yield "terms-posterior", quietly(draw, grouped, draws=10, chains=2, target_accept=0.8)
    yield (
        "strata",
        quietly(model("PiecewisePH", strata=["site", "half"], table=halved, cuts=[1]).fit),
    )
    design = {"sampling_weights": "w", "sampling_strata": "half", "cluster": "k"}
    surveyed = model("Parametric", table=halved.assign(w=1 + data["id"] % 3), **design)
    yield "survey-fit", surveyed.fit()
    yield "survey-posterior", quietly(draw, surveyed, draws=50, chains=2, method="laplace")
    shares = model_of("cure", "prevalent", "tests", family=bi.SplinePH, n=60, knots=3)
    yield "tests-fit", quietly(shares.fit)
    yield "tests-posterior", quietly(draw, shares, draws=50, chains=2, method="laplace")
    yield "origin", quietly(model_of("origin", "truncated", n=60).fit)
    _, truncated, cutoff = study("truncated", n=60)
    yield "truncated", model("Turnbull", table=truncated, **cutoff).fit()
    yield "competing-free", processes.model_of("causes", "g", n=60, baseline="free").fit(n_boot=5)
    yield "reset-fit", quietly(processes.model_of("reset", n=60, shared="(1 | g)").fit)
    errors = processes.model_of("errors", n=60, baseline={"ill->dead": "exponential"}, knots=2)
    yield "multistate-posterior", quietly(draw, errors, draws=50, chains=2, method="laplace")
    yield "pooled", quietly(bi.pool, [model("Parametric", table=own).fit() for own in imputed])
    brief = {"draws": 50, "chains": 2, "method": "laplace"}
    posteriors = [quietly(draw, model("Parametric", table=own), **brief) for own in imputed]
    yield "pooled-posterior", quietly(bi.pool, posteriors)
    for name, kind in {"competing": "causes", "illness-death": "deaths"}.items():
        yield f"{name}-fit", quietly(processes.model_of(kind, n=60).fit)
        yield f"{name}-posterior", quietly(draw, processes.model_of(kind, n=60), **brief)
    yield (
        "multistate-fit",
        quietly(processes.model_of("recovery", n=60, baseline="exponential").fit),
    )
    priors = {"beta": bi.Prior("Horseshoe"), "median": bi.Prior("LogNormal", mu=1, sigma=0.5)}
    yield "priors", quietly(draw, model("Parametric", priors=priors), draws=10, chains=2, tune=50)
    timed = data.assign(right=data["left"].where(data["id"] % 3 > 0, np.inf))[data["left"] > 0]
    yield "efron", quietly(model("CoxPH", table=timed, ties="efron", cluster="k").fit)
    many = mixed(400).assign(half=np.arange(400) % 6)
    with mock.patch.object(reported, "_DENSE", 1000):  # as if there were thousands of strata
        blocked = quietly(model("PiecewisePH", table=many, strata="half", cuts=29).fit)
    yield "blocks", blocked


def answers(result):
    """Numbers that touch every stored part of a result."""
    columns = ["estimate", "lower", "upper"]
    tables = [
        result.summary(),
        result.parameters(),
        result.survival(NEW, [1, 2]),
        result.rmst(NEW, 2),
        quietly(result.quantile, NEW, 0.3),
    ]
    if forecaster(result).described.data.has_states:
        tables.append(result.probabilities(NEW, 2))
    return np.concatenate([table[columns].to_numpy().ravel() for table in tables]).tolist()


def manifest(path):
    with h5py.File(path) as file:
        return json.loads(file["bayes_ic/manifest"][...].tobytes())


def fields(tree, *names):
    """The fields of the record that lies at the end of these names, in format 2."""
    for name in names:
        _, (_, tree) = tree[name]
    return tree


def rewrite(path, change=None, formula=None):
    """Alter a saved file's manifest and mend its checksum, as its sender could."""
    tree = manifest(path)
    with h5py.File(path, "r+") as file:
        group = file["bayes_ic"]
        if formula is not None and file.attrs["bayes_ic_format"] == 1:
            tree["data"]["roles"][1]["formula"] = formula
        elif formula is not None:
            fields(tree, "result", "fitted", "data", "roles")["formula"] = formula
        if change is not None:
            change(tree)
        del group["manifest"]
        group["manifest"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
        count = sum(name.split("_")[-1].isdigit() for name in group)
        names = ["manifest", *(f"array_{at}" for at in range(count))]
        file.attrs["bayes_ic_checksum"] = checksum([group[name][...] for name in names])


def write_fixtures():
    (folder := FIXTURES / f"format-{FORMAT}").mkdir()
    expected = {}
    for name, result in results():
        result.save(folder / f"{name}.nc")
        expected[name] = answers(result)
    (folder / "answers.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    lines = [
        f"{json.dumps(tag)}: {json.dumps(sorted(BY_TAG[tag].fields))}" for tag in sorted(BY_TAG)
    ]
    (FIXTURES / "records.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if "--fixtures" in sys.argv:
        write_fixtures()
