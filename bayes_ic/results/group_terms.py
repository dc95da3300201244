"""Finding a model's random effects, which with several events lie in several predictors."""

from collections.abc import Mapping

from bayes_ic.likelihood.regression import Regression, block_name
from bayes_ic.terms.groups import GroupTerm, group_term


def group_terms(regression: Regression) -> dict[str, GroupTerm]:
    """By the name of their part."""
    each = {name: group_term(part.terms) for name, part in regression.parts.items()}
    return {name: term for name, term in each.items() if term is not None}


def places_within(part: str, places: Mapping[str, slice]) -> dict[str, slice]:
    """The places of one part's blocks, by their own names."""
    prefix = block_name(part, "")
    return {
        name.removeprefix(prefix): own for name, own in places.items() if name.startswith(prefix)
    }
