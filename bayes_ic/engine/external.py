"""Draws that the user made on a model's ``to_pymc()``, read as draws of its parameter vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.errors import DataError, listed
from bayes_ic.inference.sampled import Sampled
from bayes_ic.parameters.declarations import variable_name
from bayes_ic.results.inference_data import FINGERPRINT, fingerprint
from bayes_ic.terms.linear import BETA

NOTE = "These draws were made outside the library. The priors listed are this model's own."
_REMEDY = "Sample this model's to_pymc(), and keep all its variables."
_NO_STATS = (
    "The draws came without a sampler's statistics, so divergences are unknown. If they are from "
    "an approximation such as ADVI, R-hat and ESS cannot show its error."
)
_FAR = (
    "These draws fit the data far worse than this model's posterior does. Unless what was added to "
    "the model explains that, they are from its prior or from another model."
)


def _group(idata: Any, name: str) -> Any:
    try:
        return idata[name].dataset
    except (KeyError, IndexError, TypeError, AttributeError):
        return {}


class _Reader:
    """Variables as (chain, draw, size), also those that ``pm.do`` or ``pm.observe`` held fixed."""

    def __init__(self, idata: Any) -> None:
        self.posterior = _group(idata, "posterior")
        if not {"chain", "draw"} <= set(getattr(self.posterior, "dims", ())):
            raise DataError(f"idata has no posterior group by chain and draw. {_REMEDY}")
        self.shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        if self.shape[1] < 4:
            raise DataError(f"idata has {self.shape[1]} draws in each chain; it needs at least 4.")
        self.held = {**_group(idata, "observed_data"), **_group(idata, "constant_data")}

    def __contains__(self, name: str) -> bool:
        return name in self.posterior or name in self.held

    def __call__(self, name: str, labels: list[Any]) -> Array:
        if name in self.posterior:
            found = self.posterior[name].transpose("chain", "draw", ...)
            values = found.to_numpy().reshape(*self.shape, -1)
        else:
            found = self.held[name]
            values = np.tile(found.to_numpy().ravel(), (*self.shape, 1))
        if values.shape[-1] != max(len(labels), 1):
            raise DataError(
                f"{name!r} has {values.shape[-1]} values in idata, and {max(len(labels), 1)} in "
                f"this model. {_REMEDY}"
            )
        own = list(found.indexes.get(found.dims[-1], [])) if labels and found.dims else []
        numbered = own == list(range(len(own)))
        if not numbered and list(map(str, own)) != list(map(str, labels)):
            raise DataError(
                f"{name!r} is for {listed(own)} in idata, not {listed(labels)}. {_REMEDY}"
            )
        if not np.isfinite(values).all():
            raise DataError(f"{name!r} has draws that are not finite.")
        return np.asarray(values, dtype=float)


def read_draws(setup: PosteriorSetup, idata: Any) -> tuple[Sampled, Mapping[str, Array], list[str]]:
    """The draws, those of any variables that the user added, and any cautions."""
    read, space = _Reader(idata), setup.log_posterior.space
    seen = _group(idata, "observed_data").get("interval")
    if seen is not None and not np.array_equal(seen, setup.data.intervals):
        raise DataError("idata was drawn for other intervals. Build the model on those data.")
    blocks = {variable_name(block.name): block for block in space.variables}
    terms = setup.interpretation.main_coefficients
    needed = [*blocks, *([BETA] if terms.names and BETA not in blocks else [])]
    if lacking := [name for name in needed if name not in read]:
        raise DataError(f"idata lacks {listed(lacking)}. {_REMEDY}")
    points = np.empty((*read.shape, sum(block.size for block in blocks.values())))
    for name, block in blocks.items():
        points[..., space.places[block.name]] = block.coordinates(read(name, list(block.labels)))
    if len(needed) > len(blocks):  # the likelihood reads these, whatever their parts were
        used = np.flatnonzero(terms.matrix.any(axis=0))
        inverse = np.linalg.inv(terms.matrix[:, used])
        points[..., used] = (read(BETA, terms.names) - terms.offset) @ inverse.T
    stamp = read.held.get(FINGERPRINT, read.posterior.attrs.get(FINGERPRINT))
    own = fingerprint(setup.interpretation.regression, setup.data.rows, space)
    if stamp is not None and not np.allclose(stamp, own, 1e-6, 1e-6):
        differs = "priors" if np.isclose(stamp[0], own[0], 1e-6) else "data or arguments"
        raise DataError(f"idata was drawn for a model with other {differs}. {_REMEDY}")
    held = sum(read.held[name].size for name in needed if name not in read.posterior)
    sampled, cautions = _with_statistics(points, idata, read.posterior.attrs, held)
    if not held and _fits_badly(setup, points):
        cautions.append(_FAR)
    added = {
        name: own.transpose("chain", "draw", ...).to_numpy().reshape(*read.shape, -1)
        for name, own in read.posterior.items()
        if name not in needed and own.dtype.kind == "f" and {"chain", "draw"} <= set(own.dims)
    }
    return sampled, added, cautions


def _with_statistics(
    points: Array, idata: Any, attributes: Mapping[str, Any], held: int
) -> tuple[Sampled, list[str]]:
    if attributes.get("sampler") == "laplace":  # our own, whose draws would pass for perfect chains
        figures = {name: float(attributes[name]) for name in ("pareto_k", "effective_size")}
        return Sampled("laplace", points, figures=figures), []
    given, shape = _group(idata, "sample_stats"), points.shape[:2]
    stats = {
        name: given[name].to_numpy()
        for name in ("diverging", "energy")
        if name in given and given[name].shape[:2] == shape
    }
    # Where several steps make a draw, each has its own flag.
    stats["diverging"] = stats.get("diverging", np.zeros(shape)).reshape(*shape, -1).any(axis=-1)
    stats = {name: own for name, own in stats.items() if own.ndim == 2}
    figures = {"held": float(held)} if held else {}
    return Sampled("external", points, stats, figures), [] if len(given) else [_NO_STATS]


def _fits_badly(setup: PosteriorSetup, points: Array) -> bool:
    """A posterior's log-likelihood lies below the mode's by about half its parameters."""
    target = setup.log_posterior
    thetas = points.reshape(-1, points.shape[-1])[:, : target.space.size]
    usual = np.median(target.totals(thetas[:: 1 + len(thetas) // 50]))
    return not target.mode.maximum.likelihood.value - usual < target.space.size + 15
