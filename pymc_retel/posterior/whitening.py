"""Sample z in x = center + L z, so that NUTS sees a round posterior near the origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace

from ..data.graphs import data_of
from ..data.labels import storable
from ..ops.arrays import Array, namespace
from ..ops.lowering import lowered
from .density import Density, like, plain
from .funnel import Funnel, find_funnel
from .geometry import Geometry

WHITENED = "whitened"  # the name of z
_LARGEST_BLOCK = 300
_NEARLY_NORMAL = 0.05  # the relative error in the fall of the log density


@dataclass(frozen=True)
class Whitening:
    """L is dense for the entries in `block`, and diagonal for the others."""

    center: np.ndarray
    scales: np.ndarray
    block: np.ndarray
    dense: np.ndarray
    funnel: Funnel | None = None  # only if the block is all of x

    @classmethod
    def around(cls, center: np.ndarray, geometry: Geometry | None) -> "Whitening":
        """Use correlations only where the moments determine them."""
        if geometry is None:
            return cls(center, np.ones(len(center)), np.empty(0, int), np.empty((0, 0)))
        inverse = np.linalg.inv(geometry.factor)  # a root of the precision
        block = np.flatnonzero(geometry.determined | geometry.complete)
        block = block[: 0 if len(block) > _LARGEST_BLOCK else None]
        dense = (
            np.linalg.inv(np.linalg.qr(inverse[:, block], mode="r"))
            if len(block)
            else np.empty((0, 0))
        )
        funnel = None
        if len(block) == len(center) and len(geometry.quadratics) == 1:
            (quadratic,) = geometry.quadratics.values()
            dense, funnel = find_funnel(quadratic, center, dense)
        return cls(center, 1 / np.linalg.norm(inverse, axis=0), block, dense, funnel)

    def __call__(self, z: Array) -> Array:
        """Return x."""
        z = self.funnel(z) if self.funnel else z
        if len(self.block) == len(self.center):
            return self.center + namespace(z).dot(self.dense, z)
        steps = self.scales * z
        if len(self.block) and namespace(z) is pt:
            steps = steps[self.block].set(pt.dot(self.dense, z[self.block]))
        elif len(self.block):
            steps[self.block] = self.dense @ z[self.block]
        return self.center + steps

    def is_normal(self, density: Density, rng: np.random.Generator) -> bool:
        """Tell whether z has a standard normal's log density, even at twice its usual distance."""
        top, points = density(self.center), 2 * rng.normal(size=(8, len(self.center)))
        points *= np.maximum(1, 4 / np.linalg.norm(points, axis=1, keepdims=True))
        falls = ((top - density(self(z)) + top - density(self(-z))) / (z @ z) for z in points)
        return not self.funnel and all(abs(fall - 1) < _NEARLY_NORMAL for fall in falls)

    def dispersed(self, density: Density, rng: np.random.Generator) -> "Whitening":
        """Rescale L for the samplers' own jitter, which starts each chain in [-1, 1].

        Chains start up to two standard deviations out, or less if that leaves the bulk.
        """
        floor = density(self.center) - 2 - len(self.center)  # any lower, and a plateau can trap
        for factor in 2.0 ** np.arange(1, -40, -1):
            funnel = self.funnel and self.funnel.stretched(factor)
            trial = replace(
                self, scales=factor * self.scales, dense=factor * self.dense, funnel=funnel
            )
            if all(density(trial(z)) > floor for z in rng.uniform(-1, 1, (12, len(self.center)))):
                break
        return trial


def whitened_model(density: Density, whitening: Whitening, names: Sequence[str]) -> pm.Model:
    """Build the same posterior over z, with the user's variables as Deterministics."""
    model = density.model
    outputs = [density.logp, *model.replace_rvs_by_values([plain(model[name]) for name in names])]
    with pm.Model(model=None, check_bounds=model.check_bounds) as inner:
        for dim, labels in model.coords.items():
            length = (
                int(model.dim_lengths[dim].eval(mode="FAST_COMPILE")) if labels is None else None
            )
            inner.add_coord(dim, None if labels is None else storable(labels), length=length)
        x = whitening(z := pm.Flat(WHITENED, shape=len(whitening.center)))
        parts = (
            [x] if density.packing.shapes == [whitening.center.shape] else density.packing.split(x)
        )
        values = {v: like(v, part) for v, part in zip(density.variables, parts, strict=True)}
        # Today's data become constants, which lets the compiler drop the checks on them.
        values |= {v: _constant(v) for v in data_of(outputs)}
        logp, *variables = lowered(graph_replace(outputs, values, strict=False), inner.free_RVs)
        volume = whitening.funnel.log_jacobian(z) if whitening.funnel else 0.0
        pm.Potential(f"{WHITENED}_density", logp + volume)
        for name, value in zip(names, variables, strict=True):
            pm.Deterministic(name, value, dims=model.named_vars_to_dims.get(name))
    return inner


def _constant(data: SharedVariable) -> pt.TensorVariable:
    return like(data, pt.constant(data.get_value()))
