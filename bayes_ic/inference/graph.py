"""A posterior's parameters as PyMC variables. Importing this module imports PyMC.

Each free variable has its own name, prior and scale. The coordinates that suit a sampler are in
its transform, so nothing else in the model sees them.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_ic.arrays import Array
from bayes_ic.inference.geometry import Geometry, Whitening
from bayes_ic.inference.graph_ops import GRAPH
from bayes_ic.parameters.declarations import Fixed, Implied, Random, Split, variable_name
from bayes_ic.parameters.reported import ReportedTable


class Scaled(Transform):
    """A real parameter is sampled as theta, whatever the units of the data."""

    name, ndim_supp = "scaled", 0

    def __init__(self, shift: Any, factor: Any) -> None:
        self.shift, self.factor = shift, factor

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.shift) / self.factor

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.shift + self.factor * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.factor) + pt.zeros_like(value)


class Whitened(Transform):
    """Random coefficients are sampled in ``Geometry``'s coordinates. The last input is their SD."""

    name, ndim_supp = "whitened", 0

    def __init__(self, whitening: Whitening) -> None:
        self.whitening = whitening

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self.whitening.conditional(inputs[-1])
        return (value @ self.whitening.axes - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self.whitening.conditional(inputs[-1])
        return self.whitening.axes @ (mean + sd * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.whitening.conditional(inputs[-1])[1]) + pt.zeros_like(value)


class Together(Transform):
    """All of theta is sampled in ``Geometry``'s coordinates. The last input is the log scales."""

    name, ndim_supp = "whitened", 1

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.geometry.z(GRAPH, value, inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.geometry.theta(GRAPH, value, inputs[-1])[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.geometry.theta(GRAPH, value, inputs[-1])[1]


@dataclass
class GraphParameters:
    """A posterior's parameters inside the current PyMC model."""

    geometry: Geometry
    prefix: str = ""
    #: Each block and scale as a vector, on the scale of theta.
    blocks: dict[str, Any] = field(default_factory=dict)
    #: For each free variable, the coordinates of the parameter vector that its value stands for.
    coordinates: dict[Any, Array] = field(default_factory=dict)

    @classmethod
    def declare(cls, geometry: Geometry) -> "GraphParameters":
        made, space = cls(geometry), geometry.target.space
        for block in (*space.fixed, *space.scales):
            if block.implied is None:
                made._fixed(block)
        for random in space.random:
            made._random(random)
        for whole in space.blocks:
            if isinstance(whole, Split) and whole.size and whole.name not in made.blocks:
                parts = made.read(*(part.name for part in whole.parts))
                made.blocks[whole.name] = parts[np.argsort(np.argsort(whole.owner, kind="stable"))]
        for block in space.fixed:
            if block.implied is not None:
                made._implied(block, block.implied)
        return made

    @classmethod
    def declare_together(cls, geometry: Geometry, prefix: str) -> "GraphParameters":
        """With theta as one variable, whose coordinates are then as good as ``sample``'s."""
        made, space = cls(geometry, prefix), geometry.target.space
        for scale in space.scales:
            made._fixed(scale)

        def random(mode: Array, logs: Array, rng: Any = None, size: Any = None) -> Array:
            lead = logs.shape[:-1] if size is None else tuple(size)
            flat = np.broadcast_to(logs, (*lead, logs.shape[-1])).reshape(math.prod(lead), -1)
            return space.draw_theta(flat, rng).reshape(*lead, -1)

        theta = pm.CustomDist(
            f"{prefix}theta",
            geometry.target.mode.maximum.theta,
            pt.concatenate([np.zeros(0), *(made.blocks[own.name] for own in space.scales)]),
            logp=lambda value, mode, logs: space.theta_log_prior(GRAPH, value, logs),
            random=random,
            support_point=lambda rv, size, mode, logs: mode,
            signature="(p),(s)->(p)",
            default_transform=Together(geometry),
        )
        made.blocks |= {own.name: theta[space.places[own.name]] for own in space.random}
        for block in space.fixed:
            own = theta[space.places[block.name] if block.dim else space.places[block.name][0]]
            named = made._add(
                block,
                pm.Deterministic,
                pt.exp(own) if block.positive else block.shift + block.factor * own,
            )
            own = pt.log(named) if block.positive else (named - block.shift) / block.factor
            made.blocks[block.name] = pt.atleast_1d(own)
        return made

    def read(self, *names: str) -> Any:
        return pt.concatenate([self.blocks[name] for name in names])

    @property
    def theta(self) -> Any:
        return self.read(*(block.name for block in self.geometry.target.space.blocks if block.size))

    def _add(self, block: Fixed | Random, kind: Any, *inputs: Any, **arguments: Any) -> Any:
        dim = block.dim and variable_name(self.prefix + block.dim)
        if dim is not None:
            pm.modelcontext(None).add_coord(dim, list(block.labels))
        variable = kind(variable_name(self.prefix + block.name), *inputs, **arguments, dims=dim)
        self.coordinates[variable] = self.geometry.target.space.places[block.name]
        return variable

    def _add_real(self, block: Fixed, kind: Any, *inputs: Any, **arguments: Any) -> None:
        scaled = Scaled(block.shift, block.factor)
        variable = self._add(block, kind, *inputs, **arguments, default_transform=scaled)
        self.blocks[block.name] = pt.atleast_1d(scaled.forward(variable))

    def _fixed(self, block: Fixed) -> None:
        kind, given = getattr(pm, block.law.distribution), block.law.parameters
        arguments = {key: own if block.dim else own[0] for key, own in given.items()}
        if block.positive or block.probability:
            link = pt.log if block.positive else pm.math.logit
            self.blocks[block.name] = pt.atleast_1d(link(self._add(block, kind, **arguments)))
        else:
            self._add_real(block, kind, **arguments)

    def _random(self, block: Random) -> None:
        logs = self.read(*(own.name for own in block.scales))
        mean, log_sd = (
            block.mean(GRAPH, logs, self.read),
            block.log_spread(GRAPH, logs),
        )
        whitened = Whitened(self.geometry.whitenings[block.name])
        self.blocks[block.name] = self._add(
            block, pm.Normal, mean, pt.exp(log_sd), default_transform=whitened
        )

    def _implied(self, block: Fixed, implied: Implied) -> None:
        target = self.geometry.target
        place = target.space.places[block.name]

        def logp(value: Any, start: Any, others: Any) -> Any:
            theta = others.ravel()[place].set((value - block.shift) / block.factor)
            return implied.log_prior(GRAPH, theta)

        def random(start: Array, others: Array, rng: Any = None, size: Any = None) -> Array:
            lead, width = others.shape[:-1] if size is None else tuple(size), others.shape[-1]
            thetas = np.broadcast_to(others, (*lead, width)).reshape(-1, width)
            return block.values(implied.draw(thetas, rng)).reshape(
                (*lead, -1) if block.dim else lead
            )

        self.blocks[block.name] = pt.zeros(block.size)
        self._add_real(
            block,
            pm.CustomDist,
            block.values(target.mode.maximum.theta[place if block.dim else place[0]]),
            self.theta,
            logp=logp,
            random=random,
            support_point=lambda rv, size, start, others: start,
            signature="(s),(p)->(s)" if block.dim else "(),(p)->()",
        )

    def through(self, name: str, dim: str, table: ReportedTable) -> Any:
        """Theta by way of these linear functions, which must fix all the coordinates they use."""
        model, theta = pm.modelcontext(None), self.theta
        if not table.names or name in model:
            return theta
        model.add_coord(dim, table.names)
        used = np.flatnonzero(table.matrix.any(axis=0))
        matrix = table.matrix[:, used]
        named = pm.Deterministic(name, matrix @ theta[used] + table.offset, dims=dim)
        return theta[used].set(np.linalg.inv(matrix) @ (named - table.offset))
