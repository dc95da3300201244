"""Goetghebeur and Ryan's (2000) simulation: 50 an arm, a hazard ratio of 2, eight visits."""

import argparse

import numpy as np

import bayes_ic as bi
from bayes_ic.inference.resampling import repeat


def replicate(rng):
    arm = np.repeat([0, 1], 50)
    event, censor = rng.exponential(30 / (1 + arm)), rng.exponential(90, 100)
    visits = np.maximum(0, rng.normal(0.43, 0.05, (100, 1))) + rng.normal(4, 1, (100, 8)).cumsum(1)
    left = np.where(visits < event[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= event[:, None], visits, np.inf).min(axis=1)
    lost = censor < event
    data = {
        "left": np.where(lost, np.minimum(censor, visits[:, -1]), left),
        "right": np.where(lost, np.inf, right),
        "arm": arm,
    }
    model = bi.CoxPH("Interval(left, right) ~ arm", data)
    row = model.fit("em", random_seed=rng, progressbar=False).summary().iloc[0]
    return row["estimate"], row["se"], row["lower"] < np.log(2) < row["upper"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    count = parser.parse_args().replicates
    estimate, se, covered = np.array(repeat(replicate, count, 2000, -1, "Simulating", True)).T
    print(f"Mean {estimate.mean():.3f} (MC error {estimate.std() / count**0.5:.3f}), truth 0.693")
    print(f"SD {estimate.std(ddof=1):.3f}, mean imputation SE {se.mean():.3f}")
    print(f"Coverage {covered.mean():.3f} (MC error {covered.std() / count**0.5:.3f})")
