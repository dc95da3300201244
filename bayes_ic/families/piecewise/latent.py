"""Sampling with latent failure times, and returning one for every subject."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_ic.data import limits
from bayes_ic.data.observations import Observations
from bayes_ic.engine.sampling import TUNE, USUAL_ACCEPT, SampleOptions, Sampler
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.errors import DataError
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.sampled import Sampled
from bayes_ic.results.derived import AlongPaths
from bayes_ic.results.event_times import draw_times


def with_latent_times(data: Observations, options: SampleOptions) -> Sampler:
    """The sampler for ``augment=True``, unless these data or options rule it out."""
    if options.method == "laplace":
        raise ValueError("augment=True alternates NUTS with exact draws; Laplace does not apply.")
    if data.table.paths is not None and data.table.paths.change.any():
        raise ValueError("augment=True needs a hazard that is constant in pieces: use step paths.")
    data.refuse_outcomes("augment=True", "Sample without it, and use impute().")
    if not data.rows.bounded.any():
        raise DataError("No event lies in a finite interval, so there is nothing to augment.")
    limits.check_predictions(
        options.draws * options.chains * len(data.expanded) // 5, "Use impute()."
    )

    def sampler(
        setup: PosteriorSetup, options: SampleOptions, rng: np.random.Generator
    ) -> tuple[Sampled, list[str]]:
        from bayes_ic.families.piecewise.augmented import sample_augmented

        target = setup.log_posterior
        curves = AlongPaths(target.regression)
        nuts: dict[str, Any] = {"tune": 2 * TUNE, "target_accept": USUAL_ACCEPT} | options.nuts
        sampled = sample_augmented(
            Geometry.of(target), options.draws, options.chains, rng, options.progressbar, **nuts
        )
        subjects = data.subjects
        thetas = sampled.draws.reshape(-1, sampled.draws.shape[-1])
        times = np.empty((len(thetas), len(subjects)))
        latent = np.flatnonzero(subjects.bounded)
        latent = latent[np.argsort(data.subject_rows[latent], kind="stable")]
        times[:, latent] = sampled.latent["failure_time"].reshape(len(thetas), -1)
        # A right-censored time does not affect the parameters, so it can be drawn afterwards.
        rest, censored = subjects.where(~subjects.bounded)
        times[:, rest] = draw_times(curves, thetas, censored, data.rows.last, rng)
        by_chain = times.reshape(*sampled.draws.shape[:2], -1)
        return replace(sampled, latent={"failure_time": by_chain}), []

    return sampler
