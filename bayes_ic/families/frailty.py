"""A shared normal random intercept, added to any family's posterior.

The groups' effects are coefficients of indicators that stand before the covariates, so a family's
own mathematics takes them in without knowing of them.
"""

from dataclasses import replace

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.results.curves import Linear, pick

MAX_GROUPS, MAX_INDICATORS = 1000, 50_000_000


def with_frailty(bayes: Bayes, data: Observations, priors: PriorChoices) -> Bayes:
    count, target, layout = len(data.levels("frailty")), bayes.target, bayes.layout
    if count > MAX_GROUPS or count * len(data.table) > MAX_INDICATORS:
        raise DataError(
            f"frailty={data.roles.frailty!r} has {count:,} levels in {len(data.table):,} rows; the "
            f"limits are {MAX_GROUPS:,} levels and {MAX_INDICATORS:,} for their product. "
            "For more, use cluster= with fit()."
        )
    scale = Fixed("frailty_sd", [priors.get("frailty_sd", Prior("HalfNormal", sigma=1))])
    space = Space([Random("frailty", count, [scale]), *target.space.blocks])

    def moved(quantities: Linear) -> list[tuple[str, np.ndarray, float, bool]]:
        """The same quantities, with room for the effects before theta and their SD after it."""
        matrix = np.pad(quantities.matrix, ((0, 0), (count, 0)))
        if matrix.shape[1] > space.size:
            matrix = np.insert(matrix, space.size, 0.0, axis=1)
        return list(
            zip(quantities.names, matrix, quantities.offset, quantities.positive, strict=True)
        )

    start = np.append(np.zeros(count), target.start)
    return replace(
        bayes,
        target=replace(target, space=space, rows=target.rows.in_groups(count), start=start),
        layout=replace(
            layout,
            coefficients=Linear.of(moved(layout.coefficients)),
            parameters=Linear.of(
                [*moved(layout.parameters), ("frailty_sd", pick(space.size), 0.0, True)]
            ),
            notes=[
                *layout.notes,
                f"Coefficients compare subjects within one level of {data.roles.frailty!r}.",
            ],
            frailty=space.size,
        ),
    )
