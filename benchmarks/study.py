"""What long simulations share: running in batches that survive an interruption, and the docs."""

import json
import re
import warnings
from pathlib import Path

import joblib
import numpy as np

from bayes_ic.files import atomically

ROOT = Path(__file__).parents[1]
OUT = ROOT / "benchmarks" / "out"
BATCH = 25


def _batch(task, seed, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # doubtful results are counted instead
        return [task(np.random.default_rng([seed, number])) for number in numbers]


def resumed(path, task, count, seed, n_jobs=None):
    """The first ``count`` results of ``task(rng)``, running only those that ``path`` lacks.

    Each replicate has a stream of its own, so the results depend neither on the interruptions nor
    on the workers, which are those of the active joblib backend.
    """
    done = json.loads(path.read_text()) if path.exists() else []
    path.parent.mkdir(parents=True, exist_ok=True)
    batches = (range(at, min(at + BATCH, count)) for at in range(len(done), count, BATCH))
    jobs = (joblib.delayed(_batch)(task, seed, numbers) for numbers in batches)
    for found in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(jobs):
        done += found
        with atomically(path) as draft:
            draft.write_text(json.dumps(done))
    return done[:count]


def file_for(folder, *names):
    return OUT / folder / (re.sub(r"\W+", "-", " ".join(names)).strip("-") + ".json")


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Put text between the markers ``<!-- name -->`` and ``<!-- end -->`` of a page of the docs."""
    path = ROOT / "docs" / page
    before, marker, rest = path.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    if not marker:
        raise ValueError(f"{page} has no marker {name!r}.")
    after = rest[rest.index("<!-- end -->") :]
    path.write_text(f"{before}{marker}{text}\n{after}", encoding="utf-8")
