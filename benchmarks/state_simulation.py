"""Do limits cover with several events, when the rates change over time?

Each study is fitted with the default splines, among which the true rates are not. "ignored" is
``SplinePH`` for the first event, with the others censored at the last visit.
"""

import argparse
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, stats

import bayes_ic as bi
from benchmarks.outcome_simulation import judged
from benchmarks.study import file_for, markdown, publish, resumed

ONSET, DEATH = stats.lognorm(0.7, scale=4), stats.gompertz(0.3, scale=5)
ILLNESS = {"well->ill": ONSET, "well->dead": DEATH, "ill->dead": stats.gamma(2, scale=1.5)}
#: The effects of x on a study's transitions, in their order.
EFFECTS = 0.5, -0.3, 0.3, 0.0
SUBJECTS, VISITS, TIMES, SEED = 400, {"visits": range(1, 7), "jitter": 0.3}, [1.5, 3.0, 4.5], 2026
INTERVAL, SUBJECT = "Interval(left, right) ~ x", {"x": 0}


def rate(law, time):
    return np.exp(law.logpdf(time) - law.logsf(time))


class Study(NamedTuple):
    name: str
    laws: dict
    #: Replicates: of the fit, of the Laplace posterior, and with the other events ignored.
    counts: tuple
    clock: str = "forward"

    @property
    def effects(self):
        return {f"{name}: x": value for name, value in zip(self.laws, EFFECTS, strict=False)}

    def model(self, rng, ignored):
        design = VISITS | {"exact": "dead", "clock": self.clock, "random_seed": rng}
        x = {"x": rng.normal(size=SUBJECTS)}
        data, visits = bi.simulate(x, self.effects, baseline=self.laws, records=True, **design)
        if ignored:
            return bi.SplinePH(INTERVAL, only_illness(visits))
        if "ill->well" in self.laws:
            formula = "State(time, state) ~ x"
            return bi.MultiState(formula, visits, list(self.laws), id="id", exact="dead")
        if "cause" in data:
            return bi.CompetingRisks(INTERVAL, data, "cause")
        return bi.IllnessDeath(INTERVAL, data, "Surv(exit, died)", clock=self.clock)

    def probabilities(self):
        """Of each state at each time, at x = 0, by the forward equations."""
        names = [own if "->" in own else f"well->{own}" for own in self.laws]
        moves = [[["well", "ill", "dead"].index(end) for end in own.split("->")] for own in names]

        def slope(time, chances):
            rates = np.zeros((3, 3))
            for move, law in zip(moves, self.laws.values(), strict=True):
                rates[*move] = rate(law, time)
            return chances @ rates - chances * rates.sum(axis=1)

        found = integrate.solve_ivp(slope, (0, TIMES[-1]), [1, 0, 0], t_eval=TIMES, rtol=1e-8).y
        if self.clock == "reset":
            found[1] = [onsets(time, self.laws["ill->dead"].sf) for time in TIMES]
            found[2] = 1 - found[0] - found[1]
        return found.ravel()


def onsets(time, staying=np.ones_like):
    """The chance of falling ill by then, and of staying so."""
    return integrate.quad(lambda u: ONSET.pdf(u) * DEATH.sf(u) * staying(time - u), 0, time)[0]


def only_illness(visits):
    alive = visits[visits["state"] != "dead"].assign(ill=lambda own: own["state"] == "ill")
    left = alive[~alive["ill"]].groupby("id")[["time", "x"]].last().rename(columns={"time": "left"})
    right = alive[alive["ill"]].groupby("id")["time"].first()
    return left.assign(right=right.reindex(left.index, fill_value=np.inf)).query(
        "left > 0 | right < inf"
    )


STUDIES = [
    Study("Competing risks", {"ill": ONSET, "dead": DEATH}, (200, 100, 100)),
    Study("Illness-death", ILLNESS, (200, 100, 100)),
    Study("The same, clock reset", ILLNESS, (50, 25, 0), clock="reset"),
    Study("Recovery", ILLNESS | {"ill->well": stats.lognorm(1, scale=3)}, (25, 50, 0)),
]
WAYS = "fit", "laplace", "ignored", "nuts"


def replicate(study, way, rng):
    model, options = study.model(rng, way == "ignored"), {"random_seed": rng, "progressbar": False}
    result = model.fit() if way in ("fit", "ignored") else model.sample(500, method=way, **options)
    table, truth = result.summary(), np.array(list(study.effects.values()))
    found = {"first": judged(table.iloc[:1], truth[:1])}
    incidence = np.array([onsets(time) for time in TIMES])
    if way == "ignored":
        curve = 1 - result.survival(SUBJECT, TIMES)[["estimate", "upper", "lower"]]
        found["incidence"] = judged(
            curve.set_axis(["estimate", "lower", "upper"], axis=1), incidence
        )
    else:
        found["others"] = judged(table.iloc[1:], truth[1:])
        found["states"] = judged(result.probabilities(SUBJECT, TIMES), study.probabilities())
        found["incidence"] = judged(result.incidence(SUBJECT, TIMES, state="ill"), incidence)
    return {"converged": result.converged, "judged": found}


HEADER = [
    "Study",
    "Result",
    "Converged",
    "`x` on illness",
    "`x` on the rest",
    "States",
    "Incidence",
]


def line(study, way, found):
    """Coverage and bias. Every replicate counts, whether or not it converged."""
    cells = dict.fromkeys(["first", "others", "states", "incidence"], "")
    for name, values in pd.DataFrame([each["judged"] for each in found]).items():
        covered, bias = np.mean(values.tolist(), axis=0)
        cells[name] = f"{covered:.1%}" + f" ({bias:+.3f})" * (name in ("first", "incidence"))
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
            for way, usual in zip(WAYS, (*study.counts, 0), strict=True):
                if count := vars(options)[way] or usual:
                    path, task = file_for("states", study.name, way), partial(replicate, study, way)
                    rows.append(line(study, way, resumed(path, task, count, SEED)))
    print(text := markdown(HEADER, rows))
    if options.write:
        publish("calibration.md", "states", text)
