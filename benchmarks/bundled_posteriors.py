"""The default posterior on each bundled data set: its time and its verdict.

The arguments name the families; without any, all run. The exit status is 1 if one is doubtful.
"""

import sys
import time
import warnings

import bayes_ic as bi
from bayes_ic.catalogue import FAMILIES

#: ``Turnbull`` takes its groups from the first term, or for cav from sex.
TERMS = {
    "cosmesis": ["treatment"],
    "cav": ["age", "donor_age", "sex", "diagnosis"],
    "diabetes": ["gender"],
    "veteran": ["trt", "celltype", "karno", "diagtime", "age", "prior"],
    "channing": ["gender"],
    "mice": ["group"],
}
CAV = "State(years, state) ~ donor_age"
FOUR = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]


def worst_so_far():
    """The visits of cav in three states: well, ill at any grade, and dead."""
    data = bi.datasets.load("cav_visits")
    return data.assign(state=data["state_max"].map({1: 1, 2: 2, 3: 2, 4: 3}))


#: The models of several events.
SEVERAL = {
    "IllnessDeath": {
        "cav_illness_death": lambda: bi.IllnessDeath(
            "Interval(left, right) ~ donor_age",
            bi.datasets.load("cav_illness_death"),
            "Surv(exit, died)",
        ),
    },
    "MultiState": {
        "psor": lambda: bi.MultiState(
            "State(time, state) ~ many_effusions",
            bi.datasets.load("psor"),
            ["1->2", "2->3", "3->4"],
            id="id",
        ),
        "cav_visits": lambda: bi.MultiState(
            CAV, worst_so_far(), ["1->2", "1->3", "2->3"], id="id", exact=3
        ),
        "cav_visits in four states, with constant rates": lambda: bi.MultiState(
            CAV, bi.datasets.load("cav_visits"), FOUR, id="id", exact=4, baseline="exponential"
        ),
    },
    "CompetingRisks": {},
}


def posterior(family, name):
    if family in SEVERAL:
        return SEVERAL[family][name]().sample(random_seed=1, progressbar=False)
    terms = TERMS[name]
    if family == "Turnbull":
        terms = ["sex"] if name == "cav" else terms[:1]
    model = FAMILIES[family](
        "Interval(left, right) ~ " + " + ".join(terms),
        bi.datasets.load(name),
        entry="entry" if name == "channing" else None,
    )
    return model.sample(random_seed=1, progressbar=False)


def main(families):
    # As in the tests, neither of these may pass.
    warnings.simplefilter("error", bi.DataWarning)
    warnings.filterwarnings("error", category=RuntimeWarning, module="bayes_ic")
    doubtful = False
    for family in families:
        for name in SEVERAL.get(family, TERMS):
            start = time.perf_counter()
            post = posterior(family, name)
            figures = ", ".join(f"{key} {value:.4g}" for key, value in post.diagnostics.items())
            verdict = "good" if post.converged and not post.warnings else "DOUBTFUL"
            print(f"{family}, {name}: {verdict} in {time.perf_counter() - start:.0f} s; {figures}")
            doubtful |= verdict != "good"
    return int(doubtful)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or FAMILIES))
