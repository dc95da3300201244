"""States that may be misread, and a first state that is not known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.states import ARROW, FALLIBLE, WAYS, States
from bayes_ic.outcomes.outcome import Reader, Reading, constant

#: In place of a visit's code, for the chances of the state in which a subject starts.
START = -1


@dataclass(frozen=True)
class Observer:
    """The chance of each code in each true state.

    Its table has a row for each true state and a last for the start, and a column for each state
    that is read. A row's first choice, such as the right reading, has what the others leave.
    """

    states: States

    @cached_property
    def _choices(self) -> dict[str, tuple[int, int, int, float | None]]:
        """By name: a row, its first choice, another, and the chance of that."""
        names, initial = self.states.names, self.states.initial
        found = {
            f"misclassified[{names[true]}{ARROW}{names[seen]}]": (true, true, seen, chance)
            for true, seen, chance in self.states.errors
        }
        for state, chance in initial[1:]:
            found[f"initial[{names[state]}]"] = len(names), initial[0][0], state, chance
        return found

    @property
    def unknown(self) -> list[str]:
        """The blocks, each of which is the log odds of a chance that is estimated."""
        return [name for name, own in self._choices.items() if own[-1] is None]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Where the unknown chances are 0; and its slopes in them, along a last axis."""
        count, initial = len(self.states.names), self.states.initial
        table = np.eye(count + 1, count)
        table[count, initial[0][0] if initial else 0] = 1.0
        slopes = np.zeros((*table.shape, len(self.unknown)))
        for name, (row, first, other, chance) in self._choices.items():
            if chance is None:
                slopes[row, [first, other], self.unknown.index(name)] = -1, 1
            else:
                table[row, [first, other]] += -chance, chance
        return table.clip(0), slopes

    @cached_property
    def _sums(self) -> Array:
        """Which of the table's cells each chance adds up: (codes, states, rows, columns).

        The right readings of a code that is certain are left out, since their chance is 1.
        """
        members, count = self.states.members, len(self.states.names)
        found = np.zeros((WAYS * len(members) + 1, count, count + 1, count))
        for state in range(count):
            found[FALLIBLE:START:WAYS, state, state] = members
            found[START, state, count, state] = 1.0
        return found

    def chances(self, codes: Array, reader: Reader) -> list[Reading]:
        """For each true state."""
        (table, slopes), sums = self._table, self._sums
        certain = np.vstack([self.states.members.repeat(WAYS, axis=0), np.zeros(len(table.T))])
        certain[FALLIBLE::WAYS] = 0.0
        varies = slopes.any(axis=2)
        known = certain + sums[..., ~varies] @ table[~varies]
        fixed = [constant(own[codes]) for own in known.T]
        if not self.unknown:
            return fixed
        logits = reader.parameters(*self.unknown)

        def cells(at: Any) -> Any:
            ops, unknown = at.ops, 1 / (1 + at.ops.xp.exp(-at(logits)))
            # The log makes it NaN where the other choices leave less than nothing for the first.
            return ops.xp.exp(ops.xp.log(ops.dot(slopes[varies], unknown) + table[varies]))

        def total(state: int) -> Reading:
            matrix = sums[:, state][:, varies][codes]
            return lambda at: at.ops.dot(matrix, at(cells)) + at(fixed[state])

        return [total(at) if sums[:, at][:, varies].any() else own for at, own in enumerate(fixed)]
