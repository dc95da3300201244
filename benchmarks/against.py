"""The jobs of ``benchmarks.speed`` here and at an earlier commit, in turns, in one run.

Each figure is the best of several processes. The earlier package is unpacked into benchmarks/out,
and runs in this environment. Name jobs to measure only those.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from io import BytesIO

from benchmarks import speed, study, timed

#: No job should take more than so many times as long as it did.
ALLOWED = 1.25
OURS = [name for name in timed.JOBS if name.split()[0] not in ("surpyval", "lifelines")]


def unpacked(commit):
    """A folder that holds that commit's package."""
    folder = study.OUT / "commits" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "bayes_ic"], cwd=study.ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run(folder, *arguments):
    """Python looks in the working folder first, and so finds that folder's package."""
    environment = os.environ | {"PYTHONPATH": str(study.ROOT)}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.splitlines()


def seconds(folder, name, largest):
    """By size."""
    if name == "demo":
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            run(folder, "-c", f"import bayes_ic.cli as c; c.main(['demo', '--out', {out!r}])")
            return {"": time.perf_counter() - began}
    sizes = [n for n in speed.JOBS[name] if n <= largest]
    lines = map(json.loads, run(folder, "-m", "benchmarks.timed", name, *sizes))
    return {line["n"]: line["seconds"] for line in lines}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("jobs", nargs="*", default=[*OURS, "demo"])
    parser.add_argument("--largest", type=int, default=speed.SIZES[-1])
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    folders = unpacked(arguments.commit), study.ROOT
    print("job, rows: seconds then, seconds now, ratio")
    for name in arguments.jobs:
        turns = [
            [seconds(folder, name, arguments.largest) for folder in folders]
            for _ in range(arguments.turns)
        ]
        for n in turns[0][0]:
            then, now = (min(turn[side][n] for turn in turns) for side in (0, 1))
            print(f"{name}, {n}: {then:.4g}, {now:.4g}, {now / then:.2f}", end="")
            print(f", above {ALLOWED}" * (now / then > ALLOWED), flush=True)


if __name__ == "__main__":
    main()
