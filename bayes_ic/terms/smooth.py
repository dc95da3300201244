"""s(x): a penalised spline in a covariate, which is a line and some random wiggles."""

from dataclasses import dataclass

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.data.smooths import SmoothColumns
from bayes_ic.parameters.blocks import Sizes
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.records import record
from bayes_ic.terms.term import Term


@record("smooth_term", "name", "first", "free", "wiggles")
@dataclass(frozen=True)
class SmoothTerm(Term):
    """Its columns begin at ``first``: those that are ``free`` of the penalty, then the others."""

    name: str
    first: int
    free: int
    wiggles: int

    @classmethod
    def of(cls, own: SmoothColumns) -> "SmoothTerm":
        return cls(own.name, own.first, own.free, len(own.columns) - own.free)

    @property
    def line(self) -> str:
        return f"line[{self.name}]"

    @property
    def wiggle(self) -> str:
        return f"wiggle[{self.name}]"

    @property
    def sd(self) -> str:
        return f"sd[{self.name}]"

    @property
    def sizes(self) -> Sizes:
        return ({self.line: self.free} if self.free else {}) | {self.wiggle: self.wiggles}

    def design(self, subjects: Subjects) -> Array:
        return subjects.x[:, self.first : self.first + self.free + self.wiggles]

    def blocks(self, priors: PriorChoices) -> list[Fixed | Random]:
        spread = Fixed(self.sd, [priors.get(self.sd, Prior("HalfNormal", sigma=1))])
        found: list[Fixed | Random] = [Random(self.wiggle, self.wiggles, [spread])]
        if self.free:
            line = [priors.get(self.line, Prior("Normal", sigma=2.5))] * self.free
            found.insert(0, Fixed(self.line, line, f"{self.line}_index", range(self.free)))
        return found
