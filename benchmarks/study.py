"""What long simulations share: running in batches that survive an interruption, and the docs."""

import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import joblib

from bayes_ic.inference.resampling import run_batch

ROOT = Path(__file__).parents[1]
OUT = ROOT / "benchmarks" / "out"
BATCH = 25


def _quietly(task, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # doubtful results are counted instead
        return task(rng)


def resumed(path, task, count, seed, n_jobs=None):
    """The first ``count`` results of ``task(rng)``, running only those that ``path`` lacks.

    Each replicate has a stream of its own, so the results depend neither on the interruptions nor
    on the workers, which are those of the active joblib backend.
    """
    done = json.loads(path.read_text()) if path.exists() else []
    path.parent.mkdir(parents=True, exist_ok=True)
    batches = (range(at, min(at + BATCH, count)) for at in range(len(done), count, BATCH))
    task, crowded = partial(_quietly, task), joblib.effective_n_jobs(n_jobs) > 1
    jobs = (joblib.delayed(run_batch)(task, seed, numbers, crowded) for numbers in batches)
    for found in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(jobs):
        done += found
        (draft := path.with_suffix(".part")).write_text(json.dumps(done))
        draft.replace(path)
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


def kept(path, tasks, again=()):
    """Each task's result by name. Those in ``path`` run only if ``again`` has a word of theirs."""
    found = json.loads(path.read_text()) if path.exists() else {}
    path.parent.mkdir(parents=True, exist_ok=True)
    for name, task in tasks.items():
        if name not in found or any(word in name for word in again):
            found[name] = task()
            print(name, found[name], file=sys.stderr, flush=True)
            path.write_text(json.dumps(found))
    return found


def report(tables, missed, write):
    """Print tables of timings, and perhaps publish them. Missed aims stay out of the docs."""
    for marker, text in tables.items():
        print(text, end="\n\n")
        if write:
            publish("performance.md", marker, text)
    for miss in missed:
        print("Missed aim:", miss)
