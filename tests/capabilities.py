"""What each family takes, by its declaration. ``python -m tests.capabilities`` publishes it."""

import inspect

from bayes_ic.catalogue import DECLARED, FAMILIES
from benchmarks.study import markdown, publish

#: Each row's label, and the shared argument or the kind of term that decides it.
ROWS = {
    "weights": "[Counts](data.md#shared-arguments), `weights=`",
    "entry": "[Late entry](data.md#shared-arguments), `entry=`",
    "strata": "[Strata](data.md#shared-arguments), `strata=`",
    "cluster": "[Robust errors](results.md#standard-errors), `cluster=`",
    "sampling_weights": "[A sampling design](surveys.md), `sampling_weights=`",
    "paths": "[Covariates that change](data.md#time-dependent-covariates), `paths=`",
    "varying": "[Effects that change](models.md#time-varying-effects), `varying=`",
    "smooth": "[Smooths](multilevel.md#smooth-effects), `s(age)`",
    "offset": "[Offsets](multilevel.md), `offset(z)`",
    "frailty": r"[Random effects](multilevel.md#random-effects), `(1 \| centre)`",
    "cure": "[Cure](outcomes.md#cure), `cure=`",
    "prevalent": "[Prevalence](outcomes.md#prevalence), `prevalent=`",
    "right_truncation": "[Right truncation](outcomes.md#right-truncation), `right_truncation=`",
    "growth": "[An uncertain origin](outcomes.md#an-uncertain-origin), `origin=`",
    "sensitivity": "[Imperfect tests](outcomes.md#counts-and-imperfect-tests), `sensitivity=`",
}
COLUMNS = [
    *("SplinePH", "Parametric", "PiecewisePH", "HEFT", "CoxPH", "ProportionalOdds", "AFT"),
    *("LocalLikelihoodPH", "HARE", "Turnbull", "CompetingRisks", "IllnessDeath", "MultiState"),
]
#: These need an estimator of ``any_terms``.
_BEYOND_LINEAR = list(ROWS)[list(ROWS).index("smooth") :]


def takes(name, row):
    """Whether the family's default fit does, and whether its posterior does."""
    model, family = FAMILIES[name], DECLARED[name]
    if row in ("smooth", "offset"):
        known = not family.by_group
    else:
        known = row in {"weights", *family.supports, *inspect.signature(model).parameters}
    fits = row not in _BEYOND_LINEAR or model.methods[0] in family.any_terms
    samples = {"cluster": False, "paths": family.samples_paths}.get(row, True)
    return known and fits, known and samples


def table():
    words = {(True, True): "both", (True, False): "fit", (False, True): "sample"}
    lines = [
        [label, *(words.get(takes(name, row), "no") for name in COLUMNS)]
        for row, label in ROWS.items()
    ]
    return markdown(["", *(f"`{name}`" for name in COLUMNS)], lines)


if __name__ == "__main__":
    publish("choosing.md", "takes", table())
