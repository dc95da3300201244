"""Time, memory and log-likelihood beside other tools, warm and in one run, from n = 100 up.

The peers are surpyval and lifelines, in the environment of --peer-python, and R with survival,
polspline and icenReg. One that is missing is reported as missing. With --write, the tables and the
plot go into docs/performance.md.
"""

import argparse
import json
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import joblib

from benchmarks import nuts_efficiency, speed_report, study, timed

SIZES = [100, 1000, 10**4, 10**5, 10**6]
#: Each job's sizes, up to the largest that takes about a minute or less.
JOBS = {
    "Turnbull": SIZES,
    "surpyval Turnbull": SIZES,
    "icenReg ic_np": SIZES,
    "survival survfit": SIZES[:2],
    "lifelines KaplanMeierFitter": SIZES[:1],
    "CoxPH": sorted([*SIZES, 3000]),
    "ProportionalOdds npmle": SIZES,
    "surpyval IntervalCoxPH": [*SIZES[:2], 3000],
    "icenReg ic_sp": SIZES[:4],
    "Parametric": SIZES,
    "survival survreg": SIZES,
    "lifelines WeibullAFTFitter": SIZES[:4],
    "SplinePH": SIZES,
    "SplinePH posterior": SIZES,
    "surpyval RoystonParmarPH": SIZES[:4],
    "PiecewisePH": SIZES,
    "ProportionalOdds": SIZES,
    "AFT": SIZES[:4],
    "LocalLikelihoodPH": SIZES[:4],
    "HARE": SIZES[:4],
    "HARE, right-censored": SIZES[:3],
    "polspline hare, right-censored": SIZES[:3],
}
MISSING = 3


def lines_of(command):
    """A worker's figures by size, or None if its tool is not installed."""
    done = subprocess.run(command, capture_output=True, text=True, cwd=study.ROOT)
    if done.returncode == MISSING:
        return None
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]


def measure(name, sizes, peer_python):
    if name in timed.JOBS:
        python = peer_python if name.split()[0] in ("surpyval", "lifelines") else sys.executable
        return lines_of([python, "-m", "benchmarks.timed", name, *map(str, sizes)])
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / str(n) for n in sizes]
        for n, file in zip(sizes, files, strict=True):
            timed.table(name, n).to_numpy().T.tofile(file)
        return lines_of(["Rscript", "benchmarks/timed.R", name, *files])


def start_up():
    """Seconds for the demo and for the imports: the best of three turns, after one to warm up."""
    with tempfile.TemporaryDirectory() as folder:
        demo = f"from bayes_ic.cli import main; main(['demo', '--force', '--out', {folder!r}])"
        times = {demo: [], "import pymc, arviz, nutpie": []}
        for _ in range(4):
            for code, found in times.items():
                began = time.perf_counter()
                subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
                found.append(time.perf_counter() - began)
    return [min(found[1:]) for found in times.values()]


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = named[1] if named else platform.processor()
    return f"{joblib.cpu_count()} cores of an {processor} under {platform.system()}"


def main():
    others = {"start-up": start_up, "NUTS": nuts_efficiency.measure}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="measure these jobs, and keep the others' figures")
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--largest", type=int, default=SIZES[-1])
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    path = study.file_for("speed", "figures")
    path.parent.mkdir(parents=True, exist_ok=True)
    found = json.loads(path.read_text()) if arguments.only and path.exists() else {}
    for name in arguments.only or [*JOBS, *others]:
        if name in others:
            found[name] = others[name]()
        elif name in JOBS:
            sizes = [n for n in JOBS[name] if n <= arguments.largest]
            found[name] = measure(name, sizes, arguments.peer_python)
        else:
            parser.error(f"The jobs are {[*JOBS, *others]}.")
        print(name, found[name] or "is missing", file=sys.stderr, flush=True)
        path.write_text(json.dumps(found))
    figures = speed_report.Figures({name: found[name] for name in JOBS if name in found})
    tables = {"machine": f"Measured on {machine()}."} | figures.tables(
        found.get("start-up"), found.get("NUTS")
    )
    study.report(tables, figures.missed, arguments.write)
    figures.plot((study.ROOT / "docs" if arguments.write else path.parent) / "scaling.png")


if __name__ == "__main__":
    main()
