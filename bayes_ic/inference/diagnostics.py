"""The verdict on a sample, with advice."""

from collections.abc import Sequence

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.inference.sampled import Sampled

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.001
MAX_PARETO_K = 0.7


def verdict(
    sampled: Sampled, reported: Array, names: Sequence[str]
) -> tuple[dict[str, float], list[str]]:
    """Return the run's figures and its problems, over all parameters and the reported ones."""
    if sampled.method == "laplace":
        return dict(sampled.figures), _weight_problems(**sampled.figures)
    own = sampled.own_mixing
    found = {name: np.append(each, own[name]) for name, each in sampled.mixing(reported).items()}
    # What the user held fixed has no R-hat. Anything else that never moves is stuck.
    held = sampled.figures.get("held", 0)
    if held and 0 < (still := is_constant(sampled.draws)).sum() <= held:
        still = np.append(is_constant(reported), still)
        best = {"r_hat": 1.0, "ess_bulk": np.inf, "ess_tail": np.inf}
        found = {name: np.where(still, best[name], each) for name, each in found.items()}
    diverging = sampled.stats["diverging"]
    figures = sampled.figures | {
        "max_r_hat": float(found["r_hat"].max()),
        "min_ess_bulk": float(found["ess_bulk"].min()),
        "min_ess_tail": float(found["ess_tail"].min()),
        "divergences": float(diverging.sum()),
    }

    def name(at: np.intp) -> str:
        return repr(names[int(at)]) if at < len(names) else "a parameter of the baseline"

    problems = []
    if not figures["max_r_hat"] <= MAX_R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {figures['max_r_hat']:.3f} for "
            f"{name(found['r_hat'].argmax())} (at most {MAX_R_HAT} is good). "
            "Raise draws and tune."
        )
    size = np.minimum(found["ess_bulk"], found["ess_tail"])
    if not size.min() >= MIN_ESS:
        problems.append(
            f"The effective sample size is {size.min():.0f} for {name(size.argmin())} "
            f"(at least {MIN_ESS} is good). Raise draws."
        )
    if too_divergent(sampled):
        problems.append(
            f"{diverging.sum()} of {diverging.size} draws diverged (at most {MAX_DIVERGENT:.1%} is "
            "good), so part of the posterior may be missed. Raise target_accept, or give "
            "tighter priors to what the data say little about."
        )
    return figures, problems


def is_constant(values: Array) -> Array:
    """For each of the quantities in (chain, draw, quantity)."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.ptp(values, axis=(0, 1)) <= 1e-12 * np.abs(values).max(axis=(0, 1)))


def too_divergent(sampled: Sampled) -> bool:
    return bool(sampled.stats["diverging"].mean() > MAX_DIVERGENT)


def weights_pass(sampled: Sampled) -> bool:
    return not _weight_problems(**sampled.figures)


def _weight_problems(pareto_k: float, effective_size: float) -> list[str]:
    problems = []
    if not pareto_k < MAX_PARETO_K:
        problems.append(
            f"The Laplace approximation is too far from the posterior: Pareto k is {pareto_k:.2f} "
            f"(below {MAX_PARETO_K} is good). Use method='nuts'."
        )
    if not effective_size >= MIN_ESS:
        problems.append(
            f"The importance weights have an effective size of {effective_size:.0f} "
            f"(at least {MIN_ESS} is good). Raise draws, or use method='nuts'."
        )
    return problems
