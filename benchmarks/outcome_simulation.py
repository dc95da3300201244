"""Do limits cover under cure, prevalence, truncation, an uncertain origin or imperfect tests?

Each study is analysed by ``SplinePH`` with its outcome, and once more as if it had none. The
baseline is log-normal, which is not among the model's splines.
"""

import argparse
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_ic as bi
from benchmarks.study import file_for, markdown, publish, resumed

LAW, EFFECTS, SUBJECTS = stats.lognorm(0.6, scale=2), {"arm": -0.5, "x": 0.3}, 500
VISITS = {"visits": [0.8, 1.6, 2.4, 3.2, 4.5, 6, 8, 12, 17, 24], "jitter": 0.39}
SHARE, TIMES, SUBJECT = {"intercept": -1.0, "arm": 0.6}, [1.0, 2.0, 3.0, 4.0], {"arm": 0, "x": 0}
RATES, SEED = {"sensitivity": 0.85, "specificity": 0.95}, 2026
PLAIN = "Interval(left, right)"


class Study(NamedTuple):
    """What is added to the simulation and to the model."""

    name: str
    truth: dict
    arguments: dict
    response: str = PLAIN
    posteriors: int = 100

    @property
    def share(self):
        return next((name for name in ("cure", "prevalent") if name in self.truth), None)

    def replicates(self, way):
        return {"fit": 300, "laplace": self.posteriors, "nuts": 0, "ignored": 50}[way]

    def tables(self, rng):
        """A row for each subject, and one for each test."""
        covariates = {"arm": np.arange(SUBJECTS) % 2, "x": rng.normal(size=SUBJECTS)}
        options = {"baseline": LAW, "records": True, "random_seed": rng} | VISITS | self.truth
        data, tests = bi.simulate(covariates, EFFECTS, **options)
        return data, tests.merge(data[["id", *EFFECTS]], on="id")

    def model(self, rng, ignored):
        data, tests = self.tables(rng)
        response, arguments = self.response, self.arguments
        if "result" in response:
            data = tests
        if ignored:
            data, response, arguments = naively(data), PLAIN, {}
        return bi.SplinePH(f"{response} ~ arm + x", data, **arguments)

    def survival(self):
        own, share = LAW.sf(TIMES), special.expit(SHARE["intercept"])
        if self.share == "cure":
            return share ** (1 - own) if "cure_type" in self.truth else share + (1 - share) * own
        return own * (1 - share) if self.share else own


def naively(data):
    """Believe the first positive, leave out prevalent cases, and put the origin in the middle."""
    if "result" in data:
        return bi.from_visits(data, id="id", time="time", result="result", reversals="first")
    if "origin_last" in data:
        ends = data[["left", "right"]].sub(data["origin_last"] / 2, axis=0)
        return data.assign(left=ends["left"].clip(lower=0), right=ends["right"].clip(lower=0.1))
    return data[data["right"] > 0]


NON_MIXTURE = {"cure_type": "non-mixture"}
VAGUE = dict.fromkeys(RATES, bi.Prior("Beta", alpha=4, beta=1))
STUDIES = [
    Study("Mixture cure", {"cure": SHARE}, {"cure": "~ arm"}),
    Study("Non-mixture cure", {"cure": SHARE} | NON_MIXTURE, {"cure": "~ arm"} | NON_MIXTURE),
    Study("Prevalence", {"prevalent": SHARE}, {"prevalent": "~ arm"}),
    Study(
        "Right truncation",
        {"right_truncation": stats.expon(1, 4)},
        {"right_truncation": "cutoff"},
    ),
    Study(
        "Uncertain origin",
        {"origin": 2.0, "growth": 0.5},
        {"growth": 0.5},
        "Interval(left, right, origin=(origin_first, origin_last))",
        posteriors=25,
    ),
    Study(
        "One test each",
        RATES | {"visits": stats.uniform(0.1, 5), "jitter": 0.0},
        RATES,
        "CurrentStatus(time, result)",
        posteriors=50,
    ),
    Study("Repeated tests", RATES, VAGUE | {"id": "id"}, "Tests(time, result)", 25),
]
WAYS = "fit", "laplace", "nuts", "ignored"


def judged(table, truth):
    """The share of the limits that cover, and the mean error."""
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return [covered.mean(), (table["estimate"] - truth).mean()]


def replicate(study, way, rng):
    model, options = study.model(rng, way == "ignored"), {"random_seed": rng, "progressbar": False}
    result = model.sample(method=way, **options) if way in ("laplace", "nuts") else model.fit()
    table = result.summary()
    found = {term: judged(table.loc[[term]], truth) for term, truth in EFFECTS.items()}
    found["survival"] = judged(result.survival(SUBJECT, TIMES), study.survival())
    if study.share and way != "ignored":
        ask = result.cure_fraction if study.share == "cure" else result.prevalence
        found["share"] = judged(ask(SUBJECT), special.expit(SHARE["intercept"]))
        found["its arm"] = judged(table.loc[[f"{study.share}: arm"]], SHARE["arm"])
    return {"converged": result.converged, "judged": found}


QUANTITIES = [*EFFECTS, "survival", "share", "its arm"]
HEADER = ["Study", "Result", "Converged", "`arm`", "`x`", "Survival", "Share", "Its `arm`"]


def line(study, way, found):
    """Coverage and bias. Every replicate counts, whether or not it converged."""
    judged, cells = pd.DataFrame([each["judged"] for each in found]), dict.fromkeys(QUANTITIES, "")
    for name, values in judged.items():
        cells[name] = "{:.1%} ({:+.3f})".format(*np.mean(values.tolist(), axis=0))
    passed = f"{sum(each['converged'] for each in found)} of {len(found)}"
    return [study.name, way, passed, *cells.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for way in WAYS:
        parser.add_argument(f"--{way}", type=int, help="replicates, in place of each study's own")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table into the docs")
    options, rows = parser.parse_args(), []
    with joblib.parallel_config(n_jobs=options.jobs):
        for study in STUDIES:
            for way in WAYS:
                if not (count := vars(options)[way] or study.replicates(way)):
                    continue
                path, task = file_for("outcomes", study.name, way), partial(replicate, study, way)
                rows.append(line(study, way, resumed(path, task, count, SEED)))
    print(text := markdown(HEADER, rows))
    if options.write:
        publish("calibration.md", "outcomes", text)
