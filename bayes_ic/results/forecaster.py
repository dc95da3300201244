"""Where a result's predictions and plots get their scenarios."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_ic.data.columns import Table
from bayes_ic.data.newdata import typical
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.quantities import QUANTITIES
from bayes_ic.results.scenarios import NewData, Options, Scenario, pair, scenario
from bayes_ic.results.states.views import stacked, views
from bayes_ic.results.uncertainty import PosteriorDraws


@dataclass(frozen=True)
class Forecaster:
    """That of one fitted model. A pooled result's has a member for each imputed table."""

    members: list[Fitted]

    @property
    def described(self) -> Fitted:
        """For what all members share: the model, its terms and their levels. Never for numbers."""
        return self.members[0]

    @property
    def chains(self) -> int:
        """Into how many chains all the draws of a prediction fall."""
        errors = self.described.uncertainty
        return len(errors.sampled.draws) if isinstance(errors, PosteriorDraws) else 1

    def typical(self, vary: str | None = None) -> pd.DataFrame:
        return typical(self.described.data, vary)

    def scenario(
        self, newdata: NewData, options: Options, compared: bool = False, joint: bool = False
    ) -> Scenario:
        return scenario(self.described, newdata, options, compared, joint)

    def pair(self, a: Table, b: Table, options: Options) -> Scenario:
        return pair(self.described, a, b, options)

    def views(self, case: Scenario, quantity: str) -> list[Scenario]:
        """With several events, one for each state or transition that the quantity has."""
        return views(case, quantity)

    def table(
        self, quantity: str, newdata: NewData, at: Any, level: float, options: Options
    ) -> pd.DataFrame:
        each = self.views(self.scenario(newdata, options), quantity)
        tables = [case.table(quantity, at, level) for case in each]
        return stacked(each, tables, QUANTITIES[quantity].axis)
